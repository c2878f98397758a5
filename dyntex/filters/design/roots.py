"""TRANSITIONAL."""
# ruff: noqa
from ..kalman.roots import NoiseRoot as NoiseRoot
from ..kalman.roots import NoiseRoots as NoiseRoots
