"""Finding the columns of a live source that have lately gone missing, stuck at one value, or leapt to another scale.

Each column is judged by its own past, since what is odd for one instrument is usual for another. A column that has
always been constant, or has always had long gaps, shows no symptom.
"""

import math
from collections.abc import Collection, Sequence
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import Scalars, kernel
from distsparse.sources.doubts import Stamp

MOST_COLUMNS = 20  # A symptom names at most this many.
# A stretch without a reading, or with one value, is a symptom if it has at least this many rows, and is so many times
# as long as any that the column had before.
_FEWEST_ABSENT, _FEWEST_EQUAL, _TIMES_THE_LONGEST = 50, 30, 10
# What is usual for a column is known after so many readings, or so many changes of its value.
_FIRST_READINGS, _FIRST_CHANGES = 10, 30
_RECENT_ROWS, _FEW_ABSENT = 50, 0.25  # A column is well filled if it lacks a smaller share of about so many rows.
# A column's level is the mean modulus of a block of readings. It leaps if two blocks in a row lie beyond all earlier
# ones by the factor ``_LEAP``, and are further from the level before than so many of its usual steps between blocks.
_BLOCK, _LEAP, _STEPS = 25, 1.5, 5
_FIRST_STEPS = 3  # The usual step is known after so many.
# The latest blocks are, in order: two from before a leap, one in which it may have come, and two after it.
_OLDEST, _BEFORE, _DURING, _AFTER, _NEWEST = range(5)
_BLOCKS = _NEWEST + 1


class Symptom(msgspec.Struct, frozen=True):
    """What some columns of a source show at present. It stays the same for as long as it lasts."""

    kind: Literal["missing", "stuck", "rescaled"]
    columns: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    since: Stamp  # No row from before this time is affected.
    value: float = 0.0  # This is the first column's repeated value, or the factor by which its level has leapt.


_COLUMN = np.dtype(
    [
        *((name, np.int64) for name in ("rows", "readings", "absent", "longest_absent", "absent_since")),
        *((name, np.int64) for name in ("changes", "equal", "longest_equal", "equal_since")),
        *((name, np.float64) for name in ("absent_share", "last", "least", "greatest")),
        *((name, np.float64) for name in ("block_sum", "lowest_level", "highest_level")),
        ("steps", np.int64),
        ("step_sum", np.float64),  # A step is the distance between the logarithms of two neighbouring levels.
        # While a leap lasts, these hold its factor, the level within which it is over, and when it came.
        ("leap", np.float64),
        ("leap_bound", np.float64),
        ("leap_since", np.int64),
    ]
)


class Pasts(NamedTuple):
    """What is remembered of each column."""

    columns: Scalars  # one element of ``_COLUMN`` for each
    levels: Reals  # those of its latest whole blocks
    starts: Indices  # the times at which those blocks began, and then the one that is being filled


class ColumnWatch:
    """A summary of each column's past, in memory that does not grow, from which its symptoms are told."""

    def __init__(self, names: Sequence[str], may_be_absent: Collection[str] = ()) -> None:
        """Watch the columns with these ``names``. Those that ``may_be_absent`` are never called missing."""
        self._names, count = names, len(names)
        self._is_needed = np.array([name not in may_be_absent for name in names], bool)
        self._has_gone_missing = np.zeros(count, bool)
        self._pasts = Pasts(
            np.zeros(count, _COLUMN), np.zeros((count, _BLOCKS)), np.zeros((count, _BLOCKS + 1), np.int64)
        )
        columns = self._pasts.columns
        columns["least"] = columns["lowest_level"] = math.inf
        columns["greatest"], columns["last"] = -math.inf, math.nan

    def add(self, values: Reals, times: Indices) -> None:
        """Take in further rows, each with the time that a symptom would name for it."""
        assert values.shape == (len(times), len(self._names))
        arguments = (self._pasts, np.ascontiguousarray(values, np.float64), np.ascontiguousarray(times, np.int64))
        compiled(follow_columns, arguments)(*arguments)

    @property
    def unvaried(self) -> list[int]:
        """The columns that have had one value only, or none. Nothing can be said of these yet."""
        return np.flatnonzero(self._pasts.columns["changes"] < 2).tolist()

    @property
    def well_filled(self) -> set[str]:
        """The columns that have readings in most of the latest rows, or had until they went missing."""
        is_filled = (self._pasts.columns["absent_share"] < _FEW_ABSENT) | self._has_gone_missing
        return {self._names[k] for k in np.flatnonzero(is_filled).tolist()}

    def symptoms(self) -> list[Symptom]:
        past = self._pasts.columns
        is_missing = self._is_needed & (past["readings"] >= _FIRST_READINGS)
        is_missing &= past["absent"] >= np.maximum(_FEWEST_ABSENT, _TIMES_THE_LONGEST * past["longest_absent"])
        self._has_gone_missing |= is_missing
        found = [
            self._symptom("missing", is_missing, past["absent_since"], np.zeros(len(past))),
            self._symptom("stuck", self._stuck(), past["equal_since"], past["last"]),
        ]
        for column in np.flatnonzero(past["leap"])[:MOST_COLUMNS]:
            since, factor = past["leap_since"][column], past["leap"][column]
            found.append(Symptom("rescaled", (self._names[column],), int(since), float(factor)))
        return [symptom for symptom in found if symptom is not None]

    def _stuck(self) -> Indices:
        """Return for each column whether it is stuck.

        Sound instruments rest at zero, and at the ends of their ranges. So such a value counts only if the whole row
        repeats, and not all that used to vary is zero.
        """
        past = self._pasts.columns
        last = past["last"]
        is_held = past["changes"] >= _FIRST_CHANGES
        is_held &= past["equal"] >= np.maximum(_FEWEST_EQUAL, _TIMES_THE_LONGEST * past["longest_equal"])
        if (past["equal"] >= _FEWEST_EQUAL).all() and last[is_held].any():
            return np.asarray(is_held)
        return np.asarray(is_held & (last != 0) & (past["least"] < last) & (last < past["greatest"]))

    def _symptom(
        self, kind: Literal["missing", "stuck"], shows_it: Indices, since: Indices, values: Reals
    ) -> Symptom | None:
        if not len(columns := np.flatnonzero(shows_it)):
            return None
        names = tuple(self._names[k] for k in columns[:MOST_COLUMNS])
        return Symptom(kind, names, int(since[columns].min()), float(values[columns[0]]))


def follow_columns(pasts: Pasts, values: Reals, times: Indices) -> None:
    for row in range(len(values)):
        for column in range(values.shape[1]):
            past, value = pasts.columns[column], values[row, column]
            past.rows += 1
            past.absent_share += ((value != value) - past.absent_share) / min(past.rows, _RECENT_ROWS)
            if value != value:
                if past.absent == 0:
                    past.absent_since = times[row]
                past.absent += 1
            else:
                _note_reading(pasts, column, value, times[row])
                _add_to_block(pasts, column, value, times[row])


@kernel
def _note_reading(pasts: Pasts, column: int, value: float, time: int) -> None:
    """End the column's absence, and lengthen or end its stretch of equal values.

    A stretch that was long enough for a symptom does not count as usual, or it would hide the next one.
    """
    past = pasts.columns[column]
    was_missing = past.absent >= max(_FEWEST_ABSENT, _TIMES_THE_LONGEST * past.longest_absent)
    if past.readings > 0 and (past.readings < _FIRST_READINGS or not was_missing):
        past.longest_absent = max(past.longest_absent, past.absent)
    past.absent = 0
    past.readings += 1
    if value != past.last:
        was_held = past.equal >= max(_FEWEST_EQUAL, _TIMES_THE_LONGEST * past.longest_equal)
        if past.changes > 1 and (past.changes < _FIRST_CHANGES or not was_held):
            past.longest_equal = max(past.longest_equal, past.equal)
        past.changes += 1
        past.equal = 0
        past.equal_since = time
        past.last = value
        past.least = min(past.least, value)
        past.greatest = max(past.greatest, value)
    past.equal += 1


@kernel
def _add_to_block(pasts: Pasts, column: int, value: float, time: int) -> None:
    past, levels, starts = pasts.columns[column], pasts.levels, pasts.starts
    if past.readings % _BLOCK == 1:
        starts[column, _BLOCKS] = time
    past.block_sum += abs(value)
    if past.readings % _BLOCK == 0:
        for k in range(_NEWEST):
            levels[column, k] = levels[column, k + 1]
        for k in range(_BLOCKS):
            starts[column, k] = starts[column, k + 1]
        levels[column, _NEWEST] = past.block_sum / _BLOCK
        past.block_sum = 0.0
        if past.readings >= _BLOCKS * _BLOCK:
            _judge_levels(pasts, column)


@kernel
def _judge_levels(pasts: Pasts, column: int) -> None:
    """Note a leap that the latest blocks show, or that the level is back where it was before one."""
    past, levels = pasts.columns[column], pasts.levels
    oldest, before = levels[column, _OLDEST], levels[column, _BEFORE]
    if oldest > 0 and before > 0:
        past.steps += 1
        past.step_sum += min(abs(math.log(before / oldest)), 1.0)  # The limit is for wild readings.
    # A level counts only if two blocks have reached it, so that one wild reading does not hide all later leaps.
    past.highest_level = max(past.highest_level, min(oldest, before))
    past.lowest_level = min(past.lowest_level, max(oldest, before))
    lower = min(levels[column, _AFTER], levels[column, _NEWEST])
    upper = max(levels[column, _AFTER], levels[column, _NEWEST])
    if (past.leap > 1 and upper <= past.leap_bound) or (0 < past.leap < 1 and lower >= past.leap_bound):
        past.leap = 0.0
    ceiling = _LEAP * max(past.highest_level, before)
    floor = min(past.lowest_level, before) / _LEAP
    # No change of units leads from zero, or to it.
    if past.steps >= _FIRST_STEPS and before > 0 and lower > 0 and (lower > ceiling or upper < floor):
        is_up = lower > ceiling
        usual_step = max(past.step_sum / past.steps, math.log(upper / lower) / 2)
        if math.log(lower / before if is_up else before / upper) < _STEPS * usual_step:
            return
        if past.leap == 0 or is_up != (past.leap > 1):
            past.leap_bound = ceiling if is_up else floor
        elif past.leap_since >= pasts.starts[column, _OLDEST]:
            return  # The blocks still show the leap that was noted last.
        past.leap = levels[column, _NEWEST] / before
        past.leap_since = pasts.starts[column, _DURING]
