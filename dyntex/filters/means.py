"""One step of any filter. It is written once, with `@` and `+`, and runs on torch tensors or on numpy arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .schedule import StepGains

Array = Any


class Means(NamedTuple):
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

    from_memory: Array
    from_innovation: Array  # acts on the innovation
    from_noise: Array
    accumulate: bool


class StepMatrices(NamedTuple):
    """StepGains in the data's dtype, transposed to act on rows."""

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


def matrices(gains: StepGains, rows: Callable[[Tensor | None], Array], reduced: bool) -> StepMatrices:
    """`rows` is that of a `Placement`. With `reduced`, y comes projected already."""
    update = gains.kalman.update
    blend = gains.perceptual
    sensing = mixing = None
    if update is not None:
        sensor = update.model
        projection = None if reduced or sensor.projection is None else rows(sensor.projection).mT
        sensing = Sensing(projection, None if sensor.direct else rows(sensor.C), rows(update.gain))
    if blend is not None:
        mixing = Mixing(rows(blend.from_memory), rows(gains.innovation_gain), rows(blend.from_noise), blend.accumulate)
    return StepMatrices(rows(gains.kalman.A), sensing, mixing)


def _predicted(x: Array, A: Array, drive: Array) -> Array:
    return x @ A if drive is None else x @ A + drive


def _innovation(sensing: Sensing, predicted: Array, y: Array) -> Array:
    d = y if sensing.projection is None else y @ sensing.projection
    return d - (predicted if sensing.C is None else predicted @ sensing.C)


def advance(step: StepMatrices, state: Means, y: Array, drive: Array, eta: Array) -> tuple[Means, Array]:
    """The new state and the output. y is less its offset; `drive` and the white noise `eta` may be None."""
    kalman = _predicted(state.kalman, step.A, drive)
    news = None
    if step.sensing is not None:
        news = _innovation(step.sensing, kalman, y)
        kalman = kalman + news @ step.sensing.K
    mixing = step.mixing
    if mixing is None:
        return Means(kalman), kalman
    sources = ((news, mixing.from_innovation), (state.kept, mixing.from_memory), (eta, mixing.from_noise))
    first, *others = (source @ matrix for source, matrix in sources if matrix is not None)
    mix = sum(others, first)  # [J, u]
    n = kalman.shape[-1]
    base = _predicted(state.accumulated, step.A, drive)
    output = base + mix[..., :n]
    kept = mix[..., n:] if mix.shape[-1] > n else state.kept
    return Means(kalman, output if mixing.accumulate else base, kept), output
