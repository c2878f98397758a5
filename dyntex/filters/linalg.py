"""Matrix operations for the filters.

Every function takes leading batch dimensions, and every tolerance is relative to its own matrix. A "root" of a
covariance P is any matrix L with L L' = P. Single large matrices on a CPU go through NumPy and SciPy, whose BLAS is up
to twice as fast as torch's there, unless gradients are wanted.
"""

import math
from functools import reduce

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from .._support.tensors import can_use_numpy

# From this side on, a matrix's arithmetic costs more than the call that asks for it. The methods for large matrices
# save arithmetic and add calls, so they are slower below it.
LARGE = 32
# From this side on, a CPU factors a batch faster by a Python loop over LAPACK than by torch, which takes 2.5 times as
# long at 128. Below it, the loop's calls cost more than they save.
_MIN_LOOPED_SIDE = 48

# A covariance may exceed the product of its two standard deviations by this factor, through round-off. A larger
# factor would let noise into the correlation matrix, and a smaller one would distrust exactly singular matrices.
_CORRELATION_SLACK = 1.001
# A variance that is only round-off is raised to this share of the largest variance, which is about 50 machine epsilons.
_ROUND_OFF_VARIANCE = 1e-14
# `scaled_inverse` takes singular values under this share of the largest for zero. A smaller share would invert
# round-off, and a larger one would drop real directions. It also drops rows shorter than `_TINY_NORM`, whose squares
# underflow.
_RANK_TOLERANCE = 1e-11
_TINY_NORM = 1e-140


def _is_for_numpy(*matrices: Tensor) -> bool:
    """Tell whether these are single large CPU matrices that need no gradients."""
    return matrices[0].shape[-1] >= LARGE and all(m.ndim == 2 for m in matrices) and can_use_numpy(*matrices)


def _is_batch_for_numpy(matrices: Tensor) -> bool:
    """Tell whether this is a batch of CPU matrices that need no gradients, and are each worth a call to LAPACK."""
    return matrices.ndim == 3 and matrices.shape[-1] >= _MIN_LOOPED_SIDE and can_use_numpy(matrices)


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply two matrices. Two equal batches go straight to `bmm`, which saves torch five reshaping calls."""
    return torch.bmm(left, right) if left.ndim == right.ndim == 3 and len(left) == len(right) else left @ right


def product(*matrices: Tensor) -> Tensor:
    """Multiply the matrices from left to right."""
    if _is_for_numpy(*matrices) or all(map(_is_batch_for_numpy, matrices)):
        return torch.from_numpy(reduce(np.matmul, map(Tensor.numpy, matrices)))
    return reduce(_matmul, matrices)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices (..., rows, columns) by vectors (..., columns), which gives (..., rows)."""
    return matrix @ vector if vector.ndim == 1 else _matmul(matrix, vector[..., None])[..., 0]


def cholesky(matrix: Tensor) -> tuple[Tensor, bool]:
    """Return the lower Cholesky factor, and whether the factorisation failed for any matrix of the batch."""
    if _is_for_numpy(matrix):
        lower, status = lapack.dpotrf(matrix.numpy().T, lower=True)
        return torch.from_numpy(lower), status != 0 or not math.isfinite(lower[-1, -1])
    root, info = torch.linalg.cholesky_ex(matrix)
    return root, bool(info.any())


def cholesky_each(matrices: Tensor, in_place: bool = False) -> tuple[Tensor, Tensor]:
    """Return the lower Cholesky factors of symmetric matrices, and a status for each, which is zero on success.

    With `in_place`, the matrices may be overwritten, and the factors may hold anything above their diagonals.
    """
    if not _is_batch_for_numpy(matrices):
        return torch.linalg.cholesky_ex(matrices)
    values = matrices.detach().numpy()
    # The transposes of a C-ordered array have LAPACK's layout, so each is factored where it is.
    roots = (np.ascontiguousarray(values) if in_place else values.copy()).mT
    status = [lapack.dpotrf(root, lower=True, clean=not in_place, overwrite_a=True)[1] for root in roots]
    return torch.from_numpy(roots), torch.tensor(status, dtype=torch.int32)


def cholesky_with_margin(covariance: Tensor, bounds: Tensor, in_place: bool = False) -> tuple[Tensor, Tensor]:
    """Return the lower Cholesky factor L, and how far its pivots stand above round-off. No device is waited for.

    `bounds` (..., n) are such that no term summed into covariance[i, j] exceeded bounds[i] bounds[j]. The margin (...)
    is min_i L[i, i] / bounds[i], so the relative error of the least certain pivot is about eps / margin^2. The margin
    is zero or NaN where the factorisation failed. `in_place` is as for `cholesky_each`.
    """
    if _is_for_numpy(covariance):
        root, failed = cholesky(covariance)
        return root, (diagonal(root) / bounds).amin(-1) * (not failed)
    root, info = cholesky_each(covariance, in_place)
    return root, (diagonal(root) / bounds).amin(-1) * (info == 0)


def inverse_root(root: Tensor) -> Tensor:
    """Invert a lower triangular matrix."""
    if _is_for_numpy(root):
        return torch.from_numpy(lapack.dtrtri(root.numpy(), lower=True)[0])
    return torch.linalg.solve_triangular(root, eye_like(root), upper=False)


def inverse_from_root(root: Tensor) -> Tensor:
    """Return (L L')^-1, for the lower triangular L = `root`."""
    if not _is_batch_for_numpy(root):
        whitener = inverse_root(root)
        return product(whitener.mT, whitener)
    # LAPACK fills the lower triangle alone, and leaves the root's zeros above it.
    lower = torch.from_numpy(np.stack([lapack.dpotri(one, lower=True)[0] for one in root.detach().numpy()]))
    inverse = lower + lower.mT
    diagonal(inverse).mul_(0.5)
    return inverse


def solve_with_root(root: Tensor, columns: Tensor) -> Tensor:
    """Return (L L')^-1 columns, for the lower triangular L = `root`."""
    if _is_for_numpy(root, columns):
        return torch.cholesky_solve(columns, root)  # SciPy's solvers would keep other threads waiting for the GIL.
    if root.shape[-1] >= LARGE:
        half = torch.linalg.solve_triangular(root, columns, upper=False)
        return torch.linalg.solve_triangular(root.mT, half, upper=True)
    whitener = inverse_root(root)  # On many small matrices, products are quicker than a second solve.
    return _matmul(whitener.mT, _matmul(whitener, columns))


def eye_like(matrix: Tensor) -> Tensor:
    """Return one identity matrix with as many columns as `matrix`, in its dtype and on its device."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    """Return a view (..., n) of the diagonal."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    """Return the trace (...) of each matrix."""
    return diagonal(matrix).sum(-1)


def symmetric(matrix: Tensor) -> Tensor:
    """Return the symmetric part, (M + M') / 2."""
    return (matrix + matrix.mT).mul_(0.5)


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """Return outer inner outer', made exactly symmetric."""
    return symmetric(product(outer, inner, outer.mT))


def spectral_radius(A: Tensor) -> float:
    """Return the largest modulus of any eigenvalue, over the whole batch."""
    return float(torch.linalg.eigvals(A.detach().cpu().double()).abs().max())


def sqrt_psd(matrix: Tensor) -> Tensor:
    """Return the symmetric root of a positive semidefinite matrix.

    Eigenvalues below 4 n eps of the largest, which is the error of `eigh`, count as zero. A null space then stays one.
    """
    values, vectors = torch.linalg.eigh(matrix)
    nonzero = values > values[..., -1:] * (4 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps)
    return (vectors * (values * nonzero).sqrt()[..., None, :]) @ vectors.mT


def factor(covariance: Tensor) -> Tensor:
    """Return a square root L of a covariance that may be singular.

    L is the symmetric root of the correlation matrix, with its rows scaled by the standard deviations. So states in
    very different units keep their precision. L is also continuous in its input, unlike a root from pivoting or from
    eigenvectors, so a seed gives the same noise on every device.
    """
    variance = diagonal(covariance).clamp_min(0)
    deviation = variance.sqrt()
    # A variance that is only round-off may come with covariances that imply a correlation far above 1. Such a state
    # gets a larger scale, so that it cannot spoil the root of the other states.
    consistent = covariance.abs() <= _CORRELATION_SLACK * deviation[..., :, None] * deviation[..., None, :]
    least = _ROUND_OFF_VARIANCE * variance.amax(-1, keepdim=True)
    scale = torch.where(consistent.all(-1), deviation, torch.maximum(variance, least).sqrt())
    inverse = torch.where(variance > 0, 1 / scale, 0)
    return scale[..., :, None] * sqrt_psd(covariance * inverse[..., :, None] * inverse[..., None, :])


def triangular(wide: Tensor) -> Tensor:
    """Return the lower triangular L with L L' = wide wide' and no negative diagonal entry, by a QR decomposition."""
    rows, columns = wide.shape[-2:]
    if columns < rows:
        wide = torch.nn.functional.pad(wide, (0, rows - columns))
    if wide.ndim == 2 and can_use_numpy(wide):  # For a small matrix, LAPACK takes a quarter of torch's time.
        # dgeqrfp would give the positive diagonal itself, but returns NaN for entries near the underflow threshold.
        lower = lapack.dgeqrf(wide.detach().numpy().T)[0][:rows].T
        return torch.from_numpy(lower * np.where(lower.diagonal() < 0, -1.0, 1.0)).tril()
    upper = torch.linalg.qr(wide.mT, mode="r").R
    return upper.mT * torch.where(diagonal(upper) < 0, -1, 1)[..., None, :]


def scaled_inverse(matrix: Tensor) -> Tensor:
    """Return a generalised inverse X, with matrix X matrix = matrix, whose rank does not depend on the rows' units.

    It is the pseudo-inverse of the matrix with its rows scaled to length 1, scaled back.
    """
    scales = row_scales(matrix)
    return torch.linalg.pinv(matrix * scales, rtol=_RANK_TOLERANCE) * scales.mT


def row_scales(matrix: Tensor) -> Tensor:
    """Return the factors (..., rows, 1) that give each row the length 1, or zero for a row that is next to nothing."""
    norms = row_norms(matrix)
    return torch.where(norms > _TINY_NORM, 1 / norms, 0)


def row_norms(matrix: Tensor) -> Tensor:
    """Return the length (..., rows, 1) of each row. For a root of a covariance, these are the standard deviations."""
    return torch.linalg.vector_norm(matrix, dim=-1, keepdim=True)


def side_by_side(*blocks: Tensor) -> Tensor:
    """Return the block matrix [first, second, ...], broadcasting the batch dimensions."""
    if all(block.ndim == 2 for block in blocks):
        return torch.cat(blocks, -1)
    batch = max((block.shape[:-2] for block in blocks), key=len)
    return torch.cat([block.expand(*batch, *block.shape[-2:]) for block in blocks], -1)


def stacked(*blocks: Tensor) -> Tensor:
    """Return the block matrix [first; second; ...], broadcasting the batch dimensions."""
    return side_by_side(*(block.mT for block in blocks)).mT
