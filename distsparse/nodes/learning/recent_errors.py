"""How well one sensor's latest rows were predicted, by the model and by two guesses that need none."""

import numpy as np
from msgspec.structs import replace

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.batch import Batch
from distsparse.nodes.messages import Counts
from distsparse.sources.columns import Design

_MOST_ROWS = 1000
_BEFORE_ALL = np.iinfo(np.int64).min


class RecentErrors:
    """The errors of the later half of the rows that this process has learned, and at most ``_MOST_ROWS``.

    The guesses repeat the last target, and take the mean of all so far. Under --horizon they know no more than the
    model does, which is the targets up to that many instants before the row.
    """

    def __init__(self, design: Design) -> None:
        self._horizon = design.horizon
        # This feature is the target of a horizon earlier. It is there even if that row was skipped.
        self._own_lag = len(design.inputs) * len(design.input_lags) if design.horizon and design.target_lags else None
        self._errors: Reals = np.zeros((3, 0))
        self._rows = 0
        self._sum: Values = np.zeros(1)
        # The rows that later guesses may need have their times here, and in ``_guesses`` their targets and the means
        # up to them. A time is an instant under --horizon, and else a row's number. The first entry stands for no row.
        self._times: Indices = np.array([_BEFORE_ALL])
        self._guesses: Values = np.zeros((2, 1))

    def add(self, errors: Reals, batch: Batch, instants: Indices) -> None:
        """Take in the errors of the batch's first rows. ``instants`` has the numbers of the instants that hold them."""
        if not (count := len(errors)):
            return
        targets, rows = batch.targets[:count], self._rows + 1 + np.arange(count)
        sums = np.cumsum(np.concatenate([self._sum, targets]))[1:]
        self._rows, self._sum = self._rows + count, sums[-1:]
        times = np.repeat(instants, np.diff(batch.bounds[: len(instants) + 1])) if self._horizon else rows
        known, guesses = np.concatenate([self._times, times]), np.hstack([self._guesses, [targets, sums / rows]])
        at = np.searchsorted(known, times - max(self._horizon, 1), "right") - 1
        self._times, self._guesses = known[at[-1] :], guesses[:, at[-1] :]

        last_values, means = guesses[:, at]
        if self._own_lag is not None:
            last_values = batch.features[:count, self._own_lag]
        new = np.array([errors, np.abs(targets - last_values), np.abs(targets - means)])
        if self._horizon:  # After a restart the model would otherwise be compared with guesses that know nothing.
            new = new[:, known[at] != _BEFORE_ALL]
        self._errors = np.hstack([self._errors, new])[:, -min((self._rows + 1) // 2, _MOST_ROWS) :]

    def added_to(self, counts: Counts) -> Counts:
        """Return the counts with the root mean squares of these errors."""
        if not (scored := self._errors.shape[1]):
            return counts
        model, last_value, mean = np.sqrt(np.mean(self._errors**2, axis=1)).tolist()
        return replace(counts, prediction_error=model, last_value_error=last_value, mean_error=mean, scored_rows=scored)
