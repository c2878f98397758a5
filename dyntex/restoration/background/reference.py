"""A full-size picture of the scene, which lends the background its fine detail wherever it still fits.

The stream cannot show that detail. It does show the next coarser octave, and the two go together: so the stream's
finest octave is regressed on the picture's, place by place, as in a guided filter (He, Sun and Tang, 2013).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture import resampling
from ...texture.camera import luma
from ...texture.resampling import smooth
from ...texture.texture import Texture
from ..pyramid import local_energy
from ..stream import Grid
from .change import garrote
from .registration import Registration, Search, Shift, finest_octave, shifted

_SIGNIFICANT = 8.0  # times the usual variance; motion has heavy tails, and a false alarm blurs what was right
_LEAST_VARIANCE = 0.3  # of rounding and a codec
_SLOPE_PRIOR = 2.0  # times that variance: holds the slope at the gain where the picture is flat
_MISFIT_WEIGHT = 0.15  # most of a misfit is new things beside the old detail, which is then still right
_USUAL = 2.0  # times that variance: a misfit that is not held against the model
_VOUCHING = 10.0  # finer energy that a unit of energy in the octave speaks for, as with a thin line
_OTHER_LEVEL = 20.0  # grey levels; a smaller difference is taken for light
_STEEPEST = 1.5  # times the gain


class Evidence(NamedTuple):
    """The stream's finest octave in luma, and how much of its variance is no sign of change."""

    octave: Tensor
    variance: Tensor


class Bands(NamedTuple):
    """A picture's cells, parted at a grid's resolution."""

    coarse: Tensor  # RGB on the grid
    middle: Tensor  # RGB on the cells: the rest
    octave: Tensor  # the finest of `coarse`, in luma
    energy: Tensor  # its local mean square
    finer_energy: Tensor  # the same of all that the grid cannot show


class Reference:
    def __init__(self, picture: Tensor, texture: Texture) -> None:
        """`picture` is RGB (3, height, width)."""
        self.picture = picture
        self.gain = picture.new_ones(())  # today's contrast over the picture's
        self._texture = texture
        self._enlarge = resampling.consistent(texture.cell_shape, texture.shape, texture.device)
        self._registrations: dict[tuple[resampling.Shape, Search], Registration] = {}
        self._place(Shift())

    def _place(self, shift: Shift) -> None:
        self.shift = shift
        moved = shifted(self.picture, shift)
        self.cells = resampling.shrink(moved, self._texture.cell_shape)
        self.fine = moved - self._enlarge(self.cells)  # what is finer than a cell
        self._bands: dict[Grid, Bands] = {}

    def move_to(self, shift: Shift) -> None:
        if shift != self.shift:
            self._place(shift)

    def bands(self, grid: Grid) -> Bands:
        if grid not in self._bands:
            coarse = grid.from_cells(self.cells)
            middle = self.cells - grid.to_cells(coarse)
            octave = finest_octave(luma(coarse, 0))
            finer = local_energy(luma(self.fine, 0), grid.shape) + local_energy(luma(middle, 0), grid.shape)
            self._bands = {grid: Bands(coarse, middle, octave, smooth(octave.square()), finer)}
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

    def registration(self, shape: resampling.Shape, search: Search) -> Registration:
        if (shape, search) not in self._registrations:
            others = {key: one for key, one in self._registrations.items() if key[0] == shape}
            self._registrations = others | {(shape, search): Registration(luma(self.picture, 0), shape, search)}
        return self._registrations[shape, search]

    def explained(self, grid: Grid, evidence: Evidence) -> Tensor:
        """The share of the stream's structure that is this picture's, or no more than the usual motion and noise."""
        octave = self.gain * self.bands(grid).octave
        squares = [(evidence.octave - octave).square(), evidence.octave.square() + octave.square(), evidence.variance]
        misfit, energy, variance = smooth(torch.stack(squares)) + _LEAST_VARIANCE
        weights = energy.sqrt()
        return 1 - (weights * ((misfit - _USUAL * variance) / energy).clamp(0, 1)).sum() / weights.sum()

    def unreplaced(self, grid: Grid, difference: Tensor, variance: Tensor) -> Tensor:
        """From 1 to 0, for detail so fine that the octave cannot vouch for it, by a `difference` in level there."""
        bands = self.bands(grid)
        unvouched = bands.finer_energy / (bands.finer_energy + _VOUCHING * bands.energy + 1e-3)
        replaced = garrote(difference.square(), _SIGNIFICANT * variance + _OTHER_LEVEL**2)
        reached = functional.max_pool2d(replaced[None], 3, stride=1, padding=1)[0]  # a thing ends inside a sample
        return 1 - unvouched * reached

    def weight(self, grid: Grid, evidence: Evidence) -> Tensor:
        """What to multiply the finer detail by, at each place: `gain` where all fits, and 0 where nothing does."""
        bands = self.bands(grid)
        products = [evidence.octave * bands.octave, evidence.octave.square(), evidence.variance + _LEAST_VARIANCE]
        shared, seen, variance = smooth(torch.stack(products))

        def misfit(slope: Tensor) -> Tensor:
            return (seen - 2 * slope * shared + slope.square() * bands.energy).clamp_min(0)

        prior = _SLOPE_PRIOR * variance
        slope = ((shared + prior * self.gain) / (bands.energy + prior)).clamp_min(0)
        explained = slope.square() * (bands.energy + bands.finer_energy / 2) + variance
        fitted = torch.minimum(slope, _STEEPEST * self.gain) * explained / (explained + _MISFIT_WEIGHT * misfit(slope))
        return self.gain + garrote(misfit(self.gain), _SIGNIFICANT * variance) * (fitted - self.gain)
