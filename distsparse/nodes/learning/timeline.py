"""One sensor's rows as the instants of the whole run: by count, or under --every by time.

A round asks a timeline what is ready (``ballot``), has the sensors agree on the instants (``agree``), and takes their
rows (``taking``). Nothing else in a run needs to know which of the two kinds it has.
"""

import contextlib
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from distsparse.base.arrays import Indices
from distsparse.base.batch import Batch
from distsparse.base.clock import Clock
from distsparse.network.protocol import Network
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning import timetable
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.rounds import longest_round
from distsparse.nodes.learning.trainer import Trainer
from distsparse.nodes.messages import Ballot
from distsparse.sources.batcher import Batcher, RowBatcher
from distsparse.sources.columns import Design
from distsparse.sources.predictable import Predictable
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.upcoming import NEVER

# Rows that are measured together reach their sensors a little apart. The first wakes the run, and the others get this
# long to share its instant.
_GRACE_SECONDS = 0.05
_MOST_AHEAD = 1000  # Agreeing on intervals takes several collectives, so it is done for up to this many at once.
_log = logging.getLogger(__name__)


class Timeline(ABC):
    batcher: Batcher

    def __init__(self, name: str, config: RunConfig, design: Design, clock: Clock) -> None:
        self._name = name  # This is the sensor's.
        self._n_features, self._clock = design.n_features, clock
        self.rows_an_instant = config.rows_per_instant  # Under --every this is an estimate of the most.
        # So many forgotten rows were left out of the last lent batch, before each of its instants.
        self.left_out: Indices = np.zeros(1, np.int64)
        self.predicts = False  # The run has --predictions.
        self.journal = ""  # This is the id of a live source's journal.
        # If it predicts, this has the rows of the last batch that was handed over or lent, under the sensor's name.
        self.to_predict: dict[str, Predictable] = {}
        self._agreed: Indices = np.zeros(0, np.int64)  # Under --every these are the intervals of the next instants.

    @abstractmethod
    def ballot(self, wanted: int, longest_block: int, last: int | None) -> Ballot | None:
        """Return what this sensor has for a round of ``wanted`` instants, or None while --wait holds the round up.

        ``last`` is the last learned interval. This reads what has come, never waits, and may raise InputError.
        """

    @abstractmethod
    def changes_at(self, outcome: Ballot | None) -> float:
        """Return when the ballot may change without a new row. ``outcome`` is that of the vote before a sleep."""

    def while_asleep(self, ballot: Ballot, outcome: Ballot) -> Ballot:
        """Return the ballot for the coordinator to decide on a wake-up by. It may promise more than the true one."""
        return ballot

    def wake(self) -> None:  # noqa: B027 - Only one kind has anything to do.
        """Note that a sleep is over."""

    @property
    def offered(self) -> list[int]:
        """Under --every, the next intervals in which this sensor had rows at its last ballot."""
        return []

    def start_view(self, network: Network, model: Model) -> None:  # noqa: B027 - Only one kind has anything to do.
        """Have the sensors of a new view number their instants alike."""

    @abstractmethod
    def agree(self, network: Network, outcome: Ballot, model: Model) -> int:
        """Settle with the others the instants that a vote has found, and return how many the round has."""

    def take(self, instants: int, intervals: Sequence[int], last: int | None) -> Batch:
        """Hand over the rows of the instants that a fusion centre has settled."""
        batch = self._rows_of(instants, np.array(intervals, np.int64), last)
        self.batcher.advance(instants)
        return batch

    @contextlib.contextmanager
    def taking(self, instants: int, trainer: Trainer[Any]) -> Iterator[Batch]:
        """Lend the rows of the agreed instants. Exactly those that the model learns are dropped, even after a fault."""
        model = trainer.model
        before = model.taken
        batch = self._rows_of(instants, self._agreed[:instants], model.interval)
        numbers = self.batcher.position.taken + np.flatnonzero(self.batcher.were_complete)
        wanted = trainer.forgotten.left_out_of(batch, self._name, numbers)
        self.left_out = batch.bounds - wanted.bounds
        try:
            yield wanted
        finally:
            self.batcher.advance(model.taken - before)
            trainer.forgotten = trainer.forgotten.plus_rows(self._name, int(self.left_out[model.taken - before]))
            self._agreed = self._agreed[model.taken - before :]

    def catch_up(self, trainer: Trainer[Any], instant: int, watch: Callable[[], None]) -> None:
        """Bring the model to an instant that others have reached. ``watch`` is called meanwhile, and may raise.

        A file's rows get the weights that they would have had. A live source's are learned later, as late ones are.
        """
        while instants := self._plan_catching_up(trainer.model, instant):
            _log.info("catching up from instant %d to %d", trainer.model.instants, instant)
            if self.batcher.live:
                trainer.absorb(Batch.without_rows(instants, self._n_features)._replace(stamps=self._agreed), {})
                self._agreed = self._agreed[instants:]
            else:
                with self.taking(instants, trainer) as batch:
                    trainer.absorb(batch, self.to_predict)
            watch()

    def _rows_of(self, instants: int, intervals: Indices, last: int | None) -> Batch:
        batch = self._peek(instants, intervals, last)
        self.to_predict = {self._name: self.batcher.predictable(self.journal)} if self.predicts else {}
        return batch

    @abstractmethod
    def _plan_catching_up(self, model: Model, instant: int) -> int:
        """Settle the next step towards that instant. Return its number of instants, or 0 if the model is there."""

    @abstractmethod
    def _peek(self, instants: int, intervals: Indices, last: int | None) -> Batch: ...


class ByCount(Timeline):
    """An instant has the same number of rows from every sensor."""

    batcher: RowBatcher

    def __init__(self, batcher: RowBatcher, name: str, config: RunConfig, design: Design, clock: Clock) -> None:
        super().__init__(name, config, design, clock)
        self.batcher = batcher
        self._waits_until = math.inf  # If the last ballot was None, the wait for the live source ends at this time.

    def ballot(self, wanted: int, longest_block: int, last: int | None) -> Ballot | None:
        batcher = self.batcher
        most = wanted + longest_block - 1  # This keeps the round's last block from being cut short.
        if (instants := batcher.offer(most)) is None:
            self._waits_until = batcher.waits_until
            return None
        self._waits_until = math.inf
        # A live source's next rows belong to the very next instant, so the round must not run past those that it has.
        limit = instants if instants and batcher.live and not batcher.ended else most
        return Ballot(instants, limit, wanted, not batcher.ended, batcher.is_complex)

    def changes_at(self, outcome: Ballot | None) -> float:
        return self._waits_until

    def wake(self) -> None:
        self.batcher.wait_again(_GRACE_SECONDS)

    def agree(self, network: Network, outcome: Ballot, model: Model) -> int:
        return min(outcome.instants, outcome.limit)

    def _plan_catching_up(self, model: Model, instant: int) -> int:
        missed = min(instant - model.instants, longest_round(self.rows_an_instant, self._n_features))
        if missed and not self.batcher.live:
            self.batcher.offer(missed)
        return missed

    def _peek(self, instants: int, intervals: Indices, last: int | None) -> Batch:
        return self.batcher.peek(instants)


class ByTime(Timeline):
    """An instant is an interval in which some sensor has rows. timetable.py has the rules."""

    batcher: IntervalBatcher

    def __init__(self, batcher: IntervalBatcher, name: str, config: RunConfig, design: Design, clock: Clock) -> None:
        super().__init__(name, config, design, clock)
        self.batcher = batcher
        self._is_forwarded = config.fusion
        # Such a source passes interval after interval by the clock, whether or not it has rows.
        self._is_stamped_on_arrival = batcher.live and not design.time

    def ballot(self, wanted: int, longest_block: int, last: int | None) -> Ballot:
        batcher, ahead = self.batcher, self._instants_ahead
        wanted = min(wanted, ahead)
        most = (wanted if self._is_forwarded else ahead) + longest_block - 1  # A centre agrees anew in each round.
        batcher.follow(last)
        instants = batcher.offer(most)
        own = batcher.upcoming()
        closed = -NEVER if last is None else last + 1  # No interval up to the last learned one opens again.
        return Ballot(
            instants,
            most,
            wanted,
            not batcher.ended,
            batcher.is_complex,
            first=min(own.intervals, default=NEVER),
            unread=max(own.unread, closed),
            open=max(own.open, closed),
            overdue=own.overdue,
        )

    def changes_at(self, outcome: Ballot | None) -> float:
        batcher, now = self.batcher, self._clock.now()
        if batcher.has_more_to_read:
            return now
        if outcome is None or not self._is_stamped_on_arrival:
            return batcher.next_overdue_at
        if (first := self._first_known(outcome)) == NEVER:
            return math.inf
        return now + seconds if (seconds := batcher.seconds_open(first)) > 0 else batcher.next_overdue_at

    def while_asleep(self, ballot: Ballot, outcome: Ballot) -> Ballot:
        """Leave out a clock's passing of empty intervals, which would otherwise cost a message for each.

        Such a sensor only says whether it holds up the earliest rows that it knows of. If it also holds up others, the
        run is woken once in vain, and that vote tells it of them.
        """
        if not self._is_stamped_on_arrival:
            return ballot
        first = self._first_known(outcome)
        return replace(
            ballot,
            open=min((known for known in (first, outcome.first) if ballot.open <= known), default=NEVER),
            overdue=first + 1 if ballot.overdue > first else -NEVER,
        )

    @property
    def offered(self) -> list[int]:
        return self.batcher.upcoming().intervals

    def start_view(self, network: Network, model: Model) -> None:
        """Agree on the first interval, since a sensor that comes back may have rows from before the others' first."""
        batcher = self.batcher
        origin = NEVER if model.origin is None else model.origin
        first = NEVER if batcher.live else min(self.offered, default=NEVER)
        largest = np.array([-origin, -first, batcher.rows_an_instant], float)  # Two are negated to get their minimum.
        network.maximum(largest)
        if largest[0] > -NEVER:
            model.start_by(-int(largest[:2].max()))
        self.rows_an_instant = int(largest[2])
        self._agreed = np.zeros(0, np.int64)

    def agree(self, network: Network, outcome: Ballot, model: Model) -> int:
        most = outcome.wanted + model.longest_block(self.rows_an_instant) - 1
        if len(self._agreed) < most or model.origin is None or outcome.first < model.origin:
            self._agreed = timetable.agree(network, self.offered, outcome, model.interval)
            model.start_by(outcome.first)
        return min(len(self._agreed), most)

    def _plan_catching_up(self, model: Model, instant: int) -> int:
        """Put all that was missed into that one instant."""
        if not instant or model.origin is None:
            return 0
        interval = model.origin + instant - 1
        has_rows = False
        if not self.batcher.live:
            self.batcher.offer(self._instants_ahead)
            has_rows = min(self.offered, default=NEVER) <= interval
        if not has_rows and model.instants == instant:
            return 0
        self._agreed = np.array([interval])
        return 1

    def _peek(self, instants: int, intervals: Indices, last: int | None) -> Batch:
        return self.batcher.peek_at(intervals, last)

    @property
    def _instants_ahead(self) -> int:
        rows = self.batcher.rows_an_instant if self._is_forwarded else self.rows_an_instant
        return min(longest_round(rows, self._n_features), _MOST_AHEAD)

    def _first_known(self, outcome: Ballot) -> int:
        """Return the earliest interval in which this sensor knows of a row, its own or another's."""
        return min(outcome.first, self.batcher.first_waiting)
