"""What a sensor or the fusion centre has learned, and so what its checkpoint holds.

Beside the learner there may be *followers*, which take the same instants: the optimum that --regret compares with, and
under --keep-lost the sensor's own rows without any lost sensor's.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone, Network
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.conversion import converted, is_same_problem, note_design
from distsparse.nodes.learning.keeper import Keeper, copy_of, moments_of
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Copy, Means, Numbers
from distsparse.solvers.archive import DamagedError, open_archive, write_archive
from distsparse.solvers.estimates import Estimates
from distsparse.solvers.factory import new_learner
from distsparse.solvers.learner import NO_BLOCKS, NO_TIME_LIMIT, Blocks, Learner, NetworkLearner, TimeLimit
from distsparse.solvers.memory import check_memory
from distsparse.solvers.offline.moments import put_into
from distsparse.solvers.pooled import PooledLearner
from distsparse.solvers.refit import Refit
from distsparse.solvers.regret import Regret, exact_settings
from distsparse.solvers.results import Results
from distsparse.solvers.sensor_means import Centred, SensorMeans
from distsparse.sources.columns import Design
from distsparse.sources.history import History, positions_in


class Model:
    def __init__(
        self,
        config: RunConfig,
        design: Design,
        rank_and_size: tuple[int, int] = (0, 1),
        on_this_host: int = 1,
        history: History | None = None,
    ) -> None:
        """Make an empty model. ``rank_and_size`` are its number among all those of the run, and their count."""
        self.config, self.design, self._history = config, design, history or History()
        self.is_stale = False  # The estimate is from before a change of the problem, and awaits ``solve_again``.
        # Only ``solve_again`` sets this, so no checkpoint has a change before the run has begun with it.
        self.has_unsaved_change = False
        self._rank_and_size, self._on_this_host = rank_and_size, on_this_host
        self._is_alone = rank_and_size[1] == 1 and (config.fusion or not config.open)
        self._check_memory(item_size=8)
        self._start_empty()
        self._taken_while_real = 0  # A complex learner starts its own count, and may do so within a round.
        self._keeper: Keeper | None = None
        self.origin: int | None = None  # Under --every this is the interval of instant 1.

    def _start_empty(self) -> None:
        config, design = self.config, self.design
        self.learner = new_learner(config.learner_settings(design), design.n_features, float, self._is_alone)
        self.regret = Regret(self.learner) if config.regret else None
        self.means = SensorMeans.new(design.n_features) if config.sensor_intercepts else None

    def go_back(self, checkpoint: Path | None, rewinds: bool = False) -> None:
        """Have only the rows of this checkpoint, or none. Unless it ``rewinds``, it stays at the present instant.

        If this raises DamagedError, the sensor's own rows are as they were.
        """
        instants, origin, interval = self.instants, self.origin, self.interval
        self.drop_copies()
        if checkpoint is None:
            self._start_empty()
        else:
            self.restore(checkpoint)
        if not self._is_alone:
            self.make_shared()
        self.start_by(origin)
        if self.instants < instants and not rewinds:
            stamps = np.array([instants if interval is None else interval])
            nothing = Batch.without_rows(1, self.design.n_features)._replace(stamps=stamps)
            if self.config.fusion:  # Sensors solve again together when their view begins, but a centre is alone.
                self.learn(self.new_round(nothing), Alone(), NO_BLOCKS)
            else:
                self.absorb(nothing)

    @property
    def interval(self) -> int | None:
        """Under --every, the interval of the last instant."""
        return None if self.origin is None or not self.instants else self.origin + self.instants - 1

    def start_by(self, interval: int | None) -> None:
        """Note that some sensor has a row in this interval. If it is before the first instant, renumber them all."""
        if interval is None or (self.origin is not None and self.origin <= interval):
            return
        if self.origin is not None and self.instants:
            for learner in (self.learner, *self._followers):
                learner.renumber(self.origin - interval)
            self.means = self.means and self.means.renumbered(self.origin - interval)
        self.origin = interval

    @property
    def taken(self) -> int:
        """A count whose rise during a round is the number of its instants that were taken in."""
        return self._taken_while_real + self.learner.taken

    @property
    def own_rows(self) -> int:
        return self.learner.own_rows

    @property
    def instants(self) -> int:
        return self.learner.instants

    @property
    def is_complex(self) -> bool:
        return self.learner.dtype.kind == "c"

    def load_code(self) -> None:
        self.learner.load_code()

    def make_complex(self) -> None:
        if not self.is_complex:
            self._check_memory(item_size=16)
            real, self.learner = self.learner, self.learner.as_complex()
            self._taken_while_real += real.taken - self.learner.taken
            if self.regret is not None:
                self.regret.make_complex()
            if self._keeper is not None:
                self._keeper.make_complex()

    def make_shared(self) -> None:
        """Make room for other sensors, for a run of one that is resumed with more."""
        self._is_alone = False
        if self.learner.alone:
            self.learner = self._networked.as_shared()
        if self.regret is not None and self.regret.optimum.alone:
            self.regret.make_shared()

    def configure(self, config: RunConfig, design: Design, history: History) -> None:
        """Take the settings of a new coordinator. The features must be the same."""
        self.config, self.design, self._history = config, design, history
        if config.learner_settings(design) != self.learner.settings:
            self._check_memory(self.learner.dtype.itemsize)
            self._follow_settings(design)

    def solve_again(self, network: Network, limit: TimeLimit = NO_TIME_LIMIT) -> bool:
        """Solve the changed problem on the rows so far, and return False if the solver has given up.

        All sensors call this if any of them ``is_stale``.
        """
        solved = []
        if self.instants:
            self.is_stale = True  # If a fault comes between, it may take the only sensor that knew of the change.
            solved = [learner.solve_again(network, limit) for learner in self._solving]
            self.has_unsaved_change = True
        self.is_stale = False
        return all(solved)

    def longest_block(self, rows_an_instant: int) -> int:
        return self._networked.longest_block(rows_an_instant) if self.config.blocks else 1

    def new_round(self, batch: Batch) -> RoundResults:
        """Return room for what ``learn`` makes of this batch. Its stamps, if it has any, are intervals."""
        results = self.learner.results_for(batch, keep_estimates=self.config.predictions is not None)
        return RoundResults(self._numbered(batch), results, self.instants, self.own_rows, self.learner.sweeps)

    def learn(self, learned: RoundResults, network: Network, blocks: Blocks) -> None:
        """Learn a new round, and fill in its results. If the network raises, they hold the finished instants."""
        if not (stretches := self._stretches(learned.batch)):
            self._learn(learned, network, blocks)
            return
        regrets = []
        for first, end, forgetting in stretches:
            batch, results = learned.batch.between(first, end), learned.results.between(learned.batch, first, end)
            part = RoundResults(batch, results, self.instants, self.own_rows, self.learner.sweeps)
            try:
                with self._forgetting_by(forgetting):
                    self._learn(part, network, Blocks(blocks.longest))
            finally:
                learned.results.finished[0] += part.finished
            regrets += [] if part.regrets is None else [part.regrets]
        learned.regrets = np.vstack(regrets) if regrets else None

    def _learn(self, learned: RoundResults, network: Network, blocks: Blocks) -> None:
        learner, results = self.learner, learned.results
        taken, followed = learner.taken, [follower.taken for follower in self._followers]
        held = np.append(learner.coef, learner.intercept)
        centred = self._centred(learned.batch, self.instants)
        batch = centred.batch if centred else learned.batch
        before = learner.estimates() if centred else None
        try:
            learner.learn(batch, network, results, blocks)
            if self.regret is not None:
                learned.regrets = self._follow_regret(self.regret, held, batch, results, network)
        finally:
            if centred is not None and before is not None:
                self._follow_means(centred, learned, before, learner.taken - taken)
            for follower, start in zip(self._followers, followed, strict=True):
                follower.absorb(batch.between(follower.taken - start, learner.taken - taken))

    def absorb(self, batch: Batch) -> None:
        """Take in the batch's rows without sweeps."""
        batch = self._numbered(batch)
        if not (stretches := self._stretches(batch)):
            self._absorb(batch)
        for first, end, forgetting in stretches:
            with self._forgetting_by(forgetting):
                self._absorb(batch.between(first, end))

    def _absorb(self, batch: Batch) -> None:
        if (centred := self._centred(batch, self.instants)) is not None:
            batch, self.means = centred.batch, centred.means
        for learner in (self._networked, *self._followers):
            learner.absorb(batch)

    def copy(self) -> Copy:
        """Return this sensor's own moments, without any lost sensor's."""
        copy, means = copy_of(self._keeper.own if self._keeper else self._pooled[0], self.origin), self.means_of(0)
        return copy if means is None else msgspec.structs.replace(copy, means=means.values)

    def start_from(self, copy: Copy) -> None:
        """Give a new model the moments that an earlier one has copied."""
        if copy.triangle.is_complex:
            self.make_complex()
        self.origin, moments = copy.origin, moments_of(copy)
        for learner in self._pooled:
            learner.renumber(copy.instant)
            put_into(moments, learner.engine.moments)
        if copy.means is not None:
            means = copy.means.unchecked().astype(self.learner.dtype)[np.newaxis]
            self.means = SensorMeans(means, np.zeros_like(means), np.array([copy.weight]))

    def instant_of(self, copy: Copy) -> int:
        """Return the copy's instant as this model numbers them."""
        return copy.instant if copy.origin is None or self.origin is None else copy.instant + copy.origin - self.origin

    def add_copies(self, copies: Sequence[Copy]) -> None:
        """Count other sensors' moments in this one's sums from now on, aged to the present instant."""
        if copies:
            times = self._times(np.array([*map(self.instant_of, copies), self.instants]))
            ageing = [float(self._history.ageing(self.config.settings.forgetting, t, times[-1])) for t in times[:-1]]
            self._keeper = Keeper(self._pooled, list(map(moments_of, copies, ageing)))

    def drop_copies(self) -> None:
        if self._keeper is not None:
            self._keeper.give_back(self._pooled)
            self._keeper = None

    def realign(self, network: Network, donor: int, skipped_sweeps: bool) -> None:
        self._networked.realign(network, donor, skipped_sweeps)
        if self.regret is not None:
            self.regret.realign(network, donor)

    def refit(self, network: Network) -> Refit:
        return self._pooled[0].refit(network)

    def means_of(self, sensor: int) -> Means | None:
        """Return a sensor's means under --sensor-intercepts. ``sensor`` is its number among the owners of the rows."""
        found = None if self.means is None else self.means.of(sensor)
        return found and Means(Numbers.of(found[0]), found[1])

    def save(self, path: Path, owner: dict[str, Any]) -> None:
        own = self._keeper.snapshot() if self._keeper else {}
        rows = self.learner.count_rows(Alone())
        more = {**own, **(self.regret.snapshot(own) if self.regret else {})}
        if self.means is not None:
            owner, more = {**owner, "sensor_intercepts": True}, {**more, **self.means.snapshot()}
        owner = owner if self.origin is None else {**owner, "origin": self.origin}
        owner = {**owner, "stale": True} if self.is_stale else owner
        write_archive(path, self.learner, self._rank_and_size, rows, self.design.features, owner, more)

    def restore(self, path: Path) -> dict[str, Any]:
        """Load a checkpoint, and return its ``owner``. If this raises DamagedError, nothing has changed.

        It may be from before any of the run's changes.
        """
        with open_archive(path) as archive:
            design = self._history.design_with(archive.header.n_features) or self.design
            if archive.header.features != design.features:
                raise DamagedError(f"{path} holds other columns than this run")
            means = self.means and SensorMeans.restored(archive.arrays, design.n_features, archive.learner.dtype)
            if self.config.regret:
                regret = Regret(archive.learner)
                regret.restore(archive.arrays)
                self.regret = regret
        self.learner, self.means = archive.learner, means
        self.origin = archive.header.owner.get("origin")
        self.is_stale |= bool(archive.header.owner.get("stale"))
        self._keeper = None
        self._follow_settings(design)
        if design is not self.design:
            note_design(archive.header.owner, design)
        return archive.header.owner

    def _follow_settings(self, design: Design) -> None:
        """Bring the learners, which have the features of ``design``, to the run's features and settings."""
        settings, kept = self.config.learner_settings(self.design), positions_in(design, self.design)
        if design is self.design and is_same_problem(self.learner.settings, settings):
            self.learner.configure(settings)
            return
        self.drop_copies()
        self.learner, self.is_stale = converted(self.learner, settings, kept), True
        if self.regret is not None:
            optimum = converted(self.regret.optimum, exact_settings(settings), kept)
            assert isinstance(optimum, PooledLearner)
            self.regret.optimum = optimum
        self.means = self.means and self.means.of_features(kept)

    def _times(self, instants: Indices) -> Indices:
        """Return these instants as the history counts time."""
        return instants if self.origin is None else instants + self.origin - 1

    def _stretches(self, batch: Batch) -> list[tuple[int, int, float]]:
        """Split a batch that begins before the last change of forgetting. For any other, return nothing.

        A stretch is its first instant, the one after its last, and their factor. An instant that leaps over a change
        gets the geometric mean of the factors.
        """
        if not self._history.forgettings:
            return []
        times = self._times(np.append(self.instants, batch.numbers(self.instants)))
        if times[0] >= self._history.forgettings[-1][0]:
            return []
        steps = np.maximum(np.diff(times), 1)
        factors = self._history.ageing(self.config.settings.forgetting, times[:-1], times[1:], root=steps)
        cuts = [0, *(np.flatnonzero(np.diff(factors)) + 1).tolist(), batch.instants]
        return [(first, end, float(factors[first])) for first, end in itertools.pairwise(cuts) if first < end]

    @contextlib.contextmanager
    def _forgetting_by(self, forgetting: float) -> Iterator[None]:
        learners = [(learner, learner.settings) for learner in (self.learner, *self._followers)]
        try:
            for learner, settings in learners:
                learner.configure(replace(settings, forgetting=forgetting))
            yield
        finally:
            for learner, settings in learners:
                learner.configure(settings)

    @property
    def _solving(self) -> list[Learner]:
        return [self.learner, *([self.regret.optimum] if self.regret else [])]

    @property
    def _networked(self) -> NetworkLearner:
        """Return a sensor's learner. The tuned learner runs only at the fusion centre."""
        assert isinstance(self.learner, NetworkLearner)
        return self.learner

    @property
    def _followers(self) -> list[PooledLearner]:
        """The further learners, which must have taken the same instants."""
        return [*([self.regret.optimum] if self.regret else []), *([self._keeper.own] if self._keeper else [])]

    @property
    def _pooled(self) -> list[PooledLearner]:
        """The learners that take part in the sums."""
        assert isinstance(self.learner, PooledLearner)
        return [self.learner, *([self.regret.optimum] if self.regret else [])]

    def _numbered(self, batch: Batch) -> Batch:
        return batch if self.origin is None else batch._replace(stamps=batch.stamps - self.origin + 1)

    def _centred(self, batch: Batch, before: int) -> Centred | None:
        settings = self.learner.settings
        return self.means and self.means.centred(batch, before, settings.forgetting, settings.horizon)

    def _follow_means(self, centred: Centred, learned: RoundResults, before: Estimates, taken: int) -> None:
        """Predict with each sensor's own intercept, and let the means take the instants that the learner took."""
        results, done = learned.results, learned.batch.between(0, learned.finished)
        if (horizon := self.learner.settings.horizon) == 1:
            prediction = done.targets + centred.errors(np.vstack([before.coef, results.coef])[: learned.finished])
        else:
            numbers = done.row_numbers(learned.instants_before) - horizon
            prediction = centred.predict(before.through(done, results), done.features, numbers, done.owners)
        results.prediction[: len(prediction)] = prediction
        if taken < learned.batch.instants:
            centred = self._centred(learned.batch.between(0, taken), learned.instants_before) or centred
        self.means = centred.means

    def _check_memory(self, item_size: int) -> None:
        config, alone = self.config, self._is_alone
        check_memory(config.settings, self.design.n_features, item_size, alone, config.regret, self._on_this_host)

    def _follow_regret(self, regret: Regret, start: Values, batch: Batch, results: Results, network: Network) -> Reals:
        """Return the regret and the path length after each instant. ``start`` is the estimate before the batch."""
        finished = results.finished[0]
        held = np.vstack([start, np.column_stack([results.coef, results.intercept])])[:finished]
        if self.config.settings.traits.neighbours_only:  # The network's estimate is the mean of the sensors'.
            for estimate in held:
                network.sum(estimate.view(float))
            held /= network.size
        return regret.follow(held, batch, network)
