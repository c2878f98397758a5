"""Starting to decode at a late frame, with exactly the frames that decoding from the file's start would give.

Frames are numbered by counting what the decoder gives, and never by timestamps, which may be absent, uneven or
restarted. After a seek, the count so far is the number of packets before the key frame, less those that give no frame.
Packets give no frame in two places: at the file's start, before its first key frame; and just after a key frame from
which decoding starts, where an open group of pictures refers to earlier frames. Both are counted by decoding a few
frames, with each packet's number carried through the decoder in place of its timestamp. If those frames do not look
as expected, the caller decodes from the start.

A key frame is one that decodes without any earlier frame. `MOST_REORDERED` is the most places by which a codec shows a
frame before or after its place in the file. The decoder's `converter` turns decoded frames into RGB.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import av
from av.container import InputContainer
from av.video.frame import VideoFrame
from av.video.stream import VideoStream

from .packets import MOST_REORDERED, KeyFrame

if TYPE_CHECKING:
    from .decode import Decoder

# The frames are counted once a packet this far after the key frame has come out. By then, every packet among the first
# `MOST_REORDERED` has either come out too, or never will.
_CHECKED_PACKETS = 2 * MOST_REORDERED
# That packet's frame is at most this many frames after the key frame.
_CHECKED_FRAMES = _CHECKED_PACKETS + MOST_REORDERED


def packets_from(container: InputContainer, stream: VideoStream, key: KeyFrame) -> Iterator[av.Packet] | None:
    """Seek to a key frame, and return the packets from that one on. Return None if the container cannot find it."""
    time = key.pts if key.dts is None else key.dts
    for by_bytes, target in ((False, time), (True, key.position), (True, 0)):
        if target is None:
            continue
        try:
            container.seek(target, stream=stream, unsupported_byte_offset=by_bytes)
            packets = container.demux(stream)
            for packet in packets:
                if KeyFrame(key.number, packet.pts, packet.dts, packet.pos, packet.size) == key:
                    return chain([packet], packets)
                if packet.pos is not None and key.position is not None and packet.pos > key.position:
                    break
        except av.FFmpegError:
            continue
    return None


def _numbered(decoder: "Decoder", packets: Iterable[av.Packet], number: int) -> Iterator[tuple[int, VideoFrame]]:
    """Decode packets, of which the first has this `number`, and yield each frame with the number of its packet.

    The number travels through the codec as the packet's timestamp, and the frame then gets its true timestamp back. A
    frame whose packet cannot be told has the number -1.
    """
    stamps: dict[int | None, int | None] = {}
    for packet in chain(packets, [None]):
        if packet is not None and packet.size and not packet.is_discard:
            stamps[number], packet.pts = packet.pts, number
            number += 1
        for frame in decoder.decode(packet):
            source = frame.pts if frame.pts in stamps else -1
            frame.pts = stamps.pop(frame.pts, None)
            yield -1 if source is None else source, frame


def _count_frameless_packets(frames: Iterator[tuple[int, VideoFrame]], key: int) -> tuple[list[VideoFrame], int] | None:
    """Read frames until it is known how many packets after packet `key`, a key frame, give none.

    Return the frames that were read and that number. Return None unless the key frame came out, and the packets
    without a frame are the ones straight after it.
    """
    read = []
    numbers = set()
    for number, frame in frames:
        read.append(frame)
        numbers.add(number)
        if number < key or frame.is_corrupt:
            return None
        if number >= key + _CHECKED_PACKETS:
            lost = [packet for packet in range(key, key + MOST_REORDERED) if packet not in numbers]
            is_expected = lost == list(range(key + 1, key + 1 + len(lost))) and len(lost) < MOST_REORDERED - 1
            return (read, len(lost)) if is_expected else None
    return None


def _skipping(frames: Iterable[VideoFrame], count: int, decoder: "Decoder") -> Iterator[VideoFrame]:
    """Yield all but the first `count` frames.

    The skipped frames are still shown to the converter, because it deinterlaces from the first interlaced frame on.
    """
    for number, frame in enumerate(frames):
        if number < count:
            decoder.converter.skip(frame)
        else:
            yield frame


def frames_from(
    container: InputContainer, stream: VideoStream, decoder: "Decoder", key_frames: Sequence[KeyFrame], start: int
) -> Iterator[VideoFrame] | None:
    """Return the decoded frames from number `start` on.

    Return None if a seek was tried and cannot be trusted. The caller must then open the file again, and pass no
    `key_frames`, which makes this function decode from the start.
    """
    place = bisect_right(key_frames, start - _CHECKED_FRAMES, key=lambda key: key.number) - 1
    if place < 1 or key_frames[place].number < key_frames[0].number + _CHECKED_FRAMES:
        packets = chain(container.demux(stream), [None])
        return _skipping((frame for packet in packets for frame in decoder.decode(packet)), start, decoder)

    # Decoding the file's first frames also gives the codec any parameters that are sent only once.
    first_key, key = key_frames[0], key_frames[place]
    head = _count_frameless_packets(_numbered(decoder, container.demux(stream), 0), first_key.number)
    if head is None or (from_key := packets_from(container, stream, key)) is None:
        return None
    decoder.restart()
    numbered = _numbered(decoder, from_key, key.number)
    if (counted := _count_frameless_packets(numbered, key.number)) is None:
        return None
    (head_frames, lost_at_head), (frames, lost_at_key) = head, counted
    for frame in head_frames:
        decoder.converter.skip(frame)
    frames_before = key.number + lost_at_key - first_key.number - lost_at_head
    return _skipping(chain(frames, (frame for _, frame in numbered)), start - frames_before, decoder)
