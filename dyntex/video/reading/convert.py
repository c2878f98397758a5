"""Converting decoded video frames to RGB arrays with a libav filter graph.

A frame is deinterlaced, turned upright, cropped to the centre, scaled, and converted to full-range RGB. Frames of high
dynamic range are then tone-mapped, and other frames of more than 8 bits are scaled by their value range.

A value range is the pair of stored values that are black and white, and a `Scaler` chooses it. Grey levels run from 0
to 255. libav is the set of ffmpeg's libraries.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.filter import Graph
from av.sidedata.sidedata import Type
from av.video.frame import VideoFrame

from ..._support.errors import warn
from ..frame import Frame
from ..geometry import Size, is_squeezed, may_show_whole
from .depth import RangeRule, Samples, SampleType, Scaler, ValueRange, as_bytes, nominal_range
from .hdr import HDR_TRANSFERS, tone_map

_Filter = tuple[str, str]  # A libav filter is given by its name and its options.

# Without these flags, libav takes a quick conversion whose result is one grey level too dark.
_EXACT_SCALING = "flags=bicubic+accurate_rnd+full_chroma_int"
_UNSPECIFIED_MATRIX = 2  # ITU-T H.273 gives these numbers to an unknown colour matrix and to the BT.709 primaries.
_BT709_PRIMARIES = 1
# An entry of a display matrix counts if it is at least this share of the largest, about cos 45 degrees. This rounds
# any angle to the nearest quarter turn.
_NEAREST_QUARTER_TURN = 0.7


@dataclass(frozen=True)
class Framing:
    """The form to which frames are converted. Sizes are (width, height).

    Attributes:
        size: Frames are cropped to the centre and scaled to this size. With None, each keeps its stored pixels.
        view: The camera's whole picture has this size in square pixels, if that is known. A stream that squeezes the
            whole picture into another shape is then stretched back before it is cropped.
        whole: Frames are scaled to `size` without cropping.
        deep: Frames of more than 8 bits come out as float32 grey levels, in place of uint8.
        range_rule: This says which stored values of such frames are black and white.
    """

    size: Size | None = None
    view: Size | None = None
    whole: bool = False
    deep: bool = False
    range_rule: RangeRule = field(default_factory=RangeRule)


def _is_yuv(frame: VideoFrame) -> bool:
    return not frame.format.is_rgb and len(frame.format.components) >= 3


def _bits(frame: VideoFrame) -> int:
    return frame.format.components[0].bits


def sample_type_of(frame: VideoFrame) -> SampleType | None:
    """Describe the samples of a frame of 9 to 16 bits. Return None for other frames, and for HDR, which has a curve."""
    bits = _bits(frame)
    if not 8 < bits <= 16 or frame.color_trc in HDR_TRANSFERS:
        return None
    return SampleType(stated_bits=bits if bits < 16 or _is_yuv(frame) else None, is_yuv=_is_yuv(frame))


def _white_in_16_bits(frame: VideoFrame) -> int:
    """Return white's value after conversion to 16-bit RGB. For YUV and for 8 bits, libav only shifts 255 upwards."""
    return 65535 if _bits(frame) > 8 and not _is_yuv(frame) else 255 << 8


def stored_values(frame: VideoFrame) -> np.ndarray:
    """Return a frame of more than 8 bits as RGB (height, width, 3), on the scale of its own number of bits."""
    highest = 2 ** _bits(frame) - 1
    return np.rint(frame.to_ndarray(format="rgb48le") * np.float32(highest / _white_in_16_bits(frame)))


def _orientation(frame: VideoFrame) -> np.ndarray:
    """Return the 2x2 matrix M, of -1, 0 and 1, for which a stored position (x, y) is to be shown at (x, y) M."""
    side_data = frame.side_data.get(Type.DISPLAYMATRIX)
    if side_data is None:
        return np.eye(2)
    matrix = np.frombuffer(bytes(side_data), np.int32).reshape(3, 3)[:2, :2]
    return np.sign(matrix) * (np.abs(matrix) > _NEAREST_QUARTER_TURN * np.abs(matrix).max())


def is_sideways(frame: VideoFrame) -> bool:
    """Return whether the frame's width and height swap when it is turned upright."""
    return not _orientation(frame).diagonal().any()


def _upright_filters(frame: VideoFrame) -> list[_Filter]:
    """Return the transposition and the mirrors that turn the frame upright."""
    across, down = _orientation(frame).sum(0)
    return (
        [("transpose", "cclock_flip")] * is_sideways(frame)
        + [("hflip", "")] * int(across < 0)
        + [("vflip", "")] * int(down < 0)
    )


class _InputFormat(NamedTuple):
    """What a filter graph is built for. When any of it changes within a stream, a new graph is needed."""

    width: int
    height: int
    pixel_format: str
    colour_matrix: int
    colour_range: int
    interlaced: bool
    rescaling: tuple[SampleType, ValueRange] | None  # It is None if black and white are the ends of the format's range.


class _Graph:
    """A filter graph for frames of one format, with the steps in NumPy that follow it."""

    def __init__(
        self, frame: VideoFrame, form: _InputFormat, filters: list[_Filter], deep: bool, scaler: Scaler | None
    ) -> None:
        self.form = form
        self._scaler = scaler
        self._keeps_floats = deep and _bits(frame) > 8
        self._white = _white_in_16_bits(frame)
        self._transfer = frame.color_trc
        self._wide_gamut = frame.color_primaries != _BT709_PRIMARIES  # HDR is BT.2020 unless it is tagged otherwise.
        self._seconds: deque[float | None] = deque()  # These are the timestamps of the frames inside the graph.
        self._count = 0
        if self._keeps_floats or self._transfer in HDR_TRANSFERS or form.rescaling:
            formats = ["rgb48le"]
        else:
            formats = ["gbrp", "rgb24"]  # The exact conversion is vectorised only for planes, so they come first.
        self._graph = Graph()
        source = self._graph.add(  # The time base is arbitrary, since the frames are numbered anew.
            "buffer",
            f"video_size={form.width}x{form.height}:pix_fmt={form.pixel_format}:time_base=1/25:pixel_aspect=1/1"
            f":colorspace={form.colour_matrix}:range={form.colour_range}",
        )
        steps = [*filters, *(("format", name) for name in formats), ("buffersink", "")]
        self._graph.link_nodes(source, *(self._graph.add(name, options or None) for name, options in steps))
        self._graph.configure()

    def push(self, frame: VideoFrame | None) -> Iterator[Frame]:
        """Add a frame, or None at the end, and yield the frames that are ready."""
        if frame is not None:
            self._seconds.append(frame.time)
            frame.pts = self._count  # Odd timestamps would upset the filters.
            self._count += 1
        self._graph.push(frame)
        while True:
            try:
                converted = self._graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                return
            yield Frame(self._grey_levels(converted.to_ndarray()), self._seconds.popleft())

    def _grey_levels(self, rgb: np.ndarray) -> np.ndarray:
        """Turn the graph's output, which is uint8 or uint16, into grey levels from 0 to 255."""
        if rgb.dtype == np.uint8:
            return rgb
        if self._transfer in HDR_TRANSFERS:
            levels = tone_map(rgb, self._white, self._transfer, self._wide_gamut)
        elif self.form.rescaling and self._scaler:
            sample_type, value_range = self.form.rescaling
            stored = rgb * np.float32(nominal_range(sample_type)[1] / self._white)
            levels = self._scaler.scaled(Samples(stored, sample_type), value_range)
        else:
            levels = np.minimum(rgb / np.float32(self._white / 255), 255)
        return levels if self._keeps_floats else as_bytes(levels)


class Converter:
    """Converts the frames of one stream, whose size and format may change. An interlaced frame comes out one late.

    Args:
        framing: The form that the frames are to have.
        pixel_aspect: A stored pixel's width over its height.
        scaler: What chooses the value range of frames of more than 8 bits. With None they use all of their bits.
    """

    def __init__(self, framing: Framing, pixel_aspect: Fraction, scaler: Scaler | None) -> None:
        self._framing = framing
        self._pixel_aspect = pixel_aspect
        self._scaler = scaler
        self._graph: _Graph | None = None
        self._interlaced = False

    def skip(self, frame: VideoFrame) -> None:
        """Note a frame without converting it. From the first interlaced frame on, all frames are deinterlaced."""
        self._interlaced = self._interlaced or bool(frame.interlaced_frame)

    def push(self, frame: VideoFrame) -> Iterator[Frame]:
        """Add the next frame, and yield the converted frames that are ready."""
        self.skip(frame)
        colour = int(frame.colorspace), int(frame.color_range)
        form = _InputFormat(
            frame.width, frame.height, frame.format.name, *colour, self._interlaced, self._rescaling(frame)
        )
        if self._graph is None or form != self._graph.form:
            yield from self.flush()
            self._graph = _Graph(frame, form, self._filters(frame), self._framing.deep, self._scaler)
        yield from self._graph.push(frame)

    def flush(self) -> Iterator[Frame]:
        """Yield the frames that are still held back."""
        graph, self._graph = self._graph, None
        if graph is not None:
            yield from graph.push(None)

    def _rescaling(self, frame: VideoFrame) -> tuple[SampleType, ValueRange] | None:
        """Return a frame's type of sample and its value range, if that range is not simply all of its bits."""
        if self._scaler is None or (sample_type := sample_type_of(frame)) is None:
            return None
        value_range = self._scaler.range_for(sample_type, lambda: stored_values(frame))
        return None if value_range == nominal_range(sample_type) else (sample_type, value_range)

    def _filters(self, frame: VideoFrame) -> list[_Filter]:
        """List the filters that deinterlace, turn, crop and scale frames like this one."""
        sideways = is_sideways(frame)
        stored = (frame.height, frame.width) if sideways else (frame.width, frame.height)
        width, height = self._framing.size or stored
        filters = [("bwdif", "mode=send_frame")] * self._interlaced + _upright_filters(frame)
        if self._framing.size and not self._framing.whole:
            aspect = self._true_pixel_aspect(stored, 1 / self._pixel_aspect if sideways else self._pixel_aspect)
            across, down = (Fraction(width, height) / aspect).as_integer_ratio()  # The crop has this shape as stored.
            filters.append(("crop", f"w='min(iw,ih*{across}/{down})':h='min(ih,iw*{down}/{across})':exact=1"))
        lacks_hdr_matrix = frame.color_trc in HDR_TRANSFERS and frame.colorspace == _UNSPECIFIED_MATRIX
        matrix = ":in_color_matrix=bt2020" if lacks_hdr_matrix else ""
        return [*filters, ("scale", f"{width}:{height}:{_EXACT_SCALING}{matrix}")]

    def _true_pixel_aspect(self, stored: Size, stated: Fraction) -> Fraction:
        """Return a pixel's width over its height, given the frame's upright size and the aspect in the header.

        A camera's second stream is often its whole view, squeezed, under a header that claims square pixels. A frame
        that can show neither the whole view nor the wanted crop of it gets a warning.
        """
        view, size = self._framing.view, self._framing.size
        if view is None or size is None or stored in (view, size):
            return stated
        if stated == 1 and is_squeezed(stored, view):
            return Fraction(*view) / Fraction(*stored)
        shown = round(stored[0] * stated), stored[1]
        if not (may_show_whole(shown, view) or may_show_whole(shown, size)):
            warn(
                "the camera's picture is {}x{}, but the model was trained on {}x{}; ".format(*shown, *view)
                + "its centre is taken, which may not be the model's view"
            )
        return stated
