"""What one step's observation says, reduced to at most n numbers.

With R = G G' and the QR decomposition G^-1 C = U T, the vector d = U' G^-1 y = T x + N(0, I) holds all that
y says about x. One product takes m numbers to n, and no m x m matrix is factored per step. Nothing is
collapsed when m <= n, or when R is singular. A missing element is a row with C = 0, R = 1 and y = 0.

Where T is large and well conditioned, the sensor is made *direct*: T^-1 d = x + N(0, (T'T)^-1) needs no product
with C at all, in the design or in a run.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.tensors import all_true
from ..linalg import LARGE, diagonal, eye_like, factor, product, stacked, symmetric, times
from ..system.state_space import StateSpace

_WELL_CONDITIONED = 1e3


@dataclass(frozen=True)
class Collapse:
    """What the likelihood needs to know of a reduction."""

    noise_root: Tensor  # G: (m, m), or (m, 1) for a diagonal
    basis: Tensor  # U (m, n)
    log_scale: Tensor | float = 0.0  # log |det T|, if the sensor is direct

    def discarded_deviance(self, y: Tensor) -> Tensor:
        """-2 log density, less the 2 pi terms, of the part of y (..., batch, m) that is dropped."""
        G = self.noise_root
        white = _whiten(G, y.mT)
        rest = white - self.basis @ (self.basis.mT @ white)
        scales = G[..., 0] if G.shape[-1] == 1 else diagonal(G)
        return rest.square().sum(-2) + 2 * (scales.log().sum(-1, keepdim=True) + self.log_scale)


@dataclass(frozen=True)
class MeasurementModel:
    """d = y @ projection = C x + N(0, R). Leading dimensions, if any, are patterns of missing data."""

    C: Tensor  # (r, n)
    R: Tensor  # (r, r)
    projection: Tensor | None = None  # (m, r); None for d = y
    collapse: Collapse | None = None
    direct: bool = False  # C = I
    gate: Tensor | None = None  # (patterns, 1, 1): 0 for those that miss this whole step, whose C is 0

    @cached_property
    def seen_and_state(self) -> Tensor:
        """[C; I]."""
        return stacked(self.C.detach(), eye_like(self.C))

    @cached_property
    def noise_sources(self) -> Tensor:
        """[R^1/2; 0]."""
        return functional.pad(factor(self.R.detach()), (0, 0, 0, self.C.shape[-1]))

    @cached_property
    def _magnitudes(self) -> Tensor:
        return self.C.detach().abs()

    @cached_property
    def deviations(self) -> Tensor:
        return diagonal(self.R.detach()).sqrt()

    def terms(self, of_states: Tensor) -> Tensor:
        """A bound on the terms that are summed into each observed value, from such bounds (..., n) on the states."""
        return self.deviations + (of_states if self.direct else times(self._magnitudes, of_states))


def _whiten(G: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
    if G.shape[-1] == 1:
        return columns / G
    return torch.linalg.solve_triangular(G.mT if transposed else G, columns, upper=transposed)


def _sensor(C: Tensor, R: Tensor, is_diagonal: bool, seen: Tensor | None, collapse: bool) -> MeasurementModel:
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
        if not (T.requires_grad and all_true((pivots <= 1e-7 * pivots.amax(-1, keepdim=True)).any())):
            return MeasurementModel(T, eye_like(T), _whiten(G, U, transposed=True), Collapse(G, U))
    return MeasurementModel(C, torch.diag_embed(R) if is_diagonal else R)


def _made_direct(sensor: MeasurementModel) -> MeasurementModel:
    T = sensor.C
    if sensor.projection is None or sensor.collapse is None or T.ndim > 2 or len(T) < LARGE or T.requires_grad:
        return sensor
    squares = torch.linalg.eigvalsh(product(T.T, T))
    if not all_true(squares[0] * _WELL_CONDITIONED**2 > squares[-1]):
        return sensor
    inverse = torch.linalg.solve_triangular(T, eye_like(T), upper=True)
    return MeasurementModel(
        C=eye_like(T),
        R=symmetric(product(inverse, inverse.T)),
        projection=product(sensor.projection, inverse.T),
        collapse=replace(sensor.collapse, log_scale=diagonal(T).abs().log().sum()),
        direct=True,
    )


class MeasurementModels:
    """A system's sensors by step and mask. The complete one is built once unless C or R varies."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.varies = not space.time_varying.isdisjoint(("C", "R"))
        self.singular_noise = _is_singular(space.arrays["R"].detach(), space.diagonal_noise)
        self.collapses = space.m > space.n and not self.singular_noise
        self._complete: MeasurementModel | None = None

    def _build(self, step: int, seen: np.ndarray | None) -> MeasurementModel:
        C = self.space.at("C", step)
        mask = None if seen is None else torch.from_numpy(seen.copy()).to(C.device)
        return _sensor(C, self.space.at("R", step), self.space.diagonal_noise, mask, self.collapses)

    def complete(self, step: int) -> MeasurementModel:
        if self.varies:
            return self._build(step, None)
        if self._complete is None:
            self._complete = _made_direct(self._build(step, None))
        return self._complete

    def at(self, step: int, seen: np.ndarray) -> MeasurementModel:
        """The sensor for `seen`, (..., m) or (..., 1)."""
        whole = seen.all(-1)
        if whole.all():
            return self.complete(step)
        if (whole == seen.any(-1)).all() and not self.singular_noise:
            sensor = self.complete(step)
            gate = torch.from_numpy(whole).to(sensor.C)[..., None, None]
            return replace(sensor, C=sensor.C * gate, direct=False, gate=gate)
        seen = np.broadcast_to(seen, (*seen.shape[:-1], self.space.m))
        shared = seen.ndim > 1 and (seen == seen[0]).all()
        return self._build(step, seen[0] if shared else seen)


def _is_singular(R: Tensor, is_diagonal: bool) -> bool:
    if is_diagonal:
        return bool((R == 0).any())
    root, info = torch.linalg.cholesky_ex(R)
    return bool(info.any()) or not all_true(diagonal(root) ** 2 > 1e-13 * diagonal(R))
