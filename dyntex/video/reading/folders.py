"""Listing what a folder holds: a clip's frames as images or .npy files, or a recorder's segments as videos.

Hidden files are left out, and so are the videos that dyntex itself has written among a camera's segments.

Segments are the video files into which a recorder splits one recording. Footage is what came from a camera, as opposed
to what dyntex wrote. A tag file is the small JSON file of metadata that dyntex writes beside a .npy output.
"""

from functools import lru_cache
from pathlib import Path

from ..._support.errors import DyntexError
from ..._support.files import PathLike
from ..tag_file import read_tag_file
from ..tags import Origin, origin_of
from .container import open_file, tags_of
from .numbering import Numbering, read_numbering

TIFF_SUFFIXES = {".tif", ".tiff", ".btf", ".tf8"}  # The last two are used for BigTIFF.
IMAGE_SUFFIXES = TIFF_SUFFIXES | {".png", ".jpg", ".jpeg", ".bmp", ".webp", ".ppm", ".pgm", ".pnm", ".tga", ".jp2"}
VIDEO_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".ts", ".mts", ".m2ts", ".flv", ".mpg", ".mpeg", ".asf"),
    *(".wmv", ".ogv", ".nut", ".y4m", ".dav", ".3gp", ".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg"),
}
_WRITTEN_SUFFIXES = {".mp4", ".mov", ".mkv", ".webm"}  # Only these videos can be dyntex's own.

# Up to this many images for each video are taken for a recorder's previews. With a larger number, a short clip of
# images would be hidden by one stray video; with a smaller one, the previews would be read in place of the videos.
_PREVIEWS_PER_VIDEO = 5


def files_with(folder: Path, suffixes: set[str]) -> list[Path]:
    """List the visible files of a folder that have one of these suffixes, in either letter case and in no order."""
    return [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "." and p.is_file()]


@lru_cache(maxsize=2**16)
def _origin(path: Path, modified_ns: int, size: int) -> Origin | None:
    """Read who made a video, or return None if it cannot be opened. The time and the size only key the cache."""
    try:
        with open_file(path, header_only=True) as container:
            return origin_of(tags_of(container))
    except DyntexError:
        return None


def _footage_videos(folder: Path) -> list[Path]:
    """List the videos that are nearest to the camera.

    These are the camera's own files if there are any, or else the streams that `degrade` made, or else dyntex's
    results. So a result is never read as a part of its own input, and a folder of results can still be scored.
    """
    origins: dict[Path, Origin | None] = {}
    for path in files_with(folder, VIDEO_SUFFIXES):
        status = path.stat()
        may_be_ours = path.suffix.lower() in _WRITTEN_SUFFIXES
        origins[path] = _origin(path.absolute(), status.st_mtime_ns, status.st_size) if may_be_ours else Origin.CAMERA
    nearest = min((origin for origin in origins.values() if origin is not None), default=None)
    if nearest in (Origin.SENDER, Origin.RESULT):
        # Ordinary images beside a stream from `degrade` may be its snapshots, but one stack can be a whole clip.
        images = files_with(folder, IMAGE_SUFFIXES if nearest == Origin.RESULT else TIFF_SUFFIXES)
        if images or _footage_arrays(folder):
            return []
    return [path for path, origin in origins.items() if origin in (nearest, None)]


def _footage_arrays(folder: Path) -> list[Path]:
    """List the .npy files that dyntex has not written. Its own have a tag file beside them."""
    return [path for path in files_with(folder, {".npy"}) if read_tag_file(path) is None]


def _frame_files(folder: Path) -> list[Path]:
    """List the images, or else the .npy files, of which dyntex's own count only if there are no others."""
    return files_with(folder, IMAGE_SUFFIXES) or _footage_arrays(folder) or files_with(folder, {".npy"})


def list_frame_files(folder: Path) -> Numbering:
    """List a folder's images, or else its .npy files, in playing order."""
    if not (files := _frame_files(folder)):
        raise DyntexError(f"{folder} holds no images ({', '.join(sorted(IMAGE_SUFFIXES))}, .npy) and no videos")
    return read_numbering(files)


def list_segments(path: Path) -> list[Path]:
    """List a folder's videos in playing order. The list is empty for a file, and for a folder of images."""
    videos = _footage_videos(path) if path.is_dir() else []
    if not videos or len(files_with(path, IMAGE_SUFFIXES)) > _PREVIEWS_PER_VIDEO * len(videos):
        return []
    return read_numbering(videos).files


def files_of(*paths: PathLike | None) -> list[PathLike]:
    """List the input files that these paths stand for, which no output may replace. None stands for no file."""
    files: list[PathLike] = []
    for path in [Path(path) for path in paths if path is not None]:
        if path.is_dir():
            videos = _footage_videos(path)
            files += [*videos, *(files_with(path, IMAGE_SUFFIXES) if videos else _frame_files(path))]
        else:
            files.append(path)
    return files
