"""The order of learning: folds, the least-error estimate, what a link needs, and sampled detail."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.devices import return_freed_memory
from ...texture.grids import luma
from ...texture.training import Trained
from ..comparison import finest_octave
from ..estimate.regression import from_blocks
from ..parameters import LearnedParameters, SceneStatistics
from .folds import Fold, split
from .least_error import fit_least_error, roughness_variance
from .residuals import Run, fit_bank, least_error_runs

_ROUGHNESS_FRAMES = 16  # from each fold


def _link(folds: list[Fold], runs: list[Run], usual_flicker: Tensor, residual_variance: Tensor) -> SceneStatistics:
    rows = folds[0].observed.shape[1]
    cells = []
    for fold in folds:
        cells += fold.unbroken(luma(from_blocks(fold.truth[:, :_ROUGHNESS_FRAMES], rows), 1))
    errors = torch.cat([run.cell_error[::4] for run in runs]).float().transpose(0, 1).flatten(1)
    return SceneStatistics(
        residual_variance=residual_variance,
        haar_variance_16x=roughness_variance([part for fold in folds for part in fold.unbroken(fold.observed)]).flatten(
            1
        ),
        flicker_variance=usual_flicker,
        haar_variance_4x=roughness_variance(cells),
        haar_variance_8x=roughness_variance([functional.avg_pool2d(stretch, 2) for stretch in cells]),
        error_colour_covariance=errors @ errors.T / errors.shape[1],
    )


def _usual_flicker(folds: list[Fold]) -> Tensor:
    stretches = [stretch for fold in folds for stretch in fold.unbroken(fold.observed) if len(stretch) > 1]
    stretches = stretches or [fold.observed for fold in folds]
    powers = torch.stack([finest_octave(stretch).diff(dim=0).square().mean() for stretch in stretches])
    return powers.sort().values[len(powers) // 2, None]


def learn(trained: Trained, seed: int) -> LearnedParameters:
    texture = trained.texture
    generator = torch.Generator().manual_seed(seed)
    folds = split(trained.summary, trained.sample_noise_variance, texture.factors, trained.breaks)
    least_error = fit_least_error(folds, generator)
    regression = least_error.regression
    corrector = least_error.corrector
    usual_flicker = _usual_flicker(folds)
    runs = least_error_runs(least_error, texture, usual_flicker)
    link = _link(folds, runs, usual_flicker, least_error.residual_variance)
    del folds, least_error  # the residuals need the room
    return_freed_memory()
    detail = fit_bank(runs, trained.footage.batches("Collecting detail"), texture, generator)
    return LearnedParameters(link, regression, corrector, detail)
