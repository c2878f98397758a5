"""Count how often batch filtering would launch a kernel on a GPU or wait for it, design included.

The counts come from the tests' stand-in device, so this needs no GPU and says nothing of speed. An upload counts as a
wait. A launch is any operation but a view. `check_device.py` times the same workloads on a real GPU.
"""

import copy
import sys
from collections.abc import Callable
from pathlib import Path

import torch

sys.path.append(str(Path(__file__).parents[2] / "tests"))

import standin
from filter_workloads import workloads
from harness import finish, report


def counted(work: Callable[[], torch.Tensor]) -> tuple[torch.Tensor, standin.State]:
    """Return the result of `work`, and what the stand-in counted during it."""
    standin.state = standin.State(standin.state.has_float64)
    return work(), copy.copy(standin.state)


if __name__ == "__main__":
    for workload in workloads():
        system, y = workload.problem()
        placed, data = system.to(standin.DEVICE), y.to(standin.DEVICE)
        _, counts = counted(lambda: workload.run(placed, data))  # noqa: B023 - it is called at once
        print(workload.title)
        report("  waits for each step", (counts.waits + counts.uploads) / workload.steps, at_most=workload.waits)
        report("  launches for each step", counts.launches / workload.steps, at_most=workload.launches)
        report("  views for each step", counts.views / workload.steps)
        report("  SVD and QR decompositions on the device", counts.looping_factorisations, at_most=0)
    finish()
