"""Training from end to end: check the job, read the clip twice, fit the factors, dynamics and detail."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import require_memory
from .._support.errors import DyntexError, check_seed, warn, whole_number
from .._support.progress import bar
from .._support.ranges import SizeLike, parse_size
from ..video.clip import SYNTHETIC_COMMENT, ArrayClip, Clip, check_fps
from . import factors as analysis
from . import limits
from .camera import BLOCK, CELL
from .detail_fit import fit_detail
from .dynamics import fit_dynamics
from .storage import Report
from .survey import SAMPLED_VALUES, inspect, survey

DEFAULT_FACTORS = 128
DEFAULT_SIDE = 512
_KEPT_BYTES = 500e6  # a clip this small is decoded once and kept
_BATCH = 32


def _size(clip: Clip | ArrayClip, size: SizeLike) -> tuple[int, int]:
    if size is not None:
        return parse_size(size)
    side = min(DEFAULT_SIDE, min(clip.source_size) // BLOCK * BLOCK)
    if not side:
        raise DyntexError("{} is {}x{}, smaller than one {} pixel block".format(clip.name, *clip.source_size, BLOCK))
    return side, side


def _check_count(count: int, name: str, asked: int | None) -> None:
    if count < limits.MIN_FRAMES:
        still = " (a still picture)" if count == 1 else ""
        raise DyntexError(f"{name} gives too few frames: {count}{still}; training needs {limits.MIN_FRAMES} or more")
    if count > limits.MAX_FRAMES:
        raise DyntexError(
            f"{name} has {count} frames, past the limit of {limits.MAX_FRAMES}; choose some with --frames"
        )
    _supported(asked or 1, asked, count - 1, f"{name} has only {count} frames")


def _supported(wanted: int, asked: int | None, most: int, reason: str) -> int:
    if wanted > most and asked is not None:
        raise DyntexError(f"{reason}, too few for {asked} factors; ask for at most {most}, or use a longer clip")
    if wanted > most:
        warn(f"{reason}, too few for {wanted} factors; using {most}")
    return min(wanted, most)


def _check_memory(count: int, values: int, factors: int, solver: str, device: torch.device) -> None:
    fixed = 0.8e9 + values * (6.5 * factors + 8 * _BATCH + 500)
    each_frame = SAMPLED_VALUES + values / CELL**2 + 100 * factors + (40 * values if solver == "sklearn" else 0)
    job, advice = f"training on {count} frames at this size", "lower --size, --factors or --frames"
    require_memory(fixed + count * each_frame, job, advice)
    if device.type == "cuda":
        require_memory(fixed + count * SAMPLED_VALUES, job, advice, device)


def train(
    clip: Clip | ArrayClip,
    *,
    size: SizeLike = None,
    factors: int | None = None,
    default_factors: int = DEFAULT_FACTORS,
    solver: str = "fast",
    fps: float | Fraction | None = None,
    detail: bool = True,
    seed: int,
    device: torch.device,
) -> dict[str, Any]:
    """The arguments of `TextureModel`."""
    if solver not in ("fast", "sklearn"):
        raise DyntexError(f"solver must be 'fast' or 'sklearn', got {solver!r}")
    asked = None if factors is None else whole_number("factors", factors, 1, limits.MAX_FACTORS)
    seed, rate = check_seed(seed), None if fps is None else check_fps(fps)
    width, height = size = _size(clip, size)
    limits.check_size(width, height)
    values, wanted = 3 * width * height, asked or default_factors
    _check_count(len(clip.span), clip.name, asked)
    _check_memory(len(clip.span), values, min(wanted, len(clip.span)), solver, device)

    keep = len(clip.span) * values <= _KEPT_BYTES or solver == "sklearn"
    kept: list[np.ndarray] = []

    def first_pass() -> Iterator[np.ndarray]:
        with bar("Reading the clip", len(clip.span)) as progress:
            for batch in clip.batches(size, _BATCH):
                kept.extend([batch] * keep)
                yield batch
                progress.update(len(batch))

    def second_pass() -> Iterator[Tensor]:
        with bar("Fitting the loadings", count) as progress:
            for batch in (kept.pop(0) for _ in range(len(kept))) if keep else clip.batches(size, _BATCH):
                yield torch.from_numpy(batch).flatten(1)
                progress.update(len(batch))

    found = survey(first_pass(), len(clip.span), size, seed)
    count = len(found.sample)
    _check_count(count, clip.name, asked)
    distinct = inspect(found, clip.name, clip.span.start)
    wanted = _supported(wanted, asked, max(1, distinct - 1), f"{clip.name} has only {distinct} distinct frames")
    with bar("Finding the factors"):
        latents, psi, trace = analysis.fit_basis(torch.from_numpy(found.sample).to(device), wanted, seed)
    rank = latents.shape[1]
    wanted = _supported(wanted, asked, rank, f"{clip.name} varies in only {rank} independent ways")
    if solver == "sklearn":
        with bar("Running scikit-learn's FactorAnalysis"):
            fitted, trace = analysis.fit_sklearn(torch.from_numpy(np.concatenate(kept)).flatten(1), wanted, seed)
    else:
        fitted = analysis.fit_loadings(second_pass(), latents, device)
    loadings = torch.empty(values, wanted, dtype=torch.float16, device=fitted.mean.device)
    for rows, columns in zip(loadings.split(4096), fitted.loadings.split(4096, 1), strict=True):
        rows.copy_(columns.half().T)
    report = Report(
        source=clip.short_name,
        source_size=list(clip.source_size),
        first_frame=clip.span.start,
        distinct_frames=distinct,
        synthetic=clip.comment == SYNTHETIC_COMMENT,
        solver=solver,
        explained_variance=fitted.explained_variance,
        log_likelihood=trace,
    )
    parts = {
        "mean": fitted.mean.view(height, width, 3),
        "loadings": loadings.view(height, width, 3, wanted),
        "noise_variance": fitted.noise_variance.view(height, width, 3),
        "A": fit_dynamics(fitted.latents),
        "fps": rate or clip.fps,
        "_checksums": torch.from_numpy(found.checksums.copy()),
        "_report": report,
    }
    del fitted, columns  # the float32 loadings, before the next stage needs the room
    return parts | {"_detail": fit_detail(found, psi, wanted, seed) if detail else None}
