"""Rows that wait for their instant, each as it is or as a part of its interval's mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.sources.chunk import Chunk, filled_cells
from distsparse.sources.columns import Design
from distsparse.sources.ranges import Ranges
from distsparse.sources.time.carry import carried_columns, latest_of_each, stamps_of
from distsparse.sources.time.grid import Grid

_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it spreads every bit upwards
# A reading whose weight is missing gets this one. It then counts only where no reading of its column has a weight, as
# when the weights are in a file of their own.
_NEGLIGIBLE = 2.0**-500
_FEWEST_SPARSE_COLUMNS = 12  # From this width on, a pivot's readings are quicker to add one by one than row by row.
# These ufuncs combine the first fields of the groups of one interval.
_OPERATIONS = (np.minimum, np.add, np.minimum, np.minimum, np.minimum, np.add, np.add, np.add, np.fmin, np.fmax)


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
        """Return the groups of a chunk, which follows ``given`` rows.

        They are in order, and under --average one for each interval, only once they are merged.
        """
        values = chunk.values if ranges is None else ranges.applied(chunk.values)
        count, width = values.shape
        is_sparse = bool(average and design.pivot and not design.weights and count and width >= _FEWEST_SPARSE_COLUMNS)
        labels = chunk.numbers, chunk.stamps, given + 1 + np.arange(count)
        common = grid.numbers(chunk.stamps), np.ones(count, np.int64), *labels, _checksums(chunk, is_sparse)
        if is_sparse:
            return cls._of_sparse(common, values, chunk.stamps, design)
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
    def _of_sparse(cls, common: Sequence[NDArray[Any]], values: Values, stamps: Indices, design: Design) -> "RowGroups":
        """Return a group for each run of rows in one interval. ``common`` has the rows' fields before ``sums``."""
        is_first = np.append(True, common[0][1:] != common[0][:-1])
        starts, (row, column) = np.flatnonzero(is_first), filled_cells(values)
        shape, readings = (len(starts), values.shape[1]), values[row, column]
        places = (np.cumsum(is_first)[row] - 1) * shape[1] + column
        sums, weights = np.zeros(shape, values.dtype), np.zeros(shape)
        least, greatest = np.full((2, *shape), np.nan, values.dtype)
        np.add.at(sums.ravel(), places, readings)
        np.add.at(weights.ravel(), places, 1.0)
        np.fmin.at(least.ravel(), places, readings)
        np.fmax.at(greatest.ravel(), places, readings)
        carried = values[:, carried_columns(design)]
        fields: list[Any] = [how.reduceat(part, starts) for how, part in zip(_OPERATIONS, common, strict=False)]
        fields += sums, weights, least, greatest, *latest_of_each(stamps_of(carried, stamps), carried, starts)
        return cls(*fields)

    @classmethod
    def merged(cls, parts: Sequence["RowGroups"], average: bool) -> "RowGroups":
        """Join groups, and put them in order. Under --average, those of one interval become one."""
        groups = cls(*map(np.concatenate, zip(*parts, strict=True)))
        if (groups.intervals[1:] < groups.intervals[:-1]).any():
            groups = groups.take(np.argsort(groups.intervals, kind="stable"))
        is_first = groups.intervals[1:] != groups.intervals[:-1]
        if not average or is_first.all():
            return groups
        starts = np.flatnonzero(np.append(True, is_first))
        reduced: list[Any] = [how.reduceat(part, starts) for how, part in zip(_OPERATIONS, groups, strict=False)]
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
        if (self.rows == 1).all():
            return self.least
        has_readings = self.weights > 0
        means = np.where(self.least == self.greatest, self.least, self.sums / np.where(has_readings, self.weights, 1))
        return np.where(has_readings, means, np.nan)


def _checksums(chunk: Chunk, is_sparse: bool) -> NDArray[np.uint64]:
    """Return a checksum of each row's stamp and values, which is the same for real and complex, and for 0 and −0.

    A missing cell counts as infinity. If the chunk ``is_sparse``, the same sums start from a row of missing cells.
    """
    total = chunk.stamps.astype(np.uint64)
    factors = (2 * np.arange(2 * chunk.values.shape[1], dtype=np.uint64) + np.uint64(3)).reshape(2, -1) * _ODD
    if is_sparse and chunk.values.dtype.kind != "c":
        row, column = filled_cells(chunk.values)
        missing = _mixed_bits(np.full(factors.shape[1], np.inf))
        total += missing @ factors[0]
        np.add.at(total, row, (_mixed_bits(chunk.values[row, column]) - missing[0]) * factors[0, column])
    else:
        values = np.where(np.isnan(chunk.values), np.inf, chunk.values)
        parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
        for part, own in zip(parts, factors, strict=False):
            total += _mixed_bits(part) @ own
    total *= _ODD
    return (total ^ (total >> np.uint64(32))) * _ODD


def _mixed_bits(values: Reals) -> NDArray[np.uint64]:
    bits = (values + 0.0).view(np.uint64)
    return bits ^ (bits >> np.uint64(32))
