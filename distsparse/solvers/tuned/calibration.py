"""Judging rows that have no earlier model to be judged by: those of ``fit``, and the first of a stream."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Reals, Values
from distsparse.base.batch import Batch
from distsparse.core.penalty import NOISE_FLOOR
from distsparse.settings import Tuning
from distsparse.solvers.tuned.mixture import LOSS_FACTOR, weight_of
from distsparse.solvers.tuned.residuals import FAST, LONGEST, OUTLIER, SIZE, SLOW
from distsparse.solvers.tuned.tuner import Tuner, advance, new_tuner, results_for

_PLAIN = Tuning(memories=(1.0,), robust=False)
# Reweighting ends after this many passes, or once no row's share changes by more than this part of itself.
_MOST_PASSES, _SETTLED = 10, 0.05
_SUSPECT, _WILD = 4.0, 10.0  # beyond these distances a row starts with less weight, and keeps less for good
_FOLDS, _ENOUGH_HELD_OUT = 5, 5000
# The scale is at most this quantile of the errors, so that a tenth of the rows or more may be outliers. For Gaussian
# errors that is 1.28 deviations, and does not bind.
_QUANTILE = 0.8


class Sample(NamedTuple):
    """Rows in no order, which can be fitted again and again with other weights."""

    features: Values
    targets: Values
    weights: Reals
    centred: bool

    def models(self, shares: Reals) -> Values:
        """Fit the rows with these shares of their weights, and return the lasso and its refit as two rows."""
        batch = Batch.one_instant(self.features, self.targets, self.weights * shares)
        dtype = self.targets.dtype
        tuner = new_tuner(_PLAIN, self.features.shape[1], dtype, self.centred)
        advance(tuner, batch, results_for(batch, self.features.shape[1], dtype, keep_path=False), 1)
        return tuner.models

    def residuals(self, models: Values) -> Values:
        """Return every row's residual, with a column for each model."""
        return np.asarray(self.targets[:, None] - (self.features @ models[:, :-1].T + models[:, -1]))


def settled_shares(rows: Sample) -> Reals:
    """Reweight the outliers until they settle, and return the share of its weight that each row keeps."""
    counts = rows.weights > 0
    if not counts.any():
        return np.ones(len(counts))
    # A wild target would flatten the first model, so the first shares come from the targets alone.
    errors = np.abs(rows.targets - (_middle(rows.targets[counts]) if rows.centred else 0))
    spread = _scale(errors[counts])
    # A wild value in a column would be fitted, and so leave no residual.
    distances = _distances(rows.features, counts)
    shares = np.minimum(_beyond(errors, OUTLIER * spread), _beyond(distances, _SUSPECT) ** 2)
    most = _beyond(distances, _WILD) ** 2
    for _ in range(_MOST_PASSES):
        errors = np.abs(rows.residuals(rows.models(shares))[:, 1])
        limit = OUTLIER * max(_scale(errors[counts]), NOISE_FLOOR * spread)
        before, shares = shares, np.minimum(_beyond(errors, limit), most)
        if (np.abs(shares - before) <= _SETTLED * np.maximum(shares, before) + 1e-12).all():
            break
    return np.where(counts, shares, 1.0)


def calibrate(tuner: Tuner, rows: Sample, shares: Reals) -> None:
    """Set the mixture, the scales and the interval from held-out residuals. All memories hold these rows alone."""
    counted = np.random.default_rng(0).permutation(np.flatnonzero(rows.weights > 0))
    if len(counted) < 2:
        return
    parts: list[Values] = []
    for fold in np.array_split(counted, min(_FOLDS, len(counted))):
        if sum(map(len, parts)) < _ENOUGH_HELD_OUT:
            others = shares.copy()
            others[fold] = 0
            parts.append(rows.residuals(rows.models(others))[fold])
    residuals = np.concatenate(parts)
    mixture = tuner.mixture
    squares = np.array([_scale(np.abs(column)) ** 2 for column in residuals.T]) + 1e-200
    mixture.recent[:] = np.tile(squares, len(tuner.memories))
    mixture.losses[:] = mixture.recent / squares.min() / (1 - LOSS_FACTOR)
    mixture.weights[:] = weight_of(squares.min() / mixture.recent)
    mixture.weights[:] /= mixture.weights.sum()

    mixed = residuals @ (mixture.weights[:2] / mixture.weights[:2].sum())
    sizes = np.maximum(np.abs(mixed.real), np.abs(mixed.imag))
    means = tuner.residuals.means
    state = tuner.residuals.state
    means[[FAST, SLOW, LONGEST]] = _scale(np.abs(mixed)) ** 2
    tuner.residuals.weights[:] = 1
    # This order statistic covers a further row with at least the given probability, if there are rows enough.
    width = np.sort(sizes)[min(int(np.ceil((len(sizes) + 1) * state["coverage"][0])), len(sizes)) - 1]
    means[SIZE] = np.minimum(sizes, max(OUTLIER * np.sqrt(means[SLOW]), width)).mean()
    if means[SIZE]:
        state["multiple"] = width / means[SIZE]


def _beyond(values: Reals, limit: float) -> Reals:
    """Return the share of its weight that each row keeps: 1 up to the limit, and (limit / value)² beyond it."""
    return np.asarray(np.divide(limit, values, out=np.ones(len(values)), where=values > limit) ** 2)


def _distances(features: Values, counts: NDArray[np.bool_]) -> Reals:
    """Return how far each row lies out: the largest distance of any of its values from that column's middle.

    A column's distances are multiples of its largest one, once its furthest 1% of values, and at least three, are left
    out.
    """
    distances = np.zeros(len(features))
    rank = max(int(counts.sum()) // 100, 3) + 1
    for column in features.T if counts.sum() >= 4 * rank else ():
        apart = np.abs(column - _middle(column[counts]))
        if usual := np.partition(apart[counts], -rank)[-rank]:  # it is zero for an indicator of a rare event
            distances = np.maximum(distances, apart / usual)
    return distances


def _middle(values: Values) -> complex:
    return complex(np.median(values.real), np.median(values.imag)) if values.dtype.kind == "c" else np.median(values)


def _scale(errors: Reals) -> float:
    """Return the errors' robust scale: their root mean square, with each clipped at ``OUTLIER`` times that scale."""
    scale = float(np.sqrt(np.mean(errors**2)))
    for _ in range(200):
        before, scale = scale, float(np.sqrt(np.mean(np.minimum(errors, OUTLIER * scale) ** 2)))
        if scale >= 0.999 * before:
            break
    bound = float(np.quantile(errors, _QUANTILE))
    return min(scale, bound) if bound else scale  # most of the errors are zero where a target is mostly stuck
