"""Reading the order of files, and the files that are absent, from the numbers in their names.

A name is split into its numbers and the text between them, which is called its template. Names are sorted by the
values of their numbers, so that 2 comes before 10 and 0.25 before 0.5. One of the numbers counts the frames. Its usual
step is the stride, and a step of k strides means that k - 1 files are absent.

A counter rolls over when it goes from its highest value, such as 9999, back to its lowest. A doubt is a sentence for a
warning, which tells the user what had to be guessed. `name_times.py` first joins any date and time into one number.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .name_times import with_times_joined

_INTEGER = re.compile(r"([0-9]+)")
# Two groups of digits around a point may be a decimal. Three or more, as in 12.30.05, are a date or a time.
_DECIMAL = r"(?<![0-9])(?<![0-9]\.)[0-9]+\.[0-9]+(?![0-9]|\.[0-9])"
_EXPONENT = r"e[-+][0-9]{2}(?![0-9])"  # C and Python write an exponent in this way.
_DECIMAL_OR_INTEGER = re.compile(rf"((?:{_DECIMAL}|[0-9]+)(?:{_EXPONENT})?)")
_OTHER_POINT = re.compile(r"(?<=[0-9])[,p]([0-9]+)")  # 0,25 and 0p25 are ways to write 0.25.
# For each number of digits, these are the ways in which a number may be a time of day or a date.
_CLOCK_FORMATS = {
    4: ("%M%S",),
    6: ("%H%M%S", "%y%m%d"),
    8: ("%Y%m%d", "%H%M%S%f"),
    9: ("%H%M%S%f",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M", "%y%m%d%H%M%S", "%H%M%S%f"),
    14: ("%Y%m%d%H%M%S",),
    17: ("%Y%m%d%H%M%S%f",),
    20: ("%Y%m%d%H%M%S%f",),
}

# A step may miss a whole number of strides by this share of a stride, as times in names do. With less, jitter would
# hide every lost frame; from 1/3 on, the steps 2 and 3 of a converted frame rate could pass for lost frames.
_STEP_TOLERANCE = 0.25
# The stride is the smallest step that at least this share of the steps have. With a smaller share, one extra file
# would halve the stride; with a larger one, a stream that lost most of its frames would seem to have a wide stride.
_LEAST_STRIDE_SHARE = 0.15
# The numbering is uneven, and says nothing of lost frames, if more than this share of the steps miss the strides.
# With less, one odd file would hide every gap; with more, random numbers would show gaps.
_MOST_ODD_SHARE = 0.1
# A longer hole, five minutes at 30 frames/s, is a new start, as it is for timestamps. It is not filled with frames.
_MOST_ABSENT = 9000
# Numbers have rolled over if the step across the counter's end is at most the first share of the counter's period, and
# the largest hole is at least the second. With laxer limits, a recording that nearly fills the counter and has lost
# some frames would be swapped at the hole. With stricter ones, a long recording would play its end first.
_MOST_WRAP_SHARE = 0.02
_LEAST_HOLE_SHARE = 0.2
# A shorter counter could be at both of its ends by chance.
_FEWEST_ROLLING_DIGITS = 3


class Numbering(NamedTuple):
    """The files of a folder in playing order."""

    files: list[Path]
    absent_before: list[int]  # For each file, so many files are absent between it and the one before it.
    order_doubts: list[str]  # These sentences tell the user where the names leave the order open.
    timing_doubts: list[str]  # These tell where the names leave open whether files are absent.
    last_numbers: list[Decimal | None]  # Each file's name ends in this number, apart from text.


class _Name(NamedTuple):
    """A file's name without its suffix, which is template[0] + digits[0] + template[1] + ... + template[-1]."""

    path: Path
    template: tuple[str, ...]
    digits: tuple[str, ...]  # Each number is kept as it is written, with its sign.

    def sort_key(self) -> tuple[list[object], str]:
        """Return the key that compares the text as text and the numbers by their values."""
        pairs = zip(self.template, map(Decimal, self.digits), strict=False)
        return [*(part for pair in pairs for part in pair), self.template[-1]], self.path.name


def _parse(files: Sequence[Path], stems: Sequence[str], doubts: list[str]) -> list[_Name]:
    """Split the files' `stems`, and decide for all of them what a point and a hyphen before a number mean.

    Digits after a point are a fraction, unless they vary in length and some end in a needless zero: 1.9 and 1.10 are
    a counter. A comma or a "p" is a point if the digits after it vary in length. A hyphen is a minus sign if other
    names have the same template without it. If the names differ in their text only after a first number that tells
    them all apart, as with a checksum at the end, the rest is ignored.
    """
    if len({len(found[1]) for stem in stems if (found := _OTHER_POINT.search(stem))}) > 1:
        stems = [_OTHER_POINT.sub(r".\1", stem, count=1) for stem in stems]
    numbers = (number.partition("e")[0] for stem in stems for number in _DECIMAL_OR_INTEGER.findall(stem))
    fractions = {number.partition(".")[2] for number in numbers} - {""}
    longer = [digits for digits in fractions if len(digits) > 1]
    is_counter = len(set(map(len, fractions))) > 1 and any(digits.endswith("0") for digits in longer)
    if is_counter and any(digits.startswith("0") for digits in longer):
        doubts.append("the digits after the point could be fractions or a counter, and are taken as a counter")
    split = [(_INTEGER if is_counter else _DECIMAL_OR_INTEGER).split(stem) for stem in stems]
    templates = {tuple(parts[::2]) for parts in split}
    for parts in split:
        for place in range(0, len(parts) - 1, 2):
            unsigned = [*parts[:place], parts[place].removesuffix("-"), *parts[place + 1 :]]
            if parts[place].endswith("-") and tuple(unsigned[::2]) in templates:
                parts[place : place + 2] = unsigned[place], "-" + parts[place + 1]
    starts = {tuple(parts[:2]) for parts in split if len(parts) > 1}
    if len(templates) > 1 and len(starts) == len(split) and len({text for text, _ in starts}) == 1:
        split = [[*parts[:2], ""] for parts in split]
    return [_Name(file, tuple(parts[::2]), tuple(parts[1::2])) for file, parts in zip(files, split, strict=True)]


def _counter_field(names: Sequence[_Name]) -> tuple[int, bool] | None:
    """Return which number of sorted names with one template counts the frames, and whether it never starts again.

    Of the numbers that differ in every name and fall at most once, at a roll-over, it is the one with the smallest
    span, since the others are times. If there is none, as in take1_9 and take2_0, it is the last one that varies.
    """
    columns = [[Decimal(name.digits[field]) for name in names] for field in range(len(names[0].digits))]
    unique = [field for field, column in enumerate(columns) if len(set(column)) == len(column) > 1]
    unique = [field for field in unique if sum(later < earlier for earlier, later in pairwise(columns[field])) <= 1]
    if unique:
        return min(unique, key=lambda field: max(columns[field]) - min(columns[field])), True
    varying = [field for field, column in enumerate(columns) if len(set(column)) > 1]
    return (varying[-1], False) if varying else None


def _rollover(digits: Sequence[str]) -> tuple[int, int] | None:
    """Find where a counter went back to its start, in sorted numbers that lie at both ends of the counter's period.

    Return the place of the earliest file and the period, which is a power of ten or 2^16.
    """
    if not all(map(str.isdigit, digits)) or len(digits[-1]) < _FEWEST_ROLLING_DIGITS:
        return None
    values = [int(number) for number in digits]
    steps = [later - earlier for earlier, later in pairwise(values)]
    for period in (2**16, 10 ** len(digits[-1])):
        wrap = period - values[-1] + values[0]
        is_at_both_ends = wrap <= _MOST_WRAP_SHARE * period and max(steps) >= _LEAST_HOLE_SHARE * period
        if values[-1] < period and min(steps) > 0 and is_at_both_ends:
            return steps.index(max(steps)) + 1, period
    return None


def _absent_counts(steps: np.ndarray) -> np.ndarray | None:
    """Return how many files each step skips, or None if the steps are uneven. A step that is NaN skips none."""
    known = np.sort(steps[steps > 0])
    if not len(known):
        return np.zeros(len(steps), int)
    ends = np.searchsorted(known, known * (1 + _STEP_TOLERANCE), side="right")
    is_common = ends - np.arange(len(known)) >= _LEAST_STRIDE_SHARE * len(known)
    first = int(is_common.argmax())
    strides = np.where(steps > 0, steps, np.nan) / known[first : ends[first]].mean()
    is_odd = np.abs(strides - np.rint(strides)) > _STEP_TOLERANCE
    if not is_common.any() or is_odd.sum() > max(1, _MOST_ODD_SHARE * len(known)):
        return None
    return np.nan_to_num(np.rint(strides) - 1).clip(0, _MOST_ABSENT + 1).astype(int)


def _candidate_steps(digits: Sequence[str]) -> list[np.ndarray]:
    """Return the steps between the numbers for each way to read them: as plain numbers, and as clock times or dates."""
    values = [Decimal(number) for number in digits]
    candidates = [np.array([float(later - earlier) for earlier, later in pairwise(values)])]
    for clock_format in _CLOCK_FORMATS.get(len(digits[0]), ()) if len(set(map(len, digits))) == 1 else ():
        try:
            times = [datetime.strptime(number, clock_format) for number in digits]
        except ValueError:
            continue
        # strptime also accepts fields of one digit, so the time is written out again as a check.
        if all(f"{time:{clock_format}}".startswith(number) for time, number in zip(times, digits, strict=True)):
            candidates.append(np.diff([(time - times[0]).total_seconds() for time in times]))
    return candidates


def _order_and_count(names: list[_Name], doubts: list[str], timing_doubts: list[str]) -> tuple[list[_Name], list[int]]:
    """Order the sorted names of one template, and count the files that are absent before each.

    A roll-over is undone first. The counter is then read as a plain number and as each kind of time, and the reading
    with even steps and the fewest absent files is kept. Doubts of the order and of the timing are added to the lists.
    """
    counter = _counter_field(names)
    if counter is None:
        return names, [0] * len(names)
    field, is_unique = counter
    by_counter = sorted(names, key=lambda name: Decimal(name.digits[field]))
    digits = [name.digits[field] for name in names]
    if is_unique and (rollover := _rollover([name.digits[field] for name in by_counter])):
        place, period = rollover
        if by_counter == names:  # Otherwise an earlier number, such as a date, has ordered them already.
            names = names[place:] + names[:place]
        earliest = int(by_counter[place].digits[field])
        if int(by_counter[0].digits[field]) > 0:  # Many counters go on at 1, and have no 0.
            period -= 1
        digits = [str((int(name.digits[field]) - earliest) % period) for name in names]
        if int(by_counter[-1].digits[field]) < period - 1 or len(names) > period / 2:
            doubts.append(f"the numbers seem to roll over, so {names[0].path.name} is taken as the first file")
    candidates = _candidate_steps(digits)
    if not is_unique:  # The counter starts again when an earlier number moves on, so such a step says nothing.
        moved = [one.digits[:field] != other.digits[:field] for one, other in pairwise(names)]
        candidates = [np.where(moved, np.nan, steps) for steps in candidates]
    counts = [absent for absent in map(_absent_counts, candidates) if absent is not None]
    if not counts:
        timing_doubts.append("the numbers step unevenly, so lost frames cannot be found, and none is assumed")
        return names, [0] * len(names)
    absent = [0, *min(counts, key=lambda found: found.sum()).tolist()]
    for place in [place for place, count in enumerate(absent) if count > _MOST_ABSENT]:
        absent[place] = 0
        timing_doubts.append(f"the numbers jump at {names[place].path.name}, which is taken for a new start, not a gap")
    return names, absent


def read_numbering(files: Sequence[Path]) -> Numbering:
    """Put files in playing order, and count the absent ones. Only names with the same template are compared."""
    doubts: list[str] = []
    timing_doubts: list[str] = []
    stems = with_times_joined([file.stem.casefold() for file in files], doubts)
    doubts_of_times = len(doubts)
    names = sorted(_parse(files, stems, doubts), key=_Name.sort_key)
    is_in_order = len(doubts) == doubts_of_times  # Steps between misread decimals say nothing of absent files.
    absent = [0] * len(names)
    places_of_template = defaultdict(list)
    for place, name in enumerate(names):
        places_of_template[name.template].append(place)
    firsts = [names[places[0]].path.name for places in places_of_template.values() if len(places) > 1]
    if len(firsts) > 1:
        doubts.append(f"names such as {firsts[0]} and {firsts[1]} may be separate clips, and are read as one")
    for places in places_of_template.values():
        ordered, counts = _order_and_count([names[place] for place in places], doubts, timing_doubts)
        is_unbroken = places[-1] - places[0] == len(places) - 1  # Otherwise other names fill its holes.
        for place, name, count in zip(places, ordered, counts, strict=True):
            names[place], absent[place] = name, count * (is_unbroken and is_in_order)
    last_numbers = [Decimal(name.digits[-1]) if name.digits else None for name in names]
    return Numbering([name.path for name in names], absent, doubts, timing_doubts, last_numbers)
