"""What a sensor does with its rows: what learning in the network and sending to a fusion centre share."""

from abc import ABC, abstractmethod

from distsparse.errors import InputError, listed, printable
from distsparse.nodes.line import Line
from distsparse.nodes.messages import Ballot, Counts, Estimate, Notice, Plan
from distsparse.nodes.options import Task
from distsparse.sources.feed import Feed
from distsparse.sources.supply import Supply


class Duty(ABC):
    def __init__(self, line: Line, task: Task, plan: Plan, supply: Supply) -> None:
        self._line, self._task, self._label = line, task, supply.label
        self._feed = Feed(supply, plan.design, task.rows_per_instant, task.wait)
        self._bytes_elsewhere = self._rounds = 0  # to other sensors, and before a restart

    def prepare(self, task: Task, plan: Plan) -> None:
        """Before each Ready: the first, and each after a lost coordinator, whose successor may have other flags."""
        self._task, self._feed.wait = task, task.wait

    @abstractmethod
    def estimate(self) -> Estimate | None:
        """The one that this sensor holds."""

    @abstractmethod
    def serve(self) -> None:
        """Work until the line raises."""

    @abstractmethod
    def secure(self) -> None:
        """Make sure that what was learned outlives this process."""

    def _ballot(self, most: int, checkpoint: bool = False) -> Ballot:
        """Waits for a live source as long as it may be waited for."""
        line, feed, instants = self._line, self._feed, None
        try:
            while not (line.wants_to_stop or line.wants_to_leave) and (instants := feed.offer(most)) is None:
                line.watch()
        except InputError as error:
            if line.is_guest and feed.live and not (feed.position.rows or feed.position.skipped):
                # Its columns came too late for the coordinator to judge, and must not end the others' run.
                line.send(Notice(printable(f"turned away a sensor: {error}")))
                raise
            line.fail(error)
        # A live source's next rows belong to the next instant, so the round must not run past them.
        limit = 0 if instants is None else instants if instants and feed.live and not feed.ended else most
        return Ballot(instants or 0, -limit, not feed.ended, feed.is_complex, checkpoint, line.wants_to_stop)

    def _counts(self) -> Counts:
        position, sent = self._feed.position, self._bytes_elsewhere + self._line.uplink.bytes_sent
        return Counts(position.rows, position.skipped, sent, self._rounds, self._feed.instants_left)

    def _warn_if_unused(self) -> None:
        if self._feed.position.skipped and not self._feed.position.rows:
            empty = self._feed.never_seen
            cause = f"{listed(empty)} never had a number" if empty else "each lacks a cell or a lagged value"
            self._line.warn(f"{self._label}: all {self._feed.position.skipped:,} rows were skipped: {cause}")
