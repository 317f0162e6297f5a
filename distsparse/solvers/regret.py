"""Dynamic regret Σ f_t(x_t) − f_t(x*_t), and the path length Σ ‖x*_t − x*_t−1‖ of the optimum.

x_t is the estimate held before instant t's rows arrive. The optimum comes from a second learner, which
solves every instant exactly, and needs memory and traffic of its own.
"""

from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Reals, Snapshot, Values
from distsparse.base.batch import Batch
from distsparse.core import penalty
from distsparse.core.certificate import loss
from distsparse.core.dense_gram import DenseGram
from distsparse.core.snapshot import fill
from distsparse.network.collectives import adopt
from distsparse.network.protocol import Network
from distsparse.settings import Settings
from distsparse.solvers.learner import Learner
from distsparse.solvers.pooled import PooledLearner

_EXACT = 1e-10
_PREFIX = "regret."


def exact_settings(settings: Settings) -> Settings:
    """Return the settings of the learner that finds the optimum of these settings' problem."""
    return replace(settings, solver="parallel", step=None, tol=_EXACT, horizon=1)


class Regret:
    """The running totals of one learner's regret, with the second learner that finds each instant's optimum."""

    def __init__(self, learner: Learner) -> None:
        self.optimum = PooledLearner(exact_settings(learner.settings), learner.n_features, learner.dtype, learner.alone)
        self._totals = np.zeros(2)

    @property
    def total(self) -> float:
        return float(self._totals[0])

    @property
    def path_length(self) -> float:
        return float(self._totals[1])

    def follow(self, held: Values, batch: Batch, network: Network) -> Reals:
        """Add a batch's instants, and return the regret and the path length after each, as two columns.

        Row i of ``held`` has the coefficients, then the intercept, from before instant i.
        """
        totals = np.empty((len(held), 2))
        for instant, estimate in enumerate(held):
            before = self.optimum.coef
            self.optimum.solve(batch.between(instant, instant + 1), network)
            best = self.optimum.coef
            objectives = self._objectives(np.array([estimate, np.append(best, self.optimum.intercept)]), network)
            moved = np.linalg.norm(best - before) if self.optimum.instants > 1 else 0.0
            self._totals += np.array([objectives[0] - objectives[1], moved])
            totals[instant] = self._totals
        return totals

    def make_complex(self) -> None:
        self.optimum = self.optimum.as_complex()

    def make_shared(self) -> None:
        self.optimum = self.optimum.as_shared()

    def realign(self, network: Network, donor: int) -> None:
        self.optimum.realign(network, donor, skipped_sweeps=False)  # it is solved anew at the next instant anyway
        adopt(network, donor, [self._totals])

    def snapshot(self, replaced: Snapshot) -> Snapshot:
        arrays = {**self.optimum.snapshot(), **replaced, "totals": self._totals}
        return {_PREFIX + name: array for name, array in arrays.items()}

    def restore(self, saved: Snapshot) -> None:
        own = {name.removeprefix(_PREFIX): saved[name] for name in saved if name.startswith(_PREFIX)}
        self.optimum.restore(own)
        fill({"totals": self._totals}, own)

    def _objectives(self, estimates: Values, network: Network) -> Values:
        """Return the present pooled objective at each row of coefficients and intercept."""
        moments, problem = self.optimum.engine.moments, self.optimum.engine.problem
        if (weight := problem.state["weight"][0]) == 0:
            return np.zeros(len(estimates))
        scale = moments.state["scale"][0]
        coef = estimates[:, :-1]
        vectors = np.column_stack([coef, np.full(len(coef), -1.0)])
        mean_residual = vectors @ (moments.last_row + moments.offset) + estimates[:, -1]
        mean_square = (
            DenseGram.of(moments, scale).forms(vectors)
            + scale * moments.state["weight"][0] * np.abs(mean_residual) ** 2
        )
        network.sum(mean_square)
        mean_square = np.maximum(mean_square / weight + np.abs(coef) ** 2 @ problem.ridge[:-1], 0)
        self_tuned = bool(problem.state["self_tuned"][0])
        noise = np.ones(len(estimates))
        if self_tuned:
            noise = np.maximum(np.sqrt(mean_square), penalty.noise_floor(problem) + 1e-150)
        losses = [loss(*pair, self_tuned) for pair in zip(mean_square, noise, strict=True)]
        return np.asarray(losses + penalty.values_at(problem, coef))
