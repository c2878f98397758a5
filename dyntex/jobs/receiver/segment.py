"""One video file of a source for `restore`, placed on a steady clock so that its lost frames show as gaps.

A gap is a run of frames without an observation. A packet is one stored, still encoded frame, and a tick is one period
of the steady clock. The sender is the command `dyntex degrade`, which marks every gap of its streams.

In a `VideoInfo`, `stamps` are the packets' timestamps as stored, `seconds` are the same with implausible jumps taken
out, and `first_second` is the stamp of the first packet that decodes. A decoded frame's `second` is its stamp.
"""

from collections.abc import Iterator, Mapping
from itertools import chain, islice, repeat

import numpy as np

from ..._support.errors import warn
from ..._support.ranges import in_ranges, parse_ranges
from ...video.frame import Frame
from ...video.reading.convert import Framing
from ...video.reading.decode import decode
from ...video.reading.depth import Scaler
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


class MarkedGaps:
    """This finds the gaps that `degrade` has stored as black frames, and has listed in a tag.

    The black frames decide, and not the numbers in the tag, which are wrong once the file has been trimmed.

    Args:
        tags: The file's metadata.
        name: The file's name, for a warning.
    """

    def __init__(self, tags: Mapping[str, str], name: str) -> None:
        self._listed = parse_ranges(tags.get(GAPS_TAG) or None, f"the {GAPS_TAG} tag")
        self._is_from_sender = SENDER_TAG in tags
        self._name = name
        self._warned = False

    def received(self, pixels: np.ndarray, number: int, second: float | None = None) -> ReceivedFrame:
        """Return the file's frame of this number and timestamp as an observation, or as a gap if it is marked.

        A frame from the sender also says that all gaps are marked, so that no flat picture is taken for one.
        """
        frame = ReceivedFrame(pixels, second=second, gaps_are_marked=self._is_from_sender)
        if self._listed and pixels.mean() < _BLACK_LEVEL:
            return frame.as_gap(MARKED)
        if in_ranges(self._listed, number) and not self._warned:
            warn(f"{self._name} was edited after its gaps were marked; black frames are taken as the gaps")
            self._warned = True
        return frame


class VideoSegment:
    """A video file that is the whole source, or one of the pieces into which a recorder cuts its stream.

    A clock of constant rate is fitted to the file's timestamps, and each stored frame gets the number of its tick. A
    tick without a frame is a lost frame. The output has one frame for each tick up to the last one that decodes.

    Attributes:
        info: What probing the file has found.
        fps: The rate of the fitted clock.
        length: The number of ticks from the first frame to the last, both included.
    """

    def __init__(self, info: VideoInfo) -> None:
        self.info = info
        self.fps, ticks = fit_clock(info.seconds, info.nominal_fps)
        # Packets before the first key frame decode to nothing, so the segment starts after them.
        self._stamps = info.stamps  # `_find_packet` searches these.
        skipped = self._find_packet(info.first_second, 0) if len(info.stamps) else 0
        self._stamps = info.stamps[skipped:]
        self._ticks = ticks[skipped:] - ticks[skipped] if len(info.seconds) else np.arange(info.packets)
        self.length = int(self._ticks[-1]) + 1

    def frames_lost_since(self, earlier: "VideoSegment") -> int:
        """Count the frames that were lost between the end of the `earlier` segment and the start of this one.

        The count is 0 if the timestamps run backwards or jump implausibly far, since the two files are then taken to
        have different clocks.
        """
        if not (len(self._stamps) and len(earlier.info.stamps)):
            return 0
        step = self.info.first_second - earlier.info.stamps[-1]
        return max(0, round(step * self.fps) - 1) if step <= LONGEST_GAP_SECONDS else 0

    def frames(self, first: int, stop: int | None, scaler: Scaler) -> Iterator[ReceivedFrame]:
        """Yield a frame for each tick from `first` up to `stop`, or up to the last frame that decodes.

        `scaler` turns samples of more than 8 bits into grey levels. Nothing is decoded beyond `stop`, so the file
        may be cut off after that.
        """
        return islice(self._frames_from(first, stop, scaler), None if stop is None else stop - first)

    def _frames_from(self, first: int, stop: int | None, scaler: Scaler) -> Iterator[ReceivedFrame]:
        """Yield the frames from tick `first` on, with a gap for each tick that has no frame or a marked one."""
        next_tick = first
        marked = MarkedGaps(self.info.tags, str(self.info.path))
        for tick, decoded in self._decode_from(first, stop, scaler):
            if tick < first:
                continue
            yield from repeat(ReceivedFrame(None, LOST), tick - next_tick)
            next_tick = tick + 1
            yield marked.received(decoded.pixels, tick, decoded.second if self.info.is_timed else None)

    def _decode_from(self, first: int, stop: int | None, scaler: Scaler) -> Iterator[tuple[int, Frame]]:
        """Yield the stored frames with their ticks, beginning at or before tick `first`.

        The decoder is asked to seek to the last packet at or before that tick. It counts decoded frames, so it
        arrives at another packet if earlier ones are damaged. The first frame's timestamp shows that, and the file is
        then decoded from its start instead.
        """
        framing = Framing(deep=True)
        # `decode` counts stored frames. There is at most one for each tick, so `stop` is a bound for them too.
        packet = int(np.searchsorted(self._ticks, first, "right")) - 1
        frames = decode(self.info, framing, stop, packet, scaler)
        if packet:
            found = next(frames, None)
            if found is not None and self._has_stamp_of(packet, found):
                frames = chain([found], frames)
            else:
                packet, frames = 0, decode(self.info, framing, stop, 0, scaler)
        tick = -1
        for frame in frames:
            packet = packet if frame.second is None else self._find_packet(frame.second, packet)
            tick = int(self._ticks[packet]) if packet < len(self._ticks) else tick + 1
            yield tick, frame
            packet += 1

    def _has_stamp_of(self, packet: int, frame: Frame) -> bool:
        """Tell whether the frame has this packet's timestamp. Without timestamps, it is taken to have."""
        if frame.second is None or not len(self._stamps):
            return True
        return bool(abs(self._stamps[packet] - frame.second) < _SAME_TIMESTAMP_SECONDS)

    def _find_packet(self, stamp: float, first: int) -> int:
        """Return the index of the next packet from `first` on that has this timestamp, or `first` if none has.

        The packets that are passed over have failed to decode.
        """
        nearby = self._stamps[first : first + _PACKET_SEARCH_LENGTH]
        matches = np.flatnonzero(np.abs(nearby - stamp) < _SAME_TIMESTAMP_SECONDS)
        return first + int(matches[0]) if len(matches) else first
