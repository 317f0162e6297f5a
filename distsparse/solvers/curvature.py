"""Shared curvature: a best response that knows how the columns are correlated.

On correlated columns the plain best response takes many sweeps. Once the extra sweeps have cost as much
traffic as one triangle of G, the sensors sum that triangle and keep its correlation matrix H. From then
on x̂ minimises a quadratic model with that matrix (joint_response.py). The step is still taken on the true
objective, so a stale H costs speed and never accuracy.

A block whose instants differ too much for one H gets several: see spans.py.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, UnsignedIndices, Values
from distsparse.core.aggregation import LATE, Aggregation, own_column, payload
from distsparse.core.gram import fold
from distsparse.core.moments import RunningMoments
from distsparse.core.problem import Problem
from distsparse.core.screening import SPARSE_RATIO
from distsparse.jit.kernels import Scalars, aligned_zeros, kernel, long_kernel, new_scalars, scaled
from distsparse.solvers.support_step import SupportStep, new_support_step

DIAGONAL = 1 + 1e-6  # keeps H positive definite with duplicate columns or few rows
_LONGEST_MESSAGE, _LONGEST_ALONE = 1 << 15, 1 << 12  # in doubles; a sensor alone gains nothing from a long message
_MOST_SPAN_ENTRIES = 1 << 18  # the matrices of a block's spans must fit in little memory, and in one message


class Curvature(NamedTuple):
    correlation: Values  # row k is column k of H; empty while sharing is off
    of_spans: Values  # an H for each span of the block under way
    units: Reals  # 1 / √d from when H was summed; zero for a column that did not vary
    units_of_spans: Reals
    all_columns: UnsignedIndices
    submatrix: Values  # H for the nonzero columns only, which is faster to read than their rows of the whole
    submatrix_columns: UnsignedIndices  # its first ``submatrix_size`` entries are the submatrix's columns
    inverse_root: Reals  # scratch: about 1 / √d, as the model takes it, or zero for a column that does not vary
    slope: Values  # scratch: the model's gradient, in units of √d
    support_step: SupportStep  # scratch; it has no room for complex data, whose objective is nowhere a quadratic
    state: Scalars


def new_curvature(n_features: int, dtype: DTypeLike, enabled: bool, alone: bool) -> Curvature:
    size = n_features if enabled else 0
    curvature = Curvature(
        correlation=aligned_zeros((size, size), dtype),
        of_spans=aligned_zeros((0, size, size), dtype),
        units=aligned_zeros(n_features, float),
        units_of_spans=aligned_zeros((0, size), float),
        all_columns=np.arange(size, dtype=np.uint64),
        submatrix=aligned_zeros((size // SPARSE_RATIO, size // SPARSE_RATIO), dtype),
        submatrix_columns=np.zeros(size // SPARSE_RATIO, np.uint64),
        inverse_root=aligned_zeros(size, float),
        slope=aligned_zeros(size, dtype),
        support_step=new_support_step(size if np.dtype(dtype).kind == "f" else 0),
        state=new_scalars(
            known=np.bool_,
            extra_sweeps=np.int64,
            first_row=np.int64,
            end_row=np.int64,
            submatrix_size=np.int64,
            submatrix_span=np.int64,  # the submatrix is from this span's H
            room=np.int64,
        ),
    )
    curvature.state["room"] = _room(n_features, dtype, _LONGEST_ALONE if alone else _LONGEST_MESSAGE)
    return curvature


@kernel
def most_spans(n_features: int) -> int:
    """Return how many spans a block may have, or 0 if there is no room for two."""
    count = _MOST_SPAN_ENTRIES // (n_features * n_features) if n_features > 1 else 0
    return count if count > 1 else 0


def with_spans(curvature: Curvature, instants: int) -> Curvature:
    """Return the curvature with room for the spans of a block of this many instants."""
    size = len(curvature.correlation)
    count = min(instants, most_spans(size))
    matrices = aligned_zeros((count, size, size), curvature.correlation.dtype)
    return curvature._replace(of_spans=matrices, units_of_spans=aligned_zeros((count, size), float))


def longest_message(curvature: Curvature) -> int:
    """Return the most doubles that sharing adds to a message."""
    return max(int(curvature.state["room"][0]), LATE + 1 + curvature.of_spans.nbytes // 16)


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
    set_units(curvature.units, problem)
    state = curvature.state[0]
    state.known = False
    state.end_row = 0


@kernel
def set_units(units: Reals, problem: Problem) -> None:
    """Note the problem's 1 / √d, by which ``fill_rows`` turns its G into correlations."""
    for k in range(len(units)):
        units[k] = unit_of(problem, k)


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
    summed = payload(message, aggregation, LATE + 1, (len(message) - LATE - 1) // aggregation.state[0].parts)
    fill_rows(curvature.correlation, summed, curvature.units, problem, state.first_row, state.end_row)
    if state.end_row == len(curvature.correlation):
        mark_as_new(curvature)
    return bool(state.known)


@long_kernel
def fill_rows(
    correlation: Values, summed: Values, units: Reals, problem: Problem, first_row: int, end_row: int
) -> None:
    """Fill these rows and columns of an H from the summed rows of the problem's triangle."""
    weight = problem.state[0].weight
    count = 0
    for k in range(first_row, end_row):
        factor = units[k] / weight if weight > 0 else 0.0
        for other in range(k):
            correlation[k, other] = scaled(summed[count + other], factor * units[other])
            correlation[other, k] = correlation[k, other].conjugate()
        correlation[k, k] = DIAGONAL
        count += k


@kernel
def mark_as_new(curvature: Curvature) -> None:
    """Note that H has just been summed."""
    state = curvature.state[0]
    state.known = True
    state.extra_sweeps = state.submatrix_size = curvature.support_step.state[0].factorised = 0


@kernel
def unit_of(problem: Problem, k: Any) -> float:
    """Return 1 / √d_k, with the ridge, or zero for a column that does not vary."""
    return 1 / math.sqrt(problem.variance[k] + problem.ridge[k]) if problem.variance[k] > 0 else 0.0
