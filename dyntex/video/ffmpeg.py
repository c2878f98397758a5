"""Running the bundled ffmpeg.

imageio-ffmpeg supplies the binary only: its reader and writer ignore ffmpeg's exit status, so that a failed
encode or a cut-off read looks like success. If this process is killed, ffmpeg loses its pipe and ends too.
"""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import imageio_ffmpeg

from .._support.errors import DyntexError

# Self-contained formats only. Playlists and image patterns open other files, and `tty` plays any text file.
_FORMATS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,flv,ogg,asf,mxf,nut,rm,dv,wtv,ivf,obu,av1,h264,hevc,vvc,m4v,vc1,"
    "mjpeg,jpeg_pipe,mpjpeg,dhav,yuv4mpegpipe,gif,apng,webp_anim,cine,ser,wav,mp3,flac,aac,aiff"
)


def local(path: Path) -> str:
    """A name that ffmpeg cannot take for an option or a protocol."""
    return f"file:{path.absolute()}"


def reading(path: Path) -> list[str]:
    return ["-protocol_whitelist", "file", "-format_whitelist", _FORMATS, "-i", local(path)]


class Process:
    """A running ffmpeg. Its log goes to a file, where it cannot fill a pipe and stall."""

    def __init__(self, popen: "subprocess.Popen[bytes]", log: IO[bytes]) -> None:
        assert popen.stdin is not None and popen.stdout is not None
        self.stdin, self.stdout, self._popen, self._log = popen.stdin, popen.stdout, popen, log

    def wait(self) -> int:
        return self._popen.wait()

    def kill(self) -> None:
        self._popen.kill()

    def log(self) -> str:
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def complaints(self, levels: str = "error|fatal") -> list[str]:
        return [line.strip() for line in re.findall(rf"^(?:\[[^\]]*\] )*\[(?:{levels})\] (.*)", self.log(), re.M)]

    def failure(self) -> str:
        return next(iter(self.complaints()), f"ffmpeg ended with status {self.wait()}")


@contextlib.contextmanager
def run(arguments: list[str], level: str = "warning") -> Iterator[Process]:
    """Start ffmpeg. However the block ends, ffmpeg has ended with it."""
    with tempfile.TemporaryFile() as log:
        try:
            command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-hide_banner", "-nostats"]
            command += ["-loglevel", f"repeat+level+{level}", *arguments]
            popen = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
        except (OSError, RuntimeError) as error:
            raise DyntexError(f"cannot start ffmpeg: {error}") from error
        process = Process(popen, log)
        try:
            yield process
        finally:
            popen.kill()
            popen.wait()
            for pipe in (process.stdin, process.stdout):
                with contextlib.suppress(OSError):
                    pipe.close()
