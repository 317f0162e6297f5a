"""The next lines of a journal, held in memory while they are parsed."""

from collections import deque

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.sources.live.entries import CUT, STARTS_STREAM
from distsparse.sources.live.journal import Cursor, Journal
from distsparse.sources.live.tally import Tally
from distsparse.sources.time.options import SECOND

_BYTES_AT_ONCE = 1 << 18


class Pending:
    """Lines that were read from a journal and follow each other directly, in one stream.

    ``text`` has those from the number ``first`` up to ``end``.
    """

    def __init__(self, journal: Journal, first: int, lost: int) -> None:
        self._journal = journal
        self._cursor = Cursor(journal, first)
        self.text, self.first, self.end = b"", first, first
        self.lost = Tally(lost)
        self.starts_stream = False  # ``text`` starts a new stream, whose reader has not been chosen yet.
        self.may_start_mid_line = False  # A restart has cut a line, and this stream may begin with the rest of it.
        self.is_whole = False  # The journal's next lines do not follow on from ``text``.
        self._was_cut = False
        self._arrivals: list[tuple[int, int]] = []  # each entry's first line and time of arrival
        # This has the same for up to four entries a second, and keeps them until their lines are learned.
        self._seconds: deque[tuple[int, int]] = deque()

    @property
    def has_more(self) -> bool:
        return self._cursor.peek() is not None

    def fetch(self) -> bool:
        """Add the journal's next lines to ``text``, and return whether anything has changed."""
        parts = [self.text]
        length = 0
        changed = False
        while length < _BYTES_AT_ONCE and (entry := self._cursor.peek()) is not None:
            starts = bool(entry.flags & STARTS_STREAM) and entry.first >= self.end
            if (starts or entry.first > self.end) and self.end > self.first:
                changed = changed or not self.is_whole
                self.is_whole = True
                break
            self._cursor.pop()
            if entry.first > self.end:
                self.lost.add(self.end, entry.first - self.end)
                self.first = self.end = entry.first
            if starts:
                self.starts_stream, self.may_start_mid_line = True, self._was_cut
            self._was_cut = bool(entry.flags & CUT) or (self._was_cut and not entry.lines)
            if entry.end > self.end:
                parts.append(_without_lines(entry.text, self.end - entry.first))
                self._note_arrival(entry.arrival)
                self.end = entry.end
                self.is_whole = False
                length += len(parts[-1])
                changed = True
        self.text = b"".join(parts)
        if self._cursor.peek() is None and not self.text and (end := self._journal.end_at_opening) > self.end:
            self.lost.add(self.end, end - self.end)  # The last lines that an earlier process wrote are damaged.
            self.first = self.end = end
        return changed

    def drop_before(self, line: int) -> None:
        if line > self.first:
            self.text = b"" if line >= self.end else _without_lines(self.text, line - self.first)
            self.first = min(line, self.end)
        if not self.text:
            self._arrivals.clear()

    def arrivals(self, numbers: Indices) -> Indices:
        firsts, times = np.array(self._arrivals, np.int64).T
        return np.asarray(times[np.searchsorted(firsts, numbers, "right") - 1])

    def arrival_of_oldest(self, line: int) -> int | None:
        """Return when this line arrived, within a quarter of a second. No earlier line may be asked for afterwards."""
        if line >= self.end:
            return None if (entry := self._cursor.peek()) is None else entry.arrival
        while len(self._seconds) > 1 and self._seconds[1][0] <= line:
            self._seconds.popleft()
        return self._seconds[0][1] if self._seconds else None

    def _note_arrival(self, time: int) -> None:
        self._arrivals.append((self.end, time))
        if not self._seconds or abs(time - self._seconds[-1][1]) >= SECOND // 4:
            self._seconds.append((self.end, time))


def _without_lines(text: bytes, count: int) -> bytes:
    return text.split(b"\n", count)[-1]
