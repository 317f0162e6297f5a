"""These kernels turn each sensor's own moments into the pooled problem, by sums of flat float64 messages.

A ``write_*`` kernel fills the start of ``message`` and returns its length. Once the network has summed it in place,
the matching ``read_*`` kernel takes it in. Phase 1 gives the variances and the gradient, and phase 2 the product of G
with a direction Δ. The message of phase 1 is laid out as

    header | d(G_n) | G_n x − b_n | the columns' sums, if the sensors' means can differ

Its sums are unnormalised and taken about the last pooled mean, which every sensor knows. The mean has
usually moved little since, so subtracting the rest afterwards costs no digits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Values
from distsparse.core.gram import entry
from distsparse.core.moments import RunningMoments, dot, refresh_gradient
from distsparse.core.penalty import apply_penalty
from distsparse.core.problem import Problem, active_columns, residual
from distsparse.jit.kernels import (
    EPSILON,
    Scalars,
    aligned_zeros,
    inner,
    kernel,
    local_kernel,
    modulus,
    new_scalars,
    scaled,
    set_all,
    view_kernel,
)

# Every message starts with a vote: nonzero if some sensor has used up the instant's time budget.
LATE = 0
_WEIGHT, _SQUARED_WEIGHT, _ROWS, _LEVEL, _HEADER = range(1, 6)

# These are ratios of a variance to its mean's squared move. Below the first it has lost six digits and phase 1
# is worth repeating; below the second nothing but rounding is left of it.
_IMPRECISE, _ROUNDING_ONLY = 1e-6, 1e-12
SMALLEST_VARIANCE = 1e-150


class Aggregation(NamedTuple):
    own_mean: Values  # this sensor's mean, less the pooled one
    product: Values  # this sensor's stored Gram matrix times the last direction
    state: Scalars


def new_aggregation(width: int, dtype: DTypeLike, centred: bool, alone: bool) -> Aggregation:
    state = new_scalars(parts=np.int64, means_differ=np.bool_, alone=np.bool_)
    state[0] = np.dtype(dtype).itemsize // 8, centred and not alone, alone  # a complex number has two parts
    return Aggregation(aligned_zeros(width, dtype), aligned_zeros(width, dtype), state)


def longest_message(width: int, dtype: DTypeLike) -> int:
    """Return the length in doubles of phase 1's message, which is longer than phase 2's."""
    return _HEADER + width + 2 * width * np.dtype(dtype).itemsize // 8


@view_kernel
def payload(message: Reals, aggregation: Aggregation, start: int, count: int) -> Values:
    """Return a view of ``count`` numbers of the data's type, from position ``start`` of the message."""
    return message[start : start + count * aggregation.state[0].parts].view(aggregation.product.dtype)


@kernel
def _sections(message: Reals, aggregation: Aggregation) -> tuple[Reals, Values, Values]:
    width = len(aggregation.product)
    vectors = payload(message, aggregation, _HEADER + width, 2 * width)
    return message[_HEADER : _HEADER + width], vectors[:width], vectors[width:]


@kernel
def write_moments(
    message: Reals, aggregation: Aggregation, moments: RunningMoments, problem: Problem, level: float
) -> int:
    """Write this sensor's part of phase 1. ``level`` is the penalty's level on one sensor, and zero on the others."""
    refresh_gradient(moments, problem.coef)
    own = moments.state[0]
    scale, weight = own.scale, own.scale * own.weight
    message[LATE] = 0.0
    message[_ROWS] = own.rows
    message[_LEVEL] = level
    message[_WEIGHT], message[_SQUARED_WEIGHT] = weight, own.squared_weight
    squares, gradient, sums = _sections(message, aggregation)
    width = len(squares)
    if not aggregation.state[0].alone:  # a sensor alone reads these straight from its moments
        for k in range(width):
            squares[k] = scale * moments.squares[k]
            gradient[k] = scaled(moments.gradient[k], scale)

    if aggregation.state[0].means_differ:
        own_mean = aggregation.own_mean
        for k in range(width):
            own_mean[k] = (moments.last_row[k] - problem.mean[k]) + moments.offset[k]
        mean_residual = residual(problem, own_mean)
        for k in range(width):
            sums[k] = scaled(own_mean[k], weight)
            squares[k] += inner(sums[k], own_mean[k])
            gradient[k] += sums[k].conjugate() * mean_residual
        return int(_HEADER + width * (1 + 2 * aggregation.state[0].parts))
    if own.centred and weight > 0:  # the sensor is alone, so its own mean is the pooled one
        for k in range(width):
            problem.mean[k] = moments.last_row[k] + moments.offset[k]
    return int(_HEADER + width * (1 + aggregation.state[0].parts))


@kernel
def read_moments(message: Reals, aggregation: Aggregation, moments: RunningMoments, problem: Problem) -> bool:
    """Take in phase 1. Return False if the mean moved so far that digits were lost; repeating it then helps."""
    state = problem.state[0]
    state.weight = message[_WEIGHT]
    state.rows = message[_ROWS]
    if state.weight == 0:
        return True
    state.effective_rows = state.weight * state.weight / message[_SQUARED_WEIGHT]
    squares, gradient, _ = _sections(message, aggregation)
    variance = problem.variance
    share = 1 / state.weight
    if aggregation.state[0].alone:  # the message was left empty, to save copying
        squares, gradient, share = moments.squares, moments.gradient, share * moments.state[0].scale
    for k in range(len(variance)):
        spread = squares[k] * share
        variance[k] = spread if spread > SMALLEST_VARIANCE else 0.0
        problem.gradient[k] = scaled(gradient[k], share)
    precise = _move_to_pooled_mean(message, aggregation, problem) if aggregation.state[0].means_differ else True

    if moments.state[0].centred:
        for k in range(len(variance)):
            # A variance as small as the rounding of the mean counts as zero.
            resolution = 16 * EPSILON * EPSILON * inner(problem.mean[k], problem.mean[k]) + SMALLEST_VARIANCE
            variance[k] = variance[k] if variance[k] > resolution else 0.0
    if variance[-1] == 0:  # there is nothing to explain, so no column is of use
        set_all(variance, 0)
    apply_penalty(problem, message[_LEVEL])
    return precise


def without_rounding(variance: Reals, mean: Values) -> Reals:
    """Return these variances. As in ``read_moments``, one as small as the rounding of its mean becomes zero."""
    return np.where(variance > 16 * (EPSILON * np.abs(mean)) ** 2 + SMALLEST_VARIANCE, variance, 0.0)


@kernel
def _move_to_pooled_mean(message: Reals, aggregation: Aggregation, problem: Problem) -> bool:
    """Re-centre the sums from the last pooled mean on the new one. Return whether they kept their digits."""
    _, _, move = _sections(message, aggregation)
    share = 1 / problem.state[0].weight
    for k in range(len(move)):
        move[k] = scaled(move[k], share)
    move_residual = residual(problem, move)
    imprecise = 0
    for k in range(len(move)):
        squared_move = inner(move[k], move[k])
        variance = problem.variance[k] - squared_move
        problem.variance[k] = variance if variance > _ROUNDING_ONLY * squared_move else 0.0
        problem.gradient[k] -= move[k].conjugate() * move_residual
        problem.mean[k] += move[k]
        aggregation.own_mean[k] -= move[k]
        # A move below the mean's last bit cannot be made, so repeating would gain nothing.
        moved = modulus(move[k]) > EPSILON * modulus(problem.mean[k])
        imprecise += moved & (variance < _IMPRECISE * squared_move)
    return imprecise == 0


@kernel
def write_product(message: Reals, aggregation: Aggregation, moments: RunningMoments, direction: Values) -> int:
    """Write this sensor's part of phase 2. The caller must have set ``aggregation.product``.

    The one vector G_n Δ replaces the two of Yang and colleagues, G_n x̂ and G_n x.
    """
    own = moments.state[0]
    message[LATE] = 0.0
    out = payload(message, aggregation, LATE + 1, len(direction))
    if not aggregation.state[0].alone:
        for k in range(len(out)):
            out[k] = scaled(aggregation.product[k], own.scale)
    if aggregation.state[0].means_differ:
        along_mean = scaled(dot(aggregation.own_mean, direction), own.scale * own.weight)
        for k in range(len(out)):
            out[k] += aggregation.own_mean[k].conjugate() * along_mean
    return int(LATE + 1 + len(out) * aggregation.state[0].parts)


@kernel
def read_product(
    message: Reals,
    aggregation: Aggregation,
    moments: RunningMoments,
    problem: Problem,
    direction: Values,
    product: Values,
) -> None:
    """Take in phase 2: set ``product`` to G Δ, with the ridge."""
    summed = payload(message, aggregation, LATE + 1, len(direction))
    share = 1 / problem.state[0].weight
    if aggregation.state[0].alone:
        summed, share = aggregation.product, share * moments.state[0].scale
    for k in range(len(product)):
        product[k] = scaled(summed[k], share)
    if problem.state[0].l2:
        for k in active_columns(problem):
            product[k] += scaled(direction[k], problem.ridge[k])


@local_kernel
def own_column(aggregation: Aggregation, moments: RunningMoments, column: int, out: Values) -> None:
    """Set ``out`` to the first entries of this sensor's part of W · G[:, column].

    No row may be waiting in the Gram matrix's buffer.
    """
    own, own_mean = moments.state[0], aggregation.own_mean
    between = scaled(own_mean[column], own.weight)
    for k in range(len(out)):
        out[k] = own_mean[k].conjugate() * between
    if not own.forgot_gram:
        for k in range(len(out)):
            out[k] += entry(moments.gram, k, column)
    for number in range(own.first_ahead, own.end_ahead):
        row = moments.rows_ahead[number]
        factor = row[column].conjugate()
        for k in range(len(out)):
            out[k] += row[k] * factor
    for k in range(len(out)):
        out[k] = scaled(out[k], own.scale)
