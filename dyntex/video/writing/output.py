"""The one way to write any video output: an encoded video, a .npy file, or a folder of PNG images.

`check_target` checks the output's name before the work starts, and `open_output` writes it. The frames go to a hidden
draft beside the target, which takes the target's name only when it is complete. A live recording is the exception: it
is written in place, so that it holds every frame so far if the process is killed.

The target is the output's final name and format. Tags are a video's metadata, as pairs of a name and a text. An output
that cannot hold them gets a tag file, which is a small JSON file. `RENDERED_TAGS` marks a video as dyntex's result, so
that it is never read as a camera's footage. Planes are one frame in Y'CbCr 4:2:0 as a flat uint8 vector: Y, and then Cb
and Cr at half the width and height.
"""

import enum
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike, check_output, commit_file, parent_folder, partial_name
from ..colour import planes_of
from ..reading.folders import IMAGE_SUFFIXES, VIDEO_SUFFIXES, files_with
from ..tag_file import FOLDER_TAG_FILE, remove_tag_file, tag_file_of, write_tag_file
from ..tags import RENDERED_TAGS
from . import encode
from .encode import Encoding, Write
from .lossless import frame_files, npy_writer, png_writer
from .sound import NutMuxer, SoundInterleaver, Soundtrack

_FILE_SUFFIXES = (*encode.MUXERS, ".npy")
# A warning quotes so many characters of a tag. More would flood the terminal if there are thousands of gaps.
_LONGEST_QUOTE = 300


class OutputFormat(enum.Enum):
    """The three ways to store frames."""

    ENCODED = enum.auto()
    NPY = enum.auto()
    PNG_FOLDER = enum.auto()


class Target(NamedTuple):
    """An output that has been checked."""

    path: Path
    format: OutputFormat

    @property
    def is_encoded(self) -> bool:
        """Whether the output is a video file, which also accepts frames as 4:2:0 planes."""
        return self.format is OutputFormat.ENCODED

    @property
    def holds_sound(self) -> bool:
        """Whether the output can hold sound."""
        return self.is_encoded and encode.holds_sound(self.path)

    @property
    def tag_file(self) -> Path:
        """The JSON file that will hold the tags if the output itself cannot."""
        return self.path / FOLDER_TAG_FILE if self.format is OutputFormat.PNG_FOLDER else tag_file_of(self.path)


def check_target(output: PathLike, force: bool, inputs: Iterable[PathLike | None] = ()) -> Target:
    """Choose the format from the output's name, and refuse an output that cannot or must not be written.

    A name that ends in a slash, or that of an existing folder, means PNG images. An existing output is replaced only
    with `force`, and one of the `inputs` is never replaced.
    """
    if not isinstance(output, str | os.PathLike):
        raise DyntexError(f"the output must be a path, got {type(output).__name__}")
    path = Path(output)
    if os.fspath(output).endswith(("/", os.sep)) or (path.is_dir() and path.suffix.lower() not in _FILE_SUFFIXES):
        _check_folder(path, force, inputs)
        return Target(path, OutputFormat.PNG_FOLDER)
    check_output(path, force, inputs)
    if path.suffix and path.suffix.lower() not in _FILE_SUFFIXES:
        raise DyntexError(
            f"cannot write video to {path}: its name must end in one of {', '.join(_FILE_SUFFIXES)}, "
            "or in / for a folder of PNG images"
        )
    return Target(path, OutputFormat.NPY if path.suffix.lower() == ".npy" else OutputFormat.ENCODED)


def _check_folder(folder: Path, force: bool, inputs: Iterable[PathLike | None]) -> None:
    """Refuse a folder whose images or videos would be replaced by the frames, or would be read along with them."""
    if folder.exists() and not folder.is_dir():
        raise DyntexError(f"{folder} is a file, so it cannot be a folder of PNG images")
    frames = frame_files(folder)
    if frames and not {file.resolve() for file in frames}.isdisjoint(Path(one).resolve() for one in inputs if one):
        raise DyntexError(f"{folder} is an input and is never overwritten; choose another output")
    if folder.is_dir() and (others := set(files_with(folder, IMAGE_SUFFIXES | VIDEO_SUFFIXES)) - set(frames)):
        raise DyntexError(f"{folder} is a folder that holds {min(others).name}; frames need a folder of their own")
    if frames and not force:
        raise DyntexError(f"{folder} holds frames already; use --force to replace them")
    check_output(folder / FOLDER_TAG_FILE if folder.is_dir() else folder, force=True)


class Output:
    """An output that is being written.

    Attributes:
        tags: The finished output gets these tags. They may be changed until the end of `open_output`'s block.
        frames: So many frames have been written.
        stopped_early: `stop_early` has been called.
    """

    def __init__(self, target: Target, encoding: Encoding, write: Write) -> None:
        """Take the function that stores a batch of frames: planes for an encoded video, and RGB otherwise."""
        self.target = target
        self.tags = dict(encoding.tags)
        self.frames = 0
        self.stopped_early = False
        self._size = encoding.size
        self._write = write

    def write(self, frames: np.ndarray | Tensor) -> None:
        """Add one frame or a batch of frames, on any device.

        They are uint8 RGB, (height, width, 3) or (frames, height, width, 3). An encoded video also takes the flat
        planes of `colour.planes_of`, (values,) or (frames, values), which saves converting them.
        """
        is_rgb = frames.ndim >= 3
        batch = frames[None] if frames.ndim in (1, 3) else frames
        if is_rgb and tuple(batch.shape[1:]) != (*self._size[::-1], 3):
            raise DyntexError(
                "{} has frames of {}x{}, got the shape {}".format(self.target.path, *self._size, tuple(frames.shape))
            )
        assert is_rgb or self.target.is_encoded, "only an encoder takes planes"
        if is_rgb and self.target.is_encoded:
            batch = planes_of(
                batch if isinstance(batch, Tensor) else torch.from_numpy(np.require(batch, None, ["C", "W"]))
            )
        self._write(batch.cpu().numpy() if isinstance(batch, Tensor) else batch)
        self.frames += len(batch)

    def stop_early(self, path: Path) -> None:
        """Say that the job was stopped. The output is then finished under this other name, with its sound cut."""
        self.target = self.target._replace(path=path)
        self.stopped_early = True


@contextmanager
def open_output(target: Target, encoding: Encoding, soundtrack: Soundtrack | None = None) -> Iterator[Output]:
    """Give an `Output` for the block to write to, and finish it when the block ends without an error.

    `soundtrack` is sound whose time 0 is that of the first frame. Only an encoded video uses it, and the `crf` and the
    `sound` of `encoding`. With `encoding.recording` the target is written in place. With `encoding.is_footage` the
    frames are the user's own, and the video is not marked as a result.
    """
    if target.is_encoded and not encoding.is_footage:
        encoding = replace(encoding, tags=RENDERED_TAGS | encoding.tags)
    draft = target.path if encoding.recording else _draft_name(target)
    with parent_folder(draft), nullcontext() if encoding.recording else _removed_afterwards(draft):
        with ExitStack() as stack:
            with _as_write_errors(target):
                if encoding.recording:
                    _remove_earlier(target)
                write = stack.enter_context(_writer(target, draft, encoding, soundtrack))
                if encoding.recording and not target.holds_sound and _has_own_tags(encoding.tags):
                    write_tag_file(target.path, encoding.fps, encoding.tags)
            output = Output(target, encoding, _as_write_errors(target)(write))
            yield output
            with _as_write_errors(target):
                stack.close()
        if not encoding.recording:
            with _as_write_errors(target):
                _finish(draft, output, encoding)


@contextmanager
def _removed_afterwards(draft: Path) -> Iterator[None]:
    """Remove a file or a folder after the block, if it is still there."""
    try:
        yield
    finally:
        with suppress(OSError):
            if draft.is_dir():
                shutil.rmtree(draft)
            else:
                draft.unlink()


@contextmanager
def _as_write_errors(target: Target) -> Iterator[None]:
    """Name the output in the system's errors. A broken pipe passes, since the encoder then reports its own cause."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DyntexError(f"cannot write {target.path}: {error.strerror or error}") from error


def _draft_name(target: Target) -> Path:
    """Return a hidden name on the target's file system. An existing folder may be a mount, so it holds its draft."""
    return partial_name(target.path / "frames" if target.path.is_dir() else target.path)


@contextmanager
def _writer(target: Target, draft: Path, encoding: Encoding, soundtrack: Soundtrack | None) -> Iterator[Write]:
    """Give the function that stores batches of frames in `draft`, in the target's format.

    With a `soundtrack`, frames and sound are first joined into one NUT stream, which the encoder reads from one pipe.
    """
    if not target.is_encoded:
        with npy_writer(draft, encoding.size) if target.format is OutputFormat.NPY else png_writer(draft) as write:
            yield write
    elif soundtrack is None:
        with encode.into(draft, target.path, encoding) as write:
            yield write
    else:
        with (
            encode.into(draft, target.path, replace(encoding, muxed=True)) as write,
            closing(NutMuxer(write, encoding.size, encoding.fps)) as muxer,
        ):
            interleaver = SoundInterleaver(soundtrack, encoding.fps)
            yield _with_sound(interleaver, muxer, encoding)
            interleaver.settle(muxer)


def _with_sound(interleaver: SoundInterleaver, muxer: NutMuxer, encoding: Encoding) -> Callable[[np.ndarray], None]:
    """Return a function that writes frames with the sound of the time frame / fps."""
    numbers = count()

    def write(batch: np.ndarray) -> None:
        for planes in batch:
            interleaver.write(muxer, planes, float(next(numbers) / encoding.fps))

    return write


def _remove_earlier(target: Target) -> None:
    """Remove what an earlier output of this name leaves beside the new one: its frames and its tag file."""
    for file in frame_files(target.path):
        file.unlink()
    remove_tag_file(target.path)


def _has_own_tags(tags: dict[str, str]) -> bool:
    """Return whether the tags say more than that dyntex rendered the frames, and so are worth a tag file."""
    return tags not in ({}, RENDERED_TAGS)


def _finish(draft: Path, output: Output, encoding: Encoding) -> None:
    """Give a complete draft its tags and its name. A failure to write the tags never costs the frames.

    An encoder takes its tags when it starts. If they have changed since, or if the job stopped before the end of the
    sound, the draft is copied without encoding. If that fails, the draft itself is kept and the tags go to a tag file.
    """
    target = output.target
    failure: Exception | None = None
    cuts_sound = output.stopped_early and encoding.sound is not None
    if target.holds_sound:
        needs_copy = cuts_sound or output.tags != encoding.tags
    else:  # ffmpeg writes no tags into a GIF, so only the copy can add them.
        needs_copy = target.is_encoded and _has_own_tags(output.tags)
    _remove_earlier(target)
    if needs_copy:
        try:
            encode.copy(draft, target.path, output.tags, float(output.frames / encoding.fps) if cuts_sound else None)
            return
        except DyntexError as error:
            failure = error
    _commit_draft(draft, target)
    if failure is None and (target.is_encoded or not _has_own_tags(output.tags)):
        return
    try:
        write_tag_file(target.path, encoding.fps, output.tags)
        place = f"they are in {target.tag_file}"
    except OSError as error:
        failure = failure or error
        place = "they are stored nowhere"
    if failure is not None:
        description = output.tags.get("description", "")
        quoted = description[:_LONGEST_QUOTE] + "..." * (len(description) > _LONGEST_QUOTE)
        warn(f"{target.path} is complete but for its final tags ({failure}); {place}. {quoted}".strip())


def _commit_draft(draft: Path, target: Target) -> None:
    """Give a draft, a file or a folder, the target's name. Frames move one by one into a folder that exists."""
    if not draft.is_dir():
        commit_file(draft, target.path)
    elif not target.path.exists():
        draft.rename(target.path)
    else:
        for file in draft.iterdir():
            file.replace(target.path / file.name)
