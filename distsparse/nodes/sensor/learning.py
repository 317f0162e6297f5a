"""A sensor that keeps its rows and learns with the others, through any change of membership."""

import contextlib
import logging
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from distsparse.base.arrays import Indices
from distsparse.base.batch import Batch
from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, WriteError
from distsparse.jit.threads import BlasThreads
from distsparse.network.collectives import any_of
from distsparse.network.control import LinkError
from distsparse.network.protocol import Network
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning import rounds, timetable
from distsparse.nodes.learning.checkpoints import Checkpoints
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Ballot, Copy, Counts, Ending, Estimate, LinkFailure, Plan, Status, View
from distsparse.nodes.sensor.client import CoordinatorClient, LeavingError, Preempted
from distsparse.nodes.sensor.role import Role
from distsparse.solvers.learner import Blocks
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.source import Source
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.upcoming import NEVER

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Progress:
    """What a checkpoint holds beside the model. The names are stored."""

    position: Position
    bytes_sent: int
    rounds: int


@dataclass(frozen=True)
class _Moment:
    """What a status says of one instant."""

    instant: int
    steps: int  # the instants learned since the moment before; under --every their numbers may leap
    counts: Counts
    estimate: Estimate


class Learning(Role):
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
        self._checkpoints, self._n_features = checkpoints, plan.design.n_features
        self._threads = config.settings.threads if plan.on_this_host == 1 else 1
        self._model = Model(config, plan.design, client.warn, (plan.number, plan.sensors), plan.on_this_host)
        if plan.number == 1:  # on a new machine this compiles the solver, while another sensor compiles the reader
            self._model.load_code()
        if saved := checkpoints.restore(self._model, plan.restore, _Progress):
            self._batcher.seek(saved.position)
            self._other_bytes, self._collectives = saved.bytes_sent, saved.rounds
        elif (copy := plan.copy) and self._live and copy.journal not in ("", self._live.journal.id):
            # With the same journal, the rows would be read again, and count twice.
            self._model.start_from(copy)
            self._batcher.seek(Position(copy.rows, bookmark=Bookmark(copy.journal, 1, 0)))
            client.warn(f"{name} has no checkpoint, and goes on from the coordinator's copy of {copy.rows:,} rows")
        self._batcher.check_start()
        # Where its last two checkpoints go on in the journal. The older stands in if the newer is damaged.
        self._first_needed = deque([self._batcher.position.first_needed] * 2, maxlen=2)
        self._rows_copied = 0  # when the coordinator was last sent its moments
        # The model has rows of an instant whose sweeps were skipped or cut short.
        self._is_partial = checkpoints.restored_partial
        self._leaving = False
        # A block may be longer than --pace allows a round to be, since results must not depend on the pace.
        # Its instants are then shown over several rounds.
        self._unshown: deque[_Moment] = deque()
        self._rows_an_instant = config.rows_per_instant  # under --every, about the most of any sensor
        self._agreed: Indices = np.zeros(0, np.int64)  # under --every, the intervals of the next instants
        self._epoch = self._serial = 0
        self._counted = (0, 0)  # how much of the present network's bytes and collectives is already in the totals

    def estimate(self) -> Estimate:
        return self._model.estimate()

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        super().prepare(config, plan)
        self._model.config, self._rows_copied = config, 0
        if plan.sensors > 1 or config.open:
            self._model.make_shared()
        self._timer = rounds.RoundTimer(config, self._n_features, self._clock)
        if plan.under_way:  # the others should not have to wait while this sensor compiles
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
                self._epoch, self._serial, self._counted = view.epoch, 0, (0, 0)
                try:
                    ending = self._take_part(network, view.copies)
                    self._model.report_last(network.size)
                    self._send_status(network, ending)
                except LinkError as error:
                    _log.info("links to ranks %s broke, and %s could not be reached", error.broken, error.unreachable)
                    self._client.send(LinkFailure(view.epoch, error.broken, error.unreachable))
                except Preempted:
                    _log.info("view %d has been replaced", view.epoch)
                finally:
                    self._count_traffic(network)

    def checkpoint(self) -> None:
        if self._config.checkpoint_every is not None:
            counts = self._counts()
            progress = _Progress(self._batcher.position, counts.bytes_sent, counts.collectives)
            if self._checkpoints.save(self._model, progress, self._is_partial, self._is_short_of_room):
                self._first_needed.append(progress.position.first_needed)

    def _counts(self) -> Counts:
        return msgspec.structs.replace(super()._counts(), means=self._model.means_of(0))

    def _take_part(self, network: Network, copies: Sequence[Copy]) -> Ending:
        """Learn in one view, until the streams end or the sensors vote to stop."""
        self._model.load_code()
        if not self._synchronise(network, copies):
            return "stopped"
        self._send_status(network)
        while True:
            outcome = self._vote(network)
            if self._unshown and (outcome.checkpoint or outcome.stop):
                self._send_status(network)
            ended = not (outcome.instants or outcome.more_to_come)
            if outcome.checkpoint or outcome.stop or ended:  # before polishing, so that a longer file can go on
                self._checkpoint_or_fail()
            if outcome.stop:
                self._model.refit_if_wanted(network)
                return "stopped"
            if self._leaving:
                raise LeavingError
            if ended:
                break
            if self._unshown:
                self._show_next(network, self._clock.now())
            elif not (instants := self._instants_of(outcome, network)):
                self._batcher.listen(rounds.QUIET_SECONDS)
            elif self._model.is_complex or not outcome.is_complex or self._make_complex(network):
                self._learn(network, instants, outcome.wanted)
        self._warn_if_all_skipped()
        with self._solving_again():
            self._model.finish(network)
        return "finished"

    def _vote(self, network: Network) -> Ballot:
        self._wait_for_pace()
        self._leaving = self._client.wants_to_leave
        if self._unshown:  # this round needs no rows, so it must not wait for a live source
            return rounds.vote(network, Ballot(0, 0, 0, True, False, self._leaving, self._client.wants_to_stop))
        checkpoint = self._leaving or self._timer.checkpoint_due
        wanted, longest_block = self._timer.instants, self._model.longest_block(self._rows_an_instant)
        if isinstance(self._batcher, RowBatcher):
            return rounds.vote(network, self._ballot(wanted, longest_block, checkpoint))
        # Agreeing on instants takes several sums, so it is done for many at once.
        ahead = timetable.instants_ahead(self._rows_an_instant, self._n_features)
        ballot = self._ballot(ahead, longest_block, checkpoint)
        origin, batcher = self._model.origin, self._batcher
        is_earlier = batcher.live and origin is not None and min(batcher.upcoming().intervals, default=origin) < origin
        ballot = msgspec.structs.replace(ballot, wanted=min(wanted, ahead), has_earlier_row=is_earlier)
        return rounds.vote(network, ballot)

    def _instants_of(self, outcome: Ballot, network: Network) -> int:
        """How many the round has."""
        if isinstance(self._batcher, RowBatcher) or not outcome.limit:
            return rounds.instants_of(outcome)
        most = outcome.wanted + self._model.longest_block(self._rows_an_instant) - 1
        if len(self._agreed) < most or outcome.has_earlier_row:
            agreed = timetable.agree(network, self._batcher.upcoming(), self._model.interval, wanted=outcome.limit)
            self._model.start_by(agreed.earliest)
            self._agreed = agreed.instants
        return min(len(self._agreed), most)

    def _wait_for_pace(self) -> None:
        client = self._client
        client.watch()
        while (early := self._timer.seconds_early) > 0 and not (client.wants_to_stop or client.wants_to_leave):
            self._clock.sleep(min(early, rounds.QUIET_SECONDS))
            client.watch()

    def _learn(self, network: Network, instants: int, wanted: int) -> None:
        started, before, self._is_partial = self._clock.now(), self._counts(), True
        with self._next_batch(instants) as batch:
            blocks = Blocks(self._model.longest_block(self._rows_an_instant), at_least=min(wanted, instants))
            learned = self._model.learn(batch, network, network.size, blocks)
        self._is_partial = False
        self._errors.add(learned.errors, learned.batch.targets)
        if self._live is not None and self._config.checkpoint_every is None:
            self._live.journal.trim(self._batcher.position.first_needed)
        self._timer.ran(learned.finished, started)
        self._count_traffic(network)
        self._unshown.extend(self._paced_moments(learned, before))
        self._unshown.append(self._present(steps=learned.finished - sum(moment.steps for moment in self._unshown)))
        self._show_next(network, started)

    def _paced_moments(self, learned: RoundResults, before: Counts) -> Iterator[_Moment]:
        """The instants within the last round at which ``--pace`` would have ended one."""
        step, after = self._timer.paced_instants or learned.finished, self._counts()
        ends = range(step, learned.finished, step)
        for end, estimate in zip(ends, self._model.earlier_estimates(learned, ends), strict=True):
            rows = int(learned.batch.bounds[end])
            skipped = min(before.skipped + max(end * self._config.rows_per_instant - rows, 0), after.skipped)
            left = None if before.instants_left is None else max(before.instants_left - end, 0)
            counts = msgspec.structs.replace(
                after,
                rows=before.rows + rows,
                skipped=skipped,
                instants_left=left,
                late=before.late,
                spans=before.spans,
            )
            yield _Moment(int(learned.numbers[end - 1]), step, counts, estimate)

    def _present(self, steps: int = 0) -> _Moment:
        return _Moment(self._model.instants, steps, self._counts(), self._model.estimate())

    def _show_next(self, network: Network, started: float) -> None:
        moment = self._unshown.popleft()
        self._timer.showed(moment.steps, started)
        self._send(network, moment)

    def _make_complex(self, network: Network) -> bool:
        """Returns whether all sensors could. One may lack the memory, and must not leave the others in a sum."""
        try:
            self._model.make_complex()
        except InputError as error:
            self._client.fail(error)
        return not any_of(network, self._client.has_failed)[0]

    def _synchronise(self, network: Network, copies: Sequence[Copy]) -> bool:
        """Bring all sensors to the same instant and estimate, wherever a fault or a restart left each.

        Returns False if one of them failed to get there.
        """
        model = self._model
        model.drop_copies()
        for copy in copies:
            model.start_by(copy.origin)
        if isinstance(self._batcher, IntervalBatcher):
            self._agree_on_numbering(network, self._batcher)
        # The instant is the high digit and the reversed rank the low one, so that a single max-reduce finds both
        # the furthest instant and the lowest rank that has reached it.
        reached = max([model.instants, *map(model.instant_of, copies)])  # the others may have gone back behind a copy
        furthest = np.array([reached * network.size + (network.size - 1 - network.rank)], float)
        network.maximum(furthest)
        instant, reversed_rank = divmod(int(furthest[0]), network.size)
        try:
            self._catch_up(instant)
        except InputError as error:
            self._client.fail(error)
        is_complex = model.is_complex or any(copy.triangle.is_complex for copy in copies)
        failed, is_complex, is_partial = any_of(network, self._client.has_failed, is_complex, self._is_partial)
        if failed or (is_complex and not self._make_complex(network)):
            return False
        model.add_copies(copies)
        with self._solving_again():
            model.realign(network, donor=network.size - 1 - reversed_rank, skipped_sweeps=is_partial)
        return True

    @contextlib.contextmanager
    def _solving_again(self) -> Iterator[None]:
        """A fault in here can leave the new count of rows beside the old gap, so the next view must solve as well."""
        was_partial, self._is_partial = self._is_partial, True
        yield
        self._is_partial = was_partial

    def _agree_on_numbering(self, network: Network, batcher: IntervalBatcher) -> None:
        """A sensor that comes back may have rows from before what the others took for the first instant."""
        origin, first = self._model.origin, None if batcher.live else min(batcher.upcoming().intervals, default=None)
        # Two are negated, so that a max-reduce gives their minimum.
        largest = np.array([*(-NEVER if k is None else -k for k in (origin, first)), batcher.rows_an_instant], float)
        network.maximum(largest)
        if largest[0] > -NEVER:
            self._model.start_by(-int(largest[:2].max()))
        self._rows_an_instant, self._agreed = int(largest[2]), np.zeros(0, np.int64)

    def _catch_up_by_time(self, batcher: IntervalBatcher, instant: int) -> None:
        """Its rows up to that instant go into it, with the weights that they would have had by then."""
        if not instant or self._model.origin is None:
            return
        interval = self._model.origin + instant - 1
        if batcher.live:  # its rows are learned as any late ones are
            if self._model.instants < instant:
                self._is_partial = True
                self._model.absorb(Batch.without_rows(1, self._n_features)._replace(stamps=np.array([interval])))
            return
        while True:
            batcher.offer(timetable.instants_ahead(self._rows_an_instant, self._n_features))
            has_rows = min(batcher.upcoming().intervals, default=interval + 1) <= interval
            if not has_rows and self._model.instants == instant:
                return
            _log.info("catching up from instant %d to %d", self._model.instants, instant)
            self._is_partial, self._agreed = True, np.array([interval])
            if batcher.is_complex:
                self._model.make_complex()
            with self._next_batch(1) as batch:
                self._model.absorb(batch)
            self._client.watch()

    def _catch_up(self, instant: int) -> None:
        """A file's rows go to the instants that they would have had. A live source had no rows in that time."""
        if isinstance(batcher := self._batcher, IntervalBatcher):
            self._catch_up_by_time(batcher, instant)
            return
        while missed := min(instant - self._model.instants, self._timer.longest_round):
            _log.info("catching up from instant %d to %d", self._model.instants, instant)
            self._is_partial = True
            if batcher.live:
                self._model.absorb(Batch.without_rows(missed, self._n_features))
            else:
                batcher.offer(missed)
                if batcher.is_complex:
                    self._model.make_complex()
                with self._next_batch(missed) as batch:
                    self._model.absorb(batch)
            self._client.watch()

    @contextlib.contextmanager
    def _next_batch(self, instants: int) -> Iterator[Batch]:
        """Afterwards the batcher drops exactly the instants that the model has learned, even after a fault."""
        batcher, before = self._batcher, self._model.taken
        if isinstance(batcher, RowBatcher):
            batch = batcher.peek(instants)
        else:
            batch = batcher.peek_at(self._agreed[:instants], self._model.interval)
        try:
            yield batch
        finally:
            batcher.advance(self._model.taken - before)
            self._agreed = self._agreed[self._model.taken - before :]

    def _checkpoint_or_fail(self) -> None:
        try:
            is_short_of_room = self._is_short_of_room
            self.checkpoint()
            if self._live is not None:
                self._live.journal.trim(self._first_needed[-1 if is_short_of_room or self._batcher.ended else 0])
            self._send_copy()
        except (InputError, WriteError) as error:
            self._client.fail(error)
        self._timer.saved()

    def _send_copy(self) -> None:
        """Only after new rows, since whoever uses it can age it."""
        rows = self._batcher.position.rows
        if self._config.keep_lost and self._client.uplink.survives_faults and rows > self._rows_copied:
            journal = self._live.journal.id if self._live else ""
            self._client.send(msgspec.structs.replace(self._model.copy(), journal=journal))
            self._rows_copied = rows

    def _send_status(self, network: Network, ending: Ending | None = None) -> None:
        """Show all that has been learned."""
        self._count_traffic(network)
        self._unshown.clear()
        self._send(network, self._present(), ending)

    def _send(self, network: Network, moment: _Moment, ending: Ending | None = None) -> None:
        self._send_backlog(is_due=True)
        reports = self._model.reports.take(up_to=moment.instant)
        sends_estimate = network.rank == 0 or self._config.settings.traits.neighbours_only
        # A view's first reports are from before the fault, and rank 0 may not have them.
        if not sends_estimate and self._serial > 0:
            reports = [msgspec.structs.replace(report, estimate=None) for report in reports]
        estimate = moment.estimate if sends_estimate else None
        self._client.send(Status(self._epoch, self._serial, moment.instant, moment.counts, reports, estimate, ending))
        self._serial += 1

    def _count_traffic(self, network: Network) -> None:
        self._other_bytes += network.bytes_sent - self._counted[0]
        self._collectives += network.collectives - self._counted[1]
        self._counted = (network.bytes_sent, network.collectives)
