"""Taking the first steps after a hard start on square roots, for the back ends that work on covariances.

A huge P0 stands for an unknown start. On covariances it cancels most digits, but only until the observations have
pinned the state down. A singular P0 stands for a known start, and has no Cholesky factor until the noise has reached
every state. So those few steps are designed on the CPU, and the faster back end goes on from their result.

A *back end* is one way of computing a result for a batch. A *job* is one result that is wanted of one filter for one
batch. The *means* are the vectors that a filter carries: the Kalman state and, in a perceptual filter, its last output
and its memory. `space` is the checked system, with n states and m observed values.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..kalman.roots import NoiseRoots
from ..kalman.step import KalmanStep
from ..linalg import diagonal, times
from ..means import Means
from ..schedule import Segment
from ..system.state_space import StateSpace
from .blocks import BlockMaker
from .job import Job
from .runner import Runner

# A start is vague if the first observation's variance is this many times what one step adds to it. The back ends lose
# half their digits at 1e8. A smaller ratio only sends more steps to the CPU.
_VAGUE_RATIO = 1e5
# It takes at least n / m observed steps to pin down n states. Twice as many are taken, and these few more, to allow for
# gaps. A sequence that is still hard after that is declined by the back end's own checks.
_SPARE_STEPS = 4


class Handover(NamedTuple):
    """Where a back end starts."""

    steps: int  # This many steps have been taken.
    means: Means  # Each is (batch, 1, n), on the data's device.
    last: KalmanStep | None  # This is the last step taken, on the CPU. Its matrices are (batch, n, n), or shared.


def _is_vague(space: StateSpace, steps: int) -> bool:
    """Compare C P0 C' with C Q C' + R on their diagonals, leaving out the correlations of the states."""
    squares, Q, R = space.at("C", 0).square(), space.at("Q", min(1, steps - 1)), space.at("R", 0)
    noise = times(squares, diagonal(Q)) + (R if space.diagonal_noise else diagonal(R))
    return bool((times(squares, diagonal(space.arrays["P0"])) > _VAGUE_RATIO * noise).any())


def filter_hard_start(job: Job, out: Tensor) -> Handover:
    """Filter the steps that a hard start spoils into `out` (batch, steps, n). After any other start, take none."""
    batch = job.batch
    strategy = job.designer.strategy_for(batch.numbering.system_rows)
    space = strategy.space
    runner = Runner(batch, np.arange(job.count)[:, None], space.n, job.seed, strategy.is_perceptual)
    if NoiseRoots(space).at(0).regular and not _is_vague(space, job.steps):
        return Handover(0, runner.means, None)

    steps = min(job.steps, 2 * math.ceil(space.n / space.m) + _SPARE_STEPS)
    last = None

    def remembering_the_last() -> Iterator[Segment]:
        nonlocal last
        for segment in job.designer.design(steps, job.seen[:, :steps], strategy).schedule:
            last = segment.gains.kalman
            yield segment

    maker = BlockMaker(batch.y, space.n, None, batch.control_term is not None, numpy=False)
    runner.run(maker.blocks(remembering_the_last()), batch, False, out)
    return Handover(steps, runner.means, last)
