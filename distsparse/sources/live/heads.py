"""Finding the columns of a live stream from its first lines in the journal."""

import contextlib
import io
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

from distsparse.base.errors import InputError, LineError, listed
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, Design, folded
from distsparse.sources.formats.jsonl import JsonReader, check_object, is_object
from distsparse.sources.formats.opening import OpenedSource
from distsparse.sources.formats.reader import Reader, reader_of_lines
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.live.feed import Feed
from distsparse.sources.live.topics import TOPIC, VALUE, as_objects, has_wildcards, is_bare_number, payloads
from distsparse.sources.shapes.advice import pivot_advice
from distsparse.sources.shapes.paths import cells_in_path, with_cells
from distsparse.sources.shapes.pivot import PivotReader, pivoted
from distsparse.sources.shapes.request import Request

_MESSAGES_TO_SHOW_A_ROW, _NUMBERS_TO_SHOW_A_ROW = 20, 3
_USUAL_HEAD = 64 << 10  # A layout is found from fewer bytes than these.
_MOST_EARLY = 1000
_ROWS_TO_REFUSE = 5


def _no_stream() -> io.BufferedReader:
    return cast(io.BufferedReader, io.BytesIO())


class HeldLines(LineReader):
    """A ``LineReader`` of lines in memory. When they run out it acts as at the end of a stream, and notes that."""

    def __init__(self, label: str, where: str) -> None:
        super().__init__(_no_stream(), label, None)
        self.where = where
        self.ran_out = False
        self.convert: Callable[[bytes], bytes] = lambda text: text  # This turns a journal's lines into a reader's.

    def twin(self) -> "HeldLines":
        """Return a second reader that converts lines in the same way, and holds none yet."""
        twin = HeldLines(self.label, self.where)
        twin.convert = self.convert
        return twin

    def load(self, first: int, text: bytes) -> None:
        self.buffer, self.offset, self.number = self.convert(text), 0, first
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
    """A maker of readers for the streams in a journal, which decides when their first lines are enough."""

    def __init__(self, feed: Feed, request: Request) -> None:
        self._feed, self.request = feed, request
        self.where = f"{feed.label}, {'message' if feed.has_messages else 'line'}"
        self._early: deque[bytes] = deque(maxlen=_MOST_EARLY)  # These messages came before the first row.
        self._has_advised = False
        if feed.has_messages and request.shows(TOPIC) and not has_wildcards(feed.label):
            raise InputError(f"{feed.label}: {TOPIC} is what the wildcards + and # match, and this address has none")

    def open(self, head: bytes, is_whole: bool) -> StreamReader | None:
        """Return a reader for a stream that starts with ``head``, or None if it must wait for more lines."""
        feed, request = self._feed, self.request
        lines = HeldLines(feed.label, self.where)
        if feed.has_messages:
            head = self._likely_rows(head)
            has_no_object = self._may_be_numbers_alone and not any(map(_is_object, _lines_of(head)))
            with_topics, with_values = request.shows(TOPIC), self._wants_values or has_no_object
            lines.convert = partial(as_objects, with_topics=with_topics, with_values=with_values)
        try:
            table = self._table(lines, head, request)
        except InputError:
            if is_whole or not lines.ran_out:
                raise
            return None
        is_settled = not lines.ran_out or feed.has_messages
        if not (is_whole or is_settled):
            return None
        reader = table  # A later stream without the columns of --pivot is judged by ``check_fits``.
        if not request.selection.stored or all(map(ColumnIndex("", table.columns).matches, request.selection.pivot)):
            reader = pivoted(table, request, lambda: self._table(lines.twin(), head, request.quiet()))
        if isinstance(reader, PivotReader):
            is_settled = reader.has_seen_all_names
        elif feed.has_messages:
            is_settled = self._shows_a_row(reader, head)
        return StreamReader(reader, lines, head, lines.number - 1) if is_whole or is_settled else None

    def head_to_keep(self, table: StreamReader) -> bytes:
        """Return the stream's first lines for the journal to keep. Of many, it keeps only enough to show the columns.

        They are written beside the journal's own copy of them, which may already have taken all the room that it may.
        """

        def outline(of: StreamReader) -> tuple[int, list[Column]]:
            return of.lines_above, [replace(column, readings=None) for column in of.reader.columns]

        if shorter := table.head[: table.head.find(b"\n", _USUAL_HEAD) + 1]:
            with contextlib.suppress(InputError):
                if (again := self.open(shorter, is_whole=True)) is not None and outline(again) == outline(table):
                    return shorter
        return table.head

    def check_may_be_row(self, number: int, line: bytes) -> None:
        """Raise LineError for a message that can be no row, while the columns are not known."""
        if not self._may_be_row(line):
            self._early.append(line)
            if is_bare_number(line):
                # A bare number has no other column beside it, so only its own past can explain it.
                cure = f"to learn such messages, start a new run with --target {VALUE} --target-lags 1"
                if has_wildcards(self._feed.label):
                    cure += f", or for a column from each topic, with --pivot {TOPIC},{VALUE}, --every and --average"
                raise LineError(self.where, number, f"this is a bare number, and not a JSON object; {cure}")
            check_object(self.where, number, payloads(line))

    def advise(self, head: bytes) -> None:
        """Tell the user if a column that the first lines lack is one of their values or topics.

        A later line may still have a key of that name, so this raises InputError only after the name has come often.
        """
        request, feed = self.request, self._feed
        if request.selection.pivot or request.selection.target is None or request.selection.stored:
            return
        lines = HeldLines(feed.label, self.where)
        if feed.has_messages:
            head = b"".join(
                line for line in (*self._early, *_lines_of(head)) if _is_object(line) or is_bare_number(line)
            )
            lines.convert = partial(as_objects, with_topics=True, with_values=True)
        try:
            table = self._table(lines, head, request.quiet())
            if isinstance(table, JsonReader):  # It gives a column to each name that is asked for, so none must be.
                table = self._table(lines, head, replace(request.quiet(), selection=ColumnSelection()))
        except InputError:
            return
        if (advice := pivot_advice(table, feed.label, request.selection, averages=False)) is None:
            return
        text = f"{advice.text}, in a new run"  # Other sensors may have begun this one.
        if advice.rows >= _ROWS_TO_REFUSE or not isinstance(table, JsonReader):
            raise InputError(text)
        if not self._has_advised:
            self._has_advised = True
            request.notify(text)

    def _table(self, lines: HeldLines, head: bytes, request: Request) -> Reader:
        feed = self._feed
        lines.load(1, head)
        if request.text.skip_damaged:
            lines.forgive_damage(request.notify)
        in_path = {} if feed.has_messages else cells_in_path(feed.label)
        cells = {name: cell for name, cell in in_path.items() if request.shows(name) and not request.shows_labels}
        wanted, text = request.in_header(cells), request.text
        source = OpenedSource(
            Path(feed.label), _no_stream(), feed.label, True, text, wanted, request.notify, request.wants_no_others
        )
        if feed.has_messages:
            return JsonReader(source, lines, has_messages=True)
        return with_cells(reader_of_lines(source, lines), cells, text)

    @property
    def _wants_values(self) -> bool:
        """Whether a payload that is not an object is a cell. Otherwise it is malformed, as it is among objects."""
        return VALUE in self.request.asked or VALUE in map(folded, self.request.selection.pivot)

    @property
    def _may_be_numbers_alone(self) -> bool:
        """Whether the model could be of bare numbers without a flag that names them, by their own lags."""
        selection = self.request.selection
        return selection.target is None and selection.target_lags > 0 and not (selection.stored or selection.pivot)

    def _may_be_row(self, line: bytes) -> bool:
        if self._wants_values and self.request.selection.pivot:
            return is_object(as_objects(line, with_topics=False, with_values=True))
        return _is_object(line) or ((self._wants_values or self._may_be_numbers_alone) and is_bare_number(line))

    def _likely_rows(self, head: bytes) -> bytes:
        """Return the messages that may be rows, from the first one with the target on."""
        rows = list(filter(self._may_be_row, _lines_of(head)))
        if self.request.selection.pivot or (self._wants_values and any(map(is_bare_number, rows))):
            return b"".join(rows)
        rows = list(filter(_is_object, rows)) or rows
        key = b'"%s"' % (self.request.selection.target or "").rpartition(".")[2].encode()
        return b"".join(rows[next((k for k, line in enumerate(rows) if key in line), 0) :])

    def _shows_a_row(self, reader: Reader, head: bytes) -> bool:
        """Return whether the messages so far are enough to choose the columns by.

        A topic may begin with a message of another kind, such as {"status": "online"}.
        """
        numbers = {folded(column.name) for column in reader.columns if column.content is Content.NUMBERS}
        target = self.request.selection.target
        if any(column.unit and folded(column.name) == folded(target or "") for column in reader.columns):
            return True
        if target is not None and folded(target) not in numbers and len(numbers) > 1:
            seen = listed(sorted(numbers), 20)
            self.request.notify(f"{self._feed.label}: waiting for a message with {target}; so far they have {seen}")
        has_row = len(numbers) > 1 if target is None else folded(target) in numbers
        are_numbers = target is None and all(map(is_bare_number, _lines_of(head)))
        return has_row or head.count(b"\n") >= (_NUMBERS_TO_SHOW_A_ROW if are_numbers else _MESSAGES_TO_SHOW_A_ROW)


def _lines_of(text: bytes) -> list[bytes]:
    return text.splitlines(keepends=True)


def _is_object(line: bytes) -> bool:
    return is_object(payloads(line))
