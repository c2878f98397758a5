"""Lossless packing of large int8 arrays: differences along the last dimensions, then Huffman codes."""

import zlib

import numpy as np

from .errors import DyntexError

_MOST_DIFFERENCES = 2
_SAMPLED_ROWS = 2000
_BEST_RATIO = 8  # a Huffman code has at least one bit
_PIECE = 2**16  # bytes
_IN_CACHE = 2**21  # values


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
    """It works piece by piece, so that no second copy of a large array is made."""
    size = int(np.prod(shape, dtype=object))
    if size > _BEST_RATIO * len(packed) or packed[0] > _MOST_DIFFERENCES:
        raise DyntexError("a packed array has the wrong size")
    flat = np.empty(size, np.int8)
    unpacker = zlib.decompressobj()
    filled = 0
    for start in range(1, len(packed), _PIECE):
        try:
            piece = np.frombuffer(unpacker.decompress(packed[start : start + _PIECE].data), np.int8)
        except zlib.error as error:
            raise DyntexError("a packed array cannot be unpacked") from error
        if filled + len(piece) <= size:
            flat[filled : filled + len(piece)] = piece
        filled += len(piece)
    if filled != size:
        raise DyntexError("a packed array has the wrong size")
    for pictures in np.array_split(flat.reshape(-1, *shape[-2:]), max(1, size // _IN_CACHE)):
        for axis in range(-int(packed[0]), 0):
            lines = np.moveaxis(pictures, axis, 0)
            for number in range(1, len(lines)):
                lines[number] += lines[number - 1]
    return flat.reshape(shape)
