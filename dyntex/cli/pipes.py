"""What `-` stands for."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TextIO

import click

from .._support.signals import stopping_signals


def _binary(stream: TextIO) -> IO[bytes]:
    if stream.isatty():
        raise click.UsageError("- stands for video on a pipe, but this is a terminal")
    return stream.buffer


def source(argument: str) -> str | IO[bytes]:
    """Unbuffered: Python aborts if it ends while a thread still waits in a buffered read."""
    if argument != "-":
        return argument
    buffered = _binary(sys.stdin)
    return getattr(buffered, "raw", buffered)


def sink(argument: str) -> str | IO[bytes]:
    return _binary(sys.stdout) if argument == "-" else argument


def name(output: str) -> str:
    return "standard output" if output == "-" else output


@contextmanager
def recording(source: str, output: str) -> Iterator[None]:
    """From a pipe to a file, a stopping signal is the usual end: the job finishes its file, and that is success."""
    numbers = stopping_signals() if source == "-" and output != "-" else []
    handlers = {number: signal.signal(number, lambda *_: None) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
