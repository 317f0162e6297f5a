"""Least squares on a few of a regression's columns: the lasso's after pruning, or those of a stepwise search."""

from collections.abc import Sequence

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.solvers.offline.folds import Split
from distsparse.solvers.offline.regression import Regression
from distsparse.solvers.offline.stepwise import Search, Support, prices
from distsparse.solvers.pruning import SMALLEST_RESIDUAL
from distsparse.solvers.refit import least_squares, pruned


def pruned_refit(regression: Regression, target: int, lasso: Values, n_features: int) -> Values:
    """Return the coefficients that ``OnlineLasso.refit`` gives for this lasso, chosen among ``n_features``."""
    if not regression.target_deviation[target]:
        return lasso
    is_free = regression.factors == 0
    columns = np.flatnonzero(((lasso != 0) | is_free) & (regression.deviation > 0))
    rhs = regression.target_correlation[target, columns]
    matrix = np.block([[1, rhs.conj()], [rhs[:, np.newaxis], regression.correlation[np.ix_(columns, columns)]]])
    limits = n_features, regression.effective_rows, regression.settings.positive
    kept = pruned(matrix, np.append(False, is_free[columns]), *limits)
    return _fit_on(regression, target, columns[kept - 1].tolist())


def stepwise_errors(split: Split, target: int, whole: Regression) -> Reals:
    """Return a fold's held-out error at each price, after searching the other folds' rows alone."""
    training = split.lassos.regression
    supports = _supports(training, target, prices(whole))
    fits = {support: _fit_on(training, target, support) for support in set(supports)}
    return split.errors(np.array([fits[support] for support in supports]), target)


def stepwise_refit(regression: Regression, target: int, errors: Reals | None) -> Values:
    """Return the coefficients of the search. ``errors`` are the folds' mean ``stepwise_errors``, if there are folds."""
    tried = prices(regression)
    if errors is None or not regression.target_deviation[target]:
        return _fit_on(regression, target, _supports(regression, target, tried[:1])[0])
    # This is the search's own cost at the least price, with the held-out error in place of the residual. The error
    # alone would keep false columns that lower it by a ten-thousandth.
    supports, unexplained = _supports(regression, target, tried), errors / regression.target_deviation[target] ** 2
    costs = np.log(np.maximum(unexplained, SMALLEST_RESIDUAL)) + tried[0] * np.array(list(map(len, supports)))
    return _fit_on(regression, target, supports[int(costs.argmin())])


def _supports(regression: Regression, target: int, ascending_prices: Sequence[float]) -> list[Support]:
    """Search at each price from the last one's result. The first search starts from the unpenalised columns.

    On libraries of correlated terms, starting from the lasso's columns kept more false ones.
    """
    if not regression.target_deviation[target]:
        return [()] * len(ascending_prices)
    search = Search(regression, target)
    supports = [tuple(np.flatnonzero((regression.factors == 0) & (regression.deviation > 0)).tolist())]
    for price in ascending_prices:
        supports.append(search.best(supports[-1], price))
    return supports[1:]


def _fit_on(regression: Regression, target: int, support: Sequence[int]) -> Values:
    coef, columns = np.zeros(regression.n_features, regression.correlation.dtype), list(support)
    gram, rhs = regression.correlation[np.ix_(columns, columns)], regression.target_correlation[target, columns]
    coef[columns] = least_squares(gram, rhs)
    return regression.in_data_units(coef, target)
