"""Checking the arrays of a user's own linear model of frames, such as a PCA, and making a `Texture` of them.

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. The latents follow x_k = A x_(k-1) + N(0, Q), and have the covariance P0 at every step.
The *motion map* says how much each place changes in most moments. Values are grey levels, from 0 to 255.
"""

import math
from dataclasses import replace
from fractions import Fraction

import torch
from torch import Tensor

from .._support.errors import DyntexError, warn, whole_number
from .._support.tensors import ArrayLike, as_real, refuse_where
from ..filters.linalg import spectral_radius, symmetric
from . import limits
from .dynamics import driving_covariance
from .factors import NOISE_FLOOR
from .loadings import DenseLoadings
from .motion_map import typical_motion
from .texture import Texture
from .trajectory import Trajectory

# Q may be asymmetric or indefinite by this share of its largest entry, which allows for arithmetic in float32.
_ROUND_OFF = 1e-4
# Without Q, latents whose variance comes out above this get a warning. Least squares on white latents stays below it.
_MAX_DEFAULT_VARIANCE = 1.5
_SAMPLED_FRAMES = 64  # The motion map is measured on this many frames drawn from the model. Fewer make it noisy.


def texture_from_arrays(
    mean: ArrayLike, loadings: ArrayLike, A: ArrayLike, Q: ArrayLike | None, fps: Fraction
) -> Texture:
    """Return a texture on the CPU with copies of the arrays, which `TextureModel.from_arrays` describes."""
    A = _checked_transition(_finite("A", A).double())
    mean = _finite("mean", mean).float()
    loadings = _factors_first(_finite("loadings", loadings).float(), mean.shape, len(A))
    frames = _as_rgb(torch.cat([mean[None], loadings]))
    limits.check_size(frames.shape[2], frames.shape[1])
    if 0 < float(mean.abs().max()) <= 1:
        warn("mean has no value above 1, but frames are in grey levels; multiply mean and loadings by 255")
    texture = Texture(
        mean=frames[0].clone(memory_format=torch.contiguous_format),
        loadings=DenseLoadings(frames[1:].permute(1, 2, 3, 0).contiguous()),
        noise_variance=frames.new_full(frames.shape[1:], NOISE_FLOOR),
        A=A,
        fps=fps,
        given_Q=driving_covariance(A) if Q is None else checked_covariance(_finite("Q", Q).double(), len(A)),
    )
    if Q is None and (variance := float(torch.linalg.matrix_norm(texture.P0, 2))) > _MAX_DEFAULT_VARIANCE:
        warn(
            f"without Q the latents are taken to have unit variance, but this A gives them up to {variance:.3g}; "
            "pass Q, the covariance of x[k] - A x[k - 1]"
        )
    return replace(texture, typical_motion=_sampled_motion(texture))


def _finite(name: str, value: ArrayLike) -> Tensor:
    """Return a copy of an array on the CPU, without gradients."""
    array = as_real(name, value).detach().to("cpu", copy=True)
    refuse_where(~array.isfinite(), name, array, "must be finite")
    return array


def _checked_transition(A: Tensor) -> Tensor:
    A = A.reshape(1, 1) if A.numel() == 1 else A
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise DyntexError(f"A must have shape (factors, factors), got {tuple(A.shape)}")
    whole_number("the number of factors, which is the side of A,", len(A), 1, limits.MAX_FACTORS)
    if (radius := spectral_radius(A)) >= 1:
        raise DyntexError(
            f"A must be stable, with a spectral radius below 1, got {radius:.6g}; "
            f"scale it down, for example to {0.999 / radius:.4g} * A"
        )
    return A.contiguous()


def checked_covariance(Q: Tensor, factors: int) -> Tensor:
    """Return Q, which may be given as its diagonal or as one variance, as a positive semidefinite matrix."""
    if Q.shape in ((), (factors,)):
        Q = Q.expand(factors).diag()
    if Q.shape != (factors, factors):
        raise DyntexError(f"Q must have shape ({factors}, {factors}) like A, or be its diagonal, got {tuple(Q.shape)}")
    allowed = _ROUND_OFF * float(Q.abs().max())
    if (asymmetry := float((Q - Q.T).abs().max())) > allowed:
        raise DyntexError(f"Q must be symmetric, but it differs from its transpose by {asymmetry:.3g}")
    values, vectors = torch.linalg.eigh(Q := symmetric(Q))
    if values[0] < -allowed:
        raise DyntexError(f"Q must be positive semidefinite, but it has the eigenvalue {float(values[0]):.3g}")
    return Q if values[0] >= 0 else symmetric((vectors * values.clamp_min(0)) @ vectors.T)


def _factors_first(loadings: Tensor, frame: torch.Size, factors: int) -> Tensor:
    """Return loadings as (factors, *frame). They come with the factors last or first, and shaped as frames or flat."""
    if len(frame) not in (2, 3) or (len(frame) == 3 and not {frame[0], frame[2]} & {1, 3}):
        raise DyntexError(
            f"mean must be one frame, of shape (height, width, 3), (3, height, width) or (height, width), "
            f"got {tuple(frame)}"
        )
    values = math.prod(frame)
    last = loadings.shape in ((*frame, factors), (values, factors))
    first = loadings.shape in ((factors, *frame), (factors, values))
    if first == last:
        raise DyntexError(
            f"loadings must hold a frame for each of the {factors} factors of A, with shape {(*frame, factors)}, "
            f"{(factors, *frame)}, {(values, factors)} or {(factors, values)}, got {tuple(loadings.shape)}"
            + ", which could have the factors first or last"
            * first
        )
    return (loadings.movedim(-1, 0) if last else loadings).reshape(factors, *frame)


def _as_rgb(frames: Tensor) -> Tensor:
    """Return frames that are grey, or have their channels first or last, as (count, height, width, 3)."""
    if frames.ndim == 3:
        frames = frames[..., None]
    elif frames.shape[3] not in (1, 3):
        frames = frames.movedim(1, 3)
    return frames.expand(-1, -1, -1, 3)


def _sampled_motion(texture: Texture) -> Tensor:
    """Measure the motion map on frames drawn from the model, as training measures it on the clip."""
    latents = torch.cat(list(Trajectory(texture, _SAMPLED_FRAMES, seed=0))).float()
    frames = texture.quarter_mean + torch.tensordot(latents, torch.cat(list(texture.loadings.quarter_chunks())), 1)
    return typical_motion(frames.clamp_(0, 255).numpy(), texture.fps)
