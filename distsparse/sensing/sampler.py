"""The encoder of recursive compressed sensing: the measurements of a sliding window."""

import numpy as np
from numpy.typing import ArrayLike

from distsparse import compat
from distsparse.base.arrays import Reals
from distsparse.sensing.checks import checked_matrix, checked_sample, checked_vector

_CANCELLATION = 1e3  # measurements that shrink by this factor have lost three digits


class RecursiveSampler:
    """A sampler that measures a window as it slides along a stream, at the cost of one column of ``A`` a sample.

    Window i holds the samples i to i + n − 1, and its measurements are ``np.roll(A, -i, axis=1) @ window``.
    A refused call raises ``ValueError`` and changes nothing.

    Parameters
    ----------
    A : array of shape (m, n)
        The first window's sensing matrix. It is copied.
    first_window : array of shape (n,)
        The stream's first samples, oldest first.

    Examples
    --------
    >>> from distsparse import RecursiveSampler
    >>> sampler = RecursiveSampler([[1, 10, 100]], [1, 2, 3])
    >>> sampler.measurements
    array([321.])
    >>> sampler.push(4)
    array([324.])
    """

    def __init__(self, A: ArrayLike, first_window: ArrayLike) -> None:
        self._columns = checked_matrix(A).T.copy()
        # Sample j stays in slot j mod n, so A never has to move.
        self._ring = checked_vector("first_window", first_window, len(self._columns), "column").copy()
        self._oldest = 0
        self._peak = 0.0
        self._measure_anew()

    @property
    def measurements(self) -> Reals:
        """The present window's m measurements, as a new array. At first they are ``A @ first_window``."""
        return self._measurements.copy()

    def push(self, sample: float) -> Reals:
        """Slide the window by one sample, at an average cost of O(m).

        Parameters
        ----------
        sample : float
            The stream's next sample.

        Returns
        -------
        array of shape (m,)
            The new window's measurements.
        """
        sample = checked_sample(sample)
        slot = self._oldest
        self._measurements += (sample - self._ring[slot]) * self._columns[slot]
        self._ring[slot] = sample
        self._oldest = (slot + 1) % len(self._ring)
        size = float(np.abs(self._measurements).max())
        self._peak = max(self._peak, size)
        # Recompute once in each n samples, so that rounding does not add up, and after a huge sample has left.
        if self._oldest == 0 or self._peak > _CANCELLATION * size:
            self._measure_anew()
        return self.measurements

    def __getstate__(self) -> compat.State:
        return compat.versioned(
            columns=self._columns,
            ring=self._ring,
            oldest=self._oldest,
            peak=self._peak,
            measurements=self._measurements,
        )

    def __setstate__(self, state: compat.State) -> None:
        state = compat.upgraded_sampler(state)
        self._columns = state["columns"]
        self._oldest = state["oldest"]
        self._peak = state["peak"]
        self._ring, self._measurements = np.array(state["ring"]), np.array(state["measurements"])

    def _measure_anew(self) -> None:
        self._measurements = self._ring @ self._columns
        self._peak = float(np.abs(self._measurements).max())
