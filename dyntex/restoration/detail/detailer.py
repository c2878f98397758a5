"""Adding sampled detail: on texture alone, no more than the stream vouches for, and only in octaves that it lacks."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import QUARTER_SCALE, luma
from ...texture.motion_map import MIN_TEXTURE_MOTION
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ..background.backdrop import Motion
from ..comparison import garrote, ramp
from ..learned import Known
from ..pyramid import Picture, Pyramid, shape_of
from ..stream import StreamFormat, luma_of
from .sampler import Sampler

_POWERS = (1, 1, 1.2, 2.2)  # of the realism, by octave: coarse detail costs much error, and so comes in last
_IN_A_GAP = 0.3  # the same for an octave that the stream showed, which should stay about as strong as it was
_AT_TEXTURED = 20.0  # the variance that detail may have above its usual one, where a place barely counts as texture
_VOUCHED = 6.0  # the variance of detail that a unit of energy in the cells' finest octave allows
_RATE = 0.25  # of running energies
_ENOUGH = 0.75  # of the sampled detail's energy: a picture that has this much lacks nothing that one could be sure of
_BLURRED = (0.06, 0.22)  # how much more the finest octave lacks than a coarser one, from chance to a codec's sure work


class Octave(NamedTuple):
    luma: Tensor  # at full strength
    power: float  # of the realism, by which it is scaled


class Detailer:
    def __init__(self, known: Known, pyramid: Pyramid, seed: int) -> None:
        assert known.learned.detail is not None
        self.sampler = Sampler(known.texture, known.learned.detail, known.learned.detail.variance_network, seed)
        self._pyramid = pyramid
        self._last = len(pyramid.shapes) - 1
        self._tint = known.learned.statistics.tint
        self._most = torch.full_like(known.learned.detail.median_log_variance, torch.inf)
        if known.texture.typical_motion is not None:
            textured = known.texture.typical_motion.to(known.texture.device) / MIN_TEXTURE_MOTION
            self._most = known.learned.detail.median_log_variance.exp() + _AT_TEXTURED * textured**4
        self._format = StreamFormat(known.texture.block_shape, colour=False)
        self._vouched: Tensor | None = None
        self._energies: dict[int, Tensor] = {}
        self._blurred: Tensor | None = None

    def sample(self, texels: Tensor | None, moving: Tensor, motion: Motion | None, gain: Tensor) -> list[Tensor]:
        """Luma octaves at full strength, finest first. `moving` is the part of the cells that moves."""
        variance = self.sampler.variance(moving)
        variance = self._bounded(variance, motion) * downsample(gain, shape_of(variance)).square()
        self._format = self._format if motion is None else motion.grid.format
        return self._pyramid.split(self.sampler.sample(texels, variance), last=self._last)[:-1]

    def _bounded(self, variance: Tensor, motion: Motion | None) -> Tensor:
        """Texture is strong at neighbouring scales at once, so a place that is smooth in the stream gets nothing."""
        if motion is None:
            variance = variance.minimum(self._most)
            return variance if self._vouched is None else variance.minimum(2 * self._vouched)
        coarseness = (
            motion.grid.scale / QUARTER_SCALE
        ) ** 2  # a coarser stream leaves more to add, and vouches less surely
        variance = variance.minimum(coarseness * self._most)
        regrid = downsample if motion.energy.numel() > variance.numel() else resize_bilinear
        # A harmonic mean, so that an edge does not vouch for the smooth places beside it.
        present = _VOUCHED * coarseness / box_blur(1 / (regrid(motion.energy, shape_of(variance)) + 1e-2))
        self._vouched = present if self._vouched is None else self._vouched.lerp(present, _RATE / 2)
        return variance.minimum(present.maximum(self._vouched))

    def lacking(self, picture: Picture, octaves: list[Tensor], motion: Motion | None) -> list[Octave]:
        """Of an octave that the stream shows, only what a codec or a gap took from it is kept."""
        shapes = self._pyramid.shapes
        shown = [level for level in range(self._last) if not self._format.fits_in(shapes[level + 1])]
        kept = list(map(Octave, octaves[: self._last - len(shown)], _POWERS))
        if not shown:
            return kept
        own = [*picture[: Pyramid.CELLS], *self._pyramid.split(luma(picture.cells, 0)[None], Pyramid.CELLS, self._last)]
        shares, overall = zip(
            *(self._share(level, luma_of(own[level]), octaves[level]) for level in shown), strict=True
        )
        # A scene that is calmer than in training lacks every octave alike.
        blurred = ramp(overall[0] - (overall[:3][-1] if len(shown) > 1 else 0), *_BLURRED)
        blurred = torch.ones_like(blurred) if motion is None else blurred * (1 - motion.raw)
        self._blurred = blurred if self._blurred is None else self._blurred.lerp(blurred, _RATE)
        for level, share in zip(shown, shares, strict=True):
            is_whole = StreamFormat(shapes[level], colour=False).fits_in(self._format.shape)
            lacking = octaves[level] * resize_bilinear(share * self._blurred if is_whole else share, shapes[level])
            kept.append(Octave(lacking, _IN_A_GAP if motion is None else 1))
        return kept

    def _share(self, level: int, own: Tensor, octave: Tensor) -> tuple[Tensor, Tensor]:
        """A map of the amplitude that the picture lacks, and the share of the energy overall."""
        present = box_blur(downsample(torch.stack([own, octave]).square_(), self._pyramid.shapes[-1]), 2) + 1e-3
        self._energies[level] = self._energies.get(level, present).lerp(present, _RATE)
        has, wants = self._energies[level]
        share = garrote(_ENOUGH * wants, has)
        return share.sqrt(), (share * wants.sqrt()).sum() / wants.sqrt().sum()

    def add(self, picture: Picture, octaves: list[Octave], realism: float) -> Picture:
        finest, middle, *coarse = octaves
        cells = self._pyramid.merge([realism**one.power * one.luma for one in coarse], Pyramid.CELLS)
        return Picture(
            picture.finest.add(finest.luma, alpha=realism**finest.power),
            picture.middle.addcmul(self._tint, middle.luma, value=realism**middle.power),
            picture.cells.addcmul(self._tint, cells),
        )
