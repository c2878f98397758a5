"""Telling a lasting change of the scene from its motion and the noise, on the stream's grid.

Each test is Breiman's garrote against the variance that the scene's own motion had in training. So footage like the
training clip's is left exactly to the learned stages, and anything far beyond it goes wholly to the background.
"""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ...texture.texture import Texture
from ..comparison import LEAST_VARIANCE, finest_octave, garrote
from ..pyramid import shape_of
from ..stream import Grid, luma_of

_NEIGHBOURHOOD = 0.12  # the width of a Gaussian window, as a share of the frame
_SIGNIFICANT = 4.0  # times the usual variance: two standard deviations
_LOCALLY_SIGNIFICANT = 8.0  # the motion of one place has heavier tails
_ALL_CHANGED = 0.3  # the share of changed places at which the training clip says little about the others either
_SHARE_OF_ALL = 0.1  # of the whole picture's motion, allowed everywhere: a part that was still may start to move
_CONTRAST_RADIUS = 8  # blocks; slower shading than this is no contrast
_CONTRAST_PRIOR = 30.0  # the precision of a gain of 1, for a picture without contrast
_GAINS = (0.1, 4.0)


def unchanged_share(energy: Tensor, allowed: Tensor) -> Tensor:
    """From 1, for the scene as it was in training, to 0 once so much has changed that the rest is suspect too."""
    return (1 - garrote(energy, allowed).mean() / _ALL_CHANGED).clamp_min(0)


class UsualMotion:
    """The scene's motion in training, in luma: loadings times white latents, plus a residual."""

    def __init__(self, texture: Texture, grid: Grid) -> None:
        self.loadings = grid.from_cells(texture.quarter_luma_loadings)
        octave, colour = torch.zeros(2, *grid.shape, device=texture.device)
        for cells in map(grid.from_cells, texture.loadings.quarter_chunks()):
            grey = luma(cells, 1)
            colour += (cells - grey[:, None]).square().sum(0).mean(0)
            octave += finest_octave(grey).square().sum(0)
        self._colour_variance = box_blur(colour)
        # Averaging the residual over a sample leaves about this much of it: its spectrum falls with frequency.
        residual = downsample(luma(texture.noise_variance), grid.shape) * 2 / grid.scale
        self.variance = torch.linalg.vector_norm(self.loadings, dim=0).square() + residual
        self.octave_variance = octave + residual + _SHARE_OF_ALL * (octave + residual).mean()
        self.near_variance = box_blur(self.octave_variance)

        # Light changes slowly across the picture, and is followed on blocks.
        self._blocks = min(grid.shape[0], texture.block_shape[0]), min(grid.shape[1], texture.block_shape[1])
        self._block_loadings = downsample(self.loadings, self._blocks)
        self._block_variance = downsample(self.variance, self._blocks)
        self._weights = 1 / (self._block_variance + _SIGNIFICANT)
        self._window = resampling.gaussian(self._blocks, _NEIGHBOURHOOD, texture.device)
        self._total = self._window(self._weights)
        self._mean_variances = [mean(self._block_loadings).square().sum(0) for mean in (self.overall, self._around)]

    def overall(self, planes: Tensor) -> Tensor:
        """The mean of each plane, with the most weight where least moves."""
        return (downsample(planes, self._blocks) * self._weights).sum((-2, -1), keepdim=True) / self._weights.sum()

    def _around(self, blocks: Tensor) -> Tensor:
        return self._window(blocks * self._weights) / self._total

    def lasting_part(self, difference: Tensor, noise_variance: Tensor) -> Tensor:
        """Of planes (channels, rows, columns) by which the stream's running mean differs from what was expected.

        Wide windows come first, so a change of light is found even where each place could be that bright by chance.
        """
        blocks = downsample(difference, self._blocks)
        light = torch.zeros_like(blocks)
        for mean, usual in zip((self.overall, self._around), self._mean_variances, strict=True):
            part = mean(blocks - light)
            light += part * garrote(part.square().mean(0), _SIGNIFICANT * (usual + LEAST_VARIANCE))
        rest = difference - resize_bilinear(light, shape_of(difference))
        energy = box_blur(rest.square().mean(0))
        allowed = _LOCALLY_SIGNIFICANT * self.variance + _SIGNIFICANT * noise_variance
        unchanged = unchanged_share(energy, allowed)
        allowed = _LOCALLY_SIGNIFICANT * unchanged * self.variance + _SIGNIFICANT * noise_variance
        return difference - rest * (1 - garrote(energy, allowed))

    def lasting_colour(self, difference: Tensor, unchanged: Tensor) -> Tensor:
        """Of RGB less luma, by which a still differs from the mean frame."""
        return difference * garrote(
            box_blur(difference.square().mean(0)), _SIGNIFICANT * unchanged * self._colour_variance
        )

    def gain(self, seen: Tensor, picture: Tensor, last_gain: Tensor) -> Tensor:
        """The contrast of luma `seen` over a picture's: one step of a robust regression."""
        planes = downsample(torch.stack([seen, picture]), self._blocks)
        seen, picture = planes - box_blur(planes, _CONTRAST_RADIUS)
        weights = picture / (self._block_variance + 1 + box_blur((seen - last_gain * picture).square()))
        weights = weights / ((weights * picture).sum() + _CONTRAST_PRIOR)
        change = (weights * (seen - picture)).sum()
        by_motion = self._block_loadings.flatten(1) @ (weights - box_blur(weights, _CONTRAST_RADIUS)).flatten()
        return (1 + change * garrote(change.square(), 2 * _SIGNIFICANT * by_motion.square().sum())).clamp(*_GAINS)


class RunningMean:
    """Of the stream. It starts afresh when much of the picture changes at once, as when a light is switched on."""

    def __init__(self, first: Tensor, least_rate: float, usual: UsualMotion) -> None:
        self._least_rate = least_rate
        self._usual = usual
        self.planes = first
        self.share = first.new_ones(())  # of one frame's noise variance, that is left in it

    def update(self, planes: Tensor, noise: float) -> None:
        surprised = luma_of(planes - self.planes).square() > _SIGNIFICANT * (self._usual.variance + noise**2) + 1
        jump = (2 * surprised.float().mean() - 0.5).clamp(0, 1)  # from a quarter of the picture to three quarters
        rate = torch.maximum(self.share / (1 + self.share), jump).clamp_min(self._least_rate)
        self.planes = self.planes.lerp(planes, rate)
        self.share = (1 - rate).square() * self.share + rate.square()
