"""Video from the model alone: a path of latents, and the sampled detail that goes with it."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

from ..restoration.detail.synthesis import sample_detail
from ..restoration.parameters import LearnedParameters
from ..texture.quantile_fit import TRIED_FRAMES
from ..texture.texture import Texture
from ..texture.trajectory import Trajectory

_SEAM_FRAMES = 8  # over which a loop's detail crosses over to that of its start


def details_of(texture: Texture, learned: LearnedParameters, latents: Iterable[Tensor], seed: int) -> Iterator[Tensor]:
    assert learned.detail is not None
    return sample_detail(texture, learned.detail, latents, seed)


def trial_details(texture: Texture, learned: LearnedParameters | None) -> Tensor | None:
    """A stretch of detail at full strength, on which training fits its gain."""
    if learned is None:
        return None
    return torch.stack(list(details_along(texture, learned, Trajectory(texture, TRIED_FRAMES + 1, 0), 0)))


def details_along(texture: Texture, learned: LearnedParameters, path: Trajectory, seed: int) -> Iterator[Tensor]:
    """Luma (height, width) for each step. A loop's detail starts before frame 0, and its end fades into that."""
    if not path.loop:
        yield from details_of(texture, learned, chain.from_iterable(path), seed)
        return
    ending = deque(chain.from_iterable(path), maxlen=min(_SEAM_FRAMES, path.steps))
    details = details_of(texture, learned, chain(ending, chain.from_iterable(path)), seed)
    lead_in = [next(details) for _ in ending]
    for step, detail in enumerate(details, len(lead_in) - path.steps):
        if step >= 0:
            angle = math.pi / 2 * (step + 1) / len(lead_in)
            mixed = math.cos(angle) * detail + math.sin(angle) * lead_in[step]
            wanted = (
                math.cos(angle) ** 2 * detail.square().mean() + math.sin(angle) ** 2 * lead_in[step].square().mean()
            )
            detail = mixed * (wanted / (mixed.square().mean() + 1e-9)).sqrt()  # the two may follow the same tracks
        yield detail
