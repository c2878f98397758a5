"""The back end that hands a small Kalman job to the C kernel, whose wrapper is `compiled.py`.

A *back end* is one way of computing a result for a batch. A *job* is one result that is wanted of one filter for one
batch. A back end may *decline* sequences on which it loses precision, and a safer one then does them. `space` is the
checked system, with n states and m observed values.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..system.state_space import REQUIRED
from . import compiled
from .job import Job, Outcome, row_ranges

# A forecast needs the covariances of a few steps, and the kernel gives those of all. So it takes sequences in parts
# whose covariances have about this many values. Larger parts need more memory, and smaller ones use fewer threads.
_FORECAST_VALUES = 2**24


def _suits(job: Job) -> partial[bool]:
    space = job.designer.space
    return partial(compiled.suits, space.n, space.m, diagonal_noise=space.diagonal_noise, sequences=job.count)


def can_run(job: Job) -> bool:
    """Tell whether the kernel is installed, takes this size of system, and computes what is wanted."""
    is_plain = not job.designer.strategy.is_perceptual and not job.wants_gradients
    return is_plain and job.wanted != "posterior_sample" and _suits(job)(shared_gains=False)


def shares_gains(job: Job) -> bool:
    """Tell whether all sequences have the same system and the same gaps."""
    if job.designer.space.gains_per_sequence:
        return False
    return job.gaps is None or bool((job.gaps == job.gaps[0]).all())


def is_faster(job: Job, design_share: float) -> bool:
    """Tell whether the kernel beats one gain schedule that has to design that share of the steps."""
    return _suits(job)(shared_gains=True, design_share=design_share)


def _results(job: Job, wanted: list[str]) -> dict[str, Tensor] | None:
    batch = job.batch
    space = job.designer.strategy_for(batch.numbering.system_rows).space
    arrays = {name: space.over(name, slice(job.steps)) for name in REQUIRED}
    arrays |= {"initial_mean": batch.start, "offset": batch.offset, "drive": batch.control_term}
    lengths = None if batch.lengths is None else batch.lengths.tolist()
    observed = None if job.designer.horizon.observed is None else job.own_mask
    return compiled.run(arrays, batch.y, wanted, lengths=lengths, observed=observed)


def _forecast(job: Job) -> Tensor | None:
    """Return [P_k, x*_k] side by side, (batch, ahead, n, n + 1), for the last steps of each sequence."""
    parts = []
    for rows in row_ranges(job.count, _FORECAST_VALUES // (job.steps * job.designer.space.n**2)):
        part = job.select(rows)
        if (results := _results(part, ["means", "covariances"])) is None:
            return None
        lengths = np.full(len(rows), job.steps) if part.batch.lengths is None else part.batch.lengths
        places = torch.arange(len(rows))[:, None], torch.from_numpy(lengths[:, None] + np.arange(-job.ahead, 0))
        parts.append(torch.cat([results["covariances"][places], results["means"][places][..., None]], -1))
    return torch.cat(parts)


def run(job: Job) -> Outcome:
    """Do a job whose data is on the CPU. If any sequence loses precision, the whole batch is declined."""
    result = _forecast(job) if job.wanted == "forecast" else (_results(job, [job.wanted]) or {}).get(job.wanted)
    return Outcome(result, np.arange(job.count if result is None else 0))
