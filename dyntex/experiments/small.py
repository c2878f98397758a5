"""The paper's experiments on the oscillator and the pendulums."""

from collections.abc import Sequence

from .._support.devices import DeviceLike, pick_device, require_memory
from .._support.errors import DyntexError, check_seed, whole_number
from .._support.files import PathLike, atomic_folder
from .._support.names import FILTERS
from .._support.progress import bar
from .._support.settings import guard_settings_no_grad
from ..filters.design.recipes import steady_prediction
from ..filters.linalg import spectral_radius
from ..filters.named import make_filter
from ..filters.public import KalmanFilter, StationaryPerceptualFilter
from ..filters.system.linear_system import LinearSystem, space_of
from . import plots
from .measure import Metrics, check_folder, describe, empirical_mse, filter_names, measure, write_metrics
from .systems import oscillator, pendulums

_SETTINGS = {"oscillator": (oscillator, 256), "pendulums": (pendulums, 1024)}
_FIGURES = ("mse", "mse_end", "gaps", "wasserstein", "stationary")
_LONG_RUN = 4096


def _long_run(system: LinearSystem, batch: int, seed: int) -> Metrics:
    truth, y = system.sample(_LONG_RUN, batch, seed)
    # Started at the Riccati solution, a Kalman filter has the stationary gain from its first step.
    settled = LinearSystem(system.A, system.Q, system.C, system.R, steady_prediction(space_of(system))).to(
        system.device
    )
    stationary = StationaryPerceptualFilter(system, _LONG_RUN)
    filters = {name: make_filter(name, system, _LONG_RUN) for name in ("kalman", "pkf")}
    filters |= {"stationary": stationary, "stationary-kalman": KalmanFilter(settled, _LONG_RUN)}
    errors = {name: empirical_mse(chosen.run(y, seed), truth) for name, chosen in filters.items()}
    return {"steps": _LONG_RUN, "empirical_mse": errors, "steady_state_mse": stationary.steady_state_mse}


@guard_settings_no_grad
def system_experiment(
    name: str,
    output: PathLike,
    *,
    filters: str | Sequence[str] | None = None,
    batch: int = 1024,
    seed: int = 0,
    device: DeviceLike = "auto",
    force: bool = False,
) -> Metrics:
    """Run "oscillator" or "pendulums", by default with every filter that applies. Writes figures and metrics."""
    if name not in _SETTINGS:
        raise DyntexError(f"name must be one of {', '.join(_SETTINGS)}, got {name!r}")
    build, steps = _SETTINGS[name]
    system = build().to(pick_device(device))
    batch = whole_number("batch", batch)
    seed = check_seed(seed)
    stable = spectral_radius(system.A) < 1
    names = filter_names([n for n in FILTERS if stable or n != "stationary"] if filters is None else filters)
    if "stationary" in names and not stable:
        StationaryPerceptualFilter(system)  # refuses, before any work
    files = ["metrics.json", *(f"{figure}.{kind}" for figure in _FIGURES for kind in ("png", "pdf"))]
    folder = check_folder(output, files, force)
    held = _LONG_RUN if "stationary" in names else steps
    require_memory(32 * batch * held * system.state_size, f"a batch of {batch}", "lower --batch", system.device)

    truth, y = system.sample(steps, batch, seed)
    metrics = describe(name, system, truth, seed)
    with bar("Running the filters", len(names), "filter") as progress:
        for filter_name in names:
            chosen = make_filter(filter_name, system, steps)
            metrics["filters"][filter_name] = measure(chosen, chosen.run(y, seed), truth)
            progress.update()
    if "stationary" in names:
        with bar("Running the stationary filters"):
            metrics["long_run"] = _long_run(system, batch, seed)
    with atomic_folder(folder) as scratch, bar("Drawing the figures"):
        write_metrics(metrics, scratch)
        plots.mse(metrics, scratch)
        plots.mse(metrics, scratch, "mse_end", first=steps * 7 // 8)
        if {"tic", "optimal-terminal", "pkf-terminal"} <= set(names):
            plots.gaps(metrics, scratch)
        if metrics["truth"]:
            plots.wasserstein(metrics, scratch)
        if "long_run" in metrics:
            plots.stationary(metrics, scratch)
    return metrics
