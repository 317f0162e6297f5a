"""Moments as a least-squares problem on columns of unit variance, which all targets and all penalties share."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import InputError
from distsparse.core.aggregation import without_rounding
from distsparse.settings import Settings
from distsparse.solvers.offline.moments import Moments, about_zero

NOTHING_TO_FIT = "there are no rows, or every sample weight is zero, so there is nothing to fit"


@dataclass(frozen=True)
class Regression:
    """The correlations and deviations of a set of moments, with the settings that its lassos are solved for.

    A column that does not vary has the deviation 0, and is correlated only with itself. Without an intercept,
    deviations and correlations are taken about zero.
    """

    settings: Settings  # only the penalty's fields, fit_intercept and tol matter
    correlation: Values  # of the features with each other
    target_correlation: Values  # it has a row for each target, which is b for unit variances
    deviation: Reals  # of each feature
    target_deviation: Reals
    mean: Values  # of the features and then the targets; zero without an intercept
    effective_rows: float

    @classmethod
    def of(cls, moments: Moments, settings: Settings) -> Self:
        n_features = len(moments._columns.features)
        settings.check_width(n_features)
        if moments._shift.dtype.kind == "c":
            settings.check_complex()
        if not moments.weight:
            raise InputError(NOTHING_TO_FIT)
        if settings.fit_intercept:
            moments._check_has_mean()
        else:
            moments = about_zero(moments)

        mean, deviation = moments._shift, np.sqrt(variances(moments))
        unit = reciprocal(deviation) / np.sqrt(moments.weight)
        features, targets = slice(n_features), slice(n_features, None)
        correlation, with_targets = (
            np.multiply(moments._scatter[features, part], unit[features, np.newaxis], order="C") * unit[part]
            for part in (features, targets)
        )
        np.fill_diagonal(correlation, 1)
        deviations = deviation[features], deviation[targets]
        return cls(settings, correlation, with_targets.T.copy(), *deviations, mean, moments._effective_rows)

    @property
    def n_features(self) -> int:
        return len(self.deviation)

    @property
    def factors(self) -> Reals:
        """Return each feature's ``penalty_factor``."""
        factors = self.settings.penalty_factor
        return np.ones(self.n_features) if factors is None else np.array(factors)

    @property
    def ridge(self) -> Reals:
        """Return what ``l2`` adds to the diagonal of ``correlation``."""
        unit = np.ones(self.n_features) if self.settings.standardize else reciprocal(self.deviation)
        return self.settings.l2 * unit**2

    def in_data_units(self, standardized: Values, target: int) -> Values:
        """Return coefficients for the columns as they are, given those for unit variances."""
        return np.asarray(standardized * (self.target_deviation[target] * reciprocal(self.deviation)))

    def intercept(self, coef: Values, target: int) -> Values:
        """Return the best intercept for a vector of coefficients, or for each row of a matrix of them."""
        return np.asarray(self.mean[self.n_features + target] - coef @ self.mean[: self.n_features])


def variances(moments: Moments) -> Reals:
    """Return each column's variance, ``without_rounding``."""
    return without_rounding(moments._scatter.diagonal().real / moments.weight, moments._shift)


def reciprocal(deviation: Reals) -> Reals:
    """Return 1 / deviation, or 0 for a column that does not vary."""
    return np.divide(1, deviation, out=np.zeros(len(deviation)), where=deviation > 0)
