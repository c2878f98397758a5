"""The cleaning stage: repair an observation, follow its noise and its light, and centre it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.names import DEFAULT_NOISE
from ...texture import resampling
from ...texture.camera import BLOCK, CELL, luma
from ...texture.texture import Texture
from ..learned import Learned
from ..stream import Observation, StreamFormat
from .light import STEADY, Light, LightTracker
from .noise_level import NoiseEstimator

_RETUNE = 1.12  # the ratio by which a noise estimate must move before it is followed


@dataclass(frozen=True)
class Cleaned:
    """An observation in the model's light, less the mean frame's."""

    format: StreamFormat
    planes: Tensor  # (1 or 3, rows, columns) on the stream's grid
    noise: float  # of each value in `planes`
    blocks: Tensor  # (block rows, block columns): the paper's observation
    block_noise: float


class _Sensor:
    """What depends on the stream's format."""

    def __init__(self, format: StreamFormat, texture: Texture, learned: Learned) -> None:
        self.format = format
        self.mean = format.channels_of(resampling.shrink(texture.mean.permute(2, 0, 1), format.shape))
        self.from_cells = resampling.between(texture.cell_shape, format.shape, texture.shape, texture.device)
        self._to_blocks = resampling.between(format.shape, texture.block_shape, texture.shape, texture.device)
        self._recent = torch.zeros_like(self.mean)
        self.noise_estimator = NoiseEstimator(self._roughness(texture, learned), thin_out=format.scale < BLOCK)
        self.frames_seen = 0

    def _roughness(self, texture: Texture, learned: Learned) -> Tensor:
        planes = learned.regression.roughness_variance.unflatten(1, (max(texture.block_shape[0] - 1, 1), -1))
        if learned.link is not None and self.format.scale < BLOCK:
            planes = learned.link.cell_roughness if self.format.scale == CELL else learned.link.pair_roughness
        return functional.interpolate(planes[None], [max(side - 1, 1) for side in self.format.shape])[0].flatten(1)

    def luma(self, planes: Tensor) -> Tensor:
        return luma(planes, 0) if self.format.colour else planes[0]

    def blocks(self, planes: Tensor) -> Tensor:
        return self._to_blocks(self.luma(planes))

    def centred(self, planes: Tensor, noise: float) -> Tensor:
        """A lost value takes its recent mean. One at 0 or 255 stands for all beyond it, and becomes their mean."""
        recent = (self.mean + self._recent).clamp(0, 255)
        margin = torch.minimum(recent, 255 - recent).clamp_max(5 * noise) / max(noise, 1e-6)
        hazard = math.sqrt(2 / math.pi) / (torch.erfc(margin / math.sqrt(2)) * (margin.square() / 2).exp())
        side = (planes == 255).float() - (planes == 0).float()
        unclipped = planes + side * noise * (hazard - margin)
        centred = torch.where(planes.isnan(), self._recent, unclipped - self.mean)
        self._recent = torch.lerp(self._recent, centred, 0.3)
        return centred


class Cleaner:
    def __init__(self, texture: Texture, learned: Learned, noise: float | None) -> None:
        self._texture = texture
        self._learned = learned
        self._estimating = noise is None
        self.noise = DEFAULT_NOISE if noise is None else noise  # of the stream's values, in the observed light
        self._sensor: _Sensor | None = None
        self._tracker: LightTracker | None = None
        if learned.link is not None:
            self._tracker = LightTracker(texture, learned.regression.residual_variance, learned.link.light_covariance)

    @property
    def light(self) -> Light:
        return STEADY if self._tracker is None else self._tracker.light

    def skip(self) -> None:
        if self._sensor is not None:
            self._sensor.noise_estimator.push(None)

    def clean(self, observation: Observation, last_cells: Tensor) -> Cleaned:
        """`last_cells` is the last picture less the mean frame. It tells what the light may have clipped."""
        format = observation.format
        if self._sensor is None or self._sensor.format != format:
            self._sensor = _Sensor(format, self._texture, self._learned)
        sensor = self._sensor
        planes = sensor.centred(observation.planes, self.noise)
        if self._estimating:
            self._follow_noise(sensor, planes)
        block_share = format.luma_noise * format.scale / BLOCK
        scene = self._texture.mean_cells + last_cells
        if self._tracker is not None:
            self._tracker.follow(sensor.blocks(planes), scene, self.noise * block_share)
        light = self.light
        if light != STEADY:
            clipped_off = sensor.from_cells(format.channels_of(light.clipped_off(scene)))
            planes = light.undo(planes + sensor.mean + clipped_off) - sensor.mean
        noise = self.noise / _RETUNE ** round(math.log(light.gain, _RETUNE))
        return Cleaned(format, planes, noise, sensor.blocks(planes), noise * block_share)

    def _follow_noise(self, sensor: _Sensor, planes: Tensor) -> None:
        sensor.noise_estimator.push(sensor.luma(planes))
        sensor.frames_seen += 1
        if sensor.frames_seen <= 8 or sensor.frames_seen % 16 == 0:
            estimate = sensor.noise_estimator.estimate() / sensor.format.luma_noise
            if sensor.frames_seen == 1 or abs(math.log(estimate / self.noise)) > math.log(_RETUNE):
                self.noise = estimate
