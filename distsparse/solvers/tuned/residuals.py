"""What the mixture's residuals show: their scale, which rows are outliers, and the prediction interval."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.core.penalty import NOISE_FLOOR
from distsparse.jit.kernels import Scalars, local_kernel, modulus, new_scalars, scaled, short_local_kernel
from distsparse.solvers.tuned.overlap import add_residual, close_instant, new_overlap

FIRST_ROWS = 50  # a row is judged only once this many have come before it
OUTLIER = 4.0  # a residual of more than this many scales is an outlier
# These index four exponential means: of the mixture's squared residual over a short and a long time, of the longest
# memory's own squared residual, and of the residual's size.
FAST, SLOW, LONGEST, SIZE = range(4)
_FACTORS = (0.9, 0.995, 0.995, 0.95)  # each of those means keeps this share of its old value at a step
_BELIEVED_FROM = 3  # from this many outliers in a row on, they are believed as a real change
_WILD = 30.0  # a residual of this many of the target's deviations is seldom a real change
_WILD_BELIEVED_FROM = 6  # so such residuals are believed only from this many in a row on
_OVERLAP_FACTOR = 0.98  # the errors' overlap is averaged over about 50 horizons
_STEPS_TO_STRETCH = 100  # with each such number of steps, ``stretch`` grows by 1
_MULTIPLE_STEP = 0.05  # a miss widens the interval by about this share, and hits narrow it again
_LARGEST_MULTIPLE = 30.0


class Residuals(NamedTuple):
    means: Reals
    weights: Reals  # the weight that each mean has gathered, up to 1
    factors: Reals
    sums: Reals  # each mean's new terms, summed over the instant under way
    streaks: Indices  # for each sensor, how many of its last rows in a row were far off
    overlap: Scalars  # it is measured only with a horizon above 1
    state: Scalars


def new_residuals(coverage: float, robust: bool, longest_memory: float, horizon: int) -> Residuals:
    state = new_scalars(
        coverage=float,
        robust=np.bool_,
        horizon=np.int64,
        steps=float,  # counts the steps that the running means have moved
        multiple=float,  # the interval's half-width, as a multiple of the mean size
        rows=np.int64,
        outliers=np.int64,
        judged=np.int64,  # counts the rows after the first FIRST_ROWS
        missed=np.int64,  # counts the judged rows that lay outside their intervals
        new_rows=np.int64,  # counts the rows of the instant under way
        new_missed=np.int64,
        # These hold the verdict on the last row.
        share=float,  # the row keeps this share of its weight
        longest_share=float,  # it keeps this share in the longest memory
        passed_limit=float,  # without ``robust``, the limit by which the row would have been an outlier, or else 0
    )
    state["coverage"] = coverage
    state["robust"] = robust
    state["horizon"] = horizon
    state["multiple"] = math.sqrt(math.pi / 2) * NormalDist().inv_cdf((1 + coverage) / 2)  # exact for Gaussian noise
    factors = np.array(_FACTORS)
    factors[LONGEST] = min(factors[LONGEST], longest_memory)
    return Residuals(np.zeros(4), np.zeros(4), factors, np.zeros(4), np.zeros(1, np.int64), new_overlap(), state)


@short_local_kernel
def half_width(residuals: Residuals) -> float:
    return float(residuals.state[0].multiple * residuals.means[SIZE])


@local_kernel
def judge(
    residuals: Residuals, sensor: int, residual: Any, width: float, longest_error: float, deviation: float
) -> None:
    """Decide how much weight a row keeps, and add its errors to the instant's sums.

    ``residual`` is the mixture's, and ``width`` is half the width of the row's interval. ``longest_error`` is that of
    the longest memory's better model, and ``deviation`` is the target's standard deviation.
    """
    floor = NOISE_FLOOR * deviation  # without this, all rows after a stuck target would be outliers
    state, means, sums = residuals.state[0], residuals.means, residuals.sums
    error = modulus(residual)
    size = max(abs(residual.real), abs(residual.imag))  # a complex interval is a square
    state.new_rows += 1
    state.new_missed += size > width
    state.share = state.longest_share = 1.0
    state.passed_limit = 0.0
    fast_error = slow_error = error
    if state.rows >= FIRST_ROWS and floor > 0:
        limit = _limit(max(means[FAST], means[SLOW]), floor)
        residuals.streaks[sensor] = residuals.streaks[sensor] + 1 if error > limit else 0
        # One event spoils all the forecasts that were made before it, so a horizon's run of errors counts as one.
        streak = residuals.streaks[sensor] - (state.horizon - 1)
        if streak < (_BELIEVED_FROM if error < _WILD * deviation else _WILD_BELIEVED_FROM):
            size = min(size, OUTLIER * max(means[SIZE], floor))
            fast_error = min(error, limit)
            if error > limit and state.robust:
                state.share = (limit / error) ** 2
                state.outliers = state.outliers + 1
            elif error > limit:
                state.passed_limit = limit
        # A burst of glitches is believed like a real change. The shorter memories soon forget it, but the longest
        # never would, so that one follows only as fast as its own scale can grow. So does the slow scale.
        slow_error = min(error, _limit(means[SLOW], floor))
        longest_limit = _limit(means[LONGEST], floor)
        if longest_error > longest_limit and state.robust:
            state.longest_share = (longest_limit / longest_error) ** 2
        longest_error = min(longest_error, longest_limit)
        fast_error, size = min(fast_error, largest_error(deviation)), min(size, largest_error(deviation))
    state.longest_share = min(state.longest_share, state.share)
    if state.horizon > 1 and error > 0 and width > 0:  # The first rows have no model, and all share its error.
        add_residual(residuals.overlap, scaled(residual, slow_error / error))
    sums[FAST] += fast_error * fast_error
    sums[SLOW] += slow_error * slow_error
    sums[LONGEST] += longest_error * longest_error
    sums[SIZE] += size


@short_local_kernel
def largest_error(deviation: float) -> float:
    """Return the cap on an error in the running means.

    It holds for believed errors too, or a fill value of 1e37 would stay for long.
    """
    return _WILD * _WILD * deviation if deviation else math.inf


@short_local_kernel
def _limit(mean_square: float, floor: float) -> float:
    return OUTLIER * max(math.sqrt(mean_square), floor)


@short_local_kernel
def steps_of(rows: int) -> float:
    """Return how many steps an instant of this many rows moves the running means.

    Several rows tell more than one does, but they are seldom independent.
    """
    return math.sqrt(rows)


@short_local_kernel
def stretch(residuals: Residuals) -> float:
    """Return how many times longer than usual the losses and the residuals' size are averaged.

    A run of errors tells as much as one error, so this is the horizon. It grows to that only gradually, so that the
    large errors of a stream's start are soon forgotten.
    """
    state = residuals.state[0]
    return float(min(max(state.steps / _STEPS_TO_STRETCH, 1.0), state.horizon))


@local_kernel
def end_instant(residuals: Residuals) -> None:
    state = residuals.state[0]
    steps = steps_of(state.new_rows)
    state.steps += steps
    if state.horizon > 1:
        close_instant(residuals.overlap, state.horizon, _OVERLAP_FACTOR ** (1 / stretch(residuals)))
    for k in range(len(residuals.means)):
        power = steps / stretch(residuals) if k == SIZE else steps
        factor = residuals.factors[k] if power == 1 else residuals.factors[k] ** power
        residuals.weights[k] = factor * residuals.weights[k] + (1 - factor)
        change = residuals.sums[k] / state.new_rows - residuals.means[k]
        mean = residuals.means[k] + change * (1 - factor) / residuals.weights[k]
        residuals.means[k] = mean if mean > 1e-200 else 0.0
        residuals.sums[k] = 0.0
    if state.rows >= FIRST_ROWS:
        excess = state.new_missed / state.new_rows - (1 - state.coverage)
        # A wider interval shows its effect only a horizon later, so full steps would make the multiple swing.
        multiple = state.multiple * (1 + min(_MULTIPLE_STEP * steps, 0.5) / math.sqrt(state.horizon) * excess)
        # While a target is stuck no row is missed, and the multiple must not shrink away.
        state.multiple = min(max(multiple, state.coverage / 2), _LARGEST_MULTIPLE)
        state.judged, state.missed = state.judged + state.new_rows, state.missed + state.new_missed
    state.rows = state.rows + state.new_rows
    state.new_rows = 0
    state.new_missed = 0
