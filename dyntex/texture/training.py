"""Training a texture: check the job, read the clip twice, fit the factors and their dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from .._support.devices import require_memory
from .._support.errors import DyntexError, check_seed, warn, whole_number
from .._support.names import BLOCK
from .._support.progress import bar
from .._support.ranges import SizeLike, check_fps, parse_size
from ..video.reading.clip import SYNTHETIC_COMMENT
from ..video.reading.series import AnyClip
from . import factors as analysis
from . import frame_model, limits
from .calibration import held_out_ratio
from .clock import find_clock
from .dynamics import fit_dynamics
from .footage import Footage, batch_frames
from .grids import QUARTER_SCALE
from .inspection import inspect
from .quantile_fit import FrameSample, Pairs
from .regions import Crop, Region
from .summary import SAMPLED_VALUES, ClipSummary, summarise
from .texture import Texture

DEFAULT_FACTORS = 128
DEFAULT_SIDE = 512
_QUANTISE_FROM_VALUES = 2**23  # values of loadings, 17 MB in float16; a smaller model is not worth rounding
_KEPT_BYTES = 500e6  # a clip this small is decoded once and kept


@dataclass(frozen=True)
class TrainingOptions:
    """As `TextureModel.fit` takes them."""

    size: SizeLike = None
    factors: int | None = None
    solver: str = "fast"
    fps: float | Fraction | None = None
    seed: int = 0
    full_precision: bool = False
    default_factors: int = DEFAULT_FACTORS
    exclude: Sequence[Region] = ()  # in the clip's pixels

    def __post_init__(self) -> None:
        """Refuse what is wrong whatever the clip is, before a clip that can be read only once is used up."""
        if self.solver not in ("fast", "sklearn"):
            raise DyntexError(f"solver must be 'fast' or 'sklearn', got {self.solver!r}")
        if self.factors is not None:
            whole_number("factors", self.factors, 1, limits.MAX_FACTORS)
        if self.fps is not None:
            check_fps(self.fps)
        if self.size is not None and not _is_full(self.size):
            limits.check_size(*parse_size(self.size))
        check_seed(self.seed)


@dataclass(frozen=True)
class TrainingReport:
    """How a model was made."""

    source: str  # the clip's name, without its folder
    source_size: list[int]  # [width, height] in square pixels, before the centre crop
    first_frame: int
    distinct_frames: int
    synthetic: bool
    solver: str
    explained_variance: float | None
    log_likelihood: list[float]  # per value, for pixels in 0..1, at each iteration


@dataclass(frozen=True)
class Trained:
    """A texture, and what a later stage needs to learn more from the same frames."""

    texture: Texture
    report: TrainingReport
    footage: Footage
    summary: ClipSummary
    sample_noise_variance: Tensor  # psi of the survey's sampled values
    breaks: np.ndarray  # the frames that do not follow on from the one before
    colours: Tensor  # for the quantiles
    pairs: Pairs  # see `FrameSample.pairs`


def _is_full(size: SizeLike) -> bool:
    return isinstance(size, str) and size.strip().lower() == "full"


def _size(clip: AnyClip, size: SizeLike) -> tuple[int, int]:
    if _is_full(size):
        return clip.source_size
    if size is not None:
        chosen = parse_size(size)
        if chosen != clip.source_size:
            limits.check_whole_blocks(*chosen)
        return chosen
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


def _check_memory(count: int, values: int, factors: int, solver: str, rounding: bool, device: torch.device) -> None:
    fixed = 1.0e9 + values * ((2.5 if rounding else 6.5) * factors + 8 * batch_frames(values) + 300)
    each_frame = SAMPLED_VALUES + values / QUARTER_SCALE**2 + 100 * factors
    if solver == "sklearn":
        each_frame += 40 * values
    job = f"training on {count} frames at this size"
    advice = "lower --size, --factors or --frames"
    require_memory(fixed + count * each_frame, job, advice)
    if device.type == "cuda":
        require_memory(fixed + count * SAMPLED_VALUES, job, advice, device)


def train(clip: AnyClip, options: TrainingOptions, device: torch.device) -> Trained:
    solver, asked, seed = options.solver, options.factors and int(options.factors), int(options.seed)
    fps = clip.fps if options.fps is None else check_fps(options.fps)
    width, height = size = _size(clip, options.size)
    limits.check_size(width, height)
    values = 3 * width * height
    wanted = asked or options.default_factors
    _check_count(len(clip.span), clip.name, asked)
    most = min(wanted, len(clip.span))
    rounding = values * most >= _QUANTISE_FROM_VALUES and solver == "fast" and not options.full_precision
    _check_memory(len(clip.span), values, most, solver, rounding, device)

    crop = Crop(clip.source_size, size)
    excluded = crop.to_model(options.exclude)
    footage = Footage(clip, size, excluded, keep=len(clip.span) * values <= _KEPT_BYTES or solver == "sklearn")
    examples = FrameSample(len(clip.span), size)
    found = summarise(examples.collecting(footage.batches("Reading the clip")), len(clip.span), size, seed)
    _check_count(len(found.sample), clip.name, asked)
    colours = examples.take_colours()
    distinct, breaks = inspect(found, clip.name, clip.span.start, clip.joins)
    if clock := find_clock(found.quarter_frames, fps, size):
        warn(
            f"{clip.name} seems to have a burnt-in clock, and restored video would show the training clip's time; "
            f"train with --exclude {crop.to_source(clock)}"
        )
    wanted = _supported(wanted, asked, max(1, distinct - 1), f"{clip.name} has only {distinct} distinct frames")

    with bar("Finding the factors"):
        latents, psi, trace = analysis.fit_basis(torch.from_numpy(found.sample).to(device), wanted, seed)
    rank = latents.shape[1]
    wanted = _supported(wanted, asked, rank, f"{clip.name} varies in only {rank} independent ways")
    batches = map(torch.from_numpy, footage.batches("Fitting the loadings"))
    if solver == "sklearn":
        frames = torch.cat(list(batches)).flatten(1)
        with bar("Running scikit-learn's FactorAnalysis"):
            factors, trace = analysis.fit_sklearn(frames, wanted, seed)
        fitted = frame_model.whole(factors, (height, width))
    elif rounding:
        fitted = frame_model.fit_rounded(batches, latents, (height, width), device)
    else:
        factors = analysis.fit_loadings((batch.flatten(1) for batch in batches), latents, device)
        fitted = frame_model.whole(factors, (height, width))

    joined = np.setdiff1d(np.arange(1, len(found.sample)), breaks) - 1
    A = fit_dynamics(fitted.latents, torch.from_numpy(joined).to(fitted.latents.device))
    texture = Texture(
        fitted.mean,
        fitted.loadings,
        fitted.noise_variance,
        A,
        fps,
        held_out_ratio=held_out_ratio(found, wanted),
        excluded=excluded,
    )
    report = TrainingReport(
        source=clip.short_name,
        source_size=list(clip.source_size),
        first_frame=clip.span.start,
        distinct_frames=distinct,
        synthetic=clip.comment == SYNTHETIC_COMMENT,
        solver=solver,
        explained_variance=fitted.explained_variance,
        log_likelihood=trace,
    )
    return Trained(texture.to(device), report, footage, found, psi, breaks, colours, examples.pairs)


Options = TrainingOptions  # TRANSITIONAL
Trained.survey = property(lambda self: self.summary)  # type: ignore[attr-defined]  # TRANSITIONAL
