"""Rows that wait for their instant, each as it is or as a part of its interval's mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Design
from distsparse.sources.lags import as_bytes, from_bytes, history_of, lagged
from distsparse.sources.position import Bookmark
from distsparse.sources.time.grid import Grid

_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it spreads every bit upwards


class RowGroups(NamedTuple):
    """Rows that wait for their instants, as groups in the order of their intervals.

    Without --average a group is one row, and with it all rows of an interval.
    """

    intervals: Indices  # each group's interval, counted from 1970
    rows: Indices  # how many of the source's rows each group holds
    numbers: Indices  # the source's number for each group's first row
    checksums: NDArray[np.uint64]  # Rows' checksums are summed, so it does not matter how they were grouped.
    sums: Values
    # Only under --average, these hold the count and the range of each column's readings. The mean of equal readings
    # must be exactly that reading.
    counts: Indices
    least: Values
    greatest: Values

    @classmethod
    def of(cls, chunk: Chunk, grid: Grid, average: bool) -> "RowGroups":
        """Return a group for each row of a chunk. They are not in order until they are merged."""
        values = chunk.values
        count = len(chunk.values)
        common = grid.numbers(chunk.stamps), np.ones(count, np.int64), chunk.numbers, _checksums(chunk)
        if not average:
            return cls(*common, values, np.empty((count, 0), np.int64), np.empty((count, 0)), np.empty((count, 0)))
        is_present = ~np.isnan(values)
        return cls(*common, np.where(is_present, values, 0), is_present.astype(np.int64), values, values)

    @classmethod
    def merged(cls, parts: Sequence["RowGroups"], average: bool) -> "RowGroups":
        groups = cls(*map(np.concatenate, zip(*parts, strict=True)))
        if (np.diff(groups.intervals) < 0).any():
            groups = groups.take(np.argsort(groups.intervals, kind="stable"))
        if not (average and len(groups.intervals)):
            return groups
        starts = np.flatnonzero(np.append(True, np.diff(groups.intervals) != 0))
        operations = (np.minimum, np.add, np.minimum, np.add, np.add, np.add, np.fmin, np.fmax)
        reduced: list[Any] = [how.reduceat(part, starts) for how, part in zip(operations, groups, strict=True)]
        return cls(*reduced)

    def take(self, rows: slice | NDArray[Any]) -> "RowGroups":
        parts: list[Any] = [part[rows] for part in self]
        return RowGroups(*parts)

    @property
    def values(self) -> Values:
        """Return a row for each group, with NaN for a column that has no reading."""
        if not self.counts.shape[1]:
            return self.sums
        means = np.where(self.least == self.greatest, self.least, self.sums / np.maximum(self.counts, 1))
        return np.where(self.counts > 0, means, np.nan)


class Past:
    """The last groups that were taken, as far back as lags reach. Lags count intervals under --average, else rows."""

    def __init__(self, design: Design, average: bool) -> None:
        self._design, self._average, self._history = design, average, history_of(design)
        self._values: Values = np.full((self._history, len(design.columns)), np.nan)
        self._intervals = np.full(self._history, np.iinfo(np.int64).min // 2)

    def features(self, intervals: Indices, values: Values) -> Values:
        """Return the features of the groups that come next, with lags that reach back into the earlier ones."""
        design = self._design
        if not (self._average and self._history):
            return lagged(np.concatenate([self._values, values]), design)
        (known, rows) = self._with(intervals, values)
        inputs = len(design.inputs)

        def earlier(lags: range, columns: slice) -> Values:
            wanted = intervals[:, np.newaxis] - np.array(lags, np.int64)
            at = np.searchsorted(known, wanted)
            found = np.where((known[at] == wanted)[:, :, np.newaxis], rows[:, columns][at], np.nan)
            return found.transpose(0, 2, 1).reshape(len(intervals), len(lags) * (columns.stop - columns.start))

        target_lags = range(1, design.target_lags + 1)
        return np.hstack(
            [earlier(design.input_lags, slice(0, inputs)), earlier(target_lags, slice(inputs, inputs + 1))]
        )

    def add(self, intervals: Indices, values: Values) -> None:
        if self._history:
            self._intervals, self._values = (part[-self._history :] for part in self._with(intervals, values))

    def noted_in(self, bookmark: Bookmark) -> Bookmark:
        return replace(
            bookmark, history=as_bytes(self._values), history_intervals=self._intervals.astype("<i8").tobytes()
        )

    def resume(self, bookmark: Bookmark) -> None:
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
