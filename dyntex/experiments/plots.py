"""The experiments' figures, drawn from their metrics."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .measure import Metrics

LABELS = {
    "kalman": "Kalman",
    "tic": "Per-sample (tic)",
    "pkf": "PKF",
    "pkf-terminal": "PKF, terminal",
    "stationary": "Stationary PKF",
    "optimal": "Optimal",
    "optimal-terminal": "Optimal, terminal",
    "natural": "Default restoration",
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = dict(
    zip(LABELS, ["#0072B2", "#E69F00", "#009E73", "#56B4E9", "#777777", "#D55E00", "#CC79A7", "#000000"], strict=True)
)


def _style(name: str, **overrides: Any) -> dict[str, Any]:
    dashes = "--" if name.endswith("terminal") else ":" if name == "stationary" else "-"
    return {"color": _COLOURS[name], "linestyle": dashes, "linewidth": 1.5, "label": LABELS[name]} | overrides


def _figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7, 1.2 + 2.6 * panels), layout="constrained")
    return figure, list(figure.subplots(panels, squeeze=False, sharex=True)[:, 0])


def _dress(axes: Axes, title: str, ylabel: str, metrics: Metrics, xlabel: bool = True) -> None:
    axes.set(ylabel=ylabel, xlabel="step $k$" if xlabel else "")
    axes.set_title(title + ", synthetic lake" * bool(metrics.get("synthetic")), loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.margins(x=0)
    for start, stop in metrics.get("missing", []):
        axes.axvspan(start - 0.5, stop - 1, color="0.93", zorder=0, label="no signal")


def _save(figure: Figure, folder: Path, name: str) -> None:
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9
    )
    figure.savefig(folder / f"{name}.png", dpi=160)
    figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})


def _curves(axes: Axes, metrics: Metrics, key: str, first: int = 0, **overrides: Any) -> None:
    for name, values in metrics["filters"].items():
        axes.plot(np.arange(first, len(values[key])), values[key][first:], **_style(name, **overrides))


def mse(metrics: Metrics, folder: Path, name: str = "mse", first: int = 0) -> None:
    figure, (top, bottom) = _figure(2)
    bottom.sharey(top)
    _curves(top, metrics, "empirical_mse", first, linewidth=1.0)
    _dress(top, f"Empirical error, {metrics['batch']} trajectories", "MSE", metrics, xlabel=False)
    _curves(bottom, metrics, "expected_mse", first)
    _dress(bottom, "Expected error, in closed form", "MSE", metrics)
    _save(figure, folder, name)


def pixel_mse(metrics: Metrics, folder: Path) -> None:
    figure, (axes,) = _figure()
    _curves(axes, metrics, "pixel_mse")
    _dress(axes, "Error on real frames", "MSE of RGB values, in grey levels squared", metrics)
    axes.set_ylim(bottom=0)
    _save(figure, folder, "mse")


def gaps(metrics: Metrics, folder: Path) -> None:
    """The two prices at the last step: of temporal consistency, and of discarding unutilised information."""
    figure, (axes,) = _figure()
    _curves(axes, metrics, "expected_mse")
    _dress(axes, "What perfect perception costs at the last step", "MSE", metrics)
    last = {name: values["expected_mse"][-1] for name, values in metrics["filters"].items()}
    end = metrics["steps"] - 1
    axes.hlines(last["optimal-terminal"], 0, end, color="0.4", linewidth=0.6, linestyle="--")
    for low, high, text in (
        ("tic", "optimal-terminal", "temporal\nconsistency"),
        ("optimal-terminal", "pkf-terminal", r"$\Phi = 0$"),
    ):
        arrow = {"arrowstyle": "|-|,widthA=0.25,widthB=0.25", "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (1.02 * end, last[low]), (1.02 * end, last[high]), arrowprops=arrow)
        axes.text(
            1.04 * end, (last[low] + last[high]) / 2, f"{text}: {last[high] - last[low]:.3g}", va="center", fontsize=9
        )
    axes.set_xticks([tick for tick in axes.get_xticks() if 0 <= tick <= end])
    axes.set_xlim(0, 1.3 * end)
    _save(figure, folder, "gaps")


def wasserstein(metrics: Metrics, folder: Path) -> None:
    figure, panels = _figure(2)
    rows = (
        ("wasserstein_step", range(metrics["steps"]), "Distance from the prior, single steps"),
        (
            "wasserstein_window",
            metrics["window_last_steps"],
            f"Distance from the prior, windows of {metrics['window']} steps",
        ),
    )
    for axes, (key, steps, title) in zip(panels, rows, strict=True):
        for name, values in metrics["filters"].items():
            axes.plot(steps, values[key], **_style(name, linewidth=1.0))
        axes.plot(steps, metrics["truth"][key], color="black", linewidth=1.0, label="Truth (sampling floor)")
        _dress(axes, title, "Wasserstein-2", metrics, xlabel=axes is panels[-1])
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    _save(figure, folder, "wasserstein")


def exact_distance(metrics: Metrics, folder: Path) -> None:
    """In the place of `wasserstein`, where the state is so large that samples mislead."""
    figure, panels = _figure(2)
    window = metrics["exact_window"]
    rows = (
        ("exact_distance_step", range(metrics["steps"]), "single steps"),
        ("exact_distance_window", metrics["exact_window_last_steps"], f"windows of {window} steps"),
    )
    for axes, (key, steps, span) in zip(panels, rows, strict=True):
        for order, (name, values) in enumerate(metrics["filters"].items()):
            # Perfect filters all lie at zero: each is drawn thinner than the last, so that all show.
            axes.plot(
                steps, values[key], **_style(name, linewidth=max(1.0, 3.6 - 1.1 * order) if name != "kalman" else 1.5)
            )
        _dress(axes, f"Exact distance from the prior, {span}", "Wasserstein-2", metrics, xlabel=axes is panels[-1])
        top = max(1.0, axes.get_ylim()[1])
        axes.set_ylim(-0.04 * top, top)
    _save(figure, folder, "wasserstein")


def stationary(metrics: Metrics, folder: Path) -> None:
    figure, (axes,) = _figure()
    run = metrics["long_run"]
    for name in ("pkf", "stationary"):
        axes.plot(run["empirical_mse"][name], **_style(name, linewidth=1.0, linestyle="-"))
    for name, label, colour in (("kalman", "Kalman", "#0072B2"), ("stationary-kalman", "stationary Kalman", "#56B4E9")):
        axes.plot(2 * np.array(run["empirical_mse"][name]), color=colour, linewidth=1.0, label=rf"2 $\times$ {label}")
    axes.axhline(run["steady_state_mse"], color="black", linestyle="--", linewidth=1.0, label="Stationary PKF, limit")
    _dress(axes, f"Stationary filters, {metrics['batch']} trajectories", "MSE", metrics)
    _save(figure, folder, "stationary")


class Chart(NamedTuple):
    picture: np.ndarray  # RGB
    step_columns: np.ndarray
    rows: slice  # that the axes span


def error_panel(metrics: Metrics, size: tuple[int, int]) -> Chart:
    """The expected errors, for a panel of the comparison."""
    width, height = size
    dpi = max(width, 256) / 4.6
    figure = Figure(figsize=(width / dpi, max(height, width / 2) / dpi), dpi=dpi, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    axes = figure.subplots()
    _curves(axes, metrics, "expected_mse")
    _dress(axes, "", "MSE", {"missing": metrics["missing"]})
    axes.legend(fontsize=8, framealpha=0.7)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    steps = np.arange(metrics["steps"])
    columns = axes.transData.transform(np.stack([steps, 0 * steps], 1))[:, 0] * width / picture.width
    box = axes.get_position()
    rows = slice(round((1 - box.y1) * height), round((1 - box.y0) * height))
    return Chart(np.array(picture.resize(size)), columns.round().astype(int).clip(1, width - 1), rows)
