"""Learning sampled detail: runs of out-of-fold residuals, their envelope, and the bank that holds them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.cores import parallel_map
from ...texture import resampling
from ...texture.camera import LUMA
from ...texture.factors import for_column_tiles
from ...texture.grids import BLOCK_AT_QUARTER, QUARTER_SCALE, luma
from ...texture.loadings import QuantisedLoadings
from ...texture.texture import Texture
from ..detail import bank as texel
from ..detail import cues
from ..estimate.corrector import UNIT
from ..estimate.regression import from_blocks
from ..estimate.steady import Steadier
from ..parameters import CORRECTOR_NETWORK, VARIANCE_NETWORK, DetailParameters
from .least_error import LeastError, Tracked
from .networks import Examples, train_network

RUN_FRAMES = 42
TEXEL_BITS = 3.7  # in the file of a rounded model; five runs of 512x512 then take 25 MB
_WARM_UP = 8  # frames before a run, for the recursive stages
_STEPS = 400
_RARE = 4.0  # times the expected variance: above this, a residual is an event and no texture
_OBJECT_LEVELS = 45.0  # RMS
_MOST_MAKE_UP = 1.15
_FADE_SHARE = 0.25  # of the residual's own change in a step, that a crossfade may add


@dataclass(frozen=True)
class Run:
    """Consecutive frames of a fold, from where its model is furthest from what it has seen.

    That is the middle, but for the last fold. Its end also shows the scene as it was most lately.
    It is moved to avoid a join between clips.
    """

    seen: cues.Cues  # of the least-error pictures
    cell_error: Tensor  # (frames, 3, cell rows, cell columns): the truth less those pictures
    mixing: Tensor  # (frames, frames of the clip): gives the truth less the pictures' latent part


def least_error_runs(learned: LeastError, texture: Texture, usual_flicker: Tensor) -> list[Run]:
    length = min(RUN_FRAMES, *(len(part.y) for part in learned.quietest))

    def run_of(part: Tracked) -> Run:
        spare = len(part.y) - length
        best = spare if part is learned.quietest[-1] else spare // 2
        starts = sorted(range(spare + 1), key=lambda start: abs(start - best))
        start = min(starts, key=lambda start: sum(0 < frame - start < length for frame in part.fold.breaks))
        return _run(part, start, length, learned, texture, Steadier(usual_flicker))

    return parallel_map(run_of, learned.quietest, texture.device)


def _run(part: Tracked, start: int, length: int, learned: LeastError, texture: Texture, steadier: Steadier) -> Run:
    fold = part.fold
    rows = part.y.shape[1]
    frames = slice(start, start + length)
    fold_offset = from_blocks(fold.mean, rows)[0] - texture.quarter_mean
    reader = cues.CueReader(texture.quarter_mean)
    estimates = []
    latents = []
    seen = []
    for k in range(max(0, start - _WARM_UP), frames.stop):
        one = slice(k, k + 1)
        corrected = part.planes(part.linear[:, one]) + UNIT * CORRECTOR_NETWORK(
            learned.corrector, part.corrector_input(one)
        )
        cells = functional.pixel_shuffle(corrected.contiguous(), BLOCK_AT_QUARTER)[0]
        cells, x = steadier.step(cells, part.x[k], part.y[k], part.noise)
        estimates.append(cells)
        latents.append(x)
        seen.append(reader.read(cells + fold_offset))
    mixing = -learned.regression.fine_gain[0] * torch.stack(latents[-length:]) @ fold.mixing
    mixing[:, fold.first_frame + start :].diagonal().add_(1)
    return Run(
        seen=cues.Cues(*(torch.stack(planes) for planes in zip(*seen[-length:], strict=True))),
        cell_error=from_blocks(fold.truth[:, frames], rows).sub_(torch.stack(estimates[-length:])).half(),
        mixing=mixing,
    )


def _mixed_luma(batches: Iterable[np.ndarray], mixings: list[Tensor], texture: Texture) -> list[Tensor]:
    """Each mixing @ (the luma of all frames, less the mean frame's), in one pass: (its rows, height, width)."""
    weights = torch.tensor(LUMA).to(texture.device)
    mean = texture.mean.flatten(0, 1) @ weights
    totals = [mixing.new_zeros(len(mixing), len(mean)) for mixing in mixings]

    def add(frames: Tensor, start: int, pixels: slice) -> None:
        lumas = (frames[:, pixels].float() @ weights).sub_(mean[pixels])
        for total, mixing in zip(totals, mixings, strict=True):
            total[:, pixels].addmm_(mixing[:, start : start + len(frames)], lumas)

    start = 0
    for batch in batches:
        frames = torch.from_numpy(batch).to(texture.device).flatten(1, 2)  # (frames, pixels, 3)
        for_column_tiles(partial(add, frames, start), frames)
        start += len(batch)
    return [total.unflatten(1, texture.shape) for total in totals]


@dataclass(frozen=True)
class _Residual:
    luma: Tensor  # (frames, 1, 4 cell rows, 4 cell columns) float16
    variance: Tensor  # (frames, 1, rows, columns) of the luma, on the envelope's grid


def _residual(run: Run, mixed: Tensor, texture: Texture) -> _Residual:
    """`mixed` has the right detail below a cell. Its cells are replaced by the run's error."""
    enlarge = resampling.bicubic(texture.quarter_shape, texture.shape, texture.device)
    rows, columns = texture.quarter_shape
    lumas = mixed.new_empty(len(mixed), 1, QUARTER_SCALE * rows, QUARTER_SCALE * columns, dtype=torch.float16)
    variances = []
    for kept, frame, error in zip(lumas, mixed.split(1), run.cell_error, strict=True):
        frame = frame + enlarge(luma(error.float(), 0) - resampling.downsample(frame, texture.quarter_shape))
        kept[:] = frame = texel.refitted(frame, (QUARTER_SCALE * rows, QUARTER_SCALE * columns))
        variances.append(functional.avg_pool2d(frame.square(), 2 * QUARTER_SCALE) + cues.LEAST_VARIANCE)
    return _Residual(lumas, torch.stack(variances))


def _gamma_deviance(predicted: Tensor, log_variance: Tensor) -> Tensor:
    """Least where exp(predicted) is the mean variance. It grows only linearly for rare events."""
    excess = log_variance - predicted
    capped = excess.clamp_max(math.log(_RARE))
    return (capped.exp() * (1 + excess - capped) - excess).mean()


def fit_bank(
    runs: list[Run], batches: Iterable[np.ndarray], texture: Texture, generator: torch.Generator
) -> DetailParameters:
    """The bank and its envelope network. `batches` are the training frames."""
    mixed = _mixed_luma(batches, [run.mixing for run in runs], texture)
    residuals = [_residual(run, mixed.pop(0), texture) for run in runs]
    usual = cues.Usual(
        envelope=_median([residual.variance for residual in residuals]).log(),
        departure=_median([run.seen.departure for run in runs]),
    )
    fadings = [_unseen_fading(run, residual, usual) for run, residual in zip(runs, residuals, strict=True)]
    examples = [
        _envelope_examples(run, residual, fading, usual)
        for run, residual, fading in zip(runs, residuals, fadings, strict=True)
    ]
    weights = train_network(
        VARIANCE_NETWORK, examples, _gamma_deviance, _STEPS, generator, "Learning the strength of detail"
    )
    fade_frames = _fade_frames(residuals)
    guides = []
    kept = []
    for run, residual, fading in zip(runs, residuals, fadings, strict=True):
        calm = cues.Calm(fade_frames, cues.SLOW_FOR_ENVELOPE)
        raw = cues.log_variance(weights, run.seen.activity, run.seen.departure, usual)
        envelope = torch.cat([calm.push(one) for one in raw.split(1)])
        # An event that its picture did not foretell is scaled down to a texture's strength, and marked in its guide.
        scale = torch.maximum(envelope, (residual.variance / _RARE).log())
        gain = (-scale / 2).exp() * fading
        kept.append((residual.variance * gain.square() * envelope.exp()).mean() / residual.variance.mean())
        for frame, factor in zip(residual.luma, gain.split(1), strict=True):
            frame.mul_(functional.interpolate(factor, frame.shape[1:], mode="bilinear")[0])
        guides.append(cues.guides(run.seen.look, scale).round().to(torch.int8))

    steps = texel.STEPS_PER_DEVIATION
    if isinstance(texture.loadings, QuantisedLoadings):
        steps = texel.steps_within(torch.cat([residual.luma[::16, 0] for residual in residuals]).cpu(), TEXEL_BITS)
    texels = torch.stack([texel.rounded(residuals.pop(0).luma[:, 0], steps) for _ in runs])
    make_up = torch.stack(kept).mean().rsqrt().clamp(1, _MOST_MAKE_UP) * texel.STEPS_PER_DEVIATION / steps
    bank = DetailParameters(
        patches=texels,
        descriptors=torch.stack(guides),
        median_log_variance=usual.envelope,
        median_foreground_energy=usual.departure,
        compensation_gain=make_up[None],
        crossfade_frames=fade_frames[None],
        variance_network=weights,
    )
    return bank


def _median(planes: list[Tensor]) -> Tensor:
    """Over all frames of several (frames, 1, rows, columns)."""
    frames = torch.cat(planes)[:, 0]
    return frames.sort(0).values[len(frames) // 2]


def _unseen_fading(run: Run, residual: _Residual, usual: cues.Usual) -> Tensor:
    """A strong, rare residual that left no trace in the observation is an object. No picture could call for it."""
    allowed = (2 * _RARE * usual.envelope.exp() * cues.evidence(run.seen.departure, usual)).clamp_min(_OBJECT_LEVELS**2)
    excess = functional.max_pool2d(residual.variance / allowed, 3, stride=1, padding=1)
    return excess.clamp_min(1).reciprocal()


def _envelope_examples(run: Run, residual: _Residual, fading: Tensor, usual: cues.Usual) -> Examples:
    """Where an unseen object passes, the envelope is to stay as usual."""
    rise = (residual.variance.log() - usual.envelope) * fading
    return Examples.of(cues.envelope_input(run.seen.activity, usual.envelope), rise)


def _fade_frames(residuals: list[_Residual]) -> Tensor:
    """A crossfade that turns by an angle a in each frame adds a^2 of the residual's power to its change."""
    some = torch.stack([residual.luma[..., ::3, ::3] for residual in residuals]).float()
    change = some.diff(dim=1).square().mean() / (some.square().mean() + 1e-9)
    return math.pi / 2 / (_FADE_SHARE * change + 1e-3).sqrt()
