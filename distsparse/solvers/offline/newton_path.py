"""A real lasso at one level of the penalty after another, in one compiled call.

Newton's method (solvers/newton.py) suits a path: from one level to the next few columns come or go, so its Cholesky
factor needs only small updates, and correlated columns do not slow it down. It works on columns of unit variance.
The penalty's weights, the gap and the rule for stopping are the engine's, in the data's own units.
"""

from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core import cholesky, penalty
from distsparse.core.problem import Problem, new_problem
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import Scalars, copy_into, local_kernel
from distsparse.solvers import stopping
from distsparse.solvers.newton import LONGEST_STEP, Newton, drop_columns, iterate_until, multiply_rows, new_newton
from distsparse.solvers.offline.regression import Regression, reciprocal
from distsparse.solvers.offline.solutions import Solutions

_ITERATIONS_A_SWEEP = 10
# Newton's iterations end once no optimality condition is missed by more than this share of the target's deviation.
_SETTLED = 1e-10
# Further sweeps from such a point only remove the factor's damping. After this many, what is left is rounding.
_SWEEPS_WHILE_SETTLED = 3
_MOST_SWEEPS = 10_000


class _Path(NamedTuple):
    newton: Newton
    problem: Problem
    progress: Scalars
    deviation: Reals
    unit: Reals  # 1 / deviation
    support: Indices  # scratch


class NewtonPath:
    """The solver of a real regression's paths. It holds one Gram matrix for all the targets."""

    # A level should be at least this share of the one before, since each column that enters in error is factorised.
    LEAST_RATIO = 0.92

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        gram, settings, n_features = regression.correlation, regression.settings, regression.n_features
        if settings.l2:
            gram = gram + np.diag(regression.ridge)
        # The Frobenius norm bounds the largest eigenvalue, and costs far less.
        newton = new_newton(gram, LONGEST_STEP / float(np.linalg.norm(gram)), n_features, settings.positive)
        problem, progress = new_problem(n_features + 1, float), stopping.new_progress()
        penalty.configure(problem, settings)
        problem.variance[:-1], problem.state["effective_rows"] = regression.deviation**2, regression.effective_rows
        progress["tol"], progress["max_sweeps"] = settings.tol, _MOST_SWEEPS
        deviations = regression.deviation, reciprocal(regression.deviation)
        self._path = _Path(newton, problem, progress, *deviations, np.zeros(n_features, np.int64))

    def solve(self, target: int, levels: Reals, start: Values) -> Solutions:
        """Solve at each level in turn, starting from these coefficients. The target must vary."""
        path, envelope, spread = self._path, self._path.newton.envelope, self._regression.target_deviation[target]
        envelope.rhs[:] = self._regression.target_correlation[target] * spread
        envelope.point[:] = start * path.deviation
        envelope.product[:] = path.newton.gram @ envelope.point if start.any() else 0
        path.problem.variance[-1] = spread**2
        solutions = Solutions.zeros(len(levels), len(path.unit), float)
        arguments = (path, np.ascontiguousarray(levels, float), solutions, float(_SETTLED * spread))
        compiled(_follow_path, arguments)(*arguments)
        return solutions


def _follow_path(path: _Path, levels: Reals, solutions: Solutions, tolerance: float) -> None:
    problem, progress = path.problem, path.progress[0]
    for number in range(len(levels)):
        penalty.apply_penalty(problem, levels[number])
        _update_problem(path)
        stopping.start_instant(path.progress)
        settled_sweeps = 0
        while not stopping.is_finished(path.progress, problem):
            settled_sweeps = settled_sweeps + 1 if _sweep(path, tolerance) else 0
            progress.sweeps += 1
            progress.stagnant = settled_sweeps >= _SWEEPS_WHILE_SETTLED
        copy_into(solutions.coef[number], problem.coef)
        solutions.gap[number], solutions.gap_is_bound[number] = progress.gap, progress.gap_is_bound
        solutions.noise[number] = problem.state[0].noise


@local_kernel
def _sweep(path: _Path, tolerance: float) -> bool:
    """Iterate on the lasso of the present noise. Return whether that is solved, and has left the noise as it was."""
    newton, envelope, noise = path.newton, path.newton.envelope, path.problem.state[0].noise
    for k in range(len(path.unit)):
        envelope.weights[k] = penalty.threshold(path.problem, k, noise) * path.unit[k]
    _solve_on_support(newton)
    is_solved = iterate_until(newton, tolerance, _ITERATIONS_A_SWEEP)[1]
    count = 0
    for k in range(len(path.unit)):
        envelope.point[k], path.support[count] = newton.estimate[k], k
        count += newton.estimate[k] != 0
    # The product is computed anew, so that the gap does not rest on the iterations' running sums.
    multiply_rows(newton.gram, path.support[:count], envelope.point, envelope.product)
    _update_problem(path)
    return bool(is_solved and abs(path.problem.state[0].noise - noise) <= _SETTLED * noise)


@local_kernel
def _solve_on_support(newton: Newton) -> None:
    """Move the nonzero coefficients to their optimum for the new weights, before any other column may enter.

    Otherwise every column that is correlated with them would seem due, be factorised, and have to be dropped again.
    """
    for k in range(len(newton.signs)):
        newton.estimate[k], newton.signs[k] = newton.envelope.point[k], np.sign(newton.envelope.point[k])
    cholesky.set_support(newton.factor, newton.gram, newton.signs)
    drop_columns(newton)


@local_kernel
def _update_problem(path: _Path) -> None:
    """Give the problem Newton's point and gradient, which includes the ridge term."""
    problem, envelope = path.problem, path.newton.envelope
    explained, count = 0.0, 0
    for k in range(len(path.unit)):
        problem.coef[k] = envelope.point[k] * path.unit[k]
        problem.gradient[k] = (envelope.product[k] - envelope.rhs[k]) * path.deviation[k]
        explained += envelope.rhs[k] * envelope.point[k]
    for k in range(len(path.unit)):
        problem.active[count] = k
        count += problem.coef[k] != 0
    problem.gradient[-1], problem.state[0].n_active = explained - problem.variance[-1], count
    penalty.update_value(problem)
