"""A Gram matrix A = Σ ū uᵀ that is cheap to add a row to and to multiply by a sparse vector.

New rows wait in a small buffer. When it is full they are *folded* into the matrix by one BLAS 3 call,
which is much faster than a rank-one update for each.

Only one triangle is stored, with the columns permuted; a column's position in that order is its *slot*.
The columns that recent products used have the first slots, the *front*. Those are stored whole and side by
side, so that a product with a sparse vector reads nothing else.

``matrix[i, j]`` is A[column_at[j], column_at[i]], which BLAS, being column-major, sees as A itself.
It is valid for j ≥ i, and for every j where i is in front.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.base.arrays import Indices, UnsignedIndices, Values
from distsparse.jit.blas import ADJOINT, LOWER, PLAIN, gemm, herk
from distsparse.jit.kernels import (
    Scalars,
    aligned_zeros,
    local_kernel,
    new_scalars,
    padded,
    scaled,
    set_all,
    short_local_kernel,
)
from distsparse.jit.threads import has_small_matrix_kernels

# Entries that forgetting has shrunk this far are flushed, well before they turn into slow denormals.
_FORGOTTEN = 1e-200
# Where BLAS multiplies small matrices without packing them, narrow panels beat one herk by 10 to 25%.
_PANEL = 16
_MOST_ENTRIES_IN_PANELS = 50_000


class Gram(NamedTuple):
    matrix: Values
    buffer: Values  # the conjugates of the waiting rows, by slot
    column_at: Indices  # slot -> column
    slot_of: Indices  # column -> slot
    used: NDArray[np.bool_]  # says for each slot whether a product has used it since the last fold
    buffer_by_column: Values  # the waiting rows transposed, for products that are built entry by entry
    packed: Values  # scratch: the vector, by slot; zero between products
    support: UnsignedIndices  # scratch: its nonzero columns
    slots: UnsignedIndices  # scratch: their slots, or the waiting rows' numbers
    product: Values  # scratch: the product, by slot
    projections: Values  # scratch: each waiting row times the vector
    state: Scalars


def buffer_length(width: int, short_lived: bool) -> int:
    """Return how many rows may wait. A longer buffer is cheaper a row to fold, but every product has to read it.

    ``short_lived`` rows are cleared at every instant, so it is cheapest never to fold them while they are few.
    """
    rows = int(np.clip(8 * round(width**0.5 / 5), 16, 96))
    return max(rows, width // 2) if short_lived else rows


def new_gram(width: int, dtype: DTypeLike, short_lived: bool) -> Gram:
    stride = padded(width)
    buffer_rows = buffer_length(width, short_lived)
    gram = Gram(
        matrix=aligned_zeros((width, stride), dtype),
        buffer=aligned_zeros((buffer_rows, stride), dtype),
        column_at=np.arange(width, dtype=np.int64),
        slot_of=np.arange(width, dtype=np.int64),
        used=np.zeros(width, np.bool_),
        buffer_by_column=aligned_zeros((width, 8 * math.ceil(buffer_rows / 8)), dtype),
        packed=aligned_zeros(stride, dtype),
        support=np.zeros(width, np.uint64),
        slots=np.zeros(max(width, buffer_rows), np.uint64),
        product=aligned_zeros(stride, dtype),
        projections=aligned_zeros(padded(buffer_rows), dtype),
        state=new_scalars(
            waiting=np.int64,  # counts the rows in the buffer
            front=np.int64,  # counts the slots in the front
            folded=np.bool_,  # is false while the matrix holds nothing, and A is the waiting rows alone
            transposed=np.int64,  # counts the waiting rows that are in buffer_by_column
            deferred=np.int64,  # counts the entries from add_to_product whose matrix rows are not yet added
            pinned=np.bool_,  # no column may leave the front, because screening relies on it
            in_panels=np.bool_,  # fold by narrow gemm calls instead of one herk
        ),
    )
    is_small = np.dtype(dtype).kind == "f" and width * buffer_rows <= _MOST_ENTRIES_IN_PANELS
    gram.state["in_panels"] = is_small and has_small_matrix_kernels()
    return gram


@local_kernel
def append(gram: Gram, row: Values) -> None:
    """Add conj(row) rowᵀ to A."""
    state = gram.state[0]
    if state.waiting == len(gram.buffer):
        fold(gram)
    stored = gram.buffer[state.waiting]
    for slot in range(len(row)):
        stored[slot] = row[np.uint64(gram.column_at[slot])].conjugate()
    state.waiting += 1


@local_kernel
def fold(gram: Gram) -> None:
    """Move the waiting rows into the matrix."""
    state = gram.state[0]
    if not state.waiting:
        return
    if not state.pinned:
        shrink_front(gram)
    matrix = gram.matrix
    width, stride = matrix.shape
    waiting = state.waiting
    keep = 1.0 if state.folded else 0.0
    if state.in_panels:
        for start in range(0, width, _PANEL):
            rows = gram.buffer[0, start:]
            panel = matrix[start, start:]
            tall = width - start
            wide = min(_PANEL, tall)
            gemm((PLAIN, ADJOINT, tall, wide, waiting, 1.0, rows, stride, rows, stride, keep, panel, stride))
    else:
        herk((LOWER, PLAIN, width, waiting, 1.0, gram.buffer, stride, keep, matrix, stride))
    for i in range(state.front):
        for j in range(i):
            matrix[i, j] = matrix[j, i].conjugate()
    state.waiting = state.transposed = 0
    state.folded = True


@local_kernel
def entry(gram: Gram, row: int, column: int) -> Any:
    """Return A[row, column]. No row may be waiting in the buffer."""
    if not gram.state[0].folded:
        return 0.0
    i, j = gram.slot_of[column], gram.slot_of[row]
    return gram.matrix[i, j] if j >= i else gram.matrix[j, i].conjugate()


@local_kernel
def rescale(gram: Gram, factor: float) -> None:
    """Multiply A by ``factor``."""
    fold(gram)
    state = gram.state[0]
    if not state.folded:
        return
    width = len(gram.matrix)
    for slot in range(width):
        stored = gram.matrix[slot, (0 if slot < state.front else slot) : width]
        for j in range(len(stored)):
            stored[j] = flushed(stored[j], factor)


@local_kernel
def flushed(value: Any, factor: float) -> Any:
    """Return value · factor, or zero if that is so small that it would soon be a denormal."""
    return scaled(value, factor) if abs(value.real) + abs(value.imag) > _FORGOTTEN / factor else 0.0


@local_kernel
def clear(gram: Gram) -> None:
    """Set A to zero without touching the matrix, which the next fold overwrites."""
    state = gram.state[0]
    state.waiting = state.transposed = 0
    state.front = 0
    state.folded = state.pinned = False
    set_all(gram.used, False)


@short_local_kernel
def move_to_front(gram: Gram, column: np.uint64) -> np.uint64:
    """Make sure that the column is in the front, mark it as used, and return its slot."""
    state = gram.state[0]
    if gram.slot_of[column] >= state.front:
        state.front += 1
        _swap(gram, state.front - 1, gram.slot_of[column])
    slot = np.uint64(gram.slot_of[column])
    gram.used[slot] = True
    return slot


@local_kernel
def shrink_front(gram: Gram) -> None:
    """Move out of the front the columns that no product has used since the last call."""
    state = gram.state[0]
    for slot in range(state.front - 1, -1, -1):
        if not gram.used[slot]:
            state.front -= 1
            _swap(gram, slot, state.front)
        gram.used[slot] = False


@local_kernel
def _swap(gram: Gram, low: int, high: int) -> None:
    """Exchange two slots, low ≤ high, of which ``high`` is not in front unless they are the same."""
    state = gram.state[0]
    matrix, buffer = gram.matrix, gram.buffer
    if low < high:
        first, second = gram.column_at[low], gram.column_at[high]
        gram.column_at[low], gram.column_at[high] = second, first
        gram.slot_of[second], gram.slot_of[first] = low, high
        for row in range(state.waiting):
            buffer[row, low], buffer[row, high] = buffer[row, high], buffer[row, low]
    if not state.folded:
        return
    if low < high:
        matrix[low, low], matrix[high, high] = matrix[high, high], matrix[low, low]
        matrix[low, high] = matrix[low, high].conjugate()
        for k in range(low):
            matrix[k, low], matrix[k, high] = matrix[k, high], matrix[k, low]
        for k in range(low + 1, high):
            matrix[low, k], matrix[k, high] = matrix[k, high].conjugate(), matrix[low, k].conjugate()
        for k in range(high + 1, len(matrix)):
            matrix[low, k], matrix[high, k] = matrix[high, k], matrix[low, k]
    if low < state.front:  # complete the front below the diagonal
        for k in range(low):
            matrix[low, k] = matrix[k, low].conjugate()
        for k in range(low + 1, state.front):
            matrix[k, low] = matrix[low, k].conjugate()
