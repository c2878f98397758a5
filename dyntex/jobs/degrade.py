"""`degrade`, which turns a camera's frames into the small, noisy stream that `restore` reads.

This is the sender's end of a camera's link. It imports no torch, so that it runs on a small board beside the camera.

A `Geometry` is all that the sender needs of a model: its frame size, its rate, and its view, which is the size of the
camera's whole picture before cropping. A `RangeRule` says which stored values are black and white in frames of more
than 8 bits. An `Intake` is the bytes of a pipe. A frame is lost if the input lacks it, and marked if the stream's
header lists it as missing.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from .._support.errors import DyntexError, one_of, real_number, warn
from .._support.files import PathLike
from .._support.names import BLOCK, DEFAULT_NOISE, INPUT_FORMATS
from .._support.progress import bar
from .._support.ranges import (
    Range,
    RangeLike,
    RangesLike,
    check_fps,
    in_ranges,
    parse_range,
    parse_ranges,
    resolve_missing,
    runs,
)
from .._support.signals import defer_signals
from .._support.threads import prefetch
from ..model.header import Geometry, read_geometry
from ..texture.camera import Camera, stream_shape
from ..video.reading.convert import Framing
from ..video.reading.depth import RangeRule, ValueRangeLike, parse_value_range
from ..video.reading.folders import files_of, list_frame_files
from ..video.reading.intake import Intake
from ..video.reading.pipes import RawReader, open_pipe
from ..video.reading.series import AnyClip, ClipLike, open_clips, paths_in
from ..video.tags import carried
from ..video.timing.live_clock import on_ticks
from .outages import describe_outages
from .sending import SentFormat, check_stream_output, open_stream
from .streams import describe_stored, is_readable_stream, is_writable_stream

if TYPE_CHECKING:
    from .._support.devices import DeviceLike
    from ..model.texture_model import ModelLike

_MAX_KILOBITS = 1e6  # A budget above 1 Gbit/s is taken for a mistake in its unit.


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


def _from_clip(
    source: ClipLike, geometry: Geometry, rule: RangeRule, frames: RangeLike, missing: list[Range]
) -> _CameraFrames:
    """Open a stored clip or an array, whose frames are cropped and scaled as the model's training clip was."""
    clip = open_clips(source, frames, value_range=rule.given, model_range=rule.model, count_lost=True)
    span = clip.span
    missing = resolve_missing(missing, span, clip.name)
    _warn_of_outages(clip)
    folders = [Path(path) for path in paths_in(source) if Path(path).is_dir()]
    if not clip.infos and (not folders or any(any(list_frame_files(folder).absent_before) for folder in folders)):
        # The stream's header lists the missing frames, so absent files and frames of NaN are sought beforehand. That
        # pass is spared for a folder without holes, whose images are slow to read.
        lost = (frame is None for frame in clip.frames())
        missing = [*runs(is_lost or in_ranges(missing, number) for number, is_lost in enumerate(lost))]
    # A thread reads ahead. It passes each frame in a tuple, because None would mean the end.
    pictures = (picture for (picture,) in prefetch((one,) for one in clip.frames(geometry.size, geometry.view)))
    # A bare video stream and a folder of images state no rate either, but each has a customary one.
    fps = clip.fps if clip.has_rate or clip.infos or folders else geometry.fps
    return _CameraFrames(pictures, fps, missing, len(span), clip.tags)


def _warn_of_outages(clip: AnyClip) -> None:
    """Warn of each break between the selected segments, since the sender passes on their frames without a pause."""
    starts = accumulate((info.packets for info in clip.infos), initial=0)
    for start, outage in zip(starts, describe_outages(clip.infos, fills_gaps=False), strict=False):
        if outage and start in clip.span:
            warn(outage)


def _from_pipe(
    intake: Intake,
    format: str | None,
    geometry: Geometry,
    rule: RangeRule,
    frames: RangeLike,
    missing: list[Range],
    fps: Fraction | None,
) -> _CameraFrames:
    """Wait for a stream's header, and place its frames on a steady clock, on which a lost frame is None."""
    start, stop = parse_range(frames)
    raw = RawReader(intake, geometry.size, "rgb24", rule)
    reader = open_pipe(intake, format, raw, Framing(geometry.size, geometry.view, range_rule=rule))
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
    clip: ClipLike | IO[bytes],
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
    value_range: ValueRangeLike = None,
) -> int:
    """Write the small, noisy stream that the model's camera would send of a clip.

    Each frame is cropped and scaled as in training. It is then averaged over squares of `scale` pixels, reduced to luma
    unless `colour` is set, and given white Gaussian noise. The defaults are those of Freirich et al. (2023).

    Args:
        clip: A video file, a folder of videos or of images, a TIFF stack, a `.npy` file, an array, a tensor, or a
            binary stream. An array is (frames, height, width), with the channels first or last if it has any. A stream
            holds a container, or raw rgb24 frames of the model's size.
        model: A `TextureModel`, or the path of its file. Only its geometry is read, so a file that holds the output of
            `dyntex info --json` will do.
        output: A Matroska (`.mkv`) file, or a binary stream, on which each frame leaves before the next is read. A
            `.npy` file, or a folder for PNGs if the name ends in a slash, gets the frames rounded to uint8 RGB.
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
        fps: The frame rate. By default it is the clip's, 30 for a folder of images, and else the model's.
        input_format: A stream's format: "raw", "matroska", "mpegts", "nut", "h264", "hevc" or "mjpeg". By default it
            is detected.
        value_range: The stored values of black and white, as "LOW:HIGH" or a pair, for frames of more than 8 bits. By
            default they are the model's, or are found from the frames.

    Returns:
        The stream's length in frames, the missing ones included.

    Example:
        >>> dyntex.degrade("clip.mp4", "scene.safetensors", "low.mkv", frames="300:330", scale=4, colour=True, noise=2)
        30
    """
    camera = _simulated_camera(noise, seed, scale, colour, bitrate)
    gaps = parse_ranges(missing)
    _check_device(device)
    bitrate = None if bitrate is None else real_number("bitrate", bitrate, 1, _MAX_KILOBITS)
    rate = None if fps is None else check_fps(fps)
    given_range = parse_value_range(value_range)
    if input_format is not None:
        one_of("input_format", input_format, INPUT_FORMATS)
        if not is_readable_stream(clip):
            raise DyntexError(f"--input-format is for a pipe (-), but {describe_stored(clip)}")
    inputs = [*files_of(*paths_in(clip)), *paths_in(model)]
    target = output if is_writable_stream(output) else check_stream_output(output, force, inputs, bitrate is not None)
    geometry = read_geometry(model) if isinstance(model, str | os.PathLike) else Geometry.of(model.info())
    rule = RangeRule(given_range, geometry.value_range)
    rows, columns = stream_shape(geometry.size[::-1], camera.scale)

    with ExitStack() as stack:
        if is_readable_stream(clip):
            intake = Intake(clip)
            if not is_writable_stream(target):
                stack.enter_context(defer_signals(intake.stop))
            source = _from_pipe(intake, input_format, geometry, rule, frames, gaps, rate)
        else:
            source = _from_clip(clip, geometry, rule, frames, gaps)
        try:
            first = next(source.frames)
        except StopIteration:
            raise DyntexError("the input ended before its first frame") from None
        # No hole in the timestamps can show that the first frame is lost, so it is marked.
        marked = [(0, 1), *source.missing] if first is None and not in_ranges(source.missing, 0) else source.missing

        sent = SentFormat(
            (columns, rows), rate or source.fps, camera.colour, bitrate, scale == "auto", geometry.textured
        )
        send = stack.enter_context(open_stream(target, sent, carried(source.tags), marked, is_readable_stream(clip)))
        progress = stack.enter_context(bar("Degrading", source.total))
        for number, frame in enumerate(chain([first], source.frames)):
            # Noise is drawn for a missing frame too, so that the other frames do not depend on `missing`.
            levels = None if frame is None else camera.capture(frame)
            send(None if in_ranges(marked, number) else levels)
            progress.update()
    return number + 1
