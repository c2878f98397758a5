"""The one mechanism behind every perceptual filter: coupling white knowledge to white output.

What a filter may use at a step is z = F w, for a white vector w. For any contraction O,

    e = O' w + (I - O'O)^(1/2) eta,    J = L e,    eta fresh white noise,

has covariance L L' by construction, and E[z J'] = F O L'. Filters differ only in what z is and how they
choose O. Knowledge kept for later steps is G u, with u white too: runs apply only contractions to it, never
a pseudo-inverse, so they are as accurate in float32 as the Kalman filter is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import surely
from ..linalg import eye_like, polar, product, side_by_side, stacked
from .roots import NoiseRoot
from .update import KalmanStep


@dataclass(frozen=True)
class Blend:
    """[J; u_k] = kept u_(k-1) + news xi_k + noise eta_k. None is zero; u is absent if nothing is kept."""

    kept: Tensor | None
    news: Tensor | None
    noise: Tensor | None
    accumulate: bool = True  # x_k = A x_(k-1) + J, or else x_k = E[x_k] + J


def couple_update(step: KalmanStep, B: Tensor, root: NoiseRoot) -> Blend:
    """The PKF (the paper's closed-form gain): z is the Kalman update, and O is the polar factor of F' B L."""
    L = root.L
    if step.update is None:
        return Blend(None, None, L)
    O, rest = polar(product(step.update.F.mT, B, L), root.regular)
    return Blend(None, product(L, O.mT), None if rest is None else product(L, rest))


class Spent(NamedTuple):
    blend: Blend
    G: Tensor  # of the knowledge that is left
    Psi: Tensor  # E[z J']


class Knowledge:
    """z = A G u + F xi, rewritten as z = root w, with `root` the symmetric root of its covariance."""

    def __init__(self, step: KalmanStep, G: Tensor | None) -> None:
        self._has_kept = G is not None
        self._has_news = step.update is not None
        blocks = [torch.zeros_like(step.A) if G is None else product(step.A, G)]
        if step.update is not None:
            blocks.append(step.update.F)
        # The SVD of a tall matrix is the quicker one.
        V, s, Uh = torch.linalg.svd(side_by_side(*blocks).mT, full_matrices=False)
        live = s > 1e-10 * s[..., :1]
        self._regular = surely(s[..., -1] > 1e-4 * s[..., 0])
        self._U = Uh.mT * live[..., None, :]
        self._s = torch.where(live, s, 1)
        self.root = product(self._U * s[..., None, :], Uh)
        self._to_white = product(self._U, V.mT)  # w = this [u; xi]

    def whiten(self, columns: Tensor) -> Tensor:
        return self._U @ (self._U.mT @ columns / self._s[..., None])

    def _blend(self, from_white: Tensor, noise: Tensor | None, accumulate: bool) -> Blend:
        n = self.root.shape[-1]
        mix = product(from_white, self._to_white)
        kept = mix[..., :n] if self._has_kept else None
        news = mix[..., n:] if self._has_news else None
        return Blend(kept, news, noise, accumulate)

    def show(self, L: Tensor) -> Blend:
        """The per-sample filter: couple all of z to N(0, L L'), and keep all of it, so that the new G is `root`."""
        O, rest = polar(product(self.root, L), self._regular)
        noise = None if rest is None else stacked(L @ rest, torch.zeros_like(rest))
        return self._blend(stacked(product(L, O.mT), eye_like(O)), noise, accumulate=False)

    def spend(self, O: Tensor, L: Tensor) -> Spent:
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
        return Spent(blend, self.root @ left, self.root @ O @ L.mT)
