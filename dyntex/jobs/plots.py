"""The plots of `evaluate`."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

_OCTAVES = ("finest octave", "second", "third")
_COLOURS = ("#0072B2", "#009E73", "#E69F00")


def draw_dial(points: list[dict[str, Any]], chosen: float, title: str, path: Path) -> None:
    """`points` are as in the result of `evaluate`. The file is a PNG."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    psnr = [point["psnr"] for point in points]
    for octave, (label, colour) in enumerate(zip(_OCTAVES, _COLOURS, strict=True)):
        axes.plot([point["detail"][octave] for point in points], psnr, "o-", color=colour, markersize=4, label=label)
    for point in points:
        used = point["realism"] == chosen
        axes.annotate(
            f"realism {chosen:g}" if used else f"{point['realism']:g}",
            (min(point["detail"][: len(_OCTAVES)]), point["psnr"]),
            (-6, -3),
            textcoords="offset points",
            horizontalalignment="right",
            verticalalignment="top",
            fontweight="bold" if used else "normal",
            fontsize=9,
        )
    axes.axvline(1, color="black", linestyle="--", linewidth=0.8, label="as in the truth")
    axes.set(xlabel="moving detail, over the truth's", ylabel="PSNR (dB)")
    axes.margins(0.1)
    axes.set_title(f"Error against detail: {title}", loc="left", fontsize=11, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    figure.savefig(path, format="png", dpi=160)


def draw_link(link: dict[str, Any], title: str, path: Path) -> None:
    """Quality against bits, for dyntex and for each codec."""
    perceptual = ("lpips", "LPIPS (lower is better)") if link["dyntex"][0]["lpips"] is not None else ("ssim", "SSIM")
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, (key, label) in zip(figure.subplots(1, 2), (("psnr", "PSNR (dB)"), perceptual), strict=True):
        for name, points in {**link["codecs"], "dyntex": link["dyntex"]}.items():
            style: dict[str, Any] = {"color": "black", "linewidth": 2.5} if name == "dyntex" else {"linewidth": 1}
            rates = [point["kilobits_per_second"] for point in points]
            axes.semilogx(rates, [point[key] for point in points], marker=".", label=name, **style)
        axes.set(xlabel="kbit/s", ylabel=label)
        axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, format="png", dpi=110)
