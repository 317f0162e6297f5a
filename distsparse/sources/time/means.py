"""Rows that wait for their instant, each as it is or as a part of its interval's mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Design
from distsparse.sources.lags import as_bytes, from_bytes, history_of, lagged, lags_of
from distsparse.sources.position import Bookmark
from distsparse.sources.ranges import Ranges
from distsparse.sources.time.carry import LastReadings, carried_columns, latest_of_each, stamps_of
from distsparse.sources.time.grid import Grid

_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it spreads every bit upwards
# A reading whose weight is missing gets this one. It then counts only where no reading of its column has a weight, as
# when the weights are in a file of their own.
_NEGLIGIBLE = 2.0**-500


class RowGroups(NamedTuple):
    """Rows that wait for their instants, as groups in the order of their intervals.

    Without --average a group is one row, and with it all rows of an interval.
    """

    intervals: Indices  # each group's interval, counted from 1970
    rows: Indices  # how many of the source's rows each group holds
    numbers: Indices  # the source's number for each group's first row
    stamps: Indices  # each group's earliest stamp
    arrivals: Indices  # the number of each group's first row in the order in which the source gave them
    checksums: NDArray[np.uint64]  # Rows' checksums are summed, so it does not matter how they were grouped.
    sums: Values
    # Only under --average, these hold the total weight and the range of each column's readings. The mean of equal
    # readings must be exactly that reading.
    weights: Reals
    least: Values
    greatest: Values
    # For each column of --carry, these hold the stamp and the value of the last reading.
    last_stamps: Indices
    last_readings: Values

    @classmethod
    def of(
        cls, chunk: Chunk, grid: Grid, average: bool, design: Design, ranges: Ranges | None = None, given: int = 0
    ) -> "RowGroups":
        """Return a group for each row of a chunk, which follows ``given`` rows. They are in order only once merged."""
        values = chunk.values if ranges is None else ranges.applied(chunk.values)
        count = len(chunk.values)
        labels = chunk.numbers, chunk.stamps, given + 1 + np.arange(count)
        common = grid.numbers(chunk.stamps), np.ones(count, np.int64), *labels, _checksums(chunk)
        if not average:
            nothing = np.empty((count, 0))
            return cls(*common, values, nothing, nothing, nothing, np.empty((count, 0), np.int64), nothing)
        is_present = ~np.isnan(values)
        sums, weights = np.where(is_present, values, 0), is_present.astype(float)
        if design.weights is not None:  # They are the last column, and their own mean is a plain one.
            weights[:, :-1] *= np.where(is_present[:, -1:], values[:, -1:].real, _NEGLIGIBLE)
            sums, values = sums * weights, np.where(weights > 0, values, np.nan)
        carried = values[:, carried_columns(design)]
        return cls(*common, sums, weights, values, values, stamps_of(carried, chunk.stamps), carried)

    @classmethod
    def merged(cls, parts: Sequence["RowGroups"], average: bool) -> "RowGroups":
        groups = cls(*map(np.concatenate, zip(*parts, strict=True)))
        if (np.diff(groups.intervals) < 0).any():
            groups = groups.take(np.argsort(groups.intervals, kind="stable"))
        if not (average and len(groups.intervals)):
            return groups
        starts = np.flatnonzero(np.append(True, np.diff(groups.intervals) != 0))
        operations = (np.minimum, np.add, np.minimum, np.minimum, np.minimum, np.add, np.add, np.add, np.fmin, np.fmax)
        reduced: list[Any] = [how.reduceat(part, starts) for how, part in zip(operations, groups, strict=False)]
        reduced += latest_of_each(groups.last_stamps, groups.last_readings, starts)
        return cls(*reduced)

    def take(self, rows: slice | NDArray[Any]) -> "RowGroups":
        parts: list[Any] = [part[rows] for part in self]
        return RowGroups(*parts)

    @property
    def values(self) -> Values:
        """Return a row for each group, with NaN for a column that has no reading."""
        if not self.weights.shape[1]:
            return self.sums
        has_readings = self.weights > 0
        means = np.where(self.least == self.greatest, self.least, self.sums / np.where(has_readings, self.weights, 1))
        return np.where(has_readings, means, np.nan)


class Past:
    """What later rows need of the groups that were taken: the last ones for lags, and the readings for --carry.

    Lags count intervals under --average, and else rows.
    """

    def __init__(self, design: Design, average: bool) -> None:
        self._design, self._average, self._history = design, average, history_of(design)
        self._values: Values = np.full((self._history, len(design.columns)), np.nan)
        self._intervals = np.full(self._history, np.iinfo(np.int64).min // 2)
        self._last = LastReadings(design) if average and carried_columns(design) else None

    def values(self, groups: RowGroups) -> Values:
        """Return a row for each of the groups that come next, with the readings that are carried into them."""
        if self._last is None:
            return groups.values
        return self._last.filled(groups.values, groups.intervals, groups.last_readings)

    def lagged(self, intervals: Indices, values: Values, ahead: bool = False) -> Values:
        """Return the lagged columns of the groups that come next, as ``lagged`` in lags.py does for rows."""
        design = self._design
        if not (self._average and self._history):
            return lagged(np.concatenate([self._values, values]), design, ahead)
        known, rows = self._with(intervals, values)
        lags, own = lags_of(design, ahead)
        inputs, target = rows[:, : len(design.inputs)], rows[:, [len(design.inputs)]]
        return np.hstack([_earlier(known, inputs, intervals, lags), _earlier(known, target, intervals, own)])

    def earlier_targets(self, intervals: Indices, values: Values) -> Values:
        """Return the target of a horizon before each of the means that come next, or NaN where there was none."""
        known, rows = self._with(intervals, values)
        return _earlier(known, rows[:, [len(self._design.inputs)]], intervals, [self._design.horizon])[:, 0]

    def add(self, groups: RowGroups, values: Values) -> None:
        """Note that these groups have been taken, with these rows."""
        if self._history:
            self._intervals, self._values = (part[-self._history :] for part in self._with(groups.intervals, values))
        self.carry_on(groups)

    def carry_on(self, groups: RowGroups) -> None:
        """Keep these groups' last readings in force. That also holds for rows that came too late for their mean."""
        if self._last is not None:
            self._last.add(groups.intervals, groups.last_readings)

    def noted_in(self, bookmark: Bookmark) -> Bookmark:
        intervals, carried = self._intervals.astype("<i8").tobytes(), self._last.stored if self._last else ()
        return replace(bookmark, history=as_bytes(self._values), history_intervals=intervals, carried=carried)

    def resume(self, bookmark: Bookmark) -> None:
        if self._last is not None:
            self._last.restore(bookmark.carried)
        if len(bookmark.history_intervals) == self._intervals.nbytes:
            self._values = from_bytes(bookmark.history, self._values)
            self._intervals = np.frombuffer(bookmark.history_intervals, "<i8")

    def _with(self, intervals: Indices, values: Values) -> tuple[Indices, Values]:
        """Return the earlier groups together with these, in order. A live source may give a mean after a later one."""
        intervals, values = np.concatenate([self._intervals, intervals]), np.concatenate([self._values, values])
        if not self._average or (np.diff(intervals) >= 0).all():
            return intervals, values
        order = np.argsort(intervals, kind="stable")
        return intervals[order], values[order]


def _earlier(known: Indices, rows: Values, intervals: Indices, lags: Sequence[int]) -> Values:
    """Return for each interval every column at every lag, or NaN. ``rows`` has a row for each ``known`` interval."""
    wanted = intervals[:, np.newaxis] - np.array(lags, np.int64)
    at = np.searchsorted(known, wanted)
    found = np.where((known[at] == wanted)[:, :, np.newaxis], rows[at], np.nan)
    return found.transpose(0, 2, 1).reshape(len(intervals), len(lags) * rows.shape[1])


def _checksums(chunk: Chunk) -> NDArray[np.uint64]:
    """Return a checksum of each row's stamp and values, which is the same for real and complex, and for 0 and −0."""
    values = np.where(np.isnan(chunk.values), np.inf, chunk.values)
    total = chunk.stamps.astype(np.uint64)
    factors = (2 * np.arange(2 * values.shape[1], dtype=np.uint64) + np.uint64(3)).reshape(2, -1) * _ODD
    for part, own in zip((values.real, values.imag) if values.dtype.kind == "c" else (values,), factors, strict=False):
        bits = (part + 0.0).view(np.uint64)
        total += (bits ^ (bits >> np.uint64(32))) @ own
    total *= _ODD
    return (total ^ (total >> np.uint64(32))) * _ODD
