"""The model file: one safetensors file, versioned, and validated in full before use."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .._support.errors import DyntexError, real_number, whole_number
from .._support.files import PathLike, atomic, check_input, check_output
from .._support.tensors import checksum
from ..filters.linalg import spectral_radius
from ..restoration import learned as restoration
from ..restoration.learned import Learned, Stored
from ..texture import limits
from ..texture.camera import stream_shape
from ..texture.regions import parse_regions
from ..texture.texture import Texture
from ..texture.training import Report
from ..video.clip import check_fps
from .scene import FORMAT_VERSION, Scene

_KEY = "dyntex"
_TEXTURE_ARRAYS = ("mean", "loadings", "noise_variance", "A")
_LONGEST_DESCRIPTION = 2**16  # bytes of JSON


class _Newer(Exception):
    """The file is of a format from a later release."""


@dataclass(frozen=True)
class Geometry:
    """All that a sender needs of a model."""

    size: tuple[int, int]  # (width, height)
    fps: Fraction


def write(scene: Scene, path: PathLike, force: bool) -> None:
    """A model keeps its format: an earlier one lacks what a later one holds."""
    target = check_output(path, force)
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
    if learned is not None and learned.bank is not None:
        header["bank_runs"], header["bank_frames"] = learned.bank.texels.shape[:2]
    arrays = {name: getattr(texture, name) for name in _TEXTURE_ARRAYS} | {"frame_checksums": scene.checksums}
    arrays |= {} if learned is None else learned.arrays()
    arrays = {name: arrays[name].cpu().to(stored.dtype).contiguous() for name, stored in _layout(header).items()}
    header["crc32"] = {name: checksum(array.numpy()) for name, array in arrays.items()}
    with atomic(target) as partial:
        partial.touch()
        mode = partial.stat().st_mode  # safetensors makes its file private, whatever the umask
        try:
            save_file(arrays, partial, {_KEY: json.dumps(header)})  # one key: their order is not stable
        except SafetensorError as error:
            raise DyntexError(f"cannot write {target}: {error}") from error
        partial.chmod(mode)


@contextmanager
def _explained(path: PathLike) -> Iterator[Path]:
    """Turns whatever is wrong with the file into one line."""
    file = check_input(path)
    try:
        yield file
    except _Newer as newer:
        raise DyntexError(
            f"{path} is from a newer version of dyntex (format {newer}; this one reads up to {FORMAT_VERSION}); upgrade"
        ) from None
    except (SafetensorError, OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        fault = f"its header lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise DyntexError(f"{path} is damaged or not a dyntex model: {fault[:200]}") from error


def _header(archive: Any) -> dict[str, Any]:
    text = (archive.metadata() or {}).get(_KEY)
    if text is None:
        raise DyntexError("it has no dyntex header")
    header = json.loads(text)
    if whole_number("format_version", header["format_version"]) > FORMAT_VERSION:
        raise _Newer(header["format_version"])
    return header


def _size(header: dict[str, Any]) -> tuple[int, int]:
    width, height = (whole_number(name, header[name]) for name in ("width", "height"))
    limits.check_size(width, height)
    return width, height


def _fps(header: dict[str, Any]) -> Fraction:
    numerator, denominator = (whole_number("fps", part, 1, 2**31 - 1) for part in header["fps"])
    return Fraction(numerator, denominator)


def read_geometry(path: PathLike) -> Geometry:
    """From a model file's header alone, or from a file that holds what `dyntex info --json` prints."""
    with _explained(path) as file:
        with open(file, "rb") as opened:
            start = opened.read(_LONGEST_DESCRIPTION)
        if b"\0" not in start[:8]:  # a model starts with its header's length in eight bytes
            description = json.loads(start)
            return Geometry(_size(description), check_fps(description["fps"]))
        with safe_open(file, "numpy") as archive:
            header = _header(archive)
        return Geometry(_size(header), _fps(header))


def read(path: PathLike) -> Scene:
    with _explained(path) as file, safe_open(file, "pt") as archive:
        header = _header(archive)
        layout = _layout(header)
        if odd := set(layout) ^ set(archive.keys()):
            raise DyntexError(f"arrays {sorted(odd)} are missing or unexpected")
        arrays = {
            name: _checked(name, archive.get_tensor(name), stored, header["crc32"][name])
            for name, stored in layout.items()
        }
        if torch.linalg.matrix_norm(arrays["A"], 2) > 1 + 1e-9 or spectral_radius(arrays["A"]) >= 1:
            raise DyntexError("its dynamics A are not stable")
        return Scene(
            texture=Texture(**{name: arrays[name] for name in _TEXTURE_ARRAYS}, fps=_fps(header)),
            learned=Learned.from_arrays(arrays) if header["has_detail"] else None,
            checksums=arrays["frame_checksums"],
            report=_report(header["report"]),
            format_version=header["format_version"],
            excluded=parse_regions(header["excluded"]) if header["format_version"] > 2 else [],
        )


def _layout(header: dict[str, Any]) -> dict[str, Stored]:
    width, height = _size(header)
    factors = whole_number("factors", header["factors"], 1, limits.MAX_FACTORS)
    layout = {
        "mean": Stored((height, width, 3)),
        "loadings": Stored((height, width, 3, factors), torch.float16),
        "noise_variance": Stored((height, width, 3)),
        "A": Stored((factors, factors), torch.float64),
        "frame_checksums": Stored((whole_number("training_frames", header["training_frames"]),), torch.int64),
    }
    if not header["has_detail"]:
        return layout
    bank = None
    if header["format_version"] > 1:
        bank = whole_number("bank_runs", header["bank_runs"]), whole_number("bank_frames", header["bank_frames"])
    return layout | restoration.layout(stream_shape((height, width)), bank, header["format_version"])


def _checked(name: str, array: Tensor, stored: Stored, crc32: object) -> Tensor:
    if (array.shape, array.dtype) != stored:
        raise DyntexError(f"{name} is {array.dtype} {tuple(array.shape)}, not {stored.dtype} {stored.shape}")
    array = array.clone()  # off the memory map, which would follow changes to the file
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
