"""Sources whose chunks have stamps: a file's rows sorted by time, and a live source's as they come."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np

from distsparse.base.errors import InputError, LineError
from distsparse.sources.chunk import Chunk
from distsparse.sources.live.tally import Tally
from distsparse.sources.position import Bookmark
from distsparse.sources.source import Source, SourceFilter
from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.options import Timing, iso
from distsparse.sources.time.passes import LivePasses, RepeatedHours
from distsparse.sources.time.patterns import Parsed
from distsparse.sources.time.sorting import FILE, LINE, ROW, STAMP, Sorter, Spool, StampedRows, Stored
from distsparse.sources.time.spans import within
from distsparse.sources.time.stamps import StampReader
from distsparse.sources.time.wild import FileJudge, LiveJudge, possible_times
from distsparse.sources.time.zones import InUtc, in_utc

_MOST_TOLD = 10  # At most this many wild stamps get a warning each.
_STAMPS_THAT_SETTLE = 3  # This many good stamps settle how a live source writes them.


class StampedSource(SourceFilter):
    """A filter that gives each row its stamp. It leaves out and counts the rows whose stamps are missing or wild."""

    def __init__(self, source: Source, timing: Timing, notify: Callable[[str], None]) -> None:
        super().__init__(source)
        self._timing = timing
        self._zone = timing.zone()
        self._notify = notify
        self._files: dict[str, int] = {}  # Each file, known by its ``Chunk.where``, gets a number.
        self._rows_read = self._wild = 0
        self._has_told: set[str] = set()
        self.rows_an_interval = 1  # This estimates the most rows that one interval holds, if that is known ahead.
        self.last_stamp: int | None = None  # This estimates the source's last stamp, if that is known ahead.
        self.usual_gap = 0  # the usual time between a live source's stamps
        self.next_stamp: int | None = None  # A row with this stamp is held until the other sensors have got as far.
        self.skipped_to = 0  # This is the last line that was skipped for a wrong clock.
        self.see_rows: Callable[[Chunk], None] = lambda _: None  # This is called with each chunk that is given.
        self.carried: list[int] = []  # These columns may have last changed long before the other readings.
        self._carry: Callable[[Chunk], None] = lambda _: None
        self.quantities = 0  # Under --pivot, each row has a reading of at most one of the first so many columns.

    def passed(self) -> int | None:
        return None

    def rewind(self) -> None:
        """Note that the run's time has been set back."""

    def carry_early_rows(self, carry: Callable[[Chunk], None]) -> None:
        """Have ``carry`` called with a live source's rows that lie far before the others and have a carried reading."""
        self._carry = carry
        if isinstance(self._source, StampedSource):
            self._source.carry_early_rows(carry)

    def see_other_rows(self, chunk: Chunk) -> None:
        """Look at the rows of a long table's other sensors, which may show how its stamps are written."""

    def _rows(self, chunk: Chunk, parsed: Parsed) -> tuple[StampedRows, InUtc]:
        """Return the rows that have a stamp, and the two times that each stamp could mean."""
        count = len(chunk.values)
        keys = np.empty((count, 4), np.int64)
        keys[:, ROW] = np.arange(count) + self._rows_read + 1
        self._rows_read += count
        keys[:, FILE] = self._files.setdefault(chunk.where, len(self._files))
        keys[:, LINE] = chunk.numbers
        keys[:, STAMP] = parsed.stamps
        rows = StampedRows(keys, chunk.values)
        is_local = parsed.is_local
        if not parsed.is_valid.all():
            self._tell_once("missing", rows.take(~parsed.is_valid), "rows without a stamp, like this one, are skipped")
            self._leave_out(rows.take(~parsed.is_valid))
            rows, is_local = rows.take(parsed.is_valid), is_local[parsed.is_valid]
        written = np.ascontiguousarray(rows.stamps)
        if self._zone is UTC or not is_local.any():
            return rows, InUtc(written, written, written)
        times = InUtc(*(np.where(is_local, utc, written) for utc in in_utc(written, self._zone)))
        if (is_skipped := times.first > times.second).any():
            cure = "if the logger keeps one offset, start over, and give that to --timezone"
            text = f"clocks in {self._zone} skip this time; {cure}"
            self._tell_once("skipped", rows.take(is_skipped), text)
        rows.keys[:, STAMP] = times.first
        return rows, times

    def _set_aside(self, rows: StampedRows) -> None:
        for row in range(min(len(rows.keys), _MOST_TOLD - self._wild)):
            stamp = iso(int(rows.stamps[row]))
            self._notify(f"{self._place(rows, row)}: {stamp} is far from the other stamps, so this row is skipped")
        if self._wild <= _MOST_TOLD < self._wild + len(rows.keys):
            self._notify(f"{self.label}: more rows have such stamps; they are counted among those skipped")
        self._wild += len(rows.keys)
        self._leave_out(rows)

    def _leave_out(self, rows: StampedRows) -> None:
        self.set_aside += len(rows.keys)

    def _tell_once(self, kind: str, rows: StampedRows, text: str) -> None:
        if kind not in self._has_told:
            self._has_told.add(kind)
            self._notify(f"{self._place(rows, 0)}: {text}")

    def _place(self, rows: StampedRows, row: int) -> str:
        return f"{list(self._files)[rows.keys[row, FILE]]} {rows.keys[row, LINE]}"

    def _chunk(self, rows: StampedRows) -> Chunk:
        numbers = rows.keys[:, LINE if self.is_journaled else ROW]
        self.see_rows(chunk := Chunk(rows.values, numbers, f"{self.label}, row", (), rows.stamps))
        return chunk


class SortedFile(StampedSource):
    """A file whose rows are sorted by time.

    All rows are read before the first is given. ``watch`` is called meanwhile, and may raise to end that.
    """

    def __init__(
        self,
        source: Source,
        timing: Timing,
        notify: Callable[[str], None],
        stamps: StampReader,
        watch: Callable[[], None],
    ) -> None:
        super().__init__(source, timing, notify)
        self._stamps = stamps
        self._watch = watch
        self._spool = Spool(source.label)
        self._sorted: Iterator[StampedRows] | None = None

    def next_chunk(self, timeout: float) -> Chunk | None:
        if self._sorted is None:
            self._sorted = self._sort()
        rows = next(self._sorted, None)
        if rows is None:
            self.ended = True
            self._spool.close()
        return None if rows is None else self._chunk(rows)

    def expected_rows(self) -> int:
        return self._rows_read - self.set_aside

    def close(self) -> None:
        self._spool.close()
        super().close()

    def see_other_rows(self, chunk: Chunk) -> None:
        if self._stamps.may_be_in_doubt:
            self._stamps.read_forgiving(chunk, lambda _: True)  # A bad stamp is for its own sensor to refuse.

    def _sort(self) -> Iterator[StampedRows]:
        sorter = Sorter(self._spool)
        judge = FileJudge(self._timing, keeps_early_rows=bool(self.carried))
        repeated = RepeatedHours(self._timing, self._place, self._notify, self.quantities)
        for chunk, parsed in self._settled_chunks():
            rows = repeated.without(*self._rows(chunk, parsed))
            judge.see(rows.stamps)
            sorter.add(rows)
        if (held := repeated.rows()) is not None:
            judge.see(held.stamps)
            sorter.add(held)
        in_order = sorter.finish()
        if len(sorter.sample):
            self.last_stamp = judge.last
            if self._timing.every:
                ends = np.flatnonzero(np.diff(grid_of(self._timing).numbers(sorter.sample)))
                self.rows_an_interval = int(np.diff(ends, prepend=-1, append=len(sorter.sample) - 1).max())
        return judge.filter(in_order, sorter.sample, self._set_aside)

    def _settled_chunks(self) -> Iterator[tuple[Chunk, Parsed]]:
        """Yield each chunk with its stamps.

        Chunks wait on disk until a stamp shows whether the day or the month comes first.
        """
        waiting: list[tuple[str, list[Stored]]] = []
        while True:
            self._watch()
            chunk, parsed = self._source.next_chunk(0), None
            if chunk is not None:
                chunk, parsed = self._stamps.read_forgiving(chunk, self.forgive)
            while waiting and self._stamps.is_settled:
                where, stored = waiting.pop(0)
                values, numbers, *texts = map(self._spool.read, stored)
                earlier = Chunk(values, numbers, where, tuple(texts))
                if settled := self._stamps.read(earlier):
                    yield earlier, settled
            if chunk is None:
                break
            if parsed is None:
                arrays = (chunk.values, chunk.numbers, *chunk.texts)
                waiting.append((chunk.where, list(map(self._spool.write, arrays))))
            else:
                yield chunk, parsed
        if waiting:
            raise self._stamps.doubt()


class LiveByStamp(StampedSource):
    """A live source with --time. Its rows keep their order, but wait after a jump until later ones confirm it."""

    def __init__(self, source: Source, timing: Timing, notify: Callable[[str], None], stamps: StampReader) -> None:
        super().__init__(source, timing, notify)
        self._stamps = stamps
        self._passes = LivePasses()
        self._judge = self._new_judge()
        self._left_out = Tally()
        self._good_stamps = 0
        self._resumed_at = Bookmark("", 1, 0)

    def next_chunk(self, timeout: float) -> Chunk | None:
        passed: list[StampedRows] = []
        while not passed and (chunk := self._source.next_chunk(timeout)) is not None:
            timeout = 0
            for part in self._parsed(chunk):
                rows, times = self._rows(*part)
                rows.keys[:, STAMP] = self._passes.choose(times, rows.values, self.quantities)
                if merged := self._passes.merged:
                    self._notify(
                        f"{self._place(rows, merged[0])}: as clocks go back, this time comes twice, and both rows are "
                        "taken for the same moment; stamps in UTC or with their offset would keep them apart"
                    )
                is_old = rows.keys[:, LINE] <= self._resumed_at.last
                passed += [*self._as_judged_before(rows.take(is_old)), *self._judge.filter(rows.take(~is_old))]
        if not passed and self._source.ended:
            passed = self._judge.finish()
            self.ended = not passed
        self.held = self._judge.held
        self.usual_gap = self._judge.state[1]
        return self._chunk(StampedRows.joined(passed)) if passed else None

    def bookmark(self, first: int, last: int) -> Bookmark:
        set_aside = self._left_out.before(first)
        wild = tuple(stretch for stretch in self._left_out.stretches if stretch[0] <= last)
        stamp, gap = self._judge.state
        return replace(super().bookmark(first, last), set_aside=set_aside, wild=wild, stamp=stamp, gap=gap)

    def resume(self, bookmark: Bookmark) -> Bookmark:
        self._resumed_at = bookmark = super().resume(bookmark)
        self.set_aside, self._left_out = bookmark.set_aside, Tally(bookmark.set_aside)
        self._passes = LivePasses(bookmark.stamp)
        self._judge = self._new_judge(bookmark.stamp, bookmark.gap)
        return bookmark

    def _new_judge(self, last: int | None = None, gap: int = 0) -> LiveJudge:
        every = self._timing.every
        return LiveJudge(every, self._set_aside, last, gap, is_alone=not (every and self.is_journaled))

    def _parsed(self, chunk: Chunk) -> Iterator[tuple[Chunk, Parsed]]:
        """Yield the chunk in parts, each with its stamps, and without the rows whose bad stamps are forgiven.

        A device that has just started may write anything for a stamp. So until a few have been good, a stamp that
        does not fit shows only that the way of reading them is in doubt, and each row is tried by itself.
        """
        one_by_one = False
        while len(chunk.numbers):
            is_in_doubt = self._good_stamps < _STAMPS_THAT_SETTLE
            part = chunk
            if one_by_one and is_in_doubt:
                part = chunk.take(slice(1))
                self._stamps.choose_again()
            try:
                parsed = self._stamps.read(part)
            except LineError as error:
                if is_in_doubt and not one_by_one:
                    one_by_one = True
                elif self.forgive(error):
                    chunk = chunk.take(chunk.numbers != error.number)
                else:
                    raise
                continue
            if parsed is None:
                raise self._stamps.doubt()
            self._good_stamps += int((parsed.is_valid & (parsed.stamps > possible_times()[0])).sum())
            yield part, parsed
            chunk = chunk.take(slice(len(part.numbers), None))

    def _set_aside(self, rows: StampedRows) -> None:
        """Leave out wild rows. An early one with a carried reading gets no warning, since that is still in force."""
        is_early = (possible_times()[0] < rows.stamps) & (rows.stamps < (self._judge.state[0] or 0))
        is_carried = is_early & ~np.isnan(rows.values[:, self.carried]).all(axis=1)
        if is_carried.any():
            early = rows.take(is_carried).in_order()
            self._carry(Chunk(early.values, early.keys[:, LINE], self.label, (), early.stamps))
            self._leave_out(rows.take(is_carried))
        super()._set_aside(rows.take(~is_carried))

    def _as_judged_before(self, rows: StampedRows) -> list[StampedRows]:
        if not len(rows.keys):
            return []
        is_wild = within(self._resumed_at.wild, rows.keys[:, LINE])
        self._leave_out(rows.take(is_wild))
        return [] if is_wild.all() else [rows.take(~is_wild)]

    def _leave_out(self, rows: StampedRows) -> None:
        super()._leave_out(rows)
        for line in rows.keys[:, LINE].tolist() if self.is_journaled else ():
            self._left_out.add(line)


class LiveByArrival(StampedSource):
    """A live source without --time. Its chunks were stamped when they arrived."""

    _passed: int | None = None

    def next_chunk(self, timeout: float) -> Chunk | None:
        chunk = self._source.next_chunk(timeout)
        self.ended = self._source.ended
        if chunk is None:
            self._passed = self._source.passed() or self._passed
        else:
            self.see_rows(chunk)
        return chunk

    def passed(self) -> int | None:
        return self._passed


def stamped(
    source: Source,
    columns: Sequence[str],
    timing: Timing,
    missing: Sequence[str],
    notify: Callable[[str], None],
    watch: Callable[[], None] = lambda: None,
) -> StampedSource:
    """Wrap a source so that its rows have stamps.

    ``columns`` are those of --time, and ``missing`` the codes for gaps.
    """
    if not columns:
        if not source.live:
            raise InputError(f"{source.label}: --every needs --time for a file, to name the column with its stamps")
        return LiveByArrival(source, timing, notify)
    stamps = StampReader(columns, timing.time_format, missing, timing.zone())
    if source.live:
        return LiveByStamp(source, timing, notify, stamps)
    return SortedFile(source, timing, notify, stamps, watch)
