"""Out-of-fold frames.

The factors fit their own training frames far better than new ones. So the clip is split in time, the factors
are fitted again without each part, and restoration learns from how the latent filter does on that part.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...filters.design.riccati import Riccati
from ...filters.design.sensor import Sensors
from ...filters.linalg import eye_like
from ...filters.system.linear_system import space_of
from ...texture.dynamics import fit_dynamics
from ...texture.factors import gram, leading_eigenpairs
from ...texture.grids import observe_quarter
from ...texture.summary import ClipSummary
from ..estimate.regression import cautious_system, to_blocks
from ..parameters import BLOCK_VALUES

_FOLDS = 5
_BLOCK_FRAMES = 2**20  # the most blocks x frames that are learned from
_RICCATI_STEPS = 12  # exact convergence is not worth its time here


@dataclass(frozen=True)
class Fold:
    """Consecutive frames, and a model that has not seen them. Both are centred on that model's mean."""

    first_frame: int
    breaks: list[int]  # its frames, counted from 0, that do not follow on from the one before
    truth: Tensor  # (blocks, frames, 48)
    observed: Tensor  # (frames, rows, columns), without noise
    mean: Tensor  # (blocks, 1, 48)
    loadings: Tensor  # (factors, blocks, 48) float16
    mixing: Tensor  # (factors, frames of the clip): the loadings at any resolution are mixing @ frames
    A: Tensor
    C: Tensor

    def track(self, y: Tensor, R: Tensor) -> Tensor:
        """Kalman states (frames, factors), with the steady gain throughout."""
        riccati = Riccati(Sensors(space_of(cautious_system(self.A, self.C, R))))
        for k in range(_RICCATI_STEPS):
            step = riccati.step(k, np.ones(1, bool))
        assert step.update is not None
        sensor = step.update.sensor
        K = step.update.gain
        gain = K.T if sensor.projection is None else sensor.projection @ K.T
        closed_loop = ((eye_like(step.A) - K @ sensor.C) @ step.A).T.float().to(y.device)
        x = y.flatten(1) @ gain.float().to(y.device)
        for k in range(1, len(x)):
            x[k] += x[k - 1] @ closed_loop
        return x

    def unbroken(self, frames: Tensor) -> list[Tensor]:
        """Values for its first frames, parted at its breaks."""
        bounds = [0, *(frame for frame in self.breaks if frame < len(frames)), len(frames)]
        return [frames[start:stop] for start, stop in pairwise(bounds)]

    def cells(self, x: Tensor) -> Tensor:
        """(frames, factors) gives (blocks, frames, 48)."""
        return (x @ self.loadings.flatten(1).float()).unflatten(1, (-1, BLOCK_VALUES)).transpose(0, 1).contiguous()


def _latents(products: Tensor, factors: int) -> Tensor:
    """White latents (frames, factors) from the frames' inner products."""
    centred = products - products.mean(0) - products.mean(1, keepdim=True) + products.mean()
    _, vectors = leading_eigenpairs(centred, min(factors, len(products) - 1))
    return (vectors - vectors.mean(0)) * len(products) ** 0.5


def split(found: ClipSummary, psi: Tensor, factors: int, breaks: np.ndarray) -> list[Fold]:
    """`psi` belongs to the survey's sampled values, and sets the device."""
    device = psi.device
    count = len(found.quarter_frames)
    blocks = found.quarter_frames[0].size // BLOCK_VALUES
    longest = min(max(_BLOCK_FRAMES // blocks, 300), 1024) // _FOLDS
    *earlier, last = np.array_split(np.arange(count), min(_FOLDS, count // 2))
    parts = [*(part[:longest] for part in earlier), last[-longest:]]  # from the clip's first frame to its last
    used = np.concatenate(parts)
    products = gram(torch.from_numpy(found.sample[used]).to(device), psi)
    cells = torch.from_numpy(found.quarter_frames[used]).to(device)
    observed = torch.cat([observe_quarter(some.float()) for some in cells.split(32)])
    values = to_blocks(cells).transpose(0, 1).contiguous().float()  # (frames, blocks, 48)
    folds = []
    for part in parts:
        held = np.isin(used, part)
        own = slice(int(held.argmax()), int(held.argmax()) + len(part))
        others = torch.from_numpy(np.flatnonzero(~held)).to(products.device)
        follows = (np.diff(used[~held]) == 1) & ~np.isin(used[~held][1:], breaks)
        joined = torch.from_numpy(np.flatnonzero(follows)).to(products.device)
        latents = _latents(products[others][:, others], factors)
        # Regression on a constant and on white latents is a weighted mean of the other frames.
        design = products.new_zeros(len(used), 1 + latents.shape[1])
        design[others] = torch.cat([torch.ones_like(latents[:, :1]), latents], 1) / len(others)
        weights = design.T.float().to(device)
        fitted = (weights @ values.flatten(1)).unflatten(1, (blocks, BLOCK_VALUES))
        seen = weights @ observed.flatten(1)
        mixing = weights.new_zeros(latents.shape[1], count)
        mixing[:, torch.from_numpy(used).to(device)] = weights[1:]
        fold = Fold(
            first_frame=int(part[0]),
            breaks=(np.intersect1d(breaks, part[1:]) - part[0]).tolist(),
            truth=(values[own] - fitted[0]).transpose(0, 1).contiguous(),
            observed=observed[own] - seen[0].view_as(observed[0]),
            mean=fitted[0, :, None].clone(),
            loadings=fitted[1:].half(),
            mixing=mixing,
            A=fit_dynamics(latents, joined),
            C=seen[1:].T,
        )
        folds.append(fold)
    return folds
