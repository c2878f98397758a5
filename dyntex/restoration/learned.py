"""What restoration learns of a scene beyond its texture. A model file holds these arrays, group by group."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import torch
from torch import Tensor

from ..texture.camera import CELL, CELLS_ACROSS
from ..texture.resampling import Shape
from .network import GridNetwork, Weights

NOISE_LEVELS = (1.5, 6.0, 24.0)  # the regression is learned at these, and interpolated in the logarithm
FORECAST_LAGS = (1, 2, 4, 8, 16, 32, 64)
BLOCK_VALUES = 3 * CELLS_ACROSS**2  # a block's colour cells
LINEAR_FEATURES = 43
FEATURES = LINEAR_FEATURES + 16
HISTORY_PLANES = 10
TEXEL_VALUES = CELL**2 + 2  # a cell's luma, pixel by pixel, and its two colour differences
GUIDE_PLANES = 4

CORRECTOR = GridNetwork(inputs=2 * BLOCK_VALUES + HISTORY_PLANES + 1, width=64, depth=3, outputs=BLOCK_VALUES)
ENVELOPE = GridNetwork(inputs=7, width=16, depth=2, outputs=1)
_PERCEPTRON_WIDTH = 128
_RETIRED = ("detail.innovation_variance", "link.light_covariance")  # in formats 1 and 2


@dataclass(frozen=True)
class Regression:
    """The local regression, and the scene's statistics on frames that the factors have not seen."""

    residual_variance: Tensor  # of each block's observation, beyond the factors and the sensor's noise
    roughness_variance: Tensor  # see clean/noise_level.py
    weights: Tensor  # for each noise level and block
    trust: Tensor  # in the latent filter's cells
    fine_gain: Tensor  # how much of the factors' detail below a cell holds on new frames
    usual_step: Tensor  # RMS change between restored frames
    forecast: Tensor  # for each lag, the weights of the last frame and of the latent prediction


@dataclass(frozen=True)
class Perceptron:
    """The corrector of format 1, which sees one block at a time. Each layer's last row is its bias."""

    layer1: Tensor
    layer2: Tensor
    layer3: Tensor


@dataclass(frozen=True)
class Link:
    """What noise and finer streams call for."""

    usual_flicker: Tensor  # see estimate/steady.py
    cell_roughness: Tensor  # `roughness_variance` at scale 4, as planes
    pair_roughness: Tensor  # the same at scale 8
    colour_covariance: Tensor  # of the error of the least-error cells


@dataclass(frozen=True)
class Bank:
    """Runs of consecutive training frames, cell by cell. See detail/bank.py."""

    texels: Tensor  # the residual over its envelope
    guides: Tensor  # what a picture is matched on
    usual_envelope: Tensor  # see detail/cues.py
    usual_departure: Tensor
    usual_liveliness: Tensor  # see detail/liveliness.py
    make_up: Tensor  # the gain that gives back the energy of rare events, which texels lose
    fade_frames: Tensor  # the length of a crossfade between tracks


@dataclass(frozen=True)
class Learned:
    """A model of format 1 has the regression and the perceptron. Later ones have all but the perceptron."""

    regression: Regression
    perceptron: Perceptron | None = None
    corrector: Weights | None = None
    link: Link | None = None
    bank: Bank | None = None
    envelope: Weights | None = None
    retired: Mapping[str, Tensor] = field(default_factory=dict)  # of an earlier format: unused, but saved again

    def arrays(self) -> dict[str, Tensor]:
        """By their names in the file."""
        groups = {
            "detail": vars(self.regression) | (vars(self.perceptron) if self.perceptron else {}),
            "corrector": self.corrector or {},
            "link": vars(self.link) if self.link else {},
            "bank": vars(self.bank) if self.bank else {},
            "envelope": self.envelope or {},
        }
        used = {f"{group}.{name}": array for group, arrays in groups.items() for name, array in arrays.items()}
        return used | dict(self.retired)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor]) -> "Learned":
        retired = {name: array for name, array in arrays.items() if name in _RETIRED}
        used = {name: array for name, array in arrays.items() if name not in _RETIRED}

        def group(prefix: str) -> dict[str, Tensor]:
            return {name.split(".")[1]: array for name, array in used.items() if name.startswith(f"{prefix}.")}

        detail = {name: array.float() for name, array in group("detail").items()}
        regression = Regression(**{one.name: detail.pop(one.name) for one in fields(Regression)})
        if detail:
            return cls(regression, perceptron=Perceptron(**detail), retired=retired)
        return cls(
            regression,
            corrector=group("corrector"),
            link=Link(**group("link")),
            bank=Bank(**group("bank")),
            envelope=group("envelope"),
            retired=retired,
        )

    def to(self, device: torch.device) -> "Learned":
        return Learned.from_arrays({name: array.to(device) for name, array in self.arrays().items()})


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype = torch.float32


def layout(blocks: Shape, bank: tuple[int, int] | None, format_version: int) -> dict[str, Stored]:
    """The arrays of a file. `bank` is the number of runs and their length, or None for format 1."""
    stored = _every_array(blocks, bank)
    return {name: one for name, one in stored.items() if format_version < 3 or name not in _RETIRED}


def _every_array(blocks: Shape, bank: tuple[int, int] | None) -> dict[str, Stored]:
    rows, columns = blocks
    count = rows * columns
    levels = len(NOISE_LEVELS)
    stored = {
        "detail.residual_variance": Stored((count,)),
        "detail.innovation_variance": Stored((count,)),
        "detail.roughness_variance": Stored((3, max(rows - 1, 1) * max(columns - 1, 1))),
        "detail.weights": Stored((levels, count, LINEAR_FEATURES, BLOCK_VALUES), torch.float16),
        "detail.trust": Stored((levels, count)),
        "detail.fine_gain": Stored((levels,)),
        "detail.usual_step": Stored((levels,)),
        "detail.forecast": Stored((len(FORECAST_LAGS), 2)),
    }
    if bank is None:
        return stored | {
            "detail.layer1": Stored((FEATURES + 2 * BLOCK_VALUES + 2, _PERCEPTRON_WIDTH)),
            "detail.layer2": Stored((_PERCEPTRON_WIDTH + 1, _PERCEPTRON_WIDTH)),
            "detail.layer3": Stored((_PERCEPTRON_WIDTH + 1, BLOCK_VALUES)),
        }
    for group, network in (("corrector", CORRECTOR), ("envelope", ENVELOPE)):
        stored |= {f"{group}.{name}": Stored(shape) for name, shape in network.shapes().items()}
    cells = CELLS_ACROSS * rows, CELLS_ACROSS * columns
    return stored | {
        "link.usual_flicker": Stored((1,)),
        "link.cell_roughness": Stored((3, cells[0] - 1, cells[1] - 1)),
        "link.pair_roughness": Stored((3, 2 * rows - 1, 2 * columns - 1)),
        "link.colour_covariance": Stored((3, 3)),
        "link.light_covariance": Stored((2, 2)),
        "bank.texels": Stored((*bank, *cells, TEXEL_VALUES), torch.int8),
        "bank.guides": Stored((*bank, *cells, GUIDE_PLANES), torch.int8),
        "bank.usual_envelope": Stored((2 * rows, 2 * columns)),
        "bank.usual_departure": Stored((rows, columns)),
        "bank.usual_liveliness": Stored((1,)),
        "bank.make_up": Stored((1,)),
        "bank.fade_frames": Stored((1,)),
    }


def interpolate(table: Tensor, knots: tuple[float, ...], value: float) -> Tensor:
    """The row of `table` for a value between evenly multiplying knots, clamped at the ends."""
    place = math.log(max(value, knots[0]) / knots[0]) / math.log(knots[1] / knots[0])
    place = min(place, len(knots) - 1)
    below = min(int(place), len(knots) - 2)
    return torch.lerp(table[below], table[below + 1], place - below)
