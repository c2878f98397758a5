"""The stages that restore a frame, in their order, and the class that runs them.

Each stage maps a `FrameState` to a fuller one. The stages know nothing of each other or of threads. `state.py` says
what passes between them, and each stage's own file gives its method and its constants.

Other terms:

- The *stream* is the small video that is being restored.
- The *background* is the scene without its motion, and the *foreground* is the frame less the background.
- A *still* is a full-size snapshot of the scene that the user supplies.
- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
- The *realism* is the user's setting for the strength of sampled detail, from 0 to 1.
- A *gap* is a run of frames without an observation, whose pictures are *concealed*, that is, invented.
- The *fit* is the share of the stream's structure that a reference explains, from 0 to 1.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.cores import half_the_cores, run_both
from .._support.tensors import ArrayLike
from ..texture.texture import Texture
from .background.alignment import PreparedStill, ReferenceAlignment
from .background.averaging import TemporalAveraging
from .background.contrast import ContrastEstimation
from .background.fit_monitor import FitMonitor
from .background.scene_change import SceneChange
from .background.subtraction import BackgroundSubtraction
from .background.weighting import ReferenceWeighting
from .concealment.gaps import Concealment
from .config import PipelineConfig
from .detail.bound import VarianceBound
from .detail.octaves import OctaveSelection, add_detail
from .detail.synthesis import DetailScaling, PatchSynthesis
from .detail.variance import VariancePrediction
from .latent.images import LatentImages
from .latent.kalman import LatentKalmanFilter
from .latent.perceptual import LatentOnlyComposition, LivePerceptualFilter, PlannedPerceptualFilter
from .ops import included_mask
from .parameters import LearnedParameters
from .preprocess.preprocessing import Preprocessing, initial_noise
from .preprocess.similarity import SceneMatcher
from .preprocess.validation import check_stream_shape, read_observation
from .pyramid import Picture, Pyramid
from .settings import Settings, chosen_realism
from .state import FrameState, Stage
from .stream import luma_of
from .untrained import untrained_config, untrained_parameters
from .upsample.back_projection import BackProjection
from .upsample.composition import Composition
from .upsample.corrector import NetworkCorrection
from .upsample.decoding import LatentDecoding
from .upsample.regression import BlockRegression
from .upsample.smoothing import TemporalSmoothing

__all__ = ["Pipeline", "PreparedStill"]


class StageGroups(NamedTuple):
    """All stages, in an order in which they can run one after another.

    Attributes:
        background: These prepare the observation, and split it into background and foreground.
        estimation: These estimate the foreground, at quarter resolution.
        composition: These make the picture at full size, or invent it in a gap.
        variance: These say how strong the sampled detail should be. This and the next groups are empty without detail.
        patches: This lays out exemplar patches.
        scaling: This scales the patches to the variance.
        selection: This drops the detail that the picture has already.
    """

    background: Sequence[Stage]
    estimation: Sequence[Stage]
    composition: Sequence[Stage]
    variance: Sequence[Stage] = ()
    patches: Sequence[Stage] = ()
    scaling: Sequence[Stage] = ()
    selection: Sequence[Stage] = ()


class Pipeline:
    """Restores one stream, frame by frame. It is causal and runs in constant memory, unless `needs_horizon` is true.

    Args:
        texture: The texture model, whose latents are standard normal.
        learned: What training has learned for restoration, or None for a model that was made from arrays.
        settings: The user's choices.
        fps: The stream's frame rate, in frames per second.
        any_realism: Whether to sample detail even if the settings' realism is 0, so that `render` can take any.
        config: The stages' switches and constants, if they are not to be the defaults.

    Attributes:
        fps: The stream's frame rate.
        realism: The strength of the sampled detail that `step` adds, from 0 to 1.
        can_add_detail: Whether the filter and the model allow a realism above 0.
        needs_horizon: Whether `plan` must see the whole stream before the first frame is restored.
        frame_count: The number of frames that have been restored.
    """

    def __init__(
        self,
        texture: Texture,
        learned: LearnedParameters | None,
        settings: Settings,
        fps: float | Fraction,
        any_realism: bool = False,
        config: PipelineConfig | None = None,
    ) -> None:
        self.realism = chosen_realism(settings, learned)
        self._config = config or PipelineConfig()
        if learned is None:
            learned, self._config = untrained_parameters(texture), untrained_config(self._config)
        self.fps = float(fps)
        self.can_add_detail = settings.filter == "natural" and learned.detail is not None
        self.needs_horizon = settings.needs_horizon
        self.frame_count = 0
        self._texture = texture
        self._learned = learned
        self._settings = settings
        self._pyramid = Pyramid(texture)
        self._included = included_mask(texture)
        self._matcher = SceneMatcher(texture, learned)
        self._tint = learned.statistics.tint
        self._alignment = self._new_alignment()
        self._stages = self._make_stages(with_detail=self.can_add_detail and (any_realism or self.realism > 0))
        self._checked_shape = (0, 0)
        self._last: FrameState | None = None

    def _background_stages(self, alignment: ReferenceAlignment) -> list[Stage]:
        """Return the stages that every filter starts with."""
        texture, config = self._texture, self._config
        return [
            Preprocessing(texture, self._learned.statistics, self._pyramid, self._settings.noise, config.preprocessing),
            TemporalAveraging(texture, config.averaging),
            alignment,
            ContrastEstimation(config.contrast),
            SceneChange(config.scene_change),
            ReferenceWeighting(self._included, config.weighting),
            BackgroundSubtraction(self._included, texture.block_shape, config.subtraction),
        ]

    def _make_stages(self, with_detail: bool) -> StageGroups:
        """Return all stages, for the user's filter."""
        texture, learned, settings, config = self._texture, self._learned, self._settings, self._config
        statistics, regression, detail = learned.statistics, learned.regression, learned.detail
        noise, pyramid, included = initial_noise(settings.noise), self._pyramid, self._included
        max_fine_gain = 1.0 if settings.is_latent_only else float(regression.fine_gain.max())
        images = LatentImages(texture, pyramid, self._tint, max_fine_gain, config.fine_loadings)
        background = [*self._background_stages(self._alignment), FitMonitor(config.fit_monitor)]

        if settings.is_latent_only:
            kind = PlannedPerceptualFilter if self.needs_horizon else LivePerceptualFilter
            paper_filter = kind(settings.filter, texture, statistics.residual_variance, noise, settings.seed)
            return StageGroups(background, [paper_filter], [LatentOnlyComposition(images, included)])

        estimation: list[Stage] = [
            LatentKalmanFilter(texture, statistics.residual_variance, noise, config.latent_kalman),
            LatentDecoding(texture, regression.fine_gain, config.decoding),
            BlockRegression(texture, regression, config.regression),
            NetworkCorrection(texture, learned, config.corrector),
            TemporalSmoothing(statistics.flicker_variance, config.smoothing),
            BackProjection(statistics, config.back_projection),
        ]
        composition: list[Stage] = [
            Composition(images, config.composition),
            Concealment(texture, regression.forecast_weights, images, included, settings, config.concealment),
        ]
        if detail is None or not with_detail:
            return StageGroups(background, estimation, composition)

        variance: list[Stage] = [
            VariancePrediction(texture, detail, config.variance),
            VarianceBound(texture, detail.median_log_variance, config.bound),
        ]
        patches = [PatchSynthesis(texture, detail, settings.seed, config.patches)]
        scaling = [DetailScaling(texture, detail, pyramid, config.scaling)]
        selection = [OctaveSelection(pyramid, config.octaves)]
        return StageGroups(background, estimation, composition, variance, patches, scaling, selection)

    def _new_alignment(self) -> ReferenceAlignment:
        return ReferenceAlignment(self._texture, self._pyramid, self._matcher, self._config.alignment)

    @property
    def noise(self) -> float:
        """The standard deviation of the stream's noise in grey levels, as it was given or is estimated so far."""
        return initial_noise(self._settings.noise) if self._last is None else self._last.noise

    @property
    def fit(self) -> float:
        """The recent share of the stream's structure that the model or the still explains, from 0 to 1."""
        return 1.0 if self._last is None else float(self._last.fit)

    @property
    def invented(self) -> bool:
        """Whether the last frame had no observation."""
        return self._last is not None and self._last.observation is None

    def prepare_still(self, planes: Tensor) -> PreparedStill:
        """Do the slow part of `see` for an RGB snapshot (3, height, width). Any thread may call this at any time."""
        return self._alignment.prepare_still(planes)

    def see(self, still: Tensor | PreparedStill) -> None:
        """Take a full-size snapshot of the scene, RGB (3, height, width) or already prepared, between two frames."""
        self._alignment.adopt_still(self.prepare_still(still) if isinstance(still, Tensor) else still)

    def plan(self, observations: Iterable[ArrayLike | None]) -> None:
        """Design a filter that needs a horizon, for the observations that `step` or `process` will then get.

        The filter reads the foreground, so the observations pass through a second set of background stages.
        """
        (paper_filter,) = self._stages.estimation
        assert isinstance(paper_filter, PlannedPerceptualFilter)
        stages = self._background_stages(self._new_alignment())

        def states() -> Iterator[FrameState]:
            previous = None
            for observation in observations:
                previous = replace(self._run(stages, self._new_state(observation, previous)), previous=None)
                yield previous

        paper_filter.plan(states())

    def step(self, observation: ArrayLike | None, as_planes: bool = False) -> Tensor:
        """Restore the next frame from its observation, or from None in a gap. This is `process`, and then `render`."""
        # With detail, the two threads of `process` use the cores better than torch's own threads would.
        with half_the_cores() if self._stages.patches else nullcontext():
            return self.render(self.process(observation), self.realism, as_planes)

    def process(self, observation: ArrayLike | None) -> FrameState:
        """Run all stages on the next frame's observation, or on None in a gap, and return their results.

        A frame is hundreds of operations that are too short for torch to share between threads. So stages that do not
        depend on each other run side by side instead. The result is that of running them all in order.
        """
        stages, state = self._stages, self._new_state(observation, self._last)
        if self._last is None or not stages.patches:
            state = self._run((stage for group in stages for stage in group), state)
        else:
            # After the first frame, the patches depend only on the previous one.
            state = self._run_side_by_side(stages.patches, [*stages.background, *stages.estimation], state)
            strength = [*stages.variance, *stages.scaling]
            if state.observation is None or self._last.concealed:
                # Concealment may replace the estimate, from which the variance is predicted.
                state = self._run([*stages.composition, *strength], state)
            else:
                state = self._run_side_by_side(stages.composition, strength, state)
            state = self._run(stages.selection, state)
        self._last = state.updated(previous=None)
        self.frame_count += 1
        return self._last

    def render(self, state: FrameState, realism: float, as_planes: bool = False) -> Tensor:
        """Return a processed frame with so much of its detail, as uint8 RGB (height, width, 3) or flat 4:2:0 planes."""
        picture = state.picture
        if state.detail is not None and realism:
            picture = add_detail(picture, state.detail, realism, self._tint, self._pyramid)
        if state.monochrome:
            picture = Picture(*(luma_of(part)[None] for part in picture))
        return self._pyramid.to_yuv(picture) if as_planes else self._pyramid.to_rgb(picture)

    def _new_state(self, observation: ArrayLike | None, previous: FrameState | None) -> FrameState:
        """Check an observation, and start a frame with it. A bad one is refused here, before any stage has moved on."""
        planes = read_observation(observation, self._texture.shape)
        if planes is not None and planes.shape[1:] != self._checked_shape:
            check_stream_shape(planes, self._texture, self._matcher)
            self._checked_shape = planes.shape[1], planes.shape[2]
        return FrameState(self.fps, received=planes, previous=previous)

    def _run(self, stages: Iterable[Stage], state: FrameState) -> FrameState:
        """Pass a state through stages, one after another.

        A frame is hundreds of short operations, so on a CPU it pays to skip autograd's bookkeeping for each. Its state
        then holds inference tensors, which cannot be changed in place outside the stages. Other devices do without
        that mode, because the stand-in on which they are tested cannot run in it.
        """
        with torch.inference_mode() if self._texture.device.type == "cpu" else nullcontext():
            for stage in stages:
                state = stage.step(state)
        return state

    def _run_side_by_side(self, first: Sequence[Stage], second: Sequence[Stage], state: FrameState) -> FrameState:
        """Run two lists of stages on the same state, on two threads if that helps, and merge the fields that they set.

        `second` stays on the caller's thread, so its warnings reach the caller.
        """
        one, other = run_both(partial(self._run, first, state), partial(self._run, second, state), self._texture.device)
        return other.updated(**{name: value for name, value in vars(one).items() if value is not getattr(state, name)})
