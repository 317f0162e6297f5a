"""Looking through a source's rows, as they are read, for what would spoil the model without causing an error."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.errors import printable
from distsparse.sources.chunk import Chunk
from distsparse.sources.doubts import Doubt
from distsparse.sources.extremes import Extremes
from distsparse.sources.ranges import Ranges
from distsparse.sources.sequences import counters_among
from distsparse.sources.source import Source, SourceFilter

# These limit the first rows, by which a column is judged to be a counter.
_FIRST_CELLS, _FEWEST_FIRST_ROWS, _MOST_FIRST_ROWS = 1 << 16, 32, 1000
_FEWEST_ROWS, _FEWEST_MEANS = 3, 12  # It takes this many rows, or means, to call a column mostly empty.
MOST_DOUBTS = 200


class EmptyCells:
    """A count of each column's empty cells.

    Only rows that have the target count, since leaving out a feature cannot save the others.
    """

    def __init__(self, label: str, names: Sequence[str], fewest_rows: int) -> None:
        self._label, self._names, self._fewest_rows = printable(label), names, fewest_rows
        self._rows = 0
        self._empty = np.zeros(len(names), np.int64)

    def add(self, values: Values) -> None:
        missing = np.isnan(values[:, : len(self._names)])
        self._rows += len(values)
        if missing.any():
            incomplete = missing[np.flatnonzero(missing.any(axis=1))]
            self._rows -= int(incomplete[:, -1].sum())
            self._empty += incomplete[~incomplete[:, -1]].sum(axis=0)

    def doubts(self) -> list[Doubt]:
        columns = np.flatnonzero(2 * self._empty > self._rows)[:MOST_DOUBTS] if self._rows >= self._fewest_rows else ()
        return [Doubt("mostly empty", self._names[k], self._label, int(self._empty[k]), self._rows) for k in columns]


class Inspection:
    """A collector of the doubts about one source's rows."""

    def __init__(self, label: str, names: Sequence[str], averages: bool = False) -> None:
        """Prepare for chunks whose first columns have these ``names``, with the target last.

        If rows are averaged, one with an empty cell is of use. The means must then be added to ``empty_cells``.
        """
        self._label, self._names, self._averages = printable(label), names, averages
        self._extremes = Extremes(len(names))
        self._places: dict[int, tuple[str, int]] = {}  # the place in the source of each row that has an extreme value
        self.limits = Ranges()  # A cell outside these is missing.
        self._old_lines = 0  # An earlier process may have counted a journal's lines before this one.
        self._old = Extremes(0)  # These are the extremes of those lines.
        self._times: dict[int, int | None] = {}  # These are a live source's lines in ``_places``, with their times.
        self._first_rows: Reals = np.empty((0, len(names)))
        self._first_count = min(max(_FIRST_CELLS // len(names), _FEWEST_FIRST_ROWS), _MOST_FIRST_ROWS)
        self.empty_cells = EmptyCells(label, names, _FEWEST_MEANS if averages else _FEWEST_ROWS)
        self.mixed: list[Doubt] = []  # mixing.py finds these, since it takes columns that the chunks do not have.

    @property
    def rows(self) -> int:
        return self._extremes.rows

    @property
    def ranges(self) -> list[tuple[float, float] | None]:
        return self._extremes.ranges

    def follow_journal(self, end: int) -> None:
        """Prepare for a live source. An earlier reader may have counted the lines before ``end``."""
        self._old_lines, self._old = end, Extremes(len(self._names))

    def note_times(self, lines: Indices, times: Indices) -> None:
        """Note the times of a live source's lines, as ``forget --since`` counts them. Stamps are read only later."""
        if wanted := [line for line, time in self._times.items() if time is None]:
            is_wanted = np.isin(lines, wanted)
            self._times.update(zip(lines[is_wanted].tolist(), times[is_wanted].tolist(), strict=True))

    def add(self, chunk: Chunk) -> None:
        values = self.limits.applied(chunk.values).real[:, : len(self._names)]
        if (is_ignored := chunk.values[:, len(self._names) :] == 0).any():  # These rows' weight is 0.
            values = np.where(is_ignored, np.nan, values)
        if len(values) and chunk.numbers[0] < self._old_lines:
            self._old.add(values[chunk.numbers < self._old_lines])
        start = self.rows
        self._extremes.add(values)
        extreme = self._extremes.first_rows
        for row in set(extreme[extreme >= start].tolist()) if len(values) else ():
            self._places[row] = (chunk.where, int(chunk.numbers[row - start]))
            if self._old_lines:
                self._times[self._places[row][1]] = None
        if len(self._places) > 2 * extreme.size:
            self._places = {row: self._places[row] for row in extreme.ravel().tolist() if row in self._places}
            self._times = {line: self._times[line] for _, line in self._places.values() if line in self._times}
        if (wanted := self._first_count - len(self._first_rows)) > 0:
            self._first_rows = np.concatenate([self._first_rows, values[:wanted]])
        if not self._averages:
            self.empty_cells.add(values)

    def doubts(self) -> list[Doubt]:
        """Return the doubts about all rows so far.

        Further rows may settle one, as by filling the stretch beside a far value.
        """
        empty = self.empty_cells.doubts()
        if self._averages and empty:
            has_readings = dict(zip(self._names, self.ranges, strict=True))
            empty = [replace(doubt, may_be_carried=has_readings[doubt.column] is not None) for doubt in empty]
        return [*self.mixed, *self.far_values(), *empty, *self._counters()]

    def far_values(self) -> list[Doubt]:
        return [
            Doubt(
                "far value",
                self._names[far.column],
                printable("{} {}".format(*self._places[far.first_row])),
                cells=far.cells,
                rows=far.first_row,
                value=far.value,
                is_ordinary_elsewhere=far.is_ordinary_elsewhere,
                is_only_value=far.is_only_value,
                rest=far.rest,
                looks_like_code=far.looks_like_code,
                cells_again=self._old.cells_with(far.column, far.value) if self._old.rows else 0,
                since=self._times.get(self._places[far.first_row][1]),
            )
            for far in self._extremes.far_values()[:MOST_DOUBTS]
        ]

    def _counters(self) -> list[Doubt]:
        columns = counters_among(self._names[:-1], self._first_rows[:, :-1])
        return [Doubt("counter", self._names[k], self._label) for k in columns[:MOST_DOUBTS]]


class Inspected(SourceFilter):
    def __init__(self, source: Source, inspection: Inspection) -> None:
        super().__init__(source)
        self._inspection = inspection

    def next_chunk(self, timeout: float) -> Chunk | None:
        if (chunk := super().next_chunk(timeout)) is not None:
            self._inspection.add(chunk)
        return chunk
