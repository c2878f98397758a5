"""What a video experiment is asked to do, once its arguments are checked, and which of its steps have a signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .._support.files import PathLike
from .._support.ranges import Range, RangesLike, parse_ranges, resolve_range
from ..jobs.trial import describe_model
from ..model.scene import Scene
from ..scoring.batches import observation_as_picture
from ..scoring.side_by_side import Presentation
from ..texture.observation import ObservationModel
from .contenders import Contender

# These are the lengths of the paper's two video experiments.
DEFAULT_STEPS = {"prediction": 256, "generation": 1024}
FEWEST_STEPS = 2  # Motion and the distance of a window both need two steps.


def parse_missing(missing: RangesLike) -> list[Range] | None:
    """Check an experiment's `missing`. None stands for its default, and "none" or an empty list for no gap at all."""
    if missing is None:
        return None
    return [] if isinstance(missing, str) and missing.strip().lower() in ("", "none") else parse_ranges(missing)


def observed_steps(steps: int, missing: Sequence[Range]) -> np.ndarray:
    """Return, for each step, whether it has a signal. A range that lies beyond the last step is an error."""
    observed = np.ones(steps, bool)
    for bounds in missing:
        gap = resolve_range(bounds, steps, "missing", "the experiment")
        observed[gap.start : gap.stop] = False
    return observed


@dataclass(frozen=True)
class VideoSetup:
    """The checked arguments of `video_experiment`, which explains them.

    Attributes:
        name: "prediction" or "generation".
        scene: The model.
        model_file: The file that the model came from, if any.
        contenders: The filters.
        camera: The noiseless observation of a frame.
        degradation: A description of the user's function behind `camera`, if there is one.
        missing: The ranges of steps without a signal, or None for the experiment's own.
    """

    name: str
    scene: Scene
    contenders: Sequence[Contender]
    camera: ObservationModel
    noise: float
    seed: int
    presentation: Presentation
    model_file: PathLike | None = None
    degradation: str | None = None
    missing: Sequence[Range] | None = None
    render: str = "natural"
    lpips: bool = False
    save_arrays: bool = False

    @property
    def names(self) -> list[str]:
        """The filters' names."""
        return [contender.name for contender in self.contenders]

    def observed(self, steps: int, generation_starts: int) -> np.ndarray:
        """Return which steps have a signal. By default, prediction's stops half way, and generation's starts late."""
        default: Range = (steps // 2, None) if self.name == "prediction" else (0, generation_starts)
        return observed_steps(steps, [default] if self.missing is None else self.missing)

    def pictures(self, y: Tensor, observed: Sequence[bool]) -> list[Tensor | None]:
        """Arrange flat observations (steps, m) as pictures to be shown, with None for each missing step."""
        pairs = zip(y.cpu(), observed, strict=True)
        return [observation_as_picture(row, self.camera.shape) if seen else None for row, seen in pairs]

    def record(self, **more_settings: Any) -> dict[str, Any]:
        """Return the "model" and the "settings" for `metrics.json`."""
        settings = {
            "name": self.name,
            "filters": {contender.name: contender.description for contender in self.contenders},
            "noise": self.noise,
            "seed": self.seed,
            "scale": None if self.degradation else self.camera.scale,
            "colour": None if self.degradation else self.camera.colour,
            "degradation": self.degradation,
            "render": self.render,
            "lpips": self.lpips,
            "save_arrays": self.save_arrays,
            "device": str(self.scene.texture.device),
        }
        return {"model": describe_model(self.scene, self.model_file), "settings": settings | more_settings}
