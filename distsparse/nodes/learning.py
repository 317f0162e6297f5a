"""A sensor that keeps its rows and learns with the others, through any change of membership."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distsparse.errors import InputError, WriteError
from distsparse.machine import BlasThreads, check_memory
from distsparse.network.lines import LinkError
from distsparse.network.protocol import Network
from distsparse.nodes import rounds
from distsparse.nodes.checkpoints import Checkpoints
from distsparse.nodes.duty import Duty
from distsparse.nodes.line import LeavingError, Line, NewsError
from distsparse.nodes.messages import Ballot, Ending, Estimate, Formation, Plan, Status, Trouble
from distsparse.nodes.model import Model
from distsparse.nodes.options import Task
from distsparse.sources.feed import Chunk
from distsparse.sources.position import Position
from distsparse.sources.supply import Supply


@dataclass(frozen=True)
class _Progress:
    """What a checkpoint holds beside the model."""

    position: Position
    bytes_sent: int
    rounds: int


class Learning(Duty):
    def __init__(self, line: Line, task: Task, plan: Plan, supply: Supply, checkpoints: Checkpoints) -> None:
        super().__init__(line, task, plan, supply)
        self._checkpoints, self._n_features = checkpoints, plan.design.n_features
        self._threads = task.settings.threads if plan.on_this_host == 1 else 1
        check_memory(task.settings, self._n_features, 8, plan.on_this_host)
        self._model = Model(task, plan.design, (plan.seat, plan.seats), line.warn)
        if saved := checkpoints.restore(self._model, plan.restore, _Progress):
            self._feed.seek(saved.position)
            self._bytes_elsewhere, self._rounds = saved.bytes_sent, saved.rounds
        self._feed.check_start()
        self._is_partial = False  # some instant went without all its sweeps
        self._leaving = False
        self._epoch = self._serial = 0
        self._counted = (0, 0)  # the present network's bytes and rounds that are in the totals

    def estimate(self) -> Estimate:
        return self._model.estimate()

    def prepare(self, task: Task, plan: Plan) -> None:
        super().prepare(task, plan)
        self._model.task = task
        self._clock = rounds.Clock(task, self._n_features)
        if plan.under_way:  # the others should not have to wait for a compiler
            self._model.load_code()

    def serve(self) -> None:
        with BlasThreads(self._threads):
            while True:
                formation = self._line.expect(Formation)
                if formation.place is None:
                    self.secure()
                    continue
                network = self._line.uplink.form(
                    formation.epoch, formation.place, formation.addresses, self._line.watch
                )
                self._epoch, self._serial, self._counted = formation.epoch, 0, (0, 0)
                try:
                    self._report(network, self._take_part(network))
                except LinkError as error:
                    self._line.send(Trouble(formation.epoch, error.broken, error.unreachable))
                except NewsError:
                    pass
                finally:
                    self._count_traffic(network)

    def secure(self) -> None:
        if self._task.checkpoint_every is not None:
            counts = self._counts()
            progress = _Progress(self._feed.position, counts.bytes_sent, counts.rounds)
            self._checkpoints.save(self._model, progress, self._is_partial)

    def _take_part(self, network: Network) -> Ending:
        self._model.load_code()
        if not self._fall_in(network):
            return "stopped"
        self._report(network)
        while True:
            outcome = self._vote(network)
            ended = not (outcome.instants or outcome.more_to_come)
            if outcome.checkpoint or outcome.stop or ended:  # before polishing, so that a longer file can go on
                self._checkpoint()
            if outcome.stop:
                return "stopped"
            if self._leaving:
                raise LeavingError
            if ended:
                break
            if instants := rounds.instants_of(outcome):
                self._learn(network, instants, outcome.is_complex)
            else:
                self._feed.listen(rounds.QUIET_SECONDS)
        self._warn_if_unused()
        self._model.finish(network)
        return "finished"

    def _vote(self, network: Network) -> Ballot:
        line = self._line
        line.watch()
        while (early := self._clock.seconds_early) > 0 and not (line.wants_to_stop or line.wants_to_leave):
            time.sleep(min(early, rounds.QUIET_SECONDS))
            line.watch()
        self._leaving = line.wants_to_leave
        checkpoint = self._leaving or self._clock.checkpoint_due
        return rounds.vote(network, self._ballot(self._clock.most(self._model.instants), checkpoint))

    def _learn(self, network: Network, instants: int, is_complex: bool) -> None:
        try:
            if is_complex:
                self._model.make_complex()
        except InputError as error:  # on every sensor alike
            self._line.fail(error)
            return
        started, self._is_partial = time.monotonic(), True
        with self._next_rows(instants) as chunk:
            self._model.learn(chunk, network)
        self._is_partial = False
        self._clock.ran(instants, started)
        self._report(network)

    def _fall_in(self, network: Network) -> bool:
        """Bring all sensors to the same instant and estimate, wherever a fault or a restart left each."""
        # One number finds both the furthest instant and the lowest rank that is there.
        furthest = np.array([self._model.instants * network.size + network.size - 1 - network.rank], float)
        network.maximum(furthest)
        instant, from_last = divmod(int(furthest[0]), network.size)
        try:
            self._catch_up(instant)
        except InputError as error:
            self._line.fail(error)
        outcome = rounds.vote(network, Ballot(0, 0, False, self._model.is_complex, False, self._line.has_failed))
        if outcome.stop:
            return False
        if outcome.is_complex:
            self._model.make_complex()
        self._model.realign(network, donor=network.size - 1 - from_last)
        return True

    def _catch_up(self, instant: int) -> None:
        """A file's rows take the places that they would have had. A live source had none in that time."""
        feed = self._feed
        while missed := min(instant - self._model.instants, self._clock.longest_round):
            self._is_partial = True
            if feed.live:
                self._model.absorb(Chunk(np.empty((0, self._n_features)), np.empty(0), np.zeros(missed + 1, np.int64)))
            else:
                feed.offer(missed)
                if feed.is_complex:
                    self._model.make_complex()
                with self._next_rows(missed) as chunk:
                    self._model.absorb(chunk)
            self._line.watch()

    @contextlib.contextmanager
    def _next_rows(self, instants: int) -> Iterator[Chunk]:
        """The feed lets go of just the instants that the model has learned, also if a fault comes between."""
        before = self._model.instants
        try:
            yield self._feed.peek(instants)
        finally:
            self._feed.advance(self._model.instants - before)

    def _checkpoint(self) -> None:
        try:
            self.secure()
        except WriteError as error:
            self._line.fail(error)
        self._clock.saved()

    def _report(self, network: Network, ending: Ending | None = None) -> None:
        self._count_traffic(network)
        speaks = network.rank == 0 or self._task.settings.solver == "dista"
        estimate = self._model.estimate() if speaks else None
        instant, errors = self._model.instants, self._model.take_errors()
        self._line.send(Status(self._epoch, self._serial, instant, self._counts(), *errors, estimate, ending))
        self._serial += 1

    def _count_traffic(self, network: Network) -> None:
        self._bytes_elsewhere += network.bytes_sent - self._counted[0]
        self._rounds += network.rounds - self._counted[1]
        self._counted = (network.bytes_sent, network.rounds)
