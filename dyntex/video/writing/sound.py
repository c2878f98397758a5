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

    def hear(self, frame: AudioFrame) -> None:
        kind = frame.format.name, frame.layout.name, frame.rate
        if self._resampler is None or kind != self._kind:
            self._resampler = AudioResampler("s16", "stereo", _RATE)
            self._kind = kind
        start = self._heard_until if frame.time is None else round(frame.time * _RATE)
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
    def __init__(self, write: Write) -> None:
        self._write = write

    def write(self, data: bytes) -> None:
        self._write(np.frombuffer(data, np.uint8))


class LiveSound:
    """Joins raw frames and their sound into one NUT stream for the encoder."""

    def __init__(self, write: Write, soundtrack: Soundtrack, size: tuple[int, int], fps: Fraction) -> None:
        self._soundtrack = soundtrack
        self._fps = fps
        self._container = av.open(_Sink(write), "w", "nut", buffer_size=2**20)
        self._video = self._container.add_stream("rawvideo", fps)
        self._video.codec_context.pix_fmt = "yuv420p"
        self._video.codec_context.width, self._video.codec_context.height = even(size)
        self._audio = self._container.add_stream("pcm_s16le", _RATE)
        self._audio.codec_context.layout = "stereo"
        self._waiting: deque[float | None] = deque()  # the stream's time at each frame whose sound is yet to write
        self._frames = 0
        self._written = 0  # samples
        self._cursor: int | None = None  # in the stream's time

    def write(self, planes: np.ndarray, second: float | None) -> None:
        """`second` is the frame's time in the stream, or None for a frame of a gap."""
        self._mux(self._video, planes, self._frames, 1 / self._fps)
        self._frames += 1
        self._waiting.append(second)
        if len(self._waiting) > _LAG_SECONDS * self._fps:
            self._write_sound()

    def close(self) -> None:
        while self._waiting:
            self._write_sound()
        self._container.close()

    def _write_sound(self) -> None:
        second = self._waiting.popleft()
        count = round((self._frames - len(self._waiting)) * _RATE / self._fps) - self._written
        if second is not None and (self._cursor is None or abs(second * _RATE - self._cursor) > _SLIP):
            self._cursor = round(second * _RATE)
        if self._cursor is None:
            samples = np.zeros((count, 2), np.int16)
        else:
            samples = self._soundtrack.take(self._cursor, count)
            self._cursor += count
        self._mux(self._audio, samples, self._written, Fraction(1, _RATE))
        self._written += count

    def _mux(self, stream: av.stream.Stream, data: np.ndarray, time: int, time_base: Fraction) -> None:
        packet = av.Packet(data.tobytes())
        packet.stream = stream
        packet.pts = packet.dts = time
        packet.time_base = time_base
        packet.is_keyframe = True
        self._container.mux(packet)
