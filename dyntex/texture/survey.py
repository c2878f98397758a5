# TRANSITIONAL: delete the whole file
from .summary import ClipSummary

Survey = ClipSummary
