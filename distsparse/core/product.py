"""Products of a Gram matrix with a sparse vector, given whole or entry by entry."""

from typing import Any

import numpy as np

from distsparse.arrays import Columns, Values
from distsparse.core.blas import PLAIN, gemv
from distsparse.core.gram import Gram, place_in_front
from distsparse.core.kernels import LINE_OF_DOUBLES, local_kernel, short_local_kernel
from distsparse.core.lanes import add_scaled, inner_product

# Up to here a product is faster without BLAS, which cannot skip zeros. Beyond, BLAS may have threads.
_MOST_BYTES_BY_HAND = 1 << 20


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
    state, packed, places, product = gram.state[0], gram.packed, gram.places, gram.product
    count = 0
    for column in support:
        if vector[column] != 0:
            place = place_in_front(gram, column)
            places[np.uint64(count)], packed[place] = place, vector[column]
            count += 1

    width, stride = gram.matrix.shape
    front = state.front
    for row in range(state.waiting):
        gram.projections[row] = inner_product(gram.block[row], packed, front)
    product[:] = 0
    if state.folded and (3 * count < front or count * product.nbytes <= _MOST_BYTES_BY_HAND):
        add_rows(product, gram.matrix, places[:count], packed)
    elif state.folded:
        gemv((PLAIN, width, front, 1.0, gram.matrix, stride, packed, 1, 1.0, product, 1))
    packed[:front] = 0
    finish_product(gram, out)


@short_local_kernel
def add_rows(total: Values, rows: Values, chosen: Columns, factors: Values) -> None:
    """total += Σ factors[i] · rows[i] over the chosen i. Four at a time, it is bound by reading them."""
    spare = len(chosen) % 4
    for i in chosen[:spare]:
        add_scaled(total, (rows[i],), (factors[i],), len(total))
    for start in range(spare, len(chosen), 4):
        i, j, k, m = chosen[start], chosen[start + 1], chosen[start + 2], chosen[start + 3]
        four = (factors[i], factors[j], factors[k], factors[m])
        add_scaled(total, (rows[i], rows[j], rows[k], rows[m]), four, len(total))


@local_kernel
def start_product(gram: Gram) -> None:
    """Begin A @ v for a v that ``add_to_product`` gives entry by entry. No other call may come between."""
    state, across = gram.state[0], gram.across
    for row in range(state.transposed, state.waiting):
        if row % LINE_OF_DOUBLES == 0:
            across[:, row : row + LINE_OF_DOUBLES] = 0
        waiting_row = gram.block[row]
        for column in range(len(across)):
            across[column, row] = waiting_row[np.uint64(gram.place_of[column])].conjugate()
    state.transposed = state.waiting
    gram.product[:] = 0
    gram.projections[:] = 0


@short_local_kernel
def add_to_product(gram: Gram, column: int, value: Any) -> None:
    state, product = gram.state[0], gram.product
    old = gram.place_of[column]
    if old >= state.front:
        product[old], product[state.front] = product[state.front], product[old]
    place = place_in_front(gram, np.uint64(column))
    add_scaled(gram.projections, (gram.across[column],), (value,), state.waiting)
    if state.folded:
        add_scaled(product, (gram.matrix[place],), (value,), len(product))


@short_local_kernel
def product_so_far(gram: Gram, column: int) -> Any:
    """(A @ v)[column], for the entries of v so far."""
    folded_part = gram.product[np.uint64(gram.place_of[column])]
    return folded_part + inner_product(gram.across[column], gram.projections, gram.state[0].waiting)


@local_kernel
def finish_product(gram: Gram, out: Values) -> None:
    """Add the waiting rows' part, and put the entries back in the columns' order."""
    waiting, product, place_of = gram.state[0].waiting, gram.product, gram.place_of
    for row in range(waiting):
        gram.places[row] = row
    add_rows(product, gram.block, gram.places[:waiting], gram.projections)
    for column in range(len(place_of)):
        out[column] = product[np.uint64(place_of[column])]
