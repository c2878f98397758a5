"""Finding where a batch's data is missing, and grouping its sequences by that.

A *pattern* is one sequence's mask of observed elements. Gains depend on the pattern and not on the values, so sequences
with the same pattern share one design. Those sequences are the pattern's *members*. A mask is a NumPy array
(..., steps, m), or (..., steps, 1) if only whole steps are missing.

To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. A filter's *own
mask* is the `observed` that it was made with.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.cores import parallel_map
from .._support.devices import free_bytes
from .._support.errors import DyntexError
from .batch import Batch

# A CPU scans this many values at a time. Larger parts fall out of the cache, and smaller ones cost more calls.
_SCANNED_VALUES = 2**22
# A GPU scans at most one value for each so many free bytes, which leaves room for the masks of the scan.
_FREE_BYTES_PER_SCANNED_VALUE = 16


class Group(NamedTuple):
    """Sequences that are filtered together, with one pattern or with several that are designed as a batch."""

    rows: np.ndarray  # These are (members,), or (patterns, members) padded by repeats of each pattern's first member.
    seen: np.ndarray | None  # This mask has a first dimension for the patterns, if any. None is the filter's own mask.


def _parts(y: Tensor) -> list[Tensor]:
    """Split y (batch, steps, m) into whole sequences, so that a scan of each part needs little memory."""
    if y.numel() <= _SCANNED_VALUES:
        return [y.detach()]
    most = _SCANNED_VALUES if y.device.type == "cpu" else free_bytes(y.device) // _FREE_BYTES_PER_SCANNED_VALUE
    return list(y.detach().split(max(1, most // y.shape[1:].numel())))


def is_clean(y: Tensor) -> bool:
    """Tell whether all values are finite, by a sum that allocates nothing. An overflow only causes a closer look."""
    return all(parallel_map(lambda part: bool(part.sum().isfinite()), _parts(y), y.device))


def _finite_elements(y: Tensor) -> tuple[np.ndarray, bool]:
    """Return the mask of the finite values of y (batch, steps, m), and whether any of the others is infinite.

    A GPU reduces the mask to whole steps itself, and sends all of it only if single elements are missing.
    """
    if y.device.type == "cpu":  # NumPy tests several times as fast as torch.
        values = y.numpy()
        return whole_steps(np.isfinite(values)), bool(np.isinf(values).any())
    missing = y.isnan()
    summary: Any = torch.stack([missing.any(-1), missing.all(-1), y.isinf().any(-1)], -1).cpu().numpy()
    some, whole, infinite = np.moveaxis(summary, -1, 0)
    return ~whole[..., None] if (some == whole).all() else ~missing.cpu().numpy(), bool(infinite.any())


def seen_elements(batch: Batch, observed: np.ndarray) -> np.ndarray:
    """Return the mask of the values that count: those that are not NaN, in a step that is `observed` (steps,).

    An infinite value in such a step raises an error.
    """
    parts = _parts(batch.y)
    scans = [_finite_elements(parts[0])] if len(parts) == 1 else parallel_map(_finite_elements, parts, batch.y.device)
    masks, infinities = zip(*scans, strict=True)
    if any(infinities) and len(found := np.argwhere(batch.y.isinf().cpu().numpy() & observed[:, None])):
        row, k, element = found[0].tolist()
        place = [int(batch.numbering.numbers[row]), batch.first_step + k, element]
        raise DyntexError(f"y must be finite, or NaN where missing, but y{place} is {batch.y[row, k, element].item()}")
    width = max(mask.shape[2] for mask in masks)
    finite = np.concatenate([np.broadcast_to(mask, (*mask.shape[:2], width)) for mask in masks])
    return whole_steps(finite & observed[:, None])


def whole_steps(seen: np.ndarray) -> np.ndarray:
    """Return the mask with a last dimension of 1 if it only drops whole steps, and otherwise as it is."""
    return seen[..., :1] if seen.shape[-1] == 1 or (seen == seen[..., :1]).all() else seen


def members_by_pattern(seen: np.ndarray) -> list[list[int]]:
    """Return the rows of each distinct pattern in the masks `seen` (batch, steps, 1 or m)."""
    members = defaultdict(list)
    for row, bits in enumerate(np.packbits(seen.reshape(len(seen), -1), axis=1)):
        members[bits.tobytes()].append(row)
    return list(members.values())


def pattern_groups(seen: np.ndarray, own_mask: np.ndarray, capacity: Callable[[int, int], int]) -> Iterator[Group]:
    """Cover a batch that shares one system.

    Patterns are designed together if their masks are equally wide and their numbers of members are within a factor of
    two, so that padding at most doubles them. `capacity(members, width)` says how many patterns fit in memory at once.
    """
    similar = defaultdict(list)
    for rows in members_by_pattern(seen):
        mask = whole_steps(seen[rows[0]])
        if mask.shape[1] == 1 and np.array_equal(mask[:, 0], own_mask):
            yield Group(np.array(rows), None)
        else:
            similar[mask.shape[1], len(rows).bit_length()].append(rows)
    for (width, size_class), patterns in similar.items():
        most = capacity(2**size_class, width)
        for start in range(0, len(patterns), most):
            some = patterns[start : start + most]
            largest = max(map(len, some))
            padded = np.array([rows + rows[:1] * (largest - len(rows)) for rows in some])
            masks = seen[padded[:, 0], :, :width]
            yield Group(padded[0], masks[0]) if len(some) == 1 else Group(padded, masks)


def system_groups(count: int, seen: np.ndarray | None, own_mask: np.ndarray, most: int) -> Iterator[Group]:
    """Cover a batch in which each sequence has a system of its own, with at `most` so many sequences in a group.

    Each sequence is a pattern with one member. `seen` is None if all of them have the filter's own mask.
    """
    for start in range(0, count, most):
        masks = None if seen is None else whole_steps(seen[start : start + most])
        if masks is not None and (masks == masks[0]).all():
            masks = None if np.array_equal(masks[0], own_mask[:, None]) else masks[0]
        yield Group(np.arange(start, min(start + most, count))[:, None], masks)
