"""An intercept for each sensor, by centring each sensor's rows on its own mean before a learner sees them.

By Welford's identity, a row u of weight w adds w·s·(u − m)(u − m)ᴴ to the scatter about the mean, where m is the
mean before it and s the share of the weight that the earlier rows keep. So a learner without an intercept that is
given √s·(u − m) solves exactly the problem with one free intercept for each sensor, on any network.
"""

import math
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Reals, Snapshot, Values
from distsparse.base.batch import Batch
from distsparse.core.moments import NEGLIGIBLE_WEIGHT, ageing_over, centre, number_of
from distsparse.core.snapshot import checked, fill
from distsparse.jit.compiler import compiled


class SensorMeans(NamedTuple):
    """A row for each sensor whose rows this process learns. A mean is ``last_rows + offsets``, as in the moments."""

    last_rows: Values
    offsets: Values
    weights: Reals  # −1 for a sensor that has had no rows

    @classmethod
    def new(cls, n_features: int) -> "SensorMeans":
        return cls(np.zeros((1, n_features + 1)), np.zeros((1, n_features + 1)), np.full(1, -1.0))

    @classmethod
    def restored(cls, saved: Snapshot, n_features: int, dtype: np.dtype[np.generic]) -> "SensorMeans":
        means = cls.new(n_features)._grown(len(checked(saved, "means.weights", (-1,), np.dtype(float))), dtype)
        fill(means.snapshot(), saved)
        return means

    def snapshot(self) -> dict[str, Values]:
        return {f"means.{name}": array for name, array in self._asdict().items()}

    def of(self, sensor: int) -> tuple[Values, float] | None:
        """The means of its columns and its target, and its rows' weight. None if it has had no rows."""
        if sensor >= len(self.weights) or self.weights[sensor] < 0:
            return None
        return self.last_rows[sensor] + self.offsets[sensor], float(self.weights[sensor])

    def centred(self, batch: Batch, before: int, forgetting: float) -> "Centred":
        """``before`` is the instant before the batch. These means stay as they are."""
        dtype = np.result_type(self.offsets, batch.features, batch.targets)
        after, batch = self._grown(int(batch.owners.max(initial=0)) + 1, dtype), batch.for_kernels(dtype)
        rows, roots = np.column_stack([batch.features, batch.targets]), np.empty(len(batch.targets))
        arguments = (after, batch, rows, roots, before, forgetting)
        compiled(_centre_rows, arguments, dtype)(*arguments)
        return Centred(batch._replace(features=rows[:, :-1] * roots[:, None], targets=rows[:, -1] * roots), rows, after)

    def _grown(self, sensors: int, dtype: np.dtype[np.generic]) -> "SensorMeans":
        """A copy, with room for this many."""
        more = max(sensors - len(self.weights), 0)
        vectors = (np.pad(part.astype(dtype), ((0, more), (0, 0))) for part in (self.last_rows, self.offsets))
        return SensorMeans(next(vectors), next(vectors), np.append(self.weights, np.full(more, -1.0)))


class Centred(NamedTuple):
    batch: Batch  # for the learner
    deviations: Values  # each row, with its target last, less its sensor's mean before it
    means: SensorMeans  # after all rows

    def errors(self, coef: Values) -> Values:
        """The prediction less the target for the first instants' rows. ``coef`` has the estimate before each."""
        by_row = np.repeat(coef, np.diff(self.batch.bounds[: len(coef) + 1]), axis=0)
        deviations = self.deviations[: len(by_row)]
        return np.asarray((deviations[:, :-1] * by_row).sum(axis=1) - deviations[:, -1])


def _centre_rows(means: SensorMeans, batch: Batch, rows: Values, roots: Reals, before: int, forgetting: float) -> None:
    number = before
    for position in range(len(batch.bounds) - 1):
        earlier, number = number, number_of(batch, position, number)
        ageing = ageing_over(max(number - earlier, 0), forgetting)
        for sensor in range(len(means.weights)):
            if means.weights[sensor] > 0:
                aged = means.weights[sensor] * ageing
                means.weights[sensor] = aged if aged >= NEGLIGIBLE_WEIGHT else 0.0
        for row in range(batch.bounds[position], batch.bounds[position + 1]):
            owner = batch.owners[row] if len(batch.owners) else 0
            old, weight = max(means.weights[owner], 0.0), batch.weights[row] if len(batch.weights) else 1.0
            if weight < NEGLIGIBLE_WEIGHT:  # it is still predicted
                for k in range(rows.shape[1]):
                    rows[row, k] = (rows[row, k] - means.last_rows[owner, k]) - means.offsets[owner, k]
                roots[row] = 0.0
            else:
                roots[row] = math.sqrt(centre(rows[row], means.last_rows[owner], means.offsets[owner], old, weight))
                means.weights[owner] = old + weight
