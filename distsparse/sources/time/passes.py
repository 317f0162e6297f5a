"""Telling apart the two passes of a source's rows through the hour that comes twice when clocks go back."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.base.errors import InputError
from distsparse.sources.time.options import DAY, HOUR, Timing
from distsparse.sources.time.sorting import FILE, ROW, STAMP, StampedRows
from distsparse.sources.time.zones import InUtc

Flags = NDArray[np.bool_]


class RepeatedHours:
    """A store for a file's rows of repeated hours, which gives them their stamps once the whole file has been seen."""

    def __init__(
        self,
        timing: Timing,
        place: Callable[[StampedRows, int], str],
        notify: Callable[[str], None],
        quantities: int = 0,
    ) -> None:
        """Start with no rows. ``place`` names one of some rows in a message.

        Under --pivot, a row has a reading of one of the first ``quantities`` columns, and each has its own two passes.
        """
        self._timing, self._place, self._notify, self._quantities = timing, place, notify, quantities
        self._has_told_of_pairs = False
        # Each part has rows with their stamps in the first pass, those in the second, and which stamps end the hour.
        self._held: list[tuple[StampedRows, Indices, Flags]] = []
        self._last: Indices = np.zeros(0, np.int64)
        self._steps = np.zeros(3, np.int64)  # how often the time has fallen, stayed and risen from one row to the next

    def without(self, rows: StampedRows, times: InUtc) -> StampedRows:
        """Keep the rows that could be from either pass, and return the others."""
        if times.first is times.second:  # The stamps are in UTC.
            return rows
        self._steps += np.bincount(np.sign(np.diff(np.concatenate([self._last, rows.stamps]))) + 1, minlength=3)
        self._last = rows.stamps[-1:]
        is_held = (times.first < times.second) | (times.as_end < times.first)
        if not is_held.any():
            return rows
        held = rows.take(is_held)
        held.keys[:, STAMP] = times.as_end[is_held]
        self._held.append((held, times.second[is_held], (times.as_end < times.first)[is_held]))
        return rows.take(~is_held)

    def rows(self) -> StampedRows | None:
        """Return the rows that were kept, if any. Raise InputError if their passes cannot be told."""
        if not self._held:
            return None
        parts, *others = zip(*self._held, strict=True)
        rows, (seconds, is_end) = StampedRows.joined(parts), map(np.concatenate, others)
        falls, _, rises = self._steps
        order = np.arange(len(seconds))[:: -1 if falls > rises else 1]
        # Rows of one change are within hours of each other.
        known = np.sort(seconds)
        changes = np.searchsorted(known[1:][np.diff(known) > DAY], seconds, "right")
        files = rows.keys[:, FILE]
        is_second = np.zeros(len(seconds), bool)
        for change in set(changes.tolist()):
            # Each file of a folder may be another instrument's, with two passes. Or there is a file an hour.
            rest = order[changes[order] == change]
            for own in _groups(rest, files):
                if (
                    self._is_one_series(rows, own)
                    and (passes := self._by_order(rows.take(own), is_end[own])) is not None
                ):
                    is_second[own], rest = passes, rest[~np.isin(rest, own)]
            if self._quantities:
                has_reading = ~np.isnan(rows.values[:, : self._quantities])
                for own in _groups(rest[has_reading[rest].any(axis=1)], has_reading.argmax(axis=1)):
                    if (passes := self._by_order(rows.take(own), is_end[own], is_one_quantity=True)) is not None:
                        is_second[own], rest = passes, rest[~np.isin(rest, own)]
                rest = rest[has_reading[rest].any(axis=1)]  # The pass of a row without a reading does not matter.
            passes = self._by_order(rows.take(rest), is_end[rest]) if self._is_one_series(rows, rest) else None
            if passes is None:
                passes = is_end[rest] | self._by_flag(rows.take(np.sort(rest)), is_end[np.sort(rest)])
            is_second[rest] = passes
        rows.keys[is_second, STAMP] = seconds[is_second]
        return rows

    def _is_one_series(self, rows: StampedRows, some: Indices) -> bool:
        """Return whether a step back in time among these rows can only be the clocks', and not the next quantity's."""
        return not self._quantities or bool((np.abs(np.diff(rows.keys[some, ROW])) == 1).all())

    def _by_order(self, rows: StampedRows, is_end: Flags, is_one_quantity: bool = False) -> Flags | None:
        """Return which of these rows, given oldest first, are from the second pass, or None if that is unclear.

        A stamp that ends the hour, such as 03:00, is from the first pass only if the order shows that.
        """
        if is_end.all():
            return is_end
        if (passes := _second_pass(rows.stamps)) is not None:
            return passes
        if (passes := _second_pass(rows.stamps[~is_end])) is not None:
            is_second = is_end.copy()
            is_second[~is_end] = passes
            return is_second
        passes = None if self._timing.repeated_hour else self._pairs(rows.stamps, is_end, is_one_quantity)
        if passes is not None and not (is_one_quantity and self._has_told_of_pairs):
            self._has_told_of_pairs = True
            place = self._place(rows, int(np.argmax(passes)) - 1)
            self._notify(f"{place}: as clocks go back, each time comes twice; the first row is taken for the earlier")
        return passes

    def _by_flag(self, rows: StampedRows, is_end: Flags) -> bool:
        """Return whether --repeated-hour puts these rows, given in the file's order, in the second pass."""
        place, which = self._place(rows, int(np.argmin(is_end))), self._timing.repeated_hour
        if which is None:
            raise InputError(
                f"{place}: this time comes twice in {self._timing.zone()}, as clocks go back, "
                "and the order of the rows does not tell which is meant; pass --repeated-hour first or second"
            )
        order = np.argsort(rows.stamps, kind="stable")
        if self._pairs(rows.stamps[order], is_end[order]) is not None:
            self._notify(
                f"{place}: as clocks go back, each time comes twice, and --repeated-hour {which} puts both rows in one "
                "hour; without that flag, the first of two is taken for the earlier"
            )
        return which == "second"

    def _pairs(self, stamps: Indices, is_end: Flags, is_one_quantity: bool = False) -> Flags | None:
        """Return which rows are the second of two with one stamp, if the hour's rows are sorted into such pairs."""
        steps = np.diff(stamps)
        counts = np.unique(stamps, return_counts=True)[1]
        # Stamps at the intervals' ends have the hour's start once and its end twice, and other stamps the reverse.
        counts = counts if not is_end.any() else counts[:-1] if counts[-1] == 1 else counts[int(counts[0] == 1) :]
        # Where stamps come in pairs all year, as for two quantities, a pair may be from one pass.
        is_usual = 4 * (self._steps[1] - np.count_nonzero(steps == 0)) > self._steps.sum() - len(steps)
        if (is_usual and not is_one_quantity) or (steps < 0).any() or (counts != 2).any():
            return None
        is_second = np.append(False, steps == 0)
        is_second[-1] |= is_end[-1]
        return is_second


class LivePasses:
    """A judge of live rows in a repeated hour, which are from its first pass until the time goes back.

    The hour's end belongs to the first pass if it is the next of that pass's even steps. With steps of an hour it does
    not, since many loggers write only one of the two rows that have the same time.
    """

    def __init__(self, last: int | None = None) -> None:
        """Go on from a row whose stamp in UTC was ``last``."""
        self._last = last
        self._step = 0  # This is the time between the last two rows, or under --pivot the last two different stamps.
        # Under --pivot, readings that are written with one time share their stamp until a quantity comes again. These
        # are that time in the first pass, the stamp that was chosen for it, and the quantities so far.
        self._written: int | None = None
        self._chosen = 0
        self._seen: set[int] = set()
        self.merged: list[int] = []  # These rows of the last call got the stamp of a row that may be an hour apart.

    def choose(self, times: InUtc, values: Values | None = None, quantities: int = 0) -> Indices:
        """Return the stamps in UTC of the next rows.

        Under --pivot, a row of ``values`` has a reading of at most one of the first ``quantities`` columns.
        """
        stamps = times.first.copy()
        self.merged = []
        followed = 0
        for row in np.flatnonzero((times.first < times.second) | (times.as_end < times.first)).tolist():
            self._follow(stamps[followed:row], bool(quantities))
            followed = row
            own = set() if values is None else set(np.flatnonzero(~np.isnan(values[row, :quantities])).tolist())
            if not (quantities and times.first[row] == self._written and self._seen.isdisjoint(own)):
                self._written, self._seen = int(times.first[row]), set()
                self._chosen = self._stamp(self._written, int(times.second[row]), int(times.as_end[row]))
                if self._chosen == self._last and self._step >= HOUR:
                    self.merged.append(row)
            self._seen |= own
            stamps[row] = self._chosen
        self._follow(stamps[followed:], bool(quantities))
        return stamps

    def _stamp(self, first: int, second: int, as_end: int) -> int:
        """Choose among the meanings of the next row's time, which ``InUtc`` describes."""
        if self._last is None:
            return first
        if as_end < first:
            return as_end if 0 < as_end - self._last == self._step < HOUR else first
        back = self._last - first
        has_turned = _is_turn(back, self._step) if back > 0 else back == 0 and self._step >= HOUR
        return second if has_turned else first

    def _follow(self, stamps: Indices, is_pivot: bool) -> None:
        if len(stamps):
            steps = np.diff(stamps, prepend=stamps[0] if self._last is None else self._last)
            steps = steps[steps != 0] if is_pivot else steps
            self._last = int(stamps[-1])
            self._step = int(steps[-1]) if len(steps) else self._step


def _second_pass(local: Indices) -> Flags | None:
    """Return which rows of a repeated hour, given oldest first, are from its second pass, or None if unclear."""
    steps = np.diff(local)
    usual = int(steps[steps > 0].min(initial=HOUR))
    turns = [row + 1 for row in np.flatnonzero(steps < 0) if _is_turn(-steps[row], usual)]
    if len(turns) == 1:
        return np.arange(len(local)) >= int(turns[0])
    if len(local) == 2 and local[0] == local[1]:  # The source has one row an hour.
        return np.array([False, True])
    return None


def _is_turn(back: int, usual: int) -> bool:
    """Return whether the clocks went back. Among rows that come every few minutes, a short step back is only a swap."""
    return back >= HOUR // 2 or usual >= HOUR // 6


def _groups(rows: Indices, keys: Indices) -> list[Indices]:
    """Split the indices of some rows into groups that have the same key, each in the order given."""
    return [rows[keys[rows] == key] for key in np.unique(keys[rows]).tolist()]
