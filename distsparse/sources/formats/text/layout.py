"""A text file's layout, from its first lines: where the rows start, and what each column is called and holds."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from distsparse.base.errors import InputError
from distsparse.sources.columns import Column, Content, example_of, folded
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.options import MOST_COLUMNS, WHITESPACE, TextFormat
from distsparse.sources.formats.text.cells import Cells, Kind, normalised, numbers_among
from distsparse.sources.formats.text.delimiter import find_delimiter, header_with
from distsparse.sources.formats.text.header import (
    Table,
    could_be_names,
    find_header,
    has_row_names,
    looks_like_labels,
    required_width,
)
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.rows import Row, cells_in, columns_with_words, contents_of, row_at, rows_of
from distsparse.sources.formats.text.sample import is_comment, is_content, no_numbers_error, read_sample
from distsparse.sources.formats.text.totals import has_totals_labels
from distsparse.sources.formats.text.units import FEW_WORDS, CellsWithUnits, number_and_unit, unit_of
from distsparse.sources.sequences import are_stamps, falls, may_tell_time, stamps_fall

_ROWS_TO_JUDGE_ORDER = 200
_LINES_TO_NAME = 100  # The names that the user gave are looked for in this many lines.
_FEWEST_ROWS = 3  # A line with the names but fewer rows below it may be among the settings above the header.


@dataclass(frozen=True)
class Layout:
    delimiter: str
    columns: list[Column] = field(default_factory=list)  # Unnamed empty columns at the right are not among these.
    gap_codes: GapCodes = field(default_factory=lambda: GapCodes((), ()))
    header_line: int = 0  # the header's line number, from 1; or 0 if there is no header
    header_rows: frozenset[tuple[str, ...]] = frozenset()  # the filled cells of each line above the data
    required_width: int = 0  # a row may leave off the columns after these
    padded_width: int = 0  # the number of cells in the first rows, including empty ones at the right
    marker_columns: frozenset[int] = frozenset()  # text columns whose few words could stand for missing numbers
    may_have_totals: bool = False  # whether to look for rows of totals at the end
    head: tuple[str, ...] = ()  # the lines above the data, if there is a header
    decimal: str | None = None  # the decimal mark, if the first rows show it
    decimal_with_units: str | None = None  # the decimal mark of the cells with units, which counts if they are used
    # These tell the user of guesses that leave out something, or may be wrong.
    notices: list[str] = field(default_factory=list)


def find_layout(lines: LineReader, text: TextFormat, cells: Cells, wanted: Sequence[str], live: bool) -> Layout:
    """Read a sample, find the layout, and leave ``lines`` at the first row of data.

    This also settles the decimal mark of ``cells``, if the sample shows it. ``wanted`` are column names that the
    user gave, which help to tell a header from a title.
    """
    sample, with_numbers = read_sample(lines, text, cells, live)
    asked = {folded(name) for name in wanted if not name.isdecimal()}
    if text.header is None and (end := _first_table_end(sample, asked, text.delimiter, cells)) < len(sample):
        lines.put_back(sample[end:])
        sample, own = sample[:end], set(sample[:end])
        with_numbers = [line for line in with_numbers if line in own]
    delimiter, judge = _delimiter_and_judge(with_numbers, text, cells)
    header = row_at(text.header - 1, sample, delimiter, judge) if text.header and sample else None
    rows = [row for row in rows_of(sample, header.end if header else 0, delimiter, judge) if row.filled]
    data = [row for row in rows if row.has_data]
    # A table with one reading a row may start with a quantity whose readings are words. Only its names then show it.
    may_be_misread = text.header is None and (not data or (delimiter == WHITESPACE and not text.delimiter))
    if may_be_misread and (named := header_with(asked, sample[:_LINES_TO_NAME], text.delimiter, cells)):
        split = [row for row in rows_of(sample, named[0].end, named[1], judge) if row.filled]
        if split and all(len(row.cells) == len(named[0].cells) for row in split[-_LINES_TO_NAME:]):
            (header, delimiter), rows, data = named, split, split
    if not data:  # a header with no rows is an empty source, but anything more was probably misread
        below = sample[rows[0].end :] if rows else []
        if len(rows) > 1 or any(re.search(r"\d[,;\t]", line) for line in below):
            raise no_numbers_error(lines, len(sample))
        return Layout(delimiter)
    first = rows[:_LINES_TO_NAME] if asked else []
    vouched = [header] if header else [row for row in first if asked.intersection(map(folded, row.cells))]
    table = replace(Table.of(rows, data, delimiter), vouched=frozenset(row.index for row in vouched))
    if table.width > MOST_COLUMNS:
        raise InputError(f"{lines.label} has {table.width:,} columns, and the limit is {MOST_COLUMNS:,}")

    if text.header is None and header is None:
        unread = sorted(set(range(data[-1].index)).difference(row.index for row in rows))
        comments = [row_at(k, sample, delimiter, judge) for k in unread if is_comment(sample[k])]
        header = find_header(table, [row for row in comments if row.filled], wanted, lines.error)
    if header is None:
        head = []
        start = next(row.index for row in data if len(row.cells) == table.width or not row.count(Kind.WORD))
    else:
        head = [header, *itertools.takewhile(table.describes_columns, table.below(header))]
        start = head[-1].end
    lines.put_back(sample[start:])
    above = [*rows_of(sample[:start], 0, delimiter, cells), *head]

    body = [row for row in rows if row.index >= start]
    names = _names(table, header, body)
    gap_codes = GapCodes(text.missing, [" ".join(name.split()) or str(k + 1) for k, name in enumerate(names)])
    if judge is not cells:
        body = [replace(row, kinds=cells.kinds(row.cells)) for row in body]
    if gap_codes:
        body = [_without_gap_codes(row, gap_codes) for row in body]
    whole = [row for row in body if len(row.cells) == table.width]  # A cut line may have lost a cell's unit.
    columns, worded = _columns(names, header is not None, body), columns_with_words(whole)
    columns = [_with_unit(column, k, whole, cells) if k in worded else column for k, column in enumerate(columns)]
    numbers = [k for k, column in enumerate(columns) if column.content is not Content.TEXT]
    cells.settle_decimal(
        row.cells[k] for row in body for k in numbers if k < len(row.kinds) and row.kinds[k] is Kind.NUMBER
    )
    texts = (k for k, column in enumerate(columns) if column.content is Content.TEXT)
    left_off = 0 if header is None else header.filled - required_width(table, header, wanted)
    return Layout(
        delimiter=delimiter,
        columns=columns,
        gap_codes=gap_codes,
        header_line=0 if header is None else header.index + 1,
        header_rows=frozenset(tuple(filter(None, row.cells)) for row in above if head),
        required_width=len(columns) - left_off,
        padded_width=table.width,
        marker_columns=frozenset(k for k in texts if len(set(cells_in(body, k, Kind.WORD))) <= FEW_WORDS),
        may_have_totals=not live and not has_totals_labels(with_numbers),
        head=tuple(sample[:start]) if head else (),
        decimal=cells.decimal,
        decimal_with_units=_decimal_with_units(columns, whole, text),
        notices=_notices(table, head, body, columns, was_told=text.header is not None),
    )


def known_layout(lines: LineReader, layouts: Sequence[Layout]) -> Layout | None:
    """Return the layout of an earlier file that starts with the same lines, and leave ``lines`` at the first row.

    If there is none, return None and leave ``lines`` where it was.
    """
    if not layouts:
        return None
    start = list(itertools.islice(iter(lines.next, None), max(len(layout.head) for layout in layouts)))
    layout = next((layout for layout in layouts if layout.head == tuple(start[: len(layout.head)])), None)
    lines.put_back(start[len(layout.head) if layout else 0 :])
    return layout


def _first_table_end(sample: list[str], asked: Collection[str], delimiter: str | None, cells: Cells) -> int:
    """Return how many of a file's first lines come before a second header, or else the number of them all.

    A header is known by the folded names that the user has ``asked`` for.
    """
    if (first := header_with(asked, sample, delimiter, cells)) is None or first[1] == WHITESPACE:
        return len(sample)
    header, delimiter = first
    start = header.end
    while later := header_with(asked, sample[start:], delimiter, cells):
        end = start + later[0].index
        if later[0].cells != header.cells:
            rows = sum(is_content(line) and any(map(str.isdigit, line)) for line in sample[header.end : end])
            return end if rows >= _FEWEST_ROWS and is_content(sample[header.index]) else len(sample)
        start += later[0].end
    return len(sample)


def _delimiter_and_judge(lines: list[str], text: TextFormat, cells: Cells) -> tuple[str, Cells]:
    """Return the delimiter of these lines, and the judge of which cells are numbers while the header is looked for.

    A number with a unit counts as one only if the rows have no other, since names such as 10m look the same.
    """
    delimiter = text.delimiter or find_delimiter(lines, cells)
    lenient = CellsWithUnits(cells.decimal, text.missing)
    later = lines[len(lines) // 2 :]

    def numbers(mark: str, judge: Cells) -> Iterator[int]:
        return (row_at(0, [line], mark, judge).count(Kind.NUMBER) for line in later)

    # The spaces before units may have been taken for the delimiter.
    other = find_delimiter(lines, lenient) if delimiter == WHITESPACE and not text.delimiter else delimiter
    if other != delimiter and sum(numbers(other, lenient)) >= sum(numbers(delimiter, cells)):
        delimiter = other
    return delimiter, cells if any(numbers(delimiter, cells)) else lenient


def _with_unit(column: Column, k: int, rows: list[Row], cells: Cells) -> Column:
    if column.content is Content.INDEX:
        return column
    return replace(column, unit=unit_of([*cells_in(rows, k, Kind.WORD), *cells_in(rows, k, Kind.NUMBER)], cells))


def _decimal_with_units(columns: list[Column], rows: list[Row], text: TextFormat) -> str | None:
    cells = Cells(None, text.missing)
    words = (cell for k, column in enumerate(columns) if column.unit for cell in cells_in(rows, k, Kind.WORD))
    cells.settle_decimal(parts[0] for cell in words if (parts := number_and_unit(cell, cells)))
    return cells.decimal


def _names(table: Table, header: Row | None, body: list[Row]) -> list[str]:
    """Return the columns' names as they are written, with an empty one where a column has none."""
    if header is None:
        return [""] * max(row.filled for row in body if len(row.cells) == table.width)
    names = header.cells[: header.filled]
    return ["", *names] if has_row_names(table, header) else names


def _without_gap_codes(row: Row, gap_codes: GapCodes) -> Row:
    kinds = [Kind.MISSING if gap_codes.covers(k, cell) else row.kinds[k] for k, cell in enumerate(row.cells)]
    return replace(row, kinds=kinds)


def _columns(names: list[str], has_header: bool, body: list[Row]) -> list[Column]:
    """Describe each column by its name and its cells. A column that has no name is called by its number, from 1."""
    columns = []
    for k, (name, content) in enumerate(zip(names, contents_of(body, len(names)), strict=True)):
        is_unnamed = name in ("", f"Unnamed: {k}")  # pandas writes the latter when it saves such a file again
        example = example_of(cells_in(body, k, Kind.WORD)[0]) if content is Content.TEXT else ""
        is_newest_first = _is_newest_first(name, content, body, k)
        if has_header and is_unnamed and (k == 0 or content is Content.UNSEEN):
            columns.append(Column(name, Content.INDEX, example, is_newest_first))
        else:
            columns.append(Column(" ".join(name.split()) or str(k + 1), content, example, is_newest_first))
    return columns


def _is_newest_first(name: str, content: Content, body: list[Row], column: int) -> bool:
    """Return whether the column tells the time, and that time goes back from row to row."""
    if content is Content.TEXT:
        stamps = cells_in(body, column, Kind.WORD)
        if not are_stamps(stamps[:20]):
            return False
        # A day may fill many rows, so only the first of each stamp counts.
        return stamps_fall(list(itertools.islice(dict.fromkeys(stamps), _ROWS_TO_JUDGE_ORDER)))
    first = numbers_among(map(normalised, cells_in(body[:1], column, Kind.NUMBER)))
    if not (first and may_tell_time(name, first[0])):
        return False
    return falls(numbers_among(map(normalised, cells_in(body[:_ROWS_TO_JUDGE_ORDER], column, Kind.NUMBER))))


def _notices(table: Table, head: list[Row], body: list[Row], columns: list[Column], was_told: bool) -> list[str]:
    """Return notices about the guesses behind a layout that leave out something, or may be wrong.

    ``head`` is the header and the lines of units below it. ``was_told`` is whether --header was given.
    """
    notices = []
    if not head:
        line = body[0].index + 1
        if table.rows[0].index < body[0].index:
            notices.append(f"the text above line {line} is taken for a title, so columns are named 1, 2, ...")
        if not was_told and (table.lacks_stamp(body[0]) or looks_like_labels(table, body[0], share=0.5)):
            cure = f"start over with --header {line}"
            notices.append(f"line {line} is taken for a row; if its numbers name the columns, {cure}")
        return notices
    header = head[0]
    if above := [row for row in table.rows if row.index < header.index and table.is_data(row)]:
        notices.append(
            f"line {above[0].index + 1} is left out, since it is above the header on line {header.index + 1}"
        )
    if len(head) == 2 and header.index not in table.vouched and could_be_names(head[1]):
        line = head[1].index + 1
        notices.append(f"line {line} is taken for units; if it names the columns, start over with --header {line}")
    for row in head[1:]:
        if table.has_readings(row):
            notices.append(f"line {row.index + 1} has no time stamp, so it is left out as a part of the header")
    if body and columns and columns[0].content is Content.INDEX:
        has_fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", row.cells[0]) for row in body)
        is_guess = len(columns) > header.filled and body[0].cells[0] != "1" and not body[0].has_quoted_start
        if has_fractions or is_guess:
            notices.append("the first column has no name, so it is left out as an index; name it if it is data")
    return notices
