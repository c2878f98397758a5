"""What a folder holds: a clip's frames as images, or a recorder's segments. Hidden files are passed over."""

import re
from pathlib import Path

from ..._support.errors import DyntexError
from ..._support.files import PathLike

_IMAGES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pnm", ".tga", ".jp2"}
_VIDEOS = {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".ts", ".mts", ".m2ts", ".flv", ".mpg", ".mpeg", ".asf"}
_VIDEOS |= {".wmv", ".ogv", ".nut", ".y4m", ".dav", ".3gp", ".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg"}
_THUMBNAILS = 5  # images for each video, up to which they are taken for its previews


def _natural(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _listed(folder: Path, suffixes: set[str]) -> list[Path]:
    """In natural order: 2 before 10."""
    files = [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "." and p.is_file()]
    return sorted(files, key=_natural)


def list_images(folder: Path) -> list[Path]:
    if not (files := _listed(folder, _IMAGES)):
        raise DyntexError(f"{folder} holds no images ({', '.join(sorted(_IMAGES))}) and no videos")
    return files


def list_segments(path: Path) -> list[Path]:
    """Empty for a file, and for a folder of images."""
    videos = _listed(path, _VIDEOS) if path.is_dir() else []
    return videos if videos and len(_listed(path, _IMAGES)) <= _THUMBNAILS * len(videos) else []


def files_of(*paths: PathLike | None) -> list[PathLike]:
    """The files that these paths stand for, which no output may replace."""
    given = [Path(path) for path in paths if path is not None]
    return [file for path in given for file in (_listed(path, _VIDEOS | _IMAGES) if path.is_dir() else [path])]
