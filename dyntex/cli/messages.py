"""What the commands print. Results go to standard output, and everything else to standard error."""

import contextlib
import platform
import sys
from importlib import metadata
from typing import Any

from tqdm import tqdm

from .._support.names import LITTLE_TEXTURE
from .._support.ranges import format_ranges


def one_line(text: object) -> str:
    """Control characters in a file name are shown escaped, not sent to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def tell(line: str) -> None:
    with contextlib.suppress(OSError):  # after a hang-up there is nobody to tell
        tqdm.write(line, file=sys.stderr)  # leaves a progress bar whole


def versions() -> str:
    found = [f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"]
    for package in ("dyntex-pkf", "torch", "av", "numpy", "scipy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    return ", ".join(found)


def unexpected(error: Exception) -> str:
    cause = " ".join(str(error).split())[:300]
    return f"unexpected {type(error).__name__}: {cause} ({versions()}); set DYNTEX_TRACEBACK=1 to see the traceback"


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))])
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def model_summary(info: dict[str, Any]) -> str:
    first = info["first_frame"]
    count = info["training_frames"]
    ratio = info["frames_per_factor"]
    few = "  (under 2: Q is singular and motion repeats; use a longer clip or fewer factors)" * (ratio < 2)
    rows = {
        "source": f"{one_line(info['source'])}{' (synthetic)' * info['synthetic']}, frames {first}:{first + count}",
        "size": f"{info['width']}x{info['height']} at {info['fps']:.4g} frames/s",
        "factors": info["factors"],
        "frames per factor": f"{ratio:.1f}{few}",
        "explained variance": f"{info['explained_variance']:.1%}",
        "spectral radius": f"{info['spectral_radius']:.4f}",
        "log-likelihood": " ".join(f"{v:.4f}" for v in info["log_likelihood"][-3:]) + " (per value, last iterations)",
        "dynamic texture": f"{info['texture_share']:.0%} of the picture",
        "restoration detail": "yes" if info["has_detail"] else "no",
        "excluded": " ".join(",".join(map(str, region)) for region in info["excluded"]) or "nothing",
        "format version": info["format_version"],
    }
    return "\n".join(f"{name:<19} {value}" for name, value in rows.items())


def what_to_expect(info: dict[str, Any]) -> str | None:
    if info["texture_share"] >= LITTLE_TEXTURE:
        return None
    return (
        f"only {info['texture_share']:.0%} of the picture is a dynamic texture, such as water, flames or leaves. "
        "Elsewhere `restore` sharpens what stands still, shows what moves as the stream has it, and holds a still "
        "picture in a gap; made-up video of this scene will not look real"
    )


def _real_summary(metrics: dict[str, Any]) -> str:
    rows = [["filter", "PSNR (dB): signal", "no signal", "motion: signal", "no signal"]]
    for name, values in metrics["filters"].items():
        rows.append([name, *(f"{value:.2f}" for value in (*values["psnr"].values(), *values["motion"].values()))])
    return (
        "frames {}:{} of {}\n".format(*metrics["frames"], one_line(metrics["clip"]))
        + _table(rows)
        + "\nThe paper's filters show only what the factors span, so on real frames they do worse than on the model's."
    )


def experiment_summary(metrics: dict[str, Any]) -> str:
    if "clip" in metrics:
        return _real_summary(metrics)
    moving = "missing" in metrics
    rows = [["filter", "mean MSE", "measured", "last MSE", *["motion: signal", "no signal", "switch"] * moving]]
    notes = []
    for name, values in metrics["filters"].items():
        expected = values["expected_mse"]
        measured = values["empirical_mse"]
        errors = (sum(expected) / len(expected), sum(measured) / len(measured), expected[-1])
        rows.append([name, *(f"{e:.5g}" for e in errors), *(f"{m:.2f}" for m in values.get("motion", {}).values())])
        if "gap" in values:
            notes.append(f"{name} is within {values['gap']:.4%} of the proven bound {values['lower_bound']:.7g}")
        if "steady_state_mse" in values:
            notes.append(f"{name} tends to an MSE of {values['steady_state_mse']:.8g}")
    return "\n".join([_table(rows), *notes])


def cropping(info: dict[str, Any], advice: str) -> str | None:
    width, height = info["source_size"]
    if width * info["height"] == height * info["width"]:
        return None
    return f"the {width}x{height} clip was cropped to its centre square; {advice}"


def _stretches(ranges: list[tuple[int, int]]) -> str:
    return format_ranges(ranges) if len(ranges) <= 8 else f"{len(ranges)} stretches"


def _fit(share: float) -> str:
    return f"the model explains {share:.0%} of the picture"


def restore_summary(done: Any, estimated: bool) -> str:
    parts = [f"{done.frames} frames", f"missing {_stretches(done.gaps) or 'none'}"]
    if done.filler:
        parts.append(f"of which filler {_stretches(done.filler)} (a recorder's placeholder frames; see --filler-limit)")
    if done.dropped:
        parts.append(f"{done.dropped} late frames dropped")
    return f": {', '.join(parts)}, noise {done.noise:.1f}{' (estimated)' * estimated}; {_fit(done.fit)}"


def _octaves(scores: dict[str, Any]) -> list[str]:
    return [" ".join(f"{ratio:.2f}" for ratio in scores[key]) if scores[key] else "-" for key in ("detail", "flicker")]


def _link_summary(points: list[dict[str, Any]]) -> str:
    rows = [["at the same bytes", "kbit/s", "PSNR (dB)", "SSIM", "LPIPS"]]
    for ours in points:
        for name, point in (("dyntex", ours), (f"  best codec: {ours['codec']['name']}", ours["codec"])):
            lpips = "-" if point["lpips"] is None else f"{point['lpips']:.3f}"
            rows.append(
                [name, f"{point['kilobits_per_second']:.1f}", f"{point['psnr']:.2f}", f"{point['ssim']:.3f}", lpips]
            )
    return _table(rows) + "\nLPIPS needs the `lpips` extra." * (points[0]["lpips"] is None)


def evaluation_summary(result: dict[str, Any]) -> str:
    first, last = result["frames"]
    stream = f"scale {result['scale']}{' in colour' * result['colour']}, noise {result['noise']:g}"
    blocks = [f"frames {first}:{last}, {stream}, filter {result['filter']}, realism {result['realism']:g}"]
    blocks[0] += f"\n{_fit(result['fit'])}"
    by_octave = ["detail, finest first", "flicker"]
    for kind in ("observed", "missing"):
        rows = [[f"{kind} frames", "PSNR (dB)", "SSIM", "motion", *by_octave]]
        for method, kinds in result["methods"].items():
            if (scores := kinds[kind]) and (kind, method) != ("observed", "freeze"):
                motion = "-" if scores["motion"] is None else f"{scores['motion']:.2f}"
                label = f"{method} (enlarged)" if method == "bicubic" else method
                rows.append([label, f"{scores['psnr']:.2f}", f"{scores['ssim']:.3f}", motion, *_octaves(scores)])
        if len(rows) > 1:
            blocks.append(_table(rows))
    if result["dial"]:
        rows = [[f"{point['realism']:g}", f"{point['psnr']:.2f}", *_octaves(point)] for point in result["dial"]]
        blocks.append(_table([["realism", "PSNR (dB)", *by_octave], *rows]))
    if "link" in result:
        blocks.append(_link_summary(result["link"]["dyntex"]))
    return "\n\n".join(blocks)
