"""The forward-backward envelope of a real lasso, and the search along a line on it.

With f = ½xᵀGx − bᵀx, its gradient q, T = S_μτ(x − τq) and R = x − T, the envelope is

    φ(x) = f(x) − qᵀR + Σ μ_k |T_k| + ‖R‖²/2τ,      ∇φ = (I − τG) R / τ

For τ < 1/λmax(G) it is convex, smooth and piecewise quadratic, and has the lasso's minimisers.
"""

from typing import NamedTuple

from distsparse.arrays import Reals
from distsparse.core.kernels import Record, local_kernel

_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of what the slope promises
_FLAT = 1e-6  # of the slope at the start
_MOST_TRIALS = 80


class Envelope(NamedTuple):
    """A point x on the envelope, and a line from it to x + d."""

    pull: Reals  # b
    weights: Reals  # μ = level · weights
    point: Reals  # x
    product: Reals  # G x
    goal: Reals  # x + d
    goal_product: Reals
    state: Record  # step, level, positive


@local_kernel
def side(downhill: float, threshold: float, positive: bool) -> float:
    """The sign of S(downhill)."""
    return (1.0 if downhill > threshold else 0.0) - (1.0 if (downhill < -threshold) & (not positive) else 0.0)


@local_kernel
def step_length(envelope: Envelope) -> float:
    """1 if the whole step passes Armijo's test, otherwise where φ is least on the way. 0 if d leads uphill.

    Halving would do on a definite G_AA. On a singular one it would creep up to the kink at which a column
    leaves, and never arrive.
    """
    start, descent, _ = _along(envelope, 0.0)
    if not descent < 0:
        return 0.0
    value, slope, curvature = _along(envelope, 1.0)
    if value <= start + _SUFFICIENT_DECREASE * descent or slope <= -_FLAT * descent:
        return 1.0
    low, length, high = 0.0, 1.0, 1.0
    for _ in range(_MOST_TRIALS):
        length -= slope / curvature
        if not low < length < high:
            length = (low + high) / 2
        _, slope, curvature = _along(envelope, length)
        if abs(slope) <= -_FLAT * descent:
            return length
        low, high = (length, high) if slope < 0 else (low, length)
    return low


@local_kernel
def _along(envelope: Envelope, length: float) -> tuple[float, float, float]:
    """φ(x + length · d) − f(x), and its first two derivatives."""
    pull, weights, point, product, goal, goal_product, state = envelope
    step, level, positive = state[0].step, state[0].level, state[0].positive
    inverse_step = 1 / step
    value = slope = curvature = 0.0
    for k in range(len(point)):
        change, turn, threshold = goal[k] - point[k], goal_product[k] - product[k], level * weights[k]
        here, gradient = point[k] + length * change, product[k] - pull[k] + length * turn
        sign = side(here - step * gradient, step * threshold, positive)
        residual = gradient + sign * threshold if sign else here * inverse_step  # R/τ
        value += length * change * (gradient - length * turn / 2)
        value += sign * threshold * (here - step * residual) + step * residual * (residual / 2 - gradient)
        slope += (change - step * turn) * residual
        curvature += (change - step * turn) * (turn if sign else change * inverse_step)
    return value, slope, curvature
