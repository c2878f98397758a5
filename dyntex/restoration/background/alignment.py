"""The stage that holds the references, and shifts them to where the camera points now.

A *reference* is a full-size image of the scene: the model's mean frame, or the last *still*, which is a snapshot that
the user supplies. The *stream* is the small video that is being restored.

Other terms:

- *Motion* is the variation of a pixel's value about the mean frame, and not a displacement. `MotionPrior` holds its
  variances in training.
- The stream's *denoised* frame is averaged over time only where nothing moves. Its *running mean* averages about the
  last second.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual, where the *latents* x are standard normal.
- The *near search* looks for a small shift around the present one. The *far search* looks for a large one around no
  shift, on a coarser image.
- The *high-pass* is an image less its 3x3 mean. Variances are in grey levels squared.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._support.errors import warn
from ...texture.grids import luma
from ...texture.resampling import downsample
from ...texture.similarity import shows_same_scene
from ...texture.texture import Texture
from ..preprocess.similarity import SceneMatcher
from ..pyramid import Pyramid
from ..state import FrameState, Observation, StreamAverages
from ..stream import StreamGrid, luma_of
from .reference import Reference
from .registration import FAR_SEARCH, NEAR_SEARCH, Registration, SearchRange, Shift, shifted
from .still import analyse_still


@dataclass(frozen=True)
class AlignmentConfig:
    """The switch and the constants of `ReferenceAlignment`. When it is off, no reference follows the stream."""

    enabled: bool = True
    # One search runs every so many frames, near and far in turn. Each waits for the device and takes milliseconds, so a
    # shorter interval costs time. A longer one leaves the picture blurred for longer after a nudge.
    interval: int = 16
    # Both searches run at these frames, counted from 1: at once, and again when a few frames have averaged the noise.
    first_searches: tuple[int, ...] = (1, 4)
    # The running mean is taken to hold this share of the variance of the scene's motion. If it is smaller, moving water
    # pulls at the shift. If it is larger, only perfectly still places count.
    motion_share: float = 0.3
    # This variance is added everywhere, for rounding and interpolation. If it is smaller, the stillest places decide
    # alone. If it is larger, faint edges stop counting.
    variance_floor: float = 1.0
    # A pixel's residual keeps about this share of its variance at quarter resolution, where a still is registered.
    quarter_residual_share: float = 0.5


class PreparedStill(NamedTuple):
    """A still that has been analysed, so that adopting it takes no time.

    Attributes:
        reference: The still.
        mean_frame_shift: The shift that registers the mean frame with it, or None if the two are not alike.
    """

    reference: Reference
    mean_frame_shift: Shift | None


class ReferenceAlignment:
    """Register each reference with the stream's running mean, every so many frames.

    It reads `state.averages`, and fills in `references`. Stills arrive between frames, through `prepare_still` and
    `adopt_still`.
    """

    def __init__(self, texture: Texture, pyramid: Pyramid, matcher: SceneMatcher, config: AlignmentConfig) -> None:
        self._texture = texture
        self._pyramid = pyramid
        self._matcher = matcher
        self._config = config
        self._references = [Reference(texture.mean.permute(2, 0, 1).contiguous(), pyramid)]  # and then the still
        self._unverified: PreparedStill | None = None  # unlike the mean frame, and waiting for a first observation
        self._grid: StreamGrid | None = None
        self._averages: StreamAverages | None = None

    def step(self, state: FrameState) -> FrameState:
        """Run the searches that are due."""
        if state.observation is not None:
            self._grid, self._averages = state.observation.grid, state.averages
            if self._unverified is not None:
                self.adopt_still(self._unverified)
            for search in self._due_searches(state.averages.frame_count):
                self._references = [
                    self._registered(reference, search, state.observation, state.averages)
                    for reference in self._references
                ]
        return state.updated(references=tuple(self._references))

    def _due_searches(self, frame_count: int) -> list[SearchRange]:
        """Return the searches for this frame: both at first, and later the far and the near one in turn."""
        config = self._config
        if not config.enabled:
            return []
        if frame_count in config.first_searches:
            return [FAR_SEARCH, NEAR_SEARCH]
        turn, frames_since = divmod(frame_count, config.interval)
        return [] if frames_since else [NEAR_SEARCH if turn % 2 else FAR_SEARCH]

    def _registered(
        self, reference: Reference, search: SearchRange, observation: Observation, averages: StreamAverages
    ) -> Reference:
        """Return the reference at the shift that best explains the running mean.

        Each difference in the high-pass is measured against the variance that it would have at the right shift: the
        noise and the motion that averaging has left in the running mean, plus a floor.
        """
        config, shape, prior = self._config, observation.grid.shape, averages.prior
        noise_variance = averages.mean_noise_share * observation.noise_at(shape) ** 2
        variance = noise_variance + config.motion_share * prior.high_pass_variance + config.variance_floor
        shift = reference.registration(shape, search).find(
            luma_of(averages.mean), variance, reference.shift, prior.loadings, averages.mean_motion_share
        )
        return reference.at_shift(shift)

    def prepare_still(self, planes: Tensor) -> PreparedStill:
        """Do the slow work on a still, RGB (3, height, width). This changes nothing, so any thread may call it.

        If the still correlates with the mean frame, the mean frame is registered with it. The two are then compared, to
        tell lasting changes of the scene from the motion that the still has frozen. `residual_variance` is a map of the
        variance of the moving luma that the latents do not explain.
        """
        texture, config, residual_variance = self._texture, self._config, self._matcher.residual_variance
        image, mean_frame = planes.to(texture.device).float(), self._references[0].image
        quarter = luma(downsample(image, texture.quarter_shape), 0)
        shift = None
        if self._matcher.shows_scene(quarter):
            variance = config.quarter_residual_share * residual_variance + config.variance_floor
            registration = Registration(luma(mean_frame, 0), texture.quarter_shape, NEAR_SEARCH)
            shift = registration.find(quarter, variance, Shift(), texture.quarter_luma_loadings, motion_share=1)
        mean_frame = shifted(mean_frame, shift or Shift())
        analysis = analyse_still(image, mean_frame, texture, self._pyramid, residual_variance)
        still = Reference(image, self._pyramid, analysis)
        if (grid := self._grid) is not None:  # These calls fill the still's caches, so that no frame has to.
            still.bands(grid)
            for search in (FAR_SEARCH, NEAR_SEARCH):
                still.registration(grid.shape, search)
        return PreparedStill(still, shift)

    def adopt_still(self, prepared: PreparedStill) -> None:
        """Replace the last still by this one if it looks like the mean frame or like the stream, and warn if not.

        A still that is unlike the mean frame waits if the stream has not begun, and is tested at its first frame.
        """
        still, shift = prepared
        mean_frame = self._references[0]
        self._unverified = None
        if shift is not None:
            self._references = [mean_frame.at_shift(shift), still]
        elif (averages := self._averages) is None:
            self._unverified = prepared
        elif any(
            shows_same_scene(luma(still.picture.quarter, 0), luma_of(planes), averages.prior.variance)
            for planes in (averages.mean, averages.denoised)
        ):
            self._references = [mean_frame, still]
        else:
            warn("the still is like neither the model's scene nor the stream, and is not used")
