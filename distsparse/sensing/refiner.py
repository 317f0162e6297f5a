"""Refining a decoded stream: one least-squares fit of its nonzero samples to all the windows that hold them.

Sample j stays in slot j mod n, and A has columns of length 1 and the Gram matrix G. The sum of all windows' squared
residuals then has the normal equations H x = r, with

    H_jk = G_(j mod n)(k mod n) · (the number of windows that hold both j and k)
    r_j  = the sum of (Aᵀy)_(j mod n) over the windows that hold j

So the measurements need not be kept, and H is never formed. A stretch is four blocks of n samples, and is fitted to
the windows that begin in its first three. Only the second block is released; the others are there because they share
windows with it or with its neighbours. The stretch then moves on by one block.

A window whose noise is far above the usual counts as less than one, in both H and r.

No fit uses an earlier fit's result. Holding released samples fixed would be cheaper, but after one bad window the
samples n, 2n, ... later would each make up for the error before them, and it would never fade.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse import compat
from distsparse.base.arrays import Reals
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import EPSILON, copy_into, local_kernel

_BLOCKS = 4
_DEVIATIONS = 5.0  # noise alone puts about one sample in a million this far from zero
_PRECISION = 0.01  # a change below this share of a sample's deviation no longer matters
_ROUNDING = 1024 * EPSILON  # a value below this share of the largest sample is only rounding
_OUTLYING = 25.0  # a window with more than this multiple of the usual noise variance loses weight
_ADAPTING = 0.1  # the share of each new window in the usual noise variance
_MOST_PASSES, _SWEEPS_A_PASS = 40, 10
_MARGIN = 30.0  # how far a sample that joins must stand above what the fit has left to do


class Stretch(NamedTuple):
    """What the windows so far say about the stretch's samples, oldest first.

    The sums have two rows: for the windows that begin in the sample's own block, and in the block before.
    """

    rhs: Reals  # r
    variance: Reals  # the variance of the noise in r
    averages: Reals  # the mean of each sample's refits, from which the fit starts
    weights: Reals  # the weight of the window that begins at each sample
    last_y: Reals
    usual_variance: Reals  # one number: the variance of a measurement's noise in the last windows


class Equations(NamedTuple):
    """The matrix H of the normal equations, held as G and the windows' weights, and an estimate x."""

    gram: Reals
    first: Reals  # the summed weight of the windows before the first that holds the sample
    end: Reals  # the summed weight of the windows up to and including the last that holds the sample
    diagonal: Reals
    estimate: Reals
    residual: Reals  # r − H x


class Refiner:
    """The joint fit of a stream, which takes one window at a time and releases one block of samples at a time.

    All arguments and results are for columns of length 1, and the arguments are indexed by slot.
    """

    def __init__(self, columns: Reals, gram: Reals, penalties: Reals, thresholds: Reals) -> None:
        self._columns, self._gram = columns, gram
        self._penalties, self._thresholds = np.tile(penalties, _BLOCKS), np.tile(thresholds, _BLOCKS)
        self._width = len(columns)
        height = columns.shape[1]
        length = _BLOCKS * self._width
        self._stretch = Stretch(*(np.zeros(shape) for shape in [(2, length), (2, length), length, length, height, 1]))
        self._penalty = float(penalties.min())
        self._windows = self.released = 0

    @property
    def is_full(self) -> bool:
        return self._next_window == (_BLOCKS - 1) * self._width

    @property
    def _next_window(self) -> int:
        """Return where in the stretch the next window begins. The stream itself begins in the second block."""
        return self._width + self._windows - self.released

    def add_window(self, y: Reals, rhs: Reals, average: float) -> None:
        """Add the next window's measurements ``y``.

        ``rhs`` is Aᵀy, and ``average`` is the mean refit of the window's oldest sample, which no later window holds.
        """
        start = self._next_window
        self._stretch.averages[start] = average
        arguments = (self._stretch, self._columns, np.array(y), rhs, start, self._windows > 0, self._penalty)
        compiled(_add_window, arguments)(*arguments)
        self._windows += 1

    def release(self, newest_averages: Reals, everything: bool) -> tuple[Reals, bool]:
        """Fit the stretch and move it on. Return its second block, and whether the fit has converged.

        With ``everything``, as at the stream's end, all later samples are returned too.

        ``newest_averages`` are the mean refits of the n − 1 samples that a later window would hold too, oldest first.
        """
        stretch = self._stretch
        width = self._width
        length = self._next_window + self._width - 1
        stretch.averages[length - len(newest_averages) : length] = newest_averages
        equations = self._equations()
        converged = self._fit(equations)
        samples = equations.estimate[width : length if everything else 2 * width]
        for values in (stretch.rhs, stretch.variance, stretch.averages, stretch.weights):
            values[..., :-width] = values[..., width:]
            values[..., -width:] = 0
        stretch.rhs[1, :width] = stretch.variance[1, :width] = 0  # these windows have left the stretch
        self.released += len(samples)
        return samples, converged

    def state(self) -> compat.State:
        return {**self._stretch._asdict(), "windows": self._windows, "released": self.released}

    def restore(self, state: compat.State) -> None:
        for name, values in self._stretch._asdict().items():
            values[:] = state[name]
        self._windows, self.released = state["windows"], state["released"]

    def _equations(self) -> Equations:
        end = self._stretch.weights.cumsum()
        first = np.concatenate([np.zeros(self._width), end[: -self._width]])
        diagonal = (end - first) * np.tile(self._gram.diagonal(), _BLOCKS)
        return Equations(self._gram, first, end, diagonal, np.zeros(len(end)), np.zeros(len(end)))

    def _fit(self, equations: Equations) -> bool:
        """Alternate between least squares on the support and correcting the support, until neither changes."""
        rhs = self._stretch.rhs.sum(axis=0)
        estimate = equations.estimate
        diagonal = equations.diagonal
        # A sample that no window has measured gets an inverse of zero, and so stays zero.
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        lengths = np.sqrt(diagonal)
        deviation = np.sqrt(self._stretch.variance.sum(axis=0)) * inverse
        rounding = _ROUNDING * np.abs(rhs * inverse).max()
        # The penalty is the only bound for a sample that has only the first window, whose noise cannot be measured.
        smallest = np.max([self._thresholds, _DEVIATIONS * deviation, self._penalties * inverse], axis=0) + rounding
        precision = _PRECISION * np.median(deviation[diagonal > 0]) + rounding

        estimate[:] = self._start(smallest, measured=diagonal > 0)
        _set_residual(equations, rhs)
        for _ in range(_MOST_PASSES):
            arguments = (equations, _SWEEPS_A_PASS, float(precision))
            solved = compiled(_gauss_seidel, arguments)(*arguments)
            # Each sample would have this value if it alone were fitted again.
            best = estimate + equations.residual * inverse
            evidence = np.abs(best) * lengths * (np.abs(best) > smallest)
            support = estimate != 0
            if solved and np.array_equal(evidence > 0, support):
                return True
            # A missing sample raises the residual at all others, so the bar is half of the most evident missing one.
            passes = evidence > evidence[~support].max(initial=0.0) / 2
            # So does an unfinished fit. Samples that joined because of it would make H singular.
            unfinished = 0.0 if solved else (np.abs(best - estimate) * lengths)[support].max(initial=0.0)
            estimate[:] = np.where(support, estimate, best * (evidence > _MARGIN * unfinished)) * passes + 0.0
            _set_residual(equations, rhs)
        return False

    def _start(self, smallest: Reals, measured: NDArray[np.bool_]) -> Reals:
        """Return a first estimate, which holds the largest averages and is zero elsewhere.

        It has at most one nonzero for every two measurements of a window, which keeps H well conditioned.
        """
        averages = self._stretch.averages
        height = self._columns.shape[1]
        sizes = np.abs(averages) * measured
        most = min(int(measured.sum()) * height // (2 * self._width), len(sizes) - 1)
        return np.where(sizes > np.maximum(smallest, np.sort(sizes)[-most - 1]), averages, 0.0)


def _set_residual(equations: Equations, rhs: Reals) -> None:
    compiled(_residual, (equations, rhs))(equations, rhs)


def _add_window(
    stretch: Stretch, columns: Reals, y: Reals, rhs: Reals, start: int, has_last_y: bool, penalty: float
) -> None:
    """Add the window that begins at sample ``start`` of the stretch."""
    width = len(rhs)
    oldest = start % width
    variance = _noise_variance(y, stretch.last_y, columns[(oldest + width - 1) % width]) if has_last_y else 0.0
    copy_into(stretch.last_y, y)
    limit = max(_OUTLYING * stretch.usual_variance[0], penalty * penalty)
    stretch.weights[start] = weight = 1.0 if variance <= limit else limit / variance
    stretch.usual_variance[0] += _ADAPTING * (min(variance, limit) - stretch.usual_variance[0])
    for slot in range(width):
        blocks_later = 1 if slot < oldest else 0
        sample = start - oldest + slot + blocks_later * width
        stretch.rhs[blocks_later, sample] += weight * rhs[slot]
        stretch.variance[blocks_later, sample] += weight * weight * variance


@local_kernel
def _noise_variance(y: Reals, last_y: Reals, column: Reals) -> float:
    """Estimate the variance of a measurement's noise from two consecutive windows.

    From one window to the next the signal changes only along one column. The rest of the change is the noise of both.
    """
    along = total = 0.0
    for i in range(len(y)):
        along += (y[i] - last_y[i]) * column[i]
    for i in range(len(y)):
        total += (y[i] - last_y[i] - along * column[i]) ** 2
    return total / (2 * max(len(y) - 1, 1))


def _residual(equations: Equations, rhs: Reals) -> None:
    copy_into(equations.residual, rhs)
    for j in range(len(rhs)):
        if equations.estimate[j] != 0:
            _subtract_column(equations, j, equations.estimate[j])


def _gauss_seidel(equations: Equations, most_sweeps: int, precision: float) -> int:
    """Fit each nonzero sample in turn. Return 1 once a sweep has changed none by more than ``precision``, else 0."""
    for _ in range(most_sweeps):
        largest = 0.0
        for j in range(len(equations.estimate)):
            if equations.estimate[j] != 0:
                change = equations.residual[j] / equations.diagonal[j]
                equations.estimate[j] += change
                _subtract_column(equations, j, change)
                largest = max(largest, abs(change))
        if largest <= precision:
            return 1
    return 0


@local_kernel
def _subtract_column(equations: Equations, j: int, times: float) -> None:
    """Subtract this multiple of column j of H from the residual."""
    width = len(equations.gram)
    row = equations.gram[j % width]
    own_first = equations.first[j]
    own_end = equations.end[j]
    for block in range(max(j // width - 1, 0), min(j // width + 2, _BLOCKS)):
        low, high = block * width, (block + 1) * width
        first, end, residual = equations.first[low:high], equations.end[low:high], equations.residual[low:high]
        for slot in range(width):
            shared = min(own_end, end[slot]) - max(own_first, first[slot])
            residual[slot] -= times * row[slot] * max(shared, 0.0)
