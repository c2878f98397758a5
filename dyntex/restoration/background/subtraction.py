"""The stage that assembles the background at all resolutions, and subtracts it from the stream.

The *stream* is the small video that is being restored, and the *grid* is its resolution, but no finer than a quarter of
the model's. Detail finer than the grid comes from the *references*: the model's mean frame, and the last *still*, which
is a full-size snapshot that the user supplies. Maps are (rows, columns) at quarter resolution.

Other terms:

- The *background* is the scene without its motion, and the *foreground* is the frame less the background.
- A reference's *contrast gain* is the one factor by which its structure must be multiplied to match the stream's.
- The *fit* is the share of the stream's structure that a reference explains, from 0 to 1.
- The *confidence* is a map from 0 to 1 of how far the scene at each place is the one that the model was trained on.
- The stream's *denoised* frame is averaged over time only where nothing moves.
- A `Picture` is a frame as a Laplacian pyramid: RGB at quarter size, and the two finer *octaves*, each of which is the
  detail that halving the size takes away.
- *Sampled detail* is random fine texture, copied from training, that is added later to make the frame look real.
  `detail_gain` is a map that multiplies its amplitude.
- A *gap* is a run of frames without an observation.
- The *coarse background* is the background on the grid, which an earlier stage has estimated.
- A still's *persistence* is a map from 0 to 1 of the share of its detail that is taken to last, unlike a wave that it
  has frozen.
"""

from dataclasses import dataclass

from torch import Tensor

from ...texture.resampling import Shape
from ..state import Background, Foreground, FrameState, Observation
from ..stream import StreamGrid, luma_of
from .reference import Reference


@dataclass(frozen=True)
class SubtractionConfig:
    """The constants of `BackgroundSubtraction`."""

    # Where a still is shown, the confidence in the model falls by this share, because the still already holds the
    # structure that the learned stages would add. If it is smaller, edges are drawn twice. If it is larger, what moves
    # there is only enlarged.
    still_over_model: float = 0.7


class BackgroundSubtraction:
    """Form background = enlarged coarse background + sum of (weight * each reference's finer detail), and subtract it.

    It reads the results of all earlier background stages, and fills in `state.background` and `foreground`.

    Args:
        included: A map that is 0 where only the stream may be shown, and 1 elsewhere.
        block_shape: The (rows, columns) of the Kalman filter's observation, which has one sample for 16x16 pixels.
        config: The constants.
    """

    def __init__(self, included: Tensor, block_shape: Shape, config: SubtractionConfig) -> None:
        self._included = included
        self._block_shape = block_shape
        self._config = config
        self._last: Background | None = None

    def step(self, state: FrameState) -> FrameState:
        """Assemble and subtract the background. A gap keeps the last one, and has no foreground."""
        if state.observation is None:
            return state.updated(background=self._last or self._unobserved(state.references))
        self._last = self._assemble(state, state.observation.grid)
        return state.updated(background=self._last, foreground=self._subtract(state, state.observation))

    def _unobserved(self, references: tuple[Reference, ...]) -> Background:
        """Return the background before any frame has been observed, which takes the references untested."""
        included, mean_frame, newest = self._included, references[0].picture, references[-1]
        fit = included.new_ones(())
        if newest.still is None:
            return Background(mean_frame.quarter, [(mean_frame, included)], included, included, fit)
        shown = newest.still.persistence
        layers = [(mean_frame, included * (1 - shown)), (newest.picture, included * shown)]
        return Background(newest.picture.quarter, layers, included, included * newest.still.detail_gain(shown), fit)

    def _assemble(self, state: FrameState, grid: StreamGrid) -> Background:
        """Combine the references. A still replaces the mean frame where it persists and the stream agrees with it.

        The map `shown` is the still's confidence times its persistence. The weight of the mean frame's detail is
        multiplied by 1 - shown, and that of the still's by its persistence. A reference's `remainder` is its detail
        between the grid and quarter resolution.
        """
        of_mean_frame = state.reference_weights[0]
        weights = [of_mean_frame.detail_weight]
        confidence, fit = of_mean_frame.confidence, of_mean_frame.fit
        detail_gain = state.contrast_gains[0] * confidence
        if (still := state.references[-1].still) is not None:
            of_still = state.reference_weights[-1]
            shown = of_still.confidence * still.persistence
            weights = [of_mean_frame.detail_weight * (1 - shown), of_still.detail_weight * still.persistence]
            detail_gain = confidence * (state.contrast_gains[-1] * still.detail_gain(shown))
            confidence = confidence * (1 - self._config.still_over_model * shown)
            fit = fit.maximum(of_still.fit)

        quarter = grid.to_quarter(state.coarse_background)
        for reference, weight in zip(state.references, weights, strict=True):
            quarter = quarter.addcmul(weight, reference.bands(grid).remainder)
        # The two finest octaves are furthest from the evidence, so the mean frame's are scaled by its confidence too.
        weights[0] = weights[0] * of_mean_frame.confidence
        layers = [(reference.picture, weight) for reference, weight in zip(state.references, weights, strict=True)]
        return Background(quarter, layers, confidence, detail_gain, fit)

    def _subtract(self, state: FrameState, observation: Observation) -> Foreground:
        """Subtract the background on the grid from the denoised frame, and from the noisy one.

        The second difference, as luma averaged over 16x16 pixels, is the observation of the model's Kalman filter. The
        *removable* noise is the sensor's white noise, of which a codec may have left none. Each `noise_gain` is the
        factor by which taking luma, or averaging down, scales the noise's standard deviation.
        """
        grid = observation.grid
        background = grid.format.channels_of(state.coarse_background)
        noise = observation.removable_noise_at(grid.shape)
        return Foreground(
            grid=grid,
            planes=state.averages.denoised - background,
            # A scalar Kalman filter's error variance is its gain times the noise variance.
            noise_variance=noise**2 * state.averages.denoising_gain if noise else None,
            blocks=grid.to_blocks(luma_of(observation.on_grid - background)),
            block_noise=observation.noise * grid.format.luma_noise_gain * grid.format.noise_gain_at(self._block_shape),
        )
