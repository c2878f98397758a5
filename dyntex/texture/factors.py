"""Factor analysis of frames by maximum likelihood: frame = mean + x W + N(0, diag(psi)), with latents x ~ N(0, I).

A frame is a flat row of *values*, one for each pixel and colour, in grey levels. For a fixed psi, the likelihood is
highest when the latents of the training frames span the leading left singular vectors of the centred frames, scaled by
psi^-1/2. There are far more values than frames, so a random sample of the values settles those vectors (`fit_latents`).
One pass over all values then gives W and psi by regression (`fit_loadings`).

W holds the *loadings*, one frame for each factor, and psi is the noise variance of each value. Latents are *white* if
they have mean 0 and covariance I over the frames. The *energy* of a factor is a sum of squares, such as an eigenvalue
of the Gram matrix.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.cores import cores, limit_threads, parallel_map
from .._support.devices import float64_device

NOISE_FLOOR = 1 / 12  # psi is never below the variance of rounding to whole grey levels. At 0, 1 / psi would blow up.
SKLEARN_ITERATIONS = 5  # `fit_sklearn` stops after this many, since each takes many seconds on full-size frames.

# The iteration stops after this many steps, or when the log-likelihood of a value gains less than this. Further steps
# cost as much as the first, and hardly change the model.
_MAX_ITERATIONS = 8
_MIN_LIKELIHOOD_GAIN = 1e-3
# Beyond this many frames, a Gram matrix and its eigenvectors cost more than block power steps, whose cost is linear.
_MAX_GRAM_FRAMES = 1024
_OVERSAMPLING = 32  # The power steps carry this many spare vectors. With fewer, the last factors converge slowly.
_NEGLIGIBLE_ENERGY = 1e-7  # An eigenvalue below this share of the largest is round-off of float32.
_MIN_SIGNAL_TO_NOISE = 1.01  # A factor that is no stronger than the noise is shrunk to a tenth, and not to nothing.

# Frames are converted to float32 in tiles of about this many values, which bounds the memory. A CPU thread takes
# smaller tiles, which stay in its cache. A tile has at least so many columns, or matrix products become slow.
_TILE_VALUES = 2**21
_CACHED_TILE_VALUES = 2**19
_MIN_TILE_COLUMNS = 256


@dataclass(frozen=True)
class FactorFit:
    """A fitted factor analysis of flat frames."""

    mean: Tensor  # (values,)
    loadings: Tensor  # W, (factors, values)
    noise_variance: Tensor  # psi, (values,)
    latents: Tensor  # those of the training frames, float64 (frames, factors), with mean 0 and covariance I
    explained_variance: float  # the share of the training frames' variance that the factors explain


def _column_tiles(values: Tensor, tile_values: int = _TILE_VALUES) -> list[slice]:
    """Split the columns of the matrix `values` into slices that hold about `tile_values` entries each."""
    width = max(_MIN_TILE_COLUMNS, tile_values // len(values))
    return [slice(start, start + width) for start in range(0, values.shape[1], width)]


def for_column_tiles(work: Callable[[slice], object], values: Tensor) -> None:
    """Call `work` with slices that together cover the columns of the matrix `values`, on all cores at once."""
    tiles = _column_tiles(values, _CACHED_TILE_VALUES if values.device.type == "cpu" else _TILE_VALUES)
    threads = min(cores(), len(tiles))

    def work_on_share(thread: int) -> None:
        for columns in tiles[thread::threads]:
            work(columns)

    parallel_map(work_on_share, range(threads), values.device)


def _standardised(sample: Tensor, columns: slice, scale: Tensor) -> Tensor:
    """Return some columns of uint8 `sample` in float32, less their means over the frames, and times their `scale`."""
    tile = sample[:, columns].float()
    return tile.sub_(tile.mean(0)).mul_(scale[columns])


def gram(sample: Tensor, psi: Tensor) -> Tensor:
    """Return the Gram matrix Y psi^-1 Y', float64 (frames, frames), where Y is uint8 `sample` less its mean frame."""
    scale = psi.rsqrt()
    exact = float64_device(sample.device)
    total = torch.zeros(len(sample), len(sample), dtype=torch.float64, device=exact)
    for columns in _column_tiles(sample):
        tile = _standardised(sample, columns, scale)
        total += (tile @ tile.T).to(exact)
    return total


def leading_eigenpairs(symmetric: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` largest eigenvalues of a symmetric matrix, in falling order, and their vectors as columns."""
    with limit_threads(1):  # The algorithm takes many short steps, each of which would wait for all threads.
        values, vectors = torch.linalg.eigh(symmetric)
    return values.flip(0)[:count], vectors.flip(1)[:, :count]


def _power_step(sample: Tensor, psi: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Improve an orthonormal `basis` B (frames, k) of the leading eigenvectors of the Gram matrix G, without forming G.

    The result is the k eigenvalues and eigenvectors of the Nystrom approximation (G B) (B' G B)^-1 (G B)' of G.
    """
    scale = psi.rsqrt()
    image = torch.zeros_like(basis)
    rows = basis.T.float().to(sample.device)
    for columns in _column_tiles(sample):
        tile = _standardised(sample, columns, scale)
        image += (tile @ (rows @ tile).T).to(basis.device)
    values, vectors = leading_eigenpairs(basis.T @ image, basis.shape[1])
    root = image @ vectors / values.clamp_min(_NEGLIGIBLE_ENERGY * values[0]).sqrt()
    U, s, _ = torch.linalg.svd(root, full_matrices=False)
    return s.square(), U


def fit_latents(sample: Tensor, factors: int, seed: int) -> tuple[Tensor, Tensor, list[float]]:
    """Fit factor analysis to sampled values, uint8 (frames, values), by the iteration that scikit-learn uses too.

    Each step takes the leading eigenvalues l (divided by the number of frames N) and eigenvectors U of the Gram matrix
    for the current psi. The best loadings for that psi are W = sqrt((1 - 1 / l) / N) U' Y, and psi becomes the variance
    that they leave.

    Returns:
        White latents (frames, factors), the sampled values' psi, and each step's log-likelihood per value, for values
        scaled to run from 0 to 1. There are fewer latents than `factors` if the rest would explain only rounding.
    """
    count, values = sample.shape
    tiles = _column_tiles(sample)
    variance = torch.cat([sample[:, columns].float().var(0, correction=0) for columns in tiles])
    # With one psi for all values, the first step is a PCA. That keeps the first factors on what moves most.
    psi = variance.mean().clamp_min(NOISE_FLOOR).expand(values)
    generator = torch.Generator().manual_seed(seed)
    random = torch.randn(count, factors + _OVERSAMPLING, generator=generator, dtype=torch.float64)
    basis = torch.linalg.qr(random.to(float64_device(sample.device))).Q
    trace: list[float] = []
    for _ in range(_MAX_ITERATIONS):
        if count <= _MAX_GRAM_FRAMES:
            energy, basis = leading_eigenpairs(gram(sample, psi), factors)
        else:
            energy, basis = _power_step(sample, psi, basis)
        signal = (energy[:factors] / count).clamp_min(1)  # This is l, each factor's variance in units of the noise.
        to_loadings = (basis[:, :factors] * ((1 - 1 / signal) / count).sqrt()).T.float().to(sample.device)
        unscaled = torch.ones_like(psi)
        explained = torch.cat([(to_loadings @ _standardised(sample, tile, unscaled)).square().sum(0) for tile in tiles])
        # This is log det(V) + tr(V^-1 S), for the model's covariance V = W' W + psi and the sample's covariance S.
        deviance = float((psi.log() + variance / psi).sum()) + float((signal.log() + 1 - signal).sum())
        # Dividing the values by 255 multiplies their density by 255, which adds log(255).
        trace.append(math.log(255) - (deviance / values + math.log(2 * math.pi)) / 2)
        psi = (variance - explained).clamp_min(NOISE_FLOOR)
        if len(trace) > 1 and trace[-1] - trace[-2] < _MIN_LIKELIHOOD_GAIN:
            break
    factors = max(1, int(((signal > 1) & (energy[:factors] > _NEGLIGIBLE_ENERGY * energy[0])).sum()))
    return whiten(basis[:, :factors])[0], psi, trace


def whiten(latents: Tensor) -> tuple[Tensor, Tensor]:
    """Return z with mean 0 and covariance I, and the triangular T for which z T is `latents` (frames, n), centred."""
    centred = latents - latents.mean(0)
    Q, T = torch.linalg.qr(centred / math.sqrt(len(latents)))
    sign = torch.where(T.diagonal() < 0, -1, 1)  # A positive diagonal makes the result the same on every device.
    return Q * sign * math.sqrt(len(latents)), T * sign[:, None]


def _accumulate(moments: Tensor, squares: Tensor, weights: Tensor, batch: Tensor, origin: Tensor) -> None:
    """For Y = batch - origin, add weights @ Y to `moments` and the column sums of Y^2 to `squares`."""

    def add(columns: slice) -> None:
        tile = batch[:, columns].float() - origin[columns]
        moments[:, columns].addmm_(weights, tile)
        squares[columns] += tile.square_().sum(0)

    for_column_tiles(add, batch)


def fit_loadings(batches: Iterable[Tensor], latents: Tensor, device: torch.device) -> FactorFit:
    """Regress every value on a constant and the white `latents`, in one pass over batches of frames (frames, values).

    The regressors are orthonormal, so each coefficient is just the mean over the frames of a regressor times a value.
    """
    count = len(latents)
    weights = (torch.cat([torch.ones_like(latents[:, :1]), latents], 1).T / count).float().to(device)
    start = 0
    for batch in batches:
        batch = batch.to(device)
        if start == 0:
            origin = batch[0].float().clone()  # It is near the mean, so sums of squares stay accurate in float32.
            moments = origin.new_zeros(len(weights), len(origin))
            squares = torch.zeros_like(origin)
        _accumulate(moments, squares, weights[:, start : start + len(batch)].contiguous(), batch, origin)
        start += len(batch)
    variance = (squares / count - moments[0].square()).clamp_min(0)
    W = moments[1:]
    # The regression also takes up the noise along each factor. Maximum likelihood leaves that in psi, by shrinking each
    # row of W by sqrt(1 - 1 / l), where l is its energy in units of the noise.
    psi = _unexplained(variance, W)
    signal = torch.stack([row.square().div_(psi).sum() for row in W])
    W *= (1 - 1 / signal.clamp_min(_MIN_SIGNAL_TO_NOISE)).sqrt()[:, None]
    return _factor_fit(origin + moments[0], W, variance, latents)


def _unexplained(variance: Tensor, W: Tensor) -> Tensor:
    """Return psi: each value's total variance, less what the loadings W (factors, values) explain."""
    explained = torch.cat([W[:, columns].square().sum(0) for columns in _column_tiles(W)])
    return (variance - explained).clamp_min(NOISE_FLOOR)


def _factor_fit(mean: Tensor, W: Tensor, variance: Tensor, latents: Tensor) -> FactorFit:
    """Complete a fit with psi and the explained share of `variance`, which is each value's total variance."""
    share = torch.stack([row.square().sum() for row in W]).sum() / variance.sum()
    return FactorFit(mean, W, _unexplained(variance, W), latents, min(1, float(share)))


def fit_sklearn(frames: Tensor, factors: int, seed: int) -> tuple[FactorFit, list[float]]:
    """Fit uint8 frames (frames, values) all at once with scikit-learn, and return the log-likelihoods per value too."""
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
    trace = [float(total) / data.size for total in analysis.loglike_]
    return _factor_fit(mean.float(), W, variance.float(), latents), trace
