"""Stacks of frames that are arrays: in memory, in a .npy file, or collected from an iterable.

A stack gives any of its frames by number, as stored samples of shape (height, width, 1 or 3). This module accepts
torch tensors without importing torch, because `degrade` must start without it on a small machine.
"""

import math
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..._support.errors import DyntexError

ReadFrame = Callable[[int], np.ndarray]

_CLIP_SHAPES = "(frames, height, width), (frames, height, width, 3) or (frames, 3, height, width)"


class Stack(Protocol):
    """Frames that can be read in any order."""

    name: str  # Messages call the stack by this name.
    count: int

    def opened(self) -> AbstractContextManager[ReadFrame]:
        """Open the stack for a block, and give the function that reads one frame or raises a `DyntexError`."""


def is_array(value: object) -> bool:
    """Return whether the value is a NumPy array, a tensor, or anything else with a shape that NumPy can convert."""
    return hasattr(value, "shape") and hasattr(value, "__array__")


def to_numpy(value: Any, name: str) -> np.ndarray:
    """Convert an array, an image or a tensor on any device to real numbers in NumPy. Masked values become NaN."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(value, torch.Tensor):
        if value.is_meta or value.layout != torch.strided:
            raise DyntexError(f"{name} must be a dense tensor that holds data, got {value.layout} on {value.device}")
        tensor = value.detach().cpu()
        is_narrow_float = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16.
        value = (tensor.float() if is_narrow_float else tensor).numpy()
    if np.ma.is_masked(value):
        value = value.astype(np.float64).filled(np.nan)
    if hasattr(value, "getbands") and value.mode[0] not in "IF":  # A Pillow image may hold indices into a palette.
        value = value.convert("RGB")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise DyntexError(f"{name} must hold frames of numbers, got {type(value).__name__}: {error}") from error
    if array.dtype.kind not in "buif":
        found = type(value).__name__ if array.dtype == object else f"dtype {array.dtype}"
        raise DyntexError(f"{name} must hold frames of real numbers, got {found}")
    return array.astype(np.uint8) * np.uint8(255) if array.dtype == bool else array


def channel_axis(frame_shape: tuple[int, ...], name: str) -> int | None:
    """Return which axis of a three-dimensional frame holds the channels: 0, -1, or None if neither can.

    One or three channels may be first or last. Four (RGB and alpha) count only where the other end cannot be channels.
    """
    first, _, last = frame_shape
    for counts in ((1, 3), (4,)):
        if first in counts and last in counts:
            raise DyntexError(
                f"{name} has frames of shape {frame_shape}, whose channels could be first or last; "
                "give frames whose height and width cannot be taken for a number of channels"
            )
        if first in counts or last in counts:
            return 0 if first in counts else -1
    return None


def channels_last(frame: np.ndarray, axis: int | None) -> np.ndarray:
    """Bring a frame to the shape (height, width, 1 or 3), and drop its alpha. `axis` is None for a grey frame."""
    return frame[..., None] if axis is None else np.moveaxis(frame, axis, -1)[..., :3]


def _clip_channel_axis(shape: tuple[int, ...], name: str) -> int | None:
    """Check the shape of a whole clip, and return the channel axis of its frames, which is None if they are grey."""
    if 0 in shape:
        raise DyntexError(f"{name} is empty: its shape is {shape}")
    if len(shape) == 3 and shape[2] == 3:
        raise DyntexError(
            f"{name} has the shape {shape}, which could be one RGB frame or grey frames 3 pixels wide; "
            "add the missing axis, with [None] for the frames or [..., None] for the channel"
        )
    axis = channel_axis(shape[1:], name) if len(shape) == 4 else None
    if axis is None and len(shape) != 3:
        raise DyntexError(f"{name} must have the shape {_CLIP_SHAPES}, got {shape}")
    return axis


class ArrayStack:
    """An array or a tensor. Frames are converted one at a time, so a memory map or a GPU's tensor is never copied."""

    def __init__(self, array: Any, name: str) -> None:
        """Check the array's shape and dtype."""
        self.name = name
        self._array = array
        self._axis = _clip_channel_axis(tuple(array.shape), name)
        self.count = int(array.shape[0])
        to_numpy(array[0], name)

    @contextmanager
    def opened(self) -> Iterator[ReadFrame]:
        """Give the function that reads one frame."""
        yield lambda index: channels_last(to_numpy(self._array[index], self.name), self._axis)


class NpyStack:
    """A .npy file. It is mapped anew for each frame, since a lasting map would keep every page that was read."""

    def __init__(self, path: Path, may_be_one_frame: bool = False) -> None:
        """Read the header. With `may_be_one_frame`, as in a folder, the shape of a single frame is accepted too."""
        self.name = str(path)
        self._path = path
        array = self._mapped()
        shape = array.shape
        self._is_one_frame = may_be_one_frame and _is_one_frame(shape)
        self._axis = _clip_channel_axis((1, *shape) if self._is_one_frame else shape, self.name)
        self.count = 1 if self._is_one_frame else shape[0]
        to_numpy(array[:0], self.name)

    def _mapped(self) -> np.ndarray:
        try:
            return np.lib.format.open_memmap(self._path, "r")
        except PermissionError as error:
            raise DyntexError(f"{self.name} cannot be read") from error
        except Exception as error:  # NumPy's parser raises many kinds of error for a damaged header.
            raise DyntexError(f"{self.name} is not a .npy file of numbers, or is cut off: {error}") from error

    @contextmanager
    def opened(self) -> Iterator[ReadFrame]:
        """Give the function that reads one frame."""

        def read(index: int) -> np.ndarray:
            frame = np.array(self._mapped()[... if self._is_one_frame else index])
            return channels_last(to_numpy(frame, self.name), self._axis)

        yield read


def _is_one_frame(shape: tuple[int, ...]) -> bool:
    """Return whether an array of this shape is a single frame, as opposed to a batch of frames."""
    return len(shape) == 2 or (len(shape) == 3 and (shape[2] in (1, 3, 4) or shape[0] in (1, 3)))


def frames_in(items: Iterable[Any], name: str) -> Iterator[np.ndarray]:
    """Yield the frames (height, width, 1 or 3) of an iterable whose items are frames or batches of frames.

    Of an item that is a tuple or a list, such as a DataLoader's (images, labels), the first part is taken. The first
    item decides whether three dimensions mean a colour frame or a batch of grey frames, so a short last batch is safe.
    """
    are_frames: bool | None = None
    layout = None
    for item in items:
        if isinstance(item, tuple | list) and item and is_array(item[0]) and len(item[0].shape) >= 2:
            item = item[0] if len(item) == 1 or np.shape(item[1]) != tuple(item[0].shape) else _stacked(item, name)
        array = to_numpy(item, name)
        if array.ndim not in (2, 3, 4):
            raise DyntexError(f"each item of {name} must be a frame or a batch of frames, got the shape {array.shape}")
        if are_frames is None:
            are_frames = _is_one_frame(array.shape)
        batch = array[None] if array.ndim == 2 or (array.ndim == 3 and are_frames) else array
        axis = _clip_channel_axis(batch.shape, name) if len(batch) else None
        for frame in batch:
            frame = channels_last(frame, axis)
            layout = layout or (frame.shape, frame.dtype)
            if (frame.shape, frame.dtype) != layout:
                raise DyntexError(
                    f"the frames of {name} differ: the first is {layout[1]} of shape {layout[0]}, "
                    f"and a later one is {frame.dtype} of shape {frame.shape}"
                )
            yield frame
    if layout is None:
        raise DyntexError(f"{name} is empty: it gave no frames")


def _stacked(frames: Iterable[Any], name: str) -> np.ndarray:
    return np.stack([to_numpy(frame, name) for frame in frames])


class SpooledStack:
    """The frames of an iterable, kept in a temporary file so that they can be read again without filling the memory."""

    def __init__(self, frames: Iterable[np.ndarray], name: str) -> None:
        """Store the frames, which must be as `frames_in` yields them."""
        self.name = name
        self.count = 0
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - the finalizer below closes it
        weakref.finalize(self, self._file.close)
        for frame in frames:
            self._shape, self._dtype = frame.shape, frame.dtype
            try:
                np.ascontiguousarray(frame).tofile(self._file)
            except OSError as error:
                raise DyntexError(
                    f"cannot keep the frames of {name} in {tempfile.gettempdir()}: {error.strerror or error}; "
                    "set TMPDIR to a folder with more room"
                ) from error
            self.count += 1

    @contextmanager
    def opened(self) -> Iterator[ReadFrame]:
        """Give the function that reads one frame."""
        values = math.prod(self._shape)

        def read(index: int) -> np.ndarray:
            with self._lock:
                self._file.seek(index * values * self._dtype.itemsize)
                return np.fromfile(self._file, self._dtype, values).reshape(self._shape)

        yield read
