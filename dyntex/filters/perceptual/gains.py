"""The one mechanism behind every perceptual filter: coupling white knowledge to white output.

What a filter may use at a step is z = F w, for a white vector w. For any contraction O,

    e = O' w + (I - O'O)^(1/2) eta,    J = L e,    eta fresh white noise,

has covariance L L' by construction, and E[z J'] = F O L'. Filters differ only in what z is and how they
choose O. Information kept for later steps is G u, with u white too: runs apply only contractions to it, never
a pseudo-inverse, so they are as accurate in float32 as the Kalman filter is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..kalman.roots import NoiseRoot
from ..kalman.step import KalmanStep
from ..linalg import diagonal, eye_like, product, row_norms, side_by_side, stacked
from .polar import polar

_NEGLIGIBLE = 1e-10  # of the best known direction
_FAINT = 1e-8  # of a state's deviation
_UNDERFLOW = 1e-140  # its square is still a normal number


@dataclass(frozen=True)
class PerceptualGain:
    """[J; u_k] = kept u_(k-1) + news xi_k + noise eta_k. None is zero; u is absent if nothing is kept."""

    from_memory: Tensor | None
    from_innovation: Tensor | None
    from_noise: Tensor | None
    accumulate: bool = True  # x_k = A x_(k-1) + J, or else x_k = E[x_k] + J


class StepSummary(NamedTuple):
    """What a coupling reads of a Kalman step: x*_k = A x*_(k-1) + F xi_k."""

    A: Tensor
    F: Tensor | None  # None when nothing is observed
    variances: Tensor  # of each state's error

    @classmethod
    def of(cls, step: KalmanStep) -> "StepSummary":
        return cls(step.A, None if step.update is None else step.update.F, diagonal(step.P))

    def of_states(self, states: Tensor) -> "StepSummary":
        """For a block of states that is independent of the others."""
        F = None if self.F is None else self.F[..., states, :]
        return StepSummary(block_of(self.A, states), F, self.variances[..., states])


def block_of(matrix: Tensor, states: Tensor) -> Tensor:
    return matrix if len(states) == matrix.shape[-1] else matrix[..., states[:, None], states]


def pkf_gain(F: Tensor | None, B: Tensor, root: NoiseRoot) -> PerceptualGain:
    """The PKF (the paper's closed-form gain): z is the Kalman update F xi, and O is the polar factor of F' B L."""
    L = root.L
    if F is None:
        return PerceptualGain(None, None, L)
    O, rest = polar(F, B, L, may_be_regular=root.regular)
    return PerceptualGain(None, product(L, O.mT), None if rest is None else product(L, rest))


def with_realism(gain: PerceptualGain, F: Tensor | None, realism: float) -> PerceptualGain:
    """Return the gain of (1 - realism) times the Kalman filter plus realism times the filter of `gain`."""
    if realism == 1:
        return gain
    innovation = None if F is None or gain.from_innovation is None else torch.lerp(F, gain.from_innovation, realism)
    return PerceptualGain(None, innovation, None if gain.from_noise is None else realism * gain.from_noise)


class Unutilised(NamedTuple):
    """Information G u. The vector u is white along the columns of `basis` that are not zero, and is zero elsewhere."""

    G: Tensor
    basis: Tensor


class RecursiveStep(NamedTuple):
    gain: PerceptualGain
    unutilised: Unutilised
    Psi: Tensor  # E[z J']


class Information:
    """z = A G u + F xi, rewritten as z = root w. With each state in its own unit, the root is the symmetric `shape`.

    A source that carries no variance has a column of exact zeros. So w is white wherever it is used, even if all
    that is left of the knowledge is round-off.
    """

    def __init__(self, news: StepSummary, kept: Unutilised | None) -> None:
        self._kept = kept
        self._has_news = news.F is not None
        blocks = [torch.zeros_like(news.A) if kept is None else product(news.A, kept.G, kept.basis)]
        if news.F is not None:
            blocks.append(news.F)
        sources = side_by_side(*blocks)
        units = (row_norms(sources).square() + news.variances[..., None].clamp_min(0)).sqrt()
        self._units = units.where(units > 0, 1)
        # The SVD of a tall matrix is the quicker one.
        V, s, Uh = torch.linalg.svd((sources / self._units).mT, full_matrices=False)
        live = s > (_NEGLIGIBLE * s[..., :1]).clamp_min(_UNDERFLOW)
        self._regular = all_true(s[..., -1] > 1e-4 * s[..., 0])
        self._U = Uh.mT * live[..., None, :]
        self._s = s
        self.shape = product(self._U * s[..., None, :], Uh)
        self.root = self._units * self.shape
        self._to_white = product(self._U, V.mT)  # w = this [basis' u; xi]

    @property
    def whole(self) -> Unutilised:
        return Unutilised(self.root, self._U)

    def whiten(self, columns: Tensor) -> Tensor:
        """root^+ columns, except that knowledge which is next to nothing in its states' units is not magnified."""
        return self._U @ (self._U.mT @ (columns / self._units) / self._s.clamp_min(_FAINT)[..., None])

    def _blend(self, from_white: Tensor, noise: Tensor | None, accumulate: bool) -> PerceptualGain:
        n = self.root.shape[-1]
        mix = product(from_white, self._to_white)
        kept = None if self._kept is None else product(mix[..., :n], self._kept.basis.mT)
        news = mix[..., n:] if self._has_news else None
        return PerceptualGain(kept, news, noise, accumulate)

    def per_sample_gain(self, L: Tensor) -> PerceptualGain:
        """The per-sample filter: couple all of z to N(0, L L'), and keep it `whole`."""
        O, rest = polar(self.root, eye_like(L), L, product(self._U, self._U.mT), self._regular)
        noise = None if rest is None else stacked(L @ rest, torch.zeros_like(rest))
        return self._blend(stacked(product(L, O.mT), eye_like(O)), noise, accumulate=False)

    def recursive_gain(self, O: Tensor, L: Tensor) -> RecursiveStep:
        """Couple through O, clipped to a contraction, and keep the unutilised z - root O e.

        That remainder is root (I - O O')^(1/2) u with u = (I - O O')^(1/2) w - O eta, which is white and
        independent of e.
        """
        U, cosine, Vh = torch.linalg.svd(self._U @ (self._U.mT @ O))  # w is zero where nothing is known
        cosine = cosine.clamp_max(1)[..., None, :]
        sine = ((1 - cosine) * (1 + cosine)).sqrt()
        O = (U * cosine) @ Vh
        left = (U * sine) @ U.mT  # (I - O O')^(1/2)
        right = (Vh.mT * sine) @ Vh  # (I - O'O)^(1/2)
        blend = self._blend(stacked(L @ O.mT, left), stacked(L @ right, -O), accumulate=True)
        return RecursiveStep(blend, Unutilised(self.root @ left, self._U), self.root @ O @ L.mT)
