"""Back-projection below a cell, for a stream that is that fine."""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.texture import Texture
from ..pyramid import Pyramid, local_energy, spread
from ..stream import StreamFormat, luma_of

_NOISE_SHARE = 0.75  # of white noise's variance, in the finest octave; each coarser one has a quarter as much
_LASTING_RATE = 0.15  # of the running mean that stands in during a gap
_FADING = 0.3  # the rate at which the last frame's own detail gives way to that mean
_SURE = 2.0  # a variance in grey levels: a picture that lacks less has not visibly been blurred


class FineRefiner:
    """The stream replaces the painted picture, octave by octave, by its Wiener gain.

    A codec leaves out faint detail. So where the stream has less energy than the painted picture, that share stays.
    """

    def __init__(self, format: StreamFormat, texture: Texture) -> None:
        self.format = format
        self._cells = texture.cell_shape
        self._shrink = resampling.area(texture.shape, format.shape, texture.device)
        self._enlarge = resampling.consistent(format.shape, texture.shape, texture.device)
        self._pyramid = Pyramid(format.shape, texture.cell_shape, texture.device)
        self._shown: Tensor | None = None
        self._lasting: Tensor | None = None

    def _correction(self, painted: Tensor, seen: Tensor, noise: float) -> Tensor:
        errors = self._pyramid.split(seen - painted)
        corrections = []
        for level, (error, prior) in enumerate(zip(errors, self._pyramid.split(luma_of(painted)), strict=True)):
            grey = luma_of(error)
            wrong, had, has = local_energy(torch.stack([grey, prior, grey + prior]), self._cells, 2)
            noise_variance = _NOISE_SHARE * (noise * self.format.luma_noise / 2**level) ** 2
            wiener = (1 - noise_variance / (wrong + 1e-9)).clamp_min(0)
            lost = 1 - ((has + _SURE) / (had + _SURE)).sqrt().clamp_max(1)
            shape = self._pyramid.shapes[level]
            corrections.append(spread(wiener, shape) * (error + spread(lost, shape) * prior))
        return self._pyramid.merge(corrections)

    def refine(self, planes: Tensor, seen: Tensor | None, noise: float, presence: float) -> Tensor:
        """Painted RGB, with the stream's detail. `presence` is how far the picture has come back after a gap."""
        if seen is not None:
            correction = self._correction(self.format.channels_of(self._shrink(planes)), seen, noise)
            self._lasting = correction if self._lasting is None else self._lasting.lerp(correction, _LASTING_RATE)
            self._shown = correction if presence == 1 else self._lasting.lerp(correction, presence)
        assert self._shown is not None and self._lasting is not None
        if seen is None:
            self._shown = self._shown.lerp(self._lasting, _FADING)
        return planes.add_(self._enlarge(self._shown)).clamp_(0, 255)
