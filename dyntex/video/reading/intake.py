"""Reading the bytes of a pipe as they arrive, in a way that can be stopped and that notices a sender's restart.

The sender is the program that writes the pipe. When it restarts, it writes a new container header into the same pipe.
"""

import io
import os
import re
import select
import stat
from typing import IO

# One read takes at most this many bytes. It never waits for so many, so only the number of system calls depends on it.
_CHUNK_BYTES = 2**20
# While the pipe is silent, a request to stop is noticed within this time. A shorter time wakes the process more often.
_POLL_SECONDS = 0.05
# A header's pattern spans at most this many bytes. With fewer, a header that is split between two reads is missed.
_LONGEST_HEADER = 64


class Intake:
    """A binary stream whose reads return whatever has arrived so far, and which can be ended from outside.

    Attributes:
        stopping: `stop` has been called.
    """

    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self._read = getattr(source, "read1", source.read)  # Unlike `read`, `read1` does not wait to fill its buffer.
        self._pollable = os.name == "posix" and isinstance(source, io.BufferedReader | io.FileIO) and _is_pipe(source)
        self._pending = bytearray()  # These bytes have arrived, and have not been read yet.
        self._ended = False
        self.stopping = False

    def stop(self) -> None:
        """End the stream after what has already arrived. A signal handler or another thread may call this."""
        self.stopping = True

    def _wait_for_more(self) -> bool:
        """Wait for more bytes, and add them to those that are pending. Return false at the end of the stream."""
        while not self._ended:
            self._ended = self.stopping
            if self._pollable:
                if not select.select([self._source], [], [], 0 if self._ended else _POLL_SECONDS)[0]:
                    continue
            elif self._ended:
                break
            chunk = self._read(_CHUNK_BYTES)
            self._pending += chunk or b""
            self._ended = self._ended or not chunk
            return bool(chunk)
        return False

    def peek(self, beyond: int = 0) -> bytes:
        """Wait for more than `beyond` bytes or for the end, and return all pending bytes without consuming them."""
        while len(self._pending) <= beyond and self._wait_for_more():
            pass
        return bytes(self._pending)

    def read(self, size: int) -> bytes:
        """Return at most `size` bytes. The result is empty only at the end of the stream."""
        if not self._pending:
            self._wait_for_more()
        data = bytes(self._pending[:size])
        del self._pending[:size]
        return data

    def unread(self, data: bytes) -> None:
        """Put bytes back, so that the next read starts with them."""
        self._pending[:0] = data


class OneStream:
    """The bytes of an intake up to the next container header, which a sender writes when it starts again.

    Args:
        intake: The bytes, from the start of a stream.
        header: The pattern of a header, or None if the format's demuxer copes with a restart by itself.

    Attributes:
        superseded: Another header has been found. It has been left in the intake, for the next `OneStream`.
    """

    def __init__(self, intake: Intake, header: re.Pattern[bytes] | None) -> None:
        self._intake = intake
        self._header = header
        # No byte is held back, since that would delay a frame. So a header may begin in these last bytes given out.
        self._tail: bytes | None = None
        self.superseded = False

    def read(self, size: int) -> bytes:
        """Return at most `size` bytes. The result is empty only at the next header or at the end of the intake."""
        data = b"" if self.superseded else self._intake.read(size)
        if self._header is None or not data:
            return data
        window = data[1:] if self._tail is None else self._tail + data  # The stream's own header is at byte 0.
        self._tail = window[-_LONGEST_HEADER:]
        if (found := self._header.search(window)) is None:
            return data
        self.superseded = True
        self._intake.unread(window[found.start() :])
        return data[: max(0, len(data) - len(window) + found.start())]

    def drain(self) -> None:
        """Discard the rest of this stream, up to the next header."""
        while self._header is not None and self.read(_CHUNK_BYTES):
            pass


def _is_pipe(source: IO[bytes]) -> bool:
    """Return whether the source is a pipe or a socket, on which `select` can wait."""
    try:
        mode = os.fstat(source.fileno()).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
