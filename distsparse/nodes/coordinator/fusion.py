"""The papers' fusion centre: the coordinator learns from the rows that the sensors send it.

This is its part of the state machine, which only leads the rounds. centre_trainer.py does the solving and writing.

    BETWEEN ── Ask ──▶ ASKING ── Take ──▶ TAKING ── Learn ──▶ BETWEEN
                         ├────── Sleep ─▶ ASLEEP ── a ballot calls for a round, or a member comes or goes ──▶ BETWEEN
                         └────── Finish ▶ FINISHING
"""

import enum
from collections.abc import Sequence

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.base.batch import Batch
from distsparse.base.clock import Clock
from distsparse.nodes import forwarded
from distsparse.nodes.config import RunConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.events import Delivery, Instructions, Trained, Warn, tell
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.learning import rounds, timetable
from distsparse.nodes.messages import Ask, Asleep, Ballot, Ending, FromSensor, MalformedError, Offer, Rows, Sleep, Take
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.time.upcoming import NEVER


class _Phase(enum.Enum):
    BETWEEN = enum.auto()  # The next round may begin, once --pace allows it and a member is ready.
    ASKING = enum.auto()  # The awaited members owe an Offer.
    TAKING = enum.auto()  # The awaited members owe their Rows.
    ASLEEP = enum.auto()  # The members say when their ballots change. The awaited ones have not sent their first.
    FINISHING = enum.auto()  # The trainer makes the last estimate. Once it has, ``ending`` is set.


class FusionCentre:
    def __init__(self, members: Sequence[Member], n_features: int, config: RunConfig, clock: Clock) -> None:
        self._members = members  # This list grows in an open run.
        self._n_features, self._config, self._clock = n_features, config, clock
        self._timer = rounds.RoundTimer(config, n_features, clock)
        self.ending: Ending | None = None
        self.trained = Trained()  # This is the trainer's last answer.
        self._phase = _Phase.BETWEEN
        self._awaited: set[Member] = set()  # The phase goes on until these have answered, or have left.
        self._offers: dict[Member, Offer] = {}  # These are the latest ballots of this phase, ASKING or ASLEEP.
        self._take = Take(0)  # The members were asked for the rows of these instants, in the last TAKING.
        self._first: int | None = None  # Under --every, this is the interval of the earliest of those rows.
        self._deliveries: dict[Member, Delivery] = {}  # These are the rows that have come in this TAKING.
        # The trainer has been told to do this, and has not answered: to learn from this time on, or to end so.
        self._learning_since: float | None = None
        self._finishing: Ending = "stopped"
        self._has_waiting_commands = False  # Enact is due as soon as no rows are under way.
        self._has_new_estimate = True  # Some member has not been sent the present estimate.

    @property
    def instant(self) -> int:
        return self.trained.instant

    def start_for(self, member: Member) -> tuple[Position, None]:
        self._deliveries.pop(member, None)  # It will send those rows again.
        return self.trained.positions.get(member.name, Position()), None

    def takes_part(self, member: Member) -> bool:
        return member.stage is Stage.READY

    def handle(self, event: events.DriverEvent) -> Instructions:
        match event:
            case events.Arrived(member):
                self.ending = None
                self._has_new_estimate = True
                self._look_again(after=(_Phase.ASLEEP, _Phase.FINISHING))
                yield from self._warn_of_late_rows(member)
            case events.Left(member):
                self._awaited.discard(member)
                self._offers.pop(member, None)
                self._look_again(after=(_Phase.ASLEEP,))
            case events.Said(member, message):
                self._hear(member, message)
            case events.StopRequested() if self._phase is _Phase.FINISHING:
                self.ending = "stopped"  # The trainer has failed, and will not answer.
            case events.StopRequested():
                yield from self._finish("stopped")
            case events.CommandsWait():
                self._has_waiting_commands = True
                self.ending = None if self.ending == "finished" else self.ending
                self._look_again(after=() if self.ending else (_Phase.FINISHING,))
            case events.Enacted(manifest):
                self._has_new_estimate = True
                self._look_again(after=(_Phase.ASLEEP,))
                yield events.Forget(manifest, sensors=len(self._ready))
            case Trained():
                yield from self._take_trained(event)
            case events.Tick():
                yield from self._advance()

    @property
    def _ready(self) -> list[Member]:
        return [member for member in self._members if self.takes_part(member)]

    def _enter(self, phase: _Phase, awaited: Sequence[Member] = ()) -> None:
        self._phase = phase
        self._awaited, self._offers = set(awaited), {}

    def _look_again(self, after: Sequence[_Phase]) -> None:
        if self._phase in after:
            self._enter(_Phase.BETWEEN)

    def _hear(self, member: Member, message: FromSensor) -> None:
        match message:
            case Asleep(ballot) if self._phase is _Phase.ASLEEP:
                self._offers[member] = Offer(ballot)
                if self._awaited <= {member} and self._outcome().needs_round:
                    self._enter(_Phase.BETWEEN)
            case Asleep():
                return  # It has crossed the Ask that ends the sleep.
            case Offer() if self._phase is _Phase.ASKING and member in self._awaited:
                _check_intervals(message, is_timed=self._config.timing.every is not None)
                self._offers[member] = message
            case Rows() if self._phase is _Phase.TAKING and member in self._awaited:
                self._deliveries[member] = self._delivery(message, owner=self._members.index(member))
            case _:
                raise MalformedError(f"{type(message).__name__} came out of turn")
        self._awaited.discard(member)

    def _advance(self) -> Instructions:
        """Go on to the next phase, if the present one is over. At most one instruction is for the trainer."""
        if self._has_waiting_commands and self._phase not in (_Phase.TAKING, _Phase.FINISHING):
            self._has_waiting_commands = False
            yield events.Enact()
        elif self._awaited or self._phase is _Phase.FINISHING:
            return
        elif self._phase is _Phase.ASKING and self._offers:
            yield from self._answer_offers()
        elif self._phase is _Phase.TAKING and self._deliveries:
            yield self._learn()
        elif self._clock.now() >= self.trained.checkpoint_due_at:
            yield events.Checkpoint(frees_journals=False)
        elif self._phase is not _Phase.ASLEEP:
            yield from self._ask()

    def _ask(self) -> Instructions:
        self._enter(_Phase.BETWEEN)
        if self._clock.now() < self._timer.not_before or not (ready := self._ready):
            return
        self._enter(_Phase.ASKING, ready)
        trained = self.trained
        estimate = trained.estimate if self._has_new_estimate else None
        self._has_new_estimate = False
        yield events.RecordMembers([member.name for member in ready])
        for member in ready:
            kept = trained.resumable.get(member.name, Position()).bookmark or Bookmark("", 1, 0)
            yield from tell(member, Ask(self._timer.instants, estimate, trained.interval, kept.journal, kept.first))

    def _outcome(self) -> Ballot:
        return rounds.count(offer.ballot for offer in self._offers.values())

    def _answer_offers(self) -> Instructions:
        outcome = self._outcome()
        members = [member for member in self._members if member in self._offers]
        is_everyone = members == self._ready  # One that has just arrived has not been asked.
        if outcome.stop or (outcome.has_ended and is_everyone):
            yield from self._finish("stopped" if outcome.stop else "finished")
            return
        if outcome.has_instants:
            self._take = self._instants_of(outcome)
            self._first = outcome.first if self._config.timing.every else None
            yield from self._request(_Phase.TAKING, members, self._take)
        elif is_everyone and not outcome.checkpoint:
            yield from self._request(_Phase.ASLEEP, members, Sleep(outcome))
        else:
            self._enter(_Phase.BETWEEN)
        if outcome.checkpoint:
            yield events.Checkpoint(frees_journals=True)

    def _request(self, phase: _Phase, members: Sequence[Member], message: Take | Sleep) -> Instructions:
        self._enter(phase, members)
        for member in members:
            yield from tell(member, message)

    def _instants_of(self, outcome: Ballot) -> Take:
        if not self._config.timing.every:
            return Take(min(outcome.instants, outcome.limit, self._timer.instants))
        offered = (offer.intervals for offer in self._offers.values())
        intervals = timetable.merge(offered, outcome, self.trained.interval)[: self._timer.instants]
        return Take(len(intervals), intervals)

    def _delivery(self, rows: Rows, owner: int) -> Delivery:
        batch, to_predict = self._checked(rows, owner), None
        if (rows.to_predict is None) != (self._config.predictions is None):
            raise MalformedError("its rows do not follow --predictions")
        if rows.to_predict is not None:
            journal = rows.position.bookmark.journal if rows.position.bookmark else ""
            to_predict = forwarded.unpacked(rows.to_predict, batch, self._n_features, journal, owner)
        earlier = None if rows.earlier_targets is None else rows.earlier_targets.with_gaps(len(batch.targets))
        return Delivery(batch, _places_of(rows), rows.position, rows.counts, to_predict, earlier)

    def _checked(self, rows: Rows, owner: int) -> Batch:
        bounds = np.array(rows.bounds, np.int64)
        if len(bounds) != self._take.instants + 1 or bounds[0] != 0 or (np.diff(bounds) < 0).any():
            raise MalformedError("its rows do not fit the round's instants")
        count = int(bounds[-1])
        features = rows.features.array(count * self._n_features).reshape(count, self._n_features)
        weights = np.zeros(0) if rows.weights is None else rows.weights.array(count).real
        if (weights < 0).any():
            raise MalformedError("a weight is negative")
        intervals = np.array(self._take.intervals, np.int64)
        return Batch(features, rows.targets.array(count), bounds, weights, intervals, np.full(count, owner))

    def _learn(self) -> events.Learn:
        deliveries = {member.name: self._deliveries[member] for member in self._members if member in self._deliveries}
        self._deliveries = {}
        self._learning_since = self._clock.now()
        self._enter(_Phase.BETWEEN)
        is_whole = all(member.name in deliveries or member.stage is Stage.RETIRED for member in self._members)
        return events.Learn([member.name for member in self._members], deliveries, self._first, is_whole)

    def _finish(self, ending: Ending) -> Instructions:
        self._enter(_Phase.FINISHING)
        self._finishing = ending
        yield events.Finish([member.name for member in self._members], ending, sensors=len(self._ready))

    def _take_trained(self, trained: Trained) -> Instructions:
        self.trained = trained
        if self._learning_since is not None:
            self._timer.ran(self._take.instants, self._learning_since)
            self._timer.showed(self._take.instants, self._learning_since)
            self._learning_since = None
            self._has_new_estimate = True
        if self._phase is _Phase.FINISHING:
            self.ending = self._finishing
            for member in self._ready:
                yield from tell(member, Ask(0, trained.estimate))
        else:
            yield from self._advance()

    def _warn_of_late_rows(self, member: Member) -> Instructions:
        config, settings, trained = self._config, self._config.settings, self.trained
        is_new = config.open and trained.instant > 0 and member.name not in trained.positions
        order_matters = (settings.forgetting < 1 or settings.decay or settings.tuning) and not config.timing.every
        if (trained.has_missed_rows or is_new) and order_matters:
            cure = "if all sources are files, --resume would put them in place"
            yield Warn(f"the rows that {member.name} sends late count as new; {cure}")


def _places_of(rows: Rows) -> Indices:
    if not rows.were_complete:
        return np.arange(rows.bounds[-1])
    places = np.flatnonzero(np.unpackbits(np.frombuffer(rows.were_complete, np.uint8)))
    if len(places) != rows.bounds[-1]:
        raise MalformedError("its rows are not those that it calls complete")
    return places


def _check_intervals(offer: Offer, is_timed: bool) -> None:
    if offer.intervals and not is_timed:
        raise MalformedError("its offer has intervals, and the run has no --every")
    if offer.intervals != sorted(set(offer.intervals)):
        raise MalformedError("its intervals are not in order")
    ballot = offer.ballot
    if ballot.limit and (
        ballot.first != min(offer.intervals, default=NEVER) or (is_timed and ballot.instants and not offer.intervals)
    ):
        raise MalformedError("its ballot contradicts its intervals")
