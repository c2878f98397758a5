"""The stage that makes the estimate agree with the stream, by back-projection (after Irani and Peleg, 1991).

The estimate x is the *foreground*, the frame less the background, in RGB at quarter resolution. The observation y is
the stream's foreground on the *grid*, which is the stream's resolution, but no finer than quarter. Both are in grey
levels.

Other terms:

- The *stream* is the small video that is being restored.
- A stream is *coarse* if one of its samples spans more than 5 of the model's pixels.
- The *confidence* is a map from 0 to 1 of how far the scene at each place is the one that the model was trained on.
- A *gap* is a run of frames without an observation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.names import BLOCK
from ...texture.resampling import box_blur
from ..ops import BAND_NOISE_SHARES, garrote, moving_average, split_bands
from ..parameters import SceneStatistics
from ..state import Foreground, FrameState
from ..stream import StreamGrid


@dataclass(frozen=True)
class BackProjectionConfig:
    """The switch and the constants of `BackProjection`. When it is off, only the confidence is applied."""

    enabled: bool = True
    # The residual's local energy is averaged over time at this rate. At a higher rate the Wiener gains flicker, and at
    # a lower one a new object comes in late.
    energy_rate: float = 0.4
    # For a stream of 1/16 size, each correction keeps this share of the last one where the model is trusted. The
    # learned upsampling has already used y, so what is left is mostly noise, which flickers with a lower share. A
    # higher one lags.
    inertia: float = 0.9
    # The share falls with this power of the grid's scale, to 6% of it at 1/8 size, since a finer stream holds much that
    # the learned upsampling has not read.
    inertia_exponent: float = 4


class BackProjection:
    """Scale the estimate by the confidence in the model, and add what it then lacks of the observation.

    The residual r = y - D x is the estimate's error plus noise, where D downsamples to the grid. It is split into the
    principal colours of the estimate's error, and into three bands. Each part is shrunk by its local Wiener gain,
    g = max(0, 1 - noise variance / local energy), and their sum is upsampled and added: x <- x + U sum(g r). A grey
    stream's correction gets the colour that usually goes with luma in this scene. For a coarse stream, the correction
    is also smoothed over time, by `inertia`.

    A stream that is noiseless RGB at quarter resolution or finer is *exact*. Its estimate is y itself, and is left
    alone.

    It reads `state.foreground` and `confidence`, and updates `estimate`.
    """

    def __init__(self, statistics: SceneStatistics, config: BackProjectionConfig) -> None:
        self._config = config
        device = statistics.error_colour_covariance.device
        # These matrices take components to RGB: (3, 3) and orthogonal for a colour stream, and (3, 1) for a grey one.
        self._principal_colours = torch.linalg.eigh(statistics.error_colour_covariance.cpu()).eigenvectors.to(device)
        self._tint = statistics.tint[:, 0]
        self._noise_shares = torch.tensor(BAND_NOISE_SHARES, dtype=torch.float32).to(device)[:, None, None, None]
        self._grid: StreamGrid | None = None
        self._energy: Tensor | None = None
        self._last_correction: Tensor | None = None

    def step(self, state: FrameState) -> FrameState:
        """Correct the estimate of an observed frame. A gap, or a change of the stream's format, resets the averages."""
        foreground = state.foreground
        grid = None if foreground is None else foreground.grid
        if grid is not self._grid:
            self._grid = grid
            self._energy = self._last_correction = None
        if foreground is None or foreground.is_exact:
            return state
        estimate = state.estimate * state.confidence
        if self._config.enabled:
            estimate = estimate + self._correction(estimate, foreground, state.confidence)
        return state.updated(estimate=estimate)

    def _correction(self, estimate: Tensor, foreground: Foreground, confidence: Tensor) -> Tensor:
        """Return U sum(g r), smoothed over time, in RGB at quarter resolution. For a noiseless stream, g is 1."""
        config, grid = self._config, foreground.grid
        residual = foreground.planes - grid.from_quarter(grid.format.channels_of(estimate))
        if grid.format.colour:
            residual = torch.tensordot(self._principal_colours.T, residual, 1)
        if foreground.noise_variance is not None:
            bands = torch.stack(split_bands(residual))  # (3 bands, components, rows, columns)
            self._energy = moving_average(self._energy, box_blur(bands.square(), 2), config.energy_rate)
            residual = (garrote(self._energy, self._noise_shares * foreground.noise_variance) * bands).sum(0)
        correction = grid.to_quarter(residual)
        if grid.is_coarse and self._last_correction is not None:
            inertia = config.inertia * min(1, grid.scale / BLOCK) ** config.inertia_exponent
            correction = correction.lerp(self._last_correction, inertia * confidence)
        self._last_correction = correction
        return torch.tensordot(self._principal_colours if grid.format.colour else self._tint, correction, 1)
