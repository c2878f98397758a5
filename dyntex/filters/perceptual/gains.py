"""The gain of one step of each perceptual filter of Freirich, Michaeli and Meir (2023).

All of them rest on one construction. Let z = F w be what the filter may use at a step, where w is white, and let L L'
be the covariance that its output J must have. For any contraction O, which is a matrix with singular values of at most
1,

    J = L (O' w + (I - O'O)^(1/2) eta),      eta fresh white noise,

has the covariance L L' exactly, and E[z J'] = F O L'. The filters differ only in z, L and O:

    function            z                                   L L'        O
    pkf_gain            the Kalman update F xi              Q_k         the polar factor of F' B_k L
    gain_from_Pi        the same                            Q_k         (L^+ Pi F)', for the user's Pi
    per_sample_gain     the whole Kalman state              Cov(x_k)    the polar factor of F' L
    recursive_gain      the update plus A Upsilon_k         Q_k         from the optimal filter's solver

Here xi (r,) is the Kalman filter's whitened innovation, so its update is F xi, with the covariance M = F F'. The polar
factor of U S V' is U V'. The PKF is the Perceptual Kalman Filter, x_k = A x_(k-1) + J_k. B_k is its cost matrix: an
error e at step k costs e' B_k e from then on. Upsilon_k is the part of the last Kalman state that no output has used
yet. The paper writes J_k = Phi A Upsilon_k + Pi F xi + noise, with the gains Phi and Pi.

What a filter keeps for later steps is G u, where the *memory* u is white too. A run applies only contractions to u, and
never a pseudo-inverse, so it is as accurate in float32 as the Kalman filter is.

A deviation is a standard deviation, and a regular matrix has full rank.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import all_true
from ..kalman.roots import NoiseRoot
from ..kalman.step import KalmanStep
from ..linalg import diagonal, eye_like, product, row_norms, scaled_inverse, side_by_side, stacked
from .polar import Polar, polar

# A direction of z under this share of its strongest one counts as unknown. With a smaller share, round-off would be
# whitened into output, and with a larger one, information that fades in a gap would be dropped early.
_NEGLIGIBLE = 1e-10
# So does a direction under this absolute size, whose square is about to underflow.
_UNDERFLOW = 1e-140
# `Information.whiten` divides by no less than this share of a state's deviation, so that it does not magnify round-off.
_FAINT = 1e-8
# The quicker polar factor is tried if the weakest direction of z is this share of the strongest. Below it, it
# would decline.
_REGULAR = 1e-4
# A user's Pi may overshoot Pi M Pi' <= Q by this share of a deviation, and is then clipped. Formulas with matrix roots
# and pseudo-inverses keep only half of float64's digits, so a much smaller slack would refuse correct gains.
_PI_SLACK = 1e-5
# A singular value of O this close to 1 is 1. Otherwise its round-off would become noise of the size of its square root.
_UNIT_ROUND_OFF = 1e-12
# The product Pi F is trusted to this share of the sizes of its factors.
_PRODUCT_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class PerceptualGain:
    """The matrices of [J_k; u_k] = from_memory u_(k-1) + from_innovation xi_k + from_noise eta_k.

    xi is the Kalman filter's whitened innovation, and eta (n,) is white noise. None stands for a matrix of zeros. Each
    matrix has n rows for J, and n more for u if the filter keeps a memory.
    """

    from_memory: Tensor | None
    from_innovation: Tensor | None
    from_noise: Tensor | None
    accumulate: bool = True  # The output is A x_(k-1) + J_k if this is True, and otherwise E[x_k] + J_k.


class StepSummary(NamedTuple):
    """What a perceptual gain needs of a Kalman step, x*_k = A x*_(k-1) + F xi_k."""

    A: Tensor
    F: Tensor | None  # This is (n, r), or None when nothing is observed.
    variances: Tensor  # These (n,) are the variances of the Kalman filter's error.

    @classmethod
    def of(cls, step: KalmanStep) -> "StepSummary":
        """Summarise a step."""
        return cls(step.A, None if step.update is None else step.update.F, diagonal(step.P))

    def of_states(self, states: Tensor) -> "StepSummary":
        """Return the summary for the states with these indices, which must be independent of the others."""
        F = None if self.F is None else self.F[..., states, :]
        return StepSummary(block_of(self.A, states), F, self.variances[..., states])


def block_of(matrix: Tensor, states: Tensor) -> Tensor:
    """Return the rows and columns of a square matrix that have the ascending indices `states`."""
    return matrix if len(states) == matrix.shape[-1] else matrix[..., states[:, None], states]


def gain_from_polar(L: Tensor, factor: Polar) -> PerceptualGain:
    """Return the gain of J = L (O' xi + (I - O'O) eta). `factor.rest` is the projector I - O'O, its own square root."""
    return PerceptualGain(None, product(L, factor.O.mT), None if factor.rest is None else product(L, factor.rest))


def pkf_gain(F: Tensor | None, B: Tensor, root: NoiseRoot) -> PerceptualGain:
    """Return the gain of the PKF (the paper's Algorithm 1), J_k = Pi F xi + noise.

    The paper's Pi maximises tr(Pi M B) subject to Pi M Pi' <= Q, where M = F F' and Q = L L'. With Pi F = L O', that is
    the polar factor's own problem. So this form needs no pseudo-inverse, nor the paper's condition that Q covers the
    range of B M B.
    """
    if F is None:
        return PerceptualGain(None, None, root.L)
    return gain_from_polar(root.L, polar(F, B, root.L, may_be_regular=root.regular))


def gain_from_Pi(Pi: Tensor, F: Tensor, L: Tensor, k: int) -> PerceptualGain:
    """Return the gain of J_k = Pi F xi + noise for a user's Pi, where the noise has the covariance Q - Pi M Pi'.

    An error is raised unless that covariance is positive semidefinite, which means that O' = L^+ Pi F is a contraction
    and that Pi F lies in the range of L.
    """
    wanted = Pi @ F
    white = scaled_inverse(L) @ wanted
    U, cosine, Vh = torch.linalg.svd(white, full_matrices=False)
    # A state without noise has no deviation to measure by, so it may be off by the round-off of the product.
    round_off = _PRODUCT_ROUND_OFF * Pi.abs().amax((-2, -1), keepdim=True) * row_norms(F).amax()
    in_range = all_true(row_norms(L @ white - wanted) <= _PI_SLACK * row_norms(L) + round_off)
    if not in_range or not all_true(cosine <= 1 + _PI_SLACK):
        excess = (
            f"is up to {float(cosine.max()) ** 2:.6g} times Q" if in_range else "moves the state where Q has no noise"
        )
        raise DyntexError(
            f"Pi must keep Q - Pi M Pi' positive semidefinite, but at step {k}, Pi M Pi' {excess}; use a smaller "
            "Pi there, or a function Pi(k, M, Q, B) that fits it to each step's M and Q"
        )
    cosine = torch.where(cosine > 1 - _UNIT_ROUND_OFF, 1, cosine)[..., None, :]
    sine = ((1 - cosine) * (1 + cosine)).sqrt()
    return PerceptualGain(None, L @ (U * cosine) @ Vh, L - L @ (U * (1 - sine)) @ U.mT)


def with_realism(gain: PerceptualGain, F: Tensor | None, realism: float) -> PerceptualGain:
    """Return the gain of (1 - realism) times the Kalman filter plus realism times the filter of `gain`.

    Both have the form x_k = A x_(k-1) + J_k and keep no memory, so their mix has it too, with the same mix of the J.
    """
    if realism == 1:
        return gain
    innovation = None if F is None or gain.from_innovation is None else torch.lerp(F, gain.from_innovation, realism)
    return PerceptualGain(None, innovation, None if gain.from_noise is None else realism * gain.from_noise)


class Unutilised(NamedTuple):
    """Information G u that is kept for the next step. In the recursive filter, it is the paper's Upsilon.

    The memory u is white along those columns of `basis` that are not zero, and is zero in all other directions.
    """

    G: Tensor  # (n, n)
    basis: Tensor  # (n, n)


class RecursiveStep(NamedTuple):
    """One step of the recursive filter: its gain, what it leaves unutilised, and the paper's Psi = E[z J']."""

    gain: PerceptualGain
    unutilised: Unutilised
    Psi: Tensor


class Information:
    """All that a filter may use at a step, z = A G u + F xi, rewritten as z = root w for one white w (n,).

    The rewriting is an SVD of [A G, F], with each state in its own unit. A direction that carries no variance gets a
    column of exact zeros. So w is white wherever it is used, even if all that is left of the information is round-off.

    Attributes:
        root: The matrix (n, n) of z = root w.
        scaled_root: The same with each state in its own unit, which makes it symmetric.
    """

    def __init__(self, step: StepSummary, unutilised: Unutilised | None) -> None:
        self._unutilised = unutilised
        self._is_observed = step.F is not None
        blocks = [torch.zeros_like(step.A) if unutilised is None else product(step.A, unutilised.G, unutilised.basis)]
        if step.F is not None:
            blocks.append(step.F)
        sources = side_by_side(*blocks)
        # A state's unit, by which it is scaled, is the deviation of its part of z plus the Kalman error.
        units = (row_norms(sources).square() + step.variances[..., None].clamp_min(0)).sqrt()
        self._units = units.where(units > 0, 1)
        # The scaled sources are U s V'. Their transpose is tall, and so has the quicker SVD, which swaps U and V.
        V, s, Uh = torch.linalg.svd((sources / self._units).mT, full_matrices=False)
        known = s > (_NEGLIGIBLE * s[..., :1]).clamp_min(_UNDERFLOW)
        self._regular = all_true(s[..., -1] > _REGULAR * s[..., 0])
        self._U = Uh.mT * known[..., None, :]
        self._s = s
        self.scaled_root = product(self._U * s[..., None, :], Uh)
        self.root = self._units * self.scaled_root
        self._to_white = product(self._U, V.mT)  # This gives w from [basis' u; xi].

    @property
    def whole(self) -> Unutilised:
        """All of z, for a filter that keeps everything."""
        return Unutilised(self.root, self._U)

    def whiten(self, columns: Tensor) -> Tensor:
        """Return root^+ columns, with which the optimal filter's solver turns a wanted E[z J'] into an O.

        Directions that are next to nothing in their units are not magnified.
        """
        return self._U @ (self._U.mT @ (columns / self._units) / self._s.clamp_min(_FAINT)[..., None])

    def _gain(self, from_white: Tensor, from_noise: Tensor | None, accumulate: bool) -> PerceptualGain:
        """Rewrite [J; u_k] = from_white w + from_noise eta in terms of u_(k-1) and xi."""
        n = self.root.shape[-1]
        both = product(from_white, self._to_white)
        from_memory = None if self._unutilised is None else product(both[..., :n], self._unutilised.basis.mT)
        return PerceptualGain(from_memory, both[..., n:] if self._is_observed else None, from_noise, accumulate)

    def per_sample_gain(self, L: Tensor) -> PerceptualGain:
        """Return the gain of the per-sample filter, for the prior covariance L L' of this step's state.

        z is the Kalman state less its mean, and J is its optimal transport onto N(0, L L'). Noise fills the directions
        of which z says nothing. The new memory is w itself, so the next step has the `whole` state again.
        """
        O, rest = polar(self.root, eye_like(L), L, usable=product(self._U, self._U.mT), may_be_regular=self._regular)
        from_noise = None if rest is None else stacked(L @ rest, torch.zeros_like(rest))
        return self._gain(stacked(product(L, O.mT), eye_like(O)), from_noise, accumulate=False)

    def recursive_gain(self, O: Tensor, L: Tensor) -> RecursiveStep:
        """Return a step of the paper's recursive filter, J_k = Phi A Upsilon_k + Pi F xi + noise, for Q = L L'.

        O is clipped to a contraction, and gives J = L e as in the module's equation. What J leaves unutilised is
        z - root O e = root (I - O O')^(1/2) u, where u = (I - O O')^(1/2) w - O eta is white and independent of e.
        """
        U, cosine, Vh = torch.linalg.svd(self._U @ (self._U.mT @ O))  # w is zero where nothing is known.
        cosine = cosine.clamp_max(1)[..., None, :]
        sine = ((1 - cosine) * (1 + cosine)).sqrt()
        O = (U * cosine) @ Vh
        left = (U * sine) @ U.mT  # (I - O O')^(1/2)
        right = (Vh.mT * sine) @ Vh  # (I - O'O)^(1/2)
        gain = self._gain(stacked(L @ O.mT, left), stacked(L @ right, -O), accumulate=True)
        return RecursiveStep(gain, Unutilised(self.root @ left, self._U), self.root @ O @ L.mT)
