"""Cyclic coordinate descent: OL-LASSO, and with a self-tuned penalty Zachariah and Stoica's OL-SPICE.

A sweep sets x_1, ..., x_K in turn to their exact minimisers. It needs all the moments in one place.
"""

import math
from typing import Any

from distsparse.arrays import Values
from distsparse.core.kernels import inner, kernel, local_kernel, modulus, scaled
from distsparse.core.moments import Moments
from distsparse.core.penalty import NOISE_FLOOR, shrink
from distsparse.core.problem import Problem
from distsparse.core.product import add_to_product, product_so_far, start_product


@local_kernel
def respond(problem: Problem, moments: Moments, response: Values) -> None:
    """Leaves the product of the Gram matrix with the change for ``finish_product``."""
    state, gram, share = problem.state[0], moments.gram, 1 / moments.state[0].weight
    misfit, noise, floor = state.misfit, state.noise, NOISE_FLOOR * math.sqrt(problem.variance[-1])
    start_product(gram)
    for k in range(len(problem.coef) - 1):
        old, variance, weight = problem.coef[k], problem.variance[k], problem.weights[k]
        response[k] = old
        slope = problem.gradient[k] + scaled(product_so_far(gram, k), share)
        if variance == 0 or (old == 0 and modulus(slope) < noise * weight):
            continue
        diagonal = variance + problem.ridge[k]
        if state.self_tuned:
            weight *= max(_noise_after(misfit, slope, diagonal, weight), floor)
        response[k] = scaled(shrink(scaled(old, diagonal) - slope, weight, state.positive), 1 / diagonal)
        change = response[k] - old
        if change != 0:
            add_to_product(gram, k, change)
            misfit += 2 * inner(change, slope) + diagonal * inner(change, change)
            noise = max(math.sqrt(max(misfit, 0.0)), floor) if state.self_tuned else 1.0


@kernel
def _noise_after(misfit: float, slope: Any, diagonal: float, weight: float) -> float:
    """The residual s at the minimum of s + ω|x_k|, if x_k is not zero there.

    The paper's threshold √(v / (n − 1)) is ω times this.
    """
    # Reciprocals, which need not wait for the slope: each coordinate waits for the one before.
    least_misfit = max(misfit - inner(slope, slope) * (1 / diagonal), 0.0)
    room = diagonal - weight * weight
    return math.sqrt(least_misfit * (diagonal / room)) if room > 0 else math.inf
