"""TRANSITIONAL: the keys of the model file, until model/ maps them itself."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.names import BLOCK
from ..texture.grids import BLOCK_AT_QUARTER
from ..texture.resampling import Shape
from .parameters import (
    BLOCK_VALUES,
    CORRECTOR_NETWORK,
    DESCRIPTOR_PLANES,
    FORECAST_LAGS,
    NOISE_LEVELS,
    REGRESSION_FEATURES,
    VARIANCE_NETWORK,
    CorrectorInputs,
    DetailParameters,
    LearnedParameters,
    RegressionParameters,
    SceneStatistics,
)

FEATURES, GUIDE_PLANES = REGRESSION_FEATURES + 16, DESCRIPTOR_PLANES
_STATISTICS = {
    "detail.residual_variance": "residual_variance",
    "detail.roughness_variance": "haar_variance_16x",
    "link.pair_roughness": "haar_variance_8x",
    "link.cell_roughness": "haar_variance_4x",
    "link.usual_flicker": "flicker_variance",
    "link.colour_covariance": "error_colour_covariance",
}
_REGRESSION = {
    "detail.weights": "weights",
    "detail.weight_steps": "weight_scales",
    "detail.trust": "latent_gain",
    "detail.fine_gain": "fine_gain",
    "detail.forecast": "forecast_weights",
}
_DETAIL = {
    "bank.texels": "patches",
    "bank.guides": "descriptors",
    "bank.usual_envelope": "median_log_variance",
    "bank.usual_departure": "median_foreground_energy",
    "bank.make_up": "compensation_gain",
    "bank.fade_frames": "crossfade_frames",
}


def arrays_of(learned: LearnedParameters) -> dict[str, Tensor]:
    """Return the arrays by their names in the file."""
    groups: list[Any] = [
        (_STATISTICS, learned.statistics),
        (_REGRESSION, learned.regression),
        (_DETAIL, learned.detail),
    ]
    arrays = {key: getattr(group, name) for keys, group in groups if group for key, name in keys.items()}
    arrays["detail.usual_step"] = torch.zeros_like(learned.regression.fine_gain)
    arrays |= {f"corrector.{name}": array for name, array in learned.corrector.items()}
    if learned.detail is not None:
        arrays |= {f"envelope.{name}": array for name, array in learned.detail.variance_network.items()}
    return arrays


def perceptron_correction(weights: Mapping[str, Tensor], inputs: CorrectorInputs) -> Tensor:
    """Run the corrector of format 1. Each layer's last row is its bias."""
    unit = 32.0
    padded = torch.nn.functional.pad(inputs.observation[None, None], (2, 2, 2, 2), mode="replicate")
    squares = torch.nn.functional.unfold(padded, 5)[0].T.unflatten(1, (5, 5))
    ring = torch.cat([squares[:, 0], squares[:, 1:4, ::4].flatten(1), squares[:, 4]], 1)
    noise = torch.full_like(ring[:, :1], inputs.noise_code * unit)
    values = torch.cat([inputs.features[:, 0], ring, inputs.estimate[:, 0], inputs.mean_code[:, 0], noise], 1) / unit
    first, second, last = (weights[f"layer{number}"] for number in (1, 2, 3))
    for layer in (first, second):
        values = torch.addmm(layer[-1], values, layer[:-1]).relu_()
    return unit * torch.addmm(last[-1], values, last[:-1])[:, None]


class Learned(LearnedParameters):
    """The old name."""

    @staticmethod
    def from_arrays(arrays: Mapping[str, Tensor]) -> LearnedParameters:
        """Read the arrays by their names in the file."""

        def group(prefix: str) -> dict[str, Tensor]:
            return {name.split(".")[1]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}

        def named(keys: dict[str, str]) -> dict[str, Tensor]:
            return {name: arrays[key] for key, name in keys.items()}

        detail = DetailParameters(**named(_DETAIL), variance_network=group("envelope")) if group("bank") else None
        earlier = perceptron_correction if "corrector.layer1" in arrays else None
        return LearnedParameters(
            SceneStatistics(**named(_STATISTICS)),
            RegressionParameters(**named(_REGRESSION)),
            group("corrector"),
            detail,
            earlier,
        )


class Known(NamedTuple):
    """The old first argument of `Pipeline`."""

    texture: Any
    learned: Any
    palette: Any = None
    usual_motion: Any = None
    excluded: Any = None

    def included(self) -> Tensor:
        """Return 0 in and next to excluded regions, and 1 elsewhere."""
        from ..texture.resampling import box_blur, downsample

        inside = torch.zeros(self.texture.shape)
        for region in self.texture.excluded:
            inside[region.slices] = 1
        return (box_blur(downsample(inside, self.texture.quarter_shape)) < 1e-6).float().to(self.texture.device)


class Stored(NamedTuple):
    """An array of the file."""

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
        "detail.weights": Stored((levels, count, REGRESSION_FEATURES, BLOCK_VALUES), torch.int8, packed=True),
        "detail.weight_steps": Stored((levels, count, REGRESSION_FEATURES, 1)),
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
    for group, network in (("corrector", CORRECTOR_NETWORK), ("envelope", VARIANCE_NETWORK)):
        stored |= {f"{group}.{name}": Stored(shape) for name, shape in network.shapes().items()}
    return stored
