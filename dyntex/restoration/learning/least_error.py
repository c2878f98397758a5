"""Learning the least-error estimate: the regression at each noise level, then its corrector."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.progress import bar
from ...texture.grids import BLOCK_AT_QUARTER
from ...texture.loadings import Quantised
from ..clean.noise_level import ORDERS, roughness
from ..estimate.corrector import UNIT, History, corrector_input
from ..estimate.regression import Features, Past, block_planes, linear_estimate, observation_variance
from ..network import Weights
from ..parameters import CORRECTOR_NETWORK, FORECAST_LAGS, NOISE_LEVELS, RegressionParameters
from .folds import Fold
from .networks import Examples, train_network
from .regression import Fit, Moments, choose_pooling, pool, regress

_STEPS = 400
_MOST_BLOCKS_KEPT = 4000  # for a larger frame, regressors are found twice and not held
_HELD_OUT = 0.15  # of each fold's frames, from its end
_EXAMPLE_BLOCKS = (2**19, 2**18, 2**17)  # the most blocks x frames that the corrector sees at each noise level
_CAUTION = 0.9  # held-out frames follow right after trained ones, which flatters the network


@dataclass(frozen=True)
class Tracked:
    """A fold as the latent filter and the regression see it at one noise level."""

    fold: Fold
    noise: float
    y: Tensor  # (frames, rows, columns), with noise
    x: Tensor  # (frames, factors)
    history: Tensor  # (frames, 10, rows, columns)
    linear: Tensor  # (blocks, frames, 48)

    def planes(self, blocks: Tensor) -> Tensor:
        return block_planes(blocks, self.y.shape[1])

    def corrector_input(self, frames: slice) -> Tensor:
        linear = self.planes(self.linear[:, frames])
        return corrector_input(linear, self.planes(self.fold.mean), self.history[frames], self.noise)

    def examples(self, frames: slice) -> Examples:
        error = self.planes(self.fold.truth[:, frames] - self.linear[:, frames])
        return Examples.of(self.corrector_input(frames), error / UNIT)


@dataclass(frozen=True)
class LeastError:
    regression: RegressionParameters
    corrector: Weights
    quietest: list[Tracked]  # the folds at the lowest noise level
    residual_variance: Tensor


@dataclass(frozen=True)
class _Level:
    fit: Fit
    fine_gain: Tensor


def _residual_variance(folds: list[Fold]) -> Tensor:
    """Of each block, from a first filter that distrusts the factors."""
    variance = torch.cat([fold.observed.flatten(1) for fold in folds]).square().mean(0)
    R = observation_variance(variance / 8, 0)
    residuals = [fold.observed.flatten(1) - fold.track(fold.observed, R) @ fold.C.T for fold in folds]
    return torch.cat(residuals).square().mean(0)


def roughness_variance(stretches: list[Tensor]) -> Tensor:
    """The mean square roughness of each order, (3, rows - 1, columns - 1), over stretches (frames, rows, columns)."""
    differences = (torch.cat([roughness(stretch, order) for stretch in stretches]) for order in ORDERS)
    return torch.stack([values.square().sum(0) / max(len(values), 1) for values in differences])


def _finest_octave(blocks: Tensor) -> Tensor:
    """Differences between neighbouring cells: the nearest evidence on detail smaller than a cell."""
    cells = blocks[:, ::4].unflatten(2, (3, BLOCK_AT_QUARTER, BLOCK_AT_QUARTER))
    return torch.cat([cells.diff(2, dim=3).flatten(), cells.diff(2, dim=4).flatten()])


def _forecast(tracked: list[Tracked]) -> Tensor:
    """For each lag, the least-squares weights of the last estimate and of the latent prediction."""
    rows: list[Tensor] = []
    for lag in FORECAST_LAGS:
        if lag >= len(tracked[0].x):
            rows.append(rows[-1] / 2)
            continue
        products = tracked[0].x.new_zeros(3, 3)
        for part in (part for part in tracked if lag < len(part.x)):
            starts = len(part.x) - lag
            now = slice(0, starts, max(1, starts // 8))
            ahead = part.fold.cells(part.x[now] @ torch.linalg.matrix_power(part.fold.A, lag).to(part.x).T)
            terms = torch.stack([part.linear[:, now], ahead, part.fold.truth[:, lag:][:, now]]).flatten(1)
            products += terms @ terms.T
        ridge = (1e-3 * products.trace() + 1e-6) * torch.eye(2, device=products.device)
        rows.append(torch.linalg.solve_ex(products[:2, :2] + ridge, products[:2, 2]).result)
    return torch.stack(rows)


class _Regressors(NamedTuple):
    features: Tensor
    latent: Tensor
    moments: Moments


class _Levels:
    """Fits the regression one noise level at a time. The pooling is chosen at the first, and serves all."""

    def __init__(self, folds: list[Fold], residual_variance: Tensor, generator: torch.Generator) -> None:
        self._folds = folds
        self._residual_variance = residual_variance
        self._generator = generator
        _, self._rows, columns = folds[0].observed.shape
        self._describe = Features((self._rows, columns), residual_variance.device)
        self._widths: Tensor | None = None
        self._keeps = len(residual_variance) <= _MOST_BLOCKS_KEPT

    def _regressed_on(self, fold: Fold, y: Tensor, x: Tensor) -> _Regressors:
        latent = fold.cells(x)
        past = Past()
        features = self._describe(torch.stack([past.push(frame) for frame in y]), latent)
        return _Regressors(features, latent, Moments.of(features, latent, fold.truth))

    def fit(self, noise: float) -> tuple[_Level, list[Tracked]]:
        inputs = []
        halves: dict[int, Moments] = {}  # of the even folds, and of the odd
        shared = own = self._residual_variance.new_zeros(())
        for number, fold in enumerate(self._folds):
            y = fold.observed + noise * torch.randn(fold.observed.shape, generator=self._generator).to(fold.C.device)
            x = fold.track(y, observation_variance(self._residual_variance, noise))
            found = self._regressed_on(fold, y, x)
            inputs.append((y, x, found if self._keeps else None))
            halves[number % 2] = halves[number % 2] + found.moments if number > 1 else found.moments
            octave = _finest_octave(found.latent)
            shared = shared + octave @ _finest_octave(fold.truth)
            own = own + octave @ octave
            del found

        if self._widths is None:
            self._widths = choose_pooling(halves[0], halves[1], self._rows)
        total = halves.pop(0) + halves.pop(1)
        tracked = []
        for fold in self._folds:
            y, x, kept = inputs.pop(0)
            features, latent, moments = kept or self._regressed_on(fold, y, x)
            history = History()
            unexplained = y - (x @ fold.C.T).view_as(y)
            planes = torch.stack([history.push(*pair) for pair in zip(y, unexplained, strict=True)])
            moments = total - moments  # the regression, too, has not seen this fold
            moments = pool(moments, self._rows, self._widths)
            tracked.append(Tracked(fold, noise, y, x, planes, linear_estimate(features, latent, *regress(moments))))
            del kept, features, latent, moments
        return _Level(
            regress(pool(total, self._rows, self._widths)),
            (shared / own.clamp_min(1e-6)).clamp(0, 1),
        ), tracked


def _fit_corrector(training: list[Examples], held_out: list[Examples], generator: torch.Generator) -> Weights:
    """Its output is scaled to fit the held-out frames, so a useless network is switched off."""
    weights = dict(
        train_network(CORRECTOR_NETWORK, training, functional.mse_loss, _STEPS, generator, "Learning to sharpen")
    )
    shared = own = weights["last"].new_zeros(())
    for examples in held_out:
        inputs, wanted = examples.patches(slice(None))
        correction = CORRECTOR_NETWORK(weights, inputs)
        shared = shared + (correction * wanted).sum()
        own = own + correction.square().sum()
    gain = _CAUTION * (shared / own.clamp_min(1e-12)).clamp(0, 1.1)
    return weights | {name: gain * weights[name] for name in ("last", "last_bias")}


def fit_least_error(folds: list[Fold], generator: torch.Generator) -> LeastError:
    low, middle, high = NOISE_LEVELS
    block_frames = sum(fold.observed.numel() for fold in folds)
    levels: dict[float, _Level] = {}
    training = []
    held_out = []
    with bar("Learning what the factors miss", len(NOISE_LEVELS), "step") as progress:
        residual_variance = _residual_variance(folds)
        fitter = _Levels(folds, residual_variance, generator)
        for noise in (middle, high, low):
            tracked: list[Tracked] = []  # frees the last level's
            levels[noise], tracked = fitter.fit(noise)
            if noise == middle:
                forecast = _forecast(tracked)
            stride = math.ceil(block_frames / _EXAMPLE_BLOCKS[NOISE_LEVELS.index(noise)])
            for part in tracked:
                cut = len(part.y) - max(1, round(_HELD_OUT * len(part.y)))
                training += [part.examples(slice(0, cut, stride))] * (1 if noise == high else 2)
                furthest = (cut + len(part.y)) // 2  # the later half of what is held out
                held_out.append(part.examples(slice(furthest, None, stride + 1)))
            progress.update()
    ordered = [levels[noise] for noise in NOISE_LEVELS]
    weights = Quantised.of(torch.stack([level.fit.weights for level in ordered]), (3,))
    regression = RegressionParameters(
        weights=weights.integers,
        weight_scales=weights.steps,
        latent_gain=torch.stack([level.fit.trust for level in ordered]),
        fine_gain=torch.stack([level.fine_gain for level in ordered]),
        forecast_weights=forecast,
    )
    return LeastError(regression, _fit_corrector(training, held_out, generator), tracked, residual_variance)
