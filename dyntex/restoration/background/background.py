"""The background stage: follow the scene without its motion, and take it out of the stream.

Down to the stream's resolution the background is the stream's own running mean, as far as that differs from the
model's mean frame by more than the usual motion. Finer detail comes from the mean frame and from the last still, each
moved to where the camera now points, and each only where it still fits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.errors import warn
from ...texture import resampling
from ...texture.camera import luma
from ...texture.texture import Texture
from ..clean.cleaner import Cleaned
from ..estimate.steady import TemporalFilter
from ..learned import Learned
from ..pyramid import spread
from ..stream import Grid, StreamFormat, luma_of
from .change import RunningMean, UsualMotion
from .reference import Evidence, Reference
from .registration import FAR, NEAR, Registration, Search, Shift, finest_octave, shifted
from .still import MovingDetail, Still, filled_in, resembles

_MEMORY_SECONDS = 0.8  # of the running mean: after three seconds, 2% of the past is left
_LASTING_MOTION = 0.3  # of the motion's variance, what that mean still holds
_STILL_OVER_LEARNED = 0.7  # the share of learned structure that gives way where a still is shown, which holds it too
_REGISTER_EVERY = 16  # frames
_STILL_PATIENCE = 2.0  # times the noise, allowed before a still is doubted: nothing better would take its place
_COLOURED = (0.4, 0.7)  # shares that fit, between which a grey stream comes to be given the colours of the pictures
_HOPELESS = (0.4, 0.55)  # shares that fit, between which the little that seems to fit is taken for chance


class Layer(NamedTuple):
    fine: Tensor  # (3, height, width): a picture's detail below a cell
    weight: Tensor  # (cell rows, cell columns)


@dataclass(frozen=True)
class Backdrop:
    """The background of one frame. Maps are (cell rows, cell columns)."""

    cells: Tensor  # RGB
    layers: list[Layer]
    model_fit: Tensor  # a map from 0 to 1: how far the scene is the one that was trained on
    detail_gain: Tensor  # a map: for the strength of sampled detail
    fit: Tensor  # the share of the picture's structure that the mean frame or the still explains


@dataclass(frozen=True)
class Motion:
    """An observation less the background."""

    grid: Grid
    planes: Tensor  # (1 or 3, rows, columns), denoised over time
    noise_variance: Tensor  # (1, rows, columns), of each value in `planes`
    blocks: Tensor  # (block rows, block columns): the paper's observation, with all its noise
    block_noise: float


class Snapshot(NamedTuple):
    """A still that is ready to be taken up."""

    still: Still
    model_shift: Shift | None  # where the mean frame lies in it; None if they have nothing in common


class _Stream:
    """The recent past of a stream of one format, on its grid."""

    def __init__(self, format: StreamFormat, first: Tensor, texture: Texture) -> None:
        self.grid = Grid(format, texture)
        self.usual = UsualMotion(texture, self.grid)
        rate = min(0.5, 1 / (_MEMORY_SECONDS * float(texture.fps)))
        self.mean = RunningMean(self.grid.from_stream(first), rate, self.usual)
        self.now = TemporalFilter()
        self.frames = 0


class _Weighed(NamedTuple):
    """How much of a picture's detail to show, on the cells."""

    weight: Tensor
    trust: Tensor  # the weight without the light's gain, from 0 to 1
    fit: Tensor  # see `Reference.explained`


class Background:
    def __init__(self, texture: Texture, learned: Learned) -> None:
        self._texture = texture
        self._model = Reference(texture.mean.permute(2, 0, 1).contiguous(), texture)
        self._still: Still | None = None
        self._doubted: Snapshot | None = None  # unlike the model, and no frame has come to compare it with
        self._stream: _Stream | None = None
        usual = luma(texture.noise_variance) if learned.bank is None else learned.bank.usual_envelope.exp()
        self._moving_variance = self._on_cells(usual)
        ones = torch.ones_like(self._moving_variance)
        self.backdrop = Backdrop(self._model.cells, [Layer(self._model.fine, ones)], ones, ones, ones.mean())

    @property
    def moved(self) -> float:
        """How far the camera has moved since training, as a share of the frame's longer side."""
        return max(map(abs, self._model.shift)) / max(self._texture.shape)

    def _on_cells(self, plane: Tensor) -> Tensor:
        return spread(plane, self._texture.cell_shape)

    def prepare(self, picture: Tensor) -> Snapshot:
        """The slow part of taking up a still, RGB (3, height, width). It changes nothing, so any thread may call it."""
        texture = self._texture
        cells = luma(resampling.shrink(picture, texture.cell_shape), 0)
        shift = None
        if resembles(cells, luma(texture.mean_cells, 0), self._moving_variance):
            registration = Registration(luma(self._model.picture, 0), texture.cell_shape, NEAR)
            shift = registration.find(cells, self._moving_variance / 2 + 1, Shift(), luma(texture.loadings.cells, 1))
        mean = shifted(self._model.picture, shift or Shift())
        still = Still(picture, mean, texture, MovingDetail.of(texture, self._moving_variance))
        if (stream := self._stream) is not None:
            still.bands(stream.grid)
            for search in (FAR, NEAR):
                still.registration(stream.grid.shape, search)
        return Snapshot(still, shift)

    def see(self, snapshot: Snapshot) -> None:
        still, model_shift = snapshot
        stream = self._stream
        self._doubted = None
        if model_shift is not None:
            self._model.move_to(model_shift)
        elif stream is None:
            self._doubted = snapshot
            return
        elif not any(
            resembles(luma(still.cells, 0), luma_of(p), stream.usual.variance)
            for p in (stream.mean.planes, stream.now.estimate)
        ):
            warn("the still is like neither the model's scene nor the stream, and is not used")
            return
        self._still = still
        if stream is None:
            ones = torch.ones_like(still.lasting)
            layers = [Layer(self._model.fine, 1 - still.lasting), Layer(still.fine, still.lasting)]
            self.backdrop = Backdrop(still.cells, layers, ones, self._detail_gain(still, still.lasting), ones.mean())

    def subtract(self, cleaned: Cleaned, planes: Tensor) -> Motion:
        """Update `backdrop`, and return what moves before it. `planes` are the observation's, on the model's device."""
        format = cleaned.format
        if self._stream is None or self._stream.grid.format != format:
            self._stream = _Stream(format, planes, self._texture)
        stream = self._stream
        grid = stream.grid
        planes = grid.from_stream(planes)
        noise = cleaned.noise * format.noise_left(grid.shape)
        temporal_gain = stream.now.push(planes, noise)
        if stream.frames:
            stream.mean.push(planes, noise)
        stream.frames += 1
        if self._doubted is not None:
            self.see(self._doubted)
        level = self._level(stream, noise)
        self.backdrop = self._sharpened(stream, level, (noise * format.luma_noise) ** 2, temporal_gain[0])
        shown = format.channels_of(level)
        return Motion(
            grid=grid,
            planes=stream.now.estimate - shown,
            noise_variance=noise**2 * temporal_gain,
            blocks=grid.to_blocks(luma_of(planes - shown)),
            block_noise=cleaned.noise * format.luma_noise * format.noise_left(self._texture.block_shape),
        )

    def _level(self, stream: _Stream, noise: float) -> Tensor:
        """The background in RGB on the stream's grid, after following the camera and the light."""
        grid = stream.grid
        usual = stream.usual
        seen = luma_of(stream.mean.planes)
        for reference in filter(None, (self._model, self._still)):
            for search in _searches(stream.frames):
                variance = stream.mean.share * noise**2 + _LASTING_MOTION * usual.octave_variance + 1
                motion = usual.loadings * stream.mean.share.clamp_min(_LASTING_MOTION).sqrt()
                registration = reference.registration(grid.shape, search)
                reference.move_to(registration.find(seen, variance, reference.shift, motion))
            reference.gain = usual.gain(seen, luma(reference.bands(grid).coarse, 0), reference.gain)
        expected = self._model.relit(grid, seen)
        if self._still is not None:
            frozen = self._still.relit(grid, seen)
            brightness = luma(frozen, 0)
            difference = seen - brightness
            chroma = filled_in(frozen - brightness, difference - usual.mean_over(0, difference))
            expected = expected + usual.lasting_colour(chroma - (expected - luma(expected, 0)), self._still.unchanged)
        expected = luma(expected, 0).expand_as(expected).lerp(expected, _ramp(self.backdrop.fit, *_COLOURED))
        difference = stream.mean.planes - grid.format.channels_of(expected)
        return expected + usual.lasting_part(difference, stream.mean.share * noise**2)

    def _weighed(self, reference: Reference, stream: _Stream, overall: Evidence, *evidence: Evidence) -> _Weighed:
        """Each place must bear all the `evidence`. Whether the picture fits as a whole is judged on `overall`."""
        grid = stream.grid
        weight = torch.stack([reference.weight(grid, one) for one in evidence]).amin(0)
        difference = luma_of(stream.mean.planes) - reference.gain * luma(reference.bands(grid).coarse, 0)
        difference = difference - stream.usual.mean_over(0, difference)
        weight = weight * reference.unreplaced(grid, difference, stream.usual.variance)
        fit = reference.explained(grid, overall)
        weight = self._on_cells(weight * _ramp(fit, *_HOPELESS))
        return _Weighed(weight, (weight / reference.gain).clamp_max(1), fit)

    def _sharpened(self, stream: _Stream, level: Tensor, noise_variance: float, temporal_gain: Tensor) -> Backdrop:
        """The present frame shows what is covered or gone. The running mean shows what has changed amid motion."""
        grid = stream.grid
        model = self._model
        motion = stream.usual.octave_variance
        share = stream.mean.share
        octaves = finest_octave(torch.stack([luma_of(stream.now.estimate), luma_of(stream.mean.planes)]))
        now = Evidence(octaves[0], noise_variance * temporal_gain / (2 - temporal_gain))
        lately = Evidence(octaves[1], noise_variance * share + motion * share.clamp_min(_LASTING_MOTION))
        weight, trust, fit = self._weighed(model, stream, lately, lately, Evidence(now.octave, now.variance + motion))
        cells = grid.to_cells(level)
        if (still := self._still) is None:
            cells = cells + weight * model.bands(grid).middle
            return Backdrop(cells, [Layer(model.fine, weight * trust)], trust, model.gain * trust, fit)
        # A still holds the motion too, frozen. So it gets no allowance for motion: where that has moved on, it goes.
        frozen = Evidence(lately.octave, lately.variance + motion)
        fresh = self._weighed(still, stream, frozen, Evidence(now.octave, _STILL_PATIENCE * now.variance))
        still_weight = fresh.weight * still.lasting
        covered = fresh.trust * still.lasting
        weight = weight * (1 - covered)
        cells = cells + weight * model.bands(grid).middle + still_weight * still.bands(grid).middle
        layers = [Layer(model.fine, weight * trust), Layer(still.fine, still_weight)]
        model_fit = trust * (1 - _STILL_OVER_LEARNED * covered)
        detail_gain = trust * self._detail_gain(still, covered)
        return Backdrop(cells, layers, model_fit, detail_gain, torch.maximum(fit, fresh.fit))

    @staticmethod
    def _detail_gain(still: Still, shown: Tensor) -> Tensor:
        """Sampled detail makes up for the still's detail that is not shown, and no more."""
        return still.gain * ((1 - shown) * still.liveliness).clamp_max(1).sqrt()


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)


def _searches(frames: int) -> list[Search]:
    """Those that are due: both at once, and then each in turn."""
    if frames in (1, 4):
        return [FAR, NEAR]
    return [] if frames % _REGISTER_EVERY else [NEAR if frames // _REGISTER_EVERY % 2 else FAR]
