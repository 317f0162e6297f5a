"""Screening: not updating the gradient of columns that provably stay at zero.

Most of a product with Δ only confirms that zero columns stay zero. A sensor alone may compute it for the
Gram matrix's front only, which then holds the target and each column that is nonzero or near its threshold.
By Cauchy and Schwarz, any other q_k is off by at most √d_k times the summed lengths ‖γΔ‖_G of those moves.
The gradient is computed afresh before that could hide a column, so estimates and gaps are what they would be.
"""

import math

import numpy as np

from distsparse.base.arrays import Values
from distsparse.core.gram import move_to_front, shrink_front
from distsparse.core.moments import RunningMoments
from distsparse.core.penalty import any_zero_exceeds, threshold
from distsparse.core.problem import Problem, active_columns
from distsparse.jit.kernels import inner, kernel, local_kernel, modulus

# A column enters the front when |q_k| passes the first share of its threshold, and leaves below the second.
_NEAR, _STILL_NEAR = 0.55, 0.45
# Screening ends with a full product, so it pays only if the bound is likely to hold for this many moves.
_FEWEST_MOVES = 4
SPARSE_RATIO = 3  # a set of columns counts as sparse if it has at most one column in this many


@kernel
def check_kkt(moments: RunningMoments, problem: Problem) -> None:
    """Set ``kkt_holds``: whether |q_k| ≤ μ_k for each zero coefficient, allowing for the gradient's staleness."""
    state, own = problem.state[0], moments.state[0]
    noise = state.noise
    if own.staleness == 0:
        state.kkt_holds = not any_zero_exceeds(problem, noise)
        return
    squared_error = own.staleness * own.staleness / own.weight
    front = moments.gram.state[0].front
    doubtful = 0
    for k in range(len(problem.coef) - 1):
        margin = threshold(problem, k, noise) - modulus(problem.gradient[k])
        variance = problem.variance[k]
        needed = squared_error * variance if moments.gram.slot_of[k] >= front else 0.0
        doubtful += (problem.coef[k] == 0) & (variance > 0) & (margin * abs(margin) < needed)
    state.kkt_holds = doubtful == 0


@local_kernel
def begin(moments: RunningMoments, problem: Problem, direction: Values) -> bool:
    """Decide whether to screen moves like ``direction``, and if so arrange the front. The gradient must be exact."""
    gram = moments.gram
    state = problem.state[0]
    size = len(problem.coef) - 1
    if not (state.kkt_holds and gram.state[0].folded and SPARSE_RATIO * state.n_active <= size):
        return False
    squared_error = 0.0
    noise = state.noise
    for k in active_columns(problem):
        squared_error += _FEWEST_MOVES**2 * problem.variance[k] * inner(direction[k], direction[k])
    near = tight = 0
    for k in range(size):
        limit, slope = threshold(problem, k, noise), modulus(problem.gradient[k])
        is_near = (problem.coef[k] != 0) | (slope > _NEAR * limit)
        near += is_near
        tight += (not is_near) & ((limit - slope) ** 2 < squared_error * problem.variance[k])
    if tight or SPARSE_RATIO * near > size:
        return False

    for slot in range(gram.state[0].front):
        gram.used[slot] = _is_near(problem, gram.column_at[slot], _STILL_NEAR * noise)
    shrink_front(gram)
    for k in range(size + 1):  # the target's coefficient is not zero
        if _is_near(problem, k, _NEAR * noise):
            move_to_front(gram, np.uint64(k))
    return True


@local_kernel
def note_move(moments: RunningMoments, problem: Problem, direction: Values, product: Values, step: float) -> None:
    """Add a screened move of the coefficients by step · Δ to the bound on the gradient's error.

    ``product`` is the Gram matrix times Δ, and is right only for the columns in front.
    """
    squared_length = 0.0
    for k in active_columns(problem):
        squared_length += inner(direction[k], product[k])
    moments.state[0].staleness += step * math.sqrt(abs(squared_length))
    moments.gram.state[0].pinned = moments.state[0].staleness > 0


@kernel
def _is_near(problem: Problem, k: int, lowered_noise: float) -> bool:
    return bool(problem.coef[k] != 0 or modulus(problem.gradient[k]) > threshold(problem, k, lowered_noise))
