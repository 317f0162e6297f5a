"""How well one sensor's latest rows were predicted, by the model and by two guesses that need none."""

import numpy as np
from msgspec.structs import replace

from distsparse.base.arrays import Reals, Values
from distsparse.nodes.messages import Counts

_MOST_ROWS = 1000


class RecentErrors:
    """The errors of the later half of the rows that this process has learned, and at most ``_MOST_ROWS``."""

    def __init__(self) -> None:
        self._errors: Reals = np.zeros((3, 0))
        self._rows, self._sum, self._last = 0, np.zeros(1), np.zeros(1)

    def add(self, errors: Reals, targets: Values) -> None:
        """Take in the errors of further rows. ``targets`` may go on beyond the rows that have ``errors``."""
        if not len(targets := targets[: len(errors)]):
            return
        before, sums = np.concatenate([self._last, targets]), np.cumsum(np.concatenate([self._sum, targets]))
        means = sums[:-1] / np.maximum(self._rows + np.arange(len(targets)), 1)
        self._rows, self._sum, self._last = self._rows + len(targets), sums[-1:], before[-1:]
        new = np.array([errors, np.abs(targets - before[:-1]), np.abs(targets - means)])
        self._errors = np.hstack([self._errors, new])[:, -min((self._rows + 1) // 2, _MOST_ROWS) :]

    def added_to(self, counts: Counts) -> Counts:
        """Return the counts with the root mean squares of these errors."""
        if not self._rows:
            return counts
        model, last_value, mean = np.sqrt(np.mean(self._errors**2, axis=1)).tolist()
        scored = self._errors.shape[1]
        return replace(counts, prediction_error=model, last_value_error=last_value, mean_error=mean, scored_rows=scored)
