"""Noticing that --average would mix different quantities into one mean.

Readings of different quantities take turns in time, and a label such as a column of names or a file tells them apart.
A label that is a state, such as a pump's being on, lasts for many rows instead. The rows that are learned have no
labels, so those of the first few in time are fetched by reading the source a second time.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.base.errors import InputError, printable
from distsparse.sources.chunk import Chunk, Texts
from distsparse.sources.columns import Design
from distsparse.sources.doubts import Doubt
from distsparse.sources.long_table import OneSensor
from distsparse.sources.shapes.advice import is_id, labels_among
from distsparse.sources.source import Source

_MOST_ROWS, _FEWEST_LIVE_ROWS = 8000, 30  # The first so many readings of the target are judged.
_FEWEST_TURNS = 5
# Two labels' rows that alternate have one turn for each row of either, and rows at random times have half as many.
_REGULAR, _IRREGULAR = 0.7, 0.35
_MOST_INPUTS = 8  # A table with more is taken to have a column for each quantity already.


class MixingWatch:
    """A watch over one sensor's rows in order of time, which adds to ``doubts`` if its target looks mixed."""

    def __init__(
        self, source: Source, design: Design, sensor: str, doubts: list[Doubt], watch: Callable[[], None]
    ) -> None:
        self._source, self._design, self._sensor, self._doubts, self._watch = source, design, sensor, doubts, watch
        self._numbers: Indices = np.zeros(0, np.int64)
        self._stamps: Indices = np.zeros(0, np.int64)
        # These rows have the target last. Under --pivot no other column has a reading in them.
        self._columns = slice(len(design.inputs) if design.pivot else 0, len(design.inputs) + 1)
        self._rows: Reals = np.zeros((0, self._columns.stop - self._columns.start))
        self._awaited = _FEWEST_LIVE_ROWS if source.live else _FEWEST_TURNS  # It takes so many rows to judge next.
        self._is_done = len(design.inputs) > _MOST_INPUTS and not design.pivot

    def see(self, chunk: Chunk) -> None:
        if self._is_done:
            return
        rows, live = chunk.values[:, self._columns].real, self._source.live
        has_target = ~np.isnan(rows[:, -1])
        self._numbers = np.append(self._numbers, chunk.numbers[has_target])
        self._stamps = np.append(self._stamps, chunk.stamps[has_target])
        self._rows = np.concatenate([self._rows, rows[has_target]])
        steps = np.diff(self._numbers)
        is_newest_first = bool((steps < 0).all())
        # A file is read again from its start, where the last rows are if it has the newest first.
        kept = slice(-_MOST_ROWS, None) if is_newest_first else slice(_MOST_ROWS)
        self._numbers, self._stamps = self._numbers[kept].copy(), self._stamps[kept].copy()
        self._rows = self._rows[kept].copy()
        if len(steps) < self._awaited:
            return
        if is_newest_first and self._numbers[-1] > _MOST_ROWS:
            return
        has_labels = labels_among(self._source.columns(0) or [], self._design.texts)
        # Rows that are in order already are not from files that cover the same time.
        if live or self._design.pivot or has_labels or not (is_newest_first or (steps > 0).all()):
            with contextlib.suppress(InputError):  # The rows that are learned meet the same fault.
                self._judge()
        # A live source's first rows may be too few for many quantities, so it is judged again as they grow.
        self._awaited = 4 * len(steps)
        self._is_done = not live or bool(self._doubts) or self._awaited >= _MOST_ROWS

    def _judge(self) -> None:
        design = self._design
        # The other numbers beside a single reading are ids, places or codes, which have few values.
        varieties = (len(np.unique(column)) for column in self._rows[:, :-1].T)
        is_only_reading = not design.pivot and all(4 * variety <= len(self._rows) for variety in varieties)
        order = np.argsort(self._stamps, kind="stable")  # A live source's rows come in any order.
        targets = self._rows[order, -1]
        # Values that lie apart and take turns make large steps, so a smooth target needs no second reading.
        if not is_only_reading and np.abs(np.diff(targets)).mean() <= np.abs(targets - np.median(targets)).mean() / 2:
            return
        labels = self._labels()
        if not design.pivot:  # An id that is taken for a feature is among the rows already.
            labels |= {name: self._rows[:, k].astype("S") for k, name in enumerate(design.inputs) if is_id(name)}
        for label, cells in labels.items():
            if _look_different(cells[order], targets, is_only_reading):
                self._doubts.append(Doubt("mixed", design.target, printable(self._source.label), label=label))
                return

    def _labels(self) -> dict[str, Texts]:
        """Return the cells of each label that is not in the model, in the rows that are judged."""
        design = self._design
        if (source := self._source.with_labels(int(self._numbers.min()))) is None:
            return {}
        with contextlib.closing(source):
            columns = source.columns(0) or []
            labels = [columns[k].name for k in labels_among(columns, [*design.texts, *design.columns])]
            if not labels:
                return {}
            source.start(replace(design, time=(*design.time, *labels), left_out=()), needs_target=False)
            own = source if design.sensor is None else OneSensor(source, self._sensor, lambda _: None)
            return dict(zip(labels, self._cells(own, len(labels)), strict=True))

    def _cells(self, source: Source, count: int) -> list[Texts]:
        """Return each label's cells in the rows that are judged."""
        found = np.full((count, len(self._numbers)), b"", object)
        first = len(self._design.time)
        last = 0
        while last < self._numbers.max() and (chunk := source.next_chunk(0)) is not None:
            self._watch()
            numbers = chunk.numbers if source.live else last + 1 + np.arange(len(chunk.numbers))
            _, places, rows = np.intersect1d(self._numbers, numbers, assume_unique=True, return_indices=True)
            found[:, places] = [cells[rows] for cells in chunk.texts[first : first + count]]
            last = int(numbers.max(initial=last))
        return [np.array(cells.tolist(), np.bytes_) for cells in found]


def _look_different(labels: Texts, values: Reals, is_only_reading: bool) -> bool:
    """Return whether two labels' rows take turns, and have values that lie apart.

    If the value is a row's only reading, it is enough that they take turns regularly, or irregularly and lie apart.
    """
    names, counts = np.unique(labels[labels != b""], return_counts=True)
    commonest = names[np.argsort(-counts, kind="stable")[:_MOST_INPUTS]]
    for other in commonest[1:]:
        is_either = (labels == commonest[0]) | (labels == other)
        is_other = labels[is_either] == other
        turns = np.count_nonzero(np.diff(is_other, prepend=False) & is_other)  # the runs of the rarer label's rows
        if turns < max(_FEWEST_TURNS, _IRREGULAR * is_other.sum()):
            continue
        one, two = (np.percentile(values[is_either][rows], [10, 90]) for rows in (is_other, ~is_other))
        lie_apart = one[1] < two[0] or two[1] < one[0]
        is_regular = 2 * turns >= _REGULAR * len(is_other)
        if (lie_apart or is_regular) if is_only_reading else (lie_apart and is_regular):
            return True
    return False
