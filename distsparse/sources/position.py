"""How far a source has been learned. The names are stored in checkpoints."""

from dataclasses import dataclass, replace

Spans = tuple[tuple[int, int], ...]  # the first and the end of each stretch


@dataclass(frozen=True)
class Bookmark:
    """Where to go on in a live source's journal. Rows are not learned in the order of their lines under --every."""

    journal: str  # its id
    first: int  # the earliest line whose row may not have been learned
    last: int  # the line of the latest row that had been read; none after it has been learned
    # The lines before ``first`` that gave no row. Later ones are counted when they are read again.
    lost: int = 0
    malformed: int = 0
    set_aside: int = 0
    # With --time: the lines up to ``last`` that were set aside, that line's stamp, and the usual gap between stamps.
    wild: Spans = ()
    stamp: int | None = None
    gap: int = 0
    # Under --every, the intervals whose rows up to ``last`` have been learned. Under --average, those with a mean.
    learned: Spans = ()
    # The last rows before, for lags: little-endian doubles or pairs of them, and under --every their intervals.
    history: bytes = b""
    history_intervals: bytes = b""

    def at_start_of(self, journal: str) -> "Bookmark":
        return replace(self, journal=journal, first=1, last=0, wild=())


@dataclass(frozen=True)
class Position:
    rows: int = 0
    skipped: int = 0
    checksum: int = 0  # of the used cells' values, so that a file saved in another style is still the same
    # Only under --every:
    read: int = 0  # the source's rows behind those above, in order of time; under --average there are more of them
    late: int = 0  # rows that came after their interval was closed
    last: int | None = None  # the latest interval that they were in
    spans: Spans = ()  # of the intervals with learned rows
    bookmark: Bookmark | None = None

    @property
    def first_needed(self) -> int:
        """The first line of the journal that going on from here would read."""
        return 1 if self.bookmark is None else self.bookmark.first
