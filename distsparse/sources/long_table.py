"""A table with the rows of several sensors, which --sensor-column tells apart."""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from distsparse.base.errors import InputError, listed
from distsparse.base.files import natural_order
from distsparse.sources.chunk import Chunk, decoded
from distsparse.sources.columns import ColumnIndex, ColumnSelection
from distsparse.sources.factory import open_table
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import is_live, label_of
from distsparse.sources.shapes.request import Request
from distsparse.sources.source import Source, SourceFilter

_MOST_SENSORS = 1000
_NO_NAMES = ("", "NA", "N/A", "NaN", "nan", "NULL", "null", "None")


def sensors_in(
    tables: Sequence[str], text: TextFormat, selection: ColumnSelection, notify: Callable[[str], None]
) -> list[str]:
    """Return the different values of the sensor column, in order."""
    assert selection.sensor is not None
    if live := next(filter(is_live, tables), None):
        raise InputError(
            f"{label_of(live)} is live, so the sensors in it cannot be known ahead; save it to a file, or give each "
            "distsparse sensor the stream and its --name"
        )
    counts: Counter[str] = Counter()
    label = listed(list(map(label_of, tables)))
    with contextlib.closing(open_table(tables, Request(label, text, selection))) as reader:
        column = ColumnIndex(label, reader.columns).find(selection.sensor)
        for chunk in reader.chunks([], (), [column]):
            values, rows = np.unique(chunk.texts[0], return_counts=True)
            for value, count in zip(map(decoded, values), rows.tolist(), strict=True):
                # pandas writes whole numbers as 7.0 if their column has a gap.
                counts[value.removesuffix(".0") if value.removesuffix(".0").isdecimal() else value] += count
            if len(counts) > _MOST_SENSORS:
                raise InputError(
                    f"{label}: column {selection.sensor} has more than {_MOST_SENSORS:,} different values, and each "
                    "would be a process; is it the one that names the sensors?"
                )
    del counts[reader.columns[column].name]  # A repeated header gives the column's name as a value.
    if nameless := sum(counts.pop(value, 0) for value in {*_NO_NAMES, *text.missing}):
        notify(f"{label}: {nameless:,} rows have no value in column {selection.sensor}, and are left out")
    if not counts:
        raise InputError(f"{label}: column {selection.sensor} names no sensor")
    return sorted(counts, key=natural_order)


class OneSensor(SourceFilter):
    """A filter that keeps the rows of one sensor, which are those whose last text is its name."""

    def __init__(self, source: Source, name: str, notify: Callable[[str], None]) -> None:
        super().__init__(source)
        self._name, self._notify = name, notify
        self._all_rows = self._own_rows = 0
        self._spellings = [name.encode(), *([f"{name}.0".encode()] if name.isdecimal() else [])]
        # This is called with each chunk before it is filtered.
        self.see_others: Callable[[Chunk], None] = lambda _: None

    def next_chunk(self, timeout: float) -> Chunk | None:
        while (chunk := super().next_chunk(timeout)) is not None:
            self.see_others(chunk)
            is_own = np.any([chunk.texts[-1] == spelling for spelling in self._spellings], axis=0)
            self._all_rows, self._own_rows = self._all_rows + len(is_own), self._own_rows + int(is_own.sum())
            if is_own.any():
                return chunk.take(is_own)
            timeout = 0
        if self.ended and not self._own_rows:
            self._notify(f'{self.label} has no row for "{self._name}"; --name must be a value of --sensor-column')
        return None

    def expected_rows(self) -> int | None:
        rows = super().expected_rows()
        return None if rows is None else round(rows * self._own_rows / max(self._all_rows, 1))
