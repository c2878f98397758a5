"""Finds the lines of dyntex whose tensors take torch's default dtype, which belongs to the caller.

As a pytest plugin (`PYTHONPATH=.:tests pytest -p default_dtype ...`), it lists such lines after the tests that ran.
"""

import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import dyntex

PACKAGE = str(Path(dyntex.__file__).parent)
DEFAULTS = (torch.float32, torch.complex64)


def _has_own_dtype(value):
    if isinstance(value, torch.Tensor):
        return value.is_floating_point() or value.is_complex()
    return isinstance(value, torch.dtype | np.ndarray | np.floating)


class _Watcher(TorchFunctionMode):
    """Notes each call that gives float32 although none of its arguments has or names a floating-point dtype."""

    def __init__(self, lines):
        super().__init__()
        self.lines = lines

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor) and result.dtype in DEFAULTS:
            name = getattr(function, "__name__", "")
            if name != "float" and not any(map(_has_own_dtype, tree_leaves((arguments, options)))):
                frame = sys._getframe(1)
                while frame and not frame.f_code.co_filename.startswith(PACKAGE):
                    # A layer's weights are ours to declare, but an optimiser's count of its steps is not.
                    folders = Path(frame.f_code.co_filename).parts
                    frame = frame.f_back if "torch" in folders and "optim" not in folders else None
                if frame:
                    self.lines.add(f"dyntex{frame.f_code.co_filename.removeprefix(PACKAGE)}:{frame.f_lineno}: {name}")
        return result


@contextmanager
def lines_that_take_the_default():
    """Yields a set that fills with "file:line: function", from this thread and from those that start in the block."""
    lines = set()
    run = threading.Thread.run

    def watched(thread):
        with _Watcher(lines):
            run(thread)

    with mock.patch.object(threading.Thread, "run", watched), _Watcher(lines):
        yield lines


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop():
    with lines_that_take_the_default() as lines:
        try:
            return (yield)
        finally:
            print("\nThese lines take torch's default dtype:", *sorted(lines) or ["none"], sep="\n")
