"""Rewriting the date and the time of day in file names as one number, so that the names sort and step as time does.

`cam_31Dec2024_23-59-58` becomes `cam_20241231235958`. As separate numbers, the fields would sort by the day or by the
month's name, and a step over a full minute could not be measured. Digits count as a date or a time only if they are a
valid one in every name that has them. All names are stems in lower case, which means that they have no suffix.
"""

import re
from collections.abc import Sequence
from datetime import date, time
from itertools import pairwise

_DIGITS = re.compile("[0-9]+")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# Each way to write a date is tried. Two of them fit 01-02-2024, which is 1 February or January 2.
_DATES = (
    rf"{_YEAR}(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)",
    rf"(?P<day>\d\d?)[-_.](?P<month>\d\d?)[-_.]{_YEAR}",
    rf"(?P<month>\d\d?)[-_.](?P<day>\d\d?)[-_.]{_YEAR}",
    rf"(?P<day>\d\d?)[-_. ]?{_MONTH_NAME}[-_. ]?{_YEAR}",
    rf"{_MONTH_NAME}[-_. ]?(?P<day>\d\d?)[-_., ]+{_YEAR}",
    rf"{_YEAR}[-_. ]?{_MONTH_NAME}[-_. ]?(?P<day>\d\d?)",
)
# These patterns apply once a date is eight digits. Without a date, 01_02_03 is more likely three counters than a time.
_TIMES = (
    r"(?P<date>(?:19|20)\d{6})(?:[-_. t]| at |_-_)(\d\d)[-_.:h]?(\d\d)[-_.:m]?(\d\d)",
    r"(?P<date>(?:19|20)\d{6})(?:[-_. t]| at |_-_)(\d\d)[-.:h](\d\d)()",
    r"(?P<date>)(\d\d)[-.:h](\d\d)[-.:m](\d\d)",
    r"(?P<date>)(\d\d)(\d\d)(\d\d)",
)
_TWELVE_HOURS = re.compile(
    r"(?<!\d)(?P<hour>0?[1-9]|1[0-2])(?P<rest>(?:[-_.:]?[0-5]\d){2}(?:\.\d+)?)[-_\s]?(?P<half>[ap])m(?![a-z])"
)
_FRACTION = r"(?:(?P<point>[-_.,]?)(?P<fraction>\d{3}|\d{6}))?"
# Times of day cross midnight if they have a hole of more than this many seconds, which is half a day. With less, a
# morning's and an evening's recording would be swapped; with more, a whole night would play its end first.
_MIDNIGHT_HOLE_SECONDS = 12 * 3600
_ANY_TWO_DAYS = ("20000101", "20000102")  # Times that cross midnight are given these dates.

_Matches = dict[int, re.Match[str]]  # The key is the index of the name in which the match was found.


def with_times_joined(stems: Sequence[str], doubts: list[str]) -> list[str]:
    """Return the names with their date and time as one number, YYYYMMDDHHMMSS or the part of it that they have.

    Six more digits hold any fraction of a second. A sentence for the user is added to `doubts` if the order is a guess.
    """
    return _join_time(_join_date([_TWELVE_HOURS.sub(_in_24_hours, stem) for stem in stems], doubts), doubts)


def _in_24_hours(match: re.Match[str]) -> str:
    """Rewrite a time such as 1.05.30 pm as 13.05.30."""
    return f"{int(match['hour']) % 12 + 12 * (match['half'] == 'p'):02}{match['rest']}"


def _search(pattern: str, stems: Sequence[str]) -> _Matches:
    """Find a pattern, with no digit on either side, in the names.

    Return nothing unless most names have it, and no other name differs from one of those in its digits alone. A counter
    that passes through 1900 to 2099 is thus not taken for a year.
    """
    compiled = re.compile(rf"(?<!\d){pattern}(?!\d)", re.ASCII)
    matches = {index: match for index, stem in enumerate(stems) if (match := compiled.search(stem))}
    if 2 * len(matches) <= len(stems):
        return {}
    others = {_DIGITS.sub("0", stem) for index, stem in enumerate(stems) if index not in matches}
    return {} if others and any(_DIGITS.sub("0", stems[index]) in others for index in matches) else matches


def _replaced(stems: Sequence[str], spans: Sequence[tuple[int, int, int]], numbers: Sequence[str]) -> list[str]:
    """Return the names with each span (index of the name, start, end) replaced by its number."""
    result = list(stems)
    for (index, start, end), number in zip(spans, numbers, strict=True):
        result[index] = stems[index][:start] + number + stems[index][end:]
    return result


def _date_of(match: re.Match[str]) -> date:
    month = match["month"]
    return date(int(match["year"]), int(month) if month.isdigit() else _MONTHS.index(month) + 1, int(match["day"]))


def _join_date(stems: Sequence[str], doubts: list[str]) -> list[str]:
    """Write each date as YYYYMMDD. Of several valid ways to read the dates, the one with the shortest span is taken."""
    candidates = []
    for pattern in _DATES:
        matches = _search(pattern, stems)
        try:
            candidates += [([_date_of(match) for match in matches.values()], matches)] if matches else []
        except ValueError:
            continue
    if not candidates:
        return list(stems)
    dates, matches = min(candidates, key=lambda candidate: max(candidate[0]) - min(candidate[0]))
    if len({tuple(sorted(range(len(days)), key=days.__getitem__)) for days, _ in candidates}) > 1:
        doubts.append(f"the dates could have the day or the month first, and are taken to start on {min(dates)}")
    spans = [(index, *match.span()) for index, match in matches.items()]
    return _replaced(stems, spans, [f"{day:%Y%m%d}" for day in dates])


def _has_fractions(matches: Sequence[re.Match[str]]) -> bool:
    """Return whether the digits after the seconds are a fraction of a second, as opposed to a frame counter.

    After a hyphen or an underscore they are a fraction if they reach half a second, go back at a new second, and never
    step by 1.
    """
    if not all(match["fraction"] for match in matches):
        return False
    if all(match["point"] in ("", ".", ",") for match in matches):
        return True
    fractions = [match["fraction"] for match in sorted(matches, key=lambda match: match[0])]
    steps = [int(later) - int(earlier) for earlier, later in pairwise(fractions)]
    return max(fractions) >= "5" and min(steps, default=0) < 0 and 1 not in steps


def _join_time(stems: Sequence[str], doubts: list[str]) -> list[str]:
    """Join the fields of each time of day to each other, and to the date YYYYMMDD before them if there is one."""
    for pattern in _TIMES:
        matches = _search(pattern + _FRACTION, stems)
        found = list(matches.values())
        try:
            times = [time(int(match[2]), int(match[3]), int(match[4] or 0)) for match in found]
        except ValueError:
            continue
        if not times:
            continue
        has_fractions = _has_fractions(found)
        if not has_fractions and any(match["point"] == "" for match in found):
            continue  # The digits are the start of a longer number.
        days = [match["date"] for match in found] if found[0]["date"] else _days_around_midnight(times, doubts)
        fractions = [match["fraction"].ljust(6, "0") if has_fractions else "" for match in found]
        numbers = [f"{day}{clock:%H%M%S}{part}" for day, clock, part in zip(days, times, fractions, strict=True)]
        spans = [(index, match.start(), match.end(0 if has_fractions else 4)) for index, match in matches.items()]
        is_one_number = found[0][0].isdigit() and not any(days)  # It may be a counter, and needs no joining.
        return list(stems) if is_one_number else _replaced(stems, spans, numbers)
    return list(stems)


def _days_around_midnight(times: Sequence[time], doubts: list[str]) -> list[str]:
    """Return a made-up date for each time of day if the times cross midnight, and otherwise empty strings."""
    seconds = [3600 * clock.hour + 60 * clock.minute + clock.second for clock in times]
    for morning_end, evening_start in pairwise(sorted(seconds)):
        if evening_start - morning_end > _MIDNIGHT_HOLE_SECONDS:
            first = times[seconds.index(evening_start)]
            doubts.append(f"the times of day seem to cross midnight, so {first} is taken as the first")
            return [_ANY_TWO_DAYS[second <= morning_end] for second in seconds]
    return [""] * len(times)
