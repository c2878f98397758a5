"""The link's encoders. Each gives a frame's packet before it is given the next frame."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.video.codeccontext import VideoCodecContext
from av.video.frame import VideoFrame
from av.video.reformatter import ColorRange, Colorspace

from ..._support.errors import DyntexError
from ..geometry import Size
from .priority import kept_priority

BLOCK_BITS = 56  # Matroska's own, for each frame

_H264_KEY_SECONDS = 2  # how long a receiver that joins late, or loses a packet, waits for a key frame
_BT601 = 6  # as ITU-T H.273 numbers it
# The slowest preset that takes about half a core, up to so many pixels a second.
_AV1_PRESETS = {9e6: 7, 14e6: 8, 20e6: 9, 26e6: 10, float("inf"): 11}
_READING = 1 / 8  # the time to decode and convert a camera's pixel, against that to code one at preset 7
_AV1_KEY_FRAMES = 14  # frames' worth of budget for a key frame; with less, a still scene is blurred for seconds
_AV1_LONGEST_KEY = 1.2  # seconds' worth: the link is that far behind until it has caught up
_AV1_FASTEST = 240  # frames/s; SVT-AV1's limit
_AV1_LEAST_BUFFER = 600  # milliseconds


class Codec(NamedTuple):
    """An encoder's settings."""

    name: str
    size: Size
    fps: Fraction
    pixel_format: str
    options: dict[str, str]
    full_range: bool = True

    def configure(self, context: VideoCodecContext) -> None:
        os.environ.setdefault("SVT_LOG", "0")  # SVT-AV1 has no other way to keep it from printing its settings
        context.width, context.height = self.size
        context.pix_fmt = self.pixel_format
        context.framerate = self.fps
        context.time_base = 1 / self.fps
        context.color_range = ColorRange.JPEG if self.full_range else ColorRange.MPEG
        if self.name != "ffv1":
            context.colorspace = _BT601
        context.thread_count = 1
        context.options = dict(self.options)

    @contextmanager
    def opening(self) -> Iterator[None]:
        """For the block that makes and opens the encoder."""
        if self.name not in av.codecs_available:
            remedy = "use --scale auto" if self.name == "libx264" else "give --scale a number"
            raise DyntexError(f"this build of PyAV has no {self.name} encoder; {remedy}, or install one that has it")
        try:
            with kept_priority():
                yield
        except av.FFmpegError as error:
            video = "{}x{} video at {:g} frames/s".format(*self.size, float(self.fps))
            raise DyntexError(f"{self.name} cannot encode {video}: {error.strerror}") from error

    def encoder(self) -> VideoCodecContext:
        with self.opening():
            context = av.CodecContext.create(self.name, "w")
            assert isinstance(context, VideoCodecContext)
            self.configure(context)
            context.open()
        return context

    def frame(self, levels: np.ndarray, tick: int) -> VideoFrame:
        """Of grey levels (rows, columns) or (rows, columns, 3), which are brought to the codec's size."""
        if self.name == "ffv1":
            frame = VideoFrame.from_ndarray(np.rint(257.0 * levels).clip(0, 65535).astype("<u2"), self.pixel_format)
        else:
            values = levels if levels.dtype == np.uint8 else np.rint(levels).clip(0, 255).astype(np.uint8)
            frame = VideoFrame.from_ndarray(np.ascontiguousarray(values), "rgb24" if levels.ndim == 3 else "gray")
        wanted = ColorRange.JPEG if self.full_range else ColorRange.MPEG
        if self.name != "ffv1" and levels.ndim == 3:
            frame = frame.reformat(
                *self.size,
                self.pixel_format,
                dst_colorspace=Colorspace.ITU601,
                interpolation="AREA",
                dst_color_range=wanted,
            )
        frame.color_range = wanted
        frame.pts = tick
        return frame


def picture_bits(kilobits_per_second: float, fps: Fraction) -> int:
    """What is left of a second's budget beside the container."""
    total = 1000 * kilobits_per_second
    return round(max(total - BLOCK_BITS * fps, total / 2, 1000))


def lossless(size: Size, fps: Fraction, colour: bool) -> Codec:
    return Codec("ffv1", size, fps, "gbrp16le" if colour else "gray16le", {})


def h264(size: Size, fps: Fraction, colour: bool, bits: int) -> Codec:
    options = dict.fromkeys(("b", "maxrate", "bufsize"), str(bits))
    options |= {"tune": "psnr,zerolatency", "preset": "slow", "g": str(max(1, round(_H264_KEY_SECONDS * fps)))}
    return Codec("libx264", size, fps, "yuv444p" if colour else "gray", options)  # both allow odd sides


def av1_key_seconds(fps: Fraction) -> float:
    """How much of the budget a key frame takes."""
    return min(_AV1_LONGEST_KEY, _AV1_KEY_FRAMES / float(fps))


def av1(size: Size, source: Size, fps: Fraction, bits: int, debt_seconds: float = 0) -> Codec:
    """`debt_seconds` is how far an earlier encoder overspent. This one starts with so much less in hand."""
    if fps > _AV1_FASTEST:
        raise DyntexError(
            f"--scale auto takes up to {_AV1_FASTEST} frames/s, got {float(fps):g}; give --scale a number"
        )
    load = fps * (size[0] * size[1] + _READING * source[0] * source[1])
    buffer = max(_AV1_LEAST_BUFFER, round(1200 * av1_key_seconds(fps)))
    parameters = {
        "pred-struct": 1,  # low delay
        "rtc": 1,
        "rc": 2,  # a constant rate
        "undershoot-pct": 100,  # or a still scene leaves part of the budget unspent
        "lp": 1,  # one core
        "max-intra-bitrate-pct": round(100 * max(2.0, av1_key_seconds(fps) * float(fps))),
        "buf-sz": 2 * buffer,
        "buf-optimal-sz": buffer,
        "buf-initial-sz": round(max(buffer - 1000 * debt_seconds, 20)),
    }
    options = {
        "b": str(min(bits, 10**8)),
        "g": str(2**20),  # the caller starts a new encoder for each key frame
        "preset": str(next(preset for most, preset in _AV1_PRESETS.items() if load <= most)),
        "svtav1-params": ":".join(f"{name}={value}" for name, value in parameters.items()),
    }
    return Codec("libsvtav1", size, fps, "yuv420p", options, full_range=False)
