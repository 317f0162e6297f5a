"""Holding back a live source's rows after a leap of its stamps, until the coordinator has judged that leap.

One sensor cannot tell a wrong clock from a true gap in its data. The coordinator can, since it hears all sensors and
knows their hosts' clocks; nodes/coordinator/leaps.py has its rules. A step is no leap if that much time has passed.

Two rules need no coordinator, and so also hold without this guard. Before it, wild.py sets aside one or two stamps far
from the rest. After it, intervals.py keeps one row that is ahead by less than a leap from closing the intervals before.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices
from distsparse.base.clock import Clock
from distsparse.sources.chunk import CHUNK_CELLS, Chunk
from distsparse.sources.live.tally import Tally
from distsparse.sources.position import Bookmark
from distsparse.sources.time.options import DAY, SECOND, Timing, iso
from distsparse.sources.time.ordered import StampedSource
from distsparse.sources.time.spans import within
from distsparse.sources.time.wild import far

Action = Literal["believe", "wait", "skip"]

_USUAL_GAPS = 4  # A step of up to so many of the source's usual gaps is no leap.
_FEWEST_GAPS, _GAPS_REMEMBERED = 3, 8  # The usual length of a replay's long gaps is taken from so many of the latest.
_MOST_HELD_CELLS = 16 * CHUNK_CELLS  # Further rows stay in the journal, unread.
_NO_LINE = 0  # A row with this number stands for a reading of the clock that stamps rows on arrival.
_DRIFT = 0.01  # Stamps that gain more than this share on real time are those of a backlog, a replay or a simulation.
_RACING_SECONDS = 5.0  # They count as racing for so long after that.
_STEADY_SECONDS = 600.0  # After so long without racing, they show how far the clock that stamps them is ahead.
_SECONDS_BETWEEN_FALLS = 60.0  # Rows that are often out of order have the clocks read no more often than this.
_MOST_TOLD_A_DAY = 10  # A clock that keeps going wrong gets no more warnings than this.


def tolerance_of(every: int | None, forgetting: float) -> int:
    """Return by how much clocks may disagree in a run. A clock this far ahead costs the other rows little weight."""
    half_life = math.inf if every is None or forgetting >= 1 else every * math.log(0.5) / math.log(forgetting)
    return max(2 * (every or 0), round(min(max(half_life / 4, 10 * SECOND), 300 * SECOND)))


class Leap(NamedTuple):
    """A leap that is not believed so far. A source's first stamp counts as one."""

    number: int  # The process counts its leaps, so that a verdict cannot be taken for that of a later one.
    stamp: int  # This is the first stamp that is held, or else the last that was skipped.
    age: int  # That stamp was read so many microseconds ago.
    is_skipped: bool  # The last verdict was "skip".
    has_returned: bool  # The stamps have come back to where they were.
    is_far: bool  # The leap is too long for rows that are merely out of order.
    is_step: bool  # Stamps of arrival have gone back, at the leap or after it. Only a clock that is set does that.
    fills_journal: bool = False  # The journal is full, so the source is not read until the held rows are gone.


class SourceTime(NamedTuple):
    """Where a live source's stamps stand. All times are microseconds."""

    newest: int | None  # This is the greatest stamp that has been believed.
    latest: int | None  # This is the stamp of the last row that has been believed.
    silence: int  # The newest stamp was read so long ago.
    lead: int  # The stamps are usually this far ahead of the hosts' clocks, as local times may be.
    tolerance: int  # A step of up to this is no leap.
    has_ended: bool
    leap: Leap | None
    is_racing: bool = False  # The stamps have just gone faster than real time, as when a backlog is read.


class Verdict(NamedTuple):
    """What becomes of the rows of a leap. After "wait", they are still held, but hold up no other sensor."""

    number: int  # This is the leap's number.
    action: Action
    until: int = 0  # No later leap up to this stamp needs a verdict.
    lead: int = 0  # After "believe", this becomes the source's ``SourceTime.lead``.


@dataclass
class _Stretch:
    """The rows from a leap up to the next one."""

    stamp: int  # These two are those of ``Leap``.
    read_at: float
    last: int  # This is the stamp of its last row, which was read at ``last_read_at``.
    last_read_at: float
    held: list[Chunk] = field(default_factory=list)
    cells: int = 0  # The held rows have so many cells.
    action: Action | None = None
    is_over: bool = False  # A further leap has ended it.
    has_returned: bool = False
    skipped: int = 0
    first_skipped: str = ""  # This is the line and the stamp of the first skipped row, for the message.


class _Pace:
    """A watch on whether a source's newest stamp goes faster than real time. Moments are monotonic seconds."""

    def __init__(self) -> None:
        self.raced_at = -math.inf
        self.steady_seconds = 0.0  # The stamps have come for so long since they last raced.
        self._steady_since = math.inf
        self._mark: tuple[int, float] | None = None  # Any gain is counted from this stamp and its moment.

    def add(self, before: int, newest: int, now: float, tolerance: int) -> None:
        """Note that the newest stamp has gone on from ``before``."""
        stamp, moment = self._mark = self._mark or (before, now)
        gain = newest - stamp - (now - moment) * (1 + _DRIFT) * SECOND
        if gain > tolerance:
            self.raced_at = self._steady_since = now
        if not 0 < gain <= tolerance:
            self._mark = newest, now
        self._steady_since = min(self._steady_since, now)
        self.steady_seconds = now - self._steady_since


class LeapGuard(StampedSource):
    """A filter that gives rows in their order, and so none after a leap until ``take`` has been given its verdict."""

    _source: StampedSource

    def __init__(
        self,
        source: StampedSource,
        timing: Timing,
        by_arrival: bool,
        notify: Callable[[str], None],
        clock: Clock,
        is_journal_full: Callable[[], bool] = lambda: False,
    ) -> None:
        """Guard a journaled source. ``by_arrival`` says that this host's clock stamps its rows."""
        super().__init__(source, timing, notify)
        self._by_arrival, self._clock, self._is_journal_full = by_arrival, clock, is_journal_full
        self.tolerance = tolerance_of(timing.every, 1.0)
        self._newest: int | None = None  # The next five are those of ``SourceTime`` and ``Verdict``.
        self._latest: int | None = None
        self._newest_at = self._latest_at = clock.now()
        self._lead = 0
        self._until: int | None = None
        self._leaps = 0
        self._stretch: _Stretch | None = None
        self._unjudged: Chunk | None = None  # These rows have been read, and follow the stretch.
        self._passed: int | None = None  # Rows that are stamped on arrival have all been given up to this stamp.
        self._skipped = Tally()
        self._resumed_at = Bookmark("", 1, 0)
        self._pace = _Pace()
        self._present: int | None = None  # The coordinator has last given this as the time that most hosts keep.
        self._long_gaps: deque[int] = deque(maxlen=_GAPS_REMEMBERED)  # These are the lengths of believed leaps.
        # The stamps last fell far behind the newest one, which was this, at this moment.
        self._last_fall: tuple[int | None, float] = None, -math.inf
        self._told_at: deque[float] = deque(maxlen=_MOST_TOLD_A_DAY)  # The last warnings were given at these moments.

    @property
    def state(self) -> tuple[object, ...]:
        """A value that changes whenever the coordinator should look at ``time`` again."""
        stretch = self._stretch
        return self._leaps, stretch and (stretch.is_over, self._source.ended, self._fills_journal), self._last_fall

    def time(self) -> SourceTime:
        """Return what the coordinator needs to know in order to judge this source's leaps, and those of others."""
        leap = None
        if (stretch := self._stretch) is not None and stretch.action != "believe":
            age, is_far = self._since(stretch.read_at), self._is_far(stretch.stamp, self._newest or stretch.last)
            is_step = self._by_arrival and (stretch.has_returned or stretch.stamp < (self._newest or stretch.stamp))
            is_skipped, has_returned = stretch.action == "skip", stretch.has_returned
            leap = Leap(self._leaps, stretch.stamp, age, is_skipped, has_returned, is_far, is_step, self._fills_journal)
        silence, has_ended = self._since(self._newest_at), self._source.ended
        return SourceTime(self._newest, self._latest, silence, self._lead, self._step, has_ended, leap, self._is_racing)

    def take_present(self, present: int) -> None:
        """Note the time that most hosts keep, and the stamps' lead over it if they go at the pace of real time.

        A clock that has drifted would otherwise pass for a fast simulation, whose leaps are judged more leniently.
        """
        self._present = present
        if self._newest is not None and self._pace.steady_seconds >= _STEADY_SECONDS:
            self._lead = max(self._newest + self._since(self._newest_at) - present, 0)

    def take(self, verdict: Verdict) -> None:
        """Note a verdict, which the next call of ``next_chunk`` carries out."""
        if self._stretch is None or verdict.number != self._leaps or self._stretch.action == "believe":
            return
        self._stretch.action = verdict.action
        if verdict.action == "believe":
            self._until, self._lead = verdict.until, verdict.lead

    def next_chunk(self, timeout: float) -> Chunk | None:
        while (given := self._carry_out_verdict()) is None and (chunk := self._next_unjudged()) is not None:
            if self._stretch is not None:
                self._follow(self._stretch, chunk)
            elif (given := self._up_to_leap(chunk)) is not None:
                break
            if chunk.numbers[-1] == _NO_LINE and self._unjudged is None:  # The source has no further row for now.
                given = self._carry_out_verdict()
                break
        self._update_counts()
        if given is not None:
            self.see_rows(given)
        return given

    def passed(self) -> int | None:
        if self._stretch is None or self._stretch.action != "skip" or self._newest is None:
            return self._passed
        # The last good row's interval ends in time. Under --average it would else stay open, and fill the journal.
        return self._newest + min(self._since(self._newest_at), self._timing.every or 0)

    def rewind(self) -> None:
        # If no right row has come yet, the next one is judged as a first stamp is.
        self._newest = self._latest = self._latest if self._has_fallen else None
        self._newest_at = self._latest_at
        self._until, self._lead, self._pace = None, 0, _Pace()

    def bookmark(self, first: int, last: int) -> Bookmark:
        before = self._skipped.before(first)
        lines = tuple(stretch for stretch in self._skipped.stretches if stretch[0] <= last)
        bookmark = self._source.bookmark(first, last)
        return replace(bookmark, stamp=self._latest, lead=self._lead, wrong_clock=before, wrong_clock_lines=lines)

    def resume(self, bookmark: Bookmark) -> Bookmark:
        self._resumed_at = bookmark = self._source.resume(bookmark)
        self._skipped = Tally(bookmark.wrong_clock)
        self._newest = self._latest = bookmark.stamp
        self._lead = DAY if bookmark.lead is None else bookmark.lead  # Earlier releases believed up to a day ahead.
        self._update_counts()
        return bookmark

    @property
    def _step(self) -> int:
        """The longest step that is no leap, beyond the time that has passed."""
        return max(self.tolerance, _USUAL_GAPS * self._source.usual_gap)

    @property
    def _fills_journal(self) -> bool:
        return self._stretch is not None and self._stretch.action in (None, "wait") and self._is_journal_full()

    @property
    def _is_racing(self) -> bool:
        return self._clock.now() < self._pace.raced_at + _RACING_SECONDS

    @property
    def _has_fallen(self) -> bool:
        """Whether the last row's stamp is well before the newest one."""
        return self._newest is not None and self._latest is not None and self._latest < self._newest - self._step

    def _since(self, moment: float) -> int:
        return round((self._clock.now() - moment) * SECOND)

    def _is_far(self, stamp: int, other: int | None) -> bool:
        return other is not None and abs(stamp - other) > far(np.array([self.usual_gap]), 0, self._timing.every)

    def _update_counts(self) -> None:
        """Bring the attributes that the batcher reads up to date."""
        stretch, source = self._stretch, self._source
        unsettled = [*(stretch.held if stretch else ()), *([] if self._unjudged is None else [self._unjudged])]
        self.held = source.held + sum(int(np.count_nonzero(chunk.numbers)) for chunk in unsettled)
        self.wrong_clock = self._skipped.total
        self.set_aside = source.set_aside + self.wrong_clock
        self.usual_gap = source.usual_gap
        self.awaits_verdict = stretch is not None and stretch.action != "skip"
        self.next_stamp = stretch.stamp if stretch and stretch.action == "wait" else None
        self.ended = source.ended and not self.held
        if self.ended and stretch:
            self._end_stretch(stretch)

    def _next_unjudged(self) -> Chunk | None:
        """Return the next rows, or else a reading of the clock that stamps them. None may also mean "not yet"."""
        if (stretch := self._stretch) is not None and (stretch.is_over or stretch.cells > _MOST_HELD_CELLS):
            return None
        chunk, self._unjudged = self._unjudged, None
        while chunk is None or not len(chunk.numbers):
            if (chunk := self._source.next_chunk(0)) is None:
                if (passed := self._source.passed()) is None or self._source.ended:
                    return None
                return Chunk(np.empty((1, 0)), np.array([_NO_LINE]), "", (), np.array([passed]))
        return chunk

    def _up_to_leap(self, chunk: Chunk) -> Chunk | None:
        """Return the chunk's rows before its first leap, and begin a stretch with the others."""
        if chunk.numbers[0] != _NO_LINE and (count := _first(chunk.numbers > self._resumed_at.last)):
            self._unjudged = chunk.take(slice(count, None)) if count < len(chunk.numbers) else None
            return self._as_judged_before(chunk.take(slice(count)))
        stamps, count = chunk.stamps, 0
        if self._newest is not None:
            before = np.maximum.accumulate(np.append(self._newest, stamps[:-1]))
            allowed = np.maximum(before, self._newest + self._since(self._newest_at)) + self._step
            is_leap = stamps > (allowed if self._until is None else np.maximum(allowed, self._until))
            if is_leap.any():
                is_leap &= ~self._follow_usual_gaps(stamps, before)
            # A row with a stamp of its own may be late. A stamp of arrival only goes back with its clock.
            count = _first(is_leap | (stamps < before - self._step) if self._by_arrival else is_leap)
        if count < len(stamps):
            stamp, now = int(stamps[count]), self._clock.now()
            self._leaps += 1
            self._stretch, self._unjudged = _Stretch(stamp, now, stamp, now), chunk.take(slice(count, None))
        return self._believe([chunk.take(slice(count))]) if count else None

    def _follow_usual_gaps(self, stamps: Indices, before: Indices) -> NDArray[np.bool_]:
        """Return which stamps follow a gap like those that this backlog, replay or simulation has had so far.

        Rows that come in bursts have thousands of such gaps, and a verdict on each would take longer than the learning.
        ``before`` has the newest stamp before each.
        """
        if len(self._long_gaps) < _FEWEST_GAPS or self._present is None or not self._is_racing:
            return np.zeros(len(stamps), bool)
        is_usual = stamps - before <= _USUAL_GAPS * statistics.median_low(self._long_gaps)
        is_past, is_simulated = stamps <= self._present + self._lead, before > self._present + DAY
        return np.asarray(is_usual & (is_past | is_simulated))

    def _as_judged_before(self, chunk: Chunk) -> Chunk | None:
        """Return those of the rows that were not skipped when they were read before the checkpoint."""
        is_wrong = within(self._resumed_at.wrong_clock_lines, chunk.numbers)
        self._count_skipped(chunk.numbers[is_wrong])
        return None if is_wrong.all() else chunk.take(~is_wrong)

    def _follow(self, stretch: _Stretch, chunk: Chunk) -> None:
        """Add the chunk's rows to the stretch, up to any further leap."""
        stamps = chunk.stamps
        steps = np.diff(stamps, prepend=stretch.last)
        count = _first((steps < -self._step) | (steps > self._step + self._since(stretch.last_read_at)))
        if count:
            stretch.last, stretch.last_read_at = int(stamps[count - 1]), self._clock.now()
            if stretch.held and stretch.held[-1].numbers[0] == _NO_LINE:
                stretch.held.pop()
            stretch.held.append(chunk.take(slice(count)))
            stretch.cells += count * chunk.values.shape[1]
        if count < len(stamps):
            stamp, newest = int(stamps[count]), self._newest
            stretch.is_over, self._unjudged = True, chunk.take(slice(count, None))
            if newest is None:
                stretch.has_returned, stretch.last = stamp < stretch.last, stamp
            else:
                stretch.has_returned = abs(stamp - newest) < abs(stamp - stretch.stamp)

    def _carry_out_verdict(self) -> Chunk | None:
        """Return the held rows if they are believed, and drop them if they are skipped."""
        if (stretch := self._stretch) is None or stretch.action not in ("believe", "skip"):
            return None
        held, stretch.held, stretch.cells = stretch.held, [], 0
        if stretch.action == "believe":
            self._end_stretch(stretch)
            if self._newest is not None and stretch.stamp > self._newest:
                self._long_gaps.append(stretch.stamp - self._newest)
                self._pace.add(self._newest, stretch.stamp, self._clock.now(), self._step)
            if self._by_arrival or self._newest is None or not held:
                self._newest, self._newest_at = stretch.stamp, stretch.read_at
            return self._believe(held) if held else None
        for chunk in held:
            stretch.stamp, stretch.read_at = int(chunk.stamps[-1]), stretch.last_read_at
            if chunk.numbers[0] != _NO_LINE:
                first = f"line {chunk.numbers[0]} on, stamped {iso(int(chunk.stamps[0]))} and later"
                stretch.first_skipped = stretch.first_skipped or first
                stretch.skipped += len(chunk.numbers)
                self._count_skipped(chunk.numbers)
        if stretch.is_over:
            self._end_stretch(stretch)
        return None

    def _believe(self, chunks: list[Chunk]) -> Chunk | None:
        """Note how far these chunks go, and return their rows."""
        newest, self._latest = max(int(chunk.stamps.max()) for chunk in chunks), int(chunks[-1].stamps[-1])
        now = self._latest_at = self._clock.now()
        if self._newest is None or newest > self._newest:
            self._pace.add(self._newest or newest, newest, now, self._step)
            self._newest, self._newest_at = newest, now
        # If all sensors' stamps have fallen back, the run is frozen. Only the coordinator can tell.
        fell_from, fell_at = self._last_fall
        if self._has_fallen and self._newest != fell_from and now >= fell_at + _SECONDS_BETWEEN_FALLS:
            self._last_fall = self._newest, now
        if chunks[-1].numbers[0] == _NO_LINE:
            self._passed = self._latest
        if len(chunks := [chunk for chunk in chunks if chunk.numbers[0] != _NO_LINE]) < 2:
            return chunks[0] if chunks else None
        values, numbers, _, _, stamps = zip(*chunks, strict=True)
        return Chunk(np.concatenate(values), np.concatenate(numbers), chunks[0].where, (), np.concatenate(stamps))

    def _count_skipped(self, lines: Indices) -> None:
        for line in lines.tolist():
            self._skipped.add(line)
            self.skipped_to = line

    def _end_stretch(self, stretch: _Stretch) -> None:
        self._stretch = None
        if not stretch.skipped or self._has_told_enough:
            return
        self._told_at.append(self._clock.now())
        rows = "1 row was" if stretch.skipped == 1 else f"{stretch.skipped:,} rows were"
        further = "; for up to a day, further such rows are only counted" if self._has_told_enough else ""
        self._notify(f"{self.label}: {rows} skipped for a wrong clock, from {stretch.first_skipped}{further}")

    @property
    def _has_told_enough(self) -> bool:
        return len(self._told_at) == _MOST_TOLD_A_DAY and self._since(self._told_at[0]) < DAY


def _first(flags: NDArray[np.bool_]) -> int:
    """Return the index of the first flag that is set, or else their number."""
    return int(flags.argmax()) if flags.any() else len(flags)
