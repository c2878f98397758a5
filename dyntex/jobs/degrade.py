"""The sender: from a camera's frames to the small stream that `restore` reads."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import torch

from .._support.devices import DeviceLike, pick_device
from .._support.errors import DyntexError, real_number, warn
from .._support.files import PathLike, check_output
from .._support.names import DEFAULT_NOISE
from .._support.progress import bar
from .._support.ranges import (
    Range,
    RangeLike,
    RangesLike,
    covers,
    format_ranges,
    parse_range,
    parse_ranges,
    resolve_missing,
)
from .._support.settings import isolated_job
from .._support.signals import deferred
from ..model.header import Geometry, read_geometry
from ..model.texture_model import ModelLike, TextureModel, model_file
from ..restoration.sources import GAPS_TAG
from ..texture.camera import BLOCK, Camera, stream_shape
from ..video.reading.clip import Clip, check_fps
from ..video.reading.pipes import ContainerReader, Intake, RawReader
from ..video.timing.timestamps import on_ticks
from ..video.writing import sender

_LONGEST_HOLE = 10**7  # frames


@dataclass(frozen=True)
class _Footage:
    frames: Iterator[np.ndarray | None]  # uint8 (height, width, 3), or None where the camera's own stream has a hole
    fps: Fraction
    missing: list[Range]
    total: int | None


def _from_file(path: PathLike, geometry: Geometry, frames: RangeLike, missing: list[Range]) -> _Footage:
    clip = Clip(path, frames)
    missing = resolve_missing(missing, clip.span, clip.name)
    return _Footage(chain.from_iterable(clip.batches(geometry.size)), clip.fps, missing, len(clip.span))


def _from_pipe(
    intake: Intake, geometry: Geometry, frames: RangeLike, missing: list[Range], fps: Fraction | None
) -> _Footage:
    start, stop = parse_range(frames)
    format = intake.container_format()
    reader: RawReader | ContainerReader
    reader = (
        RawReader(intake, geometry.size, "rgb24")
        if format is None
        else ContainerReader(intake, format, geometry.size, deep=False)
    )
    rate = fps or reader.fps or geometry.fps

    def wanted() -> Iterator[np.ndarray | None]:
        for number, frame in enumerate(on_ticks(reader, rate, _LONGEST_HOLE)):
            if number >= start:
                yield None if frame is None else frame.pixels
            if number + 1 == stop:
                return
        if isinstance(reader, RawReader) and reader.torn_bytes:
            warn(reader.describe_end())

    return _Footage(wanted(), rate, missing, None)


@isolated_job
def degrade(
    clip: PathLike | IO[bytes],
    model: ModelLike,
    output: PathLike | IO[bytes],
    *,
    frames: RangeLike = None,
    noise: float = DEFAULT_NOISE,
    missing: RangesLike = None,
    seed: int = 0,
    device: DeviceLike = "cpu",
    force: bool = False,
    scale: int = BLOCK,
    colour: bool = False,
    bitrate: float | None = None,
    fps: float | Fraction | None = None,
) -> int:
    """Write what the model's camera would send of a clip, as Matroska, and return its length in frames.

    It is lossless in 16 bits, or H.264 at `bitrate` kbit/s. Either end may be a binary stream, and each frame is
    then passed on at once. One that comes in is a container, or raw rgb24 of the model's size. Of `model`, only the
    size and rate are read, so a file with the output of `dyntex info --json` will do.
    """
    camera = Camera(noise, seed, scale, colour)
    gaps = parse_ranges(missing)
    chosen = pick_device(device)
    bitrate = None if bitrate is None else real_number("bitrate", bitrate, 1, 1e6)
    rate = None if fps is None else check_fps(fps)
    path = clip if isinstance(clip, str | os.PathLike) else None
    if isinstance(output, str | os.PathLike):
        output = check_output(output, force, [path, model_file(model)])
        if output.suffix.lower() != ".mkv":
            raise DyntexError(f"the degraded stream is a Matroska file, so its name must end in .mkv, got {output}")
    geometry = (
        Geometry((model.width, model.height), model.fps) if isinstance(model, TextureModel) else read_geometry(model)
    )
    width, height = geometry.size
    rows, columns = stream_shape((height, width), scale)
    black = np.zeros((rows, columns, 3) if colour else (rows, columns), np.float32)

    with ExitStack() as stack:
        if isinstance(clip, str | os.PathLike):
            footage = _from_file(clip, geometry, frames, gaps)
        else:
            intake = Intake(clip)
            if isinstance(output, Path):
                stack.enter_context(deferred(intake.stop))
            footage = _from_pipe(intake, geometry, frames, gaps, rate)
        try:
            first = next(footage.frames)
        except StopIteration:
            raise DyntexError("the input ended before its first frame") from None
        tags = {GAPS_TAG: format_ranges(footage.missing)} if footage.missing else {}
        sending = sender.Sending((columns, rows), camera.colour, rate or footage.fps, bitrate, tags)
        send = stack.enter_context(_sender(stack, output, sending, live=path is None))
        progress = stack.enter_context(bar("Degrading", footage.total))
        # A lossless file holds missing frames as black. A link does not send them, but for the first and the last.
        holds_all = isinstance(output, Path) and bitrate is None
        for tick, frame in enumerate(chain([first], footage.frames)):
            levels = (
                None if frame is None else camera.capture(torch.from_numpy(frame[None]).to(chosen))[0].cpu().numpy()
            )
            levels = None if covers(footage.missing, tick) else levels
            sent = levels is not None or holds_all or tick == 0
            if sent:
                send(black if levels is None else levels, tick)
            progress.update()
        if not sent:
            send(black, tick)
    return tick + 1


def _sender(
    stack: ExitStack, output: Path | IO[bytes], sending: sender.Sending, live: bool
) -> AbstractContextManager[sender.Send]:
    if not isinstance(output, Path):
        return sender.to_pipe(output, sending)
    if live:  # a recording, which is playable wherever it stops
        return sender.to_pipe(stack.enter_context(output.open("wb")), sending)
    return sender.to_file(output, sending)
