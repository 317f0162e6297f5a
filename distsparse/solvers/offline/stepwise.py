"""Choosing columns for least squares by stepwise search, which can bring back one that the lasso has missed.

The search minimises ln max(r, 10⁻⁶) + price · |S| over sets S of columns, where r is the share of the target's variance
that least squares on S leaves. A step adds the best few columns, and then drops columns while that lowers the cost.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distsparse.base.arrays import Values
from distsparse.core.penalty import selection_threshold
from distsparse.solvers.offline.regression import Regression
from distsparse.solvers.pruning import SMALLEST_RESIDUAL

Support = tuple[int, ...]  # ascending columns

_RIDGE = 1e-12  # it is added to the correlations' diagonal, so that columns which depend on each other have a factor
_DEPENDENT = 1e-10  # a column is not added if the others leave less than this share of its variance
# A step adds two columns, which gets past a pair that are of use only together. If that fails, a long step may still
# replace several columns that together stand in for one.
_SHORT_STEP, _LONG_STEP = 2, 8


class _Fit(NamedTuple):
    """Least squares on a support."""

    whitener: Values  # L⁻¹, where L Lᴴ is the support's correlation matrix
    coef: Values
    unexplained: float


class Search:
    """The search for one target. It remembers its steps, since a higher price mostly repeats them."""

    def __init__(self, regression: Regression, target: int) -> None:
        self._regression, self._rhs = regression, regression.target_correlation[target]
        self._is_free, self._positive = regression.factors == 0, regression.settings.positive
        self._factorise, self._invert = get_lapack_funcs(("potrf", "trtri"), (regression.correlation,))
        self._unexplained: dict[Support, float] = {}
        self._larger: dict[Support, Support] = {}
        self._smaller: dict[Support, tuple[Support, bool]] = {}
        self._last: tuple[Support, _Fit] | None = None

    def best(self, start: Support, price: float) -> Support:
        """Add columns and then drop some, for as long as that lowers the cost."""
        best = self._reduced(start, price)
        while True:
            cost, support = self.cost(best, price), self._step(best, _SHORT_STEP, price)
            if not self.cost(support, price) < cost and self._unexplained[best] > SMALLEST_RESIDUAL:
                support = self._step(best, _LONG_STEP, price)
            if not self.cost(support, price) < cost:
                return best
            best = support

    def cost(self, support: Support, price: float) -> float:
        if support not in self._unexplained:
            self._fit(support)
        return math.log(max(self._unexplained[support], SMALLEST_RESIDUAL)) + price * len(support)

    def _step(self, support: Support, added: int, price: float) -> Support:
        for _ in range(added):
            support = self._with_best_column(support)
        return self._reduced(support, price)

    def _reduced(self, support: Support, price: float) -> Support:
        """Drop the weakest column while that lowers the cost, or while some coefficient breaks ``positive``."""
        while True:
            if support not in self._smaller:
                self._smaller[support] = self._without_weakest_column(support)
            smaller, is_forced = self._smaller[support]
            if not (is_forced or self.cost(smaller, price) < self.cost(support, price)):
                return support
            support = smaller

    def _without_weakest_column(self, support: Support) -> tuple[Support, bool]:
        """Also return whether that column has to go. If none may go, the support stays."""
        fit = self._fit(support)
        rises = np.abs(fit.coef) ** 2 / (np.abs(fit.whitener) ** 2).sum(axis=0)  # of r, if each column were dropped
        is_negative = self._positive & (fit.coef.real < 0)
        rises = np.where(is_negative, -rises, np.where(self._is_free[list(support)], np.inf, rises))
        if not np.isfinite(rises).any():
            return support, False
        weakest = int(rises.argmin())
        return support[:weakest] + support[weakest + 1 :], bool(is_negative[weakest])

    def _with_best_column(self, support: Support) -> Support:
        """If no column can be added, the support stays. As in pruning, it has fewer than half as many as the rows."""
        if support not in self._larger:
            fit, rows = self._fit(support), self._regression.correlation[list(support)]
            slope = self._rhs - (fit.coef.conj() @ rows).conj()
            remaining = 1 - (np.abs(fit.whitener @ rows) ** 2).sum(axis=0)  # of each column's variance, beside S
            may_enter = (remaining > _DEPENDENT) & ((slope.real > 0) | (not self._positive))
            falls = np.where(may_enter, np.abs(slope) ** 2 / np.maximum(remaining, _DEPENDENT), 0)
            falls[list(support)] = 0
            has_room = 2 * (len(support) + 1) < self._regression.effective_rows
            column = int(falls.argmax())
            self._larger[support] = tuple(sorted((*support, column))) if has_room and falls[column] else support
        return self._larger[support]

    def _fit(self, support: Support) -> _Fit:
        """Each support is factorised anew. Updating a factor would let rounding add up on correlated columns."""
        if self._last is None or self._last[0] != support:
            columns = np.array(support, int)
            whitener = self._whitener(self._regression.correlation[columns[:, np.newaxis], columns])
            projection = whitener @ self._rhs[columns]
            fit = _Fit(whitener, whitener.conj().T @ projection, 1 - float(np.vdot(projection, projection).real))
            self._last, self._unexplained[support] = (support, fit), fit.unexplained
        return self._last[1]

    def _whitener(self, correlation: Values) -> Values:
        ridge = _RIDGE
        while len(correlation):
            lower, failure = self._factorise(correlation + ridge * np.eye(len(correlation)), lower=True)
            if not failure:
                return np.asarray(self._invert(lower, lower=True)[0])
            ridge *= 10  # rounding has made the matrix indefinite
        return correlation


def prices(regression: Regression) -> list[float]:
    """Return the prices of a column that folds choose among: the least, doubled again and again up to 1.

    The least is 2 ln K / n, which is what pruning asks of a column. A search without folds uses that one.
    """
    least = selection_threshold(regression.n_features) / regression.effective_rows
    return [least * 2**doublings for doublings in range(1 + max(math.floor(-math.log2(least)), 0))]
