"""All memories, their mixture and its residuals, and the compiled loop that takes them through a batch."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Values
from distsparse.base.batch import Batch
from distsparse.core.moments import NEGLIGIBLE_WEIGHT, RunningMoments, dot, number_of
from distsparse.core.penalty import NOISE_FLOOR
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import Scalars, copy_into, kernel, local_kernel, modulus, new_scalars, scaled, set_all
from distsparse.settings import Tuning
from distsparse.solvers.pruning import Pruning, new_pruning
from distsparse.solvers.results import Results
from distsparse.solvers.tuned.memory import Memory, age, learn_row, leverage, most_columns, new_memory
from distsparse.solvers.tuned.mixture import (
    NEARLY_EXACT,
    Mixture,
    chosen_memory,
    leading_memory,
    mixed,
    new_mixture,
    reweigh,
    score,
)
from distsparse.solvers.tuned.overlap import rows_per_error
from distsparse.solvers.tuned.past import Past, add_entry, move_on_to, new_past
from distsparse.solvers.tuned.residuals import (
    FAST,
    FIRST_ROWS,
    OUTLIER,
    SLOW,
    Residuals,
    end_instant,
    half_width,
    judge,
    largest_error,
    new_residuals,
    stretch,
)
from distsparse.solvers.tuned.solving import solve_if_due

# ``shortest_leads`` is the share of about the last 300 instants at which the shortest memory had the least loss. Once
# it has passed KEEPS_LEADING it stays there, so that it does not matter when a caller looks.
_LEAD_STEP, KEEPS_LEADING = 1 / 300, 0.85
_STALE = 100.0  # beside a nearly exact model, the usual squared error is at most this many times its own
_WORK_BETWEEN_PAUSES = 1 << 27  # in units of about K² a row; Python notices Ctrl-C at a pause


class Tuner(NamedTuple):
    memories: tuple[Memory, ...]  # the longest memory comes first
    mixture: Mixture
    residuals: Residuals
    past: Past
    pruning: Pruning  # scratch
    state: Scalars

    @property
    def chosen(self) -> Memory:
        return self.memories[int(self.state["chosen"][0])]

    @property
    def models(self) -> Values:
        """Return a row for each memory's lasso and refit, with its coefficients and then its intercept."""
        pairs = (zip((one.lasso, one.refit), one.intercepts, strict=True) for one in self.memories)
        return np.array([np.append(coef[:-1], intercept) for pair in pairs for coef, intercept in pair])


def new_tuner(tuning: Tuning, n_features: int, dtype: DTypeLike, centred: bool, horizon: int = 1) -> Tuner:
    return Tuner(
        memories=tuple(new_memory(forgetting, n_features, dtype, centred) for forgetting in tuning.memories),
        mixture=new_mixture(2 * len(tuning.memories), dtype),
        residuals=new_residuals(tuning.coverage, tuning.robust, tuning.memories[0], horizon),
        past=new_past(horizon, 2 * len(tuning.memories), n_features, dtype),
        pruning=new_pruning(most_columns(n_features), n_features, dtype),
        state=new_scalars(instants=np.int64, taken=np.int64, rows=np.int64, chosen=np.int64, shortest_leads=float),
    )


def results_for(
    batch: Batch, n_features: int, dtype: np.dtype[np.generic], keep_path: bool, keep_estimates: bool = False
) -> Results:
    results = Results.for_batch(batch, n_features, dtype, keep_path)
    results.sweeps[:] = 0
    results.gap[:] = results.objective[:] = results.explained[:] = np.nan
    rows = len(batch.targets)
    return results._replace(
        half_width=np.empty(rows),
        outlier=np.zeros(rows, np.bool_),
        forgetting=np.empty(batch.instants),
        outliers=np.empty(batch.instants, np.int64),
        coverage=np.empty(batch.instants),
        mixture=np.empty((batch.instants if keep_estimates else 0, n_features + 1), dtype),
        next_width=np.empty(batch.instants if keep_estimates else 0),
    )


def advance(tuner: Tuner, batch: Batch, results: Results, end: int) -> None:
    """Learn the instants from ``results.finished`` up to ``end``. Each owner must have a place among the streaks."""
    dtype = tuner.mixture.predictions.dtype
    # The kernel overwrites each weight by the one that the row is learned with.
    batch = batch._replace(weights=batch.row_weights.copy()).for_kernels(dtype)
    entry = compiled(_advance, (tuner, batch, results, end), dtype)
    while results.finished[0] < end:
        entry(tuner, batch, results, end)


def _advance(tuner: Tuner, batch: Batch, results: Results, end: int) -> None:
    state = tuner.state[0]
    work = 0
    unit = len(tuner.memories[0].lasso) ** 2 + 1024
    while results.finished[0] < end and work < _WORK_BETWEEN_PAUSES:
        position = results.finished[0]
        number = number_of(batch, position, state.instants)
        first = batch.bounds[position]
        last = batch.bounds[position + 1]
        if len(tuner.past.numbers):
            _keep_models(tuner)
            move_on_to(tuner.past, number)
        for row in range(first, last):
            _take_row(tuner, batch, results, row, number > state.instants)
        rows = tuner.residuals.state[0].new_rows
        if rows:
            end_instant(tuner.residuals)
            largest = largest_error(_deviation(tuner.memories[0].moments))
            reweigh(
                tuner.mixture,
                rows,
                _usual_error(tuner),
                largest * largest,
                stretch(tuner.residuals),
                tuner.residuals.state[0].robust,
            )
            leader = leading_memory(tuner.mixture)
            overlap = rows_per_error(tuner.residuals.overlap)
            _count_lead(tuner, leader)
            for m in range(_count(tuner)):
                error = min(tuner.mixture.recent[2 * m], tuner.mixture.recent[2 * m + 1])
                solve_if_due(tuner.memories[m], tuner.memories[0].moments, tuner.pruning, m > leader, error, overlap)
            state.chosen = chosen_memory(tuner.mixture)
        state.instants = number
        state.taken = state.taken + 1
        state.rows = state.rows + last - first
        chosen = tuner.memories[state.chosen]
        totals = tuner.residuals.state[0]
        results.outliers[position] = totals.outliers
        results.coverage[position] = 1 - totals.missed / totals.judged if totals.judged else math.nan
        if len(results.coef):
            copy_into(results.coef[position], chosen.refit)
        if len(results.mixture):
            _write_mixture(tuner, results.mixture[position])
            results.next_width[position] = half_width(tuner.residuals)
        results.intercept[position] = chosen.intercepts[1]
        results.forgetting[position] = chosen.state[0].forgetting
        results.rows[position] = state.rows
        results.finished[0] = position + 1
        work += unit * (last - first + 1)


@local_kernel
def _take_row(tuner: Tuner, batch: Batch, results: Results, row: int, is_new_instant: bool) -> None:
    """Predict a row, judge it, and add it to every memory's moments. The models change only when its instant ends."""
    memories, mixture, verdict = tuner.memories, tuner.mixture, tuner.residuals.state[0]
    features, target, weight = batch.features[row], batch.targets[row], batch.weights[row]
    past, oldest = tuner.past, tuner.past.state[0].oldest
    if len(past.numbers):
        for j in range(len(mixture.predictions)):
            mixture.predictions[j] = dot(features, past.models[oldest, j]) + past.models[oldest, j, len(features)]
        results.prediction[row] = prediction = mixed(mixture, past.weights[oldest])
        results.half_width[row] = width = past.half_widths[oldest]
    # A forecast without an interval was made before any row was known. It says nothing about this row or the models, so
    # the present ones judge the row.
    if not len(past.numbers) or past.half_widths[oldest] == 0:
        for m in range(_count(tuner)):
            mixture.predictions[2 * m] = dot(features, memories[m].lasso) + memories[m].intercepts[0]
            mixture.predictions[2 * m + 1] = dot(features, memories[m].refit) + memories[m].intercepts[1]
        prediction, width = mixed(mixture, mixture.weights), half_width(tuner.residuals)
    if not len(past.numbers):
        results.prediction[row], results.half_width[row] = prediction, width
    if weight < NEGLIGIBLE_WEIGHT:
        return
    if is_new_instant and not verdict.new_rows:
        for m in range(_count(tuner)):
            age(memories[m])

    longest = memories[0].moments
    longest_error = _error_of(mixture, 0, target)
    judge(
        tuner.residuals,
        batch.owners[row] if len(batch.owners) else 0,
        target - prediction,
        width,
        longest_error,
        _deviation(longest),
    )
    results.outlier[row] = verdict.share < 1
    score(mixture, target, verdict.share == 1)
    # A glitch in a column that no model uses leaves no residual, but would hide that column for long if it came to
    # matter. So one row may at most double a column's scatter.
    most = 1 / max(weight * leverage(longest, features), 1.0) if verdict.rows >= FIRST_ROWS else 1.0
    is_foreseen = longest_error <= verdict.passed_limit
    if verdict.passed_limit and is_foreseen and _is_rare(longest, target):
        most = 1.0  # The longest memory has predicted this event, so its columns hold no glitch.
    for m in range(_count(tuner)):
        share = verdict.share if m else verdict.longest_share
        if verdict.passed_limit and not is_foreseen and m == 0:
            share = _bearable_share(memories[0], longest_error)
        elif verdict.passed_limit and not is_foreseen:
            # A short memory would bend to fit this one row, above all by a column that has hardly varied in it.
            share = (verdict.passed_limit / modulus(target - prediction)) ** 2
            share = min(share, 1 / max(weight * leverage(memories[m].moments, features), 1.0))
        batch.weights[row] = weight * min(share, max(most, 10 * NEGLIGIBLE_WEIGHT))
        if batch.weights[row] >= NEGLIGIBLE_WEIGHT:
            learn_row(memories[m], batch, row)


@local_kernel
def _usual_error(tuner: Tuner) -> float:
    """Return the mean squared error that the models' losses are measured by.

    That is the mixture's own over a long time. But once a model is nearly exact, it still holds the errors from before,
    and beside those no model's errors would count. A target that has merely stopped moving makes no model exact.
    """
    usual, least = tuner.residuals.means[SLOW], np.inf
    for j in range(len(tuner.mixture.recent)):
        least = min(least, tuner.mixture.recent[j])
    deviation = min(_deviation(tuner.memories[0].moments), _deviation(tuner.memories[_count(tuner) - 1].moments))
    is_exact = tuner.residuals.state[0].rows > FIRST_ROWS and least < NEARLY_EXACT * deviation * deviation
    return float(min(usual, _STALE * least) if is_exact else usual)


@local_kernel
def _count_lead(tuner: Tuner, leader: int) -> None:
    """Note whether the shortest memory leads. That says nothing while a target is stuck or predicted exactly."""
    state, floor = tuner.state[0], NOISE_FLOOR * _deviation(tuner.memories[0].moments)
    if state.shortest_leads <= KEEPS_LEADING and tuner.residuals.means[FAST] > floor * floor > 0:
        state.shortest_leads += _LEAD_STEP * ((leader == _count(tuner) - 1) - state.shortest_leads)


@local_kernel
def _keep_models(tuner: Tuner) -> None:
    """Keep the present models as those of the last instant.

    This happens only as the next instant begins, because the learner may still change them between two batches.
    """
    past = tuner.past
    slot = add_entry(past, tuner.state[0].instants)
    models = past.models[slot]
    for m in range(_count(tuner)):
        memory = tuner.memories[m]
        copy_into(models[2 * m], memory.lasso)
        copy_into(models[2 * m + 1], memory.refit)
        models[2 * m, -1], models[2 * m + 1, -1] = memory.intercepts[0], memory.intercepts[1]
    copy_into(past.weights[slot], tuner.mixture.weights)
    past.half_widths[slot] = half_width(tuner.residuals)


@local_kernel
def _write_mixture(tuner: Tuner, out: Values) -> None:
    """Set ``out`` to the coefficients and then the intercept of the model that predicts."""
    set_all(out, 0)
    for m in range(_count(tuner)):
        memory, of_lasso, of_refit = tuner.memories[m], tuner.mixture.weights[2 * m], tuner.mixture.weights[2 * m + 1]
        for k in range(len(out) - 1):
            out[k] += scaled(memory.lasso[k], of_lasso) + scaled(memory.refit[k], of_refit)
        out[-1] += scaled(memory.intercepts[0], of_lasso) + scaled(memory.intercepts[1], of_refit)


@kernel
def _bearable_share(memory: Memory, error: float) -> float:
    """Return the share of its weight with which a row of this error at most doubles the memory's squared residuals."""
    own = memory.moments.state[0]
    residuals = own.scale * own.weight * memory.state[0].expected_error
    return float(residuals / (error * error)) if 0 < residuals < error * error else 1.0


@kernel
def _is_rare(moments: RunningMoments, target: Any) -> bool:
    """Return whether a target lies far from the mean of those so far."""
    return bool(modulus((target - moments.last_row[-1]) - moments.offset[-1]) > OUTLIER * _deviation(moments))


@kernel
def _error_of(mixture: Mixture, memory: int, target: Any) -> float:
    """Return the smaller of the errors that the memory's two models make on this target."""
    return min(modulus(target - mixture.predictions[2 * memory]), modulus(target - mixture.predictions[2 * memory + 1]))


@kernel
def _deviation(moments: RunningMoments) -> float:
    """Return the target's standard deviation."""
    return math.sqrt(moments.squares[-1] / moments.state[0].weight) if moments.state[0].weight else 0.0


@kernel
def _count(tuner: Tuner) -> int:
    """Return the number of memories. Kernels cannot ask a tuple for its length."""
    return len(tuner.mixture.weights) // 2
