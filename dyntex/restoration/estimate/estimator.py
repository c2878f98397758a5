"""The least-error picture of a real scene: the latent Kalman filter, then the local stages."""

import torch
from torch import Tensor

from ...texture.texture import Texture
from ..background.background import Motion
from ..detail.liveliness import Unexplained
from ..learned import FORECAST_LAGS, NOISE_LEVELS, Learned, interpolate
from ..picture import Picture, latent_cells, of_latents, softened
from . import regression
from .corrector import Seen, make_corrector
from .familiarity import Familiarity
from .latents import LatentFilter
from .refiner import Refiner
from .steady import Steadier


class Estimator:
    def __init__(self, texture: Texture, learned: Learned, noise: float) -> None:
        self._texture = texture
        self._learned = learned
        self._A = texture.A.float().to(texture.device)
        self._features = regression.Features(texture.block_shape, texture.device)
        self._past = regression.Past()
        self._corrector = make_corrector(learned.corrector, texture.mean_cells)
        self._familiarity = Familiarity(texture.C, learned.regression.residual_variance)
        self._steadier = Steadier(learned.link.usual_flicker)
        self._refiner: Refiner | None = None
        self._latents = LatentFilter(texture, learned.regression.residual_variance, noise)
        self._tune(noise)
        self.x = torch.zeros_like(self._A[0])  # the latent estimate, or in a gap its prediction
        self.unexplained: Unexplained | None = None
        self.cells = torch.zeros_like(texture.mean_cells)  # of `picture`, less the background
        self.picture = of_latents(texture, self.x)  # the last observed one
        self._frames_missed = 0

    def _tune(self, noise: float) -> None:
        learned = self._learned.regression
        self._noise = noise
        self._weights = interpolate(learned.weights * learned.weight_steps, NOISE_LEVELS, noise)
        self._trust = interpolate(learned.trust, NOISE_LEVELS, noise)
        self.fine_gain = interpolate(learned.fine_gain, NOISE_LEVELS, noise)
        self.usual_step = interpolate(learned.usual_step, NOISE_LEVELS, noise)

    def _track(self, motion: Motion | None) -> None:
        """Advance the latent filter alone."""
        if motion is None:
            self._latents.step(None)
            self.x = self._A @ self.x
            self.unexplained = None
            self._frames_missed += 1
            return
        if motion.block_noise != self._noise:
            self._tune(motion.block_noise)
            self._latents.retune(motion.block_noise)
        self.x = self._latents.step(motion.blocks.flatten()).to(self._A.device)
        explained = (self._texture.C @ self.x).view_as(motion.blocks)
        novelty = 1 - self._familiarity.push(motion.blocks, explained, motion.block_noise)
        self.unexplained = Unexplained(motion.blocks - explained, motion.block_noise, novelty)
        self._frames_missed = 0

    def step(self, motion: Motion | None, fit: Tensor) -> Picture:
        """`fit` is a map of how far the learned stages may be trusted."""
        self._track(motion)
        if motion is None:
            return self._forecast()
        latent = latent_cells(self._texture, self.x)
        cells = self._local(motion.blocks, latent)
        cells, (x, latent) = self._steadier.step(cells, [self.x, latent], motion.blocks, self._noise)
        if self._refiner is None or self._refiner.grid is not motion.grid:
            self._refiner = Refiner(motion.grid, self._learned.link)
        cells = cells * fit
        self.cells = cells + self._refiner.correction(cells, motion, fit)
        self.picture = Picture(self.fine_gain * x, self.cells - self.fine_gain * latent)
        return self.picture

    def _local(self, y: Tensor, latent: Tensor) -> Tensor:
        """The cells that the paper's observation gives."""
        latent_blocks = regression.to_blocks(latent[None])
        features = self._features(self._past.push(y)[None], latent_blocks)
        linear = regression.linear_estimate(features, latent_blocks, self._weights, self._trust)
        assert self.unexplained is not None
        cells = self._corrector(Seen(y, self.unexplained.blocks, features, linear, self._noise))
        return latent.lerp(cells, self.unexplained.novelty)

    def _forecast(self) -> Picture:
        """A learned mix of the last picture and the latent prediction, which fades to the mean frame."""
        for stage in (self._past, self._corrector, self._steadier, self._refiner):
            if stage is not None:
                stage.skip()
        held, predicted = interpolate(self._learned.regression.forecast, FORECAST_LAGS, self._frames_missed)
        ahead = softened(self._texture, self.x, self.fine_gain)
        fading = min(1, 2 ** (1 - self._frames_missed / FORECAST_LAGS[-1]))
        return (self.picture * held + ahead * predicted) * fading
