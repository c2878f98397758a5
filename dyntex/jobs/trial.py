"""The parts of a trial on real footage: the true frames, their observations, and restorations of those.

`evaluate`, the experiments on a clip and the demo share them.

A `Scene` is all that a model file holds, and its `checksums` identify the frames that it was trained on. An observation
is what the receiver gets of a true frame. Realism, from 0 to 1, is how much sampled detail the restoration adds, and a
sweep renders each frame at several values of it.

*Restoration* turns the small, noisy observations into full frames, and *sampled detail* is fine texture that it copies
from the training clip. A *gap* is a run of frames without an observation. A *held-out* frame is one that the model was
not trained on. The `Camera` simulates an observation, as means over squares of pixels plus white noise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.files import PathLike
from .._support.ranges import Range, RangeLike, in_ranges
from .._support.tensors import checksum
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..scoring.scores import Scorer
from ..texture.camera import Camera
from ..texture.footage import checksums
from ..video.reading.depth import ValueRangeLike
from ..video.reading.series import AnyClip, ClipLike, open_clips, paths_in

# A channel gives, for the true frames, what the receiver gets of each: grey (rows, columns), RGB (rows, columns, 3),
# or None. Every call gives the same observations.
Channel = Callable[[], Callable[[np.ndarray], Tensor | None]]

_SWEPT_REALISM = (0.0, 0.25, 0.5, 0.75, 1.0)
_FEWEST_HELD_OUT = 3  # If fewer frames follow the training frames, the whole clip is used, and that gets a warning.


def open_held_out(
    source: ClipLike, scene: Scene, frames: RangeLike = None, value_range: ValueRangeLike = None
) -> AnyClip:
    """Open a clip for a model. Of its own training clip, the default frames are those after the training frames."""
    clip = open_clips(source, frames, value_range=value_range, model_range=scene.value_range)
    first = scene.report.first_frame
    end = first + len(scene.checksums)
    if frames is None and clip.short_name == scene.report.source and end + _FEWEST_HELD_OUT <= len(clip.span):
        is_training_clip = True
        if not paths_in(source):  # All arrays have the same name, so the first training frame must identify it.
            clip.select((first, first + 1))
            is_training_clip = checksums(clip.read(scene.texture.size)) == scene.checksums[:1].tolist()
        clip.select((end if is_training_clip else 0, None))
    return clip


def frame_rate(clip: AnyClip, scene: Scene) -> Fraction:
    """Return the clip's frame rate, or the model's for images and arrays, which state none."""
    return clip.fps if clip.has_rate else scene.texture.fps


def true_batches(clip: AnyClip, scene: Scene) -> Iterator[np.ndarray]:
    """Yield the clip's selected frames as uint8 (frames, height, width, 3), cropped and scaled as in training."""
    return clip.batches(scene.texture.size, view=scene.view)


def describe_model(scene: Scene, file: PathLike | None) -> dict[str, Any]:
    """Describe a model for `metrics.json`. A checksum of its mean frame and A identifies it if it has no file."""
    return {
        "file": None if file is None else str(file),
        "checksum": f"{checksum(scene.texture.mean.cpu().numpy()) ^ checksum(scene.texture.A.cpu().numpy()):08x}",
        **scene.info(),
    }


def camera_channel(noise: float, seed: int, **stream: Any) -> Channel:
    """Return the channel of a `Camera` with these arguments. Each pass starts its noise from the seed again."""

    def start() -> Callable[[np.ndarray], Tensor]:
        camera = Camera(noise, seed, **stream)
        return lambda frame: torch.from_numpy(camera.capture(frame)).float()

    return start


class TrialFrame(NamedTuple):
    """One frame of a trial.

    Attributes:
        truth: The true frame as uint8 (height, width, 3), on the model's device.
        observation: What was received, on the CPU, or None in a gap.
        observation_on_device: The same on the model's device.
        was_trained_on: Whether the model saw this very frame in training.
    """

    truth: Tensor
    observation: Tensor | None
    observation_on_device: Tensor | None
    was_trained_on: bool


@dataclass(frozen=True)
class Trial:
    """A clip's selected frames, seen through a channel that loses the ranges `missing`."""

    scene: Scene
    clip: AnyClip
    channel: Channel
    missing: Sequence[Range]

    def frames(self) -> Iterator[TrialFrame]:
        """Decode and observe the frames. Every call gives the same ones, with the same noise."""
        device = self.scene.texture.device
        observe = self.channel()
        number = 0
        for batch in true_batches(self.clip, self.scene):
            # Missing frames are observed too, so that a gap does not change the noise of the frames after it.
            received = [observe(frame) for frame in batch]
            observations = [None if in_ranges(self.missing, k) else y for k, y in enumerate(received, number)]
            present = [y for y in observations if y is not None]
            uploaded = iter(torch.stack(present).to(device) if present else ())  # One upload serves the whole batch.
            trained_on = np.isin(checksums(batch), self.scene.checksums.numpy())
            for truth, y, known in zip(torch.from_numpy(batch).to(device), observations, trained_on, strict=True):
                yield TrialFrame(truth, y, None if y is None else next(uploaded), bool(known))
            number += len(batch)

    def observations(self) -> Iterator[Tensor | None]:
        """Yield the observations alone."""
        return (frame.observation for frame in self.frames())


class Restoration:
    """dyntex's restoration with one filter, which can also render each frame at several settings of realism.

    Args:
        scene: The model.
        settings: The filter and its settings.
        fps: The stream's frame rate.
        still: A snapshot of the scene, (3, height, width), that is shown first, or None.
        sweep: Whether to render the other settings of realism, where the filter and the model have them.

    Attributes:
        pipeline: The restoration pipeline.
        swept: The realism of each result of the sweep, by its name. It is empty if there is no sweep.
    """

    def __init__(
        self, scene: Scene, settings: Settings, fps: Fraction, still: Tensor | None = None, sweep: bool = False
    ) -> None:
        self.pipeline = scene.pipeline(settings, fps, any_realism=sweep)
        if still is not None:
            self.pipeline.see(still)
        values = sorted({*_SWEPT_REALISM, self.pipeline.realism}) if sweep and self.pipeline.can_add_detail else []
        self.swept = {f"dyntex at realism {realism!r}": realism for realism in values}

    def plan(self, observations: Callable[[], Iterable[Tensor | None]]) -> None:
        """Make a first pass over the observations, if the filter has to know its horizon and gaps in advance.

        The *horizon* is the number of frames. `observations` is a function, so that a filter which needs no plan
        decodes nothing.
        """
        if self.pipeline.needs_horizon:
            self.pipeline.plan(observations())

    def step(self, observation: Tensor | None) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the restored uint8 frame (height, width, 3), and the frames of the sweep by their names."""
        if not self.swept:
            return self.pipeline.step(observation), {}
        state = self.pipeline.process(observation)
        frames = {realism: self.pipeline.render(state, realism) for realism in self.swept.values()}
        return frames[self.pipeline.realism], {name: frames[realism] for name, realism in self.swept.items()}

    def sweep_scores(self, scorer: Scorer) -> list[dict[str, Any]]:
        """Return the observed frames' scores at each realism. The list is empty if those frames do not move."""
        points = {realism: scorer.pooled(name, ["observed"]) for name, realism in self.swept.items()}
        return [{"realism": realism, **scores} for realism, scores in points.items() if scores and scores["detail"]]
