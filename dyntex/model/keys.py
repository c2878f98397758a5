"""The one place where the code's names for a model's arrays are mapped to their keys in the model file.

A key never changes, because released files must keep opening. The code calls an array by the field that holds it,
as "group.field". `layout.py` and `earlier.py` describe what is on disk, so they use the keys.
"""

from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")

# The code's name, and the key in the file. An array that is not listed has the same name in both.
FILE_KEYS = {
    "loadings.quarter": "loadings.cells",
    "loadings.quarter_steps": "loadings.cell_steps",
    "quantiles": "palette",
    "typical_motion": "usual_motion",
}
_CODE_NAMES = {key: name for name, key in FILE_KEYS.items()}


def with_file_keys(by_name: Mapping[str, Value]) -> dict[str, Value]:
    """Return the same values under their keys in the file."""
    return {FILE_KEYS.get(name, name): value for name, value in by_name.items()}


def with_code_names(by_key: Mapping[str, Value]) -> dict[str, Value]:
    """Return the same values under the code's names. This is the inverse of `with_file_keys`."""
    return {_CODE_NAMES.get(key, key): value for key, value in by_key.items()}
