"""The stage that limits the variance of sampled detail, so that none is drawn on a smooth or motionless surface.

The predicted variance comes from training, and would put ripples on a boat that covers the water. But a real texture
has energy in neighbouring octaves at once. So the energy that the stream shows in its own finest band bounds the
variance of the finer detail. The *stream* is the small video that is being restored, and the *grid* is its resolution,
but no finer than a quarter of the model's. Variances and energies are of luma, in grey levels squared, and the detail's
variance is a map at eighth resolution.

Other terms:

- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
- A *gap* is a run of frames without an observation, whose pictures are *concealed*, that is, invented.
- The *noise presence* is 1 for a stream that has kept its sensor's noise, and 0 for one that a codec has smoothed.
- The stream's *denoised* frame is averaged over time only where nothing moves. Its *running mean* averages about the
  last second.
- A reference's *contrast gain* is the one factor by which its structure must be multiplied to match the stream's.
- The *confidence* is a map from 0 to 1 of how far the scene at each place is the one that the model was trained on.
"""

from dataclasses import dataclass

from torch import Tensor

from ...texture.grids import QUARTER_SCALE
from ...texture.motion_map import MIN_TEXTURE_MOTION
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ...texture.texture import Texture
from ..ops import BAND_NOISE_SHARES, moving_average, shape_of
from ..state import FrameState, Observation


@dataclass(frozen=True)
class VarianceBoundConfig:
    """The switch and the constants of `VarianceBound`. When it is off, only the background's gain is applied."""

    enabled: bool = True
    # Where a place barely moved enough in training to count as texture, the variance may exceed its median by this. If
    # it is larger, a passing car gets the detail of other cars from training. If it is smaller, calm water stays smooth
    # in a gust.
    texture_allowance: float = 20.0
    # The allowance grows with this power of the motion, so it is negligible on a road and no limit on a real texture.
    texture_exponent: float = 4
    # One unit of moving high-pass energy at quarter resolution allows this much variance. If it is larger, plain
    # objects get ripples. If it is smaller, fine textures come out too smooth.
    variance_per_energy: float = 6.0
    # The bound also has a running mean with this rate, and the larger of the two applies. At a higher rate the detail
    # flickers with the stream's noise, and at a lower one it lingers on an object that has arrived.
    rate: float = 0.125
    # In a gap, the variance may reach this multiple of the last running mean. At 1, detail weakens when a gap starts.
    gap_factor: float = 2.0
    # A band of a compressed stream with the energy E is taken to have had up to 2 E + this. If it is smaller,
    # compressed textures stay flat. If it is larger, plain surfaces in a compressed stream are protected only by
    # `max_band_ratio`.
    erased_energy: float = 6.0
    # A texture's high-pass has at most this multiple of the energy in the next coarser band. If it is smaller, fine
    # rain is suppressed. If it is larger, noise on a plain surface passes for texture.
    max_band_ratio: float = 20.0
    # This multiple of the noise's expected energy is subtracted from that coarser band. At 1, half of a plain surface
    # would exceed it by chance. Much higher, faint textures are lost.
    noise_margin: float = 2.0


class VarianceBound:
    """Bound the detail's variance by the scene's motion in training, and by the stream's moving energy.

    The result is also scaled by the square of the background's `detail_gain`, which follows the contrast and the
    confidence in the model. The stage reads the background stages' results, and updates `state.detail_variance`.

    Args:
        texture: The texture model.
        median_log_variance: A map of the median log variance of the detail in training.
        config: The switch and the constants.
    """

    def __init__(self, texture: Texture, median_log_variance: Tensor, config: VarianceBoundConfig) -> None:
        self._config = config
        self._training_bound = median_log_variance.new_full(median_log_variance.shape, float("inf"))
        if texture.typical_motion is not None:
            # This is how far each place moved most of the time, over the least motion that counts as a texture's.
            motion = texture.typical_motion.to(texture.device) / MIN_TEXTURE_MOTION
            self._training_bound = (
                median_log_variance.exp() + config.texture_allowance * motion**config.texture_exponent
            )
        self._mean_stream_bound: Tensor | None = None

    def step(self, state: FrameState) -> FrameState:
        """Bound the variance of any frame, observed or concealed."""
        variance = self._bounded(state) if self._config.enabled else state.detail_variance
        gain = downsample(state.background.detail_gain, shape_of(variance))
        return state.updated(detail_variance=variance * gain.square())

    def _bounded(self, state: FrameState) -> Tensor:
        """Return the least of the predicted variance, the training bound and the stream's bound.

        A coarse stream loosens the training bound, so that an object which it shows as a blur may get detail. A gap
        does not, because objects must fade there. That leaves real textures alone, whose training bound is far off.
        """
        config, variance = self._config, state.detail_variance
        if state.observation is None:
            variance = variance.minimum(self._training_bound)
            if self._mean_stream_bound is None:
                return variance
            return variance.minimum(config.gap_factor * self._mean_stream_bound)

        # A coarser stream leaves more to add, and says less about it, so both bounds grow with the area of its samples.
        sample_area = (state.observation.grid.scale / QUARTER_SCALE) ** 2
        energy = self._moving_energy(state, state.observation)
        resize = downsample if energy.numel() > variance.numel() else resize_bilinear
        # The local mean is harmonic, so that an edge does not raise the bound for the smooth places beside it.
        mean_reciprocal = box_blur(1 / (resize(energy, shape_of(variance)) + 1e-2))
        stream_bound = config.variance_per_energy * sample_area / mean_reciprocal
        self._mean_stream_bound = moving_average(self._mean_stream_bound, stream_bound, config.rate)
        return variance.minimum(sample_area * self._training_bound).minimum(
            stream_bound.maximum(self._mean_stream_bound)
        )

    def _moving_energy(self, state: FrameState, observation: Observation) -> Tensor:
        """Return a map on the grid of the most energy that the scene's motion can have in the stream's high-pass.

        It is the high-pass energy that the mean frame does not explain, plus what a codec may have erased. Noise and
        codecs touch the next coarser band far less, so that band's energy gives a second limit.
        """
        config, averages, noise_presence = self._config, state.averages, observation.noise_presence
        on_mean_frame = state.reference_weights[0].regression
        energy = on_mean_frame.residual_energy(state.contrast_gains[0]).minimum(on_mean_frame.yy)
        energy = energy + (1 - noise_presence) * (energy + config.erased_energy)
        noise_energy = config.noise_margin * BAND_NOISE_SHARES[1] * noise_presence * averages.denoised_noise
        coarser_energy = box_blur(averages.denoised_bands[1].square(), 2) - noise_energy
        return energy.minimum(config.max_band_ratio * coarser_energy.clamp_min(0))
