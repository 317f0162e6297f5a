"""All ranks' rows with one target, about their pooled mean: each column's variance, and the gradient at any point.

Nothing here forms a Gram matrix, except for the few columns that ``moments_of`` is given.
"""

from typing import Any

import numpy as np

from distsparse.base.arrays import LARGEST_VALUE, Indices, Reals, Values
from distsparse.base.errors import InputError
from distsparse.core.aggregation import without_rounding
from distsparse.network.collectives import sum_hermitian, sum_in_pieces
from distsparse.network.communicator import failing_together
from distsparse.network.protocol import Network
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.moments import Moments
from distsparse.solvers.offline.regression import NOTHING_TO_FIT
from distsparse.solvers.offline.rows import check_usable
from distsparse.solvers.offline.tables import table_of, weighted_gram

# A column is shifted if its mean square is this many times its variance. The others lose at most four bits.
_LARGE_MEAN = 16


class CentredRows:
    """All ranks' rows less their pooled mean, which without an intercept is taken as zero.

    All ranks make each call together, and get the same bits.

    Parameters
    ----------
    features : array or sparse matrix
        This rank's rows, in a form that ``table_of`` takes. They are refused here if a value is not usable.
    targets, weights : array
        Each has an entry for each of those rows. The targets are complex if any rank has complex data.
    fit_intercept : bool
        Whether to centre the rows.
    network : Network
        It joins the ranks.
    """

    def __init__(self, features: Any, targets: Values, weights: Reals, fit_intercept: bool, network: Network) -> None:
        self._weights, self._network, self.dtype = weights, network, targets.dtype
        self.n_features = features.shape[1]
        self._weight, squared_weight = self._pooled(np.array([weights.sum(), weights @ weights])).tolist()
        if not self._weight:
            raise InputError(NOTHING_TO_FIT)
        self.effective_rows = self._weight / squared_weight * self._weight

        self._target_mean = 0.0
        for _ in range(2 * fit_intercept):  # the second step removes what the first one's rounding has left
            step = self._mean(np.array([weights @ targets]))[0]
            targets, self._target_mean = targets - step, self._target_mean + step
        self._targets = np.ascontiguousarray(targets)
        self._weighted_targets = weights * targets
        spread = self._mean(np.array([np.vdot(targets, self._weighted_targets).real]))
        self.target_variance = float(without_rounding(spread, np.array([self._target_mean]))[0])

        self._shift = np.zeros(self.n_features, self.dtype)
        with failing_together(network):
            self._table = table_of(features, self._shift)
            sums = self._table.column_sums(weights, self._weighted_targets)
            # The sums of squares vouch for the values, which saves a pass, unless small weights could hide one.
            if not sums[1].real.max() < LARGEST_VALUE**2 * weights.min(initial=1):
                check_usable(features, "X")
        squares = self._take_sums(sums, fit_intercept)
        if (is_large := squares > _LARGE_MEAN * self.variance).any():
            self._shift = np.where(is_large, self._offset, 0)
            with failing_together(network):
                self._table = table_of(features, self._shift)
                sums = self._table.column_sums(weights, self._weighted_targets)
            self._take_sums(sums, fit_intercept)
        self.variance: Reals = without_rounding(self.variance, self._shift)

    def take(self, columns: Indices) -> Any:
        """Return this rank's part of these ascending columns, for the two methods below."""
        with failing_together(self._network):
            return self._table.take(columns)

    def moments_of(self, columns: Indices, taken: Any) -> Moments:
        """Return the pooled moments of these columns and the target, as if each had the mean zero."""
        scatter, offset = np.empty((len(columns) + 1,) * 2, self.dtype), self._offset[columns]
        with failing_together(self._network):
            gram = weighted_gram(taken, self._weights)
        if self._network.size > 1:
            sum_hermitian(self._network, gram)
        np.multiply.outer(-self._weight * offset.conj(), offset, out=scatter[:-1, :-1])
        scatter[:-1, :-1] += gram
        scatter[:, -1] = self._weight * np.append(-self.gradient_at_zero[columns], self.target_variance)
        scatter[-1] = scatter[:, -1].conj()
        zero, squared_weight = np.zeros(len(scatter), self.dtype), self._weight / self.effective_rows * self._weight
        return Moments(0, self._weight, squared_weight, zero, zero, scatter, Columns.of(len(columns)))

    def residuals(self, columns: Indices, taken: Any, coef: Values) -> Values:
        """Return this rank's g·x + c − y, with a row for each row x of ``coef``, which has only these columns."""
        residuals: Values = np.ascontiguousarray(coef @ taken.T)
        residuals -= self._targets
        residuals -= (coef @ self._offset[columns])[:, np.newaxis]
        return residuals

    def gradients(self, residuals: Values) -> tuple[Values, Values]:
        """Return G x − b and bᴴx − κ for each row of ``residuals``. This is one pass through X."""
        with failing_together(self._network):
            products = self._table.products(residuals * self._weights)
        return self._mean(products), self._mean(residuals @ self._weighted_targets.conj())

    def intercept(self, coef: Values) -> float | complex:
        """Return the best intercept for coefficients of all the columns."""
        used = np.flatnonzero(coef != 0)
        intercept = np.array([self._target_mean - coef[used] @ (self._shift[used] + self._offset[used])])
        agreed: float | complex = self.of_first_rank(intercept).item()
        return agreed

    def of_first_rank(self, own: Values) -> Values:
        """Return rank 0's array. BLAS and the solver round differently on another type of processor."""
        return self._pooled(own if self._network.rank == 0 else np.zeros_like(own))

    def _pooled(self, own: Values) -> Values:
        """Return the sum of an array over the ranks. It may be summed in place."""
        if self._network.size > 1:
            own = np.ascontiguousarray(own)
            sum_in_pieces(self._network, own.reshape(-1).view(float))
        return own

    def _mean(self, own: Values) -> Values:
        total = self._pooled(own)
        total *= 1 / self._weight
        return total

    def _take_sums(self, own: Values, fit_intercept: bool) -> Reals:
        """Set what follows from the table's ``column_sums``, and return each column's mean square about the shift."""
        mean, squares, products = self._mean(own)
        self._offset = mean if fit_intercept else np.zeros(self.n_features, self.dtype)  # the mean less the shift
        self.variance = squares.real - self._offset.real**2
        if self.dtype.kind == "c":  # a complex product would not give every processor the same bits
            self.variance -= self._offset.imag**2
        self.gradient_at_zero: Values = -products
        return np.asarray(squares.real)
