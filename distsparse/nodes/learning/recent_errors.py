"""How well one sensor's latest rows were predicted, by the model and by two guesses that need none."""

from collections import deque

import numpy as np
from msgspec.structs import replace

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.batch import Batch
from distsparse.nodes.messages import Counts
from distsparse.report.error_history import ErrorSample

_MOST_ROWS = 1000
_BLOCK, _BLOCKS_KEPT, _FEWEST_BLOCKS = 25, 80, 5  # A sudden rise of the error is looked for in blocks of rows.
_SAMPLES_A_ROUND = 100
_BEFORE_ALL = np.iinfo(np.int64).min


class RecentErrors:
    """The errors of the later half of the rows that this process has learned, and at most ``_MOST_ROWS``.

    The guesses repeat the last target, and take the mean of all so far. Under --horizon they know no more than the
    model does, which is the targets up to that many instants before the row.
    """

    def __init__(self, horizon: int) -> None:
        """Start without rows. ``horizon`` is 0 for a run without --horizon."""
        self._horizon = horizon
        self._errors: Reals = np.zeros((3, 0))
        self._blocks = _Blocks()
        self._rows = 0
        self._sum: Values = np.zeros(1)
        # The rows that later guesses may need have their times here, and in ``_guesses`` their targets and the means
        # up to them. A time is an instant under --horizon, and else a row's number. The first entry stands for no row.
        self._times: Indices = np.array([_BEFORE_ALL])
        self._guesses: Values = np.zeros((2, 1))

    def add(self, errors: Reals, batch: Batch, instants: Indices, earlier_targets: Values | None) -> None:
        """Take in the errors of the batch's first rows. ``instants`` has the numbers of the instants that hold them.

        ``earlier_targets`` has each row's target of a horizon earlier, even if that row was skipped. The last learned
        target by then stands in for a NaN, and for all of them if forgotten rows have been taken out of the batch.
        """
        if not (count := len(errors)):
            return
        self._blocks.add(errors)
        targets, rows = batch.targets[:count], self._rows + 1 + np.arange(count)
        sums = np.cumsum(np.concatenate([self._sum, targets]))[1:]
        self._rows, self._sum = self._rows + count, sums[-1:]
        times = np.repeat(instants, np.diff(batch.bounds[: len(instants) + 1])) if self._horizon else rows
        known, guesses = np.concatenate([self._times, times]), np.hstack([self._guesses, [targets, sums / rows]])
        at = np.searchsorted(known, times - max(self._horizon, 1), "right") - 1
        self._times, self._guesses = known[at[-1] :], guesses[:, at[-1] :]

        last_values, means = guesses[:, at]
        if earlier_targets is not None and len(earlier_targets) == len(batch.targets):
            last_values = np.where(np.isnan(earlier_targets[:count]), last_values, earlier_targets[:count])
        new = np.array([errors, np.abs(targets - last_values), np.abs(targets - means)])
        if self._horizon:  # After a restart the model would otherwise be compared with guesses that know nothing.
            new = new[:, known[at] != _BEFORE_ALL]
        self._errors = np.hstack([self._errors, new])[:, -min((self._rows + 1) // 2, _MOST_ROWS) :]

    def added_to(self, counts: Counts) -> Counts:
        """Return the counts with the root mean squares of these errors."""
        if not (scored := self._errors.shape[1]):
            return counts
        model, last_value, mean = np.sqrt(np.mean(self._errors**2, axis=1)).tolist()
        return replace(
            counts,
            prediction_error=model,
            last_value_error=last_value,
            mean_error=mean,
            scored_rows=scored,
            usual_error=self._blocks.usual,
            latest_error=self._blocks.latest,
        )


class _Blocks:
    """The model's root mean square errors in consecutive blocks of rows, which show a sudden rise."""

    def __init__(self) -> None:
        self._errors: deque[float] = deque(maxlen=_BLOCKS_KEPT)
        self._unfinished: Reals = np.zeros(0)
        self.usual: float | None = None
        self.latest: float | None = None

    def add(self, errors: Reals) -> None:
        errors = np.concatenate([self._unfinished, errors])
        whole = len(errors) - len(errors) % _BLOCK
        self._unfinished = errors[whole:]
        if whole:
            blocks = errors[:whole].reshape(-1, _BLOCK)[-_BLOCKS_KEPT:]
            self._errors.extend(np.sqrt(np.mean(blocks**2, axis=1)).tolist())
        if whole and len(self._errors) >= _FEWEST_BLOCKS:
            # This is below the median, since the first blocks have large errors, and so have those after a fault.
            self.usual = sorted(self._errors)[len(self._errors) // 3]
            self.latest = min(self._errors[-2], self._errors[-1])  # One wild reading spoils only one of the two.


def samples_of(errors: Reals, batch: Batch, instants: Indices) -> list[ErrorSample]:
    """Sum up the errors of a round in a few parts. The arguments are those of ``RecentErrors.add``."""
    step = len(instants) // _SAMPLES_A_ROUND + 1
    ends = np.minimum(np.arange(step, len(instants) + step, step), len(instants))
    parts = np.split(errors, batch.bounds[ends[:-1]])
    return [
        ErrorSample(int(at), float(part @ part), len(part)) for at, part in zip(instants[ends - 1], parts, strict=False)
    ]
