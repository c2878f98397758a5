"""Matrix kernels. All take leading batch dimensions, and every tolerance is relative to its matrix."""

import math

import torch
from torch import Tensor

from .._support.tensors import has_values, surely


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer inner outer', exactly symmetric."""
    return symmetric(outer @ inner @ outer.mT)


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
    variance = diagonal(covariance)
    scale = torch.maximum(variance, 1e-14 * variance.amax(-1, keepdim=True)).sqrt()
    inverse = torch.where(variance > 0, 1 / scale, 0)
    return scale[..., :, None] * sqrt_psd(covariance * inverse[..., :, None] * inverse[..., None, :])


def polar(matrix: Tensor) -> tuple[Tensor, Tensor | None]:
    """The partial isometry O = U V' that maximises tr(O' matrix), and the projector I - O'O unless it is zero."""
    if matrix.shape[-2] >= matrix.shape[-1] >= 32:
        # Half the time of an SVD. Squaring loses digits, so it serves only a well-conditioned matrix.
        values, V = torch.linalg.eigh(matrix.mT @ matrix)
        if surely(values[..., 0] > 1e-7 * values[..., -1]):
            O = matrix @ ((V * values.rsqrt()[..., None, :]) @ V.mT)
            return 1.5 * O - 0.5 * O @ (O.mT @ O), None  # a Newton-Schulz step restores O'O = I to round-off
    U, s, Vh = torch.linalg.svd(matrix, full_matrices=False)
    live = s > 1e-12 * s[..., :1]
    Vh = Vh * live[..., None]
    return U @ Vh, None if s.shape[-1] == matrix.shape[-1] and surely(live) else eye_like(matrix) - Vh.mT @ Vh


def side_by_side(*blocks: Tensor) -> Tensor:
    """Join matrices along their columns, broadcasting batch dimensions."""
    batch = max((block.shape[:-2] for block in blocks), key=len)
    return torch.cat([block.expand(*batch, *block.shape[-2:]) for block in blocks], -1)


class Convergence:
    """Watches a covariance recursion for its fixed point. A test waits for the device."""

    def __init__(self) -> None:
        self.smallest, self.stalled = math.inf, 0

    def reached(self, old: Tensor, new: Tensor) -> bool:
        if not has_values(new) or new.requires_grad:  # a value can settle before its derivative does
            return False
        if surely((diagonal(new) - diagonal(old)).abs().max() > 1e-10 * diagonal(new).abs().max()):
            return False  # the usual answer, for a fraction of the work
        scale = diagonal(new).abs().sqrt()
        scale = (scale[..., :, None] * scale[..., None, :]).clamp_min(1e-300)
        change = float(((new - old).abs() / scale).max())
        self.stalled = 0 if change < self.smallest else self.stalled + 1
        self.smallest = min(self.smallest, change)
        # On an ill-conditioned system, round-off keeps the change above the first threshold for ever.
        return change < 1e-13 or (change < 1e-10 and self.stalled > 50)
