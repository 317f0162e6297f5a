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
from distsparse.nodes.learning.forgetting import Forgotten
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.recent_errors import RecentErrors
from distsparse.nodes.learning.trainer import Progress, Trainer
from distsparse.nodes.messages import Ballot, Copy, Counts, Estimate, LinkFailure, Plan, View, ViewEnding
from distsparse.nodes.sensor.client import CoordinatorClient, LeavingError, Preempted
from distsparse.nodes.sensor.role import Role
from distsparse.nodes.sensor.statuses import Shown, Statuses, paced
from distsparse.report.record import Command, Reach
from distsparse.solvers.learner import Blocks, TimeLimit
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.source import Source

# After a change, O-DISTA sweeps until it has settled, but for no longer than this. With few rows or slow links it would
# take many minutes, in which the run learns no row and heeds no command.
_SETTLING_SECONDS, _SETTLING_SECONDS_IF_LIVE = 60.0, 5.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _SensorProgress(Progress):
    position: Position
    bytes_sent: int
    rounds: int  # the collectives

    def position_of(self, name: str) -> Position:
        return self.position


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
        run: str,
    ) -> None:
        super().__init__(client, config, plan, source, name, clock)
        self._run = run  # This is the run's id.
        self._threads = config.settings.threads if plan.on_this_host == 1 else 1
        self._model = Model(config, plan.design, (plan.number, plan.sensors), plan.on_this_host, plan.history)
        self._trainer = Trainer(self._model, checkpoints, _SensorProgress(Position(), 0, 0), client.warn, clock)
        self._errors = RecentErrors(plan.design.horizon)
        self._checkpoints = checkpoints
        self._network: Network = Alone()  # This is the present view's network, if the sensor is in one.
        self._rows_copied = 0  # The sensor had taken so many rows when it last sent a copy of its moments.
        if plan.number == 1:  # On a new machine this compiles the solver, while another sensor compiles the reader.
            self._model.load_code()
        if self._trainer.restore(plan.restore):
            self._seek(self._trainer.saved.position)
        elif (copy := plan.copy) and self._journal and copy.journal not in ("", self._journal.id):
            # With the same journal, the rows would be read again, and count twice.
            self._model.start_from(copy)
            self._trainer.forgotten = Forgotten(copy.commands, rows={name: copy.forgotten_rows})
            self._batcher.seek(Position(copy.rows + copy.forgotten_rows, bookmark=Bookmark(copy.journal, 1, 0)))
            client.warn(f"{name} has no checkpoint, and goes on from the coordinator's copy of {copy.rows:,} rows")
        self._batcher.check_start()
        # These count the traffic of earlier processes and earlier views.
        self._earlier_bytes, self._earlier_collectives = self._trainer.saved.bytes_sent, self._trainer.saved.rounds

    def estimate(self) -> Estimate:
        return self._trainer.estimate()

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        super().prepare(config, plan)
        self._model.configure(config, plan.design, plan.history)
        self._keep_room()
        self._trainer.predictions.open(self._run, [self._name])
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
        """Save what has been learned. A sensor that was started by itself goes on if its disk fails.

        Its rows are safe meanwhile: a file can be read again, and a journal is never trimmed past the last checkpoint.
        """
        try:
            self._save(is_needed=self._is_short_of_room or self._disk.lacks_checkpoint)
        except WriteError as error:
            if not self._client.is_guest:
                raise
            self._disk.checkpoint_failed(error)
        else:
            self._disk.checkpoint_written()

    def end(self) -> None:
        self._trainer.predictions.close()

    def _take_part(self, view: View) -> None:
        """Learn in one view, and then wait for its end. This ends only by raising."""
        network, trainer = self._network, self._trainer
        sends_estimate = network.rank == 0 or self._config.settings.traits.neighbours_only
        self._statuses = Statuses(view.epoch, trainer.reports, sends_estimate)
        self._model.load_code()
        was_partial = trainer.is_partial
        has_forgotten = self._forget(view.forgets)
        if self._synchronise(view.copies, has_forgotten):
            if has_forgotten:
                trainer.is_partial = was_partial  # The instant has been solved for the rows that are left.
                self._checkpoint_or_fail()  # This also drops the checkpoints that hold the others.
            if view.has_changed:
                trainer.report_last(network.size)
            self._show_all()
            ending = self._go_in_rounds(view.epoch)
            if ending != "paused":
                trainer.finish(network, ending, network.size)
        else:
            ending = "stopped"
            trainer.report_last(network.size)
        self._show_all(ending)
        while not self._client.wants_to_leave:  # A neighbour may still lack the last frame, so the links stay watched.
            self._client.sleep()
            self._client.watch()
        raise LeavingError

    def _go_in_rounds(self, epoch: int) -> ViewEnding:
        """Vote, learn and sleep, until the streams end or the sensors vote to stop or to pause."""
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
            if outcome.pause:
                return "paused"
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
        while self._clock.now() < self._timer.not_before and not client.wants_a_break:
            client.sleep(self._timer.not_before)
            client.watch()
        if self._statuses.unshown:  # This round needs no rows, so it must not wait for a live source.
            client.watch()
            return client.ballot_for_a_break(more_to_come=True)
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
        with self._timeline.taking(instants, self._trainer) as batch:
            blocks = Blocks(self._longest_block, at_least=min(outcome.wanted, instants))
            learned = self._trainer.step(batch, self._timeline.to_predict, network, network.size, blocks)
        try:
            self._write_predictions()
        except (InputError, WriteError) as error:
            self._client.fail(error)
        self._errors.add(learned.errors, learned.batch, learned.numbers, self._batcher.earlier_targets)
        if self._config.checkpoint_every is None:
            self._trim_to(self._batcher.position)
        self._timer.ran(learned.finished, started)
        after, unshown = self._own_counts(), self._statuses.unshown
        if step := self._timer.paced_instants:
            unshown.extend(paced(model, learned, self._timeline.left_out, step, before, after))
        unshown.append(Shown(model.instants, learned.finished - sum(s.steps for s in unshown), after, self.estimate()))
        self._show_next(started)

    def _write_predictions(self) -> None:
        """Write the lines that wait. A sensor that was started by itself goes on if its disk fails."""
        if not self._client.is_guest:
            self._trainer.predictions.flush()
            return
        try:
            self._trainer.predictions.try_flush()
        except WriteError as error:
            self._disk.checkpoint_failed(error)  # The next checkpoint has to write them first.

    def _forget(self, commands: Sequence[Command]) -> bool:
        """Carry out the commands that are new to this sensor, and return whether there were any."""
        own, journal = [], self._journal.id if self._journal else ""
        for command in commands:
            reach = command.reached[self._name]
            # The rows of a journal that has been lost cannot come back, and those of the new one are other rows.
            own.append(replace(command, reached={self._name: reach if reach.journal in ("", journal) else Reach(0)}))
        if not self._trainer.forget(own, self._progress()):
            return False
        # Each node has an estimate of its own, which would show the forgotten rows until enough new ones had come.
        self._model.is_stale |= self._config.settings.traits.neighbours_only
        self._errors = RecentErrors(self.design.horizon)
        self._rows_copied = 0
        return True

    def _synchronise(self, copies: Sequence[Copy], has_forgotten: bool) -> bool:
        """Bring all sensors to the same instant and estimate, wherever a fault or a restart left each.

        Return False if one of them failed to get there.
        """
        network, model = self._network, self._model
        model.drop_copies()
        for copy in copies:
            model.start_by(copy.origin)
        self._timeline.start_view(network, model)
        # One max-reduce of three digits finds the furthest instant, and the rank whose estimate all will take. That is
        # the lowest that has reached the instant, and if possible one that has not gone back to an older estimate.
        reached = max([model.instants, *map(model.instant_of, copies)])  # The others may have gone back behind a copy.
        furthest = np.array(
            [(2 * reached + (not has_forgotten)) * network.size + (network.size - 1 - network.rank)], float
        )
        network.maximum(furthest)
        instant, reversed_rank = int(furthest[0]) // (2 * network.size), int(furthest[0]) % network.size
        donor = network.size - 1 - reversed_rank
        self._trainer.predictions.borrow(network, donor)

        def watch() -> None:
            self._write_predictions()
            self._client.watch()

        try:
            self._timeline.catch_up(self._trainer, instant, watch)
        except (InputError, WriteError) as error:
            self._client.fail(error)
        is_complex = model.is_complex or any(copy.triangle.is_complex for copy in copies)
        flags = self._client.has_failed, is_complex, self._trainer.is_partial, model.is_stale
        failed, is_complex, is_partial, is_stale = any_of(network, *flags)
        if failed or (is_complex and not self._make_complex()):
            return False
        model.add_copies(copies)
        self._trainer.realign(network, donor, any_is_partial=is_partial)
        if is_stale:
            self._solve_again()
        return True

    def _solve_again(self) -> None:
        """Solve after a change of the settings or the rows, and warn if there was too little time for that."""
        network, model = self._network, self._model
        if self._config.settings.traits.neighbours_only and network.rank == 0 and model.instants:
            self._client.inform(
                "new rows wait while the sensors' estimates settle after the change, for at most "
                f"{_SETTLING_SECONDS:g} s, or {_SETTLING_SECONDS_IF_LIVE:g} s if a source is live"
            )
        is_live = self._batcher.live and not self._batcher.ended
        limit = TimeLimit(_SETTLING_SECONDS_IF_LIVE if is_live else _SETTLING_SECONDS, self._clock.now)
        if not model.solve_again(network, limit) and network.rank == 0:
            self._client.warn(
                f"at instant {model.instants:,}, the sensors' estimates have not settled after the change, so they may "
                "be far off, and may still show any forgotten rows; the sweeps of further instants bring them nearer"
            )

    def _make_complex(self) -> bool:
        """Return whether all sensors could. One may lack the memory, and must not leave the others in a sum."""
        try:
            self._model.make_complex()
        except InputError as error:
            self._client.fail(error)
        return not any_of(self._network, self._client.has_failed)[0]

    # Checkpoints.

    def _checkpoint_due_at(self) -> float:
        if self._disk.lacks_checkpoint:
            return self._disk.retry_at
        return self._trainer.next_checkpoint_at if self._trainer.has_unsaved or self._owes_copy else math.inf

    def _save(self, is_needed: bool) -> None:
        trainer, progress = self._trainer, self._progress()

        def save() -> None:
            trainer.checkpoint(progress, is_needed)

        if self._journal is None:
            save()
            return
        try:
            self._journal.using_reserve(save)
        except WriteError as error:
            if not error.lacks_room:
                raise
            trainer.give_up_older_checkpoint()
            self._trim_to(trainer.saved.position)
            self._journal.using_reserve(save)
        self._keep_room()

    def _keep_room(self) -> None:
        if self._journal is not None and self._journal.durable:
            self._journal.keep_room(self._checkpoints.room_for(self._model))

    def _checkpoint_or_fail(self) -> None:
        try:
            frees_journal = self._is_short_of_room or self._batcher.ended
            self.checkpoint()
            self._disk.report()  # After the run's last checkpoint there is no further ballot to do this.
            if frees_journal:
                self._trainer.give_up_older_checkpoint()
            self._trim_to(self._trainer.earliest_resumable(self._progress()).position)
            if self._owes_copy:
                self._client.send(self._copy())
                self._rows_copied = self._batcher.position.rows
        except (InputError, WriteError) as error:
            self._client.fail(error)

    @property
    def _owes_copy(self) -> bool:
        """Whether --keep-lost needs a new copy. Only new rows call for one, since whoever uses a copy can age it."""
        rows = self._batcher.position.rows
        return self._config.keep_lost and rows > max(self._rows_copied, self._trainer.forgotten.rows.get(self._name, 0))

    def _copy(self) -> Copy:
        return replace(
            self._model.copy(),
            journal=self._journal.id if self._journal else "",
            time=self._trainer.time,
            forgotten_rows=self._trainer.forgotten.rows.get(self._name, 0),
            commands=self._trainer.forgotten.commands,
        )

    def _trim_to(self, position: Position) -> None:
        if position.bookmark is not None:
            self._trim(position.bookmark.journal, position.bookmark.first)

    def _progress(self) -> _SensorProgress:
        counts = self._own_counts()
        return _SensorProgress(self._batcher.position, counts.bytes_sent, counts.collectives)

    # Statuses.

    def _own_counts(self) -> Counts:
        network = self._network
        counts = self._counts(self._earlier_bytes + network.bytes_sent, self._earlier_collectives + network.collectives)
        counts = self._trainer.less_forgotten(self._name, self._errors.added_to(counts))
        return replace(counts, means=self._model.means_of(0))

    def _show_next(self, started: float) -> None:
        shown = self._statuses.unshown.popleft()
        self._timer.showed(shown.steps, started)
        self._show(shown)

    def _show_all(self, ending: ViewEnding | None = None) -> None:
        self._statuses.unshown.clear()
        self._show(Shown(self._model.instants, 0, self._own_counts(), self.estimate()), ending)

    def _show(self, shown: Shown, ending: ViewEnding | None = None) -> None:
        self._news.send_after_round()
        self._client.send(self._statuses.next(shown, ending))
