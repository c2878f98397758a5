"""The background stage: follow the scene without its motion, and take it out of the stream.

Down to the stream's resolution the background is the stream's own running mean, as far as that differs from the
model's mean frame by more than the usual motion. Finer detail comes from the mean frame and from the last still, each
moved to where the camera now points, and each only where it still fits.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.errors import warn
from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ..clean.cleaner import Cleaned
from ..clean.temporal import TemporalFilter
from ..comparison import LEAST_VARIANCE, NOISE_SHARES, Comparison, doubt, finest_octave, ramp, two_octaves
from ..learned import Known
from ..pyramid import Pyramid
from ..stream import Grid, luma_of
from .backdrop import Backdrop, Layer, Motion
from .change import RunningMean, UsualMotion
from .reference import Reference
from .registration import FAR, NEAR, Registration, Search, Shift, shifted
from .still import MovingDetail, Still, filled_in, resembles

_MEMORY_SECONDS = 0.8  # of the running mean: after three seconds, 2% of the past is left
_LASTING_MOTION = 0.3  # of the motion's variance, what that mean still holds
_STILL_OVER_LEARNED = 0.7  # the share of learned structure that gives way where a still is shown, which holds it too
_REGISTER_EVERY = 16  # frames
_ERASED = 6.0  # a variance in grey levels that a codec may take from an octave, besides half of the rest
_OCTAVE_RATIO = 20.0  # the most energy that an octave of texture has over the next coarser one
_COLOURED = (0.4, 0.7)  # shares that fit, between which a grey stream comes to be given the colours of the pictures
_HOPELESS = (0.4, 0.55)  # shares that fit, between which the little that seems to fit is taken for chance


class Snapshot(NamedTuple):
    """A still that is ready to be taken up."""

    still: Still
    model_shift: Shift | None  # where the mean frame lies in it; None if they have nothing in common


class _Stream:
    """The recent past of a stream of one format, on its grid."""

    def __init__(self, grid: Grid, first: Tensor, usual: UsualMotion, fps: float) -> None:
        self.grid = grid
        self.usual = usual
        self.rate = min(0.25, 1 / (_MEMORY_SECONDS * fps))
        self.mean = RunningMean(first, self.rate, usual)
        self.now = TemporalFilter()
        self.frames = 0


class _Evidence(NamedTuple):
    """The present frame shows what is covered or gone. The running mean shows what has changed amid motion."""

    now: Tensor  # its two finest octaves, in luma
    now_noise: Tensor  # their variance
    lately: Tensor  # the running mean's finest octave
    lately_noise: Tensor


class _Weighed(NamedTuple):
    """How much of a picture's detail to show. Maps are on the cells."""

    weight: Tensor
    trust: Tensor  # from 0 to 1: how far the scene is the picture's
    fit: Tensor  # the same for the whole frame
    now: Comparison


class Background:
    def __init__(self, known: Known, pyramid: Pyramid) -> None:
        self._texture = texture = known.texture
        self._pyramid = pyramid
        self._included = known.included()
        self._model = Reference(texture.mean.permute(2, 0, 1).contiguous(), pyramid)
        self._still: Still | None = None
        self._doubted: Snapshot | None = None  # unlike the model, and no frame has come to compare it with
        self._stream: _Stream | None = None
        bank = known.learned.detail
        usual = luma(texture.noise_variance) if bank is None else bank.median_log_variance.exp()
        self._moving_variance = self._on_cells(usual)
        self.backdrop = self._unseen_backdrop()

    @property
    def moved(self) -> float:
        """How far the camera has moved since training, as a share of the frame's longer side."""
        return max(map(abs, self._model.shift)) / max(self._texture.shape)

    def _on_cells(self, plane: Tensor) -> Tensor:
        return resize_bilinear(plane, self._texture.quarter_shape)

    def _unseen_backdrop(self) -> Backdrop:
        """Before the first frame."""
        model, still, included = self._model, self._still, self._included
        fit = included.new_ones(())
        if still is None:
            return Backdrop(model.parts.cells, [Layer(model.parts, included)], included, included, fit)
        layers = [Layer(model.parts, included * (1 - still.lasting)), Layer(still.parts, included * still.lasting)]
        return Backdrop(still.parts.cells, layers, included, included * still.detail_gain(still.lasting), fit)

    def resembles(self, seen: Tensor) -> bool:
        """Whether luma on any grid shows the model's scene."""
        return resembles(luma(self._texture.quarter_mean, 0), seen.to(self._texture.device), self._moving_variance)

    def prepare(self, planes: Tensor) -> Snapshot:
        """The slow part of taking up a still, RGB (3, height, width). It changes nothing, so any thread may call it."""
        texture = self._texture
        picture = planes.to(texture.device).float()
        cells = luma(downsample(picture, texture.quarter_shape), 0)
        shift = None
        if self.resembles(cells):
            registration = Registration(luma(self._model.picture, 0), texture.quarter_shape, NEAR)
            shift = registration.find(cells, self._moving_variance / 2 + 1, Shift(), texture.quarter_luma_loadings, 1)
        mean = shifted(self._model.picture, shift or Shift())
        still = Still(picture, mean, self._pyramid, MovingDetail.of(texture, self._moving_variance))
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
            resembles(luma(still.parts.cells, 0), luma_of(planes), stream.usual.variance)
            for planes in (stream.mean.planes, stream.now.estimate)
        ):
            warn("the still is like neither the model's scene nor the stream, and is not used")
            return
        self._still = still
        if stream is None:
            self.backdrop = self._unseen_backdrop()

    def subtract(self, cleaned: Cleaned, fps: float) -> Motion:
        """Update `backdrop`, and return what moves before it."""
        grid, planes = cleaned.grid, cleaned.planes
        format = grid.format
        if self._stream is None or self._stream.grid is not grid:
            self._stream = _Stream(grid, planes, UsualMotion(self._texture, grid), fps)
        stream = self._stream
        noise = cleaned.noise * format.noise_left(grid.shape)
        to_remove = cleaned.noise_to_remove(grid.shape)
        temporal_gain = stream.now.update(planes, to_remove)
        if stream.frames:
            stream.mean.update(planes, noise)
        stream.frames += 1
        if self._doubted is not None:
            self.see(self._doubted)

        level = self._level(stream, noise)
        luma_variance = (noise * format.luma_noise) ** 2
        evidence = _Evidence(
            now=torch.stack(two_octaves(luma_of(stream.now.estimate))[:2]),
            now_noise=box_blur(luma_variance * temporal_gain[0] / (2 - temporal_gain[0])) + LEAST_VARIANCE,
            lately=finest_octave(luma_of(stream.mean.planes)),
            lately_noise=luma_variance * stream.mean.share + LEAST_VARIANCE,
        )
        model = self._weighed(self._model, stream, evidence)
        self.backdrop = self._sharpened(stream, level, model, evidence)
        shown = format.channels_of(level)
        return Motion(
            grid=grid,
            planes=stream.now.estimate - shown,
            noise_variance=to_remove**2 * temporal_gain if to_remove else None,
            energy=self._moving_energy(model.now, evidence, cleaned.raw),
            raw=cleaned.raw,
            blocks=grid.to_blocks(luma_of(planes - shown)),
            block_noise=cleaned.noise * format.luma_noise * format.noise_left(self._texture.block_shape),
        )

    def _moving_energy(self, near: Comparison, evidence: _Evidence, raw: float) -> Tensor:
        """The most that motion can have in the finest octave. Noise and codecs touch the next one far less."""
        energy = near.misfit(self._model.gain).minimum(near.seen)
        energy = energy + (1 - raw) * (energy + _ERASED)
        coarser = box_blur(evidence.now[1].square(), 2) - 2 * NOISE_SHARES[1] * raw * evidence.now_noise
        return energy.minimum(_OCTAVE_RATIO * coarser.clamp_min(0))

    def _level(self, stream: _Stream, noise: float) -> Tensor:
        """The background in RGB on the stream's grid, after following the camera and the light."""
        grid = stream.grid
        usual = stream.usual
        seen = luma_of(stream.mean.planes)
        for reference in filter(None, (self._model, self._still)):
            for search in _searches(stream.frames):
                variance = stream.mean.share * noise**2 + _LASTING_MOTION * usual.octave_variance + 1
                share = stream.mean.share.clamp_min(_LASTING_MOTION)
                registration = reference.registration(grid.shape, search)
                reference.move_to(registration.find(seen, variance, reference.shift, usual.loadings, share))
            reference.gain = usual.gain(seen, luma(reference.bands(grid).coarse, 0), reference.gain)
        expected = self._model.relit(grid, seen)
        if self._still is not None:
            frozen = self._still.relit(grid, seen)
            brightness = luma(frozen, 0)
            difference = seen - brightness
            chroma = filled_in(frozen - brightness, difference - usual.overall(difference))
            expected = expected + usual.lasting_colour(chroma - (expected - luma(expected, 0)), self._still.unchanged)
        expected = luma(expected, 0).expand_as(expected).lerp(expected, ramp(self.backdrop.fit, *_COLOURED))
        difference = stream.mean.planes - grid.format.channels_of(expected)
        return expected + usual.lasting_part(difference, stream.mean.share * noise**2)

    def _weighed(self, reference: Reference, stream: _Stream, evidence: _Evidence) -> _Weighed:
        """A place is allowed the usual motion, but no more than the stream has there."""
        grid = stream.grid
        bands = reference.bands(grid)
        motion = stream.usual.near_variance
        now = Comparison.of(evidence.now[0], bands.octaves[0])
        lately = Comparison.of(evidence.lately, bands.octaves[0])
        lasting_motion = motion * stream.mean.share.clamp_min(_LASTING_MOTION)
        if reference is self._still:  # it holds the motion too, frozen; where that has moved on, it goes
            fit = reference.explained(lately, evidence.lately_noise + lasting_motion + motion)
            weight = reference.weight(grid, now, 2 * evidence.now_noise)
        else:
            fit = reference.explained(lately, evidence.lately_noise + lasting_motion)
            weight = reference.weight(grid, now, evidence.now_noise + motion.minimum(now.seen + motion * doubt(motion)))
            weight = weight.minimum(reference.weight(grid, lately, evidence.lately_noise + lasting_motion))
        difference = luma_of(stream.mean.planes) - reference.gain * luma(bands.coarse, 0)
        weight = weight * reference.unreplaced(
            grid, difference - stream.usual.overall(difference), stream.usual.variance
        )
        wide = reference.update_wide(grid, evidence.now, evidence.now_noise + motion, 4 * stream.rate)
        weight = weight * ramp(fit, *_HOPELESS) * wide.focus
        trust = self._on_cells(weight / reference.gain).clamp_max(1) * self._included
        weight = self._on_cells(weight.minimum(1.5 * reference.gain * wide.presence)) * self._included
        return _Weighed(weight, trust, fit * wide.focus, now)

    def _sharpened(self, stream: _Stream, level: Tensor, model: _Weighed, evidence: _Evidence) -> Backdrop:
        grid = stream.grid
        references = [(self._model, model.weight)]
        model_fit, detail_gain, fit = model.trust, self._model.gain * model.trust, model.fit
        if (still := self._still) is not None:
            fresh = self._weighed(still, stream, evidence)
            covered = fresh.trust * still.lasting
            references = [(self._model, model.weight * (1 - covered)), (still, fresh.weight * still.lasting)]
            model_fit = model.trust * (1 - _STILL_OVER_LEARNED * covered)
            detail_gain = model.trust * still.detail_gain(covered)
            fit = fit.maximum(fresh.fit)
        cells = grid.to_quarter(level)
        for reference, weight in references:
            cells = cells.addcmul(weight, reference.bands(grid).rest)
        layers = [Layer(one.parts, weight if one is still else weight * model.trust) for one, weight in references]
        return Backdrop(cells, layers, model_fit, detail_gain, fit)


def _searches(frames: int) -> list[Search]:
    """Those that are due: both at once, and then each in turn."""
    if frames in (1, 4):
        return [FAR, NEAR]
    return [] if frames % _REGISTER_EVERY else [NEAR if frames // _REGISTER_EVERY % 2 else FAR]
