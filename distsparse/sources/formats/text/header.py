"""Finding the line that names a text file's columns, among titles, settings, units and comments.

The rows further down show what data look like. Each line above them that could name their columns gets a score, and
the best is the header. No maker's format is known here by name.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from distsparse.base.errors import InputError
from distsparse.sources.columns import Content, folded
from distsparse.sources.formats.options import WHITESPACE
from distsparse.sources.formats.text.cells import Kind, normalised, numbers_among
from distsparse.sources.formats.text.rows import Row, cells_in, contents_of
from distsparse.sources.sequences import are_stamps, is_stamp, is_time_name

_SYMBOLS = r"[pnuµμmcdhkMG]?(?:m|s|g|V|A|W|Wh|Pa|Hz|N|J|K|S|[lL]|mol|bar|Ohm|Ω)"
_UNIT_WORDS = (
    r"deg.*|volts?|amp(?:ere)?s?|watts?|sec(?:ond)?s?|met(?:er|re)s?|celsius|kelvin|percent|pp[mbt]v?|rpm|dB\w?|lux|psi"
    r"|ft|kts?|mph|yr|mo|dy|hr|mn|UTC|unitless|avg|smp|tot"
)
_UNIT = re.compile(rf"[\[(].*[\])]|[°%].?|-+|{_SYMBOLS}\^?-?\d?(?:[/ ].{{1,12}})?|(?i:{_UNIT_WORDS})")
_REMARKS = re.compile(r"(?i)comments?|remarks?|notes?|events?|annotations?")
_DATE = re.compile(r"\d+([-/.])\w+\1\d+")
_CLEAR_LEAD = 0.5  # If the best line's score leads the next by less than this, the user is asked.
_MOST_LINES_ABOVE = 300  # no more lines than this are scored
_MOST_ROWS_AMONG_SETTINGS = 20


@dataclass(frozen=True)
class Table:
    """What the rows of data look like."""

    rows: list[Row]  # all rows of the sample, without comments
    typical: list[Row]  # the later half of the rows with data, which is unlikely to include titles
    delimiter: str
    width: int  # the usual number of cells
    filled: int  # the usual number of cells, without empty ones at the right
    numeric: list[int]  # the columns that hold no text
    measured: list[int]  # the numeric columns that are not empty
    stamped: list[int]  # the columns with dates or times as text
    vouched: frozenset[int] = frozenset()  # the indices of lines that --header or a column's name points to

    @classmethod
    def of(cls, rows: list[Row], data: list[Row], delimiter: str) -> "Table":
        typical = data[len(data) // 2 :]
        width = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
        contents = contents_of(typical, width)
        numeric = [k for k, content in enumerate(contents) if content is not Content.TEXT]
        measured = [k for k in numeric if contents[k] is Content.NUMBERS] or numeric
        texts = (k for k, content in enumerate(contents) if content is Content.TEXT)
        stamped = [k for k in texts if are_stamps(cells_in(typical[:100], k, Kind.WORD))]
        widest = sorted((row for row in rows if len(row.cells) == width), key=lambda row: -row.filled)
        filled = next((row for row in widest if not row.count(Kind.WORD, numeric)), widest[0]).filled
        return cls(rows, typical, delimiter, width, filled, numeric, measured, stamped)

    def is_data(self, row: Row) -> bool:
        # A title may be a number, such as a year, but it does not fill a row.
        is_whole = row.filled >= min(2, self.filled) and len(row.cells) >= min(self.width, self.filled)
        has_numbers = row.count(Kind.NUMBER, self.numeric) > 0 and not row.count(Kind.WORD, self.numeric)
        return is_whole and has_numbers and not self.lacks_stamp(row)

    def lacks_stamp(self, row: Row) -> bool:
        """Return whether the row has a word where the data have a date or a time."""
        return any(not is_stamp(cell) for k in self.stamped for cell in cells_in([row], k, Kind.WORD))

    def is_wordy(self, row: Row) -> bool:
        return row.count(Kind.WORD, self.numeric) > row.count(Kind.NUMBER, self.numeric)

    def describes_columns(self, row: Row) -> bool:
        """Return whether a line just below the header holds units or the like, and so is no row of data."""
        if any(is_stamp(cell) for k in self.stamped for cell in cells_in([row], k, Kind.WORD)):
            return False
        has_text = row.count(Kind.WORD, self.measured) > 0 or (bool(self.stamped) and not row.count(Kind.WORD))
        if self.has_readings(row):  # The numbers may be heights below the names, or a row whose logger had no time yet.
            return self.lacks_stamp(row) and self.share_unlike(row) == 1
        return self.lacks_stamp(row) or has_text

    def share_unlike(self, row: Row) -> float:
        """Return the share of the row's numbers that lie far outside their columns, or differ in having a fraction."""

        def is_unlike(cell: str, column: int) -> bool:
            cells = [normalised(other) for other in cells_in(self.typical[-200:], column, Kind.NUMBER)]
            values = numbers_among(cells)
            own = numbers_among([normalised(cell)])
            if len(values) < 4 or not own:
                return False
            spread = max(values) - min(values)
            whole = sum(text.lstrip("+-").isdecimal() for text in cells)
            if not min(values) - 2 * spread <= own[0] <= max(values) + 2 * spread:
                return True
            return whole < len(cells) / 4 if cell.lstrip("+-").isdecimal() else whole == len(cells)

        verdicts = [is_unlike(cell, k) for k in self.numeric for cell in cells_in([row], k, Kind.NUMBER)]
        return sum(verdicts) / max(len(verdicts), 1)

    def names_the_time(self, row: Row) -> bool:
        return any(is_time_name(cell) for k in self.stamped for cell in row.cells[k : k + 1])

    def has_readings(self, row: Row) -> bool:
        """Return whether the row has a number where the data have them, other than the unit "1" of a ratio."""
        numbers = [cell for k in self.measured for cell in cells_in([row], k, Kind.NUMBER)]
        return any(cell != "1" for cell in numbers) or len(numbers) > row.count(Kind.WORD)

    def below(self, row: Row) -> list[Row]:
        return [other for other in self.rows if other.index >= row.end]


def find_header(
    table: Table, comments: list[Row], wanted: Sequence[str], error: Callable[[int, str], InputError]
) -> Row | None:
    """Return the line that names the columns, or None. Raise ``error`` if two lines could equally be it.

    ``wanted`` are names that the user gave.
    """
    first_data = _first_data(table)
    above = [row for row in (*table.rows, *comments) if first_data is None or row.index < first_data.index]
    above = sorted(above, key=lambda row: row.index)
    if len(above) > _MOST_LINES_ABOVE:  # the first rows may have had gaps written as words
        above = above[: _MOST_LINES_ABOVE // 2] + above[-_MOST_LINES_ABOVE // 2 :]
    # A number may be a column's position in a file without a header, so it is no evidence of a name.
    names = {folded(name) for name in wanted if not (name.isdecimal() and len(name) < 9 and int(name) <= table.width)}

    scored = [
        (_score(table, row, above[at + 1 :], names), row)
        for at, row in enumerate(above)
        if _could_name(table, row, above[at + 1 :], names) and _fits(table, row, wanted)
    ]
    if scored:
        return _best(scored, error)
    if first_data is not None and _numbers_are_names(table, first_data, names):
        return first_data
    # A header of another width is still the header: the rows that do not fit it will be refused.
    misfits = [row for row in above if table.is_wordy(row) and row.filled > 1 and not row.count(Kind.NUMBER)]
    misfits = [row for row in misfits if not row.is_comment and table.delimiter != WHITESPACE]
    return max(reversed(misfits), key=lambda row: min(row.filled, table.filled) - _unit_share(row), default=None)


def _first_data(table: Table) -> Row | None:
    """Return the first row of data, if there is one.

    Settings above the header may look like a row. So the search starts at the point where other lines outnumber rows by
    the most.
    """
    lead = most = start = 0
    for at, row in enumerate(table.rows):
        if lead < -_MOST_ROWS_AMONG_SETTINGS:
            break
        if table.is_data(row):
            lead -= 1
        elif not row.count(Kind.NUMBER, table.numeric) or len(row.cells) != table.width:
            lead += 1
            if lead > most and table.is_wordy(row):
                most, start = lead, at
    return next(filter(table.is_data, table.rows[start:]), None)


def _could_name(table: Table, row: Row, between: list[Row], wanted: set[str]) -> bool:
    """Return whether a line could be the header.

    One that is mostly numbers could be a row with a damaged cell, so it needs more evidence.
    """
    if table.is_wordy(row):
        return not row.is_comment or row.count(Kind.WORD, table.numeric) == len(table.numeric)
    if row.is_comment or not row.count(Kind.NUMBER) or table.is_data(row):
        return False
    has_units = bool(between) and table.is_wordy(between[0]) and _unit_share(between[0]) >= 0.5
    is_over_stamps = table.lacks_stamp(row) and (table.names_the_time(row) or table.share_unlike(row) == 1)
    return is_over_stamps or has_units or _wanted_share(row, wanted) == 1 or looks_like_labels(table, row)


def _fits(table: Table, row: Row, wanted: Sequence[str]) -> bool:
    """Return whether a line is as wide as the data.

    A title that a spreadsheet has padded counts by its filled cells.
    """
    if row.is_comment:
        return row.filled == table.width
    if row.filled > max(table.width, table.filled):
        return required_width(table, row, wanted) < row.filled
    if row.filled >= table.filled:
        return True
    if row.filled < max(table.filled - 1, 2):
        return False
    # At spaces any title splits into cells, so there only an exact fit counts.
    return table.delimiter != WHITESPACE or has_row_names(table, row)


def _score(table: Table, row: Row, between: list[Row], wanted: set[str]) -> float:
    """Return a score that is higher for a likelier header. ``between`` are the lines from there down to the data."""
    cells = [cell for cell in row.cells if cell]
    # Units may follow the names. Any other line suggests that this one is only a setting.
    others = sum(other.is_comment <= row.is_comment and _unit_share(other) < 0.3 for other in between)
    return (
        6 * _wanted_share(row, wanted)
        + 4 * min(len(set(cells)) / table.filled, 1)  # names are all there, and all differ
        + 1 * (row.filled >= table.filled)
        + 1 * table.names_the_time(row)
        - 3 * sum(map(_is_unit, cells)) / len(cells)
        - 2 * row.count(Kind.NUMBER) / len(cells)
        - 1 * (row.count(Kind.NUMBER) > 0)
        - 2 * row.is_comment
        - 0.4 * min(others, 5)
    )


def _best(scored: list[tuple[float, Row]], error: Callable[[int, str], InputError]) -> Row:
    most, best = max(scored, key=lambda entry: entry[0])
    rivals = [row for score, row in scored if score > most - _CLEAR_LEAD and not row.is_comment]
    if not best.is_comment and (other := next((row for row in rivals if row.cells != best.cells), None)):
        one, two = sorted((best.index + 1, other.index + 1))
        raise error(one, f"either this or line {two} could be the header; pass --header {one} or --header {two}")
    return next(row for _, row in scored if row.cells == best.cells)  # a repeat further down is not the header


def _wanted_share(row: Row, wanted: set[str]) -> float:
    return len(wanted.intersection(map(folded, row.cells))) / len(wanted) if wanted else 0.0


def could_be_names(row: Row) -> bool:
    """Return whether a line that was taken for units could hold names. Symbols such as V, A and W serve as both."""
    return len(set(row.cells)) == len(row.cells) and all(cell.isalpha() and len(cell) <= 2 for cell in row.cells)


def _is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def _unit_share(row: Row) -> float:
    """Return the share of a line's cells that are units or repeat a word, as is usual just below the names."""
    cells = [cell for cell in row.cells if cell]
    counts = Counter(cells)
    units = sum(_is_unit(cell) or (counts[cell] > 1 and cell[0].isalpha()) for cell in cells)
    return units / max(len(cells), 1)


# The next functions recognise headers whose names are numbers.


def _numbers_are_names(table: Table, first: Row, wanted: set[str]) -> bool:
    """Return whether a first line that could be a row of data is a header all the same."""
    if _wanted_share(first, wanted) == 1:
        return True
    # pandas calls unnamed columns 0, 1, 2, ... That counts as a header only if no cell below it is a whole number.
    names = first.cells[1:] if first.cells[0] == "" else first.cells
    if len(names) < 2 or names != [str(k) for k in range(len(names))]:
        return False
    below = [cell for row in table.below(first) for cell in row.cells[-len(names) :]]
    return len(below) > 2 * len(names) and not any(cell.lstrip("-").isdigit() for cell in below)


def looks_like_labels(table: Table, row: Row, share: float = 1.0) -> bool:
    """Return whether a row's numbers run in order, as depths or wavelengths do, and ``share`` are unlike the data."""
    labels = numbers_among(normalised(cell) for k in table.numeric for cell in cells_in([row], k, Kind.NUMBER))
    if len(labels) + bool(row.count(Kind.WORD)) < 3 or len(set(labels)) < len(labels):
        return False
    return labels in (sorted(labels), sorted(labels, reverse=True)) and table.share_unlike(row) >= share


# The next functions recognise headers that are narrower or wider than the rows.


def has_row_names(table: Table, header: Row) -> bool:
    """Return whether the rows have one more cell than the header because the first names the row, as R writes it."""
    body = table.below(header) if table.filled > header.filled else []
    if not (body and header.filled) or max(row.filled for row in body[:10]) != header.filled + 1:
        return False
    firsts = [row.cells[0] for row in body]
    if firsts == [str(k + 1) for k in range(len(body))]:
        return True
    if len(set(firsts)) < len(firsts):
        return False
    # One name may also stand over a date and a time of day, but then the date comes first.
    is_named = all(row.has_quoted_start or _DATE.match("".join(row.cells[1:2])) for row in body[:10])
    if is_time_name(header.cells[0]) and (are_stamps(firsts) or not is_named):
        return False
    if all(row.has_quoted_start for row in body) or (header.index in table.vouched and table.delimiter == WHITESPACE):
        return True
    # Decimal commas can also split off one more cell, and a title can split into one word less.
    is_sure = table.delimiter not in (WHITESPACE, ",") or (
        table.delimiter == "," and any("." in cell for row in body for cell in row.cells)
    )
    return is_sure and all(map(str.isdecimal, firsts))


def required_width(table: Table, header: Row, wanted: Sequence[str]) -> int:
    """Return how many cells a row must have. It may leave off the last columns where they hold no numbers.

    A header may also be too wide by mistake, with its names over the wrong columns. So it takes evidence: a line
    that is as wide as the header, names that mean a remark, or the user's naming them.
    """
    extra = header.cells[table.width : header.filled]
    if not extra or table.delimiter == WHITESPACE:
        return header.filled
    below = table.below(header)
    body = list(itertools.dropwhile(table.describes_columns, below))
    if any(row.count(Kind.NUMBER, range(table.width, header.filled)) for row in body):
        return header.filled
    named = set(map(folded, wanted))
    is_meant = all(_REMARKS.fullmatch(name) or folded(name) in named for name in extra)
    return table.width if is_meant or any(row.filled == header.filled for row in below) else header.filled
