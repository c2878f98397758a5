"""Everything in which earlier formats of the model file differ from the current one.

The reader and the writer in `file.py` know only the current format, and pass headers, layouts and arrays through this
module. It describes files on disk, so it calls arrays by their keys in the file (see `keys.py`).

| format | what it added |
|---|---|
| 1 | the texture model, restoration's regression, and a perceptron as its corrector |
| 2 | a convolutional corrector, the statistics for streams of 1/8 resolution or more, and exemplars |
| 3 | excluded regions, quantised ("rounded") loadings and regression weights, and exemplars that hold luma alone |
| 4 | the quantile table, the motion map, and checksums of the packed bytes |
| 5 | the range of stored values that the model's grey levels stand for, and models made from a user's arrays |

*Restoration* turns a small, noisy stream of the scene into full frames. The keys mean the following:

- "detail.*" is a linear *regression* from nearby observations to each block's RGB at quarter resolution (4x4x3 values).
- "corrector.*" is a small network that corrects the regression's estimate.
- "link.*" and the keys with "roughness" are statistics of the scene. *Roughness* is the variance of its diagonal Haar
  coefficients, which the noise estimator subtracts from a stream's. "cell" means 1/4 resolution, and "pair" 1/8.
- "bank.*" holds *exemplars*, which are runs of consecutive frames of real fine detail ("texels"), with the features on
  which they are matched ("guides"). "envelope.*" is a network that predicts that detail's variance.
- "palette" is the *quantile table*, which holds each pixel's training colours for the natural rendering.
- "usual_motion" is the *motion map*, which says how much each place changes in most moments, at 1/8 resolution.

A block is 16x16 pixels. An argument `blocks` is the number of blocks in a frame, as (rows, columns).
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._support.errors import warn
from ..restoration.network import Weights
from ..restoration.parameters import BLOCK_VALUES, NOISE_LEVELS, CorrectorInputs, LearnedParameters
from ..texture.camera import Shape
from ..texture.grids import BLOCK_AT_QUARTER, QUARTER_SCALE, luma
from ..texture.loadings import Quantised
from ..texture.resampling import downsample
from ..texture.texture import Texture
from ..texture.tiles import to_blocks
from .stored import Stored

# For each entry of the header, the format that added it, and the value that stands for it in an earlier file.
_HEADER_ADDITIONS: dict[str, tuple[int, Any]] = {
    "bank_runs": (2, 1),
    "bank_frames": (2, 1),
    "excluded": (3, []),
    "rounded": (3, False),
    "value_range": (5, None),
    "from_arrays": (5, False),
}

# Arrays of restoration that nothing reads, with the first and the last format that hold them.
_RETIRED: dict[str, tuple[int, int, Stored]] = {
    "link.light_covariance": (2, 2, Stored((2, 2))),
    "bank.usual_liveliness": (2, 3, Stored((1,))),
    "detail.usual_step": (1, 4, Stored((len(NOISE_LEVELS),))),
}

# The sizes of format 1's perceptron. Its output is a block's RGB values at quarter resolution. Its input is the
# regression's 43 features, 16 more observations, two such blocks, the noise level and a constant. Each later layer has
# a constant input too.
_PERCEPTRON_INPUTS = 43 + 16 + 2 * BLOCK_VALUES + 2
_PERCEPTRON_WIDTH = 128
_PERCEPTRON_UNIT = 32.0  # The perceptron was trained on values in units of this many grey levels.

_LUMA_SAMPLES = QUARTER_SCALE**2  # Format 2 stores an exemplar in squares of 4x4 luma values and two chroma values.

# Format 1 did not measure how much its scene flickers, in squared grey levels. With a value this large no stream seems
# to flicker more than the scene does, so none is smoothed over time.
_UNKNOWN_FLICKER = 1e3
# Nor did it measure the colour of its errors. They are taken to be grey, plus this share of independent variance in
# each channel, which keeps their covariance regular.
_CHROMA_VARIANCE = 0.1
# Formats 1 to 3 have no motion map, so this share of the residual's standard deviation stands in for it. A larger share
# would count sensor noise as texture, and a smaller one would miss calm water.
_MOTION_PER_RESIDUAL = 0.35


def complete_header(header: dict[str, Any]) -> dict[str, Any]:
    """Return the header with a default for each entry that its format lacks."""
    version = header["format_version"]
    return header | {name: default for name, (since, default) in _HEADER_ADDITIONS.items() if version < since}


def trim_header(header: dict[str, Any]) -> dict[str, Any]:
    """Return the header without the entries that its format lacks, as it is to be written."""
    lacking = {name for name, (since, _) in _HEADER_ADDITIONS.items() if header["format_version"] < since}
    return {name: value for name, value in header.items() if name not in lacking}


def oldest_format(value_range: tuple[float, float] | None) -> int:
    """Return the oldest format that holds a newly trained model, so that as many releases as possible can open it.

    A model from arrays is not trained, and is always of the newest format.
    """
    return 4 if value_range is None else 5


def checksums_cover_packed_bytes(version: int) -> bool:
    """Return whether a checksum is of an array's bytes as stored. Before format 4 it is of the unpacked values."""
    return version >= 4


def adapt_layout(current: Mapping[str, Stored], header: dict[str, Any], blocks: Shape) -> dict[str, Stored]:
    """Turn the layout that a model would have in the current format into its layout in the header's format."""
    version = header["format_version"]
    layout = dict(current)
    if version < 4:
        del layout["palette"], layout["usual_motion"]
    if not header["has_detail"]:
        return layout
    layout |= {key: stored for key, (first, last, stored) in _RETIRED.items() if first <= version <= last}
    if version <= 2:
        del layout["detail.weight_steps"]
        layout["detail.weights"] = Stored(layout["detail.weights"].shape, torch.float16)
        layout["detail.innovation_variance"] = layout["detail.residual_variance"]
    if version == 2:
        runs, frames, guide_planes, *_ = layout["bank.guides"].shape
        squares = runs, frames, BLOCK_AT_QUARTER * blocks[0], BLOCK_AT_QUARTER * blocks[1]
        layout["bank.texels"] = Stored((*squares, _LUMA_SAMPLES + 2), torch.int8)
        layout["bank.guides"] = Stored((*squares, guide_planes), torch.int8)
    if version == 1:
        later_groups = ("corrector.", "link.", "bank.", "envelope.")
        layout = {key: stored for key, stored in layout.items() if not key.startswith(later_groups)}
        layout["detail.layer1"] = Stored((_PERCEPTRON_INPUTS, _PERCEPTRON_WIDTH))
        layout["detail.layer2"] = Stored((_PERCEPTRON_WIDTH + 1, _PERCEPTRON_WIDTH))
        layout["detail.layer3"] = Stored((_PERCEPTRON_WIDTH + 1, BLOCK_VALUES))
    return layout


def retired_arrays() -> dict[str, Tensor]:
    """Return zeros for the arrays that nothing reads, with which a new model can be written in an earlier format."""
    return {key: torch.zeros(stored.shape, dtype=stored.dtype) for key, (_, _, stored) in _RETIRED.items()}


def upgrade_restoration(stored: Mapping[str, Tensor], version: int, blocks: Shape) -> dict[str, Tensor]:
    """Convert restoration's arrays from a file of any format into those of the current format.

    Format 1 has no exemplars, so its result lacks "bank" and "envelope". Its "corrector" is for `run_perceptron`.
    """
    arrays = {key: array for key, array in stored.items() if key not in _RETIRED}
    if version <= 2:
        del arrays["detail.innovation_variance"]
        # Each feature's row of 48 weights, which is dimension 3, shares one quantisation step.
        arrays["detail.weights"], arrays["detail.weight_steps"] = Quantised.of(arrays["detail.weights"].float(), (3,))
    if version == 2:
        arrays |= _exemplars_of_format_2(arrays["bank.texels"], arrays["bank.guides"])
    if version == 1:
        arrays = {key.replace("detail.layer", "corrector.layer"): array for key, array in arrays.items()}
        arrays |= _stream_statistics_of_format_1(arrays["detail.roughness_variance"], blocks)
    return arrays


def motion_map(texture: Texture, learned: LearnedParameters | None) -> Tensor:
    """Estimate the motion map that formats 1 to 3 lack, in grey levels, from what their factors could not explain."""
    variance = luma(texture.noise_variance)
    if learned is not None and learned.detail is not None:
        variance = learned.detail.median_log_variance.exp()
    rows, columns = texture.block_shape
    return _MOTION_PER_RESIDUAL * downsample(variance, (2 * rows, 2 * columns)).sqrt().cpu()


def warn_if_rendered_linearly(version: int) -> None:
    """Warn that a model of format 1 to 3 has no quantile table for the natural rendering."""
    if version < 4:
        warn(
            f"this model is of format {version}, and so is rendered linearly, as before; "
            "train it again to get the scene's own colours"
        )


def _exemplars_of_format_2(squares: Tensor, guides: Tensor) -> dict[str, Tensor]:
    """Drop the exemplars' chroma, regroup their luma in blocks, and halve the resolution of their matching features.

    Both inputs are (runs, frames, rows, columns, values), with an entry for each square of 4x4 pixels.
    """
    pixels = squares[..., :_LUMA_SAMPLES].unflatten(-1, (QUARTER_SCALE, QUARTER_SCALE)).transpose(3, 4)
    return {
        "bank.texels": torch.stack([to_blocks(run.flatten(3, 4).flatten(1, 2)) for run in pixels]),
        "bank.guides": guides[:, :, 1::2, 1::2].movedim(-1, 2).contiguous(),
    }


def _stream_statistics_of_format_1(haar_variance: Tensor, blocks: Shape) -> dict[str, Tensor]:
    """Make up the "link" statistics, which format 1 lacks.

    `haar_variance` is the roughness at 1/16 resolution, flat as (3, (rows - 1) * (columns - 1)), for a frame and for
    its first two differences in time. The same maps, enlarged, stand in for the roughness at 1/4 and 1/8 resolution.
    The flicker and the errors' colours get the constants above.
    """
    planes = haar_variance.unflatten(1, (max(blocks[0] - 1, 1), -1))[None]
    quarter, eighth = (
        functional.interpolate(planes, [finer * side - 1 for side in blocks])[0] for finer in (BLOCK_AT_QUARTER, 2)
    )
    return {
        "link.usual_flicker": planes.new_full((1,), _UNKNOWN_FLICKER),
        "link.cell_roughness": quarter,
        "link.pair_roughness": eighth,
        "link.colour_covariance": 1 + _CHROMA_VARIANCE * torch.eye(3, dtype=planes.dtype),
    }


def run_perceptron(weights: Weights, inputs: CorrectorInputs) -> Tensor:
    """Return format 1's correction of the regression's estimate, (rows * columns, 1, 48), in grey levels.

    The perceptron has two hidden layers with ReLU, and the last row of each layer's matrix is its bias. Besides the
    regression's 43 features, it reads the 16 observations on the rim of the 5x5 square around each block. Its other
    inputs are the estimate, the mean frame (`mean_code`) and the logarithm of the noise level (`noise_code`).
    """
    padded = functional.pad(inputs.observation[None, None], (2, 2, 2, 2), mode="replicate")
    squares = functional.unfold(padded, 5)[0].T.unflatten(1, (5, 5))
    rim = torch.cat([squares[:, 0], squares[:, 1:4, ::4].flatten(1), squares[:, 4]], 1)
    noise = torch.full_like(rim[:, :1], inputs.noise_code * _PERCEPTRON_UNIT)
    values = torch.cat([inputs.features[:, 0], rim, inputs.estimate[:, 0], inputs.mean_code[:, 0], noise], 1)
    values = values / _PERCEPTRON_UNIT
    *hidden, last = (weights[f"layer{number}"] for number in (1, 2, 3))
    for layer in hidden:
        values = torch.addmm(layer[-1], values, layer[:-1]).relu_()
    return _PERCEPTRON_UNIT * torch.addmm(last[-1], values, last[:-1])[:, None]
