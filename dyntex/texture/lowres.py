"""The low-resolution stream as a file: making it from a clip, and reading it back with its gaps."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike, pick_device
from .._support.errors import DyntexError, warn
from .._support.files import PathLike, check_output
from .._support.names import DEFAULT_NOISE
from .._support.progress import bar
from .._support.ranges import Range, RangeLike, RangesLike, format_ranges, parse_ranges, runs, within
from ..video import encode
from ..video.clip import Clip
from ..video.decode import decode
from ..video.probe import probe
from .camera import Camera, luma
from .model import ModelLike, TextureModel, model_file, open_model

_GAPS_TAG = "DYNTEX_MISSING"
_LONGEST_HOLES = 10**6  # frames; more is a broken timestamp


def missing_mask(ranges: list[Range], span: range, source: str) -> np.ndarray:
    """True for the missing frames of `span`. Ranges count from the span's first frame."""
    if ranges and all(max(len(span), span.start) <= start < span.stop for start, _ in ranges):
        warn(
            f"missing counts from the first frame used, but these ranges fit only as frame numbers of {source}: read so"
        )
        ranges = [(start - span.start, stop and stop - span.start) for start, stop in ranges]
    mask = np.zeros(len(span), bool)
    for bounds in ranges:
        gap = within(bounds, len(span), "missing", f"the part of {source} that is used" if span.start else source)
        mask[gap.start : gap.stop] = True
    return mask


def degrade(
    clip: PathLike,
    model: ModelLike,
    output: PathLike,
    *,
    frames: RangeLike = None,
    noise: float = DEFAULT_NOISE,
    missing: RangesLike = None,
    seed: int = 0,
    device: DeviceLike = "cpu",
    force: bool = False,
) -> None:
    """Write what the model's camera would send of a clip, as lossless 16-bit grey Matroska.

    Missing frames are black and listed in a tag, so the file keeps the clip's length and `restore` finds them.
    """
    camera, gaps, chosen = Camera(noise, seed), parse_ranges(missing), pick_device(device)
    target = check_output(output, force, [clip, model_file(model)])
    if target.suffix.lower() != ".mkv":
        raise DyntexError(f"the degraded stream is a Matroska file, so its name must end in .mkv, got {target}")
    source, texture = Clip(clip, frames), open_model(model, "cpu")
    lost, (rows, columns) = missing_mask(gaps, source.span, source.name), texture.observation_shape
    tags = {_GAPS_TAG: format_ranges(runs(lost))}
    with (
        encode.lossless_grey(target, (columns, rows), source.fps, tags) as write,
        bar("Degrading", len(lost)) as progress,
    ):
        done = 0
        for batch in source.batches((texture.width, texture.height)):
            levels = (
                (camera.capture(torch.from_numpy(batch).to(chosen)).cpu() * 257)
                .round()
                .clamp(0, 65535)
                .numpy()
                .astype("<u2")
            )
            levels[np.flatnonzero(lost[done : done + len(levels)])] = 0
            write(levels)
            done += len(levels)
            progress.update(len(levels))


@dataclass(frozen=True)
class LowRes:
    fps: Fraction
    stored: Tensor  # (stored frames, rows, columns) luma in grey levels
    index: np.ndarray  # for each frame of the result, its stored frame, or -1 where it is missing

    def __iter__(self) -> Iterator[Tensor | None]:
        return (None if at < 0 else self.stored[at] for at in self.index)


def read_lowres(path: PathLike, model: TextureModel, missing: list[Range]) -> LowRes:
    """Gaps come from holes in the timestamps, from `degrade`'s tag, and from `missing`."""
    info, (rows, columns) = probe(path), model.observation_shape
    if (info.width, info.height) != (columns, rows):
        raise DyntexError(
            f"{path} is {info.width}x{info.height}, but this {model.width}x{model.height} model restores "
            f"{columns}x{rows} video"
        )
    batches = [luma(torch.from_numpy(rgb).double()).float() for rgb in decode(info, None, None, 256, deep=True)]
    stored, (fps, places) = torch.cat(batches), info.grid()
    # Packets that give no frame are those before the first key frame.
    places = places[-len(stored) :] - places[-len(stored)] if len(places) >= len(stored) else np.arange(len(stored))
    if places[-1] - len(stored) > _LONGEST_HOLES:
        raise DyntexError(f"the timestamps of {path} leave holes of over {_LONGEST_HOLES} frames; split or repair it")
    index = np.full(places[-1] + 1, -1)
    index[places] = np.arange(len(stored))
    if tagged := info.tags.get(_GAPS_TAG):
        black = places[(stored.mean((1, 2)) < 1).numpy()]
        marked = parse_ranges(tagged, f"the {_GAPS_TAG} tag")
        listed = np.concatenate([np.arange(start, min(stop or len(index), len(index))) for start, stop in marked])
        if not np.isin(listed[index[listed] >= 0], black).all():
            warn(f"{path} was edited after its gaps were marked; its black frames are taken as the gaps")
            listed = black
        index[listed] = -1
    index[missing_mask(missing, range(len(index)), str(path))] = -1
    return LowRes(fps, stored, index)
