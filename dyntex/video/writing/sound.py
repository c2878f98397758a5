"""Carrying a stream's sound into its restored video, in step with frames that may be invented or dropped.

A `Soundtrack` stores the decoded sound by the stream's own time. For each frame that is written, a `SoundInterleaver`
takes the sound of that frame's timestamp, and a `NutMuxer` joins the two into one stream for the encoder. All sound is
16-bit stereo at 48 kHz, and positions in it are counted in samples.

A gap is a run of frames for which the restoration has no observation, and which it therefore invents. A recording of a
live stream may be split into several files, which are called segments. Planes are one frame in Y'CbCr 4:2:0 as a flat
uint8 vector: Y, and then Cb and Cr at half the width and height.
"""

from collections import deque
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.audio.resampler import AudioResampler

from ..colour import even
from ..geometry import Size
from .encode import Write

_SAMPLE_RATE = 48_000
# A frame gets its sound this long after it is written. With less, sound that arrives late is lost; with more, a
# recording that is killed loses more of its sound.
_LAG_SECONDS = 1.0
# Sound may drift this many samples (60 ms) from the frames before it is put right, which makes a click. With fewer,
# the jitter of timestamps would click all the time, and with more, lips would be visibly out of step.
_MOST_DRIFT = round(0.06 * _SAMPLE_RATE)
# A step back of more than this many samples (1 s) is a restart of the stream's clock. Jitter is far smaller.
_RESTART_SAMPLES = _SAMPLE_RATE
# At most so many chunks are stored, about ten minutes. More would let the memory grow if no frames come, and fewer
# would lose the sound of the longest gap that is filled.
_MOST_CHUNKS = 30_000
# By default both ends of a NUT stream keep every syncpoint for an index, so that their memory grows without end.
_WITHOUT_INDEX = {"syncpoints": "none", "strict": "experimental", "write_index": "0"}
_MUXER_BUFFER_BYTES = 2**20  # A smaller buffer would pass each frame on in many small pieces.


class _Chunk(NamedTuple):
    """A piece of decoded sound."""

    start: int  # It starts at this sample of the stream's time.
    samples: np.ndarray  # The samples are int16 (count, 2).

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)


class Soundtrack:
    """A queue of sound, addressed by the stream's time. One thread may add to it while another takes from it."""

    def __init__(self) -> None:
        self._resampler: AudioResampler | None = None
        self._input_format: tuple[object, ...] = ()
        self._chunks: deque[_Chunk] = deque(maxlen=_MOST_CHUNKS)
        self._added_until = 0
        self._taken_until = 0

    def hear(self, frame: AudioFrame, shift_seconds: float = 0) -> None:
        """Add a decoded frame of sound in any format, at its timestamp plus `shift_seconds`.

        A frame that starts within half the allowed drift of the last one's end follows it without a break.
        """
        input_format = frame.format.name, frame.layout.name, frame.rate
        if self._resampler is None or input_format != self._input_format:
            self._resampler = AudioResampler("s16", "stereo", _SAMPLE_RATE)
            self._input_format = input_format
        start = self._added_until if frame.time is None else round((frame.time + shift_seconds) * _SAMPLE_RATE)
        if abs(start - self._added_until) > _MOST_DRIFT // 2:
            self._added_until = start
        for part in self._resampler.resample(frame):
            self._chunks.append(_Chunk(self._added_until, part.to_ndarray().reshape(-1, 2)))
            self._added_until += part.samples

    def take(self, start: int, count: int) -> np.ndarray:
        """Return int16 samples (count, 2) from `start` on, silent where none were added, and forget earlier ones."""
        samples = np.zeros((count, 2), np.int16)
        before_restart = self._taken_until - _RESTART_SAMPLES
        if start < before_restart:  # The clock has gone back, so what is left on the old clock is dropped.
            while self._chunks and self._chunks[0].start > before_restart:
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
    """Joins raw frames and their sound into one stream in NUT, ffmpeg's own container, so that one pipe carries both.

    Args:
        write: The function that gives bytes to the encoder.
        size: The frames' (width, height).
        fps: Their rate.
    """

    def __init__(self, write: Write, size: Size, fps: Fraction) -> None:
        self._fps = fps
        self._write = write
        self._sink = _Sink()
        self._container = av.open(
            self._sink, "w", "nut", container_options=_WITHOUT_INDEX, buffer_size=_MUXER_BUFFER_BYTES
        )
        self._video = self._container.add_stream("rawvideo", fps)
        self._video.codec_context.pix_fmt = "yuv420p"
        self._video.codec_context.width, self._video.codec_context.height = even(size)
        self._audio = self._container.add_stream("pcm_s16le", _SAMPLE_RATE)
        self._audio.codec_context.layout = "stereo"
        self._frames = 0
        self._samples = 0

    def write_frame(self, planes: np.ndarray) -> int:
        """Add a frame as flat 4:2:0 planes. Return how many samples belong to it, so that no rounding adds up."""
        self._mux(self._video, planes, self._frames, 1 / self._fps)
        self._frames += 1
        samples_per_frame = _SAMPLE_RATE / self._fps
        return round(self._frames * samples_per_frame) - round((self._frames - 1) * samples_per_frame)

    def write_sound(self, samples: np.ndarray) -> None:
        """Add int16 samples (count, 2) straight after the last ones."""
        self._mux(self._audio, samples, self._samples, Fraction(1, _SAMPLE_RATE))
        self._samples += len(samples)

    def close(self) -> None:
        """End the stream, and give the encoder whatever libav still holds."""
        self._container.close()
        self._pass_on()

    def _mux(self, stream: av.stream.Stream, data: np.ndarray, time: int, time_base: Fraction) -> None:
        """Add an array's bytes to a stream as one packet, at `time` units of `time_base` seconds."""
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


class _SilentFrame(NamedTuple):
    """A frame that has been written, and still lacks its sound."""

    muxer: NutMuxer
    second: float | None  # The frame has this time in the stream.
    samples: int  # It needs so many samples.


class SoundInterleaver:
    """Writes each frame at once, and its sound a moment later, when that sound has surely arrived.

    Frames may go to one muxer after another, as the segments of a recording do, and the sound runs on without a break.
    """

    def __init__(self, soundtrack: Soundtrack, fps: Fraction) -> None:
        self._soundtrack = soundtrack
        self._lag_frames = int(_LAG_SECONDS * fps)
        self._waiting: deque[_SilentFrame] = deque()
        self._position: int | None = None  # The next sound is taken from this sample of the stream's time.

    def write(self, muxer: NutMuxer, planes: np.ndarray, second: float | None) -> None:
        """Write a frame whose time in the stream is `second`. A frame of a gap has None, and its sound just runs on."""
        self._waiting.append(_SilentFrame(muxer, second, muxer.write_frame(planes)))
        if len(self._waiting) > self._lag_frames:
            self._write_next_sound()

    def owes(self, muxer: NutMuxer) -> bool:
        """Return whether the earliest frame that lacks its sound went to this muxer, which must then stay open."""
        return bool(self._waiting) and self._waiting[0].muxer is muxer

    def settle(self, muxer: NutMuxer) -> None:
        """Write all the sound that this muxer still lacks, without waiting any longer, so that it can be closed."""
        while self.owes(muxer):
            self._write_next_sound()

    def _write_next_sound(self) -> None:
        """Give the earliest waiting frame its sound, after moving to its timestamp if the sound has drifted."""
        muxer, second, count = self._waiting.popleft()
        if second is not None and (self._position is None or abs(second * _SAMPLE_RATE - self._position) > _MOST_DRIFT):
            self._position = round(second * _SAMPLE_RATE)
        if self._position is None:
            muxer.write_sound(np.zeros((count, 2), np.int16))
        else:
            muxer.write_sound(self._soundtrack.take(self._position, count))
            self._position += count
