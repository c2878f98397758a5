"""Drawing paths of the latents from a texture model's dynamics, x_k = A x_(k-1) + N(0, Q), in constant memory.

The *latents* x are the weights of the model's factors in one frame. They are *white* if their covariance is I, and then
Q = I - A A'.

The *driving noise* is the process noise N(0, Q). A *free* path is one that is not conditioned to loop, and a loop's
*seam* is the step from its last frame to its first. P0 is the stationary covariance of the latents.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..filters.linalg import eye_like, factor
from .dynamics import driving_covariance, whiten_dynamics
from .render import BATCH
from .texture import Texture

# To close a loop, its start may move as if it had this variance, where a free start has 1. With a free start, the loop
# would close by starting near zero, and lose contrast at its seam. With a fixed one, modes that the driving noise
# hardly reaches would need violent steps.
_START_VARIANCE = 0.05


class _LoopCorrection(NamedTuple):
    """What conditioning a path of T steps on x_T = x_0 adds to it."""

    multiplier: Tensor  # m = S^-1 (x_0 - x_T), where S is the covariance of that miss
    start_shift: Tensor  # what is added to x_0


class Trajectory:
    """One path of the latents. Iterating yields it in float64 batches (count, factors), and always gives the same path.

    Args:
        texture: The model whose dynamics are sampled.
        steps: The length of the path.
        seed: The seed of the start and of the driving noise.
        loop: Whether to condition the path on returning to its start, so that its last step leads on to its first.
    """

    def __init__(self, texture: Texture, steps: int, seed: int, loop: bool = False) -> None:
        # The path is drawn with white latents. Only a model made from a user's arrays has a `given_Q`, and its latents
        # may not be white. `_colouring`, a square root of P0, then maps the path to them.
        self._A = texture.A
        self._colouring: Tensor | None = None
        if texture.given_Q is not None:
            self._A, self._colouring = whiten_dynamics(texture.A, texture.P0)
        self._Q = driving_covariance(self._A)
        self._Q_root = factor(self._Q)
        self.steps = steps
        self.loop = loop
        self._seed = seed
        self._correction = self._loop_correction() if loop else None

    def __iter__(self) -> Iterator[Tensor]:
        batches = self._batches(self.steps, self._correction)
        return batches if self._colouring is None else (batch @ self._colouring.T for batch in batches)

    def _loop_correction(self) -> _LoopCorrection:
        """Draw the free path once, to see by how much x_T misses x_0, and condition on no miss (Matheron's rule).

        With B = A to the power T, and the start's variance v, the miss x_T - x_0 has the covariance

            S = I - B B' + v (B - I) (B - I)'.

        Each random input is shifted by its covariance with the miss times m = S^-1 (x_0 - x_T). That shift is
        v (B - I)' m for the start, and Q A'^(T - k) m for the driving noise of step k.
        """
        batches = self._batches(self.steps + 1, None)
        first = last = next(batches)
        for batch in batches:
            last = batch
        B = torch.linalg.matrix_power(self._A, self.steps)
        I = eye_like(self._A)
        S = I - B @ B.T + _START_VARIANCE * (B - I) @ (B - I).T
        multiplier = torch.linalg.pinv(S, hermitian=True) @ (first[0] - last[-1])
        return _LoopCorrection(multiplier, _START_VARIANCE * multiplier @ (B - I))

    def _batches(self, steps: int, correction: _LoopCorrection | None) -> Iterator[Tensor]:
        """Yield the first `steps` white latents. The random draws do not depend on `steps`."""
        A = self._A
        generator = torch.Generator().manual_seed(self._seed)
        x = torch.zeros_like(A[0])
        for start in range(0, steps, BATCH):
            white = torch.randn(BATCH, len(A), generator=generator, dtype=torch.float64).to(A.device)
            count = min(BATCH, steps - start)
            path = white[:count] @ self._Q_root.T  # It holds each step's driving noise, until the last loop below.
            if correction is not None:
                # `pull` is A'^(T - k) m for step k, as a row. It is built up backwards from the batch's end.
                pull = correction.multiplier @ torch.linalg.matrix_power(A, steps - start - count)
                for k in reversed(range(count)):
                    pull = pull @ A
                    path[k] += pull @ self._Q
            if start == 0:
                path[0] = white[0] if correction is None else white[0] + correction.start_shift
            for k in range(count):
                path[k] = x = path[k] + A @ x
            yield path
