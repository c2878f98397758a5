"""What a video file holds, found from its packets and its first frame, without trusting its headers."""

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
from ..timing.restarts import spliced
from ..timing.timestamps import is_even, mean_rate
from .container import open_file, pixel_aspect, stated_rate, tags_of, video_stream
from .convert import is_sideways, sample_type_of
from .depth import SampleType
from .packets import KeyFrame, list_packets


@dataclass(frozen=True)
class VideoInfo:
    path: Path
    width: int  # stored pixels, upright
    height: int
    pixel_aspect: Fraction
    nominal_fps: Fraction
    packets: int  # the number of frames, or a few more where some packets do not decode to one
    stamps: np.ndarray  # each packet's time as stored, in order; empty if the format stores none
    seconds: np.ndarray  # the same on one clock, which never runs backwards
    is_timed: bool  # false for a bare stream, such as MJPEG, that states no rate
    first_second: float  # of the first frame that decodes
    cut_off: bool
    has_audio: bool
    tags: dict[str, str]
    key_frames: list[KeyFrame]  # Decoding can start at these packets.
    sample_type: SampleType | None  # It is None unless the first frame has 9 to 16 bits.

    @property
    def display_size(self) -> tuple[int, int]:
        return round(self.width * self.pixel_aspect), self.height

    @property
    def even(self) -> bool:
        return is_even(self.seconds)

    @property
    def mean_fps(self) -> Fraction:
        return mean_rate(self.seconds, self.nominal_fps)


def _first_frame(container: InputContainer, stream: VideoStream) -> VideoFrame | None:
    try:
        for packet in container.demux(stream):
            try:
                if frames := packet.decode():
                    return frames[0]
            except av.FFmpegError:
                continue  # packets before the first key frame
    except av.FFmpegError:
        pass
    return None


def _states_a_rate(container: InputContainer, stream: VideoStream) -> bool:
    """Where the stream does not, libav makes up times at 25 frames/s."""
    if container.format.name in ("h264", "hevc"):
        return bool(stream.codec_context.framerate)
    return container.format.name not in ("mjpeg", "jpeg_pipe", "mpjpeg")


def _on_one_clock(stamps: np.ndarray, nominal: Fraction) -> np.ndarray:
    steps = np.diff(stamps)
    period = float(np.median(steps[steps > 0])) if (steps > 0).any() else float(1 / nominal)
    return np.sort([second for second, _ in spliced(((stamp, None) for stamp in stamps.tolist()), period)])


def probe(name: PathLike) -> VideoInfo:
    path = check_input(name)
    with open_file(path) as container:
        stream = video_stream(container, path)
        frame = _first_frame(container, stream)
        if frame is None:
            raise DyntexError(f"{path} is cut off or damaged: not one frame can be decoded")
        aspect = pixel_aspect(stream)
        nominal_fps = stated_rate(stream) or Fraction(25)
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
