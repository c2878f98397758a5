"""Giving flat observations the shape of frames again.

`TextureModel.observe` downsamples each frame by a whole factor, the scale, and flattens it into a vector of m grey
levels, as a Kalman filter expects. `restore` takes such vectors too. A `RangeRule` says which values are black and
white: `given` is the user's pair, and `model` is that of the training clip.
"""

import contextlib
import math
import os
from pathlib import Path

import numpy as np
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.names import SCALES
from ...texture.camera import stream_shape
from ...video.reading.depth import RangeRule
from ...video.reading.series import ClipLike


def unflatten_observations(source: ClipLike, frame_shape: tuple[int, int]) -> np.ndarray | Tensor | None:
    """Reshape an array or a `.npy` file of shape (frames, m) to (frames, rows, columns, channels).

    The length m tells the scale, and whether the frames are grey or RGB, for a model whose frames have `frame_shape`
    (height, width). The result is None for any other source.
    """
    values = source
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".npy":
        with contextlib.suppress(OSError, ValueError, EOFError):  # The clip's reader says what is wrong with the file.
            values = np.load(source, mmap_mode="r", allow_pickle=False)
    if not isinstance(values, np.ndarray | Tensor) or values.ndim != 2:
        return None
    shapes = [(*stream_shape(frame_shape, scale), channels) for scale in SCALES for channels in (1, 3)]
    for shape in shapes:
        if math.prod(shape) == values.shape[1]:
            return values.reshape(len(values), *shape)
    rows, columns, _ = shapes[0]
    raise DyntexError(
        f"the frames must have shape (frames, rows, columns), with or without channels, or be flat observations "
        f"such as (frames, {rows * columns}); got {tuple(values.shape)}"
    )


def grey_level_rule(observations: np.ndarray | Tensor, rule: RangeRule) -> RangeRule:
    """Return the rule for the range of values in flat observations.

    Floats are grey levels, however dark or noisy they are, unless the user has given a range. So their range is neither
    guessed from their values nor taken from the model.
    """
    is_float = observations.is_floating_point() if isinstance(observations, Tensor) else observations.dtype.kind == "f"
    return RangeRule(given=rule.given or (0.0, 255.0)) if is_float else rule
