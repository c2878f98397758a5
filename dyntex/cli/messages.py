"""What the commands print. Results go to standard output, and everything else to standard error.

A model describes a scene by a few factors, which follow x[k] = A x[k-1] + w[k], where the noise w has covariance Q. A
dynamic texture is a part of the picture that always moves without going anywhere, such as water. Restoration detail is
what the model has learned of the fine structure that its factors miss. A gap is a run of frames that `restore`
invented, and filler is the part of the gaps in which a recorder had written flat or frozen frames.
"""

import contextlib
import platform
import sys
from importlib import metadata
from typing import Any

from tqdm import tqdm

from .._support.names import LITTLE_TEXTURE
from .._support.ranges import format_ranges

_MAX_ERROR_LENGTH = 300  # characters; some libraries put whole arrays into an error's text
_LABEL_WIDTH = 19  # characters; it holds the longest label of a summary
_MAX_LISTED_RANGES = 8  # More ranges than this would not fit on a line, and are only counted.
# Fitting A uses up one frame for each factor. Q has full rank only if as many frames again are left.
_MIN_FRAMES_PER_FACTOR = 2


def one_line(text: object) -> str:
    """Return the text with its control characters escaped, so that a file name cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def tell(line: str) -> None:
    """Print a line on standard error."""
    with contextlib.suppress(OSError):  # The terminal is gone after a hang-up.
        tqdm.write(line, file=sys.stderr)  # Unlike `print`, this does not break up a progress bar.


def versions() -> str:
    """Return the versions of Python and of the main packages, for a bug report."""
    found = [f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"]
    for package in ("dyntex-pkf", "torch", "av", "numpy", "scipy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    return ", ".join(found)


def unexpected(error: Exception) -> str:
    """Describe an error that dyntex did not raise on purpose, with what a bug report needs."""
    cause = " ".join(str(error).split())[:_MAX_ERROR_LENGTH]
    return f"unexpected {type(error).__name__}: {cause} ({versions()}); set DYNTEX_TRACEBACK=1 to see the traceback"


def _labelled(rows: dict[str, object]) -> str:
    """Return a line for each label and its value, with the values aligned. A value of None gets no line."""
    return "\n".join(f"{label:<{_LABEL_WIDTH}} {value}" for label, value in rows.items() if value is not None)


def model_summary(info: dict[str, Any]) -> str:
    """Return the table that `train` and `info` print, from the result of `TextureModel.info`.

    A model that was made from arrays has had no training, so its table lacks those lines.
    """
    first, count, ratio = info["first_frame"], info["training_frames"], info["frames_per_factor"]
    source = f"{one_line(info['source'])}{' (synthetic)' * info['synthetic']}"
    few = ""
    if ratio < _MIN_FRAMES_PER_FACTOR:
        few = (
            f"  (under {_MIN_FRAMES_PER_FACTOR}: Q is singular and motion repeats; use a longer clip or fewer factors)"
        )
    explained, value_range = info["explained_variance"], info.get("value_range")
    likelihoods = " ".join(f"{value:.4f}" for value in info["log_likelihood"][-3:])
    return _labelled(
        {
            "source": f"{source}, frames {first}:{first + count}" if count else source,
            "size": f"{info['width']}x{info['height']} at {info['fps']:.4g} frames/s",
            "value range": value_range and "{:.8g}:{:.8g} (stored values of black and white)".format(*value_range),
            "factors": info["factors"],
            "frames per factor": f"{ratio:.1f}{few}" if count else None,
            "explained variance": None if explained is None else f"{explained:.1%}",
            "spectral radius": f"{info['spectral_radius']:.4f}",
            "log-likelihood": f"{likelihoods} (per value, last iterations)" if likelihoods else None,
            "dynamic texture": f"{info['texture_share']:.0%} of the picture",
            "restoration detail": "yes" if info["has_detail"] else "no",
            "excluded": " ".join(",".join(map(str, region)) for region in info["excluded"]) or "nothing",
            "format version": info["format_version"],
        }
    )


def installation_summary(info: dict[str, Any]) -> str:
    """Return the table that `info` prints without a model, from the result of `dyntex.info`."""
    rows = {
        "dyntex": info["dyntex"],
        "Python": info["python"],
        "torch": f"{info['torch']} ({info['torch_build']} build)",
        "device": f"{info['device']} ({info['device_name']}), {info['free_memory_gb']} GB free",
        "threads": info["threads"],
        "C kernel": "yes" if info["c_kernel"] else "no",
    }
    return "\n".join([_labelled(rows), *(f"note: {note}" for note in info["notes"])])


def what_to_expect(info: dict[str, Any]) -> str | None:
    """Return a remark if little of the picture is a dynamic texture, and else None."""
    if info["texture_share"] >= LITTLE_TEXTURE:
        return None
    return (
        f"only {info['texture_share']:.0%} of the picture is a dynamic texture, such as water, flames or leaves. "
        "Elsewhere `restore` sharpens what stands still, shows what moves as the stream has it, and holds a still "
        "picture in a gap; made-up video of this scene will not look real"
    )


def cropping(info: dict[str, Any], advice: str) -> str | None:
    """Return a remark that ends in `advice` if the model has another shape than its clip, and else None."""
    width, height = info["source_size"]
    if width * info["height"] == height * info["width"]:
        return None
    return f"the {width}x{height} clip was cropped to its centre square; {advice}"


def _list_or_count(ranges: list[tuple[int, int]]) -> str:
    """Return a few ranges of frames as "A:B,C:D", and many as their number."""
    return format_ranges(ranges) if len(ranges) <= _MAX_LISTED_RANGES else f"{len(ranges)} stretches"


def explained_share(share: float) -> str:
    """Put into words the share of the picture, from 0 to 1, that the model explains."""
    return f"the model explains {share:.0%} of the picture"


def restore_summary(done: Any, estimated: bool) -> str:
    """Describe the result of `restore`, to follow the output's name. `estimated` refers to the noise."""
    parts = [f"{done.frames} frames", f"missing {_list_or_count(done.gaps) or 'none'}"]
    if done.filler:
        parts.append(
            f"of which filler {_list_or_count(done.filler)} (a recorder's placeholder frames; see --filler-limit)"
        )
    if done.dropped:
        parts.append(f"{done.dropped} late frames dropped")
    return f": {', '.join(parts)}, noise {done.noise:.1f}{' (estimated)' * estimated}; {explained_share(done.fit)}"
