"""One memory: moments that forget at one rate, with the square-root lasso and the refit last made of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Values
from distsparse.base.batch import Batch
from distsparse.core.moments import RunningMoments, add_row, forget, limit_scale, new_moments
from distsparse.jit.kernels import Scalars, aligned_zeros, inner, local_kernel, new_scalars, short_local_kernel
from distsparse.solvers.tuned import working_set
from distsparse.solvers.tuned.working_set import WorkingSet, new_working_set


class Memory(NamedTuple):
    moments: RunningMoments
    working: WorkingSet
    lasso: Values  # the coefficients, then −1
    refit: Values
    intercepts: Values  # the lasso's intercept, then the refit's
    spread: Reals  # scratch: √squares with its floor, and 0 for a column that does not vary
    scores: Reals  # scratch
    state: Scalars


def most_columns(n_features: int) -> int:
    """Return how many columns a working set can hold."""
    return min(n_features, max(512, n_features // 2))


def new_memory(forgetting: float, n_features: int, dtype: DTypeLike, centred: bool) -> Memory:
    width = n_features + 1
    state = new_scalars(
        forgetting=float,
        new_rows=np.int64,  # counts the rows since this memory was last solved
        expected_error=float,  # the mean square on new rows that its last solve promised
        boost=float,  # multiplies the penalty, so that the support fits the rows and the working set
        kept=np.int64,  # counts the refit's nonzeros
        needed=np.int64,  # room is made for this many columns: ``kept``, or more while the lasso is far better
        mean_square=float,  # the lasso's mean squared residual, times the stored weight
    )
    state["forgetting"] = forgetting
    state["boost"] = 1.0
    memory = Memory(
        moments=new_moments(width, dtype, centred, short_lived=False),
        working=new_working_set(most_columns(n_features), width, dtype),
        lasso=aligned_zeros(width, dtype),
        refit=aligned_zeros(width, dtype),
        intercepts=np.zeros(2, dtype),
        spread=np.zeros(width),
        scores=np.zeros(width),
        state=state,
    )
    memory.lasso[-1] = -1
    return memory


@local_kernel
def age(memory: Memory) -> None:
    moments = memory.moments
    before = moments.state[0].scale
    forget(moments, memory.state[0].forgetting)
    limit_scale(moments)
    if moments.state[0].scale > before or moments.state[0].weight == 0:
        working_set.read_again(memory.working, moments)


@local_kernel
def learn_row(memory: Memory, batch: Batch, number: int) -> None:
    """Add the batch's row of this number to the memory. The row's weight must not be negligible."""
    add_row(memory.moments, batch, number, memory.lasso)
    working_set.follow_row(memory.working, memory.moments.row)
    memory.state[0].new_rows += 1


@local_kernel
def leverage(moments: RunningMoments, features: Values) -> float:
    """Return the largest share by which this row would raise a column's scatter, among the columns that have varied."""
    largest = 0.0
    for k in range(len(features)):
        deviation = (features[k] - moments.last_row[k]) - moments.offset[k]
        if inner(deviation, deviation) > largest * moments.squares[k] and moments.squares[k] > 0:
            largest = inner(deviation, deviation) / moments.squares[k]
    return float(largest / moments.state[0].scale)


@short_local_kernel
def effective_rows(moments: RunningMoments) -> float:
    own = moments.state[0]
    return float((own.scale * own.weight) ** 2 / own.squared_weight) if own.weight else 0.0
