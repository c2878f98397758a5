"""What the commands of `research.py` print: tables of scores."""

from typing import Any

from .messages import explained_share, one_line


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))])
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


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
    blocks[0] += f"\n{explained_share(result['fit'])}"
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
