"""The learner of O-DISTA: it joins a node to a network, and agrees on coordinates with the others."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Snapshot, Values, checksum
from distsparse.base.batch import Batch
from distsparse.core.dense_gram import DenseGram
from distsparse.core.snapshot import Fields, fill, moments_snapshot, restore_moments
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import EPSILON
from distsparse.network.collectives import all_equal
from distsparse.network.protocol import Network
from distsparse.settings import Settings
from distsparse.solvers.dista.kernels import LAST_SWEEP, add_rows, new_node, take_exchange
from distsparse.solvers.learner import NO_TIME_LIMIT, Blocks, NetworkLearner, TimeLimit
from distsparse.solvers.results import Results

# ``solve`` goes on until 100 sweeps move no node by more than this share of its estimate.
_SETTLED = 1e-10
_SWEEPS_A_CHECK = 100
_MOST_CHECKS = 1000
_LONGEST_WAIT = 64  # while some column has not varied, agreements are at most this many instants apart


class DistaLearner(NetworkLearner):
    """One O-DISTA node. With ``begin``, ``message`` and ``take``, one process can also run many nodes in step."""

    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> None:
        super().__init__(settings, n_features, dtype, alone)
        self._node = new_node(n_features + 1, self.dtype, settings)
        self.message = self._node.message
        self._taken = 0
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        if settings.standardize != self.settings.standardize:
            self._node.state["next_agreement"] = 0
        self.settings = settings
        self._node.state["forgetting"] = settings.forgetting
        self._node.state["positive"] = settings.positive

    def load_code(self) -> None:
        sample = Batch.without_rows(1, self.n_features).for_kernels(self.dtype)
        self._add_rows = compiled(add_rows, (self._node, sample, sample.targets), self.dtype)
        self._take_exchange = compiled(take_exchange, (self._node, np.empty((0, 0)), False), self.dtype)

    def begin(self, batch: Batch, network: Network) -> Values:
        """Learn a batch of one instant, put the estimate in ``message``, and return the rows' predictions."""
        prediction = self._absorb_instant(batch)
        self._prepare_sweeps(network)
        return prediction

    def _prepare_sweeps(self, network: Network) -> None:
        node, settings = self._node, self.settings
        if (settings.fit_intercept or settings.standardize) and self.instants >= node.state["next_agreement"][0]:
            self._agree_on_coordinates(network)
        if settings.fit_intercept:
            node.own_mean[:] = (node.moments.last_row - node.shift) + node.moments.offset
        penalised_unit = np.ones(self.n_features) if settings.standardize else node.unit
        node.thresholds[:] = float(settings.alpha) / self.instants**settings.decay * penalised_unit
        node.ridge[:] = settings.l2 * penalised_unit**2
        node.state["step"] = self._step_size()
        self.message[LAST_SWEEP] = settings.max_sweeps
        self.message[LAST_SWEEP + 1 :] = node.estimate.view(float)

    def take(self, received: Reals, second: bool) -> None:
        """Take in the neighbours' messages, one a row, of a sweep's first or second exchange."""
        self._take_exchange(self._node, received, second)

    def _learn(self, batch: Batch, network: Network, results: Results, blocks: Blocks) -> None:
        results.gap[:] = results.objective[:] = results.explained[:] = results.rows[:] = np.nan
        for instant in range(batch.instants if blocks.at_least is None else blocks.at_least):
            rows = slice(batch.bounds[instant], batch.bounds[instant + 1])
            results.prediction[rows] = self.begin(batch.between(instant, instant + 1), network)
            results.sweeps[instant] = self._sweep(network, self.settings.time_budget)
            results.intercept[instant] = self.intercept
            if len(results.coef):
                results.coef[instant] = self._node.coef[:-1]
            results.finished[0] += 1

    def _solve(self, batch: Batch, network: Network) -> None:
        self.begin(batch, network)
        self._settle(network, NO_TIME_LIMIT)

    def solve_again(self, network: Network, limit: TimeLimit = NO_TIME_LIMIT) -> bool:
        self.load_code()
        self._prepare_sweeps(network)
        return self._settle(network, limit)

    def _settle(self, network: Network, limit: TimeLimit) -> bool:
        """Sweep until no node moves any more, and return whether that was reached. All nodes return the same."""
        estimate, divergences = self._node.estimate, self.divergences
        deadline = limit.now() + limit.seconds
        for _ in range(_MOST_CHECKS):
            before = estimate.copy()
            self.message[LAST_SWEEP] = _SWEEPS_A_CHECK
            budget = deadline - limit.now() if deadline < math.inf else None
            if self._sweep(network, budget, limit.now) < _SWEEPS_A_CHECK:
                return False
            moving = np.abs(estimate - before).max() > _SETTLED * np.abs(estimate).max()
            votes = np.array([moving, self.divergences > divergences, limit.now() >= deadline], float)
            network.maximum(votes)
            any_moves, any_diverged, any_is_late = votes
            if any_diverged or any_is_late or not any_moves:
                return not (any_moves or any_diverged)
        return False

    def _absorb(self, batch: Batch) -> None:
        for instant in range(batch.instants):
            self._absorb_instant(batch.between(instant, instant + 1))

    def realign(self, network: Network, donor: int, skipped_sweeps: bool) -> None:
        node = self._node
        if not all_equal(network, checksum([node.shift, node.unit, node.state["next_agreement"]])):
            node.state["next_agreement"] = 0

    def _snapshot(self) -> Snapshot:
        return {**moments_snapshot(self._node.moments), **self._fields()}

    def _restore(self, saved: Snapshot) -> None:
        restore_moments(self._node.moments, saved)
        fill(self._fields(), saved)

    @property
    def coef(self) -> Values:
        return self._node.coef[:-1].copy()

    @property
    def intercept(self) -> float | complex:
        return self._scalar(self._node.estimate[-1] - self._node.shift @ self._node.coef)

    @property
    def instants(self) -> int:
        return int(self._node.state["instants"][0])

    @property
    def taken(self) -> int:
        return self._taken

    def _renumber(self, shift: int) -> None:
        self._node.state["instants"] += shift

    @property
    def own_rows(self) -> int:
        return int(self._node.moments.state["rows"][0])

    @property
    def sweeps(self) -> int:
        return int(self._node.state["sweeps"][0])

    def _fields(self) -> Fields:
        return {
            **{f"node.{name}": getattr(self._node, name) for name in ("estimate", "coef", "shift", "unit")},
            **{f"node.{name}": self._node.state[name] for name in ("instants", "sweeps", "next_agreement")},
        }

    def _absorb_instant(self, batch: Batch) -> Values:
        if not hasattr(self, "_add_rows"):
            self.load_code()
        prediction = np.empty(len(batch.targets), self.dtype)
        self._add_rows(self._node, batch.for_kernels(self.dtype), prediction)
        self._taken += 1
        return prediction

    def _sweep(self, network: Network, budget: float | None, now: Callable[[], float] = time.perf_counter) -> int:
        """Run an instant's sweeps, and return their number.

        Neighbours must sweep equally often. So a node that is running out of time proposes a last sweep far
        enough ahead for the proposal to reach every node first. It travels two links in each sweep.
        """
        node = self._node
        message = self.message
        take = self._take_exchange
        exchange = network.exchange
        started = now()
        count = 0
        lead = max(math.ceil(network.diameter / 2), 1)
        while count < message[LAST_SWEEP]:
            if budget is not None and count and (now() - started) * (1 + lead / count) > budget:
                message[LAST_SWEEP] = min(message[LAST_SWEEP], count + lead)
            take(node, exchange(message), False)
            take(node, exchange(message), True)
            count += 1
        self.divergences += int(node.state["diverged"][0])
        node.state["diverged"] = False
        return count

    def _step_size(self) -> float:
        node = self._node
        weight = self._node.moments.state["weight"][0]
        if weight == 0:
            return 0.0
        if self.settings.step is not None:
            return self.settings.step
        # The target's column is zeroed, and stands for the intercept's column of ones, which does not vary.
        unit = np.append(node.unit, 0.0)
        gram = DenseGram.of(node.moments, 1 / weight).part(np.arange(len(unit)), unit)
        if self.settings.fit_intercept:
            gram = gram.with_row(np.append(node.own_mean[:-1] * node.unit, 1.0))
        largest = gram.largest_eigenvalue() + node.ridge.max()
        return float(1 / largest) if largest > 0 else 0.0

    def _agree_on_coordinates(self, network: Network) -> None:
        """Take the pooled mean and spread, now and whenever the instants have doubled.

        Agreeing only once would fix for good what one or two rows a sensor happened to show.
        """
        node, moments = self._node, self._node.moments
        scale = moments.state["scale"][0]
        weight, own_mean = scale * moments.state["weight"][0], moments.last_row + moments.offset
        sums = np.append(weight * own_mean, weight)
        network.sum(sums.view(float))
        if (total := sums[-1].real) == 0:
            return
        mean = sums[:-1] / total
        squares = scale * moments.squares + weight * np.abs(own_mean - mean) ** 2
        network.sum(squares)
        spread = np.sqrt(squares[:-1] / total)
        varies = spread > 16 * EPSILON * np.abs(mean[:-1]) + 1e-75

        intercept = self.intercept
        if node.state["next_agreement"][0] == 0:
            node.unit[:] = 0
        node.unit[varies] = 1 / spread[varies]
        node.shift[:] = mean
        node.coef[:-1][node.unit == 0] = node.estimate[:] = 0
        np.divide(node.coef[:-1], node.unit, out=node.estimate[:-1], where=node.unit > 0)
        if self.settings.fit_intercept and self.sweeps:
            node.estimate[-1] = intercept + node.shift @ node.coef
        doubled = 1 << self.instants.bit_length()
        node.state["next_agreement"] = doubled if node.unit.all() else min(doubled, self.instants + _LONGEST_WAIT)
