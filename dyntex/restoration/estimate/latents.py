"""The Kalman filter of the latents. It is small and takes decisions, so it stays on the CPU whatever the device."""

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import serial_blas
from ...filters.design.plan import Gains
from ...filters.design.riccati import Riccati
from ...filters.design.sensor import Sensors
from ...filters.run.kernel import Matrices, Placement, State, advance, matrices
from ...filters.system.linear_system import space_of
from ...texture.texture import Texture
from .regression import cautious_system, observation_variance

_PLACE = Placement(torch.float32, torch.device("cpu"))


class LatentFilter:
    def __init__(self, texture: Texture, residual_variance: Tensor, noise: float) -> None:
        self._A = texture.A.cpu()
        self._C = texture.C.cpu()
        self._residual_variance = residual_variance.cpu()
        self._riccati = Riccati(self._sensors(noise))
        self._state = State(torch.zeros(texture.factors))
        self._matrices: Matrices | None = None
        self._steps = 0

    def _sensors(self, noise: float) -> Sensors:
        R = observation_variance(self._residual_variance, noise)
        return Sensors(space_of(cautious_system(self._A, self._C, R)))

    def retune(self, noise: float) -> None:
        self._riccati.use(self._sensors(noise))

    def skip(self) -> None:
        self.step(None)

    def step(self, y: Tensor | None) -> Tensor:
        """The state, on the CPU, after flat blocks or a gap."""
        last = self._riccati.last
        with serial_blas():
            step = self._riccati.step(self._steps, np.array([y is not None]))
        if self._matrices is None or step is not last:
            self._matrices = matrices(Gains(step, None), _PLACE.rows, reduced=False)
        self._steps += 1
        self._state, x = advance(self._matrices, self._state, None if y is None else y.cpu(), None, None)
        return x
