"""The Kalman filter of the latents. It is small and takes decisions, so it stays on the CPU whatever the device."""

from torch import Tensor

from ...filters.named import make_stepper
from ...filters.system.linear_system import LinearSystem
from ...texture.texture import Texture
from .regression import cautious_system, observation_variance


class LatentFilter:
    def __init__(self, texture: Texture, residual_variance: Tensor, noise: float) -> None:
        self._A = texture.A.cpu()
        self._C = texture.C.cpu()
        self._residual_variance = residual_variance.cpu()
        self._stepper = make_stepper("kalman", self._system(noise))

    def _system(self, noise: float) -> LinearSystem:
        return cautious_system(self._A, self._C, observation_variance(self._residual_variance, noise))

    def retune(self, noise: float) -> None:
        self._stepper.set_system(self._system(noise))

    def skip(self) -> None:
        self.step(None)

    def step(self, y: Tensor | None) -> Tensor:
        """The state, on the CPU, after flat blocks or a gap."""
        return self._stepper.step(None if y is None else y.cpu())
