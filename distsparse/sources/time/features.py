"""The features of groups of rows under --every, which depend on the groups that were taken before them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Indices, Values
from distsparse.sources.columns import Design
from distsparse.sources.lags import as_bytes, from_bytes, history_of, lagged, lags_of, with_waves
from distsparse.sources.position import Bookmark
from distsparse.sources.time.carry import LastReadings, carried_columns
from distsparse.sources.time.grid import Grid
from distsparse.sources.time.means import RowGroups


class GroupFeatures:
    """A maker of features. Of the groups that were taken, it keeps the last for lags, and the readings for --carry.

    Lags count intervals under --average, and else rows. The methods are for the groups that come next.
    """

    def __init__(self, design: Design, grid: Grid, average: bool) -> None:
        self._design, self._grid, self._average = design, grid, average
        self._history = history_of(design)
        self._values: Values = np.full((self._history, len(design.columns)), np.nan)
        self._intervals = np.full(self._history, np.iinfo(np.int64).min // 2)
        self._last = LastReadings(design) if average and carried_columns(design) else None

    def values(self, groups: RowGroups) -> Values:
        """Return a row for each group, with the readings that are carried into it."""
        if self._last is None:
            return groups.values
        return self._last.filled(groups.values, groups.intervals, groups.last_readings)

    def stamps(self, groups: RowGroups) -> Indices:
        """Return the stamps that the groups stand for. A mean stands for the start of its interval."""
        return self._grid.starts(groups.intervals) if self._average else groups.stamps

    def of(self, intervals: Indices, values: Values, stamps: Indices | None, ahead: bool = False) -> Values:
        """Return the features of the groups with these rows. ``lagged`` in lags.py explains ``ahead``.

        The waves of --cycles are those at ``stamps``.
        """
        design = self._design
        if not (self._average and self._history):
            return with_waves(lagged(np.concatenate([self._values, values]), design, ahead), design, stamps)
        known, rows = self._with(intervals, values)
        lags, own = lags_of(design, ahead)
        columns = _earlier(known, rows[:, : len(design.inputs)], intervals, lags)
        if own:
            columns = np.hstack([columns, _earlier(known, rows[:, [len(design.inputs)]], intervals, own)])
        return with_waves(columns, design, stamps)

    def of_empty(self, intervals: Indices) -> Values:
        """Return the features of intervals that have no rows. It needs --average."""
        nothing = np.full((len(intervals), len(self._design.columns)), np.nan)
        return self.of(intervals, nothing, self._grid.starts(intervals))

    def earlier_targets(self, intervals: Indices, values: Values) -> Values:
        """Return the target of a horizon before each mean, or NaN where there was none."""
        known, rows = self._with(intervals, values)
        return _earlier(known, rows[:, [len(self._design.inputs)]], intervals, [self._design.horizon])[:, 0]

    def add(self, groups: RowGroups, values: Values) -> None:
        """Note that these groups have been taken, with these rows."""
        if self._history:
            latest = slice(-self._history, None)
            self._intervals, self._values = (
                part[latest] for part in self._with(groups.intervals[latest], values[latest])
            )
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
        if not self._average or (intervals[1:] >= intervals[:-1]).all():
            return intervals, values
        order = np.argsort(intervals, kind="stable")
        return intervals[order], values[order]


def _earlier(known: Indices, rows: Values, intervals: Indices, lags: Sequence[int]) -> Values:
    """Return for each interval every column at every lag, or NaN. ``rows`` has a row for each ``known`` interval."""
    wanted = intervals - np.array(lags, np.int64)[:, np.newaxis]
    at = np.searchsorted(known, wanted)
    found = rows.take(at, axis=0)  # The axes are the lag, the interval and the column.
    found[known[at] != wanted] = np.nan
    return found.transpose(1, 2, 0).reshape(len(intervals), len(lags) * rows.shape[1])
