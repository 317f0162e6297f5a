"""The papers' fusion centre: the coordinator learns from the rows that sensors send it."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distsparse.core.compiler import call_before_compiling
from distsparse.errors import COMPILING
from distsparse.machine import BlasThreads
from distsparse.network.protocol import Alone
from distsparse.nodes import rounds
from distsparse.nodes.checkpoints import Checkpoints
from distsparse.nodes.messages import Ask, Counts, Ending, FromSensor, MalformedError, Offer, Rows, Take
from distsparse.nodes.model import Model
from distsparse.nodes.options import Task
from distsparse.nodes.roster import Roster, Seat, Stage
from distsparse.nodes.tally import Tally
from distsparse.sources.columns import Design
from distsparse.sources.feed import Chunk
from distsparse.sources.position import Position


@dataclass(frozen=True)
class _Progress:
    """What a checkpoint holds beside the model."""

    positions: dict[str, Position]


class Centre:
    def __init__(self, roster: Roster, task: Task, design: Design, tally: Tally, folder: Path, run: str) -> None:
        self._roster, self._task, self._tally, self._n_features = roster, task, tally, design.n_features
        self.ending: Ending | None = None
        self._clock = rounds.Clock(task, design.n_features)
        self._model = Model(task, design, (0, 1), tally.warn)
        self._checkpoints = Checkpoints(folder, "fusion centre", run, tally.warn)
        # Rows that come late get other weights, so files go back to before any sensor was missed.
        whole = max(self._checkpoints.whole_instants(), default=0)
        any_live = any(seat.columns is not None and seat.columns.live for seat in roster.seats)
        saved = self._checkpoints.restore(self._model, None if any_live else whole, _Progress)
        self._has_missed_rows = self._model.instants > whole
        self._positions = saved.positions if saved else {}
        self._incarnations: dict[str, str] = {}
        for name in roster.names:
            position = self._positions.get(name, Position())
            tally.restart_traffic(name)
            tally.take_counts(name, Counts(position.rows, position.skipped, 0, 0, None))
        call_before_compiling(lambda: tally.inform(COMPILING))

        # A round is Ask and Offer, then Take and Rows if it has instants.
        self._awaited: set[Seat] = set()
        self._offers: dict[Seat, Offer] = {}
        self._chunks: dict[Seat, tuple[Chunk, Rows]] = {}
        self._most = self._instants = 0  # that were asked for, and that are being taken
        self._was_quiet = False

    def position_of(self, seat: Seat) -> Position:
        self._chunks.pop(seat, None)
        return self._positions.get(seat.name, Position())

    def arrived(self, seat: Seat) -> None:
        self.ending = None
        assert seat.greeting is not None
        if self._incarnations.get(seat.name) != seat.greeting.incarnation:
            self._incarnations[seat.name] = seat.greeting.incarnation
            self._tally.restart_traffic(seat.name)
        settings = self._task.settings
        if self._has_missed_rows and (settings.forgetting < 1 or settings.decay):
            self._tally.warn(f"the rows that {seat.name} sends late count as new; --resume would put them in place")

    def left(self, seat: Seat) -> None:
        self._awaited.discard(seat)
        self._offers.pop(seat, None)

    def take(self, seat: Seat, message: FromSensor) -> None:
        if seat in self._awaited and isinstance(message, Offer) and not self._instants:
            self._offers[seat] = message
        elif seat in self._awaited and isinstance(message, Rows) and self._instants:
            self._chunks[seat] = (self._checked(message), message)
        else:
            raise MalformedError(f"{type(message).__name__} came out of turn")
        self._awaited.remove(seat)

    def tick(self) -> None:
        if self._awaited or self.ending:
            return
        if self._offers:
            self._decide()
            return
        if self._chunks:
            self._learn()
        self._instants = 0
        if self._clock.checkpoint_due:
            self._checkpoint()
        if self._clock.seconds_early <= 0:
            self._awaited = set(self._roster.at(Stage.READY))
            self._tally.set_members([seat.name for seat in self._awaited], [])
            self._most = self._clock.most(self._model.instants)
            ask = Ask(self._most, None if self._was_quiet else self._model.estimate())
            for seat in list(self._awaited):
                self._roster.send(seat, ask)

    def stop(self) -> None:
        self._end("stopped")

    def _decide(self) -> None:
        offers, self._offers = self._offers, {}
        outcome = rounds.count(offer.ballot for offer in offers.values())
        self._instants = min(rounds.instants_of(outcome), self._most)
        self._was_quiet = not self._instants
        if outcome.stop:
            self._end("stopped")
        elif self._instants:
            self._awaited = set(offers)
            for seat in offers:
                self._roster.send(seat, Take(self._instants))
        elif not outcome.more_to_come and set(offers) == set(self._roster.at(Stage.READY)):
            self._end("finished")

    def _checked(self, rows: Rows) -> Chunk:
        bounds = np.array(rows.bounds, np.int64)
        if len(bounds) != self._instants + 1 or bounds[0] != 0 or (np.diff(bounds) < 0).any():
            raise MalformedError("its rows do not fit the round's instants")
        count = int(bounds[-1])
        features = rows.features.array(count * self._n_features).reshape(count, self._n_features)
        return Chunk(features, rows.targets.array(count), bounds)

    def _learn(self) -> None:
        started, delivered, self._chunks = time.monotonic(), self._chunks, {}
        if len(delivered) < self._roster.size and not self._has_missed_rows:
            self._checkpoint()
            self._has_missed_rows = True
        chunks = [delivered[seat][0] for seat in self._roster.seats if seat in delivered]
        instant_of_row = np.concatenate([np.repeat(np.arange(self._instants), np.diff(c.bounds)) for c in chunks])
        order = np.argsort(instant_of_row, kind="stable")
        features = np.concatenate([chunk.features for chunk in chunks])[order]
        targets = np.concatenate([chunk.targets for chunk in chunks])[order]
        if "c" in (features.dtype.kind, targets.dtype.kind):
            self._model.make_complex()
        with BlasThreads(self._task.settings.threads):
            self._model.learn(Chunk(features, targets, np.sum([chunk.bounds for chunk in chunks], axis=0)), Alone())
        for seat, (_, rows) in delivered.items():
            self._positions[seat.name] = rows.position
            self._tally.take_counts(seat.name, rows.counts)
        self._clock.ran(self._instants, started)
        self._report(None)

    def _end(self, ending: Ending) -> None:
        self.ending = "stopped"  # unless the rest succeeds
        self._checkpoint()
        if ending == "finished":
            with BlasThreads(self._task.settings.threads):
                self._model.finish(Alone())
        self._report(ending)
        last = Ask(0, self._model.estimate())
        for seat in self._roster.at(Stage.READY):
            self._roster.send(seat, last)
        self.ending = ending

    def _checkpoint(self) -> None:
        if self._task.checkpoint_every is not None:
            self._checkpoints.save(self._model, _Progress(self._positions), partial=self._has_missed_rows)
        self._clock.saved()

    def _report(self, ending: Ending | None) -> None:
        model = self._model
        self._tally.take_progress(model.instants, {"": model.estimate()}, *model.take_errors(), ending)
