"""Decoded frames to RGB arrays: deinterlaced, upright, cropped, scaled, and in full-range SDR."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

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

_EXACT = "flags=bicubic+accurate_rnd+full_chroma_int"  # ffmpeg's quick conversion is a grey level too dark
_UNSPECIFIED = 2


@dataclass(frozen=True)
class Framing:
    """What frames are brought to. Sizes are (width, height)."""

    size: Size | None = None  # they are cropped to the centre and scaled to this; with None each keeps its own pixels
    view: Size | None = None  # the camera's whole picture, in square pixels, if that is known
    whole: bool = False  # scale to `size` without cropping
    deep: bool = False  # keep more than 8 bits, if the frames have more, as float32
    range_rule: RangeRule = field(default_factory=RangeRule)  # This says how samples of more than 8 bits are scaled.


def sample_type_of(frame: VideoFrame) -> SampleType | None:
    """Describe the samples of a frame of 9 to 16 bits. Return None for other frames, and for HDR, which has a curve."""
    components = frame.format.components
    bits = components[0].bits
    if not 8 < bits <= 16 or frame.color_trc in HDR_TRANSFERS:
        return None
    is_yuv = not frame.format.is_rgb and len(components) >= 3
    return SampleType(stated_bits=bits if bits < 16 or is_yuv else None, is_yuv=is_yuv)


def _white_in_16_bits(frame: VideoFrame) -> int:
    """Return white's value after conversion to 16-bit RGB. libswscale only shifts YUV and 8 bits, to 255 x 256."""
    components = frame.format.components
    return 65535 if components[0].bits > 8 and (frame.format.is_rgb or len(components) < 3) else 65280


def stored_values(frame: VideoFrame) -> np.ndarray:
    """Return a deep frame as RGB (height, width, 3), on the scale of its own number of bits."""
    highest = 2 ** frame.format.components[0].bits - 1
    return np.rint(frame.to_ndarray(format="rgb48le") * np.float32(highest / _white_in_16_bits(frame)))


def _orientation(frame: VideoFrame) -> np.ndarray:
    """The signs of the display matrix's 2x2 part. A stored (x, y) is shown at (x, y) @ this."""
    matrix = frame.side_data.get(Type.DISPLAYMATRIX)
    if matrix is None:
        return np.eye(2)
    turn = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2]
    return np.sign(turn) * (np.abs(turn) > 0.7 * np.abs(turn).max())


def is_sideways(frame: VideoFrame) -> bool:
    return not _orientation(frame).diagonal().any()


def _upright(frame: VideoFrame) -> list[tuple[str, str]]:
    across, down = _orientation(frame).sum(0)
    return (
        [("transpose", "cclock_flip")] * is_sideways(frame)
        + [("hflip", "")] * int(across < 0)
        + [("vflip", "")] * int(down < 0)
    )


class Converter:
    """An interlaced frame comes out one frame late."""

    def __init__(self, framing: Framing, pixel_aspect: Fraction, scaler: Scaler | None) -> None:
        self._scaler = scaler
        self._rescaling: tuple[SampleType, ValueRange] | None = None
        self._framing = framing
        self._pixel_aspect = pixel_aspect
        self._deep = False
        self._graph: Graph | None = None
        self._kind: tuple[object, ...] = ()
        self._interlaced = False
        self._transfer = 0
        self._white = 65535
        self._wide_gamut = False
        self._seconds: list[float | None] = []  # of the frames in the graph
        self._count = 0

    def skip(self, frame: VideoFrame) -> None:
        """Note a frame that is not converted. From the first interlaced frame on, all frames are deinterlaced."""
        self._interlaced = self._interlaced or bool(frame.interlaced_frame)

    def _rescaling_of(self, frame: VideoFrame) -> tuple[SampleType, ValueRange] | None:
        """Return a frame's type of sample and its value range, if that range is not simply all of its bits."""
        if self._scaler is None or (sample_type := sample_type_of(frame)) is None:
            return None
        value_range = self._scaler.range_for(sample_type, lambda: stored_values(frame))
        return None if value_range == nominal_range(sample_type) else (sample_type, value_range)

    def push(self, frame: VideoFrame) -> Iterator[Frame]:
        self.skip(frame)
        rescaling = self._rescaling_of(frame)
        kind = frame.width, frame.height, frame.format.name, frame.colorspace, frame.color_range, self._interlaced
        if self._graph is None or kind != self._kind or rescaling != self._rescaling:
            yield from self.flush()
            self._kind = kind
            self._rescaling = rescaling
            self._graph = self._build(frame)
        self._seconds.append(frame.time)
        frame.pts = self._count  # numbering the frames anew keeps odd timestamps from upsetting the filters
        self._count += 1
        self._graph.push(frame)
        yield from self._pull(self._graph)

    def flush(self) -> Iterator[Frame]:
        if self._graph is not None:
            graph = self._graph
            self._graph = None
            graph.push(None)
            yield from self._pull(graph)

    def _true_aspect(self, stored: Size, stated: Fraction) -> Fraction:
        """Of a pixel. A camera's second stream is often its whole view, squeezed, under a header that hides it."""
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

    def _build(self, frame: VideoFrame) -> Graph:
        sideways = is_sideways(frame)
        stored = (frame.height, frame.width) if sideways else (frame.width, frame.height)
        width, height = self._framing.size or stored
        self._transfer = frame.color_trc
        self._white = _white_in_16_bits(frame)
        self._deep = self._framing.deep and frame.format.components[0].bits > 8
        self._wide_gamut = frame.color_primaries != 1  # HDR is BT.2020 unless it is tagged BT.709
        hdr = self._transfer in HDR_TRANSFERS
        steps = [("bwdif", "mode=send_frame")] * self._interlaced + _upright(frame)
        if self._framing.size and not self._framing.whole:
            aspect = self._true_aspect(stored, 1 / self._pixel_aspect if sideways else self._pixel_aspect)
            across, down = (Fraction(width, height) / aspect).as_integer_ratio()
            steps.append(("crop", f"w='min(iw,ih*{across}/{down})':h='min(ih,iw*{down}/{across})':exact=1"))
        matrix = ":in_color_matrix=bt2020" if hdr and frame.colorspace == _UNSPECIFIED else ""
        steps.append(("scale", f"{width}:{height}:{_EXACT}{matrix}"))
        # Planar first: ffmpeg's exact conversion is vectorised only for planes.
        in_16_bits = self._deep or hdr or self._rescaling
        steps += [("format", "rgb48le")] if in_16_bits else [("format", "gbrp"), ("format", "rgb24")]
        graph = Graph()
        source = graph.add(
            "buffer",
            f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/25:pixel_aspect=1/1"
            f":colorspace={int(frame.colorspace)}:range={int(frame.color_range)}",
        )
        graph.link_nodes(
            source, *(graph.add(name, options or None) for name, options in steps), graph.add("buffersink")
        )
        graph.configure()
        return graph

    def _pull(self, graph: Graph) -> Iterator[Frame]:
        while True:
            try:
                converted = graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                return
            pixels: np.ndarray = converted.to_ndarray()
            if self._transfer in HDR_TRANSFERS:
                levels = tone_map(pixels, self._white, self._transfer, self._wide_gamut)
                pixels = levels if self._deep else np.rint(levels).astype(np.uint8)
            elif self._rescaling and self._scaler:
                sample_type, value_range = self._rescaling
                stored = pixels * np.float32(nominal_range(sample_type)[1] / self._white)
                levels = self._scaler.scaled(Samples(stored, sample_type), value_range)
                pixels = levels if self._deep else as_bytes(levels)
            elif self._deep:
                pixels = np.minimum(pixels / np.float32(self._white / 255), 255)
            yield Frame(pixels, self._seconds.pop(0))
