"""TRANSITIONAL."""
# ruff: noqa
from ..kalman.riccati import Riccati as Riccati
from ..kalman.step import Update as _Update

_Update.sensor = property(lambda self: self.model)
