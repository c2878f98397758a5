"""What the commands print. Results go to standard output, and everything else to standard error."""

import sys
from typing import Any

from tqdm import tqdm


def one_line(text: object) -> str:
    """Control characters in a file name are shown escaped, not sent to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def tell(line: str) -> None:
    tqdm.write(line, file=sys.stderr)  # leaves a progress bar whole


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))])
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def model_summary(info: dict[str, Any]) -> str:
    first, count, ratio = info["first_frame"], info["training_frames"], info["frames_per_factor"]
    few = "  (under 2: Q is singular and motion repeats; use a longer clip or fewer factors)" * (ratio < 2)
    rows = {
        "source": f"{one_line(info['source'])}{' (synthetic)' * info['synthetic']}, frames {first}:{first + count}",
        "size": f"{info['width']}x{info['height']} at {info['fps']:.4g} frames/s",
        "factors": info["factors"],
        "frames per factor": f"{ratio:.1f}{few}",
        "explained variance": f"{info['explained_variance']:.1%}",
        "spectral radius": f"{info['spectral_radius']:.4f}",
        "log-likelihood": " ".join(f"{v:.4f}" for v in info["log_likelihood"][-3:]) + " (per value, last iterations)",
        "restoration detail": "yes" if info["has_detail"] else "no",
        "format version": info["format_version"],
    }
    return "\n".join(f"{name:<19} {value}" for name, value in rows.items())


def experiment_summary(metrics: dict[str, Any]) -> str:
    moving = "missing" in metrics
    rows = [["filter", "mean MSE", "measured", "last MSE", *["motion: signal", "no signal", "switch"] * moving]]
    notes = []
    for name, values in metrics["filters"].items():
        expected, measured = values["expected_mse"], values["empirical_mse"]
        errors = (sum(expected) / len(expected), sum(measured) / len(measured), expected[-1])
        rows.append([name, *(f"{e:.5g}" for e in errors), *(f"{m:.2f}" for m in values.get("motion", {}).values())])
        if "gap" in values:
            notes.append(f"{name} is within {values['gap']:.4%} of the proven bound {values['lower_bound']:.7g}")
        if "steady_state_mse" in values:
            notes.append(f"{name} tends to an MSE of {values['steady_state_mse']:.8g}")
    return "\n".join([_table(rows), *notes])


def evaluation_summary(result: dict[str, Any]) -> str:
    blocks = ["frames {}:{}, noise {:g}, filter {}".format(*result["frames"], result["noise"], result["filter"])]
    for kind in ("observed", "missing"):
        rows = [[f"{kind} frames", "PSNR (dB)", "SSIM", "motion"]]
        for method, scores in result["methods"].items():
            if (s := scores[kind]) and (kind, method) != ("observed", "freeze"):
                rows.append(
                    [
                        method,
                        f"{s['psnr']:.2f}",
                        f"{s['ssim']:.3f}",
                        "-" if s["motion"] is None else f"{s['motion']:.2f}",
                    ]
                )
        blocks += [_table(rows)] * (len(rows) > 1)
    return "\n\n".join(blocks)
