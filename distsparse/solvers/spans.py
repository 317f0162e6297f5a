"""Fresh curvature: a correlation matrix for each span of a block's instants.

With a short memory, G changes so much within a block that one shared matrix (curvature.py) is stale for most of its
instants, and the block takes as many sums as the slowest of them takes sweeps. The block is then divided into *spans*
of equal length. One sum after phase 1 carries a triangle of G for each span, from the instant in its middle.

The length follows from the sweeps of the blocks before, and never from a clock.
"""

import math

from distsparse.base.arrays import Reals, Values
from distsparse.core.aggregation import LATE, payload
from distsparse.core.gram import entry, fold
from distsparse.core.moments import RunningMoments
from distsparse.jit.kernels import copy_into, kernel, local_kernel, long_kernel, scaled
from distsparse.solvers import curvature
from distsparse.solvers.joint_response import TRUSTED_SWEEPS
from distsparse.solvers.state import Engine, Instant

_PHASE_1_VECTORS = 3


@kernel
def plan(engine: Engine) -> None:
    """Set the length of the spans of the block that begins. It is 0 if the block has no spans."""
    state = engine.state[0]
    most = curvature.most_spans(len(engine.curvature.correlation))
    length = max(state.next_span, _parts(state.size, most)) if state.next_span > 0 and most else state.size
    state.span = length if length < state.size else 0


@kernel
def adapt_length(engine: Engine, most_sweeps: int, mean_sweeps: float) -> bool:
    """Choose the spans' length from the sweeps of the block that has just finished. Return whether it has shrunk.

    The whole block waits for each sweep of its slowest instant. So each of those beyond the first few is worth one
    vector an instant in triangles, but all of them no more than the block's other traffic. Shorter spans need fewer
    sweeps, so the length goes only half of the way, on a logarithmic scale, to the one that costs that much.
    """
    state, width = engine.state[0], len(engine.curvature.correlation)
    most = curvature.most_spans(width)
    if not most or state.forgetting == 1:  # without forgetting G soon settles, and until then spans only cost bytes
        state.next_span = 0
        return False
    if state.size == 1:
        return False
    length = state.span if state.span else state.size
    worth = min(float(most_sweeps - TRUSTED_SWEEPS), _PHASE_1_VECTORS + mean_sweeps)
    wanted = min(int(math.sqrt(length * (width / 2) / worth)), 2 * length) if worth > 0 else 2 * length
    wanted = max(wanted, _parts(state.size, most))
    state.next_span = wanted if wanted < state.size else 0
    return bool(wanted < length)


@kernel
def _parts(total: int, part: int) -> int:
    """Return total / part, rounded up."""
    return (total + part - 1) // part


@kernel
def _middle(engine: Engine, span: int) -> Instant:
    """Return the instant whose Gram matrix stands for this span."""
    state = engine.state[0]
    return engine.instants[int(min(span * state.span + state.span // 2, state.last_turn))]


@local_kernel
def write_triangles(message: Reals, engine: Engine) -> int:
    """Write this sensor's part of W · G for each span, without the diagonal, and return the message's length."""
    state, first = engine.state[0], engine.instants[0]
    width = len(engine.curvature.correlation)
    entries = width * (width - 1) // 2
    state.last_turn = state.size - 1  # the block may be cut short before the triangles are read
    state.spans = _parts(state.size, state.span)
    message[LATE] = 0.0
    out = payload(message, first.aggregation, LATE + 1, state.spans * entries)
    # The instants share their earlier rows, so each span adds only its own to a running sum. That borrows the room
    # of the first span's matrix, which is not read before the triangles have been summed.
    running = engine.curvature.of_spans[0]
    fold(first.moments.gram)
    added = 0
    for span in range(state.spans):
        instant = _middle(engine, span)
        own = instant.moments.state[0]
        if span == 0 or (own.forgot_gram and own.first_ahead >= added):
            _restart(running, instant.moments)
            added = own.first_ahead
        for number in range(added, own.end_ahead):
            row = instant.moments.rows_ahead[number]
            for k in range(width):
                stored, factor = running[k], row[k].conjugate()
                for other in range(k):
                    stored[other] += row[other] * factor
        added = own.end_ahead
        own_mean, scale, start = instant.aggregation.own_mean, own.scale, span * entries
        for k in range(width):
            stored, part, between = running[k], out[start : start + k], scaled(own_mean[k], own.weight)
            for other in range(k):
                part[other] = scaled(stored[other] + own_mean[other].conjugate() * between, scale)
            start += k
    return int(LATE + 1 + len(out) * first.aggregation.state[0].parts)


@local_kernel
def _restart(running: Values, moments: RunningMoments) -> None:
    """Set the running sum to the part of these moments that is from before the block."""
    for k in range(len(running)):
        for other in range(k):
            running[k, other] = 0.0 if moments.state[0].forgot_gram else entry(moments.gram, other, k)


@long_kernel
def read_triangles(message: Reals, engine: Engine) -> None:
    """Take in the summed triangles. The last one also becomes the shared curvature, for the blocks to come."""
    state, shared = engine.state[0], engine.curvature
    width = len(shared.correlation)
    entries = width * (width - 1) // 2
    summed = payload(message, engine.instants[0].aggregation, LATE + 1, state.spans * entries)
    for span in range(state.spans):
        problem, units = _middle(engine, span).problem, shared.units_of_spans[span]
        curvature.set_units(units, problem)
        curvature.fill_rows(shared.of_spans[span], summed[span * entries :], units, problem, 0, width)
    for k in range(width):
        copy_into(shared.correlation[k], shared.of_spans[state.spans - 1, k])
    copy_into(shared.units, shared.units_of_spans[state.spans - 1])
    curvature.mark_as_new(shared)
