"""Cleaning an observation: repair it, follow its noise and its colour, and split it into octaves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.names import DEFAULT_NOISE
from ...texture import resampling
from ...texture.grids import QUARTER_SCALE, luma
from ...texture.texture import Texture
from ..parameters import LearnedParameters
from ..pyramid import Pyramid
from ..stream import Grid, StreamFormat, is_neutral, luma_of
from .noise_level import NoiseEstimator

_RETUNE = 1.12  # the ratio by which a noise estimate must move before it is followed
_RECENT = 0.3  # the rate of the running mean that stands in for lost values
_FAINT_NOISE = 0.7  # grey levels; up to here it is rounding and a codec's doing, and from twice this on a sensor's
_NOISE_MARGIN = 1.5  # times the chroma that noise and rounding alone would leave


@dataclass(frozen=True)
class Cleaned:
    """Its planes are (1 or 3, rows, columns), on the model's device."""

    grid: Grid
    whole: Tensor  # at the stream's own size
    octaves: list[Tensor]  # those that are finer than the cells, finest first
    planes: Tensor  # the rest, on the grid
    noise: float  # of each of the stream's values
    monochrome: bool  # a colour camera has turned grey, as under infrared light

    @property
    def raw(self) -> float:
        """From 0, for a stream that a codec has smoothed, to 1, for one that has kept its sensor's noise."""
        return _raw(self.noise)

    def noise_to_remove(self, shape: resampling.Shape) -> float:
        """Of each value, on a grid of that shape."""
        return self.raw * self.noise * self.grid.format.noise_left(shape)


def _raw(noise: float) -> float:
    return min(1.0, max(0.0, noise / _FAINT_NOISE - 1))


class _Sensor:
    """What depends on the stream's format."""

    def __init__(self, format: StreamFormat, texture: Texture, learned: LearnedParameters, pyramid: Pyramid) -> None:
        self.grid = Grid(format, texture)
        self._pyramid = pyramid
        levels = pyramid.shapes[: Pyramid.CELLS + 1]
        self._level = max((level for level, shape in enumerate(levels) if format.fits_in(shape)), default=0)
        on_level = self.grid.shape if self._level == Pyramid.CELLS else levels[self._level]
        self._to_level = self.grid.between(format.shape, on_level)
        mean = format.channels_of(resampling.downsample(texture.mean.permute(2, 0, 1), format.shape)).cpu().contiguous()
        self._recent = mean.clone()
        self.noise_estimator = NoiseEstimator(self._roughness(texture, learned).cpu(), mean)
        self.frames_seen = 0

    def _roughness(self, texture: Texture, learned: LearnedParameters) -> Tensor:
        """The scene's own, (3, rows, columns), as learned on the nearest grid."""
        learned_on = [learned.statistics.haar_variance_16x.unflatten(1, (max(texture.block_shape[0] - 1, 1), -1))]
        learned_on += [learned.statistics.haar_variance_8x, learned.statistics.haar_variance_4x]
        return min(learned_on, key=lambda planes: abs(math.log((planes.shape[1] + 1) / self.grid.format.shape[0])))

    def repaired(self, planes: Tensor, noise: float) -> Tensor:
        """A lost value takes its recent mean. One at 0 or 255 stands for all beyond it, and becomes their mean."""
        lowest, highest = planes.aminmax()
        if _raw(noise) and not 0 < lowest <= highest < 255:
            side = (planes == 255).float() - (planes == 0).float()
            clipped = side.nonzero(as_tuple=True)
            recent = self._recent[clipped].clamp(0, 255)
            margin = torch.minimum(recent, 255 - recent).clamp_max(5 * noise) / noise
            hazard = math.sqrt(2 / math.pi) / (torch.erfc(margin / math.sqrt(2)) * (margin.square() / 2).exp())
            side[clipped] *= noise * (hazard - margin)
            planes = side.add_(planes)
        if lowest.isnan():
            planes = torch.where(planes.isnan(), self._recent, planes)
        self._recent.lerp_(planes, _RECENT)
        return planes

    def split(self, planes: Tensor) -> list[Tensor]:
        """A stream between two levels of the pyramid is enlarged to the finer one."""
        return self._pyramid.split(self._to_level(planes), self._level)


class Cleaner:
    def __init__(self, texture: Texture, learned: LearnedParameters, pyramid: Pyramid, noise: float | None) -> None:
        self._texture = texture
        self._learned = learned
        self._pyramid = pyramid
        self._estimating = noise is None
        self.noise = DEFAULT_NOISE if noise is None else float(noise)  # of the stream's values
        self._sensor: _Sensor | None = None
        self._had_colour = False

    def skip(self) -> None:
        if self._sensor is not None:
            self._sensor.noise_estimator.update(None)

    def clean(self, planes: Tensor) -> Cleaned:
        """RGB that has never had colour is a grey stream in a colour format. Its colour is the model's to infer."""
        self._had_colour = len(planes) == 3 and (self._had_colour or not is_neutral(planes))
        planes = planes if self._had_colour else luma_of(planes)[None]
        format = StreamFormat((planes.shape[1], planes.shape[2]), self._had_colour)
        if self._sensor is None or self._sensor.grid.format != format:
            self._sensor = _Sensor(format, self._texture, self._learned, self._pyramid)
        planes = self._sensor.repaired(planes, self.noise)
        if self._estimating:
            self._follow_noise(self._sensor, planes)
        monochrome = format.colour and self._is_monochrome(planes)
        whole = planes.to(self._texture.device, copy=True)
        *octaves, on_grid = self._sensor.split(whole)
        return Cleaned(self._sensor.grid, whole, octaves, on_grid, self.noise, monochrome)

    def _is_monochrome(self, planes: Tensor) -> bool:
        """Judged on some squares of values, whose means have little noise."""
        side = min(QUARTER_SCALE, *planes.shape[1:])
        stride = max(side, min(planes.shape[1:]) // 32)
        pooled = torch.nn.functional.avg_pool2d(planes, side, stride)
        chroma = float((pooled - luma(pooled, 0)).square().mean())
        return chroma < _NOISE_MARGIN * (self.noise**2 + 1) / side**2

    def _follow_noise(self, sensor: _Sensor, planes: Tensor) -> None:
        sensor.noise_estimator.update(planes)
        sensor.frames_seen += 1
        if sensor.frames_seen <= 8 or sensor.frames_seen == 16 or sensor.frames_seen % 32 == 0:
            estimate = sensor.noise_estimator.estimate() / sensor.grid.format.luma_noise
            if sensor.frames_seen == 1 or abs(math.log(estimate / self.noise)) > math.log(_RETUNE):
                self.noise = estimate
