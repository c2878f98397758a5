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
from .tracks import HOP, Follower

_COARSE_POWER = 4.5
_COLOUR_POWER = 4.0
_COARSE_MAKE_UP = 1.5  # agreement with the observation takes away part of a shifted residual's coarsest octave


class _Layer(NamedTuple):
    """Every other tile in both directions. These cover the frame once, and four such layers make all tiles."""

    tile: Tensor  # (cells,): the flat number of each cell's tile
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
            tile=(tiles(rows, down)[:, None] * (columns // HOP + 1) + tiles(columns, right)).flatten().to(device),
            window=texel.per_texel(window(rows, down)[:, None] * window(columns, right)).to(device),
        )
        for down, right in product((0, 1), (0, 1))
    ]


@dataclass(frozen=True)
class Detail:
    """One frame's sampled detail at full strength."""

    luma: Tensor  # (height, width)
    coarse: Tensor  # (cell rows, cell columns): the coarsest octaves of `luma`
    colour: Tensor  # (3, cell rows, cell columns), with no luma
    enlarge: resampling.Resampler

    def planes(self, realism: float) -> Tensor:
        """RGB (3, height, width). Coarse detail and colour cost much error for little realism, so they come in last."""
        coarse_gain = _COARSE_MAKE_UP * realism**_COARSE_POWER
        cells = realism**_COLOUR_POWER * self.colour + (coarse_gain - realism) * self.coarse
        return self.enlarge(cells).add_(self.luma, alpha=realism)


class _Blended(NamedTuple):
    texels: Tensor  # the weighted sum of all tiles'
    # Neighbours that follow the same track add up in amplitude, and would be up to twice as strong without this gain.
    correction: Tensor


class Sampler:
    def __init__(self, texture: Texture, bank: Bank, envelope: Weights, seed: int) -> None:
        self._shape = texture.shape
        self._bank = bank
        self._envelope = envelope
        self._texels = bank.texels.flatten(0, 3).half()
        self._ones = torch.ones(self._texels.shape[1], device=texture.device)
        self._enlarge = resampling.bicubic(texture.cell_shape, texture.shape, texture.device)
        self._reader = cues.CueReader(texture.mean_cells)
        self._liveliness = Liveliness()
        self._follower = Follower(bank, seed)
        self._layers = _layers(texture.cell_shape, texture.device)
        self._cell_numbers = torch.arange(math.prod(texture.cell_shape), device=texture.device)[:, None]

    def sample(self, cells: Tensor, unexplained: Unexplained | None) -> Detail:
        """The next frame's detail. `cells` is its least-error picture less the mean frame."""
        seen = self._reader.read(cells)
        envelope = cues.log_variance(self._envelope, seen.activity[None], self._bank.usual_envelope)
        self._follower.step(cues.guides(seen.look[None], envelope)[0])
        blended = self._blend()
        if unexplained is not None:
            self._liveliness.push(unexplained, envelope)
        variance = envelope.exp() * self._liveliness.gain(self._bank.usual_liveliness)
        strength = cues.at_cells(variance.sqrt() * blended.correction / texel.STEPS_PER_DEVIATION)[0, 0]
        cells = texel.cell_means(blended.texels) * strength
        return Detail(
            luma=self._enlarge(strength).mul_(texel.refitted(texel.luma_of(blended.texels), self._shape)),
            coarse=resampling.smooth(cells[0]),
            colour=cells[1:],
            enlarge=self._enlarge,
        )

    def _blend(self) -> _Blended:
        follower = self._follower
        origins = torch.stack([follower.origin(follower.current), follower.origin(follower.previous)], -1).flatten(0, 1)
        shares = torch.stack([follower.angle.sin(), follower.angle.cos()], -1).flatten(0, 1).half()
        total = torch.zeros_like(self._layers[0].window)
        wanted = torch.zeros_like(total[..., 0])
        for layer in self._layers:
            sources = origins.index_select(0, layer.tile).add_(self._cell_numbers)
            weights = shares.index_select(0, layer.tile)
            faded = functional.embedding_bag(sources, self._texels, per_sample_weights=weights, mode="sum")
            part = faded.float().view_as(total).mul_(layer.window)
            total += part
            wanted += part.square_() @ self._ones
        energies = torch.stack([wanted, total.square() @ self._ones])
        wanted, got = resampling.smooth(functional.avg_pool2d(energies, 2)) + 1
        return _Blended(total, (wanted / got).sqrt().clamp_max(1.5))
