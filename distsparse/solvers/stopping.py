"""When an instant's sweeps end. Every input is a pooled value, so all sensors decide alike."""

import math

import numpy as np

from distsparse.core.certificate import gap, gap_is_bound, objective, objective_at_zero
from distsparse.core.problem import Problem
from distsparse.jit.kernels import Scalars, kernel, new_scalars

# Sweeps have stagnated when this many in a row neither cut the gap by 1% nor close 0.1% of it in the
# objective. The gap alone would not do: it can stay level for long while the objective falls.
_PATIENCE = 1000
_GAP_PROGRESS, _OBJECTIVE_PROGRESS, _OBJECTIVE_ROUNDING = 1e-2, 1e-3, 1e-14


def new_progress() -> Scalars:
    return new_scalars(
        tol=float,
        max_sweeps=np.int64,
        sweeps=np.int64,  # counts this instant's sweeps
        gap=float,
        gap_is_bound=np.bool_,
        late=np.bool_,  # some sensor has used up the time budget
        stagnant=np.bool_,
        # These hold the sweep, gap and objective from when the gap or the objective last fell noticeably.
        marked_sweep=np.int64,
        marked_gap=float,
        marked_objective=float,
    )


@kernel
def start_instant(progress: Scalars) -> None:
    state = progress[0]
    state.sweeps = state.marked_sweep = 0
    state.late = state.stagnant = False
    state.marked_gap = state.marked_objective = math.inf


@kernel
def is_finished(progress: Scalars, problem: Problem) -> bool:
    """Compute the present estimate's gap, and say whether to stop at it."""
    state = progress[0]
    state.gap, state.gap_is_bound = gap(problem), gap_is_bound(problem)
    if state.sweeps == 0:
        return False
    if state.gap <= state.tol or state.sweeps >= state.max_sweeps or state.late or state.stagnant:
        return True

    value = objective(problem) / objective_at_zero(problem)
    needed = max(_OBJECTIVE_PROGRESS * state.gap, _OBJECTIVE_ROUNDING)
    if state.gap < (1 - _GAP_PROGRESS) * state.marked_gap or value < state.marked_objective - needed:
        state.marked_sweep = state.sweeps
        state.marked_gap = min(state.gap, state.marked_gap)
        state.marked_objective = min(value, state.marked_objective)
    state.stagnant = state.sweeps - state.marked_sweep >= _PATIENCE
    return bool(state.stagnant)
