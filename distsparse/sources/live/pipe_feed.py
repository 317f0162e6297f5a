"""A pipe read into a journal: standard input, a named pipe or a device."""

import io
import math
import select
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from distsparse.base.errors import WriteError
from distsparse.sources.formats.reader import label_of, open_stream
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.live.entries import STARTS_STREAM, UNFINISHED_FOLLOWS
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import Addition, Journal

_POLL_SECONDS = 0.05
_DRAINING_SECONDS = 0.5  # At an exit, a writer that never pauses is read for this long.


class _Stopped(BaseException):
    """The feed was told to stop. Unlike the end of the stream, this leaves an unfinished line unfinished."""


class _NextRead(NamedTuple):
    patience: float  # The pipe is waited for so many seconds. With 0, an empty pipe stops the feed.
    most: int | None = None  # At most so many bytes are read.


class PipeFeed(Feed):
    _meanwhile = "its writer has to wait"

    def __init__(self, path: str, encoding: str | None, journal: Journal, notices: Notices) -> None:
        super().__init__(label_of(path), journal, notices)
        self._path, self._encoding = path, encoding
        self._flags = STARTS_STREAM  # The journal's next entry gets these flags.
        self._has_noted_unfinished = False
        self._drain_until: float | None = None

    def _read(self) -> None:
        with open_stream(self._path) as stream:
            self._has_opened = True
            lines = LineReader(
                io.BufferedReader(_Polled(stream.raw, lambda: self._go_on(lines))), self.label, self._encoding
            )
            try:
                while lines.fill():
                    self._take(lines)
            except _Stopped:
                pass

    def _take(self, lines: LineReader) -> None:
        text, self._has_noted_unfinished = lines.take_all(), lines.has_unfinished
        self._append([Addition(text, flags=self._flags | (UNFINISHED_FOLLOWS if lines.has_unfinished else 0))])
        self._flags = 0

    def _append_last(self, additions: Sequence[Addition]) -> None:
        """Append lines that nobody would send again, if need be in the reserve's room. Then read no more of them."""
        journal = self.journal

        def append() -> None:
            if journal.failure is not None or (journal.is_full and journal.capacity < journal.limit):
                self._drain_until = -math.inf
            journal.append(additions)

        try:
            journal.using_reserve(append)
        except WriteError as error:
            if lines := sum(addition.text.count(b"\n") for addition in additions):
                self.notices.warn(f"{self.label}: the last {lines:,} lines that were read are lost: {error}")
            raise

    def _go_on(self, lines: LineReader) -> _NextRead:
        """Journal that a line is unfinished, and return how the pipe is to be read next."""
        if lines.has_unfinished and not self._has_noted_unfinished:
            self._take(lines)
        if not self._stopping.is_set():
            return _NextRead(_POLL_SECONDS)
        self._drain_until = self._drain_until or time.monotonic() + _DRAINING_SECONDS
        if time.monotonic() <= self._drain_until:
            return _NextRead(0)
        if not lines.has_unfinished:
            raise _Stopped
        return _NextRead(0, most=1)  # The pipe may have the rest of this line, and must keep the next one whole.


class _Polled(io.RawIOBase):
    def __init__(self, pipe: Any, next_read: Callable[[], _NextRead]) -> None:
        self._pipe, self._next_read = pipe, next_read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        most = None
        while sys.platform != "win32":  # there, select takes only sockets
            seconds, most = self._next_read()
            if select.select([self._pipe], [], [], seconds)[0]:
                break
            if not seconds:
                raise _Stopped
        return int(self._pipe.readinto(memoryview(buffer)[:most]) or 0)
