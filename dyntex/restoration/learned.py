"""What restoration learns of a scene beyond its texture. A model file holds these arrays, group by group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.names import BLOCK
from ..texture.grids import BLOCK_AT_QUARTER, luma
from ..texture.quantiles import QuantileTable
from ..texture.regions import Region
from ..texture.resampling import Shape, downsample, box_blur
from ..texture.texture import Texture
from .network import GridNetwork, Weights

NOISE_LEVELS = (1.5, 6.0, 24.0)  # the regression is learned at these, and interpolated in the logarithm
FORECAST_LAGS = (1, 2, 4, 8, 16, 32, 64)
BLOCK_VALUES = 3 * BLOCK_AT_QUARTER**2  # a block's colour cells
LINEAR_FEATURES = 43
FEATURES = LINEAR_FEATURES + 16
HISTORY_PLANES = 10
GUIDE_PLANES = 4

CORRECTOR = GridNetwork(inputs=2 * BLOCK_VALUES + HISTORY_PLANES + 1, width=64, depth=3, outputs=BLOCK_VALUES)
ENVELOPE = GridNetwork(inputs=7, width=16, depth=2, outputs=1)


@dataclass(frozen=True)
class Regression:
    """The local regression, and the scene's statistics on frames that the factors have not seen."""

    residual_variance: Tensor  # of each block's observation, beyond the factors and the sensor's noise
    roughness_variance: Tensor  # see clean/noise_level.py
    weights: Tensor  # int8, for each noise level and block
    weight_steps: Tensor  # what an integer of each row stands for
    trust: Tensor  # in the latent filter's cells
    fine_gain: Tensor  # how much of the factors' detail below a cell holds on new frames
    usual_step: Tensor  # RMS change between restored frames
    forecast: Tensor  # for each lag, the weights of the last frame and of the latent prediction


@dataclass(frozen=True)
class Link:
    """What noise and finer streams call for."""

    usual_flicker: Tensor  # see estimate/steady.py
    cell_roughness: Tensor  # `roughness_variance` at scale 4, as planes
    pair_roughness: Tensor  # the same at scale 8
    colour_covariance: Tensor  # of the error of the least-error cells

    @property
    def tint(self) -> Tensor:
        """(3, 1, 1): the RGB that goes with one level of luma in this scene's detail, such as a flame's orange."""
        with_luma = luma(self.colour_covariance + 1e-3)
        return (with_luma / luma(with_luma))[:, None, None]


@dataclass(frozen=True)
class Bank:
    """Runs of consecutive training frames, block by block. See detail/bank.py."""

    texels: Tensor  # the residual over its envelope
    guides: Tensor  # what a picture is matched on
    usual_envelope: Tensor  # see detail/cues.py
    usual_departure: Tensor
    make_up: Tensor  # the gain that gives back what rare events and coarse rounding took from the texels
    fade_frames: Tensor  # the length of a crossfade between tracks


@dataclass(frozen=True)
class Learned:
    """A model of format 1 has no bank, and so no envelope; its corrector is a perceptron."""

    regression: Regression
    corrector: Weights
    link: Link
    bank: Bank | None
    envelope: Weights

    def arrays(self) -> dict[str, Tensor]:
        """By their names in the file."""
        groups = {
            "detail": vars(self.regression),
            "corrector": self.corrector,
            "link": vars(self.link),
            "bank": vars(self.bank) if self.bank else {},
            "envelope": self.envelope,
        }
        return {f"{group}.{name}": array for group, arrays in groups.items() for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor]) -> "Learned":
        def group(prefix: str) -> dict[str, Tensor]:
            return {name.split(".")[1]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}

        # Formats 2 and 3 hold one array more, which nothing reads.
        bank = Bank(*(group("bank")[field.name] for field in fields(Bank))) if group("bank") else None
        return cls(Regression(**group("detail")), group("corrector"), Link(**group("link")), bank, group("envelope"))

    def to(self, device: torch.device) -> "Learned":
        return Learned.from_arrays({name: array.to(device) for name, array in self.arrays().items()})


class Known(NamedTuple):
    """All that a model tells restoration about the scene."""

    texture: Texture
    learned: Learned
    quantiles: QuantileTable | None
    usual_motion: Tensor | None  # on the CPU, from format 4 on; see texture/motion_map.py
    excluded: Sequence[Region]

    def included(self) -> Tensor:
        """A map on the cells: 0 in and next to excluded regions, where only the stream is shown, and 1 elsewhere."""
        inside = torch.zeros(self.texture.shape)
        for region in self.excluded:
            inside[region.slices] = 1
        return (box_blur(downsample(inside, self.texture.quarter_shape)) < 1e-6).float().to(self.texture.device)


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype = torch.float32
    packed: bool = False  # see _support/packing.py


def layout(blocks: Shape, bank: tuple[int, int]) -> dict[str, Stored]:
    """The arrays of a file. `bank` is the number of runs and their length."""
    rows, columns = blocks
    count = rows * columns
    levels = len(NOISE_LEVELS)
    stored = {
        "detail.residual_variance": Stored((count,)),
        "detail.roughness_variance": Stored((3, max(rows - 1, 1) * max(columns - 1, 1))),
        "detail.weights": Stored((levels, count, LINEAR_FEATURES, BLOCK_VALUES), torch.int8, packed=True),
        "detail.weight_steps": Stored((levels, count, LINEAR_FEATURES, 1)),
        "detail.trust": Stored((levels, count)),
        "detail.fine_gain": Stored((levels,)),
        "detail.usual_step": Stored((levels,)),
        "detail.forecast": Stored((len(FORECAST_LAGS), 2)),
        "link.usual_flicker": Stored((1,)),
        "link.cell_roughness": Stored((3, BLOCK_AT_QUARTER * rows - 1, BLOCK_AT_QUARTER * columns - 1)),
        "link.pair_roughness": Stored((3, 2 * rows - 1, 2 * columns - 1)),
        "link.colour_covariance": Stored((3, 3)),
        "bank.texels": Stored((*bank, rows, columns, BLOCK, BLOCK), torch.int8, packed=True),
        "bank.guides": Stored((*bank, GUIDE_PLANES, 2 * rows, 2 * columns), torch.int8, packed=True),
        "bank.usual_envelope": Stored((2 * rows, 2 * columns)),
        "bank.usual_departure": Stored((rows, columns)),
        "bank.make_up": Stored((1,)),
        "bank.fade_frames": Stored((1,)),
    }
    for group, network in (("corrector", CORRECTOR), ("envelope", ENVELOPE)):
        stored |= {f"{group}.{name}": Stored(shape) for name, shape in network.shapes().items()}
    return stored


def interpolate(table: Tensor, knots: tuple[float, ...], value: float) -> Tensor:
    """The row of `table` for a value between evenly multiplying knots, clamped at the ends."""
    place = math.log(max(value, knots[0]) / knots[0]) / math.log(knots[1] / knots[0])
    place = min(place, len(knots) - 1)
    below = min(int(place), len(knots) - 2)
    return torch.lerp(table[below], table[below + 1], place - below)
