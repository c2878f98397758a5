"""The model file: one safetensors file, versioned, and validated in full before use."""

import json
import math
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .._support import packing
from .._support.cores import in_parallel
from .._support.errors import DyntexError, real_number, whole_number
from .._support.files import PathLike, atomic, check_output
from .._support.tensors import checksum
from ..filters.linalg import spectral_radius
from ..restoration import learned as restoration
from ..restoration.learned import Learned, Stored
from ..texture import limits
from ..texture.camera import cell_shape
from ..texture.capture import stream_shape
from ..texture.loadings import Loadings, Rounded, RoundedLoadings, WholeLoadings
from ..texture.regions import parse_regions
from ..texture.texture import Texture
from ..texture.training import Report
from .earlier import converted, earlier_layout
from .header import KEY, explained, fps_of, read_header, size_of
from .scene import Scene

_ROUNDED_ARRAYS = ("loadings.cells", "loadings.cell_steps", "loadings.fine", "loadings.fine_steps")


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
        header["excluded"] = scene.excluded
        header["rounded"] = isinstance(texture.loadings, RoundedLoadings)
    if learned is not None and learned.bank is not None:
        header["bank_runs"], header["bank_frames"] = learned.bank.texels.shape[:2]
    return header


def _arrays_of(scene: Scene) -> dict[str, Tensor]:
    texture = scene.texture
    arrays = {"mean": texture.mean, "noise_variance": texture.noise_variance, "A": texture.A}
    if isinstance(loadings := texture.loadings, RoundedLoadings):
        arrays |= zip(_ROUNDED_ARRAYS, (*loadings.coarse, *loadings.detail), strict=True)
    else:
        arrays["loadings"] = loadings.dense
    learned = scene.earlier or ({} if scene.learned is None else scene.learned.arrays())
    return arrays | learned | {"frame_checksums": scene.checksums}


def write(scene: Scene, path: PathLike, force: bool) -> None:
    """A model keeps its format: an earlier one lacks what a later one holds."""
    target = check_output(path, force)
    header = _header_of(scene)
    layout = _layout(header)
    arrays = _arrays_of(scene)
    arrays = {name: arrays[name].cpu().to(stored.dtype).contiguous() for name, stored in layout.items()}
    header["crc32"] = {name: checksum(array.numpy()) for name, array in arrays.items()}
    packed = [name for name, stored in layout.items() if stored.packed]
    arrays |= zip(
        packed, in_parallel(lambda name: torch.from_numpy(packing.pack(arrays[name].numpy())), packed), strict=True
    )
    with atomic(target) as partial:
        partial.touch()
        mode = partial.stat().st_mode  # safetensors makes its file private, whatever the umask
        try:
            save_file(arrays, partial, {KEY: json.dumps(header)})  # one key: their order is not stable
        except SafetensorError as error:
            raise DyntexError(f"cannot write {target}: {error}") from error
        partial.chmod(mode)


def read(path: PathLike) -> Scene:
    with explained(path) as file, safe_open(file, "pt") as archive:
        header = read_header(archive)
        layout = _layout(header)
        if odd := set(layout) ^ set(archive.keys()):
            raise DyntexError(f"arrays {sorted(odd)} are missing or unexpected")
        held = {name: archive.get_tensor(name) for name in layout}
        checked = in_parallel(
            lambda name: _checked(name, held[name], layout[name], header["crc32"][name]), list(layout)
        )
        arrays = dict(zip(layout, checked, strict=True))
        if torch.linalg.matrix_norm(arrays["A"], 2) > 1 + 1e-9 or spectral_radius(arrays["A"]) >= 1:
            raise DyntexError("its dynamics A are not stable")

        texture = Texture(
            arrays["mean"], _loadings(arrays), arrays["noise_variance"].float(), arrays["A"], fps_of(header)
        )
        is_earlier = header["format_version"] < 3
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
            excluded=[] if is_earlier else parse_regions(header["excluded"]),
            earlier=of_restoration if is_earlier else {},
        )


def _loadings(arrays: dict[str, Tensor]) -> Loadings:
    if "loadings" in arrays:
        return WholeLoadings(arrays["loadings"])
    cells, cell_steps, fine, fine_steps = (arrays[name] for name in _ROUNDED_ARRAYS)
    return RoundedLoadings(Rounded(cells, cell_steps), Rounded(fine, fine_steps))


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
            "loadings.cells": Stored((factors, 3, *cell_shape((height, width))), torch.int8, packed=True),
            "loadings.cell_steps": Stored((factors, 3, 1, 1)),
            "loadings.fine": Stored((factors, height, width), torch.int8, packed=True),
            "loadings.fine_steps": Stored((factors, 1, 1)),
            "noise_variance": Stored((height, width, 3), torch.float16),
        }
    if not header["has_detail"]:
        return layout
    blocks = stream_shape((height, width))
    if version == 1:
        return layout | earlier_layout(blocks, None)
    bank = whole_number("bank_runs", header["bank_runs"]), whole_number("bank_frames", header["bank_frames"])
    return layout | (earlier_layout if version == 2 else restoration.layout)(blocks, bank)


def _checked(name: str, array: Tensor, stored: Stored, crc32: object) -> Tensor:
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
    if checksum(array.numpy()) != crc32:
        raise DyntexError(f"{name} does not match its checksum")
    return array


def _report(values: dict[str, Any]) -> Report:
    report = Report(**values)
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
