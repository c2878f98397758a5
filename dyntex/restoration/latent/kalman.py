"""The stage that tracks the texture model's latents with a Kalman filter.

The model is the paper's (Freirich et al., 2023): x_k = A x_(k-1) + N(0, I - A A') and y_k = C x_k + N(0, R). The
latents x are standard normal at every step. The observation y is the stream's luma less the background's, with one
value for each block of 16x16 pixels, in grey levels. Real footage follows this model only roughly, so A is damped and R
is enlarged.

Other terms:

- The *stream* is the small video that is being restored.
- The *background* is the scene without its motion, and the *foreground* is the frame less the background.
- A *gap* is a run of frames without an observation.
"""

from dataclasses import dataclass

from torch import Tensor

from ...filters.named import make_stepper
from ...filters.system.linear_system import LinearSystem
from ...texture.dynamics import stationary_system
from ...texture.texture import Texture
from ..state import FrameState

# A is multiplied by this, because new frames follow the fitted dynamics less closely than the training frames do.
# Nearer 1, the filter lags the scene. Much lower, it averages no noise over time. A model's regression is trained with
# it.
DAMPING = 0.85
# This variance keeps R positive for a noiseless stream of a scene that the factors explain exactly.
_MIN_OBSERVATION_VARIANCE = 0.01


def observation_variance(residual_variance: Tensor, noise: float) -> Tensor:
    """Return the diagonal of R for real frames: residual variance + its mean over the blocks + noise^2.

    `residual_variance` (blocks,) is what the factors miss on frames that they were not fitted to. Its mean is added
    everywhere, because a part of the scene that was still in training may start to move.
    """
    return residual_variance + residual_variance.mean() + noise**2 + _MIN_OBSERVATION_VARIANCE


def damped_system(A: Tensor, C: Tensor, R: Tensor) -> LinearSystem:
    """Return the system with the dynamics DAMPING * A, whose Q is enlarged so that the latents stay standard normal."""
    return stationary_system(DAMPING * A, C, R)


@dataclass(frozen=True)
class LatentKalmanConfig:
    """The switch of `LatentKalmanFilter`. When it is off, the latents are 0."""

    enabled: bool = True


class LatentKalmanFilter:
    """Estimate the latents from the foreground's blocks, and predict them through a gap.

    It reads `state.foreground`, and fills in `latents`. The filter is small, and takes decisions at each step, so it
    runs on the CPU whatever the model's device.

    Args:
        texture: The texture model.
        residual_variance: (blocks,). The variance of each observed value that the latents do not explain.
        noise: The standard deviation of the noise in y, until a frame gives its own.
        config: The switch.
    """

    def __init__(self, texture: Texture, residual_variance: Tensor, noise: float, config: LatentKalmanConfig) -> None:
        self._A, self._C, self._residual_variance = texture.A.cpu(), texture.C.cpu(), residual_variance.cpu()
        self._zero = texture.mean.new_zeros(texture.factors)
        self._noise = noise
        self._config = config
        self._stepper = make_stepper("kalman", self._system())

    def _system(self) -> LinearSystem:
        return damped_system(self._A, self._C, observation_variance(self._residual_variance, self._noise))

    def step(self, state: FrameState) -> FrameState:
        """Take one step of the filter. No later stage reads the prediction in a gap, so it is not passed on."""
        foreground = state.foreground
        if not self._config.enabled:
            return state.updated(latents=self._zero)
        if foreground is None:
            self._stepper.step(None)
            return state
        if foreground.block_noise != self._noise:
            self._noise = foreground.block_noise
            self._stepper.set_system(self._system())
        return state.updated(latents=self._stepper.step(foreground.blocks.flatten().cpu()).to(self._zero.device))
