"""Products of a Gram matrix with a sparse vector, given whole or entry by entry."""

from typing import Any

import numpy as np

from distsparse.base.arrays import UnsignedIndices, Values
from distsparse.core.gram import Gram, move_to_front
from distsparse.jit.blas import PLAIN, gemv
from distsparse.jit.kernels import DOUBLES_PER_CACHE_LINE, local_kernel, set_all, short_local_kernel, view_kernel
from distsparse.jit.simd import add_scaled, inner_product

# A product that reads at most this much is faster in our own loops, which skip zeros. A larger one gains
# from BLAS's threads.
_MOST_BYTES_WITHOUT_BLAS = 1 << 20
_SHORT_ROW, _LONG_ROW = 1500, 6000  # bytes


@local_kernel
def multiply(gram: Gram, vector: Values, out: Values) -> None:
    """Set ``out`` to A @ vector, in time proportional to the vector's nonzeros."""
    multiply_within(gram, vector, nonzero_columns(gram, vector), out, False)


@view_kernel
def nonzero_columns(gram: Gram, vector: Values) -> UnsignedIndices:
    """Return the indices of the vector's nonzeros, in scratch space that is valid until the next call."""
    count = 0
    for column in range(len(vector)):
        gram.support[count] = column
        count += vector[column] != 0
    return gram.support[:count]


@local_kernel
def add_outer_products(rows: Values, vector: Values, out: Values) -> None:
    """Add Σ u (uᴴ vector) over the rows u to ``out``. All three arrays must be padded to whole cache lines."""
    width = len(vector)
    spare = len(rows) % 4
    for i in range(spare):
        add_scaled(out, (rows[i],), (inner_product(rows[i], vector, width),), width)
    for i in range(spare, len(rows), 4):  # four at a time, so that ``out`` is read and written less often
        a, b, c, d = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        first = inner_product(a, vector, width), inner_product(b, vector, width)
        last = inner_product(c, vector, width), inner_product(d, vector, width)
        add_scaled(out, (a, b, c, d), first + last, width)


@local_kernel
def multiply_within(gram: Gram, vector: Values, support: UnsignedIndices, out: Values, front_only: bool) -> None:
    """Set ``out`` to A @ vector, for a vector that is zero outside ``support``.

    With ``front_only``, only the entries of the columns in the Gram matrix's front are computed, and the rest are zero.
    """
    state, packed, slots = gram.state[0], gram.packed, gram.slots
    count = 0
    for column in support:
        if vector[column] != 0:
            slot = move_to_front(gram, column)
            slots[np.uint64(count)], packed[slot] = slot, vector[column]
            count += 1

    front = state.front
    stride = len(packed)
    wanted = front if front_only else len(gram.matrix)
    for row in range(state.waiting):
        gram.projections[row] = inner_product(gram.buffer[row], packed, front)
    set_all(gram.product[:wanted], 0)
    if state.folded and (3 * count < front or count * wanted * packed.itemsize <= _MOST_BYTES_WITHOUT_BLAS):
        _add_rows(gram.product[:wanted], gram.matrix, slots[:count], packed)
    elif state.folded:
        gemv((PLAIN, wanted, front, 1.0, gram.matrix, stride, packed, 1, 1.0, gram.product, 1))
    set_all(packed[:front], 0)
    if not front_only:
        finish_product(gram, out)
        return
    _add_waiting_rows(gram, front)
    set_all(out, 0)
    for i in range(front):
        out[np.uint64(gram.column_at[i])] = gram.product[i]


@short_local_kernel
def _add_rows(total: Values, rows: Values, chosen: UnsignedIndices, factors: Values) -> None:
    """Add Σ factors[i] · rows[i] over the chosen i to ``total``, up to the end of its last cache line."""
    done = 0
    count = len(total)
    while len(chosen) - done >= 8 and _rows_at_once(total) == 8:
        eight_rows = _four(rows, chosen, done) + _four(rows, chosen, done + 4)
        add_scaled(total, eight_rows, _four(factors, chosen, done) + _four(factors, chosen, done + 4), count)
        done += 8
    while len(chosen) - done >= 4:
        add_scaled(total, _four(rows, chosen, done), _four(factors, chosen, done), count)
        done += 4
    for i in chosen[done:]:
        add_scaled(total, (rows[i],), (factors[i],), count)


@short_local_kernel
def _four(values: Values, chosen: UnsignedIndices, start: int) -> tuple[Any, ...]:
    return values[chosen[start]], values[chosen[start + 1]], values[chosen[start + 2]], values[chosen[start + 3]]


@short_local_kernel
def _rows_at_once(total: Values) -> int:
    """Return how many matrix rows to read in one pass.

    Long rows do not fit the nearest caches, and reading several at once hides the memory's latency.
    """
    size = len(total) * total.itemsize
    return 1 if size < _SHORT_ROW else 4 if size < _LONG_ROW else 8


@local_kernel
def start_product(gram: Gram) -> None:
    """Begin A @ v for a v that ``add_to_product`` gives entry by entry. No other call may come between."""
    state, buffer_by_column = gram.state[0], gram.buffer_by_column
    for row in range(state.transposed, state.waiting):
        if row % DOUBLES_PER_CACHE_LINE == 0:
            for column in range(len(buffer_by_column)):
                set_all(buffer_by_column[column, row : row + DOUBLES_PER_CACHE_LINE], 0)
        waiting_row = gram.buffer[row]
        for column in range(len(buffer_by_column)):
            buffer_by_column[column, row] = waiting_row[np.uint64(gram.slot_of[column])].conjugate()
    state.transposed = state.waiting
    set_all(gram.product, 0)
    set_all(gram.projections, 0)


@short_local_kernel
def add_to_product(gram: Gram, column: int, value: Any) -> int:
    """Give v one more entry. Its matrix row is deferred until several can be read at once.

    Return how many entries are deferred now.
    """
    state, product = gram.state[0], gram.product
    old = gram.slot_of[column]
    if old >= state.front:
        product[old], product[state.front] = product[state.front], product[old]
    slot = move_to_front(gram, np.uint64(column))
    add_scaled(gram.projections, (gram.buffer_by_column[column],), (value,), state.waiting)
    if state.folded:
        gram.slots[np.uint64(state.deferred)], gram.packed[slot] = slot, value
        state.deferred += 1
        if state.deferred == _rows_at_once(product):
            _add_deferred(gram)
    return int(state.deferred)


@short_local_kernel
def product_so_far(gram: Gram, column: int) -> Any:
    """Return (A @ v)[column] for the entries of v so far, less what ``deferred_part`` returns."""
    folded_part = gram.product[np.uint64(gram.slot_of[column])]
    return folded_part + inner_product(gram.buffer_by_column[column], gram.projections, gram.state[0].waiting)


@short_local_kernel
def deferred_part(gram: Gram, column: int) -> Any:
    slot = np.uint64(gram.slot_of[column])
    total = gram.product.dtype.type(0)
    for other in gram.slots[: gram.state[0].deferred]:
        total += gram.matrix[other, slot] * gram.packed[other]
    return total


@short_local_kernel
def _add_deferred(gram: Gram) -> None:
    slots = gram.slots[: gram.state[0].deferred]
    _add_rows(gram.product, gram.matrix, slots, gram.packed)
    for slot in slots:
        gram.packed[slot] = 0
    gram.state[0].deferred = 0


@local_kernel
def finish_product(gram: Gram, out: Values) -> None:
    """Add the deferred and the waiting rows, and put the entries back in the columns' order."""
    product, slot_of = gram.product, gram.slot_of
    _add_deferred(gram)
    _add_waiting_rows(gram, len(slot_of))
    for column in range(len(slot_of)):
        out[column] = product[np.uint64(slot_of[column])]


@short_local_kernel
def _add_waiting_rows(gram: Gram, wanted: int) -> None:
    waiting = gram.state[0].waiting
    for row in range(waiting):
        gram.slots[row] = row
    _add_rows(gram.product[:wanted], gram.buffer, gram.slots[:waiting], gram.projections)
