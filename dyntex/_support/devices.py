"""Chooses the device that a job runs on, and measures the memory that is free there."""

import ctypes
import os
import platform
import re

import psutil
import torch

from . import cgroups
from .errors import DyntexError, warn

DeviceLike = str | torch.device

_WITHOUT_FLOAT64 = ("mps",)


def pick_device(name: DeviceLike = "auto") -> torch.device:
    """Return the device that `name` stands for, or raise an error that says why it cannot be used.

    "auto" is the current CUDA device, then MPS, then the CPU. A card that this build of torch cannot run on is passed
    over with a warning.
    """
    name = str(name)
    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "auto" and gpus and (fault := _lacking_kernels(_current_gpu(gpus))):
        warn(f"{fault}; the CPU is used")
        name = "cpu"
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
            name = f"cuda:{_current_gpu(gpus)}"
        if fault := _lacking_kernels(int(name[5:])):
            raise DyntexError(f"{fault}, or use --device cpu")
    return torch.device(name)


def _lacking_kernels(index: int) -> str | None:
    """Return why this build of torch cannot run on the NVIDIA card `index`, or None if it can."""
    try:
        major, minor = torch.cuda.get_device_capability(index)
    except (RuntimeError, AssertionError):  # CUDA cannot start. The first use of the device will say why.
        return None
    built = re.findall(r"(sm|compute)_([0-9]+)([0-9])", " ".join(torch.cuda.get_arch_list()))
    # A binary runs on later cards of its own generation, and PTX ("compute") on all later cards.
    if not built or any(
        (int(high), int(low)) <= (major, minor) and (kind == "compute" or int(high) == major)
        for kind, high, low in built
    ):
        return None
    return (
        f"torch {torch.__version__} has no kernels for GPU {index}, whose compute capability is {major}.{minor}; "
        "install a build of torch that supports it"
    )


def _current_gpu(gpus: int) -> int:
    """Return the GPU that the caller chose with `torch.cuda.set_device`, or else this torchrun rank's GPU."""
    try:
        current = torch.cuda.current_device()
    except (RuntimeError, AssertionError):  # CUDA cannot start. The first use of the device will say why.
        current = 0
    return current or int(os.environ.get("LOCAL_RANK", 0)) % gpus


def has_float64(device: torch.device) -> bool:
    """Return whether the device can compute in float64. Apple's MPS cannot."""
    return device.type not in _WITHOUT_FLOAT64


def float64_device(device: torch.device) -> torch.device:
    """Return the device that does float64 work for `device`: itself if it can, or else the CPU."""
    return device if has_float64(device) else torch.device("cpu")


def free_bytes(device: DeviceLike = "cpu") -> int:
    """Return the bytes that can still be allocated on a device, within any limit of a container."""
    device = torch.device(device)
    if device.type == "cuda" and torch.cuda.is_available():
        # Torch can reuse what its allocator has reserved, though the driver counts that as taken.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return int(min(psutil.virtual_memory().available, cgroups.free_memory()))


def require_memory(needed: float, job: str, advice: str, device: DeviceLike = "cpu") -> None:
    """Raise an error that names the `job` and gives `advice`, unless `needed` bytes are free on the device."""
    free = free_bytes(device)
    if needed > free:
        raise DyntexError(
            f"{job} needs about {needed / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free; {advice}"
        )


def return_freed_memory() -> None:
    """Give the memory that glibc's allocator holds unused back to the system.

    glibc keeps what small arrays have freed, but maps large arrays anew. Between a phase of small arrays and a phase of
    large ones, this call keeps the two from adding up.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
