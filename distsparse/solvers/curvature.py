"""Shared curvature: a best response that knows how the columns are correlated.

On correlated columns the plain best response takes many sweeps. Once the extra sweeps have cost as much
traffic as one triangle of G, the sensors sum that triangle and keep its correlation matrix H. From then
on x̂ minimises Re qᴴΔ + ½ΔᴴHΔ + Σ μ_k |x_k + Δ_k|, with H scaled by the current √d. The step is still
taken on the true objective, so a stale H costs speed and never accuracy.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, UnsignedIndices, Values
from distsparse.core.aggregation import LATE, Aggregation, own_column, payload
from distsparse.core.gram import fold
from distsparse.core.moments import RunningMoments
from distsparse.core.penalty import prox_in_unit, threshold
from distsparse.core.problem import Problem, active_columns
from distsparse.core.screening import SPARSE_RATIO
from distsparse.jit.kernels import Scalars, aligned_zeros, inner, kernel, new_scalars, scaled

_DIAGONAL = 1 + 1e-4  # keeps H positive definite with duplicate columns or few rows
_LONGEST_MESSAGE, _LONGEST_ALONE = 1 << 15, 1 << 12  # in doubles; a sensor alone gains nothing from a long message
_MOST_PASSES = 200
_FEWEST_PASSES = 4
_TRUSTED_SWEEPS = 3


class Curvature(NamedTuple):
    correlation: Values  # row k is column k of H; empty while sharing is off
    all_columns: UnsignedIndices
    submatrix: Values  # H for the nonzero columns only, which is faster to read than their rows of the whole
    submatrix_columns: UnsignedIndices  # its first ``submatrix_size`` entries are the submatrix's columns
    inverse_root: Reals  # scratch: 1 / √d, or zero for a column that does not vary
    slope: Values  # scratch: the model's gradient, in units of √d
    state: Scalars


def new_curvature(n_features: int, dtype: DTypeLike, enabled: bool, alone: bool) -> Curvature:
    size = n_features if enabled else 0
    curvature = Curvature(
        correlation=aligned_zeros((size, size), dtype),
        all_columns=np.arange(size, dtype=np.uint64),
        submatrix=aligned_zeros((size // SPARSE_RATIO, size // SPARSE_RATIO), dtype),
        submatrix_columns=np.zeros(size // SPARSE_RATIO, np.uint64),
        inverse_root=aligned_zeros(size, float),
        slope=aligned_zeros(size, dtype),
        state=new_scalars(
            known=np.bool_,
            extra_sweeps=np.int64,
            first_row=np.int64,
            end_row=np.int64,
            submatrix_size=np.int64,
            room=np.int64,
        ),
    )
    curvature.state["room"] = _room(n_features, dtype, _LONGEST_ALONE if alone else _LONGEST_MESSAGE)
    return curvature


def _room(n_features: int, dtype: DTypeLike, longest: int) -> int:
    """Return how many doubles a message reserves for the triangle: all of it, or a part that holds its longest row."""
    parts = np.dtype(dtype).itemsize // 8
    return LATE + 1 + max(min(parts * n_features**2 // 2, longest), parts * n_features)


@kernel
def is_due(curvature: Curvature) -> bool:
    size = len(curvature.correlation)
    return bool(size > 1 and 2 * curvature.state[0].extra_sweeps >= size)


@kernel
def start_sharing(curvature: Curvature, moments: RunningMoments, problem: Problem) -> None:
    fold(moments.gram)
    for k in range(len(curvature.inverse_root)):
        curvature.inverse_root[k] = _inverse_root(problem, k)
    state = curvature.state[0]
    state.known = False
    state.end_row = 0
    state.submatrix_size = 0


@kernel
def write_rows(message: Reals, curvature: Curvature, aggregation: Aggregation, moments: RunningMoments) -> int:
    """Write as many further rows of the triangle as fit the message, and return its length.

    The triangle goes in parts so that sharing needs no second matrix.
    """
    state = curvature.state[0]
    size = len(curvature.correlation)
    parts = aggregation.state[0].parts
    message[LATE] = 0.0
    out = payload(message, aggregation, LATE + 1, (len(message) - LATE - 1) // parts)
    count = 0
    state.first_row = state.end_row
    while state.end_row < size and count + state.end_row <= len(out):
        own_column(aggregation, moments, state.end_row, out[count : count + state.end_row])
        count += state.end_row
        state.end_row += 1
    return int(LATE + 1 + count * parts)


@kernel
def read_rows(message: Reals, curvature: Curvature, aggregation: Aggregation, problem: Problem) -> bool:
    """Take in the summed rows of the triangle, and return whether H is complete."""
    state = curvature.state[0]
    correlation, inverse_root = curvature.correlation, curvature.inverse_root
    summed = payload(message, aggregation, LATE + 1, (len(message) - LATE - 1) // aggregation.state[0].parts)
    count = 0
    for k in range(state.first_row, state.end_row):
        factor = inverse_root[k] / problem.state[0].weight
        for other in range(k):
            correlation[k, other] = scaled(summed[count + other], factor * inverse_root[other])
            correlation[other, k] = correlation[k, other].conjugate()
        correlation[k, k] = _DIAGONAL
        count += k
    if state.end_row == len(correlation):
        state.known = True
        state.extra_sweeps = 0
    return bool(state.known)


@kernel
def respond_jointly(curvature: Curvature, problem: Problem, response: Values, reduction: float, sweeps: int) -> bool:
    """Write x̂ into ``response``, and return whether zero columns were considered.

    They are left out if few columns are nonzero and ``kkt_holds``.

    With a good H an instant ends in a few sweeps. If it has taken more, as while rows are fewer than columns,
    H is a poor model and not worth solving well: each further sweep halves the passes.
    """
    halvings = min(max(min(sweeps, curvature.state[0].extra_sweeps) + 1 - _TRUSTED_SWEEPS, 0), 16)
    passes = max(_MOST_PASSES >> halvings, _FEWEST_PASSES)
    takes_all = not (problem.state[0].kkt_holds and _copy_submatrix(curvature, problem))
    matrix, columns = curvature.correlation, curvature.all_columns
    if not takes_all:
        matrix, columns = curvature.submatrix, curvature.submatrix_columns[: curvature.state[0].submatrix_size]
        for k in active_columns(problem):
            response[k] = 0
    _descend(curvature, problem, matrix, columns, response, reduction, passes)
    return takes_all


@kernel
def _copy_submatrix(curvature: Curvature, problem: Problem) -> bool:
    """Copy the nonzero columns' part of H, unless it is there already. Return whether they are few enough."""
    state, columns = curvature.state[0], curvature.submatrix_columns
    count = 0
    is_same = True
    for k in active_columns(problem):
        if problem.coef[k] != 0:
            if count == len(columns):
                state.submatrix_size = 0
                return False
            is_same &= count < state.submatrix_size and columns[count] == k
            columns[count] = k
            count += 1
    if not is_same:
        for i in range(count):
            row, whole_row = curvature.submatrix[i], curvature.correlation[columns[i]]
            for j in range(count):
                row[j] = whole_row[columns[j]]
    state.submatrix_size = count
    return True


@kernel
def _descend(
    curvature: Curvature,
    problem: Problem,
    matrix: Values,
    columns: UnsignedIndices,
    response: Values,
    reduction: float,
    passes: int,
) -> None:
    """Run coordinate descent on these columns' H, until a pass moves only ``reduction`` times as far as the first."""
    noise = problem.state[0].noise
    inverse_root = curvature.inverse_root
    slope = curvature.slope
    size = len(columns)
    for i in range(size):
        k = columns[i]
        inverse_root[i] = _inverse_root(problem, k)
        response[k] = problem.coef[k]
        slope[i] = scaled(problem.gradient[k], inverse_root[i])

    enough = 0.0
    for number in range(passes):
        largest = 0.0
        for i in range(size):
            k = columns[i]
            unit = inverse_root[i]
            limit = threshold(problem, k, noise) * unit
            if unit == 0 or (response[k] == 0 and inner(slope[i], slope[i]) <= limit * limit):
                continue
            rhs = response[k] - scaled(slope[i], unit * (1 / _DIAGONAL))
            value = prox_in_unit(problem, k, rhs, 1 / _DIAGONAL, unit, noise)
            change = scaled(value - response[k], 1 / unit)
            response[k] = value
            largest = max(largest, inner(change, change))
            row = matrix[i]
            for other in range(size):
                slope[other] += row[other] * change
        if number == 0:
            enough = largest * reduction * reduction
        if largest <= enough:
            break


@kernel
def _inverse_root(problem: Problem, k: Any) -> float:
    return 1 / math.sqrt(problem.variance[k] + problem.ridge[k]) if problem.variance[k] > 0 else 0.0
