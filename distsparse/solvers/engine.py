"""A batch of instants as one compiled state machine.

``resume`` takes the batch block by block (blocks.py). It lets each of a block's instants go on until that needs
a sum over the sensors (instant.py), returns the length of their joint message, and goes on from there when it
is called again. A sensor alone is the network of size one: its message already is the sum, so the same code runs
on without returning. Its blocks have one instant each, since it has no sums to save.
"""

from distsparse.base.batch import Batch
from distsparse.core.certificate import explained, objective
from distsparse.core.moments import add_row, ageing_over, dot, forget, limit_scale, number_of, refresh_gradient
from distsparse.core.problem import Problem, residual
from distsparse.jit.kernels import kernel, long_kernel
from distsparse.jit.simd import prefetch
from distsparse.solvers import blocks, curvature, spans, stopping
from distsparse.solvers.instant import WAITS, advance
from distsparse.solvers.results import Results
from distsparse.solvers.state import FINISHED, NO_SWEEPS, POOL, Engine, Instant

DONE, PAUSED = 0, -1  # what ``resume`` returns when it has no message, beside RESPOND and ADAPT of instant.py
_WORK_BETWEEN_PAUSES = 1 << 29  # in units of about K² a sweep or a row; Python notices Ctrl-C at a pause


def resume(engine: Engine, batch: Batch, results: Results) -> int:
    """Work through the batch until the engine needs Python.

    Return how many numbers of ``messages[incoming]`` to sum before the next call, or DONE, PAUSED, RESPOND or ADAPT.
    """
    state = engine.state[0]
    work = 0
    unit = len(engine.instants[0].problem.coef) ** 2 + 1024
    while work < _WORK_BETWEEN_PAUSES:
        if state.size == 0:
            if state.position >= state.at_least:
                return DONE
            work += unit * _begin_block(engine, batch, results)
            if state.method == NO_SWEEPS:
                state.position = state.position + 1
                state.size = 0
                continue
        if state.sharing and state.turn == 0:
            _read_curvature(engine)
        while state.turn < state.size:
            instant = engine.instants[state.turn]
            if state.turn + 1 < state.size and engine.instants[state.turn + 1].state[0].stage != FINISHED:
                blocks.prefetch_instant(engine.instants[state.turn + 1])
            request = advance(engine, instant)
            if request != WAITS:
                return request
            if state.turn > 0 and instant.state[0].stage == FINISHED and blocks.must_be_redone(instant):
                state.size = state.turn  # this instant will be the first of the next block
                state.was_cut = True
            state.turn += 1
        if state.sharing:
            _write_curvature(engine)
        length = state.length
        state.length = 0
        state.turn = 0
        state.incoming, state.outgoing = state.outgoing, len(engine.messages) - 1 - state.outgoing
        work += unit
        if length == 0:
            _finish_block(engine, batch, results)
        elif state.return_for_sums:
            return int(length)
    return PAUSED


@kernel
def _begin_block(engine: Engine, batch: Batch, results: Results) -> int:
    """Give each of the next block's instants its rows, and return the number of those rows."""
    state, first = engine.state[0], engine.instants[0]
    state.size = blocks.next_size(engine, batch)
    state.was_cut = state.has_shared = False
    spans.plan(engine)
    _predict(first.problem, batch, results, state.position, first.moments.state[0].centred)
    number = state.instants
    for turn in range(state.size):
        instant = engine.instants[turn]
        if turn + 1 < state.size:
            blocks.prefetch_instant(engine.instants[turn + 1])
        before = number
        if state.ages:
            number = number_of(batch, state.position + turn, before)
        if turn == 0:
            state.instants, state.taken = number, state.taken + state.ages
        if turn == 1:
            limit_scale(first.moments)
            refresh_gradient(first.moments, first.problem.coef)  # otherwise each copy would have to do it
        if turn > 0:
            blocks.look_ahead(instant, engine.instants[turn - 1])
        if state.forgetting < 1 and number > before:
            forget(instant.moments, _ageing(engine, number - before))
        for row in range(batch.bounds[state.position + turn], batch.bounds[state.position + turn + 1]):
            add_row(instant.moments, batch, row, instant.problem.coef)
        _start_instant(instant, number)

    end = batch.bounds[state.position + state.size]
    if end < len(batch.features):
        prefetch(batch.features[end])
    if state.position < len(results.coef):
        prefetch(results.coef[state.position])
    return int(end - batch.bounds[state.position])


@kernel
def _ageing(engine: Engine, instants: int) -> float:
    """Return the factor by which the old rows' weights shrink over this many instants.

    While no sensor has rows, the moments fade together, which changes nothing until they underflow. So ageing stops
    before that.

    Only a block's first instant can get that far: see ``next_size``.
    """
    state = engine.state[0]
    weight = engine.instants[0].problem.state[0].weight
    ageing = float(state.forgetting) if instants == 1 else ageing_over(instants, state.forgetting)
    if state.method == NO_SWEEPS or state.size > 1:
        return ageing
    if weight <= blocks.FAINTEST_WEIGHT:
        return 1.0
    return float(max(ageing, 0.5 * blocks.FAINTEST_WEIGHT / weight)) if instants > 1 and state.forgetting else ageing


@kernel
def _start_instant(instant: Instant, number: int) -> None:
    state = instant.state[0]
    state.stage = POOL
    state.number = number
    state.start = 0
    state.recentred = state.verified = False
    stopping.start_instant(instant.progress)


@kernel
def _predict(before: Problem, batch: Batch, results: Results, position: int, centred: bool) -> None:
    """Predict the rows of the instant at this position, with the estimate of the instant before."""
    intercept = _intercept(before, centred)
    for row in range(batch.bounds[position], batch.bounds[position + 1]):
        results.prediction[row] = dot(batch.features[row], before.coef) + intercept


@kernel
def _intercept(problem: Problem, centred: bool) -> complex:
    return 0 - residual(problem, problem.mean) if centred else 0.0  # −x could give −0, and 0 − x cannot


@long_kernel
def _write_curvature(engine: Engine) -> None:
    state = engine.state[0]
    state.share_start = state.length
    if state.span:
        state.length += spans.write_triangles(engine.messages[state.outgoing, state.length :], engine)
        return
    sharer = engine.instants[state.sharer]
    # The room must not depend on the messages' length, which may differ from one sensor to the next.
    message = engine.messages[state.outgoing, state.length : state.length + engine.curvature.state[0].room]
    state.length += curvature.write_rows(message, engine.curvature, sharer.aggregation, sharer.moments)


@long_kernel
def _read_curvature(engine: Engine) -> None:
    state = engine.state[0]
    summed = engine.messages[state.incoming, state.share_start :]
    if state.span:
        spans.read_triangles(summed, engine)
        state.sharing = False
        return
    sharer = engine.instants[state.sharer]
    state.sharing = not curvature.read_rows(summed, engine.curvature, sharer.aggregation, sharer.problem)


@kernel
def _finish_block(engine: Engine, batch: Batch, results: Results) -> None:
    state, first = engine.state[0], engine.instants[0]
    for turn in range(state.size):
        if turn > 0:
            before = engine.instants[turn - 1].problem
            _predict(before, batch, results, state.position + turn, first.moments.state[0].centred)
        _write_results(engine, engine.instants[turn], results, state.position + turn)
    if state.longest_block > 1:
        blocks.adapt_size(engine)
    if state.size > 1:
        blocks.adopt(first, engine.instants[state.size - 1])
    state.instants, state.taken = engine.instants[state.size - 1].state[0].number, state.taken + state.size - 1
    state.position += state.size
    results.finished[0] = state.position
    state.size = 0


@kernel
def _write_results(engine: Engine, instant: Instant, results: Results, position: int) -> None:
    state, problem, progress = engine.state[0], instant.problem, instant.progress[0]
    if len(results.coef):
        for k in range(results.coef.shape[1]):
            results.coef[position, k] = problem.coef[k]
    results.intercept[position] = state.intercept = _intercept(problem, instant.moments.state[0].centred)
    results.objective[position] = state.objective = objective(problem) if problem.state[0].weight > 0 else 0.0
    results.gap[position] = progress.gap
    results.sweeps[position] = progress.sweeps
    results.explained[position] = state.explained = explained(problem)
    results.rows[position] = problem.state[0].rows
    state.sweeps += progress.sweeps
    state.stagnations += progress.stagnant and progress.gap > progress.tol
