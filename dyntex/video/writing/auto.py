"""A link that chooses its own size: AV1, within a budget that holds over any ten seconds.

Detail that stays is sent once, so a scene with little texture goes at the largest size at which the encoder can keep
to the budget. Detail that moves has to be sent again and again, and the receiver can make it up, so a texture goes
smaller. Each change of size costs a key frame, and so the size changes only when the encoder's spending calls for it.
"""

from collections import deque
from fractions import Fraction

import av
import numpy as np

from ..geometry import Size
from .encoders import BLOCK_BITS, Codec, av1, av1_key_seconds, h264, picture_bits

_SMALLEST_SIDE = 64  # SVT-AV1 holds no rate below it
_BITS_A_PIXEL = 0.014  # the least with which a size suits a texture
_BITS_A_STILL_PIXEL = 0.005  # the same for a scene with little texture
_WINDOW_SECONDS = 10  # the budget is kept over any such stretch, and each holds one key frame
_DEBT_SECONDS = 3  # over which overspending is handed on to the next encoder
_UNPAID = 0.7  # of a key frame, that the encoder never makes up for
_TOO_MUCH = 1.15  # of the budget, from which the encoder is taken to be at its coarsest quantiser
_BURST_SECONDS = 0.5  # of the budget, that a sudden change in the scene may take besides
_PLENTY = 0.25  # of the budget: the next larger size has four times the pixels
_RETRY_SECONDS = 60  # each new try at a size that was too dear costs two key frames
_MOST = 1.09  # of the budget, from which frames are left out


class AutoCoder:
    """Frames of `size` in, packets out. `codec` is the one in use."""

    def __init__(self, size: Size, fps: Fraction, kilobits_per_second: float, textured: bool) -> None:
        self._fps = fps
        self._budget = 1000 * kilobits_per_second
        scales = [scale for scale in (1, 2, 4, 8, 16) if min(size) >= _SMALLEST_SIDE * scale]
        self._sizes = [(2 * -(-size[0] // (2 * scale)), 2 * -(-size[1] // (2 * scale))) for scale in scales]
        aim = 1 - _UNPAID * av1_key_seconds(fps) / _WINDOW_SECONDS
        self._bits = picture_bits(aim * kilobits_per_second, fps)
        self._sent: deque[tuple[int, int]] = deque()  # the tick and the bits of each frame in the window
        needed = _BITS_A_PIXEL if textured else _BITS_A_STILL_PIXEL
        too_dear = sum(width * height * fps * needed > self._budget for width, height in self._sizes)
        self._suited = min(too_dear, len(self._sizes) - 1)  # a level, which counts halvings
        self._retry = 0  # the tick from which a larger size may be tried again
        self._start(self._suited, 0)

    def _start(self, level: int, tick: int) -> None:
        recent = min(tick, int(_DEBT_SECONDS * self._fps))
        debt = max(0.0, self._spent(tick - recent) / self._budget - recent / self._fps)
        self._level = level
        self.codec = av1(self._sizes[level], self._sizes[0], self._fps, self._bits, debt)
        self._encoder = self.codec.encoder()
        self._last_key = tick

    def _spent(self, since: int) -> float:
        return sum(bits for tick, bits in self._sent if tick >= since)

    def _usage(self, tick: int) -> float:
        """The share of the budget that was spent lately, but for a key frame and for a short burst."""
        since = max(self._last_key + int(self._fps) // 2 + 1, tick - int(_WINDOW_SECONDS / 2 * self._fps))
        seconds = float(max(tick - since, 0) / self._fps)
        return self._spent(since) / (self._budget * (seconds + _BURST_SECONDS))

    def _reconsider(self, tick: int) -> None:
        """A smaller size is taken at once, and a larger one when a key frame is due."""
        usage = self._usage(tick)
        if usage > _TOO_MUCH and self._level + 1 < len(self._sizes):
            self._retry = tick + int(_RETRY_SECONDS * self._fps)
            self._start(self._level + 1, tick)
        elif tick - self._last_key + 1 > _WINDOW_SECONDS * self._fps:
            larger = usage < _PLENTY or (self._level > self._suited and tick >= self._retry)
            self._start(max(0, self._level - larger), tick)

    def packets(self, pixels: np.ndarray, tick: int) -> list[av.Packet]:
        """There are none if the frame does not fit the budget of the last ten seconds."""
        while self._sent and self._sent[0][0] <= tick - _WINDOW_SECONDS * self._fps:
            self._sent.popleft()
        if self._spent(0) > _MOST * self._budget * _WINDOW_SECONDS:
            return []
        self._reconsider(tick)
        packets = self._encoder.encode(self.codec.frame(pixels, tick))
        self._sent.extend((tick, 8 * packet.size + BLOCK_BITS) for packet in packets)
        return packets


def best_coding(size: Size, fps: Fraction, kilobits_per_second: float, textured: bool) -> AutoCoder | Codec:
    if min(size) < _SMALLEST_SIDE:
        return h264(size, fps, colour=True, bits=picture_bits(kilobits_per_second, fps))
    return AutoCoder(size, fps, kilobits_per_second, textured)
