"""A synthetic clip of a wavy lake, so that the demo needs no footage.

The surface is a sum of waves with deep-water dispersion, omega^2 = g k. Each pixel's ray meets it in
perspective and is reflected, with Fresnel's weight, into a panorama of sky, clouds and a wooded shore.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from .._support.files import check_output
from .._support.progress import bar
from ..video import colour
from ..video.reading.clip import SYNTHETIC_COMMENT
from ..video.writing import encode

_FPS = Fraction(30)
_GRAVITY = 9.81
_EYE_METRES = 2.2
_HORIZON = 0.24  # as a share of the height, from the top
_FIELD = 0.62  # the tangent that the frame spans
_SKY_TOP = 0.9  # the panorama's highest elevation, as a tangent
_WAVES = 160
_WANDER = 0.22  # radians that the wind shifts each phase by in a frame; without it the lake is predictable for ever


def _clouds(generator: torch.Generator, rows: int, columns: int, first: tuple[int, int], octaves: int) -> Tensor:
    """Smooth noise with detail on several scales, of about unit variance."""
    total = torch.zeros(rows, columns)
    for octave in range(octaves):
        knots = torch.randn(1, 1, first[0] * 2**octave, first[1] * 2**octave, generator=generator)
        total += functional.interpolate(knots, (rows, columns), mode="bicubic")[0, 0] * 0.55**octave
    return total


def _panorama(generator: torch.Generator) -> Tensor:
    """(1, 3, elevation, azimuth), with row 0 on the horizon."""
    rows = 1024
    columns = 1536
    up = torch.linspace(0, _SKY_TOP, rows)[:, None]

    def paint(under: Tensor, rgb: tuple[float, float, float] | Tensor, cover: Tensor) -> Tensor:
        return under + (torch.as_tensor(rgb) - under) * cover.clamp(0, 1)[..., None]

    sky = paint(torch.tensor([250.0, 226, 196]).expand(rows, columns, 3), (150, 192, 232), up / 0.16)
    sky = paint(sky, (58, 116, 200), (up - 0.12) / 0.45)
    sky = paint(sky, (255, 250, 244), 0.6 * (_clouds(generator, rows, columns, (14, 7), 6) - 0.25))
    ridge = 0.075 + 0.018 * _clouds(generator, 1, columns, (1, 9), 6)
    sky = paint(sky, (112, 134, 156), (ridge - up) * 700)
    trees = (
        0.036 + 0.007 * _clouds(generator, 1, columns, (1, 12), 3) + 0.002 * _clouds(generator, 1, columns, (1, 260), 2)
    )
    leaves = torch.tensor([38.0, 66, 40]) * (1 + 0.2 * _clouds(generator, rows, columns, (130, 170), 3))[..., None]
    sky = paint(paint(sky, leaves, (trees - up) * 900), (140, 128, 100), (0.003 - up) * 900)
    return sky.permute(2, 0, 1)[None].contiguous()


def _look(panorama: Tensor, across: Tensor, up: Tensor) -> Tensor:
    """Colours (frames, pixels, 3) in the directions given as tangents (frames, pixels)."""
    grid = torch.stack([across / _FIELD, 2 * up.abs() / _SKY_TOP - 1], -1)[None]
    return functional.grid_sample(panorama, grid, padding_mode="border", align_corners=True)[0].permute(1, 2, 0)


def _frames(size: int, count: int, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(seed)
    panorama = _panorama(generator)
    centres = (torch.arange(size) + 0.5) / size
    down, across = torch.meshgrid((centres - _HORIZON) * _FIELD, (centres - 0.5) * _FIELD, indexing="ij")
    shore = int((centres < _HORIZON).sum())
    land = _look(panorama, across[:shore].reshape(1, -1), down[:shore].reshape(1, -1))
    down = down[shore:].flatten().clamp_min(1e-3)
    across = across[shore:].flatten()

    wavelength = 0.3 * 20 ** torch.rand(_WAVES, generator=generator)
    heading = 0.35 + 0.65 * torch.randn(_WAVES, generator=generator)
    k = 2 * math.pi / wavelength
    direction = torch.stack([heading.sin(), heading.cos()])
    slope = torch.exp(-((wavelength / 1.5).log() ** 2) / 2.5)
    slope *= 0.09 / slope.norm()
    distance = _EYE_METRES / down
    phase = (torch.stack([across * distance, distance], 1) @ (direction * k)).T
    # A pixel averages over its footprint, which hides the short waves in the distance.
    footprint = torch.stack([distance, distance / down], 1) * _FIELD / size
    visible = torch.exp(-(footprint.square() @ (direction * k).square()).T / 2)
    visible[visible < 1e-4] = 0  # denormal numbers are slow
    pattern = torch.cat([phase.cos() * visible, phase.sin() * visible])
    advance = (_GRAVITY * k).sqrt() / float(_FPS) + _WANDER * torch.randn(count, _WAVES, generator=generator)
    angles = 2 * math.pi * torch.rand(_WAVES, generator=generator) + advance.cumsum(0)

    for angle in angles.split(16):
        weights = torch.cat([angle.cos(), -angle.sin()], 1)
        tilt_across, tilt_away = (weights * (slope * direction).repeat(1, 2)[:, None]) @ pattern
        grazing = (down + tilt_away).clamp(0.002, 1)
        reflected = _look(panorama, across - 2 * grazing * tilt_across, down + 2 * tilt_away)
        fresnel = (0.12 + 0.88 * (1 - grazing) ** 4)[..., None]
        water = torch.lerp(torch.tensor([14.0, 52, 66]).expand_as(reflected), reflected, fresnel)
        yield torch.cat([land.expand(len(angle), -1, -1), water], 1).unflatten(1, (size, size)).clamp(0, 255)


def render_lake(output: Path, size: int, frames: int, seed: int = 0) -> None:
    """Write the lake as an MP4 of `size` x `size` pixels at 30 frames/s."""
    with (
        encode.video(
            check_output(output, force=False), encode.Encoding((size, size), _FPS, 14, {"comment": SYNTHETIC_COMMENT})
        ) as write,
        bar("Rendering the synthetic lake", frames) as progress,
    ):
        for rgb in _frames(size, frames, seed):
            write(colour.planes_of(rgb).numpy())
            progress.update(len(rgb))
