"""The decoder of recursive compressed sensing: a lasso for each window, then debiasing and averaging."""

import array
import copy
import warnings

import numpy as np
from numpy.typing import ArrayLike

from distsparse import compat
from distsparse.base.arrays import Reals
from distsparse.base.errors import InputError
from distsparse.core import cholesky
from distsparse.core.dense_gram import DenseGram
from distsparse.core.penalty import soft_threshold
from distsparse.jit.compiler import compiled
from distsparse.sensing.checks import checked_matrix, checked_number, checked_vector
from distsparse.sensing.density import DenseStreamWarning, DensityCheck
from distsparse.sensing.refiner import Refiner
from distsparse.settings import checked_switch
from distsparse.solvers.memory import fits, shortage
from distsparse.solvers.newton import LONGEST_STEP, converge, new_newton

_MOST_ITERATIONS = 2000
_DEFAULT_THRESHOLD = 0.1  # the threshold is this share of what the penalty takes off a lone sample
_PICKLED = ("columns", "unit", "tolerance", "thresholds", "sums", "finished", "windows", "ended")
_PICKLED_OF_ENVELOPE = ("weights", "point", "product")


class RecursiveDecoder:
    """A decoder that recovers a sparse stream from a ``RecursiveSampler``'s measurements, which may be noisy.

    For window i it minimises ``‖A_i x − y‖² / 2 + penalty · ‖x‖₁``, where ``A_i = np.roll(A, -i, axis=1)``.
    Most of the stream's own samples must be zero: take about four measurements for each nonzero in a window, or more.
    It gives a ``DenseStreamWarning`` if its solutions are too dense to trust.

    Its memory grows with n², and not with the stream as long as ``pop`` is called now and then. A refused call
    raises ``ValueError`` and changes nothing.

    Parameters
    ----------
    A : array of shape (m, n)
        The sampler's matrix. It is copied.
    penalty : float
        The weight of ‖x‖₁. For columns of length 1 and noise of deviation σ, start from 4σ√(2 ln n).
    tol : float
        A window is solved when its optimality conditions hold to this share of the penalty, or to rounding. A window
        that cannot be solved gives a ``RuntimeWarning``.
    threshold : float or None
        Entries of a window's solution that are larger than this are refitted by least squares, and the rest
        count as zero. None takes a tenth of ``penalty / ‖column‖²``. Half of the smallest nonzero sample suits a very
        sparse stream, and gives more exact zeros.
    refine : bool
        Go on from the averaged refits to one least-squares fit over all overlapping windows, and zero what stays
        below ``threshold`` or within the noise. ``pop`` then gives n samples at a time, up to 2n windows later.

    Attributes
    ----------
    n_iter_ : int
        The Newton iterations of the last window.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import RecursiveDecoder, RecursiveSampler
    >>> A = np.random.default_rng(0).normal(size=(20, 50)) / np.sqrt(20)
    >>> stream = np.zeros(100)
    >>> stream[[10, 70]] = 3, -2
    >>> sampler, decoder = RecursiveSampler(A, stream[:50]), RecursiveDecoder(A, penalty=0.01)
    >>> np.flatnonzero(decoder.update(sampler.measurements))
    array([10])
    >>> for sample in stream[50:]:
    ...     window = decoder.update(sampler.push(sample))
    >>> np.allclose(decoder.flush(), stream)
    True
    """

    def __init__(
        self, A: ArrayLike, penalty: float, tol: float = 1e-8, threshold: float | None = None, refine: bool = False
    ) -> None:
        refine = checked_switch("refine", refine)
        penalty = checked_number("penalty", penalty, may_be_zero=False)
        tol = checked_number("tol", tol, may_be_zero=True)
        if threshold is not None:
            threshold = checked_number("threshold", threshold, may_be_zero=True)
        matrix = checked_matrix(A)
        if not fits(needed := peak_bytes(*matrix.shape)):
            raise InputError(f"{shortage(matrix.shape[1], needed)}; use a shorter window")
        lengths = np.linalg.norm(matrix, axis=0)
        if not lengths.any():
            raise InputError("A is all zeros, so it measures nothing")

        # Sample j stays in slot j mod n, so G never changes. All below is by slot, for columns of length 1.
        self._unit = 1 / np.where(lengths > 0, lengths, lengths.max())
        self._columns = np.multiply(matrix.T, self._unit[:, None], order="C")
        self._allocate(step=LONGEST_STEP / DenseGram.of_rows(self._columns.T).largest_eigenvalue())
        weights = self._newton.envelope.weights
        weights[:] = penalty * self._unit
        self._tolerance = tol * float(weights.min())
        self._thresholds = _DEFAULT_THRESHOLD * weights if threshold is None else threshold / self._unit
        self._sums = np.zeros(len(weights))
        self._finished = array.array("d")
        self._windows = 0
        self._ended = False
        self._refiner = self._new_refiner() if refine else None
        self.n_iter_ = 0

    def update(self, y: ArrayLike) -> Reals:
        """Decode the next window. The decoder must be given every window, in order, from the first.

        Parameters
        ----------
        y : array of shape (m,)
            The window's measurements.

        Returns
        -------
        array of shape (n,)
            The window's lasso solution, oldest sample first. ``refine`` does not change it.
        """
        if self._ended:
            raise InputError("flush has ended this stream; make a new RecursiveDecoder for the next")
        width, height = self._columns.shape
        newton = self._newton
        oldest = self._windows % width
        y = checked_vector("y", y, height, "row")
        np.dot(self._columns, y, out=newton.envelope.rhs)
        if self._windows:
            self._guess_newest(oldest - 1)
        self.n_iter_, converged = converge(newton, self._tolerance, _MOST_ITERATIONS)

        detected = newton.estimate * (np.abs(newton.estimate) > self._thresholds)
        arguments = (self._detected, newton.gram, newton.envelope.rhs, detected, newton.solved, self._sums)
        compiled(add_least_squares, arguments)(*arguments)
        self._windows += 1
        average = self._sums[oldest] / min(self._windows, width)
        self._sums[oldest] = 0
        if self._refiner is None:
            self._finished.append(average * self._unit[oldest])
            if text := self._density.after_window(newton.estimate, y, newton.envelope.rhs):
                warnings.warn(text, DenseStreamWarning, stacklevel=2)
        else:
            self._refiner.add_window(y, newton.envelope.rhs, average)
            if self._refiner.is_full:
                self._release(self._refiner)
        if not converged:
            warnings.warn(
                f"window {self._windows - 1} was not solved to tol in {self.n_iter_} iterations; raise tol or penalty",
                RuntimeWarning,
                stacklevel=2,
            )
        solution = newton.estimate * self._unit
        return np.concatenate([solution[oldest:], solution[:oldest]])

    def pop(self) -> Reals:
        """Return the samples that have become final since the last call.

        A sample is the mean of its refits over the windows that held it, so it comes n − 1 windows after it first
        appeared.

        Returns
        -------
        array
            One sample for each ``update``, oldest first. With ``refine`` they come n at a time, or not at all.
        """
        samples, self._finished = np.array(self._finished), array.array("d")
        return samples

    def flush(self) -> Reals:
        """End the stream. ``update`` is refused from then on.

        Returns
        -------
        array
            Every sample that ``pop`` has not returned, oldest first.
        """
        if self._windows and not self._ended:
            self._ended = True
            if self._refiner is None:
                self._finish(self._newest_averages(), first=self._windows)
                if text := self._density.at_end():
                    warnings.warn(text, DenseStreamWarning, stacklevel=2)
            else:
                self._release(self._refiner)
        return self.pop()

    def __getstate__(self) -> compat.State:
        """Return the state without the Gram matrix and the factors, which follow from the rest."""
        envelope = self._newton.envelope
        state = compat.versioned(
            **{name: getattr(self, f"_{name}") for name in _PICKLED},
            **{name: getattr(envelope, name) for name in _PICKLED_OF_ENVELOPE},
            step=float(envelope.state["step"][0]),
            n_iter=self.n_iter_,
        )
        return state if self._refiner is None else compat.with_refiner(state, self._refiner.state())

    def __setstate__(self, state: compat.State) -> None:
        state = compat.upgraded_decoder(state)
        for name in _PICKLED:
            setattr(self, f"_{name}", copy.copy(state[name]))  # unpickled arrays may be read-only
        self.n_iter_ = state["n_iter"]
        self._allocate(state["step"])
        for name in _PICKLED_OF_ENVELOPE:
            getattr(self._newton.envelope, name)[:] = state[name]
        self._refiner = None
        if "refiner" in state:
            self._refiner = self._new_refiner()
            self._refiner.restore(state["refiner"])

    def _allocate(self, step: float) -> None:
        width, height = self._columns.shape
        # Columns beyond the rank have to leave one at a time, so after a glitch a cold start is faster.
        self._newton = new_newton(self._columns @ self._columns.T, step, widest=height * 3 // 2)
        self._detected = cholesky.new_factor(width)
        self._density = DensityCheck(height, self._newton.envelope.weights)

    def _new_refiner(self) -> Refiner:
        return Refiner(self._columns, self._newton.gram, self._newton.envelope.weights, self._thresholds)

    def _newest_averages(self) -> Reals:
        """Return the mean refits of the n − 1 samples that the next window would hold too, oldest first."""
        counts = np.minimum(np.arange(len(self._sums) - 1, 0, -1), self._windows)
        return np.asarray(np.roll(self._sums, -self._windows)[:-1] / counts)

    def _release(self, refiner: Refiner) -> None:
        first = refiner.released
        samples, converged = refiner.release(self._newest_averages(), everything=self._ended)
        self._finish(samples, first)
        if text := self._density.after_refining(samples):
            warnings.warn(text, DenseStreamWarning, stacklevel=3)
        if not converged:
            warnings.warn(
                f"the joint fit of samples {first} to {refiner.released - 1} has not converged; "
                "if the stream is not sparse there, take more measurements or raise threshold",
                RuntimeWarning,
                stacklevel=3,
            )

    def _finish(self, samples: Reals, first: int) -> None:
        """Queue these samples for ``pop``, in the stream's own units. ``first`` is the number of the first of them."""
        self._finished.extend(samples * self._unit[(first + np.arange(len(samples))) % len(self._unit)])

    def _guess_newest(self, slot: int) -> None:
        """Put the new sample's best value, with the others held, in place of the sample that has left.

        Starting it at zero would, when it is large, draw many columns into the support for one iteration.
        """
        envelope = self._newton.envelope
        row = self._newton.gram[slot]
        old = envelope.point[slot]
        rhs = envelope.rhs[slot] - envelope.product[slot] + old
        envelope.point[slot] = new = soft_threshold(rhs, envelope.weights[slot], False).real
        if new != old:
            envelope.product[:] += (new - old) * row


def peak_bytes(height: int, width: int) -> int:
    """Return the bytes that a decoder allocates for A's copy, the Gram matrix, two factors and their scratch rows."""
    return 8 * width * (height + 3 * width + 300)


def add_least_squares(
    factor: cholesky.Factor, gram: Reals, rhs: Reals, pattern: Reals, scratch: Reals, sums: Reals
) -> None:
    """Add to ``sums`` the least-squares fit of the columns where ``pattern`` is not zero."""
    cholesky.set_support(factor, gram, pattern)
    support = factor.columns[: factor.state[0].size]
    for i, k in enumerate(support):
        scratch[i] = rhs[k]
    cholesky.solve(factor, scratch)
    for i, k in enumerate(support):
        sums[k] += scratch[i]
