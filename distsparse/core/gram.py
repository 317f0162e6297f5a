"""A Gram matrix A = Σ ū uᵀ that is cheap to add a row to and to multiply by a sparse vector.

New rows wait in a small block, and are folded into one triangle by BLAS 3 when it is full. Columns are
kept in an order of their own: those that recent products used stand in *front*, where they are stored
whole and side by side, so that a product reads nothing else.

``matrix[i, j]`` is A[column_at[j], column_at[i]], which BLAS, being column-major, sees as A itself.
It is valid for j ≥ i, and for every j where i is in front.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.arrays import Columns, Indices, Values
from distsparse.core.blas import ADJOINT, LOWER, PLAIN, gemm, gemv, herk
from distsparse.core.kernels import Record, aligned_zeros, inner, local_kernel, modulus, record, scaled
from distsparse.machine import has_small_matrix_kernels

# Entries that forgetting has shrunk this far are flushed, well before they turn into slow denormals.
_FORGOTTEN = 1e-200
# Up to here a real product is faster without BLAS, which costs three calls and cannot skip zeros.
_MOST_ENTRIES_BY_HAND = 100_000
# Where BLAS multiplies small matrices without packing them, narrow panels beat one herk by 10 to 25%.
_PANEL, _MOST_ENTRIES_IN_PANELS = 16, 50_000


class Gram(NamedTuple):
    matrix: Values
    block: Values  # the conjugates of the waiting rows, by place
    column_at: Indices  # place -> column
    place_of: Indices  # column -> place
    used: NDArray[np.bool_]  # by place: part of a product since the last fold
    packed: Values  # scratch: the vector, by place
    support: Columns  # scratch: its nonzero columns
    places: Columns  # scratch: their places, or the waiting rows' numbers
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
    gram = Gram(
        matrix=aligned_zeros((width, stride), dtype),
        block=aligned_zeros((block_rows, stride), dtype),
        column_at=np.arange(width, dtype=np.int64),
        place_of=np.arange(width, dtype=np.int64),
        used=np.zeros(width, np.bool_),
        packed=aligned_zeros(width, dtype),
        support=np.zeros(width, np.uint64),
        places=np.zeros(max(width, block_rows), np.uint64),
        product=aligned_zeros(stride, dtype),
        projections=aligned_zeros(block_rows, dtype),
        state=record(
            waiting=np.int64,
            front=np.int64,
            folded=np.bool_,
            unadded=np.int64,  # entries of a growing vector whose rows the product lacks so far
            unadded_size=float,
            in_panels=np.bool_,
        ),
    )
    is_small = np.dtype(dtype).kind == "f" and width * block_rows <= _MOST_ENTRIES_IN_PANELS
    gram.state["in_panels"] = is_small and has_small_matrix_kernels()
    return gram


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
    count = 0
    for column in range(len(vector)):
        gram.support[count] = column
        count += vector[column] != 0
    multiply_within(gram, vector, gram.support[:count], out)


@local_kernel
def multiply_within(gram: Gram, vector: Values, support: Columns, out: Values) -> None:
    """The same, for a vector that is zero outside ``support``."""
    state, packed, places = gram.state[0], gram.packed, gram.places
    count = 0
    for column in support:
        if vector[column] != 0:
            place = _place_in_front(gram, column)
            places[np.uint64(count)], packed[place] = place, vector[column]
            count += 1

    width, stride = gram.matrix.shape
    front, waiting, product, projections = state.front, state.waiting, gram.product, gram.projections
    start_product(gram)
    if 3 * count < front or (vector.itemsize == 8 and count * width <= _MOST_ENTRIES_BY_HAND):
        _add_rows(product, gram.matrix, places[: count if state.folded else 0], packed)
        for row in range(waiting):
            total, waiting_row = projections[row], gram.block[row]
            for place in places[:count]:
                total += waiting_row[place].conjugate() * packed[place]
            projections[row] = total
    elif count:
        for k in range(front):
            packed[k] = vector[np.uint64(gram.column_at[k])]
        if state.folded:
            gemv((PLAIN, width, front, 1.0, gram.matrix, stride, packed, 1, 1.0, product, 1))
        if waiting:
            gemv((ADJOINT, front, waiting, 1.0, gram.block, stride, packed, 1, 0.0, projections, 1))
    finish_product(gram, out)


@local_kernel
def _add_rows(total: Values, rows: Values, chosen: Columns, factors: Values) -> None:
    """total += Σ factors[i] · rows[i] over the chosen i. Four at a time, it is bound by reading them."""
    last = len(chosen) - 1
    for start in range(0, len(chosen), 4):
        i, j, k, m = (
            chosen[start],
            chosen[min(start + 1, last)],
            chosen[min(start + 2, last)],
            chosen[min(start + 3, last)],
        )
        a, b, c, d = rows[i], rows[j], rows[k], rows[m]
        p, q, r, s = (
            factors[i],
            factors[j] * (start < last),
            factors[k] * (start + 1 < last),
            factors[m] * (start + 2 < last),
        )
        for n in range(len(total)):
            total[n] += p * a[n] + q * b[n] + r * c[n] + s * d[n]


@local_kernel
def start_product(gram: Gram) -> None:
    """Begin A @ v for a v that ``add_to_product`` gives entry by entry. No other call may come between."""
    for place in range(len(gram.product)):
        gram.product[place] = 0
    for row in range(gram.state[0].waiting):
        gram.projections[row] = 0


@local_kernel
def add_to_product(gram: Gram, column: int, value: Any) -> float:
    """Returns a bound on what ``product`` still lacks in any entry k, in units of √A_kk."""
    state, product = gram.state[0], gram.product
    old = gram.place_of[column]
    if old >= state.front:
        product[old], product[state.front] = product[state.front], product[old]
    place = _place_in_front(gram, np.uint64(column))
    if state.folded:
        gram.places[state.unadded], gram.packed[place] = place, value
        state.unadded += 1
        state.unadded_size += modulus(value) * math.sqrt(abs(gram.matrix[place, place].real))
        if state.unadded == 4:
            _add_unadded(gram)
    squared_norm = 0.0
    for row in range(state.waiting):
        gram.projections[row] += gram.block[row, place].conjugate() * value
        squared_norm += inner(gram.projections[row], gram.projections[row])
    return float(state.unadded_size + math.sqrt(squared_norm))


@local_kernel
def lacking_part(gram: Gram, column: int) -> Any:
    """(A @ v)[column] is this plus ``product[place_of[column]]``, for the entries of v so far."""
    place, total = np.uint64(gram.place_of[column]), gram.product.dtype.type(0)
    for other in gram.places[: gram.state[0].unadded]:
        total += gram.matrix[other, place] * gram.packed[other]
    for row in range(gram.state[0].waiting):
        total += gram.block[row, place] * gram.projections[row]
    return total


@local_kernel
def _add_unadded(gram: Gram) -> None:
    state = gram.state[0]
    _add_rows(gram.product, gram.matrix, gram.places[: state.unadded], gram.packed)
    state.unadded, state.unadded_size = 0, 0.0


@local_kernel
def finish_product(gram: Gram, out: Values) -> None:
    width, stride = gram.matrix.shape
    waiting = gram.state[0].waiting
    if gram.state[0].unadded:
        _add_unadded(gram)
    if out.itemsize == 8 and waiting * width <= _MOST_ENTRIES_BY_HAND:
        for row in range(waiting):
            gram.places[row] = row
        _add_rows(gram.product, gram.block, gram.places[:waiting], gram.projections)
    elif waiting:
        gemv((PLAIN, width, waiting, 1.0, gram.block, stride, gram.projections, 1, 1.0, gram.product, 1))
    for column in range(width):
        out[column] = gram.product[np.uint64(gram.place_of[column])]


@local_kernel
def fold(gram: Gram) -> None:
    """Move the waiting rows into the matrix."""
    state = gram.state[0]
    if not state.waiting:
        return
    _shrink_front(gram)
    matrix = gram.matrix
    width, stride = matrix.shape
    waiting, keep = state.waiting, 1.0 if state.folded else 0.0
    if state.in_panels:
        for start in range(0, width, _PANEL):
            rows, panel, length = gram.block[0, start:], matrix[start, start:], width - start
            gemm(
                (
                    PLAIN,
                    ADJOINT,
                    length,
                    min(_PANEL, length),
                    waiting,
                    1.0,
                    rows,
                    stride,
                    rows,
                    stride,
                    keep,
                    panel,
                    stride,
                )
            )
    else:
        herk((LOWER, PLAIN, width, waiting, 1.0, gram.block, stride, keep, matrix, stride))
    for i in range(state.front):
        for j in range(i):
            matrix[i, j] = matrix[j, i].conjugate()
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
def _place_in_front(gram: Gram, column: np.uint64) -> np.uint64:
    state = gram.state[0]
    if gram.place_of[column] >= state.front:
        state.front += 1
        _swap(gram, state.front - 1, gram.place_of[column])
    place = np.uint64(gram.place_of[column])
    gram.used[place] = True
    return place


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
