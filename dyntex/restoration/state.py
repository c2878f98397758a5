"""What passes from stage to stage while one frame is restored, with its shapes and units.

Every stage has one method, `step(state) -> state`. It reads what earlier stages have put into the `FrameState`, and
returns a copy with its own results. It changes no tensor of the state in place.

Values are in grey levels (0 to 255), and tensors are float32 on the model's device. The *stream* is the small video
that is being restored. *Planes* are (channels, rows, columns), with one channel for luma or three for RGB. A *map* is
(rows, columns). Images come at these resolutions:

- *full*, the model's own, and *half*, *quarter* and *eighth* of that along each side;
- *blocks*, with one sample for 16x16 pixels, as in the observation of the paper (Freirich et al., 2023);
- the *grid*, which is the stream's own resolution, but no finer than quarter.

An *octave* is the detail that halving an image's size takes away. The *latents* are the state x of the texture model,
in which a frame is mean + loadings @ x. A *reference* is a full-size image of the scene: the model's mean frame, or the
last still.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..texture.resampling import Shape, resize_bilinear
from .background.motion_prior import MotionPrior
from .background.reference import Reference
from .ops import LocalRegression, shape_of
from .pyramid import Picture
from .stream import StreamGrid


@dataclass(frozen=True)
class Observation:
    """A frame of the stream, after its lost and clipped values have been repaired.

    Attributes:
        grid: The grid, and the stream's format.
        planes: The frame at the stream's own size.
        octaves: Its octaves that are finer than quarter resolution, finest first. There are none, one or two.
        on_grid: Its planes on the grid.
        noise: The standard deviation of the noise in each value of `planes`.
        noise_presence: How much of the sensor's noise is still in the stream, from 0 for one that a codec has smoothed
            to 1.
    """

    grid: StreamGrid
    planes: Tensor
    octaves: list[Tensor]
    on_grid: Tensor
    noise: float
    noise_presence: float

    def noise_at(self, shape: Shape) -> float:
        """Return the noise's standard deviation in each value, once the frame is averaged down to `shape`."""
        return self.noise * self.grid.format.noise_gain_at(shape)

    def removable_noise_at(self, shape: Shape) -> float:
        """Return the part of `noise_at` that is a sensor's white noise, which filtering can remove."""
        return self.noise_presence * self.noise * self.grid.format.noise_gain_at(shape)


@dataclass(frozen=True)
class StreamAverages:
    """Two averages of the stream over time, on the grid.

    Attributes:
        prior: How the scene moved in training, on the same grid.
        frame_count: The number of frames observed since the stream took its present format, including this one.
        denoised: The present frame's planes, averaged over time only where nothing moves.
        denoising_gain: (1, rows, columns). The weight of the present observation in `denoised`, from 0 to 1.
        denoised_bands: (2, rows, columns). The high-pass and the band-pass of the luma of `denoised`.
        denoised_noise: A map of the noise variance that is left in that luma.
        mean: The planes' running mean over about the last second.
        mean_rate: The weight of each new frame in `mean`, once it has settled.
        mean_noise_share: A scalar. The share of one frame's noise variance that is left in `mean`.
        mean_motion_share: A scalar. The share of the variance of the scene's motion that is left in `mean`.
        mean_high_pass: A map. The high-pass of the luma of `mean`.
        mean_noise: A scalar. The noise variance that is left in that luma.
    """

    prior: MotionPrior
    frame_count: int
    denoised: Tensor
    denoising_gain: Tensor
    denoised_bands: Tensor
    denoised_noise: Tensor
    mean: Tensor
    mean_rate: float
    mean_noise_share: Tensor
    mean_motion_share: Tensor
    mean_high_pass: Tensor
    mean_noise: Tensor


class ReferenceWeights(NamedTuple):
    """How far the stream agrees with one reference.

    Attributes:
        detail_weight: A map at quarter resolution, by which the reference's fine detail is multiplied. It is the
            contrast gain where everything agrees, and 0 where nothing does.
        confidence: A map at quarter resolution, from 0 to 1, of how far the scene is still the reference's.
        fit: A scalar from 0 to 1. The share of the stream's structure that the reference explains.
        regression: The local regression of the present frame's high-pass on the reference's, on the grid.
    """

    detail_weight: Tensor
    confidence: Tensor
    fit: Tensor
    regression: LocalRegression


@dataclass(frozen=True)
class Background:
    """The scene without its motion. The maps are at quarter resolution.

    Attributes:
        quarter: The background in RGB at quarter resolution.
        layers: For each reference, its picture and a map that weighs that picture's two octaves.
        model_confidence: A map from 0 to 1 of how far the scene is the one that the model was trained on.
        detail_gain: A map by which the amplitude of sampled detail is multiplied.
        fit: A scalar from 0 to 1. The share of the stream's structure that the better reference explains.
    """

    quarter: Tensor
    layers: list[tuple[Picture, Tensor]]
    model_confidence: Tensor
    detail_gain: Tensor
    fit: Tensor

    def picture(self) -> Picture:
        """Return the whole background, whose two octaves are the weighted sums of the references'."""

        def octave(level: int) -> Tensor:
            first, *others = (
                picture[level] * resize_bilinear(weight, shape_of(picture[level])) for picture, weight in self.layers
            )
            return sum(others, first)

        return Picture(octave(0), octave(1), self.quarter)


@dataclass(frozen=True)
class Foreground:
    """The observation less the background: what the stream shows of everything that moves.

    Attributes:
        grid: The grid.
        planes: The denoised frame less the background, on the grid.
        noise_variance: (1, rows, columns). The noise variance that is left in each value of `planes`, or None if the
            stream has no noise to remove.
        blocks: A map of the same luma at block resolution, with all its noise. It is the paper's observation y.
        block_noise: The standard deviation of the noise in each value of `blocks`.
    """

    grid: StreamGrid
    planes: Tensor
    noise_variance: Tensor | None
    blocks: Tensor
    block_noise: float

    @property
    def is_exact(self) -> bool:
        """Whether `planes` is noiseless RGB at quarter resolution, so that nothing is left to estimate there."""
        return self.grid.has_finer_octaves and self.grid.format.colour and self.noise_variance is None


class BlockPrediction(NamedTuple):
    """The result of the regression that upsamples each block, for the network that corrects it.

    Attributes:
        features: (blocks, 1, 43). What the regression read.
        latent_image: The latents' image that it started from, in RGB at quarter resolution.
        values: (blocks, 1, 48). Each block's predicted foreground, in RGB at quarter resolution.
    """

    features: Tensor
    latent_image: Tensor
    values: Tensor


class DetailOctave(NamedTuple):
    """One octave of sampled detail. A frame gets realism^exponent times its `luma`, which is a map."""

    luma: Tensor
    exponent: float


# This is the value of a field until the stage that fills it has run. Its type lets later stages skip a check for None.
_UNSET: Any = None


@dataclass(frozen=True)
class FrameState:
    """Everything that is known about one frame, grouped by the package of stages that fills it in.

    In a gap there is no observation, and the fields that are marked (o) stay None.

    Attributes:
        fps: The stream's frame rate, in frames per second.
        received: (o) The frame's planes as they arrived, on the CPU, with NaN for lost values.
        previous: The final state of the frame before, whose own `previous` is dropped. It is None at the first frame.
        observation: (o) The repaired frame.
        noise: The standard deviation of the stream's noise, as it was given or is estimated so far.
        monochrome: Whether a colour camera has turned grey, as it does under infrared light.
        averages: (o) The stream's averages over time.
        references: The mean frame, and then the still if there is one, each shifted to where the camera points now.
        contrast_gains: (o) For each reference, the stream's contrast over the reference's, as a scalar.
        coarse_background: (o) The background in RGB on the grid.
        reference_weights: (o) For each reference, how far the stream agrees with it.
        background: The scene without its motion. A gap keeps the last one.
        foreground: (o) The observation less the background.
        fit: The running mean of `background.fit`.
        latents: (factors,). The estimate of the latents.
        estimate: The estimate of the foreground, in RGB at quarter resolution.
        confidence: (o) A map at quarter resolution, from 0 to 1, of how far the model's part in `estimate` is to be
            trusted.
        fine_weight: (o) A map at quarter resolution that weighs the latents' detail finer than that. It is None if
            the stream has such detail of its own.
        block_prediction: (o) The regression's result. It is None for a stream that is not coarse.
        picture: The frame without sampled detail: the minimum mean square error estimate, or what conceals a gap.
        concealed: Whether `picture` is invented, wholly as in a gap, or partly as just after one.
        detail_variance: A map at eighth resolution of the variance of the luma that `picture` lacks.
        descriptors: (4, rows, columns) at eighth resolution. The planes on which exemplar patches are matched.
        patches: A map at full resolution: exemplar patches blended into a field of about constant variance.
        detail: The octaves of sampled detail, finest first, or None if the pipeline samples none.
    """

    fps: float
    received: Tensor | None = None
    previous: "FrameState | None" = None

    # preprocess/
    observation: Observation | None = None
    noise: float = _UNSET
    monochrome: bool = False

    # background/
    averages: StreamAverages = _UNSET
    references: tuple[Reference, ...] = _UNSET
    contrast_gains: tuple[Tensor, ...] = _UNSET
    coarse_background: Tensor = _UNSET
    reference_weights: tuple[ReferenceWeights, ...] = _UNSET
    background: Background = _UNSET
    foreground: Foreground | None = None
    fit: Tensor | float = 1.0

    # latent/ and upsample/
    latents: Tensor = _UNSET
    estimate: Tensor = _UNSET
    confidence: Tensor = _UNSET
    fine_weight: Tensor | None = None
    block_prediction: BlockPrediction | None = None
    picture: Picture = _UNSET

    # concealment/
    concealed: bool = False

    # detail/
    detail_variance: Tensor = _UNSET
    descriptors: Tensor = _UNSET
    patches: Tensor = _UNSET
    detail: list[DetailOctave] | None = None

    def updated(self, **results: object) -> "FrameState":
        """Return a copy in which these fields have new values. It is a quicker `dataclasses.replace`."""
        assert results.keys() <= vars(self).keys()
        state = object.__new__(FrameState)
        vars(state).update(vars(self), **results)
        return state


class Stage(Protocol):
    """One step of restoration. It is called for every frame, in a gap too, and may remember earlier frames."""

    def step(self, state: FrameState) -> FrameState:
        """Return `state` with this stage's results filled in."""
