"""A journal as a source. Rows are only ever learned from there, so going on after a restart is the usual path.

Each process that has read a pipe has left a *stream* in the journal. A later one may have a header of its own, or may
go on without one. A header with other columns starts a stream too.
"""

from collections.abc import Callable, Iterator

from distsparse.base.errors import InputError, LineError, listed
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, ColumnSelection, Content, Design, came_late, folded
from distsparse.sources.formats.damage import SkippedLines
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import design_chunks
from distsparse.sources.formats.text.tables import LaterHeaderError
from distsparse.sources.live.feed import Feed
from distsparse.sources.live.heads import StreamReader, TableOpener
from distsparse.sources.live.journal import Head
from distsparse.sources.live.pending import Pending
from distsparse.sources.live.tally import Tally
from distsparse.sources.position import Bookmark
from distsparse.sources.shapes.request import Request
from distsparse.sources.source import Source


class JournalSource(Source):
    """The rows of a journal. No call waits, since the feed wakes the sensor when there is more to read."""

    live = is_journaled = True

    def __init__(self, feed: Feed, text: TextFormat, selection: ColumnSelection, notify: Callable[[str], None]) -> None:
        self.feed, self.journal, self.label, self._notify = feed, feed.journal, feed.label, notify
        self._opener = TableOpener(feed, Request(feed.label, text, selection, notify, live=True))
        self._design: Design | None = None
        self._described: set[str] = set()  # The first lines had these columns when the run chose among them.
        self._pending = Pending(self.journal, 1, 0)
        self._malformed, self._skipped = Tally(), SkippedLines(self.label, notify)
        self._skips_all = feed.has_messages or text.skip_damaged
        self._table: StreamReader | None = None  # It reads the present stream.
        self._chunks: Iterator[Chunk] | None = None  # These are being parsed from the pending lines.
        self._preamble = b""  # These streams ended before their first row, and may hold the only header.
        self._is_unfit = False  # The stream has other columns, and is passed over.
        self._later_header = 0  # This line was last tried as the start of a stream, for being another header.
        self._parsed = 1  # the first line that no chunk has held or passed

    @property
    def where(self) -> str:
        """The words that go before a line's number in a message."""
        return self._opener.where

    @property
    def lost(self) -> int:
        return self._pending.lost.total

    @property
    def malformed(self) -> int:
        return self._malformed.total

    @property
    def unparsed(self) -> int:
        """An estimate of the rows that the journal holds beyond the chunks so far."""
        if not (self._pending.text or self._pending.has_more):
            return 0
        return max(self.journal.end - max(self._parsed, self._pending.first), 0)

    def seconds_since(self, line: int | None) -> float:
        """Return the age of the oldest row that waits. That is this line, or else the first that is not parsed."""
        arrival = self._pending.arrival_of_oldest(line or max(self._parsed, self._pending.first))
        return 0.0 if arrival is None else max(self.journal.now() - arrival, 0) / 1e6

    def columns(self, timeout: float) -> list[Column] | None:
        """Return the first stream's columns, so that a resumed run makes the same choice of them."""
        if self.journal.heads:
            return self._reopen(self.journal.heads[0]).reader.columns
        while True:
            had_ended = self.feed.ended
            changed = self._pending.fetch()
            if (table := self._first_table(had_ended and not changed)) is not None:
                self._described = self._described or {column.name for column in table.reader.columns}
                return table.reader.columns
            if not changed:
                break
        if had_ended:
            self._raise_failure()
            return []
        return None

    def start(self, design: Design, needs_target: bool = True) -> None:
        self._design = design
        self._opener.request = self._opener.request.for_design(design)

    def with_labels(self, first: int) -> Source:
        assert self._design is not None
        request = self._opener.request.for_labels(self._design)
        source = JournalSource(self.feed, request.text, request.selection, request.notify)
        source._opener.request = request
        # After the first head's start it has a reader at once, and so never adds a head to the journal.
        source.resume(Bookmark(self.journal.id, max(first, self.journal.heads[0].start + 1), 0))
        return source

    def resume(self, bookmark: Bookmark) -> Bookmark:
        if bookmark.journal != self.journal.id:
            self._notify(f"{self.label}: its journal is gone, and with it any rows that came after the checkpoint")
            bookmark = bookmark.at_start_of(self.journal.id)
        self._pending, self._malformed = Pending(self.journal, bookmark.first, bookmark.lost), Tally(bookmark.malformed)
        self._parsed, self._chunks, self._preamble = bookmark.first, None, b""
        self._later_header = 0
        earlier = [head for head in self.journal.heads if head.start < bookmark.first]
        self._table = self._reopen(earlier[-1]) if earlier else None
        return bookmark

    def bookmark(self, first: int, last: int) -> Bookmark:
        return Bookmark(self.journal.id, first, last, self._pending.lost.before(first), self._malformed.before(first))

    def passed(self) -> int | None:
        now = self.journal.complete_until()
        return None if self._chunks is not None or self._pending.has_more else now

    def forgive(self, error: LineError) -> bool:
        """Skip a bad message, or any bad line under --skip-damaged.

        Otherwise a pipe's bad line ends the run once, and is skipped then, since nobody can mend it.
        """
        if not (self._skips_all or error.number < self.journal.end_at_opening):
            return False
        self._malformed.add(error.number)
        self._skipped.add(error)
        return True

    def expected_rows(self) -> int | None:
        return 0 if self.ended else None

    def close(self) -> None:
        """Do nothing, since the feed outlasts its sources."""

    def next_chunk(self, timeout: float) -> Chunk | None:
        pending = self._pending
        is_stuck = False
        while not self.ended:
            if self._chunks is not None:
                first = pending.first
                if (chunk := self._next_of_pending()) is not None:
                    return chunk
                is_stuck = pending.first == first and not pending.starts_stream
                continue
            had_ended = self.feed.ended
            if not pending.fetch() and (is_stuck or not pending.text):
                if not had_ended:
                    break
                if not pending.text:
                    self._raise_failure()
                    self.ended = True
                    break
                pending.is_whole = True
            is_stuck = not self._begin_pending()
        return None

    def _next_of_pending(self) -> Chunk | None:
        assert self._chunks is not None
        assert self._table is not None
        pending, done = self._pending, self._pending.end
        try:
            if (chunk := next(self._chunks, None)) is not None:
                self._parsed = int(chunk.numbers.max(initial=self._parsed - 1)) + 1
                return chunk._replace(stamps=pending.arrivals(chunk.numbers))
        except LineError as error:
            if self._table.lines.ran_out and not pending.is_whole:
                done = error.number  # a quoted cell goes on in lines that are yet to come
            elif isinstance(error, LaterHeaderError) and error.number != self._later_header:
                done = self._later_header = error.number
                pending.starts_stream, pending.may_start_mid_line = True, False
            elif self.forgive(error):
                done = error.number + 1
            else:
                raise
        self._chunks = None
        pending.drop_before(done)
        return None

    def _begin_pending(self) -> bool:
        """Start parsing the pending lines. Return False if that takes more lines."""
        assert self._design is not None
        pending = self._pending
        if not pending.text:
            return False
        if (pending.starts_stream or self._table is None) and not self._choose_table(self._design):
            return not pending.text
        if self._is_unfit:
            pending.lost.add(pending.first, pending.end - pending.first)
            pending.drop_before(pending.end)
        elif self._table is not None:
            self._table.lines.load(pending.first, pending.text)
            self._chunks = design_chunks(self._table.reader, self.label, self._design)
        return True

    def _choose_table(self, design: Design) -> bool:
        """Choose the reader of the stream that the pending lines begin. Return False if that takes more lines."""
        pending = self._pending
        self._is_unfit = False
        if (head := next((head for head in self.journal.heads if head.start == pending.first), None)) is not None:
            if head.first_row > pending.end and not pending.is_whole:
                return False
            self._table = self._reopen(head)
            pending.drop_before(head.first_row)
        elif self._table is None:
            if (table := self._first_table(pending.is_whole and not pending.has_more)) is None:
                return False
            table.check_fits(design)
            self._tell_of_late_columns(table, design)
            self._adopt(table, lines_before=self._preamble.count(b"\n"))
        elif not self._follow_stream(design):
            return False
        pending.starts_stream = False
        return True

    def _tell_of_late_columns(self, table: StreamReader, design: Design) -> None:
        """Warn of the columns that came while the run was starting. The reader warns only of later ones."""
        if not self._described or self._opener.request.selection.names_all:
            return
        known = {*map(folded, (*self._described, *design.columns, *design.texts))}
        numbers = (column.name for column in table.reader.columns if column.content is Content.NUMBERS)
        if late := [name for name in numbers if folded(name) not in known]:
            self._notify(f"{self.label}: {came_late(listed(late))}")

    def _first_table(self, is_last: bool) -> StreamReader | None:
        pending = self._pending
        while self.feed.has_messages and pending.text:
            try:
                self._opener.check_may_be_row(pending.first, pending.text[: pending.text.index(b"\n") + 1])
                break
            except LineError as error:
                self.forgive(error)
                pending.drop_before(pending.first + 1)
        self._opener.advise(self._preamble + pending.text)
        if not pending.text:
            return None
        table = self._opener.open(self._preamble + pending.text, pending.is_whole or is_last)
        if table is not None and not table.reader.columns:
            self._preamble += pending.text
            pending.drop_before(pending.end)
            return None
        return table

    def _follow_stream(self, design: Design) -> bool:
        pending, table = self._pending, None
        try:
            if (table := self._opener.open(pending.text, pending.is_whole)) is None:
                return False
            if table.reader.columns:
                table.check_fits(design)
                self._adopt(table)
        except InputError:
            if table is not None and table.has_header:
                if pending.first >= self.journal.end_at_opening:
                    raise
                self._is_unfit = True
            elif pending.may_start_mid_line:  # that line is already counted as lost
                self._notify(
                    f"{self._opener.where} {pending.first} is skipped: it may be the rest of one that a restart cut"
                )
                pending.drop_before(pending.first + 1)
        return True

    def _adopt(self, table: StreamReader, lines_before: int = 0) -> None:
        first = self._pending.first
        head = Head(first, first + max(table.lines_above - lines_before, 0), self._opener.head_to_keep(table))
        self.journal.keep_head(head)
        self._table = table
        self._pending.drop_before(head.first_row)

    def _reopen(self, head: Head) -> StreamReader:
        table = self._opener.open(head.text, is_whole=True)
        assert table is not None
        return table

    def _raise_failure(self) -> None:
        if self.feed.failure is not None:
            raise self.feed.failure
