"""TRANSITIONAL."""
# ruff: noqa
from ..kalman.step import LEAST_LEFT as LEAST_LEFT
from ..kalman.step import Update as Update
from ..kalman.step import KalmanStep as KalmanStep
from ..kalman.step import sources_and_noise as sources_and_noise
from ..kalman.step import square_root_step as square_root_step
from ..kalman.step import quick_step as quick_step
from ..kalman.step import derivatives_of as derivatives_of
from ..kalman.step import with_derivatives as with_derivatives
