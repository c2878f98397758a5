"""A synthetic clip of a wavy lake, so that the demo needs no footage.

The surface is a sum of sine waves with deep-water dispersion, omega^2 = g k. Each pixel's ray meets it in perspective,
and is reflected into a panorama of sky, clouds and a wooded shore, with a weight after Schlick's approximation of
Fresnel's. Directions are given as tangents of angles, and lengths in metres. The colours and the sizes of the clouds
and trees only set the scene's look, and nothing else depends on them.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from .._support.progress import bar
from ..video import colour
from ..video.reading.clip import SYNTHETIC_COMMENT
from ..video.writing.encode import Encoding
from ..video.writing.output import check_target, open_output

_FPS = Fraction(30)
_CRF = 14  # This quality keeps the codec's artefacts, which a model would learn, below what can be seen.
_FRAMES_AT_ONCE = 16

_EYE_HEIGHT = 2.2
_HORIZON = 0.24  # The horizon lies this share of the frame's height below its top.
_FIELD_OF_VIEW = 0.62  # The frame spans this tangent.
_SKY_TOP = 0.9  # The panorama reaches up to this tangent.
_PANORAMA_SHAPE = (1024, 1536)
_OCTAVE_GAIN = 0.55  # Each octave of fractal noise is this much weaker than the one before. Larger values look rougher.

_GRAVITY = 9.81
_WAVES = 160  # With fewer waves, the water shows a regular pattern.
_SHORTEST_WAVE = 0.3
_WAVELENGTH_RATIO = 20  # The longest wave is this many times the shortest.
_STEEPEST_WAVE = 1.5  # The waves' slopes follow a bell curve over the logarithm of the wavelength, centred here.
_SLOPE_SPREAD = 2.5  # This is twice the variance of that bell curve.
_RMS_SLOPE = 0.09  # A steeper surface breaks the shore's reflection up entirely, and a flatter one is a mirror.
_WIND_HEADING = (0.35, 0.65)  # The waves' headings have this mean and standard deviation, in radians.
# The wind shifts each wave's phase by a random step of this many radians in every frame. Without it the lake could be
# predicted for ever, and with much more it would flicker.
_PHASE_NOISE = 0.22
_HEAD_ON_REFLECTANCE = 0.12  # Real water has 0.02, which would leave the foreground too dark to show any waves.
_WATER_COLOUR = (14, 52, 66)


def _rgb(*levels: float) -> Tensor:
    return torch.tensor(levels, dtype=torch.float32)


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32)


def _uniform(generator: torch.Generator, count: int) -> Tensor:
    return torch.rand(count, generator=generator, dtype=torch.float32)


def _fractal_noise(generator: torch.Generator, shape: tuple[int, int], knots: tuple[int, int], octaves: int) -> Tensor:
    """Return smooth noise of about unit variance. Its first octave has (rows, columns) `knots`, and each next twice."""
    total = torch.zeros(shape, dtype=torch.float32)
    for octave in range(octaves):
        values = _normal(generator, 1, 1, knots[0] * 2**octave, knots[1] * 2**octave)
        total += functional.interpolate(values, shape, mode="bicubic")[0, 0] * _OCTAVE_GAIN**octave
    return total


def _paint(under: Tensor, paint: Tensor, opacity: Tensor) -> Tensor:
    """Blend a colour over an RGB picture. The opacity is clipped to 0..1, so a steep ramp makes a sharp edge."""
    return under + (paint - under) * opacity.clamp(0, 1)[..., None]


def _panorama(generator: torch.Generator) -> Tensor:
    """Paint the surroundings from back to front, as (1, 3, elevation, azimuth), with row 0 on the horizon."""
    rows, columns = _PANORAMA_SHAPE
    elevation = torch.linspace(0, _SKY_TOP, rows, dtype=torch.float32)[:, None]

    def skyline(knots: int, octaves: int) -> Tensor:
        return _fractal_noise(generator, (1, columns), (1, knots), octaves)

    # The sky runs from a warm haze through pale blue to deep blue, and has clouds on it.
    view = _paint(_rgb(250, 226, 196).expand(rows, columns, 3), _rgb(150, 192, 232), elevation / 0.16)
    view = _paint(view, _rgb(58, 116, 200), (elevation - 0.12) / 0.45)
    view = _paint(view, _rgb(255, 250, 244), 0.6 * (_fractal_noise(generator, _PANORAMA_SHAPE, (14, 7), 6) - 0.25))
    # A distant ridge, the trees and a beach each cover the view up to their own outline.
    ridge = 0.075 + 0.018 * skyline(9, 6)
    view = _paint(view, _rgb(112, 134, 156), (ridge - elevation) * 700)
    treetops = 0.036 + 0.007 * skyline(12, 3) + 0.002 * skyline(260, 2)
    leaves = _rgb(38, 66, 40) * (1 + 0.2 * _fractal_noise(generator, _PANORAMA_SHAPE, (130, 170), 3))[..., None]
    view = _paint(view, leaves, (treetops - elevation) * 900)
    view = _paint(view, _rgb(140, 128, 100), (0.003 - elevation) * 900)
    return view.permute(2, 0, 1)[None].contiguous()


def _sample_panorama(panorama: Tensor, across: Tensor, up: Tensor) -> Tensor:
    """Return the colours (frames, pixels, 3) in the directions (frames, pixels). The sign of `up` is ignored."""
    grid = torch.stack([across / _FIELD_OF_VIEW, 2 * up.abs() / _SKY_TOP - 1], -1)[None]
    return functional.grid_sample(panorama, grid, padding_mode="border", align_corners=True)[0].permute(1, 2, 0)


def _surface_slopes(
    generator: torch.Generator, across: Tensor, down: Tensor, size: int, count: int
) -> Iterator[Tensor]:
    """Yield the water's slope across and along the view, (2, frames, pixels), where the rays (pixels,) meet it.

    The slope is the sum over the waves of steepness * heading * cos(k . position + angle). By the addition theorem,
    that is one matrix product of the angles' cosines and sines with a pattern that does not change.
    """
    wavelength = _SHORTEST_WAVE * _WAVELENGTH_RATIO ** _uniform(generator, _WAVES)
    heading = _WIND_HEADING[0] + _WIND_HEADING[1] * _normal(generator, _WAVES)
    k = 2 * math.pi / wavelength
    direction = torch.stack([heading.sin(), heading.cos()])
    steepness = torch.exp(-((wavelength / _STEEPEST_WAVE).log() ** 2) / _SLOPE_SPREAD)
    steepness *= _RMS_SLOPE / steepness.norm()
    distance = _EYE_HEIGHT / down
    phase = (torch.stack([across * distance, distance], 1) @ (direction * k)).T
    # A pixel averages over its footprint on the water, which hides the short waves in the distance.
    footprint = torch.stack([distance, distance / down], 1) * _FIELD_OF_VIEW / size
    visibility = torch.exp(-(footprint.square() @ (direction * k).square()).T / 2)
    visibility[visibility < 1e-4] = 0  # These cannot be seen, and would become denormal numbers, which are slow.
    pattern = torch.cat([phase.cos() * visibility, phase.sin() * visibility])
    advance = (_GRAVITY * k).sqrt() / float(_FPS) + _PHASE_NOISE * _normal(generator, count, _WAVES)
    angles = 2 * math.pi * _uniform(generator, _WAVES) + advance.cumsum(0)
    for angle in angles.split(_FRAMES_AT_ONCE):
        weights = torch.cat([angle.cos(), -angle.sin()], 1)
        yield (weights * (steepness * direction).repeat(1, 2)[:, None]) @ pattern


def _frames(size: int, count: int, seed: int) -> Iterator[Tensor]:
    """Yield the lake as float RGB (frames, size, size, 3), in grey levels."""
    generator = torch.Generator().manual_seed(seed)
    panorama = _panorama(generator)
    centres = (torch.arange(size, dtype=torch.float32) + 0.5) / size
    down, across = torch.meshgrid(
        (centres - _HORIZON) * _FIELD_OF_VIEW, (centres - 0.5) * _FIELD_OF_VIEW, indexing="ij"
    )
    land_rows = int((centres < _HORIZON).sum())
    land = _sample_panorama(panorama, across[:land_rows].reshape(1, -1), down[:land_rows].reshape(1, -1))
    down = down[land_rows:].flatten().clamp_min(1e-3)  # A level ray would meet the water infinitely far away.
    across = across[land_rows:].flatten()
    for slope_across, slope_along in _surface_slopes(generator, across, down, size, count):
        # A mirror that tilts by a small angle turns the ray by twice that angle.
        grazing = (down + slope_along).clamp(0.002, 1)
        reflected = _sample_panorama(panorama, across - 2 * grazing * slope_across, down + 2 * slope_along)
        reflectance = (_HEAD_ON_REFLECTANCE + (1 - _HEAD_ON_REFLECTANCE) * (1 - grazing) ** 4)[..., None]
        water = torch.lerp(_rgb(*_WATER_COLOUR).expand_as(reflected), reflected, reflectance)
        yield torch.cat([land.expand(len(water), -1, -1), water], 1).unflatten(1, (size, size)).clamp(0, 255)


def render_lake(output: Path, size: int, frames: int, seed: int = 0) -> None:
    """Write the lake as a video of `size` x `size` pixels at 30 frames/s, tagged as synthetic."""
    encoding = Encoding((size, size), _FPS, _CRF, {"comment": SYNTHETIC_COMMENT})
    with (
        open_output(check_target(output, force=False), encoding) as video,
        bar("Rendering the synthetic lake", frames) as progress,
    ):
        for rgb in _frames(size, frames, seed):
            video.write(colour.planes_of(rgb))
            progress.update(len(rgb))
