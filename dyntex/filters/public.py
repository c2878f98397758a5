"""TRANSITIONAL."""
# ruff: noqa
from .api import *
