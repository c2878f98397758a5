"""The way of one frame through restoration. `Pipeline.layers` has the steps."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._support.cores import half_the_cores, run_both
from .._support.names import LIVE_FILTERS
from .._support.tensors import ArrayLike
from ..texture.texture import Texture
from .background.backdrop import Motion
from .background.background import Background, Snapshot
from .background.fit import FitMonitor
from .clean.cleaner import Cleaned, Cleaner
from .detail.detailer import Detailer, Octave
from .estimate.estimator import Estimate, Estimator
from .estimate.factors import Factors
from .estimate.painter import paint
from .estimate.strict import PlannedFilter, StrictFilter
from .gaps.filler import GapFiller
from .learned import Known
from .parameters import LearnedParameters
from .pyramid import Picture, Pyramid
from .settings import Settings, chosen_realism
from .stream import check_stream_shape, luma_of, read_observation


class Layers(NamedTuple):
    """A frame before the realism is applied."""

    picture: Picture  # without sampled detail
    detail: list[Octave] | None
    observed_planes: Tensor | None  # as planes on the model's device


Layers.observation = property(lambda self: self.observed_planes)  # type: ignore[attr-defined]  # TRANSITIONAL
FrameState, PreparedStill = Layers, Snapshot


class _Seen(NamedTuple):
    cleaned: Cleaned
    motion: Motion


class _Estimated(NamedTuple):
    seen: _Seen | None
    moving: Tensor  # the cells, less the background's
    paint: Callable[[], Picture]


class Pipeline:
    """Causal and in constant memory, but for a filter that needs a horizon."""

    def __init__(
        self,
        texture: Texture,
        learned: LearnedParameters,
        settings: Settings,
        fps: float | Fraction,
        any_realism: bool = False,
    ) -> None:
        """With `any_realism`, `natural` samples detail whatever its realism, so that `finish` can take any."""
        known = Known(texture, learned)
        self._known = known
        self._settings = settings
        self.fps = float(fps)
        self.frame_count = 0
        self._pyramid = Pyramid(texture)
        self._included = known.included()
        self._cleaner = Cleaner(texture, learned, self._pyramid, settings.noise)
        self.background = Background(known, self._pyramid)
        self._monitor = FitMonitor()
        self._estimator = Estimator(texture, learned, self.noise)
        fine_gain = 1.0 if settings.is_strict else float(learned.regression.fine_gain.max())
        self._factors = Factors(known, self._pyramid, fine_gain)
        is_natural = settings.filter == "natural"
        self._filler = GapFiller(known, self._factors, is_natural, settings.catch_up, settings.seed)
        self._strict: StrictFilter | PlannedFilter | None = None
        if settings.is_strict and not self.needs_horizon:
            self._strict = StrictFilter(settings.filter, texture, learned.statistics, self.noise, settings.seed)
        self.realism = chosen_realism(settings, learned)
        self.can_add_detail = is_natural and learned.detail is not None
        self._detailer = None
        if self.can_add_detail and (self.realism or any_realism):
            self._detailer = Detailer(known, self._pyramid, settings.seed)
        self._accepted = (0, 0)  # the stream's shape
        self._monochrome = False
        self.invented = False  # whether the last frame was missing

    @property
    def noise(self) -> float:
        return self._cleaner.noise

    @property
    def fit(self) -> float:
        return float(self._monitor.fit)

    @property
    def needs_horizon(self) -> bool:
        """If so, `plan` must come before the first frame."""
        return self._settings.filter not in LIVE_FILTERS

    def set_rate(self, fps: Fraction) -> None:  # TRANSITIONAL
        """The stream's, if it is not the training clip's."""
        self.fps = float(fps)

    def prepare_still(self, planes: Tensor) -> Snapshot:
        """Do the slow part of `see`. Any thread may call this."""
        return self.background.prepare(planes)

    def see(self, still: Tensor | Snapshot) -> None:
        """Take up a snapshot of the scene, RGB (3, height, width)."""
        self.background.see(self.prepare_still(still) if isinstance(still, Tensor) else still)

    def step(self, observation: ArrayLike | None, as_planes: bool = False) -> Tensor:
        """A uint8 frame: RGB (height, width, 3), or the encoder's flat 4:2:0 planes."""
        # A frame is hundreds of short operations. With detail, it is better shared out as the two jobs of `layers`.
        with nullcontext() if self._detailer is None else half_the_cores():
            return self.render(self.process(observation), self.realism, as_planes)

    def process(self, observation: ArrayLike | None) -> Layers:
        """Clean, subtract the background, estimate, paint, and sample detail. Independent steps run side by side."""
        planes = self._read(observation)
        self.invented = planes is None
        self.frame_count += 1
        if (detailer := self._detailer) is None:
            seen, _, painting = self._estimate(planes)
            return Layers(painting(), None, seen and seen.cleaned.whole)

        device = self._known.texture.device
        texels, estimated = run_both(detailer.sampler.next_texels, partial(self._estimate, planes), device)
        seen, moving, painting = estimated
        motion = seen and seen.motion
        gain = self.background.backdrop.detail_gain
        picture, octaves = run_both(painting, partial(detailer.sample, texels, moving, motion, gain), device)
        return Layers(picture, detailer.lacking(picture, octaves, motion), seen and seen.cleaned.whole)

    def render(self, layers: Layers, realism: float, as_planes: bool = False) -> Tensor:
        picture = layers.picture
        if self._detailer is not None and layers.detail is not None and realism:
            picture = self._detailer.add(picture, layers.detail, realism)
        if self._monochrome:
            picture = Picture(*(luma_of(part)[None] for part in picture))
        return self._pyramid.yuv(picture) if as_planes else self._pyramid.rgb(picture)

    def _read(self, observation: ArrayLike | None) -> Tensor | None:
        planes = read_observation(observation, self._known.texture.shape)
        if planes is not None and planes.shape[1:] != self._accepted:
            check_stream_shape(planes, self._known.texture, self.background.resembles)
            self._accepted = planes.shape[1], planes.shape[2]
        return planes

    def _observe(self, planes: Tensor | None) -> _Seen | None:
        if planes is None:
            self._cleaner.skip()
            self._monitor.skip()
            return None
        cleaned = self._cleaner.clean(planes)
        self._monochrome = cleaned.monochrome
        motion = self.background.subtract(cleaned, self.fps)
        self._monitor.update(self.background.backdrop.fit, self.background.moved, self.fps)
        return _Seen(cleaned, motion)

    def _estimate(self, planes: Tensor | None) -> _Estimated:
        seen = self._observe(planes)
        backdrop = self.background.backdrop
        if self._strict is not None:
            picture = self._of_latents(self._strict.step(seen and seen.motion), seen)
        elif seen is None:
            self._estimator.skip()
            picture = self._filler.missing(backdrop, self.fps)
        else:
            estimate = self._estimator.step(seen.motion, backdrop.model_fit)
            painting = partial(self._paint, seen.cleaned, estimate)
            if not self._filler.is_active:
                return _Estimated(seen, estimate.cells, painting)
            picture = painting()
        return _Estimated(seen, picture.cells - backdrop.cells, lambda: picture)

    def _paint(self, cleaned: Cleaned, estimate: Estimate) -> Picture:
        picture = paint(cleaned, self.background.backdrop, estimate, self._factors)
        return self._filler.observed(picture, estimate, self.fps)

    def _of_latents(self, latents: Tensor, seen: _Seen | None) -> Picture:
        """What the paper's filters show: the latents before the background, and in excluded regions the stream."""
        backdrop = self.background.backdrop
        x = latents.float().to(self._known.texture.device)
        cells = self._factors.natural(self._known.texture.quarter_image(x)) * self._included
        if seen is not None:
            cells = cells + (1 - self._included) * seen.motion.grid.to_quarter(seen.motion.planes)
        picture = backdrop.picture()._replace(cells=backdrop.cells + cells)
        return self._factors.with_fine(picture, x, backdrop.model_fit)

    def plan(self, observations: Iterable[ArrayLike | None]) -> None:
        """Design a filter that needs a horizon, for the observations that `step` or `layers` will then get."""
        texture, learned, settings = self._known.texture, self._known.learned, self._settings
        cleaner = Cleaner(texture, learned, self._pyramid, settings.noise)
        background = Background(self._known, self._pyramid)
        self._strict = PlannedFilter(settings.filter, texture, learned.statistics, self.noise, settings.seed)
        for planes in map(self._read, observations):
            if planes is None:
                cleaner.skip()
            self._strict.expect(None if planes is None else background.subtract(cleaner.clean(planes), self.fps))

    layers, finish, foresee = process, render, plan  # TRANSITIONAL
    has_dial = property(lambda self: self.can_add_detail)  # TRANSITIONAL
