"""Keeping a column's last reading in force until its next, for --carry."""

import numpy as np

from distsparse.base.arrays import Indices, Values
from distsparse.sources.columns import ColumnIndex, Design

_NO_READING = np.iinfo(np.int64).min  # This stands for the stamp or the interval of a reading that there is not.
Stored = tuple[tuple[str, int, float, float], ...]  # ``Bookmark.carried`` describes it.


def carried_columns(design: Design) -> list[int]:
    """Return the indices of the design's columns that are carried."""
    if not design.carry:
        return []
    index = ColumnIndex.of_names([*design.inputs, design.target])
    return sorted({k for name in design.carry for k in index.matches(name)})


def stamps_of(readings: Values, stamps: Indices) -> Indices:
    """Return each reading's stamp, which is that of its row."""
    return np.where(np.isnan(readings), _NO_READING, stamps[:, np.newaxis])


def latest_of_each(stamps: Indices, readings: Values, starts: Indices) -> tuple[Indices, Values]:
    """Return the stamp and the value of each column's latest reading, for each stretch of rows from one of ``starts``.

    Of two readings with one stamp, that in the later row counts.
    """
    if not stamps.shape[1]:
        return stamps[starts], readings[starts]
    latest = np.maximum.reduceat(stamps, starts)
    is_latest = stamps == np.repeat(latest, np.diff(starts, append=len(stamps)), axis=0)
    rows = np.maximum.reduceat(is_latest * np.arange(len(stamps))[:, np.newaxis], starts)
    return latest, np.take_along_axis(readings, rows, axis=0)


class LastReadings:
    """The last reading of each carried column, among the intervals whose means have been taken.

    The methods take the next intervals in order, and for each the carried columns' last readings in it, or NaN.
    """

    def __init__(self, design: Design) -> None:
        self._columns = carried_columns(design)
        self._names = [design.columns[k] for k in self._columns]
        self._in_model = len(design.inputs) + 1
        self._intervals = np.full(len(self._columns), _NO_READING)
        self._readings: Values = np.full(len(self._columns), np.nan)

    def filled(self, means: Values, intervals: Indices, readings: Values) -> Values:
        """Return the means with the carried columns' gaps filled, in the intervals that have any reading."""
        found, found_in = self._in_force(intervals, readings)
        own = means[:, self._columns]
        has_reading = ~np.isnan(means[:, : self._in_model]).all(axis=1, keepdims=True)
        # A live source may give an interval after a later one, whose reading was not in force yet.
        takes = np.isnan(own) & has_reading & (found_in <= intervals[:, np.newaxis])
        means = means.astype(np.result_type(means, found))
        means[:, self._columns] = np.where(takes, found, own)
        return means

    def add(self, intervals: Indices, readings: Values) -> None:
        found, found_in = self._in_force(intervals, readings)
        self._readings, self._intervals = found[-1].copy(), found_in[-1].copy()

    @property
    def stored(self) -> Stored:
        known = zip(self._names, self._intervals.tolist(), self._readings.tolist(), strict=True)
        return tuple((name, at, value.real, value.imag) for name, at, value in known if at != _NO_READING)

    def restore(self, stored: Stored) -> None:
        known = {name: (at, complex(real, imaginary) if imaginary else real) for name, at, real, imaginary in stored}
        pairs = [known.get(name, (_NO_READING, np.nan)) for name in self._names]
        self._intervals, self._readings = (np.array(part) for part in zip(*pairs, strict=True))

    def _in_force(self, intervals: Indices, readings: Values) -> tuple[Values, Indices]:
        """Return for each interval and column the latest reading so far, and the interval that it is from."""
        read_in = np.vstack([self._intervals, stamps_of(readings, intervals)])
        latest = np.maximum.accumulate(read_in)
        rows = np.maximum.accumulate((read_in == latest) * np.arange(len(read_in))[:, np.newaxis])
        return np.take_along_axis(np.vstack([self._readings, readings]), rows[1:], axis=0), latest[1:]
