"""Lassos of rows that are at hand, from the moments of a working set of columns in place of the whole Gram matrix.

A round solves the next few levels of the penalty on the working set, with the solver that moments always get. One pass
through X then gives those solutions' gradients in all columns, and so their gaps for the whole problem. The levels that
are not yet solved are tried again, with the columns that violate their optimality conditions most.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.jit.threads import BlasThreads
from distsparse.network.communicator import failing_together
from distsparse.network.protocol import Network
from distsparse.settings import Settings
from distsparse.solvers.offline.centring import CentredRows
from distsparse.solvers.offline.costs import FIRST_COLUMNS, Budget
from distsparse.solvers.offline.path import Lassos
from distsparse.solvers.offline.regression import Regression
from distsparse.solvers.offline.solutions import Start
from distsparse.solvers.offline.whole_problem import Verdict, WholeProblem

_LEAST_SCORE = 0.6  # a column whose |q_k| / μ_k is below this is unlikely to enter
_GROWTH = 0.5  # a round adds at most this share of the columns in use, or FIRST_COLUMNS
# After this many rounds at one level no column leaves the working set any more, so that the rounds must end.
_ROUNDS_THAT_DROP = 20


class Solved(NamedTuple):
    """The lasso of the whole problem at one level."""

    columns: Indices  # the working set, in ascending order; all other coefficients are zero
    coef: Values
    verdict: Verdict
    residuals: Values  # of this rank's rows, also those without weight
    regression: Regression | None  # that of the working set, unless it is empty


class RowLassos:
    """One target's lassos at any level, solved from its rows. All ranks make each call together, and get equal bits."""

    def __init__(self, rows: CentredRows, settings: Settings, budget: Budget, network: Network) -> None:
        self._rows, self._settings, self._budget, self._network = rows, settings, budget, network
        self._whole = WholeProblem(rows, settings)
        self._factors = None if settings.penalty_factor is None else np.array(settings.penalty_factor)

    def largest_alpha(self) -> float:
        """Return the least numeric alpha at which every penalised coefficient is zero."""
        if not self._rows.target_variance:
            return 0.0
        scores = self._scores_at_zero(1.0)
        if len(free := np.flatnonzero(np.isinf(scores))):
            scores = self._round(free, np.ones(1), None)[1]
        return float(scores.max(where=np.isfinite(scores), initial=0))

    def path(self, levels: Reals) -> Iterator[Solved]:
        """Yield the lasso at each of these descending levels."""
        columns = used = np.zeros(0, np.int64)
        if not self._rows.target_variance:
            nothing = np.zeros(0, self._rows.dtype)
            residuals = self._rows.residuals(columns, self._rows.take(columns), nothing[np.newaxis])[0]
            yield from [Solved(columns, nothing, Verdict(0.0, True, 0.0, 0), residuals, None)] * len(levels)
            return
        at_once, done, failures = self._budget.levels_at_once, 0, 0
        last: Solved | None = None
        scored_level = levels[:at_once][-1]
        scores = self._scores_at_zero(scored_level)
        while done < len(levels):
            ahead = levels[done : done + at_once]
            least_score = _LEAST_SCORE * (ahead[-1] / scored_level if scored_level else 1)
            columns = _widened(columns if failures > _ROUNDS_THAT_DROP else used, scores, least_score)
            start = None if last is None else Start(levels[done - 1], _on_columns(last, columns))
            tried, scores = self._round(columns, ahead, start)
            scored_level, failures = ahead[-1], failures + 1
            while tried and self._is_final(tried[0].verdict):
                last, done, failures = tried.pop(0), done + 1, 0
                yield last
            kept = tried if last is None else [last, *tried]
            used = np.unique(np.concatenate([solved.columns[solved.coef != 0] for solved in kept]))

    def _is_final(self, verdict: Verdict) -> bool:
        """Return whether the gap is met, or else rounding keeps it open, which no further column would change."""
        return verdict.gap <= self._settings.tol or not verdict.violations

    def _scores_at_zero(self, level: float) -> Reals:
        rows, scores = self._rows, np.zeros(self._rows.n_features)
        gradient = rows.gradient_at_zero, -rows.target_variance
        self._whole.judge(level, np.zeros(0, np.int64), np.zeros(0), gradient, scores)
        return scores

    def _round(self, columns: Indices, levels: Reals, start: Start | None) -> tuple[list[Solved], Reals]:
        """Solve these levels on these columns. Also return each column's largest |q_k| / μ_k among the solutions."""
        rows, coefs, regression = self._rows, np.zeros((len(levels), len(columns)), self._rows.dtype), None
        self._budget.spend_round(len(columns), len(levels))
        taken = rows.take(columns)
        if len(columns):
            moments, settings = rows.moments_of(columns, taken), self._settings
            if self._factors is not None:
                settings = replace(settings, penalty_factor=tuple(self._factors[columns].tolist()))
            with failing_together(self._network), BlasThreads(1):  # the products are too small for threads to pay
                lassos = Lassos(moments, settings)
                regression = lassos.regression
                if self._network.rank == 0:
                    coefs[:] = lassos.path(0, levels, start).coef
            coefs = rows.of_first_rank(coefs)
        residuals, scores, tried = rows.residuals(columns, taken, coefs), np.zeros(rows.n_features), []
        for level, coef, own, *gradient in zip(levels, coefs, residuals, *rows.gradients(residuals), strict=True):
            verdict = self._whole.judge(level, columns, coef, (gradient[0], gradient[1]), scores)
            tried.append(Solved(columns, coef, verdict, own, regression))
        return tried, scores


def _widened(kept: Indices, scores: Reals, least_score: float) -> Indices:
    """Return the kept columns, those without a penalty, and the others that have the highest scores."""
    scores[kept] = np.inf
    likely = np.flatnonzero(scores > least_score)
    is_needed = np.isinf(scores[likely])
    needed, others = likely[is_needed], likely[~is_needed]
    room = max(FIRST_COLUMNS, int(_GROWTH * len(needed)))
    if len(others) > room:
        # Only the value at the cut is taken from the partition, whose order of ties depends on the processor.
        others = others[scores[others] >= np.partition(scores[others], -room)[-room]]
        others = others[np.argsort(-scores[others], kind="stable")[:room]]
    return np.sort(np.concatenate([needed, others]))


def _on_columns(solved: Solved, columns: Indices) -> Values:
    """Return a solution's coefficients for another working set, which has all the columns that it uses."""
    coef, is_used = np.zeros(len(columns), solved.coef.dtype), solved.coef != 0
    coef[np.searchsorted(columns, solved.columns[is_used])] = solved.coef[is_used]
    return coef
