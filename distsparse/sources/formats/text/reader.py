"""A delimited text file, read as chunks of numbers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from distsparse.base.arrays import LARGEST_VALUE, Values, why_unusable
from distsparse.base.errors import InputError, LineError
from distsparse.sources.chunk import CHUNK_CELLS, Chunk, Texts, as_texts
from distsparse.sources.columns import Column, Content, example_of, folded
from distsparse.sources.formats.damage import CURE
from distsparse.sources.formats.opening import OpenedSource
from distsparse.sources.formats.options import LONGEST_LINE, MOST_LINES_IN_A_ROW
from distsparse.sources.formats.text import scanner
from distsparse.sources.formats.text.cells import CellError, Cells, Kind, split
from distsparse.sources.formats.text.layout import find_layout, known_layout
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.plain import PlainLines
from distsparse.sources.formats.text.sample import is_comment
from distsparse.sources.formats.text.tables import ABSENT, CurrentTable, LaterHeaderError, places_in
from distsparse.sources.formats.text.totals import skip_totals
from distsparse.sources.formats.text.units import is_gap_code, unit_of, units_by_column, value_in

_MOST_LAYOUTS = 32
_LONGEST_QUOTED_CELL = 40  # A message shows at most this many characters of a cell.


class _LayoutError(LineError):
    """A whole line shows that a column was misjudged, so --skip-damaged does not skip it."""


class TextReader:
    """A ``Reader`` that gives plain lines to the compiled scanner, and reads in Python any line that it stops at.

    The Python code defines what a line means and words every error. The scanner is only a quicker way to the same
    numbers. Throughout, ``number`` is the line number for messages.
    """

    def __init__(self, source: OpenedSource, lines: LineReader) -> None:
        self._source = source
        self._lines = lines
        self._notify = source.notify
        self._has_reported_comment = False
        self._reported_columns: list[int] = []  # These columns were left out as text, and then found to hold a number.
        self._cells = Cells(source.text.decimal, source.text.missing)
        self._units: dict[int, str] = {}  # the unit of each used column that has one
        self._continuation: list[str] = []  # the further lines of the last row, if a quoted cell spans them
        # Finding a layout takes longer than reading a day's rows, so the files of a folder share theirs.
        if (layout := known_layout(lines, source.layouts)) is None:
            layout = find_layout(lines, source.text, self._cells, source.wanted, source.live)
            if layout.head and layout.decimal and len(source.layouts) < _MOST_LAYOUTS:
                source.layouts.append(layout)
        self._layout = layout
        self._first_line = lines.number
        self._cells.decimal = layout.decimal
        self.columns = layout.columns
        self._header_rows = layout.header_rows
        self._table = CurrentTable(layout, lines, source.live)
        self._plain = PlainLines(lines, layout, self._table, self._cells)
        for notice in layout.notices:
            self._notify(f"{source.label}: {notice}")

    def chunks(
        self,
        used: Sequence[int],
        watched: Sequence[int] = (),
        texts: Sequence[int] = (),
        units: Sequence[str] = (),
        fast: bool = True,
    ) -> Iterator[Chunk]:
        """Yield the rows a chunk at a time. The rows before a bad line are yielded before its error is raised.

        A chunk ends when the buffered lines run out, so that a pipe's rows are not held back while it is quiet.
        ``fast=False`` turns the scanner off, for tests to compare.
        """
        # A column's slot is its index in a chunk, or else UNUSED or WATCHED. Unnamed empty columns are watched too.
        slots = np.full(len(self.columns), scanner.UNUSED, np.int64)
        spacers = [k for k, column in enumerate(self.columns) if k > 0 and column.content is Content.INDEX]
        slots[[*watched, *spacers]] = scanner.WATCHED
        slots[self._reported_columns] = scanner.UNUSED
        slots[[*used, *texts]] = range(len(used) + len(texts))
        self._expect(units_by_column(self.columns, used, units))
        lines = self._lines
        # The scanner stops at a header only if it reads numbers, so otherwise the last text's name is looked for.
        name = self.columns[texts[-1]].name if texts and not used and self._layout.header_line else ""
        self._plain.stop_at(name)
        while lines.fill():
            values: Values = np.empty((CHUNK_CELLS // max(len(used) + len(texts), 1) + 1, len(used)))
            numbers = np.empty(len(values), np.int64)
            words: list[list[Texts]] = [[] for _ in texts]
            count = 0
            failure = None
            while lines.has_line and count < len(values):
                if (
                    fast
                    and values.dtype.kind != "c"
                    and (scanned := self._plain.read(slots, values[count:], words, bool(used)))
                ):
                    numbers[count : count + scanned] = np.arange(lines.number - scanned, lines.number)
                    count += scanned
                    if not lines.has_line or count == len(values):
                        break
                numbers[count] = lines.number
                try:
                    cells = self._read_cells(slots, used)
                    row = [self._value(int(numbers[count]), k, cells[k]) for k in used if cells]
                except InputError as error:
                    if self._skips(error):
                        continue
                    failure = error
                    break
                if cells:
                    if values.dtype.kind != "c" and any(isinstance(value, complex) for value in row):
                        values = values.astype(complex)
                    values[count] = row
                    for parts, k in zip(words, texts, strict=True):
                        parts.append(as_texts([cells[k]]))
                    count += 1
            # A view would keep the whole allocation alive, which is wasteful if most of it is unused.
            values = values[:count].copy() if 2 * count < len(values) else values[:count]
            self._layout.gap_codes.blank(values, used)
            if count:
                yield Chunk(values, numbers[:count].copy(), lines.where, tuple(map(np.concatenate, words)))
            if failure:
                raise failure

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        columns = list(self.columns)
        codes = self._layout.gap_codes
        unsettled = list(unseen)
        for k in unseen:
            columns[k] = replace(columns[k], content=Content.EMPTY)
        out = np.empty((CHUNK_CELLS // len(unseen) + 1, len(unseen)))
        slots = np.full(len(columns), scanner.UNUSED, np.int64)
        slots[unsettled] = range(len(unseen))
        self._notify = lambda _: None  # the reader that goes on to give the rows will say it all
        while unsettled and self._lines.fill():
            out[:] = np.nan
            values = out[: self._plain.read(slots, out, skips_empty_rows=False)]
            codes.blank(values, unseen)
            with_numbers = [unseen[k] for k in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist()]
            # The scanner has stopped at a word, or at a line that it does not know.
            cells = self._next_whole_cells() if self._lines.has_line else []
            cells = [] if self._table.follow(self._lines.number - 1, cells) else self._table.in_order(cells)
            for k in unsettled if tuple(filter(None, cells)) not in self._header_rows else ():
                kind = Kind.MISSING if k >= len(cells) or codes.covers(k, cells[k]) else self._cells.kind(cells[k])
                if kind is Kind.NUMBER:
                    with_numbers.append(k)
                elif kind is Kind.WORD and columns[k].content is Content.EMPTY:
                    columns[k] = replace(
                        columns[k],
                        content=Content.TEXT,
                        example=example_of(cells[k]),
                        unit=unit_of([cells[k]], self._cells),
                    )
                    slots[k] = scanner.WATCHED
            for k in set(with_numbers):
                columns[k] = replace(self.columns[k], content=Content.NUMBERS)
                slots[k] = scanner.UNUSED
                unsettled.remove(k)
        return columns

    def share_read(self) -> float:
        return self._source.share_read()

    def close(self) -> None:
        self._source.stream.close()

    def _expect(self, units: dict[int, str]) -> None:
        """Prepare to read these columns in these units."""
        if units == self._units:
            return
        self._units = units
        self._cells.decimal = self._cells.decimal or self._layout.decimal_with_units
        self._plain.expect(units, self._source.text.missing)

    def _skips(self, error: InputError) -> bool:
        """Skip the line of this error if the user has allowed that, and return whether it was skipped."""
        if self._source.skip is None or not isinstance(error, LineError) or error.number >= self._lines.number:
            return False
        if isinstance(error, _LayoutError | LaterHeaderError):
            return False
        self._source.skip(error)
        if self._continuation:  # A quote that was cut open has taken good lines with it.
            self._lines.put_back(self._continuation)
        return True

    def _next_whole_cells(self) -> list[str]:
        """Return the next line's cells for a survey, or none if it is damaged and will be skipped."""
        if not self._source.text.skip_damaged:
            return self._next_cells()
        number = self._lines.number
        try:
            cells = self._next_cells()
        except LineError:
            if self._lines.number == number:
                raise
            return []
        return cells if self._table.fits(cells) or places_in(cells, self.columns) else []

    def _read_cells(self, slots: Values, used: Sequence[int]) -> list[str]:
        """Return the next row's cells, or none for an empty line, a comment, totals or a header."""
        number = self._lines.number
        width = len(self.columns)
        cells = self._next_cells()
        if not any(cells):
            return []
        if self._repeats_header(cells):
            self._table.follow_repeat(cells)
            return []
        if self._table.follow(number, cells):
            self._check_header(number, slots, used)
            return []
        if not self._table.fits(cells):
            raise self._lines.error(number, self._table.why_misfit(cells, self._lines.number - 1 == self._first_line))
        cells = self._table.in_order(cells)
        cells += [""] * (width - len(cells))
        for k in np.flatnonzero(slots == scanner.WATCHED):
            is_number = self._cells.kind(cells[k]) is Kind.NUMBER and any(map(str.isdigit, cells[k]))
            if is_number and not self._layout.gap_codes.covers(int(k), cells[k]):
                self._report_number_in_text(number, int(k), cells[k])
                slots[k] = scanner.UNUSED  # report each column only once
                self._reported_columns.append(int(k))
        return cells

    def _check_header(self, number: int, slots: Values, used: Sequence[int]) -> None:
        """Raise if the header on this line lacks a column that is read as numbers, or is read and named by a flag."""
        named = set(map(folded, self._source.wanted))
        for k, (column, place) in enumerate(zip(self.columns, self._table.places or (), strict=True)):
            if place == ABSENT and (k in used or (slots[k] >= 0 and folded(column.name) in named)):
                cause = f'another table starts here, which has no column "{column.name}"'
                cure = "save each table in a file of its own, or leave the column out"
                raise _LayoutError(self._lines.where, number, f"{cause}; {cure}")

    def _repeats_header(self, cells: list[str]) -> bool:
        """Return whether this row is the header again, as happens where files were joined or a logger restarted."""
        # A header of numbers alone could come again as a true row.
        return tuple(filter(None, cells)) in self._header_rows and Kind.WORD in self._cells.kinds(cells)

    def _next_cells(self) -> list[str]:
        """Split the next line, and further ones if a quoted cell spans them. A comment or totals give no cells."""
        number = self._lines.number
        delimiter = self._layout.delimiter
        self._continuation = []
        line = self._lines.next() or ""
        if "\0" in line:
            raise self._lines.zeros_error(number)
        if is_comment(line):
            cells = split(line, delimiter) or []
            is_like_row = len(cells) == len(self.columns) > 1 and Kind.NUMBER in self._cells.kinds(cells)
            if is_like_row and " " not in line.lstrip()[:2] and not self._has_reported_comment:
                self._has_reported_comment = True
                self._tell(number, "lines like this are taken for comments; if they are rows, quote their first cell")
            return []
        if self._layout.may_have_totals and skip_totals(line, self._lines):
            self._tell(number, "this is taken for the totals of the rows above, and is left out")
            return []
        for _ in range(MOST_LINES_IN_A_ROW):
            whole = split(line, delimiter)
            if whole is not None:
                return whole
            if len(line) > LONGEST_LINE:
                break
            more = self._lines.next()
            if more is None:
                break
            self._continuation.append(more)
            line += "\n" + more
        raise self._lines.error(number, f"a quote opens here and is never closed; {CURE}")

    def _value(self, number: int, column: int, cell: str) -> float | complex:
        codes, unit = self._layout.gap_codes, self._units.get(column, "")
        if is_gap_code(codes, column, unit, cell, self._cells):
            return math.nan
        try:
            value = value_in(unit, cell, self._cells)
        except CellError as error:
            cause = str(error)
            if ";" not in cause:  # advice follows a semicolon, so this error has none yet
                cause += self._advice_for_word(number, column, cell)
        else:
            is_too_large = math.hypot(value.real, value.imag) > LARGEST_VALUE  # This is False for NaN.
            if not is_too_large or self._layout.gap_codes.has_number(column, value):
                return value
            cause = f"{why_unusable(value)}; if it marks a missing cell, pass --missing {_quoted(cell)}"
        raise self._lines.error(number, f"{_quoted(cell)} in column {self.columns[column].name} {cause}")

    def _advice_for_word(self, number: int, column: int, cell: str) -> str:
        """Return the end of the message for a word in a column that the model uses."""
        if number == self._first_line and not self._layout.header_line:
            return f"; if this line is the header, pass --header {number}"
        if self.columns[column].content is Content.TEXT and column not in self._units:
            return f"; the column holds text, so choose another, or if this marks a gap, pass --missing {_quoted(cell)}"
        cure = f"; if it marks a missing cell, pass --missing {_quoted(cell)}"
        if number == self._first_line and not any(map(str.isdigit, cell)):
            cure += f", and if this line is the header, pass --header {number}"
        cure += ", or else leave the column out with --ignore"
        return f"{cure}; {CURE}" if cell.lstrip("-")[:1].isdecimal() else cure

    def _report_number_in_text(self, number: int, column: int, cell: str) -> None:
        """Report a number in a column that was left out: raise if the column is probably data, or else notify."""
        name = self.columns[column].name
        if self.columns[column].content is Content.INDEX:
            cause = f"column {column + 1} has no name and starts empty, but here it holds {_quoted(cell)}"
            raise _LayoutError(self._lines.where, number, f"{cause}; name it in the header")
        cause = (
            f"column {name} was left out because it starts with words, but here it holds {_quoted(cell)}; "
            f"if the words mark missing cells, start over and name them with --missing, or else pass --ignore "
            f"{_quoted(name)}"
        )
        if column in self._layout.marker_columns:
            raise _LayoutError(self._lines.where, number, cause)
        self._tell(number, cause)

    def _tell(self, number: int, text: str) -> None:
        self._notify(f"{self._lines.where} {number}: {text}")


def _quoted(cell: str) -> str:
    return f'"{cell[:_LONGEST_QUOTED_CELL]}..."' if len(cell) > _LONGEST_QUOTED_CELL else f'"{cell}"'
