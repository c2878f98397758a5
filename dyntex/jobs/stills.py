"""Stills on their way to the background: from a file or from memory, and from a file that keeps changing."""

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
from ..restoration.background.background import Snapshot
from ..restoration.pipeline import Pipeline
from ..video.geometry import is_squeezed
from ..video.reading.images import crop_and_scale, read_image

ImageLike = PathLike | Image.Image | ArrayLike

_SMALLEST = 0.7  # of the model's size; a smaller picture would blur what the model has sharp
_POLL_SECONDS = 0.1


def _pixels(image: ImageLike) -> np.ndarray:
    if isinstance(image, str | os.PathLike):
        return read_image(check_input(image))
    if isinstance(image, Image.Image):
        return np.array(image.convert("RGB"))
    values = as_real("image", image).detach().cpu().float()
    values = values[..., None].expand(-1, -1, 3) if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] not in (3, 4) or not values.numel():
        raise DyntexError(f"image must be a path, or RGB of shape (height, width, 3), got shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise DyntexError("image must be finite, in grey levels from 0 to 255")
    return values[..., :3].round().clamp(0, 255).byte().numpy()


def read_still(image: ImageLike, scene: Scene) -> Tensor:
    """uint8 planes (3, height, width) on the CPU, cropped and scaled as the training clip was."""
    pixels = _pixels(image)
    rows, columns, _ = pixels.shape
    width, height = scene.texture.size
    source_width, source_height = scene.view
    if (columns, rows) != (width, height) and is_squeezed((columns, rows), scene.view):
        columns = round(rows * source_width / source_height)
        pixels = np.array(Image.fromarray(pixels).resize((columns, rows), Image.Resampling.BICUBIC))
    if min(columns / width, rows / height) < _SMALLEST * min(1, source_width / width, source_height / height):
        raise DyntexError(f"the still is {columns}x{rows}, too small for a {width}x{height} model")
    return torch.tensor(crop_and_scale(pixels, (width, height))).permute(2, 0, 1).contiguous()


def _unused(fault: object) -> None:
    warn(f"{fault}; the last good still stands, if there is one")


def show_still(image: ImageLike, scene: Scene, pipeline: Pipeline) -> bool:
    """What is wrong with a file gets a warning, since a camera may be writing it. A wrong array is an error."""
    try:
        planes = read_still(image, scene)
    except DyntexError as error:
        if not isinstance(image, str | os.PathLike):
            raise
        _unused(error)
        return False
    pipeline.see(planes)
    return True


class StillWatcher:
    """Shows the pipeline a file at once, and then reads each new version of it on a thread. Only the newest is kept.

    On a CPU the thread also prepares it. A GPU is used from one thread alone, since MPS aborts otherwise.
    """

    def __init__(self, path: PathLike, scene: Scene, pipeline: Pipeline, on_still: Callable[[], None]) -> None:
        self._path = Path(path)
        self._scene = scene
        self._pipeline = pipeline
        self._on_still = on_still
        self._newest: deque[Snapshot | Tensor] = deque(maxlen=1)
        self._fault: deque[Exception] = deque(maxlen=1)
        self._closing = threading.Event()
        self._seen = self._version()
        if show_still(path, scene, pipeline):
            on_still()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _version(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _watch(self) -> None:
        fault: Exception | None = None
        while not self._closing.wait(_POLL_SECONDS):
            if (version := self._version()) != self._seen:
                self._seen = version
                fault = self._read()
            elif fault is not None:  # so it was not caught in the middle of being written
                self._fault.append(fault)
                fault = None

    def _read(self) -> Exception | None:
        try:
            with half_the_cores(), torch.no_grad():
                planes = read_still(self._path, self._scene)
                on_cpu = self._scene.texture.device.type == "cpu"
                self._newest.append(self._pipeline.background.prepare(planes) if on_cpu else planes)
        except (DyntexError, OSError) as error:
            return error
        return None

    def deliver(self) -> None:
        """Between frames: hand over what has come."""
        if self._newest:
            news = self._newest.pop()
            self._pipeline.background.see(news) if isinstance(news, Snapshot) else self._pipeline.see(news)
            self._on_still()
        if self._fault:
            _unused(self._fault.pop())

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
