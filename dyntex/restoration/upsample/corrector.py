"""The stage that corrects the linear upsampling with a small convolutional network.

Foam that clips to white, edges that move, and flames whose colour follows their brightness are not linear in the
observation. So a network predicts the error of the regression. One network serves every place and noise level.

It works on *planes* (frames, channels, rows, columns) with one sample for each block of 16x16 pixels. A block's 48 RGB
values at quarter resolution are channels. The observation y is the stream's luma less the background's, with one value
for each block. A model's network is trained with the constants here, so changing one needs a new file format.

The *regression* predicts each block's 48 RGB values at quarter resolution, less the background's. It is linear in the
observations y of the 3x3 nearest blocks, now and just before, and in the latents' image. C maps the latents x to y.

Other terms:

- The *stream* is the small video that is being restored.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal. The *latents' image* is loadings @ x.
- The *background* is the scene without its motion, and the *foreground* is the frame less the background.
- A *gap* is a run of frames without an observation.
"""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.texture import Texture
from ..network import Weights, channels_last
from ..parameters import CORRECTOR_NETWORK, NOISE_LEVELS, CorrectorInputs, LearnedParameters, learned_weight
from ..state import BlockPrediction, FrameState
from .blocks import blocks_to_images, blocks_to_planes, images_to_blocks, planes_to_images

# The network's inputs and outputs are in units of this many grey levels, which makes them of order 1.
NETWORK_UNIT = 32.0
# The network sees y less each of the observations that came so many frames earlier, which shows it the motion.
_LAGS = (1, 2, 3, 5, 8)
# It also sees y less running means of y with these rates, which average the noise away.
_MEAN_RATES = (0.5, 0.2, 0.06)


def _noise_code(noise: float) -> float:
    """Return log(noise / the middle noise level of training), with the noise held within the range of training."""
    return math.log(min(max(noise, NOISE_LEVELS[0]), NOISE_LEVELS[-1]) / NOISE_LEVELS[1])


def _mean_code(mean: Tensor) -> Tensor:
    """Centre and scale the mean frame, which tells the network where black, white and edges are."""
    return (mean - 128) / 2


class ObservationHistory:
    """Describes each observation y by its differences from earlier ones."""

    def __init__(self) -> None:
        self._frames: deque[Tensor] = deque(maxlen=max(_LAGS) + 1)  # newest first
        self._means: list[Tensor] = []
        self._count = 0

    def reset(self) -> None:
        """Forget the past, as after a gap."""
        self._frames.clear()
        self._count = 0

    def push(self, y: Tensor, residual: Tensor) -> Tensor:
        """Take y and its `residual` y - C x, both (rows, columns), and return 10 planes of that shape.

        They are y, then y less each lagged observation, y less each running mean, and the residual. Where a lag
        reaches back before the first observation, that one stands in.
        """
        self._frames.appendleft(y)
        self._count += 1
        means = self._means or [y for _ in _MEAN_RATES]
        self._means = [mean.lerp(y, max(rate, 1 / self._count)) for mean, rate in zip(means, _MEAN_RATES, strict=True)]
        lagged = [self._frames[min(lag, len(self._frames) - 1)] for lag in _LAGS]
        return torch.stack([y, *(y - earlier for earlier in (*lagged, *self._means)), residual])


def corrector_input(prediction: Tensor, mean: Tensor, history: Tensor, noise: float) -> Tensor:
    """Return the network's input (frames, 107, rows, columns), in its own units.

    Args:
        prediction: (frames, 48, rows, columns). The regression's prediction.
        mean: (1, 48, rows, columns). The model's mean frame.
        history: (frames, 10, rows, columns). The results of `ObservationHistory.push`.
        noise: The standard deviation of the noise in y.
    """
    noise_plane = torch.full_like(prediction[:, :1], _noise_code(noise) * NETWORK_UNIT)
    return torch.cat([prediction, _mean_code(mean).expand_as(prediction), history, noise_plane], 1).div_(NETWORK_UNIT)


def corrected_images(weights: Weights, prediction: Tensor, inputs: Tensor) -> Tensor:
    """Add the network's output for `inputs` to the `prediction`, and return RGB (frames, 3, 4 rows, 4 columns)."""
    return planes_to_images(prediction + NETWORK_UNIT * CORRECTOR_NETWORK(weights, inputs))


@dataclass(frozen=True)
class CorrectorConfig:
    """The switch of `NetworkCorrection`."""

    enabled: bool = True


class NetworkCorrection:
    """Add the network's correction to the regression's prediction, whenever the regression has run.

    The sum is then shrunk towards the latents' image, which matters only in a frame of few blocks, on which both
    overfit. The stage reads `state.block_prediction`, `foreground` and `latents`, and updates `estimate`.
    """

    def __init__(self, texture: Texture, learned: LearnedParameters, config: CorrectorConfig) -> None:
        self._texture = texture
        self._weights = channels_last(learned.corrector)
        self._earlier_corrector = learned.earlier_corrector
        self._config = config
        self._mean = images_to_blocks(texture.quarter_mean[None])
        self._history = ObservationHistory()

    def step(self, state: FrameState) -> FrameState:
        """Correct the estimate of an observed frame."""
        foreground, prediction = state.foreground, state.block_prediction
        if foreground is None or prediction is None or not self._config.enabled:
            self._history.reset()
            return state
        corrected = self._corrected(prediction, foreground.blocks, foreground.block_noise, state.latents)
        return state.updated(estimate=prediction.latent_image.lerp(corrected, learned_weight(len(self._mean))))

    def _corrected(self, prediction: BlockPrediction, y: Tensor, noise: float, latents: Tensor) -> Tensor:
        """Return the regression's prediction plus the network's output, in RGB at quarter resolution."""
        rows = len(y)
        if self._earlier_corrector is not None:  # A model of format 1 brings a function of its own.
            codes = _mean_code(self._mean), _noise_code(noise)
            read = CorrectorInputs(y, prediction.features, prediction.values, *codes)
            return blocks_to_images(prediction.values + self._earlier_corrector(self._weights, read), rows)[0]
        history = self._history.push(y, y - (self._texture.C @ latents).view_as(y))
        planes = blocks_to_planes(prediction.values, rows)
        inputs = corrector_input(planes, blocks_to_planes(self._mean, rows), history[None], noise)
        return corrected_images(self._weights, planes, inputs)[0]
