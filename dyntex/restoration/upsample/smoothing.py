"""The stage that smooths the estimate over time, so that the sensor's noise does not flicker on a slow scene.

The learned upsampling minimises each frame's error, and lets some noise through. Where the scene itself changes slowly,
that noise is most of what the eye sees move. *Flicker* here is the mean square change, from one frame to the next, of
the high-pass luma at block resolution (16x16 pixels), in grey levels squared. The observation y is the stream's luma
less the background's, at that resolution.

Other terms:

- The *stream* is the small video that is being restored.
- A stream is *coarse* if one of its samples spans more than 5 of the model's pixels.
- The *estimate* is that of the foreground, which is the frame less the motionless background, in RGB at quarter size.
- A *gap* is a run of frames without an observation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import downsample, resize_bilinear
from ..background.temporal_filter import TemporalFilter
from ..ops import BAND_NOISE_SHARES, high_pass, moving_average, ramp, shape_of
from ..state import FrameState

# The mean of n squares of filtered noise has a relative variance of about this over n. It would be 2 if the values were
# independent.
_MEAN_SQUARE_VARIANCE = 3


@dataclass(frozen=True)
class SmoothingConfig:
    """The switch and the constants of `TemporalSmoothing`."""

    enabled: bool = True
    # The smoothing rises from none to all as the ratio of the estimate's RMS flicker to the scene's crosses this range.
    # A lower range makes lively scenes lag, and a higher one lets noise show.
    excess_ramp: tuple[float, float] = (1.03, 1.45)
    # Flicker is averaged over time at this rate. A higher rate switches the smoothing on and off by chance, and a lower
    # one reacts late when the scene comes to life.
    rate: float = 0.15
    # The scene's flicker is taken from the stream and from training in equal parts when training's is this many
    # standard errors of the stream's. If it is smaller, noise decides. If it is larger, a change of weather is ignored.
    trusted_errors: float = 2.0


class TemporalSmoothing:
    """If the estimate flickers more than the scene, let it change only as readily as a temporal denoiser of y would.

    With the denoiser's gain g at each place, and a strength s from 0 to 1 for the whole frame, the recursion is
    smoothed <- smoothed + (1 - s (1 - g)) (estimate - smoothed). The latents, which are the state of the model's Kalman
    filter, are smoothed with the mean of that rate over the frame.

    It reads `state.foreground`, and updates `estimate` and `latents` if the stream is coarse.

    Args:
        flicker_variance: (1,). The scene's flicker in training.
        config: The switch and the constants.
    """

    def __init__(self, flicker_variance: Tensor, config: SmoothingConfig) -> None:
        self._trained_flicker = flicker_variance[0]
        self._config = config
        self._denoiser = TemporalFilter()
        self._last_high_pass: Tensor | None = None  # of the estimate and of y, stacked
        self._flickers: Tensor | None = None  # of the same two
        self._count = 0
        self._estimate: Tensor | None = None
        self._latents: Tensor | None = None

    def step(self, state: FrameState) -> FrameState:
        """Smooth an observed frame. The first one after a gap has a gain of 1, and so passes unchanged."""
        foreground = state.foreground
        if foreground is None or not foreground.grid.is_coarse or not self._config.enabled:
            self._denoiser.reset()
            self._last_high_pass = None
            return state
        estimate, latents = self.smooth(state.estimate, state.latents, foreground.blocks, foreground.block_noise)
        return state.updated(estimate=estimate, latents=latents)

    def smooth(self, estimate: Tensor, latents: Tensor, y: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """Return the smoothed estimate (RGB at quarter resolution) and latents, given y and its noise's deviation."""
        excess = self._excess_flicker(downsample(luma(estimate, 0), shape_of(y)), y, noise)
        strength = ramp(excess, *self._config.excess_ramp)
        _, gain = self._denoiser.update(y[None], noise)
        rate = 1 - strength * (1 - gain)
        self._latents = moving_average(self._latents, latents, rate.mean())
        self._estimate = moving_average(self._estimate, estimate, resize_bilinear(rate, shape_of(estimate)))
        return self._estimate, self._latents

    def _excess_flicker(self, estimate: Tensor, y: Tensor, noise: float) -> Tensor:
        """Return the estimate's RMS flicker over the scene's, as a scalar. Both arguments are luma at block resolution.

        The scene's flicker is that of y less what the noise adds. Under much noise that difference is uncertain, and is
        shrunk towards the figure t from training. With its standard error e, the difference gets the weight
        t^2 / (t^2 + (trusted_errors e)^2).
        """
        config = self._config
        last, self._last_high_pass = self._last_high_pass, high_pass(torch.stack([estimate, y]))
        if last is not None:
            self._count += 1
            present = (self._last_high_pass - last).square().mean((1, 2))
            self._flickers = moving_average(self._flickers, present, max(config.rate, 1 / self._count))
        if self._flickers is None:
            return y.new_ones(())
        of_estimate, of_y = self._flickers
        # `BAND_NOISE_SHARES[0]` is the share of white noise's variance that the high-pass keeps.
        of_noise = 2 * BAND_NOISE_SHARES[0] * noise**2  # A difference has the noise of two frames.
        # A moving average with the rate r removes about as much variance as a plain mean of 2 / r frames.
        frames_averaged = min(self._count, 2 / config.rate)
        standard_error = of_noise * math.sqrt(_MEAN_SQUARE_VARIANCE / (y.numel() * frames_averaged))
        trained = self._trained_flicker
        stream_share = trained**2 / (trained**2 + (config.trusted_errors * standard_error) ** 2 + 1e-12)
        of_scene = trained.lerp(of_y - of_noise, stream_share)
        return (of_estimate / of_scene.clamp_min(1e-6)).sqrt()
