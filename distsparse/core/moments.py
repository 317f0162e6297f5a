"""One sensor's own weighted moments.

The target is treated as one more column, whose coefficient is always −1. One Gram matrix then holds
G, b and κ, and its product with the coefficients holds both G x − b and bᴴx − κ.

With an intercept the moments are centred on the sensor's own mean by Welford's update, which loses no
digits to an offset; aggregation.py moves them to the pooled mean. All sums are stored divided by ``scale``,
so forgetting is one multiplication.

The moments of a later instant in a block are *ahead* (solvers/blocks.py). They have vectors of their own, but
share the sensor's Gram matrix and leave it unchanged: the rows since then are kept beside it, in ``rows_ahead``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, UnsignedIndices, Values
from distsparse.base.batch import Batch
from distsparse.core.gram import Gram, append, clear, flushed, new_gram, rescale
from distsparse.core.product import add_outer_products, multiply_within, nonzero_columns
from distsparse.jit.kernels import (
    Scalars,
    aligned_zeros,
    copy_into,
    inner,
    kernel,
    local_kernel,
    long_kernel,
    modulus,
    new_scalars,
    padded,
    scaled,
    set_all,
    short_local_kernel,
)

SMALLEST_SCALE = 1e-30
NEGLIGIBLE_WEIGHT = 1e-100
_NEGLIGIBLE_OFFSET = 1e-100
_MOVES_BETWEEN_REFRESHES = 128
_FAINT = 1e-12  # a new row is faint if its weight is below this share of the earlier rows'


class RunningMoments(NamedTuple):
    gram: Gram
    squares: Reals  # the Gram matrix's diagonal
    gradient: Values  # the Gram matrix times the coefficients
    # The mean is last_row + offset. Keeping the two apart gives a constant column a variance of exactly zero.
    last_row: Values
    offset: Values
    row: Values  # scratch
    rows_ahead: Values  # a block's rows, conjugated; this instant has those from first_ahead to end_ahead
    state: Scalars


def new_moments(width: int, dtype: DTypeLike, centred: bool, short_lived: bool) -> RunningMoments:
    state = new_scalars(
        rows=np.int64,
        scale=float,
        weight=float,  # Σ w, divided by scale
        squared_weight=float,  # Σ w², not divided by scale
        moves_left=np.int64,  # after this many more updates the gradient is recomputed, to remove their rounding
        staleness=float,  # bounds the gradient's error outside the Gram matrix's front: see screening.py
        centred=np.bool_,
        is_ahead=np.bool_,
        forgot_gram=np.bool_,  # the shared Gram matrix no longer counts for these moments
        first_ahead=np.int64,
        end_ahead=np.int64,
    )
    state["scale"] = 1.0
    state["centred"] = centred
    return RunningMoments(
        gram=new_gram(width, dtype, short_lived),
        squares=aligned_zeros(width, float),
        gradient=aligned_zeros(width, dtype),
        last_row=aligned_zeros(width, dtype),
        offset=aligned_zeros(width, dtype),
        row=aligned_zeros(width, dtype),
        rows_ahead=aligned_zeros((0, padded(width)), dtype),
        state=state,
    )


@local_kernel
def dot(left: Values, right: Values) -> Any:
    """Return Σ left_k · right_k, without conjugation, over the length of ``left``."""
    total = left.dtype.type(0)
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@local_kernel
def add_row(moments: RunningMoments, batch: Batch, number: int, coef: Values) -> None:
    """Learn the row of ``batch`` that has this number."""
    state = moments.state[0]
    features = batch.features[number]
    row_weight = batch.weights[number] if len(batch.weights) else 1.0
    state.rows += 1
    if row_weight < NEGLIGIBLE_WEIGHT:
        return
    if not state.is_ahead:
        limit_scale(moments)
    row = moments.row
    for k in range(len(features)):
        row[k] = features[k]
    row[len(features)] = batch.targets[number]

    weight = row_weight / state.scale
    if state.centred:
        root = math.sqrt(weight * centre(row, moments.last_row, moments.offset, state.weight, weight))
    else:
        root = math.sqrt(weight)
    state.weight += weight
    state.squared_weight += row_weight * row_weight

    residual = scaled(dot(row, coef), root)
    for k in range(len(row)):
        value = scaled(row[k], root)
        row[k] = value
        moments.squares[k] += inner(value, value)
        moments.gradient[k] += value.conjugate() * residual
    if state.is_ahead:
        _conjugate(moments.rows_ahead[state.end_ahead], row)
        state.end_ahead += 1
    else:
        append(moments.gram, row)


@kernel
def number_of(batch: Batch, position: int, before: int) -> int:
    """Return the number of the batch's instant at this position, which comes after the instant numbered ``before``."""
    return int(batch.stamps[position]) if len(batch.stamps) else before + 1


@long_kernel
def ageing_over(instants: int, forgetting: float) -> float:
    """Return forgetting^instants by repeated squaring, because pow would not give all sensors the same bits."""
    total = 1.0
    while instants:
        total = total * forgetting if instants & 1 else total
        forgetting = forgetting * forgetting
        instants = instants >> 1
    return total


@local_kernel
def forget(moments: RunningMoments, factor: float) -> None:
    """Multiply the weight of every row so far by ``factor``."""
    state = moments.state[0]
    if state.weight == 0:
        return
    state.scale *= factor
    state.squared_weight *= factor * factor
    if state.scale * state.weight < NEGLIGIBLE_WEIGHT:
        if state.is_ahead:
            state.forgot_gram = True
            state.first_ahead = state.end_ahead
        else:
            clear(moments.gram)
        set_all(moments.squares, 0)
        set_all(moments.gradient, 0)
        state.scale, state.weight, state.squared_weight, state.staleness = 1.0, 0.0, 0.0, 0.0


@local_kernel
def follow_move(moments: RunningMoments, product: Values, step: float) -> None:
    """Update the gradient after the coefficients have moved by step · Δ. ``product`` is the Gram matrix times Δ."""
    for k in range(len(product)):
        moments.gradient[k] += scaled(product[k], step)
    moments.state[0].moves_left -= 1


@local_kernel
def expire_gradient(moments: RunningMoments) -> None:
    """Have the gradient recomputed: the coefficients changed without ``follow_move``, or it must be exact."""
    moments.state[0].moves_left = 0


@local_kernel
def refresh_gradient(moments: RunningMoments, coef: Values) -> None:
    """Recompute the gradient if it is due."""
    state = moments.state[0]
    if state.moves_left <= 0:
        multiply_moments(moments, coef, nonzero_columns(moments.gram, coef), moments.gradient, False)
        state.moves_left = _MOVES_BETWEEN_REFRESHES
        state.staleness = 0.0
        moments.gram.state[0].pinned = False


@short_local_kernel
def multiply_moments(
    moments: RunningMoments, vector: Values, support: UnsignedIndices, out: Values, front_only: bool
) -> None:
    """Set ``out`` to the stored Gram matrix times a vector that is zero outside ``support``."""
    state = moments.state[0]
    if state.forgot_gram:
        set_all(out, 0)
    else:
        multiply_within(moments.gram, vector, support, out, front_only)
    if state.is_ahead:
        add_outer_products(moments.rows_ahead[state.first_ahead : state.end_ahead], vector, out)


@local_kernel
def look_ahead(ahead: RunningMoments, before: RunningMoments) -> None:
    """Start the moments ``ahead`` as a copy of those of the instant ``before``."""
    _copy_vectors(ahead, before)
    ahead.state[0].is_ahead = True


@local_kernel
def catch_up(moments: RunningMoments, ahead: RunningMoments) -> None:
    """Bring the sensor's own ``moments`` to the state of those that were ``ahead`` of them."""
    reached = ahead.state[0]
    if reached.forgot_gram:
        clear(moments.gram)
    for number in range(reached.first_ahead, reached.end_ahead):
        _conjugate(moments.row, ahead.rows_ahead[number, : len(moments.row)])
        append(moments.gram, moments.row)
    _copy_vectors(moments, ahead)
    state = moments.state[0]
    state.is_ahead = False
    state.forgot_gram = False
    state.first_ahead = 0
    state.end_ahead = 0


@local_kernel
def _copy_vectors(target: RunningMoments, source: RunningMoments) -> None:
    copy_into(target.squares, source.squares)
    copy_into(target.gradient, source.gradient)
    copy_into(target.last_row, source.last_row)
    copy_into(target.offset, source.offset)
    target.state[0] = source.state[0]


@kernel
def _conjugate(out: Values, values: Values) -> None:
    for k in range(len(values)):
        out[k] = values[k].conjugate()


@kernel  # reordering these subtractions would bring the cancellation back
def centre(row: Values, last_row: Values, offset: Values, old_weight: float, weight: float) -> float:
    """Subtract the old mean from ``row``, and move the mean to include it. Return the old rows' share of weight."""
    old_share = old_weight / (old_weight + weight)
    if weight < _FAINT * old_weight:  # such a row may be so far off that the mean would lose its digits beside it
        for k in range(len(row)):
            row[k] = (row[k] - last_row[k]) - offset[k]
            offset[k] += scaled(row[k], weight / (old_weight + weight))
        return old_share
    for k in range(len(row)):
        deviation = (row[k] - last_row[k]) - offset[k]
        last_row[k] = row[k]
        offset[k] = scaled(deviation, -old_share)
        row[k] = deviation
    return old_share


@short_local_kernel
def limit_scale(moments: RunningMoments) -> None:
    """Keep new rows' stored weights, 1 / scale, far from overflow."""
    if moments.state[0].scale < SMALLEST_SCALE:
        _absorb_scale(moments)


@local_kernel
def _absorb_scale(moments: RunningMoments) -> None:
    """Multiply the stored sums by the running scale, and set that to 1."""
    state = moments.state[0]
    rescale(moments.gram, state.scale)
    for k in range(len(moments.squares)):
        moments.squares[k] = flushed(moments.squares[k], state.scale)
        if modulus(moments.offset[k]) < _NEGLIGIBLE_OFFSET:
            moments.offset[k] = 0
    state.weight *= state.scale
    state.scale = 1.0
    expire_gradient(moments)
