"""Lossless packing of large int8 arrays: differences along the last dimensions, then Huffman codes."""

import zlib

import numpy as np

from .errors import DyntexError

_MOST_DIFFERENCES = 2
_SAMPLED_ROWS = 2000


def _differenced(array: np.ndarray, dimensions: int) -> np.ndarray:
    """They wrap around, and so can be undone exactly."""
    for axis in range(-dimensions, 0):
        moved = np.moveaxis(array, axis, 0)
        array = array.copy()
        np.moveaxis(array, axis, 0)[1:] -= moved[:-1]
    return array


def _coded(array: np.ndarray) -> bytes:
    packer = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    return packer.compress(np.ascontiguousarray(array).data) + packer.flush()


def _bits_by_differences(array: np.ndarray) -> list[float]:
    pictures = array.reshape(-1, *array.shape[-2:])
    count = min(len(pictures), max(4, _SAMPLED_ROWS * 256 // pictures[0].size))
    sample = pictures[np.sort(np.random.default_rng(0).choice(len(pictures), count, replace=False))]
    return [8 * len(_coded(_differenced(sample, k))) / sample.size for k in range(_MOST_DIFFERENCES + 1)]


def bits_per_value(array: np.ndarray) -> float:
    """What `pack` will need, from a sample."""
    return min(_bits_by_differences(array))


def pack(array: np.ndarray) -> np.ndarray:
    """Bytes: the number of dimensions that were differenced, then a zlib stream."""
    dimensions = int(np.argmin(_bits_by_differences(array)))
    return np.frombuffer(bytearray([dimensions]) + _coded(_differenced(array, dimensions)), np.uint8)


def unpack(packed: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    size = int(np.prod(shape, dtype=object))
    try:
        data = zlib.decompressobj().decompress(packed[1:].tobytes(), min(size + 1, 2**40))
    except zlib.error as error:
        raise DyntexError("a packed array cannot be unpacked") from error
    if len(data) != size or packed[0] > _MOST_DIFFERENCES:
        raise DyntexError("a packed array has the wrong size")
    array = np.frombuffer(bytearray(data), np.int8).reshape(shape)
    for axis in range(-int(packed[0]), 0):
        lines = np.moveaxis(array, axis, 0)
        for number in range(1, len(lines)):
            lines[number] += lines[number - 1]
    return array
