"""The measurement model of one step: y = C x + N(0, R), with missing elements masked, and collapsed to n numbers.

With R = G G' and the QR decomposition G^-1 C = U T, the vector d = U' G^-1 y = T x + N(0, I) holds all that y says
about x. This is known as collapsing the observations. One product takes m numbers to n, and a step factors no m x m
matrix, unless R is full and either it, C or the mask of elements changes. Nothing is collapsed when m <= n, or when R
is singular.

Where n is 32 or more and T is well conditioned, the model is also made *direct*: T^-1 d = x + N(0, (T'T)^-1) has C = I,
which saves every product with C.

A missing element is a row with C = 0, R = 1 and y = 0. It says nothing about x, and keeps all shapes the same.

A *pattern* is one sequence's mask of observed values, and its *members* are the sequences that have it. A Cholesky
factor's *margin* is its least pivot relative to that row's *bound*, which is the sum of the standard deviations that
went into the row. Round-off grows by 1 / margin^2. A deviation is a standard deviation, and a regular matrix has full
rank. `space` is the checked system, with n states and m observed values. A diagonal R is stored as a vector.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.tensors import all_true
from ..linalg import LARGE, cholesky_with_margin, diagonal, eye_like, factor, product, stacked, symmetric, times
from ..system.state_space import StateSpace

# A model is made direct only if the condition number of T is under this. (T'T)^-1 loses its square, six digits.
_MAX_DIRECT_CONDITION = 1e3
# QR has no derivative where C loses rank. If gradients are wanted and a pivot of T is under this share of the largest,
# the model is left uncollapsed. A smaller value gives noisy gradients, and a larger one needlessly factors m x m.
_MIN_DIFFERENTIABLE_PIVOT = 1e-7
# R counts as singular if an element keeps less than this share of its variance, given the elements before it. Below
# that, the pivot is mostly round-off, and whitening by it would be meaningless.
_SINGULAR_SHARE = 1e-13


@dataclass(frozen=True)
class Collapse:
    """The factors of a collapse, which the likelihood needs for the part of y that is dropped."""

    noise_root: Tensor  # G is (m, m), or (m, 1) for a diagonal R.
    basis: Tensor  # U is (m, n).
    log_scale: Tensor | float = 0.0  # This is log |det T| if the model is direct.

    def discarded_deviance(self, y: Tensor) -> Tensor:
        """Return -2 log p(y) + 2 log p(d), without the terms in 2 pi, for rows y (..., sequences, m).

        That is |(I - U U') G^-1 y|^2 + 2 log det G + 2 log_scale, with the shape (..., sequences).
        """
        G = self.noise_root
        white = _whiten(G, y.mT)
        rest = white - self.basis @ (self.basis.mT @ white)
        scales = G[..., 0] if G.shape[-1] == 1 else diagonal(G)
        return rest.square().sum(-2) + 2 * (scales.log().sum(-1, keepdim=True) + self.log_scale)


@dataclass(frozen=True)
class MeasurementModel:
    """The model d = projection y = C x + N(0, R), where d has r elements: n if it is collapsed, and otherwise m.

    A leading dimension, if there is one, runs over patterns of missing data or over systems.
    """

    C: Tensor  # (r, n)
    R: Tensor  # (r, r)
    projection: Tensor | None = None  # This is (r, m), or None for d = y.
    collapse: Collapse | None = None
    direct: bool = False  # This says that C = I.
    gate: Tensor | None = None  # This is (patterns, 1, 1), and is 0 for those that miss the whole step, whose C is 0.

    @cached_property
    def C_above_identity(self) -> Tensor:
        """The matrix [C; I], (r + n, n), with which the square-root step begins."""
        return stacked(self.C.detach(), eye_like(self.C))

    @cached_property
    def noise_root_above_zero(self) -> Tensor:
        """The matrix [R^1/2; 0], (r + n, r), which the square-root step puts beside it."""
        return functional.pad(factor(self.R.detach()), (0, 0, 0, self.C.shape[-1]))

    @cached_property
    def without_collapse(self) -> "MeasurementModel":
        """The same model without the large matrices that only the likelihood needs."""
        return replace(self, collapse=None)

    @cached_property
    def _magnitudes(self) -> Tensor:
        return self.C.detach().abs()

    @cached_property
    def deviations(self) -> Tensor:
        """The standard deviation (r,) of each element's noise."""
        return diagonal(self.R.detach()).sqrt()

    def bounds(self, state_bounds: Tensor) -> Tensor:
        """Return the bounds (..., r) of the elements of d, given the bounds (..., n) of the states.

        The bound is |C| state_bounds + sqrt(diag R). It allows for no cancellation, so it measures round-off.
        """
        return self.deviations + (state_bounds if self.direct else times(self._magnitudes, state_bounds))


def _whiten(G: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
    """Return G^-1 columns, or G^-T columns, for a G that is lower triangular or is a column of its diagonal."""
    if G.shape[-1] == 1:
        return columns / G
    return torch.linalg.solve_triangular(G.mT if transposed else G, columns, upper=transposed)


def _masked(C: Tensor, R: Tensor, is_diagonal: bool, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return C and R with C = 0 and independent unit noise for each element that is not `seen` (..., m)."""
    if is_diagonal:
        return C * seen[..., None], torch.where(seen, R, 1)
    return C * seen[..., None], torch.where(seen[..., :, None] & seen[..., None, :], R, eye_like(R))


def _noise_root(R: Tensor, is_diagonal: bool) -> Tensor:
    return R.sqrt()[..., None] if is_diagonal else torch.linalg.cholesky_ex(R).L


def _model(C: Tensor, R: Tensor, is_diagonal: bool, collapse: bool) -> MeasurementModel:
    """Build the model, collapsed by QR if that is asked for and can pass the gradients that are wanted."""
    if collapse:
        G = _noise_root(R, is_diagonal)
        U, T = torch.linalg.qr(_whiten(G, C))
        pivots = diagonal(T).abs()
        least = _MIN_DIFFERENTIABLE_PIVOT * pivots.amax(-1, keepdim=True)
        if not (T.requires_grad and bool((pivots <= least).any())):
            return MeasurementModel(T, eye_like(T), _whiten(G, U, transposed=True).mT, Collapse(G, U))
    return MeasurementModel(C, torch.diag_embed(R) if is_diagonal else R)


def masked_model_without_qr(
    C: Tensor, R: Tensor, is_diagonal: bool, seen: Tensor, collapse: bool
) -> tuple[MeasurementModel, Tensor | None]:
    """Build a model for each mask of `seen` (sequences, m) with operations that a GPU runs as a batch.

    T comes from the Cholesky factor of C' R^-1 C, which squares the condition number. So a collapsed model comes with
    the margin (sequences,) of `cholesky_with_margin`, for the caller to check.
    """
    C, R = _masked(C, R, is_diagonal, seen)
    if not collapse:
        return _model(C, R, is_diagonal, collapse=False), None
    G = _noise_root(R, is_diagonal)
    white = _whiten(G, C)
    information = product(white.mT, white)
    root, margin = cholesky_with_margin(information, diagonal(information).sqrt())
    projection = torch.linalg.solve_triangular(root, _whiten(G, white, transposed=True).mT, upper=False)
    return MeasurementModel(root.mT, eye_like(root), projection), margin


def _made_direct(model: MeasurementModel) -> MeasurementModel:
    """Return the direct form of a single large collapsed model, or the model itself if that form would lose digits."""
    T = model.C
    if model.projection is None or model.collapse is None or T.ndim > 2 or len(T) < LARGE or T.requires_grad:
        return model
    squares = torch.linalg.eigvalsh(product(T.T, T))
    if not all_true(squares[0] * _MAX_DIRECT_CONDITION**2 > squares[-1]):
        return model
    inverse = torch.linalg.solve_triangular(T, eye_like(T), upper=True)
    return MeasurementModel(
        C=eye_like(T),
        R=symmetric(product(inverse, inverse.T)),
        projection=product(model.projection.T, inverse.T).T,
        collapse=replace(model.collapse, log_scale=diagonal(T).abs().log().sum()),
        direct=True,
    )


class MeasurementModels:
    """A system's measurement models, by step and mask. The one without gaps is built once, unless C or R varies."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.varies = not space.time_varying.isdisjoint(("C", "R"))
        self.singular_noise = _is_singular(space.arrays["R"].detach(), space.diagonal_noise)
        self.collapses = space.m > space.n and not self.singular_noise
        self._complete: MeasurementModel | None = None

    def _build(self, k: int, seen: np.ndarray | None) -> MeasurementModel:
        C, R = self.space.at("C", k), self.space.at("R", k)
        if seen is not None:
            C, R = _masked(C, R, self.space.diagonal_noise, torch.from_numpy(seen.copy()))
        return _model(C, R, self.space.diagonal_noise, self.collapses)

    def complete(self, k: int) -> MeasurementModel:
        """Return the model of step k with no element missing."""
        if self.varies:
            return self._build(k, None)
        if self._complete is None:
            self._complete = _made_direct(self._build(k, None))
        return self._complete

    def at(self, k: int, seen: np.ndarray) -> MeasurementModel:
        """Return the model of step k for the mask `seen`, which is (..., m), or (..., 1) for whole steps."""
        whole = seen.all(-1)
        if whole.all():
            return self.complete(k)
        if (whole == seen.any(-1)).all() and not self.singular_noise:
            # Each pattern has all of the step or none of it, so the complete model serves, with C = 0 for some.
            model = self.complete(k)
            gate = torch.from_numpy(whole).to(model.C)[..., None, None]
            return replace(model, C=model.C * gate, direct=False, gate=gate)
        seen = np.broadcast_to(seen, (*seen.shape[:-1], self.space.m))
        shared = seen.ndim > 1 and (seen == seen[0]).all()
        return self._build(k, seen[0] if shared else seen)


def _is_singular(R: Tensor, is_diagonal: bool) -> bool:
    if is_diagonal:
        return bool((R == 0).any())
    root, info = torch.linalg.cholesky_ex(R)
    return bool(info.any()) or not all_true(diagonal(root) ** 2 > _SINGULAR_SHARE * diagonal(R))
