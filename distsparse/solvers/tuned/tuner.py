"""All memories, their mixture and its residuals, and the compiled loop that takes them through a batch."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Values
from distsparse.base.batch import Batch
from distsparse.core.moments import NEGLIGIBLE_WEIGHT, RunningMoments, dot, number_of
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import Record, copy_into, kernel, local_kernel, modulus, record
from distsparse.settings import Tuning
from distsparse.solvers.pruning import Pruning, new_pruning
from distsparse.solvers.results import Results
from distsparse.solvers.tuned.memory import Memory, age, learn_row, leverage, most_columns, new_memory
from distsparse.solvers.tuned.mixture import Mixture, chosen_memory, leading_memory, mixed, new_mixture, reweigh, score
from distsparse.solvers.tuned.residuals import (
    FIRST_ROWS,
    SLOW,
    Residuals,
    end_instant,
    half_width,
    judge,
    largest_error,
    new_residuals,
)
from distsparse.solvers.tuned.solving import solve_if_due

_WORK_BETWEEN_PAUSES = 1 << 27  # in units of about K² a row; Python notices Ctrl-C at a pause


class Tuner(NamedTuple):
    memories: tuple[Memory, ...]  # the longest first
    mixture: Mixture
    residuals: Residuals
    pruning: Pruning  # scratch
    state: Record

    @property
    def chosen(self) -> Memory:
        return self.memories[int(self.state["chosen"][0])]

    @property
    def models(self) -> Values:
        """A row for each: its coefficients, then its intercept."""
        pairs = (zip((one.lasso, one.refit), one.intercepts, strict=True) for one in self.memories)
        return np.array([np.append(coef[:-1], intercept) for pair in pairs for coef, intercept in pair])


def new_tuner(tuning: Tuning, n_features: int, dtype: DTypeLike, centred: bool) -> Tuner:
    return Tuner(
        memories=tuple(new_memory(forgetting, n_features, dtype, centred) for forgetting in tuning.memories),
        mixture=new_mixture(2 * len(tuning.memories), dtype),
        residuals=new_residuals(tuning.coverage, tuning.robust, tuning.memories[0]),
        pruning=new_pruning(most_columns(n_features), n_features, dtype),
        state=record(instants=np.int64, taken=np.int64, rows=np.int64, chosen=np.int64),
    )


def results_for(batch: Batch, n_features: int, dtype: np.dtype[np.generic], keep_path: bool) -> Results:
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
    )


def advance(tuner: Tuner, batch: Batch, results: Results, end: int) -> None:
    """Learn the instants from ``results.finished`` up to ``end``. Each owner must have a place among the streaks."""
    dtype = tuner.mixture.predictions.dtype
    # The kernel overwrites each weight by the one that the row is learned with.
    weights = np.array(batch.weights, float) if len(batch.weights) else np.ones(len(batch.targets))
    batch = batch._replace(weights=weights).for_kernels(dtype)
    entry = compiled(_advance, (tuner, batch, results, end), dtype)
    while results.finished[0] < end:
        entry(tuner, batch, results, end)


def _advance(tuner: Tuner, batch: Batch, results: Results, end: int) -> None:
    state, work, unit = tuner.state[0], 0, len(tuner.memories[0].lasso) ** 2 + 1024
    while results.finished[0] < end and work < _WORK_BETWEEN_PAUSES:
        position = results.finished[0]
        number, first, last = (
            number_of(batch, position, state.instants),
            batch.bounds[position],
            batch.bounds[position + 1],
        )
        for row in range(first, last):
            _take_row(tuner, batch, results, row, number > state.instants)
        rows = tuner.residuals.state[0].new_rows
        if rows:
            end_instant(tuner.residuals)
            largest = largest_error(_deviation(tuner.memories[0].moments))
            reweigh(tuner.mixture, rows, tuner.residuals.means[SLOW], largest * largest)
            leader = leading_memory(tuner.mixture)
            for m in range(_count(tuner)):
                error = min(tuner.mixture.recent[2 * m], tuner.mixture.recent[2 * m + 1])
                solve_if_due(tuner.memories[m], tuner.memories[0].moments, tuner.pruning, m > leader, error)
            state.chosen = chosen_memory(tuner.mixture)
        state.instants, state.taken, state.rows = number, state.taken + 1, state.rows + last - first
        chosen, totals = tuner.memories[state.chosen], tuner.residuals.state[0]
        results.outliers[position] = totals.outliers
        results.coverage[position] = 1 - totals.missed / totals.judged if totals.judged else math.nan
        if len(results.coef):
            copy_into(results.coef[position], chosen.refit)
        results.intercept[position], results.forgetting[position] = chosen.intercepts[1], chosen.state[0].forgetting
        results.rows[position], results.finished[0] = state.rows, position + 1
        work += unit * (last - first + 1)


@local_kernel
def _take_row(tuner: Tuner, batch: Batch, results: Results, row: int, is_new_instant: bool) -> None:
    """Predict it, judge it, and add it to the moments. The models change only at the end of its instant."""
    memories, mixture, verdict = tuner.memories, tuner.mixture, tuner.residuals.state[0]
    features, target, weight = batch.features[row], batch.targets[row], batch.weights[row]
    for m in range(_count(tuner)):
        mixture.predictions[2 * m] = dot(features, memories[m].lasso) + memories[m].intercepts[0]
        mixture.predictions[2 * m + 1] = dot(features, memories[m].refit) + memories[m].intercepts[1]
    results.prediction[row] = prediction = mixed(mixture)
    results.half_width[row] = half_width(tuner.residuals)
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
        longest_error,
        _deviation(longest),
    )
    results.outlier[row] = verdict.share < 1
    score(mixture, target, verdict.share == 1)
    # A glitch in a column that no model uses leaves no residual, but would hide that column for long if it came to
    # matter. So one row may at most double a column's scatter.
    most = 1 / max(weight * leverage(longest, features), 1.0) if verdict.rows >= FIRST_ROWS else 1.0
    for m in range(_count(tuner)):
        batch.weights[row] = weight * min(
            verdict.share if m else verdict.longest_share, max(most, 10 * NEGLIGIBLE_WEIGHT)
        )
        if batch.weights[row] >= NEGLIGIBLE_WEIGHT:
            learn_row(memories[m], batch, row)


@kernel
def _error_of(mixture: Mixture, memory: int, target: Any) -> float:
    """Of the better of its two models."""
    return min(modulus(target - mixture.predictions[2 * memory]), modulus(target - mixture.predictions[2 * memory + 1]))


@kernel
def _deviation(moments: RunningMoments) -> float:
    """Of the target."""
    return math.sqrt(moments.squares[-1] / moments.state[0].weight) if moments.state[0].weight else 0.0


@kernel
def _count(tuner: Tuner) -> int:
    """Of the memories. Kernels cannot ask a tuple for its length."""
    return len(tuner.mixture.weights) // 2
