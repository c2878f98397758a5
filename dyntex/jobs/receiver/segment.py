"""One video file of a source, placed on a steady clock so that its lost frames show as gaps."""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from ..._support.errors import warn
from ..._support.ranges import in_ranges, parse_ranges
from ...video.reading.convert import Framing
from ...video.reading.decode import decode
from ...video.reading.probe import VideoInfo
from ...video.tags import GAPS_TAG, SENDER_TAG
from ...video.timing.restarts import LONGEST_GAP_SECONDS
from ...video.timing.timestamps import fit_clock
from .received import LOST, MARKED, ReceivedFrame

# A decoded frame's packet is sought among this many packets. With fewer, a long damaged stretch would not show as a
# gap. With more, each frame costs more, and could be matched to an equal timestamp after a restart of the clock.
_PACKET_SEARCH_LENGTH = 1000
_SAME_TIMESTAMP_SECONDS = 1e-6  # Timestamps that differ by less than this differ only by round-off.
# `degrade` writes a missing frame as black, and a frame counts as black below this mean grey level. A lower limit
# would miss black frames that a codec has blurred, and a higher one would drop real frames at night.
_BLACK_LEVEL = 1.0


class VideoSegment:
    """A video file that is the whole source, or one of the pieces into which a recorder cuts its stream.

    A clock of constant rate is fitted to the file's timestamps, and each stored frame gets the number of its tick. A
    tick without a frame is a lost frame. The output has one frame for each tick.

    Attributes:
        info: What probing the file has found.
        fps: The rate of the fitted clock.
        length: The number of ticks from the first frame to the last, both included.
    """

    def __init__(self, info: VideoInfo) -> None:
        self.info = info
        self.fps, ticks = fit_clock(info.seconds, info.nominal_fps)
        # Packets before the first key frame decode to nothing, so the segment starts after them.
        self._stamps = info.stamps
        skipped = self._find_packet(info.first_second, 0) if len(info.stamps) else 0
        self._stamps = info.stamps[skipped:]
        self._ticks = ticks[skipped:] - ticks[skipped] if len(info.seconds) else np.arange(info.packets)
        self.length = int(self._ticks[-1]) + 1
        self._marked_gaps = parse_ranges(info.tags.get(GAPS_TAG) or None, f"the {GAPS_TAG} tag")

    def frames_lost_since(self, earlier: "VideoSegment") -> int:
        """Count the frames that were lost between the end of the `earlier` segment and the start of this one.

        The count is 0 if the timestamps run backwards or jump implausibly far, since the two files are then taken to
        have different clocks.
        """
        if not (len(self._stamps) and len(earlier.info.stamps)):
            return 0
        step = self.info.first_second - earlier.info.stamps[-1]
        return max(0, round(step * self.fps) - 1) if step <= LONGEST_GAP_SECONDS else 0

    def frames(self, stop: int | None) -> Iterator[ReceivedFrame]:
        """Yield a frame for each tick. Nothing is decoded beyond `stop`, so the file may be cut off after that."""
        packet = tick = -1
        warned = False
        for decoded in decode(self.info, Framing(deep=True), stop):
            packet = packet + 1 if decoded.second is None else self._find_packet(decoded.second, packet + 1)
            previous_tick = tick
            tick = int(self._ticks[packet]) if packet < len(self._ticks) else tick + 1
            yield from repeat(ReceivedFrame(None, LOST), tick - previous_tick - 1)
            second = decoded.second if self.info.is_timed else None
            frame = ReceivedFrame(decoded.pixels, second=second, gaps_are_marked=SENDER_TAG in self.info.tags)
            # The black frames decide, and not the tag's numbers, which are wrong once the file has been trimmed.
            if self._marked_gaps and decoded.pixels.mean() < _BLACK_LEVEL:
                frame = frame.as_gap(MARKED)
            elif in_ranges(self._marked_gaps, tick) and not warned:
                warn(f"{self.info.path} was edited after its gaps were marked; black frames are taken as the gaps")
                warned = True
            yield frame

    def _find_packet(self, stamp: float, first: int) -> int:
        """Return the index of the next packet from `first` on that has this timestamp, or `first` if none has.

        The packets that are passed over have failed to decode.
        """
        nearby = self._stamps[first : first + _PACKET_SEARCH_LENGTH]
        matches = np.flatnonzero(np.abs(nearby - stamp) < _SAME_TIMESTAMP_SECONDS)
        return first + int(matches[0]) if len(matches) else first
