"""The `dyntex` command: arguments, progress and messages. Torch is imported only once a command runs."""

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


class _Stopped(BaseException):
    """A signal, raised so that partial files and ffmpeg are cleaned up on the way out."""


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    raise _Stopped(number)


def _warning_printer() -> Callable[..., None]:
    """It repeats none of the recent warnings. Python's own filter would remember them all, without bound."""

    @lru_cache(maxsize=100)
    def once(text: str) -> None:
        tell(f"warning: {text}")

    return lambda message, *details, **more: once(one_line(message))


def _is_out_of_memory(error: Exception) -> bool:
    from_torch = isinstance(error, RuntimeError) and any(s in str(error) for s in ("out of memory", "allocate memory"))
    return from_torch or isinstance(error, MemoryError)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A refusal is one line on standard error."""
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
    except _Stopped as stop:
        message = "interrupted; earlier files are unchanged"
        status = 128 + stop.args[0]
    except click.Abort:
        message = "interrupted; a recording is kept as far as it got"
        status = 128 + signal.SIGINT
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
    # Huge pages for torch's large arrays: filling fresh memory is otherwise a fifth of training.
    if os.path.exists("/sys/kernel/mm/transparent_hugepage/enabled"):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Idle threads of torch and BLAS spin for milliseconds, which on a shared machine starves the threads that work.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    for number in stopping_signals():
        signal.signal(number, _stop)
    sys.exit(run())
