"""The forward-backward envelope of a real lasso, and the search along a line on it.

With f = ½xᵀGx − bᵀx, its gradient q, T = S_μτ(x − τq) and R = x − T, the envelope is

    φ(x) = f(x) − qᵀR + Σ μ_k |T_k| + ‖R‖²/2τ,      ∇φ = (I − τG) R / τ

For τ < 1/λmax(G) it is convex, smooth and piecewise quadratic, and has the lasso's minimisers.
"""

from typing import NamedTuple

from distsparse.base.arrays import Reals
from distsparse.core.penalty import soft_threshold_sign
from distsparse.jit.kernels import Scalars, local_kernel

_SUFFICIENT_DECREASE = 1e-4  # Armijo's test asks for this share of what the slope promises
_LENGTHS = (1.0, 0.5, 0.25)


class Envelope(NamedTuple):
    """A point x on the envelope, and a line from it to x + d."""

    rhs: Reals  # b
    weights: Reals  # μ = level · weights
    point: Reals  # x
    product: Reals  # G x
    goal: Reals  # x + d
    goal_product: Reals
    state: Scalars  # step, level, positive, converged


@local_kernel
def step_length(envelope: Envelope) -> float:
    """Return the longest share of d that passes Armijo's test, or 0 if only a short one would."""
    start, descent = _along(envelope, 0.0)
    for length in _LENGTHS:
        if descent < 0 and _along(envelope, length)[0] <= start + _SUFFICIENT_DECREASE * length * descent:
            return length
    return 0.0


@local_kernel
def _along(envelope: Envelope, length: float) -> tuple[float, float]:
    """Return φ(x + length · d) − f(x), and its derivative by the length."""
    rhs, weights, point, product = envelope.rhs, envelope.weights, envelope.point, envelope.product
    goal, goal_product, state = envelope.goal, envelope.goal_product, envelope.state
    step, level, positive = state[0].step, state[0].level, state[0].positive
    inverse_step = 1 / step
    value = slope = 0.0
    for k in range(len(point)):
        change = goal[k] - point[k]
        product_change = goal_product[k] - product[k]
        threshold = level * weights[k]
        here, gradient = point[k] + length * change, product[k] - rhs[k] + length * product_change
        sign = soft_threshold_sign(here - step * gradient, step * threshold, positive)
        residual = gradient + sign * threshold if sign else here * inverse_step  # R/τ
        value += length * change * (gradient - length * product_change / 2)
        value += sign * threshold * (here - step * residual) + step * residual * (residual / 2 - gradient)
        slope += (change - step * product_change) * residual
    return value, slope
