"""The observation model: area means of full-range luma, or of RGB, plus white noise. In grey levels.

The paper's camera sees luma in blocks of 16x16 pixels. Where 16 does not divide a side, the blocks still cover
the whole frame, and are a little smaller. This module needs no torch, so that a sender can do without.
"""

from functools import lru_cache

import numpy as np

from .._support.errors import DyntexError, check_seed, real_number
from .._support.names import BLOCK, SCALES

Shape = tuple[int, int]

LUMA = (0.299, 0.587, 0.114)


def check_noise(noise: object) -> float:
    return real_number("noise", noise, 0, 255)


def stream_shape(frame: Shape, scale: int = BLOCK) -> Shape:
    return -(-frame[0] // scale), -(-frame[1] // scale)


@lru_cache(maxsize=32)
def area_shares(source: int, target: int) -> np.ndarray:
    """(target, source): the share of each source sample in each target's stretch."""
    edges = np.arange(target + 1) * (source / target)
    covered = np.clip(edges[:, None] - np.arange(source), 0, 1)
    return np.diff(covered, axis=0) * (target / source)


@lru_cache(maxsize=32)
def _taps(source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
    """The same as the few sources of each target, and their shares."""
    shares = area_shares.__wrapped__(source, target)
    sources = np.argsort(-shares, 1, kind="stable")[:, : np.count_nonzero(shares > 1e-9, 1).max()].copy()
    return sources, np.take_along_axis(shares, sources, 1).astype(np.float32)


def _shrunk_down(pixels: np.ndarray, rows: int) -> np.ndarray:
    sources, shares = _taps(len(pixels), rows)
    return np.einsum("rt,rt...->r...", shares, pixels[sources], dtype=np.float32, casting="same_kind")


class Camera:
    """Observes frames with seeded noise."""

    def __init__(self, noise: float, seed: int, scale: int = BLOCK, colour: bool = False) -> None:
        if isinstance(scale, bool | float) or scale not in SCALES:
            raise DyntexError(f"scale must be one of {', '.join(map(str, SCALES))}, got {scale!r}")
        self.noise = check_noise(noise)
        self.scale = scale
        self.colour = bool(colour)
        self._random = np.random.default_rng(check_seed(seed))

    def capture(self, frame: np.ndarray) -> np.ndarray:
        """RGB (height, width, 3) gives luma (rows, columns), or RGB (rows, columns, 3). It may be `frame` itself."""
        if self.scale > 1:
            rows, columns = stream_shape((frame.shape[0], frame.shape[1]), self.scale)
            frame = _shrunk_down(_shrunk_down(frame, rows).swapaxes(0, 1), columns).swapaxes(0, 1)
        clean = frame if self.colour else frame @ np.array(LUMA, np.float32)
        return clean + self.noise * self._random.standard_normal(clean.shape, np.float32) if self.noise else clean


def __getattr__(name: str) -> object:  # TRANSITIONAL: delete the whole function
    old = {
        "CELL": "QUARTER_SCALE",
        "CELLS_ACROSS": "BLOCK_AT_QUARTER",
        "luma": "luma",
        "observe_cells": "observe_quarter",
    }
    if name not in old:
        raise AttributeError(name)
    from . import grids

    return getattr(grids, old[name])
