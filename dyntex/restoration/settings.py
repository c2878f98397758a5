"""What a user may choose about restoration."""

from dataclasses import dataclass

from .._support.errors import DyntexError, check_seed, real_number, whole_number
from .._support.names import DEFAULT_CATCH_UP, DEFAULT_REALISM, RESTORE_FILTERS
from ..filters.named import check_filter_name
from ..texture.camera import check_noise
from .parameters import LearnedParameters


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


def chosen_realism(settings: Settings, learned: LearnedParameters) -> float:
    if settings.realism is None:
        return DEFAULT_REALISM if settings.filter == "natural" and learned.detail is not None else 0.0
    if settings.realism and learned.detail is None:
        raise DyntexError(
            "this model is of format 1, which holds no detail to add; for realism above 0, train it again"
        )
    return float(settings.realism)
