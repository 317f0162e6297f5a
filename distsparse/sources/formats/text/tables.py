"""A file with several tables, each below its own header, as InfluxDB writes it or a logger does after an update.

The first header names the file's columns. A later one may have them in another order, or among other columns.
"""

from collections.abc import Sequence

from distsparse.base.errors import LineError
from distsparse.sources.columns import Column, folded, names_argument
from distsparse.sources.formats.damage import CURE
from distsparse.sources.formats.options import MOST_LINES_IN_A_ROW, WHITESPACE
from distsparse.sources.formats.text.cells import split
from distsparse.sources.formats.text.layout import Layout
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.sample import is_content

ABSENT = -1


class LaterHeaderError(LineError):
    """A live source has sent another header. A reader that starts at this line can go on from there."""


class CurrentTable:
    """The table that a reader has come to, which decides how many cells a row has and in which order."""

    def __init__(self, layout: Layout, lines: LineReader, live: bool) -> None:
        self._layout, self._lines, self._live = layout, lines, live
        # Below a later header that differs from the first, these are each column's place in a line, and that header's
        # line number and width.
        self.places: list[int] | None = None
        self._later_header: tuple[int, int] = (0, 0)

    @property
    def widths(self) -> tuple[int, int]:
        """The fewest and the most cells that a row may have, apart from empty ones at the right."""
        later = self._later_header[1]
        return (self._layout.required_width, len(self._layout.columns)) if self.places is None else (later, later)

    def fits(self, cells: list[str]) -> bool:
        fewest, most = self.widths
        return len(cells) >= fewest and not any(cells[most:])

    def in_order(self, cells: list[str]) -> list[str]:
        """Return a line's cells in the order of the first header."""
        if self.places is None:
            return cells
        return [cells[place] if ABSENT < place < len(cells) else "" for place in self.places]

    def follow(self, number: int, cells: list[str]) -> bool:
        """Return whether the line with this number is a header, and if so read the next lines by it."""
        places = places_in(cells, self._layout.columns) if self._layout.header_line else None
        if places is None:
            return False
        if self._live:
            # A journal is read again from its middle, so it must keep the header. The next line cannot be waited for.
            if _may_be_damaged(cells, self._layout.columns):
                return False
            cause = "another header starts here; give each table as a source of its own"
            raise LaterHeaderError(self._lines.where, number, cause)
        # What a power cut has left of a repeated header does not fit the row below it.
        width, row = max(k + 1 for k, cell in enumerate(cells) if cell), self._peek_at_row()
        if len(row) < width or any(row[width:]):
            return False
        self.places, self._later_header = places, (number, width)
        return True

    def follow_repeat(self, cells: list[str]) -> None:
        """Take in a line that also stands above the first table. If it has the names, their order holds again."""
        if self.places is not None and len(set(cells).intersection(c.name for c in self._layout.columns)) > 1:
            self.places = None

    def why_misfit(self, cells: list[str], is_first_row: bool) -> str:
        """Return the cause and the cures for a row that has too few cells or too many."""
        layout = self._layout
        if self.places is not None:
            number, width = self._later_header
            return f"the header on line {number} names {width} cells, but this row has {len(cells)}; {CURE}"
        width = len(layout.columns)
        count = len(cells) if len(cells) < width else max(k + 1 for k, cell in enumerate(cells) if cell)
        expected = f"the header on line {layout.header_line} names" if layout.header_line else "the first rows have"
        noun = "cell" if count == 1 else "cells"
        cause = f"this row has {count} {noun}, but {expected} {width}"
        if width < count <= layout.padded_width and not layout.header_line:
            cause += f"; column {count} started empty, so if it is data, add a header line that names every column"
        elif count > width and layout.delimiter == "," and (layout.decimal != "." or layout.padded_width > width):
            cause += "; if decimal commas have split its numbers, save the file again with semicolons between cells"
        elif count == layout.padded_width < width and layout.delimiter != WHITESPACE:
            last = names_argument([column.name for column in layout.columns[count:]])
            cause += f"; if rows leave off the last columns, pass --ignore {last}"
        if layout.required_width <= layout.padded_width and (count < width or count > layout.padded_width):
            cause += f"; it may be {'cut short' if count < width else 'two lines joined'}; {CURE}"
        if is_first_row:
            cause += "; if the layout was misread, pass --delimiter or --header LINE (0 for no header)"
        return cause

    def _peek_at_row(self) -> list[str]:
        """Return the cells of the next line that is not blank or a comment, and leave that line to be read."""
        lines: list[str] = []
        while len(lines) < MOST_LINES_IN_A_ROW and (line := self._lines.next()) is not None:
            lines.append(line)
            if is_content(line):
                break
        self._lines.put_back(lines)
        return (split(lines[-1], self._layout.delimiter) or []) if lines else []


def places_in(line: Sequence[str], columns: Sequence[Column]) -> list[int] | None:
    """Return the place of each column among a line's cells, or None if the line is no header."""
    if any(cell.lstrip("+-.")[:1].isdecimal() for cell in line):
        return None
    cells, names = [folded(cell) for cell in line], [folded(column.name) for column in columns]
    found = set(filter(None, cells)).intersection(names)
    if len(found) < 2 or any(cells.count(name) > 1 or names.count(name) > 1 for name in found):
        return None
    places = {cell: place for place, cell in enumerate(cells) if cell in found}
    return [places.get(name, ABSENT) for name in names]


def _may_be_damaged(line: Sequence[str], columns: Sequence[Column]) -> bool:
    """Return whether a line could be the first header again, cut short or joined to a part of another line."""
    text, header = "\n".join(map(folded, line)), "\n".join(folded(column.name) for column in columns)
    return text != header and (header.startswith(text) or text.endswith(header))
