"""Sorting a batch by where its data is missing, so that equal patterns share one design."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import all_true
from .batch import Batch

_CHUNK_VALUES = 2**22

# (members of each pattern, width of its mask) -> how many designs may be held at once.
Capacity = Callable[[int, int], int]


@dataclass(frozen=True)
class Group:
    """Sequences that are filtered together."""

    rows: Tensor | slice  # a slice, (members,), or (patterns, members) padded by repeats
    seen: np.ndarray | None  # (steps, 1 or m), after the patterns if any; None is the filter's own mask
    clean: bool = False  # every value is finite


class _Pattern(NamedTuple):
    width: int  # 1 if only whole steps are missing, else m
    bits: bytes

    @classmethod
    def of(cls, seen: np.ndarray) -> "_Pattern":
        return cls(seen.shape[1], np.packbits(seen).tobytes())

    def mask(self, steps: int) -> np.ndarray:
        bits = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=steps * self.width)
        return bits.reshape(steps, self.width) > 0


def is_clean(y: Tensor) -> bool:
    """One pass that allocates nothing, and a run's one wait for the device."""
    return not all_true(~y.detach().sum((1, 2)).isfinite().all())


def seen_elements(batch: Batch, observed: np.ndarray, rows: slice = slice(0, None)) -> np.ndarray:
    """Which entries (sequences, steps, m) count: not NaN, and in an `observed` step. Infinities are refused."""
    y = batch.y[rows]
    seen = np.broadcast_to(observed[:, None], y.shape)
    values = y.detach().cpu().numpy() if y.device.type == "cpu" else None  # numpy tests several times as fast
    infinite = np.isinf(values) if values is not None else y.isinf().cpu().numpy()
    if infinite.any() and len(found := np.argwhere(infinite & seen)):
        row, k, element = found[0].tolist()
        where = [batch.first_sequence + rows.start + row, batch.first_step + k, element]
        raise DyntexError(f"y must be finite, or NaN where missing, but y{where} is {y[row, k, element].item()}")
    return ~(np.isnan(values) if values is not None else y.isnan().cpu().numpy()) & seen


def whole_steps(seen: np.ndarray) -> np.ndarray:
    """The mask with a last dimension of 1, if it only drops whole steps."""
    return seen[..., :1] if (seen == seen[..., :1]).all() else seen


def _members(batch: Batch, observed: np.ndarray) -> dict[_Pattern, list[int]]:
    members: dict[_Pattern, list[int]] = defaultdict(list)
    chunk = max(1, _CHUNK_VALUES // batch.y[0].numel())
    for start in range(0, len(batch.y), chunk):
        for row, seen in enumerate(seen_elements(batch, observed, slice(start, start + chunk)), start):
            members[_Pattern.of(whole_steps(seen))].append(row)
    return members


def groups(batch: Batch, observed: np.ndarray, clean: bool, capacity: Capacity) -> Iterator[Group]:
    """Cover a batch that shares one system."""
    if clean:
        yield Group(slice(0, len(batch.y)), None, clean=True)
        return
    steps = len(observed)
    members = _members(batch, observed)

    def index(rows: object) -> Tensor:
        return torch.tensor(rows, device=batch.y.device)

    if planned := members.pop(_Pattern.of(observed[:, None]), None):
        yield Group(index(planned), None)
    similar = defaultdict(list)  # patterns with about as many members, so that padding at most doubles them
    for pattern, rows in members.items():
        similar[pattern.width, len(rows).bit_length()].append(pattern)
    for (width, size_class), patterns in similar.items():
        most = capacity(2**size_class, width)
        for start in range(0, len(patterns), most):
            some = patterns[start : start + most]
            longest = max(len(members[pattern]) for pattern in some)
            padded = index([rows + rows[:1] * (longest - len(rows)) for rows in map(members.__getitem__, some)])
            masks = np.stack([pattern.mask(steps) for pattern in some])
            yield Group(padded[0], masks[0]) if len(some) == 1 else Group(padded, masks)


def lone_groups(batch: Batch, observed: np.ndarray, clean: bool, capacity: Capacity) -> Iterator[Group]:
    """Cover a batch in which each sequence has a system of its own, and so is a pattern with one member."""
    count, _, m = batch.y.shape
    most = capacity(1, 1 if clean else m)
    for start in range(0, count, most):
        rows = torch.arange(start, min(start + most, count), device=batch.y.device)
        seen = None if clean else whole_steps(seen_elements(batch, observed, slice(start, start + most)))
        if seen is not None and (seen == seen[0]).all():
            seen = seen[0]
        yield Group(rows[:, None], seen, clean)
