"""Running the bundled ffmpeg in a process of its own, and reporting why it failed.

Only the binary of imageio-ffmpeg is used, because that package's writer ignores ffmpeg's exit status, so that a failed
encoding looks like a success. If dyntex is killed, ffmpeg loses its pipe, finishes its file and ends too.
"""

import contextlib
import errno
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import IO, Any

import imageio_ffmpeg
import numpy as np

from ..._support.errors import DyntexError

# After an error elsewhere, ffmpeg gets this long to finish a recording. With less, a slow disk would lose the
# recording's end; with more, a stuck ffmpeg would hold up the exit.
_FINISHING_SECONDS = 30
# Only the first lines of ffmpeg's log are kept. They hold the cause, and damaged sound can add lines without end.
_KEPT_LINES = 100
_STORAGE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def _broken_pipe_on_any_system() -> Iterator[None]:
    """Raise `BrokenPipeError` on Windows too, which reports a pipe whose reader has gone as an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def _own_process_group() -> dict[str, Any]:
    """Return the arguments of `Popen` that keep the terminal's signals, such as Ctrl-C, from a child process."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class Process:
    """A running ffmpeg. A thread reads its log into memory, so that the log neither stalls it nor needs disk space."""

    def __init__(self, popen: "subprocess.Popen[bytes]") -> None:
        """Take a process whose standard input and standard error are pipes."""
        assert popen.stdin is not None
        self._input = popen.stdin
        self._popen = popen
        self._lines: list[str] = []
        self._log_reader = threading.Thread(target=self._read_log, args=(popen.stderr,), daemon=True)
        self._log_reader.start()

    def _read_log(self, log: IO[bytes]) -> None:
        with log:
            for line in log:
                if line.strip() and len(self._lines) < _KEPT_LINES:
                    self._lines.append(re.sub(r"^(\[[^\]]*\] )*", "", line.decode(errors="replace").strip()))

    @_broken_pipe_on_any_system()
    def write(self, data: np.ndarray) -> None:
        """Send an array's bytes to ffmpeg at once."""
        self._input.write(np.ascontiguousarray(data).data.cast("B"))
        self._input.flush()

    @_broken_pipe_on_any_system()
    def end_input(self) -> None:
        """Tell ffmpeg that nothing more will come."""
        self._input.close()

    def wait(self) -> int:
        """Wait for ffmpeg to end, and return its exit status."""
        status = self._popen.wait()
        self._log_reader.join()
        return status

    def complaints(self) -> list[str]:
        """Return the errors that ffmpeg has logged, without the names of its components."""
        return list(self._lines)

    def failure(self) -> str:
        """Wait for ffmpeg to end, and say why it failed. A lack of space is named before any other complaint."""
        status = self.wait()
        for number in _STORAGE_ERRORS:
            # ffmpeg's exit status is the negated error number, modulo 256.
            if status == 256 - number or any(os.strerror(number) in line for line in self._lines):
                return os.strerror(number)
        if status < 0:
            return f"ffmpeg was ended by a signal: {signal.strsignal(-status)}"
        return next(iter(self._lines), f"ffmpeg ended with status {status}")


@contextlib.contextmanager
def run(arguments: list[str], outlives: bool = False, sheltered: bool = False) -> Iterator[Process]:
    """Start ffmpeg with these arguments. However the block ends, ffmpeg has ended with it.

    If `sheltered`, the terminal's signals do not reach ffmpeg. With `outlives`, they do not either, and it is also
    given time to finish its file after an error in the block.
    """
    try:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-nostats", "-loglevel", "error", *arguments]
        apart = _own_process_group() if outlives or sheltered else {}
        popen = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **apart
        )
    except (OSError, RuntimeError) as error:
        raise DyntexError(f"cannot start ffmpeg: {error}") from error
    process = Process(popen)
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
