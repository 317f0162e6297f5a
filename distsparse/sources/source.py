"""The interface through which a sensor gets its rows, as chunks of numbers, and a base class for filters of them."""

from abc import ABC, abstractmethod

from distsparse.base.errors import LineError
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, Design
from distsparse.sources.position import Bookmark


class Source(ABC):
    """One sensor's supply of rows.

    Ask for ``columns``, call ``start`` once with the design chosen from them, and then call ``next_chunk``.
    """

    label: str  # its name in messages
    live = False  # whether rows arrive in their own time
    is_journaled = False  # If the rows come from a journal, the chunks' numbers are its lines.
    ended = False  # whether ``next_chunk`` has reached the end
    set_aside = 0  # how many rows it has left out because of their stamps
    wrong_clock = 0  # how many of those followed a leap that was not believed
    awaits_verdict = False  # whether it holds rows back after a leap of their stamps
    held = 0  # how many rows it holds back for now

    @abstractmethod
    def columns(self, timeout: float) -> list[Column] | None:
        """Return the columns, or None if a live source has not sent its first row within ``timeout`` seconds."""

    @abstractmethod
    def start(self, design: Design, needs_target: bool = True) -> None:
        """Choose the columns of the chunks. A target that is not needed may be absent, and is then missing."""

    @abstractmethod
    def next_chunk(self, timeout: float) -> Chunk | None:
        """Return the next rows, or None at the end or if a live source sends nothing within ``timeout`` seconds."""

    @abstractmethod
    def expected_rows(self) -> int | None:
        """Estimate the total number of rows, for showing progress. Return None while a live source is open."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    def malformed(self) -> int:
        """How many lines it has skipped because they cannot be read."""
        return 0

    def reopened(self) -> "Source":
        """Return a second source of the same rows, from their start. A live source has none."""
        raise NotImplementedError

    def with_labels(self, first: int) -> "Source | None":
        """Return a second source of the same rows that also has such columns as @file, or None if there is none.

        A journal's rows are given from line ``first`` on, and a file's from its start.
        """
        return None

    def passed(self) -> int | None:
        """Return a stamp that no further row will be earlier than, if that is known before such a row comes."""
        return None

    def forgive(self, error: LineError) -> bool:
        """Count and skip a bad line if the source allows that, and return whether it did. If not, the run ends."""
        return False

    def bookmark(self, first: int, last: int) -> Bookmark:
        """Return where a journaled source should go on so as to give the rows from line ``first`` again.

        ``last`` must be the line of the last row that the source has given.
        """
        raise NotImplementedError

    def resume(self, bookmark: Bookmark) -> Bookmark:
        """Make a journaled source give the rows from ``bookmark.first`` on. Return where it really goes on."""
        raise NotImplementedError


class SourceFilter(Source):
    """A ``Source`` that changes or looks at the chunks of another."""

    def __init__(self, source: Source) -> None:
        self._source, self.label, self.live = source, source.label, source.live
        self.is_journaled = source.is_journaled

    def columns(self, timeout: float) -> list[Column] | None:
        return self._source.columns(timeout)

    def start(self, design: Design, needs_target: bool = True) -> None:
        self._source.start(design, needs_target)

    def next_chunk(self, timeout: float) -> Chunk | None:
        chunk = self._source.next_chunk(timeout)
        self.ended = self._source.ended
        return chunk

    def expected_rows(self) -> int | None:
        return self._source.expected_rows()

    def close(self) -> None:
        self._source.close()

    def passed(self) -> int | None:
        return self._source.passed()

    def forgive(self, error: LineError) -> bool:
        return self._source.forgive(error)

    def bookmark(self, first: int, last: int) -> Bookmark:
        return self._source.bookmark(first, last)

    def resume(self, bookmark: Bookmark) -> Bookmark:
        return self._source.resume(bookmark)
