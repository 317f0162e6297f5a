"""The Cholesky factor of a real G_AA, kept up to date as columns join and leave the set A.

A column that joins goes to the end. So the columns that often come and go gather there,
where removing one costs least.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals
from distsparse.jit.blas import ADJOINT, LOWER, PLAIN, RIGHT, herk, trsm
from distsparse.jit.kernels import Scalars, aligned_zeros, local_kernel, new_scalars, padded

# This share is added to the diagonal, so that dependent columns have a factor too.
_DAMPING = 1e-11
_BATCH = 96  # at most this many columns join, or leave, in one pass over the factor


class Factor(NamedTuple):
    upper: Reals  # U, with UᵀU = G_AA; BLAS, being column-major, sees Uᵀ
    columns: Indices  # the first ``size`` are A, in the factor's order
    holds: NDArray[np.bool_]  # says for each column whether it is in A
    kept: Indices  # scratch: the old indices of the columns that stay
    removed_rows: Reals  # scratch: the rows of the columns that leave
    state: Scalars


def new_factor(width: int) -> Factor:
    stride = padded(width)
    return Factor(
        upper=aligned_zeros((width, stride), float),
        columns=np.zeros(width, np.int64),
        holds=np.zeros(width, np.bool_),
        kept=np.zeros(width, np.int64),
        removed_rows=aligned_zeros((min(width, _BATCH), stride), float),
        state=new_scalars(size=np.int64),
    )


@local_kernel
def set_support(factor: Factor, gram: Reals, pattern: Reals) -> None:
    """Make A the set of columns where ``pattern`` is not zero."""
    _remove(factor, pattern)
    state = factor.state[0]
    end = state.size
    for k in range(len(pattern)):
        if pattern[k] != 0 and not factor.holds[k]:
            factor.columns[end], factor.holds[k] = k, True
            end += 1
    while state.size < end:
        _extend(factor, gram, min(state.size + _BATCH, end))


@local_kernel
def solve(factor: Factor, values: Reals) -> None:
    """Multiply the first ``size`` values, which are in the factor's order, by the inverse of G_AA."""
    upper, size = factor.upper, factor.state[0].size
    for i in range(size):
        values[i] /= upper[i, i]
        _subtract(values[i + 1 : size], values[i], upper[i, i + 1 : size])
    for i in range(size - 1, -1, -1):
        row = upper[i, i + 1 : size]
        later = values[i + 1 : size]
        total = 0.0
        for j in range(len(row)):
            total += row[j] * later[j]
        values[i] = (values[i] - total) / upper[i, i]


@local_kernel
def _extend(factor: Factor, gram: Reals, end: int) -> None:
    """Add to the factor the columns that wait in ``columns``, up to position ``end``."""
    upper = factor.upper
    columns = factor.columns
    old = factor.state[0].size
    stride = upper.shape[1]
    for index in range(old, end):
        source = gram[columns[index]]
        for i in range(index + 1):
            upper[i, index] = source[np.uint64(columns[i])]
    if old:
        border = upper[0, old:]
        trsm((RIGHT, LOWER, ADJOINT, PLAIN, end - old, old, 1.0, upper, stride, border, stride))
        herk((LOWER, PLAIN, end - old, old, -1.0, border, stride, 1.0, upper[old, old:], stride))
    for i in range(old, end):
        row = upper[i, i:end]
        pivot = math.sqrt(max(row[0], 0.0) + _DAMPING * gram[columns[i], columns[i]])
        for j in range(1, len(row)):
            row[j] /= pivot
        row[0] = pivot
        for j in range(1, len(row)):
            _subtract(upper[i + j, i + j : end], row[j], row[j:])
    factor.state[0].size = end


@local_kernel
def _remove(factor: Factor, pattern: Reals) -> None:
    """Delete the columns that leave, and restore the triangle by rotating their rows into the rows below."""
    upper, columns, kept = factor.upper, factor.columns, factor.kept
    size = leaving = 0
    first_removed = end = factor.state[0].size
    for index in range(factor.state[0].size):
        stays = pattern[columns[index]] != 0
        if not stays and leaving == len(factor.removed_rows):
            end = min(end, index)  # with so many leaving, the rest is as cheap to factor anew
        factor.holds[columns[index]] = stays and index < end
        if stays and index < end:
            kept[size], columns[size] = index, columns[index]
            size += 1
        elif index < end:
            first_removed = min(first_removed, index)
            leaving += 1
    factor.state[0].size = size
    if first_removed >= size:
        return

    i = 0
    for index in range(kept[size - 1] + 1):
        stays = kept[i] == index
        start = max(i, first_removed)
        source, indices = upper[index], kept[start:size]
        target = upper[i, start:size] if stays else factor.removed_rows[index - i, start:size]
        for j in range(len(indices)):
            target[j] = source[np.uint64(indices[j])]
        if stays:
            for removed in range(index - i):
                _rotate(target, factor.removed_rows[removed, i:size])
            i += 1


@local_kernel
def _rotate(row: Reals, removed: Reals) -> None:
    """Apply to both rows the Givens rotation that zeroes the removed row's first entry."""
    inverse = 1 / math.sqrt(row[0] * row[0] + removed[0] * removed[0])
    cosine, sine = row[0] * inverse, removed[0] * inverse
    for j in range(len(row)):
        row[j], removed[j] = cosine * row[j] + sine * removed[j], cosine * removed[j] - sine * row[j]


@local_kernel
def _subtract(values: Reals, times: float, other: Reals) -> None:
    for j in range(len(values)):
        values[j] -= times * other[j]
