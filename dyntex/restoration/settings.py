"""The choices about restoration that a user can make. The tuning constants are in each stage's own file."""

from dataclasses import dataclass

from .._support.errors import DyntexError, check_seed, real_number, whole_number
from .._support.names import DEFAULT_CATCH_UP, DEFAULT_REALISM, LIVE_FILTERS, RESTORE_FILTERS
from ..filters.named import check_filter_name
from ..texture.camera import check_noise
from .parameters import LearnedParameters


@dataclass(frozen=True)
class Settings:
    """The user's choices, which are checked when they are made.

    Attributes:
        filter: "natural" for the minimum mean square error (MMSE) estimate plus sampled detail, "kalman" for that
            estimate alone, or the name of one of the paper's perceptual filters.
        noise: The standard deviation of the stream's noise in grey levels, or None to estimate it.
        catch_up: The most frames over which "natural" fades back to the observed texture after a gap.
        seed: The seed of everything that is sampled.
        realism: The strength of sampled detail, from 0 to 1, or None for the default.
    """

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
    def is_latent_only(self) -> bool:
        """Whether the filter is one of the paper's perceptual ones, whose frames show only what the latents hold."""
        return self.filter not in ("natural", "kalman")

    @property
    def needs_horizon(self) -> bool:
        """Whether the filter must know the stream's length and gaps before its first frame."""
        return self.filter not in LIVE_FILTERS


def chosen_realism(settings: Settings, learned: LearnedParameters | None) -> float:
    """Return the realism to use, or raise an error if detail is asked of a model that holds none."""
    has_detail = learned is not None and learned.detail is not None
    if settings.realism is None:
        return DEFAULT_REALISM if settings.filter == "natural" and has_detail else 0.0
    if settings.realism and not has_detail:
        kind, advice = (
            ("was not trained on a clip", "train one") if learned is None else ("is of format 1", "train it again")
        )
        raise DyntexError(f"this model {kind}, and so holds no detail to add; for realism above 0, {advice}")
    return float(settings.realism)
