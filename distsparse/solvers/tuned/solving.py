"""Bringing a memory's lasso and refit up to date.

Everything is in the moments' stored units, in which the lasso's threshold for column k is
level · √(RSS · squares_k / n). That is the penalty "spice" with a level of its own: K/2n kept within 0.1 and 1, times
the share of the columns that the refit leaves out, times a boost while the lasso uses too many columns for its rows.
"""

import math
from typing import Any

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.core.aggregation import SMALLEST_VARIANCE
from distsparse.core.moments import RunningMoments, dot, expire_gradient, refresh_gradient
from distsparse.core.penalty import NOISE_FLOOR, soft_threshold
from distsparse.jit.kernels import EPSILON, inner, local_kernel, modulus, scaled, set_all, short_local_kernel
from distsparse.jit.simd import add_scaled
from distsparse.solvers.pruning import Pruning, prune
from distsparse.solvers.tuned import working_set
from distsparse.solvers.tuned.memory import Memory, effective_rows
from distsparse.solvers.tuned.mixture import NEARLY_EXACT

# A memory is solved again once the first share of its effective rows is new. It waits for the second share while it is
# in reserve, which means that a longer memory does better.
_NEW_SHARE, _NEW_SHARE_IN_RESERVE = 0.02, 0.06
# A memory is behind if its recent errors are this many times what it expected. Its new rows then hold much that it
# lacks, as when a narrow-band input moves to other frequencies, so it is solved after the share below.
_BEHIND, _NEW_SHARE_BEHIND = 1.5, 0.001
_SMALLEST_LEVEL = 0.1  # neither of the level's first two factors falls below this
_SUPPORT_SHARE = 0.9  # the support is kept below this share of the effective rows
# A column that has been still for a while is penalised by this share of its variance in the longest memory.
_VARIANCE_FLOOR = 0.1
_NEAR_THRESHOLD = 0.8  # a zero column stays in the working set down to this share of its threshold
# Sweeps end once one changes the fit by this share of the estimate's own statistical error.
_SWEEP_TOLERANCE = 1e-3
# What a memory that is behind lacks lies where its old rows were weak, and there each sweep moves little.
_SWEEP_TOLERANCE_BEHIND = 1e-6
_MORE_SWEEPS_BEHIND = 80
_CLEARLY_BETTER = 0.7  # the refit gets room for all the lasso's columns if the lasso has below this share of its error
_FINEST_RESOLUTION = 1e-5  # with a finer one, the ridge would be lost in the moments' rounding
_ALL_NEW = 0.9  # a memory's rows count as all new from this share on
_DENSE_SHARE = 0.3  # a thorough refit starts from all columns if the working set has this share of them
_USUAL_COLUMNS = 256  # a working set holds more only if the refit keeps many, or many new rows share the cost
_REFIT_WORK = 30  # the refit takes m candidates where m³ is this many times K for each new row; more in ``fit``


@local_kernel
def solve_if_due(
    memory: Memory, longest: RunningMoments, pruning: Pruning, is_in_reserve: bool, error: float, overlap: float
) -> None:
    """Solve the memory's lasso and refit again if enough of its rows are new.

    ``error`` is the recent mean squared error of the better of its two models. ``overlap`` rows share one error.
    """
    state = memory.state[0]
    moments = memory.moments
    rows = effective_rows(memory.moments)
    is_behind = not is_in_reserve and error > _BEHIND * state.expected_error
    new_share = _NEW_SHARE_BEHIND if is_behind else _NEW_SHARE_IN_RESERVE if is_in_reserve else _NEW_SHARE
    if not rows or state.new_rows < new_share * rows:
        return
    working_set.take_waiting_rows(memory.working)
    _set_spread(memory, longest)
    if memory.spread[-1] > 0:
        _solve_lasso(memory, rows, rows / overlap, is_behind)
        _refit(memory, pruning, rows, error)
        free_share = max(1 - memory.working.state[0].size / rows, 1 - _SUPPORT_SHARE)  # for the error on new rows
        state.expected_error = (_noise(memory) / free_share) ** 2 / moments.state[0].weight
    else:  # the target has not varied
        set_all(memory.lasso[:-1], 0)
        set_all(memory.refit, 0)
        expire_gradient(moments)
    state.new_rows = 0
    if moments.state[0].centred:
        mean = moments.row
        for k in range(len(mean)):
            mean[k] = moments.last_row[k] + moments.offset[k]
        memory.intercepts[0] = mean[-1] - dot(mean[:-1], memory.lasso)
        memory.intercepts[1] = mean[-1] - dot(mean[:-1], memory.refit)


@local_kernel
def _set_spread(memory: Memory, longest: RunningMoments) -> None:
    moments = memory.moments
    weight = memory.moments.state[0].weight
    floor = _VARIANCE_FLOOR * weight / longest.state[0].weight if longest.state[0].weight else 0.0
    # A variance as small as the rounding of the mean counts as zero.
    rounding = 16 * EPSILON * EPSILON * weight if moments.state[0].centred else 0.0
    for k in range(len(memory.spread)):
        squares = moments.squares[k]
        varies = squares > rounding * inner(moments.last_row[k], moments.last_row[k]) + SMALLEST_VARIANCE * weight
        memory.spread[k] = math.sqrt(max(squares, floor * longest.squares[k])) if varies else 0.0


@local_kernel
def _solve_lasso(memory: Memory, rows: float, independent: float, is_behind: bool) -> None:
    """Improve the lasso from its last estimate, with work in proportion to the share of new rows.

    So one new row costs little, and the rows of ``fit``, which are all new, are solved fully. The penalty is set for
    ``independent`` rows, which is what the ``rows`` effective ones are worth.
    """
    state, moments = memory.state[0], memory.moments
    n_features = len(memory.lasso) - 1
    new_share = min(state.new_rows / rows, 1.0)
    capacity = _capacity(memory)
    most_nonzeros = _SUPPORT_SHARE * min(rows, capacity if capacity < n_features else math.inf)
    sparsity = max(1 - state.kept / n_features, _SMALLEST_LEVEL)  # where most columns matter, shrinking gains little
    crowding = min(max(n_features / (2 * independent), _SMALLEST_LEVEL), 1.0)
    has_settled = False
    for _ in range(1 + int(40 * new_share * new_share)):
        level = state.boost * crowding * sparsity / math.sqrt(independent)
        refresh_gradient(moments, memory.lasso)
        if not _admit_violators(memory, level) and has_settled:
            break
        has_settled = _descend(memory, level, rows, is_behind)
        if _release_zeros(memory) >= most_nonzeros:
            state.boost = min(1.1 * state.boost, math.sqrt(rows))
            has_settled = False
        elif state.boost > 1:
            state.boost = max(state.boost / 1.03, 1.0)
        expire_gradient(moments)


@short_local_kernel
def _capacity(memory: Memory) -> int:
    state = memory.state[0]
    return int(min(len(memory.working.columns) - 1, max(_USUAL_COLUMNS, max(3 * state.needed, state.new_rows))))


@short_local_kernel
def _noise(memory: Memory) -> float:
    return float(math.sqrt(max(memory.state[0].mean_square, NOISE_FLOOR * NOISE_FLOOR * memory.moments.squares[-1])))


@local_kernel
def _admit_violators(memory: Memory, level: float) -> int:
    """Add to the working set the columns that break their optimality condition most, and return how many."""
    working, gradient, scores = memory.working, memory.moments.gradient, memory.scores
    mean_square = 0.0
    for slot in range(working.state[0].size):
        mean_square += inner(memory.lasso[working.columns[slot]], gradient[working.columns[slot]])
    memory.state[0].mean_square = mean_square
    threshold = level * _noise(memory)
    size = working.state[0].size
    for k in range(len(scores)):
        is_open = (memory.spread[k] > 0) & (not working.has_column[k])
        scores[k] = modulus(gradient[k]) / memory.spread[k] if is_open else 0.0
    most = min(max(_capacity(memory) + 1 - size, 0), min(2 * memory.state[0].new_rows + 1, size + 16))
    for count in range(most):
        column = _take_largest(scores, threshold)
        if column < 0:
            return count
        working_set.add_column(working, memory.moments, column)
    return int(most)


@local_kernel
def _take_largest(scores: Reals, above: float) -> int:
    """Set the largest score to zero and return its index, or return −1 if no score is larger than ``above``."""
    best, largest = -1, above
    for k in range(len(scores)):
        if scores[k] > largest:
            best, largest = k, scores[k]
    if best >= 0:
        scores[best] = 0
    return best


@local_kernel
def _descend(memory: Memory, level: float, rows: float, is_behind: bool) -> bool:
    """Run cyclic coordinate descent on the working set, and return whether it has settled."""
    state, working, coef = memory.state[0], memory.working, memory.lasso
    size = working.state[0].size
    gradient = working.gradient
    set_all(gradient[size : size + 8], 0)
    for slot in range(size):
        gradient[slot] = memory.moments.gradient[working.columns[slot]]
    tolerance = _SWEEP_TOLERANCE_BEHIND if is_behind else _SWEEP_TOLERANCE
    for _ in range(min((_MORE_SWEEPS_BEHIND if is_behind else 2) + 2 * state.new_rows, 200)):
        noise = _noise(memory)
        moved = 0.0
        for slot in range(1, size):
            column, diagonal = working.columns[slot], working.matrix[slot, slot].real
            old, slope = coef[column], gradient[slot]
            working.thresholds[slot] = threshold = level * noise * memory.spread[column]
            new: Any = scaled(old, 0.0)
            if threshold > 0:
                new += scaled(soft_threshold(scaled(old, diagonal) - slope, threshold, False), 1 / diagonal)
            if new != old:
                change = new - old
                add_scaled(gradient, (working.matrix[slot],), (change,), size)
                coef[column] = new
                energy = diagonal * inner(change, change)
                state.mean_square += 2 * inner(change, slope) + energy
                moved += energy
        if moved * rows <= tolerance * size * noise * noise:
            return True
    return False


@local_kernel
def _release_zeros(memory: Memory) -> int:
    """Remove the lasso's zero columns from the working set, and return the number of nonzeros.

    A zero column stays if it may soon come back, or if the refit uses it.
    """
    working = memory.working
    nonzeros = 0
    has_room = working.state[0].size <= _capacity(memory) or _capacity(memory) + 1 == len(memory.lasso)
    for slot in range(working.state[0].size - 1, 0, -1):
        column = working.columns[slot]
        is_near = has_room and modulus(working.gradient[slot]) > _NEAR_THRESHOLD * working.thresholds[slot]
        if memory.lasso[column] != 0:
            nonzeros += 1
        elif not (memory.spread[column] > 0 and (is_near or memory.refit[column] != 0)):
            working_set.remove_slot(working, slot)
    return nonzeros


@local_kernel
def _refit(memory: Memory, pruning: Pruning, rows: float, error: float) -> None:
    """Compute the memory's refit, as finely as its errors call for.

    Collinear columns have large coefficients, and a ridge that is harmless beside noise would then cause most of a
    small residual. So the ridge shrinks with the recent mean squared ``error``. Where the rows are all new, as in
    ``fit``, none has been predicted, and the ridge follows the residual of a rougher refit instead.
    """
    state, moments = pruning.state[0], memory.moments
    are_new = memory.state[0].new_rows > _ALL_NEW * rows
    state.resolution = _resolution_for(error * moments.state[0].weight / moments.squares[-1])
    _refit_once(memory, pruning, rows, are_new or state.resolution < 1)
    while are_new and _resolution_for(state.unexplained) < state.resolution / 2:
        state.resolution = _resolution_for(state.unexplained)
        _refit_once(memory, pruning, rows, True)


@short_local_kernel
def _resolution_for(unexplained: float) -> float:
    return min(max(unexplained / NEARLY_EXACT, _FINEST_RESOLUTION), 1.0)


@local_kernel
def _refit_once(memory: Memory, pruning: Pruning, rows: float, is_thorough: bool) -> None:
    """Compute the memory's pruned least-squares refit.

    Pruning costs the cube of its columns, so it is given only those that it kept last time, and the lasso's strongest.
    If ``is_thorough``, and the lasso uses many of the columns, it is given all of them.
    """
    state, working = memory.state[0], memory.working
    width = len(memory.lasso)
    affordable = (max(_REFIT_WORK, width * state.new_rows / rows) * state.new_rows * width) ** (1 / 3)
    most = min(max(2 * state.needed + 8, affordable), _SUPPORT_SHARE * rows)
    # Among collinear columns the lasso misses some that a nearly exact fit needs, since each adds very little alone.
    is_dense = is_thorough and _DENSE_SHARE * width <= working.state[0].size
    takes_all = is_dense and width - 1 <= min(min(most, rows / 2), len(working.columns) - 1)
    for column in range(width - 1 if takes_all else 0):
        if memory.spread[column] > 0 and not working.has_column[column]:
            working_set.add_column(working, memory.moments, column)
    scores = memory.scores[: working.state[0].size]
    scores[0] = 0
    for slot in range(1, len(scores)):
        column = working.columns[slot]
        scores[slot] = modulus(memory.lasso[column]) * memory.spread[column]
        # A column that has all but stopped varying would get a wild coefficient.
        varies = 1e3 * memory.moments.squares[column] > memory.spread[column] ** 2
        if varies and (memory.refit[column] != 0 or (takes_all and memory.spread[column] > 0)):
            scores[slot] = math.inf
    size = 1
    pruning.columns[0] = 0
    while size <= most:
        strongest = _take_largest(scores, 0.0)
        if strongest < 0:
            break
        pruning.columns[size] = strongest
        size += 1
    for i in range(size):
        row = working.matrix[pruning.columns[i]]
        for j in range(size):
            pruning.matrix[i, j] = row[np.uint64(pruning.columns[j])].conjugate()
    pruning.state[0].size = size
    pruning.state[0].effective_rows = rows
    # The extended BIC asks more of a column than 2 ln K where rows are many and few columns matter.
    n_features = len(memory.lasso) - 1
    sparsity = n_features / max(state.kept, 1)
    pruning.state[0].threshold = max(1.0, math.log(max(n_features * n_features, rows * sparsity * sparsity)))
    prune(pruning)
    set_all(memory.refit, 0)
    state.kept = pruning.state[0].size - 1
    for i in range(1, state.kept + 1):
        memory.refit[working.columns[pruning.columns[i]]] = pruning.coef[i]
    # Generalised cross-validation estimates the lasso's and the refit's error on new rows.
    free_share = max(1 - len(scores) / rows, 0.0) / (1 - state.kept / rows)
    refit_error = pruning.state[0].unexplained * memory.moments.squares[-1] * free_share * free_share
    state.needed = len(scores) if _noise(memory) ** 2 < _CLEARLY_BETTER * refit_error else state.kept
