"""Learning the minimum mean square error estimate: the regression at each noise level, and its corrector network.

Everything is fitted on *folds*, which are stretches of the training clip, each with a texture model that has not seen
it. A *block* is 16x16 pixels, and one sample of the observation. Values are in grey levels.

In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
factor, and are standard normal. The *latents' image* is loadings @ x.

The *regression* predicts each block's 48 RGB values at quarter resolution, less the background's. It is linear in the
observations y of the 3x3 nearest blocks, now and just before, and in the latents' image. C maps the latents x to y.

The *corrector* is a network that predicts the regression's error. A *simulation* is a fold's stream with noise added,
and what the regression makes of it. The *forecast* is the linear prediction that fills a gap in the stream with least
error. *Pooling* is the sharing of the regression's statistics between neighbouring blocks.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.progress import bar
from ...texture.loadings import Quantised
from ..latent.kalman import observation_variance
from ..network import Weights
from ..parameters import CORRECTOR_NETWORK, FORECAST_LAGS, NOISE_LEVELS, RegressionParameters
from .folds import Fold
from .networks import NetworkExamples, train_network
from .noise_levels import LevelFit, LevelFitter, SimulatedFold

# Before the residual variance is known, a first filter takes it to be this share of the observations' variance. With a
# much smaller share, that filter overfits the observations, and the residual is underestimated.
_FIRST_RESIDUAL_SHARE = 1 / 8
# The forecast is fitted on about this many starting frames of each fold. More take time and change little.
_FORECAST_STARTS = 8
# Its ridge is this share of the total energy, which keeps the weights finite where both predictors are alike.
_FORECAST_RIDGE = 1e-3
# The corrector is trained for this many steps. More take time in proportion and begin to overfit, and fewer lose PSNR.
_CORRECTOR_STEPS = 400
# It sees at most so many blocks x frames at each of `NOISE_LEVELS`, which bounds the memory, and draws from each level
# with these relative frequencies. Under heavy noise there is little for it to learn.
_MAX_EXAMPLE_BLOCKS = (2**19, 2**18, 2**17)
_LEVEL_FREQUENCIES = (2, 2, 1)
# This share of each fold's frames, from its end, is held out from it. A larger share leaves less to learn from, and
# with a smaller one the held-out frames are too like the trained ones.
_HELD_OUT_SHARE = 0.15
# The network's output is scaled by its slope on the held-out frames, up to this limit, and then by the discount. Those
# frames follow right after trained ones, so without the discount the network would be trusted too far on later footage.
_MAX_OUTPUT_SLOPE = 1.1
_OUTPUT_DISCOUNT = 0.9


@dataclass(frozen=True)
class FittedUpsampling:
    """The results of `fit_upsampling`.

    Attributes:
        residual_variance: (blocks,). The variance of each noiseless observation that the latents do not explain.
        regression: The regression and the forecast.
        corrector: The corrector network's weights.
        quietest: Each fold's simulation at the lowest noise level.
    """

    residual_variance: Tensor
    regression: RegressionParameters
    corrector: Weights
    quietest: list[SimulatedFold]


def fit_upsampling(folds: list[Fold], generator: torch.Generator) -> FittedUpsampling:
    """Fit the regression at each noise level, and one corrector network on its errors at all of them."""
    low, middle, high = NOISE_LEVELS
    block_frames = sum(fold.observed.numel() for fold in folds)
    fits: dict[float, LevelFit] = {}
    training, held_out = [], []
    with bar("Learning what the factors miss", len(NOISE_LEVELS), "step") as progress:
        residual_variance = _residual_variance(folds)
        fitter = LevelFitter(folds, residual_variance, generator)
        # The middle level goes first, since it chooses the pooling for all. The lowest goes last, since it is returned.
        for noise in (middle, high, low):
            simulated: list[SimulatedFold] = []  # This frees the last level's.
            fits[noise], simulated = fitter.fit(noise)
            if noise == middle:
                forecast_weights = _forecast_weights(simulated)
            level = NOISE_LEVELS.index(noise)
            stride = math.ceil(block_frames / _MAX_EXAMPLE_BLOCKS[level])
            for one in simulated:
                cut = len(one.y) - max(1, round(_HELD_OUT_SHARE * len(one.y)))
                training += [one.corrector_examples(slice(0, cut, stride))] * _LEVEL_FREQUENCIES[level]
                # Only the later half of the held-out frames is scored, which is the furthest from those trained on.
                held_out.append(one.corrector_examples(slice((cut + len(one.y)) // 2, None, stride + 1)))
            progress.update()

    ordered = [fits[noise] for noise in NOISE_LEVELS]
    weights, weight_scales = Quantised.of(torch.stack([fit.solution.weights for fit in ordered]), (3,))
    regression = RegressionParameters(
        weights=weights,
        weight_scales=weight_scales,
        latent_gain=torch.stack([fit.solution.latent_gain for fit in ordered]),
        fine_gain=torch.stack([fit.fine_gain for fit in ordered]),
        forecast_weights=forecast_weights,
    )
    return FittedUpsampling(residual_variance, regression, _fit_corrector(training, held_out, generator), simulated)


def _residual_variance(folds: list[Fold]) -> Tensor:
    """Return each block's mean square of y - C x, where x comes from a first Kalman filter on the noiseless y."""
    variance = torch.cat([fold.observed.flatten(1) for fold in folds]).square().mean(0)
    R = observation_variance(_FIRST_RESIDUAL_SHARE * variance, 0)
    residuals = [fold.observed.flatten(1) - fold.kalman_latents(fold.observed, R) @ fold.C.T for fold in folds]
    return torch.cat(residuals).square().mean(0)


def _forecast_weights(simulated: list[SimulatedFold]) -> Tensor:
    """Return (lags, 2): the least-squares a and b in truth_(k + lag) = a estimate_k + b loadings @ A^lag x_k.

    A lag that is as long as the first fold gets half the weights of the lag before. A fold has at least two frames, so
    that is never the first lag.
    """
    rows: list[Tensor] = []
    for lag in FORECAST_LAGS:
        if lag >= len(simulated[0].y):
            rows.append(rows[-1] / 2)
            continue
        gram = simulated[0].y.new_zeros(3, 3)  # of the two predictors and the truth
        for one in (one for one in simulated if lag < len(one.y)):
            count = len(one.y) - lag
            starts = slice(0, count, max(1, count // _FORECAST_STARTS))
            ahead = one.latents[starts] @ torch.linalg.matrix_power(one.fold.A, lag).to(one.latents).T
            terms = [one.prediction[:, starts], one.fold.latent_image(ahead), one.fold.truth[:, lag:][:, starts]]
            flat = torch.stack(terms).flatten(1)
            gram += flat @ flat.T
        ridge = (_FORECAST_RIDGE * gram.trace() + 1e-6) * torch.eye(2, dtype=gram.dtype, device=gram.device)
        rows.append(torch.linalg.solve_ex(gram[:2, :2] + ridge, gram[:2, 2]).result)
    return torch.stack(rows)


def _fit_corrector(
    training: list[NetworkExamples], held_out: list[NetworkExamples], generator: torch.Generator
) -> Weights:
    """Train the corrector, and scale its last layer to fit the held-out frames, which switches a useless one off."""
    label = "Learning to sharpen"
    weights = dict(train_network(CORRECTOR_NETWORK, training, functional.mse_loss, _CORRECTOR_STEPS, generator, label))
    covariance = variance = weights["last"].new_zeros(())
    for examples in held_out:
        inputs, targets = examples.crop(slice(None))
        outputs = CORRECTOR_NETWORK(weights, inputs)
        covariance = covariance + (outputs * targets).sum()
        variance = variance + outputs.square().sum()
    gain = _OUTPUT_DISCOUNT * (covariance / variance.clamp_min(1e-12)).clamp(0, _MAX_OUTPUT_SLOPE)
    return weights | {name: gain * weights[name] for name in ("last", "last_bias")}
