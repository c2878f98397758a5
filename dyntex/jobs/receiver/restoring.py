"""The loop of `restore`, which turns each received frame into a full-size frame.

The `Scene` is the trained model, and the `Pipeline` restores one frame at a time with it. A gap is a run of frames
without an observation, whose pictures the pipeline invents. Filler is the flat or frozen frames that a recorder writes
while its camera is out. It is recognised from the contrast of the model's mean frame, and from the map of where its
texture always moves. A still is a full-size snapshot of the scene, which gives the pipeline a sharp background.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...model.scene import Scene
from ...restoration.pipeline import Pipeline
from ...video.timing.filler import ExpectedScene, FillerLimit
from ..stills import StillWatcher
from .file_source import FileSource
from .pipe_source import PipeSource
from .received import LATE, ReceivedFrame, drop_filler

Source = FileSource | PipeSource

# Up to this much of a final gap is left out of a recording. With less, a slow sender's exit would end the file in
# invented frames. With more, the frames of each gap would reach the disk later, and more would be lost in a crash.
_CLOSING_SECONDS = 2


class RestoredFrame(NamedTuple):
    """A frame of the output.

    Attributes:
        pixels: The uint8 picture, as RGB (height, width, 3) or as the flat Y, U and V planes of 4:2:0 video.
        received: The frame from which it was made, without that frame's pixels.
    """

    pixels: np.ndarray
    received: ReceivedFrame


def prepare_frames(source: Source, scene: Scene, pipeline: Pipeline, filler_seconds: float) -> Iterable[ReceivedFrame]:
    """Return the source's frames with a recorder's filler turned into gaps, and make the pipeline ready for them.

    A filter with a finite horizon must know the length of the stream and its gaps before the first frame. For such a
    filter the whole stream is read into memory.
    """
    frames: Iterable[ReceivedFrame] = source
    if filler_seconds:
        contrast = float(scene.texture.mean_observation.std(correction=0))
        expected = ExpectedScene(contrast, scene.textured.numpy())
        limit = FillerLimit(filler_seconds, source.fps)
        frames = drop_filler(source, expected, limit, look_ahead=not isinstance(source, PipeSource))
    if pipeline.needs_horizon:
        frames = list(frames)
        pipeline.plan(frame.pixels for frame in frames)
    return frames


def restore_frames(
    frames: Iterable[ReceivedFrame], pipeline: Pipeline, stills: StillWatcher | None, as_planes: bool
) -> Iterator[RestoredFrame]:
    """Restore each frame, as 4:2:0 planes if `as_planes` and else as RGB. A new still takes effect between frames."""
    pixels = None
    for frame in frames:
        if stills is not None:
            stills.deliver()
        if pixels is None or not frame.repeat:
            pixels = pipeline.step(frame.pixels, as_planes).cpu().numpy()
        yield RestoredFrame(pixels, frame._replace(pixels=None))


def trim_closing_gap(frames: Iterator[RestoredFrame], fps: Fraction) -> Iterator[RestoredFrame]:
    """Leave out the frames that were invented while the sender was closing its pipe.

    In real time, the moment between a sender's last frame and its exit looks like an outage. So the frames that are
    invented for lateness are held back for a while. They are released when a real frame follows, and dropped if the
    stream ends.
    """
    held: deque[RestoredFrame] = deque()
    for frame in frames:
        is_late = frame.received.cause == LATE or (frame.received.repeat and bool(held))
        held.append(frame)
        while len(held) > (_CLOSING_SECONDS * fps if is_late else 0):
            yield held.popleft()
