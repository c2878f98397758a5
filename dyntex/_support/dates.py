"""Warns of dates that do not advance by one step from each row to the next.

A filter takes its rows as consecutive time steps and never reads their dates. So dates that run backwards, repeat or
skip mean that the result is wrong. This module finds such dates in the index of a pandas object and in a table's column
of text. It imports neither pandas nor torch.

The usual step is the median step. Dates are regular if every step is close to it, either on the clock or on a working
calendar that leaves out nights and weekends.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np

from .errors import warn

# A step may differ from the usual one by this share. That admits months, quarters, years, half months, days of 23 or 25
# hours, and a logger's jitter. Below 0.22 half months would be reported, and from 0.33 steps of 2 and 3 days would not.
_STEP_TOLERANCE = 0.25
# A working week or day that is not Monday to Friday is learned from the dates, if it comes at least this often. With
# fewer, one absent row could pass for a weekend or a night. With more, short series would be reported.
_LEAST_REPEATS = 3
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)  # Daylight saving starts and ends in these, in either hemisphere.
_LATEST_CLOCK_CHANGE = np.timedelta64(4, "h")  # Clocks change on a Sunday between midnight and this hour.
_SECOND = np.timedelta64(1, "s")
_SECONDS_PER_HOUR = 3600
_TIME = "datetime64[us]"

# `strptime` formats of dates as spreadsheets write them, once "/" and "." have been replaced by "-".
_DAY_FORMATS = (
    *("%Y-%m-%d", "%Y-%m", "%m-%Y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b-%y", "%b-%Y", "%b %Y", "%B %Y", "%Y-%b"),
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S-%f", " %I:%M %p", " %I:%M:%S %p")

FaultKind = Literal["run backwards", "repeat", "skip", "are unevenly spaced"]

_INDEX_ADVICE: dict[FaultKind, str] = {
    "run backwards": "sort it with .sort_index()",
    "repeat": "keep one row for each date, as .groupby(level=0).mean() does, or pass several series as a batch",
    "skip": "add the absent dates as missing values, as {filling} does",
    "are unevenly spaced": "put it on a regular grid, as .resample('h').mean() does for hours",
}
_TABLE_ADVICE: dict[FaultKind, str] = {
    "run backwards": "sort the rows with the oldest first",
    "repeat": "keep one row for each date",
    "skip": "add a row for each absent date, with empty cells for its values",
    "are unevenly spaced": "resample the table to evenly spaced dates",
}


class DateFault(NamedTuple):
    """This records the first step at which some dates are irregular, and how many steps have the same fault."""

    kind: FaultKind
    row: int  # The step goes from this row to the next.
    steps: int


def _weekdays(times: np.ndarray) -> np.ndarray:
    """Return the day of the week, from 0 for Monday to 6 for Sunday."""
    return (times.astype("datetime64[D]") - np.datetime64("1970-01-05")).astype(np.int64) % 7  # That was a Monday.


def _usual(steps: np.ndarray) -> float:
    """Return the lower median of the forward steps, or 1 if there is none."""
    forward = steps[steps > 0]
    return float(np.quantile(forward, 0.5, method="lower")) if len(forward) else 1.0


def _clock_steps(times: np.ndarray, may_change_clock: bool) -> np.ndarray:
    """Return the time from each row to the next, in usual steps.

    Local times without a zone jump by an hour when daylight saving starts or ends. With `may_change_clock`, a step that
    is off by exactly an hour, early on a Sunday in spring or autumn, counts as one step.
    """
    steps = np.diff(times) / _SECOND
    usual = _usual(steps)
    later = times[1:]
    is_clock_change = (
        may_change_clock
        & (np.abs(steps - usual) == _SECONDS_PER_HOUR)
        & (_weekdays(later) == 6)
        & (later - later.astype("datetime64[D]") <= _LATEST_CLOCK_CHANGE)
        & np.isin(later.astype("datetime64[M]").astype(np.int64) % 12 + 1, _CLOCK_CHANGE_MONTHS)
    )
    return np.where(is_clock_change, 1.0, steps / usual)


def _working_steps(times: np.ndarray) -> np.ndarray | None:
    """Return the number of working periods from each row to the next, or None if the dates keep no working calendar.

    The working days are Monday to Friday, or else the weekdays that occur. The working periods of a day are the times
    of day that occur, which must be evenly spaced.
    """
    days = times.astype("datetime64[D]")
    counts = np.bincount(_weekdays(np.unique(days)), minlength=7)
    working_days = counts > 0
    if not counts[5:].any():
        working_days[:5] = True
    elif counts.max() < _LEAST_REPEATS or working_days.sum() < 5:
        working_days[:] = True
    day_numbers = np.busday_count(days.min(), days, weekmask=working_days.tolist())
    if len(np.unique(days)) == len(days):  # There is one row a day, at whatever time.
        steps = np.diff(day_numbers)
        return steps / _usual(steps)
    periods, period_numbers = np.unique(times - days, return_inverse=True)
    if len(np.unique(np.diff(periods))) > 1 or (len(periods) > 1 and counts.sum() < _LEAST_REPEATS):
        return None
    return np.diff(day_numbers * len(periods) + period_numbers).astype(float)


def _irregular(steps: np.ndarray) -> np.ndarray:
    """Return which of these steps, in units of the usual one, are not close to 1."""
    return np.abs(steps - 1) > _STEP_TOLERANCE


def find_fault(local: np.ndarray, universal: np.ndarray | None = None) -> DateFault | None:
    """Return the gravest fault of some dates, or None if they are regular. Rows without a date count as one step each.

    `local` holds datetime64 values as a clock shows them. `universal` holds the same in UTC, if their zone is known.
    """
    rows = np.flatnonzero(~np.isnat(local))
    if len(rows) < 2:
        return None
    local = local[rows]
    readings: list[np.ndarray | None] = []
    if universal is not None:
        readings.append(_clock_steps(universal[rows], may_change_clock=False))
    readings += [_clock_steps(local, may_change_clock=universal is None), _working_steps(local)]
    steps = min((one / np.diff(rows) for one in readings if one is not None), key=lambda one: _irregular(one).sum())
    faults: dict[FaultKind, np.ndarray] = {
        "run backwards": steps < 0,
        "repeat": steps == 0,
        "skip": steps >= 2 - _STEP_TOLERANCE,
        "are unevenly spaced": _irregular(steps),
    }
    for kind, found in faults.items():
        if found.any():
            return DateFault(kind, int(rows[found.argmax()]), int(found.sum()))
    return None


def _as_arrays(moments: Sequence[datetime]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the arguments of `find_fault` for Python's datetimes."""
    local = np.array([moment.replace(tzinfo=None) for moment in moments], _TIME)
    if not all(moment.tzinfo for moment in moments):
        return local, None
    return local, local - np.array([moment.utcoffset() for moment in moments], "timedelta64[us]")


def _readings_of_text(cells: Sequence[str]) -> Iterator[list[datetime]]:
    """Yield the cells as dates, once for each format that fits all of them. 01/02/2024 fits two."""
    if not all(re.search("[0-9]{2}", cell) for cell in cells[:1]):
        return  # This saves trying every format on names.
    with suppress(ValueError):
        yield [datetime.fromisoformat(cell) for cell in cells]
        return
    if quarters := [match for cell in cells if (match := re.fullmatch(r"([12][0-9]{3})[- ]?Q([1-4])", cell))]:
        if len(quarters) == len(cells):
            yield [datetime(int(quarter[1]), 3 * int(quarter[2]), 1) for quarter in quarters]
        return
    cells = [cell.replace("/", "-").replace(".", "-") for cell in cells]
    for day, clock in product(_DAY_FORMATS, _CLOCK_FORMATS):
        with suppress(ValueError):
            yield [datetime.strptime(cell, day + clock) for cell in cells]


def is_date(cell: str) -> bool:
    """Return whether the text is a date in any format that this module reads."""
    return next(_readings_of_text([cell]), None) is not None


def find_fault_in_text(cells: Sequence[str]) -> DateFault | None:
    """Return the fault of dates that are written as text, in the format under which they are most regular.

    The result is None if they are regular, or if they are not dates. An empty cell is a row without a date.
    """
    filled = np.flatnonzero([bool(cell) for cell in cells])

    def with_empty_rows(times: np.ndarray) -> np.ndarray:
        whole = np.full(len(cells), "NaT", _TIME)
        whole[filled] = times
        return whole

    faults = []
    for moments in _readings_of_text([cells[row] for row in filled.tolist()]):
        local, universal = _as_arrays(moments)
        fault = find_fault(with_empty_rows(local), None if universal is None else with_empty_rows(universal))
        if fault is None:
            return None
        faults.append((_irregular(_clock_steps(local, may_change_clock=False)).sum(), fault))
    return min(faults)[1] if faults else None


def _find_fault_in_index(index: Any) -> DateFault | None:
    """Return the fault of a pandas index of timestamps, periods, durations, dates or text."""
    if hasattr(index, "to_timestamp"):  # It holds periods.
        index = index.to_timestamp()
    elif getattr(index, "freq", None) is not None and index.is_monotonic_increasing:
        return None  # Pandas has checked it against a calendar, which may be the caller's own, with holidays.
    if index.dtype.kind == "m":
        return find_fault(np.datetime64("1970-01-01") + index.to_numpy())
    if index.dtype.kind == "M":
        universal = None if index.tz is None else index.tz_convert(None).to_numpy()
        return find_fault(index.tz_localize(None).to_numpy(), universal)
    if index.dtype.kind == "O" and all(isinstance(label, str | date) for label in index):
        return find_fault_in_text([str(label) for label in index])
    return None


def _frequency(index: Any) -> str | None:
    """Return pandas's name for the usual step of an index of timestamps, if all of them lie on that step's grid."""
    times = index.tz_localize(None).to_numpy()
    days = times.astype("datetime64[D]")
    grids = []  # Each is a unit of time with the dates counted in that unit. The coarsest comes first.
    if len(np.unique(times - days)) == 1:
        months = times.astype("datetime64[M]")
        grids += [("MS", months)] * bool(index.is_month_start.all()) + [("ME", months)] * bool(index.is_month_end.all())
        if _weekdays(times).max() < 5 and len(np.unique(_weekdays(times))) > 1:
            grids.append(("B", np.busday_count(days.min(), days)))
        grids.append(("D", days))
    for unit, numpy_unit in (("h", "h"), ("min", "m"), ("s", "s"), ("ms", "ms")):
        if ((rounded := times.astype(f"datetime64[{numpy_unit}]")) == times).all():
            grids.append((unit, rounded))
    for unit, counts in grids[:1]:
        steps = np.diff(counts.astype(np.int64))
        if not (steps % (usual := int(_usual(steps)))).any():
            return unit if usual == 1 else f"{usual}{unit}"
    return None


def _filling_call(index: Any) -> str:
    """Return the pandas call that adds the absent dates to an index that skips some."""
    if hasattr(index, "to_timestamp"):  # It holds periods, to which `asfreq` alone adds no rows.
        return f".resample({index.freqstr!r}).asfreq()"
    frequency = _frequency(index.dropna()) if index.dtype.kind == "M" else None
    return f".asfreq({frequency!r})" if frequency else ".asfreq() with the dates' own frequency"


def _warn(subject: str, fault: DateFault, labels: Sequence[object], advice: str) -> None:
    """Warn of a fault, and show the two dates between which it first occurs."""
    before = str(labels[fault.row])
    after = next(text for label in labels[fault.row + 1 :] if (text := str(label)) not in ("", "NaT"))
    step = f"{before} is followed by {after}".replace(" 00:00:00", "")
    more = f", and {fault.steps - 1} more" * (fault.steps > 1)
    warn(f"the dates of {subject} {fault.kind} ({step}{more}), but rows are taken as consecutive steps; {advice}")


def warn_of_irregular_index(name: str, value: object) -> None:
    """Warn if `value`, the argument `name`, is a Series or DataFrame whose dates are irregular or missing.

    For a list of them, the first that is irregular is reported. Any other value is passed over.
    """
    is_list = isinstance(value, list | tuple)
    for number, part in enumerate(value if isinstance(value, list | tuple) else [value]):
        index = getattr(part, "index", None)
        if index is None or not hasattr(index, "nlevels"):
            return  # This saves a pass over a long list of numbers.
        for labels in map(index.get_level_values, range(index.nlevels)):
            subject = f"{name}[{number}]" if is_list else name
            if fault := _find_fault_in_index(labels):
                advice = _INDEX_ADVICE[fault.kind].format(filling=_filling_call(labels))
                _warn(subject, fault, labels, advice)
                return
            if (labels.dtype.kind in "mM" or hasattr(labels, "to_timestamp")) and labels.hasnans:
                warn(
                    f"the dates of {subject} are missing (NaT) in {labels.isna().sum()} of {len(labels)} rows, first "
                    f"in row {labels.isna().argmax()}, but rows are taken as consecutive steps; give those rows their "
                    "dates, or drop them if they are not steps"
                )
                return


def warn_of_fault_in_table(source: str, fault: DateFault, cells: Sequence[str]) -> None:
    """Warn of a fault in the dates `cells` of the table `source`."""
    _warn(source, fault, cells, _TABLE_ADVICE[fault.kind])
