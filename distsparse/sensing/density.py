"""Noticing that a stream is too dense for its measurements, from the decoder's own results.

A dense stream still gives every window a lasso solution that fits its measurements, so nothing else shows that the
result is wrong. The count of nonzeros alone does not tell either: the lasso of a sparse stream has many small false
ones, and up to m of them if the penalty is small. So a solution that has too many must also have a large
estimated error, or much of its energy in the surplus entries.

The theory is that of random matrices with independent entries. All solutions here are for columns of length 1.
"""

import math

import numpy as np

from distsparse.base.arrays import Reals

_WINDOWS_A_CHECK = 16  # neighbouring windows have nearly the same solution, so most need no check
# Dense checks must outnumber the others by this many, so that a chance cluster in a sparse stream passes.
_EVIDENCE = 10
_EVIDENCE_AT_END = 3  # this many are enough at a stream's end, if they are half of all its checks
_LARGEST_ERROR = 0.5  # as a share of the signal's energy; this is a signal-to-noise ratio of 3 dB
_LEAST_FREEDOM = 0.2  # the error cannot be estimated from a residual with fewer degrees of freedom, as a share of m
# Under a small penalty a dense stream's solution has about 0.35 (1 − limit / m)² of its energy beyond its ``limit``
# largest entries. A solution counts as dense from this factor on.
_LARGEST_TAIL = 0.2


class DenseStreamWarning(RuntimeWarning):
    """The warning that a ``RecursiveDecoder``'s solutions have too many nonzeros to be trusted.

    Usually the stream is not sparse in its own samples, or has too few measurements for its nonzeros. A decoder warns
    once, after some hundreds of such windows or at ``flush``, and goes on. It cannot judge a stream of only a few
    windows, or one whose penalty is so large that most samples come out as zero.

    Examples
    --------
    This stops a program whose stream is too dense. The action "ignore" would silence the warning.

    >>> import warnings
    >>> import numpy as np
    >>> from distsparse import DenseStreamWarning, RecursiveDecoder
    >>> A = np.random.default_rng(0).normal(size=(20, 50)) / np.sqrt(20)
    >>> decoder = RecursiveDecoder(A, penalty=0.01)
    >>> with warnings.catch_warnings(action="error", category=DenseStreamWarning):
    ...     for i in range(500):
    ...         window = decoder.update(np.roll(A, -i, axis=1) @ np.sin(np.arange(i, i + 50)))
    Traceback (most recent call last):
        ...
    distsparse.DenseStreamWarning: the solutions are too dense to trust...
    """

    __module__ = "distsparse"  # a traceback then shows the name under which users can import it


def recoverable_nonzeros(height: int, width: int) -> int:
    """Return how many nonzeros among ``width`` samples ℓ1 minimisation recovers from ``height`` measurements.

    This is the phase transition of Donoho and Tanner. A soft threshold at z deviations has the worst-case risk 1 + z²
    for a nonzero sample and ``zero_risk`` for a zero. Recovery works if for some z all risks add up to less than m.
    """
    if height >= width:
        return width
    most = 0.0
    for z in np.linspace(0.05, 5, 100).tolist():
        zero_risk = (1 + z * z) * math.erfc(z / math.sqrt(2)) - z * math.sqrt(2 / math.pi) * math.exp(-z * z / 2)
        most = max(most, (height - width * zero_risk) / (1 + z * z - zero_risk))
    return int(most)


class DensityCheck:
    """The evidence that a stream is too dense. Its methods return the text of a warning, at most once in all.

    It is not pickled, so a decoder that is opened again may warn again.
    """

    def __init__(self, height: int, penalties: Reals) -> None:
        self._height, self._width, self._penalties = height, len(penalties), penalties
        self._limit = recoverable_nonzeros(height, self._width)
        self._windows = self._evidence = self._nonzeros = 0
        self._has_warned = False

    def after_window(self, solution: Reals, y: Reals, rhs: Reals) -> str | None:
        """Judge a window's lasso solution for the measurements ``y``, where ``rhs`` is Aᵀy."""
        self._windows += 1
        if self._windows % _WINDOWS_A_CHECK != 1:
            return None
        nonzeros = int(np.count_nonzero(solution))
        if nonzeros > self._limit and (
            self._has_large_error(solution, nonzeros, y, rhs) or self._has_heavy_tail(solution)
        ):
            self._evidence += 1
            self._nonzeros = nonzeros
        else:
            self._evidence = max(self._evidence - 1, 0)
        return self._warning(is_refined=False) if self._evidence >= _EVIDENCE else None

    def at_end(self) -> str | None:
        """Judge a stream that may have been too short to gather the evidence."""
        needed = max(_EVIDENCE_AT_END, self._windows / _WINDOWS_A_CHECK / 2)
        return self._warning(is_refined=False) if self._evidence >= needed else None

    def after_refining(self, samples: Reals) -> str | None:
        """Judge the samples of a joint fit, which often succeeds where every single window's lasso fails.

        Any m samples can fit a window's measurements, so a fit that needs as many has found no sparse stream.
        """
        for first in range(0, len(samples) - self._width + 1, self._width):
            window = samples[first : first + self._width]
            self._nonzeros = int(np.count_nonzero(window))
            if self._nonzeros >= self._height and self._has_heavy_tail(window):
                return self._warning(is_refined=True)
        return None

    def _has_large_error(self, solution: Reals, nonzeros: int, y: Reals, rhs: Reals) -> bool:
        """Estimate the lasso's squared error as ‖y − A x‖² / (1 − nonzeros / m)², as Bayati and colleagues do."""
        energy = y @ y
        # The optimality conditions give the squared residual without a product with A.
        residual = energy - solution @ rhs - np.abs(solution) @ self._penalties
        return bool(residual > _LARGEST_ERROR * energy * max(1 - nonzeros / self._height, _LEAST_FREEDOM) ** 2)

    def _has_heavy_tail(self, solution: Reals) -> bool:
        """Return whether much energy lies beyond the ``_limit`` largest entries. This needs no residual."""
        energies = np.sort(solution * solution)
        largest_share = _LARGEST_TAIL * (1 - self._limit / self._height) ** 2
        return bool(energies[: self._width - self._limit].sum() > largest_share * energies.sum())

    def _warning(self, is_refined: bool) -> str | None:
        if self._has_warned:
            return None
        self._has_warned = True
        return (
            f"the solutions are too dense to trust: a window has {self._nonzeros:,} nonzeros among {self._width:,} "
            f"samples, and the lasso recovers about {self._limit:,} from {self._height:,} measurements. If the stream "
            "is sparse only in a basis, as an ECG or a sound is, fit a lasso to each window on A @ basis; "
            "docs/sensing.md shows how. If its own samples are sparse, take more measurements"
            + ("" if is_refined else " or pass refine=True")
            + ", and keep penalty above the noise"
        )
