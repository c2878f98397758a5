"""TRANSITIONAL."""
# ruff: noqa
from ..kalman.statistics import Sequences as Sequences
from ..kalman.statistics import log_likelihood as log_likelihood
from ..kalman.statistics import smoothed_states as smoothed_states
from ..kalman.statistics import posterior_sample as posterior_sample
from ..kalman.statistics import predictions as predictions
from ..kalman.statistics import for_members as for_members
from ..kalman.statistics import filtered_covariances as filtered_covariances
from ..kalman.statistics import smoothed_moments as smoothed_moments
