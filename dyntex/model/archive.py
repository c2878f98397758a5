"""Reading and writing a model file's arrays: packing, checksums, and the checks of their shapes and values.

This module knows nothing of what the arrays mean. It calls them by their keys in the file.

An array's *layout* is the shape and type that the header implies for it. A *packed* array is int8 that is stored
compressed, as flat bytes.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from .._support import packing
from .._support.cores import parallel_map
from .._support.errors import DyntexError
from .._support.files import atomic
from .._support.tensors import checksum
from . import earlier
from .header import METADATA_KEY
from .layout import file_layout
from .stored import Stored


def write_arrays(target: Path, header: dict[str, Any], arrays: Mapping[str, Tensor]) -> None:
    """Write the arrays that the header calls for, with the header and their checksums, as one safetensors file."""
    layout = file_layout(earlier.complete_header(header))
    unpacked = {key: arrays[key].cpu().to(stored.dtype).contiguous() for key, stored in layout.items()}
    to_pack = [key for key, stored in layout.items() if stored.packed]
    packed = parallel_map(lambda key: torch.from_numpy(packing.pack(unpacked[key].numpy())), to_pack)
    on_disk = unpacked | dict(zip(to_pack, packed, strict=True))
    summed = on_disk if earlier.checksums_cover_packed_bytes(header["format_version"]) else unpacked
    header = earlier.trim_header(header) | {"crc32": {key: checksum(array.numpy()) for key, array in summed.items()}}
    with atomic(target) as draft:
        draft.touch()
        mode = draft.stat().st_mode  # safetensors makes its file private whatever the umask is, so this is put back.
        try:
            # safetensors writes metadata keys in no fixed order. With one key, equal models give equal files.
            save_file(on_disk, draft, {METADATA_KEY: json.dumps(header)})
        except SafetensorError as error:
            raise DyntexError(f"cannot write {target}: {error}") from error
        draft.chmod(mode)


class PackedArray:
    """An array whose checksum has been verified, and which is unpacked and checked further only when it is called."""

    def __init__(self, key: str, on_disk: Tensor, stored: Stored, header: dict[str, Any]) -> None:
        self._key = key
        self._stored = stored
        self._array = on_disk.clone()  # The original is a memory map, which would follow later changes to the file.
        if not earlier.checksums_cover_packed_bytes(header["format_version"]):
            self._array = self()
        if checksum(self._array.flatten().view(torch.uint8).numpy()) != header["crc32"][key]:
            raise DyntexError(f"{key} does not match its checksum")

    def __call__(self) -> Tensor:
        """Return the unpacked array. A wrong shape or type, or an impossible value, is refused."""
        key, array, stored = self._key, self._array, self._stored
        if stored.packed and (array.ndim, array.dtype) == (1, torch.uint8):
            array = torch.from_numpy(packing.unpack(array.numpy(), stored.shape))
        if (array.shape, array.dtype) != (stored.shape, stored.dtype):
            raise DyntexError(f"{key} is {array.dtype} {tuple(array.shape)}, not {stored.dtype} {stored.shape}")
        if not array.numel():
            return array
        low, high = (float(end) for end in array.aminmax())
        if not (math.isfinite(low) and math.isfinite(high)):
            raise DyntexError(f"{key} holds values that are not finite")
        # The pixels' noise variance is divided by, so it may not be zero either.
        if key.endswith(("_variance", "_roughness")) and (low < 0 or (low == 0 and key == "noise_variance")):
            raise DyntexError(f"{key} holds the variance {low:g}")
        return array


def read_arrays(archive: Any, header: dict[str, Any], lazy_key: str) -> tuple[dict[str, Tensor], PackedArray | None]:
    """Read and check all arrays of an open safetensors file, whose header is complete.

    The array `lazy_key` is returned apart and still packed, or as None if the file has no such array.
    """
    layout = file_layout(header)
    if odd := set(layout) ^ set(archive.keys()):
        raise DyntexError(f"arrays {sorted(odd)} are missing or unexpected")
    on_disk = {key: archive.get_tensor(key) for key in layout}

    def verified(key: str) -> PackedArray:
        return PackedArray(key, on_disk[key], layout[key], header)

    # The largest arrays go first, so that the threads finish at about the same time.
    keys = sorted(layout.keys() - {lazy_key}, key=lambda key: (-on_disk[key].numel(), key))
    arrays = dict(zip(keys, parallel_map(lambda key: verified(key)(), keys), strict=True))
    return arrays, verified(lazy_key) if lazy_key in layout else None
