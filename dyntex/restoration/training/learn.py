"""The steps by which training learns restoration's parameters, once the texture model has been fitted.

The *texture model* gives a frame as its mean frame plus a linear function of a few latent variables. A *fold* is a
stretch of the training clip, with such a model that was fitted without it. The *observations* are the mean luma of each
block of 16x16 pixels. A *residual* is a true frame less its restored estimate, and a *run* is a sequence of consecutive
frames whose residuals are kept. Values are in grey levels.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.devices import return_freed_memory
from ...texture.grids import luma
from ...texture.training import Trained
from ..ops import high_pass
from ..parameters import LearnedParameters, SceneStatistics
from ..preprocess.noise_level import DIFFERENCE_ORDERS, haar_differences
from ..upsample.blocks import blocks_to_images
from .exemplars import fit_detail
from .folds import Fold, make_folds
from .residuals import ResidualRun, choose_runs
from .upsampling import fit_upsampling

# The Haar variances of finer streams are measured on this many frames of each fold. More take memory and time, and with
# fewer the noise estimate of such streams is less sure.
_HAAR_FRAMES = 16
# The error's colour covariance is measured on every so many frames, since neighbouring frames add little.
_COLOUR_STRIDE = 4


def learn(trained: Trained, seed: int) -> LearnedParameters:
    """Fit everything that restoration needs beyond the texture model. This reads the training clip once more.

    1. The clip is split into folds, each with a texture model that has not seen it.
    2. A linear regression, and a network that corrects it, are fitted to upsample the folds' noisy observations.
    3. They are run on a stretch of each fold, and the scene's statistics are measured.
    4. Their residuals on those stretches become the exemplars from which restoration copies fine texture.
    """
    texture = trained.texture
    generator = torch.Generator().manual_seed(seed)
    folds = make_folds(trained.summary, trained.sample_noise_variance, texture.factors, trained.breaks)
    upsampling = fit_upsampling(folds, generator)
    regression, corrector = upsampling.regression, upsampling.corrector
    flicker_variance = _flicker_variance(folds)
    runs = choose_runs(upsampling, texture, flicker_variance)
    statistics = _scene_statistics(folds, runs, upsampling.residual_variance, flicker_variance)
    del folds, upsampling  # The residuals at full size need the memory.
    return_freed_memory()
    detail = fit_detail(runs, trained.footage.batches("Collecting detail"), texture, generator)
    return LearnedParameters(statistics, regression, corrector, detail)


def _flicker_variance(folds: list[Fold]) -> Tensor:
    """Return the scene's flicker (1,): the mean square change of the observations' high-pass between frames.

    It is measured on each stretch of frames that has no cut, and the median of those figures is returned.
    """
    stretches = [stretch for fold in folds for stretch in fold.unbroken(fold.observed) if len(stretch) > 1]
    stretches = stretches or [fold.observed for fold in folds]
    flickers = torch.stack([high_pass(stretch).diff(dim=0).square().mean() for stretch in stretches])
    return flickers.sort().values[len(flickers) // 2, None]


def haar_variance(stretches: list[Tensor]) -> Tensor:
    """Return what a scene leaves in the noise estimator's filters, given stretches of luma (frames, rows, columns).

    The result (3, rows - 1, columns - 1) is the mean square of the diagonal Haar coefficients, and of their first and
    second differences in time. Restoration measures a stream's noise in the same coefficients, and must allow for the
    scene's part of them.
    """
    by_order = (torch.cat([haar_differences(stretch, order) for stretch in stretches]) for order in DIFFERENCE_ORDERS)
    return torch.stack([values.square().sum(0) / max(len(values), 1) for values in by_order])


def _scene_statistics(
    folds: list[Fold], runs: list[ResidualRun], residual_variance: Tensor, flicker_variance: Tensor
) -> SceneStatistics:
    """Gather the given variances, the Haar variances at 1/16, 1/8 and 1/4 size, and the residual's RGB covariance."""
    rows = folds[0].observed.shape[1]
    at_16x = [stretch for fold in folds for stretch in fold.unbroken(fold.observed)]
    at_4x = [
        stretch
        for fold in folds
        for stretch in fold.unbroken(luma(blocks_to_images(fold.truth[:, :_HAAR_FRAMES], rows), 1))
    ]
    errors = torch.cat([run.quarter_error[::_COLOUR_STRIDE] for run in runs]).float().transpose(0, 1).flatten(1)
    return SceneStatistics(
        residual_variance=residual_variance,
        haar_variance_16x=haar_variance(at_16x).flatten(1),
        haar_variance_8x=haar_variance([functional.avg_pool2d(stretch, 2) for stretch in at_4x]),
        haar_variance_4x=haar_variance(at_4x),
        flicker_variance=flicker_variance,
        error_colour_covariance=errors @ errors.T / errors.shape[1],
    )
