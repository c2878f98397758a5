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
    from .filters.api import KalmanFilter as KalmanFilter
    from .filters.api import OptimalPerceptualFilter as OptimalPerceptualFilter
    from .filters.api import PerceptualKalmanFilter as PerceptualKalmanFilter
    from .filters.api import PerSampleFilter as PerSampleFilter
    from .filters.api import StationaryPerceptualFilter as StationaryPerceptualFilter
    from .filters.fitting.fit import fit_system as fit_system
    from .filters.quality import wasserstein_distance as wasserstein_distance
    from .filters.system.linear_system import LinearSystem as LinearSystem
    from .installation import info as info
    from .jobs.degrade import degrade as degrade
    from .jobs.evaluate import evaluate as evaluate
    from .jobs.restore import restore as restore
    from .jobs.restorer import Restorer as Restorer
    from .jobs.synthesize import synthesize as synthesize
    from .model.texture_model import TextureModel as TextureModel
    from .scoring.comparison import compare as compare
    from .scoring.comparison import score as score
    from .tables.filter_file import filter_file as filter_file
    from .video.writing.write_video import write_video as write_video

_HOMES = {
    "DyntexError": "_support.errors",
    "DyntexWarning": "_support.errors",
    "KalmanFilter": "filters.api",
    "LinearSystem": "filters.system.linear_system",
    "OptimalPerceptualFilter": "filters.api",
    "PerSampleFilter": "filters.api",
    "PerceptualKalmanFilter": "filters.api",
    "Restorer": "jobs.restorer",
    "StationaryPerceptualFilter": "filters.api",
    "TextureModel": "model.texture_model",
    "compare": "scoring.comparison",
    "degrade": "jobs.degrade",
    "demo": "experiments.demo",
    "evaluate": "jobs.evaluate",
    "filter_file": "tables.filter_file",
    "fit_system": "filters.fitting.fit",
    "info": "installation",
    "restore": "jobs.restore",
    "score": "scoring.comparison",
    "show_progress": "_support.progress",
    "synthesize": "jobs.synthesize",
    "system_experiment": "experiments.small",
    "video_experiment": "experiments.videos",
    "wasserstein_distance": "filters.quality",
    "write_video": "video.writing.write_video",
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
