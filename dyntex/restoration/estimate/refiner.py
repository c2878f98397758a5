"""Using what a finer or a colour stream holds beyond the paper's observation.

The stream less the estimate's own image in it is the estimate's error, plus noise. It is split into octaves and
principal colours, each part is shrunk by its local Wiener gain, and the sum is added to the estimate.
"""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.camera import LUMA
from ...texture.texture import Texture
from ..clean.cleaner import Cleaned
from ..stream import StreamFormat
from .steady import TemporalFilter

_RATE = 0.4  # of the running local energy
_RADIUS = 2  # of the square over which it is measured
# Of white noise's variance, in each band: x - smooth(x), smooth(x) - smooth(smooth(x), 2), and the rest.
_NOISE_SHARES = (8 / 9, 0.0630, 0.0271)


class Refiner:
    def __init__(self, texture: Texture, format: StreamFormat, colour_covariance: Tensor) -> None:
        self.format = format
        self._to_stream = resampling.between(texture.cell_shape, format.shape, texture.shape, texture.device)
        self._to_cells = resampling.between(format.shape, texture.cell_shape, texture.shape, texture.device)
        self._blur, self._sharpen = resampling.blur_and_inverse(texture.cell_shape, texture.shape, texture.device)
        covariance = colour_covariance.cpu() + 1e-3
        if format.colour:
            synthesis = torch.linalg.eigh(covariance).eigenvectors
            analysis = synthesis.T
        else:  # colour follows luma as it did in the errors of training
            weights = torch.tensor(LUMA)
            synthesis = (covariance @ weights / (weights @ covariance @ weights))[:, None]
            analysis = torch.ones(1, 1)
        self._analysis = analysis.to(texture.device)
        self._synthesis = synthesis.to(texture.device)
        self._shares = torch.tensor(_NOISE_SHARES).to(texture.device)[:, None, None, None]
        self._temporal = TemporalFilter()
        self._energy: Tensor | None = None

    def skip(self) -> None:
        self._temporal.skip()
        self._energy = None

    def correction(self, latent: Tensor, enlarged: Tensor, cleaned: Cleaned) -> Tensor:
        """For a picture whose cells are `latent`, which the loadings paint, plus `enlarged`: what to add to those."""
        cells = latent + self._blur(enlarged)
        temporal_gain = self._temporal.push(cleaned.planes, cleaned.noise)
        assert self._temporal.estimate is not None
        error = self._temporal.estimate - self._to_stream(self.format.channels_of(cells))
        parts = torch.tensordot(self._analysis, error, 1)
        blurred = resampling.smooth(parts)
        coarse = resampling.smooth(blurred, 2)
        bands = torch.stack([parts - blurred, blurred - coarse, coarse])  # (3, colours, rows, columns)
        energy = resampling.smooth(bands.square(), _RADIUS)
        self._energy = energy if self._energy is None else self._energy.lerp(energy, _RATE)
        noise = self._shares * (cleaned.noise**2 * temporal_gain)
        wiener = (1 - noise / (self._energy + 1e-9)).clamp_min(0)
        return torch.tensordot(self._synthesis, self._sharpen(self._to_cells((wiener * bands).sum(0))), 1)
