"""Finding out how a source writes its stamps. It never guesses whether the day or the month comes first."""

import functools
import itertools
import re
import shlex
from collections.abc import Callable, Sequence
from datetime import UTC, tzinfo

import numpy as np

from distsparse.base.errors import InputError, LineError
from distsparse.sources.chunk import Chunk, Texts, as_texts, decoded
from distsparse.sources.formats.damage import CURE
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.text.cells import Cells, Kind
from distsparse.sources.time.options import DAY, SPREADSHEET_DAYS
from distsparse.sources.time.patterns import (
    DAY_FIRST,
    MONTH_FIRST,
    OTHER_SPACES,
    YEAR_FIRST,
    DatePatterns,
    ElapsedTime,
    Parsed,
    Parser,
    from_whole_numbers,
    parser_for,
    shape_of,
)
from distsparse.sources.time.wild import possible_times
from distsparse.sources.time.zones import offsets_named

# The number of digits tells the unit of a count since 1970, within the years 1973 to 2286.
_UNIT_OF_LENGTH = {9: "s", 10: "s", 12: "ms", 13: "ms", 15: "us", 16: "us", 18: "ns", 19: "ns"}
_ROWS_TO_CHOOSE_BY = 101
_COMPACT_LENGTHS = (8, 10, 12, 14)  # A date without separators has this many digits, from 20250304 to 20250304101500.
# Meters write these dates, each with as many digits as a count since 1970.
_SHORT_YEARS = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S", 15: "%y%m%d%H%M%S%f"}
_YEAR_2001 = 10**15  # From this time on, a count since 1970 has 10, 13, 16 or 19 digits.
_DIRECTIVES = {"Y": "%Y", "m": "%m", "d": "%d", "H": "%H", "M": "%M", "S": "%S", "f": "%f", "p": "%p", "z": "%z"}
_YEARS_OF_COMPACT_DATES = (-25_567 * DAY, 47_482 * DAY)  # 1900 to 2100


class _UnreadableError(LineError):
    """One row's stamp does not fit the way in which the others are read."""

    rows: list[int]  # These are all of the chunk's rows whose stamps cannot be read in any way.


class StampReader:
    """A reader of one source's stamps, which keeps the ways of reading that fit all stamps so far.

    It is *settled* while those ways agree on every stamp.
    """

    def __init__(
        self, columns: Sequence[str], time_format: str | None, missing: Sequence[str], zone: tzinfo = UTC
    ) -> None:
        self._columns, self._time_format, self._zone = columns, time_format, zone
        self._cells = Cells(None, missing)
        self._gap_codes = GapCodes(missing, columns)
        self._codes = as_texts([text.rpartition("=")[2] for text in missing])
        self._parsers: dict[str, Parser] = {time_format: parser_for(time_format)} if time_format else {}
        self._doubt: tuple[Chunk, bytes] | None = None  # the first row on which the parsers differ, and its stamp
        self._has_year_first = False
        self._has_read = False  # Some stamp has been read, so a bad one is likelier to be damaged.
        self._last_date = ["", "", ""]

    def read(self, chunk: Chunk) -> Parsed | None:
        """Return the chunk's stamps, with a missing one marked as not valid.

        Return None if the reader is not settled; give it the chunk again once it is.
        """
        is_missing = self._written_as_codes(chunk)
        is_in_parts = len(self._columns) > 2 and self._time_format is None
        if is_in_parts and not is_missing.any() and (quick := from_whole_numbers(chunk.texts[: len(self._columns)])):
            return quick
        texts = _with_plain_spaces(self._joined(chunk))
        if not self._parsers and not self._choose(chunk, texts, is_missing):
            return Parsed(np.zeros(len(texts), np.int64), is_missing, np.zeros(len(texts), bool))
        results = self._results(texts)
        unread = np.flatnonzero(~np.any([parsed.is_valid for parsed in results.values()], axis=0))
        self._has_read |= len(unread) < len(texts)
        is_missing[unread] = [self._is_missing(chunk, row) for row in unread.tolist()]
        faults = {name: np.flatnonzero(~(parsed.is_valid | is_missing)) for name, parsed in results.items()}
        if all(map(len, faults.values())):
            row = max(rows[0] for rows in faults.values())
            error = self._unreadable(chunk, row, texts[row])
            error.rows = unread[~is_missing[unread]].tolist()
            raise error
        self._parsers = {name: parser for name, parser in self._parsers.items() if not len(faults[name])}
        if YEAR_FIRST in self._parsers and len(self._parsers) > 1 and not results[YEAR_FIRST].starts_with_year:
            self._note_dates(texts)

        self._has_year_first = all(parsed.starts_with_year for parsed in results.values())
        first, *others = (results[name] for name in self._parsers)
        differs = np.any([(other.stamps != first.stamps) & ~is_missing for other in others], axis=0)
        if self._doubt is None and np.any(differs):
            row = int(np.argmax(differs))
            self._doubt = (chunk.take(slice(row, row + 1)), texts[row])
        return first._replace(is_valid=~is_missing) if self.is_settled else None

    def read_forgiving(self, chunk: Chunk, forgive: Callable[[LineError], bool]) -> tuple[Chunk, Parsed | None]:
        """Return the chunk without the rows whose bad stamps ``forgive`` allows to be skipped, and its stamps."""
        while True:
            try:
                return chunk, self.read(chunk)
            except _UnreadableError as error:
                # If no stamp at all can be read, the fault is not that of some rows.
                if not (self._has_read and forgive(error)):
                    raise
                for row in (row for row in error.rows if chunk.numbers[row] != error.number):
                    forgive(chunk.error(row, f'the stamp "{decoded(chunk.texts[0][row])}" cannot be read'))
                chunk = chunk.take(~np.isin(chunk.numbers, [error.number, *chunk.numbers[error.rows]]))

    def choose_again(self) -> None:
        """Let the next stamps decide anew how stamps are written, unless --time-format has said that."""
        if not self._time_format:
            self._parsers = {}
            self._doubt = None

    @property
    def is_settled(self) -> bool:
        return self._doubt is None or len(self._parsers) == 1

    def doubt(self) -> InputError:
        """Return the error for a source that has ended unsettled, or that is live and cannot wait."""
        assert self._doubt is not None
        chunk, cell = self._doubt
        formats = (self._format_of(name, cell) for name in self._parsers)
        cures = " or ".join(f"--time-format {shlex.quote(text)}" for text in formats)
        return chunk.error(0, f'the stamp "{decoded(cell)}" can be read in more than one way; pass {cures}')

    @property
    def may_be_in_doubt(self) -> bool:
        return len(self._columns) < 3 and len(self._parsers) != 1 and not self._has_year_first

    def _results(self, texts: Texts) -> dict[str, Parsed]:
        (name, parser), *others = self._parsers.items()
        first = self._parsed(parser, texts)
        rest = {name: first if first.starts_with_year else self._parsed(parser, texts) for name, parser in others}
        return {name: first, **rest}

    def _parsed(self, parser: Parser, texts: Texts) -> Parsed:
        """Read the stamps in one way. An abbreviation counts only if it is one of --timezone, as many mean several."""
        parsed = parser(texts)
        for name, rows in parsed.abbreviations:
            offsets, is_known = offsets_named(name, parsed.stamps[rows], self._zone)
            parsed.stamps[rows] -= offsets
            parsed.is_valid[rows] &= is_known
        return parsed

    def _note_dates(self, texts: Texts) -> None:
        """Rule out that dates start with their year, once only their first number moves on.

        By itself, nearly any date such as 13/03/24 could start with its year.
        """
        starts = texts.astype("S8")
        for start in map(decoded, starts[np.append(True, starts[1:] != starts[:-1])][:1000]):
            if len(date := re.findall(r"\d+", start)) == 3:
                if date[0] != self._last_date[0] and date[2] == self._last_date[2]:
                    del self._parsers[YEAR_FIRST]
                    return
                self._last_date = date

    def _choose(self, chunk: Chunk, texts: Texts, is_missing: np.ndarray) -> bool:
        """Start with the ways of reading that the first stamps allow. Return False if there is no stamp yet."""
        present = (row for row in range(len(texts)) if not (is_missing[row] or self._is_missing(chunk, row)))
        rows = list(itertools.islice(present, _ROWS_TO_CHOOSE_BY))
        if not rows:
            return False
        if len(self._columns) > 2:
            self._parsers = {"parts": DatePatterns.in_parts()}
            return True
        # The usual cell decides, since a bad clock may have written 0.
        row = sorted(rows, key=lambda row: len(texts[row]))[len(rows) // 2]
        if not re.fullmatch(rb"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", texts[row]):
            self._parsers = {order: DatePatterns.usual(order) for order in (DAY_FIRST, MONTH_FIRST, YEAR_FIRST)}
            return True
        length = len(f"{abs(float(texts[row].replace(b',', b'.'))):.0f}")
        if length in _UNIT_OF_LENGTH:
            self._parsers[_UNIT_OF_LENGTH[length]] = ElapsedTime(_UNIT_OF_LENGTH[length])
        compact = DatePatterns.usual(DAY_FIRST)
        dates = compact(texts[rows])
        (low, high) = _YEARS_OF_COMPACT_DATES
        is_date = dates.is_valid & (low <= dates.stamps) & (dates.stamps < high)
        if length in _COMPACT_LENGTHS and is_date.mean() > 0.9:
            if length == 12:  # as milliseconds these would all lie in 1976
                self._parsers.clear()
            self._parsers["compact"] = compact
        if not ("compact" in self._parsers and is_date.all()):
            self._refuse_short_years(chunk, texts, rows, row)
        if not self._parsers:
            raise chunk.error(
                row,
                f"the stamp {decoded(texts[row])} is a number of unknown units; pass --time-format s, ms, us or ns, "
                f"or {SPREADSHEET_DAYS} for a spreadsheet's days",
            )
        return True

    def _refuse_short_years(self, chunk: Chunk, texts: Texts, rows: list[int], row: int) -> None:
        """Raise if the stamps in ``rows``, of which ``row`` is a usual one, may be dates with a year of two digits.

        A real count since 1970 may look like such a date for a while. So this raises only where the count is from
        before 2001 or from the future.
        """
        if (pattern := _SHORT_YEARS.get(len(texts[row]))) is None or parser_for(pattern)(
            texts[rows]
        ).is_valid.mean() <= 0.9:
            return
        unit = _UNIT_OF_LENGTH[len(texts[row])]
        if not _YEAR_2001 <= ElapsedTime(unit)(texts[row : row + 1]).stamps[0] <= possible_times(365 * DAY)[1]:
            cause = f'the stamp "{decoded(texts[row])}" can be read in more than one way'
            # Unlike a LineError, this is never skipped as the fault of one row.
            raise InputError(str(chunk.error(row, f"{cause}; pass --time-format {pattern} or --time-format {unit}")))

    def _joined(self, chunk: Chunk) -> Texts:
        columns = chunk.texts[: len(self._columns)]
        if len(columns) > 2 and len(chunk.values):  # a column of whole numbers may have been saved as 3.0
            columns = tuple(np.strings.replace(np.strings.add(cells, b" "), b".0 ", b" ") for cells in columns)
            return np.strings.rstrip(functools.reduce(np.strings.add, columns))
        return functools.reduce(lambda left, right: np.strings.add(np.strings.add(left, b" "), right), columns)

    def _written_as_codes(self, chunk: Chunk) -> np.ndarray:
        """Return which rows have a value of --missing for a stamp. Such a value, as 0 is, may also read as a time."""
        found = np.zeros(len(chunk.values), bool)
        for cells in chunk.texts[: len(self._columns)]:
            for code in self._codes:
                rows = np.flatnonzero(cells == code)
                found[rows] |= bool(len(rows)) and self._is_missing(chunk, rows[0])
        return found

    def _is_missing(self, chunk: Chunk, row: int) -> bool:
        cells = (decoded(cells[row]) for cells in chunk.texts[: len(self._columns)])
        return any(
            self._cells.kind(cell) is Kind.MISSING or cell == "NaT" or self._gap_codes.covers(k, cell)
            for k, cell in enumerate(cells)
        )

    def _unreadable(self, chunk: Chunk, row: int, cell: bytes) -> _UnreadableError:
        cause = f"does not fit --time-format {self._time_format}; give its own pattern, or auto"
        if self._time_format is None:
            cause = "is no date that fits the others; give its pattern with --time-format"
        results = (parser(np.array([cell])) for parser in self._parsers.values())
        if names := [name for parsed in results if parsed.is_valid[0] for name, _ in parsed.abbreviations]:
            cause = (
                f"has {names[0].upper()}, which is no abbreviation of {self._zone}; "
                "name its zone with --timezone, in the form Europe/Berlin"
            )
        cure = f"if it marks a missing stamp, pass --missing {shlex.quote(decoded(chunk.texts[0][row]))}"
        cure += f"; {CURE}" if self._has_read and not names else ""
        return _UnreadableError(chunk.where, int(chunk.numbers[row]), f'the stamp "{decoded(cell)}" {cause}; {cure}')

    def _format_of(self, name: str, cell: bytes) -> str:
        """Return the value of --time-format that reads this cell as the parser with this name does."""
        parser = self._parsers[name]
        if not isinstance(parser, DatePatterns) or (match := parser.match(shape_of(cell))) is None:
            return name
        text = cell.decode("latin-1")
        fields = (field for field in _DIRECTIVES if match.groupdict().get(field))
        for field in sorted(fields, key=match.start, reverse=True):
            start, end = match.span(field)
            directive = _DIRECTIVES[field]
            if field == "p":
                end = match.start("z") if match["z"] else len(text)
                end = len(text[:end].rstrip())
            elif field == "Y" and end - start == 2:
                directive = "%y"
            elif field == "H" and match.groupdict().get("p"):
                directive = "%I"
            text = text[:start] + directive + text[end:]
        return text


def _with_plain_spaces(texts: Texts) -> Texts:
    if not texts.tobytes().isascii():
        for space in OTHER_SPACES:
            texts = np.strings.replace(texts, space.encode(), b" ")
    return texts
