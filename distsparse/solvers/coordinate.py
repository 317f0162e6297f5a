"""Cyclic coordinate descent: OL-LASSO, and with a self-tuned penalty Zachariah and Stoica's OL-SPICE.

A sweep sets x_1, ..., x_K in turn to their exact minimisers. It needs all the moments in one place.
"""

import math
from typing import Any

from distsparse.arrays import Values
from distsparse.core.gram import add_to_product, product_entry, start_product
from distsparse.core.kernels import inner, kernel, local_kernel, scaled
from distsparse.core.moments import Moments
from distsparse.core.penalty import NOISE_FLOOR, shrink
from distsparse.core.problem import Problem


@local_kernel
def respond(problem: Problem, moments: Moments, response: Values) -> None:
    state, share = problem.state[0], 1 / moments.state[0].weight
    misfit, floor = state.misfit, NOISE_FLOOR * math.sqrt(problem.variance[-1])
    start_product(moments.gram)
    for k in range(len(problem.coef) - 1):
        old, diagonal = problem.coef[k], problem.variance[k] + problem.ridge[k]
        response[k] = old
        if problem.variance[k] == 0:
            continue
        slope = problem.gradient[k] + scaled(product_entry(moments.gram, k), share)
        pull = scaled(old, diagonal) - slope
        threshold = problem.weights[k]
        if state.self_tuned:
            threshold *= max(_noise_after(misfit, slope, diagonal, threshold), floor)
        response[k] = scaled(shrink(pull, threshold, state.positive), 1 / diagonal)
        change = response[k] - old
        if change != 0:
            misfit += 2 * inner(change, slope) + diagonal * inner(change, change)
            add_to_product(moments.gram, k, change)


@kernel
def _noise_after(misfit: float, slope: Any, diagonal: float, weight: float) -> float:
    """The residual s at the minimum of s + ω|x_k|, if x_k is not zero there.

    The paper's threshold √(v / (n − 1)) is ω times this.
    """
    least_misfit = max(misfit - inner(slope, slope) / diagonal, 0.0)
    room = 1 - weight * weight / diagonal
    return math.sqrt(least_misfit / room) if room > 0 else math.inf
