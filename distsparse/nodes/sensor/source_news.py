"""What a sensor tells its coordinator about its source: the doubts, and a live source's backlog and symptoms.

Each is sent only after a change, and then not too often, so a quiet source costs nothing.
"""

import math

from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Backlog, Doubts, Plan
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.nodes.sensor.source_watch import SourceWatch
from distsparse.report.sensor_metrics import LiveMetrics
from distsparse.sources.batcher import Batcher
from distsparse.sources.doubts import newest_first
from distsparse.sources.inspection import Inspection
from distsparse.sources.lags import history_of
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.source import Source

_SECONDS_BETWEEN_DOUBTS = 0.5  # Judging a wide source takes longer than a round, so it is not done for each.
_SECONDS_BETWEEN_LOSSES = 0.5
_MOST_UNVARIED = 1000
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
        watch: SourceWatch,
        restored: int,
        clock: Clock,
    ) -> None:
        """Start with nothing sent. This process began with ``restored`` rows taken."""
        self._client, self._clock = client, clock
        self._source, self._inspection, self._batcher = source, inspection, batcher
        self._watch, self._restored = watch, restored
        self._has_peers = plan.sensors > 1
        design = plan.design
        self._order_matters = bool(history_of(design) or config.settings.forgetting < 1) and not design.time
        self._backlog_pause = config.timeout / _BACKLOGS_A_TIMEOUT
        self._backlog: LiveMetrics | None = None  # This was last sent, without its age.
        self._backlog_at = -math.inf
        self._told_left_out = (0, 0)  # The coordinator has been sent this ``_left_out``, in a backlog or after a round.
        self._usable_at: float | None = None  # The last usable row that it has told of came then.
        self._rows_at_stall: int | None = None  # If the last backlog had unread lines, so many rows had been read.
        self._doubts: Doubts | None = None  # These were last sent, without their ranges.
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
        self._told_left_out = self._left_out  # The round's own counts have these.
        self._send_backlog(is_due=True, has_moved=True)

    @property
    def _left_out(self) -> tuple[int, int]:
        """The rows so far that were skipped, and those that were late."""
        return self._batcher.skipped, self._batcher.position.late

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
        backlog.source_up = not (live.feed.is_away or self._batcher.ended)
        backlog.repeats = live.feed.repeats
        recent = self._watch.recent
        assert recent is not None
        has_left_out = self._left_out != self._told_left_out
        if backlog == told and not (has_left_out or (has_moved and waiting)):
            if recent.usable_at == self._usable_at:
                return math.inf
            is_due = is_due and not has_moved  # The time of the last row is not worth a message in each round.
        # A run may stop at any time, and its result must not lack the rows that are gone.
        only_waits = told is not None and replace(told, waiting=waiting) == backlog and not has_left_out
        due_at = self._backlog_at + min(self._backlog_pause, math.inf if only_waits else _SECONDS_BETWEEN_LOSSES)
        if now < due_at and not is_due:
            return due_at
        seconds = live.seconds_since(self._batcher.oldest_line)
        metrics = replace(backlog, seconds_behind=round(seconds, 2) if waiting else 0.0)
        metrics.repeats, live.feed.reported_repeats = backlog.repeats - live.feed.reported_repeats, backlog.repeats
        if recent.usable_at is not None:
            metrics.last_row_age_seconds = round(now - recent.usable_at, 2)
        # A source whose rows lie unread, because the run has yet to learn earlier ones, is not silent.
        rows_at_stall = self._inspection.rows if live.unparsed and self._batcher.waiting else None
        if rows_at_stall is not None and rows_at_stall == self._rows_at_stall:
            metrics.last_row_age_seconds = 0.0
        metrics.usual_gap_seconds = recent.usual_gap and round(recent.usual_gap, 2)
        self._usable_at, self._rows_at_stall = recent.usable_at, rows_at_stall
        skipped, late = self._told_left_out = self._left_out
        awaits_verdict = self._batcher.awaits_verdict
        self._client.send(Backlog(metrics, live.journal.id, self._restored, awaits_verdict, skipped, late))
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
        news = Doubts(doubts, self._watch.reader)
        if (recent := self._watch.recent) is not None:
            symptoms = recent.columns.symptoms()
            unvaried, filled = recent.columns.unvaried, recent.columns.well_filled if doubts else set()
            news = replace(
                news,
                doubts=[doubt for doubt in doubts if doubt.kind != "mostly empty" or doubt.column not in filled],
                has_rows=inspection.rows > 0,
                symptoms=symptoms,
                unvaried=unvaried if len(unvaried) <= _MOST_UNVARIED else None,
            )
        if news != self._doubts or has_ranges:
            self._client.send(replace(news, ranges=inspection.ranges if has_ranges else None))
            self._doubts = news
        if has_ranges:
            self._rows_in_ranges = inspection.rows
        return math.inf
