"""Carrying a live stream's sound into its recording, in step with frames that may be invented or dropped."""

from collections import deque
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.audio.resampler import AudioResampler

from ..colour import even
from .encode import Write

_RATE = 48_000
_LAG_SECONDS = 1.0  # how long a frame's sound may take to arrive after it
_SLIP = round(0.06 * _RATE)  # samples that sound may drift before it is put right, which clicks
# By default both ends of a NUT stream keep every syncpoint, and so grow for ever.
_ENDLESS = {"syncpoints": "none", "strict": "experimental", "write_index": "0"}
_MOST_CHUNKS = 30_000  # about ten minutes


class _Chunk(NamedTuple):
    start: int  # in samples of the stream's time
    samples: np.ndarray  # int16 (count, 2)

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)


class Soundtrack:
    """Sound by the stream's time. One thread may `hear` while another takes."""

    def __init__(self) -> None:
        self._resampler: AudioResampler | None = None
        self._kind: tuple[object, ...] = ()
        self._chunks: deque[_Chunk] = deque(maxlen=_MOST_CHUNKS)
        self._heard_until = 0
        self._taken_until = 0

    def hear(self, frame: AudioFrame, shift_seconds: float = 0) -> None:
        kind = frame.format.name, frame.layout.name, frame.rate
        if self._resampler is None or kind != self._kind:
            self._resampler = AudioResampler("s16", "stereo", _RATE)
            self._kind = kind
        start = self._heard_until if frame.time is None else round((frame.time + shift_seconds) * _RATE)
        if abs(start - self._heard_until) > _SLIP // 2:
            self._heard_until = start
        for part in self._resampler.resample(frame):
            self._chunks.append(_Chunk(self._heard_until, part.to_ndarray().reshape(-1, 2)))
            self._heard_until += part.samples

    def take(self, start: int, count: int) -> np.ndarray:
        """Samples (count, 2), silent where nothing was heard. Earlier ones are forgotten."""
        samples = np.zeros((count, 2), np.int16)
        if start < self._taken_until - _RATE:  # the stream has started anew: what is left of the old one goes
            while self._chunks and self._chunks[0].start > self._taken_until - _RATE:
                self._chunks.popleft()
        self._taken_until = start + count
        while self._chunks and (chunk := self._chunks[0]).start < start + count:
            first = max(chunk.start, start)
            last = min(chunk.stop, start + count)
            if first < last:
                samples[first - start : last - start] = chunk.samples[first - chunk.start : last - chunk.start]
            if chunk.stop > start + count:
                break
            self._chunks.popleft()
        return samples


class _Sink:
    """Collects what libav writes. An exception in libav's callback would lose its cause, so none can arise here."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def write(self, data: bytes) -> None:
        self.pieces.append(data)


class NutMuxer:
    """Joins raw frames and their sound into one NUT stream for the encoder."""

    def __init__(self, write: Write, size: tuple[int, int], fps: Fraction) -> None:
        self._fps = fps
        self._write = write
        self._sink = _Sink()
        self._container = av.open(self._sink, "w", "nut", container_options=_ENDLESS, buffer_size=2**20)
        self._video = self._container.add_stream("rawvideo", fps)
        self._video.codec_context.pix_fmt = "yuv420p"
        self._video.codec_context.width, self._video.codec_context.height = even(size)
        self._audio = self._container.add_stream("pcm_s16le", _RATE)
        self._audio.codec_context.layout = "stereo"
        self._frames = 0
        self._samples = 0

    def write_frame(self, planes: np.ndarray) -> int:
        """Returns the number of samples that belong to the frame."""
        self._mux(self._video, planes, self._frames, 1 / self._fps)
        self._frames += 1
        return round(self._frames * _RATE / self._fps) - round((self._frames - 1) * _RATE / self._fps)

    def write_sound(self, samples: np.ndarray) -> None:
        self._mux(self._audio, samples, self._samples, Fraction(1, _RATE))
        self._samples += len(samples)

    def close(self) -> None:
        self._container.close()
        self._pass_on()

    def _mux(self, stream: av.stream.Stream, data: np.ndarray, time: int, time_base: Fraction) -> None:
        packet = av.Packet(data.tobytes())
        packet.stream = stream
        packet.pts = packet.dts = time
        packet.time_base = time_base
        packet.is_keyframe = True
        self._container.mux(packet)
        self._pass_on()

    def _pass_on(self) -> None:
        """Give the encoder what libav has written so far."""
        pieces, self._sink.pieces = self._sink.pieces, []
        for piece in pieces:
            self._write(np.frombuffer(piece, np.uint8))


class _Owed(NamedTuple):
    """The sound of a frame that has been written."""

    muxer: NutMuxer
    second: float | None
    samples: int


class SoundInterleaver:
    """Gives each frame its sound a moment after the frame is written, when that sound has surely arrived."""

    def __init__(self, soundtrack: Soundtrack, fps: Fraction) -> None:
        self._soundtrack = soundtrack
        self._lag = int(_LAG_SECONDS * fps)
        self._owed: deque[_Owed] = deque()
        self._cursor: int | None = None  # in samples of the stream's time

    def write(self, muxer: NutMuxer, planes: np.ndarray, second: float | None) -> None:
        """`second` is the frame's time in the stream, or None for a frame of a gap."""
        self._owed.append(_Owed(muxer, second, muxer.write_frame(planes)))
        if len(self._owed) > self._lag:
            self._pay()

    def owes(self, muxer: NutMuxer) -> bool:
        """Whether the earliest frame that lacks its sound went to that muxer."""
        return bool(self._owed) and self._owed[0].muxer is muxer

    def settle(self, muxer: NutMuxer) -> None:
        while self.owes(muxer):
            self._pay()

    def _pay(self) -> None:
        muxer, second, count = self._owed.popleft()
        if second is not None and (self._cursor is None or abs(second * _RATE - self._cursor) > _SLIP):
            self._cursor = round(second * _RATE)
        if self._cursor is None:
            muxer.write_sound(np.zeros((count, 2), np.int16))
        else:
            muxer.write_sound(self._soundtrack.take(self._cursor, count))
            self._cursor += count


Dubber = SoundInterleaver  # TRANSITIONAL
Muxer = NutMuxer  # TRANSITIONAL
