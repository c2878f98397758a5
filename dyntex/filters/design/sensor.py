"""TRANSITIONAL."""
# ruff: noqa
from ..kalman.observation import Collapse as Collapse
from ..kalman.observation import MeasurementModel as Sensor
from ..kalman.observation import MeasurementModels as Sensors
