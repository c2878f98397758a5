"""Running the bundled ffmpeg as an encoder, in a process of its own.

imageio-ffmpeg supplies the binary only: its writer ignores ffmpeg's exit status, so that a failed encode looks
like success. If this process is killed, ffmpeg loses its pipe and ends too.
"""

import contextlib
import errno
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import imageio_ffmpeg
import numpy as np

from ..._support.errors import DyntexError

_FINISHING_SECONDS = 30


@contextlib.contextmanager
def _broken_pipe_anywhere() -> Iterator[None]:
    """Windows reports a pipe whose reader has gone as an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def _out_of_the_terminals_reach() -> dict[str, Any]:
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class Process:
    """A running ffmpeg. Its log goes to a file, where it cannot fill a pipe and stall."""

    def __init__(self, popen: "subprocess.Popen[bytes]", log: IO[bytes]) -> None:
        assert popen.stdin is not None
        self._input = popen.stdin
        self._popen = popen
        self._log = log

    @_broken_pipe_anywhere()
    def write(self, data: np.ndarray) -> None:
        self._input.write(np.ascontiguousarray(data).data.cast("B"))
        self._input.flush()

    @_broken_pipe_anywhere()
    def end_input(self) -> None:
        self._input.close()

    def wait(self) -> int:
        return self._popen.wait()

    def complaints(self) -> list[str]:
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").splitlines()
        return [re.sub(r"^(\[[^\]]*\] )*", "", line) for line in lines if line.strip()]

    def failure(self) -> str:
        return next(iter(self.complaints()), f"ffmpeg ended with status {self.wait()}")


@contextlib.contextmanager
def run(arguments: list[str], outlives: bool = False, sheltered: bool = False) -> Iterator[Process]:
    """Start ffmpeg. However the block ends, ffmpeg has ended with it.

    If `sheltered`, the terminal's signals do not reach it. With `outlives`, it may also finish its file after an error.
    """
    with tempfile.TemporaryFile() as log:
        try:
            command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-nostats", "-loglevel", "error", *arguments]
            apart = _out_of_the_terminals_reach() if outlives or sheltered else {}
            popen = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=log, **apart)
        except (OSError, RuntimeError) as error:
            raise DyntexError(f"cannot start ffmpeg: {error}") from error
        process = Process(popen, log)
        try:
            yield process
        finally:
            if outlives:
                with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                    process.end_input()
                    popen.wait(_FINISHING_SECONDS)
            popen.kill()
            popen.wait()
            with contextlib.suppress(OSError):
                process.end_input()
