"""What a sensor or the fusion centre has learned: the solver's state and, if asked for, the regret."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone, Network
from distsparse.nodes.config import POLISHED_GAP, RunConfig
from distsparse.nodes.learning.estimate import earlier_estimates, estimate_of
from distsparse.nodes.learning.keeper import Keeper, copy_of, moments_of
from distsparse.nodes.learning.model_warnings import ModelWarnings
from distsparse.nodes.learning.reports import Reports
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Copy, Estimate, Means, Numbers
from distsparse.solvers.archive import DamagedError, open_archive, write_archive
from distsparse.solvers.factory import new_learner
from distsparse.solvers.learner import NO_BLOCKS, Blocks, NetworkLearner, Polishable
from distsparse.solvers.memory import check_memory
from distsparse.solvers.offline.moments import put_into
from distsparse.solvers.pooled import PooledLearner
from distsparse.solvers.refit import Refit
from distsparse.solvers.regret import Regret
from distsparse.solvers.results import Results
from distsparse.solvers.sensor_means import Centred, SensorMeans
from distsparse.sources.columns import Design


class Model:
    def __init__(
        self,
        config: RunConfig,
        design: Design,
        warn: Callable[[str], None],
        rank_and_size: tuple[int, int] = (0, 1),
        on_this_host: int = 1,
    ) -> None:
        """``rank_and_size`` are this one's number among all the models of the run, and their count."""
        self.config, self._design, self._warn = config, design, warn
        self._rank_and_size, self._on_this_host = rank_and_size, on_this_host
        self._is_alone = rank_and_size[1] == 1 and (config.fusion or not config.open)
        self._check_memory(item_size=8)
        self._learner = new_learner(config.learner_settings(design), design.n_features, float, self._is_alone)
        self._means = SensorMeans.new(design.n_features) if config.sensor_intercepts else None
        self._refit: Refit | None = None  # of the present estimate
        self._regret = Regret(self._learner) if config.regret else None
        self._keeper: Keeper | None = None
        self._warnings = ModelWarnings(design, warn)
        self.reports = Reports()
        self.origin: int | None = None  # under --every, the interval of instant 1

    @property
    def interval(self) -> int | None:
        """That of the last instant."""
        return None if self.origin is None or not self.instants else self.origin + self.instants - 1

    def start_by(self, interval: int | None) -> None:
        """Some sensor has a row in this interval. If that is before the first instant, the instants are renumbered."""
        if interval is None or (self.origin is not None and self.origin <= interval):
            return
        if self.origin is not None and self.instants:
            for learner in (self._learner, *self._followers):
                learner.renumber(self.origin - interval)
        self.origin = interval

    @property
    def taken(self) -> int:
        return self._learner.taken

    @property
    def own_rows(self) -> int:
        return self._learner.own_rows

    @property
    def instants(self) -> int:
        return self._learner.instants

    @property
    def is_complex(self) -> bool:
        return self._learner.dtype.kind == "c"

    def load_code(self) -> None:
        self._learner.load_code()

    def make_complex(self) -> None:
        if not self.is_complex:
            self._check_memory(item_size=16)
            self._learner = self._learner.as_complex()
            if self._regret is not None:
                self._regret.make_complex()
            if self._keeper is not None:
                self._keeper.make_complex()

    def make_shared(self) -> None:
        """A run of one sensor is resumed with room for more."""
        self._is_alone = False
        if self._learner.alone:
            self._learner = self._networked.as_shared()
        if self._regret is not None and self._regret.optimum.alone:
            self._regret.make_shared()

    def longest_block(self, rows_an_instant: int) -> int:
        return self._networked.longest_block(rows_an_instant) if self.config.blocks else 1

    def learn(self, batch: Batch, network: Network, sensors: int, blocks: Blocks = NO_BLOCKS) -> RoundResults:
        """``sensors`` gave rows. The batch's stamps, if it has any, are intervals.

        If the network raises, the instants that were finished before are still reported.
        """
        learner, first, batch = self._learner, self.instants, self._numbered(batch)
        taken, followed = learner.taken, [follower.taken for follower in self._followers]
        held, results = np.append(learner.coef, learner.intercept), learner.results_for(batch)
        learned = RoundResults(batch, results, sensors, first, learner.own_rows, learner.sweeps)
        centred, self._refit = self._centred(batch, first), None
        batch = centred.batch if centred else batch
        try:
            learner.learn(batch, network, results, blocks)
            if self._regret is not None:
                learned.regrets = self._follow_regret(self._regret, held, batch, results, network)
        finally:
            if centred is not None:
                self._follow_means(centred, learned, held[:-1], learner.taken - taken)
            self.reports.add_round(self.config, learned, self.origin)
            for follower, before in zip(self._followers, followed, strict=True):  # also after a fault
                follower.absorb(batch.between(follower.taken - before, learner.taken - taken))
        self._warnings.check(learner, first, ended=False)
        self._warnings.check_for_leap(learned, self.config, self.origin)
        return learned

    def absorb(self, batch: Batch) -> None:
        """Take in the rows of instants that the other sensors have already solved."""
        batch, self._refit = self._numbered(batch), None
        if (centred := self._centred(batch, self.instants)) is not None:
            batch, self._means = centred.batch, centred.means
        for learner in (self._networked, *self._followers):
            learner.absorb(batch)

    def copy(self) -> Copy:
        """Of its own moments."""
        copy, means = copy_of(self._keeper.own if self._keeper else self._pooled[0], self.origin), self.means_of(0)
        return copy if means is None else msgspec.structs.replace(copy, means=means.values)

    def start_from(self, copy: Copy) -> None:
        """For a new model: take back the moments that an earlier one has copied."""
        if copy.triangle.is_complex:
            self.make_complex()
        self.origin, moments = copy.origin, moments_of(copy)
        for learner in self._pooled:
            learner.renumber(copy.instant)
            put_into(moments, learner.engine.moments)
        if copy.means is not None:
            means = copy.means.unchecked().astype(self._learner.dtype)[np.newaxis]
            self._means = SensorMeans(means, np.zeros_like(means), np.array([copy.weight]))

    def instant_of(self, copy: Copy) -> int:
        """As this model numbers them."""
        return copy.instant if copy.origin is None or self.origin is None else copy.instant + copy.origin - self.origin

    def add_copies(self, copies: Sequence[Copy]) -> None:
        """Other sensors' moments count in this one's sums from now on, aged to the present instant."""
        if copies:
            ageing = [self.config.settings.forgetting ** (self.instants - self.instant_of(copy)) for copy in copies]
            self._keeper = Keeper(self._pooled, list(map(moments_of, copies, ageing)))

    def drop_copies(self) -> None:
        if self._keeper is not None:
            self._keeper.give_back(self._pooled)
            self._keeper = None

    def realign(self, network: Network, donor: int, skipped_sweeps: bool) -> None:
        self._refit = None
        self._networked.realign(network, donor, skipped_sweeps)
        if self._regret is not None:
            self._regret.realign(network, donor)

    def finish(self, network: Network) -> None:
        """Polish, once the streams have ended."""
        self._warnings.check(self._learner, self.instants, ended=True)
        if isinstance(self._learner, Polishable) and (self.config.polish or self.config.settings.tuning is not None):
            self._learner.polish(POLISHED_GAP, network)
            if self._learner.gap > POLISHED_GAP:
                self._warn(f"polishing stopped making progress at a gap of {self._learner.gap:.1e}; try --standardize")
        self.refit_if_wanted(network)

    def refit_if_wanted(self, network: Network) -> None:
        if self.config.refit and self.instants:
            self._refit = self._pooled[0].refit(network)

    def report_last(self, sensors: int) -> None:
        if self.instants:
            self.reports.add_last(self.instants, self._learner.own_rows, self.estimate(), sensors)

    def estimate(self) -> Estimate:
        return estimate_of(self._learner, self._regret, self._refit, self.origin)

    def earlier_estimates(self, learned: RoundResults, counts: Sequence[int]) -> list[Estimate]:
        return earlier_estimates(self._learner, learned, counts, self.origin)

    def means_of(self, sensor: int) -> Means | None:
        """Under --sensor-intercepts. ``sensor`` is its number among the owners of the rows."""
        found = None if self._means is None else self._means.of(sensor)
        return found and Means(Numbers.of(found[0]), found[1])

    def save(self, path: Path, owner: dict[str, Any]) -> None:
        own = self._keeper.snapshot() if self._keeper else {}
        rows, more = self._learner.count_rows(Alone()), {**own, **(self._regret.snapshot(own) if self._regret else {})}
        if self._means is not None:
            owner, more = {**owner, "sensor_intercepts": True}, {**more, **self._means.snapshot()}
        owner = owner if self.origin is None else {**owner, "origin": self.origin}
        write_archive(path, self._learner, self._rank_and_size, rows, self._design.features, owner, more)

    def restore(self, path: Path) -> dict[str, Any]:
        """Returns the ``owner`` that was saved. If it raises DamagedError, nothing has changed."""
        with open_archive(path) as archive:
            if archive.header.features != self._design.features:
                raise DamagedError(f"{path} holds other columns than this run")
            archive.learner.configure(self.config.learner_settings(self._design))
            means = self._means and SensorMeans.restored(archive.arrays, self._design.n_features, archive.learner.dtype)
            if self.config.regret:
                regret = Regret(archive.learner)
                regret.restore(archive.arrays)
                self._regret = regret
        self._learner, self._means, self.origin = archive.learner, means, archive.header.owner.get("origin")
        return archive.header.owner

    @property
    def _networked(self) -> NetworkLearner:
        """Return a sensor's learner. The tuned learner runs only at the fusion centre."""
        assert isinstance(self._learner, NetworkLearner)
        return self._learner

    @property
    def _followers(self) -> list[PooledLearner]:
        """The further learners, which must have taken the same instants."""
        return [*([self._regret.optimum] if self._regret else []), *([self._keeper.own] if self._keeper else [])]

    @property
    def _pooled(self) -> list[PooledLearner]:
        """Those that take part in the sums."""
        assert isinstance(self._learner, PooledLearner)
        return [self._learner, *([self._regret.optimum] if self._regret else [])]

    def _numbered(self, batch: Batch) -> Batch:
        return batch if self.origin is None else batch._replace(stamps=batch.stamps - self.origin + 1)

    def _centred(self, batch: Batch, before: int) -> Centred | None:
        return None if self._means is None else self._means.centred(batch, before, self.config.settings.forgetting)

    def _follow_means(self, centred: Centred, learned: RoundResults, start: Values, taken: int) -> None:
        """Predict with each sensor's own intercept, and let the means take the instants that the learner took."""
        errors = centred.errors(np.vstack([start, learned.results.coef])[: learned.finished])
        learned.results.prediction[: len(errors)] = learned.batch.targets[: len(errors)] + errors
        if taken < learned.batch.instants:
            centred = self._centred(learned.batch.between(0, taken), learned.instants_before) or centred
        self._means = centred.means

    def _check_memory(self, item_size: int) -> None:
        config, alone = self.config, self._is_alone
        check_memory(config.settings, self._design.n_features, item_size, alone, config.regret, self._on_this_host)

    def _follow_regret(self, regret: Regret, start: Values, batch: Batch, results: Results, network: Network) -> Reals:
        """``start`` is the estimate from before the batch."""
        finished = results.finished[0]
        held = np.vstack([start, np.column_stack([results.coef, results.intercept])])[:finished]
        if self.config.settings.traits.neighbours_only:  # the network's estimate is the mean of the sensors'
            for estimate in held:
                network.sum(estimate.view(float))
            held /= network.size
        return regret.follow(held, batch, network)
