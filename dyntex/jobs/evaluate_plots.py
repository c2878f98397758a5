"""The two plots that only `evaluate` draws: error against detail at each realism, and quality against bit rate."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..scoring.style import PAGE_WIDTH, legend_below, literal, print_style

_OCTAVE_COLOURS = {"finest octave": "#0072B2", "second octave": "#009E73", "third octave": "#E69F00"}


@print_style()
def realism_figure(points: list[dict[str, Any]], chosen: float, title: str) -> Figure:
    """Plot PSNR against the detail of three octaves, for `evaluate`'s "dial". The realism in use is set in bold."""
    figure = Figure(figsize=(PAGE_WIDTH, 4.2), layout="constrained")
    axes = figure.subplots()
    psnr = [point["psnr"] for point in points]
    for octave, (label, colour) in enumerate(_OCTAVE_COLOURS.items()):
        axes.plot([point["detail"][octave] for point in points], psnr, "o-", color=colour, markersize=4, label=label)
    for point in points:
        in_use = point["realism"] == chosen
        axes.annotate(
            f"realism {chosen:g}" if in_use else f"{point['realism']:g}",
            (min(point["detail"][: len(_OCTAVE_COLOURS)]), point["psnr"]),
            xytext=(-6, -3),
            textcoords="offset points",
            horizontalalignment="right",
            verticalalignment="top",
            fontweight="bold" if in_use else "normal",
        )
    axes.axvline(1, color="black", linestyle="--", linewidth=0.8, label="as in the truth")
    axes.set(
        xlabel="moving detail, over the truth's", ylabel="PSNR (dB)", title=literal(f"Error against detail: {title}")
    )
    axes.margins(0.1)
    axes.grid()
    legend_below(figure)
    return figure


@print_style()
def link_figure(link: dict[str, Any], title: str) -> Figure:
    """Plot PSNR, and LPIPS or else SSIM, against the bit rate, for dyntex and each codec of `evaluate`'s "link"."""
    perceptual = ("ssim", "SSIM") if link["dyntex"][0]["lpips"] is None else ("lpips", "LPIPS (lower is better)")
    figure = Figure(figsize=(PAGE_WIDTH, 3.6), layout="constrained")
    for axes, (score, label) in zip(figure.subplots(1, 2), (("psnr", "PSNR (dB)"), perceptual), strict=True):
        for name, points in {**link["codecs"], "dyntex": link["dyntex"]}.items():
            style: dict[str, Any] = {"color": "black", "linewidth": 2.5} if name == "dyntex" else {"linewidth": 1}
            rates = [point["kilobits_per_second"] for point in points]
            axes.semilogx(rates, [point[score] for point in points], marker=".", label=name, **style)
        axes.set(xlabel="bit rate (kbit/s)", ylabel=label)
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        axes.grid()
    figure.suptitle(literal(f"Quality against bit rate: {title}"), fontsize=10)
    legend_below(figure)
    return figure
