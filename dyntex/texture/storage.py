"""The model file: one safetensors file, versioned, and validated in full before use."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .._support.errors import DyntexError, real_number, whole_number
from .._support.files import PathLike, atomic, check_input, check_output
from .._support.tensors import checksum
from ..filters.linalg import spectral_radius
from . import limits
from .camera import BLOCK
from .detail import Detail

FORMAT_VERSION = 1
_KEY = "dyntex"
_HALF = ("loadings", "detail.weights")


@dataclass(frozen=True)
class Report:
    """How a model was made."""

    source: str  # the clip's name, without its folder
    source_size: list[int]  # [width, height] in square pixels, before the centre crop
    first_frame: int
    distinct_frames: int
    synthetic: bool
    solver: str
    explained_variance: float
    log_likelihood: list[float]  # per value, for pixels in 0..1, at each iteration


def write(parts: Mapping[str, Any], path: PathLike, force: bool) -> None:
    target = check_output(path, force)
    tensors = {name: parts[name] for name in ("mean", "loadings", "noise_variance", "A")}
    tensors["frame_checksums"] = parts["_checksums"]
    if parts["_detail"] is not None:
        tensors |= {f"detail.{name}": array for name, array in vars(parts["_detail"]).items()}
    tensors = {k: (v.half() if k in _HALF else v).cpu().contiguous() for k, v in tensors.items()}
    height, width, _, factors = tensors["loadings"].shape
    header = {
        "format_version": FORMAT_VERSION,
        "width": width,
        "height": height,
        "factors": factors,
        "training_frames": len(tensors["frame_checksums"]),
        "fps": [parts["fps"].numerator, parts["fps"].denominator],
        "has_detail": parts["_detail"] is not None,
        "report": vars(parts["_report"]),
        "crc32": {name: checksum(array.numpy()) for name, array in tensors.items()},
    }
    with atomic(target) as partial:
        partial.touch()
        mode = partial.stat().st_mode  # safetensors makes its file private, whatever the umask
        try:
            save_file(tensors, partial, {_KEY: json.dumps(header)})  # one key: their order is not stable
        except SafetensorError as error:
            raise DyntexError(f"cannot write {target}: {error}") from error
        partial.chmod(mode)


def read(path: PathLike) -> dict[str, Any]:
    """The arguments of `TextureModel`."""
    file, version = check_input(path), 0
    try:
        with safe_open(file, "pt") as archive:
            text = (archive.metadata() or {}).get(_KEY)
            if text is None:
                raise DyntexError("it has no dyntex header")
            header = json.loads(text)
            version = whole_number("format_version", header["format_version"])
            if version <= FORMAT_VERSION:
                return _validated(header, archive)
    except (SafetensorError, OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        fault = f"its header lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise DyntexError(f"{path} is damaged or not a dyntex model: {fault[:200]}") from error
    raise DyntexError(
        f"{path} is from a newer version of dyntex (format {version}; this one reads up to {FORMAT_VERSION}); upgrade"
    )


def _layout(header: dict[str, Any]) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
    width, height = (whole_number(name, header[name]) for name in ("width", "height"))
    limits.check_size(width, height)
    n = whole_number("factors", header["factors"], 1, limits.MAX_FACTORS)
    shapes = {"mean": (height, width, 3), "noise_variance": (height, width, 3), "loadings": (height, width, 3, n)}
    if header["has_detail"]:
        shapes |= {f"detail.{k}": v for k, v in Detail.shapes(height // BLOCK, width // BLOCK).items()}
    layout = {name: (shape, torch.float16 if name in _HALF else torch.float32) for name, shape in shapes.items()}
    frames = whole_number("training_frames", header["training_frames"])
    return {**layout, "A": ((n, n), torch.float64), "frame_checksums": ((frames,), torch.int64)}


def _validated(header: dict[str, Any], archive: Any) -> dict[str, Any]:
    layout = _layout(header)
    if odd := set(layout) ^ set(archive.keys()):
        raise DyntexError(f"arrays {sorted(odd)} are missing or unexpected")
    tensors: dict[str, Tensor] = {}
    for name, (shape, dtype) in layout.items():
        array = archive.get_tensor(name)
        if (array.shape, array.dtype) != (shape, dtype):
            raise DyntexError(f"{name} is {array.dtype} {tuple(array.shape)}, not {dtype} {shape}")
        array = tensors[name] = array.clone()  # off the memory map, which would follow changes to the file
        low, high = (float(end) for end in array.aminmax())
        if not (math.isfinite(low) and math.isfinite(high)):
            raise DyntexError(f"{name} holds values that are not finite")
        if name.endswith("variance") and (low < 0 or (low == 0 and name == "noise_variance")):
            raise DyntexError(f"{name} holds the variance {low:g}")
        if checksum(array.numpy()) != header["crc32"][name]:
            raise DyntexError(f"{name} does not match its checksum")
    if torch.linalg.matrix_norm(tensors["A"], 2) > 1 + 1e-9 or spectral_radius(tensors["A"]) >= 1:
        raise DyntexError("its dynamics A are not stable")
    numerator, denominator = (whole_number("fps", part, 1, 2**31 - 1) for part in header["fps"])
    stage = {k.removeprefix("detail."): tensors.pop(k).float() for k in layout if k.startswith("detail.")}
    extras = {"_checksums": tensors.pop("frame_checksums"), "_detail": Detail(**stage) if stage else None}
    return {**tensors, **extras, "fps": Fraction(numerator, denominator), "_report": _report(header["report"])}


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
