from ...optimal import lbfgs as lbfgs  # TRANSITIONAL
from ...optimal import recipe as recipe  # TRANSITIONAL
