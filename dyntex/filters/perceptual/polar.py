"""The polar factor of F' B L, accurate for each state on that state's own scale.

The polar factor of a matrix U S V' is O = U V', over the singular values that are not zero. Among all matrices with
singular values of at most 1, it maximises tr(O' F' B L). The perceptual filters use it to pair the white sources of
what they know, z = F w, with the white sources of their output, J = L e.

An SVD resolves only what is within some digits of its largest singular value, and states may differ by any factor. So
the strongest directions are paired first. They are then taken out of F and L, and the product is formed anew from what
is left, in which the weaker states stand clear of the round-off of the stronger. Each such pass is called a round.

The columns of a root F or L are its *sources*, each of which is driven by one white variable. To *pair* a source of F
with one of L is to drive both by the same variable. B (n, n) weighs the errors of the states. A deviation is a standard
deviation, and a regular matrix has full rank.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import LARGE, diagonal, eye_like, product, row_norms, solve_with_root, trace

# One SVD is trusted with singular values down to this share of its largest. A smaller share pairs directions that have
# few correct digits, and a larger one needs more rounds.
_RESOLVED = 1e-8
# A singular value under this share of the largest term summed into the product is taken for round-off.
_ROUND_OFF = 1e-13
# A state is fully paired when this share of its deviation is left, which is 1e-12 of its variance. With a smaller
# share, later rounds would pair its round-off.
_USED_UP = 1e-6
# The route through the eigenvalues of X'X is trusted while the smallest is this share of the largest. O then has at
# least seven correct digits. A larger share sends more matrices to the SVD, which takes twice as long.
_MIN_EIGENVALUE_SHARE = 1e-9
# Above this share, that route gives O'O = I to round-off by itself, and needs no polishing.
_POLISHED_EIGENVALUE_SHARE = 1e-3
# This is the t of `_compressed`. It lets that route reach singular values as small as one SVD is trusted with, at the
# price of eps / t^2 in accuracy. A larger t declines more matrices.
_COMPRESSION = 1e-4


class Polar(NamedTuple):
    """A polar factor O (..., sources of F, sources of L), and the projector I - O'O onto L's unpaired sources."""

    O: Tensor
    rest: Tensor | None  # This is None if it is zero.


def _from_eigenvalues(tall: Tensor, values: Tensor, V: Tensor) -> Tensor:
    """Return X (X'X)^-1/2 for X = `tall`, given X'X = V diag(values) V'."""
    half = V * values.unsqueeze(-2) ** -0.25
    return product(tall, product(half, half.mT))


def _polished(O: Tensor) -> Tensor:
    """Take one Newton-Schulz step, (3 O - O O'O) / 2, which squares the error of O'O = I."""
    return torch.lerp(O, product(O, product(O.mT, O)), -0.5)


def _of_full_rank(tall: Tensor) -> Tensor | None:
    """Return the polar factor in half the time of an SVD, or None unless the matrix is well conditioned."""
    values, V = torch.linalg.eigh(product(tall.mT, tall))
    if not all_true(values[..., 0] > _MIN_EIGENVALUE_SHARE * values[..., -1]):
        return None
    O = _from_eigenvalues(tall, values, V)
    return O if all_true(values[..., 0] > _POLISHED_EIGENVALUE_SHARE * values[..., -1]) else _polished(O)


def _compressed(tall: Tensor) -> Tensor:
    """Return a matrix with the same polar factor, whose singular values lie up to 1 / t times closer together.

    With X scaled to a norm of 1, it is X (t I + t^2 (X'X + t^2 I)^-1), which takes each singular value s to
    s (t + t^2 / (s^2 + t^2)). That is a step of the dynamically weighted Halley iteration, with fixed weights.
    """
    t = _COMPRESSION
    X = tall / torch.linalg.matrix_norm(tall, keepdim=True)
    transposed = X.mT
    root = torch.linalg.cholesky_ex(torch.baddbmm(eye_like(X), transposed, X, alpha=t**-2)).L
    return torch.add(solve_with_root(root, transposed).mT, X, alpha=t)


def polar_without_svd(F: Tensor, B: Tensor, L: Tensor, may_miss_sources: bool) -> tuple[Polar, Tensor]:
    """Return the polar factors of a batch by one `eigh`, and a mask (batch,) of those that can be trusted.

    A GPU runs this as one batch, which it cannot do for an SVD. F is (batch, n, r), and L is (batch, n, q). The product
    must have the rank min(r, q), except that with `may_miss_sources` and r <= q, a column of F may be zero.
    """
    r, q = F.shape[-1], L.shape[-1]
    tall = _compressed(product(L.mT, B, F) if r <= q else product(F.mT, B, L))
    gram = product(tall.mT, tall).nan_to_num_(0, 0, 0)  # An earlier failure in one sequence must not stop `eigh`.
    is_padded = may_miss_sources and r <= q
    if is_padded:  # A zero column gets an eigenvalue within the range of the others, and still gives zeros in O.
        squares = diagonal(gram)
        squares += squares.amax(-1, keepdim=True) * (F == 0).all(-2)
    values, V = torch.linalg.eigh(gram)
    O = _polished(_from_eigenvalues(tall, values, V))
    O = O.mT if r <= q else O
    rest = eye_like(L) - product(O.mT, O) if is_padded or r < q else None
    return Polar(O, rest), values[..., 0] > _MIN_EIGENVALUE_SHARE * values[..., -1]


def _unpaired_part(root: Tensor, projector: Tensor) -> Tensor:
    """Return the part of a root in the directions not paired yet, with exact zeros for states that have none."""
    left = product(root, projector)
    return product(left * (row_norms(left) > _USED_UP * row_norms(root)), projector)


def _is_zero(projector: Tensor) -> bool:
    """Tell whether a projector is zero. Its trace is its rank, so round-off cannot bring that near one half."""
    return all_true(trace(projector) < 0.5)


def polar(F: Tensor, B: Tensor, L: Tensor, usable: Tensor | None = None, may_be_regular: bool = True) -> Polar:
    """Return the polar factor of F' B L, for F (..., n, sources) and for B and L (..., n, n).

    `usable` projects onto the sources that may be paired. By default, those are the columns of F that are not zero. A
    caller who knows that the product is singular sets `may_be_regular` to False, which saves a try at the quicker way.
    That way needs no `usable`, since it succeeds only if the product has full rank.
    """
    matrix = product(F.mT, B, L)
    sources, n = matrix.shape[-2:]
    if may_be_regular and sources >= n >= LARGE and (regular := _of_full_rank(matrix)) is not None:
        return Polar(regular, None)

    # `unpaired` and `rest` project onto the sources of F and of L that no round has paired yet.
    unpaired = torch.diag_embed((F != 0).any(-2).to(F.dtype)) if usable is None else usable
    rest = eye_like(L)
    O = torch.zeros_like(matrix)
    term_sizes = row_norms(F) * B.abs() * row_norms(L).mT  # Entry (i, j) bounds what B[i, j] adds to the product.
    while True:
        largest = term_sizes.amax((-2, -1), keepdim=True)
        U, s, Vh = torch.linalg.svd(matrix, full_matrices=False)
        resolved = s[..., None, :] > torch.maximum(_RESOLVED * s[..., None, :1], _ROUND_OFF * largest)
        U = product(unpaired, U * resolved)
        V = product(rest, Vh.mT * resolved)
        O = O + product(U, V.mT)
        unpaired = unpaired - product(U, U.mT)
        rest = rest - product(V, V.mT)
        if _is_zero(rest):
            return Polar(O, None)
        if _is_zero(unpaired):
            return Polar(O, rest)

        # If a round paired nothing, its large terms cancel each other. They are dropped, so as not to hide weaker ones.
        B = B * (resolved.any(-1, keepdim=True) | (term_sizes < _RESOLVED * largest))
        F_left = _unpaired_part(F, unpaired)
        L_left = _unpaired_part(L, rest)
        term_sizes = row_norms(F_left) * B.abs() * row_norms(L_left).mT
        B = B * (term_sizes > torch.finfo(B.dtype).tiny / _ROUND_OFF)  # Terms near underflow have no digits left.
        if all_true(B == 0):
            return Polar(O, rest)
        matrix = product(F_left.mT, B, L_left)
