"""Paths of the latents, drawn from the model alone."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..filters.linalg import eye_like, factor
from .dynamics import driving_covariance, whiten_dynamics
from .render import BATCH
from .texture import Texture

_START_SLACK = 0.05


class _Closure(NamedTuple):
    """What conditioning on x_T = x_0 does to a path."""

    pull: Tensor  # the miss x_0 - x_T, over its covariance
    start_shift: Tensor


class Trajectory:
    """A path of the model's dynamics, drawn in batches. Iterating again gives the same path."""

    def __init__(self, texture: Texture, steps: int, seed: int, loop: bool = False) -> None:
        # The path is drawn with white latents, and `_colouring` maps it to a model's own if they are not white.
        self._A, self._colouring = (
            (texture.A, None) if texture.given_Q is None else whiten_dynamics(texture.A, texture.P0)
        )
        self._Q = driving_covariance(self._A)
        self._root = factor(self._Q)
        self.steps = steps
        self.loop = loop
        self._seed = seed
        self._closure = self._close() if loop else None

    def __iter__(self) -> Iterator[Tensor]:
        batches = self._batches(self.steps, self._closure)
        return batches if self._colouring is None else (batch @ self._colouring.T for batch in batches)

    def _close(self) -> _Closure:
        """Each driving noise shifts by its covariance with the miss.

        Fixing x_0 keeps the seam's contrast; a little slack in it absorbs modes that noise can barely steer.
        """
        batches = self._batches(self.steps + 1, None)
        first = last = next(batches)
        for batch in batches:
            last = batch
        power = torch.linalg.matrix_power(self._A, self.steps)
        I = eye_like(self._A)
        covariance = I - power @ power.T + _START_SLACK * (power - I) @ (power - I).T
        pull = torch.linalg.pinv(covariance, hermitian=True) @ (first[0] - last[-1])
        return _Closure(pull, _START_SLACK * pull @ (power - I))

    def _batches(self, steps: int, closure: _Closure | None) -> Iterator[Tensor]:
        A = self._A
        generator = torch.Generator().manual_seed(self._seed)
        x = torch.zeros_like(A[0])
        for start in range(0, steps, BATCH):
            white = torch.randn(BATCH, len(A), generator=generator, dtype=torch.float64).to(A.device)
            count = min(BATCH, steps - start)
            path = white[:count] @ self._root.T
            if closure is not None:
                pull = closure.pull @ torch.linalg.matrix_power(A, steps - start - count)
                for k in reversed(range(count)):
                    pull = pull @ A
                    path[k] += pull @ self._Q
            if start == 0:
                path[0] = white[0] if closure is None else white[0] + closure.start_shift
            for k in range(count):
                path[k] = x = path[k] + A @ x
            yield path
