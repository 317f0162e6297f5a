"""``PooledLasso``: the scikit-learn estimator for rows, or moments, that are all there."""

import contextlib
import functools
import json
import warnings
import zlib
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.estimator.agreement import UNITS_DIFFER
from distsparse.estimator.base import Regressor
from distsparse.estimator.communicator import clone_with_comm
from distsparse.estimator.parts import checked_cv, consecutive_parts, parts_of_splitter
from distsparse.estimator.times import TimeUnits
from distsparse.estimator.validation import checked_features
from distsparse.jit.threads import BlasThreads
from distsparse.network.collectives import all_equal, first_error, sum_in_pieces
from distsparse.network.communicator import distinct_texts, failing_together, whole_network
from distsparse.network.protocol import Network
from distsparse.settings import SELF_TUNED_PENALTIES, Settings
from distsparse.solvers.offline.columns import Columns, all_named
from distsparse.solvers.offline.fitting import Fitted, Recipe, fit_folds, too_few_rows_warning
from distsparse.solvers.offline.moments import Moments, agreed_columns, of_rows, summed
from distsparse.solvers.offline.path import checked_alphas, stagnation_warning
from distsparse.solvers.offline.regression import variances
from distsparse.solvers.offline.row_fitting import fit_rows
from distsparse.solvers.offline.rows import CheckedRows, checked_rows, for_summing, names_of

if TYPE_CHECKING:
    from mpi4py import MPI

_Models = dict[str, Values]  # each field of ``Fitted``, with an entry for each target


class PooledLasso(Regressor):
    """A cross-validated lasso for rows that are all at hand, or for only their ``Moments``.

    It minimises what ``OnlineLasso`` does, for real or complex data, in one process or across MPI ranks. With the
    defaults it gives what scikit-learn's ``LassoCV`` does. Each of several targets has its own model and penalty.

    ``fit`` sums the whole Gram matrix in one pass over the rows, or, where that would be slower or would not fit in
    memory, only that of a working set of columns. Both ways give the same model, and certify it for all columns.

    Parameters
    ----------
    alpha : float or str
        "cv" takes the one of ``alphas`` whose held-out error, averaged over the folds, is least.
        A number, "auto" and "spice" are as for ``OnlineLasso``.
    alphas : int or array
        The penalties that "cv" chooses among, or their number, as for ``lasso_path``.
    cv : int or splitter
        ``fit`` cuts all rows, in the ranks' order, into this many consecutive folds. Without ``comm`` it may also
        be a scikit-learn splitter, or a list of splits, that holds out each row once and trains on all others.
    refit : str or None
        Report least squares on a few columns in place of the lasso. "prune" takes the lasso's columns, less those
        without evidence, as ``OnlineLasso.refit`` does. "stepwise" adds and drops columns by a search of its own,
        which ``alpha`` does not affect. It is for finding the exact terms among correlated ones, and always
        needs the whole Gram matrix.
    l2 : float
        The weight of the ridge term.
    standardize : bool
        Penalise as if every column had unit variance in the training rows. Coefficients stay in the data's units.
    positive : bool
        Keep the coefficients non-negative. The data must be real.
    penalty_factor : array or None
        A factor for each column's penalty. 0 leaves the column unpenalised, and a refit keeps it.
    fit_intercept : bool
        Fit an unpenalised constant.
    tol : float
        Each lasso is solved until its gap is at most this. There is a warning if one is not.
    comm : mpi4py communicator or None
        All ranks call ``fit``, ``fit_moments`` and ``score``, each with its own rows or none, and get the same
        pooled answer. An error on one rank is raised on all.

    Attributes
    ----------
    coef_ : array of shape (n_features,)
        The coefficients. With several targets, this and the attributes up to ``certified_`` gain a first axis.
    intercept_ : float or complex
        The constant.
    alpha_ : float
        The penalty used. For "auto" and "spice" it is the one that gives the same lasso on standardised columns.
    alphas_ : array of shape (n_alphas,), or None unless alpha is "cv"
        The penalties tried, in descending order.
    mse_path_ : array of shape (n_alphas, n_folds), or None unless alpha is "cv"
        Each fold's mean squared error when it was held out. It is NaN for a fold without weight.
    gap_ : float
        The lasso's duality gap, as for ``OnlineLasso``. It says nothing about a refit.
    certified_ : bool
        Whether ``gap_ <= tol``, and ``gap_`` is a true bound.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : array of str
        The columns' names. It exists only if they all have one.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import Moments, PooledLasso
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 20))
    >>> y = 2 * X[:, 3] - X[:, 7] + 0.1 * rng.normal(size=500)
    >>> model = PooledLasso().fit(X, y)
    >>> model.coef_[[3, 7]].round(1), model.mse_path_.shape, model.certified_
    (array([ 2., -1.]), (100, 5), True)
    >>> sites = [Moments.from_rows(X[:200], y[:200]), Moments.from_rows(X[200:], y[200:])]
    >>> np.flatnonzero(PooledLasso(refit="stepwise").fit_moments(sites).coef_)
    array([3, 7])
    """

    __sklearn_clone__ = clone_with_comm

    def __init__(
        self,
        alpha: float | str = "cv",
        alphas: int | ArrayLike = 100,
        cv: Any = 5,
        refit: str | None = None,
        l2: float = 0,
        standardize: bool = False,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        comm: "MPI.Intracomm | None" = None,
    ) -> None:
        self.alpha = alpha
        self.alphas = alphas
        self.cv = cv
        self.refit = refit
        self.l2 = l2
        self.standardize = standardize
        self.positive = positive
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.comm = comm

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to these rows, and with ``comm`` to the other ranks' too.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features. A rank without rows passes an empty X and y, or None for both.
        y : array, series or data frame of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight, from 0 up. It counts in the held-out errors too.

        Returns
        -------
        PooledLasso
            This model.
        """
        network, time_units = whole_network(self.comm), TimeUnits()
        with failing_together(network):
            recipe, cv = self._recipe(), checked_cv(self.cv, is_alone=network.size == 1)
            own = None if self._has_no_rows(X, y) else _checked(_features_of(X, time_units), X, y, sample_weight)
        _check_same_call(network, "fit", recipe, cv if isinstance(cv, int) else None)
        rows, time_units = _agreed_rows(own, network), _agreed_units(time_units, own is not None, network)
        parts: Sequence[Any] = [slice(None)]
        if recipe.uses_folds and isinstance(cv, int):
            parts = consecutive_parts(len(rows.weights), cv, recipe.alphas is not None, network)
        elif recipe.uses_folds:
            parts = parts_of_splitter(cv, rows)
        with _threads_for(network):
            if (fits := fit_rows(rows, parts, recipe, network)) is not None:
                models = {name: np.array([getattr(fit, name) for fit in fits]) for name in Fitted._fields}
                return self._publish(models, rows.columns, recipe, time_units)
            with failing_together(network):
                rows = for_summing(rows)
                folds = [of_rows(rows.part(part)) for part in parts]
        return self._publish(*_fit_folds(folds, recipe, network), recipe, time_units)

    def fit_moments(self, moments: Moments | Iterable[Moments]) -> Self:
        """Fit the model without the rows.

        Parameters
        ----------
        moments : Moments, or a list of them
            The items of a list are the folds, whatever ``cv`` is. alpha "cv" needs at least two. With ``comm``
            each rank passes its own rows' moments, in as many folds, and each fold is summed over the ranks.

        Returns
        -------
        PooledLasso
            This model.
        """
        network = whole_network(self.comm)
        with failing_together(network):
            recipe, folds = self._recipe(), list(moments) if isinstance(moments, Iterable) else [moments]
            if not (folds and all(isinstance(fold, Moments) for fold in folds)):
                raise InputError("fit_moments takes Moments, or a list of at least one; for rows, use fit")
        _check_same_call(network, "fit_moments", recipe, len(folds))
        return self._publish(*_fit_folds(folds, recipe, network), recipe, {})

    def predict(self, X: ArrayLike) -> Values:
        """Predict the targets of these rows. No other rank is involved.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
            ``X @ coef_.T + intercept_``.
        """
        return np.asarray(self._features_to_predict(X) @ self.coef_.T + self.intercept_)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination R² on these rows, and with ``comm`` on all ranks' rows together.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features. A rank without rows passes an empty X and y, or None for both.
        y : array, series or data frame of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight, from 0 up. None gives each the weight 1.

        Returns
        -------
        float
            R², averaged over the targets.
        """
        network, own = whole_network(self.comm), None
        with failing_together(network):
            check_is_fitted(self)
            if not self._has_no_rows(X, y):
                predicted = self.predict(X)
                own = _checked(predicted.reshape(len(predicted), -1), None, y, sample_weight)
                if (given := own.targets.shape[1]) != (fitted := own.features.shape[1]):
                    raise InputError(f"y has {given} columns, and the model was fitted to {fitted}")
                own = own._replace(features=own.features - own.targets)
        _check_same_call(network, "score")
        # The columns of these moments are each target's residual, and then the targets.
        moments = summed(of_rows(_agreed_rows(own, network)), network)
        if not moments.weight:
            raise InputError("every sample weight is zero, so there is nothing to score")
        errors = np.split(moments.covariance.diagonal().real + np.abs(moments.mean) ** 2, 2)[0]
        spreads = np.split(variances(moments), 2)[1]
        return float(np.mean([1 - a / b if b else float(a == 0) for a, b in zip(errors, spreads, strict=True)]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _recipe(self) -> Recipe:
        if isinstance(self.alpha, str) and self.alpha not in ("cv", *SELF_TUNED_PENALTIES):
            raise InputError(f'alpha must be "cv", a number from 0 up, "auto" or "spice", not {self.alpha!r}')
        is_chosen, alphas = isinstance(self.alpha, str) and self.alpha == "cv", checked_alphas(self.alphas)
        names = ("l2", "standardize", "positive", "penalty_factor", "fit_intercept", "tol")
        settings = Settings(0.0 if is_chosen else self.alpha, **{name: getattr(self, name) for name in names})
        return Recipe(settings, alphas if is_chosen else None, self.refit)

    def _has_no_rows(self, X: Any, y: Any) -> bool:
        """Return whether this is a rank without rows. Without ``comm``, empty data are an error."""
        return self.comm is not None and all(part is None or np.shape(part)[:1] == (0,) for part in (X, y))

    def _publish(self, models: _Models, columns: Columns, recipe: Recipe, time_units: TimeUnits) -> Self:
        def published(values: Values) -> Any:
            return values if len(values) > 1 else values[0] if values.ndim > 1 else values.item()

        self.coef_, self.intercept_ = published(models["coef"]), published(models["intercept"])
        self.alpha_, self.gap_ = published(models["alpha"]), published(models["gap"])
        self.certified_ = published((models["gap"] <= recipe.settings.tol) & (models["gap_is_bound"] != 0))
        self.alphas_ = None if recipe.alphas is None else published(models["alphas"])
        self.mse_path_ = None if recipe.alphas is None else published(models["errors"])
        self.n_features_in_, self._time_units = len(columns.features), time_units
        names = all_named(columns.features)
        self._set_names(None if names is None else np.array(names, object))
        if text := stagnation_warning(models["largest_gap"].max(), recipe.settings):
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
        if text := too_few_rows_warning(models["effective_rows"][0], recipe, models["coef"]):
            warnings.warn(text, stacklevel=3)
        return self


def _fit_folds(own: list[Moments], recipe: Recipe, network: Network) -> tuple[_Models, Columns]:
    folds = [summed(fold, network) for fold in own]
    columns = functools.reduce(Columns.matched, (fold._columns for fold in folds))
    with failing_together(network):  # the ranks share out the targets
        fits = fit_folds(folds, recipe, range(network.rank, len(columns.targets), network.size))
    return _of_all_ranks(fits, len(columns.targets), network), columns


def _features_of(X: Any, time_units: TimeUnits) -> Any:
    """Return X as it is if a fit can read it in place. The fit's first pass then checks its values."""
    is_plain = X.format in ("csr", "csc") if issparse(X) else type(X) is np.ndarray
    is_ready = is_plain and X.dtype in (float, complex, np.float32) and X.ndim == 2 and all(X.shape)
    return X if is_ready else checked_features(X, time_units)


def _checked(features: Any, X: Any, y: Any, sample_weight: Any) -> CheckedRows:
    return checked_rows(features, names_of(X, features.shape[1]), y, sample_weight)


def _threads_for(network: Network) -> contextlib.AbstractContextManager[None]:
    """Keep each rank to one BLAS thread, because the ranks already fill the cores. One process keeps them all."""
    return BlasThreads(1) if network.size > 1 else contextlib.nullcontext()


def _check_same_call(network: Network, *call: object) -> None:
    if network.size > 1 and not all_equal(network, zlib.crc32(json.dumps(call, default=_plain).encode())):
        raise InputError("the ranks differ in their parameters, calls or number of folds; all must have the same")


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else vars(value)


def _agreed_rows(own: CheckedRows | None, network: Network) -> CheckedRows:
    """Return this rank's rows, which may be none, with the columns that all ranks have."""
    columns = agreed_columns(None if own is None else own.columns, network)
    if own is None:
        return CheckedRows(
            np.zeros((0, len(columns.features))), np.zeros((0, len(columns.targets))), np.zeros(0), columns
        )
    return own._replace(columns=columns)


def _agreed_units(own: TimeUnits, has_rows: bool, network: Network) -> TimeUnits:
    texts = [text for _, text in distinct_texts(network, json.dumps(own) if has_rows else None)]
    if len(texts) > 1:
        raise InputError(UNITS_DIFFER)
    return TimeUnits(json.loads(texts[0]))


def _of_all_ranks(fits: list[Fitted], n_targets: int, network: Network) -> _Models:
    """Return each field of all targets' models as one array. Rank r has fitted the targets r, r + size, and so on."""
    arrays = {}
    for name in Fitted._fields:
        own = np.array([getattr(fit, name) for fit in fits])
        # Rank 0 always has a target, so it can tell the others the array's type and shape.
        _, layout = first_error(network, json.dumps([own.dtype.kind == "c", own.shape[1:]]))
        is_complex, shape = json.loads(layout)
        arrays[name] = values = np.zeros((n_targets, *shape), complex if is_complex else float)
        values[network.rank :: network.size] = own.reshape(len(fits), *shape)
        sum_in_pieces(network, values.reshape(-1).view(float))
    return arrays
