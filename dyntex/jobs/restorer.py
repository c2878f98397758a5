"""`Restorer`, the public class that restores a stream one frame at a time. `restoration/pipeline.py` does the work."""

from fractions import Fraction

from torch import Tensor

from .._support.errors import DyntexError
from .._support.names import DEFAULT_CATCH_UP, LIVE_FILTERS
from .._support.ranges import check_fps
from .._support.settings import guard_settings_no_grad
from .._support.tensors import ArrayLike
from ..filters.named import check_filter_name
from ..model.texture_model import TextureModel, open_scene
from ..restoration.settings import Settings
from .stills import ImageLike, show_still


class Restorer:
    """Restore a small, noisy stream from a fixed camera to the model's full size, one frame at a time.

    A restorer is causal: it needs to know neither the stream's length nor its gaps in advance. Its memory use is
    constant. It can be pickled or copied, and the copy goes on where the original stood. Whatever is finer than the
    stream comes from training or from a still, and so is no evidence of what was there.

    Args:
        model: A model of the scene that the camera sees. One from `TextureModel.from_arrays` works with every filter,
            but has no learned upsampling and no detail to sample.
        filter: How frames are estimated. "natural" is the minimum mean square error (MMSE) estimate plus sampled
            detail, and its textures keep moving in a gap. It is not the Perceptual Kalman filter (PKF). "kalman" is
            the MMSE estimate alone. "pkf", "stationary" and "tic" (the per-sample filter) are the paper's filters,
            which show only what the model's latents hold. A stream has no horizon, so "pkf" equals "stationary".
        noise: The standard deviation of the noise in each value of an observation, in grey levels (0 to 255). By
            default it is estimated as frames arrive.
        catch_up: The most frames over which "natural" fades from the invented texture to the observed one after a gap.
        seed: The seed of everything that is sampled.
        realism: How much sampled detail "natural" adds, from 0 (none) to 1 (as much as the scene has). The default
            is 0.65.
        fps: The stream's frame rate, in frames per second. It sets how many frames the background takes to follow a
            change, and an object to fade in a gap. The default is the rate of the training clip.

    Raises:
        DyntexError: An argument is out of range, or the model was trained with `detail=False`.

    Example:
        >>> model = dyntex.TextureModel.load("scene.safetensors")
        >>> restorer = dyntex.Restorer(model, noise=2, fps=12)
        >>> restorer
        Restorer(96x64, filter='natural', realism=0.65, noise=2, fps=12, frames=0)
        >>> observation = model.mean[8::16, 8::16]  # RGB at 1/16 of the size
        >>> frames = [restorer.step(y) for y in (observation, None, observation)]
        >>> torch.stack(frames).shape
        torch.Size([3, 64, 96, 3])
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
        fps: float | Fraction | None = None,
    ) -> None:
        if not isinstance(model, TextureModel):
            raise DyntexError(f"model must be a TextureModel, got {type(model).__name__}; see TextureModel.load")
        self._settings = Settings(check_filter_name(filter, LIVE_FILTERS), noise, catch_up, seed, realism)
        self._scene = open_scene(model)
        self._pipeline = self._scene.pipeline(self._settings, model.fps if fps is None else check_fps(fps))

    def __repr__(self) -> str:
        """Show the frame size, the settings in use, and the number of frames that have been restored."""
        pipeline = self._pipeline
        width, height = self._scene.texture.size
        estimated = " (estimated)" if self._settings.noise is None else ""
        return (
            f"Restorer({width}x{height}, filter={self._settings.filter!r}, realism={pipeline.realism:g}, "
            f"noise={pipeline.noise:.3g}{estimated}, fps={pipeline.fps:.4g}, frames={pipeline.frame_count})"
        )

    @property
    def noise(self) -> float:
        """The standard deviation of the stream's noise, in grey levels, as it was given or is estimated so far."""
        return self._pipeline.noise

    @property
    def fit(self) -> float:
        """The share of the stream's structure that the model or the last still explains, from 0 to 1.

        It is a mean over about the last 0.3 seconds. Under two thirds, a warning says that the scene has changed.
        """
        return self._pipeline.fit

    @property
    def invented(self) -> bool:
        """Whether the last frame was made up, because its observation was missing."""
        return self._pipeline.invented

    @guard_settings_no_grad
    def see(self, image: ImageLike) -> None:
        """Take a still: a full-size snapshot of the scene as it is now, which lends later frames its fine detail.

        A file that cannot be read, or a picture of something else, gets a warning, and the last good still stays in
        use.

        Args:
            image: An image file, a PIL image, or an RGB array (height, width, 3) in grey levels. It is cropped and
                scaled as the training clip was.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> restorer = dyntex.Restorer(model, "kalman")
            >>> restorer.see(0.8 * model.mean)  # the scene at dusk
            >>> bool(restorer.step(None).float().mean() < 0.9 * model.mean.mean())
            True
        """
        show_still(image, self._scene, self._pipeline)

    @guard_settings_no_grad
    def step(self, observation: ArrayLike | None) -> Tensor:
        """Restore the next frame.

        Args:
            observation: The stream's frame in grey levels (0 to 255), or None if it is missing. It is luma
                (rows, columns), the same flattened, or RGB (rows, columns, 3). It shows the model's whole view, at any
                size up to the model's own, and that size may change from frame to frame. NaN marks lost values.

        Returns:
            The restored RGB frame, uint8 (height, width, 3), on the model's device.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> restorer = dyntex.Restorer(model)
            >>> frame = restorer.step(model.mean[2::4, 2::4])  # RGB at a quarter of the size
            >>> frame.shape, frame.dtype, restorer.invented
            (torch.Size([64, 96, 3]), torch.uint8, False)
        """
        return self._pipeline.step(observation)
