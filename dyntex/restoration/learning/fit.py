"""The order of learning: folds, the least-error estimate, what a link needs, and sampled detail."""

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.camera import luma, observe_cells
from ...texture.training import Trained
from ..clean.light import LightMeter
from ..estimate.regression import from_blocks
from ..estimate.steady import coarsest_octave
from ..learned import NOISE_LEVELS, Learned, Link
from .folds import Fold, split
from .least_error import fit_least_error, roughness_variance
from .residuals import Run, fit_bank, least_error_runs

_ROUGHNESS_FRAMES = 16  # from each fold


def _link(folds: list[Fold], runs: list[Run], residual_variance: Tensor, usual_flicker: Tensor) -> Link:
    rows = folds[0].observed.shape[1]
    cells = [luma(from_blocks(fold.truth[:, :_ROUGHNESS_FRAMES], rows), 1) for fold in folds]
    errors = torch.cat([run.cell_error[::4] for run in runs]).transpose(0, 1).flatten(1)
    lights = []
    for fold in folds:
        mean = observe_cells(from_blocks(fold.mean, rows))[0]
        lights.append(LightMeter(mean, fold.C, residual_variance, NOISE_LEVELS[0])(fold.observed))
    return Link(
        usual_flicker=usual_flicker,
        cell_roughness=roughness_variance(cells),
        pair_roughness=roughness_variance([functional.avg_pool2d(stretch, 2) for stretch in cells]),
        colour_covariance=errors @ errors.T / errors.shape[1],
        light_covariance=_usual_moment(torch.cat(lights)),
    )


def _usual_flicker(folds: list[Fold]) -> Tensor:
    powers = torch.stack([coarsest_octave(fold.observed).diff(dim=0).square().mean() for fold in folds])
    return powers.sort().values[len(folds) // 2, None]


def _usual_moment(values: Tensor) -> Tensor:
    """The second moment of rows (count, 2) without the furthest fiftieth, such as a black first frame."""
    distance = (values / (values.abs().mean(0) + 1e-9)).square().sum(1)
    kept = values.index_select(0, distance.argsort()[: len(values) - len(values) // 50])
    return kept.T @ kept / len(kept)


def learn(trained: Trained, seed: int) -> Learned:
    texture = trained.texture
    generator = torch.Generator().manual_seed(seed)
    folds = split(trained.survey, trained.sample_noise_variance, texture.factors)
    least_error = fit_least_error(folds, generator)
    regression = least_error.regression
    corrector = least_error.corrector
    usual_flicker = _usual_flicker(folds)
    runs = least_error_runs(least_error, texture, usual_flicker)
    link = _link(folds, runs, regression.residual_variance, usual_flicker)
    del folds, least_error  # the residuals need the room
    bank, envelope = fit_bank(runs, trained.footage.batches("Collecting detail"), texture, generator)
    return Learned(regression, corrector=corrector, link=link, bank=bank, envelope=envelope)
