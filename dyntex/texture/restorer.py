"""Live restoration: one observation in, one frame out."""

from torch import Tensor

from .._support.errors import DyntexError, check_seed, whole_number
from .._support.names import DEFAULT_CATCH_UP, LIVE_FILTERS
from .._support.tensors import ArrayLike, as_real, refuse_where, surely
from ..filters.base import FilterStream
from ..filters.named import check_filter_name, make_filter
from ..filters.system import LinearSystem
from .camera import check_noise, luma
from .detail import Detail, observation_variance
from .dynamics import stationary_system
from .estimator import Estimator, flat_or_nan
from .gaps import GapFiller
from .model import TextureModel
from .monitor import Monitor
from .picture import Pictures


def detail_of(model: TextureModel) -> Detail:
    if model._detail is None:
        raise DyntexError("this model was trained with --no-detail and cannot restore footage; train it without")
    return model._detail


def strict_system(model: TextureModel, noise: float) -> LinearSystem:
    """The model's own dynamics, for centred real observations."""
    return stationary_system(model.A, model._C, observation_variance(detail_of(model).residual_variance, noise))


class Restorer:
    """Causal, in constant memory, with no horizon or gaps known ahead.

    `filter` is "natural" (least error while observed, alive in gaps, back within `catch_up` frames), "kalman"
    (least error throughout), or a strict latent filter without added detail: "pkf" (which, having no horizon,
    is "stationary") or "tic". `noise` is estimated as frames arrive if it is not given.
    """

    def __init__(
        self,
        model: TextureModel,
        filter: str = "natural",
        *,
        noise: float | None = None,
        catch_up: int = DEFAULT_CATCH_UP,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, TextureModel):
            raise DyntexError(f"model must be a TextureModel, got {type(model).__name__}; see TextureModel.load")
        check_filter_name(filter, LIVE_FILTERS)
        catch_up, seed = whole_number("catch_up", catch_up, 0), check_seed(seed)
        self._model, self._pictures, detail = model, Pictures(model), detail_of(model)
        self._monitor = Monitor(model, detail, None if noise is None else check_noise(noise))
        self._estimator = Estimator(self._pictures, detail, self.noise)
        self._prediction = model._C @ model.A.float().to(model.device)
        self._filler = GapFiller(self._pictures, self._estimator, catch_up, seed) if filter == "natural" else None
        self._strict: FilterStream | None = None
        if filter not in ("natural", "kalman"):
            name = "stationary" if filter == "pkf" else filter
            self._strict = make_filter(name, strict_system(model, self.noise)).stream(seed)

    @property
    def noise(self) -> float:
        """The noise level in use, in grey levels."""
        return self._monitor.noise

    def step(self, observation: ArrayLike | None) -> Tensor:
        """A uint8 frame (height, width, 3) for an observation in grey levels, or for None when it is missing.

        An observation is luma (rows, columns), flat, or RGB (rows, columns, 3). NaN marks lost elements.
        """
        return self._pictures.rgb(self._picture(observation))

    def _checked(self, observation: ArrayLike | None) -> Tensor | None:
        if observation is None:
            return None
        value, (rows, columns) = as_real("observation", observation).detach(), self._model.observation_shape
        if value.shape not in ((rows, columns), (rows * columns,), (rows, columns, 3)):
            raise DyntexError(f"observation must have shape {(rows, columns)}, got {tuple(value.shape)}")
        refuse_where(value.abs() > 1e4, "observation", value, "must be in grey levels, or NaN where missing")
        if surely(value.isnan().all()):
            return None
        value = value.float().to(self._model.device)
        return luma(value) if value.ndim == 3 else value.reshape(rows, columns)

    def _centred(self, observation: ArrayLike | None) -> Tensor | None:
        noise = self.noise
        y = self._monitor.prepare(self._checked(observation))
        if self.noise != noise:
            self._estimator.retune(self.noise)
            if self._strict is not None:
                self._strict._observe_through(strict_system(self._model, self.noise))
        if y is not None:
            self._monitor.check(y, self._prediction @ self._estimator.x)
        return y

    def _picture(self, observation: ArrayLike | None) -> Tensor:
        y = self._centred(observation)
        if self._strict is None:
            picture = self._estimator.step(y)
            return picture if self._filler is None else self._filler.step(picture, y is not None)
        self._estimator.track(y)
        return self._pictures.of_latents(self._strict.step(flat_or_nan(y, self._model)))
