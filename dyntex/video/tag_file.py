"""The JSON file that holds the frame rate and the tags of an output that cannot hold them itself.

It is `dyntex.json` inside a folder of images, and otherwise the output's whole name followed by `.json`. Its contents
are {"fps": 30.0, "tags": {"description": "Invented frames: 17:41", ...}}. A file of that name with any other contents
belongs to someone else, and is never read, replaced or removed.
"""

import json
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from .._support.ranges import check_fps

FOLDER_TAG_FILE = "dyntex.json"


class TagFile(NamedTuple):
    """The contents of a tag file."""

    fps: Fraction
    tags: dict[str, str]  # The keys are in capitals, as those of a video that was read are.


def tag_file_of(output: Path) -> Path:
    """Return the path of the tag file of an output that exists."""
    return output / FOLDER_TAG_FILE if output.is_dir() else output.with_name(f"{output.name}.json")


def read_tag_file(output: Path) -> TagFile | None:
    """Read an output's tag file. Return None if it has none."""
    try:
        contents = json.loads(tag_file_of(output).read_bytes())
        if contents.keys() != {"fps", "tags"}:
            return None
        return TagFile(check_fps(contents["fps"]), {key.upper(): str(text) for key, text in contents["tags"].items()})
    except (OSError, ValueError, AttributeError):
        return None


def write_tag_file(output: Path, fps: Fraction, tags: dict[str, str]) -> None:
    """Write an output's tag file. Raise `OSError` if that name is taken, or if the file cannot be written whole."""
    path = tag_file_of(output)
    path.touch(exist_ok=False)
    try:
        path.write_text(json.dumps({"fps": float(fps), "tags": tags}, indent=1) + "\n", "utf-8")
    except OSError:
        path.unlink()
        raise


def remove_tag_file(output: Path) -> None:
    """Remove the tag file that an earlier output of this name has left, if there is one."""
    if read_tag_file(output) is not None:
        tag_file_of(output).unlink()
