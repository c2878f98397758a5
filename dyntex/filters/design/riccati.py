"""TRANSITIONAL."""
# ruff: noqa
from ..kalman.riccati import Riccati as Riccati
from ..kalman.step import MeasurementUpdate as _Update

_Update.sensor = property(lambda self: __import__('dataclasses').replace(self.model, projection=None if self.model.projection is None else self.model.projection.mT))
