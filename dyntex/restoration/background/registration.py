"""Image registration: finding the translation between a full-size image and a small stream of the same scene.

The search runs from coarse steps to fine, down to a quarter of the image's pixel, which can be 1/64 of the stream's.
It compares the stream's high-pass luma with the one that the shifted image predicts, at some random places, by a robust
likelihood. A *sample* is one pixel of the stream, and the *places* are a fixed random subset of the samples. The
*high-pass* is an image less its 3x3 mean. Values are in grey levels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture import resampling
from ...texture.resampling import Shape
from ..ops import high_pass

# At most this many places are compared. More cost time, and fewer miss the scene's few edges.
_MAX_PLACES = 1536
# The first round tries this many steps to each side. With fewer, it steps over the match. Its cost is quadratic in it.
_FIRST_STEPS = 6
# Shifts are rounded to this many pixels. A finer step resamples the image more often, and a coarser one doubles edges.
_FINEST_STEP = 0.25
# A new shift must lower the cost by this many nats, or by so many for each place if that is more, since places are not
# independent. With smaller margins the background jitters, and with larger ones a small nudge is not followed.
_MIN_IMPROVEMENT = 25.0
_MIN_IMPROVEMENT_PER_PLACE = 0.02
# A shift must be this many standard deviations beyond what the scene's own motion can mimic. If it is smaller, swaying
# plants move the background. If it is larger, a nudge goes unnoticed in a lively scene.
_MIN_SIGNIFICANCE = 3.0


class SearchRange(NamedTuple):
    """How far a search looks.

    Attributes:
        reach: The largest shift of the first round, as a share of the frame's longer side.
        max_samples: The stream is reduced to at most this many samples across. On a finer grid the match is narrower
            than the first round's steps, which would pass over it.
        min_cost_reduction: The share of the cost that a shift must remove. Among many far shifts, some fit a little
            better by chance.
        is_relative: Whether the search is centred on the present shift. Otherwise it is centred on no shift.
    """

    reach: float
    max_samples: int
    min_cost_reduction: float
    is_relative: bool


# The near search follows a nudge of the camera precisely. The far search finds a large jump roughly.
NEAR_SEARCH = SearchRange(reach=0.025, max_samples=128, min_cost_reduction=0, is_relative=True)
FAR_SEARCH = SearchRange(reach=0.12, max_samples=24, min_cost_reduction=0.25, is_relative=False)


class Shift(NamedTuple):
    """The number of the model's pixels by which an image's content has moved."""

    right: float = 0.0
    down: float = 0.0


def shifted(image: Tensor, shift: Shift) -> Tensor:
    """Translate an image (channels, height, width) by Lanczos interpolation, repeating its edges."""
    if shift == Shift():
        return image
    _, height, width = image.shape
    return resampling.translation((height, width), (shift.down, shift.right), image.device)(image)


class Registration:
    """Registers one image with streams of one size.

    Args:
        image: The image's luma, (height, width).
        stream_shape: The (rows, columns) of the stream.
        search: How far to look.
    """

    def __init__(self, image: Tensor, stream_shape: Shape, search: SearchRange) -> None:
        height, width = frame = image.shape[0], image.shape[1]
        device = image.device
        self._search = search
        self._reach_pixels = search.reach * max(frame)
        reduction = max(1, max(stream_shape) / search.max_samples)
        rows, columns = shape = math.ceil(stream_shape[0] / reduction), math.ceil(stream_shape[1] / reduction)
        self._reduce = resampling.area(stream_shape, shape, device)

        # This is the high-pass that a stream's sample would have if it were centred on each pixel of the image: the
        # mean over one sample's area, less the mean over 3x3 samples.
        one, nine = (resampling.box(frame, (k * height / rows, k * width / columns), device)(image) for k in (1, 3))
        self._dense_high_pass = (one - nine)[None, None]

        # The border is left out, because its high-pass depends on what lies outside the frame.
        indices = torch.arange(rows * columns).view(shape)
        inner = (indices[1:-1, 1:-1] if min(shape) > 2 else indices).flatten()
        places = inner[torch.randperm(len(inner), generator=torch.Generator().manual_seed(0))[:_MAX_PLACES]]
        self._places = places.to(device)
        # `grid_sample` takes (x, y) from -1 to 1 across the image.
        x, y = ((places % columns).float() + 0.5) / columns, ((places // columns).float() + 0.5) / rows
        self._centres = (2 * torch.stack([x, y], 1) - 1).to(device)
        self._pixel_size = torch.tensor([2 / width, 2 / height], dtype=torch.float32).to(device)

    def find(
        self, stream: Tensor, variance: Tensor, present: Shift, loadings: Tensor, motion_share: Tensor | float
    ) -> Shift:
        """Return the shift of the image that best explains the stream, or `present` unless another is clearly better.

        The cost of a shift is the Cauchy negative log likelihood sum(log(1 + (observed - contrast predicted)^2 /
        variance)), in which the parts of the scene that have changed count for little. `contrast` is one gain that
        scales the predicted high-pass to the observed one.

        Args:
            stream: The stream's luma, (rows, columns).
            variance: A map of the variance that noise and motion give its high-pass.
            present: The shift that is in use.
            loadings: (factors, rows, columns). The scene's motion, which is the variation of its values about their
                mean, is a sum of these images with independent standard normal weights.
            motion_share: The share of that motion's variance which is in `stream`. It is under 1 for a mean over time.
        """
        observed = self._at_places(high_pass(self._reduce(stream)))
        variance = self._at_places(self._reduce(variance))
        # `new_full` makes the values on the device, which saves an upload. Shifts are rows (right, down).
        start = torch.stack([stream.new_full((1,), pixels) for pixels in present], 1)
        # The contrast is a ratio of RMS values, which holds even while the images are out of register.
        weights = 1 / (variance + variance.mean())
        contrast = ((weights @ observed.square()) / (weights @ (self._predict(start)[0].square() + variance))).sqrt()

        def costs(shifts: Tensor) -> Tensor:
            return (observed - contrast * self._predict(shifts)).square_().div_(variance).log1p_().sum(1)

        # The first round tries a wide square of shifts. Each later one halves the step, and tries 3x3 around the best.
        best, centre = start, start * self._search.is_relative
        step, steps = self._reach_pixels / _FIRST_STEPS, _FIRST_STEPS
        while step > _FINEST_STEP / 2:
            offsets = step * torch.arange(-steps, steps + 1, dtype=torch.float32, device=stream.device)
            square = torch.stack(torch.meshgrid(offsets, offsets, indexing="ij"), 2).flatten(0, 1)
            candidates = torch.cat([best, centre + square])
            centre = best = candidates.index_select(0, costs(candidates).argmin()[None])
            step, steps = step / 2, 1
        best = (best / _FINEST_STEP).round() * _FINEST_STEP

        improvement = (1 - self._search.min_cost_reduction) * costs(start) - costs(best)
        is_better = improvement > max(_MIN_IMPROVEMENT, _MIN_IMPROVEMENT_PER_PLACE * len(observed))
        found = Shift(*torch.where(is_better, best, start)[0].tolist())
        if found == present:
            return present

        # The shift changes the prediction by d. Its matched filter d / variance must respond to d far more than its
        # standard deviation under the scene's motion.
        change = contrast * (self._predict(best) - self._predict(start))[0]
        matched_filter = change / variance
        response_to_motion = self._at_places(high_pass(self._reduce(loadings))) @ matched_filter
        deviation = motion_share**0.5 * response_to_motion.norm()
        return found if matched_filter @ change > _MIN_SIGNIFICANCE * deviation else present

    def _predict(self, shifts: Tensor) -> Tensor:
        """Return the high-pass (shifts, places) that the stream would have under each of `shifts` (shifts, 2)."""
        positions = self._centres - (shifts * self._pixel_size)[:, None]
        return functional.grid_sample(self._dense_high_pass, positions[None], align_corners=False)[0, 0]

    def _at_places(self, images: Tensor) -> Tensor:
        """Return the values (..., places) of reduced images (..., rows, columns) at the places that are compared."""
        return images.flatten(-2).index_select(-1, self._places)
