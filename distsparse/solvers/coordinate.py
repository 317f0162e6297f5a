"""Cyclic coordinate descent: OL-LASSO, and with a self-tuned penalty Zachariah and Stoica's OL-SPICE.

A sweep sets x_1, ..., x_K in turn to their exact minimisers. It needs all the moments in one place.
"""

import math

from distsparse.base.arrays import Values
from distsparse.core.moments import RunningMoments
from distsparse.core.penalty import noise_after_prox, noise_floor, prox_of_quadratic, threshold
from distsparse.core.problem import Problem
from distsparse.core.product import add_to_product, deferred_part, product_so_far, start_product
from distsparse.jit.kernels import inner, local_kernel, modulus, scaled


@local_kernel
def respond(problem: Problem, moments: RunningMoments, response: Values) -> None:
    """Do one sweep, and write the new coefficients into ``response``.

    On the way it builds the Gram matrix's product with the change, which the caller completes with ``finish_product``.
    """
    state = problem.state[0]
    gram = moments.gram
    share = 1 / moments.state[0].weight
    mean_square, noise, floor = state.mean_square, state.noise, noise_floor(problem)
    self_tuned = state.self_tuned
    # The last few changes are not yet in the product. By Cauchy and Schwarz they move a slope by at most
    # √(d_k · deferred · energy), so a zero column with a larger margin than that can be passed over.
    deferred, energy = 0, 0.0
    start_product(gram)
    for k in range(len(problem.coef) - 1):
        old, variance = problem.coef[k], problem.variance[k]
        response[k] = old
        slope = problem.gradient[k] + scaled(product_so_far(gram, k), share)
        margin = threshold(problem, k, noise) - modulus(slope)
        if variance == 0 or (old == 0 and margin * abs(margin) > variance * deferred * energy):
            continue
        slope = slope + scaled(deferred_part(gram, k), share)
        diagonal = variance + problem.ridge[k]
        new_noise = max(noise_after_prox(problem, k, mean_square, slope, diagonal), floor) if self_tuned else 1.0
        response[k] = new = prox_of_quadratic(problem, k, scaled(old, diagonal) - slope, diagonal, new_noise)
        change = new - old
        if change != 0:
            deferred = add_to_product(gram, k, change)
            energy = energy + variance * inner(change, change) if deferred else 0.0
            mean_square += 2 * inner(change, slope) + diagonal * inner(change, change)
            noise = max(math.sqrt(max(mean_square, 0.0)), floor) if self_tuned and new == 0 else new_noise
