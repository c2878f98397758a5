"""Calibration, which adapts a texture model's system to real frames that it was not trained on.

A real frame is mean + W x plus a residual that the factors miss, and the camera sees that residual too. A filter whose
R holds only the sensor's noise explains the residual with wild latents, and can do worse than the mean frame. The
model's own noise variance psi is no guide to the residual. It is measured on the training frames, where the residual
can be a hundred times smaller than on new ones, and it does not say how much of the residual survives averaging.

Training therefore measures one number by cross-validation, the *held-out ratio*: the variance that the factors miss on
unseen frames, over the variance that they explain in training. It scales to any way of observing the frames.

New frames also follow the fitted dynamics less closely than the training frames do, so the dynamics are damped a
little.

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. The latents follow x_k = A x_(k-1) + N(0, Q), and have the covariance P0 at every step.
The system observes them as y = C x + offset + N(0, R). A frame's *sketch* is a short random projection of it, and the
*paper's observation* (Freirich et al., 2023) is mean luma over 16x16 pixels.
"""

import numpy as np
import torch
from torch import Tensor

from .factors import leading_eigenpairs
from .grids import observe_quarter
from .summary import ClipSummary

# The held-out ratio of a model that has no measured one. On six real clips of water, rain and fire it was from 0.03 to
# 2.6, and this is about their median.
TYPICAL_HELD_OUT_RATIO = 0.4
MAX_HELD_OUT_RATIO = 100.0  # Beyond this a filter ignores the observations anyway.

# The filters take noise to be independent between values and between frames. The residual is not: neighbours share it,
# so averaging them removes less of it than a filter expects. R is larger than the residual's variance by this multiple.
# With less, the filter overfits the residual. With more, it lags and stays too close to the mean frame.
_CORRELATION_ALLOWANCE = 5.0
# Damping gives every latent this share of the latents' mean driving noise as well. With less, a filter cannot follow a
# latent that training found too predictable. With more, it follows the residual in slow scenes.
_ADDED_DRIVING_NOISE = 0.5

# With more folds, each held-out frame has near neighbours among the fitted ones, and the ratio comes out too small.
_FOLDS = 2
# A long clip is thinned to this many frames, or to a few for each factor if that is more. The cost grows with the cube
# of that number.
_MAX_FRAMES = 400
_MIN_FRAMES_PER_FACTOR = 4
_FRAMES_AT_ONCE = 32  # So many frames are converted to float at a time, to bound the memory.


def held_out_ratio(summary: ClipSummary, factors: int) -> float:
    """Measure the held-out ratio at the paper's observation, by cross-validation over consecutive parts of the clip.

    For each part, principal components are fitted to the other frames, and the part's frames are projected on them. The
    components come from the frames' random sketches, whose inner products are nearly those of the frames. A projection
    is a weighted sum of the other frames, so the same weights give its observation.
    """
    count = len(summary.sketch)
    kept = np.linspace(0, count - 1, min(count, max(_MAX_FRAMES, _MIN_FRAMES_PER_FACTOR * factors))).round().astype(int)
    sketches = torch.from_numpy(summary.sketch[kept]).double()
    chunks = np.array_split(kept, -(-len(kept) // _FRAMES_AT_ONCE))
    observed = torch.cat([observe_quarter(torch.from_numpy(summary.quarter_frames[chunk])) for chunk in chunks])
    observed = observed.flatten(1).double()
    missed = explained = 0.0
    for part in np.array_split(np.arange(len(kept)), _FOLDS):
        others = np.setdiff1d(np.arange(len(kept)), part)
        s, y = sketches - sketches[others].mean(0), observed - observed[others].mean(0)
        energies, vectors = leading_eigenpairs(s[others] @ s[others].T, factors)
        real = energies > 1e-9 * energies[0]  # The rest are round-off, where the clip has a lower rank.
        loadings = vectors[:, real].T @ y[others]
        latents = s[part] @ s[others].T @ vectors[:, real] / energies[real]
        missed += float((y[part] - latents @ loadings).square().sum()) / len(part)
        explained += float(loadings.square().sum()) / len(others)
    return min(missed / explained, MAX_HELD_OUT_RATIO) if explained else TYPICAL_HELD_OUT_RATIO


def residual_variance(C: Tensor, P0: Tensor, ratio: float, redundancy: float) -> Tensor:
    """Return what to add to the diagonal of R, (m,), for an observation matrix C and latents of covariance P0.

    With s = diag(C P0 C'), the variance that the factors give each observed value, this is

        correlation allowance * redundancy * ratio * (s + mean(s)) / 2.

    Half is spread evenly, because a place that was calm in training may move later. `redundancy` is the number of
    observed values that repeat the same pixels. They also repeat the same residual, so together they count as one.
    """
    C = C.to(P0.device).double()
    signal = ((C @ P0) * C).sum(1).clamp_min(0)
    return _CORRELATION_ALLOWANCE * redundancy * ratio * (signal + signal.mean()) / 2


def damped_dynamics(A: Tensor, Q: Tensor, P0: Tensor) -> tuple[Tensor, Tensor]:
    """Return the dynamics sqrt(1 - d) A and (1 - d) Q + d P0, whose stationary covariance is still P0.

    The damping d is in proportion to the mean share of a latent's variance that is new in each step, tr(P0^-1 Q) / n.
    A slow scene is therefore damped less than a quick one, and the frame rate does not matter.
    """
    d = _ADDED_DRIVING_NOISE * float((torch.linalg.pinv(P0, hermitian=True) @ Q).trace()) / len(A)
    return (1 - d) ** 0.5 * A, (1 - d) * Q + d * P0
