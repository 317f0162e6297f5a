"""The estimates after consecutive instants, from which rows are predicted ``horizon`` instants later."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Indices, Reals, Snapshot, Values, checksum
from distsparse.base.batch import Batch
from distsparse.core.snapshot import MismatchError, checked
from distsparse.network.collectives import adopt, all_equal
from distsparse.network.protocol import Network
from distsparse.solvers.results import Results

_CELLS_AT_ONCE = 1 << 16


class Estimates(NamedTuple):
    """The models that predicted after some instants, with one entry of each array an instant. No method changes them.

    An estimate holds from its instant until the next one here, and the first also holds before its instant. A tuned
    learner's estimate is its mixture.
    """

    numbers: Indices  # the instants' numbers, which rise
    coef: Values
    intercept: Values
    half_width: Reals  # half the width of a tuned learner's interval, and 0 for any other learner

    @classmethod
    def none(cls, n_features: int, dtype: DTypeLike) -> "Estimates":
        return cls(np.zeros(0, np.int64), np.zeros((0, n_features), dtype), np.zeros(0, dtype), np.zeros(0))

    @classmethod
    def one(cls, number: int, coef: Values, intercept: complex, half_width: float = 0.0) -> "Estimates":
        return cls(np.array([number]), coef[np.newaxis], np.array([intercept], coef.dtype), np.array([half_width]))

    @classmethod
    def restored(cls, saved: Snapshot, n_features: int, dtype: np.dtype[np.generic]) -> "Estimates":
        numbers = rising_numbers(saved)
        coef = checked(saved, "past.coef", (len(numbers), n_features), dtype).astype(dtype)
        intercept = checked(saved, "past.intercept", (len(numbers),), dtype).astype(dtype)
        return cls(numbers, coef, intercept, np.zeros(len(numbers)))

    def snapshot(self) -> Snapshot:
        return {"past.numbers": self.numbers, "past.coef": self.coef, "past.intercept": self.intercept}

    def followed_by(self, later: "Estimates") -> "Estimates":
        """Return these estimates and then the later ones. Of several with the same number, only the last stays."""
        joined = Estimates(*map(np.concatenate, zip(self, later, strict=True)))
        least_from_here = np.minimum.accumulate(joined.numbers[::-1])[::-1]
        is_last = np.append(joined.numbers[:-1] < least_from_here[1:], True)
        return joined if is_last.all() else Estimates(*(array[is_last] for array in joined))

    def through(self, batch: Batch, results: Results) -> "Estimates":
        """Return these estimates, which are a learner's from before the batch, and those of its finished instants.

        ``results`` must have been made with ``keep_estimates``.
        """
        count = int(results.finished[0])
        numbers = batch.numbers(int(self.numbers[-1]))[:count]
        if len(results.forgetting):  # only a tuned learner has these
            mixture = results.mixture[:count]
            return self.followed_by(Estimates(numbers, mixture[:, :-1], mixture[:, -1], results.next_width[:count]))
        return self.followed_by(Estimates(numbers, results.coef[:count], results.intercept[:count], np.zeros(count)))

    def positions(self, numbers: Indices | int) -> Indices:
        """Return the position of the estimate that held after each of these instants."""
        return np.asarray(np.maximum(np.searchsorted(self.numbers, numbers, "right") - 1, 0))

    def predict(self, features: Values, numbers: Indices) -> Values:
        """Predict each row of ``features`` with the estimate that held after the instant that ``numbers`` gives it."""
        positions = self.positions(numbers)
        prediction = self.intercept[positions].astype(np.result_type(self.intercept, features))
        step = _CELLS_AT_ONCE // self.coef.shape[1] + 1
        for start in range(0, len(positions), step):
            rows = slice(start, start + step)
            prediction[rows] += (features[rows] * self.coef[positions[rows]]).sum(axis=1)
        return prediction

    def since(self, number: int) -> "Estimates":
        """Return a copy of the estimate that held after this instant, and of the later ones."""
        first = int(self.positions(number))
        return Estimates._make(array[first:].copy() for array in self)

    def of_features(self, kept: Sequence[int], means: Values) -> "Estimates":
        """Return the estimates for only these features. The others are taken to be at their ``means``."""
        intercept = self.intercept + np.delete(self.coef, kept, axis=1) @ np.delete(means, kept)
        return self._replace(coef=self.coef.take(kept, axis=1), intercept=intercept)

    def as_donor_has(self, network: Network, donor: int) -> "Estimates":
        """Return the estimates of rank ``donor``. All sensors call this together."""
        if all_equal(network, checksum(self)):
            return self
        count = np.array([len(self.numbers)])
        adopt(network, donor, [count])
        room = (np.zeros((count[0], *array.shape[1:]), array.dtype) for array in self)
        theirs = self if network.rank == donor else Estimates(*room)
        adopt(network, donor, [array.reshape(-1) for array in theirs])
        return theirs


def rising_numbers(saved: Snapshot) -> Indices:
    """Return the numbers of the instants whose estimates a snapshot keeps, or raise MismatchError."""
    numbers = checked(saved, "past.numbers", (-1,), np.dtype(np.int64)).astype(np.int64)
    if (np.diff(numbers) <= 0).any():
        raise MismatchError("the kept estimates are not in order")
    return numbers
