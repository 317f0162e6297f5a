"""Reading many stamps at once.

The stamps of a file have few *shapes*, such as "0000-00-00 00:00" with each digit as 0. A regular expression is matched
once for each shape, and NumPy then takes each field from the same characters of all its cells.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices
from distsparse.sources.chunk import Texts, decoded
from distsparse.sources.sequences import MONTHS
from distsparse.sources.time.options import COUNT_UNITS, DAY, EARLIEST, EPOCH, LATEST, SECOND, SPREADSHEET_DAYS

Digits = NDArray[np.uint8]  # There is a row for each cell, with each character's value as a digit.

# These patterns match the shape of each of strptime's directives. %s is not one, and is read as the unit "s".
_FIELDS = {
    **{letter: rf"(?P<{letter}>00?)" for letter in "mdHMS"},
    "Y": r"(?P<Y>0000)",
    "y": r"(?P<Y>00)",
    "I": r"(?P<H>00?)",
    "f": r"(?P<f>0+)",
    "j": r"(?P<j>0{1,3})",
    **dict.fromkeys("bB", rf"(?P<b>{'|'.join(MONTHS)})[a-z]*"),
    **dict.fromkeys("aA", r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"),
    "p": r"(?P<p>[ap])\.? ?m\.?",
    **dict.fromkeys(
        "zZ", r"(?P<z>z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<zH>00?)(?::?(?P<zM>00))?|(?P<abbreviation>[a-z]{3,5}))"
    ),
    "%": "%",
}
OTHER_SPACES = "\u00a0\u2009\u202f"  # Browsers put such a space before AM and PM. Each is read as a plain one.
_ANY_YEAR = r"(?P<Y>0000|00)"
_NAMED_MONTH_DATES = (r"%d[-./ ]*%b[-.,/ ]*" + _ANY_YEAR, r"%b[-. ]*%d,? %Y", r"%Y[-/ ]%b[-/ ]%d")
_TIME = r"(?:(?:t|[_ ,]+)%H(?:[:. ]%M(?:[:. ]%S(?:[.,:]%f)?)?)?(?: *%p)?(?: *%z)?)?"
_COMPACT_TIME = r"(?:[t_ ]?(?P<H>00)(?:(?P<M>00)(?:(?P<S>00)(?:[.,]%f)?)?)?(?: *%z)?)?"
_COMPACT_DATE = r"%Y(?P<m>00)(?P<d>00)"
# A date that starts with one or two digits has one of these orders, each named by the pattern that a user would give.
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "%d/%m/%Y", "%m/%d/%Y", "%y/%m/%d"
_SHORT_DATES = {
    DAY_FIRST: r"%d[-/.] ?%m[-/.] ?" + _ANY_YEAR,
    MONTH_FIRST: r"%m[-/.] ?%d[-/.] ?" + _ANY_YEAR,
    YEAR_FIRST: r"%y[-/.]%m[-/.]%d",
}
_COUNT = re.compile(r"([-+]?)(0+)(?:[.,](0*))?")
_ROUGH_COUNT = re.compile(r"[-+]?0+(?:\.0*)?(?:e[-+]?0+)?")
_SPREADSHEET_EPOCH = 25_569  # A spreadsheet gives 1 January 1970 this number.


class Parsed(NamedTuple):
    stamps: Indices  # A local time is counted as if it were in UTC.
    is_local: NDArray[np.bool_]  # whether each stamp was written without an offset
    is_valid: NDArray[np.bool_]
    starts_with_year: bool = False  # If every cell starts with its year, the order of day and month is not in question.
    # Each item is a zone's abbreviation in lower case, and the rows that have it. Their stamps are still local.
    abbreviations: tuple[tuple[str, Any], ...] = ()


class DatePatterns:
    """A parser of stamps that reads each cell by the first of its patterns that fits."""

    def __init__(self, patterns: Sequence[str]) -> None:
        """Compile the patterns. Each is a regular expression for shapes, with strptime's directives in it."""
        self._patterns = [re.compile(re.sub("%(.)", lambda found: _FIELDS[found[1]], text)) for text in patterns]

    @classmethod
    def usual(cls, order: str) -> "DatePatterns":
        dates = (r"%Y[-/.]%m[-/.]%d", _SHORT_DATES[order], *_NAMED_MONTH_DATES, _COMPACT_DATE)
        return cls([rf"(?:%a,? )?{date}{time}" for date in dates for time in (_TIME, _COMPACT_TIME)])

    @classmethod
    def in_parts(cls) -> "DatePatterns":
        """Return a parser for a year, a month, a day and so on from columns of their own, joined by spaces."""
        return cls([f"{_ANY_YEAR} {month} %d{time}" for month in ("%m", "%b") for time in (_TIME, _COMPACT_TIME)])

    def match(self, shape: str) -> re.Match[str] | None:
        return next(filter(None, (pattern.fullmatch(shape) for pattern in self._patterns)), None)

    def __call__(self, texts: Texts) -> Parsed:
        parsed = _unread(len(texts))
        starts_with_year = True
        abbreviations = []
        for shape, rows, digits in shapes_of(texts):
            starts_with_year &= shape.startswith("0000")
            if match := self.match(shape):
                parsed.stamps[rows], parsed.is_valid[rows] = _date_and_time(match, digits)
                parsed.is_local[rows] = not match.groupdict().get("z")
                if name := match.groupdict().get("abbreviation"):
                    abbreviations.append((name, rows))
        return parsed._replace(starts_with_year=starts_with_year, abbreviations=tuple(abbreviations))


class ElapsedTime:
    """A parser of stamps that are seconds or smaller units since 1970, or a spreadsheet's numbers of days."""

    def __init__(self, unit: str) -> None:
        self._unit = unit

    def __call__(self, texts: Texts) -> Parsed:
        parsed = _unread(len(texts))
        is_days = self._unit == SPREADSHEET_DAYS
        parsed.is_local[:] = is_days
        for shape, rows, digits in shapes_of(texts):
            exact = None if is_days else _COUNT.fullmatch(shape)
            # This many digits reach down to the microseconds.
            kept = len(exact[2]) + COUNT_UNITS[self._unit] if exact else 0
            if exact and kept <= 18:  # a double would lose some of them
                places = [*range(*exact.span(2)), *range(*exact.span(3))][: max(kept, 0)]
                size = _number(digits, places) * 10 ** max(kept - len(places), 0)
                parsed.stamps[rows] = np.clip(-size if exact[1] == "-" else size, EARLIEST, LATEST)
            elif _ROUGH_COUNT.fullmatch(shape.replace(",", ".")):
                numbers = np.strings.replace(texts[rows], b",", b".").astype(float).clip(-1e30, 1e30)
                if is_days:  # Days are rounded to seconds, since 10:00 may be stored as 9:59:59.9997.
                    numbers = np.round((numbers - _SPREADSHEET_EPOCH) * (DAY / SECOND)) * SECOND
                parsed.stamps[rows] = (numbers * 10.0 ** COUNT_UNITS.get(self._unit, 0)).round().clip(EARLIEST, LATEST)
            else:
                continue
            parsed.is_valid[rows] = True
        return parsed


class Strptime:
    """A parser that reads cell by cell, for a user's pattern with a directive that ``DatePatterns`` does not have."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern

    def __call__(self, texts: Texts) -> Parsed:
        parsed = _unread(len(texts))
        for row, cell in enumerate(texts):
            with contextlib.suppress(ValueError, OverflowError, re.error):
                moment = datetime.strptime(decoded(cell), self._pattern)
                since = moment.replace(tzinfo=None) - EPOCH - (moment.utcoffset() or timedelta())
                parsed.stamps[row] = since // timedelta(microseconds=1)
                parsed.is_local[row] = moment.tzinfo is None
                parsed.is_valid[row] = True
        return parsed


Parser = DatePatterns | ElapsedTime | Strptime


def parser_for(time_format: str) -> Parser:
    """Return the parser for a value of --time-format."""
    if time_format == "%s" or "%" not in time_format:
        return ElapsedTime(time_format.removeprefix("%"))
    time_format = re.sub(f"[{OTHER_SPACES}]", " ", time_format)
    time_format = time_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    pieces = re.findall(r"%.?|\s+|.", time_format)
    # A digit in the pattern cannot be told from any other in a shape.
    if any(piece[1:] not in _FIELDS if piece[0] == "%" else piece.isdigit() or not piece.isascii() for piece in pieces):
        return Strptime(time_format)
    pattern = "".join(p if p[0] == "%" else r"\s+" if p.isspace() else re.escape(p.lower()) for p in pieces)
    try:
        return DatePatterns([pattern])
    except re.error:  # a field comes twice
        return Strptime(time_format)


def shape_of(cell: bytes) -> str:
    return re.sub("[1-9]", "0", cell.decode("latin-1").lower())


def shapes_of(texts: Texts) -> Iterator[tuple[str, Any, Digits]]:
    """Yield each shape, with the rows that have it and their digits."""
    if not len(texts):
        return
    characters = np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), -1)
    digits = characters - np.uint8(ord("0"))  # other characters wrap round to more than 9
    shapes = characters - digits * (digits < 10)
    if shapes.tobytes() == shapes[0].tobytes() * len(shapes):
        yield shape_of(texts[0]), slice(None), digits
        return
    keys = shapes.view(texts.dtype).ravel()
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(keys[order[1:]] != keys[order[:-1]]) + 1):
        yield shape_of(texts[rows[0]]), rows, digits[rows]


def _unread(count: int) -> Parsed:
    return Parsed(np.zeros(count, np.int64), np.ones(count, bool), np.zeros(count, bool))


def _number(digits: Digits, places: Sequence[int]) -> Indices:
    value = digits[:, places[0]].astype(np.int64) if places else np.zeros(len(digits), np.int64)
    for place in places[1:]:
        value *= 10
        value += digits[:, place]
    return value


def from_whole_numbers(columns: Sequence[Texts]) -> Parsed | None:
    """Read a year, a month, a day and so on from columns of whole numbers, which is quicker than by patterns.

    Return None unless every row is such a date.
    """
    parts = [_whole_numbers(cells) for cells in columns[:6]]
    if len(columns) > 6 or any(part is None for part in parts):
        return None
    year, month, day, *time = (part for part in parts if part is not None)
    if len(year) and (year.min() < 1000 or year.max() > 9999 or (time and time[0].max() > 24)):
        return None
    stamps, is_valid = _in_calendar(year, month, day, *time)
    return Parsed(stamps, np.ones(len(stamps), bool), is_valid) if is_valid.all() else None


def _whole_numbers(texts: Texts) -> Indices | None:
    characters = np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), texts.itemsize).T.copy()
    if len(characters) > 4 or not characters[0].all():
        return None
    values = np.zeros(len(texts), np.int64)
    for column in characters:
        digits, is_digit = column - np.uint8(ord("0")), column != 0  # a shorter cell is padded with zeros
        if (is_digit & (digits > 9)).any():
            return None
        values = values * 10 + digits if is_digit.all() else np.where(is_digit, values * 10 + digits, values)
    return values


def _date_and_time(match: re.Match[str], digits: Digits) -> tuple[Indices, NDArray[np.bool_]]:
    """Return the stamps of the cells that have the matched shape, and which of them exist in the calendar."""
    found = {name: text for name, text in match.groupdict().items() if text is not None}

    def field(name: str, default: int = 0) -> Any:
        return _number(digits, range(*match.span(name))) if name in found else np.full(len(digits), default)

    year, month, hour = field("Y", 1970), field("m", MONTHS.index(found.get("b", "jan")) + 1), field("H")
    if len(found.get("Y", "")) == 2:
        year += np.where(year < 69, 2000, 1900)  # strptime chooses the century in the same way.
    if "p" in found:
        hour = np.where(hour > 12, 99, hour % 12 + (12 if found["p"] == "p" else 0))
    day, months_long = (field("j"), 12) if "j" in found else (field("d", 1), 1)
    stamps, is_valid = _in_calendar(year, month, day, hour, field("M"), field("S"), months_long)
    if "sign" in found:
        hours, minutes = field("zH"), field("zM")
        is_valid &= (hours < 24) & (minutes < 60)
        stamps -= (hours * 60 + minutes) * (60 * SECOND if found["sign"] == "+" else -60 * SECOND)
    if "f" in found:
        places = range(*match.span("f"))[:6]
        stamps += _number(digits, places) * 10 ** (6 - len(places))
    return stamps.clip(EARLIEST, LATEST), is_valid


def _in_calendar(
    year: Indices, month: Indices, day: Indices, hour: Any = 0, minute: Any = 0, second: Any = 0, months_long: Any = 1
) -> tuple[Indices, NDArray[np.bool_]]:
    """Return the stamps of these dates and times, and which of them exist in the calendar.

    The days count through ``months_long`` months, which is 12 for the day of a year.
    """
    months = (year - 1970) * 12 + month - 1
    first = months.min(initial=2**31)
    # NumPy's calendar is slow, so it is asked once for each month.
    starts = (
        np.arange(first, months.max(initial=first) + months_long + 1).astype("M8[M]").astype("M8[D]").view(np.int64)
    )
    first_day, end_day = starts[months - first], starts[months - first + months_long]
    seconds = (hour * 60 + minute) * 60 + second
    is_valid = (year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end_day - first_day)
    is_valid &= (minute < 60) & (second <= 60) & (seconds <= DAY // SECOND)  # 24:00 and leap seconds are written too
    return (first_day + day - 1) * DAY + seconds * SECOND, is_valid
