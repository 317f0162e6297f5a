"""A stamped source's rows as instants that are intervals of time, for --every."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.base.batch import Batch
from distsparse.base.clock import SYSTEM_CLOCK, Clock
from distsparse.sources.batcher import Batcher
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Design
from distsparse.sources.history import History
from distsparse.sources.position import Bookmark, Position, Spans
from distsparse.sources.time.features import GroupFeatures
from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.means import RowGroups
from distsparse.sources.time.options import SECOND, Timing, iso
from distsparse.sources.time.ordered import StampedSource
from distsparse.sources.time.spans import up_to, with_intervals, within
from distsparse.sources.time.upcoming import NEVER, Upcoming

_MOST_SPANS = 40
_MOST_GAPS_TO_FILL = 200  # under --average, a row is left out if it falls before so many gaps between means
_MOST_LIVE_CELLS = 1 << 20  # One call reads no more than this of a live source.
_LEAP_INTERVALS, _LEAP_GAPS = 10, 100  # a live stamp leaps if it is further than both beyond the one before


class _Peek(NamedTuple):
    """The groups of the last peek that have not been dropped yet. The arrays have an entry for each group."""

    groups: RowGroups
    values: Values
    instants: Indices  # These count from the first instant that has not been dropped.
    is_complete: NDArray[np.bool_]
    is_late: NDArray[np.bool_]


class IntervalBatcher(Batcher):
    """A batcher whose instants are intervals of time.

    Sensors have rows in different intervals, so after ``offer`` they agree on the instants: see ``upcoming``.

    A row whose interval is over goes into the next instant, with the weight that it would have had by then.
    """

    _source: StampedSource

    def __init__(
        self,
        source: StampedSource,
        design: Design,
        timing: Timing,
        forgetting: float,
        wait: float,
        notify: Callable[[str], None],
        clock: Clock = SYSTEM_CLOCK,
        see_means: Callable[[Values], None] = lambda _: None,
    ) -> None:
        super().__init__(source, design, wait, clock, notify)
        self._see_means = see_means
        self._grid, self._average = grid_of(timing), timing.average
        self.forgetting, self.history = forgetting, History()
        nothing = Chunk(np.empty((0, len(design.columns))), np.zeros(0, np.int64), "")
        self._waiting = RowGroups.of(nothing, self._grid, self._average, design)
        self._features = GroupFeatures(design, self._grid, self._average)
        source.carry_early_rows(self._carry_on)
        self._given = 0  # A live source has given so many rows, in this process and before.
        self._newest = -NEVER  # the latest interval that a row has been read for
        # These are the latest interval that a live source has moved on to, and the interval of its last row.
        self._moved_to = self._last_interval = -NEVER
        self._wanted = 1  # So many intervals are read ahead.
        self._is_full = False  # The last reading stopped because it had enough, and not for lack of rows.
        # Each item is a time, and the interval that the source had got to by then.
        self._passed: deque[tuple[float, int]] = deque([(-np.inf, -NEVER)])
        self._peek = _Peek(self._waiting, nothing.values, nothing.numbers, np.zeros(0, bool), np.zeros(0, bool))
        self._instants: Indices = np.zeros(0, np.int64)  # the intervals of the last peek's instants
        self._learned: Spans = ()  # the intervals that a Bookmark calls learned
        self._reached: int | None = None  # the last instant that was peeked at
        self._has_told_of_late_rows = self._has_told_of_leap = False

    @property
    def rows_an_instant(self) -> int:
        """An estimate of the most rows that one interval holds."""
        return 1 if self._average else self._source.rows_an_interval

    @property
    def is_complex(self) -> bool:
        return bool(self._waiting.sums.dtype.kind == "c")

    @property
    def waiting(self) -> int:
        return int(self._waiting.rows.sum()) + self._source.held

    @property
    def oldest_line(self) -> int | None:
        return int(self._waiting.numbers.min()) if self._buffered else None

    @property
    def instants_left(self) -> int | None:
        """An estimate of the intervals that are left, empty ones too, or None if there is no telling."""
        if self.ended:
            return 0
        last = self._source.last_stamp
        return None if last is None or self._reached is None else max(self._grid.number(last) - self._reached, 0)

    def check_start(self) -> None:
        if not self.live:
            self.offer(1)

    def offer(self, most: int) -> int:
        """Read ahead for this many intervals, and return in how many of them there are rows. It never waits."""
        self._wanted = most
        self._read(timeout=0)
        count = len(self._offered())
        if self._failure and not (self.live and count and self._offered()[0] < self._newest):
            raise self._failure
        return min(count, most)

    def upcoming(self) -> Upcoming:
        """Return what the last ``offer`` has found out about the next intervals."""
        offered, ended = self._offered(), self._source.ended
        unread = self._newest if self._is_full else NEVER
        if len(offered) > self._wanted:
            offered, unread = offered[: self._wanted], int(offered[self._wanted])
        passed, now = self._newest + 1 if ended else self._open, self._clock.now()
        if passed > self._passed[-1][1]:
            self._passed.append((now, passed))
        while len(self._passed) > 1 and self._passed[1][0] + self.wait <= now:
            self._passed.popleft()
        # Rows that wait for the other sensors to catch up must not keep those from doing so.
        held = -NEVER if self._source.next_stamp is None else self._grid.number(self._source.next_stamp)
        return Upcoming(offered.tolist(), unread, max(self._open, held) if self.live else NEVER, self._passed[0][1])

    def follow(self, last: int | None) -> None:
        """Note the run's last interval. If it and the stamps are back behind rows that were taken, forget those."""
        reached, last = self.position.last, -NEVER if last is None else last
        if not self.live or reached is None or reached <= last:
            return
        passed = self._source.passed()
        latest = self._last_interval if self._design.time else NEVER if passed is None else self._grid.number(passed)
        if latest >= reached:  # This source's stamps have gone on, so the rows that wait here are as right as ever.
            return
        self._source.rewind()
        is_wrong = self._waiting.intervals >= reached
        skipped = self.position.skipped + int(is_wrong.sum())
        self._waiting = self._waiting.take(~is_wrong)
        self._features = GroupFeatures(self._design, self._grid, self._average)
        self._newest = self._moved_to = max(last, latest)
        self._passed = deque([(-np.inf, -NEVER)])
        self._learned = up_to(self._learned, last + 1) if self._average else self._learned
        spans = up_to(self.position.spans, last + 1)
        self.position = replace(self.position, skipped=skipped, last=None if last == -NEVER else last, spans=spans)

    @property
    def first_waiting(self) -> int:
        """The earliest interval with a row that waits here, even if it is not offered yet."""
        return int(self._waiting.intervals[0]) if self._buffered else NEVER

    @property
    def has_more_to_read(self) -> bool:
        """Whether the next ``offer`` would read on, even if the source got no further row."""
        return self._is_full and self._failure is None and len(self._offered()) <= self._wanted

    @property
    def next_overdue_at(self) -> float:
        """When ``upcoming`` will give a later ``overdue``, as far as is known now."""
        return self._passed[1][0] + self.wait if len(self._passed) > 1 else math.inf

    def seconds_open(self, interval: int) -> float:
        """Return how long after the last ``offer`` this interval stays open, if rows are stamped when they arrive."""
        passed = self._source.passed()
        if passed is None or self._open > interval:
            return 0.0
        return (self._grid.start(interval + 1) - passed) / SECOND

    def listen(self, timeout: float) -> None:
        """Sleep until a pipe without a journal gives a row, or for ``timeout`` seconds."""
        if self._source.ended or self._is_full or self._failure:
            self._clock.sleep(timeout)
        else:
            self._read(timeout)

    def peek_at(self, instants: Indices, after: int | None) -> Batch:
        """Return the rows up to the last of these intervals. ``after`` is the interval of the instant before."""
        groups = self._waiting.take(slice(self._ready_count(until=int(instants[-1]) + 1)))
        values, stamps = self._features.values(groups), self._features.stamps(groups)
        at = np.searchsorted(instants, groups.intervals)
        ages = instants[at] - groups.intervals
        features = self._features.of(groups.intervals, values, stamps)
        self.peeked_stamps = stamps
        batch, usable = self._batch(features, values, np.searchsorted(at, np.arange(len(instants) + 1)))
        if self._design.horizon:
            self.earlier_targets = self._features.earlier_targets(groups.intervals, values)[usable]
        if ages.any() and (self.forgetting < 1 or self.history.forgettings):
            aged = self.history.ageing(self.forgetting, groups.intervals[usable], instants[at][usable])
            batch = batch._replace(weights=aged * batch.weights if len(batch.weights) else aged)
        is_late = (ages > 0) | (groups.intervals <= (-NEVER if after is None else after))
        self._peek = _Peek(groups, values, at, usable, is_late & self.live)
        self._instants, self._reached = instants, int(instants[-1])
        return batch._replace(stamps=instants)

    def features_ahead(self) -> Values:
        intervals = self._peek.groups.intervals
        stamps = self._grid.starts(intervals + self._design.horizon) if self._average else self._stamps_ahead()
        return self._features.of(intervals, self._peek.values, stamps, ahead=True)

    def _peeked_labels(self) -> tuple[Indices, Indices]:
        groups = self._peek.groups
        if self._average:
            return self.position.taken + 1 + np.arange(len(groups.rows)), self._grid.starts(groups.intervals + 1)
        return groups.arrivals if self.live else groups.numbers, groups.stamps

    def features_of_empty(self, intervals: Indices) -> Values:
        """Return the features of intervals that have no rows and lie after all that were taken. It needs --average."""
        return self._features.of_empty(intervals)

    def advance(self, instants: int) -> None:
        _, values, at, usable, is_late = self._peek
        count = int(np.searchsorted(at, instants))
        late, learned = int(self._waiting.rows[:count][is_late[:count]].sum()), int(usable[:count].sum())
        intervals = self._waiting.intervals[:count]
        spans = with_intervals(self.position.spans, intervals[usable[:count]], _MOST_SPANS)
        position = self._drop(count, values[:count])
        rest = self._waiting.take(slice(len(at) - count))
        self._peek = _Peek(rest, values[count:], at[count:] - instants, usable[count:], is_late[count:])
        rows, skipped = position.rows + learned, position.skipped + count - learned
        self.position = replace(position, rows=rows, skipped=skipped, late=position.late + late, spans=spans)
        if instants and self._source.is_journaled:
            if self._average:
                self._learned = with_intervals(self._learned, intervals, _MOST_GAPS_TO_FILL, keeps_latest=True)
            else:
                self._learned = ((-NEVER, int(self._instants[instants - 1]) + 1),)
            self._move_bookmark()
        self._instants = self._instants[instants:]

    def seek(self, position: Position) -> None:
        rest = None
        while not self.live and (left := position.read - self.position.read - int(self._waiting.rows.sum())):
            if (chunk := self._source.next_chunk(0)) is None:
                raise self._changed(f"it is {left:,} rows shorter than what was learned")
            self._add([chunk.take(slice(left))])
            rest = chunk.take(slice(left, None))
            self.position = self._drop(max(len(self._waiting.intervals) - 1, 0))  # the last may not be complete
        if not self.live:
            self.position = self._drop(len(self._waiting.intervals))
            position = self._checked(position, f"{position.read:,} rows in order of time")
        self.position, self._given = position, position.taken
        if rest is not None:
            self._add([rest])
        if (bookmark := self._resume(position)) is not None:
            self._read_again(bookmark)

    def _read_again(self, bookmark: Bookmark) -> None:
        """Read the rows up to the bookmark's last, but for those that have been learned."""
        self.position, self._learned = replace(self.position, bookmark=bookmark), bookmark.learned
        self._features.resume(bookmark)
        self._newest = -NEVER if self.position.last is None else self.position.last
        self._moved_to = self._last_interval = self._newest
        places, read = [], 0  # These are the unlearned rows' places among all that are read, and the count of those.
        while self._last_line < bookmark.last and (chunk := self._next_chunk(0)) is not None:
            is_learned = (chunk.numbers <= bookmark.last) & within(bookmark.learned, self._grid.numbers(chunk.stamps))
            places.append(read + np.flatnonzero(~is_learned))
            read += len(is_learned)
            self._add([chunk.take(~is_learned)])
        if not self._average and self._buffered:
            # The rows that were left out have had numbers too, so those that wait get back the ones that they had.
            first = self._given - read + 1
            arrivals = first + np.concatenate(places)[self._waiting.arrivals - self.position.taken - 1]
            self._waiting = self._waiting._replace(arrivals=arrivals)

    def _move_bookmark(self) -> None:
        bookmark = replace(self._features.noted_in(self._bookmark()), learned=self._learned)
        self.position = replace(self.position, bookmark=bookmark)

    def take_all(self) -> tuple[Indices, Values, Values]:
        """Hand over the intervals, features and columns of all that ``offer`` has found, incomplete or not."""
        groups = self._waiting.take(slice(self._ready_count(until=NEVER)))
        values = self._features.values(groups)
        features = self._features.of(groups.intervals, values, self._features.stamps(groups))
        self.position = self._drop(len(values), values)
        return groups.intervals, features, values

    @property
    def _buffered(self) -> int:
        return len(self._waiting.intervals)

    @property
    def _open(self) -> int:
        """The first interval that may get more rows."""
        if self._source.ended:
            return NEVER
        passed, reached = self._source.passed(), self._moved_to if self.live and self._design.time else self._newest
        return reached if passed is None else max(reached, self._grid.number(passed))

    def _ready_count(self, until: int) -> int:
        """Count the groups before ``until`` that may be learned.

        Only a live source's single rows may be learned while their interval is open.
        """
        end = until if self.live and not self._average else min(until, self._open)
        return int(np.searchsorted(self._waiting.intervals, end))

    def _offered(self) -> Indices:
        intervals: Indices = self._waiting.intervals[: self._ready_count(until=NEVER)]
        if self._average or not len(intervals):
            return intervals
        return intervals.compress(np.append(True, np.diff(intervals) != 0))

    def _read(self, timeout: float) -> None:
        if self._average:
            self._add_as_they_come(self._chunks_ahead(timeout))
        elif chunks := list(self._chunks_ahead(timeout)):
            self._add(chunks)
        if self._source.skipped_to > self._last_line:  # The journal must not fill up with rows that are skipped.
            self._last_line = self._source.skipped_to
            if not self._buffered:
                self._move_bookmark()

    def _chunks_ahead(self, timeout: float) -> Iterator[Chunk]:
        """Yield chunks until there are rows for the intervals that are wanted, or the source has no more for now."""
        # The last interval may not be complete, so it takes one more than are wanted.
        count = len(self._offered()) if self._buffered else 0
        newest, cells = self._newest, 0
        self._is_full = True
        while count <= self._wanted and self._failure is None and not (self.live and cells > _MOST_LIVE_CELLS):
            if (chunk := self._next_chunk(0 if cells else timeout)) is None:
                self._is_full = False
                break
            intervals = np.maximum.accumulate(np.append(newest, self._grid.numbers(chunk.stamps)))
            count, newest = count + int(np.count_nonzero(np.diff(intervals))), int(intervals[-1])
            cells += chunk.values.size + 1
            yield chunk
        self._is_full &= not self._source.ended

    def _add_as_they_come(self, chunks: Iterator[Chunk]) -> None:
        """Average each chunk before the next is read, since an interval may have any number of rows."""
        # A file's finished means lie here meanwhile, so that not every chunk copies them.
        finished: list[RowGroups] = []
        try:
            for k, chunk in enumerate(chunks):
                if k and not self.live:
                    finished.append(self._waiting.take(slice(-1)))
                    self._waiting = self._waiting.take(slice(-1, None))
                self._add([chunk])
        finally:
            if finished:
                self._waiting = RowGroups.merged([*finished, self._waiting], self._average)

    def _add(self, chunks: list[Chunk]) -> None:
        late = self.position.late
        if self.live and self._design.time:
            self._move_on(np.concatenate([chunk.stamps for chunk in chunks]))
        parts = []
        for chunk in chunks:
            groups = RowGroups.of(chunk, self._grid, self._average, self._design, self.ranges, self._given)
            parts.append(self._without_late_rows(groups))
            self._given += len(chunk.values)
        self._waiting = RowGroups.merged([self._waiting, *parts], self._average)
        if self._buffered:
            self._newest = max(self._newest, int(self._waiting.intervals[-1]))
        if self.position.late > late and self._source.is_journaled:
            self._move_bookmark()

    def _carry_on(self, chunk: Chunk) -> None:
        """Keep the carried readings of these rows in force, though the rows give no mean."""
        self._features.carry_on(RowGroups.of(chunk, self._grid, self._average, self._design, self.ranges))

    def _move_on(self, stamps: Indices) -> None:
        """Note how far a live source has come.

        A leap counts only with the next row. One wrong stamp would otherwise close all intervals up to its own.
        """
        leap = max(_LEAP_INTERVALS, _LEAP_GAPS * self._source.usual_gap // self._grid.length)
        intervals = np.append(self._last_interval, self._grid.numbers(stamps))
        before, after = intervals[:-1], intervals[1:]
        self._moved_to = int(np.where(after > before + leap, before, after).max(initial=self._moved_to))
        self._last_interval = int(intervals[-1])
        if len(ahead := before[before > self._moved_to + leap]) and not self._has_told_of_leap:
            self._has_told_of_leap = True
            start = iso(self._grid.start(int(ahead[0])))
            self._notify(
                f"{self._source.label}: a row for the interval from {start} is far ahead of "
                "those around it; such rows wait until their interval comes"
            )

    def _without_late_rows(self, groups: RowGroups) -> RowGroups:
        """Leave out and count the rows whose interval's mean has been learned, since that cannot be changed."""
        position = self.position
        if not self._average or position.last is None:
            return groups
        if self._source.is_journaled:
            is_late = within(self._learned, groups.intervals)
        else:
            is_late = groups.intervals <= position.last
        if not is_late.any():
            return groups
        if not self._has_told_of_late_rows:
            self._has_told_of_late_rows = True
            start = iso(self._grid.start(int(groups.intervals[is_late][0])))
            self._notify(
                f"{self._source.label}: rows for the interval from {start} came after its mean was "
                "learned; such rows are left out, and counted as late"
            )
        late = groups.take(is_late)
        self._features.carry_on(late)
        self.position = replace(_after(position, late), late=position.late + int(late.rows.sum()), last=position.last)
        return groups.take(~is_late)

    def _drop(self, count: int, values: Values | None = None) -> Position:
        """Drop the oldest groups, and return the position after them. ``values`` are their rows, if those are known."""
        gone, self._waiting = self._waiting.take(slice(count)), self._waiting.take(slice(count, None))
        if not count:
            return self.position
        values = self._features.values(gone) if values is None else values
        self._features.add(gone, values)
        self._note_stamps(self._features.stamps(gone))
        if self._average:
            self._see_means(values)
        self._note_seen(values)
        return _after(self.position, gone)


def _after(position: Position, groups: RowGroups) -> Position:
    """Return the position once these groups have been read too."""
    checksum = (position.checksum + int(groups.checksums.sum())) % 2**63
    last = int(groups.intervals[-1]) if position.last is None else max(position.last, int(groups.intervals[-1]))
    return replace(position, read=position.read + int(groups.rows.sum()), checksum=checksum, last=last)
