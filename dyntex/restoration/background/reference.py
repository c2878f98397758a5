"""A full-size picture of the scene, which lends the background its fine detail wherever it still fits.

The stream cannot show that detail. It does show the next coarser octaves, and they go together: so those are
regressed on the picture's, place by place.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.grids import luma
from ...texture.resampling import Shape, box_blur, downsample, resize_bilinear
from ..comparison import LEAST_VARIANCE, Comparison, doubt, garrote, ramp, two_octaves, widely
from ..pyramid import Picture, Pyramid
from ..stream import Grid
from .registration import Registration, Search, Shift, shifted

_SIGNIFICANT = 8.0  # times the usual variance; motion has heavy tails, and a false alarm blurs what was right
_USUAL = 2.0  # times that variance: a misfit that is not held against the picture, and a guess too faint to tell by
_MISFIT_WEIGHT = 0.15  # most of a misfit is new things beside the old detail, which is then still right
_VOUCHING = 10.0  # finer energy that a unit of energy in the octave speaks for, as with a thin line
_OTHER_LEVEL = 20.0  # grey levels; a smaller difference is taken for light
_WIDE_PRIOR = 0.1  # the weight of the overall gain in a wide window's slope, as a share of its misfit
_FAINT = 10.0  # a variance in grey levels; a codec blurs what is fainter, in focus or not
_PRESENT = (0.05, 0.4)  # slopes in a wide window, from a picture that is gone to one that is there
_IN_FOCUS = (0.65, 0.83)  # ratios of the slopes in two octaves. Blur, shake and zoom all lower the finer one's first


class Bands(NamedTuple):
    """A picture's cells, parted at a grid's resolution."""

    coarse: Tensor  # RGB on the grid
    rest: Tensor  # RGB on the cells
    octaves: Tensor  # the two finest of `coarse`, in luma
    energy: Tensor  # the local mean square of the finest
    finer_energy: Tensor  # the same of all that the grid cannot show


class Wide(NamedTuple):
    """What wide windows say of a picture's detail."""

    presence: Tensor  # a map on the grid, from 0 to 1
    focus: Tensor  # from 0 to 1: how far the stream is as sharp as the picture, and in register with it


class Reference:
    def __init__(self, picture: Tensor, pyramid: Pyramid) -> None:
        """`picture` is RGB (3, height, width)."""
        self.picture = picture
        self.gain = picture.new_ones(())  # today's contrast over the picture's
        self._pyramid = pyramid
        self._registrations: dict[tuple[Shape, Search], Registration] = {}
        self._place(Shift())

    def _place(self, shift: Shift) -> None:
        self.shift = shift
        finest, middle, cells = self._pyramid.split(shifted(self.picture, shift))
        self.parts = Picture(luma(finest, 0)[None], middle, cells)
        self._bands: dict[Grid, Bands] = {}
        self._wide: Comparison | None = None

    def move_to(self, shift: Shift) -> None:
        if shift != self.shift:
            self._place(shift)

    def bands(self, grid: Grid) -> Bands:
        if grid not in self._bands:
            finest, middle, cells = self.parts
            coarse = grid.from_cells(cells)
            rest = cells - grid.to_quarter(coarse)
            octaves = torch.stack(two_octaves(luma(coarse, 0))[:2])
            finer = [downsample(part.square(), grid.shape) for part in (finest[0], luma(middle, 0), luma(rest, 0))]
            energies = box_blur(torch.stack([octaves[0].square(), torch.stack(finer).sum(0)]))
            self._bands = {grid: Bands(coarse, rest, octaves, *energies)}
            self._wide = None
        return self._bands[grid]

    def relit(self, grid: Grid, seen: Tensor) -> Tensor:
        """RGB on the grid, with today's contrast. `seen` is the stream's luma.

        Colour follows a change of exposure, which moves contrast and brightness alike, and not that of either alone.
        """
        coarse = self.bands(grid).coarse
        grey = luma(coarse, 0)
        level = grey.mean()
        colour_gain = torch.stack([seen.mean() / (level + 1e-3), self.gain, torch.ones_like(level)]).sort().values[1]
        return colour_gain * (coarse - grey) + (self.gain * (grey - level) + level)

    def registration(self, shape: Shape, search: Search) -> Registration:
        if (shape, search) not in self._registrations:
            others = {key: one for key, one in self._registrations.items() if key[0] == shape}
            self._registrations = others | {(shape, search): Registration(luma(self.picture, 0), shape, search)}
        return self._registrations[shape, search]

    def explained(self, near: Comparison, variance: Tensor) -> Tensor:
        """The share of the stream's structure that is this picture's, or no more than the usual motion and noise."""
        energy = near.seen + self.gain**2 * near.guess + LEAST_VARIANCE
        unusual = (near.misfit(self.gain) - _USUAL * variance) / energy
        return 1 - (energy.sqrt() * unusual.clamp(0, 1)).sum() / energy.sqrt().sum()

    def unreplaced(self, grid: Grid, difference: Tensor, variance: Tensor) -> Tensor:
        """From 1 to 0, for detail so fine that the octave cannot vouch for it, by a `difference` in level there."""
        bands = self.bands(grid)
        unvouched = bands.finer_energy / (bands.finer_energy + _VOUCHING * bands.energy + 1e-3)
        replaced = garrote(difference.square(), _SIGNIFICANT * variance + _OTHER_LEVEL**2)
        reached = functional.max_pool2d(replaced[None], 3, stride=1, padding=1)[0]  # a thing ends inside a sample
        return 1 - unvouched * reached

    def update_wide(self, grid: Grid, octaves: Tensor, variance: Tensor, rate: float) -> Wide:
        """Wide windows notice what is too faint for narrow ones. `octaves` are the present frame's two finest."""
        bands = self.bands(grid)
        weights = 1 / (variance + _USUAL * bands.energy.sqrt() + _FAINT)  # strong edges count most, but not alone
        present = Comparison(*widely(Comparison.products(octaves, bands.octaves) * weights))
        self._wide = wide = present if self._wide is None else self._wide.towards(present, rate)
        fitted = wide.slope(prior=1e-6)
        finer = wide.slope(self.gain, _WIDE_PRIOR * wide.misfit(fitted).clamp_max(1) + doubt(weights))[0]
        # Focus is judged where the coarser octave is the picture's.
        agreement = (fitted[1] * wide.shared[1] / (wide.seen[1] + 1e-6)).square()
        whole = Comparison(*((agreement * part).mean((1, 2)) for part in wide))
        slopes = whole.slope(self.gain, _WIDE_PRIOR * (grid.scale / 12) ** 4)
        focus = ramp(slopes[0] / (slopes[1] + 1e-3) + doubt(weights), *_IN_FOCUS)
        return Wide(resize_bilinear(ramp(finer / self.gain, *_PRESENT), grid.shape), focus)

    def weight(self, grid: Grid, near: Comparison, variance: Tensor) -> Tensor:
        """What to multiply the finer detail by, at each place: `gain` where all fits, and 0 where nothing does.

        `variance` is that of the stream's finest octave which is no sign of change.
        """
        slope = near.slope(self.gain, _USUAL * variance)
        explained = slope.square() * (near.guess + self.bands(grid).finer_energy / 2) + variance
        fitted = torch.minimum(slope, 1.5 * self.gain) * explained / (explained + _MISFIT_WEIGHT * near.misfit(slope))
        return self.gain + garrote(near.misfit(self.gain), _SIGNIFICANT * variance) * (fitted - self.gain)
