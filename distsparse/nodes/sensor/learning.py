"""A sensor that keeps its rows and learns with the others, through any change of membership."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, WriteError
from distsparse.jit.threads import BlasThreads
from distsparse.network.collectives import any_of
from distsparse.network.control import LinkError
from distsparse.network.protocol import Alone, Network
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning import rounds
from distsparse.nodes.learning.checkpoints import Checkpoints
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.recent_errors import RecentErrors
from distsparse.nodes.learning.trainer import Trainer
from distsparse.nodes.messages import Ballot, Copy, Counts, Ending, Estimate, LinkFailure, Plan, View
from distsparse.nodes.sensor.client import CoordinatorClient, LeavingError, Preempted
from distsparse.nodes.sensor.role import Role
from distsparse.nodes.sensor.statuses import Shown, Statuses, paced
from distsparse.solvers.learner import Blocks
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.source import Source

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Progress:
    """What a checkpoint holds beside the model. The names are stored."""

    position: Position
    bytes_sent: int
    rounds: int  # the collectives


class Learning(Role):
    _timer: rounds.RoundTimer  # ``prepare`` makes it anew for each connection.
    _statuses: Statuses  # These belong to the present view.

    def __init__(
        self,
        client: CoordinatorClient,
        config: RunConfig,
        plan: Plan,
        source: Source,
        name: str,
        clock: Clock,
        checkpoints: Checkpoints,
    ) -> None:
        super().__init__(client, config, plan, source, name, clock)
        self._threads = config.settings.threads if plan.on_this_host == 1 else 1
        self._model = Model(config, plan.design, (plan.number, plan.sensors), plan.on_this_host, plan.history)
        self._trainer = Trainer(self._model, checkpoints, _Progress(Position(), 0, 0), client.warn, clock)
        self._errors = RecentErrors()
        self._network: Network = Alone()  # This is the present view's network, if the sensor is in one.
        self._rows_copied = 0  # The coordinator's copy of its moments has so many rows.
        if plan.number == 1:  # On a new machine this compiles the solver, while another sensor compiles the reader.
            self._model.load_code()
        if self._trainer.restore(plan.restore):
            self._seek(self._trainer.saved.position)
        elif (copy := plan.copy) and self._journal and copy.journal not in ("", self._journal.id):
            # With the same journal, the rows would be read again, and count twice.
            self._model.start_from(copy)
            self._batcher.seek(Position(copy.rows, bookmark=Bookmark(copy.journal, 1, 0)))
            client.warn(f"{name} has no checkpoint, and goes on from the coordinator's copy of {copy.rows:,} rows")
        self._batcher.check_start()
        # These count the traffic of earlier processes and earlier views.
        self._earlier_bytes, self._earlier_collectives = self._trainer.saved.bytes_sent, self._trainer.saved.rounds

    def estimate(self) -> Estimate:
        return self._trainer.estimate()

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        super().prepare(config, plan)
        self._model.configure(config, plan.design, plan.history)
        self._rows_copied = 0
        if plan.sensors > 1 or config.open:
            self._model.make_shared()
        self._timer = rounds.RoundTimer(config, plan.design.n_features, self._clock)
        if plan.under_way:  # The others should not have to wait while this sensor compiles.
            self._model.load_code()

    def serve(self) -> None:
        with BlasThreads(self._threads):
            while True:
                view = self._client.expect(View)
                self.has_begun = True
                if (network := self._client.enter(view)) is None:
                    _log.info("left out of view %d; waiting for another", view.epoch)
                    self.checkpoint()
                    continue
                _log.info("rank %d of %d in view %d", network.rank, network.size, view.epoch)
                self._network = network
                try:
                    self._take_part(view)
                except LinkError as error:
                    _log.info("links to ranks %s broke, and %s could not be reached", error.broken, error.unreachable)
                    self._client.send(LinkFailure(view.epoch, error.broken, error.unreachable))
                except Preempted:
                    _log.info("view %d has been replaced", view.epoch)
                finally:
                    self._client.uplink.leave()
                    self._earlier_bytes += network.bytes_sent
                    self._earlier_collectives += network.collectives
                    self._network = Alone()

    def checkpoint(self) -> None:
        self._trainer.checkpoint(self._progress(), is_needed=self._is_short_of_room)

    def _take_part(self, view: View) -> None:
        """Learn in one view, and then wait for its end. This ends only by raising."""
        network, trainer = self._network, self._trainer
        sends_estimate = network.rank == 0 or self._config.settings.traits.neighbours_only
        self._statuses = Statuses(view.epoch, trainer.reports, sends_estimate)
        self._model.load_code()
        if self._synchronise(view.copies):
            self._show_all()
            ending = self._go_in_rounds(view.epoch)
            trainer.finish(network, ending, network.size)
        else:
            ending = "stopped"
            trainer.report_last(network.size)
        self._show_all(ending)
        while not self._client.wants_to_leave:  # A neighbour may still lack the last frame, so the links stay watched.
            self._client.sleep()
            self._client.watch()
        raise LeavingError

    def _go_in_rounds(self, epoch: int) -> Ending:
        """Vote, learn and sleep, until the streams end or the sensors vote to stop."""
        unshown, wakes = self._statuses.unshown, 0
        while True:
            ballot = self._paced_ballot()
            is_leaving = ballot.checkpoint and self._client.wants_to_leave
            outcome = rounds.vote(self._network, ballot)
            if unshown and (outcome.checkpoint or outcome.stop):
                self._show_all()
            if outcome.checkpoint or outcome.stop or outcome.has_ended:
                self._checkpoint_or_fail()  # This comes before polishing, so that a longer file can go on.
            if outcome.stop:
                return "stopped"
            if is_leaving:
                raise LeavingError
            if outcome.has_ended:
                self._warn_if_all_skipped()
                return "finished"
            if unshown:
                self._show_next(self._clock.now())
            elif outcome.has_instants:
                self._learn(outcome)
            else:
                self._sleep(outcome, epoch, wakes)
                wakes += 1

    def _paced_ballot(self) -> Ballot:
        client = self._client
        while self._clock.now() < self._timer.not_before and not (client.wants_to_stop or client.wants_to_leave):
            client.sleep(self._timer.not_before)
            client.watch()
        if self._statuses.unshown:  # This round needs no rows, so it must not wait for a live source.
            client.watch()
            return Ballot(0, 0, 0, more_to_come=True, checkpoint=client.wants_to_leave, stop=client.wants_to_stop)
        return self._next_ballot()

    def _offer(self) -> Ballot | None:
        return self._timeline.ballot(self._timer.instants, self._longest_block, self._model.interval)

    @property
    def _longest_block(self) -> int:
        return self._model.longest_block(self._timeline.rows_an_instant)

    def _learn(self, outcome: Ballot) -> None:
        network, model = self._network, self._model
        instants = self._timeline.agree(network, outcome, model)
        if outcome.is_complex and not model.is_complex and not self._make_complex():
            return
        started, before = self._clock.now(), self._own_counts()
        with self._timeline.taking(instants, model) as batch:
            blocks = Blocks(self._longest_block, at_least=min(outcome.wanted, instants))
            learned = self._trainer.step(batch, network, network.size, blocks)
        self._errors.add(learned.errors, learned.batch.targets)
        if self._config.checkpoint_every is None:
            self._trim_to(self._batcher.position)
        self._timer.ran(learned.finished, started)
        after, unshown = self._own_counts(), self._statuses.unshown
        if step := self._timer.paced_instants:
            unshown.extend(paced(model, learned, step, before, after))
        unshown.append(Shown(model.instants, learned.finished - sum(s.steps for s in unshown), after, self.estimate()))
        self._show_next(started)

    def _synchronise(self, copies: Sequence[Copy]) -> bool:
        """Bring all sensors to the same instant and estimate, wherever a fault or a restart left each.

        Return False if one of them failed to get there.
        """
        network, model = self._network, self._model
        model.drop_copies()
        for copy in copies:
            model.start_by(copy.origin)
        self._timeline.start_view(network, model)
        # The instant is the high digit and the reversed rank the low one, so that a single max-reduce finds both
        # the furthest instant and the lowest rank that has reached it.
        reached = max([model.instants, *map(model.instant_of, copies)])  # The others may have gone back behind a copy.
        furthest = np.array([reached * network.size + (network.size - 1 - network.rank)], float)
        network.maximum(furthest)
        instant, reversed_rank = divmod(int(furthest[0]), network.size)
        try:
            self._timeline.catch_up(self._trainer, instant, self._client.watch)
        except InputError as error:
            self._client.fail(error)
        is_complex = model.is_complex or any(copy.triangle.is_complex for copy in copies)
        flags = self._client.has_failed, is_complex, self._trainer.is_partial, model.is_stale
        failed, is_complex, is_partial, is_stale = any_of(network, *flags)
        if failed or (is_complex and not self._make_complex()):
            return False
        model.add_copies(copies)
        self._trainer.realign(network, donor=network.size - 1 - reversed_rank, any_is_partial=is_partial)
        if is_stale:
            model.solve_again(network)
        return True

    def _make_complex(self) -> bool:
        """Return whether all sensors could. One may lack the memory, and must not leave the others in a sum."""
        try:
            self._model.make_complex()
        except InputError as error:
            self._client.fail(error)
        return not any_of(self._network, self._client.has_failed)[0]

    # Checkpoints.

    def _checkpoint_due_at(self) -> float:
        return self._trainer.next_checkpoint_at if self._trainer.has_unsaved or self._owes_copy else math.inf

    def _checkpoint_or_fail(self) -> None:
        try:
            frees_journal = self._is_short_of_room or self._batcher.ended
            self.checkpoint()
            if frees_journal:
                self._trainer.give_up_older_checkpoint()
            self._trim_to(self._trainer.earliest_resumable(self._progress()).position)
            if self._owes_copy:
                self._client.send(replace(self._model.copy(), journal=self._journal.id if self._journal else ""))
                self._rows_copied = self._batcher.position.rows
        except (InputError, WriteError) as error:
            self._client.fail(error)

    @property
    def _owes_copy(self) -> bool:
        """Whether --keep-lost needs a new copy. Only new rows call for one, since whoever uses a copy can age it."""
        is_wanted = self._config.keep_lost and self._client.uplink.survives_faults
        return is_wanted and self._batcher.position.rows > self._rows_copied

    def _trim_to(self, position: Position) -> None:
        if position.bookmark is not None:
            self._trim(position.bookmark.journal, position.bookmark.first)

    def _progress(self) -> _Progress:
        counts = self._own_counts()
        return _Progress(self._batcher.position, counts.bytes_sent, counts.collectives)

    # Statuses.

    def _own_counts(self) -> Counts:
        network = self._network
        counts = self._counts(self._earlier_bytes + network.bytes_sent, self._earlier_collectives + network.collectives)
        return replace(self._errors.added_to(counts), means=self._model.means_of(0))

    def _show_next(self, started: float) -> None:
        shown = self._statuses.unshown.popleft()
        self._timer.showed(shown.steps, started)
        self._show(shown)

    def _show_all(self, ending: Ending | None = None) -> None:
        self._statuses.unshown.clear()
        self._show(Shown(self._model.instants, 0, self._own_counts(), self.estimate()), ending)

    def _show(self, shown: Shown, ending: Ending | None = None) -> None:
        self._news.send_backlog(after_round=True)
        self._client.send(self._statuses.next(shown, ending))
