"""The polar factor of F' B L, accurate for each state on that state's own scale.

An SVD resolves only what is within some digits of its largest singular value, and states may differ by any factor. So
the strongest directions are paired first. They are then taken out of F and L, and the product is formed anew from what
is left, in which the weaker states stand clear of the round-off of the stronger.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import LARGE, eye_like, product, row_norms, trace

_RESOLVED = 1e-8  # of the largest singular value: the weakest direction that one SVD is trusted with
_ROUND_OFF = 1e-13  # of the largest term in the product
_USED_UP = 1e-6  # of a state's deviation; that is 1e-12 of its variance


class Polar(NamedTuple):
    O: Tensor  # the partial isometry that maximises tr(O' F' B L)
    rest: Tensor | None  # the projector I - O'O, unless it is zero


def _of_regular(matrix: Tensor) -> Tensor | None:
    """In half the time of an SVD. Squaring loses digits, so it declines unless the matrix is well conditioned."""
    values, V = torch.linalg.eigh(product(matrix.mT, matrix))
    if not all_true(values[..., 0] > 1e-9 * values[..., -1]):
        return None
    half = V * values[..., None, :] ** -0.25
    O = product(matrix, product(half, half.mT))
    if all_true(values[..., 0] > 1e-3 * values[..., -1]):
        return O
    return 1.5 * O - 0.5 * product(O, product(O.mT, O))  # a Newton-Schulz step restores O'O = I to round-off


def _unused(root: Tensor, projector: Tensor) -> Tensor:
    """The part of a root in the directions that are not paired yet, with exact zeros for states that have none."""
    left = product(root, projector)
    return product(left * (row_norms(left) > _USED_UP * row_norms(root)), projector)


def polar(F: Tensor, B: Tensor, L: Tensor, usable: Tensor | None = None, may_be_regular: bool = True) -> Polar:
    """O pairs directions of F's white sources, within the projector `usable`, with directions of L's.

    By default a source is usable if its column of F is not zero. A caller who knows that the product is singular
    saves a try at the quicker way.
    """
    matrix = product(F.mT, B, L)
    sources, n = matrix.shape[-2:]
    if may_be_regular and sources >= n >= LARGE and (regular := _of_regular(matrix)) is not None:
        return Polar(regular, None)

    unpaired = torch.diag_embed((F != 0).any(-2).to(F.dtype)) if usable is None else usable
    rest = eye_like(L)
    O = torch.zeros_like(matrix)
    terms = row_norms(F) * B.abs() * row_norms(L).mT
    while True:
        largest = terms.amax((-2, -1), keepdim=True)
        U, s, Vh = torch.linalg.svd(matrix, full_matrices=False)
        live = s[..., None, :] > torch.maximum(_RESOLVED * s[..., None, :1], _ROUND_OFF * largest)
        U = product(unpaired, U * live)
        V = product(rest, Vh.mT * live)
        O = O + product(U, V.mT)
        unpaired = unpaired - product(U, U.mT)
        rest = rest - product(V, V.mT)
        if all_true(trace(rest) < 0.5):
            return Polar(O, None)
        if all_true(trace(unpaired) < 0.5):
            return Polar(O, rest)

        # Terms that cancel each other pair nothing, and must not hide the weaker ones.
        B = B * (live.any(-1, keepdim=True) | (terms < _RESOLVED * largest))
        F_left = _unused(F, unpaired)
        L_left = _unused(L, rest)
        terms = row_norms(F_left) * B.abs() * row_norms(L_left).mT
        B = B * (terms > torch.finfo(B.dtype).tiny / _ROUND_OFF)
        if all_true(B == 0):
            return Polar(O, rest)
        matrix = product(F_left.mT, B, L_left)
