"""Forward-backward Newton, after Sopasakis, Freris and Patrinos. For real data.

One iteration takes the support A and the signs of T = S_μτ(x − τq), solves

    G_AA x_A = b_A − μ sign(T_A),   zero elsewhere,

and moves towards that point as far as the envelope allows. Far from the solution A can outgrow the rank of
G, so a cold start first follows the solutions of a large μ that is halved again and again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core import cholesky
from distsparse.core.moments import RunningMoments
from distsparse.core.penalty import soft_threshold_sign, thresholds
from distsparse.core.problem import Problem
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import EPSILON, aligned_zeros, local_kernel, new_scalars, set_all
from distsparse.solvers.central import Quadratic
from distsparse.solvers.envelope import Envelope, step_length

LONGEST_STEP = 0.95  # τ is at most this share of 1/λmax(G), where the envelope stops being convex
_MOST_HALVINGS, _ITERATIONS_A_HALVING = 40, 50
_ROUGHLY = 0.05  # on a cold start, a larger μ counts as solved once the residual is below this share of it
_ROUNDING = 256 * EPSILON  # the tolerance is at least this share of the largest |b_k|


class Newton(NamedTuple):
    """The lasso ½xᵀGx − bᵀx + Σ μ_k |x_k| and an iterate. Callers set the envelope's b, μ and x, and G x.

    Pickles of format 1 hold this, its Envelope and its Factor by the order of their fields: see compat.py.
    """

    gram: Reals
    envelope: Envelope
    factor: cholesky.Factor
    widest: Indices  # one number: a start whose T has more nonzeros than this is given up for a cold one
    signs: Reals  # the signs of T
    estimate: Reals  # T, which unlike x is sparse and feasible
    solved: Reals  # scratch, in the factor's order


def new_newton(gram: Reals, step: float, widest: int, positive: bool = False) -> Newton:
    def vector() -> Reals:
        return aligned_zeros(len(gram), float)

    state = new_scalars(step=float, level=float, positive=np.bool_, converged=np.bool_)
    state[0] = step, 1.0, positive, False
    envelope = Envelope(vector(), vector(), vector(), vector(), vector(), vector(), state)
    return Newton(
        np.ascontiguousarray(gram),
        envelope,
        cholesky.new_factor(len(gram)),
        np.array([widest], np.int64),
        vector(),
        vector(),
        vector(),
    )


def converge(newton: Newton, tolerance: float, most_iterations: int) -> tuple[int, bool]:
    """Iterate until no |R_k|/τ is above ``tolerance``, where R = x − T.

    Return the number of iterations, and whether the tolerance was reached.

    The iterations of a cold start are counted too, but ``most_iterations`` does not limit them.
    """
    arguments = (newton, float(tolerance), most_iterations)
    return compiled(_converge, arguments)(*arguments), bool(newton.envelope.state["converged"][0])


class ForwardBackwardNewton:
    """Newton's method as a solver for the engine.

    A sweep is one iteration and then T, so it lowers the objective. G is new at each instant, and so is its factor.
    """

    _quadratic: Quadratic
    _newton: Newton | None = None

    def __init__(self, n_features: int, dtype: DTypeLike) -> None:
        self.state = np.zeros(0)

    def prepare(self, moments: RunningMoments, problem: Problem, step: float | None, exact: bool) -> None:
        state = problem.state[0]
        self._newton = None  # frees the last instant's matrices before the next are built
        self._quadratic = quadratic = Quadratic.of(moments, problem, step is None or bool(state["standardize"]))
        step = min(step or np.inf, LONGEST_STEP / quadratic.largest_eigenvalue())
        gram = quadratic.gram.matrix()
        gram[np.diag_indices_from(gram)] += quadratic.ridge
        self._newton = new_newton(gram, step, len(gram), state["positive"])

    def respond(self, problem: Problem, response: Values) -> None:
        assert self._newton is not None
        columns = self._quadratic.columns
        unit = self._quadratic.unit
        envelope = self._newton.envelope
        envelope.weights[:] = thresholds(problem)[columns] * unit
        envelope.point[:] = problem.coef[columns] / unit
        envelope.product[:] = self._newton.gram @ envelope.point
        # Take b as the engine's gradient implies it, so that this solver and the certificate round alike.
        envelope.rhs[:] = envelope.product - problem.gradient[columns] * unit
        converge(self._newton, 0.0, 1)
        response[columns] = self._newton.estimate * unit


def _converge(newton: Newton, tolerance: float, most_iterations: int) -> int:
    envelope, state = newton.envelope, newton.envelope.state[0]
    largest_rhs = largest_weight = zero_level = 0.0
    for k in range(len(envelope.rhs)):
        rhs, weight = abs(envelope.rhs[k]), envelope.weights[k]
        largest_rhs, largest_weight = max(largest_rhs, rhs), max(largest_weight, weight)
        zero_level = max(zero_level, rhs / weight if weight else 0.0)
    tolerance = max(tolerance, _ROUNDING * largest_rhs)

    state.level = 1.0
    iterations = 0
    _forward_backward(newton)
    if _nonzeros(envelope.point) == 0 or _nonzeros(newton.signs) > newton.widest[0]:
        set_all(envelope.point, 0)
        set_all(envelope.product, 0)
        for halvings in range(1, _MOST_HALVINGS):
            state.level = zero_level * 0.5**halvings
            if state.level <= 1:
                break
            roughly = max(_ROUGHLY * state.level * largest_weight, tolerance)
            iterations += iterate_until(newton, roughly, _ITERATIONS_A_HALVING)[0]
        state.level = 1.0
    count, state.converged = iterate_until(newton, tolerance, most_iterations)
    return iterations + count


@local_kernel
def iterate_until(newton: Newton, tolerance: float, most_iterations: int) -> tuple[int, bool]:
    _forward_backward(newton)
    for count in range(1, most_iterations + 1):
        _iterate(newton)
        if _forward_backward(newton) <= tolerance:
            return count, True
    return most_iterations, False


@local_kernel
def _forward_backward(newton: Newton) -> float:
    """Set T and its signs. Return the largest |R_k|/τ, by which the optimality conditions are missed."""
    envelope, state = newton.envelope, newton.envelope.state[0]
    step = state.step
    level = state.level
    positive = state.positive
    worst = 0.0
    for k in range(len(envelope.point)):
        here, gradient = envelope.point[k], envelope.product[k] - envelope.rhs[k]
        threshold = level * envelope.weights[k]
        sign = soft_threshold_sign(here - step * gradient, step * threshold, positive)
        residual = gradient + sign * threshold if sign else here / step
        newton.signs[k], newton.estimate[k] = sign, sign * max(sign * (here - step * residual), 0.0) + 0.0
        worst = max(worst, abs(residual))
    return worst


@local_kernel
def _iterate(newton: Newton) -> None:
    envelope, factor = newton.envelope, newton.factor
    cholesky.set_support(factor, newton.gram, newton.signs)
    support = factor.columns[: factor.state[0].size]
    _newton_point(newton, support)
    multiply_rows(newton.gram, support, envelope.goal, envelope.goal_product)
    length = step_length(envelope)
    if length == 0:
        drop_columns(newton)
    else:
        _move(envelope.point, envelope.goal, length)
        _move(envelope.product, envelope.goal_product, length)


@local_kernel
def drop_columns(newton: Newton) -> None:
    """From T, head for the Newton point, drop the first column to reach zero, and solve again, until none does.

    Where G_AA is singular or nearly so, backtracking alone takes thousands of tiny steps, between which the
    same columns leave and come back. This ends no higher than T, and needs only the factor on the way.
    """
    envelope, factor, signs, solved = newton.envelope, newton.factor, newton.signs, newton.solved
    point, downhill, state = envelope.point, envelope.goal, envelope.state[0]
    support = factor.columns[: factor.state[0].size]
    _move(point, newton.estimate, 1.0)
    multiply_rows(newton.gram, support, point, envelope.product)
    for k in support:
        downhill[k] = envelope.rhs[k] - envelope.product[k] - signs[k] * state.level * envelope.weights[k]
    while True:
        for i, k in enumerate(support):
            solved[i] = downhill[k]
        cholesky.solve(factor, solved)
        length, blocking = 1.0, -1
        for i, k in enumerate(support):
            has_kink = envelope.weights[k] > 0 or state.positive
            if has_kink and signs[k] * solved[i] < 0 and abs(point[k]) < length * abs(solved[i]):
                length, blocking = abs(point[k] / solved[i]), k
        for i, k in enumerate(support):
            point[k] += length * solved[i]
            downhill[k] *= 1 - length
        if blocking < 0:
            break
        point[blocking] = signs[blocking] = 0
        cholesky.set_support(factor, newton.gram, signs)
        support = factor.columns[: factor.state[0].size]
    multiply_rows(newton.gram, support, point, envelope.product)


@local_kernel
def _newton_point(newton: Newton, support: Indices) -> None:
    """Set the envelope's goal to the Newton point on this support.

    It solves for the change in x_A, so that neither the factor's damping nor its rounding moves the fixed point.
    """
    envelope = newton.envelope
    solved = newton.solved
    level = newton.envelope.state[0].level
    for i, k in enumerate(support):
        solved[i] = envelope.rhs[k] - envelope.product[k] - newton.signs[k] * level * envelope.weights[k]
    for leaving in range(len(envelope.point)):
        if (envelope.point[leaving] != 0) & (newton.signs[leaving] == 0):
            row, value = newton.gram[leaving], envelope.point[leaving]
            for i in range(len(support)):
                solved[i] += value * row[np.uint64(support[i])]
    cholesky.solve(newton.factor, solved)
    set_all(envelope.goal, 0)
    for i, k in enumerate(support):
        envelope.goal[k] = envelope.point[k] + solved[i]


@local_kernel
def multiply_rows(gram: Reals, support: Indices, vector: Reals, out: Reals) -> None:
    """Set ``out`` to G @ vector, from the rows of its support. Reading four at once hides the memory's latency."""
    set_all(out, 0)
    spare = len(support) % 4
    for k in support[:spare]:
        row, value = gram[k], vector[k]
        for j in range(len(out)):
            out[j] += value * row[j]
    for i in range(spare, len(support), 4):
        a, b, c, d = support[i], support[i + 1], support[i + 2], support[i + 3]
        rows, values = (gram[a], gram[b], gram[c], gram[d]), (vector[a], vector[b], vector[c], vector[d])
        for j in range(len(out)):
            out[j] += values[0] * rows[0][j] + values[1] * rows[1][j] + values[2] * rows[2][j] + values[3] * rows[3][j]


@local_kernel
def _move(values: Reals, goal: Reals, length: float) -> None:
    for k in range(len(values)):
        values[k] = goal[k] if length == 1 else values[k] + length * (goal[k] - values[k])


@local_kernel
def _nonzeros(values: Reals) -> int:
    count = 0
    for k in range(len(values)):
        count += values[k] != 0
    return count
