"""A table with one reading a row, read as one with a column for each quantity, for --pivot.

Each row stays a row, with a number in its quantity's column only. So its place in the source, its stamp and its sensor
are found as for any other table, and --average joins the readings of an interval.
"""

import contextlib
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Indices, Values
from distsparse.base.errors import InputError, LineError, listed
from distsparse.sources.chunk import CHUNK_CELLS, Chunk
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, came_late, folded
from distsparse.sources.formats.gap_codes import column_and_value
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import Reader
from distsparse.sources.formats.text.units import SWITCH
from distsparse.sources.shapes.advice import labels_among
from distsparse.sources.shapes.names import MOST_NAMES, NameSurvey, distinct
from distsparse.sources.shapes.readings import BadCellError, Readings
from distsparse.sources.shapes.request import Request
from distsparse.sources.shapes.unit_column import unit_column

# A live source's names are taken as known once each has come twice, or else once one has come this often.
_READINGS_TO_SHOW_THE_NAMES = 20
_MOST_TOLD = 5  # At most this many names that come late get a notice each.


def pivoted(table: Reader, request: Request, again: Callable[[], Reader] | None) -> Reader:
    """Return a reader with the columns that --pivot makes of this table, or the table if there are none to make.

    ``again`` opens the table a second time, to find the names. A pipe that is read only once has none.
    """
    selection, index = request.selection, ColumnIndex(request.label, table.columns)
    if not (selection.pivot and table.columns):
        return table
    needed = selection.features or [selection.target or ""]
    if not all(map(index.matches, selection.pivot)) and all(map(index.matches, needed)):
        request.notify(f"{request.label} has {listed(needed)} as it is, so it is read without --pivot")
        return table
    try:
        return PivotReader(table, request, again)
    except BaseException:
        table.close()
        raise


class PivotReader:
    """A ``Reader`` whose columns are the quantities, after those of the table's own that a flag names."""

    def __init__(self, table: Reader, request: Request, again: Callable[[], Reader] | None) -> None:
        self._table, self._request = table, request
        selection, index = request.selection, ColumnIndex(request.label, table.columns)
        self._pivot = index.indices(selection.pivot)
        self.has_unit_column = unit_column(table.columns) is not None
        reserved = {k for name in selection.reserved for k in index.matches(name)}
        for k in reserved.intersection(self._pivot):
            raise InputError(
                f'"{table.columns[k].name}" is given to --time, --weights or --sensor-column, so it cannot be in '
                "--pivot too"
            )
        text = _with_codes_for_values(request.text, selection.pivot[1])
        self._survey = NameSurvey(text, request.asked)
        if again is not None:
            with contextlib.closing(again()) as second:
                self._find_names(second)

        quantities = self._survey.columns
        if request.shows_labels:  # A quantity whose readings are words is no label of the others.
            quantities = [column for column in quantities if folded(column.name) in request.asked]
        names = {folded(column.name) for column in quantities}
        named = {k for name in request.asked - names for k in index.matches(name)}
        named -= set(self._pivot).difference(*map(index.matches, selection.ignore))
        if request.shows_labels:
            named |= set(labels_among(table.columns, selection.pivot))
        self._own = sorted(reserved | named)  # These are the table's indices of the first columns.
        self.columns = [table.columns[k] for k in self._own]
        if clashes := [table.columns[k].name for k in reserved if folded(table.columns[k].name) in names]:
            request.notify(f"{request.label}: {listed(clashes)} is a column, so the readings of that name are left out")
        self.columns += [column for column in quantities if folded(column.name) not in map(folded, clashes)]
        if request.live:
            self._await_names()
        self._readings = Readings(text, [column.name for column in self.columns])
        self._readings.with_numbers = {k for k, column in enumerate(self.columns) if column.content is Content.NUMBERS}
        self._index = ColumnIndex(request.label, self.columns)
        self._counts: dict[str, int] = {}  # A live source has sent so many readings of each name.
        self._has_told_of_absent = False
        self._told_of_new = 0

    @property
    def has_seen_all_names(self) -> bool:
        """Whether a live source's rows so far are enough to choose the columns by."""
        selection, counts = self._request.selection, self._survey.with_numbers
        # The design must have each column's unit, so a source with units is waited for.
        has_units = any(quantity.unit not in ("", SWITCH) for quantity in self._survey.quantities.values())
        is_awaited = has_units and any(column.content is Content.UNSEEN for column in self.columns[len(self._own) :])
        if is_awaited and not selection.stored and max(counts.values(), default=0) < _READINGS_TO_SHOW_THE_NAMES:
            return False
        if selection.names_all or selection.stored or max(counts.values(), default=0) >= _READINGS_TO_SHOW_THE_NAMES:
            return True
        has_target = selection.target is None or folded(selection.target) in counts
        return has_target and len(counts) > (0 if selection.target_lags else 1) and min(counts.values()) > 1

    def chunks(
        self, used: Sequence[int], watched: Sequence[int] = (), texts: Sequence[int] = (), units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        first_quantity = len(self._own)
        for k in (k for k in texts if k >= first_quantity):
            raise InputError(f'{self._request.label} has no column "{self.columns[k].name}" beside those of --pivot')
        own_places = [at for at, k in enumerate(used) if k < first_quantity]
        own_used = [self._own[used[at]] for at in own_places]
        places = np.full(len(self.columns) + 1, -1)  # The last is for a name that is no column.
        places[list(used)] = range(len(used))
        step = CHUNK_CELLS // max(len(used), 1) + 1
        self._readings.units = {k: unit for k, unit in zip(used, units, strict=False) if unit}
        own_units = [units[at] for at in own_places if units]
        chunks = self._rows(self._table, own_used, [self._own[k] for k in texts], own_units)
        rest: Chunk | None = None  # These rows come after one that was skipped.
        while chunk := rest or next(chunks, None):
            rest = None
            *own_texts, name_cells, cells = chunk.texts
            names, indices = distinct(name_cells)
            columns = np.array(list(map(self._column_of, names)))[indices]
            if self._request.live:
                self._follow_names(names, indices, used)
            rows = np.flatnonzero(places[columns] >= 0)
            end, failure = len(cells), None
            self._readings.go_to(chunk.where)
            try:
                values = self._readings.values(cells[rows], columns[rows])
            except BadCellError as error:
                values, end = error.values, int(rows[len(error.values)])
                failure = chunk.error(end, str(error) + self._further_codes(str(error), used))
            readings: Values = np.full(end, np.nan, values.dtype)
            readings[rows[: len(values)]] = values
            if failure is not None and self._request.skipped is not None:
                self._request.skipped.add(failure)
                failure, rest = None, chunk.take(slice(end + 1, None)) if end + 1 < len(cells) else None
            chunk = chunk._replace(texts=tuple(own_texts))
            for start in range(0, end, step):
                part = slice(start, min(start + step, end))
                yield _spread(chunk.take(part), own_places, readings[part], places[columns[part]], len(used))
            if failure is not None:
                raise failure

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        columns = self._table.survey([self._own[k] for k in unseen])
        return [*(columns[k] for k in self._own), *self.columns[len(self._own) :]]

    def share_read(self) -> float:
        return self._table.share_read()

    def close(self) -> None:
        self._table.close()

    def _rows(
        self, table: Reader, used: Sequence[int], texts: Sequence[int], units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        """Yield the table's chunks, whose last texts are the names and the values, without the lines that are no rows.

        A reader that is asked for no numbers does not notice a repeated header, or a row of empty cells.
        """
        header = table.columns[self._pivot[1]].name.encode()
        for chunk in table.chunks(used, (), [*texts, *self._pivot], units):
            first, *_, cells = chunk.texts
            is_row = (cells != header) & ((cells != b"") | (first != b""))
            if is_row.any():
                yield chunk if is_row.all() else chunk.take(is_row)

    def _find_names(self, table: Reader) -> None:
        request, survey = self._request, self._survey
        selection = request.selection
        wanted = request.asked - {folded(column.name) for column in table.columns}
        # A live source's bad line is met again as a row, where it may be skipped.
        with contextlib.suppress(*([LineError] if request.live else [])):
            for chunk in self._rows(table, (), ()):
                survey.add(*chunk.texts)
                if survey.is_full and not (selection.names_all or selection.stored):
                    raise InputError(
                        f"{request.label}: column {selection.pivot[0]} has more than {MOST_NAMES:,} different values, "
                        "and --pivot would make a column of each; if it is the one that names the quantities, choose "
                        "among them with --target and --features"
                    )
                if selection.names_all and wanted <= survey.with_numbers.keys():
                    return
        if survey.nameless and not (survey.quantities or request.live):
            raise InputError(f"{request.label}: no row has a value in column {selection.pivot[0]}, so it names nothing")
        if survey.nameless and not request.live:
            request.notify(
                f"{request.label}: {survey.nameless:,} rows have no value in column {selection.pivot[0]}, and are "
                "left out"
            )

    def _await_names(self) -> None:
        """Give a column to each name that is asked for, since a live source may yet send its readings."""
        selection: ColumnSelection = self._request.selection.with_commas(self.columns)
        index = ColumnIndex("", self.columns)
        reserved = set(map(folded, selection.reserved))
        for name in {folded(name): name for name in (*selection.stored, *selection.named)}.values():
            if not index.matches(name) and folded(name) not in reserved:
                self.columns.append(Column(name, Content.UNSEEN))
            for k in (k for k in index.matches(name) if self.columns[k].content is Content.EMPTY):
                self.columns[k] = replace(self.columns[k], content=Content.UNSEEN)

    def _further_codes(self, cause: str, used: Sequence[int]) -> str:
        """Return more of --missing for a message that ends with one, so that one more run is enough."""
        names = (self.columns[k].name for k in used if self.columns[k].content is Content.NUMBERS)
        words = (
            word for name in names if name in self._survey.quantities for word in self._survey.quantities[name].examples
        )
        flags = list(dict.fromkeys(f" --missing {shlex.quote(word)}" for word in words))[:_MOST_TOLD]
        return "".join(flag for flag in flags if not cause.endswith(flag)) if cause.endswith(tuple(flags)) else ""

    def _column_of(self, name: str) -> int:
        """Return the index of the quantity with this name, or -1."""
        return next((k for k in self._index.matches(name) if k >= len(self._own)), -1)

    def _follow_names(self, names: list[str], indices: Indices, used: Sequence[int]) -> None:
        """Tell the user of a live source's names that come after the columns were chosen, or do not come."""
        request, counts = self._request, self._counts
        for name, count in zip(names, np.bincount(indices).tolist(), strict=True):
            if not name or (name not in counts and len(counts) >= MOST_NAMES):
                continue
            is_new = name not in counts and not request.selection.names_all and not self._index.matches(name)
            if is_new and self._told_of_new < _MOST_TOLD:
                self._told_of_new += 1
                request.notify(f"{request.label}: {came_late(name)}")
            counts[name] = counts.get(name, 0) + count
        if not self._has_told_of_absent and max(counts.values(), default=0) >= _READINGS_TO_SHOW_THE_NAMES:
            self._has_told_of_absent = True
            seen = {*range(len(self._own)), *map(self._column_of, counts)}
            if len(counts) < MOST_NAMES and (absent := [self.columns[k].name for k in used if k not in seen]):
                text = f"{request.label}: no row so far has {listed(absent)}; they have {listed([*counts], 20)}"
                is_sorted = np.count_nonzero(np.diff(indices)) < len(names) < len(indices)
                request.notify(text + ("; rows that are sorted by name must be given as a file" if is_sorted else ""))


def _spread(chunk: Chunk, own_places: list[int], readings: Values, places: Indices, width: int) -> Chunk:
    """Widen a chunk of the table's own columns, and put each row's reading at its place, unless that is -1."""
    chunk = chunk._replace(values=chunk.values.astype(np.result_type(chunk.values, readings))).spread(own_places, width)
    rows = np.flatnonzero(places >= 0)
    chunk.values[rows, places[rows]] = readings[rows]
    return chunk


def _with_codes_for_values(text: TextFormat, values: str) -> TextFormat:
    """Make a code of --missing for the column with the values count for all quantities."""
    pairs = (pair for code in text.missing for pair in column_and_value(code))
    return replace(text, missing=(*text.missing, *(code for name, code in pairs if folded(name) == folded(values))))
