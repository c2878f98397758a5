"""Telling a lasting change of the scene from its motion and the noise, on the stream's grid.

Each test is Breiman's garrote against the variance that the scene's own motion had in training. So footage like the
training clip's is left exactly to the learned stages, and anything far beyond it goes wholly to the background.
"""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.camera import luma
from ...texture.resampling import smooth
from ...texture.texture import Texture
from ..stream import Grid, luma_of
from .registration import finest_octave

_WIDTHS = (1e3, 0.12)  # of Gaussian windows, as shares of the frame: all of it, and a neighbourhood
_SIGNIFICANT = 4.0  # times the usual variance: two standard deviations
_LOCALLY_SIGNIFICANT = 8.0  # the motion of one place has heavier tails
_ALL_CHANGED = 0.3  # the share of changed places at which the training clip says little about the others either
_ROUNDING = 0.25  # a variance in grey levels that is never worth following
_SHARE_OF_ALL = 0.1  # of the whole picture's motion, allowed everywhere: a part that was still may start to move
_CONTRAST_RADIUS = 8  # samples; slower shading than this is no contrast
_CONTRAST_PRIOR = 30.0  # the precision of a gain of 1, for a picture without contrast
_GAINS = (0.1, 4.0)


def garrote(energy: Tensor, allowed: Tensor) -> Tensor:
    """The share to keep: none up to the allowed energy, and nearly all of what is far beyond it."""
    return (1 - allowed / (energy + 1e-9)).clamp_min(0)


def unchanged_share(energy: Tensor, allowed: Tensor) -> Tensor:
    """From 1, for the scene as it was in training, to 0 once so much has changed that the rest is suspect too."""
    return (1 - garrote(energy, allowed).mean() / _ALL_CHANGED).clamp_min(0)


class UsualMotion:
    """The scene's motion in training, in luma: loadings times white latents, plus a residual."""

    def __init__(self, texture: Texture, grid: Grid) -> None:
        self.loadings = grid.from_cells(luma(texture.loadings.cells, 1))
        colours = grid.from_cells(texture.loadings.cells) - self.loadings[:, None]
        self._colour_variance = smooth(colours.square().sum(0).mean(0))
        # Averaging the residual over a sample leaves about this much of it: its spectrum falls with frequency.
        residual = resampling.shrink(luma(texture.noise_variance)[None], grid.shape)[0] * 2 / grid.scale
        self.variance = self.loadings.square().sum(0) + residual
        in_octave = finest_octave(self.loadings).square().sum(0) + residual
        self.octave_variance = in_octave + _SHARE_OF_ALL * in_octave.mean()
        self._weights = 1 / (self.variance + _SIGNIFICANT)
        self._windows = [resampling.gaussian(grid.shape, width, texture.device) for width in _WIDTHS]
        self._totals = [window(self._weights) for window in self._windows]
        self._window_variances = [self.mean_over(k, self.loadings).square().sum(0) for k in range(len(_WIDTHS))]

    def mean_over(self, window: int, planes: Tensor) -> Tensor:
        """Around each place, with the most weight where least moves. Window 0 is the whole frame."""
        return self._windows[window](planes * self._weights) / self._totals[window]

    def lasting_part(self, difference: Tensor, noise_variance: Tensor) -> Tensor:
        """Of planes (channels, rows, columns) by which the stream's running mean differs from what was expected.

        Wide windows come first, so a change of light is found even where each place could be that bright by chance.
        """
        rest = difference
        for window, usual in enumerate(self._window_variances):
            part = self.mean_over(window, rest)
            rest = rest - part * garrote(part.square().mean(0), _SIGNIFICANT * (usual + _ROUNDING))
        energy = smooth(rest.square().mean(0))
        allowed = _LOCALLY_SIGNIFICANT * self.variance + _SIGNIFICANT * noise_variance
        unchanged = unchanged_share(energy, allowed)
        allowed = _LOCALLY_SIGNIFICANT * unchanged * self.variance + _SIGNIFICANT * noise_variance
        return difference - rest * (1 - garrote(energy, allowed))

    def lasting_colour(self, difference: Tensor, unchanged: Tensor) -> Tensor:
        """Of RGB less luma, by which a still differs from the mean frame."""
        return difference * garrote(
            smooth(difference.square().mean(0)), _SIGNIFICANT * unchanged * self._colour_variance
        )

    def gain(self, seen: Tensor, picture: Tensor, last_gain: Tensor) -> Tensor:
        """The contrast of luma `seen` over a picture's: one step of a robust regression."""
        planes = torch.stack([seen, picture])
        seen, picture = planes - smooth(planes, _CONTRAST_RADIUS)
        weights = picture / (self.variance + 1 + smooth((seen - last_gain * picture).square()))
        weights = weights / ((weights * picture).sum() + _CONTRAST_PRIOR)
        change = (weights * (seen - picture)).sum()
        by_motion = self.loadings.flatten(1) @ (weights - smooth(weights, _CONTRAST_RADIUS)).flatten()
        return (1 + change * garrote(change.square(), 2 * _SIGNIFICANT * by_motion.square().sum())).clamp(*_GAINS)


class RunningMean:
    """Of the stream. It starts afresh when much of the picture changes at once, as when a light is switched on."""

    def __init__(self, first: Tensor, least_rate: float, usual: UsualMotion) -> None:
        self._least_rate = least_rate
        self._usual = usual
        self.planes = first
        self.share = first.new_ones(())  # of one frame's noise variance, that is left in it

    def push(self, planes: Tensor, noise: float) -> None:
        surprised = luma_of(planes - self.planes).square() > _SIGNIFICANT * (self._usual.variance + noise**2) + 1
        jump = (2 * surprised.float().mean() - 0.5).clamp(0, 1)  # from a quarter of the picture to three quarters
        rate = torch.maximum(self.share / (1 + self.share), jump).clamp_min(self._least_rate)
        self.planes = self.planes.lerp(planes, rate)
        self.share = (1 - rate).square() * self.share + rate.square()
