"""The way of a checked batch: choose a back end, run it, and give what it declines to the next one.

A *back end* is one way of computing a result for a batch. A *job* is one result that is wanted of one filter for one
batch. A back end may *decline* sequences on which it loses precision, and a safer one then does them. A *strategy* is
one kind of filter, bound to a system. A *horizon* is the number of steps, with the mask of those that are observed.
`space` is the checked system, with n states and m observed values.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import torch
from torch import Tensor

from .._support.cores import cores, limit_threads
from .._support.devices import float64_device
from .backends.choice import BACKENDS, choose_backend, note_finished
from .backends.job import Job, Wanted
from .batch import Batch
from .designer import FilterDesigner
from .horizon import Horizon
from .strategies import Strategy
from .system.state_space import StateSpace
from .transfer import CPU, on_cpu

# From this n on, one matrix product is worth sharing among threads. Below it, waking them costs more than they save, so
# each product keeps to one thread and the back ends share out whole sequences instead.
_MIN_THREADED_STATES = 384


class Engine:
    """One filter, for the values that its system has now.

    `make_strategy` is given the arrays that decide the gains, on the CPU.

    Attributes:
        space: The whole system, on its own device.
        designer: The source of the filter's gains.
    """

    def __init__(self, horizon: Horizon, make_strategy: Callable[[StateSpace], Strategy]) -> None:
        self.horizon = horizon
        self.space = horizon.space
        with self.threads():
            self.designer = FilterDesigner(horizon, make_strategy(on_cpu(horizon.space.for_gains())))
        if self.designer.strategy.is_perceptual:
            self.space = horizon.space.detached()

    def threads(self) -> AbstractContextManager[None]:
        """Limit the threads of torch and of BLAS to what suits the size of the state."""
        return limit_threads(cores() if self.space.n >= _MIN_THREADED_STATES else 1)

    def run(self, batch: Batch, seed: int) -> Tensor:
        """Return the filter's output (batch, steps, n), in the dtype in which the data came."""
        with self.threads():
            return _result_of(Job(self.designer, batch, "means", seed)).to(batch.dtype).to(batch.y.device)

    def statistic(self, batch: Batch, wanted: Wanted, seed: int = 0, ahead: int = 0) -> Tensor:
        """Return another result (batch, ...) of the Kalman filter, in float64, where the data's device does float64."""
        device = float64_device(batch.y.device)
        with self.threads():
            return _result_of(Job(self.designer, batch.in_float64(device), wanted, seed, ahead)).to(device)


def _result_of(job: Job, declined_by: tuple[str, ...] = ()) -> Tensor:
    """Do a job, and return its result on whichever device it was computed."""
    name, moves_to_cpu = choose_backend(job, declined_by)
    if moves_to_cpu and job.device != CPU:
        job = replace(job, batch=job.batch.in_float64(CPU))
    result, declined = BACKENDS[name](job)
    note_finished(name, job.count - len(declined))
    if result is None or len(declined) == job.count:
        return _result_of(job, (*declined_by, name))
    if len(declined):
        result[torch.from_numpy(declined)] = _result_of(job.select(declined), (*declined_by, name)).to(result)
    return result
