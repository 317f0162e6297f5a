"""An intercept for each sensor, by centring each sensor's rows on its own mean before a learner sees them.

By Welford's identity, a row u of weight w adds w·s·(u − m)(u − m)ᴴ to the scatter about the mean, where m is the
mean before it and s the share of the weight that the earlier rows keep. So a learner without an intercept that is
given √s·(u − m) solves exactly the problem with one free intercept for each sensor, on any network.
"""

import math
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals, Snapshot, Values
from distsparse.base.batch import Batch
from distsparse.core.moments import NEGLIGIBLE_WEIGHT, ageing_over, centre, number_of
from distsparse.core.snapshot import checked, fill
from distsparse.jit.compiler import compiled
from distsparse.solvers.estimates import Estimates


class EarlierMeans(NamedTuple):
    """The means that sensors had before some of their instants, with one entry of each array for each such instant."""

    numbers: Indices
    owners: Indices
    means: Values


_NO_EARLIER = EarlierMeans(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 0)))


class SensorMeans(NamedTuple):
    """The running means of each sensor whose rows this process learns, with one row of each array a sensor.

    A mean is ``last_rows + offsets``, as in core/moments.py.
    """

    last_rows: Values
    offsets: Values
    weights: Reals  # −1 for a sensor that has had no rows
    earlier: EarlierMeans = _NO_EARLIER  # With a horizon above 1, these are kept for the instants within it.

    @classmethod
    def new(cls, n_features: int) -> "SensorMeans":
        return cls(np.zeros((1, n_features + 1)), np.zeros((1, n_features + 1)), np.full(1, -1.0))

    @classmethod
    def restored(cls, saved: Snapshot, n_features: int, dtype: np.dtype[np.generic]) -> "SensorMeans":
        means = cls.new(n_features)._grown(len(checked(saved, "means.weights", (-1,), np.dtype(float))), dtype)
        fill(means.snapshot(), saved)
        if "means.earlier.numbers" not in saved:
            return means
        numbers = checked(saved, "means.earlier.numbers", (-1,), np.dtype(np.int64))
        owners = checked(saved, "means.earlier.owners", numbers.shape, np.dtype(np.int64))
        values = checked(saved, "means.earlier.means", (len(numbers), n_features + 1), dtype)
        return means._replace(earlier=EarlierMeans(numbers, owners, values))

    def snapshot(self) -> dict[str, Values]:
        arrays = {f"means.{name}": getattr(self, name) for name in ("last_rows", "offsets", "weights")}
        earlier = self.earlier._asdict() if len(self.earlier.numbers) else {}
        return arrays | {f"means.earlier.{name}": array for name, array in earlier.items()}

    def renumbered(self, shift: int) -> "SensorMeans":
        return self._replace(earlier=self.earlier._replace(numbers=self.earlier.numbers + shift))

    def of(self, sensor: int) -> tuple[Values, float] | None:
        """Return the means of this sensor's columns and target, and its rows' weight, or None if it has had no rows."""
        if sensor >= len(self.weights) or self.weights[sensor] < 0:
            return None
        return self.last_rows[sensor] + self.offsets[sensor], float(self.weights[sensor])

    def of_features(self, kept: list[int]) -> "SensorMeans":
        columns = [*kept, -1]
        earlier = self.earlier
        if len(earlier.numbers):
            earlier = earlier._replace(means=earlier.means[:, columns])
        last_rows, offsets = (part.take(columns, axis=1) for part in (self.last_rows, self.offsets))
        return SensorMeans(last_rows, offsets, self.weights, earlier)

    def centred(self, batch: Batch, before: int, forgetting: float, horizon: int = 1) -> "Centred":
        """Centre a batch's rows, and return them with the means after them. This object stays as it is.

        ``before`` is the number of the instant before the batch.
        """
        dtype = np.result_type(self.offsets, batch.features, batch.targets)
        after = self._grown(int(batch.owners.max(initial=0)) + 1, dtype)
        batch = batch.for_kernels(dtype)
        rows = np.column_stack([batch.features, batch.targets])
        roots = np.empty(len(batch.targets))
        arguments = (after, batch, rows, roots, before, forgetting)
        compiled(_centre_rows, arguments, dtype)(*arguments)
        scaled = batch._replace(features=rows[:, :-1] * roots[:, None], targets=rows[:, -1] * roots)
        centred = Centred(scaled, rows, after, batch, before, self.earlier)
        if horizon == 1:
            return centred
        earlier = centred.earlier_means()
        is_needed = earlier.numbers > batch.numbers(before).max(initial=before) - horizon
        return centred._replace(means=after._replace(earlier=EarlierMeans(*(array[is_needed] for array in earlier))))

    def _grown(self, sensors: int, dtype: np.dtype[np.generic]) -> "SensorMeans":
        """Return a copy that has room for this many sensors, and no earlier means."""
        more = max(sensors - len(self.weights), 0)
        vectors = (np.pad(part.astype(dtype), ((0, more), (0, 0))) for part in (self.last_rows, self.offsets))
        return SensorMeans(next(vectors), next(vectors), np.append(self.weights, np.full(more, -1.0)))


class Centred(NamedTuple):
    """A batch that has been centred, with what is needed to predict its rows as they came."""

    batch: Batch  # the centred and scaled rows, which the learner is given
    deviations: Values  # each row, with its target last, less its sensor's mean before it
    means: SensorMeans  # the means after the batch's last row
    given: Batch  # the rows as they came
    before: int  # the number of the instant before the batch
    earlier: EarlierMeans  # those that were kept before the batch

    def earlier_means(self) -> EarlierMeans:
        """Return the means that were kept, and then each sensor's mean before each of its instants in the batch."""
        given = self.given
        numbers, owners = given.row_numbers(self.before), given.row_owners
        first = np.sort(np.unique(numbers * len(self.means.weights) + owners, return_index=True)[1])
        means = np.column_stack([given.features[first], given.targets[first]]) - self.deviations[first]
        new = EarlierMeans(numbers[first], owners[first], means)
        if not len(self.earlier.numbers):
            return new
        return EarlierMeans(*map(np.concatenate, zip(self.earlier, new, strict=True)))

    def predict(self, estimates: Estimates, features: Values, numbers: Indices, owners: Indices) -> Values:
        """Predict each row with the estimate and its sensor's intercept as they were after the instant in ``numbers``.

        That instant may lie up to the horizon before the batch. ``owners`` is empty where there is only one sensor.
        """
        earlier = self.earlier_means()
        owners = owners if len(owners) else np.zeros_like(numbers)
        means = np.zeros((len(numbers), self.deviations.shape[1]), self.deviations.dtype)
        for owner in np.unique(owners[owners < len(self.means.weights)]):
            is_own, is_asked = earlier.owners == owner, owners == owner
            # A mean moves only with a row. So the mean after an instant is that before the sensor's next one.
            known = np.vstack([earlier.means[is_own], self.means.last_rows[owner] + self.means.offsets[owner]])
            means[is_asked] = known[np.searchsorted(earlier.numbers[is_own], numbers[is_asked], "right")]
        return np.asarray(estimates.predict(features - means[:, :-1], numbers) + means[:, -1])

    def errors(self, coef: Values) -> Values:
        """Return the prediction less the target for each row of the first instants.

        ``coef`` has the estimate before each of those instants.
        """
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
            old = max(means.weights[owner], 0.0)
            weight = batch.weights[row] if len(batch.weights) else 1.0
            if weight < NEGLIGIBLE_WEIGHT:  # the row is not learned, but it is still predicted
                for k in range(rows.shape[1]):
                    rows[row, k] = (rows[row, k] - means.last_rows[owner, k]) - means.offsets[owner, k]
                roots[row] = 0.0
            else:
                roots[row] = math.sqrt(centre(rows[row], means.last_rows[owner], means.offsets[owner], old, weight))
                means.weights[owner] = old + weight
