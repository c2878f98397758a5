"""Training a texture model, in two passes over the clip.

The first pass keeps a summary of each frame. The clip's faults, and the latents of its frames, are found from that. The
second pass regresses every pixel on the latents, which gives the loadings. The dynamics are then fitted to the latents.

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. The noise has a variance of its own, psi, in each *value*, which is one colour of one
pixel. The *dynamics* are x_k = A x_(k-1) + noise. The *quantile table* maps each pixel's luma to colours that it showed
in training, which gives the *natural* rendering. *Restoration* is the pipeline that turns a small, noisy stream of the
scene into full frames.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.errors import warn
from .._support.progress import bar
from .._support.ranges import check_fps
from ..video.reading.clip import SYNTHETIC_COMMENT
from ..video.reading.series import AnyClip
from .calibration import held_out_ratio
from .clock import find_clock
from .dynamics import fit_dynamics
from .factors import fit_latents, fit_loadings, fit_sklearn
from .footage import Footage
from .frame_model import dense_model, fit_quantised
from .inspection import inspect
from .quantile_fit import FramePairs, FrameSample
from .regions import Crop
from .summary import ClipSummary, summarise
from .texture import Texture
from .training_options import TrainingOptions

# Loadings are quantised if they have this many values, which is 17 MB in float16. A smaller model would lose precision
# and save little.
_QUANTISE_FROM_VALUES = 2**23
_MAX_KEPT_BYTES = 500e6  # A clip up to this size is decoded once and kept. A larger one is decoded for each pass.


@dataclass(frozen=True)
class TrainingReport:
    """How a model was made. Its fields are keys of the model file's header, and of `TextureModel.info`."""

    source: str  # the clip's name, without its folder
    source_size: list[int]  # the clip's [width, height] in square pixels, before the centre crop
    first_frame: int  # the number in the clip of the first training frame
    distinct_frames: int  # the number of training frames that repeat no earlier one
    synthetic: bool  # whether the clip is the demo's synthetic lake
    solver: str
    explained_variance: float | None  # the factors' share of the variance in training; None for a model from arrays
    log_likelihood: list[float]  # at each iteration, per value, for values scaled to run from 0 to 1


@dataclass(frozen=True)
class Trained:
    """A texture, and what the natural rendering and restoration need in order to learn from the same frames."""

    texture: Texture
    report: TrainingReport
    footage: Footage
    summary: ClipSummary
    sample_noise_variance: Tensor  # psi of the values in `summary.sample`
    breaks: np.ndarray  # the indices of the frames that follow a cut, or start another clip
    colours: Tensor  # the quantile table's colours, uint8 (knots, 3, height, width)
    pairs: FramePairs  # the frames to which that table's gains are fitted


def train(clip: AnyClip, options: TrainingOptions, device: torch.device) -> Trained:
    """Fit the factors and their dynamics to a clip's selected frames. A job that cannot be done is refused first."""
    seed = int(options.seed)
    fps = clip.fps if options.fps is None else check_fps(options.fps)
    width, height = size = options.frame_size(clip)
    values = 3 * width * height
    count = len(clip.span)  # For a video this is the number of packets, until it has been decoded.
    options.check_frame_count(count, clip.name)
    factors = int(options.factors or options.default_factors)
    uses_sklearn = options.solver == "sklearn"
    is_large = values * min(factors, count) >= _QUANTISE_FROM_VALUES
    quantise = is_large and not uses_sklearn and not options.full_precision
    options.check_memory(count, values, min(factors, count), quantise, device)

    # The first pass summarises the frames, and the summary is inspected.
    crop = Crop(clip.source_size, size)
    excluded = crop.to_model(options.exclude)
    footage = Footage(clip, size, excluded, keep=count * values <= _MAX_KEPT_BYTES or uses_sklearn)
    sample = FrameSample(count, size)
    summary = summarise(sample.collecting(footage.batches("Reading the clip")), count, size, seed)
    count = len(summary.sample)
    options.check_frame_count(count, clip.name)
    colours = sample.take_colours()
    distinct, breaks = inspect(summary, clip.name, clip.span.start, clip.joins)
    if clock := find_clock(summary.quarter_frames, fps, size):
        warn(
            f"{clip.name} seems to have a burnt-in clock, and restored video would show the training clip's time; "
            f"train with --exclude {crop.to_source(clock)}"
        )
    factors = options.supported_factors(
        factors, max(1, distinct - 1), f"{clip.name} has only {distinct} distinct frames"
    )

    with bar("Finding the factors"):
        latents, sample_psi, trace = fit_latents(torch.from_numpy(summary.sample).to(device), factors, seed)
    rank = latents.shape[1]
    factors = options.supported_factors(factors, rank, f"{clip.name} varies in only {rank} independent ways")

    # The second pass gives the loadings.
    batches = map(torch.from_numpy, footage.batches("Fitting the loadings"))
    if uses_sklearn:
        frames = torch.cat(list(batches)).flatten(1)
        with bar("Running scikit-learn's FactorAnalysis"):
            fit, trace = fit_sklearn(frames, factors, seed)
        model = dense_model(fit, (height, width))
    elif quantise:
        model = fit_quantised(batches, latents, (height, width), device)
    else:
        model = dense_model(fit_loadings((batch.flatten(1) for batch in batches), latents, device), (height, width))

    continued = np.setdiff1d(np.arange(1, count), breaks) - 1  # the frames whose successor follows them in time
    texture = Texture(
        mean=model.mean,
        loadings=model.loadings,
        noise_variance=model.noise_variance,
        A=fit_dynamics(model.latents, torch.from_numpy(continued).to(model.latents.device)),
        fps=fps,
        held_out_ratio=held_out_ratio(summary, factors),
        excluded=excluded,
    )
    report = TrainingReport(
        source=clip.short_name,
        source_size=list(clip.source_size),
        first_frame=clip.span.start,
        distinct_frames=distinct,
        synthetic=clip.comment == SYNTHETIC_COMMENT,
        solver=options.solver,
        explained_variance=model.explained_variance,
        log_likelihood=trace,
    )
    return Trained(texture.to(device), report, footage, summary, sample_psi, breaks, colours, sample.pairs)
