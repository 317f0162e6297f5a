"""Picking out the stamps of a bad clock, such as 1970 or ten years ahead. One such row would age a model away.

A stamp is *wild* if at most one other is near it. Three rows together are a true jump, as after an outage.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.sources.time.options import DAY, EARLIEST, HOUR, LATEST, SECOND, Timing
from distsparse.sources.time.sorting import StampedRows

SetAside = Callable[[StampedRows], None]

_ROWS_THAT_CONFIRM = 3
# A stamp is far from the others only beyond this many usual gaps and this many intervals.
_USUAL_GAPS, _INTERVALS = 100, 10
# It must also be beyond the time that a file's rows span, up to this many half-lives and up to this long.
_HALF_LIVES, _LONGEST_SPAN = 10, 30 * DAY
_YEAR = 365 * DAY
_GAPS_REMEMBERED = 64  # A live source's usual gap is taken from this many of its latest.
_MOST_FIRST_ROWS = 5  # At most this many of a live source's first rows wait for one that is near them.


def far(gaps: Indices, span: int, every: int | None) -> int:
    """Return how long a silence must be to set a stamp apart. ``span`` is the time that most rows lie within."""
    return max(_USUAL_GAPS * _usual(gaps), min(span, _LONGEST_SPAN), _INTERVALS * (every or 0), HOUR)


def _usual(gaps: Indices) -> int:
    gaps = np.sort(gaps[gaps > 0])
    return int(gaps[3 * (len(gaps) - 1) // 4]) if len(gaps) else 0


def possible_times(ahead: int = DAY) -> tuple[int, int]:
    """Return the earliest and the latest stamp that can be believed.

    A clock that was never set counts from 1970. No measurement is from the future, but a zone may be wrong.
    """
    return _YEAR, int(time.time()) * SECOND + ahead


class FileJudge:
    """A judge of a file's stamps. It sees them all in any order, and then filters the sorted rows."""

    def __init__(self, timing: Timing, keeps_early_rows: bool = False) -> None:
        """Start with no stamp seen. With ``keeps_early_rows``, a row of a possible time may lie far before the rest."""
        self._keeps_early_rows = keeps_early_rows
        self._every = timing.every
        self._half_life = timing.half_life
        self._bounds = possible_times(_YEAR)
        # The stamps before, within and after the possible times each have a count, a least and a greatest.
        self._groups = [(0, LATEST, EARLIEST)] * 3

    def see(self, stamps: Indices) -> None:
        groups = (stamps > self._bounds[0]).astype(np.int8) + (stamps > self._bounds[1])
        for k, (count, least, greatest) in enumerate(self._groups):
            if len(own := stamps[groups == k]):
                self._groups[k] = (count + len(own), min(least, int(own.min())), max(greatest, int(own.max())))

    @property
    def last(self) -> int:
        """Estimate the last stamp that will not be set aside."""
        return max(self._groups, key=lambda group: group[0])[2]

    def filter(self, parts: Iterator[StampedRows], sample: Indices, set_aside: SetAside) -> Iterator[StampedRows]:
        """Yield the sorted rows without the wild ones. ``sample`` has sorted stamps that show how rows are spaced."""
        tail = len(sample) // 4
        span = 2 * int(sample[-1 - tail] - sample[tail]) if len(sample) else 0
        apart = far(np.diff(sample), min(span, _HALF_LIVES * (self._half_life or span)), self._every)
        # However many they are, rows of impossible times are wild if most are possible and lie far from them.
        (early, _, last_early), (possible, first, last), (late, first_late, _) = self._groups
        low = first if possible > early > 0 and first - last_early > apart else EARLIEST
        high = last if possible > late > 0 and first_late - last > apart else LATEST
        if early + possible + late <= _ROWS_THAT_CONFIRM:  # The rows are too few to judge by each other.
            for part in parts:
                is_future = (part.stamps > self._bounds[1]) & (late < _ROWS_THAT_CONFIRM)
                set_aside(part.take(is_future))
                yield part.take(~is_future)
            return

        held: list[StampedRows] = []  # the last rows, while they are too few to be sure of
        confirmed = EARLIEST - apart - 1  # the last stamp that was passed on
        for part in parts:
            is_possible = (low <= part.stamps) & (part.stamps <= high)
            set_aside(part.take(~is_possible))
            rows = StampedRows.joined([*held, part if is_possible.all() else part.take(is_possible)])
            if not len(rows.keys):
                continue
            groups = np.cumsum(np.diff(rows.stamps, prepend=confirmed) > apart)  # group 0 goes on from before
            is_sure = (groups == 0) | (np.bincount(groups)[groups] >= _ROWS_THAT_CONFIRM)
            if self._keeps_early_rows:
                is_sure |= (self._bounds[0] < rows.stamps) & (rows.stamps < sample[tail])
            is_held = ~is_sure & (groups == groups[-1])
            held = [rows.take(is_held)]
            set_aside(rows.take(~is_sure & ~is_held))
            if is_sure.any():
                confirmed = int(rows.stamps[is_sure][-1])
                yield rows if is_sure.all() else rows.take(is_sure)
        for rows in held:
            set_aside(rows)


class LiveJudge:
    """A judge of a live source's stamps. It holds back the rows after a jump until the next confirm it or come back."""

    def __init__(
        self, every: int | None, set_aside: SetAside, last: int | None = None, gap: int = 0, is_alone: bool = True
    ) -> None:
        """Start afresh, or go on from the ``state`` of an earlier judge, given as ``last`` and ``gap``.

        Unless it ``is_alone``, a LeapGuard follows. Then this host's clock, which may be wrong, rules out no future.
        """
        self._every, self._is_alone = every, is_alone
        self._set_aside = set_aside
        self._gaps: deque[int] = deque([gap] * _GAPS_REMEMBERED if gap else [], maxlen=_GAPS_REMEMBERED)
        self._last = last  # the stamp of the last row that was passed on
        self._held: list[StampedRows] = []  # Each item is one row that is held back.

    @property
    def state(self) -> tuple[int | None, int]:
        return self._last, _usual(np.array(self._gaps, np.int64))

    @property
    def held(self) -> int:
        return len(self._held)

    def filter(self, rows: StampedRows) -> list[StampedRows]:
        if self._last is not None and not self._held and len(rows.keys):
            steps = np.abs(np.diff(rows.stamps, prepend=self._last))
            if steps.max() <= self._far():
                self._gaps.extend(steps[-_GAPS_REMEMBERED:].tolist())
                self._last = int(rows.stamps[-1])
                return [rows]
        if len(rows.keys) > 1:
            half = len(rows.keys) // 2
            return self.filter(rows.take(slice(half))) + self.filter(rows.take(slice(half, None)))
        if not len(rows.keys):
            return []
        return self._take_first(rows) if self._last is None else self._take(rows, self._last)

    def finish(self) -> list[StampedRows]:
        passed = self._start() if self._last is None and self._held else []
        self._drop_held()
        return passed

    def _far(self) -> int:
        return far(np.array(self._gaps, np.int64), 0, self._every)

    def _take_first(self, row: StampedRows) -> list[StampedRows]:
        """Hold a source's first rows until two are near each other, since the very first may be wild too."""
        self._held.append(row)
        (earliest, latest) = possible_times()
        stamp = int(row.stamps[0])
        has_neighbour = any(abs(stamp - other.stamps[0]) <= self._far() for other in self._held[:-1])
        if has_neighbour and earliest < stamp < latest:
            return self._start(stamp)
        return self._start() if len(self._held) == _MOST_FIRST_ROWS else []

    def _start(self, trusted: int | None = None) -> list[StampedRows]:
        rows = StampedRows.joined(self._held)
        self._held = []
        stamps = np.sort(rows.stamps)
        if trusted is None:  # rows may come a day apart, say
            self._gaps.extend(np.sort(np.diff(stamps))[: len(stamps) // 2].tolist())
        self._last = int(stamps[len(stamps) // 2]) if trusted is None else trusted
        is_near = np.abs(rows.stamps - self._last) <= self._far()
        self._set_aside(rows.take(~is_near))
        return [rows.take(is_near)]

    def _take(self, row: StampedRows, last: int) -> list[StampedRows]:
        stamp = int(row.stamps[0])
        earliest, latest = possible_times() if self._is_alone else (_YEAR, LATEST)
        if abs(stamp - last) <= self._far():
            self._drop_held()
            return self.filter(row)
        if earliest < last < latest and not earliest < stamp < latest:
            self._set_aside(row)
            return []
        if self._held:
            jump, step = int(self._held[0].stamps[0]) - last, stamp - int(self._held[-1].stamps[0])
            if abs(step) > 2 * abs(jump) or (stamp > last) != (jump > 0):
                self._drop_held()
        self._held.append(row)
        if len(self._held) < _ROWS_THAT_CONFIRM:
            return []
        rows = StampedRows.joined(self._held)
        self._held = []
        self._last = stamp
        self._gaps.extend(np.abs(np.diff(rows.stamps)).tolist())
        return [rows]

    def _drop_held(self) -> None:
        for row in self._held:
            self._set_aside(row)
        self._held = []
