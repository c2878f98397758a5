"""New video from a model alone."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._support.devices import DeviceLike
from .._support.errors import check_seed, whole_number
from .._support.files import PathLike, check_output
from .._support.names import DEFAULT_CRF
from ..filters.linalg import eye_like, factor
from ..video import encode
from .model import ModelLike, TextureModel, model_file, open_model
from .render import BATCH, Renderer

_START_SLACK = 0.05


class Trajectory:
    """A path of the model's dynamics, drawn in batches. Iterating again gives the same path."""

    def __init__(self, model: TextureModel, steps: int, seed: int, loop: bool = False) -> None:
        self._A, self._Q, self._root = model.A, model.Q, factor(model.Q)
        self._steps, self._seed = steps, seed
        self._pull: Tensor | None = None
        if loop:
            self._close()

    def _close(self) -> None:
        """Condition on x_T = x_0. Each driving noise then shifts by its covariance with the miss x_T - x_0.

        Fixing x_0 keeps the seam's contrast; a little slack in it absorbs modes that noise can barely steer.
        """
        self._steps += 1
        first, last = None, self._A[0]
        for batch in self:
            first, last = batch[0] if first is None else first, batch[-1]
        self._steps -= 1
        assert first is not None
        power, I = torch.linalg.matrix_power(self._A, self._steps), eye_like(self._A)
        covariance = I - power @ power.T + _START_SLACK * (power - I) @ (power - I).T
        self._pull = torch.linalg.pinv(covariance, hermitian=True) @ (first - last)
        self._start_shift = _START_SLACK * self._pull @ (power - I)

    def __iter__(self) -> Iterator[Tensor]:
        generator, A = torch.Generator().manual_seed(self._seed), self._A
        x = torch.zeros_like(A[0])
        for start in range(0, self._steps, BATCH):
            white = torch.randn(BATCH, len(A), generator=generator, dtype=torch.float64).to(A.device)
            count = min(BATCH, self._steps - start)
            path = white[:count] @ self._root.T
            if self._pull is not None:
                pull = self._pull @ torch.linalg.matrix_power(A, self._steps - start - count)
                for k in reversed(range(count)):
                    pull = pull @ A
                    path[k] += pull @ self._Q
            if start == 0:
                path[0] = white[0] if self._pull is None else white[0] + self._start_shift
            for k in range(count):
                path[k] = x = path[k] + A @ x
            yield path


def synthesize(
    model: ModelLike,
    output: PathLike,
    *,
    steps: int = 300,
    loop: bool = False,
    crf: int = DEFAULT_CRF,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
) -> None:
    """Write `steps` new frames as an MP4, in constant memory. With `loop`, the last leads on to the first."""
    steps, seed, crf = whole_number("steps", steps, 1, 10**8), check_seed(seed), encode.check_crf(crf)
    target = check_output(output, force, [model_file(model)])
    texture = open_model(model, device)
    Renderer(texture).write(Trajectory(texture, steps, seed, loop), steps, target, crf, "Synthesizing")
