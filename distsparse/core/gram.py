"""A Gram matrix A = Σ ū uᵀ that is cheap to add a row to and to multiply by a sparse vector.

New rows wait in a small block, and are folded into one triangle by BLAS 3 when it is full. Columns are
kept in an order of their own: those that recent products used stand in *front*, where they are stored
whole and side by side, so that a product reads nothing else.

``matrix[i, j]`` is A[column_at[j], column_at[i]], which BLAS, being column-major, sees as A itself.
It is valid for j ≥ i, and for every j where i is in front.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.arrays import Indices, Values
from distsparse.core.blas import ADJOINT, LOWER, PLAIN, gemm, gemv, herk
from distsparse.core.kernels import Record, aligned_zeros, local_kernel, record, scaled

# Entries that forgetting has shrunk this far are flushed, well before they turn into slow denormals.
_FORGOTTEN = 1e-200


class Gram(NamedTuple):
    matrix: Values
    block: Values  # the conjugates of the waiting rows, by place
    column_at: Indices  # place -> column
    place_of: Indices  # column -> place
    used: NDArray[np.bool_]  # by place: part of a product since the last fold
    packed: Values  # scratch: the vector, by place
    product: Values  # scratch: the product, by place
    projections: Values  # scratch: each waiting row times the vector
    state: Record


def new_gram(width: int, dtype: DTypeLike, short_lived: bool) -> Gram:
    """``short_lived`` rows are cleared every instant, so while they are few they are never folded."""
    # An odd number of cache lines a row, so that rows are aligned and do not evict each other.
    stride = 8 * (-(-width // 8) | 1)
    # A longer block folds faster a row, but every product has to read it.
    block_rows = int(np.clip(8 * round(width**0.5 / 6), 16, 96))
    block_rows = max(block_rows, width // 2) if short_lived else block_rows
    return Gram(
        matrix=aligned_zeros((width, stride), dtype),
        block=aligned_zeros((block_rows, stride), dtype),
        column_at=np.arange(width, dtype=np.int64),
        place_of=np.arange(width, dtype=np.int64),
        used=np.zeros(width, np.bool_),
        packed=aligned_zeros(width, dtype),
        product=aligned_zeros(width, dtype),
        projections=aligned_zeros(block_rows, dtype),
        state=record(waiting=np.int64, front=np.int64, folded=np.bool_),
    )


@local_kernel
def append(gram: Gram, row: Values) -> None:
    """A += conj(row) rowᵀ."""
    state = gram.state[0]
    if state.waiting == len(gram.block):
        fold(gram)
    slot = gram.block[state.waiting]
    for place in range(len(row)):
        slot[place] = row[np.uint64(gram.column_at[place])].conjugate()
    state.waiting += 1


@local_kernel
def multiply(gram: Gram, vector: Values, out: Values) -> None:
    """out = A @ vector, in time proportional to the vector's nonzeros."""
    state = gram.state[0]
    width, stride = gram.matrix.shape
    for place in range(state.front, width):
        if vector[np.uint64(gram.column_at[place])] != 0:
            _bring_to_front(gram, place)
    front, waiting = state.front, state.waiting
    for place in range(front):
        gram.packed[place] = vector[np.uint64(gram.column_at[place])]
        gram.used[place] |= gram.packed[place] != 0

    product, projections = gram.product, gram.projections
    product[:] = 0
    if front and state.folded:
        gemv((PLAIN, width, front, 1.0, gram.matrix, stride, gram.packed, 1, 1.0, product, 1))
    if front and waiting:
        gemv((ADJOINT, front, waiting, 1.0, gram.block, stride, gram.packed, 1, 0.0, projections, 1))
        gemv((PLAIN, width, waiting, 1.0, gram.block, stride, projections, 1, 1.0, product, 1))
    for column in range(width):
        out[column] = product[np.uint64(gram.place_of[column])]


@local_kernel
def start_product(gram: Gram) -> None:
    """Begin A @ v for a v that ``add_to_product`` gives entry by entry. No other call may come between."""
    gram.product[:] = 0
    gram.projections[:] = 0


@local_kernel
def add_to_product(gram: Gram, column: int, value: Any) -> None:
    state, product = gram.state[0], gram.product
    place = gram.place_of[column]
    if place >= state.front:
        product[place], product[state.front] = product[state.front], product[place]
        _bring_to_front(gram, place)
        place = state.front - 1
    gram.used[place] = True
    stored = gram.matrix[place]
    for other in range(len(product) if state.folded else 0):
        product[other] += stored[other] * value
    for row in range(state.waiting):
        gram.projections[row] += gram.block[row, place].conjugate() * value


@local_kernel
def product_entry(gram: Gram, column: int) -> Any:
    """(A @ v)[column], for the entries of v so far."""
    place = np.uint64(gram.place_of[column])
    total = gram.product[place]
    for row in range(gram.state[0].waiting):
        total += gram.block[row, place] * gram.projections[row]
    return total


@local_kernel
def fold(gram: Gram) -> None:
    """Move the waiting rows into the matrix."""
    state = gram.state[0]
    if not state.waiting:
        return
    _shrink_front(gram)
    matrix, block = gram.matrix, gram.block
    width, stride = matrix.shape
    front, waiting = state.front, state.waiting
    keep = 1.0 if state.folded else 0.0
    if front:
        gemm((PLAIN, ADJOINT, width, front, waiting, 1.0, block, stride, block, stride, keep, matrix, stride))
    if front < width:
        back = matrix[front, front:]
        herk((LOWER, PLAIN, width - front, waiting, 1.0, block[0, front:], stride, keep, back, stride))
    state.waiting = 0
    state.folded = True


@local_kernel
def entry(gram: Gram, row: int, column: int) -> Any:
    """A[row, column], once no row is waiting."""
    if not gram.state[0].folded:
        return 0.0
    i, j = gram.place_of[column], gram.place_of[row]
    return gram.matrix[i, j] if j >= i else gram.matrix[j, i].conjugate()


@local_kernel
def rescale(gram: Gram, factor: float) -> None:
    """A *= factor."""
    fold(gram)
    state = gram.state[0]
    width = len(gram.matrix)
    for place in range(width if state.folded else 0):
        stored = gram.matrix[place, (0 if place < state.front else place) : width]
        for j in range(len(stored)):
            stored[j] = flushed(stored[j], factor)


@local_kernel
def flushed(value: Any, factor: float) -> Any:
    """value · factor, or zero where that is as good as forgotten."""
    return scaled(value, factor) if abs(value.real) + abs(value.imag) > _FORGOTTEN / factor else 0.0


@local_kernel
def clear(gram: Gram) -> None:
    """A = 0, without touching the matrix: the next fold overwrites it."""
    state = gram.state[0]
    state.waiting = 0
    state.front = 0
    state.folded = False
    gram.used[:] = False


@local_kernel
def _bring_to_front(gram: Gram, place: int) -> None:
    state = gram.state[0]
    state.front += 1
    _swap(gram, state.front - 1, place)


@local_kernel
def _shrink_front(gram: Gram) -> None:
    """Send back the columns that no product has used since the last fold."""
    state = gram.state[0]
    for place in range(state.front - 1, -1, -1):
        if not gram.used[place]:
            state.front -= 1
            _swap(gram, place, state.front)
        gram.used[place] = False


@local_kernel
def _swap(gram: Gram, low: int, high: int) -> None:
    """Exchange two places, low ≤ high, of which ``high`` is not in front unless they are the same."""
    state = gram.state[0]
    matrix, block = gram.matrix, gram.block
    if low < high:
        first, second = gram.column_at[low], gram.column_at[high]
        gram.column_at[low], gram.column_at[high] = second, first
        gram.place_of[second], gram.place_of[first] = low, high
        for row in range(state.waiting):
            block[row, low], block[row, high] = block[row, high], block[row, low]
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
