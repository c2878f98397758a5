"""The settings of the sender's encoders: lossless FFV1, H.264 and AV1.

All are set for low delay, so that each gives a frame's packet before it is given the next frame.

The sender is `degrade`, which makes the small stream that goes over the link, and the receiver is `restore`. The budget
is the link's bit rate.
"""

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

CONTAINER_BITS_PER_FRAME = 56  # Matroska adds about this many bits to each frame.

_BT601_MATRIX = 6  # ITU-T H.273 gives the colour matrix of BT.601 this number.
_LEVEL_IN_16_BITS = 257.0  # One grey level is 65535 / 255 steps of a 16-bit sample.
_LEAST_BITS_PER_SECOND = 1000  # The encoders take their rate in whole kilobits, and read 0 as no limit.
# H.264 has a key frame this often. A receiver that joins late, or loses a packet, waits up to this long for one, and a
# shorter time spends more of the budget on them.
_H264_KEY_SECONDS = 2
# For up to each number of pixels a second, this is the slowest preset of SVT-AV1 that takes about half a core. A slower
# preset gives a better picture, but could not keep up on a small sender.
_AV1_PRESET_UP_TO = {9e6: 7, 14e6: 8, 20e6: 9, 26e6: 10, float("inf"): 11}
# Decoding and converting one of the camera's pixels takes this share of the time of coding a pixel at preset 7.
_SOURCE_PIXEL_COST = 1 / 8
# A key frame may take the budget of this many frames. With fewer, a still scene is blurred for seconds after it.
_AV1_KEY_FRAMES = 14
# It may not take the budget of more than this many seconds, because the link is that far behind until it catches up.
_AV1_LONGEST_KEY_SECONDS = 1.2
_AV1_FEWEST_KEY_FRAMES = 2.0  # At a very low frame rate, a key frame still gets the budget of this many frames.
# The rate control's buffer holds a key frame this many times over, and at least this many milliseconds of the budget.
# With a smaller buffer the frames after a key frame are starved, and with a larger one the rate is held less tightly.
_AV1_BUFFER_KEYS = 1.2
_AV1_LEAST_BUFFER_MILLISECONDS = 600
# SVT-AV1 itself sets these three limits.
_AV1_LEAST_START_MILLISECONDS = 20
_AV1_MOST_BITS_PER_SECOND = 10**8
_AV1_FASTEST_FPS = 240
_NEVER = 2**20  # An encoder is replaced long before it has made this many frames.


class Codec(NamedTuple):
    """An encoder's settings."""

    name: str  # libav knows the encoder by this name.
    size: Size  # The coded frames have this (width, height).
    fps: Fraction
    pixel_format: str
    options: dict[str, str]
    full_range: bool = True  # Black and white are 0 and 255, as opposed to television's 16 and 235.

    def configure(self, context: VideoCodecContext) -> None:
        """Apply the settings to an encoder that has not been opened yet."""
        os.environ.setdefault("SVT_LOG", "0")  # Nothing else keeps SVT-AV1 from printing its settings.
        context.width, context.height = self.size
        context.pix_fmt = self.pixel_format
        context.framerate = self.fps
        context.time_base = 1 / self.fps
        context.color_range = ColorRange.JPEG if self.full_range else ColorRange.MPEG
        if self.name != "ffv1":
            context.colorspace = _BT601_MATRIX
        context.thread_count = 1
        context.options = dict(self.options)

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Guard a block that opens the encoder: its failures become clear errors, and its threads keep our priority."""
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
        """Open a new encoder with these settings, outside any container."""
        with self.opening():
            context = av.CodecContext.create(self.name, "w")
            assert isinstance(context, VideoCodecContext)
            self.configure(context)
            context.open()
        return context

    def frame(self, levels: np.ndarray, tick: int) -> VideoFrame:
        """Make the encoder's input for frame number `tick` from grey levels (rows, columns) or (rows, columns, 3).

        The lossless codec gets 16 bits. The others get 8, and colour is scaled to the codec's size by area means.
        """
        if self.name == "ffv1":
            samples = np.rint(_LEVEL_IN_16_BITS * levels).clip(0, 65535).astype("<u2")
            frame = VideoFrame.from_ndarray(samples, self.pixel_format)
        else:
            samples = levels if levels.dtype == np.uint8 else np.rint(levels).clip(0, 255).astype(np.uint8)
            frame = VideoFrame.from_ndarray(np.ascontiguousarray(samples), "rgb24" if levels.ndim == 3 else "gray")
        colour_range = ColorRange.JPEG if self.full_range else ColorRange.MPEG
        if self.name != "ffv1" and levels.ndim == 3:
            frame = frame.reformat(
                *self.size,
                self.pixel_format,
                dst_colorspace=Colorspace.ITU601,
                interpolation="AREA",
                dst_color_range=colour_range,
            )
        frame.color_range = colour_range
        frame.pts = tick
        return frame


def picture_bits(kilobits_per_second: float, fps: Fraction) -> int:
    """Return the bits per second that a budget leaves beside the container's. They are at least half of the budget."""
    total = 1000 * kilobits_per_second
    return round(max(total - CONTAINER_BITS_PER_FRAME * fps, total / 2, _LEAST_BITS_PER_SECOND))


def lossless(size: Size, fps: Fraction, colour: bool) -> Codec:
    """Return the settings of FFV1 in 16 bits, which keeps fractions of a grey level."""
    return Codec("ffv1", size, fps, "gbrp16le" if colour else "gray16le", {})


def h264(size: Size, fps: Fraction, colour: bool, bits: int) -> Codec:
    """Return the settings of H.264 at `bits` per second, with a buffer of one second, tuned for the least error."""
    options = dict.fromkeys(("b", "maxrate", "bufsize"), str(bits))
    options |= {"tune": "psnr,zerolatency", "preset": "slow", "g": str(max(1, round(_H264_KEY_SECONDS * fps)))}
    return Codec("libx264", size, fps, "yuv444p" if colour else "gray", options)  # Both formats allow odd sides.


def av1_key_seconds(fps: Fraction) -> float:
    """Return how many seconds' worth of the budget an AV1 key frame may take."""
    return min(_AV1_LONGEST_KEY_SECONDS, _AV1_KEY_FRAMES / float(fps))


def av1(size: Size, source: Size, fps: Fraction, bits: int, debt_seconds: float = 0) -> Codec:
    """Return the settings of AV1 at a constant `bits` per second, with a key frame only at the start.

    `source` is the size of the camera's frames, whose decoding shares the sender's time. `debt_seconds` is how many
    seconds' budget an earlier encoder overspent, and this one starts with a buffer that is emptier by as much.
    """
    if fps > _AV1_FASTEST_FPS:
        raise DyntexError(
            f"--scale auto takes up to {_AV1_FASTEST_FPS} frames/s, got {float(fps):g}; give --scale a number"
        )
    pixels_per_second = fps * (size[0] * size[1] + _SOURCE_PIXEL_COST * source[0] * source[1])
    key_seconds = av1_key_seconds(fps)
    buffer_milliseconds = max(_AV1_LEAST_BUFFER_MILLISECONDS, round(1000 * _AV1_BUFFER_KEYS * key_seconds))
    parameters = {
        "pred-struct": 1,  # Frames refer only to earlier frames, so none is delayed.
        "rtc": 1,  # This selects the tools for real-time communication.
        "rc": 2,  # This selects a constant bit rate.
        "undershoot-pct": 100,  # With less, a still scene leaves part of the budget unspent.
        "lp": 1,  # The encoder uses one core.
        "max-intra-bitrate-pct": round(100 * max(_AV1_FEWEST_KEY_FRAMES, key_seconds * float(fps))),
        "buf-sz": 2 * buffer_milliseconds,
        "buf-optimal-sz": buffer_milliseconds,
        "buf-initial-sz": round(max(buffer_milliseconds - 1000 * debt_seconds, _AV1_LEAST_START_MILLISECONDS)),
    }
    options = {
        "b": str(min(bits, _AV1_MOST_BITS_PER_SECOND)),
        "g": str(_NEVER),  # The caller starts a new encoder for each key frame.
        "preset": str(next(preset for most, preset in _AV1_PRESET_UP_TO.items() if pixels_per_second <= most)),
        "svtav1-params": ":".join(f"{name}={value}" for name, value in parameters.items()),
    }
    return Codec("libsvtav1", size, fps, "yuv420p", options, full_range=False)
