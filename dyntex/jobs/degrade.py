"""`degrade`, the sender's end of a link, which turns a camera's frames into the stream that `restore` reads.

This module imports no torch, so that it runs on a small board beside the camera.
"""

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
from .._support.files import PathLike, check_output, make_parent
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
from ..texture.camera import Camera, stream_shape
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
class _CameraFrames:
    """The frames to send, and what is known about them.

    Attributes:
        frames: Each is uint8 RGB (height, width, 3) at the model's size, or None where the input has lost a frame.
        fps: The frame rate.
        missing: The ranges of frames to leave out, counted from the first one used.
        total: The number of frames, or None for a pipe.
        tags: The input's metadata.
    """

    frames: Iterator[np.ndarray | None]
    fps: Fraction
    missing: list[Range]
    total: int | None
    tags: dict[str, str]


def _from_file(path: PathLike, geometry: Geometry, frames: RangeLike, missing: list[Range]) -> _CameraFrames:
    """Open a stored clip, whose frames are cropped and scaled as the model's training clip was."""
    clip = open_clips(path, frames)
    missing = resolve_missing(missing, clip.span, clip.name)
    pictures = chain.from_iterable(clip.batches(geometry.size, 1, geometry.view))
    return _CameraFrames(pictures, clip.fps, missing, len(clip.span), clip.tags)


def _from_pipe(
    intake: Intake,
    format: str | None,
    geometry: Geometry,
    frames: RangeLike,
    missing: list[Range],
    fps: Fraction | None,
) -> _CameraFrames:
    """Wait for a stream's header, and place its frames on a steady clock, on which a lost frame is None."""
    start, stop = parse_range(frames)
    raw = RawReader(intake, geometry.size, "rgb24")
    reader = open_pipe(intake, format, raw, Framing(geometry.size, geometry.view))
    rate = fps or reader.fps or geometry.fps

    def selected() -> Iterator[np.ndarray | None]:
        for number, frame in enumerate(on_ticks(reader, rate, keep_all=fps is not None)):
            if number >= start:
                yield None if frame is None else frame.pixels
            if number + 1 == stop:
                return
        if raw.torn_bytes:
            warn(raw.describe_end())

    return _CameraFrames(selected(), rate, missing, None, reader.tags)


def _simulated_camera(noise: float | None, seed: int, scale: int | str, colour: bool, bitrate: float | None) -> Camera:
    """Return the camera that downsamples the frames and adds noise to them.

    With `scale="auto"` the encoder chooses the size, so the camera passes on full-size colour frames.
    """
    if scale != "auto":
        if isinstance(scale, str):
            raise DyntexError(f"scale must be a number or 'auto', got {scale!r}")
        return Camera(DEFAULT_NOISE if noise is None else noise, seed, scale, colour)
    if bitrate is None:
        raise DyntexError("--scale auto shares out a budget, so it needs --bitrate")
    return Camera(0 if noise is None else noise, seed, 1, colour=True)


def _check_device(device: "DeviceLike") -> None:
    """Refuse a device that is absent, as every job does, although the sender computes on the CPU."""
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
    """Write the small, noisy stream that the model's camera would send of a clip, as Matroska.

    Each frame is cropped and scaled as in training. It is then averaged over squares of `scale` pixels, reduced to luma
    unless `colour` is set, and given white Gaussian noise. The defaults are the paper's observation model.

    Args:
        clip: A video file, a folder of videos or of images, or a binary stream. A stream holds a container, or raw
            rgb24 frames of the model's size.
        model: A `TextureModel`, or the path of its file. Only its geometry is read, so a file that holds the output of
            `dyntex info --json` will do.
        output: The `.mkv` file to write, or a binary stream, on which each frame leaves before the next is read.
        frames: The clip's frames to use, as "A:B" or (A, B), from A up to but not including B.
        noise: The standard deviation of the noise, in grey levels. The default is 10, or 0 with `scale="auto"`.
        missing: Frames to leave out, such as "30:60,90:95", counted from the first frame that is used.
        seed: The seed of the noise.
        device: It is checked, but the work is always done on the CPU.
        force: Whether to replace an existing output.
        scale: How many times smaller the stream is: 16, 8, 4, 2 or 1. "auto" sends AV1 in colour, at the size that
            suits the scene and the `bitrate`.
        colour: Whether to send RGB, and not luma alone.
        bitrate: The budget in kbit/s, for H.264 or AV1. By default the stream is lossless, in 16 bits.
        fps: The frame rate. By default it is the clip's, or the model's for raw frames.
        input_format: A stream's format: "raw", "matroska", "mpegts", "nut", "h264", "hevc" or "mjpeg". By default it
            is detected.

    Returns:
        The stream's length in frames, the missing ones included.

    Example:
        >>> dyntex.degrade("clip.mp4", "scene.safetensors", "low.mkv", frames="300:330", scale=4, colour=True, noise=2)
        30
    """
    camera = _simulated_camera(noise, seed, scale, colour, bitrate)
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
            source = _from_file(clip, geometry, frames, gaps)
        else:
            intake = Intake(clip)
            if isinstance(output, Path):
                stack.enter_context(defer_signals(intake.stop))
            source = _from_pipe(intake, input_format, geometry, frames, gaps, rate)
        try:
            first = next(source.frames)
        except StopIteration:
            raise DyntexError("the input ended before its first frame") from None

        coding = _choose_coding(
            (columns, rows), rate or source.fps, camera.colour, bitrate, scale == "auto", geometry.textured
        )
        tags = carried(source.tags) | {SENDER_TAG: "1"}
        if source.missing:
            tags[GAPS_TAG] = format_ranges(source.missing)
        if not isinstance(output, Path):
            send = sender.to_pipe(output, coding, tags)
        elif path is None:  # A recording is written in place, so that it plays wherever it stops.
            make_parent(output)
            send = sender.to_pipe(stack.enter_context(output.open("wb")), coding, tags)
        else:
            send = stack.enter_context(sender.to_file(output, coding, tags))

        progress = stack.enter_context(bar("Degrading", source.total))
        # A lossless file holds each missing frame as black. A link saves those bits, and leaves a hole in the
        # timestamps. It still sends a missing first or last frame as black, so that the receiver knows the length.
        stores_missing = isinstance(output, Path) and bitrate is None
        for tick, frame in enumerate(chain([first], source.frames)):
            levels = None if frame is None else camera.capture(frame)
            levels = None if in_ranges(source.missing, tick) else levels
            sent = levels is not None or stores_missing or tick == 0
            if sent:
                send(black if levels is None else levels, tick)
            progress.update()
        if not sent:
            send(black, tick)
    return tick + 1


def _choose_coding(
    size: tuple[int, int], fps: Fraction, colour: bool, bitrate: float | None, auto: bool, textured: bool
) -> encoders.Codec | AutoCoder:
    """Choose the codec for frames of `size`: FFV1 without a `bitrate` (kbit/s), AV1 if `auto`, and else H.264.

    `textured` says that much of the scene is a dynamic texture, for which AV1 needs more bits for each pixel.
    """
    if bitrate is None:
        return encoders.lossless(size, fps, colour)
    if auto:
        return best_coding(size, fps, bitrate, textured)
    return encoders.h264(size, fps, colour, encoders.picture_bits(bitrate, fps))
