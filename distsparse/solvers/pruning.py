"""Least squares on a few columns, without those that do not earn their place. docs/mathematics.md has the rule.

It works on a small Hermitian matrix by Gauss-Jordan pivots. Slot 0 is the target. Once a set S of slots has been
pivoted on, the matrix holds H = G_SS⁻¹, the fit u = H b in column 0, and the mean squared residual in the corner.
Pivoting on a slot again takes it out of S.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core.penalty import selection_threshold
from distsparse.jit.kernels import Scalars, aligned_zeros, inner, local_kernel, new_scalars, padded, scaled, set_all
from distsparse.jit.simd import add_scaled

_RIDGE = 1e-8  # is added to columns of unit variance, so that equal ones can be inverted
SMALLEST_RESIDUAL = 1e-6  # a share of the target's variance; without it noiseless data would keep every column


class Pruning(NamedTuple):
    """The caller fills ``matrix``, ``columns`` and ``is_kept`` for ``size`` slots, and reads them after ``prune``."""

    matrix: Values
    columns: Indices  # the caller's name for each slot
    is_kept: NDArray[np.bool_]  # marks the slots that stay whatever their evidence
    unit: Reals
    coef: Values
    state: Scalars


def new_pruning(most_columns: int, n_features: int, dtype: DTypeLike, positive: bool = False) -> Pruning:
    slots = most_columns + 1
    state = new_scalars(
        size=np.int64,
        effective_rows=float,
        threshold=float,
        positive=np.bool_,
        resolution=float,  # multiplies the ridge and the smallest residual, for a fit that is nearly exact
        unexplained=float,
    )
    state["resolution"] = 1.0
    state["threshold"] = selection_threshold(n_features)
    state["positive"] = positive
    matrix = aligned_zeros((slots, padded(slots)), dtype)
    coef = np.zeros(slots, dtype)
    return Pruning(matrix, np.zeros(slots, np.int64), np.zeros(slots, np.bool_), np.zeros(slots), coef, state)


@local_kernel
def prune(pruning: Pruning) -> None:
    """Fit all columns, and drop the weakest until the rest have evidence. Every diagonal entry must be above zero."""
    state, matrix, unit = pruning.state[0], pruning.matrix, pruning.unit
    ridge = _RIDGE * state.resolution
    for i in range(state.size):
        unit[i] = 1 / math.sqrt(matrix[i, i].real)
    for i in range(state.size):
        for j in range(state.size):
            matrix[i, j] = scaled(matrix[i, j], unit[i] * unit[j])
        set_all(matrix[i, state.size : state.size + 8], 0)  # the vector code works up to the end of a cache line
        matrix[i, i] = 1 + ridge if i else 1
    for slot in range(1, state.size):
        _pivot(matrix, state.size, slot, ridge)
    weakest = _slot_to_drop(pruning)
    while weakest:
        _pivot(matrix, state.size, weakest, ridge)
        _move_last_to(pruning, weakest)
        weakest = _slot_to_drop(pruning)
    state.unexplained = max(matrix[0, 0].real, 0.0)
    for i in range(1, state.size):
        pruning.coef[i] = scaled(matrix[i, 0], unit[i] / unit[0])


@local_kernel
def _pivot(matrix: Values, size: int, slot: int, ridge: float) -> None:
    row = matrix[slot]
    reciprocal = 1 / max(row[slot].real, ridge / 2)  # only rounding can take it below the ridge
    row[slot] = 0
    for i in range(size):
        if i != slot:
            factor = scaled(matrix[i, slot], -reciprocal)
            add_scaled(matrix[i], (row,), (factor,), size)
            matrix[i, slot] = factor
    for j in range(size):
        row[j] = scaled(row[j], reciprocal)
    row[slot] = reciprocal


@local_kernel
def _slot_to_drop(pruning: Pruning) -> int:
    """Return the slot of the column to drop next, or 0 if all may stay."""
    state, matrix = pruning.state[0], pruning.matrix
    weakest, least = 0, math.inf
    for i in range(1, state.size):
        gain = inner(matrix[i, 0], matrix[i, 0]) / matrix[i, i].real  # dropping it raises the residual by this
        if state.positive and matrix[i, 0].real < 0:
            gain = -gain
        elif pruning.is_kept[i]:
            continue
        if gain < least:
            weakest, least = i, gain
    residual = max(matrix[0, 0].real, SMALLEST_RESIDUAL * state.resolution)
    rows = state.effective_rows
    has_evidence = least * (rows - state.size) >= state.threshold * residual
    return 0 if has_evidence and 2 * (state.size - 1) < rows else weakest


@local_kernel
def _move_last_to(pruning: Pruning, slot: int) -> None:
    state, matrix = pruning.state[0], pruning.matrix
    state.size -= 1
    last = state.size
    for j in range(last + 1):
        matrix[slot, j] = matrix[last, j]
    for i in range(last):
        matrix[i, slot], matrix[i, last] = matrix[i, last], 0
    pruning.columns[slot], pruning.is_kept[slot] = pruning.columns[last], pruning.is_kept[last]
    pruning.unit[slot] = pruning.unit[last]
