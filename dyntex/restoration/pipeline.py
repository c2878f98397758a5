"""The way of one frame through restoration: clean, estimate, paint, add detail, relight."""

from collections.abc import Iterable, Iterator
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
from ..texture.camera import BLOCK, check_noise
from ..texture.texture import Texture
from ..video.colour import to_bytes
from .clean.cleaner import Cleaned, Cleaner
from .clean.fit import FitMonitor
from .clean.light import STEADY, Light
from .detail.agreement import Agreement
from .detail.liveliness import Unexplained
from .detail.sampler import Detail, Sampler
from .estimate.estimator import Estimator
from .estimate.gaps import GapFiller
from .estimate.strict import StrictFilter, strict_states
from .learned import Learned
from .picture import Painter, Picture, moving_cells, of_latents
from .stream import StreamFormat, Streams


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


def _realism(settings: Settings, learned: Learned) -> float:
    if settings.realism is None:
        return DEFAULT_REALISM if settings.filter == "natural" and learned.bank is not None else 0.0
    if settings.realism and learned.bank is None:
        raise DyntexError(
            "this model is of format 1, which holds no detail to add; for realism above 0, train it again"
        )
    return float(settings.realism)


@dataclass(frozen=True)
class Estimate:
    """A frame before it has pixels or detail."""

    picture: Picture
    cells: Tensor  # the same less the mean frame, at the resolution of cells
    unexplained: Unexplained | None  # None in a gap
    light: Light
    format: StreamFormat  # of the last observation


class Layers(NamedTuple):
    planes: Tensor  # (3, height, width), in the model's light
    detail: Detail | None


class Pipeline:
    """Causal and in constant memory, but for `run` with a filter that needs a horizon."""

    def __init__(self, texture: Texture, learned: Learned | None, settings: Settings) -> None:
        if learned is None:
            raise DyntexError("this model was trained with --no-detail and cannot restore footage; train it without")
        self._texture = texture
        self._learned = learned
        self._settings = settings
        self.realism = _realism(settings, learned)
        self.streams = Streams(texture.shape, rich=learned.link is not None)
        self._format = StreamFormat(BLOCK, texture.block_shape, colour=False)
        self._cleaner = Cleaner(texture, learned, None if settings.noise is None else float(settings.noise))
        self._monitor = FitMonitor(texture, learned.regression.innovation_variance)
        self._estimator = Estimator(texture, learned, self.noise)
        self._filler: GapFiller | None = None
        self._strict: StrictFilter | None = None
        if settings.filter == "natural":
            self._filler = GapFiller(texture, self._estimator, settings.catch_up, settings.seed)
        elif settings.filter in LIVE_FILTERS and settings.filter != "kalman":
            self._strict = StrictFilter(settings.filter, texture, learned.regression, self.noise, settings.seed)
        self._paint = Painter(texture)
        self._sampler = self.new_sampler() if self.realism else None
        self._agreement: Agreement | None = None
        self._frame = -1
        self._after_gap = False
        self._ever_observed = False

    @property
    def noise(self) -> float:
        return self._cleaner.noise

    def new_sampler(self) -> Sampler | None:
        """None for a model of format 1."""
        learned = self._learned
        if learned.bank is None or learned.envelope is None:
            return None
        return Sampler(self._texture, learned.bank, learned.envelope, self._settings.seed)

    def step(self, observation: ArrayLike | None) -> Tensor:
        """A uint8 frame (height, width, 3)."""
        # A frame is hundreds of short operations. With detail, it is better shared out as the two jobs of `layers`.
        with nullcontext() if self._sampler is None else half_the_cores():
            return self._frame_of(self._estimate(observation))

    def run(self, observations: Iterable[ArrayLike | None]) -> Iterator[Tensor]:
        if self._settings.filter in LIVE_FILTERS:
            return map(self.step, observations)
        return map(self._frame_of, self._over_a_horizon(observations))

    def estimates(self, observations: Iterable[ArrayLike | None]) -> Iterator[Estimate]:
        if self._settings.filter in LIVE_FILTERS:
            return map(self._estimate, observations)
        return self._over_a_horizon(observations)

    def _frame_of(self, estimate: Estimate) -> Tensor:
        return self.finish(estimate, self.layers(estimate, self._sampler), self.realism)

    def layers(self, estimate: Estimate, sampler: Sampler | None) -> Layers:
        """Paint the picture, and meanwhile sample its detail."""
        paint = partial(self._paint, estimate.picture)
        if sampler is None:
            return Layers(paint(), None)
        sample = partial(sampler.sample, estimate.cells, estimate.unexplained)
        return Layers(*both(paint, sample, self._texture.device))

    def finish(self, estimate: Estimate, layers: Layers, realism: float) -> Tensor:
        """Add detail where it agrees with the observation, and give the frame the observed light."""
        planes, detail = layers
        if detail is not None and realism:
            if self._agreement is None or self._agreement.format != estimate.format:
                self._agreement = Agreement(self._texture, estimate.format)
            planes = self._agreement.add(planes, detail.planes(realism))
        if estimate.light != STEADY:
            planes = estimate.light.apply(planes)
        return torch.stack(to_bytes(planes).unbind(), -1)

    def _clean(self, observation: ArrayLike | None) -> Cleaned | None:
        checked = self.streams.read(observation, self._texture.device)
        self._frame += 1
        if checked is None:
            self._cleaner.skip()
            self._after_gap = self._ever_observed
            return None
        cleaned = self._cleaner.clean(checked, self._estimator.cells)
        if not self._after_gap:
            self._monitor.check(self._estimator.innovation(cleaned), cleaned.block_noise, self._frame)
        self._format = cleaned.format
        self._after_gap = False
        self._ever_observed = True
        return cleaned

    def _estimate(self, observation: ArrayLike | None) -> Estimate:
        cleaned = self._clean(observation)
        if self._strict is not None:
            self._estimator.track(cleaned)
            picture = of_latents(self._texture, self._strict.step(cleaned))
        else:
            picture = self._estimator.step(cleaned)
        if self._filler is not None:
            picture = self._filler.step(picture, observed=cleaned is not None)
        return self._described(picture, self._cleaner.light)

    def _over_a_horizon(self, observations: Iterable[ArrayLike | None]) -> Iterator[Estimate]:
        blocks: list[Tensor | None] = []
        lights = []
        noise = self.noise
        for observation in observations:
            cleaned = self._clean(observation)
            self._estimator.track(cleaned)
            blocks.append(None if cleaned is None else cleaned.blocks)
            lights.append(self._cleaner.light)
            noise = noise if cleaned is None else cleaned.block_noise
        settings = self._settings
        states = strict_states(settings.filter, self._texture, self._learned.regression, noise, settings.seed, blocks)
        for x, light in zip(states, lights, strict=True):
            picture = of_latents(self._texture, x)
            yield self._described(picture, light)

    def _described(self, picture: Picture, light: Light) -> Estimate:
        known = picture is self._estimator.picture
        cells = self._estimator.cells if known else moving_cells(self._texture, picture)
        return Estimate(picture, cells, self._estimator.unexplained, light, self._format)
