"""Running the compiled scanner over a file's plain lines: its grammar, and where in the buffer it must stop."""

import re
from collections.abc import Sequence

import numpy as np

from distsparse.base.arrays import Indices, Values
from distsparse.jit.compiler import compiled
from distsparse.sources.chunk import Texts, texts_at
from distsparse.sources.formats.text import scanner
from distsparse.sources.formats.text.cells import Cells
from distsparse.sources.formats.text.layout import Layout
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.tables import ABSENT, CurrentTable
from distsparse.sources.formats.text.totals import before_totals
from distsparse.sources.formats.text.units import STATES, SWITCH, number_and_unit


def _padded(rows: Sequence[bytes]) -> scanner.Bytes:
    """Return a table with a row for each text, filled up with at least one line feed."""
    width = max(map(len, rows)) + 1
    return np.array([list(row.ljust(width, b"\n")) for row in rows], np.uint8)


_STATE_WORDS = _padded(["\n".join(word for word in STATES if STATES[word] == state).encode() for state in (0, 1)])


class PlainLines:
    """The quick way through a file's lines. It shares ``lines``, ``table`` and ``cells`` with the file's reader."""

    def __init__(self, lines: LineReader, layout: Layout, table: CurrentTable, cells: Cells) -> None:
        self._lines, self._layout, self._table, self._cells = lines, layout, table, cells
        self._spellings = np.frombuffer("".join(f"{text}\n" for text in cells.missing_spellings).encode(), np.uint8)
        self._units = np.empty((0, 1), np.uint8)  # ``Grammar.units`` describes this table.
        # These are the buffer that was last scanned, and the offset in it at which totals may start.
        self._buffer, self._totals_at = b"", 0
        self._name = ""  # A line with this cell may be a header.
        self._name_at = -1  # The next such line of the buffer starts at this offset.
        self._lower_case = b""  # This is the buffer in lower case, once the name has been looked for in it.

    def expect(self, units: dict[int, str], missing: Sequence[str]) -> None:
        """Prepare to read the columns with these indices in these units. ``missing`` are the values of --missing."""
        written = [b""] * len(self._layout.columns)
        codes = [text.rpartition("=")[2].strip() for text in missing]
        # The scanner would take a gap code such as "-999 W" for a reading. No line has a CR, so it finds no such unit.
        has_codes = any(code.lower() in STATES or number_and_unit(code, self._cells) for code in codes)
        for k, unit in units.items():
            written[k] = b"\r" if has_codes else bytes([scanner.SWITCH_MARK]) if unit == SWITCH else unit.encode()
        self._units = _padded(written)

    def stop_at(self, name: str) -> None:
        """Stop from now on before each line that has this cell. An empty name stops at none."""
        self._name, self._name_at = name, -1

    def read(
        self, slots: Indices, out: Values, words: Sequence[list[Texts]] = (), skips_empty_rows: bool = True
    ) -> int:
        """Read as many buffered lines as the scanner can, into ``out`` and ``words``. Return their number."""
        lines = self._lines
        if (grammar := self._grammar(slots, skips_empty_rows)) is None:
            return 0
        cursor = np.array([lines.offset], np.int64)
        text = np.frombuffer(lines.buffer, np.uint8)
        spans = np.empty((len(out), len(words), 2), np.int64)
        arguments = (text[: self._end()], cursor, grammar, out, spans)
        rows = compiled(scanner.scan, arguments)(*arguments)
        for k, parts in enumerate(words if rows else ()):
            parts.append(texts_at(text, spans[:rows, k, 0], spans[:rows, k, 1]))
        lines.offset, lines.number = int(cursor[0]), lines.number + rows
        return rows

    def _grammar(self, slots: Indices, skips_empty_rows: bool) -> scanner.Grammar | None:
        """Return how the current table's lines are written, or None if it lacks a column that has a slot."""
        units, (fewest, most) = self._units, self._table.widths
        if self._table.places is not None:
            places = np.array(self._table.places)
            if (slots[places == ABSENT] >= 0).any():
                return None
            columns = np.full(most, ABSENT)  # This holds the column at each place of a line.
            columns[places[places != ABSENT]] = np.flatnonzero(places != ABSENT)
            slots = np.where(columns == ABSENT, scanner.UNUSED, slots[columns])
            units = units[columns] if len(units) else units
        delimiter, decimal = self._layout.delimiter, self._cells.decimal
        decimal_byte = 0 if decimal is None or decimal == delimiter else ord(decimal)
        rules = np.array([ord(delimiter), decimal_byte, fewest, skips_empty_rows], np.int64)
        return scanner.Grammar(slots, self._spellings, scanner.powers_of_ten(), rules, units, _STATE_WORDS)

    def _end(self) -> int:
        """Return the offset of the next buffered line that may be totals or a header, or else the buffer's length."""
        lines = self._lines
        if self._buffer is not lines.buffer:
            self._buffer = lines.buffer
            self._totals_at = before_totals(lines.buffer) if self._layout.may_have_totals else len(lines.buffer)
            self._name_at, self._lower_case = -1, b""
        if not self._name:
            return self._totals_at
        if self._name_at < lines.offset:
            self._lower_case = self._lower_case or lines.buffer.lower()
            self._name_at = _line_with_cell(self._lower_case, lines.offset, self._name)
        return min(self._totals_at, self._name_at)


def _line_with_cell(buffer: bytes, start: int, cell: str) -> int:
    """Return the offset of the first line from ``start`` on that may have this cell, or the length of the buffer.

    The buffer must be in lower case.
    """
    text = re.escape(cell.encode().lower())
    match = re.compile(rb"%s(?<![\w./-]%s)(?![\w./-])" % (text, text)).search(buffer, start)
    return len(buffer) if match is None else max(buffer.rfind(b"\n", start, match.start()) + 1, start)
