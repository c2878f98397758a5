"""The bytes of a pipe, as they arrive."""

import io
import os
import re
import select
import stat
from typing import IO

_CHUNK = 2**20
_POLL_SECONDS = 0.05
_LONGEST_HEADER = 64  # bytes that a pattern may span


class Intake:
    """A binary stream whose reads return what has come so far, and which can be ended from outside."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self._read = getattr(source, "read1", source.read)
        self._pollable = os.name == "posix" and isinstance(source, io.BufferedReader | io.FileIO) and _is_pipe(source)
        self._pending = bytearray()
        self._ended = False
        self.stopping = False

    def stop(self) -> None:
        """End the stream after what has already arrived. Safe to call from a signal handler or another thread."""
        self.stopping = True

    def _more(self) -> bool:
        """Wait for more bytes, and add them to those pending. False at the end."""
        while not self._ended:
            self._ended = self.stopping
            if self._pollable:
                if not select.select([self._source], [], [], 0 if self._ended else _POLL_SECONDS)[0]:
                    continue
            elif self._ended:
                break
            chunk = self._read(_CHUNK)
            self._pending += chunk or b""
            self._ended = self._ended or not chunk
            return bool(chunk)
        return False

    def peek(self, beyond: int = 0) -> bytes:
        """All that is pending, after waiting for more than `beyond` bytes or for the end."""
        while len(self._pending) <= beyond and self._more():
            pass
        return bytes(self._pending)

    def read(self, size: int) -> bytes:
        """At most `size` bytes, and none only at the end."""
        if not self._pending:
            self._more()
        data = bytes(self._pending[:size])
        del self._pending[:size]
        return data

    def unread(self, data: bytes) -> None:
        self._pending[:0] = data


class OneStream:
    """An intake up to where a second `header` starts, which a sender writes when it starts again."""

    def __init__(self, intake: Intake, header: re.Pattern[bytes] | None) -> None:
        self._intake = intake
        self._header = header
        self._tail: bytes | None = None  # nothing is held back, so a header may have begun in what was given out
        self.superseded = False

    def read(self, size: int) -> bytes:
        data = b"" if self.superseded else self._intake.read(size)
        if self._header is None or not data:
            return data
        window = data[1:] if self._tail is None else self._tail + data
        self._tail = window[-_LONGEST_HEADER:]
        if (found := self._header.search(window)) is None:
            return data
        self.superseded = True
        self._intake.unread(window[found.start() :])
        return data[: max(0, len(data) - len(window) + found.start())]

    def drain(self) -> None:
        while self._header is not None and self.read(_CHUNK):
            pass


def _is_pipe(source: IO[bytes]) -> bool:
    try:
        mode = os.fstat(source.fileno()).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
