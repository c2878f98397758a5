"""Converting between a `Scene` and its model file, which is one safetensors file with a JSON header.

A file is validated in full before it is used. `archive.py` reads and writes the arrays, `layout.py` lists them,
`keys.py` maps their names, and `earlier.py` holds the differences of earlier formats. The format is described in
docs/texture-model.md.

A `Scene` holds a *texture* (the mean frame, the factors' loadings and their dynamics A and Q) and the *learned*
parameters with which restoration turns a small stream into full frames. Quantised loadings have a *quarter* part, at
quarter resolution, and a *fine* part. The *quantile table* holds each pixel's training colours at 11 quantiles, its
*knots*.

The learned parameters are in four groups. The *statistics* are second moments of the scene. The *regression* predicts a
frame from the stream, and the *corrector* is a small network that improves that prediction. *Detail* holds patches of
real fine luma, which are added to make the result look real. The header's `has_detail` says whether the file has
learned parameters at all, and `layout.py` explains its other flags. A *format* is a version of the file's layout. An
array has a *key* in the file, which may differ from its *name* in the code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

from .._support.errors import DyntexError, real_number, whole_number
from .._support.files import PathLike, check_output
from ..filters.linalg import spectral_radius
from ..restoration.parameters import DetailParameters, LearnedParameters, RegressionParameters, SceneStatistics
from ..texture.calibration import MAX_HELD_OUT_RATIO
from ..texture.loadings import DenseLoadings, Loadings, Quantised, QuantisedLoadings
from ..texture.quantiles import QuantileTable
from ..texture.regions import parse_regions
from ..texture.texture import Texture
from ..texture.training import TrainingReport
from ..texture.user_arrays import checked_covariance
from ..video.reading.depth import parse_value_range
from . import earlier
from .archive import read_arrays, write_arrays
from .header import fps_of, read_header, reporting_damage
from .keys import with_code_names, with_file_keys
from .scene import Scene

_ROUND_OFF = 1e-9  # The norm of a fitted A is at most 1, and may exceed that by this much in a file.
_MAX_RENDERING_GAIN = 2  # Training chooses gains up to 1.25, so a larger one than this means a damaged header.


def write(scene: Scene, path: PathLike, force: bool) -> None:
    """Write a model file. A model keeps the format that it was read from, since it lacks what a later one holds."""
    target = check_output(path, force)
    arrays = _texture_arrays(scene.texture) | {"frame_checksums": scene.checksums}
    if scene.learned is not None:
        arrays |= restoration_arrays(scene.learned)
    # Retired arrays are zeros that nothing reads, but that an earlier format requires. `earlier_arrays` are the
    # originals of those that reading converted or dropped.
    write_arrays(target, _header_of(scene), earlier.retired_arrays() | with_file_keys(arrays) | scene.earlier_arrays)


def _header_of(scene: Scene) -> dict[str, Any]:
    """Return the JSON header, which holds the model's sizes, flags and scalars, and its training report."""
    texture = scene.texture
    width, height = texture.size
    header: dict[str, Any] = {
        "format_version": scene.format_version,
        "width": width,
        "height": height,
        "factors": texture.factors,
        "training_frames": len(scene.checksums),
        "fps": [texture.fps.numerator, texture.fps.denominator],
        "has_detail": scene.learned is not None,
        "report": vars(scene.report),
        "excluded": list(texture.excluded),
        "rounded": isinstance(texture.loadings, QuantisedLoadings),
        "value_range": scene.value_range,
        "from_arrays": scene.from_arrays,
    }
    if texture.held_out_ratio is not None:
        header["held_out_ratio"] = texture.held_out_ratio
    if texture.typical_motion is not None:
        header["texture_share"] = scene.texture_share  # `degrade` needs it, and reads only the header.
    if texture.quantiles is not None:
        header["fine_gain"] = texture.quantiles.fine_gain
        header["detail_gain"] = texture.quantiles.detail_gain
    if scene.learned is not None and scene.learned.detail is not None:
        header["bank_runs"], header["bank_frames"] = scene.learned.detail.patches.shape[:2]
    return header


def _texture_arrays(texture: Texture) -> dict[str, Tensor]:
    """Return the arrays of a texture, by the code's names."""
    arrays = {"mean": texture.mean, "noise_variance": texture.noise_variance, "A": texture.A, "Q": texture.Q}
    if isinstance(loadings := texture.loadings, QuantisedLoadings):
        arrays["loadings.quarter"], arrays["loadings.quarter_steps"] = loadings.quantised_quarter
        arrays["loadings.fine"], arrays["loadings.fine_steps"] = loadings.quantised_fine
    else:
        arrays["loadings"] = loadings.dense
    if texture.typical_motion is not None:
        arrays["typical_motion"] = texture.typical_motion
    if texture.quantiles is not None:
        # Each knot is stored as its difference from the knot before, modulo 256, because small numbers pack better.
        colours = texture.quantiles.colours
        arrays["quantiles"] = torch.cat([colours[:1], colours[1:] - colours[:-1]]).view(torch.int8)
    return arrays


def restoration_arrays(learned: LearnedParameters) -> dict[str, Tensor]:
    """Return restoration's parameters as one flat dict, by the code's names."""
    groups = {
        "statistics": vars(learned.statistics),
        "regression": vars(learned.regression),
        "corrector": learned.corrector,
    }
    if learned.detail is not None:
        groups["detail"] = dict(vars(learned.detail))
        groups["variance_network"] = learned.detail.variance_network
    named = {f"{group}.{name}": array for group, arrays in groups.items() for name, array in arrays.items()}
    named.pop("detail.variance_network", None)
    return named


def read(path: PathLike) -> Scene:
    """Read a model file of any format onto the CPU. Whatever is wrong with it is raised as a `DyntexError`."""
    with reporting_damage(path) as file, safe_open(file, "pt") as archive:
        header = earlier.complete_header(read_header(archive))
        version = header["format_version"]
        # The fine loadings are most of a large model, and a stream of 1/4 resolution or more never needs them.
        arrays, unpack_fine = read_arrays(archive, header, lazy_key="loadings.fine")
        texture = _texture(with_code_names(arrays), unpack_fine, header)
        learned, earlier_arrays = None, {}
        if header["has_detail"]:
            stored = {key: array for key, array in arrays.items() if "." in key and not key.startswith("loadings.")}
            upgraded = earlier.upgrade_restoration(stored, version, texture.block_shape)
            learned = _learned_parameters(with_code_names(upgraded))
            earlier_arrays = {key: array for key, array in stored.items() if upgraded.get(key) is not array}
        return Scene(
            texture=texture,
            learned=learned,
            checksums=arrays["frame_checksums"],
            report=_report(header["report"], header["from_arrays"]),
            format_version=version,
            earlier_arrays=earlier_arrays,
            value_range=parse_value_range(header["value_range"]),
        )


def _texture(arrays: dict[str, Tensor], unpack_fine: Callable[[], Tensor] | None, header: dict[str, Any]) -> Texture:
    """Build the texture from a file's arrays, which have the code's names."""
    A, Q = arrays["A"], arrays.get("Q")
    # Without a stored Q, it is I - A A', which is a covariance only if the norm of A is at most 1.
    if spectral_radius(A) >= 1 or (Q is None and torch.linalg.matrix_norm(A, 2) > 1 + _ROUND_OFF):
        raise DyntexError("its dynamics A are not stable")
    if Q is not None:
        checked_covariance(Q, len(A))
    ratio = header.get("held_out_ratio")
    return Texture(
        mean=arrays["mean"],
        loadings=_loadings(arrays, unpack_fine),
        noise_variance=arrays["noise_variance"].float(),
        A=A,
        fps=fps_of(header),
        given_Q=Q,
        held_out_ratio=None if ratio is None else real_number("held_out_ratio", ratio, 0, MAX_HELD_OUT_RATIO),
        quantiles=_quantile_table(arrays["quantiles"], header) if "quantiles" in arrays else None,
        typical_motion=arrays.get("typical_motion"),
        excluded=parse_regions(header["excluded"]),
    )


def _loadings(arrays: dict[str, Tensor], unpack_fine: Callable[[], Tensor] | None) -> Loadings:
    """Return the loadings, which are quantised if there is a fine part to unpack. It is unpacked on first use."""
    if unpack_fine is None:
        return DenseLoadings(arrays["loadings"])
    quarter = Quantised(arrays["loadings.quarter"], arrays["loadings.quarter_steps"])
    return QuantisedLoadings(quarter, partial(_fine_loadings, unpack_fine, arrays["loadings.fine_steps"]))


def _fine_loadings(unpack: Callable[[], Tensor], steps: Tensor) -> Quantised:
    """Unpack the fine loadings. This is a named function and not a closure, so that a model can be pickled."""
    return Quantised(unpack(), steps)


def _quantile_table(differences: Tensor, header: dict[str, Any]) -> QuantileTable:
    """Sum the stored differences between knots, in place and modulo 256, and take the gains from the header."""
    colours = differences.view(torch.uint8)
    for knot in range(1, len(colours)):
        colours[knot] += colours[knot - 1]
    gains = (real_number(name, header[name], 0, _MAX_RENDERING_GAIN) for name in ("fine_gain", "detail_gain"))
    return QuantileTable(colours, *gains)


def _learned_parameters(arrays: dict[str, Tensor]) -> LearnedParameters:
    """Build restoration's parameters from a flat dict. This is the inverse of `restoration_arrays`."""

    def group(prefix: str) -> dict[str, Tensor]:
        return {name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}

    detail = group("detail")
    return LearnedParameters(
        statistics=SceneStatistics(**group("statistics")),
        regression=RegressionParameters(**group("regression")),
        corrector=group("corrector"),
        detail=DetailParameters(**detail, variance_network=group("variance_network")) if detail else None,
        # Only format 1 has a `layer1`. Its corrector is a perceptron, which needs its own function to run.
        earlier_corrector=earlier.run_perceptron if "corrector.layer1" in arrays else None,
    )


def _report(values: dict[str, Any], from_arrays: bool) -> TrainingReport:
    """Check the type and range of each entry in the header's report, since `dyntex info` formats them."""
    report = TrainingReport(**values)
    kinds = {"source": str, "solver": str, "synthetic": bool, "source_size": list, "log_likelihood": list}
    for name, kind in kinds.items():
        if not isinstance(values[name], kind):
            raise DyntexError(f"{name} must be a {kind.__name__}, got {values[name]!r}")
    width, height = report.source_size
    for number in (width, height, report.first_frame, report.distinct_frames):
        whole_number("each size and count of the report", number, 0)
    if not from_arrays or report.explained_variance is not None:
        real_number("explained_variance", report.explained_variance, 0, 1)
    for value in report.log_likelihood:
        # These bounds only require a finite number.
        real_number("log_likelihood", value, -1e300, 1e300)
    return report
