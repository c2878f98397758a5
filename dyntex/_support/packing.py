"""Compresses large int8 arrays of images without loss, by predictive coding.

Each value is replaced by its difference from its neighbour, along none, one or both of the last two dimensions,
whichever codes a random sample of the images in the fewest bits. The differences are then Huffman-coded by zlib.
Deflate's search for repeated strings is turned off, because it is slow and finds little in noisy images.
"""

import zlib

import numpy as np

from .errors import DyntexError

_MOST_DIFFERENCES = 2  # An image has two dimensions.
# A Huffman code has at least one bit, so a packed byte holds at most this many values. A shape that claims more comes
# from a damaged file.
_BEST_RATIO = 8
# The sample has about this many values, and at least this many images. A larger one is slower, and a smaller one may
# choose the worse predictor.
_SAMPLED_VALUES = 512_000
_LEAST_SAMPLED_IMAGES = 4
_PIECE_BYTES = 2**16  # This many bytes are decoded at a time. More need a larger buffer, and fewer need more calls.
# The differences of this many values are undone at a time. More leave the CPU's cache, and fewer need more calls.
_VALUES_IN_CACHE = 2**21


def _differenced(array: np.ndarray, dimensions: int) -> np.ndarray:
    """Return the differences along the last `dimensions` axes. They wrap around, so they can be undone exactly."""
    for axis in range(-dimensions, 0):
        moved = np.moveaxis(array, axis, 0)
        array = array.copy()
        np.moveaxis(array, axis, 0)[1:] -= moved[:-1]
    return array


def _coded(array: np.ndarray) -> bytes:
    """Return the array's bytes as a zlib stream of Huffman codes."""
    packer = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    return packer.compress(np.ascontiguousarray(array).data) + packer.flush()


def _bits_by_differences(array: np.ndarray) -> list[float]:
    """Return the bits for each value when 0, 1 and 2 dimensions are differenced, from a sample of the images."""
    images = array.reshape(-1, *array.shape[-2:])
    count = min(len(images), max(_LEAST_SAMPLED_IMAGES, _SAMPLED_VALUES // images[0].size))
    sample = images[np.sort(np.random.default_rng(0).choice(len(images), count, replace=False))]
    return [8 * len(_coded(_differenced(sample, k))) / sample.size for k in range(_MOST_DIFFERENCES + 1)]


def bits_per_value(array: np.ndarray) -> float:
    """Estimate the bits for each value that `pack` will need."""
    return min(_bits_by_differences(array))


def pack(array: np.ndarray) -> np.ndarray:
    """Return an int8 array (..., rows, columns) as bytes: the number of differenced dimensions, then a zlib stream."""
    dimensions = int(np.argmin(_bits_by_differences(array)))
    return np.frombuffer(bytearray([dimensions]) + _coded(_differenced(array, dimensions)), np.uint8)


def unpack(packed: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the int8 array of this shape that `pack` was given. It works in pieces, to avoid a second copy."""
    size = int(np.prod(shape, dtype=object))
    if size > _BEST_RATIO * len(packed) or packed[0] > _MOST_DIFFERENCES:
        raise DyntexError("a packed array has the wrong size")
    flat = np.empty(size, np.int8)
    unpacker = zlib.decompressobj()
    filled = 0
    for start in range(1, len(packed), _PIECE_BYTES):
        try:
            piece = np.frombuffer(unpacker.decompress(packed[start : start + _PIECE_BYTES].data), np.int8)
        except zlib.error as error:
            raise DyntexError("a packed array cannot be unpacked") from error
        if filled + len(piece) <= size:
            flat[filled : filled + len(piece)] = piece
        filled += len(piece)
    if filled != size:
        raise DyntexError("a packed array has the wrong size")
    if not unpacker.eof:  # Only the end of the stream holds its checksum.
        raise DyntexError("a packed array is cut off")
    # Running sums undo the differences.
    for images in np.array_split(flat.reshape(-1, *shape[-2:]), max(1, size // _VALUES_IN_CACHE)):
        for axis in range(-int(packed[0]), 0):
            lines = np.moveaxis(images, axis, 0)
            for number in range(1, len(lines)):
                lines[number] += lines[number - 1]
    return flat.reshape(shape)
