"""Applying --range to a sensor's rows, and following a live source's rows as the batcher reads them."""

import secrets

import numpy as np

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.sources.batcher import Batcher
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Design
from distsparse.sources.inspection import Inspection
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.ranges import Ranges
from distsparse.sources.recent import RecentRows
from distsparse.sources.source import Source

_GAPS_A_TIMEOUT, _SHORTEST_GAP = 10, 1.0  # Rows count as one burst within that part of --timeout, or so many seconds.


class SourceWatch:
    """It lasts as long as the source is open, and so through any number of connections."""

    def __init__(
        self, source: Source, inspection: Inspection, batcher: Batcher, design: Design, config: RunConfig, clock: Clock
    ) -> None:
        self._inspection, self._batcher, self._design, self._clock = inspection, batcher, design, clock
        self._goes_by_stamps = config.timing.every is not None
        self.reader = ""  # For a live source, this tells its findings from those of earlier passes over the journal.
        self.recent: RecentRows | None = None
        if isinstance(source, JournalSource):
            self.reader, self._first_new_line = secrets.token_hex(4), source.journal.end_at_opening
            gap = min(config.timeout / _GAPS_A_TIMEOUT, _SHORTEST_GAP)
            self.recent = RecentRows(design, config.timing.average, gap, clock)
            inspection.follow_journal(source.journal.end)
            batcher.see_chunk = self._see
        self.configure(config)

    def configure(self, config: RunConfig) -> None:
        """Take the present coordinator's --range and --predictions."""
        self._batcher.ranges = self._inspection.limits = Ranges(config.text.ranges, self._design.columns)
        if self.recent is not None:
            self.recent.predicts = config.predictions is not None

    def _see(self, chunk: Chunk) -> None:
        assert self.recent is not None
        # ``forget --since`` goes by the rows' stamps under --every, and else by the clock.
        times = chunk.stamps if self._goes_by_stamps else np.full(len(chunk.numbers), self._clock.stamp())
        self._inspection.note_times(chunk.numbers, times)
        new = int(np.count_nonzero(chunk.numbers >= self._first_new_line))
        self.recent.add(self._batcher.ranges.applied(chunk.values), times, new)
