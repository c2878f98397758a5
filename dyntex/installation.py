"""What this installation of dyntex runs on: the device, the build of PyTorch and the C kernel."""

import platform
import shutil
import subprocess
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch

from ._support.cores import cores
from ._support.devices import DeviceLike, free_bytes, pick_device
from ._support.errors import listen_to_warnings
from .filters.backends import compiled

_DRIVER_TIMEOUT = 10  # Seconds. A sleeping card takes a few to answer, and a broken driver may never do so.


def _nvidia_cards() -> list[str]:
    """Return the names of the cards that NVIDIA's driver lists, whether or not torch can use them."""
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    try:
        command = [program, "--query-gpu=name", "--format=csv,noheader"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=_DRIVER_TIMEOUT, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [name.strip() for name in listing.stdout.splitlines() if name.strip()]


def unused_gpu_note() -> str | None:
    """Return a sentence that says why torch cannot use this machine's NVIDIA card, or None if all is well."""
    if torch.cuda.is_available() or not (cards := _nvidia_cards()):
        return None
    if torch.version.cuda is None:
        cause = "is built without CUDA"
    else:
        cause = (
            f"cannot start CUDA {torch.version.cuda}: the driver may be too old for it, "
            "or CUDA_VISIBLE_DEVICES may hide the card"
        )
    return (
        f"This machine has an NVIDIA card ({cards[0]}), but dyntex will run on the CPU, because torch "
        f"{torch.__version__} {cause}. To install the build that suits the driver, run "
        "`DYNTEX_TORCH=auto bash scripts/setup.sh`, or see https://pytorch.org/get-started/locally/."
    )


def info(device: DeviceLike = "auto") -> dict[str, Any]:
    """Report which device, build of PyTorch and C kernel dyntex uses here.

    Args:
        device: The device to ask about: "auto", "cpu", "cuda", "cuda:N" or "mps".

    Returns:
        A dict that can be written as JSON, with these keys.

        - "dyntex", "python" and "torch" are versions.
        - "torch_build" is "CUDA" or "ROCm" with its version, or "MPS", or "CPU".
        - "device" is the device that `device` stands for, such as "cuda:0", and "device_name" names its hardware.
        - "free_memory_gb" is the memory that is free on it, in GB.
        - "threads" is the number of CPU threads that dyntex may use.
        - "c_kernel" says whether the compiled Kalman filter for small systems is installed.
        - "notes" lists sentences on whatever slows dyntex down here and can be mended. It is empty if all is well.

    Example:
        >>> facts = dyntex.info("cpu")
        >>> facts["device"], facts["torch"] == torch.__version__
        ('cpu', True)
    """
    notes: list[str] = []
    with listen_to_warnings(notes.append):
        chosen = pick_device(device)
    if note := unused_gpu_note():
        notes.append(note)
    if not compiled.is_available():
        notes.append(
            "The C kernel is not compiled, so small systems are filtered and fitted several times more slowly. "
            "Install a C compiler, and then install dyntex again."
        )
    return {
        "dyntex": _own_version(),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "torch_build": _torch_build(),
        "device": str(chosen),
        "device_name": torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else platform.machine(),
        "free_memory_gb": round(free_bytes(chosen) / 1e9, 1),
        "threads": cores(),
        "c_kernel": compiled.is_available(),
        "notes": notes,
    }


def _own_version() -> str:
    """Return the version of the installed distribution. A checkout that is only on the path has none."""
    try:
        return version("dyntex-pkf")
    except PackageNotFoundError:
        return "not installed"


def _torch_build() -> str:
    """Return the kind of accelerator that torch was built for."""
    if torch.version.cuda:
        return f"CUDA {torch.version.cuda}"
    if torch.version.hip:
        return f"ROCm {torch.version.hip}"
    return "MPS" if torch.backends.mps.is_built() else "CPU"
