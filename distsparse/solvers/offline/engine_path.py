"""A complex lasso at one level of the penalty after another, by the engine. Newton's method is only for real data."""

from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.network.protocol import Alone
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.moments import Moments, put_into
from distsparse.solvers.offline.regression import Regression
from distsparse.solvers.offline.solutions import Solutions
from distsparse.solvers.pooled import PooledLearner

# An error in a coefficient's phase enters the gap only by its square. So the engine aims at this share of ``tol``,
# though not below the second figure, where rounding sets in.
_SHARE_OF_TOL, _LEAST_AIM = 1e-5, 1e-13


class EnginePath:
    """The solver of a complex regression's paths."""

    LEAST_RATIO = 0.25  # a level should be at least this share of the one before

    def __init__(self, regression: Regression) -> None:
        self._regression = regression

    def solve(self, target: int, levels: Reals, start: Values) -> Solutions:
        """Solve at each level in turn, starting from these coefficients. The target must vary."""
        settings = replace(self._regression.settings, fit_intercept=False)  # the regression is already centred
        learner, alone = PooledLearner(settings, self._regression.n_features, complex, alone=True), Alone()
        if start.any():
            learner.restore({**learner.snapshot(), "pooled.coef": np.append(start, -1)})
        put_into(self._moments_with(target), learner.engine.moments)
        aim, state = min(settings.tol, max(_SHARE_OF_TOL * settings.tol, _LEAST_AIM)), learner.engine.problem.state
        solutions = Solutions.zeros(len(levels), learner.n_features, complex)
        for number, level in enumerate(levels):
            state["alpha"] = level
            learner.polish(aim, alone)
            solutions.coef[number], solutions.noise[number] = learner.coef, state["noise"][0]
            solutions.gap[number], solutions.gap_is_bound[number] = learner.gap, learner.gap_is_bound
        return solutions

    def _moments_with(self, target: int) -> Moments:
        """Return the regression's moments with one target, for a total weight of 1."""
        regression = self._regression
        rhs = regression.target_correlation[target]
        correlation = np.block([[regression.correlation, rhs[:, np.newaxis]], [rhs.conj(), 1]])
        deviation = np.append(regression.deviation, regression.target_deviation[target])
        scatter, zero = correlation * np.outer(deviation, deviation), np.zeros(len(deviation), complex)
        return Moments(0, 1.0, 1 / regression.effective_rows, zero, zero, scatter, Columns.of(regression.n_features))
