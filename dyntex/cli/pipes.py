"""On the command line, `-` stands for standard input or output. This module turns it into a binary stream."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TextIO

import click

from .._support.signals import stopping_signals


def _binary(stream: TextIO) -> IO[bytes]:
    """Return the bytes beneath a standard stream, and refuse a terminal, which neither gives nor takes video."""
    if stream.isatty():
        raise click.UsageError("- stands for video on a pipe, but this is a terminal")
    return stream.buffer


def source(argument: str) -> str | IO[bytes]:
    """Return standard input for `-`, and any other argument as it is.

    The stream is unbuffered, because Python aborts if it ends while a thread still waits in a buffered read.
    """
    if argument != "-":
        return argument
    buffered = _binary(sys.stdin)
    return getattr(buffered, "raw", buffered)


def sink(argument: str) -> str | IO[bytes]:
    """Return standard output for `-`, and any other argument as it is."""
    return _binary(sys.stdout) if argument == "-" else argument


def name(output: str) -> str:
    """Return the words by which a message names an output."""
    return "standard output" if output == "-" else output


@contextmanager
def recording(source: str, output: str) -> Iterator[None]:
    """Ignore stopping signals that reach the command while it records from a pipe to a file.

    A signal such as Ctrl-C is the usual way to end a recording. The job catches it, finishes its file, and then raises
    it again. Ignoring it at that point lets the command print its summary and end with status 0.
    """
    numbers = stopping_signals() if source == "-" and output != "-" else []
    handlers = {number: signal.signal(number, lambda *_: None) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
