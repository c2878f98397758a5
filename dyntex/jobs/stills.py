"""Reading stills, which are full-size snapshots of the scene from which restoration takes its sharp background.

A still comes from memory, from a file, or from a file that a camera keeps replacing. The `Scene` is the trained model,
and its view is the size of the camera's whole picture before cropping. The `Pipeline` restores frames one at a time.
Preparing a still is the pipeline's slow analysis of it, which may be done ahead. Samples of more than 8 bits are called
deep, and a value range is the pair of their values that become black and white.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._support.cores import half_the_cores
from .._support.errors import DyntexError, warn
from .._support.files import PathLike, check_input
from .._support.tensors import ArrayLike, as_real
from ..model.scene import Scene
from ..restoration.pipeline import Pipeline, PreparedStill
from ..video.geometry import is_squeezed
from ..video.reading.depth import RangeRule, ValueRange
from ..video.reading.images import crop_and_scale, read_image
from ..video.reading.series import open_clips

ImageLike = PathLike | Image.Image | ArrayLike

# A still must have at least this share of the model's width and height. A smaller still would blur what the model has
# sharp, and a larger share would refuse useful ones, such as 720p snapshots for a model of 1024 rows.
_MIN_RELATIVE_SIZE = 0.7
# The file is checked for changes at this interval. A longer one delays each new still. A shorter one takes a file that
# a slow camera is still writing for a damaged one.
_POLL_SECONDS = 0.1


def _as_rgb(image: ImageLike, rule: RangeRule) -> np.ndarray:
    """Return a file, a PIL image or an array as uint8 RGB (rows, columns, 3).

    `rule` says which stored values are black and white in an image of more than 8 bits. Where it does not say, an
    array holds grey levels.
    """
    if isinstance(image, str | os.PathLike):
        return read_image(check_input(image), rule)
    if isinstance(image, Image.Image):
        if image.mode[0] not in "IF":  # These two modes have more than 8 bits, which `convert` would clip.
            return np.array(image.convert("RGB"))
        return _scaled(np.array(image), rule)
    values = as_real("image", image).detach().cpu().float()
    values = values[..., None].expand(-1, -1, 3) if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] not in (3, 4) or not values.numel():
        raise DyntexError(f"image must be a path, or RGB of shape (height, width, 3), got shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise DyntexError("image must be finite, in grey levels from 0 to 255")
    if (rule.given or rule.model) and getattr(image, "dtype", None) not in (np.uint8, torch.uint8):
        return _scaled(values[..., :3].numpy(), rule)
    return values[..., :3].round().clamp(0, 255).byte().numpy()


def _scaled(samples: np.ndarray, rule: RangeRule) -> np.ndarray:
    """Scale an image's deep samples to uint8 RGB, exactly as a clip's frames would be scaled."""
    return open_clips(samples[None], value_range=rule.given, model_range=rule.model, name="the still").read()[0]


def read_still(image: ImageLike, scene: Scene, value_range: ValueRange | None = None) -> Tensor:
    """Return the image as uint8 RGB (3, height, width) on the CPU, cropped and scaled as the training clip was.

    Cameras often squeeze their whole view into a television raster such as 704x576. Such an image is first stretched
    back to the shape of the view. An image of more than 8 bits is scaled to grey levels by `value_range`, the stored
    values of black and white, or else by the model's range.
    """
    pixels = _as_rgb(image, RangeRule(value_range, scene.value_range))
    rows, columns, _ = pixels.shape
    width, height = scene.texture.size
    source_width, source_height = scene.view
    if (columns, rows) != (width, height) and is_squeezed((columns, rows), scene.view):
        columns = round(rows * source_width / source_height)
        pixels = np.array(Image.fromarray(pixels).resize((columns, rows), Image.Resampling.BICUBIC))
    # A model that is larger than the camera's picture cannot ask for more than that picture has.
    if min(columns / width, rows / height) < _MIN_RELATIVE_SIZE * min(1, source_width / width, source_height / height):
        raise DyntexError(f"the still is {columns}x{rows}, too small for a {width}x{height} model")
    return torch.tensor(crop_and_scale(pixels, (width, height))).permute(2, 0, 1).contiguous()


def _warn_of_unusable(fault: object) -> None:
    warn(f"{fault}; the last good still stands, if there is one")


def show_still(image: ImageLike, scene: Scene, pipeline: Pipeline, value_range: ValueRange | None = None) -> bool:
    """Give the pipeline a still, and return whether it could be read.

    A file that cannot be read gets only a warning, since a camera may be writing it. A wrong array is an error.
    """
    try:
        planes = read_still(image, scene, value_range)
    except DyntexError as error:
        if not isinstance(image, str | os.PathLike):
            raise
        _warn_of_unusable(error)
        return False
    pipeline.see(planes)
    return True


class StillWatcher:
    """This gives the pipeline a file as its still, and then reads each new version of the file on a thread.

    Only the newest version is kept until `deliver` hands it over. On a CPU the thread also does the costly preparation
    of the still, so that no frame is delayed. It leaves a GPU alone, because MPS aborts if two threads use it.

    Args:
        path: The image file.
        scene: The model, which gives the crop and the size.
        pipeline: The restoration that takes the stills.
        on_still: It is called each time that the pipeline has been given a still.
        value_range: The stored values of black and white, if the user gave them.
    """

    def __init__(
        self,
        path: PathLike,
        scene: Scene,
        pipeline: Pipeline,
        on_still: Callable[[], None],
        value_range: ValueRange | None = None,
    ) -> None:
        self._path = Path(path)
        self._scene = scene
        self._pipeline = pipeline
        self._on_still = on_still
        self._value_range = value_range
        self._newest: deque[PreparedStill | Tensor] = deque(maxlen=1)
        self._fault: deque[Exception] = deque(maxlen=1)
        self._closing = threading.Event()
        self._last_version = self._version()
        if show_still(path, scene, pipeline, value_range):
            on_still()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _version(self) -> tuple[int, ...]:
        """Return numbers that change when the file is rewritten or replaced, or () if it is absent."""
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _watch(self) -> None:
        """Read each new version of the file until `close` is called. This runs on the thread."""
        fault: Exception | None = None
        while not self._closing.wait(_POLL_SECONDS):
            if (version := self._version()) != self._last_version:
                self._last_version = version
                fault = self._read()
            elif fault is not None:  # The file has not changed since, so it was not merely half written.
                self._fault.append(fault)
                fault = None

    def _read(self) -> Exception | None:
        """Read the file as the newest still. Return the error if that fails, and else None."""
        try:
            with half_the_cores(), torch.no_grad():
                planes = read_still(self._path, self._scene, self._value_range)
                on_cpu = self._scene.texture.device.type == "cpu"
                self._newest.append(self._pipeline.prepare_still(planes) if on_cpu else planes)
        except (DyntexError, OSError) as error:
            return error
        return None

    def deliver(self) -> None:
        """Give the pipeline the newest still, and warn of a file that was unreadable. Call this between frames."""
        if self._newest:
            self._pipeline.see(self._newest.pop())
            self._on_still()
        if self._fault:
            _warn_of_unusable(self._fault.pop())

    def close(self) -> None:
        """Stop watching the file, and wait for the thread to end."""
        self._closing.set()
        self._thread.join()
