"""Run an experiment's filters on sampled trajectories, and measure their error and their perceptual distance.

A contender is a filter with its name. All measures are of the states, which for a texture model are its latents. The
error is "expected" where it is known in closed form, and "empirical" or "measured" where it is a mean over the batch.

The perceptual distance is the Wasserstein-2 distance between the distribution of the filter's output and the prior,
which is the distribution of the true states. It is taken for single steps and for windows of steps, in three ways:

- The exact distance is the filter's own closed form. Its keys are `exact_distance_*`.
- The fitted distance is the paper's: that of a Gaussian fitted to the batch. Its keys are `wasserstein_*`. It misleads
  unless the batch is much larger than the number of values in a window.
- The estimated distance is also found from the batch, but with that bias removed by cross-fitting. Its keys are
  `estimated_distance_*`, and it stands in for the exact distance of a filter that has no closed form.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.errors import warn
from .._support.progress import bar
from .._support.ranges import runs
from ..filters.quality import wasserstein_distance
from ..filters.system.linear_system import LinearSystem
from ..scoring.side_by_side import file_stems
from ..scoring.table import ResultTable, TableColumn
from .closed_forms import closed_forms
from .contenders import Contender, FilterRun
from .distance import SMALLEST_BATCH, estimated_distance

Metrics = dict[str, Any]

_LONGEST_WINDOW = 16  # This is the paper's number of steps in a window.
WINDOW_STRIDE = 8  # Windows start this many steps apart. A smaller stride costs more, and a larger one blurs a gap.
# A window of the exact or the estimated distance is shortened to hold about this many values, because their cost is the
# cube of that number. It is never shortened below two steps, since a single step cannot show flicker.
_MOST_WINDOW_VALUES = 512


def squared_errors(states: Tensor, truth: Tensor) -> Tensor:
    """Return |state - truth|^2 as (batch, steps)."""
    return (states - truth).square_().sum(2)


class SampledBatch:
    """Trajectories sampled from a system, on which all the filters of an experiment are run and measured.

    Args:
        system: The system.
        observed: For each step, whether it has an observation.
        batch: The number of trajectories.
        seed: The seed of the trajectories, and of each filter's own noise.

    Attributes:
        truth: The true states, (batch, steps, n).
        y: The observations, (batch, steps, m), with NaN at the missing steps.
        exact_window: The number of steps in a window of the exact or the estimated distance.
        metrics: The measures so far, as `metrics.json` holds them.
    """

    def __init__(self, system: LinearSystem, observed: np.ndarray, batch: int, seed: int) -> None:
        self.system = system
        self.observed = observed
        self._seed = seed
        steps = len(observed)
        self.truth, self.y = system.sample(steps, batch, seed)
        missing = runs(~observed)
        for start, stop in missing:
            self.y[:, start:stop] = torch.nan
        self._fitted_window = min(_LONGEST_WINDOW, steps)
        self.exact_window = min(self._fitted_window, max(2, _MOST_WINDOW_VALUES // system.state_size))
        self.metrics: Metrics = {
            "steps": steps,
            "batch": batch,
            "seed": seed,
            "missing": [list(gap) for gap in missing],
            "window": self._fitted_window,
            "window_last_steps": list(range(self._fitted_window - 1, steps, WINDOW_STRIDE)),
            "exact_window": self.exact_window,
            "exact_window_last_steps": list(range(self.exact_window - 1, steps, WINDOW_STRIDE)),
            "truth": self._fitted_distances(self.truth),
            "labels": {},
            "filters": {},
        }

    def run_filters(
        self, contenders: Sequence[Contender], activity: str, array_folder: Path | None
    ) -> Iterator[tuple[str, Tensor]]:
        """Run and measure each filter in turn, and yield its name and states. `array_folder` gets all the arrays."""
        stems = file_stems(contender.name for contender in contenders)
        save_array(array_folder, "observations.npy", self.y)
        save_array(array_folder, "latents/truth.npy", self.truth)
        with bar(activity, len(contenders), "filter") as progress:
            for contender in contenders:
                run = contender.run(self.system, self.y, self.observed, self._seed)
                self.metrics["labels"][contender.name] = contender.label
                self.metrics["filters"][contender.name] = self._measure(contender, run)
                save_array(array_folder, f"latents/{stems[contender.name]}.npy", run.states)
                yield contender.name, run.states
                del run  # Its gains and states are freed before the next filter makes its own.
                progress.update()

    def _measure(self, contender: Contender, run: FilterRun) -> Metrics:
        errors = squared_errors(run.states, self.truth)
        batch = len(errors)
        measures: Metrics = {
            "expected_mse": None,
            "empirical_mse": errors.mean(0).tolist(),
            "empirical_mse_standard_error": (errors.std(0) / math.sqrt(batch)).tolist() if batch > 1 else None,
            "exact_distance_step": None,
            "exact_distance_window": None,
            **self._fitted_distances(run.states),
        }
        measures |= closed_forms(contender, run.filter, self.system, errors, self.exact_window, WINDOW_STRIDE)
        if measures["exact_distance_step"] is None:
            measures |= self._estimated_distances(contender, run.states)
        return measures | {"summary": _summary(measures)}

    def _fitted_distances(self, states: Tensor) -> Metrics:
        """Return the paper's sampled distances, of a Gaussian fitted to the batch. One trajectory gives none."""
        if len(states) < 2:
            return {}
        return {
            "wasserstein_step": wasserstein_distance(self.system, states).tolist(),
            "wasserstein_window": wasserstein_distance(
                self.system, states, self._fitted_window, WINDOW_STRIDE
            ).tolist(),
        }

    def _estimated_distances(self, contender: Contender, states: Tensor) -> Metrics:
        """Return the estimates of `distance.py` for a filter. The truth gets them too, to show their sampling floor."""
        if len(states) < SMALLEST_BATCH:
            warn(f"the perceptual distance of {contender.name!r} is left out: it needs a batch of {SMALLEST_BATCH}")
            return {}

        def estimates(samples: Tensor) -> Metrics:
            return {
                "estimated_distance_step": estimated_distance(self.system, samples).tolist(),
                "estimated_distance_window": estimated_distance(
                    self.system, samples, self.exact_window, WINDOW_STRIDE
                ).tolist(),
            }

        if "estimated_distance_step" not in self.metrics["truth"]:
            self.metrics["truth"] |= estimates(self.truth)
        return estimates(states)


def best_mse(measures: Metrics) -> list[float]:
    """Return a filter's MSE at each step: in closed form if it has one, and else as measured."""
    return measures["expected_mse"] or measures["empirical_mse"]


def best_distance(measures: Metrics, span: str) -> list[float] | None:
    """Return a filter's perceptual distance for each "step" or "window": exact if it is known, and else estimated."""
    return measures.get(f"exact_distance_{span}") or measures.get(f"estimated_distance_{span}")


def _summary(measures: Metrics) -> Metrics:
    """Reduce a filter's measures to means over the steps, and say which of them are in closed form."""
    closed = [name for name, key in (("MSE", "expected_mse"), ("distance", "exact_distance_step")) if measures[key]]
    distances = {span: best_distance(measures, span) for span in ("step", "window")}
    return {
        "values": {0: "measured", 1: f"{''.join(closed)} exact", 2: "exact"}[len(closed)],
        "mse": fmean(best_mse(measures)),
        "measured_mse": fmean(measures["empirical_mse"]),
        "last_mse": best_mse(measures)[-1],
        **{f"distance_{span}": values and fmean(values) for span, values in distances.items()},
    }


def latent_table(metrics: Metrics) -> ResultTable:
    """Tabulate each filter's summary. The column "values" says whether they are exact or measured.

    A video experiment adds the motion, which is the RMS change between frames over the truth's: with a signal, without
    one, and at the switch between the two. With LPIPS it also adds scores of the pixels.
    """
    columns = [
        TableColumn("values", "values"),
        TableColumn("mse", "mean MSE", "#.5g"),
        TableColumn("measured_mse", "measured", "#.5g"),
        TableColumn("last_mse", "last MSE", "#.5g"),
        TableColumn("distance_step", "W2, 1 step", ".3f"),
        TableColumn("distance_window", f"W2, {metrics['exact_window']} steps", ".3f"),
        TableColumn("motion_observed", "motion: signal", ".2f"),
        TableColumn("motion_missing", "no signal", ".2f"),
        TableColumn("motion_switch", "switch", ".2f"),
        TableColumn("psnr", "PSNR (dB)", ".2f"),
        TableColumn("lpips", "LPIPS", ".3f"),
    ]
    rows = []
    for name, measures in metrics["filters"].items():
        motion = {f"motion_{part}": value for part, value in measures.get("motion", {}).items()}
        rows.append({"method": name, "label": metrics["labels"][name], **measures["summary"], **motion})
        rows[-1] |= measures.get("scores", {})
    return ResultTable(columns, rows)


def array_files(names: Sequence[str]) -> list[str]:
    """List the files that an experiment writes when it is asked to save its arrays."""
    return ["observations.npy", *(f"latents/{stem}.npy" for stem in ("truth", *file_stems(names).values()))]


def save_array(folder: Path | None, name: str, values: Tensor) -> None:
    """Save one of the `array_files`, unless there is no folder."""
    if folder is not None:
        (folder / name).parent.mkdir(exist_ok=True)
        np.save(folder / name, values.cpu().numpy())
