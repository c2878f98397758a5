"""Finding what a video file holds from its packets and its first frame, since its headers are often wrong.

A packet holds one coded frame. A file is cut off if it ends before it should, as when its recorder was killed. A
restart is a jump of the camera's clock that does not stand for lost frames.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.video.frame import VideoFrame
from av.video.stream import VideoStream

from ..._support.errors import DyntexError
from ..._support.files import PathLike, check_input
from ..timing.restarts import without_restarts
from ..timing.timestamps import is_even, mean_rate
from .container import open_file, pixel_aspect, stated_rate, tags_of, video_stream
from .convert import is_sideways, sample_type_of
from .depth import SampleType
from .packets import KeyFrame, list_packets

_LIBAV_DEFAULT_FPS = Fraction(25)  # libav makes up times at this rate for a stream that states none.


@dataclass(frozen=True)
class VideoInfo:
    """A description of a video file.

    Attributes:
        path: This is the file.
        width: An upright frame has this many stored pixels across, and `height` down.
        pixel_aspect: This is an upright pixel's width over its height.
        nominal_fps: The headers state this frame rate.
        packets: This is the number of frames, or a few more if some packets do not decode to a frame.
        stamps: These are the packets' stored times in seconds, in showing order. Some formats store none.
        seconds: These are the same times with the clock's restarts taken out, so that they never run backwards.
        is_timed: This is false for a bare stream, such as MJPEG, that states no rate.
        first_second: The first frame that decodes has this stored time.
        cut_off: The file ends before it should.
        has_audio: The file has sound that can be decoded.
        tags: These are the file's metadata, with keys in capitals.
        key_frames: Decoding can start at these packets.
        sample_type: This describes the first frame's samples if they have 9 to 16 bits, and is None otherwise.
    """

    path: Path
    width: int
    height: int
    pixel_aspect: Fraction
    nominal_fps: Fraction
    packets: int
    stamps: np.ndarray
    seconds: np.ndarray
    is_timed: bool
    first_second: float
    cut_off: bool
    has_audio: bool
    tags: dict[str, str]
    key_frames: list[KeyFrame]
    sample_type: SampleType | None

    @property
    def display_size(self) -> tuple[int, int]:
        """The (width, height) of an upright frame in square pixels."""
        return round(self.width * self.pixel_aspect), self.height

    @property
    def even(self) -> bool:
        """Whether the frames are evenly spaced in time."""
        return is_even(self.seconds)

    @property
    def mean_fps(self) -> Fraction:
        """The mean frame rate, which is the nominal one if the timestamps agree with that."""
        return mean_rate(self.seconds, self.nominal_fps)


def next_frame(stream: VideoStream, packets: Iterable[av.Packet]) -> VideoFrame | None:
    """Decode packets until one gives a frame, and return None if none does. Packets before a key frame may fail."""
    with suppress(av.FFmpegError):
        for packet in packets:
            with suppress(av.FFmpegError):
                if frames := stream.decode(packet):
                    return frames[0]
    return None


def _states_a_rate(container: InputContainer, stream: VideoStream) -> bool:
    """Return whether the file has a frame rate of its own, as opposed to one that libav makes up."""
    if container.format.name in ("h264", "hevc"):
        return bool(stream.codec_context.framerate)
    return container.format.name not in ("mjpeg", "jpeg_pipe", "mpjpeg")


def _on_one_clock(stamps: np.ndarray, nominal: Fraction) -> np.ndarray:
    """Put stored times on one clock: after each restart of the file's clock, the next frame follows one period on."""
    steps = np.diff(stamps)
    period = float(np.median(steps[steps > 0])) if (steps > 0).any() else float(1 / nominal)
    return np.sort([second for second, _ in without_restarts(((stamp, None) for stamp in stamps.tolist()), period)])


def probe(name: PathLike) -> VideoInfo:
    """Describe a video file. This decodes its first frame and reads all of its packets."""
    path = check_input(name)
    with open_file(path) as container:
        stream = video_stream(container, path)
        frame = next_frame(stream, container.demux(stream))
        if frame is None:
            raise DyntexError(f"{path} is cut off or damaged: not one frame can be decoded")
        frame.time_base = stream.time_base
        aspect = pixel_aspect(stream)
        nominal_fps = stated_rate(stream) or _LIBAV_DEFAULT_FPS
        has_audio = any(audio.codec_context is not None for audio in container.streams.audio)
        tags = tags_of(container)
        is_timed = _states_a_rate(container, stream)
    packets = list_packets(path)
    sideways = is_sideways(frame)
    return VideoInfo(
        path=path,
        width=frame.height if sideways else frame.width,
        height=frame.width if sideways else frame.height,
        pixel_aspect=1 / aspect if sideways else aspect,
        nominal_fps=nominal_fps,
        packets=packets.count,
        stamps=packets.stamps,
        seconds=_on_one_clock(packets.stamps, nominal_fps),
        is_timed=is_timed,
        first_second=frame.time or 0.0,
        cut_off=packets.cut_off,
        has_audio=has_audio,
        tags=tags,
        key_frames=packets.key_frames,
        sample_type=sample_type_of(frame),
    )
