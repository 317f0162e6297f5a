"""The columns that one memory's lasso is solved on, with a small copy of their Gram matrix.

The moments' own matrix keeps new rows waiting, which makes single entries slow to read. This copy takes each row at
once, so coordinate descent and the refit cost nothing that grows with K.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core.moments import RunningMoments
from distsparse.core.product import multiply
from distsparse.jit.kernels import Scalars, aligned_zeros, local_kernel, new_scalars, padded, set_all
from distsparse.jit.simd import add_scaled

_ROWS_AT_ONCE = 4


class WorkingSet(NamedTuple):
    """Some columns and their Gram matrix. Each has a position, its *slot*, and slot 0 is the target.

    Vectors are indexed by slot unless noted.
    """

    matrix: Values  # row j is column j of the Gram matrix, in the moments' stored units
    columns: Indices
    has_column: NDArray[np.bool_]  # says for each column whether it is in the set
    rows: Values  # the conjugates of the rows that are not yet in the matrix
    gradient: Values  # scratch
    thresholds: Reals  # scratch
    selector: Values  # scratch, by column; zero between calls
    product: Values  # scratch, by column
    state: Scalars


def new_working_set(most_columns: int, width: int, dtype: DTypeLike) -> WorkingSet:
    slots = most_columns + 1
    working = WorkingSet(
        matrix=aligned_zeros((slots, padded(slots)), dtype),
        columns=np.full(slots, width - 1, np.int64),
        has_column=np.zeros(width, np.bool_),
        rows=aligned_zeros((_ROWS_AT_ONCE, padded(slots)), dtype),
        gradient=aligned_zeros(padded(slots), dtype),
        thresholds=np.zeros(slots),
        selector=aligned_zeros(width, dtype),
        product=aligned_zeros(width, dtype),
        state=new_scalars(size=np.int64, waiting=np.int64),
    )
    working.state["size"] = 1
    working.has_column[-1] = True
    return working


@local_kernel
def follow_row(working: WorkingSet, row: Values) -> None:
    """Add a row, as the moments have just stored it. It waits until several can enter the matrix at once."""
    state = working.state[0]
    stored = working.rows[state.waiting]
    for slot in range(state.size):
        stored[slot] = row[np.uint64(working.columns[slot])].conjugate()
    set_all(stored[state.size : state.size + 8], 0)  # the vector code works up to the end of a cache line
    state.waiting += 1
    if state.waiting == _ROWS_AT_ONCE:
        a, b, c, d = working.rows[0], working.rows[1], working.rows[2], working.rows[3]
        for j in range(state.size):
            factors = a[j].conjugate(), b[j].conjugate(), c[j].conjugate(), d[j].conjugate()
            add_scaled(working.matrix[j], (a, b, c, d), factors, state.size)
        state.waiting = 0


@local_kernel
def take_waiting_rows(working: WorkingSet) -> None:
    """Add the waiting rows to the matrix. Call this before the matrix is read, or the columns change."""
    state = working.state[0]
    for number in range(state.waiting):
        row = working.rows[number]
        for j in range(state.size):
            add_scaled(working.matrix[j], (row,), (row[j].conjugate(),), state.size)
    state.waiting = 0


@local_kernel
def add_column(working: WorkingSet, moments: RunningMoments, column: int) -> None:
    state = working.state[0]
    working.columns[state.size], working.has_column[column] = column, True
    state.size += 1
    _read_slot(working, moments, state.size - 1)


@local_kernel
def remove_slot(working: WorkingSet, slot: int) -> None:
    """Remove the column in this slot, and move the last slot's column into its place."""
    state, matrix = working.state[0], working.matrix
    state.size -= 1
    last = state.size
    working.has_column[working.columns[slot]] = False
    working.columns[slot] = working.columns[last]
    for j in range(last + 1):
        matrix[slot, j], matrix[last, j] = matrix[last, j], 0
    for i in range(last):
        matrix[i, slot], matrix[i, last] = matrix[i, last], 0


@local_kernel
def read_again(working: WorkingSet, moments: RunningMoments) -> None:
    """Copy the whole matrix from the moments again, after they have been cleared or stored in other units."""
    working.state[0].waiting = 0
    for slot in range(working.state[0].size):
        _read_slot(working, moments, slot)


@local_kernel
def _read_slot(working: WorkingSet, moments: RunningMoments, slot: int) -> None:
    working.selector[working.columns[slot]] = 1
    multiply(moments.gram, working.selector, working.product)
    working.selector[working.columns[slot]] = 0
    for i in range(working.state[0].size):
        value = working.product[np.uint64(working.columns[i])]
        working.matrix[i, slot] = value.conjugate()
        working.matrix[slot, i] = value
