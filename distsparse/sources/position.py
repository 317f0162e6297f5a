"""How far a source has been learned. The names are stored in checkpoints."""

from dataclasses import dataclass, replace

from distsparse.sources.columns import Design

Spans = tuple[tuple[int, int], ...]  # Each stretch is its first number, and the one after its last.


@dataclass(frozen=True)
class Bookmark:
    """The place to go on from in a live source's journal. Under --every, rows are not learned in their lines' order."""

    journal: str  # the journal's id
    first: int  # the earliest line whose row may not have been learned
    last: int  # the line of the latest row that had been read; none after it has been learned
    # These count the lines before ``first`` that gave no row. Later ones are counted when they are read again.
    lost: int = 0
    malformed: int = 0
    set_aside: int = 0
    # With --time, these are the lines up to ``last`` that were set aside, that line's stamp, and the usual gap between
    # stamps.
    wild: Spans = ()
    stamp: int | None = None
    gap: int = 0
    # Under --every, so many lines before ``first`` were skipped for a wrong clock, and so were these up to ``last``.
    wrong_clock: int = 0
    wrong_clock_lines: Spans = ()
    lead: int | None = None  # The stamps were this far ahead of the hosts' clocks. An earlier release did not note it.
    # Under --every, these intervals' rows up to ``last`` have been learned. Under --average, they have given a mean.
    learned: Spans = ()
    # Lags need the last rows before ``first``. They are stored as little-endian doubles or pairs of them, and under
    # --every so are their intervals, as integers.
    history: bytes = b""
    history_intervals: bytes = b""
    # Under --carry, these are each column's name, and its last reading's interval and real and imaginary parts.
    carried: tuple[tuple[str, int, float, float], ...] = ()

    def at_start_of(self, journal: str) -> "Bookmark":
        return replace(self, journal=journal, first=1, last=0, wild=(), wrong_clock_lines=())


@dataclass(frozen=True)
class Position:
    rows: int = 0
    skipped: int = 0
    checksum: int = 0  # This covers the used cells' values, so a file that is saved in another style is still the same.
    # The next four fields are used only under --every.
    # This many of the source's rows, in order of time, went into ``rows`` and ``skipped``. Under --average, those two
    # count means.
    read: int = 0
    late: int = 0  # rows that came after their interval was closed
    last: int | None = None  # the latest interval that a row taken so far was in
    spans: Spans = ()  # the intervals that have learned rows
    bookmark: Bookmark | None = None
    design: Design | None = None  # The checksum and the bookmark are for this one, if it is not the run's any more.

    @property
    def taken(self) -> int:
        """The rows so far, complete or not. Unlike ``rows``, this does not depend on the columns in use."""
        return self.rows + self.skipped

    @property
    def set_aside(self) -> int:
        """The rows of a live source up to here that were left out for their stamps. A file's are not noted."""
        if (bookmark := self.bookmark) is None:
            return 0
        later = sum(end - first for first, end in (*bookmark.wild, *bookmark.wrong_clock_lines))
        return bookmark.set_aside + bookmark.wrong_clock + later

    @property
    def first_needed(self) -> int:
        """Return the first line of the journal that going on from here would read."""
        return 1 if self.bookmark is None else self.bookmark.first
