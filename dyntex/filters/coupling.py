"""The one mechanism behind every perceptual filter: coupling white knowledge to white output.

What a filter may use at a step is z = F w, for a white vector w. For any contraction O,

    e = O' w + (I - O'O)^(1/2) eta,    J = L e,    eta fresh white noise,

has covariance L L' by construction, and E[z J'] = F O L'. Filters differ only in what z is and how they
choose O. Knowledge kept for later steps is G u, with u white too: runs apply only contractions to it, never
a pseudo-inverse, so they are as accurate in float32 as the Kalman filter is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import eye_like, polar, side_by_side
from .riccati import KalmanStep


@dataclass(frozen=True)
class Blend:
    """[J; u_k] = kept u_(k-1) + news xi_k + noise eta_k. None is zero; u is absent if nothing is kept."""

    kept: Tensor | None
    news: Tensor | None
    noise: Tensor | None
    accumulate: bool = True  # x_k = A x_(k-1) + J, or else x_k = E[x_k] + J


def couple_update(step: KalmanStep, B: Tensor, L: Tensor) -> Blend:
    """The PKF (the paper's closed-form gain): z is the Kalman update, and O is the polar factor of F' B L."""
    if step.update is None:
        return Blend(None, None, L)
    O, rest = polar(step.update.F.mT @ (B @ L))
    return Blend(None, L @ O.mT, None if rest is None else L @ rest)


class Knowledge:
    """z = A G u + F xi, rewritten as z = root w, with `root` the symmetric root of its covariance."""

    def __init__(self, step: KalmanStep, G: Tensor | None) -> None:
        self._kept = G is not None
        self._news = step.update is not None
        blocks = [step.A @ G] if G is not None else [torch.zeros_like(step.A)]
        if step.update is not None:
            blocks.append(step.update.F)
        # The SVD of a tall matrix is the quicker one.
        V, s, Uh = torch.linalg.svd(side_by_side(*blocks).mT, full_matrices=False)
        live = s > 1e-10 * s[..., :1]
        U = Uh.mT * live[..., None, :]
        self.root = (U * s[..., None, :]) @ Uh
        self._U, self._s = U, torch.where(live, s, 1)
        self._to_white = U @ V.mT

    def whiten(self, columns: Tensor) -> Tensor:
        return self._U @ (self._U.mT @ columns / self._s[..., None])

    def _blend(self, from_white: Tensor, noise: Tensor | None, accumulate: bool) -> Blend:
        n = self.root.shape[-1]
        mix = from_white @ self._to_white
        return Blend(mix[..., :n] if self._kept else None, mix[..., n:] if self._news else None, noise, accumulate)

    def show(self, L: Tensor) -> tuple[Blend, Tensor]:
        """The per-sample filter: couple all of z to N(0, L L'), and keep all of it. Returns the new G too."""
        O, rest = polar(self.root @ L)
        noise = None if rest is None else _stack(L @ rest, torch.zeros_like(rest))
        return self._blend(_stack(L @ O.mT, eye_like(O)), noise, accumulate=False), self.root

    def spend(self, O: Tensor, L: Tensor) -> tuple[Blend, Tensor, Tensor]:
        """Couple through O, clipped to a contraction, and keep the unutilised z - root O e.

        That remainder is root (I - O O')^(1/2) u with u = (I - O O')^(1/2) w - O eta, which is white and
        independent of e. Returns the blend, the new G, and Psi = E[z J'].
        """
        U, cosine, Vh = torch.linalg.svd(O)
        cosine = cosine.clamp_max(1)[..., None, :]
        sine = ((1 - cosine) * (1 + cosine)).sqrt()
        O, left, right = (U * cosine) @ Vh, (U * sine) @ U.mT, (Vh.mT * sine) @ Vh
        blend = self._blend(_stack(L @ O.mT, left), _stack(L @ right, -O), accumulate=True)
        return blend, self.root @ left, self.root @ O @ L.mT


def _stack(top: Tensor, bottom: Tensor) -> Tensor:
    return side_by_side(top.mT, bottom.mT).mT
