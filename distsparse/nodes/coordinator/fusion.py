"""The papers' fusion centre: the coordinator learns from the rows that the sensors send it.

A round is Ask and Offer, and then Take and Rows if any sensor has offered rows. Like a sensor, the centre has a
model and writes its own checkpoints, which must fall exactly between two rounds.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from distsparse.base.arrays import Indices
from distsparse.base.batch import Batch
from distsparse.jit.threads import BlasThreads
from distsparse.network.protocol import Alone
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.events import Instructions, Warn, tell
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.coordinator.run import Context
from distsparse.nodes.learning import rounds, timetable
from distsparse.nodes.learning.checkpoints import Checkpoints
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.recent_errors import RecentErrors
from distsparse.nodes.messages import Ask, Counts, Ending, FromSensor, MalformedError, Offer, Rows, Take
from distsparse.sources.columns import Design
from distsparse.sources.position import Position
from distsparse.sources.time.upcoming import NEVER, Upcoming


@dataclass(frozen=True)
class _Progress:
    """What a checkpoint holds beside the model. The name is stored."""

    positions: dict[str, Position]


class FusionCentre:
    def __init__(self, members: Sequence[Member], design: Design, context: Context) -> None:
        self._members, self._n_features = members, design.n_features
        self._config, self._clock = context.config.run, context.clock
        self.ending: Ending | None = None
        self._timer = rounds.RoundTimer(self._config, design.n_features, context.clock)
        self._warnings: list[str] = []  # from the model and the checkpoints, until the next event
        self._model = Model(self._config, design, self._warnings.append)
        self._checkpoints = Checkpoints(
            context.checkpoint_folder, "fusion centre", context.run_id, self._warnings.append
        )

        # Rows that arrive late get other weights than they would have had. So a run on files goes back to the last
        # checkpoint from before any sensor missed a round. A live source's journal does not reach so far.
        last_whole = max(self._checkpoints.whole_instants(), default=0)
        any_live = any(member.description is not None and member.description.live for member in members)
        saved = self._checkpoints.restore(self._model, None if any_live else last_whole, _Progress)
        self._has_missed_rows = self._model.instants > last_whole
        self._positions = saved.positions if saved else {}
        # As in the last two checkpoints. The older stands in if the newer is damaged.
        self._saved_positions = deque([dict(self._positions)] * 2, maxlen=2)
        self._errors: dict[str, RecentErrors] = defaultdict(RecentErrors)
        self._counts: dict[str, Counts] = {}
        for member in members:
            position = self._positions.get(member.name, Position())
            self._counts[member.name] = Counts(
                position.rows, position.skipped, 0, 0, None, position.late, position.spans
            )

        # The round under way.
        self._awaited: set[Member] = set()
        self._offers: dict[Member, Offer] = {}
        self._delivered: dict[Member, tuple[Batch, Rows]] = {}
        self._asked = self._taking = 0  # instants; nothing is being taken until the offers are in
        self._intervals: Indices = np.zeros(0, np.int64)  # of the instants being taken, under --every
        self._was_quiet = False  # no sensor had rows in the last round

    @property
    def instant(self) -> int:
        return self._model.instants

    def saved_instant(self) -> int:
        return max(self._checkpoints.on_disk, default=0)

    def position_of(self, member: Member) -> Position:
        self._delivered.pop(member, None)  # it will send those rows again
        return self._positions.get(member.name, Position())

    def takes_part(self, member: Member) -> bool:
        return member.stage is Stage.READY

    def handle(self, event: events.DriverEvent) -> Instructions:
        match event:
            case events.Arrived(member):
                self.ending, settings = None, self._config.settings
                self._counts.setdefault(member.name, Counts(0, 0, 0, 0, None))
                self._has_missed_rows |= member.name not in self._positions and self.instant > 0 and self._config.open
                if (
                    self._has_missed_rows
                    and (settings.forgetting < 1 or settings.decay or settings.tuning)
                    and not self._config.timing.every
                ):
                    cure = "if all sources are files, --resume would put them in place"
                    yield Warn(f"the rows that {member.name} sends late count as new; {cure}")
            case events.Left(member):
                self._awaited.discard(member)
                self._offers.pop(member, None)
            case events.Said(member, message):
                self._take(member, message)
            case events.StopRequested():
                yield from self._end("stopped")
            case events.Tick() if not (self._awaited or self.ending):
                yield from self._answer_offers() if self._offers else self._next_round()
        while self._warnings:
            yield Warn(self._warnings.pop(0))

    def _ready(self) -> list[Member]:
        return [member for member in self._members if self.takes_part(member)]

    def _take(self, member: Member, message: FromSensor) -> None:
        if member in self._awaited and isinstance(message, Offer) and not self._taking:
            _check_upcoming(message.upcoming, self._config.timing.every is not None)
            self._offers[member] = message
        elif member in self._awaited and isinstance(message, Rows) and self._taking:
            self._delivered[member] = (self._checked(message, self._members.index(member)), message)
        else:
            raise MalformedError(f"{type(message).__name__} came out of turn")
        self._awaited.remove(member)

    def _next_round(self) -> Instructions:
        if self._delivered:
            yield from self._learn()
        self._taking = 0
        if self._timer.checkpoint_due:
            self._checkpoint()
        if self._timer.seconds_early > 0:
            return
        ready = self._ready()
        self._awaited, self._asked = set(ready), self._timer.instants
        yield events.RecordMembers([member.name for member in ready])
        estimate = None if self._was_quiet else self._model.estimate()
        safe = self._positions if self._config.checkpoint_every is None else self._saved_positions[0]
        for member in ready:
            yield from tell(member, Ask(self._asked, estimate, safe.get(member.name, Position()).first_needed))

    def _answer_offers(self) -> Instructions:
        offers, self._offers = self._offers, {}
        outcome = rounds.count(offer.ballot for offer in offers.values())
        if outcome.checkpoint:  # a journal is short of room
            self._checkpoint(is_needed=True)
            self._saved_positions.append(self._saved_positions[-1])
        self._taking = min(rounds.instants_of(outcome), self._asked)
        if upcoming := [offer.upcoming for offer in offers.values() if offer.upcoming is not None]:
            agreed = timetable.merge(upcoming, self._model.interval)
            self._model.start_by(agreed.earliest)
            self._intervals = agreed.instants[: self._asked]
            self._taking = len(self._intervals)
        self._was_quiet = not self._taking
        if outcome.stop:
            yield from self._end("stopped")
        elif self._taking:
            self._awaited = set(offers)
            for member in offers:
                yield from tell(member, Take(self._taking, self._intervals.tolist(), self._model.interval))
        elif not outcome.more_to_come and set(offers) == set(self._ready()):
            yield from self._end("finished")

    def _checked(self, rows: Rows, owner: int) -> Batch:
        bounds = np.array(rows.bounds, np.int64)
        if len(bounds) != self._taking + 1 or bounds[0] != 0 or (np.diff(bounds) < 0).any():
            raise MalformedError("its rows do not fit the round's instants")
        count = int(bounds[-1])
        features = rows.features.array(count * self._n_features).reshape(count, self._n_features)
        weights = np.zeros(0) if rows.weights is None else rows.weights.array(count).real
        if (weights < 0).any():
            raise MalformedError("a weight is negative")
        return Batch(features, rows.targets.array(count), bounds, weights, self._intervals, np.full(count, owner))

    def _learn(self) -> Instructions:
        started, delivered, self._delivered = self._clock.now(), self._delivered, {}
        if len(delivered) < len(self._members) and not self._has_missed_rows:
            self._checkpoint()  # the last whole one, for --resume to go back to
            self._has_missed_rows = True
        senders = [member for member in self._members if member in delivered]
        batch = Batch.merged([delivered[member][0] for member in senders])
        if batch.is_complex:
            self._model.make_complex()
        with BlasThreads(self._config.settings.threads):
            learned = self._model.learn(batch, Alone(), sensors=len(delivered))
        errors = Batch.unmerged([delivered[member][0] for member in senders], learned.errors)
        for member, own in zip(senders, errors, strict=True):
            rows, recent = delivered[member][1], self._errors[member.name]
            recent.add(own, delivered[member][0].targets)
            self._positions[member.name] = rows.position
            self._counts[member.name] = msgspec.structs.replace(rows.counts, errors=recent.summary)
        self._timer.ran(self._taking, started)
        self._timer.showed(self._taking, started)
        yield from self._record()

    def _end(self, ending: Ending) -> Instructions:
        self.ending = "stopped"  # in case the checkpoint cannot be written
        self._checkpoint()
        with BlasThreads(self._config.settings.threads):
            if ending == "finished":
                self._model.finish(Alone())
            else:
                self._model.refit_if_wanted(Alone())
        self._model.report_last(sensors=len(self._ready()))
        yield from self._record()
        last = Ask(0, self._model.estimate())
        for member in self._ready():
            yield from tell(member, last)
        self.ending = ending

    def _checkpoint(self, is_needed: bool = False) -> None:
        is_partial = self._has_missed_rows and not any(position.bookmark for position in self._positions.values())
        progress = _Progress(dict(self._positions))
        if self._config.checkpoint_every is not None and self._checkpoints.save(
            self._model, progress, is_partial, is_needed
        ):
            self._saved_positions.append(progress.positions)
        self._timer.saved()

    def _record(self) -> Instructions:
        # Rows that have reached the centre stay, whatever becomes of their sensor. So all sensors' counts are given.
        counts = {
            member.name: msgspec.structs.replace(self._counts[member.name], means=self._model.means_of(number))
            for number, member in enumerate(self._members)
            if member.name in self._counts
        }
        yield events.RecordProgress(self.instant, counts, {"": self._model.estimate()})
        if reports := self._model.reports.take(up_to=self.instant):
            yield events.RecordReports([[report] for report in reports])


def _check_upcoming(upcoming: Upcoming | None, is_timed: bool) -> None:
    if is_timed != (upcoming is not None):
        raise MalformedError("its offer contradicts --every")
    if upcoming is not None:
        numbers = [*upcoming.intervals, upcoming.unread, upcoming.open, upcoming.overdue]
        if max(map(abs, numbers)) > NEVER or upcoming.intervals != sorted(set(upcoming.intervals)):
            raise MalformedError("its intervals are not in order")
