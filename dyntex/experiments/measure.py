"""What every experiment measures, and the `metrics.json` that holds it."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from .._support.errors import DyntexError
from .._support.files import PathLike, check_output
from ..filters.named import check_filter_name
from ..filters.public import Filter, OptimalPerceptualFilter, StationaryPerceptualFilter
from ..filters.quality import wasserstein_distance
from ..filters.system.linear_system import LinearSystem

Metrics = dict[str, Any]

WINDOW = 16
WINDOW_STRIDE = 8
_EXACT_VALUES = 512  # the most in a window of the exact distance, whose cost is their cube


def _exact_window(system: LinearSystem) -> int:
    return min(WINDOW, max(2, _EXACT_VALUES // system.state_size))


def filter_names(names: str | Sequence[str]) -> list[str]:
    listed = [name.strip() for name in names.split(",")] if isinstance(names, str) else names
    if not listed:
        raise DyntexError("filters is empty: name at least one")
    return [check_filter_name(name) for name in dict.fromkeys(listed)]


def check_folder(folder: PathLike, files: Iterable[str], force: bool, inputs: Sequence[PathLike | None] = ()) -> Path:
    for name in files:
        check_output(Path(folder) / name, force, inputs)
    return Path(folder)


def empirical_mse(states: Tensor, truth: Tensor) -> list[float]:
    return (states - truth).square_().sum(2).mean(0).tolist()


def quality(system: LinearSystem, states: Tensor) -> Metrics:
    """Empty for a batch of one, which has no distribution."""
    if len(states) < 2:
        return {}
    return {
        "wasserstein_step": wasserstein_distance(system, states).tolist(),
        "wasserstein_window": wasserstein_distance(system, states, WINDOW, WINDOW_STRIDE).tolist(),
    }


def describe(name: str, system: LinearSystem, truth: Tensor, seed: int) -> Metrics:
    batch, steps, _ = truth.shape
    return {
        "experiment": name,
        "steps": steps,
        "batch": batch,
        "seed": seed,
        "window": WINDOW,
        "window_last_steps": list(range(WINDOW - 1, steps, WINDOW_STRIDE)),
        "exact_window": _exact_window(system),
        "exact_window_last_steps": list(range(_exact_window(system) - 1, steps, WINDOW_STRIDE)),
        "truth": quality(system, truth),
        "filters": {},
    }


def measure(chosen: Filter, states: Tensor, truth: Tensor) -> Metrics:
    result = {
        "expected_mse": chosen.expected_mse.tolist(),
        "empirical_mse": empirical_mse(states, truth),
        "exact_distance_step": chosen.perceptual_distance().tolist(),
        "exact_distance_window": chosen.perceptual_distance(_exact_window(chosen.system), WINDOW_STRIDE).tolist(),
    }
    extra: Metrics = quality(chosen.system, states)
    if isinstance(chosen, OptimalPerceptualFilter):
        extra |= {"cost": chosen.cost, "lower_bound": chosen.lower_bound, "gap": chosen.gap}
    if isinstance(chosen, StationaryPerceptualFilter):
        extra["steady_state_mse"] = chosen.steady_state_mse
    return result | extra


def write_metrics(metrics: Metrics, folder: Path) -> None:
    (folder / "metrics.json").write_text(json.dumps(metrics, allow_nan=False) + "\n")
