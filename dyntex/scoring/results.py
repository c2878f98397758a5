"""What a comparison returns and records: a dict of metrics, which a notebook shows as a video and a table."""

import base64
import json
from collections.abc import Mapping
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any

from .table import TABLE_FILES, ResultTable

RECORD_FILES = ("metrics.json", *TABLE_FILES)

# A notebook holds a video of up to this many bytes inside itself. A larger one would make the notebook slow to open and
# to save, so it is linked by its path, which plays only if the notebook's server can reach that path.
_LARGEST_EMBEDDED_BYTES = 25_000_000
_MEDIA_TYPES = {
    ".mp4": "video/mp4",
    ".mov": "video/mp4",
    ".webm": "video/webm",
    ".gif": "image/gif",
    ".png": "image/png",
}


def _version() -> str:
    """Return dyntex's version. A checkout that is only on the path has none, which must not cost a finished run."""
    try:
        return metadata.version("dyntex-pkf")
    except metadata.PackageNotFoundError:
        return "not installed"


class ComparisonResults(dict[str, Any]):
    """The metrics of a comparison, as `metrics.json` holds them. The key "version" is added here.

    Attributes:
        table: The main scores. It prints as text, and has the methods `csv`, `markdown`, `latex` and `html`.
        preview: The video or figure that a notebook shows above the table, or None.
    """

    def __init__(self, metrics: Mapping[str, Any], table: ResultTable) -> None:
        super().__init__(metrics, version=_version())
        self.table = table
        self.preview: Path | None = None

    def write(self, folder: Path) -> None:
        """Write the `RECORD_FILES` into a folder."""
        (folder / "metrics.json").write_text(json.dumps(self, allow_nan=False) + "\n", encoding="utf-8")
        self.table.write(folder)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Make IPython print the table, and not thousands of numbers."""
        printer.text(str(self.table))

    def _repr_html_(self) -> str:
        return _media_html(self.preview) + self.table.html()


def _media_html(path: Path | None) -> str:
    """Return the HTML element that shows a video or picture, or nothing if a browser cannot show the file."""
    if path is None or not path.is_file() or (media_type := _MEDIA_TYPES.get(path.suffix.lower())) is None:
        return ""
    if path.stat().st_size <= _LARGEST_EMBEDDED_BYTES:
        source = f"data:{media_type};base64,{base64.b64encode(path.read_bytes()).decode()}"
    else:
        source = escape(path.as_posix())
    if media_type.startswith("image"):
        return f'<img src="{source}" alt="{escape(path.name)}" style="max-width:100%">'
    return f'<video src="{source}" controls loop muted playsinline style="max-width:100%"></video>'
