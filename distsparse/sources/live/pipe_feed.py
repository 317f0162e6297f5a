"""A pipe read into a journal: standard input, a named pipe or a device."""

import io
import select
import sys
import time
from collections.abc import Callable
from typing import Any

from distsparse.sources.formats.reader import label_of, open_stream
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.live.entries import STARTS_STREAM, UNFINISHED_FOLLOWS
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import Addition, Journal

_POLL_SECONDS = 0.05
_DRAINING_SECONDS = 0.5  # At an exit, a writer that never pauses is read for this long.


class _Stopped(BaseException):
    """The feed was told to stop. Unlike the end of the stream, this leaves an unfinished line unfinished."""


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

    def _go_on(self, lines: LineReader) -> float:
        """Journal that a line is unfinished, and return how long the next wait for the pipe may be: 0 when stopping."""
        if lines.has_unfinished and not self._has_noted_unfinished:
            self._take(lines)
        if not self._stopping.is_set():
            return _POLL_SECONDS
        self._drain_until = self._drain_until or time.monotonic() + _DRAINING_SECONDS
        if time.monotonic() > self._drain_until:
            raise _Stopped
        return 0


class _Polled(io.RawIOBase):
    def __init__(self, pipe: Any, patience: Callable[[], float]) -> None:
        self._pipe, self._patience = pipe, patience

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while sys.platform != "win32":  # there, select takes only sockets
            seconds = self._patience()
            if select.select([self._pipe], [], [], seconds)[0]:
                break
            if not seconds:
                raise _Stopped
        return int(self._pipe.readinto(buffer) or 0)
