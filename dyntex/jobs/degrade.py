"""The sender: from a camera's frames to the stream that `restore` reads. It imports no torch."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from .._support.errors import DyntexError, one_of, real_number, warn
from .._support.files import PathLike, check_output
from .._support.names import BLOCK, DEFAULT_NOISE, INPUT_FORMATS
from .._support.progress import bar
from .._support.ranges import (
    Range,
    RangeLike,
    RangesLike,
    check_fps,
    format_ranges,
    in_ranges,
    parse_range,
    parse_ranges,
    resolve_missing,
)
from .._support.signals import defer_signals
from ..model.header import Geometry, read_geometry
from ..texture.capture import Camera, stream_shape
from ..video.reading.convert import Framing
from ..video.reading.folders import files_of
from ..video.reading.intake import Intake
from ..video.reading.pipes import RawReader, open_pipe
from ..video.reading.series import open_clips
from ..video.tags import GAPS_TAG, SENDER_TAG, carried
from ..video.timing.timestamps import on_ticks
from ..video.writing import encoders, sender
from ..video.writing.auto import AutoCoder, best_coding

if TYPE_CHECKING:
    from .._support.devices import DeviceLike
    from ..model.texture_model import ModelLike


@dataclass(frozen=True)
class _Footage:
    frames: Iterator[np.ndarray | None]  # uint8 (height, width, 3), or None where the camera's own stream has a hole
    fps: Fraction
    missing: list[Range]
    total: int | None
    tags: dict[str, str]


def _from_file(path: PathLike, geometry: Geometry, frames: RangeLike, missing: list[Range]) -> _Footage:
    clip = open_clips(path, frames)
    missing = resolve_missing(missing, clip.span, clip.name)
    pictures = chain.from_iterable(clip.batches(geometry.size, 1, geometry.view))
    return _Footage(pictures, clip.fps, missing, len(clip.span), clip.tags)


def _from_pipe(
    intake: Intake,
    format: str | None,
    geometry: Geometry,
    frames: RangeLike,
    missing: list[Range],
    fps: Fraction | None,
) -> _Footage:
    start, stop = parse_range(frames)
    raw = RawReader(intake, geometry.size, "rgb24")
    reader = open_pipe(intake, format, raw, Framing(geometry.size, geometry.view))
    rate = fps or reader.fps or geometry.fps

    def wanted() -> Iterator[np.ndarray | None]:
        for number, frame in enumerate(on_ticks(reader, rate, keep_all=fps is not None)):
            if number >= start:
                yield None if frame is None else frame.pixels
            if number + 1 == stop:
                return
        if raw.torn_bytes:
            warn(raw.describe_end())

    return _Footage(wanted(), rate, missing, None, reader.tags)


def _camera(noise: float | None, seed: int, scale: int | str, colour: bool, bitrate: float | None) -> Camera:
    if scale != "auto":
        if isinstance(scale, str):
            raise DyntexError(f"scale must be a number or 'auto', got {scale!r}")
        return Camera(DEFAULT_NOISE if noise is None else noise, seed, scale, colour)
    if bitrate is None:
        raise DyntexError("--scale auto shares out a budget, so it needs --bitrate")
    return Camera(0 if noise is None else noise, seed, 1, colour=True)


def _check_device(device: "DeviceLike") -> None:
    """The sender has no use for one, but refuses one that is not there, like every job."""
    if str(device) not in ("auto", "cpu"):
        from .._support.devices import pick_device

        pick_device(device)


def degrade(
    clip: PathLike | IO[bytes],
    model: "ModelLike",
    output: PathLike | IO[bytes],
    *,
    frames: RangeLike = None,
    noise: float | None = None,
    missing: RangesLike = None,
    seed: int = 0,
    device: "DeviceLike" = "cpu",
    force: bool = False,
    scale: int | str = BLOCK,
    colour: bool = False,
    bitrate: float | None = None,
    fps: float | Fraction | None = None,
    input_format: str | None = None,
) -> int:
    """Write what the model's camera would send of a clip, as Matroska, and return its length in frames.

    At a given `scale` it is lossless in 16 bits, or H.264 at `bitrate` kbit/s, and `noise` is 10 by default. With
    `scale="auto"` it is AV1 in colour, at the size that suits the scene and the `bitrate`, and no noise is added.

    Either end may be a binary stream, and each frame is then passed on at once. Of `model`, only the geometry is read,
    so a file with the output of `dyntex info --json` will do.
    """
    camera = _camera(noise, seed, scale, colour, bitrate)
    gaps = parse_ranges(missing)
    _check_device(device)
    bitrate = None if bitrate is None else real_number("bitrate", bitrate, 1, 1e6)
    rate = None if fps is None else check_fps(fps)
    path = clip if isinstance(clip, str | os.PathLike) else None
    if input_format is not None and one_of("input_format", input_format, INPUT_FORMATS) and path is not None:
        raise DyntexError(f"--input-format is for a pipe (-), but {path} is a file")
    if isinstance(output, str | os.PathLike):
        output = check_output(output, force, [*files_of(path), model if isinstance(model, str | os.PathLike) else None])
        if output.suffix.lower() != ".mkv":
            raise DyntexError(f"the degraded stream is a Matroska file, so its name must end in .mkv, got {output}")
    geometry = read_geometry(model) if isinstance(model, str | os.PathLike) else Geometry.of(model.info())
    width, height = geometry.size
    rows, columns = stream_shape((height, width), camera.scale)
    black = np.zeros((rows, columns, 3) if camera.colour else (rows, columns), np.uint8)

    with ExitStack() as stack:
        if isinstance(clip, str | os.PathLike):
            footage = _from_file(clip, geometry, frames, gaps)
        else:
            intake = Intake(clip)
            if isinstance(output, Path):
                stack.enter_context(defer_signals(intake.stop))
            footage = _from_pipe(intake, input_format, geometry, frames, gaps, rate)
        try:
            first = next(footage.frames)
        except StopIteration:
            raise DyntexError("the input ended before its first frame") from None

        coding = _coding(
            (columns, rows), rate or footage.fps, camera.colour, bitrate, scale == "auto", geometry.textured
        )
        tags = carried(footage.tags) | {SENDER_TAG: "1"}
        if footage.missing:
            tags[GAPS_TAG] = format_ranges(footage.missing)
        if not isinstance(output, Path):
            send = sender.to_pipe(output, coding, tags)
        elif path is None:  # a recording, which is playable wherever it stops
            send = sender.to_pipe(stack.enter_context(output.open("wb")), coding, tags)
        else:
            send = stack.enter_context(sender.to_file(output, coding, tags))

        progress = stack.enter_context(bar("Degrading", footage.total))
        # A lossless file holds missing frames as black. A link does not send them, but for the first and the last.
        holds_all = isinstance(output, Path) and bitrate is None
        for tick, frame in enumerate(chain([first], footage.frames)):
            levels = None if frame is None else camera.capture(frame)
            levels = None if in_ranges(footage.missing, tick) else levels
            sent = levels is not None or holds_all or tick == 0
            if sent:
                send(black if levels is None else levels, tick)
            progress.update()
        if not sent:
            send(black, tick)
    return tick + 1


def _coding(
    size: tuple[int, int], fps: Fraction, colour: bool, bitrate: float | None, auto: bool, textured: bool
) -> encoders.Codec | AutoCoder:
    if bitrate is None:
        return encoders.lossless(size, fps, colour)
    if auto:
        return best_coding(size, fps, bitrate, textured)
    return encoders.h264(size, fps, colour, encoders.picture_bits(bitrate, fps))
