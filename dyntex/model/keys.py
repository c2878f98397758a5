"""The one place where the code's names for a model's arrays are mapped to their keys in the model file.

A key never changes, because released files must keep opening. The code calls an array by the field that holds it,
as "group.field". Only `archive.py` and `earlier.py`, which deal with what is on disk, use the keys.
"""

from collections.abc import Mapping
from typing import TypeVar

from ..restoration.parameters import VARIANCE_NETWORK

Value = TypeVar("Value")

# The code's name, and the key in the file. An array that is not listed has the same name in both.
FILE_KEYS = {
    "loadings.quarter": "loadings.cells",
    "loadings.quarter_steps": "loadings.cell_steps",
    "quantiles": "palette",
    "typical_motion": "usual_motion",
    "statistics.residual_variance": "detail.residual_variance",
    "statistics.haar_variance_16x": "detail.roughness_variance",
    "statistics.haar_variance_8x": "link.pair_roughness",
    "statistics.haar_variance_4x": "link.cell_roughness",
    "statistics.flicker_variance": "link.usual_flicker",
    "statistics.error_colour_covariance": "link.colour_covariance",
    "regression.weights": "detail.weights",
    "regression.weight_scales": "detail.weight_steps",
    "regression.latent_gain": "detail.trust",
    "regression.fine_gain": "detail.fine_gain",
    "regression.forecast_weights": "detail.forecast",
    "detail.patches": "bank.texels",
    "detail.descriptors": "bank.guides",
    "detail.median_log_variance": "bank.usual_envelope",
    "detail.median_foreground_energy": "bank.usual_departure",
    "detail.compensation_gain": "bank.make_up",
    "detail.crossfade_frames": "bank.fade_frames",
    **{f"variance_network.{layer}": f"envelope.{layer}" for layer in VARIANCE_NETWORK.shapes()},
}
_CODE_NAMES = {key: name for name, key in FILE_KEYS.items()}


def with_file_keys(by_name: Mapping[str, Value]) -> dict[str, Value]:
    """Return the same values under their keys in the file."""
    return {FILE_KEYS.get(name, name): value for name, value in by_name.items()}


def with_code_names(by_key: Mapping[str, Value]) -> dict[str, Value]:
    """Return the same values under the code's names. This is the inverse of `with_file_keys`."""
    return {_CODE_NAMES.get(key, key): value for key, value in by_key.items()}
