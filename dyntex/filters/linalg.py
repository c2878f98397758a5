"""Matrix kernels. All take leading batch dimensions, and every tolerance is relative to its matrix."""

import math
from functools import reduce

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from .._support.tensors import all_true, can_use_numpy

LARGE = 32  # from this side on, arithmetic costs more than the call that asks for it


def _for_numpy(*matrices: Tensor) -> bool:
    return matrices[0].shape[-1] >= LARGE and all(m.ndim == 2 for m in matrices) and can_use_numpy(*matrices)


def product(*matrices: Tensor) -> Tensor:
    """From left to right, by the faster BLAS."""
    if _for_numpy(*matrices):
        return torch.from_numpy(reduce(lambda a, b: a @ b, (matrix.detach().numpy() for matrix in matrices)))
    return reduce(torch.matmul, matrices)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def cholesky(matrix: Tensor) -> tuple[Tensor, bool]:
    """The lower root, and whether it is known to have failed."""
    if _for_numpy(matrix):
        lower, status = lapack.dpotrf(matrix.detach().numpy().T, lower=True)
        return torch.from_numpy(lower), status != 0 or not math.isfinite(lower[-1, -1])
    root, info = torch.linalg.cholesky_ex(matrix)
    return root, all_true(info.any())


def inverse_root(root: Tensor) -> Tensor:
    """Of a lower triangular matrix."""
    if _for_numpy(root):
        return torch.from_numpy(lapack.dtrtri(root.detach().numpy(), lower=True)[0])
    return torch.linalg.solve_triangular(root, eye_like(root), upper=False)


def solve_with_root(root: Tensor, columns: Tensor) -> Tensor:
    """(root root')^-1 columns."""
    if _for_numpy(root, columns):
        return torch.cholesky_solve(columns, root)  # SciPy's solvers would keep other threads waiting for the GIL
    whitener = inverse_root(root)  # quicker than cholesky_solve on many small matrices
    return whitener.mT @ (whitener @ columns)


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT).mul_(0.5)


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer inner outer', exactly symmetric."""
    return symmetric(product(outer, inner, outer.mT))


def spectral_radius(A: Tensor) -> float:
    return float(torch.linalg.eigvals(A.detach().cpu().double()).abs().max())


def sqrt_psd(matrix: Tensor) -> Tensor:
    """The symmetric root. Eigenvalues at round-off level count as zero, so a null space stays one."""
    values, vectors = torch.linalg.eigh(matrix)
    live = values > values[..., -1:] * (4 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps)
    return (vectors * (values * live).sqrt()[..., None, :]) @ vectors.mT


def factor(covariance: Tensor) -> Tensor:
    """A square L with L L' = covariance, which may be singular.

    L is the root of the correlation matrix, scaled back: states in very different units keep their
    precision, and L is continuous in its input, so a seed means the same thing on every device.
    """
    variance = diagonal(covariance).clamp_min(0)
    # A variance that is mere round-off may come with covariances that it cannot have. It is then given no say.
    deviation = variance.sqrt()
    possible = covariance.abs() <= 1.001 * deviation[..., :, None] * deviation[..., None, :]
    least = 1e-14 * variance.amax(-1, keepdim=True)
    scale = torch.where(possible.all(-1), deviation, torch.maximum(variance, least).sqrt())
    inverse = torch.where(variance > 0, 1 / scale, 0)
    return scale[..., :, None] * sqrt_psd(covariance * inverse[..., :, None] * inverse[..., None, :])


def triangular(wide: Tensor) -> Tensor:
    """The lower triangular L, with no negative diagonal entry, for which L L' = wide wide'."""
    rows, columns = wide.shape[-2:]
    if columns < rows:
        wide = torch.nn.functional.pad(wide, (0, rows - columns))
    if wide.ndim == 2 and can_use_numpy(wide):  # a quarter of torch's time for a small matrix
        # dgeqrfp would give the positive diagonal itself, but returns NaN for entries near the underflow threshold.
        lower = lapack.dgeqrf(wide.detach().numpy().T)[0][:rows].T
        return torch.from_numpy(lower * np.where(lower.diagonal() < 0, -1.0, 1.0)).tril()
    upper = torch.linalg.qr(wide.mT, mode="r").R
    return upper.mT * torch.where(diagonal(upper) < 0, -1, 1)[..., None, :]


def row_norms(matrix: Tensor) -> Tensor:
    """(..., rows, 1). For a root of a covariance, each state's standard deviation."""
    return torch.linalg.vector_norm(matrix, dim=-1, keepdim=True)


def side_by_side(*blocks: Tensor) -> Tensor:
    """Join matrices along their columns, broadcasting batch dimensions."""
    if all(block.ndim == 2 for block in blocks):
        return torch.cat(blocks, -1)
    batch = max((block.shape[:-2] for block in blocks), key=len)
    return torch.cat([block.expand(*batch, *block.shape[-2:]) for block in blocks], -1)


def stacked(*blocks: Tensor) -> Tensor:
    """The same along their rows."""
    return side_by_side(*(block.mT for block in blocks)).mT
