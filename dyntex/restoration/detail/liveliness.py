"""Following a scene that is calmer or wilder than it was in training.

What the factors leave unexplained in the observation is the coarse end of the very residual that detail stands in
for. So its energy, over the envelope's, should stay what it was in training. The envelope is scaled to suit.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_LASTING_RATE = 0.15  # of the running mean that is taken out: a lasting error does not move
_SETTLING = 6  # frames that it needs
_RATE = 0.06
_PRIOR_BLOCKS = 100  # how many observed blocks weigh as much as training does
_NOISE_DOUBT = 0.3  # of the noise's variance
_FOLLOWING = 0.5  # the power of the ratio that is applied: the fine end follows the coarse one only in part
_LIMITS = (0.1, 1.5)


class Unexplained(NamedTuple):
    blocks: Tensor  # (rows, columns): the observation less the latents' image in it
    noise: float
    novelty: Tensor | float = 1.0  # under 1 for footage that the factors hold already


class Liveliness:
    def __init__(self) -> None:
        self._lasting: Tensor | None = None
        self._frames = 0
        self._blocks_seen = 0.0
        self._noise = 0.0
        self._novelty: Tensor | float = 1.0
        # Running sums over blocks, under weights that keep a few violent ones from deciding.
        self.observed = self.expected = self._weight = torch.zeros(())

    def push(self, unexplained: Unexplained, envelope: Tensor) -> None:
        """`envelope` is the log variance (1, 1, 2 rows, 2 columns)."""
        error, self._noise, self._novelty = unexplained
        lasting = self._lasting
        self._lasting = error if lasting is None else lasting.lerp(error, _LASTING_RATE)
        self._frames += 1
        if lasting is None or self._frames <= _SETTLING:
            return
        energy = (error - lasting).square() - self._noise**2 * 2 / (2 - _LASTING_RATE)
        variance = functional.avg_pool2d(envelope.exp(), 2)[0, 0]
        weights = (variance * variance.mean()).sqrt() / (variance + variance.mean()) / variance.mean().sqrt()
        self.observed = (1 - _RATE) * self.observed + (weights * energy).sum()
        self.expected = (1 - _RATE) * self.expected + (weights * variance).sum()
        self._weight = (1 - _RATE) * self._weight + weights.sum()
        self._blocks_seen = (1 - _RATE) * self._blocks_seen + error.numel()

    def gain(self, usual_ratio: Tensor) -> Tensor:
        """For the envelope's variance. `usual_ratio` is `observed / expected` in training."""
        usual = usual_ratio * self.expected + 1e-6
        doubt = (_NOISE_DOUBT * self._noise**2 + 0.1) * self._weight
        trust = usual**2 / (usual**2 + doubt**2) * self._blocks_seen / (self._blocks_seen + _PRIOR_BLOCKS)
        return self._novelty**2 * (1 + trust * (self.observed / usual - 1)).clamp(*_LIMITS) ** _FOLLOWING
