"""What the commands of `research.py` print: tables of scores, with a few words on how to read them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .messages import explained_share, one_line

if TYPE_CHECKING:
    from ..scoring.results import ComparisonResults


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    from ..scoring.table import aligned_text  # That package imports torch, which `dyntex --help` does without.

    return aligned_text(rows)


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def experiment_summary(result: "ComparisonResults") -> str:
    """Describe the result of `video_experiment` or `system_experiment`."""
    if "clip" in result:
        return (
            "frames {}:{} of {}\n".format(*result["frames"], one_line(result["clip"]))
            + f"{result.table}\n"
            + "The paper's filters show only what the factors span. dyntex's restoration also uses the stream directly."
        )
    lines = [str(result.table), "W2 is the mean Wasserstein-2 distance from the prior; 0 is perfect perception."]
    for name, measures in result["filters"].items():
        if "gap" in measures:
            lines.append(f"{name} is within {measures['gap']:.4%} of the proven bound {measures['lower_bound']:.7g}")
        if "steady_state_mse" in measures:
            lines.append(f"{name} tends to an MSE of {measures['steady_state_mse']:.8g}")
    return "\n".join(lines)


def _score_rows(heading: str, scores: Mapping[str, Mapping[str, Any]]) -> str:
    """Tabulate pooled scores by their labels, with detail and flicker for every octave."""
    digits = {"psnr": 2, "ssim": 3, "lpips": 3, "motion": 2}
    headings = {"psnr": "PSNR (dB)", "ssim": "SSIM", "lpips": "LPIPS", "motion": "motion"}
    keys = [key for key in headings if key in next(iter(scores.values()))]
    rows = [[heading, *(headings[key] for key in keys), "detail, finest first", "flicker"]]
    for label, pooled in scores.items():
        octaves = [" ".join(f"{ratio:.2f}" for ratio in pooled[key] or ()) or "-" for key in ("detail", "flicker")]
        rows.append([label, *(_number(pooled[key], digits[key]) for key in keys), *octaves])
    return _aligned(rows)


def _link_rows(points: Sequence[Mapping[str, Any]]) -> str:
    """Tabulate dyntex at each bit rate, above the best codec at the same rate."""
    rows = [["at the same bytes", "kbit/s", "PSNR (dB)", "SSIM", "LPIPS"]]
    digits = {"kilobits_per_second": 1, "psnr": 2, "ssim": 3, "lpips": 3}
    for ours in points:
        for name, point in (("dyntex", ours), (f"  best codec: {ours['codec']['name']}", ours["codec"])):
            rows.append([name, *(_number(point[key], count) for key, count in digits.items())])
    return _aligned(rows) + "\nGive --lpips to choose the best codec by LPIPS, not SSIM." * (points[0]["lpips"] is None)


def evaluation_summary(result: Mapping[str, Any]) -> str:
    """Describe the result of `evaluate`."""
    first, stop = result["frames"]
    stream = f"scale {result['scale']}{' in colour' * result['colour']}, noise {result['noise']:g}"
    settings = f"frames {first}:{stop}, {stream}, filter {result['filter']}, realism {result['realism']:g}"
    blocks = [f"{settings}\n{explained_share(result['fit'])}"]
    for group in ("observed", "missing"):
        scores = {
            label: result["methods"][name][group]
            for name, label in result["labels"].items()
            if result["methods"][name][group] and (group, name) != ("observed", "freeze")
        }
        if scores:
            blocks.append(_score_rows(f"{group} frames", scores))
    if result["dial"]:
        blocks.append(_score_rows("realism", {f"{point['realism']:g}": point for point in result["dial"]}))
    if "link" in result:
        blocks.append(_link_rows(result["link"]["dyntex"]))
    return "\n\n".join(blocks)
