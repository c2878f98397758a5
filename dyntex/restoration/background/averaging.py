"""The stage that averages the stream over time, in two ways, for the later stages of the background.

The *denoised* frame is averaged only where nothing moves, and shows what covers the scene at this moment. The *running
mean* averages motion away too, and shows what has changed beneath it. Both are planes (channels, rows, columns) in grey
levels on the *grid*, which is the stream's resolution, but no finer than a quarter of the model's.

Later stages compare *bands*: the high-pass, which is an image less its 3x3 mean, and the band-pass an octave coarser.
The *model* is the texture model that was trained on this scene.

Other terms:

- The *stream* is the small video that is being restored.
- *Motion* is the variation of a pixel's value about the mean frame, and not a displacement. `MotionPrior` holds its
  variances in training.
- A *gap* is a run of frames without an observation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.resampling import box_blur
from ...texture.texture import Texture
from ..ops import MIN_VARIANCE, high_pass, ramp, split_bands
from ..state import FrameState, Observation, StreamAverages
from ..stream import StreamGrid, luma_of
from .motion_prior import MotionPrior
from .temporal_filter import TemporalFilter


@dataclass(frozen=True)
class AveragingConfig:
    """The constants of `TemporalAveraging`."""

    # This is the running mean's time constant: after three seconds, 2% of the past is left. If it is shorter, slow
    # objects enter the background. If it is longer, the background lags the light.
    memory_seconds: float = 0.8
    # This caps the running mean's rate at low frame rates. Above it, too few frames are averaged to remove any motion.
    max_rate: float = 0.25
    # Motion is correlated in time, so at least this share of its variance is taken to remain in the running mean. If it
    # is smaller, slow waves count as changes of the scene. If it is larger, changes amid motion are missed.
    min_motion_share: float = 0.3
    # A sample is an outlier if its squared distance from the mean exceeds this many variances of motion and noise, plus
    # 1 for rounding. If it is smaller, a rough sea restarts the mean. If it is larger, a dim lamp that is switched on
    # does not.
    outlier_variances: float = 4.0
    # As the share of outliers goes over this range, the rate rises to 1 and the mean restarts. If the range is lower,
    # a passing lorry restarts it. If it is higher, a light that is switched on takes seconds to show.
    restart_ramp: tuple[float, float] = (0.25, 0.75)


class TemporalAveraging:
    """Keep a denoised frame and a running mean of the stream.

    It reads `state.observation`, and fills in `averages`. Both averages start afresh when the stream's format changes,
    and go on unchanged across a gap.
    """

    def __init__(self, texture: Texture, config: AveragingConfig) -> None:
        self._texture = texture
        self._config = config
        self._denoiser = TemporalFilter()
        self._grid: StreamGrid | None = None
        self._last: StreamAverages | None = None

    def step(self, state: FrameState) -> FrameState:
        """Add the frame to both averages, and work out the bands and noise variances that later stages compare."""
        observation = state.observation
        if observation is None:
            return state
        config, grid = self._config, observation.grid
        rate = min(config.max_rate, 1 / (config.memory_seconds * state.fps))
        if self._last is None or self._grid is not grid:
            self._grid = grid
            self._denoiser.reset()
            prior, frame_count = MotionPrior(self._texture, grid), 1
            mean, noise_share = observation.on_grid, observation.on_grid.new_ones(())
        else:
            prior, frame_count = self._last.prior, self._last.frame_count + 1
            mean, noise_share = self._next_mean(self._last, observation, rate)

        # The denoiser removes only a sensor's white noise. The variances below allow for all noise, a codec's too.
        denoised, gain = self._denoiser.update(observation.on_grid, observation.removable_noise_at(grid.shape))
        luma_noise_variance = (observation.noise_at(grid.shape) * grid.format.luma_noise_gain) ** 2
        self._last = StreamAverages(
            prior=prior,
            frame_count=frame_count,
            denoised=denoised,
            denoising_gain=gain,
            denoised_bands=torch.stack(split_bands(luma_of(denoised))[:2]),
            # A moving average with the steady gain g keeps g / (2 - g) of white noise's variance.
            denoised_noise=box_blur(luma_noise_variance * gain[0] / (2 - gain[0])) + MIN_VARIANCE,
            mean=mean,
            mean_rate=rate,
            mean_noise_share=noise_share,
            mean_motion_share=noise_share.clamp_min(config.min_motion_share),
            mean_high_pass=high_pass(luma_of(mean)),
            mean_noise=luma_noise_variance * noise_share + MIN_VARIANCE,
        )
        return state.updated(averages=self._last)

    def _next_mean(self, last: StreamAverages, observation: Observation, min_rate: float) -> tuple[Tensor, Tensor]:
        """Return the next running mean, and the share s of one frame's noise variance that is left in it.

        The rate r = s / (1 + s) gives the plain mean of all frames so far. It is raised to `min_rate`, and further if
        much of the frame has changed at once. Then mean <- mean + r (frame - mean), and s <- (1 - r)^2 s + r^2.
        """
        config, share = self._config, last.mean_noise_share
        variance = last.prior.variance + observation.noise_at(observation.grid.shape) ** 2
        # The noise is that of one channel, which overstates that of luma, and so errs towards not restarting.
        is_outlier = luma_of(observation.on_grid - last.mean).square() > config.outlier_variances * variance + 1
        restart = ramp(is_outlier.float().mean(), *config.restart_ramp)
        rate = torch.maximum(share / (1 + share), restart).clamp_min(min_rate)
        return last.mean.lerp(observation.on_grid, rate), (1 - rate).square() * share + rate.square()
