"""The model file: one safetensors file, versioned, and validated in full before use."""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .._support import packing
from .._support.cores import parallel_map
from .._support.errors import DyntexError, real_number, whole_number
from .._support.files import PathLike, atomic, check_output
from .._support.tensors import checksum
from ..filters.linalg import spectral_radius
from ..restoration import learned as restoration
from ..restoration.learned import Learned, Stored
from ..texture import limits
from ..texture.camera import stream_shape
from ..texture.grids import quarter_shape
from ..texture.loadings import DenseLoadings, Loadings, Quantised, QuantisedLoadings
from ..texture.quantiles import KNOTS, QuantileTable
from ..texture.regions import parse_regions
from ..texture.texture import Texture
from ..texture.training import TrainingReport
from .earlier import converted, earlier_layout
from .header import KEY, explained, fps_of, read_header, size_of
from .scene import Scene

_FINE = "loadings.fine"
_ROUNDED_ARRAYS = ("loadings.cells", "loadings.cell_steps", _FINE, "loadings.fine_steps")


def _header_of(scene: Scene) -> dict[str, Any]:
    texture = scene.texture
    learned = scene.learned
    width, height = texture.size
    header: dict[str, Any] = {
        "format_version": scene.format_version,
        "width": width,
        "height": height,
        "factors": texture.factors,
        "training_frames": len(scene.checksums),
        "fps": [texture.fps.numerator, texture.fps.denominator],
        "has_detail": learned is not None,
        "report": vars(scene.report),
    }
    if scene.format_version > 2:
        header["excluded"] = scene.texture.excluded
        header["rounded"] = isinstance(texture.loadings, QuantisedLoadings)
    if scene.texture.quantiles is not None:
        header["texture_share"] = scene.texture_share
        header["fine_gain"] = scene.texture.quantiles.fine_gain
        header["detail_gain"] = scene.texture.quantiles.detail_gain
    if learned is not None and learned.bank is not None:
        header["bank_runs"], header["bank_frames"] = learned.bank.texels.shape[:2]
    return header


def _arrays_of(scene: Scene) -> dict[str, Tensor]:
    texture = scene.texture
    arrays = {"mean": texture.mean, "noise_variance": texture.noise_variance, "A": texture.A}
    if isinstance(loadings := texture.loadings, QuantisedLoadings):
        arrays |= zip(_ROUNDED_ARRAYS, (*loadings.coarse, *loadings.detail), strict=True)
    else:
        arrays["loadings"] = loadings.dense
    if scene.texture.quantiles is not None and scene.texture.typical_motion is not None:
        arrays["palette"] = _rises(scene.texture.quantiles.colours).view(torch.int8)
        arrays["usual_motion"] = scene.texture.typical_motion
    learned = scene.earlier or ({} if scene.learned is None else scene.learned.arrays())
    return arrays | learned | {"frame_checksums": scene.checksums}


def _rises(colours: Tensor) -> Tensor:
    """Each knot less the one before, modulo 256. That packs smaller."""
    return torch.cat([colours[:1], colours[1:] - colours[:-1]])


def _quantiles(header: dict[str, Any], arrays: dict[str, Tensor]) -> QuantileTable | None:
    if "palette" not in arrays:
        return None
    colours = arrays["palette"].view(torch.uint8)
    for knot in range(1, len(colours)):
        colours[knot] += colours[knot - 1]
    return QuantileTable(colours, *(real_number(name, header[name], 0, 2) for name in ("fine_gain", "detail_gain")))


def write(scene: Scene, path: PathLike, force: bool) -> None:
    """A model keeps its format: an earlier one lacks what a later one holds."""
    target = check_output(path, force)
    header = _header_of(scene)
    layout = _layout(header)
    arrays = _arrays_of(scene)
    arrays = {name: arrays[name].cpu().to(stored.dtype).contiguous() for name, stored in layout.items()}
    plain = dict(arrays)
    packed = [name for name, stored in layout.items() if stored.packed]
    arrays |= zip(
        packed, parallel_map(lambda name: torch.from_numpy(packing.pack(arrays[name].numpy())), packed), strict=True
    )
    summed = arrays if scene.format_version > 3 else plain
    header["crc32"] = {name: checksum(array.numpy()) for name, array in summed.items()}
    with atomic(target) as draft:
        draft.touch()
        mode = draft.stat().st_mode  # safetensors makes its file private, whatever the umask
        try:
            save_file(arrays, draft, {KEY: json.dumps(header)})  # one key: their order is not stable
        except SafetensorError as error:
            raise DyntexError(f"cannot write {target}: {error}") from error
        draft.chmod(mode)


def read(path: PathLike) -> Scene:
    with explained(path) as file, safe_open(file, "pt") as archive:
        header = read_header(archive)
        layout = _layout(header)
        if odd := set(layout) ^ set(archive.keys()):
            raise DyntexError(f"arrays {sorted(odd)} are missing or unexpected")
        held = {name: archive.get_tensor(name) for name in layout}
        if header["format_version"] > 3:
            for name, array in held.items():
                _check_sum(name, array, header)
        fine = held.pop(_FINE).clone() if header["format_version"] > 3 and _FINE in held else None
        largest_first = sorted(held, key=lambda name: -held[name].numel())
        checked = parallel_map(lambda name: _checked(name, held[name], layout[name], header), largest_first)
        arrays = dict(zip(largest_first, checked, strict=True))
        if torch.linalg.matrix_norm(arrays["A"], 2) > 1 + 1e-9 or spectral_radius(arrays["A"]) >= 1:
            raise DyntexError("its dynamics A are not stable")

        loadings = _loadings(arrays, None if fine is None else partial(_checked, _FINE, fine, layout[_FINE], header))
        is_earlier = header["format_version"] < 3
        texture = Texture(
            arrays["mean"],
            loadings,
            arrays["noise_variance"].float(),
            arrays["A"],
            fps_of(header),
            excluded=[] if is_earlier else parse_regions(header["excluded"]),
            quantiles=_quantiles(header, arrays),
            typical_motion=arrays.get("usual_motion"),
        )
        of_restoration = {name: array for name, array in arrays.items() if "." in name and name not in _ROUNDED_ARRAYS}
        learned = None
        if header["has_detail"]:
            learned = (
                converted(of_restoration, texture.block_shape) if is_earlier else Learned.from_arrays(of_restoration)
            )
        return Scene(
            texture=texture,
            learned=learned,
            checksums=arrays["frame_checksums"],
            report=_report(header["report"]),
            format_version=header["format_version"],
            earlier=of_restoration if header["format_version"] < 4 else {},
        )


def _loadings(arrays: dict[str, Tensor], unpack_fine: Callable[[], Tensor] | None) -> Loadings:
    if "loadings" in arrays:
        return DenseLoadings(arrays["loadings"])
    coarse = Quantised(arrays["loadings.cells"], arrays["loadings.cell_steps"])
    steps = arrays["loadings.fine_steps"]
    if unpack_fine is None:
        return QuantisedLoadings(coarse, partial(Quantised, arrays[_FINE], steps))
    return QuantisedLoadings(coarse, partial(_unpacked, unpack_fine, steps))


def _unpacked(unpack: Callable[[], Tensor], steps: Tensor) -> Quantised:
    return Quantised(unpack(), steps)


def _layout(header: dict[str, Any]) -> dict[str, Stored]:
    width, height = size_of(header)
    version = header["format_version"]
    factors = whole_number("factors", header["factors"], 1, limits.MAX_FACTORS)
    layout = {
        "mean": Stored((height, width, 3)),
        "loadings": Stored((height, width, 3, factors), torch.float16),
        "noise_variance": Stored((height, width, 3)),
        "A": Stored((factors, factors), torch.float64),
        "frame_checksums": Stored((whole_number("training_frames", header["training_frames"]),), torch.int64),
    }
    if version > 2 and header["rounded"]:
        del layout["loadings"]
        layout |= {
            "loadings.cells": Stored((factors, 3, *quarter_shape((height, width))), torch.int8, packed=True),
            "loadings.cell_steps": Stored((factors, 3, 1, 1)),
            "loadings.fine": Stored((factors, height, width), torch.int8, packed=True),
            "loadings.fine_steps": Stored((factors, 1, 1)),
            "noise_variance": Stored((height, width, 3), torch.float16),
        }
    blocks = stream_shape((height, width))
    if version > 3:
        layout["palette"] = Stored((KNOTS, 3, height, width), torch.int8, packed=True)
        layout["usual_motion"] = Stored((2 * blocks[0], 2 * blocks[1]))
    if not header["has_detail"]:
        return layout
    if version == 1:
        return layout | earlier_layout(blocks, None)
    bank = whole_number("bank_runs", header["bank_runs"]), whole_number("bank_frames", header["bank_frames"])
    if version == 3:
        layout["bank.usual_liveliness"] = Stored((1,))
    return layout | (earlier_layout if version == 2 else restoration.layout)(blocks, bank)


def _check_sum(name: str, array: Tensor, header: dict[str, Any]) -> None:
    """From format 4 on, a checksum is of the stored bytes. Before, it was of the unpacked values."""
    if checksum(array.flatten().view(torch.uint8).numpy()) != header["crc32"][name]:
        raise DyntexError(f"{name} does not match its checksum")


def _checked(name: str, array: Tensor, stored: Stored, header: dict[str, Any]) -> Tensor:
    if stored.packed and (array.ndim, array.dtype) == (1, torch.uint8):
        array = torch.from_numpy(packing.unpack(array.numpy(), stored.shape))
    else:
        array = array.clone()  # off the memory map, which would follow changes to the file
    if (array.shape, array.dtype) != (stored.shape, stored.dtype):
        raise DyntexError(f"{name} is {array.dtype} {tuple(array.shape)}, not {stored.dtype} {stored.shape}")
    low, high = (float(end) for end in array.aminmax())
    if not (math.isfinite(low) and math.isfinite(high)):
        raise DyntexError(f"{name} holds values that are not finite")
    if name.endswith(("_variance", "_roughness")) and (low < 0 or (low == 0 and name == "noise_variance")):
        raise DyntexError(f"{name} holds the variance {low:g}")
    if header["format_version"] < 4:
        _check_sum(name, array, header)
    return array


def _report(values: dict[str, Any]) -> TrainingReport:
    report = TrainingReport(**values)
    kinds = {"source": str, "solver": str, "synthetic": bool, "source_size": list, "log_likelihood": list}
    for name, kind in kinds.items():
        if not isinstance(values[name], kind):
            raise DyntexError(f"{name} must be a {kind.__name__}, got {values[name]!r}")
    width, height = report.source_size
    for number in (width, height, report.first_frame, report.distinct_frames):
        whole_number("each size and count of the report", number, 0)
    real_number("explained_variance", report.explained_variance, 0, 1)
    for value in report.log_likelihood:
        real_number("log_likelihood", value, -1e300, 1e300)
    return report
