"""The paper's observation of a frame: area means of its luma, or of its colours, plus white Gaussian noise.

`measure` is the only statement of that observation. The sender, `TextureModel.observe` and the matrix C of
`TextureModel.system` all come from it. The paper's camera averages over blocks of 16x16 pixels. Where the scale does
not divide a side, the blocks are a little smaller and their edges cut through pixels, so that they still cover the
whole frame. Values are in grey levels, from 0 to 255.

This module must not import torch, because a sender runs without it.

"The paper" is Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023). A *sender* is the program beside the
camera that makes the small stream.
"""

from functools import lru_cache

import numpy as np

from .._support.errors import DyntexError, check_seed, real_number
from .._support.names import BLOCK, SCALES

Shape = tuple[int, int]  # (rows, columns), or (height, width)

LUMA = (0.299, 0.587, 0.114)  # the weights of red, green and blue in full-range luma (ITU-R BT.601)


def check_noise(noise: object) -> float:
    """Return the noise's standard deviation in grey levels, or raise an error if it is not from 0 to 255."""
    return real_number("noise", noise, 0, 255)


def stream_shape(frame: Shape, scale: int = BLOCK) -> Shape:
    """Return the (rows, columns) of the observation of a frame: each side divided by `scale`, rounded up."""
    return -(-frame[0] // scale), -(-frame[1] // scale)


@lru_cache(maxsize=32)
def area_weights(source: int, target: int) -> np.ndarray:
    """Return the matrix (target, source) that resamples a line by area means.

    Entry (i, j) is the share of output sample i that input sample j covers, so each row sums to 1.
    """
    edges = np.arange(target + 1) * (source / target)
    covered = np.clip(edges[:, None] - np.arange(source), 0, 1)
    return np.diff(covered, axis=0) * (target / source)


@lru_cache(maxsize=32)
def _sparse_area_weights(source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the values of the nonzero entries in each row of `area_weights`, both (target, taps)."""
    weights = area_weights.__wrapped__(source, target)  # The dense matrix is not worth keeping in the cache.
    taps = np.count_nonzero(weights > 1e-9, 1).max()
    columns = np.argsort(-weights, 1, kind="stable")[:, :taps].copy()
    return columns, np.take_along_axis(weights, columns, 1).astype(np.float32)


def _mean_rows(pixels: np.ndarray, rows: int) -> np.ndarray:
    """Resample the first dimension to `rows` area means, in float32."""
    columns, weights = _sparse_area_weights(len(pixels), rows)
    return np.einsum("rt,rt...->r...", weights, pixels[columns], dtype=np.float32, casting="same_kind")


def measure(pixels: np.ndarray, shape: Shape, colour: bool = False) -> np.ndarray:
    """Return the noiseless observation of RGB `pixels` (height, width, ..., 3), which is a linear function of them.

    The result is luma (rows, columns, ...), or with `colour` RGB (rows, columns, ..., 3), for `shape` = (rows,
    columns). If there is nothing to do, it is `pixels` itself. The dimensions in the middle may count frames or
    factors.
    """
    if pixels.shape[:2] != shape:
        pixels = _mean_rows(_mean_rows(pixels, shape[0]).swapaxes(0, 1), shape[1]).swapaxes(0, 1)
    return pixels if colour else pixels @ np.array(LUMA, np.float32)


def add_noise(values: np.ndarray, noise: float, random: np.random.Generator) -> np.ndarray:
    """Add white Gaussian noise of standard deviation `noise`. Frames get the same draws singly as in a batch."""
    return values + noise * random.standard_normal(values.shape, np.float32) if noise else values


class Camera:
    """Observes one frame after another, with seeded noise.

    Args:
        noise: The noise's standard deviation, in grey levels.
        seed: The seed of the noise.
        scale: The side of the square of pixels that one observed value averages.
        colour: Whether to observe RGB instead of luma.
    """

    def __init__(self, noise: float, seed: int, scale: int = BLOCK, colour: bool = False) -> None:
        if isinstance(scale, bool | float) or scale not in SCALES:
            raise DyntexError(f"scale must be one of {', '.join(map(str, SCALES))}, got {scale!r}")
        self.noise = check_noise(noise)
        self.scale = scale
        self.colour = bool(colour)
        self._random = np.random.default_rng(check_seed(seed))

    def capture(self, frame: np.ndarray) -> np.ndarray:
        """Observe RGB (height, width, 3) as luma (rows, columns) or RGB (rows, columns, 3). It may return `frame`."""
        shape = stream_shape((frame.shape[0], frame.shape[1]), self.scale)
        return add_noise(measure(frame, shape, self.colour), self.noise, self._random)
