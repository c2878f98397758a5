"""The arrays that a model file must hold, with their shapes and types, as its header implies them.

The header's `rounded` says that the factors' loadings are quantised, `from_arrays` that the model is a user's own and
was not trained, and `has_detail` that it holds restoration's parameters. Among those are *exemplars* of real fine
detail, in `bank_runs` runs of `bank_frames` consecutive frames. `Texture` describes the other arrays.

*Restoration* turns a small, noisy stream of the scene into full frames. A *block* is 16x16 pixels, so quarter
resolution has 4x4 samples in a block, and eighth resolution has 2x2. Quantised loadings are split into an RGB part at
*quarter* resolution and the *fine* luma that remains. Each part is stored as integers, and as the *steps* by which they
are multiplied. A *packed* array is compressed on disk. An array's *key* in the file may differ from its *name* in the
code.
"""

from typing import Any

import torch

from .._support.errors import whole_number
from .._support.names import BLOCK
from ..restoration import parameters
from ..texture import limits
from ..texture.camera import Shape, stream_shape
from ..texture.grids import BLOCK_AT_QUARTER, quarter_shape
from ..texture.quantiles import KNOTS
from . import earlier
from .header import size_of
from .keys import with_file_keys
from .stored import Stored


def _texture_layout(header: dict[str, Any]) -> dict[str, Stored]:
    """Return the arrays of the texture model itself, by the code's names."""
    width, height = size_of(header)
    factors = whole_number("factors", header["factors"], 1, limits.MAX_FACTORS)
    frames = whole_number("training_frames", header["training_frames"], 0 if header["from_arrays"] else 1)
    block_rows, block_columns = stream_shape((height, width))
    layout = {
        "mean": Stored((height, width, 3)),
        "noise_variance": Stored((height, width, 3)),
        "A": Stored((factors, factors), torch.float64),
        "typical_motion": Stored((2 * block_rows, 2 * block_columns)),
        "quantiles": Stored((KNOTS, 3, height, width), torch.int8, packed=True),
        "frame_checksums": Stored((frames,), torch.int64),
    }
    if header["from_arrays"]:
        del layout["quantiles"]
        return layout | {"loadings": Stored((height, width, 3, factors)), "Q": layout["A"]}
    if not header["rounded"]:
        return layout | {"loadings": Stored((height, width, 3, factors), torch.float16)}
    return layout | {
        "loadings.quarter": Stored((factors, 3, *quarter_shape((height, width))), torch.int8, packed=True),
        "loadings.quarter_steps": Stored((factors, 3, 1, 1)),
        "loadings.fine": Stored((factors, height, width), torch.int8, packed=True),
        "loadings.fine_steps": Stored((factors, 1, 1)),
        "noise_variance": Stored((height, width, 3), torch.float16),
    }


def _restoration_layout(blocks: Shape, runs: int, frames: int) -> dict[str, Stored]:
    """Return the arrays of `restoration/parameters.py`, which describes them, by the code's names.

    A frame has `blocks` = (rows, columns) blocks of 16x16 pixels. The exemplars are `runs` runs of `frames` frames.

    The *statistics* are second moments of the scene. The 3 of each Haar variance counts a frame, its first difference
    in time, and its second. The *regression* predicts each block at quarter resolution from the stream, with one set of
    weights for each of `levels` noise levels, and the *corrector* is a network that improves that prediction. The 2
    forecast weights are those of the last estimate and of the model's prediction, with which a missing frame is filled.
    *Detail* holds the exemplars (`patches`) and the features on which they are matched (`descriptors`).
    """
    rows, columns = blocks
    count = rows * columns
    levels = len(parameters.NOISE_LEVELS)
    features = levels, count, parameters.REGRESSION_FEATURES
    eighth = 2 * rows, 2 * columns
    layout = {
        "statistics.residual_variance": Stored((count,)),
        "statistics.haar_variance_16x": Stored((3, max(rows - 1, 1) * max(columns - 1, 1))),
        "statistics.haar_variance_8x": Stored((3, 2 * rows - 1, 2 * columns - 1)),
        "statistics.haar_variance_4x": Stored((3, BLOCK_AT_QUARTER * rows - 1, BLOCK_AT_QUARTER * columns - 1)),
        "statistics.flicker_variance": Stored((1,)),
        "statistics.error_colour_covariance": Stored((3, 3)),
        "regression.weights": Stored((*features, parameters.BLOCK_VALUES), torch.int8, packed=True),
        "regression.weight_scales": Stored((*features, 1)),
        "regression.latent_gain": Stored((levels, count)),
        "regression.fine_gain": Stored((levels,)),
        "regression.forecast_weights": Stored((len(parameters.FORECAST_LAGS), 2)),
        "detail.patches": Stored((runs, frames, rows, columns, BLOCK, BLOCK), torch.int8, packed=True),
        "detail.descriptors": Stored((runs, frames, parameters.DESCRIPTOR_PLANES, *eighth), torch.int8, packed=True),
        "detail.median_log_variance": Stored(eighth),
        "detail.median_foreground_energy": Stored(blocks),
        "detail.compensation_gain": Stored((1,)),
        "detail.crossfade_frames": Stored((1,)),
    }
    networks = {"corrector": parameters.CORRECTOR_NETWORK, "variance_network": parameters.VARIANCE_NETWORK}
    for group, network in networks.items():
        layout |= {f"{group}.{layer}": Stored(shape) for layer, shape in network.shapes().items()}
    return layout


def file_layout(header: dict[str, Any]) -> dict[str, Stored]:
    """Return the shape and type of every array in a file with this header, by the file's keys.

    The header may be of any format, but `earlier.complete_header` must have filled in what that format lacks.
    """
    width, height = size_of(header)
    blocks = stream_shape((height, width))
    layout = _texture_layout(header)
    if header["has_detail"]:
        runs, frames = (whole_number(name, header[name]) for name in ("bank_runs", "bank_frames"))
        layout |= _restoration_layout(blocks, runs, frames)
    return earlier.adapt_layout(with_file_keys(layout), header, blocks)
