"""Cells that were read as text, as numbers. Each cell may be in another column, as the values of --pivot are."""

import contextlib
import math
import shlex
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import LARGEST_VALUE, Indices, Reals, Values, why_unusable
from distsparse.sources.chunk import Texts, decoded
from distsparse.sources.columns import example_of
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.text.cells import CellError, Cells, Kind
from distsparse.sources.formats.text.units import STATES, is_gap_code, unit_of, value_in

_OTHER = ord("?")


class BadCellError(ValueError):
    """A cell is no usable number. ``values`` are those of the cells before it."""

    def __init__(self, cause: str, values: Values) -> None:
        super().__init__(cause)
        self.values = values


class Readings:
    """A converter for the cells of columns with these ``names``. They mean what they would in a text file."""

    def __init__(self, text: TextFormat, names: Sequence[str]) -> None:
        self._names, self._missing, self._given_decimal = names, text.missing, text.decimal
        self._where = ""
        self._cells = Cells(text.decimal, text.missing)
        self._codes = GapCodes(text.missing, names)
        self.units: dict[int, str] = {}  # The columns with these indices are read in these units.
        self.with_numbers: set[int] = set()  # These columns are known to hold numbers, so on and off are no readings.

    def go_to(self, where: str) -> None:
        """Say which file the next cells are from, by its ``Chunk.where``. Each file has a decimal mark of its own."""
        if where != self._where:
            self._where, self._cells.decimal = where, self._given_decimal

    def values(self, cells: Texts, columns: Indices) -> Values:
        """Return each cell's number, or NaN if it is missing. ``columns`` has the index of each one's column."""
        values: Values
        values, is_plain = self.plain_numbers(cells)
        rest = np.flatnonzero(~is_plain | np.isin(columns, list(self.units)))
        known: dict[tuple[int, bytes], float | complex] = {}
        bad: tuple[int, str] | None = None
        for row, column, cell in zip(rest.tolist(), columns[rest].tolist(), cells[rest].tolist(), strict=True):
            if (value := known.get((column, cell))) is None:
                try:
                    value = known[column, cell] = self._value(column, decoded(cell))
                except CellError as error:
                    bad = row, str(error)
                    break
                values = values.astype(complex, copy=False) if isinstance(value, complex) else values
            values[row] = value
        for column in np.unique(columns).tolist() if self._missing else ():
            own = values[columns == column, np.newaxis]
            self._codes.blank(own, [column])
            values[columns == column] = own[:, 0]
        for row in np.flatnonzero(np.abs(values[: bad[0] if bad else None]) > LARGEST_VALUE)[:1].tolist():
            bad = row, why_unusable(values[row])
        if bad is None:
            return values
        row, cause = bad
        shown = example_of(decoded(cells[row]))
        cure = "" if ";" in cause else f"; if it marks a missing cell, pass --missing {shlex.quote(shown)}"
        raise BadCellError(f'"{shown}" in {self._names[columns[row]]} {cause}{cure}', values[:row])

    def kind(self, cell: str) -> Kind:
        return self._cells.kind(cell)

    def unit_of(self, column: Sequence[str]) -> str:
        return unit_of(column, self._cells)

    def plain_numbers(self, cells: Texts) -> tuple[Reals, NDArray[np.bool_]]:
        """Convert at once the cells that are written like -12.5e3. Return their values, and which cells they are."""
        if self._cells.decimal is None:
            marked = cells[(np.char.find(cells, b".") >= 0) | (np.char.find(cells, b",") >= 0)]
            texts = map(decoded, marked[:: len(marked) // 200 + 1].tolist())
            self._cells.settle_decimal(cell for cell in texts if self.kind(cell) is Kind.NUMBER)
        # This turns the decimal mark into a point, and spoils any character that such a number does not have.
        table = np.full(256, _OTHER, np.uint8)
        table[list(b"\0+-0123456789eE")] = list(b"\0+-0123456789eE")
        if self._cells.decimal is not None:
            table[ord(self._cells.decimal)] = ord(".")
        characters = table[np.ascontiguousarray(cells).view(np.uint8)].reshape(len(cells), cells.itemsize)
        written = characters.view(cells.dtype)[:, 0]
        is_plain = (np.char.find(written, b"?") < 0) & (np.char.strip(written, b"+-.eE") != b"")
        values = np.full(len(cells), np.nan)
        try:
            values[is_plain] = written[is_plain].astype(float)
        except ValueError:  # A cell such as 2025-03-14 has only a number's characters.
            for row in np.flatnonzero(is_plain).tolist():
                with contextlib.suppress(ValueError):
                    values[row] = float(written[row])
        return values, ~np.isnan(values)

    def _value(self, column: int, cell: str) -> float | complex:
        codes, unit = self._codes, self.units.get(column, "")
        if is_gap_code(codes, column, unit, cell, self._cells):
            return math.nan
        # A live source may send a switch's first state only after the columns were chosen.
        if not (unit or column in self.with_numbers) and cell.lower() in STATES and self.kind(cell) is Kind.WORD:
            return STATES[cell.lower()]
        return value_in(unit, cell, self._cells)
