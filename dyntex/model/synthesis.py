"""Sampled detail for video that is drawn from the model alone.

*Detail* is the fine, moving luma that the factors lack. Restoration's sampler copies it from residuals of the training
clip, and scales it by a variance that it predicts from the latents' picture. Each frame of it is (height, width), in
grey levels.

The *latents* are the weights of the model's factors in one frame, and a *path* is a sequence of them. A *loop* is a
path whose last step leads on to its first.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

from ..restoration.detail.synthesis import sample_detail
from ..restoration.parameters import LearnedParameters
from ..texture.quantile_fit import TRIAL_PAIRS
from ..texture.texture import Texture
from ..texture.trajectory import Trajectory

# A loop's detail fades into that of its start over this many frames. A shorter fade shows as a jump, and a longer one
# as a double exposure.
_SEAM_FRAMES = 8


def details_of(texture: Texture, learned: LearnedParameters, latents: Iterable[Tensor], seed: int) -> Iterator[Tensor]:
    """Yield the detail for each of a sequence of latents (factors,), at full strength."""
    assert learned.detail is not None
    return sample_detail(texture, learned.detail, latents, seed)


def trial_details(texture: Texture, learned: LearnedParameters | None) -> Tensor | None:
    """Return the consecutive frames of detail on which training chooses its gain, or None for a model without."""
    if learned is None:
        return None
    return torch.stack(list(details_along(texture, learned, Trajectory(texture, TRIAL_PAIRS + 1, 0), 0)))


def details_along(texture: Texture, learned: LearnedParameters, path: Trajectory, seed: int) -> Iterator[Tensor]:
    """Yield the detail for each step of a path.

    For a loop, the sampler first runs over the path's last few steps, so this lead-in continues into frame 0. The
    loop's end then fades into the lead-in, and the seam is a step like any other.
    """
    if not path.loop:
        yield from details_of(texture, learned, chain.from_iterable(path), seed)
        return
    ending = deque(chain.from_iterable(path), maxlen=min(_SEAM_FRAMES, path.steps))
    details = details_of(texture, learned, chain(ending, chain.from_iterable(path)), seed)
    lead_in = [next(details) for _ in ending]
    for into_fade, detail in enumerate(details, len(lead_in) - path.steps):
        yield detail if into_fade < 0 else _crossfade(detail, lead_in[into_fade], (into_fade + 1) / len(lead_in))


def _crossfade(old: Tensor, new: Tensor, progress: float) -> Tensor:
    """Mix two frames of detail at constant power, from `old` at a `progress` of 0 to `new` at 1.

    Weights of cos and sin keep the power of independent frames. The two may have been copied from the same residuals,
    though, so the mixture is scaled to the power that it would have if they were independent.
    """
    old_weight, new_weight = math.cos(math.pi / 2 * progress), math.sin(math.pi / 2 * progress)
    mixed = old_weight * old + new_weight * new
    power = old_weight**2 * old.square().mean() + new_weight**2 * new.square().mean()
    return mixed * (power / (mixed.square().mean() + 1e-9)).sqrt()
