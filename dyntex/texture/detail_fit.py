"""Learning the local stage from out-of-fold frames.

The factors fit their own training frames far better than new ones. So the clip is split in time, the factors
are fitted again without each part, and the stage learns from how the latent filter does on that part.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.progress import bar
from ..filters.riccati import Riccati
from ..filters.sensor import Sensors
from . import detail as stage
from .camera import observe_cells
from .detail import ACROSS, FORECAST_LAGS, LINEAR_FEATURES, NOISE_LEVELS, OUTPUTS, Detail
from .detail_network import Examples, train_network
from .dynamics import fit_dynamics
from .factors import gram, leading
from .noise_level import roughness
from .survey import Survey

_FOLDS = 5
_BLOCK_FRAMES = 2**20  # the most blocks x frames that are learned from
_EXAMPLES = 2**17  # for the network, at each noise level
_RIDGE = 0.005
_SHARE_OF_ALL = 0.05  # of the whole picture's statistics in each block's, for parts that never moved
# Candidate Gaussian widths (rows, columns), in blocks, over which neighbours' statistics are pooled.
_POOLINGS = ((0.01, 0.01), (0.6, 0.6), (0.5, 3.0), (0.01, 16.0), (3.0, 0.5), (2.0, 2.0), (16.0, 16.0))


@dataclass(frozen=True)
class _Fold:
    """Consecutive frames, and a model that has not seen them. Both are centred on that model's mean."""

    truth: Tensor  # (blocks, frames, 48)
    observed: Tensor  # (frames, rows, columns), without noise
    mean: Tensor  # (blocks, 1, 48)
    loadings: Tensor  # (factors, blocks, 48)
    A: Tensor
    C: Tensor

    def track(self, y: Tensor, R: Tensor) -> Tensor:
        """Kalman states, with the gain that a dozen steps reach: exact convergence is not worth its time here."""
        riccati = Riccati(Sensors(stage.cautious_system(self.A, self.C, R)))
        step = [riccati.step(k, np.ones(1, bool)) for k in range(12)][-1]
        assert step.update is not None
        projection, gain = step.update.sensor.projection, step.update.gain.T
        gain, closed_loop = gain if projection is None else projection @ gain, step.closed_loop.T
        x, closed_loop = y.flatten(1) @ gain.float().to(y.device), closed_loop.float().to(y.device)
        for k in range(1, len(x)):
            x[k] += x[k - 1] @ closed_loop
        return x

    def cells(self, x: Tensor) -> Tensor:
        return (x @ self.loadings.flatten(1)).unflatten(1, (-1, OUTPUTS)).transpose(0, 1).contiguous()


def _folds(found: Survey, psi: Tensor, factors: int) -> list[_Fold]:
    count, blocks = len(found.cells), found.cells[0].size // OUTPUTS
    longest = min(max(_BLOCK_FRAMES // blocks, 300), 1024) // _FOLDS
    parts = [part[:longest] for part in np.array_split(np.arange(count), min(_FOLDS, count // 2))]
    used, device = np.concatenate(parts), psi.device
    products = gram(torch.from_numpy(found.sample[used]).to(device), psi)
    cells = torch.from_numpy(found.cells[used]).to(device)
    observed = torch.cat([observe_cells(some.float()) for some in cells.split(32)])
    values = stage.to_blocks(cells).transpose(0, 1).contiguous().float()
    folds = []
    for part in parts:
        held = np.isin(used, part)
        own = slice(int(held.argmax()), int(held.argmax()) + len(part))
        others = torch.from_numpy(np.flatnonzero(~held)).to(products.device)
        inner = products[others][:, others]
        inner = inner - inner.mean(0) - inner.mean(1, keepdim=True) + inner.mean()
        latents = leading(inner, min(factors, len(others) - 1))[1] * len(others) ** 0.5
        latents = latents - latents.mean(0)
        joined = torch.from_numpy(np.flatnonzero(np.diff(used[~held]) == 1)).to(products.device)
        design = products.new_zeros(len(used), 1 + latents.shape[1])
        design[others] = torch.cat([torch.ones_like(latents[:, :1]), latents], 1) / len(others)
        rows = design.T.float().to(device)
        fitted, seen = (rows @ values.flatten(1)).unflatten(1, (blocks, OUTPUTS)), rows @ observed.flatten(1)
        folds.append(
            _Fold(
                truth=(values[own] - fitted[0]).transpose(0, 1).contiguous(),
                observed=observed[own] - seen[0].view_as(observed[0]),
                mean=fitted[0, :, None],
                loadings=fitted[1:],
                A=fit_dynamics(latents, joined),
                C=seen[1:].T,
            )
        )
    return folds


def _unexplained(folds: list[_Fold]) -> tuple[Tensor, Tensor]:
    """Each block's residual and innovation variance, from a first filter that distrusts the factors."""
    variance = torch.cat([fold.observed.flatten(1) for fold in folds]).square().mean(0)
    residuals, innovations = [], []
    for fold in folds:
        x, y = (fold.track(fold.observed, stage.observation_variance(variance / 8, 0)), fold.observed.flatten(1))
        residuals.append(y - x @ fold.C.T)
        innovations.append(y[1:] - x[:-1] @ (fold.C @ fold.A.to(fold.C)).T)
    return torch.cat(residuals).square().mean(0), torch.cat(innovations).square().mean(0)


def _moments(features: Tensor, latent: Tensor, truth: Tensor) -> Tensor:
    """Per block, flattened: X'X, X'latent, X'truth, and the latent's products with itself and the truth."""
    X = features[..., :LINEAR_FEATURES]
    flat = latent.flatten(1)[:, None]
    parts = [X.mT @ X, X.mT @ latent, X.mT @ truth, flat @ flat.mT, flat @ truth.flatten(1)[..., None]]
    return torch.cat([part.flatten(1) for part in parts], 1)


def _unpack(moments: Tensor) -> list[Tensor]:
    *matrices, own, cross = moments.split([LINEAR_FEATURES**2, *[LINEAR_FEATURES * OUTPUTS] * 2, 1, 1], 1)
    return [matrix.unflatten(1, (LINEAR_FEATURES, -1)) for matrix in matrices] + [own[:, 0], cross[:, 0]]


def _regress(moments: Tensor, rows: int, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Ridge weights and the trust in the latent filter, from moments pooled over nearby blocks."""

    def kernel(size: int, width: Tensor) -> Tensor:
        places = torch.arange(size, device=moments.device)
        weights = torch.exp(-((places[:, None] - places) / width).square().clamp_max(60) / 2)
        return weights / weights.sum(1, keepdim=True)

    columns = len(moments) // rows
    pooled = kernel(columns, widths[1]) @ (kernel(rows, widths[0]) @ moments.view(rows, -1)).view(rows, columns, -1)
    XX, XL, XT, LL, LT = _unpack(pooled.flatten(0, 1).add_(moments.mean(0), alpha=_SHARE_OF_ALL))
    diagonal = XX.diagonal(dim1=1, dim2=2)
    diagonal += _RIDGE * diagonal.mean(1, keepdim=True) + 1e-3
    inverse = torch.linalg.inv_ex(XX).inverse
    to_latent, to_truth = inverse @ XL, inverse @ XT
    trust = (LT - (XL * to_truth).sum((1, 2))) / (LL - (XL * to_latent).sum((1, 2))).clamp_min(1e-3)
    trust = trust.clamp(0, 1)
    return to_truth - trust[:, None, None] * to_latent, trust


def _choose_pooling(training: Tensor, held_out: Tensor, rows: int) -> Tensor:
    XX, XL, XT, LL, LT = _unpack(held_out)
    candidates, errors = torch.tensor(_POOLINGS).to(training.device), []
    for widths in candidates:
        w, t = _regress(training, rows, widths)
        errors.append((w * (XX @ w + 2 * t[:, None, None] * XL - 2 * XT)).sum() + (t * (t * LL - 2 * LT)).sum())
    return candidates.index_select(0, torch.stack(errors).argmin()[None])[0]


def _finest_octave(blocks: Tensor) -> Tensor:
    """Differences between neighbouring cells: the nearest evidence on detail smaller than a cell."""
    cells = blocks[:, ::4].unflatten(2, (3, ACROSS, ACROSS))
    return torch.cat([cells.diff(2, dim=3).flatten(), cells.diff(2, dim=4).flatten()])


def _forecast(folds: list[_Fold], states: list[Tensor], estimates: list[Tensor]) -> Tensor:
    """For each lag, the least-squares weights of the last estimate and of the latent prediction."""
    rows = []
    for lag in FORECAST_LAGS:
        products = states[0].new_zeros(3, 3)
        for fold, x, estimate in zip(folds, states, estimates, strict=True):
            if lag < len(x):
                now = slice(0, len(x) - lag, max(1, (len(x) - lag) // 8))
                ahead = fold.cells(x[now] @ torch.linalg.matrix_power(fold.A, lag).to(x).T)
                terms = torch.stack([estimate[:, now], ahead, fold.truth[:, lag:][:, now]]).flatten(1)
                products += terms @ terms.T
        if lag < len(states[0]):
            ridge = (1e-3 * products.trace() + 1e-6) * torch.eye(2, device=products.device)
            rows.append(torch.linalg.solve_ex(products[:2, :2] + ridge, products[:2, 2]).result)
        else:
            rows.append(rows[-1] / 2)
    return torch.stack(rows)


def fit_detail(found: Survey, psi: Tensor, factors: int, seed: int) -> Detail:
    """`psi` belongs to the survey's sampled values, and sets the device."""
    device, generator = psi.device, torch.Generator().manual_seed(seed)
    with bar("Learning what the factors miss", 2 + len(NOISE_LEVELS), "step") as progress:
        folds = _folds(found, psi, factors)
        residual_variance, innovation_variance = _unexplained(folds)
        _, rows, columns = folds[0].observed.shape
        describe = stage.Features(rows, columns, device)
        progress.update()
        levels: dict[float, list[Tensor]] = {}
        examples = Examples(folds[0].truth.device, generator)
        widths = forecast = None
        # The middle level goes first: what is chosen there serves all three.
        for noise in sorted(NOISE_LEVELS, key=lambda level: level != NOISE_LEVELS[1]):
            states, inputs, halves, fine = [], [], [0.0 * psi[0], 0.0 * psi[0]], psi.new_zeros(2)
            for index, fold in enumerate(folds):
                y = fold.observed + noise * torch.randn(fold.observed.shape, generator=generator).to(device)
                states.append(fold.track(y, stage.observation_variance(residual_variance, noise)))
                past, latent = stage.Past(), fold.cells(states[-1])
                features = describe(torch.stack([past.push(frame) for frame in y]), latent)
                inputs.append((features, latent))
                halves[index % 2] = halves[index % 2] + _moments(features, latent, fold.truth)
                octave = _finest_octave(latent)
                fine += torch.stack([octave @ _finest_octave(fold.truth), octave @ octave])
            widths = _choose_pooling(halves[0], halves[1], rows) if widths is None else widths
            weights, trust = _regress(halves[0] + halves[1], rows, widths)
            estimates = []
            for fold in folds:
                features, latent = inputs.pop(0)
                estimates.append(stage.linear_estimate(features, latent, weights, trust))
                examples.add(features, estimates[-1], fold.truth, fold.mean, noise, _EXAMPLES // len(folds))
            forecast = _forecast(folds, states, estimates) if forecast is None else forecast
            step = torch.stack([(e[:, 1::4] - e[:, :-1:4]).square().mean() for e in estimates]).mean().sqrt()
            levels[noise] = [weights.half().float(), trust, (fine[0] / fine[1].clamp_min(1e-6)).clamp(0, 1), step]
            del estimates
            progress.update()
        rough = [torch.cat([roughness(fold.observed, order) for fold in folds]) for order in range(3)]
        del folds
        layers = train_network(examples)
    assert forecast is not None
    weights, trust, fine_gain, usual_step = map(torch.stack, zip(*map(levels.__getitem__, NOISE_LEVELS), strict=True))
    roughness_variance = torch.stack([r.square().sum(0) / max(len(r), 1) for r in rough])
    variances = residual_variance, innovation_variance, roughness_variance
    return Detail(*variances, weights, trust, fine_gain, usual_step, forecast, *layers)
