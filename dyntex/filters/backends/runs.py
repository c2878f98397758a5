"""Cutting sequences into runs, for the back end in `tables.py`.

A *run* is some observed steps, and then the missing steps that follow them. A run needs the result of the one before it
in its sequence, and of no other. So all sequences take their first runs together, then their second ones, and so on.
Each such pass is called a *round*. This module turns the masks into the index tensors of those passes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A run has at most this many observed steps, and as many missing ones. Longer runs need longer tables, each entry of
# which costs a whole Kalman step. Shorter runs need more whole covariances, one for each.
_LONGEST_RUN = 32


class _Runs(NamedTuple):
    """All runs of a batch, in order. A *position* counts steps through all sequences, as row * steps + step.

    A run that starts in a gap has no observed step. Its first step is then its only *solved* step.
    """

    first: np.ndarray  # This is the position of each run's first step.
    observed: np.ndarray  # This is its number of observed steps.
    solved: np.ndarray  # This is max(observed, 1), the number of its steps whose states are solved for.
    gap: np.ndarray  # This is the number of its further steps, which are all missing.


def _steps_since_change(seen: np.ndarray) -> np.ndarray:
    """Count, for each entry of the masks (batch, steps), the equal entries that come directly before it."""
    steps = np.arange(seen.shape[1])
    return steps - np.maximum.accumulate(steps * np.diff(seen, prepend=~seen[:, :1]), axis=1)


def _runs(seen: np.ndarray) -> _Runs:
    """Cut the masks (batch, steps) into runs. One starts at step 0, after each gap, and at the length limit."""
    steps = np.arange(seen.shape[1])
    since_change = _steps_since_change(seen)
    first = np.flatnonzero((steps == 0) | ((since_change % _LONGEST_RUN == 0) & (seen | (since_change > 0))))
    observed = np.add.reduceat(seen.ravel(), first, dtype=np.int64)
    solved = np.maximum(observed, 1)
    return _Runs(first, observed, solved, np.diff(first, append=seen.size) - solved)


class Round(NamedTuple):
    """The indices for one round. Its runs belong to the first so many sequences, sorted by their number of runs."""

    runs: Tensor  # These are the runs' numbers.
    observed: Tensor  # This is the number of observed steps in each.
    gap: Tensor  # This is the number of missing steps after its solved ones.
    last: Tensor  # This is the position of each run's last solved step.
    # The rest have one entry for each solved step of these runs.
    run_of_step: Tensor  # This is its run's place in the round.
    j_of_step: Tensor  # This is the number j of its run's observed steps up to it.
    positions: Tensor  # This is its position.


class RunIndices(NamedTuple):
    """Everything that the gaps decide, worked out on the CPU so that the device is never asked."""

    rows: Tensor  # These are the sequences, from the most runs to the fewest.
    rounds: list[Round]
    observed_positions: list[Tensor]  # Entry j lists each run's observed step j + 1, from the longest run down.
    gap_positions: list[Tensor]  # Entry d lists each run's missing step d + 1.
    last: Tensor  # This is the position of each run's last solved step.
    gap: Tensor  # This is each run's number of missing steps after that.


def run_indices(seen: np.ndarray) -> RunIndices:
    """Cut the masks (batch, steps) into runs, sort those into rounds, and list their steps."""
    runs, steps = _runs(seen), seen.shape[1]
    counts = np.bincount(runs.first // steps)
    rows = np.argsort(-counts, kind="stable")
    first_runs = (np.cumsum(counts) - counts)[rows]
    last = runs.first + runs.solved - 1
    rounds = []
    for number in range(counts.max()):
        chosen = first_runs[counts[rows] > number] + number
        solved, observed = runs.solved[chosen], runs.observed[chosen]
        run_of_step = np.repeat(np.arange(len(chosen)), solved)
        within = np.arange(solved.sum()) - (np.cumsum(solved) - solved)[run_of_step]
        j = np.minimum(within + 1, observed[run_of_step])
        arrays = (
            chosen,
            observed,
            runs.gap[chosen],
            last[chosen],
            run_of_step,
            j,
            runs.first[chosen][run_of_step] + within,
        )
        rounds.append(Round(*map(torch.from_numpy, arrays)))
    by_length = np.argsort(-runs.observed, kind="stable")
    firsts, lengths = runs.first[by_length], runs.observed[by_length]
    observed_positions = [torch.from_numpy(firsts[lengths > j] + j) for j in range(lengths[0])]
    gap_positions = [torch.from_numpy(last[runs.gap > d] + d + 1) for d in range(runs.gap.max())]
    return RunIndices(
        torch.from_numpy(rows), rounds, observed_positions, gap_positions, *map(torch.from_numpy, (last, runs.gap))
    )


def longest_run_and_gap(seen: np.ndarray) -> tuple[int, int]:
    """Bound the observed and the missing steps of a run in the masks (batch, steps), wherever they start."""
    streaks = _steps_since_change(seen) + 1
    return min(_LONGEST_RUN, int((streaks * seen).max())), min(_LONGEST_RUN, int((streaks * ~seen).max()))
