"""Sampling a frame's detail: blend the texels that the tiles follow, and scale them to the envelope."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture import resampling
from ...texture.camera import CELL
from ...texture.texture import Texture
from ..learned import Bank
from ..network import Weights
from . import bank as texel
from . import cues
from .liveliness import Liveliness, Unexplained
from .tracks import HOP, Follower, Tracks

_COARSE_POWER = 2.5
_COLOUR_POWER = 2.5
_COARSE_MAKE_UP = 1.5  # agreement with the observation takes away part of a shifted residual's coarsest octave


class _Layer(NamedTuple):
    """Every other tile in both directions. These cover the frame once, and four such layers make all tiles."""

    tile: Tensor  # (cell rows, cell columns): the flat number of each cell's tile
    window: Tensor  # (cell rows, cell columns, 18)


def _layers(shape: resampling.Shape, device: torch.device) -> list[_Layer]:
    def tiles(cells: int, parity: int) -> Tensor:
        return (torch.arange(cells) + (1 - parity) * HOP) // (2 * HOP) * 2 + parity

    def window(cells: int, parity: int) -> Tensor:
        """Squared windows of the two parities sum to 1, so independent residuals keep their variance."""
        place = (torch.arange(CELL * cells) + 0.5) / (CELL * HOP)
        return torch.cos(math.pi / 2 * (place - parity)).abs()

    rows, columns = shape
    return [
        _Layer(
            tile=(tiles(rows, down)[:, None] * (columns // HOP + 1) + tiles(columns, right)).to(device),
            window=texel.per_texel(window(rows, down)[:, None] * window(columns, right)).to(device),
        )
        for down, right in product((0, 1), (0, 1))
    ]


@dataclass(frozen=True)
class Detail:
    """One frame's sampled detail at full strength."""

    luma: Tensor  # (height, width)
    colour: Tensor  # (3, cell rows, cell columns), with no luma

    def planes(self, realism: float) -> Tensor:
        """RGB (3, height, width). Coarse detail and colour cost much error for little realism, so they come in last."""
        _, rows, columns = self.colour.shape
        coarse = resampling.smooth(resampling.shrink(self.luma[None], (rows, columns)))
        coarse_gain = _COARSE_MAKE_UP * realism**_COARSE_POWER
        cells = realism**_COLOUR_POWER * self.colour + (coarse_gain - realism) * coarse
        return functional.interpolate(cells[None], self.luma.shape, mode="bilinear")[0].add_(self.luma, alpha=realism)


class Sampler:
    def __init__(self, texture: Texture, bank: Bank, envelope: Weights, seed: int) -> None:
        self._shape = texture.shape
        self._bank = bank
        self._envelope = envelope
        self._texels = bank.texels.flatten(0, 3)
        self._reader = cues.CueReader(texture.mean_cells)
        self._liveliness = Liveliness()
        self._follower = Follower(bank, seed)
        self._layers = _layers(texture.cell_shape, texture.device)
        self._cell_numbers = torch.arange(math.prod(texture.cell_shape), device=texture.device).view(texture.cell_shape)

    def sample(self, cells: Tensor, unexplained: Unexplained | None) -> Detail:
        """The next frame's detail. `cells` is its least-error picture less the mean frame."""
        seen = self._reader.read(cells)
        envelope = cues.log_variance(self._envelope, seen.activity[None], self._bank.usual_envelope)
        self._follower.step(cues.guides(seen.look[None], envelope)[0])
        texels, correction = self._blend()
        if unexplained is not None:
            self._liveliness.push(unexplained, envelope)
        variance = envelope.exp() * self._liveliness.gain(self._bank.usual_liveliness)
        strength = variance.sqrt() * correction / texel.STEPS_PER_DEVIATION
        luma = texel.refitted(texel.luma_of(texels), self._shape)
        return Detail(
            luma=luma * functional.interpolate(strength, self._shape, mode="bilinear")[0, 0],
            colour=texel.colour_of(texels) * cues.at_cells(strength)[0],
        )

    def _fetch(self, tracks: Tracks, share: Tensor, layer: _Layer) -> Tensor:
        sources = self._follower.origin(tracks).flatten()[layer.tile] + self._cell_numbers
        texels = self._texels.index_select(0, sources.flatten()).view_as(layer.window)
        return texels.float().mul_(share.flatten()[layer.tile, None])

    def _blend(self) -> tuple[Tensor, Tensor]:
        """The weighted sum of all tiles' texels, and the gain that gives it the sum of their energies.

        Neighbours that follow the same track add up in amplitude, and would be up to twice as strong without it.
        """
        follower = self._follower
        total = torch.zeros_like(self._layers[0].window)
        energy = torch.zeros_like(total)
        for layer in self._layers:
            for tracks, share in ((follower.current, follower.angle.sin()), (follower.previous, follower.angle.cos())):
                part = self._fetch(tracks, share, layer).mul_(layer.window)
                total += part
                energy.addcmul_(part, part)
        energies = torch.stack([energy.sum(2), total.square().sum(2)])
        wanted, got = resampling.smooth(functional.avg_pool2d(energies, 2)) + 1
        return total, (wanted / got).sqrt().clamp_max(1.5)
