"""Back-projection: making the estimate agree with the stream.

The stream less the estimate's own image in it is the estimate's error, plus noise. It is split into octaves and
principal colours, each part is shrunk by its local Wiener gain, and the sum is added to the estimate.
"""

import torch
from torch import Tensor

from ..._support.names import BLOCK
from ...texture.resampling import box_blur
from ..background.backdrop import Motion
from ..comparison import NOISE_SHARES, garrote, two_octaves
from ..parameters import SceneStatistics
from ..stream import Grid

_RATE = 0.4  # of the running local energy
_CALM = 0.9  # how slowly a stream of blocks is followed where the learned stages hold: they have drawn on it already


class Refiner:
    def __init__(self, grid: Grid, link: SceneStatistics) -> None:
        self.grid = grid
        device = link.error_colour_covariance.device
        if grid.format.colour:
            synthesis = torch.linalg.eigh(link.error_colour_covariance.cpu()).eigenvectors
            analysis = synthesis.T
        else:
            synthesis = link.tint[:, 0]
            analysis = torch.ones(1, 1)
        self._analysis = analysis.to(device)
        self._synthesis = synthesis.to(device)
        self._shares = torch.tensor(NOISE_SHARES).to(device)[:, None, None, None]
        self._calm = _CALM * min(1, grid.scale / BLOCK) ** 4 * grid.is_coarse
        self._correction: Tensor | None = None
        self._energy: Tensor | None = None

    def skip(self) -> None:
        self._energy = self._correction = None

    def correction(self, cells: Tensor, motion: Motion, fit: Tensor) -> Tensor:
        """What to add to an estimate of the motion. `fit` maps how far that was trusted."""
        error = motion.planes - self.grid.from_cells(self.grid.format.channels_of(cells))
        parts = torch.tensordot(self._analysis, error, 1)
        if motion.noise_variance is not None:
            bands = torch.stack(two_octaves(parts))  # (3, colours, rows, columns)
            energy = box_blur(bands.square(), 2)
            self._energy = energy if self._energy is None else self._energy.lerp(energy, _RATE)
            parts = (garrote(self._energy, self._shares * motion.noise_variance) * bands).sum(0)
        correction = self.grid.to_quarter(parts)
        if self._correction is not None and self._calm:
            correction = correction.lerp(self._correction, self._calm * fit)
        self._correction = correction
        return torch.tensordot(self._synthesis, correction, 1)
