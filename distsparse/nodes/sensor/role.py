"""What a sensor does with its rows: the part that learning in the network and sending them to a centre share."""

import math
from abc import ABC, abstractmethod

from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, WriteError, listed, printable
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.recent_errors import RecentErrors
from distsparse.nodes.messages import Backlog, Ballot, Counts, Doubts, Estimate, Notice, Plan
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.doubts import Doubt, newest_first
from distsparse.sources.filters import filtered
from distsparse.sources.inspection import Inspection
from distsparse.sources.lags import history_of
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.source import Source
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.ordered import StampedSource

_SECONDS_BETWEEN_DOUBTS = _SECONDS_BETWEEN_BACKLOGS = 0.5


class Role(ABC):
    def __init__(
        self, client: CoordinatorClient, config: RunConfig, plan: Plan, source: Source, name: str, clock: Clock
    ) -> None:
        self._client, self._config, self._label, self._clock = client, config, source.label, clock
        self._source, self._design = source, plan.design
        self._inspection = Inspection(source.label, [*plan.design.inputs, plan.design.target], config.timing.average)
        self._batcher = self._new_batcher(name)
        self._live = source if isinstance(source, JournalSource) else None
        self._backlog: Backlog | None = None  # as last sent
        self._backlog_at, self._restored = -math.inf, -1
        self.has_begun = False
        self._errors = RecentErrors()
        # What the uplink does not count: traffic to other sensors, and from before a restart.
        self._other_bytes = self._collectives = 0
        self._doubts: list[Doubt] | None = None  # as last sent
        self._has_peers, self._rows_in_ranges = plan.sensors > 1, 0
        self._inspected, self._inspected_at = (0, 0, False), -math.inf  # how far the source was then, and the time

    def _new_batcher(self, name: str) -> RowBatcher | IntervalBatcher:
        config, design, client, timing = self._config, self._design, self._client, self._config.timing
        self._source.start(design)
        source = filtered(
            self._source, design, timing, config.text.missing, name, self._inspection, client.warn, client.watch
        )
        if timing.every and isinstance(source, StampedSource):
            forgetting, see_means = config.settings.forgetting, self._inspection.empty_cells.add
            return IntervalBatcher(source, design, timing, forgetting, config.wait, client.warn, self._clock, see_means)
        return RowBatcher(source, design, config.rows_per_instant, config.wait, self._clock)

    def close(self) -> None:
        self._batcher.close()

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        """Called before each Ready. After a reconnection the coordinator may be a new one, with other flags."""
        self._config, self._batcher.wait = config, config.wait
        self._doubts, self._rows_in_ranges, self._backlog = None, 0, None

    @abstractmethod
    def estimate(self) -> Estimate | None:
        """The one that this sensor holds."""

    @abstractmethod
    def serve(self) -> None:
        """Run until dismissed or disconnected, either of which raises."""

    @abstractmethod
    def checkpoint(self) -> None:
        """Save what has been learned, so that it outlives this process."""

    def _ballot(self, wanted: int, longest_block: int = 1, checkpoint: bool = False) -> Ballot:
        """This sensor's vote for a round of ``wanted`` instants. It waits up to ``--wait`` for a live source."""
        most = wanted + longest_block - 1  # so that the round's last block is not cut short
        batcher, instants = self._batcher, self._offer(most)
        if instants is None:  # the sensor is stopping, leaving or has failed
            instants = limit = 0
        elif instants and batcher.live and not batcher.ended and isinstance(batcher, RowBatcher):
            limit = instants  # its next rows belong to the very next instant, so the round must not run past that
        else:
            limit = most
        stop = self._client.wants_to_stop
        self._send_backlog()
        self._send_doubts(is_last=stop or checkpoint or batcher.ended)
        return Ballot(
            instants, limit, wanted, not batcher.ended, batcher.is_complex, checkpoint or self._is_short_of_room, stop
        )

    def _offer(self, most: int) -> int | None:
        client, batcher = self._client, self._batcher
        try:
            while not (client.wants_to_stop or client.wants_to_leave):
                if (instants := batcher.offer(most)) is not None:
                    return instants
                self._send_backlog()
                client.watch()
        except InputError as error:
            if client.is_guest and batcher.live and not (batcher.position.rows or batcher.position.skipped):
                # Its header came after the run began, so the coordinator could not check it. It must not end the
                # others' run, so only this sensor exits.
                client.send(Notice(printable(f"turned away a sensor: {error}")))
                client.has_failed = True
                raise
            client.fail(error)
        except WriteError as error:
            client.fail(error)
        return None

    @property
    def _is_short_of_room(self) -> bool:
        """Whether the journal is filling up, and a checkpoint would free a good part of it."""
        if self._live is None or 2 * (journal := self._live.journal).size < journal.limit:
            return False
        freed = journal.trimmable(self._batcher.position.first_needed)
        return 8 * freed >= journal.limit or (freed > 0 and journal.is_full)

    def _send_backlog(self, is_due: bool = False) -> None:
        live, now = self._live, self._clock.now()
        if live is None or not (is_due or now - self._backlog_at >= _SECONDS_BETWEEN_BACKLOGS):
            return
        waiting = self._batcher.waiting + live.unparsed
        seconds = live.seconds_since(self._batcher.oldest_line)
        if self._restored < 0:  # the first backlog is sent before any row is learned
            self._restored = self._batcher.position.rows
        seconds = round(seconds, 2) if waiting else 0.0
        backlog = Backlog(waiting, seconds, live.lost, live.malformed, live.journal.id, self._restored)
        if backlog != self._backlog:
            self._client.send(backlog)
        self._backlog, self._backlog_at = backlog, now

    def _send_doubts(self, is_last: bool) -> None:
        """If they have changed. Judging a wide source takes longer than a round, so it is not done for each."""
        inspection, now = self._inspection, self._clock.now()
        inspected = (inspection.rows, self._batcher.position.read, self._batcher.ended)
        is_due = is_last or now - self._inspected_at >= _SECONDS_BETWEEN_DOUBTS
        if self._doubts is not None and not (is_due and inspected != self._inspected):
            return
        self._inspected, self._inspected_at = inspected, now
        doubts, settings = inspection.doubts(), self._config.settings
        if (history_of(self._design) or settings.forgetting < 1) and not self._design.time:
            doubts += newest_first(self._label, self._source.columns(0) or [])
        # The ranges are 2K numbers, so they are sent only as the rows double.
        has_ranges = self._has_peers and inspection.rows > (1 if self._batcher.ended else 2) * self._rows_in_ranges
        if doubts != self._doubts or has_ranges:
            self._doubts, self._rows_in_ranges = doubts, inspection.rows if has_ranges else self._rows_in_ranges
            self._client.send(Doubts(doubts, self._source.live, inspection.ranges if has_ranges else None))

    def _counts(self) -> Counts:
        batcher, sent = self._batcher, self._other_bytes + self._client.uplink.bytes_sent
        position, left = batcher.position, batcher.instants_left
        return Counts(
            position.rows,
            batcher.skipped,
            sent,
            self._collectives,
            left,
            position.late,
            position.spans,
            self._errors.summary,
        )

    def _warn_if_all_skipped(self) -> None:
        if self._batcher.position.skipped and not self._batcher.position.rows:
            empty = self._batcher.never_seen
            cause = f"{listed(empty)} never had a number" if empty else "each lacks a cell or a lagged value"
            self._client.warn(f"{self._label}: all {self._batcher.position.skipped:,} rows were skipped: {cause}")
