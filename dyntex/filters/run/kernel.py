"""One step of any filter. It is written once, with `@` and `+`, and runs on torch tensors or on numpy arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..design.plan import Gains

Array = Any


class State(NamedTuple):
    """Rows (..., n). The Kalman filter has only the first."""

    kalman: Array  # x*
    accumulated: Array = None  # the sum of the J so far, carried by the dynamics
    kept: Array = None  # u


class Sensing(NamedTuple):
    projection: Array  # None if y is reduced already
    C: Array  # None for the identity
    K: Array


class Mixing(NamedTuple):
    """A `Blend`. None is zero."""

    kept: Array
    news: Array  # acts on the innovation
    noise: Array
    accumulate: bool


class Matrices(NamedTuple):
    """Gains in the data's dtype, transposed to act on rows."""

    A: Array
    sensing: Sensing | None  # None where nothing is observed
    mixing: Mixing | None  # None for the Kalman filter


class Placement(NamedTuple):
    dtype: torch.dtype
    device: torch.device
    numpy: bool = False

    def rows(self, matrix: Tensor | None) -> Array:
        if matrix is None:
            return None
        placed = matrix.to(self.dtype).to(self.device)
        return placed.detach().numpy().mT if self.numpy else placed.mT


def matrices(gains: Gains, rows: Callable[[Tensor | None], Array], reduced: bool) -> Matrices:
    """`rows` is that of a `Placement`. With `reduced`, y comes projected already."""
    update = gains.kalman.update
    blend = gains.blend
    sensing = mixing = None
    if update is not None:
        sensor = update.sensor
        projection = None if reduced or sensor.projection is None else rows(sensor.projection).mT
        sensing = Sensing(projection, None if sensor.direct else rows(sensor.C), rows(update.gain))
    if blend is not None:
        mixing = Mixing(rows(blend.kept), rows(gains.innovation_gain), rows(blend.noise), blend.accumulate)
    return Matrices(rows(gains.kalman.A), sensing, mixing)


def _predicted(x: Array, A: Array, drive: Array) -> Array:
    return x @ A if drive is None else x @ A + drive


def _innovation(sensing: Sensing, predicted: Array, y: Array) -> Array:
    d = y if sensing.projection is None else y @ sensing.projection
    return d - (predicted if sensing.C is None else predicted @ sensing.C)


def advance(step: Matrices, state: State, y: Array, drive: Array, eta: Array) -> tuple[State, Array]:
    """The new state and the output. y is less its offset; `drive` and the white noise `eta` may be None."""
    kalman = _predicted(state.kalman, step.A, drive)
    news = None
    if step.sensing is not None:
        news = _innovation(step.sensing, kalman, y)
        kalman = kalman + news @ step.sensing.K
    mixing = step.mixing
    if mixing is None:
        return State(kalman), kalman
    sources = ((news, mixing.news), (state.kept, mixing.kept), (eta, mixing.noise))
    first, *others = (source @ matrix for source, matrix in sources if matrix is not None)
    mix = sum(others, first)  # [J, u]
    n = kalman.shape[-1]
    base = _predicted(state.accumulated, step.A, drive)
    output = base + mix[..., :n]
    kept = mix[..., n:] if mix.shape[-1] > n else state.kept
    return State(kalman, output if mixing.accumulate else base, kept), output
