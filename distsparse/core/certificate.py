"""The objective, and the duality gap that bounds its distance from the pooled optimum.

docs/mathematics.md derives the formulas. They need nothing beyond what phase 1 has summed.
"""

import math

from distsparse.core.penalty import dual_norm, least_subgradient, noise_floor
from distsparse.core.problem import Problem, active_columns
from distsparse.jit.kernels import inner, kernel


@kernel
def objective(problem: Problem) -> float:
    state = problem.state[0]
    if problem.variance[-1] == 0:
        return 0.0
    return float(loss(state.mean_square, state.noise, state.self_tuned) + state.penalty_value)


@kernel
def loss(mean_square: float, noise: float, self_tuned: bool) -> float:
    """Return s²/2, or for a self-tuned penalty s²/2σ + σ/2, which is s wherever σ = s."""
    return mean_square / (2 * noise) + (noise / 2 if self_tuned else 0.0)


@kernel
def objective_at_zero(problem: Problem) -> float:
    spread = float(problem.variance[-1])
    return math.sqrt(spread) if problem.state[0].self_tuned else spread / 2


@kernel
def explained(problem: Problem) -> float:
    """Return the share of the target's variance that the estimate explains, or NaN if the target has not varied."""
    mean_square = problem.state[0].mean_square
    if problem.state[0].l2:  # s² includes the ridge term
        for k in active_columns(problem):
            mean_square -= problem.ridge[k] * inner(problem.coef[k], problem.coef[k])
    return float(1 - mean_square / problem.variance[-1]) if problem.variance[-1] else math.nan


@kernel
def gap(problem: Problem) -> float:
    """Return (primal − dual) as a share of the objective at zero, or a gradient norm if a column is unpenalised."""
    state = problem.state[0]
    if problem.variance[-1] == 0:
        return 0.0
    if state.some_unpenalised:
        return _scaled_gradient_norm(problem)

    mean_square, noise = state.mean_square, state.noise
    feasible = noise / dual_norm(problem)  # ρ: this share of the residual is a feasible dual point
    slack = state.penalty_value + feasible * state.coef_dot_gradient / noise
    if state.self_tuned:
        dual_length = feasible * math.sqrt(mean_square) / noise
        floor_term = noise_floor(problem) * (1 - dual_length * dual_length) / 2
        slack += (0.5 - feasible) * mean_square / noise + noise / 2 - floor_term
    else:
        slack += (1 - feasible) * (1 - feasible) * mean_square / 2
    return float(max(slack, 0.0) / objective_at_zero(problem))


@kernel
def gap_is_bound(problem: Problem) -> bool:
    """Return whether ``gap`` bounds the objective's excess over the optimum.

    An unpenalised column without a ridge allows no bound from the gradient alone: between nearly equal
    columns the gradient can be tiny while the optimum is far away.
    """
    state = problem.state[0]
    is_strongly_convex = state.l2 > 0 and not state.self_tuned  # the square-root lasso is not, even with a ridge
    return bool(not state.some_unpenalised or is_strongly_convex or problem.variance[-1] == 0)


@kernel
def _scaled_gradient_norm(problem: Problem) -> float:
    """Return the least subgradient's norm, which stands in for the gap where some μ_k is zero.

    There only the optimal residual is a feasible dual point.

    A ridge makes the objective strongly convex, which gives a true bound as well. The larger of the two counts.
    """
    squared_norm = bound = 0.0
    for k in range(len(problem.coef) - 1):
        slope = least_subgradient(problem, k)
        if problem.variance[k] > 0:
            squared_norm += inner(slope, slope) / (problem.variance[k] + problem.ridge[k])
            if problem.ridge[k] > 0:
                bound += inner(slope, slope) / problem.ridge[k]
    return float(max(math.sqrt(squared_norm / problem.variance[-1]), bound / problem.variance[-1]))
