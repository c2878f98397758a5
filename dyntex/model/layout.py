"""The arrays that a model file must hold, with their shapes and types, as its header implies them."""

from typing import Any

import torch

from .._support.errors import whole_number
from ..restoration import learned
from ..restoration.learned import Stored
from ..texture import limits
from ..texture.camera import stream_shape
from ..texture.grids import quarter_shape
from ..texture.quantiles import KNOTS
from . import earlier
from .header import size_of
from .keys import with_file_keys


def _texture_layout(header: dict[str, Any]) -> dict[str, Stored]:
    """Return the arrays of the texture model itself, by the code's names."""
    width, height = size_of(header)
    factors = whole_number("factors", header["factors"], 1, limits.MAX_FACTORS)
    block_rows, block_columns = stream_shape((height, width))
    layout = {
        "mean": Stored((height, width, 3)),
        "noise_variance": Stored((height, width, 3)),
        "A": Stored((factors, factors), torch.float64),
        "typical_motion": Stored((2 * block_rows, 2 * block_columns)),
        "quantiles": Stored((KNOTS, 3, height, width), torch.int8, packed=True),
        "frame_checksums": Stored((whole_number("training_frames", header["training_frames"]),), torch.int64),
    }
    if not header["rounded"]:
        return layout | {"loadings": Stored((height, width, 3, factors), torch.float16)}
    return layout | {
        "loadings.quarter": Stored((factors, 3, *quarter_shape((height, width))), torch.int8, packed=True),
        "loadings.quarter_steps": Stored((factors, 3, 1, 1)),
        "loadings.fine": Stored((factors, height, width), torch.int8, packed=True),
        "loadings.fine_steps": Stored((factors, 1, 1)),
        "noise_variance": Stored((height, width, 3), torch.float16),
    }


def file_layout(header: dict[str, Any]) -> dict[str, Stored]:
    """Return the shape and type of every array in a file with this header, by the file's keys.

    The header may be of any format, but `earlier.complete_header` must have filled in what that format lacks.
    """
    width, height = size_of(header)
    blocks = stream_shape((height, width))
    layout = _texture_layout(header)
    if header["has_detail"]:
        runs, frames = (whole_number(name, header[name]) for name in ("bank_runs", "bank_frames"))
        layout |= learned.layout(blocks, (runs, frames))
    return earlier.adapt_layout(with_file_keys(layout), header, blocks)
