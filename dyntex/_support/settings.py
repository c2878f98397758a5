"""Keeping the caller's torch settings out of dyntex's results, and leaving them as they were."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_DEVICE_TYPES = ("cpu", "cuda", "mps")
_FULL = ("ieee", "none")
_REPEATABLE_CUDNN = {"deterministic": True, "benchmark": False}


def _full_precision(stack: ExitStack) -> None:
    """Forbid TF32 and bfloat16 in place of float32, until the stack closes.

    A switch that was never set reads as its parent, and writing that value back would cut it off from the parent. So
    parents are set first, and only a switch that then still reads otherwise has a value of its own to put back.
    """
    backends: Any = torch.backends
    operations = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv]
    if all(switch.fp32_precision in _FULL for switch in operations):
        return
    for switch in (backends, backends.cudnn, *operations):
        if (precision := switch.fp32_precision) != "ieee":
            stack.callback(setattr, switch, "fp32_precision", precision)
            switch.fp32_precision = "ieee"


@contextmanager
def settings_guard() -> Iterator[None]:
    """float32 and the CPU by default, no autocast, full precision, repeatable kernels. Only what differs is touched."""
    with ExitStack() as stack:
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for device_type in _DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        if torch.is_inference_mode_enabled():  # what is made in it and kept could never be used in training
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        _full_precision(stack)
        for name, wanted in _REPEATABLE_CUDNN.items():
            if getattr(torch.backends.cudnn, name) != wanted:
                stack.callback(setattr, torch.backends.cudnn, name, not wanted)
                setattr(torch.backends.cudnn, name, wanted)
        yield


def guard_settings(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For a public function through which gradients may flow."""
    return settings_guard()(function)


def guard_settings_no_grad(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For a public function that gives no gradients, and whose tensors are ordinary ones in any grad mode."""

    @functools.wraps(function)
    def wrapped(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with settings_guard(), torch.no_grad():
            return function(*arguments, **options)

    return wrapped


isolated = guard_settings  # TRANSITIONAL
isolated_job = guard_settings_no_grad  # TRANSITIONAL
own_settings = settings_guard  # TRANSITIONAL
