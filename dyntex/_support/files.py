"""Checks the paths of inputs and outputs, and writes files atomically.

An output is checked before any work is done. It is written under a hidden name and renamed once it is complete, so a
job that fails never leaves half a file, or spoils an earlier one.
"""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from .errors import DyntexError

PathLike = str | os.PathLike[str]


def check_input(path: PathLike) -> Path:
    """Return `path`, or raise an error unless it is a regular local file that is not empty."""
    file = Path(path)
    if not file.exists():
        hint = " (only local files are opened)" if "://" in str(path) else ""
        raise DyntexError(f"{path}: no such file{hint}")
    if not file.is_file():
        raise DyntexError(f"{path} is not a regular file")
    if file.stat().st_size == 0:
        raise DyntexError(f"{path} is empty")
    return file


def _absent_folders(target: Path) -> list[Path]:
    """Return the folders above `target` that do not exist yet, the innermost first."""
    return list(takewhile(lambda folder: not folder.exists(), target.resolve().parents))


def check_output(path: PathLike, force: bool, inputs: Iterable[PathLike | None] = ()) -> Path:
    """Return `path`, or raise an error if it is one of the `inputs`, exists without `force`, or cannot be written.

    The check leaves the disk as it is. Absent folders are made when the file is written.
    """
    target = Path(path)
    try:
        if target.exists():
            if any(source is not None and Path(source).exists() and target.samefile(source) for source in inputs):
                raise DyntexError(f"{target} is an input and is never overwritten; choose another output")
            if not target.is_file():
                raise DyntexError(f"{target} is {'a folder' if target.is_dir() else 'not a regular file'}")
            if not force:
                raise DyntexError(f"{target} exists; use --force to replace it")
        nearest_folder = target.resolve().parents[len(_absent_folders(target))]
        # Permissions do not show a read-only or virtual file system, so this opens a nameless file there.
        with tempfile.TemporaryFile(dir=nearest_folder):
            pass
    except OSError as error:
        raise DyntexError(f"cannot write {target}: {error.strerror}") from error
    return target


def make_parent(target: Path) -> None:
    """Make the folder that will hold `target`, and any above it. Call this just before the file is opened."""
    try:
        target.resolve().parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DyntexError(f"cannot write {target}: {error.strerror}") from error


@contextmanager
def parent_folder(target: Path) -> Iterator[None]:
    """Make the folder that will hold `target`, and remove the folders that this made if the block leaves them empty."""
    absent = _absent_folders(target)
    make_parent(target)
    try:
        yield
    finally:
        with suppress(OSError):  # `rmdir` refuses a folder that holds anything.
            for folder in absent:
                folder.rmdir()


def partial_name(target: Path, token: int | None = None) -> Path:
    """Return the hidden name under which `target` is written until it is complete.

    The name is in the target's folder, so that the final rename stays on one file system. It holds a random 32-bit
    `token`, which processes that write one file must agree on.
    """
    target = target.resolve()
    return target.with_name(f".{target.name[:40]}.{secrets.randbits(32) if token is None else token:08x}.partial")


def commit_file(partial: Path, target: Path) -> None:
    """Flush the finished file `partial` to disk, and rename it to `target` in one atomic step."""
    with open(partial, "rb+") as file:
        os.fsync(file.fileno())
    os.replace(partial, target.resolve())


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `target` only if the block ends without an error."""
    partial = partial_name(target)
    with parent_folder(target):
        try:
            yield partial
            commit_file(partial, target)
        except OSError as error:
            raise DyntexError(f"cannot write {target}: {error.strerror or error}") from error
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` together, once all of them are complete."""
    scratch = partial_name(folder / "results")
    with parent_folder(scratch):
        try:
            scratch.mkdir()
            yield scratch
            for file in sorted(path for path in scratch.rglob("*") if path.is_file()):
                target = folder / file.relative_to(scratch)
                target.parent.mkdir(parents=True, exist_ok=True)
                commit_file(file, target)
        except OSError as error:
            raise DyntexError(f"cannot write into {folder}: {error.strerror or error}") from error
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
