"""The public `write_video`, which saves frames from memory or from another clip."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from typing import Any

import numpy as np

from ..._support.files import PathLike
from ..._support.names import DEFAULT_CRF
from ..._support.ranges import check_fps
from ..reading.arrays import frames_in, is_array
from ..reading.clip import DEFAULT_FPS
from ..reading.depth import ValueRangeLike
from ..reading.folders import files_of
from ..reading.series import ClipLike, open_clips, paths_in
from .encode import Encoding, check_crf
from .output import check_target, open_output

_NAME = "frames"


def write_video(
    frames: ClipLike,
    output: PathLike,
    fps: float | Fraction | None = None,
    *,
    crf: int = DEFAULT_CRF,
    value_range: ValueRangeLike = None,
    force: bool = False,
) -> None:
    """Write frames as a video file, a .npy file or a folder of PNG images.

    The frames are written one at a time, so an iterable may be longer than the memory holds. The output appears only
    when it is complete.

    Args:
        frames: An array or a tensor on any device, an iterable of frames or batches, or the path of any clip. The
            shape is (frames, height, width) for grey, and (frames, height, width, 3) or (frames, 3, height, width)
            for RGB. Floats may run from 0 to 1, from -1 to 1 or from 0 to 255, and are rounded and clipped to 8 bits.
        output: A name that ends in .mp4, .mov, .mkv, .webm or .gif gives a video. One that ends in .npy gives uint8
            (frames, height, width, 3), and one that ends in a slash gives a folder of PNG images; both are lossless.
        fps: The frame rate, in frames per second. The default is 30, or the rate of a video that is given by its path.
        crf: A video's constant rate factor, from 0 to 51. A lower one gives a better picture and a larger file.
        value_range: The values (low, high) that are black and white, for frames that are not uint8. By default they
            are found from the frames.
        force: Whether an existing output may be replaced.

    Returns:
        None. The result is the output on disk.

    Raises:
        DyntexError: If the frames have no shape of a clip, or the output exists or cannot be written.

    Example:
        >>> frames = np.random.default_rng(0).random((10, 3, 32, 48))
        >>> dyntex.write_video(frames, "noise.mp4", fps=24)
        >>> dyntex.write_video(frames, "noise.npy")
        >>> np.load("noise.npy").shape
        (10, 32, 48, 3)
    """
    rate = None if fps is None else check_fps(fps)
    crf = check_crf(crf)
    target = check_target(output, force, files_of(*paths_in(frames)))
    own_rate, batches = _rgb_batches(frames, value_range)
    first = next(batches)
    encoding = Encoding((first.shape[2], first.shape[1]), rate or own_rate, crf, is_footage=True)
    with open_output(target, encoding) as opened:
        for batch in chain([first], batches):
            opened.write(batch)


def _rgb_batches(source: Any, value_range: ValueRangeLike) -> tuple[Fraction, Iterator[np.ndarray]]:
    """Return a clip's frame rate, and its frames as batches of uint8 RGB (frames, height, width, 3).

    An iterable of uint8 passes straight through. Any other goes through a temporary file, because its value range is
    found from all of it.
    """
    if isinstance(source, Iterable) and not (is_array(source) or paths_in(source)):
        frames = frames_in(source, _NAME)
        first = next(frames)
        source = chain([first], frames)
        if first.dtype == np.uint8 and value_range is None:
            return DEFAULT_FPS, (np.repeat(frame, 3 // frame.shape[2], axis=2)[None] for frame in source)
        source = (frame[..., 0] if frame.shape[2] == 1 else frame for frame in source)
    clip = open_clips(source, value_range=value_range, name=_NAME)
    return clip.fps, clip.batches(batch=1)
