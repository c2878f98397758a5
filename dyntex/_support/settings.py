"""The settings guard, which keeps the caller's torch settings out of dyntex's results.

Torch has two kinds of settings.

- The default device, autocast and the grad mode belong to one thread. The guard changes them for its own thread.
- Reduced precision for float32 (TF32 and bfloat16) and cuDNN's choice of algorithms belong to the whole process. The
  guard pins them while any thread is inside it, and the last thread to leave puts them back.

The default dtype belongs to the process too, and decides what other threads compute, so the guard never touches it.
Every tensor that dyntex makes states its own dtype instead.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_DEVICE_TYPES = ("cpu", "cuda", "mps")
_FULL_PRECISION = ("ieee", "none")  # "none" means that nothing has asked for less.
_backends: Any = torch.backends


class _Switch(NamedTuple):
    """One process-wide setting of torch, and the value at which the guard pins it."""

    read: Callable[[], object]
    write: Callable[[Any], None]
    pinned: object
    overwrites: tuple[str, ...] = ()  # These are the precisions that `write` sets as well, as "backend.operation".

    def value(self) -> object:
        """Return the setting, or None if torch refuses because the caller has mixed its two TF32 interfaces."""
        try:
            return self.read()
        except RuntimeError:
            return None

    def pin(self, undo: ExitStack) -> None:
        """Pin the setting, and add to `undo` a call that puts it back unless the caller has set it in between."""
        before = self.value()
        if before in (self.pinned, None):
            return
        # Torch has no public way to save a precision that was never set, and so still follows its parent.
        overwritten = _backends._get_fp32_precision_state(*self.overwrites) if self.overwrites else None  # noqa: SLF001

        def put_back() -> None:
            if self.value() == self.pinned:
                self.write(before)
                if overwritten is not None:
                    _backends._set_fp32_precision_state(overwritten)  # noqa: SLF001

        undo.callback(put_back)
        self.write(self.pinned)


def _attribute(owner: object, name: str, pinned: object, *overwrites: str) -> _Switch:
    """Return the switch for the attribute `name` of one of torch's back ends."""
    return _Switch(functools.partial(getattr, owner, name), functools.partial(setattr, owner, name), pinned, overwrites)


def _switches_to_pin() -> Iterator[_Switch]:
    """Yield the switches that give full float32 precision and repeatable convolutions, each after the last is pinned.

    Torch has an older interface for TF32 (`allow_tf32`) and a newer one (`fp32_precision`). The older one raises an
    error while the two disagree, which would break `cudnn.flags()` in the caller's other threads. So the older one is
    used first, in those versions of torch that can undo it exactly.

    In the newer interface, a switch that was never set reads as its parent, and writing that value back would cut it
    off from the parent. So parents come first, and only a switch that still differs then has a value of its own.
    """
    cudnn = _backends.cudnn
    yield _attribute(cudnn, "deterministic", True)
    yield _attribute(cudnn, "benchmark", False)
    if hasattr(_backends, "_get_fp32_precision_state"):
        yield _attribute(cudnn, "allow_tf32", False, "cuda.conv", "cuda.rnn")
        products = ("cuda.matmul", "mkldnn.matmul")
        yield _Switch(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest", products)
    operations = [_backends.cuda.matmul, cudnn.conv, _backends.mkldnn.matmul, _backends.mkldnn.conv]
    if any(operation.fp32_precision not in _FULL_PRECISION for operation in operations):
        yield from (_attribute(owner, "fp32_precision", "ieee") for owner in (_backends, cudnn, *operations))


class _ProcessSettings:
    """A context that pins the process-wide switches. It counts its users, so any number of threads may overlap."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # The garbage collector may close a guarded generator inside `__enter__`.
        self._users = 0
        self._undo = ExitStack()

    def renew_lock(self) -> None:
        """Replace the lock in a forked child, where the thread that held it does not exist."""
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            for switch in _switches_to_pin():
                switch.pin(self._undo)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_process_settings = _ProcessSettings()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process_settings.renew_lock)


@contextmanager
def settings_guard() -> Iterator[None]:
    """Run a block with the CPU as the default device, no autocast, full float32 precision and repeatable kernels."""
    with ExitStack() as stack:
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for device_type in _DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        # Filters keep their gains, and a tensor that is made in inference mode could never be used in training.
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        stack.enter_context(_process_settings)
        yield


def guard_settings(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a public function through which gradients may flow, so that it runs inside `settings_guard`."""
    return settings_guard()(function)


def guard_settings_no_grad(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a public function that gives no gradients, so that it runs inside `settings_guard` and `no_grad`."""

    @functools.wraps(function)
    def wrapped(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with settings_guard(), torch.no_grad():
            return function(*arguments, **options)

    return wrapped
