"""The experiments' plots, drawn from their metrics. Each function writes a PNG and a PDF into a folder.

The prior is the distribution of the true states, and the perceptual distance is the Wasserstein-2 distance of a
filter's output from it. A value is exact if the filter has a closed form for it, and is otherwise measured on the
batch. The PKF is the perceptual Kalman filter, whose distance is zero.
"""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.interpolate import PchipInterpolator

from ..scoring.mosaic import ChartPanel
from ..scoring.style import (
    PAGE_WIDTH,
    finish_time_axes,
    legend_below,
    line_styles,
    print_style,
    save_png_and_pdf,
    stacked_axes,
)
from .measure import Metrics, best_distance, best_mse

_BAND_STANDARD_ERRORS = 1.96  # A band of this many standard errors to each side holds the true mean 95% of the time.
_SPAN_TITLES = {"step": "single steps", "window": "windows of {} steps"}
# The chart in a video is drawn as if it were this many inches wide. A larger value makes its text too small to read in
# a panel of 256 pixels, and a smaller one leaves the curves no room.
_CHART_INCHES = 3.3


def _styles(metrics: Metrics, exact_key: str | None = None) -> dict[str, dict[str, Any]]:
    """Return each filter's line style. A filter that lacks the closed form `exact_key` is labelled as measured."""
    lacking = [name for name, measures in metrics["filters"].items() if exact_key and measures[exact_key] is None]
    return line_styles({name: label + " (measured)" * (name in lacking) for name, label in metrics["labels"].items()})


def _mse_label(metrics: Metrics) -> str:
    return "MSE in latent space" if "model" in metrics else "MSE of the state"


def _finish(axes: Axes, metrics: Metrics, title: str, ylabel: str, xlabel: str = "step $k$") -> None:
    """Label a plot over the steps, and shade the gaps. Only the lowest plot of a figure names the shared axis."""
    is_lowest = axes is axes.figure.axes[-1]
    axes.set(
        title=title + ", synthetic lake" * bool(metrics.get("synthetic")), ylabel=ylabel, xlabel=xlabel * is_lowest
    )
    finish_time_axes(axes, metrics["missing"])


def _save(figure: Figure, stem: Path) -> None:
    legend_below(figure)
    save_png_and_pdf(figure, stem)


@print_style()
def mse(metrics: Metrics, folder: Path, stem: str = "mse", first: int = 0) -> None:
    """Plot the measured error with its confidence band, above the closed form, from step `first` on."""
    figure, (top, bottom) = stacked_axes(2)
    bottom.sharey(top)
    steps = np.arange(first, metrics["steps"])
    for name, style in _styles(metrics, "expected_mse").items():
        measures = metrics["filters"][name]
        measured = np.array(measures["empirical_mse"][first:])
        top.plot(steps, measured, **style, linewidth=0.9)
        if standard_error := measures["empirical_mse_standard_error"]:
            margin = _BAND_STANDARD_ERRORS * np.array(standard_error[first:])
            top.fill_between(steps, measured - margin, measured + margin, color=style["color"], alpha=0.2, linewidth=0)
        bottom.plot(steps, best_mse(measures)[first:], **style)
    batch = metrics["batch"]
    measured_on = f"over {batch} trajectories, with a 95% confidence band" if batch > 1 else "on one trajectory"
    all_exact = all(measures["expected_mse"] for measures in metrics["filters"].values())
    _finish(top, metrics, f"Measured {measured_on}", _mse_label(metrics))
    _finish(bottom, metrics, "In closed form" + ", where there is one" * (not all_exact), _mse_label(metrics))
    _save(figure, folder / stem)


@print_style()
def pixel_mse(metrics: Metrics, folder: Path) -> None:
    """Plot the error in pixels of each method of an experiment on a clip, with the mean frame's as a reference."""
    figure, (axes,) = stacked_axes()
    for name, style in _styles(metrics).items():
        axes.plot(metrics["filters"][name]["pixel_mse"], **style)
    axes.plot(metrics["mean_frame"]["pixel_mse"], color="0.5", linestyle=":", label="Mean frame")
    _finish(axes, metrics, "Error in pixels, on real frames", "MSE (grey levels squared)", "frame")
    axes.set_ylim(bottom=0)
    _save(figure, folder / "mse")


@print_style()
def prices(metrics: Metrics, folder: Path) -> None:
    """Mark two costs at the last step: of temporal consistency, and of discarding unutilised information (Phi = 0)."""
    figure, (axes,) = stacked_axes()
    figure.set_figheight(4)
    for name, style in _styles(metrics, "expected_mse").items():
        axes.plot(best_mse(metrics["filters"][name]), **style)
    _finish(axes, metrics, "What perfect perception costs at the last step", _mse_label(metrics))
    last = {name: measures["summary"]["last_mse"] for name, measures in metrics["filters"].items()}
    end = metrics["steps"] - 1
    # The brackets and their texts stand to the right of the curves, at these multiples of the last step.
    bracket_at, text_at, right_edge = 1.02 * end, 1.04 * end, 1.3 * end
    axes.hlines(last["optimal-terminal"], 0, end, color="0.4", linewidth=0.6, linestyle="--")
    bracket = {"arrowstyle": "|-|,widthA=0.25,widthB=0.25", "shrinkA": 0, "shrinkB": 0}
    for low, high, text in (
        ("tic", "optimal-terminal", "temporal\nconsistency"),
        ("optimal-terminal", "pkf-terminal", r"$\Phi = 0$"),
    ):
        axes.annotate("", (bracket_at, last[low]), (bracket_at, last[high]), arrowprops=bracket)
        axes.text(text_at, (last[low] + last[high]) / 2, f"{text}: {last[high] - last[low]:.3g}", va="center")
    axes.set_xticks([tick for tick in axes.get_xticks() if 0 <= tick <= end])
    axes.set_xlim(0, right_edge)
    _save(figure, folder / "gaps")


@print_style()
def fitted_distance(metrics: Metrics, folder: Path) -> None:
    """Plot the paper's sampled distance from the prior, which suits a small state and a large batch."""
    figure, plots = stacked_axes(2)
    for axes, (span, title) in zip(plots, _SPAN_TITLES.items(), strict=True):
        steps = range(metrics["steps"]) if span == "step" else metrics["window_last_steps"]
        key = f"wasserstein_{span}"
        for name, style in _styles(metrics).items():
            _plot_series(axes, steps, metrics["filters"][name][key], **style, linewidth=0.9)
        _plot_series(axes, steps, metrics["truth"][key], color="black", linewidth=0.9, label="Truth (sampling floor)")
        _finish(axes, metrics, f"Sampled distance from the prior, {title.format(metrics['window'])}", "Wasserstein-2")
        axes.set(xlim=(0, metrics["steps"] - 1), ylim=(0, None))
    _save(figure, folder / "wasserstein")


def _plot_series(axes: Axes, steps: Sequence[int], values: Sequence[float], **style: Any) -> None:
    """Plot a line, or a dot if there is only one value."""
    axes.plot(steps, values, marker="o" if len(values) == 1 else None, clip_on=len(values) > 1, **style)


@print_style()
def distance(metrics: Metrics, folder: Path) -> None:
    """Plot the exact distance from the prior, or the estimate of `distance.py` for a filter that has no closed form."""
    figure, plots = stacked_axes(2)
    for axes, (span, title) in zip(plots, _SPAN_TITLES.items(), strict=True):
        steps = range(metrics["steps"]) if span == "step" else metrics["exact_window_last_steps"]
        curves = {name: values for name, one in metrics["filters"].items() if (values := best_distance(one, span))}
        top = max([1e-6, *map(max, curves.values())])  # If all filters are perfect, round-off is not magnified.
        # Perfect filters all lie at zero. Each is drawn thinner than the one before, so that all of them show.
        at_zero = [name for name, values in curves.items() if max(values) < 1e-3 * top]
        widths = dict(zip(reversed(at_zero), np.arange(1.3, 100, 1.8), strict=False))
        for name, style in _styles(metrics, "exact_distance_step").items():
            if name in curves:
                _plot_series(axes, steps, curves[name], **style, linewidth=widths.get(name, 1.3))
        if floor := best_distance(metrics["truth"], span):
            _plot_series(axes, steps, floor, color="0.4", linewidth=0.6, label="Truth (measured)")
        heading = "Distance" if floor else "Exact distance"
        _finish(axes, metrics, f"{heading} from the prior, {title.format(metrics['exact_window'])}", "Wasserstein-2")
        axes.set(xlim=(0, metrics["steps"] - 1), ylim=(-0.05 * top, 1.05 * top))
    legend_below(figure)
    for handle in figure.legends[0].get_lines():
        handle.set_linewidth(min(1.3, handle.get_linewidth()))
    save_png_and_pdf(figure, folder / "wasserstein")


@print_style()
def tradeoff(metrics: Metrics, folder: Path) -> None:
    """Plot error against perceptual distance: the curve from Kalman to the PKF, and each filter as a point."""
    curve, points = metrics["tradeoff"]["curve"], metrics["tradeoff"]["filters"]
    figure = Figure(figsize=(PAGE_WIDTH, 3.7), layout="constrained")
    plots = figure.subplots(1, 2, sharey=True)
    realisms = [point["realism"] for point in curve]
    for axes, (span, title) in zip(plots, _SPAN_TITLES.items(), strict=True):
        exact = np.array([[point[f"distance_{span}"], point["mse"]] for point in curve])
        # Between the exact points, the error follows its parabola in r, and the distance is interpolated.
        between = np.linspace(0, 1, 101)
        errors = exact[0, 1] + between**2 * (exact[-1, 1] - exact[0, 1])
        line = {"color": "0.35", "linewidth": 1.0, "label": "$(1 - r)$ Kalman $+\\ r$ PKF"}
        axes.plot(PchipInterpolator(realisms, exact[:, 0])(between), errors, **line)
        axes.plot(*exact.T, ".", color="0.35")
        for realism, place in zip(realisms[1:-1], exact[1:-1], strict=True):
            axes.annotate(f"$r = {realism:g}$", place, xytext=(3, 4), textcoords="offset points", size=7, color="0.35")
        for marker, (name, style) in zip(cycle("osD^vPX<>"), _styles(metrics, "exact_distance_step").items()):
            if (place := points[name][f"distance_{span}"]) is not None:
                is_exact = metrics["filters"][name]["exact_distance_step"] is not None
                look = {
                    "marker": marker,
                    "linestyle": "none",
                    "markerfacecolor": style["color"] if is_exact else "none",
                }
                axes.plot(place, points[name]["mse"], **(style | look), markersize=6, markeredgewidth=1.3)
        axes.set(
            xlabel="mean Wasserstein-2 distance from the prior",
            title=title.format(metrics["exact_window"]).capitalize(),
        )
        axes.margins(0.08)
        axes.grid()
    plots[0].set_ylabel(f"mean {_mse_label(metrics)}")
    _save(figure, folder / "tradeoff")


@print_style()
def stationary(metrics: Metrics, folder: Path) -> None:
    """Plot the long run, in which the PKF's error settles at the stationary filter's limit."""
    figure, (axes,) = stacked_axes()
    run = metrics["long_run"]
    lines = (
        ("pkf", 1, "PKF", "#009E73"),
        ("stationary", 1, "Stationary PKF", "#777777"),
        ("kalman", 2, r"2 $\times$ Kalman", "#0072B2"),
        ("stationary-kalman", 2, r"2 $\times$ stationary Kalman", "#56B4E9"),
    )
    for name, factor, label, colour in lines:
        axes.plot(factor * np.array(run["empirical_mse"][name]), color=colour, linewidth=0.9, label=label)
    axes.axhline(run["steady_state_mse"], color="black", linestyle="--", linewidth=0.9, label="Stationary PKF, limit")
    title = f"Stationary filters, measured over {metrics['batch']} trajectories"
    _finish(axes, metrics | {"missing": []}, title, _mse_label(metrics))
    _save(figure, folder / "stationary")


@print_style()
def error_chart(metrics: Metrics, size: tuple[int, int]) -> ChartPanel:
    """Draw each filter's error at each step, as a panel of (width, height) pixels for the side-by-side video."""
    width, height = size
    dpi = width / _CHART_INCHES
    # A panel that is too flat for the axes' labels gets a chart of half its width in height, which is then squeezed.
    figure = Figure(figsize=(_CHART_INCHES, max(height, width / 2) / dpi), dpi=dpi, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    axes = figure.subplots()
    for name, style in _styles(metrics, "expected_mse").items():
        axes.plot(best_mse(metrics["filters"][name]), **style)
    axes.legend(fontsize=7, frameon=True, framealpha=0.7, handlelength=1.2)
    finish_time_axes(axes, metrics["missing"])
    axes.set_xlabel("frame")
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    steps = np.arange(metrics["steps"])
    columns = axes.transData.transform(np.stack([steps, np.zeros_like(steps)], 1))[:, 0] * width / picture.width
    box = axes.get_position()
    rows = slice(round((1 - box.y1) * height), round((1 - box.y0) * height))
    cursor_columns = columns.round().astype(int).clip(1, width - 1)
    return ChartPanel("MSE in latent space", np.array(picture.resize(size)), cursor_columns, rows)
