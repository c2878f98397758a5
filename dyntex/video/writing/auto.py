"""The sender's automatic mode: AV1 at a frame size that adapts, so that a bit budget holds over any ten seconds.

Detail that stays still is sent only once, so a scene with little texture is sent at the largest size at which the
encoder can keep to the budget. Detail that moves has to be sent again and again, and the receiver can make it up, so a
texture is sent smaller. The sizes are the full size halved 0 to 4 times, and that number is called the level. Each
change of level costs a key frame, so the level changes only when the encoder's spending calls for it. Time is counted
in ticks, of which there is one for each frame.

The sender is `degrade`, which makes the small stream that goes over the link, and the receiver is `restore`. A texture
is a part of the scene that always moves, such as water or leaves. The budget is the link's bit rate, and the usage is
the share of it that was spent. The debt is what an encoder has spent beyond the budget, in seconds of the budget.
"""

import math
from collections import deque
from fractions import Fraction

import av
import numpy as np

from ..geometry import Size
from .encoders import CONTAINER_BITS_PER_FRAME, Codec, av1, av1_key_seconds, h264, picture_bits

_SCALES = (1, 2, 4, 8, 16)
_SMALLEST_SIDE = 64  # SVT-AV1 cannot hold a bit rate for frames with a shorter side.
# The first level is the largest size that has this many bits for each pixel and frame. With fewer the picture is large
# but smeared, and with more it is smaller than the budget allows. A scene with little texture needs fewer.
_BITS_PER_TEXTURE_PIXEL = 0.014
_BITS_PER_STILL_PIXEL = 0.005
# The budget holds over any window of this length, and each window has one key frame. A longer window makes a receiver
# that joins late wait longer, and a shorter one spends more of the budget on key frames.
_WINDOW_SECONDS = 10
# A new encoder inherits the overspending of this many last seconds. With less, repeated changes of level would overrun
# the budget; with more, earlier savings would hide a recent overrun.
_DEBT_SECONDS = 3
# The encoder never saves up for this share of a key frame, so its target rate is lowered by that much. A smaller share
# overruns the budget, and a larger one leaves some of it unspent.
_UNREPAID_KEY_SHARE = 0.7
# An encoder that spends more than this share of the budget is at its coarsest quantiser, and needs a smaller size. A
# lower limit would shrink the picture for ordinary swings, and a higher one would leave frames to be dropped.
_SHRINK_USAGE = 1.15
# A sudden change in the scene may take this many seconds' budget besides. With less, one passing car would shrink the
# picture; with more, a lasting overrun is noticed later.
_BURST_SECONDS = 0.5
# An encoder that spends less than this share can afford the next larger size, which has four times the pixels.
_GROW_USAGE = 0.25
# A size that proved too costly is tried again after this time. Each failed try costs two key frames, so a shorter time
# wastes bits, and a longer one keeps the picture small after the scene has calmed.
_RETRY_SECONDS = 60
# Frames are dropped while the last window has used more than this share of its budget. A lower limit drops frames after
# every key frame, and a higher one overruns the link by more than a tenth.
_DROP_USAGE = 1.09


class AutoCoder:
    """Encodes frames as AV1 packets, and chooses their size.

    Args:
        size: The (width, height) of the frames that are given.
        fps: Their rate.
        kilobits_per_second: The link's budget, including the container.
        textured: Whether much of the scene is moving texture.

    Attributes:
        codec: These are the settings of the encoder that is in use.
    """

    def __init__(self, size: Size, fps: Fraction, kilobits_per_second: float, textured: bool) -> None:
        self._fps = fps
        self._budget = 1000 * kilobits_per_second  # The budget is in bits per second.
        self._sizes = [_reduced(size, scale) for scale in _SCALES if min(size) >= _SMALLEST_SIDE * scale]
        target_share = 1 - _UNREPAID_KEY_SHARE * av1_key_seconds(fps) / _WINDOW_SECONDS
        # The encoder aims at this many bits per second, which leaves room for the key frames and for the container.
        self._target_bits = picture_bits(target_share * kilobits_per_second, fps)
        self._sent: deque[tuple[int, int]] = deque()  # These are the tick and the bits of each frame in the window.
        needed = _BITS_PER_TEXTURE_PIXEL if textured else _BITS_PER_STILL_PIXEL
        too_costly = sum(width * height * fps * needed > self._budget for width, height in self._sizes)
        self._first_level = min(too_costly, len(self._sizes) - 1)
        self._retry_tick = 0  # From this tick on, a larger size may be tried again.
        self._start_encoder(self._first_level, 0)

    def _start_encoder(self, level: int, tick: int) -> None:
        """Replace the encoder by a new one at this level, whose first frame is a key frame.

        The new encoder starts with the debt of the last seconds, and makes up for it by spending less at first.
        """
        recent_ticks = min(tick, int(_DEBT_SECONDS * self._fps))
        debt_seconds = max(0.0, self._bits_since(tick - recent_ticks) / self._budget - recent_ticks / self._fps)
        self._level = level
        self.codec = av1(self._sizes[level], self._sizes[0], self._fps, self._target_bits, debt_seconds)
        self._encoder = self.codec.encoder()
        self._key_tick = tick

    def _bits_since(self, first_tick: int) -> float:
        """Return the bits that were sent from this tick on, within the window."""
        return sum(bits for tick, bits in self._sent if tick >= first_tick)

    def _usage(self, tick: int) -> float:
        """Return the share of the budget that was spent over the last half window.

        The key frame and the half second after it are left out, and the budget includes the allowance for a burst.
        """
        since = max(self._key_tick + int(self._fps) // 2 + 1, tick - int(_WINDOW_SECONDS / 2 * self._fps))
        seconds = float(max(tick - since, 0) / self._fps)
        return self._bits_since(since) / (self._budget * (seconds + _BURST_SECONDS))

    def _choose_level(self, tick: int) -> None:
        """Start a new encoder if a smaller size is needed or a key frame is due. Only the latter may enlarge it."""
        usage = self._usage(tick)
        if usage > _SHRINK_USAGE and self._level + 1 < len(self._sizes):
            self._retry_tick = tick + int(_RETRY_SECONDS * self._fps)
            self._start_encoder(self._level + 1, tick)
        elif tick - self._key_tick + 1 > _WINDOW_SECONDS * self._fps:
            grows = usage < _GROW_USAGE or (self._level > self._first_level and tick >= self._retry_tick)
            self._start_encoder(max(0, self._level - grows), tick)

    def packets(self, pixels: np.ndarray, tick: int) -> list[av.Packet]:
        """Encode an RGB frame (height, width, 3). Return no packets if the last window's budget is used up."""
        while self._sent and self._sent[0][0] <= tick - _WINDOW_SECONDS * self._fps:
            self._sent.popleft()
        if self._bits_since(0) > _DROP_USAGE * self._budget * _WINDOW_SECONDS:
            return []
        self._choose_level(tick)
        packets = self._encoder.encode(self.codec.frame(pixels, tick))
        self._sent.extend((tick, 8 * packet.size + CONTAINER_BITS_PER_FRAME) for packet in packets)
        return packets


def _reduced(size: Size, scale: int) -> Size:
    """Divide a size by `scale`, and round each side up to an even number, as 4:2:0 needs."""
    return 2 * math.ceil(size[0] / (2 * scale)), 2 * math.ceil(size[1] / (2 * scale))


def best_coding(size: Size, fps: Fraction, kilobits_per_second: float, textured: bool) -> AutoCoder | Codec:
    """Return an `AutoCoder` with these arguments, or H.264 at full size if the frames are too small for AV1."""
    if min(size) < _SMALLEST_SIDE:
        return h264(size, fps, colour=True, bits=picture_bits(kilobits_per_second, fps))
    return AutoCoder(size, fps, kilobits_per_second, textured)
