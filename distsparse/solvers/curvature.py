"""Shared curvature: a best response that knows how the columns are correlated.

On correlated columns the plain best response takes many sweeps. Once the extra sweeps have cost as much
traffic as one triangle of G, the sensors sum that triangle and keep its correlation matrix H. From then
on x̂ minimises Re qᴴΔ + ½ΔᴴHΔ + Σ μ_k |x_k + Δ_k|, with H scaled by the current √d. The step is still
taken on the true objective, so a stale H costs speed and never accuracy.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.arrays import Reals, Values
from distsparse.core.gram import fold
from distsparse.core.kernels import Record, aligned_zeros, inner, kernel, record, scaled
from distsparse.core.moments import Moments
from distsparse.core.penalty import shrink
from distsparse.core.pooling import LATE, Pool, own_part, payload
from distsparse.core.problem import Problem

_DIAGONAL = 1 + 1e-4  # keeps H positive definite with duplicate columns or few rows
_MOST_PASSES, _FEWEST_PASSES, _TRUSTED_SWEEPS = 200, 4, 3


class Curvature(NamedTuple):
    correlation: Values  # row k is column k of H; empty while sharing is off
    inverse_root: Reals  # scratch: 1 / √d, or zero for a column that does not vary
    slope: Values  # scratch: the model's gradient, in units of √d
    state: Record


def new_curvature(n_features: int, dtype: DTypeLike, enabled: bool) -> Curvature:
    size = n_features if enabled else 0
    return Curvature(
        correlation=aligned_zeros((size, size), dtype),
        inverse_root=aligned_zeros(size, float),
        slope=aligned_zeros(size, dtype),
        state=record(known=np.bool_, extra_sweeps=np.int64, first_row=np.int64, end_row=np.int64),
    )


@kernel
def is_due(curvature: Curvature) -> bool:
    size = len(curvature.correlation)
    return bool(size > 1 and 2 * curvature.state[0].extra_sweeps >= size)


@kernel
def start_sharing(curvature: Curvature, moments: Moments, problem: Problem) -> None:
    fold(moments.gram)
    _set_inverse_roots(curvature, problem)
    state = curvature.state[0]
    state.known, state.end_row = False, 0


@kernel
def write_rows(curvature: Curvature, pool: Pool, moments: Moments) -> int:
    """As many further rows of the triangle as fit a message, so that sharing needs no second matrix."""
    state = curvature.state[0]
    size, parts = len(curvature.correlation), pool.state[0].parts
    pool.message[LATE] = 0.0
    out = payload(pool, LATE + 1, (len(pool.message) - LATE - 1) // parts)
    count, state.first_row = 0, state.end_row
    while state.end_row < size and count + state.end_row <= len(out):
        for other in range(state.end_row):
            out[count + other] = own_part(pool, moments, other, state.end_row)
        count += state.end_row
        state.end_row += 1
    return int(LATE + 1 + count * parts)


@kernel
def read_rows(curvature: Curvature, pool: Pool, problem: Problem) -> bool:
    """Take in the summed rows. Returns whether H is complete."""
    state = curvature.state[0]
    correlation, inverse_root = curvature.correlation, curvature.inverse_root
    summed = payload(pool, LATE + 1, (len(pool.message) - LATE - 1) // pool.state[0].parts)
    count = 0
    for k in range(state.first_row, state.end_row):
        factor = inverse_root[k] / problem.state[0].weight
        for other in range(k):
            correlation[k, other] = scaled(summed[count + other], factor * inverse_root[other])
            correlation[other, k] = correlation[k, other].conjugate()
        correlation[k, k] = _DIAGONAL
        count += k
    if state.end_row == len(correlation):
        state.known, state.extra_sweeps = True, 0
    return bool(state.known)


@kernel
def respond_jointly(curvature: Curvature, problem: Problem, response: Values, reduction: float, sweeps: int) -> None:
    """Find x̂ by coordinate descent, until a pass moves only ``reduction`` times as far as the first.

    A good model ends an instant in a few sweeps. After more ``sweeps`` than that with one H, as while rows
    are fewer than columns, it is not worth solving well.
    """
    state = problem.state[0]
    inverse_root, slope = curvature.inverse_root, curvature.slope
    size = len(slope)
    _set_inverse_roots(curvature, problem)
    for k in range(size):
        response[k] = problem.coef[k]
        slope[k] = scaled(problem.gradient[k], inverse_root[k])

    enough = 0.0
    doubt = min(max(min(sweeps, curvature.state[0].extra_sweeps) + 1 - _TRUSTED_SWEEPS, 0), 16)
    for number in range(max(_MOST_PASSES >> doubt, _FEWEST_PASSES)):
        largest = 0.0
        for k in range(size):
            unit = inverse_root[k]
            threshold = state.noise * problem.weights[k] * unit
            if unit == 0 or (response[k] == 0 and inner(slope[k], slope[k]) <= threshold * threshold):
                continue
            pull = response[k] - scaled(slope[k], unit / _DIAGONAL)
            value = shrink(pull, threshold * unit / _DIAGONAL, state.positive)
            change = scaled(value - response[k], 1 / unit)
            response[k] = value
            largest = max(largest, inner(change, change))
            column = curvature.correlation[k]
            for other in range(size):
                slope[other] += column[other] * change
        if number == 0:
            enough = largest * reduction * reduction
        if largest <= enough:
            break


@kernel
def _set_inverse_roots(curvature: Curvature, problem: Problem) -> None:
    for k in range(len(curvature.inverse_root)):
        inverse = 1 / math.sqrt(problem.variance[k] + problem.ridge[k])
        curvature.inverse_root[k] = inverse if problem.variance[k] > 0 else 0.0
