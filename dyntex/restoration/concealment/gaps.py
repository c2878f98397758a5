"""The stage that invents the frames of a *gap*, in which the stream delivers nothing, and fades back after it.

A concealed frame is

    base + gain * image(latents + jitter_gain * jitter) + decay * offset.

- The *base* is the scene without motion. It is a robust mean of the last few seconds, but on textures it is the
  background that earlier stages have estimated.
- The *latents* of the texture model run on under its dynamics, so nothing is replayed and nothing loops. Their image is
  the model's moving part of a frame. The *jitter* is extra, faster noise in the same latents.
- The map `gain` confines that image to where the scene is a texture. With `jitter_gain` it makes up the *pace*, which
  matches the change from frame to frame to that just before the gap.
- The *offset* is whatever else the last frame showed. It makes the gap start without a jump, and as it decays, objects
  fade away.

*Catching up* is the crossfade from the invented texture to the observed one, after the gap. Maps are (rows, columns) at
quarter resolution, and values are in grey levels.

Other terms:

- The *stream* is the small video that is being restored.
- A `Picture` is a frame as a Laplacian pyramid: RGB at quarter size, and the two finer levels of detail.
- The *confidence* is a map from 0 to 1 of how far the scene at each place is the one that the model was trained on.
- An *excluded* region, such as a burnt-in clock, was marked in training to show only the stream.
- A *texture* is a part of the scene that moves most of the time, such as water or foliage.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The latents x are standard normal, and
  their dynamics are x_k = A x_(k-1) + noise.
- The *lag* is the number of frames since the last observation.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.resampling import box_blur
from ...texture.texture import Texture
from ..latent.images import LatentImages
from ..ops import garrote
from ..parameters import FORECAST_LAGS, interpolate_log
from ..pyramid import Picture
from ..settings import Settings
from ..state import Background, FrameState
from .recent_frames import RecentFrames, RecentFramesConfig, RecentSummary
from .texture_motion import Pace, TextureMotion, TextureMotionConfig


@dataclass(frozen=True)
class ConcealmentConfig:
    """The constants of `Concealment` and of its two parts."""

    # This is the time constant of the offset: after a second, 2% of an object is left. If it is shorter, a few lost
    # frames blink. If it is longer, objects stand frozen where they no longer are.
    fade_seconds: float = 0.25
    # The confidence in the model is blurred over this radius, in samples at quarter resolution, before it masks the
    # motion. With a smaller radius, each object that is in view when the gap starts leaves a frozen hole. With a larger
    # one, motion spills onto changed parts.
    confidence_radius: int = 4
    # A texture that is frozen in the recent frames differs from the estimated background by at most this many of its
    # variances. If it is smaller, frozen waves stay in the gap. If it is larger, so does the smear of a walker on
    # grass.
    frozen_variances: float = 4.0
    # Catching up takes at most this many frames for each one that was missed, plus one. With more, frequent short gaps
    # never let the picture return. With fewer, the texture jumps after them.
    catch_up_per_missed_frame: int = 2
    recent_frames: RecentFramesConfig = field(default_factory=RecentFramesConfig)
    texture_motion: TextureMotionConfig = field(default_factory=TextureMotionConfig)


class _LastEstimate(NamedTuple):
    """What a gap continues from the last observed frame.

    Attributes:
        latents: (factors,). The Kalman filter's estimate.
        fine_weight: A map that weighs the part of the latents' image which is finer than quarter resolution. It is None
            if the stream was so fine that this part was not used.
    """

    latents: Tensor
    fine_weight: Tensor | None


@dataclass
class _OpenGap:
    """The terms of the module's formula for one gap, and the latents as they run on. `age` counts its frames.

    `texture_mask` is a map from 0 to 1 of where the scene is a texture, and `fine_weight` is that of `_LastEstimate`.
    """

    base: Picture
    texture_mask: Tensor
    pace: Pace
    fine_weight: Tensor | None
    latents: Tensor
    jitter: Tensor
    offset: Picture | None = None
    age: int = 0


class Concealment:
    """Invent the picture in a gap, and afterwards crossfade from the invented texture to the observed one.

    The filter "natural" samples the latents, so textures keep moving. "kalman" predicts them, which has less error, so
    its picture fades to a motionless one and jumps back when the stream returns.

    The stage reads `state.background`, `picture`, `latents` and `fine_weight`. For a frame that it conceals, it sets
    `concealed`, and replaces `picture` and `estimate`.

    Args:
        texture: The texture model.
        forecast_weights: (lags, 2). The learned weights of the last frame and of the predicted latents, by the lag.
        images: The latents' images.
        included: A map that is 0 where only the stream may be shown, and 1 elsewhere.
        settings: The user's filter and seed, and the largest number of frames that catching up may take.
        config: The constants.
    """

    def __init__(
        self,
        texture: Texture,
        forecast_weights: Tensor,
        images: LatentImages,
        included: Tensor,
        settings: Settings,
        config: ConcealmentConfig,
    ) -> None:
        self._forecast_weights = forecast_weights
        self._images = images
        self._included = included
        self._config = config
        self._keeps_moving = settings.filter == "natural"
        self._max_catch_up = settings.catch_up if self._keeps_moving else 0
        self._motion = TextureMotion(texture, settings.seed, config.texture_motion)
        self._recent = RecentFrames(config.recent_frames)
        self._gap: _OpenGap | None = None  # It stays open until catching up has ended.
        self._last_picture: Picture | None = None
        self._last_estimate: _LastEstimate | None = None
        self._missed = 0  # frames since the last observation
        self._catch_up_frames = 0
        self._frames_since_gap = 0

    def step(self, state: FrameState) -> FrameState:
        """Conceal a missing frame, blend one that follows a gap, or just remember any other."""
        self._last_picture = picture = self._missing(state) if state.observation is None else self._observed(state)
        if self._gap is None:
            return state
        return state.updated(picture=picture, estimate=picture.quarter - state.background.quarter, concealed=True)

    def _missing(self, state: FrameState) -> Picture:
        """Return the next frame of the gap. A gap that interrupts catching up starts anew from what was last shown."""
        if self._gap is None or not self._missed:
            self._gap = self._open_gap(state.background, state.references[0].picture.quarter)
        self._missed += 1
        return self._next_picture(self._gap, state.fps)

    def _observed(self, state: FrameState) -> Picture:
        """Return the observed picture. Just after a gap its textures are crossfaded, and objects show at once."""
        self._recent.update(state.picture, self._missed, state.fps)
        self._last_estimate = _LastEstimate(state.latents, state.fine_weight)
        if self._missed:
            self._catch_up_frames = min(self._max_catch_up, self._config.catch_up_per_missed_frame * self._missed + 1)
            self._frames_since_gap = self._missed = 0
        self._frames_since_gap += 1
        if self._gap is None or self._frames_since_gap >= self._catch_up_frames:
            self._gap = None
            return state.picture
        invented_share = self._gap.texture_mask * (1 - self._frames_since_gap / self._catch_up_frames)
        return state.picture.lerp(self._next_picture(self._gap, state.fps), invented_share)

    def _open_gap(self, background: Background, mean_frame: Tensor) -> _OpenGap:
        """Work out the base, the pace and the offset of a new gap from the recent frames.

        A place counts as texture if it moved most of the time, the model is trusted there, and it is not excluded. The
        offset is chosen so that the formula, before its first step, gives the last picture exactly.
        """
        last = self._last_picture
        recent = RecentSummary(background.picture(), None) if last is None else self._recent.summary(last, mean_frame)
        confidence = box_blur(background.model_confidence, self._config.confidence_radius)
        texture_mask = self._motion.texture_mask(recent.motion) * confidence * self._included
        pace = self._motion.pace(self._recent.step_energy if self._keeps_moving else None, texture_mask)
        zero = torch.zeros_like(self._motion.A[0])
        if last is None or self._last_estimate is None:  # Nothing has been observed, so the model is all there is.
            latents = self._motion.standard_normal() if self._keeps_moving else zero
            return _OpenGap(recent.mean, texture_mask, pace, self._included, latents, zero)

        # An excluded region, such as a clock, keeps its last picture.
        base = last.lerp(self._without_frozen_texture(recent, background, texture_mask), self._included)
        gap = _OpenGap(base, texture_mask, pace, self._last_estimate.fine_weight, self._last_estimate.latents, zero)
        gap.offset = last.plus(self._without_offset(gap) if self._keeps_moving else base, -1)
        return gap

    def _without_frozen_texture(self, recent: RecentSummary, background: Background, texture_mask: Tensor) -> Picture:
        """Return the base: the recent frames' robust mean, with the estimated background in its place on textures.

        The mean of a few frames holds much of a texture, frozen, and the estimated background does not. But that
        follows the stream within a second, and so holds a smear of any slow object. It is therefore taken only as far
        as the texture's variance in training explains the difference between the two.
        """
        energy = box_blur((background.quarter - recent.mean.quarter).square().mean(0))
        # The garrote is max(0, 1 - threshold / energy), the share of the energy that exceeds the threshold.
        is_object = garrote(energy, self._config.frozen_variances * self._motion.variance)
        return recent.mean.lerp(background.picture(), texture_mask * (1 - is_object))

    def _without_offset(self, gap: _OpenGap, latent_weight: Tensor | float = 1.0) -> Picture:
        """Return the formula's first two terms. The filter "kalman" scales the latents by `latent_weight`.

        The `linear` image is loadings @ x. The `natural` one maps that, by quantiles, to colours that each place really
        showed in training. Both are at quarter resolution, and `add_fine` adds what is finer.
        """
        latents = latent_weight * gap.latents + gap.pace.jitter_gain * gap.jitter
        moving = self._images.natural(latents) if self._keeps_moving else self._images.linear(latents)
        picture = gap.base._replace(quarter=gap.base.quarter.addcmul(gap.pace.gain, moving))
        if gap.fine_weight is None:
            return picture
        return self._images.add_fine(picture, latents, gap.fine_weight * gap.pace.gain)

    def _next_picture(self, gap: _OpenGap, fps: float) -> Picture:
        """Advance the gap by one frame, and return its picture."""
        gap.age += 1
        decay: Tensor | float = math.exp(-gap.age / (self._config.fade_seconds * fps))
        if self._keeps_moving:
            gap.latents, gap.jitter = self._motion.advance(gap.latents, gap.jitter)
            picture = self._without_offset(gap)
        else:
            # On a texture, the least error comes from a learned mix of the last frame and the prediction A^age x.
            # Beyond the longest lag that was learned, both weights halve with each further such lag.
            gap.latents = self._motion.A @ gap.latents
            beyond = min(1, 2 ** (1 - gap.age / FORECAST_LAGS[-1]))
            last_weight, latent_weight = beyond * interpolate_log(self._forecast_weights, FORECAST_LAGS, gap.age)
            picture = self._without_offset(gap, latent_weight)
            decay = decay + gap.texture_mask * (last_weight - decay)
        return picture if gap.offset is None else picture.plus(gap.offset, decay)
