"""Factor analysis of frames: frame = mean + x W + N(0, diag(psi)), x ~ N(0, I). Values are grey levels.

For fixed psi, the likelihood is highest when x spans the leading temporal singular vectors of the frames
scaled by psi^-1/2. A sample of the values settles that basis; one pass over all values then gives W and psi.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.cores import cores, limit_threads, parallel_map
from .._support.devices import float64_device

NOISE_FLOOR = 1 / 12  # the variance of rounding to whole grey levels
SKLEARN_ITERATIONS = 5
_ITERATIONS = 8
_GRAM_FRAMES = 1024  # beyond this a Gram matrix costs more than block power steps, whose cost is linear
_TILE = 2**21  # values converted to float at a time
_CACHED_TILE = 2**19  # the same for one CPU thread, which keeps them in its cache


@dataclass(frozen=True)
class FactorFit:
    mean: Tensor  # (values,)
    loadings: Tensor  # W (factors, values)
    noise_variance: Tensor  # psi (values,)
    latents: Tensor  # (frames, factors) float64, with mean 0 and covariance I
    explained_variance: float


def _columns(values: Tensor, tile: int = _TILE) -> list[slice]:
    width = max(256, tile // len(values))
    return [slice(start, start + width) for start in range(0, values.shape[1], width)]


def for_column_tiles(work: Callable[[slice], object], values: Tensor) -> None:
    """`work` on each run of the columns of `values`, with each core on runs of its own."""
    tiles = _columns(values, _CACHED_TILE if values.device.type == "cpu" else _TILE)
    threads = min(cores(), len(tiles))

    def share(first: int) -> None:
        for columns in tiles[first::threads]:
            work(columns)

    parallel_map(share, range(threads), values.device)


def _scaled(sample: Tensor, columns: slice, scale: Tensor) -> Tensor:
    tile = sample[:, columns].float()
    return tile.sub_(tile.mean(0)).mul_(scale[columns])


def gram(sample: Tensor, psi: Tensor) -> Tensor:
    """Inner products (frames, frames) of the centred frames under the metric 1/psi, in float64."""
    scale = psi.rsqrt()
    exact = float64_device(sample.device)
    total = torch.zeros(len(sample), len(sample), dtype=torch.float64, device=exact)
    for columns in _columns(sample):
        tile = _scaled(sample, columns, scale)
        total += (tile @ tile.T).to(exact)
    return total


def leading_eigenpairs(symmetric: Tensor, count: int) -> tuple[Tensor, Tensor]:
    with limit_threads(1):  # many short steps, each of which would wait for all threads
        values, vectors = torch.linalg.eigh(symmetric)
    return values.flip(0)[:count], vectors.flip(1)[:, :count]


def _power_step(sample: Tensor, psi: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """One block power step on the Gram matrix, without forming it, and the Nystrom eigenpairs it gives."""
    scale = psi.rsqrt()
    image = torch.zeros_like(basis)
    rows = basis.T.float().to(sample.device)
    for columns in _columns(sample):
        tile = _scaled(sample, columns, scale)
        image += (tile @ (rows @ tile).T).to(basis.device)
    values, vectors = leading_eigenpairs(basis.T @ image, basis.shape[1])
    U, s, _ = torch.linalg.svd(image @ vectors / values.clamp_min(1e-7 * values[0]).sqrt(), full_matrices=False)
    return s.square(), U


def fit_basis(sample: Tensor, factors: int, seed: int) -> tuple[Tensor, Tensor, list[float]]:
    """Maximum likelihood on sampled values (frames, values), by the fixed point that scikit-learn uses too.

    Returns the latents, psi, and each iteration's log-likelihood per value, for pixels in 0..1. There are
    fewer latents than `factors` if the rest would explain nothing but rounding.
    """
    count, values = sample.shape
    variance = torch.cat([sample[:, columns].float().var(0, correction=0) for columns in _columns(sample)])
    # A start with one psi for all is principal components. It keeps the first factors on what moves most.
    psi = variance.mean().clamp_min(NOISE_FLOOR).expand(values)
    trace: list[float] = []
    random = torch.randn(count, factors + 32, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    basis = torch.linalg.qr(random.to(float64_device(sample.device))).Q
    for _ in range(_ITERATIONS):
        if count <= _GRAM_FRAMES:
            energy, basis = leading_eigenpairs(gram(sample, psi), factors)
        else:
            energy, basis = _power_step(sample, psi, basis)
        signal = (energy[:factors] / count).clamp_min(1)
        rows = (basis[:, :factors] * ((1 - 1 / signal) / count).sqrt()).T.float().to(sample.device)
        ones = torch.ones_like(psi)
        explained = torch.cat([(rows @ _scaled(sample, c, ones)).square().sum(0) for c in _columns(sample)])
        deviance = float((psi.log() + variance / psi).sum()) + float((signal.log() + 1 - signal).sum())
        trace.append(math.log(255) - (deviance / values + math.log(2 * math.pi)) / 2)
        psi = (variance - explained).clamp_min(NOISE_FLOOR)
        if len(trace) > 1 and trace[-1] - trace[-2] < 1e-3:
            break
    factors = max(1, int(((signal > 1) & (energy[:factors] > 1e-7 * energy[0])).sum()))
    return whiten(basis[:, :factors])[0], psi, trace


def whiten(latents: Tensor) -> tuple[Tensor, Tensor]:
    """White latents z and the matrix T with z T = the centred latents."""
    centred = latents - latents.mean(0)
    Q, T = torch.linalg.qr(centred / math.sqrt(len(latents)))
    sign = torch.where(T.diagonal() < 0, -1, 1)
    return Q * sign * math.sqrt(len(latents)), T * sign[:, None]


def _accumulate(moments: Tensor, power: Tensor, rows: Tensor, batch: Tensor, origin: Tensor) -> None:
    def add(columns: slice) -> None:
        tile = batch[:, columns].float() - origin[columns]
        moments[:, columns].addmm_(rows, tile)
        power[columns] += tile.square_().sum(0)

    for_column_tiles(add, batch)


def fit_loadings(batches: Iterable[Tensor], latents: Tensor, device: torch.device) -> FactorFit:
    """Regress every value on the latents, in one pass over batches (frames, values)."""
    count = len(latents)
    start = 0
    design = (torch.cat([torch.ones_like(latents[:, :1]), latents], 1).T / count).float().to(device)
    for batch in batches:
        batch = batch.to(device)
        if start == 0:
            origin = batch[0].float().clone()  # near the mean, so that float32 sums of squares stay accurate
            moments = origin.new_zeros(len(design), len(origin))
            power = torch.zeros_like(origin)
        _accumulate(moments, power, design[:, start : start + len(batch)].contiguous(), batch, origin)
        start += len(batch)
    variance = (power / count - moments[0].square()).clamp_min(0)
    W = moments[1:]
    # Maximum likelihood leaves each factor's share of the noise in psi.
    psi = _unexplained(variance, W)
    signal = torch.stack([row.square().div_(psi).sum() for row in W])
    W *= (1 - 1 / signal.clamp_min(1.01)).sqrt()[:, None]
    return _factors(origin + moments[0], W, variance, latents)


def _unexplained(variance: Tensor, W: Tensor) -> Tensor:
    explained = torch.cat([W[:, columns].square().sum(0) for columns in _columns(W)])
    return (variance - explained).clamp_min(NOISE_FLOOR)


def _factors(mean: Tensor, W: Tensor, variance: Tensor, latents: Tensor) -> FactorFit:
    share = torch.stack([row.square().sum() for row in W]).sum() / variance.sum()
    return FactorFit(mean, W, _unexplained(variance, W), latents, min(1, float(share)))


def fit_sklearn(frames: Tensor, factors: int, seed: int) -> tuple[FactorFit, list[float]]:
    """The reference solver, on all frames (frames, values) at once."""
    import warnings

    from sklearn.decomposition import FactorAnalysis
    from sklearn.exceptions import ConvergenceWarning

    data = frames.cpu().numpy() / 255
    analysis = FactorAnalysis(factors, max_iter=SKLEARN_ITERATIONS, random_state=seed % 2**32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        latents, mixing = whiten(torch.from_numpy(analysis.fit_transform(data)))
    W = mixing.float() @ torch.from_numpy(255 * analysis.components_).float()
    mean = torch.from_numpy(255 * analysis.mean_)
    variance = torch.from_numpy(255**2 * data.var(0))
    return _factors(mean.float(), W, variance.float(), latents), [float(v) / data.size for v in analysis.loglike_]


in_tiles, leading = for_column_tiles, leading_eigenpairs  # TRANSITIONAL
