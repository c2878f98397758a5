"""The way of one frame through restoration: clean, subtract the background, estimate, paint, add detail."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.cores import both, half_the_cores
from .._support.errors import DyntexError, check_seed, real_number, whole_number
from .._support.names import DEFAULT_CATCH_UP, DEFAULT_REALISM, LIVE_FILTERS, RESTORE_FILTERS
from .._support.tensors import ArrayLike
from ..filters.named import check_filter_name
from ..texture.camera import luma
from ..texture.capture import check_noise
from ..texture.regions import Region
from ..texture.texture import Texture
from ..video.colour import to_bytes
from .background.background import Background
from .background.fit import FitMonitor
from .clean.cleaner import Cleaned, Cleaner
from .detail.agreement import Agreement
from .detail.sampler import Detail, Sampler
from .estimate.estimator import Estimator
from .estimate.fine import FineRefiner
from .estimate.gaps import GapFiller
from .estimate.strict import PlannedFilter, StrictFilter
from .learned import Learned
from .overlay import Overlay
from .picture import Painter, moving_cells, of_latents
from .stream import StreamFormat, read_observation


@dataclass(frozen=True)
class Settings:
    """As `Restorer` takes them. They are checked when made."""

    filter: str = "natural"
    noise: float | None = None
    catch_up: int = DEFAULT_CATCH_UP
    seed: int = 0
    realism: float | None = None

    def __post_init__(self) -> None:
        check_filter_name(self.filter, RESTORE_FILTERS)
        whole_number("catch_up", self.catch_up, 0)
        check_seed(self.seed)
        if self.noise is not None:
            check_noise(self.noise)
        if self.realism is not None and real_number("realism", self.realism, 0, 1) and self.filter != "natural":
            raise DyntexError(f"realism is a setting of the filter natural; {self.filter} adds no detail")

    @property
    def is_strict(self) -> bool:
        """Whether the filter is one of the paper's perceptual ones, which show the latents alone."""
        return self.filter not in ("natural", "kalman")


def _realism(settings: Settings, learned: Learned) -> float:
    if settings.realism is None:
        return DEFAULT_REALISM if settings.filter == "natural" and learned.bank is not None else 0.0
    if settings.realism and learned.bank is None:
        raise DyntexError(
            "this model is of format 1, which holds no detail to add; for realism above 0, train it again"
        )
    return float(settings.realism)


class Layers(NamedTuple):
    """A frame before the dial is applied."""

    planes: Tensor  # (3, height, width): the least-error picture
    detail: Detail | None
    lacking: Tensor | None  # see `Agreement.lacking`
    seen: Tensor | None  # the observation's planes


class _Estimate(NamedTuple):
    seen: Tensor | None  # the cleaned observation, on the model's device
    x: Tensor  # the latents
    cells: Tensor  # all that moves


class _ByFormat:
    """The full-size stages that depend on the stream's format."""

    def __init__(
        self, format: StreamFormat, texture: Texture, tint: Tensor, excluded: Sequence[Region], strict: bool
    ) -> None:
        self.format = format
        is_fine = any(side > cells for side, cells in zip(format.shape, texture.cell_shape, strict=True))
        self.fine = FineRefiner(format, texture) if is_fine and not strict else None
        self.agreement = Agreement(texture, format, tint)
        self.overlay = Overlay(excluded, format, texture) if excluded else None


class Pipeline:
    """Causal and in constant memory, but for a filter that needs a horizon."""

    def __init__(
        self,
        texture: Texture,
        learned: Learned,
        excluded: Sequence[Region],
        settings: Settings,
        whole_dial: bool = False,
    ) -> None:
        """With `whole_dial`, `natural` samples detail whatever its realism, so that `finish` can take any."""
        self._texture = texture
        self._learned = learned
        self._excluded = excluded
        self._settings = settings
        self.realism = _realism(settings, learned)
        self._cleaner = self._new_cleaner()
        self.background = Background(texture, learned)
        self._monitor = FitMonitor()
        self._estimator = Estimator(texture, learned, self.noise)
        self._filler: GapFiller | None = None
        self._strict: StrictFilter | PlannedFilter | None = None
        self.sampler: Sampler | None = None
        if settings.filter == "natural":
            self._filler = GapFiller(texture, self._estimator, settings.catch_up, settings.seed)
            if (self.realism or whole_dial) and learned.bank is not None:
                self.sampler = Sampler(texture, learned.bank, learned.envelope, settings.seed)
        elif settings.is_strict and settings.filter in LIVE_FILTERS:
            self._strict = StrictFilter(settings.filter, texture, learned.regression, self.noise, settings.seed)
        self._painter = Painter(
            texture, 1.0 if settings.is_strict else float(learned.regression.fine_gain.max()), learned.link.tint
        )
        self._stages = self._stages_for(StreamFormat(texture.block_shape, colour=False))
        self._monochrome = False

    def _new_cleaner(self) -> Cleaner:
        noise = self._settings.noise
        return Cleaner(self._texture, self._learned, None if noise is None else float(noise))

    def _stages_for(self, format: StreamFormat) -> _ByFormat:
        return _ByFormat(format, self._texture, self._learned.link.tint, self._excluded, self._settings.is_strict)

    @property
    def noise(self) -> float:
        return self._cleaner.noise

    @property
    def fit(self) -> float:
        return float(self._monitor.fit)

    def step(self, observation: ArrayLike | None) -> Tensor:
        """A uint8 frame (height, width, 3)."""
        # A frame is hundreds of short operations. With detail, it is better shared out as the two jobs of `layers`.
        with nullcontext() if self.sampler is None else half_the_cores():
            return self.finish(self.layers(observation), self.realism)

    def layers(self, observation: ArrayLike | None) -> Layers:
        """The way of a frame. Where two steps do not need each other, they run side by side."""
        checked = read_observation(observation, self._texture.shape)
        if self.sampler is None:
            estimate = self._estimate(checked)
            return Layers(self._paint(estimate), None, None, estimate.seen)

        device = self._texture.device
        texels, estimate = both(self.sampler.next_texels, partial(self._estimate, checked), device)
        gain = self.background.backdrop.detail_gain
        sample = partial(self.sampler.sample, texels, estimate.cells, self._estimator.unexplained, gain)
        planes, detail = both(partial(self._paint, estimate), sample, device)
        lacking = self._stages.agreement.lacking(planes, detail.luma, None if checked is None else self.noise)
        return Layers(planes, detail, lacking, estimate.seen)

    def finish(self, layers: Layers, realism: float) -> Tensor:
        """Add detail where it agrees with the observation."""
        planes = layers.planes
        if layers.detail is not None and realism:
            lacking = None if layers.lacking is None else realism * layers.lacking
            planes = self._stages.agreement.add(planes, layers.detail.at(realism), lacking)
        if self._stages.overlay is not None:
            planes = self._stages.overlay.apply(planes, layers.seen)
        if self._monochrome:
            planes = luma(planes, 0).expand_as(planes)
        return torch.stack(to_bytes(planes).unbind(), -1)

    def _estimate(self, observation: Tensor | None) -> _Estimate:
        """Clean, subtract the background, and estimate what moves."""
        seen = motion = None
        if observation is None:
            self._cleaner.skip()
            self._monitor.skip()
        else:
            cleaned = self._clean(observation)
            seen = cleaned.planes.to(self._texture.device)
            motion = self.background.subtract(cleaned, seen)
            self._monitor.push(self.background.backdrop.fit, self.background.moved)

        if self._strict is not None:
            picture = of_latents(self._texture, self._strict.step(motion))
        else:
            picture = self._estimator.step(motion, self.background.backdrop.model_fit)
        if self._filler is not None:
            picture = self._filler.step(picture, observed=motion is not None)
        known = picture is self._estimator.picture
        return _Estimate(seen, picture.x, self._estimator.cells if known else moving_cells(self._texture, picture))

    def _clean(self, observation: Tensor) -> Cleaned:
        cleaned = self._cleaner.clean(observation)
        if cleaned.format != self._stages.format:
            self._stages = self._stages_for(cleaned.format)
        self._monochrome = cleaned.monochrome
        return cleaned

    def _paint(self, estimate: _Estimate) -> Tensor:
        """The least-error picture."""
        planes = self._painter(self.background.backdrop, estimate.cells, estimate.x)
        if self._stages.fine is None:
            return planes
        presence = 1 if self._filler is None else self._filler.presence
        return self._stages.fine.refine(planes, estimate.seen, self.noise, presence)

    def foreseen(self, observations: Iterable[ArrayLike | None]) -> Iterator[ArrayLike | None]:
        """The same observations, to be passed to `step` or `layers`. A filter with a horizon reads them all first."""
        settings = self._settings
        if settings.filter in LIVE_FILTERS:
            return iter(observations)
        held = list(observations)
        cleaner = self._new_cleaner()
        background = Background(self._texture, self._learned)
        self._strict = PlannedFilter(
            settings.filter, self._texture, self._learned.regression, self.noise, settings.seed
        )
        for observation in held:
            if (checked := read_observation(observation, self._texture.shape)) is None:
                cleaner.skip()
                self._strict.expect(None)
            else:
                cleaned = cleaner.clean(checked)
                self._strict.expect(background.subtract(cleaned, cleaned.planes.to(self._texture.device)))
        return iter(held)
