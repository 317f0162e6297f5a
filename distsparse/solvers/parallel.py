"""The online parallel lasso of Yang, Pesavento, Zhang and Palomar.

A sweep moves every coefficient at once towards its best response x̂, by the step that minimises an
upper bound of the objective. It needs one sum over the sensors, of G_n Δ with Δ = x̂ − x.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Values
from distsparse.core.certificate import objective, objective_at_zero
from distsparse.core.penalty import prox_of_quadratic, update_value, value_change
from distsparse.core.problem import Problem, active_columns
from distsparse.jit.kernels import EPSILON, aligned_zeros, inner, kernel, scaled, set_all


class Sweep(NamedTuple):
    response: Values  # x̂
    direction: Values  # Δ; the target's entry stays zero
    product: Values  # GΔ


def new_sweep(width: int, dtype: DTypeLike) -> Sweep:
    return Sweep(*(aligned_zeros(width, dtype) for _ in Sweep._fields))


@kernel
def best_response(problem: Problem, k: int, noise: float) -> Any:
    """Return the best x_k with all the others held: S_μ(d x − q) / d."""
    variance = problem.variance[k]
    diagonal = variance + problem.ridge[k]
    rhs = scaled(problem.coef[k], diagonal) - problem.gradient[k]
    response = prox_of_quadratic(problem, k, rhs, diagonal, noise)
    return response if variance > 0 else 0.0


@kernel
def respond(sweep: Sweep, problem: Problem) -> None:
    state = problem.state[0]
    noise = state.noise
    if state.kkt_holds:
        for k in active_columns(problem):
            sweep.response[k] = best_response(problem, k, noise)
    else:
        for k in range(len(problem.coef) - 1):
            sweep.response[k] = best_response(problem, k, noise)


@kernel
def set_direction(sweep: Sweep, problem: Problem, may_widen: bool) -> None:
    """Set the direction, and make just those columns active that are or would become nonzero.

    Without ``may_widen``, the response is zero outside the columns that are active now.
    """
    count = np.uint64(0)
    if may_widen:
        for k in range(len(problem.coef) - 1):
            count = _set_entry(sweep, problem, np.uint64(k), count)
    else:
        for column in active_columns(problem):
            count = _set_entry(sweep, problem, column, count)
    problem.state[0].n_active = count


@kernel
def _set_entry(sweep: Sweep, problem: Problem, k: np.uint64, count: np.uint64) -> np.uint64:
    new, old = sweep.response[k], problem.coef[k]
    sweep.direction[k] = new - old
    problem.active[count] = k
    return count + np.uint64((new != 0) | (old != 0))


@kernel
def step_size(sweep: Sweep, problem: Problem) -> float:
    """Return γ = clip(−[Re qᴴΔ + Σ μ_k (|x̂_k| − |x_k|)] / ΔᴴGΔ, 0, 1)."""
    descent = curvature = 0.0
    for k in active_columns(problem):
        old, new, change = problem.coef[k], sweep.response[k], sweep.direction[k]
        if change == 0:
            continue
        descent -= inner(problem.gradient[k], change) + value_change(problem, k, old, new)
        curvature += inner(change, sweep.product[k])
    if not descent > 0:
        return 0.0
    return descent / curvature if curvature > descent else 1.0


@kernel
def advance(sweep: Sweep, problem: Problem, step: float) -> bool:
    """Add γΔ to x and γGΔ to q. Return whether x moved by more than rounding."""
    # A change in the fitted values with a square below this is lost in the target's last bit.
    negligible = EPSILON * EPSILON * problem.variance[-1]
    moved = False
    for k in active_columns(problem):
        change = scaled(sweep.direction[k], step)
        value = sweep.response[k] if step == 1 else problem.coef[k] + change
        size = problem.variance[k] * inner(value, value)
        # With γ < 1 an entry that should be zero would only decay, into denormals.
        problem.coef[k] = 0.0 if sweep.response[k] == 0 and size <= negligible else value
        moved |= problem.variance[k] * inner(change, change) > negligible + EPSILON * EPSILON * size
    for k in range(len(sweep.product)):
        problem.gradient[k] += scaled(sweep.product[k], step)
    update_value(problem)
    return moved


@kernel
def reset_if_worse_than_zero(problem: Problem) -> bool:
    """Set x to zero if that has a lower objective, which is the paper's dynamic reset.

    Return whether it did. The gradient is then stale.
    """
    if problem.state[0].n_active == 0 or objective(problem) <= objective_at_zero(problem) * (1 + 1e-12):
        return False
    set_all(problem.coef[:-1], 0)
    return True


@kernel
def drop_constant_columns(problem: Problem) -> bool:
    """Zero the coefficients of columns whose variation has been forgotten.

    Return whether there were any. The gradient is then stale.
    """
    dropped = False
    for k in active_columns(problem):
        if problem.variance[k] == 0 and problem.coef[k] != 0:
            problem.coef[k] = 0
            dropped = True
    return dropped


@kernel
def drop_fading_entries(problem: Problem) -> None:
    """Zero the entries that are only on their way to zero, so that the support is exact. The gradient is then stale."""
    for k in active_columns(problem):
        if best_response(problem, k, problem.state[0].noise) == 0:
            problem.coef[k] = 0
