"""Live restoration: one observation in, one frame out."""

from torch import Tensor

from .._support.errors import DyntexError
from .._support.names import DEFAULT_CATCH_UP, LIVE_FILTERS
from .._support.settings import guard_settings_no_grad
from .._support.tensors import ArrayLike
from ..filters.named import check_filter_name
from ..model.texture_model import TextureModel, open_scene
from ..restoration.settings import Settings
from .stills import ImageLike, show_still


class Restorer:
    """Causal, in constant memory, with no horizon or gaps known ahead.

    `filter` is "natural" (alive in gaps, back within `catch_up` frames, with sampled detail), "kalman" (the minimum
    MSE throughout), or a strict latent filter: "pkf" (which, having no horizon, is "stationary") or "tic".
    `realism` is how much detail "natural" adds, from 0 (the minimum MSE) to 1 (as much as the scene has).
    `noise` is estimated as frames arrive if it is not given.
    """

    @guard_settings_no_grad
    def __init__(
        self,
        model: TextureModel,
        filter: str = "natural",
        *,
        noise: float | None = None,
        catch_up: int = DEFAULT_CATCH_UP,
        seed: int = 0,
        realism: float | None = None,
    ) -> None:
        if not isinstance(model, TextureModel):
            raise DyntexError(f"model must be a TextureModel, got {type(model).__name__}; see TextureModel.load")
        settings = Settings(check_filter_name(filter, LIVE_FILTERS), noise, catch_up, seed, realism)
        self._scene = open_scene(model)
        self._pipeline = self._scene.pipeline(settings)

    @property
    def noise(self) -> float:
        """The noise level in use, in grey levels."""
        return self._pipeline.noise

    @property
    def fit(self) -> float:
        """From 0 to 1: the share of the picture that the model and the last still explain, lately."""
        return self._pipeline.fit

    @property
    def invented(self) -> bool:
        """Whether the last frame was made up, because its observation was missing."""
        return self._pipeline.invented

    @guard_settings_no_grad
    def see(self, image: ImageLike) -> None:
        """Take a full-size snapshot of the scene as it is now: a file, a PIL image, or RGB (height, width, 3).

        A file that cannot be read, or a picture of something else, gets a warning, and the last good one stands.
        """
        show_still(image, self._scene, self._pipeline)

    @guard_settings_no_grad
    def step(self, observation: ArrayLike | None) -> Tensor:
        """A uint8 frame (height, width, 3) for an observation in grey levels, or for None when it is missing.

        An observation is luma (rows, columns), the same flat, or RGB (rows, columns, 3), at any size up to the
        model's own. NaN marks lost elements.
        """
        return self._pipeline.step(observation)
