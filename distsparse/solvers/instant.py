"""Solving one instant, as a state machine that pauses wherever it needs a sum over the sensors.

    POOL ⇒ POOLED → JUDGE → PROPOSE → MULTIPLY ⇒ STEP → JUDGE → … → FINISHED      (⇒ is a sum)

POOL and POOLED are phase 1, which sums the variances and the gradient. MULTIPLY and STEP are phase 2, which sums the
Gram matrix's product with a direction. Anything that makes the gradient stale goes back to POOL. Solvers differ only
in the next estimate that they propose.
"""

from distsparse.base.arrays import Reals
from distsparse.core import aggregation, screening
from distsparse.core.moments import expire_gradient, follow_move, multiply_moments
from distsparse.core.penalty import level_at
from distsparse.core.problem import active_columns
from distsparse.core.product import finish_product
from distsparse.jit.kernels import kernel
from distsparse.solvers import coordinate, curvature, joint_response, parallel, stopping
from distsparse.solvers.state import (
    COORDINATE,
    FINISHED,
    JUDGE,
    MULTIPLY,
    OUTSIDE,
    PARALLEL,
    POOL,
    POOLED,
    PROPOSE,
    STEP,
    Engine,
    Instant,
)

# ``advance`` returns one of these. The last two ask Python for what needs LAPACK, which keeps this quick to compile.
WAITS, RESPOND, ADAPT = 0, -2, -3


@kernel
def advance(engine: Engine, instant: Instant) -> int:
    """Go on until the instant has added its part to the next message, has to wait, or has finished."""
    shared, state = engine.state[0], instant.state[0]
    summed = engine.messages[shared.incoming, state.start :]
    message = engine.messages[shared.outgoing, shared.length :]
    length = 0
    while not length:
        stage = state.stage
        if stage == POOL:
            level = level_at(instant.problem, state.number) if shared.leader else 0.0
            length = aggregation.write_moments(message, instant.aggregation, instant.moments, instant.problem, level)
            state.stage = POOLED
        elif stage == POOLED:
            state.stage = _take_moments(engine, instant, summed)
            is_due = instant.problem.state[0].adaptive and state.number >= shared.next_adaptation
            if is_due and state.stage != POOL and state.stage != FINISHED:
                state.stage = POOL
                return ADAPT
        elif stage == JUDGE:
            state.stage = _judge(engine, instant)
        elif stage == PROPOSE and not shared.sharing:
            state.stage = MULTIPLY
            state.may_widen = True
            if shared.method == OUTSIDE:
                return RESPOND
            state.may_widen = _propose(engine, instant)
        elif stage == MULTIPLY:
            parallel.set_direction(instant.sweep, instant.problem, state.may_widen)
            _multiply(engine, instant)
            length = aggregation.write_product(message, instant.aggregation, instant.moments, instant.sweep.direction)
            state.stage = STEP
        elif stage == STEP:
            state.stage = _step(engine, instant, summed)
        else:  # it has finished, or waits for the new curvature
            return WAITS
    state.start = shared.length
    shared.length += length
    return WAITS


@kernel
def _take_moments(engine: Engine, instant: Instant, summed: Reals) -> int:
    state, progress = instant.state[0], instant.progress[0]
    precise = aggregation.read_moments(summed, instant.aggregation, instant.moments, instant.problem)
    if instant.problem.state[0].weight == 0:  # no row counts, so the estimate stands
        progress.gap, progress.gap_is_bound = 0.0, True
        return FINISHED
    if not precise and not state.recentred:
        state.recentred = True
        return POOL
    if parallel.drop_constant_columns(instant.problem) or _needs_fresh_gradient(engine, instant):
        expire_gradient(instant.moments)
        return POOL
    # The paper's algorithm sweeps once whatever the gap, so it need not know it yet.
    return PROPOSE if progress.sweeps == 0 and progress.max_sweeps == 1 else JUDGE


@kernel
def _judge(engine: Engine, instant: Instant) -> int:
    shared, state = engine.state[0], instant.state[0]
    if stopping.is_finished(instant.progress, instant.problem):
        if state.verified or not shared.exact:
            return FINISHED
        parallel.drop_fading_entries(instant.problem)
        expire_gradient(instant.moments)
        state.verified = True
        return POOL
    if shared.span and not shared.has_shared:  # the spans' triangles are summed before any sweep
        shared.sharing = shared.has_shared = True
    # An instant that looks ahead starts further from its optimum, so its second sweep is no sign of correlation.
    usual_sweeps = 2 if instant.moments.state[0].is_ahead else 1
    if instant.progress[0].sweeps >= usual_sweeps and shared.method == PARALLEL and not shared.sharing:
        # A block shares once at most: its instants' sweeps add up so fast that it would be due again at once.
        may_share = not shared.span and not (shared.has_shared and shared.size > 1)
        if may_share and curvature.is_due(engine.curvature):
            _start_sharing(engine)
        else:
            engine.curvature.state[0].extra_sweeps += 1
    return PROPOSE


@kernel
def _start_sharing(engine: Engine) -> None:
    """Begin to sum the curvature, from the block's middle instant, since that is the nearest to all the others."""
    shared = engine.state[0]
    has_rows = engine.instants[shared.size // 2].problem.state[0].weight > 0
    shared.sharer = shared.size // 2 if has_rows else shared.turn
    sharer = engine.instants[shared.sharer]
    curvature.start_sharing(engine.curvature, sharer.moments, sharer.problem)
    shared.sharing = shared.has_shared = True


@kernel
def _propose(engine: Engine, instant: Instant) -> bool:
    """Set the response, and return whether it may be nonzero outside the active columns."""
    problem, progress, response = instant.problem, instant.progress[0], instant.sweep.response
    shared = engine.state[0]
    if shared.method == COORDINATE:
        coordinate.respond(problem, instant.moments, response)
        return True
    if engine.curvature.state[0].known and progress.max_sweeps > 1:
        # Solve the model a little further than the gap has to fall, but no further than it is worth.
        # It is worth less to an instant that looks ahead, unless H is from that very instant.
        smallest = 0.03 if instant.moments.state[0].is_ahead and shared.span != 1 else 1e-3
        reduction = min(max(0.1 * progress.tol / progress.gap, smallest), 0.3) if progress.gap > 0 else 1.0
        sweeps = 0 if shared.exact else progress.sweeps  # no rows arrive, so H does not age
        span = shared.turn // shared.span if shared.span else joint_response.WHOLE_BLOCK
        return joint_response.respond_jointly(engine.curvature, span, problem, response, reduction, sweeps)
    parallel.respond(instant.sweep, problem)
    return not problem.state[0].kkt_holds


@kernel
def _multiply(engine: Engine, instant: Instant) -> None:
    state, moments, direction = instant.state[0], instant.moments, instant.sweep.direction
    state.screened = _may_screen(engine, instant) and (
        moments.state[0].staleness > 0 or screening.begin(moments, instant.problem, direction)
    )
    if engine.state[0].method == COORDINATE:
        finish_product(moments.gram, instant.aggregation.product)
    else:
        multiply_moments(
            moments, direction, active_columns(instant.problem), instant.aggregation.product, state.screened
        )


@kernel
def _may_screen(engine: Engine, instant: Instant) -> bool:
    shared = engine.state[0]
    return bool(instant.aggregation.state[0].alone and shared.method == PARALLEL and not shared.exact)


@kernel
def _needs_fresh_gradient(engine: Engine, instant: Instant) -> bool:
    """Return whether a screened gradient must be recomputed.

    Call this whenever the problem has changed, since it also sets ``kkt_holds``.
    """
    screening.check_kkt(instant.moments, instant.problem)
    may_stay_stale = instant.problem.state[0].kkt_holds and _may_screen(engine, instant)
    return bool(instant.moments.state[0].staleness > 0 and not may_stay_stale)


@kernel
def _step(engine: Engine, instant: Instant, summed: Reals) -> int:
    moments, problem, sweep, progress = instant.moments, instant.problem, instant.sweep, instant.progress[0]
    progress.late = summed[aggregation.LATE] != 0
    aggregation.read_product(summed, instant.aggregation, moments, problem, sweep.direction, sweep.product)
    method = engine.state[0].method
    step = parallel.step_size(sweep, problem) if method == PARALLEL else 1.0
    # A solver outside the engine may have a state of its own that moves while the estimate does not.
    progress.stagnant = not parallel.advance(sweep, problem, step) and method != OUTSIDE
    follow_move(moments, instant.aggregation.product, step)
    if instant.state[0].screened:
        screening.note_move(moments, problem, sweep.direction, instant.aggregation.product, step)
    progress.sweeps += 1
    instant.state[0].verified = False
    # Sweeps only descend, so after the first none can end above the objective at zero.
    if method == PARALLEL and progress.sweeps == 1 and parallel.reset_if_worse_than_zero(problem):
        expire_gradient(moments)
        progress.stagnant = False
        return POOL
    if _needs_fresh_gradient(engine, instant):
        expire_gradient(moments)
        return POOL
    return JUDGE
