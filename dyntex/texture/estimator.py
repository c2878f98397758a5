"""The least-error picture of a real scene: the latent Kalman filter, then the local stage."""

import torch
from torch import Tensor

from ..filters.kalman import KalmanFilter
from ..filters.system import LinearSystem
from . import detail as stage
from .camera import to_cells
from .detail import FORECAST_LAGS, NOISE_LEVELS, Detail
from .model import TextureModel
from .picture import Pictures


def flat_or_nan(y: Tensor | None, model: TextureModel) -> Tensor:
    return (torch.full_like(model._mean_observation, torch.nan) if y is None else y).flatten()


class Estimator:
    def __init__(self, pictures: Pictures, detail: Detail, noise: float) -> None:
        self._pictures, self._detail = pictures, detail
        model = pictures.model
        self._describe, self._past = stage.Features(*model.observation_shape, model.device), stage.Past()
        self._mean = stage.to_blocks(to_cells(model.mean[None]))
        self._A = model.A.float().to(model.device)
        self._stream = KalmanFilter(self._tuned(noise)).stream()
        self.x = torch.zeros_like(self._A[0])  # the latent estimate, or in a gap its prediction
        self._last = pictures.of_latents(self.x)
        self._since = 0

    def _tuned(self, noise: float) -> LinearSystem:
        detail, model = self._detail, self._pictures.model
        tables = detail.weights, detail.trust, detail.fine_gain, detail.usual_step
        self._weights, self._trust, self.fine_gain, self.usual_step = (
            stage.interpolate(table, NOISE_LEVELS, noise) for table in tables
        )
        self._noise = noise
        return stage.cautious_system(model.A, model._C, stage.observation_variance(detail.residual_variance, noise))

    def retune(self, noise: float) -> None:
        self._stream._observe_through(self._tuned(noise))

    def track(self, y: Tensor | None) -> None:
        """Advance the latent filter alone."""
        state = self._stream.step(flat_or_nan(y, self._pictures.model))
        self.x, self._since = (self._A @ self.x, self._since + 1) if y is None else (state, 0)

    def step(self, y: Tensor | None) -> Tensor:
        """The picture for a centred observation (rows, columns), or for a missing one."""
        pictures, detail = self._pictures, self._detail
        self.track(y)
        if y is None:
            return self._forecast()
        latent_cells = pictures.latent_cells(self.x)
        latent = stage.to_blocks(pictures.grid(latent_cells))
        features = self._describe(self._past.push(y)[None], latent)
        linear = stage.linear_estimate(features, latent, self._weights, self._trust)
        inputs = stage.network_input(features, linear, self._mean, self._noise)[:, 0]
        correction = stage.network_activations(inputs, [detail.layer1, detail.layer2, detail.layer3])[-1]
        cells = stage.from_blocks(linear.add_(correction[:, None], alpha=stage.UNIT), len(y))
        self._last = pictures.compose(self.x, cells.flatten(), latent_cells, self.fine_gain)
        return self._last

    def _forecast(self) -> Tensor:
        """A learned mix of the last picture and the latent prediction, which fades to the mean frame."""
        self._past.skip()
        held, predicted = stage.interpolate(self._detail.forecast, FORECAST_LAGS, self._since)
        ahead = self._pictures.softened(self.x, self.fine_gain)
        return (held * self._last + predicted * ahead) * min(1, 2 ** (1 - self._since / FORECAST_LAGS[-1]))
