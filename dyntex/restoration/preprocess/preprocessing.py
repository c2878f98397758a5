"""The stage that repairs each frame of the stream, follows its noise and its colour, and splits it into octaves.

*Planes* are (channels, rows, columns) in grey levels, with one channel for luma or three for RGB. The decisions here
are taken on the CPU, and the frame is then sent to the model's device once.

Other terms:

- The *stream* is the small video that is being restored.
- The *grid* is the stream's resolution, but no finer than a quarter of the model's.
- A *gap* is a run of frames without an observation.
- An *octave* is the detail that halving an image's size takes away. Level k of the pyramid is 1 / 2^k of full size.
- A *lost* value is one that arrived as NaN. *Chroma* is RGB less luma.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.names import DEFAULT_NOISE
from ...texture.grids import QUARTER_SCALE, luma
from ...texture.resampling import downsample
from ...texture.texture import Texture
from ..parameters import SceneStatistics
from ..pyramid import Pyramid
from ..state import FrameState, Observation
from ..stream import StreamFormat, StreamGrid, luma_of
from .noise_level import NoiseEstimator

# A value this many standard deviations from 0 or 255 is never clipped by noise, and the tail's formula would overflow.
_MAX_CLIPPING_MARGIN = 5
# The test for a grey camera looks at about this many squares along the shorter side, which keeps it quick.
_MONOCHROME_SQUARES = 32


@dataclass(frozen=True)
class PreprocessingConfig:
    """The constants of `Preprocessing`."""

    # A lost value is replaced by a running mean with this rate. A higher rate copies more noise, and a lower one lags.
    recent_rate: float = 0.3
    # Noise up to this level is rounding and a codec's doing, and from twice this level on it is a sensor's. If it is
    # lower, compressed streams are blurred by needless denoising. If it is higher, faint sensor noise is kept.
    codec_noise: float = 0.7
    # A new noise estimate is adopted only if it differs by this ratio. Each change makes the model's Kalman filter
    # compute its gains again, so a smaller ratio costs time. A larger one leaves the filters mistuned.
    retune_ratio: float = 1.12
    # The noise is estimated at each of the first frames, and then at intervals that double up to the longest. A longer
    # interval follows the camera late, and a shorter one repeats a search that takes milliseconds.
    first_estimates: int = 8
    longest_estimate_interval: int = 32
    # RGB with a mean absolute chroma under this many grey levels is grey video that went through a colour codec. If it
    # is lower, such video is shown grey instead of being coloured. If it is higher, a pale scene's colour is ignored.
    neutral_chroma: float = 0.25
    # A colour camera has turned grey if its chroma is under this multiple of what noise and rounding alone leave. At 1
    # the decision flickers, and much above this a dull scene is shown grey.
    monochrome_margin: float = 1.5


def clipped_excess(margin: Tensor) -> Tensor:
    """Return E[z - margin | z > margin] for a standard normal z: how far a clipped value lay beyond its limit.

    It is the inverse Mills ratio, pdf(margin) / (1 - cdf(margin)), less the margin.
    """
    return math.sqrt(2 / math.pi) / (torch.erfc(margin / math.sqrt(2)) * (margin.square() / 2).exp()) - margin


def _nearest_haar_variance(statistics: SceneStatistics, texture: Texture, stream_rows: int) -> Tensor:
    """Return the scene's Haar variances (3, rows, columns) at whichever learned resolution is nearest the stream's.

    They are the mean squares that the scene's own motion gave, in training, to the diagonal Haar coefficients and to
    their first and second differences in time. The noise estimator allows for them. They were learned at 1/16, 1/8 and
    1/4 of full size, each with one row and one column fewer than its image.
    """
    at_16x = statistics.haar_variance_16x.unflatten(1, (max(texture.block_shape[0] - 1, 1), -1))
    learned = at_16x, statistics.haar_variance_8x, statistics.haar_variance_4x
    return min(learned, key=lambda variance: abs(math.log((variance.shape[1] + 1) / stream_rows)))


class _FormatMemory:
    """What the stage keeps for as long as the stream's size and channels stay the same.

    Attributes:
        grid: The grid, and the stream's format.
        level: The level of the pyramid at which a frame enters it: 0, 1 or 2 for full, half or quarter size and below.
        to_level: Resamples a frame to that level, or leaves it on the grid if it is no finer than quarter size.
        recent_mean: The running mean of the planes, which starts from the model's mean frame.
        noise_estimator: The estimator of the noise level.
        frame_count: The number of frames that have come in this format.
    """

    def __init__(self, format: StreamFormat, texture: Texture, statistics: SceneStatistics, pyramid: Pyramid) -> None:
        self.grid = StreamGrid(format, texture)
        # A stream whose size lies between two levels of the pyramid is enlarged to the finer one before it is split.
        shapes = pyramid.shapes[: Pyramid.QUARTER + 1]
        self.level = max((level for level, shape in enumerate(shapes) if format.fits_in(shape)), default=0)
        level_shape = self.grid.shape if self.level == Pyramid.QUARTER else shapes[self.level]
        self.to_level = self.grid.resampler(format.shape, level_shape)
        mean = format.channels_of(downsample(texture.mean.permute(2, 0, 1), format.shape)).cpu().contiguous()
        self.recent_mean = mean.clone()
        self.noise_estimator = NoiseEstimator(_nearest_haar_variance(statistics, texture, format.shape[0]).cpu(), mean)
        self.frame_count = 0


class Preprocessing:
    """Turn the frame as it was received into an `Observation` that has no lost values and a known noise level.

    It reads `state.received`, and fills in `observation`, `noise` and `monochrome`.

    Args:
        texture: The texture model.
        statistics: The scene's statistics from training.
        pyramid: The pyramid of the model's frames.
        noise: The standard deviation of the stream's noise in grey levels, or None to estimate it.
        config: The constants.
    """

    def __init__(
        self,
        texture: Texture,
        statistics: SceneStatistics,
        pyramid: Pyramid,
        noise: float | None,
        config: PreprocessingConfig,
    ) -> None:
        self._texture = texture
        self._statistics = statistics
        self._pyramid = pyramid
        self._config = config
        self._estimates_noise = noise is None
        self._noise = initial_noise(noise)
        self._memory: _FormatMemory | None = None
        self._has_colour = False
        self._monochrome = False

    def step(self, state: FrameState) -> FrameState:
        """Prepare the frame. In a gap, the noise level and `monochrome` stay as they were."""
        observation = None
        if state.received is not None:
            observation = self._prepare(state.received)
        elif self._memory is not None:
            self._memory.noise_estimator.update(None)
        return state.updated(observation=observation, noise=self._noise, monochrome=self._monochrome)

    def _prepare(self, planes: Tensor) -> Observation:
        """Repair the planes, update the noise level, and split them into the grid's planes and finer octaves."""
        # RGB that has never had colour is a grey stream in a colour format, whose colours the model is to supply.
        self._has_colour = len(planes) == 3 and (self._has_colour or self._has_chroma(planes))
        planes = planes if self._has_colour else luma_of(planes)[None]
        format = StreamFormat((planes.shape[1], planes.shape[2]), self._has_colour)
        if self._memory is None or self._memory.grid.format != format:
            self._memory = _FormatMemory(format, self._texture, self._statistics, self._pyramid)
        memory = self._memory
        memory.frame_count += 1

        planes = self._repair(planes, memory.recent_mean)
        memory.recent_mean.lerp_(planes, self._config.recent_rate)
        if self._estimates_noise:
            self._update_noise(planes, memory)
        self._monochrome = format.colour and self._is_monochrome(planes)

        planes = planes.to(self._texture.device, copy=True)
        *octaves, on_grid = self._pyramid.split(memory.to_level(planes), memory.level)
        return Observation(memory.grid, planes, octaves, on_grid, self._noise, self._noise_presence())

    def _noise_presence(self) -> float:
        """Return 0 for a noise level that a codec alone explains, rising to 1 for a sensor's noise."""
        return min(1.0, max(0.0, self._noise / self._config.codec_noise - 1))

    def _repair(self, planes: Tensor, recent_mean: Tensor) -> Tensor:
        """Replace each lost value by its recent mean, and each clipped one by its expectation before the clipping.

        Noise that is clipped at 0 or 255 has a non-zero mean, which would turn black into grey. So a value at a limit
        is moved outwards, to the mean of the tail of N(recent mean, noise^2) that lies beyond the limit.
        """
        noise = self._noise
        lowest, highest = planes.aminmax()  # Both are NaN if any value is lost.
        if self._noise_presence() and not 0 < lowest <= highest < 255:
            outwards = (planes == 255).float() - (planes == 0).float()
            clipped = outwards.nonzero(as_tuple=True)
            recent = recent_mean[clipped].clamp(0, 255)
            margin = torch.minimum(recent, 255 - recent).clamp_max(_MAX_CLIPPING_MARGIN * noise) / noise
            outwards[clipped] *= noise * clipped_excess(margin)
            planes = outwards.add_(planes)
        if lowest.isnan():
            planes = torch.where(planes.isnan(), recent_mean, planes)
        return planes

    def _update_noise(self, planes: Tensor, memory: _FormatMemory) -> None:
        """Give the frame to the noise estimator, and adopt its estimate if one is due and differs enough."""
        config, count = self._config, memory.frame_count
        memory.noise_estimator.update(planes)
        # A count with one bit set is a power of two, which gives the doubling intervals.
        if count <= config.first_estimates or count.bit_count() == 1 or count % config.longest_estimate_interval == 0:
            estimate = memory.noise_estimator.estimate() / memory.grid.format.luma_noise_gain
            if count == 1 or abs(math.log(estimate / self._noise)) > math.log(config.retune_ratio):
                self._noise = estimate

    def _has_chroma(self, rgb: Tensor) -> bool:
        """Return whether RGB planes hold more than grey."""
        return bool((rgb - luma(rgb, 0)).abs_().nanmean() > self._config.neutral_chroma)

    def _is_monochrome(self, rgb: Tensor) -> bool:
        """Return whether noise and rounding explain all the chroma in the means of some small squares of RGB planes."""
        side = min(QUARTER_SCALE, *rgb.shape[1:])
        means = functional.avg_pool2d(rgb, side, stride=max(side, min(rgb.shape[1:]) // _MONOCHROME_SQUARES))
        chroma_energy = float((means - luma(means, 0)).square().mean())
        # This is a generous allowance, in grey levels squared: rounding once to 8 bits leaves only 1/12.
        rounding_variance = 1
        return chroma_energy < self._config.monochrome_margin * (self._noise**2 + rounding_variance) / side**2


def initial_noise(noise: float | None) -> float:
    """Return the noise level that holds until a frame has been seen: the one that the user gave, or a default."""
    return DEFAULT_NOISE if noise is None else float(noise)
