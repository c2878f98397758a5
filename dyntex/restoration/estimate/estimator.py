"""The minimum-MSE estimate of what moves: the latent Kalman filter, and for a coarse stream the learned stages."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import resize_bilinear
from ...texture.texture import Texture
from ..background.backdrop import Motion
from ..comparison import Comparison, finest_octave, ramp, widely
from ..parameters import NOISE_LEVELS, LearnedParameters, interpolate_log
from ..pyramid import shape_of
from ..stream import luma_of
from . import regression
from .corrector import Corrector, Seen
from .latents import LatentFilter
from .refiner import Refiner
from .steady import Steadier

_BORNE_OUT = 0.25  # a slope of the stream on the latents' picture, from which that is taken in full


class Estimate(NamedTuple):
    x: Tensor  # the latents
    cells: Tensor  # all that moves
    fine_weight: Tensor | None  # a map, for the latents' detail below a cell; None if the stream has its own


class Estimator:
    def __init__(self, texture: Texture, learned: LearnedParameters, noise: float) -> None:
        self._texture = texture
        self._learned = learned
        self._features = regression.Features(texture.block_shape, texture.device)
        self._past = regression.Past()
        self._corrector = Corrector(learned, texture.quarter_mean)
        self._steadier = Steadier(learned.statistics.flicker_variance)
        self._refiner: Refiner | None = None
        self._latents = LatentFilter(texture, learned.statistics.residual_variance, noise)
        self._noise = noise
        self._weights: Tensor | None = None

    def _tuned(self, table: Tensor) -> Tensor:
        return interpolate_log(table, NOISE_LEVELS, self._noise)

    def skip(self) -> None:
        for stage in (self._latents, self._past, self._corrector, self._steadier, self._refiner):
            if stage is not None:
                stage.skip()

    def step(self, motion: Motion, fit: Tensor) -> Estimate:
        """`fit` is a map of how far the model may be trusted."""
        if motion.block_noise != self._noise:
            self._noise = motion.block_noise
            self._weights = None
            self._latents.retune(self._noise)
        x = self._latents.step(motion.blocks.flatten()).to(self._texture.device)
        explained = (self._texture.C @ x).view_as(motion.blocks)
        grid = motion.grid
        shows_fine = not grid.format.fits_in(grid.shape)
        if shows_fine and grid.format.colour and motion.noise_variance is None:  # the refiner would keep all of it
            return Estimate(x, motion.planes, None)

        cells = latent = self._texture.quarter_image(x)
        if grid.is_coarse:
            cells = self._local(motion.blocks, motion.blocks - explained, latent)
            cells, x = self._steadier.step(cells, x, motion.blocks, self._noise)
        else:
            fit = fit * self._borne_out(latent, motion)
        if self._refiner is None or self._refiner.grid is not grid:
            self._refiner = Refiner(grid, self._learned.statistics)
        cells = cells * fit
        cells = cells + self._refiner.correction(cells, motion, fit)
        return Estimate(x, cells, None if shows_fine else fit * self._tuned(self._learned.regression.fine_gain))

    def _borne_out(self, latent: Tensor, motion: Motion) -> Tensor:
        """How far the stream has the latents' finest octave, which it did not help to estimate."""
        guess = motion.grid.from_cells(luma(latent, 0))
        octaves = finest_octave(torch.stack([luma_of(motion.planes), guess]))
        slope = Comparison(*widely(Comparison.products(*octaves))).slope()
        return resize_bilinear(ramp(slope, 0, _BORNE_OUT), shape_of(latent))

    def _local(self, y: Tensor, unexplained: Tensor, latent: Tensor) -> Tensor:
        """The cells that the paper's observation gives."""
        learned = self._learned.regression
        if self._weights is None:
            self._weights = self._tuned(learned.weights * learned.weight_scales)
        latent_blocks = regression.to_blocks(latent[None])
        features = self._features(self._past.push(y)[None], latent_blocks)
        linear = regression.linear_estimate(features, latent_blocks, self._weights, self._tuned(learned.latent_gain))
        return self._corrector(Seen(y, unexplained, features, linear, self._noise))
