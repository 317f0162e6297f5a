"""A source's rows as instants of features and targets: lagged, without the incomplete ones, and counted."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.base.batch import Batch
from distsparse.base.clock import SYSTEM_CLOCK, Clock
from distsparse.base.errors import START_OVER, InputError
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Design
from distsparse.sources.lags import as_bytes, from_bytes, history_of, lagged, with_waves
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.predictable import NO_STAMP, Predictable
from distsparse.sources.ranges import Ranges
from distsparse.sources.source import Source
from distsparse.sources.time.spacing import Spacing

_ROWS_A_SKIP = 4096


class Batcher(ABC):
    """A batcher turns a source's rows into batches, and keeps count of how far they have been learned.

    A round has three steps. ``offer`` reads ahead, and says for how many instants there are rows. A peek gives
    them as a batch. ``advance`` drops those that were learned; after a fault that may be fewer.
    """

    def __init__(
        self, source: Source, design: Design, wait: float, clock: Clock, notify: Callable[[str], None]
    ) -> None:
        self._source, self._design, self._clock = source, design, clock
        self._notify = notify
        self.live, self.wait = source.live, wait
        self.position = Position()
        self.ranges = Ranges()  # They apply to the rows that are handed over, and not to the checksum.
        self.see_chunk: Callable[[Chunk], None] = lambda _: None  # This is called with each chunk that is read.
        self.were_complete = np.zeros(0, bool)  # This says of each row of the last peek whether it is in the batch.
        # Each row of the last peek has its stamp here, if the source has stamps. A mean has the start of its interval.
        self.peeked_stamps: Indices = np.zeros(0, np.int64)
        # Under --horizon, each row of the last batch has here the target of a horizon earlier, or NaN.
        self.earlier_targets: Values = np.zeros(0)
        # These are the features and targets of all rows of the last peek, and its instants' bounds among them.
        self._peeked_rows: tuple[Values, Values, Indices] = (np.zeros((0, 0)), np.zeros(0), np.zeros(1, np.int64))
        self._spacing = Spacing(design.cycles.timezone)
        self._has_checked_waves = False
        self._failure: InputError | None = None
        self._ever_seen = np.zeros(len(design.columns), bool)
        self._last_line = 0  # the journal's line of the last row that has been read

    @property
    def ended(self) -> bool:
        """Whether nothing is left to offer."""
        return self._source.ended and not self._buffered and self._failure is None

    @property
    def skipped(self) -> int:
        return self.position.skipped + self._source.set_aside

    @property
    def wrong_clock(self) -> int:
        """How many of the skipped rows have the stamps of a wrong clock."""
        return self._source.wrong_clock

    @property
    def awaits_verdict(self) -> bool:
        return self._source.awaits_verdict

    @property
    def never_seen(self) -> list[str]:
        """The columns that were missing in every row."""
        pairs = zip(self._design.columns, self._ever_seen, strict=True)
        return [name for name, seen in pairs if not seen and self.position.skipped]

    @property
    def waiting(self) -> int:
        """The rows that the source has given or holds back, and that have not been learned."""
        return self._buffered + self._source.held

    @property
    @abstractmethod
    def oldest_line(self) -> int | None:
        """The journal's line of the first row that waits here."""

    @property
    @abstractmethod
    def is_complex(self) -> bool: ...

    @property
    @abstractmethod
    def instants_left(self) -> int | None: ...

    @abstractmethod
    def check_start(self) -> None:
        """Raise now for a fault near the start of a file, before a run that cannot finish is begun."""

    @abstractmethod
    def offer(self, most: int) -> int | None:
        """Read ahead without waiting, and return for how many instants, up to ``most``, there are rows."""

    @abstractmethod
    def features_ahead(self) -> Values:
        """Return, for each row of the last peek, the features of the row that will come a horizon after it.

        Call this before ``advance``. It covers the incomplete rows too, as ``were_complete`` does, and has NaN for
        what is missing. The estimate after a row's instant, applied to that row of the result, is the forecast.
        Without --average, the waves of --cycles assume that rows go on coming at their usual gap.
        """

    def predictable(self, journal: str) -> Predictable:
        """Return the rows of the last peek that have all their features. Call this before ``advance``.

        ``journal`` is the id of a live source's journal.
        """
        features, targets, ends = self._peeked_rows
        instants = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
        ahead = self.features_ahead() if self._design.horizon else features[:, :0]
        arrays = *self._peeked_labels(), instants, features, targets, self.were_complete, ahead
        has_features = self.were_complete.copy()
        has_features[~self.were_complete] = ~np.isnan(features[~self.were_complete]).any(axis=1)
        return Predictable(*arrays, self.position.taken, journal).take(np.flatnonzero(has_features))

    @abstractmethod
    def _peeked_labels(self) -> tuple[Indices, Indices]:
        """Return the number and the stamp by which a prediction names each row of the last peek."""

    @abstractmethod
    def advance(self, instants: int) -> None:
        """Drop the first so many instants of the last peek, and move ``position`` past their rows."""

    @abstractmethod
    def seek(self, position: Position) -> None:
        """Go on from a checkpoint. A file is read again up to there, and must hold the same values."""

    @property
    @abstractmethod
    def _buffered(self) -> int: ...

    def close(self) -> None:
        self._source.close()

    def _next_chunk(self, timeout: float) -> Chunk | None:
        try:
            chunk = self._source.next_chunk(timeout)
        except InputError as error:  # It is raised once the rows before it are used up.
            self._failure = error
            return None
        if chunk is not None and len(chunk.numbers):
            self._last_line = int(chunk.numbers[-1])
            self.see_chunk(chunk)
        return chunk

    def _bookmark(self) -> Bookmark:
        return self._source.bookmark(self.oldest_line or self._last_line + 1, self._last_line)

    def _resume(self, position: Position) -> Bookmark | None:
        if position.bookmark is None or not self._source.is_journaled:
            return None
        bookmark = self._source.resume(position.bookmark)
        self._last_line = bookmark.first - 1
        self._spacing = Spacing(self._design.cycles.timezone, bookmark.gap)
        return bookmark

    def _stamps_ahead(self) -> Indices | None:
        """Return the stamps that are expected a horizon after the rows of the last peek, if --cycles needs them."""
        if not self._design.cycles.waves:
            return None
        self._spacing.add(self.peeked_stamps)
        return self._spacing.later(self.peeked_stamps, self._design.horizon)

    def _note_stamps(self, stamps: Indices) -> None:
        """Note the stamps of rows that are dropped. Warn once if their spacing makes waves of --cycles useless."""
        if not self._design.cycles.waves:
            return
        self._spacing.add(stamps)
        if not self._has_checked_waves and (self._spacing.is_full or self.ended):
            self._has_checked_waves = True
            if warning := self._spacing.aliasing_warning(self._design.cycles):
                self._notify(warning)

    def _note_seen(self, rows: Values) -> None:
        """Note which columns have a number in rows that are dropped."""
        if not self._ever_seen.all():
            self._ever_seen |= ~np.isnan(rows).all(axis=0)

    def _batch(self, features: Values, rows: Values, ends: Indices) -> tuple[Batch, NDArray[np.bool_]]:
        """Return the complete rows, and which those are. ``ends`` are the instants' bounds among all of them."""
        rest = rows[:, len(self._design.inputs) :]  # the target, and any weight
        usable = np.ones(len(rows), bool)
        for part in (features, rest):  # NumPy's ``any`` is slow along short rows.
            usable[np.flatnonzero(np.isnan(part)) // part.shape[1]] = False
        self.were_complete = usable
        self._peeked_rows = features, rest[:, 0], ends
        kept = np.flatnonzero(usable)
        features, rest = features.take(kept, axis=0), rest.take(kept, axis=0)
        return Batch(features, rest[:, 0].copy(), np.searchsorted(kept, ends), rest[:, 1:].real.flatten()), usable

    def _checked(self, position: Position, rows: str) -> Position:
        """Return the position that a file has been read up to again, or raise if it had other values then.

        The checksum of an earlier design cannot be compared here, so narrowing.py has done that.
        """
        if position.design is None and self.position.checksum != position.checksum:
            raise self._changed(f"its first {rows} differ from those learned")
        return replace(position, checksum=self.position.checksum, design=None)

    def _changed(self, how: str) -> InputError:
        return InputError(f"{self._source.label} has changed since the checkpoint: {how}; restore it, or {START_OVER}")


class RowBatcher(Batcher):
    """An instant is a fixed number of rows."""

    def __init__(
        self,
        source: Source,
        design: Design,
        rows_per_instant: int,
        wait: float,
        clock: Clock = SYSTEM_CLOCK,
        notify: Callable[[str], None] = lambda _: None,
    ) -> None:
        super().__init__(source, design, wait, clock, notify)
        self._rows_per_instant, self._history = rows_per_instant, history_of(design)
        # This holds the earlier rows that lags reach back to, and then the unlearned ones.
        self._rows: Values = np.full((self._history, len(design.columns)), np.nan)
        self._numbers: Indices = np.zeros(0, np.int64)  # the source's numbers for the unlearned rows
        self._stamps: Indices = np.zeros(0, np.int64)  # the stamps of the unlearned rows, if the source has any
        self._offered = 0  # the rows behind the last offer
        self._usable = np.zeros(0, bool)  # for each row of the last peek: whether it is complete
        self._waiting_since = math.inf  # A live source has lacked rows for an instant since then.

    @property
    def is_complex(self) -> bool:
        return bool(self._rows.dtype.kind == "c")

    @property
    def oldest_line(self) -> int | None:
        return int(self._numbers[0]) if len(self._numbers) and self._source.is_journaled else None

    @property
    def instants_left(self) -> int | None:
        """An estimate of the instants that the source still holds, or None if there is no telling."""
        rows = self._source.expected_rows()
        if rows is None:
            return None
        return max(math.ceil((rows - self.position.rows - self.position.skipped) / self._rows_per_instant), 0)

    def check_start(self) -> None:
        if not self.live:
            self._read(1)
            self._read(self._buffered + 1)
            if self._failure:
                raise self._failure

    def offer(self, most: int) -> int | None:
        """Return for how many instants, up to ``most``, this source has rows.

        None means that a live source lacks rows for an instant, and ``waits_until`` has not come. After
        that it offers what it has, and is not waited for again until it gives another row.
        """
        wanted = most * self._rows_per_instant
        self._read(wanted)
        if self.live and self._buffered < self._rows_per_instant and not self._source.ended:
            now = self._clock.now()
            self._waiting_since = min(self._waiting_since, now)
            if now < self.waits_until:
                return None
        if self._failure and self._buffered < wanted and (not self.live or self._buffered < self._rows_per_instant):
            raise self._failure
        self._offered = min(self._buffered, wanted)
        if self.live and self._offered > self._rows_per_instant:
            self._offered -= self._offered % self._rows_per_instant
        return math.ceil(self._offered / self._rows_per_instant)

    @property
    def waits_until(self) -> float:
        return self._waiting_since + self.wait

    def wait_again(self, seconds: float) -> None:
        """Give a live source whose ``wait`` is over this much more time, but never more than ``wait``."""
        self._waiting_since = max(self._waiting_since, self._clock.now() - max(self.wait - seconds, 0))

    def peek(self, instants: int) -> Batch:
        count = min(instants * self._rows_per_instant, self._offered)
        rows = self.ranges.applied(self._rows[: self._history + count])
        ends = np.minimum(np.arange(instants + 1) * min(self._rows_per_instant, count), count)
        self.peeked_stamps = self._stamps[:count]
        features = with_waves(lagged(rows, self._design), self._design, self.peeked_stamps)
        batch, self._usable = self._batch(features, rows[self._history :], ends)
        if horizon := self._design.horizon:
            self.earlier_targets = rows[self._history - horizon : -horizon, len(self._design.inputs)][self._usable]
        return batch

    def features_ahead(self) -> Values:
        rows = self.ranges.applied(self._rows[: self._history + len(self.were_complete)])
        return with_waves(lagged(rows, self._design, ahead=True), self._design, self._stamps_ahead())

    def _peeked_labels(self) -> tuple[Indices, Indices]:
        count = len(self.were_complete)
        is_sorted = self._design.time and not self.live  # Otherwise the source's numbers are lines, and not rows.
        numbers = self._numbers[:count] if is_sorted else self.position.taken + 1 + np.arange(count)
        return numbers, self.peeked_stamps if len(self.peeked_stamps) else np.full(count, NO_STAMP)

    def advance(self, instants: int) -> None:
        count = min(instants * self._rows_per_instant, len(self._usable))
        usable = int(self._usable[:count].sum())
        rows, skipped = self.position.rows + usable, self.position.skipped + count - usable
        self.position = Position(rows, skipped, self._drop(count), bookmark=self.position.bookmark)
        if count and self._source.is_journaled:
            bookmark = replace(self._bookmark(), history=as_bytes(self._rows[: self._history]))
            self.position = replace(self.position, bookmark=bookmark)
        self._usable, self._offered = self._usable[count:], self._offered - count
        if count:
            self._waiting_since = math.inf

    def seek(self, position: Position) -> None:
        if not self.live:
            left = position.rows + position.skipped
            while left:
                self._read(min(left, _ROWS_A_SKIP))
                if not (count := min(left, self._buffered)):
                    raise self._failure or self._changed(f"it is {left:,} rows shorter than what was learned")
                self.position, left = replace(self.position, checksum=self._drop(count)), left - count
            position = self._checked(position, f"{position.rows + position.skipped:,} rows")
        elif (bookmark := self._resume(position)) is not None:
            self._rows, position = from_bytes(bookmark.history, self._rows), replace(position, bookmark=bookmark)
            self._read_again(bookmark)
        self.position = position

    def _read_again(self, bookmark: Bookmark) -> None:
        """Read up to the bookmark's last row, so that no later bookmark falls short of it."""
        while self._last_line < bookmark.last and self._read(self._buffered + 1):
            pass

    @property
    def _buffered(self) -> int:
        return len(self._rows) - self._history

    def _read(self, wanted: int) -> bool:
        """Read until this many rows are buffered, or no more are there. Return whether there were any."""
        chunks, count = [self._rows], self._buffered
        numbers, stamps = [self._numbers], [self._stamps]
        while count < wanted and self._failure is None:
            if (chunk := self._next_chunk(0)) is None:
                break
            if not count:
                self._waiting_since = math.inf
            chunks.append(chunk.values)
            numbers.append(chunk.numbers)
            stamps.append(chunk.stamps)
            count += len(chunk.values)
        if len(chunks) > 1:
            self._rows, self._numbers, self._stamps = map(np.concatenate, (chunks, numbers, stamps))
        return len(chunks) > 1

    def _drop(self, count: int) -> int:
        """Drop the oldest buffered rows, and return the checksum of all rows so far, those included."""
        gone = self._rows[self._history : self._history + count]
        self._note_seen(gone)
        self._rows, self._numbers = self._rows[count:], self._numbers[count:]
        self._note_stamps(self._stamps[:count])
        self._stamps = self._stamps[count:]
        # A value must have the same bytes however it was read: always complex, missing as infinity, and no −0.
        values = gone + gone.dtype.type(0)
        values[np.isnan(values)] = np.inf
        return zlib.crc32(values.astype("<c16", "C").data, self.position.checksum) if count else self.position.checksum
