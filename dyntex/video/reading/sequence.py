"""An image sequence: frames that are stored one by one, in a folder, a TIFF stack, a .npy file or an array.

Unlike a video, a sequence has no timestamps and no frame rate, and any frame can be read without those before it.

A stack is one file or array, which holds one frame or several. Deep samples are those that are not uint8, such as
16-bit integers and floats. A `Scaler` turns them into grey levels by their value range, which is the pair of stored
values that are black and white.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from decimal import Decimal
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from ..._support.errors import DyntexError, warn
from ..._support.files import check_input
from ..geometry import Size
from .arrays import NpyStack, Stack
from .depth import FULL_16_BITS, Samples, Scaler, ValueRange, as_bytes
from .folders import list_frame_files
from .images import crop_and_scale, open_image


class ImageSequence:
    """The frames of some stacks, one stack after another, scaled to grey levels.

    Files may be absent between the stacks. With `count_lost` their frames keep their numbers and are read as None, as
    `restore` needs. Without it the stored frames are numbered without holes, as training needs.
    """

    def __init__(
        self, stacks: Sequence[Stack], absent_before: Sequence[int], scaler: Scaler, count_lost: bool = False
    ) -> None:
        """Take the stacks, the number of frames that are absent before each, and the scaler for deep samples."""
        self._stacks = stacks
        self._scaler = scaler
        self._count_lost = count_lost
        self._unreadable: set[int] = set()
        self._starts: list[int] = []  # Each stack's first frame has this number.
        self.after_holes: list[int] = []  # These frames follow frames that are absent.
        self.count = 0
        for stack, absent in zip(stacks, absent_before, strict=True):
            self.count += absent * count_lost
            self._starts.append(self.count)
            self.after_holes += [self.count] * bool(absent)
            self.count += stack.count
        scaler.samplers.append(self._sample)

    def _stored(self, numbers: Sequence[int]) -> Iterator[tuple[int, str, np.ndarray | DyntexError | None]]:
        """Yield each frame's number, its stack's name, and its samples, its error, or None if it is absent."""
        for place, run in groupby(numbers, lambda number: bisect_right(self._starts, number) - 1):
            stack = self._stacks[place]
            with ExitStack() as cleanup:
                read = None
                for number in run:
                    index = number - self._starts[place]
                    found: np.ndarray | DyntexError | None
                    try:
                        read = read or cleanup.enter_context(stack.opened())
                        found = read(index) if index < stack.count else None
                    except DyntexError as error:
                        found = error
                    yield number, stack.name, found

    def _sample(self, count: int) -> Iterator[Samples]:
        """Yield the deep samples of up to `count` stored frames, spread evenly over the sequence."""
        ends = np.cumsum([stack.count for stack in self._stacks])
        chosen = np.unique(np.linspace(0, ends[-1] - 1, count).round().astype(int))
        places = np.searchsorted(ends, chosen, side="right")
        numbers = [
            self._starts[place] + self._stacks[place].count - int(ends[place] - index)
            for place, index in zip(places, chosen, strict=True)
        ]
        for _, _, found in self._stored(numbers):
            if isinstance(found, np.ndarray) and found.dtype != np.uint8:
                yield Samples.of(found)

    def first_frame(self, span: range) -> np.ndarray:
        """Return the samples of the first frame of `span` that can be read, or of any frame if all those are absent."""
        errors = []
        for numbers in (span, range(self.count)):
            for _, _, found in self._stored(numbers):
                if isinstance(found, np.ndarray):
                    return found
                errors += [found] if found else []
            if errors:
                break
        raise errors[-1]

    def value_range(self, frame: np.ndarray) -> ValueRange | None:
        """Return the range by which frames with this frame's dtype are scaled, which is None for 8 bits."""
        return None if frame.dtype == np.uint8 else self._scaler.range_for(Samples.of(frame).type, lambda: frame)

    def frames(self, span: range, own_size: Size, size: Size | None) -> Iterator[np.ndarray | None]:
        """Yield the frames of `span` as RGB (height, width, 3). Each must be stored at `own_size`.

        With a `size` they are cropped and scaled to it, as uint8. Without one, deep frames are float32 grey levels.
        A frame that is absent, unreadable or all NaN is None with `count_lost`, and is otherwise left out.
        """
        for number, name, found in self._stored(span):
            if isinstance(found, np.ndarray) and found.dtype.kind == "f" and np.isnan(found).all():
                found = None if self._count_lost else DyntexError(f"frame {number} ({name}) holds nothing but NaN")
            if isinstance(found, DyntexError) and number not in self._unreadable:
                self._unreadable.add(number)
                warn(f"{found}; it is {'taken as a lost frame' if self._count_lost else 'left out'}")
            if isinstance(found, np.ndarray):
                if found.shape[1::-1] != own_size:
                    sizes = ("{}x{}".format(*one) for one in (found.shape[1::-1], own_size))
                    raise DyntexError(f"{name} is {next(sizes)}, but the frames before it are {next(sizes)}")
                yield self._converted(found, size)
            elif self._count_lost:
                yield None

    def _converted(self, samples: np.ndarray, size: Size | None) -> np.ndarray:
        """Turn stored samples into a new array of RGB, as `frames` describes it."""
        if samples.dtype == np.uint8:
            levels = samples
        elif (
            size and samples.dtype == np.uint16 and samples.shape[2] == 3 and self.value_range(samples) == FULL_16_BITS
        ):
            levels = (samples >> 8).astype(np.uint8)  # Image libraries reduce 16-bit colour in this way.
        else:
            levels = self._scaler.grey_levels(Samples.of(samples))
        if size is not None:
            levels = as_bytes(levels)
        rgb = np.repeat(levels, 3, axis=2) if levels.shape[2] == 1 else np.array(levels, order="C")
        return rgb if size is None else crop_and_scale(rgb, size)


def _open_file(path: Path, in_folder: bool) -> Stack:
    return NpyStack(path, may_be_one_frame=in_folder) if path.suffix.lower() == ".npy" else open_image(path)


def _are_named_by_frame(stacks: Sequence[Stack | None], numbers: Sequence[Decimal | None]) -> bool:
    """Return whether each file's number is that of its first frame, or each of its last, with no frame left out.

    Stacks of unequal length that are named in this way have unequal steps, although no file is absent.
    """
    counts = [stack and stack.count for stack in stacks]
    steps = [later - earlier for earlier, later in pairwise(number or 0 for number in numbers)]
    return steps in (counts[:-1], counts[1:]) and len(set(counts)) > 1 and min(steps) > 1


def open_sequence(path: Path, scaler: Scaler, count_lost: bool) -> ImageSequence:
    """Open a folder of images or stacks, or one stack. Warn of absent files, and of names that leave the order open."""
    if not path.is_dir():
        return ImageSequence([_open_file(check_input(path), in_folder=False)], [0], scaler, count_lost)
    numbering = list_frame_files(path)
    opened: list[Stack | None] = []
    for file in numbering.files:
        try:
            opened.append(_open_file(file, in_folder=True))
        except DyntexError as error:
            if not any(opened) and file == numbering.files[-1]:
                raise
            warn(f"{error}; it is left out")
            opened.append(None)
    if _are_named_by_frame(opened, numbering.last_numbers):
        numbering = numbering._replace(absent_before=[0] * len(opened), timing_doubts=[])
    for doubt in numbering.order_doubts + numbering.timing_doubts[:1]:
        warn(f"in {path}, {doubt}")
    stacks: list[Stack] = []
    absent_frames = []
    absent_files = 0
    for stack, absent in zip(opened, numbering.absent_before, strict=True):
        absent_files += absent + (stack is None)
        if stack is not None:
            # An absent file is taken to have had as many frames as the one before it.
            absent_frames.append(absent_files * stacks[-1].count if stacks else 0)
            stacks.append(stack)
            absent_files = 0
    if total := sum(numbering.absent_before):
        after = next(file for file, absent in zip(numbering.files, numbering.absent_before, strict=True) if absent)
        treatment = "their frames are taken as lost" if count_lost else "the frames around them are read as they are"
        warn(f"the numbering of {path} lacks {total} file{'s' * (total > 1)}, first before {after.name}; {treatment}")
    return ImageSequence(stacks, absent_frames, scaler, count_lost)
