"""Finding the columns of a live stream from its first lines in the journal."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

from distsparse.base.errors import InputError, listed
from distsparse.sources.columns import ColumnIndex, ColumnSelection, Content, Design, folded
from distsparse.sources.formats.jsonl import JsonReader, is_object
from distsparse.sources.formats.opening import OpenedSource
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import Reader, reader_of_lines
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.live.feed import Feed

_MESSAGES_TO_SHOW_A_ROW = 20


def _no_stream() -> io.BufferedReader:
    return cast(io.BufferedReader, io.BytesIO())


class HeldLines(LineReader):
    """A ``LineReader`` of lines in memory. When they run out it acts as at the end of a stream, and notes that."""

    def __init__(self, label: str, where: str) -> None:
        super().__init__(_no_stream(), label, None)
        self.where = where
        self.ran_out = False

    def load(self, first: int, text: bytes) -> None:
        self.buffer, self.offset, self.number = text, 0, first
        self.ran_out = False

    def fill(self) -> bool:
        return self.has_line

    def next(self) -> str | None:
        self.ran_out |= not self.has_line
        return super().next()


class StreamReader(NamedTuple):
    """A reader, and the lines through which it is given its rows."""

    reader: Reader
    lines: HeldLines
    head: bytes  # The reader can be made again from these first lines.
    lines_above: int  # how many lines come before the first row

    def check_fits(self, design: Design) -> None:
        ColumnIndex(self.lines.label, self.reader.columns).indices([*design.columns, *design.texts])

    @property
    def has_header(self) -> bool:
        """Return whether the stream starts with a header. Without one, its columns are named by numbers."""
        names = [column.name for column in self.reader.columns if column.content is not Content.INDEX]
        return self.lines_above > 0 and not any(name.lstrip("+-")[:1].isdecimal() for name in names)


class TableOpener:
    def __init__(self, feed: Feed, text: TextFormat, selection: ColumnSelection, notify: Callable[[str], None]) -> None:
        self._feed, self._text, self._selection, self._notify = feed, text, selection, notify
        self.where = f"{feed.label}, {'message' if feed.has_messages else 'line'}"

    def open(self, head: bytes, is_whole: bool) -> StreamReader | None:
        """Return a reader for a stream that starts with ``head``, or None if it must wait for more lines."""
        feed = self._feed
        selection = self._selection
        lines = HeldLines(self._feed.label, self.where)
        if feed.has_messages:
            head = self._likely_rows(head)
        lines.load(1, head)
        stream = _no_stream()
        path = Path(feed.label)
        source = OpenedSource(
            path, stream, feed.label, True, self._text, selection.named, self._notify, selection.names_all
        )
        try:
            reader = (
                JsonReader(source, lines, has_messages=True) if feed.has_messages else reader_of_lines(source, lines)
            )
        except InputError:
            if is_whole or not lines.ran_out:
                raise
            return None
        is_settled = self._shows_a_row(reader, head) if feed.has_messages else not lines.ran_out
        return StreamReader(reader, lines, head, lines.number - 1) if is_whole or is_settled else None

    def _likely_rows(self, head: bytes) -> bytes:
        """Return the messages that are JSON objects, from the first one with the target on."""
        objects = [line for line in head.splitlines(keepends=True) if is_object(line)]
        key = b'"%s"' % (self._selection.target or "").rpartition(".")[2].encode()
        return b"".join(objects[next((k for k, line in enumerate(objects) if key in line), 0) :])

    def _shows_a_row(self, reader: Reader, head: bytes) -> bool:
        """Return whether the messages so far are enough to choose the columns by.

        A topic may begin with a message of another kind, such as {"status": "online"}.
        """
        numbers = {folded(column.name) for column in reader.columns if column.content is Content.NUMBERS}
        target = self._selection.target
        if target is not None and folded(target) not in numbers and len(numbers) > 1:
            seen = listed(sorted(numbers), 20)
            self._notify(f"{self._feed.label}: waiting for a message with {target}; so far they have {seen}")
        has_row = len(numbers) > 1 if target is None else folded(target) in numbers
        return has_row or head.count(b"\n") >= _MESSAGES_TO_SHOW_A_ROW
