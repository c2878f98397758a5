"""A *reference*: a full-size image of the scene that lends the background the detail which the stream cannot show.

There are at most two: the model's mean frame, and the last still. Values are in grey levels. The *grid* is the stream's
resolution, but no finer than a quarter of the model's.

Other terms:

- The *stream* is the small video that is being restored.
- A *still* is a full-size snapshot of the scene that the user supplies.
- A `Picture` is a frame as a Laplacian pyramid: RGB at quarter size, and the two finer *octaves*, each of which is the
  detail that halving the size takes away.
"""

from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import Shape, box_blur, downsample
from ..ops import split_bands
from ..pyramid import Picture, Pyramid
from ..stream import StreamGrid
from .registration import Registration, SearchRange, Shift, shifted
from .still import StillAnalysis


class ReferenceBands(NamedTuple):
    """A reference, split into what a stream on some grid can show and what it cannot.

    Attributes:
        on_grid: (3, rows, columns). The reference in RGB on the grid.
        remainder: RGB at quarter resolution. The reference less the enlargement of `on_grid`.
        luma_bands: (2, rows, columns). The high-pass of the luma of `on_grid`, which is that luma less its 3x3 mean,
            and the band-pass an octave coarser.
        high_pass_energy: A map on the grid of the local mean square of that high-pass.
        finer_energy: A map on the grid of the local mean square of all the luma that is finer than the grid.
    """

    on_grid: Tensor
    remainder: Tensor
    luma_bands: Tensor
    high_pass_energy: Tensor
    finer_energy: Tensor


class Reference:
    """A reference at one shift. It never changes, apart from caching what it computes.

    Attributes:
        image: (3, height, width). The reference in RGB, as it was given.
        still: What is known of the reference if it is a still, or None if it is the mean frame.
        shift: How far the camera's view has moved since the image was taken.
        picture: The shifted image as a Laplacian pyramid. Its finest octave is kept in luma only, which saves time.
    """

    def __init__(self, image: Tensor, pyramid: Pyramid, still: StillAnalysis | None = None) -> None:
        self.image = image
        self.still = still
        self._pyramid = pyramid
        self._registrations: dict[tuple[Shape, SearchRange], Registration] = {}
        self._set_shift(Shift())

    def _set_shift(self, shift: Shift) -> None:
        self.shift = shift
        full_octave, half_octave, quarter = self._pyramid.split(shifted(self.image, shift))
        self.picture = Picture(luma(full_octave, 0)[None], half_octave, quarter)
        self._bands: dict[StreamGrid, ReferenceBands] = {}

    def at_shift(self, shift: Shift) -> "Reference":
        """Return the same image at `shift`. The result is this very object if the shift is unchanged."""
        if shift == self.shift:
            return self
        moved = copy(self)
        Reference._set_shift(moved, shift)
        return moved

    def bands(self, grid: StreamGrid) -> ReferenceBands:
        """Split the shifted image at the grid's resolution. The result is the same object while the grid is."""
        if grid not in self._bands:
            full_octave, half_octave, quarter = self.picture
            on_grid = grid.from_quarter(quarter)
            remainder = quarter - grid.to_quarter(on_grid)
            luma_bands = torch.stack(split_bands(luma(on_grid, 0))[:2])
            finer = full_octave[0], luma(half_octave, 0), luma(remainder, 0)
            finer_energy = torch.stack([downsample(part.square(), grid.shape) for part in finer]).sum(0)
            energies = box_blur(torch.stack([luma_bands[0].square(), finer_energy]))
            self._bands = {grid: ReferenceBands(on_grid, remainder, luma_bands, *energies)}
        return self._bands[grid]

    def registration(self, shape: Shape, search: SearchRange) -> Registration:
        """Return the registration of the unshifted image with streams of `shape`. Only the last shape's are cached."""
        if (shape, search) not in self._registrations:
            kept = {key: registration for key, registration in self._registrations.items() if key[0] == shape}
            self._registrations = kept | {(shape, search): Registration(luma(self.image, 0), shape, search)}
        return self._registrations[shape, search]
