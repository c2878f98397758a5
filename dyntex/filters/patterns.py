"""Sorting a batch by where its data is missing, so that equal patterns share one design."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import has_values, surely


@dataclass(frozen=True)
class Group:
    """Sequences that are filtered together."""

    rows: Tensor | None  # (members,) or (patterns, members), padded by repeats; None is the whole batch
    seen: np.ndarray | None  # (steps, 1 or m), after the patterns if any; None is the filter's own mask
    clean: bool = False  # every value is finite


def seen_elements(y: Tensor, observed: np.ndarray, first_sequence: int = 0, first_step: int = 0) -> np.ndarray:
    """Which entries of y (batch, steps, m) count: not NaN, and in an `observed` step. Infinities are refused."""
    seen = np.broadcast_to(observed[:, None], y.shape)
    if not has_values(y):
        return seen
    infinite = y.isinf()
    if surely(infinite.any()) and len(found := np.argwhere(infinite.cpu().numpy() & seen)):
        b, k, i = found[0].tolist()
        where = [b + first_sequence, k + first_step, i]
        raise DyntexError(f"y must be finite, or NaN where missing, but y{where} is {y[b, k, i].item()}")
    return ~y.isnan().cpu().numpy() & seen


def whole_steps(seen: np.ndarray) -> np.ndarray:
    """The mask with a last dimension of 1, if it only drops whole steps."""
    return seen[..., :1] if (seen == seen[..., :1]).all() else seen


def groups(
    y: Tensor, observed: np.ndarray, most_patterns: Callable[[int, int], int], first_sequence: int
) -> Iterator[Group]:
    """Cover the batch. `most_patterns(members, mask width)` is how many designs may be held at once."""
    suspect = ~y.detach().sum((1, 2)).isfinite()  # one pass that allocates nothing, and the one wait
    if not surely(suspect.any()):
        yield Group(None, None, clean=True)
        return
    batch, steps, m = y.shape
    members: dict[tuple[int, bytes], list[int]] = defaultdict(list)
    chunk = max(1, 2**22 // (steps * m))
    for start in range(0, batch, chunk):
        for row, seen in enumerate(seen_elements(y[start : start + chunk], observed, first_sequence + start), start):
            seen = whole_steps(seen)
            members[seen.shape[1], np.packbits(seen).tobytes()].append(row)

    def unpack(width: int, bits: bytes) -> np.ndarray:
        return np.unpackbits(np.frombuffer(bits, np.uint8), count=steps * width).reshape(steps, width) > 0

    def index(rows: object) -> Tensor:
        return torch.tensor(rows, device=y.device)

    if planned := members.pop((1, np.packbits(observed).tobytes()), None):
        yield Group(index(planned), None)
    similar = defaultdict(list)  # patterns with about as many members, so that padding at most doubles them
    for (width, bits), rows in members.items():
        similar[width, len(rows).bit_length()].append((bits, rows))
    for (width, size_class), patterns in similar.items():
        most = most_patterns(2**size_class, width)
        for start in range(0, len(patterns), most):
            some = patterns[start : start + most]
            if len(some) == 1:
                yield Group(index(some[0][1]), unpack(width, some[0][0]))
            else:
                longest = max(len(rows) for _, rows in some)
                padded = [rows + rows[:1] * (longest - len(rows)) for _, rows in some]
                yield Group(index(padded), np.stack([unpack(width, bits) for bits, _ in some]))


def fill_missing(y: Tensor, offset: Tensor | None, seen: np.ndarray | None = None) -> Tensor:
    """Put the offset, which a run subtracts, wherever y is not finite or not `seen`."""
    known = y.isfinite() if seen is None else torch.as_tensor(seen.copy()).to(y.device)
    return torch.where(known, y, y.new_zeros(()) if offset is None else offset)
