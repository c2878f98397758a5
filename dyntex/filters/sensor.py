"""What one step's observation says, reduced to at most n numbers.

With R = G G' and the QR decomposition G^-1 C = U T, the vector d = U' G^-1 y = T x + N(0, I) holds all that
y says about x. One product takes m numbers to n, and no m x m matrix is factored per step. Nothing is
collapsed when m <= n, or when R is singular. A missing element is a row with C = 0, R = 1 and y = 0.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import has_values, surely
from .linalg import diagonal, eye_like
from .system import LinearSystem


@dataclass(frozen=True)
class Sensor:
    """d = y @ projection = C x + N(0, R). Leading dimensions, if any, are patterns of missing data."""

    C: Tensor  # (r, n)
    R: Tensor  # (r, r)
    projection: Tensor | None = None  # (m, r); None for d = y
    noise_root: Tensor | None = None  # G: (m, m), or (m, 1) for a diagonal

    def discarded_deviance(self, y: Tensor) -> Tensor:
        """-2 log density, less the 2 pi terms, of the part of y (..., batch, m) that the collapse drops."""
        if self.projection is None or self.noise_root is None:
            return y.new_zeros(())
        G = self.noise_root
        is_diagonal = G.shape[-1] == 1
        basis = G * self.projection if is_diagonal else G.mT @ self.projection
        rest = _whiten(G, y.mT) - basis @ (y @ self.projection).mT
        scales = G[..., 0] if is_diagonal else diagonal(G)
        return rest.square().sum(-2) + 2 * scales.log().sum(-1, keepdim=True)


def _whiten(G: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
    if G.shape[-1] == 1:
        return columns / G
    return torch.linalg.solve_triangular(G.mT if transposed else G, columns, upper=transposed)


def _sensor(C: Tensor, R: Tensor, is_diagonal: bool, seen: Tensor | None, collapse: bool) -> Sensor:
    if seen is not None:
        C = C * seen[..., None]
        if is_diagonal:
            R = torch.where(seen, R, 1)
        else:
            R = torch.where(seen[..., :, None] & seen[..., None, :], R, eye_like(R))
    if collapse:
        G = R.sqrt()[..., None] if is_diagonal else torch.linalg.cholesky_ex(R).L
        U, T = torch.linalg.qr(_whiten(G, C))
        pivots = diagonal(T).abs()
        # QR has no derivative where C loses rank.
        if not (T.requires_grad and surely((pivots <= 1e-7 * pivots.amax(-1, keepdim=True)).any())):
            return Sensor(T, eye_like(T), _whiten(G, U, transposed=True), G)
    return Sensor(C, torch.diag_embed(R) if is_diagonal else R)


class Sensors:
    """A system's sensors by step and mask. The complete one is built once unless C or R varies."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self.varies = bool(system.time_varying & {"C", "R"})
        self.singular_noise = _is_singular(system.R.detach(), system.diagonal_noise)
        self.collapse = system.observation_size > system.state_size and not self.singular_noise
        self._complete: Sensor | None = None

    def _build(self, step: int, seen: np.ndarray | None) -> Sensor:
        C, R = self.system._at("C", step), self.system._at("R", step)
        mask = None if seen is None else torch.as_tensor(seen.copy()).to(C.device)
        return _sensor(C, R, self.system.diagonal_noise, mask, self.collapse)

    def at(self, step: int, seen: np.ndarray) -> tuple[Sensor, Tensor | None]:
        """The sensor for `seen`, (..., m) or (..., 1), and a gate that is 0 for patterns that see nothing."""
        whole = seen.all(-1)
        if (whole == seen.any(-1)).all() and (whole.all() or not self.singular_noise):
            if self.varies or self._complete is None:
                self._complete = self._build(step, None)
            if whole.all():
                return self._complete, None
            gate = torch.as_tensor(whole).to(self._complete.C)[..., None, None]
            return replace(self._complete, C=self._complete.C * gate), gate
        seen = np.broadcast_to(seen, (*seen.shape[:-1], self.system.observation_size))
        shared = seen.ndim > 1 and (seen == seen[0]).all()
        return self._build(step, seen[0] if shared else seen), None


def _is_singular(R: Tensor, is_diagonal: bool) -> bool:
    if not has_values(R):
        return False
    return bool((R == 0).any()) if is_diagonal else not well_factored(R, *torch.linalg.cholesky_ex(R))


def well_factored(matrix: Tensor, root: Tensor, info: Tensor) -> bool:
    """Whether a Cholesky factorisation succeeded with pivots above round-off."""
    return not info.any() and bool((diagonal(root) ** 2 > 1e-13 * diagonal(matrix)).all())
