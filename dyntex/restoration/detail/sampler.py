"""Sampling a frame's detail: blend the texels that the tiles follow, and scale them to the envelope."""

import math
from dataclasses import dataclass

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

_LATE_POWER = 4.0
_COLOUR_POWER = 1.5
_COLOUR_SHARE = 0.35  # borrowed colour seldom suits its new place, and at full strength shows as blotches
# Agreement with the observation takes away part of a shifted residual, the more the coarser.
_MIDDLE_MAKE_UP = 0.09
_COARSE_MAKE_UP = 1.3


@dataclass(frozen=True)
class Detail:
    """One frame's sampled detail at full strength."""

    luma: Tensor  # (height, width)
    middle: Tensor  # (cell rows, cell columns): the means of `luma`
    coarse: Tensor  # the same, smoothed
    colour: Tensor  # (3, cell rows, cell columns), with no luma
    enlarge: resampling.Resampler

    def planes(self, realism: float) -> Tensor:
        """RGB (3, height, width). Coarse detail costs much error for little realism, so it comes in last."""
        late = realism**_LATE_POWER
        luma = late * _MIDDLE_MAKE_UP * self.middle + (late * _COARSE_MAKE_UP - realism) * self.coarse
        cells = luma + _COLOUR_SHARE * realism**_COLOUR_POWER * self.colour
        return self.enlarge(cells).add_(self.luma, alpha=realism)


class _Blender:
    """The frame is a grid of squares, each between the centres of four tiles, its corners."""

    def __init__(self, bank: Bank) -> None:
        _, _, rows, columns, _ = bank.texels.shape
        device = bank.texels.device
        self._texels = bank.texels.flatten(0, 3).half()
        self._grid = rows // HOP, columns // HOP
        numbers = torch.arange(rows * columns, device=device).view(-1, HOP, columns // HOP, HOP)
        self._cells = numbers.transpose(1, 2).reshape(-1, 1, HOP * HOP, 1)  # (squares, corners, cells, tracks)
        angle = math.pi / 2 * (torch.arange(CELL * HOP) + 0.5) / (CELL * HOP)
        sides = angle.cos(), angle.sin()  # their squares sum to 1, so independent residuals keep their variance
        windows = [texel.per_texel(down[:, None] * right) for down in sides for right in sides]
        self._windows = torch.stack(windows).flatten(1).to(device)  # (corners, values of a square)
        self._window_pairs = (self._windows[:, None] * self._windows).flatten(0, 1)

    def __call__(self, follower: Follower) -> Tensor:
        """Texels (cell rows, cell columns, 18)."""
        origins = _corners(follower.origin(follower.current), follower.origin(follower.previous))
        shares = _corners(follower.angle.sin(), follower.angle.cos()).half()
        sources = origins + self._cells
        weights = shares.expand_as(sources).flatten(0, 2)
        faded = functional.embedding_bag(sources.flatten(0, 2), self._texels, per_sample_weights=weights, mode="sum")
        parts = faded.float().view(len(sources), *self._windows.shape)  # (squares, corners, values)
        # Tiles that follow the same track add up in amplitude. The gain gives the sum the energy of its parts.
        products = parts @ parts.mT
        wanted = products.diagonal(dim1=1, dim2=2) @ self._windows.square()
        got = products.flatten(1) @ self._window_pairs
        gain = wanted.add_(1).div_(got.add_(1)).clamp_(0.25, 2).sqrt_()
        first, *others = zip(parts.unbind(1), self._windows, strict=True)
        total = torch.mul(*first)
        for part, window in others:
            total.addcmul_(part, window)
        squares = total.mul_(gain).view(*self._grid, HOP, HOP, -1)
        return squares.transpose(1, 2).flatten(0, 1).flatten(1, 2)


def _corners(current: Tensor, previous: Tensor) -> Tensor:
    """Two values for each tile, as (squares, corners, 1, 2)."""
    both = torch.stack([current, previous], -1)
    corners = torch.stack([both[:-1, :-1], both[:-1, 1:], both[1:, :-1], both[1:, 1:]], 2)
    return corners.flatten(0, 1)[:, :, None]


class Sampler:
    def __init__(self, texture: Texture, bank: Bank, envelope: Weights, seed: int) -> None:
        self._shape = texture.shape
        self._bank = bank
        self._envelope = envelope
        self._enlarge = resampling.bicubic(texture.cell_shape, texture.shape, texture.device)
        self._reader = cues.CueReader(texture.mean_cells)
        self._calm_envelope = cues.Calm(bank.fade_frames, cues.SLOW_FOR_ENVELOPE)
        self._calm_texels = cues.Calm(bank.fade_frames, cues.SLOW_FOR_TEXELS)
        self._liveliness = Liveliness()
        self._follower = Follower(bank, seed)
        self._blend = _Blender(bank)

    def sample(self, cells: Tensor, unexplained: Unexplained | None, gain: Tensor) -> Detail:
        """The next frame's detail. `cells` is what moves in its least-error picture; `gain` is a map on them."""
        seen = self._reader.read(cells)
        usual = cues.Usual(self._bank.usual_envelope, self._bank.usual_departure)
        expected = cues.log_variance(self._envelope, seen.activity[None], seen.departure[None], usual)
        envelope = self._calm_envelope.push(expected)
        self._follower.step(cues.guides(seen.look[None], envelope)[0])
        texels = self._calm_texels.push(self._blend(self._follower))
        if unexplained is not None:
            self._liveliness.push(unexplained, envelope)
        variance = envelope.exp() * self._liveliness.gain(self._bank.usual_liveliness)
        strength = cues.doubled(variance.sqrt() * self._bank.make_up / texel.STEPS_PER_DEVIATION)[0, 0] * gain
        means = texel.cell_means(texels) * strength
        return Detail(
            luma=self._enlarge(strength).mul_(texel.refitted(texel.luma_of(texels), self._shape)),
            middle=means[0],
            coarse=resampling.smooth(means[0]),
            colour=means[1:],
            enlarge=self._enlarge,
        )
