"""What formats 1 and 2 hold for restoration, and how that becomes what today's pipeline reads."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional

from ..restoration.learned import BLOCK_VALUES, FEATURES, GUIDE_PLANES, Learned, Stored, layout
from ..texture.grids import BLOCK_AT_QUARTER, QUARTER_SCALE
from ..texture.loadings import Quantised
from ..texture.resampling import Shape
from ..texture.tiles import to_blocks

_PERCEPTRON_WIDTH = 128
_UNKNOWN_FLICKER = 1e3  # so large that the observation alone is believed


def earlier_layout(blocks: Shape, bank: tuple[int, int] | None) -> dict[str, Stored]:
    """`bank` is None for format 1."""
    stored = layout(blocks, bank or (0, 0))
    del stored["detail.weight_steps"]
    stored["detail.weights"] = Stored(stored["detail.weights"].shape, torch.float16)
    stored["detail.innovation_variance"] = stored["detail.residual_variance"]
    if bank is None:
        return {name: one for name, one in stored.items() if name.startswith("detail.")} | {
            "detail.layer1": Stored((FEATURES + 2 * BLOCK_VALUES + 2, _PERCEPTRON_WIDTH)),
            "detail.layer2": Stored((_PERCEPTRON_WIDTH + 1, _PERCEPTRON_WIDTH)),
            "detail.layer3": Stored((_PERCEPTRON_WIDTH + 1, BLOCK_VALUES)),
        }
    cells = BLOCK_AT_QUARTER * blocks[0], BLOCK_AT_QUARTER * blocks[1]
    return stored | {
        "link.light_covariance": Stored((2, 2)),
        "bank.usual_liveliness": Stored((1,)),
        "bank.texels": Stored(
            (*bank, *cells, QUARTER_SCALE**2 + 2), torch.int8
        ),  # a cell's luma, and two colour differences
        "bank.guides": Stored((*bank, *cells, GUIDE_PLANES), torch.int8),
    }


def _link_of_format_1(roughness: Tensor, blocks: Shape) -> dict[str, Tensor]:
    """Nothing is known of finer streams, so the blocks' figures stand in, and errors are taken to be mostly grey."""
    planes = roughness.unflatten(1, (max(blocks[0] - 1, 1), -1))[None]
    cell, pair = (functional.interpolate(planes, [k * side - 1 for side in blocks])[0] for k in (BLOCK_AT_QUARTER, 2))
    return {
        "link.usual_flicker": torch.tensor([_UNKNOWN_FLICKER]),
        "link.cell_roughness": cell,
        "link.pair_roughness": pair,
        "link.colour_covariance": 1 + 0.1 * torch.eye(3),
    }


def converted(earlier: Mapping[str, Tensor], blocks: Shape) -> Learned:
    arrays = {name.replace("detail.layer", "corrector.layer"): array for name, array in earlier.items()}
    del arrays["detail.innovation_variance"]
    arrays["detail.weights"], arrays["detail.weight_steps"] = Quantised.of(arrays["detail.weights"].float(), (3,))
    if "bank.texels" not in arrays:
        return Learned.from_arrays(arrays | _link_of_format_1(arrays["detail.roughness_variance"], blocks))

    del arrays["link.light_covariance"]
    pixels = (
        arrays["bank.texels"][..., : QUARTER_SCALE**2].unflatten(-1, (QUARTER_SCALE, QUARTER_SCALE)).transpose(3, 4)
    )
    arrays["bank.texels"] = torch.stack([to_blocks(run.flatten(3, 4).flatten(1, 2)) for run in pixels])
    arrays["bank.guides"] = arrays["bank.guides"][:, :, 1::2, 1::2].movedim(-1, 2).contiguous()
    return Learned.from_arrays(arrays)
