"""Perceptual Kalman filters and dynamic-texture video restoration.

The method is from Freirich, Michaeli and Meir, "Perceptual Kalman Filters: Online State Estimation under a
Perfect Perceptual-Quality Constraint" (2023). Names are imported on first use, so that the command line starts
without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._support.errors import DyntexError as DyntexError
    from ._support.errors import DyntexWarning as DyntexWarning
    from ._support.progress import show_progress as show_progress
    from .experiments.demo import demo as demo
    from .experiments.small import system_experiment as system_experiment
    from .experiments.videos import video_experiment as video_experiment
    from .filters.batch_file import filter_file as filter_file
    from .filters.kalman import KalmanFilter as KalmanFilter
    from .filters.optimal import OptimalPerceptualFilter as OptimalPerceptualFilter
    from .filters.perceptual import PerceptualKalmanFilter as PerceptualKalmanFilter
    from .filters.perceptual import PerSampleFilter as PerSampleFilter
    from .filters.perceptual import StationaryPerceptualFilter as StationaryPerceptualFilter
    from .filters.quality import wasserstein_distance as wasserstein_distance
    from .filters.system import LinearSystem as LinearSystem
    from .texture.evaluation import evaluate as evaluate
    from .texture.lowres import degrade as degrade
    from .texture.model import TextureModel as TextureModel
    from .texture.restoration import restore as restore
    from .texture.restorer import Restorer as Restorer
    from .texture.synthesis import synthesize as synthesize

_HOMES = {
    "DyntexError": "_support.errors",
    "DyntexWarning": "_support.errors",
    "KalmanFilter": "filters.kalman",
    "LinearSystem": "filters.system",
    "OptimalPerceptualFilter": "filters.optimal",
    "PerSampleFilter": "filters.perceptual",
    "PerceptualKalmanFilter": "filters.perceptual",
    "Restorer": "texture.restorer",
    "StationaryPerceptualFilter": "filters.perceptual",
    "TextureModel": "texture.model",
    "degrade": "texture.lowres",
    "demo": "experiments.demo",
    "evaluate": "texture.evaluation",
    "filter_file": "filters.batch_file",
    "restore": "texture.restoration",
    "show_progress": "_support.progress",
    "synthesize": "texture.synthesis",
    "system_experiment": "experiments.small",
    "video_experiment": "experiments.videos",
    "wasserstein_distance": "filters.quality",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dyntex-pkf")
    if name not in _HOMES:
        raise AttributeError(f"module 'dyntex' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
