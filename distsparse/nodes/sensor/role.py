"""What a learning and a forwarding sensor share: voting on the next round, and sleeping while there is none."""

import math
from abc import ABC, abstractmethod

from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, WriteError, listed, printable
from distsparse.network.mqtt import Topic
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.timeline import ByCount, ByTime, Timeline
from distsparse.nodes.messages import Asleep, Ballot, Counts, Estimate, Notice, Plan
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.nodes.sensor.clock_news import ClockNews
from distsparse.nodes.sensor.disk import DiskWatch
from distsparse.nodes.sensor.source_news import SourceNews
from distsparse.nodes.sensor.source_watch import SourceWatch
from distsparse.report.predictions.topics import check_not_read_back
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.columns import Design
from distsparse.sources.filters import filtered
from distsparse.sources.inspection import Inspection
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.narrowing import narrowed
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.source import Source
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.leaps import LeapGuard, tolerance_of
from distsparse.sources.time.ordered import StampedSource


class Role(ABC):
    _news: SourceNews  # ``prepare`` makes these two anew for each connection.
    _clock_news: ClockNews

    def __init__(
        self, client: CoordinatorClient, config: RunConfig, plan: Plan, source: Source, name: str, clock: Clock
    ) -> None:
        self._client, self._config, self._clock = client, config, clock
        self._source, self._name, self.design = source, name, plan.design
        self._journal = source.journal if isinstance(source, JournalSource) else None
        self._disk = DiskWatch(client, self._journal, clock)
        self._inspection = Inspection(source.label, [*plan.design.inputs, plan.design.target], config.timing.average)
        self._guard: LeapGuard | None = None  # Only a live source under --every has one.
        self._timeline = self._new_timeline(plan.design, name)
        self._batcher = self._timeline.batcher
        self._watch = SourceWatch(source, self._inspection, self._batcher, plan.design, config, clock)
        self.has_begun = False  # The coordinator has let it take part, so its source was not refused.
        self._restored: int | None = None  # This process began with so many learned rows.

    def close(self) -> None:
        self.end()
        self._batcher.close()

    def can_go_on(self, config: RunConfig, plan: Plan) -> bool:
        """Return whether the source is still read as a new coordinator wants, with its features and its --missing."""
        has_other_codes = set(config.text.missing) != set(self._config.text.missing)
        has_checkpoint = self._config.checkpoint_every is not None  # Without one, the model is only in this role.
        return self.design.n_features == plan.design.n_features and not (has_other_codes and has_checkpoint)

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        """Get ready for a connection. After a reconnection the coordinator may be a new one, with other flags."""
        self._config = config
        self._batcher.wait = config.wait
        self._watch.configure(config)
        self._disk.connected()
        self._timeline.predicts = config.predictions is not None
        self._timeline.journal = self._journal.id if self._journal else ""
        if config.predictions and isinstance(topic := config.predictions.place, Topic):
            check_not_read_back(topic, self._name, self._source.label)
        if isinstance(self._batcher, IntervalBatcher):
            self._batcher.forgetting, self._batcher.history = config.settings.forgetting, plan.history
        if self._guard is not None:
            self._guard.tolerance = tolerance_of(config.timing.every, config.settings.forgetting)
        self._clock_news = ClockNews(self._client, self._guard, self._clock)
        if self._restored is None:
            self._restored = self._batcher.position.rows
        parts = self._source, self._inspection, self._batcher, self._watch
        self._news = SourceNews(self._client, config, plan, *parts, self._restored, self._clock)

    def end(self) -> None:  # noqa: B027 - Only a learning sensor has anything to do.
        """Deliver what is still under way, since this role is over."""

    @abstractmethod
    def estimate(self) -> Estimate | None:
        """Return the estimate that this sensor holds."""

    @abstractmethod
    def serve(self) -> None:
        """Run until dismissed or disconnected, either of which raises."""

    @abstractmethod
    def checkpoint(self) -> None:
        """Save what has been learned, so that it outlives this process."""

    @abstractmethod
    def _offer(self) -> Ballot | None:
        """Return the timeline's ballot for the next round."""

    def _seek(self, position: Position) -> None:
        """Go on from a checkpoint's position, which may be from before features were dropped."""
        timing, missing, warn = self._config.timing, self._config.text.missing, self._client.warn
        self._batcher.seek(narrowed(position, self._source, self.design, timing, missing, self._name, warn))

    def _checkpoint_due_at(self) -> float:
        """Return when this sensor will want a periodic checkpoint."""
        return math.inf

    def _next_ballot(self) -> Ballot:
        """Return this sensor's vote on the next round. A live source that lacks rows is waited for up to --wait."""
        while True:
            ballot, changes_at = self._look()
            if ballot is not None:
                return ballot
            self._client.sleep(changes_at)

    def _sleep(self, outcome: Ballot, epoch: int = 0, wakes: int = 0) -> None:
        """Sleep after a vote that has found no instant, until the coordinator calls for the next.

        The coordinator always has this sensor's latest ballot, so it can tell when a vote would find something.
        """
        client = self._client
        client.was_woken = False
        told: Ballot | None = None
        try:
            while True:
                ballot, changes_at = self._look(outcome)
                if client.was_woken:
                    return
                ballot = self._timeline.while_asleep(ballot or Ballot(0, 1, 1, more_to_come=True), outcome)
                if ballot != told:
                    client.send(Asleep(ballot, epoch, wakes))
                    told = ballot
                client.sleep(changes_at)
        finally:
            self._timeline.wake()

    def _look(self, outcome: Ballot | None = None) -> tuple[Ballot | None, float]:
        """Take in what has come. Return the ballot, unless --wait holds it up, and when to look again unwoken."""
        client = self._client
        client.watch()
        disk_changes_at = self._disk.report()
        ballot = None if client.wants_a_break else self._offer_or_fail()
        if client.wants_a_break:
            self._news.send(is_last=True)
            return client.ballot_for_a_break(more_to_come=not self._batcher.ended), math.inf
        self._clock_news.send()
        changes_at, checkpoint_at = self._timeline.changes_at(outcome), self._checkpoint_due_at()
        if ballot is not None and (self._clock.now() >= checkpoint_at or self._is_short_of_room):
            ballot = replace(ballot, checkpoint=True)
        elif ballot is not None:
            changes_at = min(changes_at, checkpoint_at)
        news_at = self._news.send(is_last=ballot is not None and ballot.checkpoint)
        return ballot, min(changes_at, disk_changes_at, news_at)

    def _offer_or_fail(self) -> Ballot | None:
        client, position = self._client, self._batcher.position
        try:
            return self._offer()
        except InputError as error:
            if client.is_guest and self._batcher.live and not (position.rows or position.skipped):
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
    def _checkpointable(self) -> Bookmark | None:
        """Where in the journal a checkpoint that was written now would go on."""
        return self._batcher.position.bookmark

    @property
    def _is_short_of_room(self) -> bool:
        """Whether the journal is filling up, and a checkpoint would free a good part of it."""
        journal, bookmark = self._journal, self._checkpointable
        if journal is None or bookmark is None or bookmark.journal != journal.id:
            return False
        return self._clock.now() >= self._disk.retry_at and journal.is_worth_trimming(bookmark.first)

    def _trim(self, journal_id: str, first_needed: int) -> None:
        """Drop the journal's lines before this one, unless the line is one of an earlier journal that was lost."""
        if self._journal is not None and self._journal.id == journal_id:
            try:
                self._journal.trim(first_needed)
            except WriteError:  # The lines only stay for longer.
                self._disk.put_off()

    def _counts(self, bytes_sent: int, collectives: int) -> Counts:
        """Return this sensor's totals. ``bytes_sent`` are those that the uplink has not counted."""
        batcher, position = self._batcher, self._batcher.position
        return Counts(
            rows=position.rows,
            taken_rows=position.taken,
            skipped=batcher.skipped,
            late=position.late,
            bytes_sent=bytes_sent + self._client.uplink.bytes_sent,
            collectives=collectives,
            instants_left=batcher.instants_left,
            spans=position.spans,
        )

    def _warn_if_all_skipped(self) -> None:
        position = self._batcher.position
        if position.skipped and not position.rows:
            empty = self._batcher.never_seen
            cause = f"{listed(empty)} never had a number" if empty else "each lacks a cell or a lagged value"
            self._client.warn(f"{self._source.label}: all {position.skipped:,} rows were skipped: {cause}")

    def _new_timeline(self, design: Design, name: str) -> Timeline:
        config, client, clock, timing = self._config, self._client, self._clock, self._config.timing
        self._source.start(design)
        live, inspection = self._source, self._inspection
        is_guarded = bool(timing.every) and live.is_journaled
        source = filtered(
            live, design, timing, config.text.missing, name, inspection, client.warn, client.watch, not is_guarded
        )
        if timing.every and isinstance(source, StampedSource):
            if isinstance(live, JournalSource):
                self._guard = LeapGuard(
                    source, timing, not design.time, client.warn, clock, lambda: live.journal.is_full
                )
                source = self._guard
                # Only the rows that pass are inspected, since a wild value in a skipped one is not taken as data.
                source.see_rows = lambda chunk: inspection.add(chunk._replace(where=live.where))
            forgetting, see_means = config.settings.forgetting, inspection.empty_cells.add
            batcher = IntervalBatcher(source, design, timing, forgetting, config.wait, client.warn, clock, see_means)
            return ByTime(batcher, name, config, design, clock)
        rows = RowBatcher(source, design, config.rows_per_instant, config.wait, clock, client.warn)
        return ByCount(rows, name, config, design, clock)
