from ...optimal.solver import Limits as Limits  # TRANSITIONAL
