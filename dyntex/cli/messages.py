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


def cropping(info: dict[str, Any], advice: str) -> str | None:
    width, height = info["source_size"]
    if width * info["height"] == height * info["width"]:
        return None
    return f"the {width}x{height} clip was cropped to its centre square; {advice}"


def _stretches(ranges: list[tuple[int, int]]) -> str:
    return format_ranges(ranges) if len(ranges) <= 8 else f"{len(ranges)} stretches"


def explained_share(share: float) -> str:
    return f"the model explains {share:.0%} of the picture"


def restore_summary(done: Any, estimated: bool) -> str:
    parts = [f"{done.frames} frames", f"missing {_stretches(done.gaps) or 'none'}"]
    if done.filler:
        parts.append(f"of which filler {_stretches(done.filler)} (a recorder's placeholder frames; see --filler-limit)")
    if done.dropped:
        parts.append(f"{done.dropped} late frames dropped")
    return f": {', '.join(parts)}, noise {done.noise:.1f}{' (estimated)' * estimated}; {explained_share(done.fit)}"
