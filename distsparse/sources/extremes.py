"""Finding values that lie far from the rest of their column, such as a logger's code for a gap or an overload.

Only the most extreme few different values at each end of a column are kept, with exact counts. A code is among
them wherever in the stream it first comes and however much of the column it fills, and memory does not grow.
"""

import math
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import kernel

_MOST_CODES = 4  # One end of a column may hold this many different codes.
_TAIL = 7  # This many values next to the codes show how the column's tail is spread.
_KEPT = _MOST_CODES + _TAIL + 1
_LOW, _HIGH = 0, 1
_SIGNS = (1.0, -1.0)
# A value is far if the empty stretch beside it is wider than so many ranges of the rest, and so many spreads of the
# tail. Heavy tails, as of rain, give single values that are several ranges away, but then the tail is as wide as the
# range.
_SINGLE, _REPEATED, _KNOWN = (3.0, 30.0), (0.5, 5.0), (0.0, 1.0)
# Where the rest has too few different values to show a tail, the stretch is measured only in ranges.
_SINGLE_WITHOUT_TAIL, _REPEATED_WITHOUT_TAIL, _CODE_WITHOUT_TAIL = 1e4, 15.0, 1.5
_CODE = re.compile(r"-?[6-9]?99+(?:\.9+)?|-?8888+|-3276[78]|32767|65535|-2147483648")
_REPEATS_OF_A_CODE = 3
_ZEROS_THAT_ARE_A_STATE = 0.2  # a larger share of zeros is taken for "switched off"


class Ends(NamedTuple):
    """The most extreme values that each column has had.

    Each array has the shape (2, columns, kept), for the low and the high end, with the most extreme value first.
    """

    keys: Reals  # the values, negated at the high end so that both ends ascend; infinite where there is none yet
    counts: Indices
    firsts: Indices  # the row in which each first came, counted through the stream


class FarValue(NamedTuple):
    column: int
    value: float
    cells: int
    first_row: int
    is_ordinary_elsewhere: bool  # another column has it within its range, so it is no code there
    is_only_value: bool
    rest: tuple[float, float] | None  # the range of the column's other values, if it has any

    @property
    def looks_like_code(self) -> bool:
        return self.is_only_value or self.cells >= _REPEATS_OF_A_CODE or _is_code(self.value)


class Extremes:
    """The most extreme values of a stream's columns, and a judge of which are far from the rest."""

    def __init__(self, columns: int) -> None:
        shape = (2, columns, _KEPT)
        self._ends = Ends(np.full(shape, np.inf), np.zeros(shape, np.int64), np.zeros(shape, np.int64))
        self.rows = 0

    def add(self, values: Reals) -> None:
        arguments = (self._ends, np.ascontiguousarray(values, np.float64), self.rows)
        compiled(keep_extremes, arguments)(*arguments)
        self.rows += len(values)

    @property
    def first_rows(self) -> Indices:
        """Return the rows that a FarValue may name, now or later."""
        return self._ends.firsts[:, :, :_MOST_CODES]

    @property
    def ranges(self) -> list[tuple[float, float] | None]:
        """Return each column's least and greatest value, or None for a column that has had no value."""
        ends = zip(self._ends.keys[_LOW, :, 0].tolist(), self._ends.keys[_HIGH, :, 0].tolist(), strict=True)
        return [(low, 0.0 - high) if math.isfinite(low) else None for low, high in ends]

    def far_values(self) -> list[FarValue]:
        keys = self._ends.keys
        with np.errstate(invalid="ignore"):
            gaps = np.diff(keys[:, :, : _MOST_CODES + 1])
            tails = keys[:, :, -_MOST_CODES:] - keys[:, :, 1 : _MOST_CODES + 1]
            # Nearly all columns of a wide source are cleared here, at once.
            suspects = np.flatnonzero((~np.isfinite(tails) | (gaps > _REPEATED[1] * tails)).any(axis=(0, 2)))
        far = {column: self._far_counts(column, known=set()) for column in suspects.tolist()}
        known = {value for column, counts in far.items() for value, _, _ in self._entries(column, counts)}
        # A value that is far in one column needs less evidence in another.
        for column, (low, high) in enumerate(keys[:, :, 0].T.tolist() if known else ()):
            if low in known or -high in known:
                far[column] = self._far_counts(column, known)

        lows, highs = keys[_LOW, :, 0].copy(), -keys[_HIGH, :, 0]
        for column, (below, above) in far.items():
            lows[column], highs[column] = keys[_LOW, column, below], -keys[_HIGH, column, above]
        return [
            FarValue(
                column,
                value,
                cells,
                first,
                bool(((lows <= value) & (value <= highs)).any()),
                is_only_value := bool(np.isinf(keys[_LOW, column, 1])),
                None if is_only_value else (float(lows[column]), float(highs[column]) + 0.0),
            )
            for column, counts in sorted(far.items())
            for value, cells, first in self._entries(column, counts)
        ]

    def cells_with(self, column: int, value: float) -> int:
        """Return how many cells of a column have held this value. Only its most extreme values are counted."""
        keys, counts = self._ends.keys[:, column], self._ends.counts[:, column]
        return int(max(counts[end][keys[end] == sign * value].sum() for end, sign in enumerate(_SIGNS)))

    def _entries(self, column: int, counts: tuple[int, int]) -> Iterator[tuple[float, int, int]]:
        keys, cells, firsts = (part[:, column].tolist() for part in self._ends)
        for end, count in enumerate(counts):
            for k in range(count):
                yield _SIGNS[end] * keys[end][k] + 0.0, cells[end][k], firsts[end][k]

    def _far_counts(self, column: int, known: set[float]) -> tuple[int, int]:
        """Return how many different values of this column are far at the low end, and how many at the high end."""
        keys, cells = self._ends.keys[:, column].tolist(), self._ends.counts[:, column].tolist()
        different = sum(map(bool, cells[_LOW]))  # The column may have more different values, if all places are taken.
        if different == 1:
            value = keys[_LOW][0]  # a hygrometer can stay at 99.9 for days
            return int(value in known or (_is_code(value) and value != 99.9)), 0

        def is_far(end: int, count: int, spread: float) -> bool:
            """Return whether this many values at one end are far from a rest whose range is ``spread``."""
            value, repeats = _SIGNS[end] * keys[end][count - 1], cells[end][count - 1]
            gap = keys[end][count] - keys[end][count - 1]
            rest = [
                k
                for k in range(count, count + _TAIL + 1)
                if cells[end][k] and keys[end][k] <= keys[end][count] + spread
            ]
            is_code = value in known or _is_code(value)
            # A logger that holds each reading for several rows repeats every value.
            is_repeated = repeats >= 3 and repeats > statistics.median([cells[end][k] for k in rest] or [0])
            if value == 0 and repeats > _ZEROS_THAT_ARE_A_STATE * self.rows:
                return False
            if len(rest) <= _TAIL:
                if spread == 0:  # any column with two values would be far by ranges
                    return is_code
                least = (
                    _REPEATED_WITHOUT_TAIL if repeats >= 3 and value and value.is_integer() else _SINGLE_WITHOUT_TAIL
                )
                return bool(gap > spread * (_CODE_WITHOUT_TAIL if is_code and value else least))
            ranges, tails = _KNOWN if value in known and value else _REPEATED if is_code or is_repeated else _SINGLE
            if end == _LOW and value < 0 <= keys[end][count] and (is_code or is_repeated):
                ranges = 0  # an amount may have a long tail upwards, but is never negative
            return bool(gap > ranges * spread and gap > tails * (keys[end][rest[-1]] - keys[end][count]))

        # A code at one end widens the range by which the other end is judged, so both are tried together.
        for counts in _CHOICES:
            if sum(counts) < different:
                spread = -keys[_HIGH][counts[_HIGH]] - keys[_LOW][counts[_LOW]]
                if all(is_far(end, count, spread) for end, count in enumerate(counts) if count):
                    return counts
        return 0, 0


_CHOICES = sorted(((low, high) for low in range(_MOST_CODES + 1) for high in range(_MOST_CODES + 1)), key=sum)[::-1]


def _is_code(value: float) -> bool:
    """Return whether a value looks like a code: all nines, the end of a number type's range, or absurdly large."""
    return abs(value) > 1e30 or _CODE.fullmatch(f"{value:.10g}") is not None


def keep_extremes(ends: Ends, values: Reals, first_row: int) -> None:
    keys = ends.keys
    for row in range(len(values)):
        for column in range(values.shape[1]):
            value = values[row, column]  # NaN fails both tests
            if value <= keys[_LOW, column, _KEPT - 1]:
                _insert(ends, _LOW, column, value, first_row + row)
            if -value <= keys[_HIGH, column, _KEPT - 1]:
                _insert(ends, _HIGH, column, -value, first_row + row)


@kernel
def _insert(ends: Ends, end: int, column: int, key: float, row: int) -> None:
    keys, counts, firsts = ends.keys, ends.counts, ends.firsts
    at = 0
    while keys[end, column, at] < key:
        at += 1
    if keys[end, column, at] != key:
        for k in range(_KEPT - 1, at, -1):
            keys[end, column, k] = keys[end, column, k - 1]
            counts[end, column, k] = counts[end, column, k - 1]
            firsts[end, column, k] = firsts[end, column, k - 1]
        keys[end, column, at], counts[end, column, at], firsts[end, column, at] = key, 0, row
    counts[end, column, at] += 1
