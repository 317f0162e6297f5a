"""Telling columns that count rows or hold the time from those that measure something, by their first cells."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from distsparse.base.arrays import Reals

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
_STAMP = re.compile(rf"(?i)\d:\d\d|\d([-/.])\d\d?\1\d|\d{{4}}[-/]\d\d|\d{{8}}T\d|\d[- ]?{_MONTH}|{_MONTH}[-. ]+\d")
_TIME_WORDS = {"time", "timestamp", "date", "datetime", "epoch", "unix", "utc", "doy", "millis", "uptime", "elapsed"}
_TIME_WORDS |= {"zeit", "datum", "fecha", "hora", "heure"}
_COUNTER_WORDS = {"id", "no", "nr", "index", "idx", "record", "row", "seq", "sequence", "scan", "sample", "fcnt"}
# A date has these parts, each with its least and its greatest value.
_CALENDAR = {
    **dict.fromkeys(("year", "yyyy", "yy", "yr"), (0, 2200)),
    **dict.fromkeys(("month", "mo"), (1, 12)),
    **dict.fromkeys(("day", "dd", "dy"), (1, 366)),
    **dict.fromkeys(("hour", "hh", "hr"), (0, 2400)),
    **dict.fromkeys(("minute", "min", "mm", "mn", "second", "sec", "ss"), (0, 60)),
}
# Numbers in these ranges may be dates: from 2001 to 2065, in seconds to nanoseconds since 1970; and from 1900 to 2100,
# as 20250304 with more digits or none.
_DATE_RANGES = [(1e9 * unit, 3e9 * unit) for unit in (1, 1e3, 1e6, 1e9)]
_DATE_RANGES += [(19e6 * digits, 21e6 * digits) for digits in (1, 1e2, 1e4, 1e6)]
_FEWEST_ROWS = 8
_MOSTLY = 0.9  # a counter may restart or skip, and a clock may be set back


def is_stamp(cell: str) -> bool:
    """Return whether the text has a date or a time of day in it."""
    return _STAMP.search(cell) is not None


def are_stamps(cells: Sequence[str]) -> bool:
    """Return whether most cells are dates or times. A repeated header or a row of totals may be among them."""
    return sum(map(is_stamp, cells)) > 0.7 * len(cells)


def is_time_name(name: str) -> bool:
    return not _TIME_WORDS.isdisjoint(_words_of(name))


def may_tell_time(name: str, first: float) -> bool:
    """Return whether a column of numbers may hold the time, to judge by its name and its first value."""
    is_part = " ".join(_words_of(name)) in _CALENDAR
    return is_part or is_time_name(name) or any(low <= first < high for low, high in _DATE_RANGES)


def stamps_fall(cells: Sequence[str]) -> bool:
    """Return whether these stamps go back in time, read with the month first or with the day first."""
    cells = [re.sub(_MONTH, lambda name: str(MONTHS.index(name[0][:3]) + 1), cell.lower()) for cell in cells]
    digits = (re.findall(r"[0-9]{1,18}", cell) for cell in cells)
    # A year of four digits is moved to the front.
    keys = [tuple(map(int, sorted(parts, key=lambda part: len(part) != 4))) for parts in digits]
    has_year = [len(key) > 2 and key[0] > 999 for key in keys]
    swapped = [
        (key[0], key[2], key[1], *key[3:]) if year else key[2::-1] + key[3:]
        for key, year in zip(keys, has_year, strict=True)
    ]
    is_date = all(re.match(r"\d\d?([-/. ])\d\d?\1\d", cell) for cell in cells)
    return falls(keys) or (is_date and falls(swapped))


def falls(keys: Sequence[float] | Sequence[tuple[int, ...]]) -> bool:
    """Return whether nearly all the steps from one key to the next go down."""
    steps = [later < earlier for earlier, later in itertools.pairwise(keys) if later != earlier]  # type: ignore[operator]
    return len(steps) >= 2 and sum(steps) >= 0.8 * len(steps)


def counters_among(names: Sequence[str], rows: Reals) -> list[int]:
    """Return the columns that look like a row number, or like a time or a date that is saved as a number."""
    if len(rows) < _FEWEST_ROWS:
        return []
    steps = np.diff(rows, axis=0)
    up, down = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    is_one_way = np.maximum(up, down) >= _MOSTLY * (up + down)
    parts = [k for k, name in enumerate(names) if _is_calendar_part(name, rows[:, k])]
    if len(parts) == 1 and len(names[parts[0]]) < 4 and names[parts[0]].lower() != "day":
        parts = []  # alone, "min" or "mm" is more likely a measurement
    return sorted({*parts, *(k for k in np.flatnonzero(is_one_way).tolist() if _counts(names[k], rows[:, k]))})


def _counts(name: str, values: Reals) -> bool:
    """Return whether a column that hardly ever turns back counts rows or time.

    A meter's total does not turn back either, but it rises unevenly.
    """
    values = values[~np.isnan(values)]
    if len(values) < _FEWEST_ROWS:
        return False
    steps = np.diff(values)
    if not steps.any():  # a date may stay the same for many rows
        return is_time_name(name) and any(low <= values[0] < high for low, high in _DATE_RANGES)
    usual = np.sort(steps)[len(steps) // 2]
    is_even = usual != 0 and np.mean(np.abs(steps - usual) <= 0.01 * abs(usual)) >= _MOSTLY
    return bool(is_even) or may_tell_time(name, values[0]) or not _COUNTER_WORDS.isdisjoint(_words_of(name))


def _is_calendar_part(name: str, values: Reals) -> bool:
    if (bounds := _CALENDAR.get(name.strip("#").lower())) is None:
        return False
    values = values[~np.isnan(values)]
    return len(values) > 0 and bool(((values % 1 == 0) & (bounds[0] <= values) & (values <= bounds[1])).all())


def _words_of(name: str) -> list[str]:
    """Split a name such as "entry_id", "EntryID" or "Time (s)" into its words, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
