"""A Newton step on the nonzero columns of a real lasso, for where coordinate descent is slow.

Between nearly equal columns, coordinate descent needs thousands of passes. But while no coefficient changes its sign
the objective is a quadratic, whose minimum one Cholesky factor gives. The step goes towards that minimum. If a
coefficient reaches zero on the way, its column leaves the factor, and the step goes on with the others.

All sensors must get the same bits from this step, so it cannot use core/cholesky.py, which calls BLAS.
"""

import math
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Reals, UnsignedIndices, Values
from distsparse.jit.kernels import Scalars, aligned_zeros, kernel, long_kernel, new_scalars

MOST_COLUMNS = 128  # A larger support is left to coordinate descent, so that the factor needs little memory.


class SupportStep(NamedTuple):
    """The caller fills the first entries of ``rows``, ``values`` and ``downhill``, one for each nonzero column."""

    rows: UnsignedIndices  # says where each column is in the matrix
    values: Reals  # the coefficients, which the step moves
    downhill: Reals  # the negative gradient of the objective, with its penalty
    direction: Reals  # scratch
    upper: Reals  # U, with UᵀU = H on the support; its diagonal is stored as reciprocals
    # The support seldom changes from one instant to the next, so U is used again. These say what it was made for.
    columns: UnsignedIndices
    state: Scalars


def new_support_step(n_features: int) -> SupportStep:
    size = min(n_features, MOST_COLUMNS)
    values, downhill, direction = (aligned_zeros(size, float) for _ in range(3))
    rows, columns = np.zeros(size, np.uint64), np.zeros(size, np.uint64)
    state = new_scalars(
        factorised=np.int64,  # U is the factor of so many ``columns``; whoever changes H sets this to 0
        span=np.int64,  # U is from this span's H
    )
    return SupportStep(rows, values, downhill, direction, aligned_zeros((size, size), float), columns, state)


@long_kernel
def take_step(step: SupportStep, matrix: Values, size: int) -> None:
    """Move the first ``size`` values to the minimum over those that stay nonzero. The others end at exactly zero."""
    if step.state[0].factorised != size:
        step.state[0].factorised = size if _factorise(step, matrix, size) else 0
    if not step.state[0].factorised:
        return
    values, downhill, direction = step.values, step.downhill, step.direction
    while True:
        _solve(step, size)
        length, leaving = 1.0, -1
        for i in range(size):
            if values[i] * direction[i] < 0 and abs(values[i]) < length * abs(direction[i]):
                length, leaving = abs(values[i] / direction[i]), i
        for i in range(size):
            values[i] += length * direction[i]
            downhill[i] *= 1 - length
        if leaving < 0:
            return
        values[leaving] = downhill[leaving] = 0.0
        _remove(step.upper, leaving, size)
        step.state[0].factorised = 0


@kernel
def _factorise(step: SupportStep, matrix: Values, size: int) -> bool:
    """Compute U, and return False if rounding has left the matrix without one."""
    upper = step.upper
    for i in range(size):
        row, whole_row = upper[i, i:size], matrix[step.rows[i]]
        for j in range(len(row)):
            row[j] = whole_row[step.rows[np.uint64(i + j)]].real
        for earlier in range(i):
            _subtract(row, upper[earlier, i], upper[earlier, i:size])
        if not row[0] > 0:
            return False
        reciprocal = 1 / math.sqrt(row[0])
        for j in range(len(row)):
            row[j] *= reciprocal
        row[0] = reciprocal
    return True


@kernel
def _solve(step: SupportStep, size: int) -> None:
    """Set ``direction`` to (UᵀU)⁻¹ times ``downhill``."""
    upper, direction = step.upper, step.direction
    for i in range(size):
        direction[i] = step.downhill[i]
    for i in range(size):
        direction[i] *= upper[i, i]
        _subtract(direction[i + 1 : size], direction[i], upper[i, i + 1 : size])
    for i in range(size - 1, -1, -1):
        value = direction[i] = direction[i] * upper[i, i]
        for earlier in range(i):
            direction[earlier] -= value * upper[earlier, i]


@kernel
def _remove(upper: Reals, leaving: int, size: int) -> None:
    """Take a column out of U, by rotating its row into the later ones. It keeps its place, with zeros only."""
    for i in range(leaving + 1, size):
        row, spare = upper[i, i:size], upper[leaving, i:size]
        if spare[0] != 0:
            tangent = spare[0] * row[0]
            cosine = 1 / math.sqrt(1 + tangent * tangent)
            sine, reciprocal = tangent * cosine, row[0] * cosine
            for j in range(len(row)):
                row[j], spare[j] = cosine * row[j] + sine * spare[j], cosine * spare[j] - sine * row[j]
            row[0], spare[0] = reciprocal, 0.0
    for i in range(leaving + 1):
        upper[i, leaving] = 0.0


@kernel
def _subtract(values: Reals, factor: float, row: Reals) -> None:
    for j in range(len(values)):
        values[j] -= factor * row[j]
