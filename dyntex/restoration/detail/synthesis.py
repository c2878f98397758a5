"""The two stages that synthesise a frame's detail: one lays out exemplar patches, and the other scales them.

*Detail* is the luma that the minimum mean square error estimate lacks, in grey levels. The exemplars are real detail
from training, divided by its predicted standard deviation. So new detail is

    (blended patches) * (the standard deviation that is predicted for this frame).

An *exemplar* is one frame of real detail from training, and the *dictionary* holds them all. A *patch* is 16x16 pixels
of an exemplar. A *tile* is a place in the restored frame that shows patches, and that *crossfades* when it moves to
another exemplar. It chooses one whose *descriptors*, a few coarse planes, match the present estimate's.

Other terms:

- The *realism* is the user's setting for the strength of sampled detail, from 0 to 1.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal.
- A *concealed* frame is one that is invented, because its observation is missing.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.texture import Texture
from ..ops import moving_average
from ..parameters import PATCH_STEPS_PER_DEVIATION, DetailParameters
from ..pyramid import Pyramid
from ..state import DetailOctave, FrameState
from .blending import PatchBlender
from .matching import MatchingConfig, PatchMatcher
from .variance import VariancePrediction, VariancePredictionConfig, smoothing_rate


def resize_nearest(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """Resize between a frame's pixels and the few more of whole 16x16 blocks, by repeating or dropping lines.

    Interpolation would blur some lines more than others, which would show as bands in the detail.
    """
    for dim, side in zip((-2, -1), shape, strict=True):
        if image.shape[dim] != side:
            centres = torch.arange(side, dtype=torch.float32, device=image.device) + 0.5
            image = image.index_select(dim, (centres * (image.shape[dim] / side)).long())
    return image


@dataclass(frozen=True)
class PatchSynthesisConfig:
    """The constants of `PatchSynthesis`, with the switch of its matching."""

    # The patches are smoothed over time in scenes whose crossfades take more frames than this, because the noise and
    # rounding in the exemplars would flicker there. If it is smaller, lively textures are smeared.
    smoothing_onset: float = 9.0
    matching: MatchingConfig = field(default_factory=MatchingConfig)


class PatchSynthesis:
    """Choose and blend the exemplar patches for this frame.

    It matches them to the descriptors of the *previous* frame, so it need not wait for this frame's estimate. Only the
    first frame uses its own `state.descriptors`. The stage fills in `patches`.
    """

    def __init__(self, texture: Texture, detail: DetailParameters, seed: int, config: PatchSynthesisConfig) -> None:
        self._shape = texture.shape
        self._matcher = PatchMatcher(detail, seed, config.matching)
        self._blender = PatchBlender(detail.patches)
        self._rate = smoothing_rate(detail.crossfade_frames, config.smoothing_onset)
        self._smoothed: Tensor | None = None

    def step(self, state: FrameState) -> FrameState:
        """Lay out the patches for any frame, observed or concealed."""
        patches = self._blender.blend(self._matcher.next_choice((state.previous or state).descriptors))
        self._smoothed = patches if self._rate == 1 else moving_average(self._smoothed, patches, self._rate)
        return state.updated(patches=resize_nearest(self._smoothed, self._shape))


@dataclass(frozen=True)
class DetailScalingConfig:
    """The constants of `DetailScaling`."""

    # Each octave, finest first, is scaled by realism to this power. Coarse detail costs much error for what it adds to
    # the look, so it comes in last. Lower powers lose PSNR at the default realism, and higher ones look too smooth.
    realism_exponents: tuple[float, ...] = (1, 1, 1.2, 2.2)


class DetailScaling:
    """Scale the patches to the predicted variance, and split them into the four octaves that are finer than 16 pixels.

    What is coarser is dropped, so the detail leaves the paper's observation unchanged. The stage reads `state.patches`
    and `detail_variance`, and fills in `detail`.
    """

    def __init__(
        self, texture: Texture, detail: DetailParameters, pyramid: Pyramid, config: DetailScalingConfig
    ) -> None:
        self._quarter_shape = texture.quarter_shape
        self._enlarge = resampling.bicubic(texture.quarter_shape, texture.shape, texture.device)
        self._compensation_gain = detail.compensation_gain
        self._pyramid = pyramid
        self._config = config

    def step(self, state: FrameState) -> FrameState:
        """Make the octaves of detail at full strength."""
        *octaves, _ = self._pyramid.split(self.scaled(state), last=Pyramid.COARSEST)
        return state.updated(detail=list(map(DetailOctave, octaves, self._config.realism_exponents)))

    def scaled(self, state: FrameState) -> Tensor:
        """Return the patches times the standard deviation, which is enlarged from eighth resolution to full."""
        gain = state.detail_variance.sqrt() * self._compensation_gain / PATCH_STEPS_PER_DEVIATION
        return self._enlarge(resampling.resize_bilinear(gain, self._quarter_shape)).mul_(state.patches)


def sample_detail(texture: Texture, detail: DetailParameters, latents: Iterable[Tensor], seed: int) -> Iterator[Tensor]:
    """Yield luma detail (height, width) for a video that the model makes up, given each frame's latents (factors,).

    There is no stream, so the detail is neither bounded nor confined to some octaves.
    """
    variance = VariancePrediction(texture, detail, VariancePredictionConfig())
    patches = PatchSynthesis(texture, detail, seed, PatchSynthesisConfig())
    scaling = DetailScaling(texture, detail, Pyramid(texture), DetailScalingConfig())
    previous = None
    for x in latents:
        estimate = texture.quarter_image(x.float().to(texture.device))
        state = patches.step(variance.step(FrameState(float(texture.fps), previous=previous, estimate=estimate)))
        previous = state.updated(previous=None)
        yield scaling.scaled(state)
