"""Telling a binary stream from the other sources and outputs that `degrade` and `restore` take."""

from typing import IO, TypeGuard

from ..video.reading.series import paths_in


def is_readable_stream(source: object) -> TypeGuard[IO[bytes]]:
    """Tell whether a source is a stream of bytes, such as a pipe, and not a path or an array of frames."""
    return callable(getattr(source, "read", None))


def is_writable_stream(output: object) -> TypeGuard[IO[bytes]]:
    """Tell whether an output is a stream of bytes, such as a pipe, and not a path."""
    return callable(getattr(output, "write", None))


def describe_stored(source: object) -> str:
    """Return a clause for an error, which says what the source is in place of a stream."""
    paths = paths_in(source)
    return f"{paths[0]} is a file" if paths else f"the source is of type {type(source).__name__}"
