"""The lassos of one set of moments along a path of penalties, and the public ``lasso_path``.

A *level* is the number that multiplies every column's penalty. It is alpha itself, unless that is "auto" or "spice".
"""

import math
import warnings
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import InputError
from distsparse.core.penalty import level_of
from distsparse.jit.threads import BlasThreads
from distsparse.settings import Settings, checked_count
from distsparse.solvers.offline.engine_path import EnginePath
from distsparse.solvers.offline.moments import Moments
from distsparse.solvers.offline.newton_path import NewtonPath
from distsparse.solvers.offline.regression import Regression, reciprocal
from distsparse.solvers.offline.solutions import Solutions, Start

Alphas = int | Reals  # how many penalties the default grid has, or the penalties themselves in descending order

_GRID_RANGE = 1e-3  # the default grid's smallest alpha as a share of its largest, as in scikit-learn
_FLAT_GRID = 1e-15  # scikit-learn's alpha where no column is correlated with the target
_LOWEST_RUNG = 1e-6  # as a share of the largest level; below it few columns are left to enter


class Lassos:
    """The lassos of one set of moments, for each of its targets and at any alpha."""

    def __init__(self, moments: Moments, settings: Settings) -> None:
        self.regression = Regression.of(moments, settings)
        is_complex = self.regression.correlation.dtype.kind == "c"
        self._solver = EnginePath(self.regression) if is_complex else NewtonPath(self.regression)

    def grid(self, target: int, alphas: Alphas) -> Reals:
        """Return the alphas themselves, or for a count scikit-learn's grid of that many."""
        return grid_below(self._largest_level(target), alphas) if isinstance(alphas, int) else alphas

    def path(self, target: int, levels: Reals, start: Start | None = None) -> Solutions:
        """Solve at each of these descending levels, from ``start`` or from zero."""
        regression = self.regression
        if not regression.target_deviation[target]:
            return Solutions.zeros(len(levels), regression.n_features, regression.correlation.dtype)
        # After a long step too many columns would enter at once, so the solver also stops at the rungs between.
        largest = self._largest_level(target)
        rungs = largest * self._solver.LEAST_RATIO ** np.arange(1, math.log(_LOWEST_RUNG, self._solver.LEAST_RATIO))
        above, coef = start or (math.inf, np.zeros(regression.n_features))
        rungs = rungs[rungs < above]
        bounds = np.concatenate([[above], levels, [0]])  # a rung lies between the bounds ``after`` − 1 and ``after``
        after = np.searchsorted(-bounds, -rungs)
        is_needed = (after <= len(levels)) & (bounds[after] < self._solver.LEAST_RATIO * bounds[after - 1])
        if not is_needed.any():
            return self._solver.solve(target, levels, coef)
        steps = np.sort(np.append(levels, rungs[is_needed]))[::-1]
        return self._solver.solve(target, steps, coef).at(np.searchsorted(-steps, -levels))

    def at_own_alpha(self, target: int) -> tuple[float, Solutions]:
        """Solve at the settings' alpha, and return its ``equivalent_alpha`` too."""
        settings, rows = self.regression.settings, self.regression.effective_rows
        level = level_of(settings, self.regression.n_features)
        solution = self.path(target, np.array([level]))
        return equivalent_alpha(settings, level, float(solution.noise[0]), rows), solution

    def _largest_level(self, target: int) -> float:
        """Return the least level at which every penalised coefficient is zero."""
        regression, settings = self.regression, self.regression.settings
        slope, factors = regression.target_correlation[target], regression.factors
        if len(free := np.flatnonzero(factors == 0)):
            gram = regression.correlation[np.ix_(free, free)] + np.diag(regression.ridge[free])
            slope = slope - regression.correlation[:, free] @ _unpenalised_fit(gram, slope[free], settings.positive)
        levels = (np.maximum(slope, 0) if settings.positive else np.abs(slope)) * reciprocal(factors)
        if settings.self_tuned:
            return float(levels.max() * math.sqrt(regression.effective_rows))
        levels *= regression.target_deviation[target] * (1 if settings.standardize else regression.deviation)
        return float(levels.max())


def grid_below(largest: float, count: int) -> Reals:
    """Return scikit-learn's grid of alphas, given the least one at which every penalised coefficient is zero."""
    return np.geomspace(largest, _GRID_RANGE * largest, count) if largest else np.full(count, _FLAT_GRID)


def equivalent_alpha(settings: Settings, level: float, noise: float, effective_rows: float) -> float:
    """Return a numeric alpha, or for "auto" and "spice" the one that gives the same lasso on standardised columns."""
    return level * noise / math.sqrt(effective_rows) if settings.self_tuned else level


def lasso_path(
    moments: Moments,
    alphas: int | ArrayLike = 100,
    *,
    l2: float = 0.0,
    standardize: bool = False,
    positive: bool = False,
    penalty_factor: ArrayLike | None = None,
    fit_intercept: bool = True,
    tol: float = 1e-8,
) -> tuple[Reals, Values, Reals]:
    """Return the lasso of these moments at each of many penalties, as scikit-learn's does for the centred rows.

    Parameters
    ----------
    moments : Moments
        Those of the rows, real or complex.
    alphas : int or array
        The penalties, or their number. A number gives a geometric grid, from the least alpha that keeps every
        penalised coefficient at zero down to a thousandth of that.
    l2 : float
        The weight of the ridge term.
    standardize : bool
        Penalise as if every column had unit variance. Coefficients stay in the data's own units.
    positive : bool
        Keep the coefficients non-negative. The data must be real.
    penalty_factor : array of shape (n_features,), or None
        A factor for each column's penalty. 0 leaves the column unpenalised.
    fit_intercept : bool
        Fit an unpenalised constant, which is not returned.
    tol : float
        Each lasso is solved until its gap is at most this. There is a warning if one is not.

    Returns
    -------
    alphas : array of shape (n_alphas,)
        The penalties, in descending order.
    coefs : array of shape (n_features, n_alphas)
        The coefficients. With several targets, each has its own grid and all three arrays gain a first axis.
    gaps : array of shape (n_alphas,)
        The duality gaps, as a share of the objective at zero.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import Moments, lasso_path
    >>> X = np.random.default_rng(0).normal(size=(200, 5))
    >>> alphas, coefs, gaps = lasso_path(Moments.from_rows(X, 3 * X[:, 1] - X[:, 4]), alphas=[5, 2, 0.01])
    >>> coefs.T.round(1) + 0
    array([[ 0. ,  0. ,  0. ,  0. ,  0. ],
           [ 0. ,  0.6,  0. ,  0. ,  0. ],
           [ 0. ,  3. ,  0. ,  0. , -1. ]])
    """
    if not isinstance(moments, Moments):
        raise InputError(f"lasso_path takes Moments, not {type(moments).__name__}; use Moments.from_rows(X, y)")
    options: dict[str, Any] = {"standardize": standardize, "positive": positive, "penalty_factor": penalty_factor}
    settings, wanted = Settings(0.0, l2, fit_intercept=fit_intercept, tol=tol, **options), checked_alphas(alphas)
    lassos = Lassos(moments, settings)
    grids = np.array([lassos.grid(target, wanted) for target in range(len(moments._columns.targets))])
    with BlasThreads(1):  # the products are too small for threads to pay
        paths = [lassos.path(target, grid) for target, grid in enumerate(grids)]
    coefs, gaps = np.array([path.coef.T for path in paths]), np.array([path.gap for path in paths])
    if text := stagnation_warning(float(gaps.max()), settings):
        from sklearn.exceptions import ConvergenceWarning

        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return (grids, coefs, gaps) if len(grids) > 1 else (grids[0], coefs[0], gaps[0])


def checked_alphas(alphas: Any) -> Alphas:
    """Return the user's ``alphas`` as a count, or as an array in descending order."""
    if isinstance(alphas, Integral):
        return checked_count("alphas", alphas)
    values = np.asarray(alphas)
    if not (
        values.ndim == 1 and len(values) and values.dtype.kind in "iuf" and (np.isfinite(values) & (values >= 0)).all()
    ):
        raise InputError(f"alphas must be a count, or a list of numbers from 0 up, not {alphas!r}")
    return np.sort(values.astype(float))[::-1].copy()


def stagnation_warning(largest_gap: float, settings: Settings) -> str | None:
    """Return what to tell the user if some lasso has not reached ``tol``."""
    if largest_gap <= settings.tol:
        return None
    return f"the solver stopped making progress at a gap of {largest_gap:.1e}, above tol={settings.tol:g}; raise tol"


def _unpenalised_fit(gram: Values, rhs: Values, positive: bool) -> Values:
    """Return the least-squares coefficients, which with ``positive`` are not negative."""
    if not positive:
        return np.asarray(np.linalg.lstsq(gram, rhs, rcond=1e-13)[0])
    from scipy.optimize import nnls

    # nnls wants rows, so it is given some that have these moments.
    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
    return np.asarray(nnls(roots[:, np.newaxis] * vectors.T, reciprocal(roots) * (rhs @ vectors))[0])
