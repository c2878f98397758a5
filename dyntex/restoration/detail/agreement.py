"""Adding detail without changing what the camera would see, but for what a codec took from that."""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.texture import Texture
from ..pyramid import Pyramid, local_energy, spread
from ..stream import StreamFormat, luma_of

_NOISE_KEPT = (1.0, 1.8)  # grey levels; a codec that blurs leaves about half of one
_FAINT = 0.01
_ENERGY_RATE = 0.2
_GAP_RATE = 0.3  # at which sampled detail takes over in a gap
_ENOUGH = 0.8  # of the sampled detail's energy: a picture that has this much lacks nothing that one could be sure of


class Agreement:
    def __init__(self, texture: Texture, format: StreamFormat, tint: Tensor) -> None:
        self._tint = tint
        self.format = format
        self._blocks = texture.block_shape
        self._shrink = resampling.area(texture.shape, format.shape, texture.device)
        self._enlarge = resampling.consistent(format.shape, texture.shape, texture.device)
        self._pyramid = Pyramid(format.shape, texture.block_shape, texture.device)
        self._blurred = 0.0
        self._steps = 0
        self._energies: list[Tensor] = []

    def lacking(self, planes: Tensor, detail: Tensor, noise: float | None) -> Tensor | None:
        """The part of sampled luma `detail` that the stream could show, and that the picture lacks. Once a frame.

        In each octave that is the share of the detail's energy that the picture does not have already.
        A stream that has kept its sensor's `noise` has lost nothing. That is None in a gap.
        """
        gone, kept = _NOISE_KEPT
        blurred = 1.0 if noise is None else min(1.0, max(0.0, (kept - noise) / (kept - gone)))
        self._blurred += (blurred - self._blurred) * (1 if not self._steps else _GAP_RATE)
        self._steps += 1
        if not self._pyramid.shapes or self._blurred < _FAINT:
            return None
        octaves = self._pyramid.split(self._shrink(torch.stack([luma_of(planes), detail])))
        energies = [local_energy(octave, self._blocks, 2) for octave in octaves]
        rate = _ENERGY_RATE if noise is not None else _GAP_RATE
        self._energies = [old.lerp(new, rate) for old, new in zip(self._energies or energies, energies, strict=True)]
        parts = []
        for octave, (has, wants), shape in zip(octaves, self._energies, self._pyramid.shapes, strict=True):
            share = (1 - (has + 1e-3) / (_ENOUGH * wants + 1e-3)).clamp_min(0).sqrt()
            parts.append(octave[1] * spread(share, shape))
        return self._blurred * self._pyramid.merge(parts)

    def add(self, planes: Tensor, detail: Tensor, lacking: Tensor | None) -> Tensor:
        """Back-projection: RGB with luma `detail`, of which the stream would see `lacking` and no more."""
        detailed = torch.addcmul(planes, self._tint, detail).clamp_(0, 255)
        excess = self._shrink(self.format.channels_of(detailed) - self.format.channels_of(planes))
        if lacking is not None:
            excess = excess - self.format.channels_of(self._tint) * lacking
        correction = self._enlarge(excess)
        return detailed.sub_(correction) if self.format.colour else detailed.addcmul_(self._tint, correction, value=-1)
