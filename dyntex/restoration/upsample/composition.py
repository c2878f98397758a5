"""The stage that composes the minimum mean square error (MMSE) estimate of an observed frame, at full size.

At quarter resolution the frame is the background plus the estimate of the foreground. What is left to decide is its
two finest *octaves*, each of which is the detail that halving the size takes away. The background has a version of
both, from the model's mean frame or a still, and a half-size or full-size stream has a version of its own. Octaves are
(channels, rows, columns), in grey levels.

Other terms:

- The *stream* is the small video that is being restored.
- The *background* is the scene without its motion, and the *foreground* is the frame less the background.
- A *still* is a full-size snapshot of the scene that the user supplies.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal.
- The *noise presence* is 1 for a stream that has kept its sensor's noise, and 0 for one that a codec has smoothed.
"""

from dataclasses import dataclass

from torch import Tensor

from ...texture.resampling import resize_bilinear
from ..latent.images import LatentImages
from ..ops import LocalRegression, garrote, shape_of
from ..pyramid import Picture
from ..state import FrameState, Observation
from ..stream import luma_of

# Halving both sides keeps a quarter of white noise's variance, so the finest octave has the rest.
_OCTAVE_NOISE_SHARE = 0.75


@dataclass(frozen=True)
class CompositionConfig:
    """The constant of `Composition`."""

    # This energy, in grey levels squared, is added to the stream's and to the background's before they are compared,
    # since a stream that lacks less has not visibly been blurred. If it is smaller, faint background detail shows on
    # plain objects. If it is larger, what a codec flattened stays flat.
    visible_energy: float = 2.0


class Composition:
    """Add the estimate to the background, and choose the two finest octaves.

    An octave that the stream has is fused with the background's. If the stream has neither, the background's octaves
    get the fine detail of the latents. The stage reads `state.observation`, `background`, `estimate`, `latents` and
    `fine_weight`, and fills in `picture`.
    """

    def __init__(self, images: LatentImages, config: CompositionConfig) -> None:
        self._images = images
        self._config = config

    def step(self, state: FrameState) -> FrameState:
        """Compose an observed frame."""
        observation = state.observation
        if observation is None:
            return state
        full_octave, half_octave, quarter = state.background.picture()
        if len(observation.octaves) == 2:
            full_octave = self._fuse(observation.octaves[0], full_octave, observation)
        if observation.octaves:
            half_octave = self._fuse(observation.octaves[-1], half_octave, observation)
        picture = Picture(full_octave, half_octave, quarter + state.estimate)
        if state.fine_weight is not None:
            picture = self._images.add_fine(picture, state.latents, state.fine_weight)
        return state.updated(picture=picture)

    def _fuse(self, observed: Tensor, background: Tensor, observation: Observation) -> Tensor:
        """Return the stream's octave without its noise, plus what the stream has lost of the background's octave.

        The stream's octave y is regressed on the background's x in small windows. The result is

            g y + (1 - g) slope x + lost x,

        where g is the Wiener gain of the residual y - slope x. The last term gives back what a codec took. In it,
        lost = sqrt(R^2) (1 - RMS y / RMS x), so it acts only where y is a weaker copy of x. An octave that a codec has
        flattened to under `visible_energy` counts as such a copy.
        """
        shape, grid, floor = shape_of(observed), observation.grid, self._config.visible_energy
        format = grid.format
        # The stream may have only part of this octave, or no colour. The background then supplies the rest outright. In
        # the first case that is the missing frequencies alone.
        if shape != format.shape and format.fits_in(shape):
            to_stream, back = grid.resampler(shape, format.shape), grid.resampler(format.shape, shape)
            observed = observed + background - back(to_stream(background))
        elif len(observed) < len(background):
            observed = observed + background - luma_of(background)

        regression = LocalRegression.of(luma_of(observed), luma_of(background), grid.shape, radius=2)
        slope = regression.slope(prior_slope=1.0).clamp_max(1)
        residual_energy = regression.residual_energy(slope)
        r_squared = (1 - residual_energy / (regression.yy + floor)).clamp_min(0)
        weakening = (1 - ((regression.yy + floor) / (regression.xx + floor)).sqrt()).clamp_min(0)
        # A stream that still has its sensor's noise has not been smoothed by a codec.
        background_weight = (1 - observation.noise_presence) * r_squared.sqrt() * weakening
        if noise := observation.removable_noise_at(shape) * format.luma_noise_gain:
            wiener_gain = garrote(residual_energy, _OCTAVE_NOISE_SHARE * noise**2)
            observed = observed * resize_bilinear(wiener_gain, shape)
            background_weight = background_weight + (1 - wiener_gain) * slope
        return observed.addcmul(background, resize_bilinear(background_weight, shape))
