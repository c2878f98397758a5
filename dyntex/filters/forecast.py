"""Forecasts: the Kalman filter, run on through steps in which nothing is observed."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import ArrayLike
from .batch import checked_batch
from .engine import Engine, Horizon
from .kalman import statistics
from .linalg import sandwich, times
from .strategies import Strategy


class Forecast(NamedTuple):
    """Of the steps that follow the data, after a dimension for the batch if the data has one."""

    state_means: Tensor  # (steps, n)
    state_covariances: Tensor  # (steps, n, n)
    observation_means: Tensor  # (steps, m)
    observation_covariances: Tensor  # (steps, m, m), with the sensor's noise


def forecast(horizon: Horizon, y: ArrayLike, steps: int, inputs: ArrayLike | None) -> Forecast:
    space = horizon.space
    known = horizon.steps
    if space.steps is None:
        horizon = horizon.extended(steps)
    elif (known := space.steps - steps) < 1:
        raise DyntexError(f"a time-varying system must cover y and the {steps} steps ahead, but it has {space.steps}")
    batch, form = checked_batch(space, known, y, inputs, None, ahead=steps)

    count, length, _ = batch.y.shape
    device = space.arrays["A"].device
    ends = torch.tensor(form.lengths or [length - steps] * count).to(device)
    wanted = ends[:, None] + torch.arange(steps, device=device)
    engine = Engine(horizon, Strategy(space.for_gains()))
    found = engine.in_float64(batch, partial(statistics.predictions, wanted))
    P, x = found[..., :-1], found[..., -1]

    def ahead(name: str) -> Tensor:
        array = space.over(name, slice(None))
        assert array is not None
        if name not in space.time_varying:
            return array
        return array.expand(count, *array.shape[1:])[torch.arange(count, device=device)[:, None], wanted]

    C = ahead("C")
    R = ahead("R").diag_embed() if space.diagonal_noise else ahead("R")
    offset = ahead("offset") if "offset" in space.arrays else 0
    fields = x, P, times(C, x) + offset, sandwich(C, P) + R
    return Forecast(*(form.of_sequences(field.to(batch.dtype).to(batch.y.device)) for field in fields))
