"""The cleaning stage: repair an observation, and follow its noise and whether it has colour. All on the CPU."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.names import DEFAULT_NOISE
from ...texture import resampling
from ...texture.camera import luma
from ...texture.texture import Texture
from ..learned import Learned
from ..stream import StreamFormat, is_neutral, luma_of
from .noise_level import NoiseEstimator

_RETUNE = 1.12  # the ratio by which a noise estimate must move before it is followed
_RECENT = 0.3  # the rate of the running mean that stands in for lost values
_FAINT_COLOUR = 0.1  # a mean square chroma that only rounding leaves
_NOISE_MARGIN = 1.5  # times the chroma that noise alone would leave


@dataclass(frozen=True)
class Cleaned:
    format: StreamFormat
    planes: Tensor  # (1 or 3, rows, columns)
    noise: float  # of each value
    monochrome: bool  # a colour camera has turned grey, as under infrared light


class _Sensor:
    """What depends on the stream's format."""

    def __init__(self, format: StreamFormat, texture: Texture, learned: Learned) -> None:
        self.format = format
        self.mean = format.channels_of(resampling.shrink(texture.mean.permute(2, 0, 1), format.shape)).cpu()
        self._recent = self.mean.clone()
        self.noise_estimator = NoiseEstimator(self._roughness(texture, learned).cpu(), format.shape)
        self.frames_seen = 0

    def _roughness(self, texture: Texture, learned: Learned) -> Tensor:
        """The scene's own, (3, rows, columns), as learned on the nearest grid."""
        learned_on = [learned.regression.roughness_variance.unflatten(1, (max(texture.block_shape[0] - 1, 1), -1))]
        learned_on += [learned.link.pair_roughness, learned.link.cell_roughness]
        return min(learned_on, key=lambda planes: abs(math.log((planes.shape[1] + 1) / self.format.shape[0])))

    def repaired(self, planes: Tensor, noise: float) -> Tensor:
        """A lost value takes its recent mean. One at 0 or 255 stands for all beyond it, and becomes their mean."""
        lowest, highest = planes.aminmax()
        if not 0 < lowest <= highest < 255:
            side = (planes == 255).float() - (planes == 0).float()
            clipped = side.nonzero(as_tuple=True)
            recent = self._recent[clipped].clamp(0, 255)
            margin = torch.minimum(recent, 255 - recent).clamp_max(5 * noise) / max(noise, 1e-6)
            hazard = math.sqrt(2 / math.pi) / (torch.erfc(margin / math.sqrt(2)) * (margin.square() / 2).exp())
            side[clipped] *= noise * (hazard - margin)
            planes = torch.where(planes.isnan(), self._recent, side.add_(planes))
        self._recent.lerp_(planes, _RECENT)
        return planes


class Cleaner:
    def __init__(self, texture: Texture, learned: Learned, noise: float | None) -> None:
        self._texture = texture
        self._learned = learned
        self._estimating = noise is None
        self.noise = DEFAULT_NOISE if noise is None else noise  # of the stream's values
        self._sensor: _Sensor | None = None
        self._had_colour = False

    def skip(self) -> None:
        if self._sensor is not None:
            self._sensor.noise_estimator.push(None)

    def clean(self, planes: Tensor) -> Cleaned:
        """RGB that has never had colour is a grey stream in a colour format. Its colour is the model's to infer."""
        self._had_colour = len(planes) == 3 and (self._had_colour or not is_neutral(planes))
        planes = planes if self._had_colour else luma_of(planes)[None]
        format = StreamFormat((planes.shape[1], planes.shape[2]), self._had_colour)
        if self._sensor is None or self._sensor.format != format:
            self._sensor = _Sensor(format, self._texture, self._learned)
        planes = self._sensor.repaired(planes, self.noise)
        if self._estimating:
            self._follow_noise(self._sensor, planes)
        return Cleaned(format, planes, self.noise, format.colour and self._is_monochrome(planes))

    def _is_monochrome(self, planes: Tensor) -> bool:
        side = min(4, *planes.shape[1:])
        pooled = functional.avg_pool2d(planes, side)
        chroma = float((pooled - luma(pooled, 0)).square().mean())
        return chroma < _FAINT_COLOUR + _NOISE_MARGIN * (self.noise / side) ** 2

    def _follow_noise(self, sensor: _Sensor, planes: Tensor) -> None:
        sensor.noise_estimator.push(luma_of(planes - sensor.mean))
        sensor.frames_seen += 1
        if sensor.frames_seen <= 8 or sensor.frames_seen % 16 == 0:
            estimate = sensor.noise_estimator.estimate() / sensor.format.luma_noise
            if sensor.frames_seen == 1 or abs(math.log(estimate / self.noise)) > math.log(_RETUNE):
                self.noise = estimate
