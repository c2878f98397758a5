"""Forecasts, which are the Kalman filter run on through steps in which nothing is observed.

A *horizon* is the number of steps, with the mask of those that are observed. `space` is the checked system, with n
states and m observed values.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import ArrayLike
from ..arguments import checked_batches
from ..engine import Engine
from ..horizon import Horizon
from ..linalg import sandwich, times
from ..strategies import Strategy


class Forecast(NamedTuple):
    """The distribution of the steps that follow the data. A batch adds a first dimension to each field."""

    state_means: Tensor  # (steps, n)
    state_covariances: Tensor  # (steps, n, n)
    observation_means: Tensor  # (steps, m)
    observation_covariances: Tensor  # These are (steps, m, m), and include the measurement noise.


def forecast(horizon: Horizon, y: ArrayLike, steps: int, inputs: ArrayLike | None) -> Forecast:
    """Predict so many `steps` after the end of each sequence of a user's y."""
    space = horizon.space
    known = horizon.steps
    if space.steps is None:
        horizon = horizon.extended(steps)
    elif (known := space.steps - steps) < 1:
        raise DyntexError(f"a time-varying system must cover y and the {steps} steps ahead, but it has {space.steps}")
    batches, form = checked_batches(space, known, y, inputs, None, ahead=steps)
    engine = Engine(horizon, Strategy)
    moments = form._replace(single=False).of_sequences(
        [engine.statistic(one, "forecast", ahead=steps) for one in batches]
    )
    P, x = moments[..., :-1], moments[..., -1]
    lengths = np.array(form.lengths or [batches[0].y.shape[1] - steps] * len(x))
    places = torch.arange(len(x))[:, None], torch.from_numpy(lengths[:, None] + np.arange(steps))

    def at_predicted_steps(name: str) -> Tensor:
        array = space.over(name, slice(None))
        assert array is not None
        return array.expand(len(x), *array.shape[1:])[places] if name in space.time_varying else array

    C = at_predicted_steps("C")
    R = at_predicted_steps("R").diag_embed() if space.diagonal_noise else at_predicted_steps("R")
    offset = at_predicted_steps("offset") if "offset" in space.arrays else 0
    fields = (field.to(batches[0].dtype).to(space.device) for field in (x, P, times(C, x) + offset, sandwich(C, P) + R))
    return Forecast(*(field[0] if form.single else field for field in fields))
