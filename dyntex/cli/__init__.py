"""The `dyntex` command. This module runs it, and turns each failure into one line and an exit status.

`commands.py` and `research.py` define the commands. Torch is imported only once a command runs, so that help is quick.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import FrameType
from typing import NoReturn

import click

from .._support.errors import DyntexError, DyntexWarning
from .._support.signals import stopping_signals
from .commands import dyntex
from .messages import one_line, tell, unexpected

_SIGNAL_STATUS = 128  # By the shells' convention, a program that signal n has ended has the status 128 + n.
# A warning is not printed again while it is among this many recent ones. With fewer, a fault that recurs among other
# warnings would flood the terminal. With no limit, a receiver that runs for days would grow.
_REMEMBERED_WARNINGS = 100


class _StoppedBySignal(BaseException):
    """A signal raises this with its number, so that partial files and ffmpeg are cleaned up on the way out."""


def _raise_stopped(number: int, frame: FrameType | None) -> NoReturn:
    raise _StoppedBySignal(number)


def _warning_printer() -> Callable[..., None]:
    """Return a replacement for `warnings.showwarning` that prints one line, and repeats no recent warning."""

    @lru_cache(maxsize=_REMEMBERED_WARNINGS)
    def print_once(text: str) -> None:
        tell(f"warning: {text}")

    return lambda message, *details, **more: print_once(one_line(message))


def _is_out_of_memory(error: Exception) -> bool:
    """Tell whether memory has run out, which torch reports as a `RuntimeError`."""
    from_torch = isinstance(error, RuntimeError) and any(s in str(error) for s in ("out of memory", "allocate memory"))
    return from_torch or isinstance(error, MemoryError)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    The status is 0 for success, 1 for a refusal or a failure, 2 for a mistyped command, and 128 + n after signal n.

    Args:
        arguments: The words after `dyntex`. By default they are the program's own.
    """
    status = 1
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DyntexWarning)
            warnings.showwarning = _warning_printer()
            return dyntex.main(arguments, "dyntex", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        message = f"{error.format_message()} (see --help)"
        status = 2
    except _StoppedBySignal as stop:
        message = "interrupted; earlier files are unchanged"
        status = _SIGNAL_STATUS + stop.args[0]
    except click.Abort:
        message = "interrupted; a recording is kept as far as it got"
        status = _SIGNAL_STATUS + signal.SIGINT
    except DyntexError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except Exception as error:
        if _is_out_of_memory(error):
            message = "out of memory; use a smaller size, batch or chunk"
        elif os.environ.get("DYNTEX_TRACEBACK"):
            raise
        else:
            message = unexpected(error)
    tell(f"error: {one_line(message)}")
    return status


def main() -> NoReturn:
    """Set up the process for torch and for signals, run the command, and exit with its status."""
    # Huge pages are asked for, because page faults in torch's large arrays otherwise take a fifth of training.
    if os.path.exists("/sys/kernel/mm/transparent_hugepage/enabled"):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Idle threads of torch and BLAS spin for milliseconds, which on a shared machine starves the threads that work.
    # These settings let them spin for only about as long as the pause between two operations, and then sleep.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # iterations, for GNU OpenMP
        os.environ.setdefault("KMP_BLOCKTIME", "0")  # milliseconds, for the OpenMP of Intel and LLVM
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # 2**16 processor cycles
    for number in stopping_signals():
        signal.signal(number, _raise_stopped)
    sys.exit(run())
