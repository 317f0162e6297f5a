"""What a sensor tells its coordinator about its source: the doubts, and a live source's backlog.

Each is sent only after a change, and then not too often, so a quiet source costs nothing.
"""

import math

from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Backlog, Doubts, Plan
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.report.sensor_metrics import LiveMetrics
from distsparse.sources.batcher import Batcher
from distsparse.sources.doubts import Doubt, newest_first
from distsparse.sources.inspection import Inspection
from distsparse.sources.lags import history_of
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.source import Source

_SECONDS_BETWEEN_DOUBTS = 0.5  # Judging a wide source takes longer than a round, so it is not done for each.
_SECONDS_BETWEEN_LOSSES = 0.5
_BACKLOGS_A_TIMEOUT = 10  # A long timeout is how a user asks for little traffic.


class SourceNews:
    """The news for one connection. The next coordinator may be a new one, which must be told everything again."""

    def __init__(
        self,
        client: CoordinatorClient,
        config: RunConfig,
        plan: Plan,
        source: Source,
        inspection: Inspection,
        batcher: Batcher,
        restored: int,
        clock: Clock,
    ) -> None:
        """Start with nothing sent. This process began with ``restored`` rows taken."""
        self._client, self._clock = client, clock
        self._source, self._inspection, self._batcher = source, inspection, batcher
        self._restored = restored
        self._has_peers = plan.sensors > 1
        design = plan.design
        self._order_matters = bool(history_of(design) or config.settings.forgetting < 1) and not design.time
        self._backlog_pause = config.timeout / _BACKLOGS_A_TIMEOUT
        self._backlog: LiveMetrics | None = None  # This was last sent, without its age.
        self._backlog_at = -math.inf
        self._doubts: list[Doubt] | None = None  # These were last sent.
        self._judged: tuple[int, int, bool] | None = None  # The source was this far when they were last looked for.
        self._next_doubts_at = -math.inf
        self._rows_in_ranges = 0  # The columns' ranges that were last sent cover so many rows.

    def send(self, is_last: bool = False) -> float:
        """Send what has changed and is due, and return when any other change will be.

        ``is_last`` says that the run may end or be saved now, so the doubts are due in any case.
        """
        is_last = is_last or self._batcher.ended
        return min(self._send_backlog(is_last), self._send_doubts(is_last))

    def send_after_round(self) -> None:
        """Send the backlog unless it was empty and still is. With the same count, another row may be the oldest."""
        self._send_backlog(is_due=True, has_moved=True)

    def _send_backlog(self, is_due: bool, has_moved: bool = False) -> float:
        live, now, told = self._source, self._clock.now(), self._backlog
        if not isinstance(live, JournalSource):
            # Each process reads a file from its start, so its count covers the lines before a checkpoint too.
            if (counted := LiveMetrics(malformed=live.malformed)) != (told or LiveMetrics()):
                self._client.send(Backlog(counted, "", self._restored))
                self._backlog = counted
            return math.inf
        waiting = self._batcher.waiting + live.unparsed
        backlog = LiveMetrics(
            waiting=waiting, lost_rows=live.lost, malformed=live.malformed, wrong_clock_rows=self._batcher.wrong_clock
        )
        if backlog == told and not (has_moved and waiting):
            return math.inf
        # A run may stop at any time, and its result must not lack the rows that are gone.
        only_waits = told is not None and replace(told, waiting=waiting) == backlog
        due_at = self._backlog_at + min(self._backlog_pause, math.inf if only_waits else _SECONDS_BETWEEN_LOSSES)
        if now < due_at and not is_due:
            return due_at
        seconds = live.seconds_since(self._batcher.oldest_line)
        metrics = replace(backlog, seconds_behind=round(seconds, 2) if waiting else 0.0)
        self._client.send(Backlog(metrics, live.journal.id, self._restored, self._batcher.awaits_verdict))
        self._backlog, self._backlog_at = backlog, now
        return math.inf

    def _send_doubts(self, is_last: bool) -> float:
        inspection, batcher, now = self._inspection, self._batcher, self._clock.now()
        if (judged := (inspection.rows, batcher.position.read, batcher.ended)) == self._judged:
            return math.inf
        if now < self._next_doubts_at and not is_last:
            return self._next_doubts_at
        self._judged = judged
        self._next_doubts_at = now + _SECONDS_BETWEEN_DOUBTS
        doubts = inspection.doubts()
        if self._order_matters:
            doubts += newest_first(self._source.label, self._source.columns(0) or [])
        # The ranges are 2K numbers, so they are sent only as the rows double.
        has_ranges = self._has_peers and inspection.rows > (1 if batcher.ended else 2) * self._rows_in_ranges
        if doubts != self._doubts or has_ranges:
            self._client.send(Doubts(doubts, self._source.live, inspection.ranges if has_ranges else None))
            self._doubts = doubts
        if has_ranges:
            self._rows_in_ranges = inspection.rows
        return math.inf
