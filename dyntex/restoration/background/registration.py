"""Finding how far the camera has been nudged since a picture was taken."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture import resampling
from ...texture.resampling import Shape
from ..comparison import finest_octave

_MOST_PLACES = 1536
_FIRST_SEARCH = 6  # steps to each side
_FINEST_STEP = 0.25  # pixels
_CONVINCING = 25.0  # nats by which a new shift must beat the present one, as if the places were independent
_CONVINCING_SHARE = 0.02  # nats for each place, since they are not
_UNUSUAL = 3.0  # standard deviations by which a shift must exceed the swaying of the scene's own motion


class Search(NamedTuple):
    reach: float  # of the frame's longer side
    most_across: int  # samples; on a finer grid the first steps could pass over the match
    gain: float  # the share of the misfit that a shift must remove; among far shifts, some fit a little by chance


NEAR = Search(0.025, 128, 0)
FAR = Search(0.12, 24, 0.25)


class Shift(NamedTuple):
    """Pixels by which the picture's content has moved."""

    right: float = 0.0
    down: float = 0.0


def shifted(planes: Tensor, shift: Shift) -> Tensor:
    """Planes (channels, height, width) moved, with their edges repeated."""
    if shift == Shift():
        return planes
    _, height, width = planes.shape
    return resampling.translation((height, width), (shift.down, shift.right), planes.device)(planes)


class Registration:
    """Matches a picture's luma with a stream's, on the finest octave of a common grid, from coarse steps to fine."""

    def __init__(self, luma: Tensor, stream: Shape, search: Search) -> None:
        """`luma` is (height, width)."""
        height, width = frame = luma.shape[0], luma.shape[1]
        device = luma.device
        coarser = max(1, max(stream) / search.most_across)
        rows, columns = shape = math.ceil(stream[0] / coarser), math.ceil(stream[1] / coarser)
        self._to_grid = resampling.area(stream, shape, device)
        # That octave as a camera would see it, for a sample centred on each pixel.
        near, wide = (resampling.box(frame, (k * height / rows, k * width / columns), device)(luma) for k in (1, 3))
        self._octave = (near - wide)[None, None]
        numbers = torch.arange(rows * columns).view(shape)
        inner = (numbers[1:-1, 1:-1] if min(shape) > 2 else numbers).flatten()
        places = inner[torch.randperm(len(inner), generator=torch.Generator().manual_seed(0))[:_MOST_PLACES]]
        centres = torch.stack([(places % columns + 0.5) / columns, (places // columns + 0.5) / rows], 1)
        self._places = places.to(device)
        self._centres = (2 * centres - 1).to(device)
        self._per_pixel = torch.tensor([2 / width, 2 / height]).to(device)
        self._reach = search.reach * max(frame)
        self._gain = search.gain
        self._around_present = search is NEAR

    def _predicted(self, shifts: Tensor) -> Tensor:
        """(shifts, 2) gives (shifts, places)."""
        grid = self._centres - (shifts * self._per_pixel)[:, None]
        return functional.grid_sample(self._octave, grid[None], align_corners=False)[0, 0]

    def _sampled(self, plane: Tensor) -> Tensor:
        return plane.flatten(-2).index_select(-1, self._places)

    def find(self, luma: Tensor, variance: Tensor, present: Shift, loadings: Tensor, share: Tensor | float) -> Shift:
        """The shift that best explains a stream's `luma`, whose finest octave has that `variance` from other causes.

        `loadings` are those of the scene's motion, on the stream's grid, and `share` of its variance may be in `luma`.
        """
        seen = self._sampled(finest_octave(self._to_grid(luma)))
        allowed = self._sampled(self._to_grid(variance))
        start = best = torch.stack([luma.new_full((1,), pixels) for pixels in present], 1)  # made there, not uploaded
        weights = 1 / (allowed + allowed.mean())
        contrast = ((weights @ seen.square()) / (weights @ (self._predicted(start)[0].square() + allowed))).sqrt()

        def costs(shifts: Tensor) -> Tensor:
            """Cauchy's negative log likelihood: what has changed in the scene counts for little."""
            return (seen - contrast * self._predicted(shifts)).square_().div_(allowed).log1p_().sum(1)

        centre = start * self._around_present
        step = self._reach / _FIRST_SEARCH
        sides = _FIRST_SEARCH
        while step > _FINEST_STEP / 2:
            line = step * torch.arange(-sides, sides + 1, device=luma.device)
            tries = torch.cat([best, centre + torch.stack(torch.meshgrid(line, line, indexing="ij"), 2).flatten(0, 1)])
            centre = best = tries.index_select(0, costs(tries).argmin()[None])
            step /= 2
            sides = 1
        best = (best / _FINEST_STEP).round() * _FINEST_STEP
        convincing = (1 - self._gain) * costs(start) - costs(best) > max(_CONVINCING, _CONVINCING_SHARE * len(seen))
        found = Shift(*torch.where(convincing, best, start)[0].tolist())
        if found == present:
            return present
        signature = contrast * (self._predicted(best) - self._predicted(start))[0]
        swaying = share**0.5 * (self._sampled(finest_octave(self._to_grid(loadings))) @ (signature / allowed)).norm()
        return found if (signature / allowed) @ signature > _UNUSUAL * swaying else present
