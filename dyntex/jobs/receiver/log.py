"""The file to which `restore` logs its events, in JSON Lines.

It says which frames of earlier runs were invented for lack of an observation, so it is only ever appended to. `force`
is the user's permission to change existing files.
"""

import json
import os
import threading
from collections.abc import Iterable
from io import FileIO
from pathlib import Path
from typing import Any

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike, check_output, make_parent

_SNIFFED_BYTES = 256  # So much of an existing file is read to tell whether it is a log, other text, or binary data.
# While the disk is full, up to this many bytes of lines wait in memory, which is about a week of an ordinary log.
# Later lines are dropped, since the receiver's memory would otherwise grow without bound.
_MAX_WAITING_BYTES = 2**24


def check_log(log: PathLike, force: bool, inputs: Iterable[PathLike | None]) -> Path:
    """Return the log's path, after checking that lines may be appended to it. Nothing is created or changed.

    An earlier log needs no `force`. Other text does, and an input or a binary file is always refused, because the
    added lines would spoil it.
    """
    path = check_output(log, True, inputs)
    if path.exists():
        with path.open("rb") as file:
            start = file.read(_SNIFFED_BYTES)
        if not b'{"event"'.startswith(start[:8]):
            if b"\0" in start:
                raise DyntexError(f"{path} exists and is not a log; choose another name for the log")
            if not force:
                raise DyntexError(f"{path} exists and is not a log; use --force to add the log to its end")
    return path


class LogFile:
    """This appends entries to a log, one line of JSON for each. Any thread may call `append`.

    Entries wait in memory until `open` is called, so that a job which is refused leaves the file as it was. They also
    wait while the file cannot be written, as on a full disk, so that a failing log does not cost the video as well.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: FileIO | None = None
        self._waiting = bytearray()
        self._failure: OSError | None = None  # This is the last write's error, or None if that write succeeded.
        self._lock = threading.RLock()  # The warning of a failure is itself appended, by the thread that holds this.
        self._dropped = 0

    def open(self) -> None:
        """Open the file at its end, and write the entries that have waited."""
        with self._lock:
            try:
                make_parent(self._path)
                self._file = FileIO(self._path, "a+")
            except OSError as error:
                raise DyntexError(f"cannot write {self._path}: {error.strerror}") from error
            if self._file.seek(0, os.SEEK_END):
                self._file.seek(-1, os.SEEK_END)
                if self._file.read(1) != b"\n":  # A power cut has torn the last line, and ours must not join it.
                    self._waiting[:0] = b"\n"
            self._flush()

    def append(self, entry: dict[str, Any]) -> None:
        """Add a line. It goes to the operating system at once, so that it survives if this process is killed."""
        with self._lock:
            if len(self._waiting) < _MAX_WAITING_BYTES:
                self._waiting += json.dumps(entry).encode() + b"\n"
            else:
                self._dropped += 1
            self._flush()

    def close(self) -> None:
        """Close the file, if it was opened."""
        with self._lock:
            self._flush()
            if self._file is not None:
                self._file.close()

    def check_complete(self) -> None:
        """Raise an error if some entries have never reached the file."""
        if lost := self._dropped + self._waiting.count(b"\n"):
            cause = self._failure.strerror if self._failure else "it could not be written for too long"
            raise DyntexError(f"the video is written, but the log {self._path} lacks {lost} lines: {cause}")

    def _flush(self) -> None:
        """Write as many of the waiting bytes as the file takes, and warn when it begins to refuse them."""
        if self._file is None or self._file.closed:
            return
        try:
            while self._waiting:
                del self._waiting[: self._file.write(bytes(self._waiting))]
            self._failure = None
        except OSError as error:
            is_new, self._failure = self._failure is None, error
            if is_new:
                warn(f"cannot write the log {self._path}: {error.strerror}; its lines are kept until it can be written")
