"""What a learner writes about each instant of a batch."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.batch import Batch
from distsparse.jit.kernels import empty_in_huge_pages


class Results(NamedTuple):
    """Arrays with one entry for each instant, or where noted for each row. Only the finished instants' are valid."""

    finished: Indices  # one number, which kernels can change: how many instants have been solved
    prediction: Values  # has one entry a row, made by the estimate of ``horizon`` instants earlier
    coef: Values  # has no rows if the path is not wanted
    intercept: Values
    sweeps: Indices
    # A solver without a pooled problem sets these to NaN.
    gap: Reals
    objective: Reals
    explained: Reals
    rows: Reals  # counts the rows that all sensors have learned so far
    # Only a tuned learner has these. The first two have one entry a row.
    half_width: Reals = np.zeros(0)  # half the width of the prediction's interval
    outlier: NDArray[np.bool_] = np.zeros(0, np.bool_)
    forgetting: Reals = np.zeros(0)  # the forgetting factor of the chosen memory
    outliers: Indices = np.zeros(0, np.int64)  # counts the outliers so far
    coverage: Reals = np.zeros(0)  # the share of the rows so far that lay in their intervals, or NaN
    # A tuned learner has these two only with ``keep_estimates``. They are as the instant left them.
    mixture: Values = np.zeros((0, 0))  # the model that predicts: its coefficients, then its intercept
    next_width: Reals = np.zeros(0)  # half the width of the interval that goes with that model

    def between(self, batch: Batch, first: int, end: int) -> "Results":
        """Return views for some of the batch's instants, with a count of their own. A tuned learner's are left out."""
        names = ("coef", "intercept", "sweeps", "gap", "objective", "explained", "rows")
        prediction = self.prediction[batch.bounds[first] : batch.bounds[end]]
        return Results(np.zeros(1, np.int64), prediction, *(getattr(self, name)[first:end] for name in names))

    @classmethod
    def for_batch(cls, batch: Batch, n_features: int, dtype: np.dtype[Any], keep_path: bool) -> "Results":
        instants = batch.instants
        gap, objective, explained, rows = np.empty((4, instants))
        return cls(
            finished=np.zeros(1, np.int64),
            prediction=np.empty(len(batch.targets), dtype),
            coef=empty_in_huge_pages((instants if keep_path else 0, n_features), dtype),
            intercept=np.empty(instants, dtype),
            sweeps=np.empty(instants, np.int64),
            gap=gap,
            objective=objective,
            explained=explained,
            rows=rows,
        )
