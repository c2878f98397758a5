"""The stages that run the paper's perceptual filters on real footage.

The paper is Freirich et al. (2023). Its filters promise that their output has the distribution of the model's latents.
The system is x_k = A x_(k-1) + N(0, I - A A') and y_k = C x_k + N(0, R). The default restoration damps A, that is,
multiplies it by a number under 1. These filters keep A as it is, and their frames show the latents and nothing else
that moves. Only R is enlarged, by the variance that the latents do not explain. The observation y is the *foreground*,
which is the stream's luma less the background's, with one value for each block of 16x16 pixels. The filters run on the
CPU, whatever the model's device.

Other terms:

- The *stream* is the small video that is being restored.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal. The *latents' image* is loadings @ x.
- A `Picture` is a frame as a Laplacian pyramid: RGB at quarter size, and the two finer levels of detail.
- The *confidence* is a map from 0 to 1 of how far the scene at each place is the one that the model was trained on.
- An *excluded* region, such as a burnt-in clock, was marked in training to show only the stream.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ...filters.named import make_filter, make_stepper
from ...filters.system.linear_system import LinearSystem
from ...texture.dynamics import stationary_system
from ...texture.texture import Texture
from ..state import FrameState
from .images import LatentImages
from .kalman import observation_variance


def _undamped_system(texture: Texture, residual_variance: Tensor, noise: float) -> LinearSystem:
    """Return the model's system on the CPU, with its own A, and an R that covers the residual and the noise."""
    return stationary_system(texture.A.cpu(), texture.C.cpu(), observation_variance(residual_variance.cpu(), noise))


class LivePerceptualFilter:
    """Filter the latents one frame at a time. A stream has no known length, so "pkf" runs as the stationary filter.

    It reads `state.foreground`, and fills in `latents`.

    Args:
        name: "pkf" for the Perceptual Kalman Filter, "stationary" for its form with constant gains, or "tic" for the
            temporally inconsistent filter, whose outputs have the right distribution only one frame at a time.
        texture: The texture model.
        residual_variance: (blocks,). The variance of each value of y that the latents do not explain.
        noise: The standard deviation of the noise in y, until a frame gives its own.
        seed: The seed of the noise that the filter adds.
    """

    def __init__(self, name: str, texture: Texture, residual_variance: Tensor, noise: float, seed: int) -> None:
        self._texture = texture
        self._residual_variance = residual_variance
        self._noise = noise
        system = _undamped_system(texture, residual_variance, noise)
        self._stepper = make_stepper("stationary" if name == "pkf" else name, system, seed)

    def step(self, state: FrameState) -> FrameState:
        """Take one step of the filter, with or without an observation."""
        foreground = state.foreground
        if foreground is not None and foreground.block_noise != self._noise:
            self._noise = foreground.block_noise
            self._stepper.set_system(_undamped_system(self._texture, self._residual_variance, self._noise))
        latents = self._stepper.step(None if foreground is None else foreground.blocks.flatten().cpu())
        return state.updated(latents=latents.float().to(self._texture.device))


class PlannedPerceptualFilter:
    """Run a filter whose gains depend on the stream's length and gaps. `plan` must see every frame before `step` does.

    It fills in `state.latents`. The arguments are those of `LivePerceptualFilter`, but `name` may be any filter's.
    """

    def __init__(self, name: str, texture: Texture, residual_variance: Tensor, noise: float, seed: int) -> None:
        self._name = name
        self._texture = texture
        self._residual_variance = residual_variance
        self._noise = noise
        self._seed = seed
        self._latents: list[Tensor] = []  # those of the frames still to come, last first

    def plan(self, states: Iterable[FrameState]) -> None:
        """Design the filter for these frames' foregrounds, with the last noise level that they give, and run it."""
        noise, observed, y = self._noise, [], []
        missing = torch.full(self._texture.block_shape, torch.nan, dtype=torch.float32)
        for state in states:
            foreground = state.foreground
            observed.append(foreground is not None)
            y.append(missing if foreground is None else foreground.blocks.cpu())
            noise = noise if foreground is None else foreground.block_noise
        if y:
            system = _undamped_system(self._texture, self._residual_variance, noise)
            planned = make_filter(self._name, system, observed=np.array(observed))
            self._latents = list(planned.run(torch.stack(y).flatten(1), self._seed))[::-1]

    def step(self, state: FrameState) -> FrameState:
        """Hand out the next frame's latents."""
        return state.updated(latents=self._latents.pop().float().to(self._texture.device))


class LatentOnlyComposition:
    """Compose a frame from the background and the latents' image alone. Excluded regions show the stream instead.

    It reads `state.background`, `foreground` and `latents`, and fills in `picture`.

    Args:
        images: The latents' images.
        included: A map at quarter resolution that is 0 where only the stream may be shown, and 1 elsewhere.
    """

    def __init__(self, images: LatentImages, included: Tensor) -> None:
        self._images = images
        self._included = included

    def step(self, state: FrameState) -> FrameState:
        """Compose the frame.

        The `natural` image is the latents' image at quarter resolution, mapped by quantiles to colours that each place
        really showed in training. `add_fine` adds the finer part, weighted by the confidence.
        """
        background, foreground = state.background, state.foreground
        moving = self._images.natural(state.latents) * self._included
        if foreground is not None:
            moving = moving + (1 - self._included) * foreground.grid.to_quarter(foreground.planes)
        picture = background.picture()._replace(quarter=background.quarter + moving)
        return state.updated(picture=self._images.add_fine(picture, state.latents, background.model_confidence))
