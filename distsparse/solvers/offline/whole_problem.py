"""The lasso on all columns, for judging a solution that was found on a few. It needs only that solution's gradient."""

from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core import certificate, penalty
from distsparse.core.problem import Problem, active_columns, new_problem
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import Scalars, kernel, modulus, new_scalars
from distsparse.settings import Settings
from distsparse.solvers.offline.centring import CentredRows


class Verdict(NamedTuple):
    """How near a solution is to the optimum over all columns."""

    gap: float
    gap_is_bound: bool
    noise: float  # σ for a self-tuned penalty, otherwise 1
    violations: int  # so many columns outside the working set have |q_k| > μ_k


class WholeProblem:
    """The judge of one target's solutions. Its arithmetic is strict, so all ranks reach the same verdict."""

    def __init__(self, rows: CentredRows, settings: Settings) -> None:
        self._problem = problem = new_problem(rows.n_features + 1, rows.dtype)
        penalty.configure(problem, settings)
        problem.variance[:-1], problem.variance[-1] = rows.variance, rows.target_variance
        problem.state["effective_rows"] = rows.effective_rows
        self._verdict = new_scalars(gap=float, gap_is_bound=np.bool_, noise=float, violations=np.int64)

    def judge(
        self, level: float, columns: Indices, coef: Values, gradient: tuple[Values, complex], scores: Reals
    ) -> Verdict:
        """Return the verdict on coefficients that are zero outside these ascending columns.

        ``gradient`` is G x − b and bᴴx − κ. Each entry of ``scores`` is raised to its column's |q_k| / μ_k, which is
        infinite if the column has no penalty, and zero if it does not vary.
        """
        problem = self._problem
        problem.coef[columns], problem.active[: len(columns)], problem.state["n_active"] = coef, columns, len(columns)
        problem.gradient[:-1], problem.gradient[-1] = gradient
        arguments = (problem, float(level), scores, self._verdict)
        compiled(_judge, arguments, problem.coef.dtype)(*arguments)
        problem.coef[columns] = 0
        return Verdict(*self._verdict.item())


def _judge(problem: Problem, level: float, scores: Reals, verdict: Scalars) -> None:
    penalty.apply_penalty(problem, level)
    noise, positive = problem.state[0].noise, problem.state[0].positive
    violations = 0
    for k in range(len(scores)):
        score = _score(problem, np.uint64(k), noise, positive)
        scores[k] = max(scores[k], score)
        violations += score > 1
    for column in active_columns(problem):
        violations -= _score(problem, column, noise, positive) > 1
    result = verdict[0]
    result.gap, result.gap_is_bound = certificate.gap(problem), certificate.gap_is_bound(problem)
    result.noise, result.violations = noise, violations


@kernel
def _score(problem: Problem, k: np.uint64, noise: float, positive: bool) -> float:
    slope = -problem.gradient[k].real if positive else modulus(problem.gradient[k])
    threshold = penalty.threshold(problem, k, noise)
    score = slope / threshold if threshold > 0 else np.inf
    return float(score) if problem.variance[k] > 0 else 0.0
