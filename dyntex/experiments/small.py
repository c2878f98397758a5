"""`system_experiment`: the paper's experiments on two small systems, the oscillator and the pendulums."""

from collections.abc import Sequence
from pathlib import Path

from .._support.devices import DeviceLike, pick_device, require_memory
from .._support.errors import DyntexError, check_seed, one_of, whole_number
from .._support.files import PathLike
from .._support.names import FILTERS
from .._support.progress import bar
from .._support.ranges import RangesLike
from .._support.settings import guard_settings_no_grad
from ..filters.api import KalmanFilter, PerceptualKalmanFilter, StationaryPerceptualFilter
from ..filters.linalg import spectral_radius
from ..filters.strategies import steady_prediction
from ..filters.system.linear_system import LinearSystem, space_of
from ..scoring.own_code import runs_own_code
from ..scoring.results import RECORD_FILES, ComparisonResults
from ..scoring.side_by_side import check_folder, draft_folder, figure_files
from . import plots
from .contenders import FiltersLike, contenders_of
from .measure import Metrics, SampledBatch, array_files, latent_table, squared_errors
from .systems import oscillator, pendulums
from .tradeoff import tradeoff
from .video_setup import FEWEST_STEPS, observed_steps, parse_missing

# Each experiment has its system, and the paper's number of steps.
_SYSTEMS = {"oscillator": (oscillator, 256), "pendulums": (pendulums, 1024)}
_FIGURES = ("mse", "mse_end", "gaps", "wasserstein", "tradeoff", "stationary")
# The long run of the stationary filters has this many times the experiment's steps. The pendulums need about 4000 steps
# to settle.
_LONG_RUN_FACTOR = 4
_END_SHARE = 1 / 8  # The figure mse_end shows this last share of the steps, where the terminal filters pull ahead.
_BYTES_PER_STATE = 32  # The truth, the observations, a filter's output and its error are each held in float64.


def _long_run(system: LinearSystem, steps: int, batch: int, seed: int) -> Metrics:
    """Measure the PKF and the Kalman filter beside their stationary forms, with every step observed."""
    truth, y = system.sample(steps, batch, seed)
    # A Kalman filter that starts at the solution of the Riccati equation has the stationary gain from its first step.
    settled = LinearSystem(system.A, system.Q, system.C, system.R, steady_prediction(space_of(system)))
    stationary = StationaryPerceptualFilter(system, steps)
    filters = {
        "kalman": KalmanFilter(system, steps),
        "pkf": PerceptualKalmanFilter(system, steps),
        "stationary": stationary,
        "stationary-kalman": KalmanFilter(settled.to(system.device), steps),
    }
    errors = {name: squared_errors(one.run(y, seed), truth).mean(0).tolist() for name, one in filters.items()}
    return {"steps": steps, "empirical_mse": errors, "steady_state_mse": stationary.steady_state_mse}


def _draw(metrics: Metrics, names: Sequence[str], folder: Path) -> None:
    """Draw each of the `_FIGURES` for which the metrics hold the data."""
    steps = metrics["steps"]
    plots.mse(metrics, folder)
    plots.mse(metrics, folder, "mse_end", first=min(int(steps * (1 - _END_SHARE)), steps - FEWEST_STEPS))
    plots.tradeoff(metrics, folder)
    if {"tic", "optimal-terminal", "pkf-terminal"} <= set(names):
        plots.prices(metrics, folder)
    if metrics["truth"]:
        plots.fitted_distance(metrics, folder)
    if "long_run" in metrics:
        plots.stationary(metrics, folder)


@runs_own_code
@guard_settings_no_grad
def system_experiment(
    name: str,
    output: PathLike | None = None,
    *,
    filters: FiltersLike | None = None,
    batch: int = 1024,
    seed: int = 0,
    device: DeviceLike = "auto",
    force: bool = False,
    steps: int | None = None,
    missing: RangesLike = None,
    save_arrays: bool = False,
) -> ComparisonResults:
    """Run one of the paper's experiments on a small system, with dyntex's filters or your own.

    Args:
        name: "oscillator" or "pendulums".
        output: The folder for the figures, the tables and metrics.json. With None, nothing is written.
        filters: Names of dyntex's filters, or a dict of names and factories, as in `video_experiment`. The default is
            every filter that applies to the system.
        batch: The number of trajectories for the statistics.
        seed: The seed of the trajectories and of the filters.
        device: Where to compute.
        force: Whether to replace existing files.
        steps: The number of steps. The default is 256 for the oscillator and 1024 for the pendulums.
        missing: The steps without an observation, such as "32:64,80:90". The default is none.
        save_arrays: Whether to write observations.npy, and the truth's and each filter's states as latents/NAME.npy.

    Returns:
        The dict that metrics.json holds. `["filters"][NAME]` has each filter's error and perceptual distance at each
        step, and their means as "summary". The attribute `table` prints those means.

    Example:
        >>> result = dyntex.system_experiment("oscillator", filters="kalman", batch=8)
        >>> round(result["filters"]["kalman"]["expected_mse"][-1], 2)
        114.23
    """
    build, default_steps = _SYSTEMS[one_of("name", name, tuple(_SYSTEMS))]
    system = build().to(pick_device(device))
    batch = whole_number("batch", batch)
    seed = check_seed(seed)
    steps = default_steps if steps is None else whole_number("steps", steps, FEWEST_STEPS)
    is_stable = spectral_radius(system.A) < 1
    contenders = contenders_of(
        [one for one in FILTERS if is_stable or one != "stationary"] if filters is None else filters
    )
    names = [contender.name for contender in contenders]
    has_long_run = any(contender.source == "stationary" for contender in contenders)
    if has_long_run and not is_stable:
        StationaryPerceptualFilter(system)  # This raises the filter's own error before any work is done.
    if save_arrays and output is None:
        raise DyntexError("save_arrays needs a folder: give output")
    folder = check_folder(
        output, [*RECORD_FILES, *figure_files(*_FIGURES), *array_files(names) * bool(save_arrays)], force
    )
    longest = _LONG_RUN_FACTOR * steps if has_long_run else steps
    needed = _BYTES_PER_STATE * batch * longest * system.state_size
    require_memory(needed, f"a batch of {batch}", "lower --batch or --steps", system.device)

    sampled = SampledBatch(system, observed_steps(steps, parse_missing(missing) or []), batch, seed)
    metrics = {"experiment": name, **sampled.metrics}
    metrics["settings"] = {
        "name": name,
        "filters": {contender.name: contender.description for contender in contenders},
        **{key: metrics[key] for key in ("steps", "missing", "batch", "seed")},
        "save_arrays": bool(save_arrays),
        "device": str(system.device),
    }
    with draft_folder(folder) as draft:
        for _ in sampled.run_filters(contenders, "Running the filters", draft if save_arrays else None):
            pass
        if has_long_run:
            with bar("Running the stationary filters"):
                metrics["long_run"] = _long_run(system, longest, batch, seed)
        if draft is not None:
            metrics["tradeoff"] = tradeoff(sampled, contenders)
        result = ComparisonResults(metrics, latent_table(metrics))
        if draft is not None:
            with bar("Drawing the figures"):
                result.write(draft)
                _draw(metrics, names, draft)
    result.preview = folder and folder / "tradeoff.png"
    return result
