"""The motion that a gap shows: samples of the texture model, where the scene is a texture, at its recent pace.

In the model, the moving part of a frame is loadings @ x, and the latents follow x_k = A x_(k-1) + N(0, Q), so that they
stay standard normal. A model of a street has learned the cars too, and would show their ghosts. So the motion is shown
only where the scene moves *most of the time*, which a texture does and a passing object does not.

Maps are (rows, columns) at quarter resolution, and values are luma in grey levels.

*Motion* is a change of grey level, and not a displacement. *Most of the time* means in 70% of the training clip, or in
half of the recent frames. The *jitter* is extra, faster noise in the same latents.

Other terms:

- A *gap* is a run of frames without an observation.
- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...filters.linalg import factor
from ...texture.grids import luma
from ...texture.motion_map import MIN_TEXTURE_MOTION, MOTION_LAG_SECONDS
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ...texture.texture import Texture
from ..ops import ramp

# A model of an earlier format holds no map of its motion. This value stands in, and leaves all to the recent frames.
_UNKNOWN_MOTION = 255.0
# This many steps of noise are drawn at once, so that a GPU gets few uploads.
_STEPS_DRAWN_AT_ONCE = 256
# The loadings are filtered this many factors at a time, which bounds the memory.
_FACTORS_AT_ONCE = 16


@dataclass(frozen=True)
class TextureMotionConfig:
    """The constants of `TextureMotion`."""

    # The texture mask rises from 0 to 1 as its score goes over this range. With a lower range, ghosts walk on busy
    # pavements. With a higher one, calm water freezes.
    texture_ramp: tuple[float, float] = (0.3, 0.9)
    # The latents should give this share of the recent change between frames, since sampled detail gives the rest. With
    # a larger share, a gap is more restless than the footage around it. With a smaller one, it is calmer.
    latent_step_share: float = 0.75
    # The jitter's amplitude is at most this multiple of the dynamics' own noise. Above it, the texture changes visibly
    # too fast.
    max_jitter: float = 2.0
    # The jitter is an AR(1) process with this coefficient. At 0 it looks like flicker. Near 1 it adds contrast, and
    # little change between frames.
    jitter_memory: float = 0.5


class Pace(NamedTuple):
    """The factors that match the model's motion to the recent frames.

    A gap shows gain times the image of (latents + jitter_gain jitter).

    Attributes:
        gain: A map from 0 to 1. It is under 1 where there is no texture, or the scene is calmer than the model.
        jitter_gain: A scalar. It is above 0 if the scene changes faster than the model's dynamics do.
    """

    gain: Tensor
    jitter_gain: Tensor | float


class _ModelMotion(NamedTuple):
    """Maps of how much the model's own samples move.

    Attributes:
        amplitude: The RMS change of the high-pass over a fraction of a second, over sqrt(2), which is comparable to the
            map from training.
        step_energy: The mean square change from one frame to the next.
        jitter_step_energy: The same for a jitter of gain 1.
    """

    amplitude: Tensor
    step_energy: Tensor
    jitter_step_energy: Tensor


def _semivariance(loadings: Tensor, correlation: Tensor) -> Tensor:
    """Return a map of w' (I - correlation) w, averaged locally, for the loadings w (factors,) of each place.

    That is half the mean square difference between the images of two standard normal vectors with this correlation.
    """
    return box_blur((loadings - torch.tensordot(correlation, loadings, 1)).mul_(loadings).sum(0), 2).clamp_min(1e-3)


class TextureMotion:
    """Samples the latents in a gap, and says where and how strongly their image is shown.

    Attributes:
        A: The dynamics (factors, factors), as float32 on the model's device.
    """

    def __init__(self, texture: Texture, seed: int, config: TextureMotionConfig) -> None:
        self.A = texture.A.float().to(texture.device)
        self._texture = texture
        self._config = config
        self._noise_root = factor(texture.Q).float().to(texture.device)
        self._random = np.random.default_rng(seed)
        self._drawn: list[Tensor] = []
        motion = texture.typical_motion
        if motion is None:
            motion = torch.full(texture.block_shape, _UNKNOWN_MOTION, dtype=torch.float32)
        self._trained_motion = resize_bilinear(motion.to(texture.device), texture.quarter_shape)

    @cached_property
    def _model_motion(self) -> _ModelMotion:
        loadings, A = self._texture.quarter_luma_loadings, self.A
        lag = max(1, round(MOTION_LAG_SECONDS * self._texture.fps))
        high_pass = torch.cat([chunk - box_blur(chunk, 3) for chunk in loadings.split(_FACTORS_AT_ONCE)])
        return _ModelMotion(
            amplitude=_semivariance(high_pass, torch.linalg.matrix_power(A, lag)).sqrt(),
            step_energy=2 * _semivariance(loadings, A),
            # An AR(1) process with the coefficient a, driven by Q = I - A A', has steps of covariance 2 Q / (1 + a).
            jitter_step_energy=_semivariance(loadings, A @ A.T) * 2 / (1 + self._config.jitter_memory),
        )

    @cached_property
    def variance(self) -> Tensor:
        """A map of the scene's local variance in training: that of the latents' image, plus the model's residual."""
        texture = self._texture
        explained = torch.linalg.vector_norm(texture.quarter_luma_loadings, dim=0).square()
        return box_blur(explained + downsample(luma(texture.noise_variance), texture.quarter_shape))

    def texture_mask(self, recent_motion: Tensor | None) -> Tensor:
        """Return a map from 0 to 1 of where the scene is a texture.

        Let m be by how many grey levels a place changes most of the time, in training or recently, whichever is less.
        The model's amplitude is an RMS, and so includes rare objects. The score is m / amplitude, which is near 1 for a
        texture and near 0 where objects pass. It is multiplied by max(m, 1 grey level), so strong steady motion counts
        in any case.
        """
        motion = self._trained_motion if recent_motion is None else self._trained_motion.minimum(recent_motion)
        score = motion / self._model_motion.amplitude * motion.clamp_min(MIN_TEXTURE_MOTION)
        return box_blur(ramp(score, *self._config.texture_ramp))

    def pace(self, recent_step_energy: Tensor | None, texture_mask: Tensor) -> Pace:
        """Match the model's motion to a map of the recent mean square change between frames, if there is one.

        The jitter first makes up what the model lacks over the whole texture. The gain then lowers each place that
        would still move more than it recently did.
        """
        if recent_step_energy is None:
            return Pace(texture_mask, 0.0)
        config, model = self._config, self._model_motion
        recent = box_blur(recent_step_energy, 2)
        deficit = (texture_mask * (config.latent_step_share * recent - model.step_energy)).sum()
        jitter_variance = deficit / ((texture_mask * model.jitter_step_energy).sum() + 1e-9)
        jitter_variance = jitter_variance.clamp(0, config.max_jitter**2)
        gain = (recent / (model.step_energy + jitter_variance * model.jitter_step_energy)).sqrt().clamp_max(1)
        return Pace(texture_mask * gain, jitter_variance.sqrt())

    def standard_normal(self) -> Tensor:
        """Draw standard normal latents (factors,)."""
        if not self._drawn:
            values = self._random.standard_normal((_STEPS_DRAWN_AT_ONCE, len(self.A)), dtype=np.float32)
            self._drawn = list(torch.from_numpy(values).to(self.A.device))
        return self._drawn.pop()

    def advance(self, latents: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
        """Sample the latents and the jitter one frame later. Each is driven by its own draw from N(0, Q)."""
        latents = self.A @ latents + self._noise_root @ self.standard_normal()
        return latents, self._config.jitter_memory * jitter + self._noise_root @ self.standard_normal()
