"""A link that spends its budget as it judges best: AV1 at the size that suits the scene.

By reverse water-filling, an octave is worth sending only if leaving it out would lose about as much as coding
loses anyway. So the sender decodes its own packets, and takes the coarsest scale that loses well under the whole error.
"""

from collections import deque
from fractions import Fraction
from typing import cast

import av
import numpy as np
from av.video.codeccontext import VideoCodecContext
from av.video.frame import VideoFrame

from ..geometry import Size
from .encoders import BLOCK_BITS, Codec, av1, av1_key_seconds, h264, picture_bits

_SMALLEST_SIDE = 64  # SVT-AV1 holds no rate below it
_FIRST_BITS_A_PIXEL = 0.014  # the least at which to start at a scale, before anything is known of the scene
_COARSER_BELOW = 0.7  # the share of the whole error that the next coarser scale would lose
_FINER_ABOVE = 1.3  # the share that this one loses
_STILL_WEIGHT = 2.5  # detail that stays is sent once, and so is worth more than detail that moves
_LOOK_SECONDS = 0.25  # between measurements
_MOST_LOOKED_AT = 2**18  # pixels
_BAND = 32  # rows
_FIRST_LOOKS = 3  # before the first change of scale; each costs a key frame, so later ones wait longer
_LOOKS = 12
_WINDOW_SECONDS = 10  # the budget is kept over any such stretch, and each holds one key frame
_DEBT_SECONDS = 3  # over which overspending is handed on to the next encoder
_UNPAID = 0.7  # of a key frame, that the encoder never makes up for
_TOO_MUCH = 1.06  # of the budget, from which the encoder is taken to be at its coarsest quantiser
_PLENTY = 0.25  # of the budget: the next finer scale has four times the pixels
_BARRED_SECONDS = 60  # each new try at a scale that was too dear costs two key frames
_MOST = 1.09  # of the budget, from which frames are left out


def _luma(frame: VideoFrame) -> np.ndarray:
    """Of a large frame, some bands of rows."""
    luma = frame.to_ndarray()[: frame.height]
    every = max(1, luma.size // _MOST_LOOKED_AT)
    return luma[np.arange(frame.height) // _BAND % every == 0].astype(np.float32)


def _octaves(luma: np.ndarray, count: int) -> list[np.ndarray]:
    """Some rows of each octave that halving takes away, finest first."""
    found = []
    for _ in range(count):
        luma = luma[: len(luma) // 2 * 2, : luma.shape[1] // 2 * 2]
        halved = (luma[::2, ::2] + luma[1::2, ::2] + luma[::2, 1::2] + luma[1::2, 1::2]) / 4
        # A smooth enlargement gives back the slope between neighbours.
        edged = np.pad(halved, 1, "edge")
        slopes = edged[2:, 1:-1] - edged[:-2, 1:-1] + edged[1:-1, 2:] - edged[1:-1, :-2]
        found.append(luma[::2, ::2] - halved + slopes / 8)
        luma = halved
    return found


class _Losses:
    """What coding and each scale have lately lost, as mean squares of luma."""

    def __init__(self, levels: int) -> None:
        self._levels = levels
        self._octaves: list[np.ndarray] = []
        self.of_coding: deque[float] = deque(maxlen=_LOOKS)
        self._of_scales: deque[np.ndarray] = deque(maxlen=_LOOKS)

    def look(self, full: VideoFrame, sent: VideoFrame, decoded: VideoFrame) -> None:
        self.of_coding.append(float(np.square(_luma(sent) - _luma(decoded)).mean()))
        octaves = _octaves(_luma(full), self._levels - 1)
        if self._octaves:
            energies = np.array([np.square(octave).mean() for octave in octaves])
            still = np.array([(now * before).mean() for now, before in zip(octaves, self._octaves, strict=True)])
            self._of_scales.append(np.cumsum(np.pad([energies, still.clip(0)], ((0, 0), (1, 0))), 1))
        self._octaves = octaves

    def best_level(self, level: int) -> int:
        if not self._of_scales:
            return level
        lost, still = np.mean(self._of_scales, 0)
        whole = lost[level] + np.median(list(self.of_coding)[len(self.of_coding) // 2 :])
        worth = lost + (_STILL_WEIGHT - 1) * still
        if worth[level] > _FINER_ABOVE * whole:
            return level - 1
        return max(level, int(np.searchsorted(worth, _COARSER_BELOW * whole)) - 1)


class AutoCoder:
    """Frames of `size` in, packets out. `codec` is the one in use."""

    def __init__(self, size: Size, fps: Fraction, kilobits_per_second: float) -> None:
        self._fps = fps
        self._budget = 1000 * kilobits_per_second
        scales = [scale for scale in (1, 2, 4, 8, 16) if min(size) >= _SMALLEST_SIDE * scale]
        sizes = [(2 * -(-size[0] // (2 * scale)), 2 * -(-size[1] // (2 * scale))) for scale in scales]
        aim = 1 - _UNPAID * av1_key_seconds(fps) / _WINDOW_SECONDS
        self._bits = picture_bits(aim * kilobits_per_second, fps)
        self._sizes = sizes
        self._losses = _Losses(len(sizes))
        self._sent: deque[tuple[int, int]] = deque()  # the tick and the bits of each frame in the window
        self._looks_needed = _FIRST_LOOKS
        self._finest = 0  # the level that the encoder was last able to hold the budget at
        self._finest_until = 0
        affordable = [width * height * fps * _FIRST_BITS_A_PIXEL <= self._budget for width, height in sizes]
        self._start(affordable.index(True) if any(affordable) else len(sizes) - 1, 0)

    def _start(self, level: int, tick: int) -> None:
        recent = min(tick, int(_DEBT_SECONDS * self._fps))
        debt = max(0.0, self._spent(tick - recent) / self._budget - recent / self._fps)
        self._level = level
        self.codec = av1(self._sizes[level], self._sizes[0], self._fps, self._bits, debt)
        self._encoder = self.codec.encoder()
        self._decoder = cast(VideoCodecContext, av.CodecContext.create("libdav1d", "r"))
        self._decoder.thread_count = 1
        self._losses.of_coding.clear()
        self._last_key = self._last_look = tick

    def _spent(self, since: int) -> float:
        return sum(bits for tick, bits in self._sent if tick >= since)

    def _finest_affordable(self, tick: int) -> int:
        """A level at which the encoder overspends is barred for a while, or until it has plenty to spare."""
        since = max(self._last_key + int(self._fps) // 2 + 1, tick - int(_WINDOW_SECONDS / 2 * self._fps))
        allowed = self._budget * (tick - since) / self._fps
        if allowed >= self._budget / 2:
            spent = self._spent(since)
            if spent > _TOO_MUCH * allowed + self._budget / 10:
                self._finest = min(self._level + 1, len(self._sizes) - 1)
                self._finest_until = tick + int(_BARRED_SECONDS * self._fps)
            elif spent < _PLENTY * allowed:
                self._finest = min(self._finest, max(self._level - 1, 0))
        return self._finest if tick < self._finest_until else 0

    def _reconsider(self, tick: int) -> None:
        level = self._level
        if len(self._losses.of_coding) >= self._looks_needed:
            level = max(self._losses.best_level(level), self._finest_affordable(tick))
        if level != self._level or tick - self._last_key + 1 > _WINDOW_SECONDS * self._fps:
            self._looks_needed = _LOOKS
            self._start(level, tick)

    def packets(self, pixels: np.ndarray, tick: int) -> list[av.Packet]:
        """There are none if the frame does not fit the budget of the last ten seconds."""
        while self._sent and self._sent[0][0] <= tick - _WINDOW_SECONDS * self._fps:
            self._sent.popleft()
        if self._spent(0) > _MOST * self._budget * _WINDOW_SECONDS:
            return []
        self._reconsider(tick)
        frame = self.codec.frame(pixels, tick)
        packets = self._encoder.encode(frame)
        for packet in packets:
            self._sent.append((tick, 8 * packet.size + BLOCK_BITS))
            for decoded in self._decoder.decode(packet):
                if tick - self._last_look >= max(_LOOK_SECONDS * self._fps, 4):
                    self._last_look = tick
                    self._losses.look(self.codec._replace(size=self._sizes[0]).frame(pixels, tick), frame, decoded)
        return packets


def best_coding(size: Size, fps: Fraction, kilobits_per_second: float) -> AutoCoder | Codec:
    if min(size) < _SMALLEST_SIDE:
        return h264(size, fps, colour=True, bits=picture_bits(kilobits_per_second, fps))
    return AutoCoder(size, fps, kilobits_per_second)
