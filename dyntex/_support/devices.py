"""Choosing a device, and knowing how much memory it has left."""

import contextlib
import os
import re
from pathlib import Path

import psutil
import torch

from .errors import DyntexError

DeviceLike = str | torch.device


def pick_device(name: DeviceLike = "auto") -> torch.device:
    """`auto` is CUDA (under torchrun, this rank's GPU), then MPS, then the CPU."""
    name = str(name)
    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "auto":
        name = "cuda" if gpus else "mps" if torch.backends.mps.is_available() else "cpu"
    if not re.fullmatch(r"cpu|mps(:0)?|cuda(:[0-9]{1,3})?", name):
        raise DyntexError(f"device must be auto, cpu, cuda, cuda:N or mps, got {name!r}")
    if name.startswith("mps") and not torch.backends.mps.is_available():
        raise DyntexError("device mps is not available on this machine; use --device auto or cpu")
    if name.startswith("cuda"):
        if int(name[5:] or 0) >= gpus:
            raise DyntexError(f"device {name} is not available: torch sees {gpus} CUDA devices here")
        if name == "cuda":
            name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % gpus}"
    return torch.device(name)


def float64_device(device: torch.device) -> torch.device:
    """Where float64 work for `device` is done: MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def free_bytes(device: DeviceLike = "cpu") -> int:
    device = torch.device(device)
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # a container's limit, which psutil does not see
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed: float, job: str, advice: str, device: DeviceLike = "cpu") -> None:
    free = free_bytes(device)
    if needed > free:
        raise DyntexError(
            f"{job} needs about {needed / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free; {advice}"
        )
