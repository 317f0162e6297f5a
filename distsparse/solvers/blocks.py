"""Blocks: solving several instants side by side, so that they share each sum over the sensors.

An instant's lasso depends only on its moments. So where the rows of the next instants are already there, each of
those instants can start from the block's first estimate, and be solved and certified on its own.

Only the first instant changes the sensor's state at once. The others look ahead on copies, and the last is
adopted when all have finished. So a block can be cut short, or dropped after a fault, with no row to take back.

A block's size follows from the sweeps that earlier ones took, which all sensors know alike, and never from a
clock. So a run on files repeats, and a resumed one ends where an uninterrupted one would.
"""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import Any

from numpy.typing import NDArray

from distsparse.base.batch import Batch
from distsparse.core import moments as own
from distsparse.core.problem import Problem
from distsparse.jit.kernels import DOUBLES_PER_CACHE_LINE, aligned_zeros, copy_into, kernel, long_kernel, set_all
from distsparse.jit.simd import prefetch
from distsparse.settings import Settings
from distsparse.solvers import spans
from distsparse.solvers.curvature import with_spans
from distsparse.solvers.state import Engine, Instant, new_messages

# While the whole network is silent, ageing changes nothing in the normalised problem. Below this weight
# the old rows will not count beside a new one either, so ageing stops, and nothing underflows.
FAINTEST_WEIGHT = 1e-40

# Every product reads the block's rows so far. This many numbers of them stay in a processor's cache.
_CELLS = 1 << 14
_SHORTEST_LIMIT, _LONGEST_LIMIT = 8, 256
# Whatever those allow, a block's rows must fit in little memory, and its message in one frame of a transport.
_MOST_CELLS, _MOST_COLUMNS = 1 << 21, 1 << 17
_FEW_SWEEPS = 8


def longest_block(settings: Settings, n_features: int, rows_per_instant: int) -> int:
    """Return the most instants in a block. It is 1 where a result depends on the instant before, or on the clock."""
    if settings.needs_lockstep:
        return 1
    width = n_features + 1
    cells = rows_per_instant * width
    worthwhile = min(max(_CELLS // cells, _SHORTEST_LIMIT), _LONGEST_LIMIT)
    return max(min(worthwhile, _MOST_CELLS // cells, _MOST_COLUMNS // width), 1)


def with_room(engine: Engine, size: int, rows: int) -> Engine:
    """Return an engine that can hold a block of ``size`` instants, with ``rows`` rows in those that look ahead."""
    first = engine.instants[0]
    rows_ahead = engine.instants[-1].moments.rows_ahead
    if size <= len(engine.instants) and rows <= len(rows_ahead):
        return engine
    count = max(size, len(engine.instants)) - 1
    # Growing makes every instant anew, so it leaves room for twice the rows. Unused rows take no memory.
    rows_ahead = aligned_zeros((max(2 * rows, count, len(rows_ahead)), rows_ahead.shape[1]), rows_ahead.dtype)
    parts = (
        _copies(first.moments, count, gram=first.moments.gram, rows_ahead=rows_ahead),
        _copies(first.problem, count, evidence=first.problem.evidence, factors=first.problem.factors),
        _copies(first.aggregation, count),
        _copies(first.sweep, count),
        _rows_like(first.progress, count),
        _rows_like(first.state, count),
    )
    curvature = with_spans(engine.curvature, 1 + count)
    messages = new_messages(first.problem, curvature, 1 + count)
    return engine._replace(instants=(first, *map(Instant, *parts)), curvature=curvature, messages=messages)


def _copies(state: Any, count: int, **shared: object) -> Iterator[Any]:
    """Make ``count`` copies of a NamedTuple of vectors. All have the same object in each of the ``shared`` fields."""
    fields = state._asdict().items()
    return map(type(state), *(repeat(shared[n]) if n in shared else _rows_like(field, count) for n, field in fields))


def _rows_like(vector: NDArray[Any], count: int) -> NDArray[Any]:
    """Return ``count`` copies of a vector, each padded to whole cache lines.

    They lie together in one array, because they are read one after another.
    """
    is_scalars = vector.dtype.names is not None
    lines = math.ceil(len(vector) / DOUBLES_PER_CACHE_LINE)
    length = 1 if is_scalars else lines * DOUBLES_PER_CACHE_LINE
    rows = aligned_zeros((count, length), vector.dtype)[:, : len(vector)]
    rows[:] = vector
    return rows


@kernel
def next_size(engine: Engine, batch: Batch) -> int:
    """Return how many of the batch's instants the next block has."""
    state, problem = engine.state[0], engine.instants[0].problem.state[0]
    # While there are few rows, each moves the optimum far. So a block at most doubles the instants so far.
    size = min(min(state.block_size, state.longest_block), min(len(batch.bounds) - 1 - state.position, state.instants))
    if size <= 1:
        return 1
    number = state.instants
    ageing = 1.0
    for count in range(size):
        before, number = number, own.number_of(batch, state.position + count, number)
        if problem.adaptive and number >= state.next_adaptation:
            return max(count, 1)  # the instant that refreshes the penalty's weights is a block by itself
        if 0 < state.forgetting < 1:
            # Instants that look ahead cannot rescale the shared Gram matrix, or know that ageing has stopped.
            ageing *= own.ageing_over(number - before, state.forgetting)
            if ageing < own.SMALLEST_SCALE or problem.weight * ageing <= FAINTEST_WEIGHT:
                return max(count, 1)
    return int(size)


@kernel
def must_be_redone(instant: Instant) -> bool:
    """Return whether the result of a finished instant that looks ahead depends on where it started."""
    progress = instant.progress[0]
    return bool(progress.gap > progress.tol or instant.problem.state[0].weight == 0)


@kernel
def adapt_size(engine: Engine) -> None:
    """Choose the next block's size from the sweeps of the block that has just finished.

    Doubling the size halves the sums, as long as the instants still take few sweeps. Where they take many,
    shorter spans are tried before a shorter block.
    """
    state, first = engine.state[0], engine.instants[0].progress[0]
    most = total = 0
    for turn in range(state.size):
        most = max(most, engine.instants[turn].progress[0].sweeps)
        total += engine.instants[turn].progress[0].sweeps
    has_shorter_spans = spans.adapt_length(engine, most, total / state.size)
    # The first instant started from its predecessor's optimum, so it shows what the data need without blocks.
    few = max(_FEW_SWEEPS, 2 * first.sweeps)
    if state.was_cut or (most > 2 * few and not has_shorter_spans):
        state.block_size = max(state.size // 2, 1)
    elif most <= (2 * few if state.span else few) and 2 * most <= first.max_sweeps:
        state.block_size = min(max(state.block_size, 2 * state.size), state.longest_block)


@long_kernel
def prefetch_instant(instant: Instant) -> None:
    """Ask the processor for an instant's vectors all at once, shortly before they are used.

    Where sensors share a core, each sum drives the block out of the cache. Waiting for one vector after another would
    then take longer than the arithmetic.
    """
    moments, problem, aggregation, sweep = instant.moments, instant.problem, instant.aggregation, instant.sweep
    for values in (moments.gradient, moments.last_row, moments.offset, aggregation.own_mean, aggregation.product):
        prefetch(values)
    for values in (problem.coef, problem.gradient, problem.mean, sweep.response, sweep.direction, sweep.product):
        prefetch(values)
    for reals in (moments.squares, problem.variance, problem.weights, problem.ridge):
        prefetch(reals)
    prefetch(problem.active)
    prefetch(moments.state)
    prefetch(problem.state)
    prefetch(aggregation.state)
    prefetch(instant.progress)


@long_kernel
def look_ahead(instant: Instant, before: Instant) -> None:
    """Start ``instant`` as a copy of the one before, which has its rows and has not yet been swept."""
    own.look_ahead(instant.moments, before.moments)
    _copy_estimate(instant, before)


@long_kernel
def adopt(first: Instant, last: Instant) -> None:
    """Make the block's last instant the sensor's own state."""
    own.catch_up(first.moments, last.moments)
    _copy_estimate(first, last)
    _copy_phase_1(first.problem, last.problem)


@long_kernel
def _copy_estimate(target: Instant, source: Instant) -> None:
    problem, given = target.problem, source.problem
    copy_into(problem.coef, given.coef)
    copy_into(problem.mean, given.mean)
    copy_into(problem.active[: given.state[0].n_active], given.active)
    problem.state[0] = given.state[0]
    target.progress[0] = source.progress[0]
    problem.state[0].uniform_weight = -1  # the weights have not been copied
    set_all(target.sweep.response, 0)
    set_all(target.sweep.direction, 0)


@kernel
def _copy_phase_1(problem: Problem, given: Problem) -> None:
    """Copy the pooled vectors that the next instant computes anew, but that a report or the regret may read first."""
    copy_into(problem.variance, given.variance)
    copy_into(problem.gradient, given.gradient)
    copy_into(problem.ridge, given.ridge)
    copy_into(problem.weights, given.weights)
