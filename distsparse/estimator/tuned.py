"""``TunedLasso``: the estimator that needs no settings."""

import dataclasses
import operator
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from distsparse.base.arrays import Values, interval
from distsparse.base.errors import InputError
from distsparse.estimator.agreement import agreed_shape
from distsparse.estimator.base import StreamRegressor
from distsparse.estimator.feeding import as_many_instants
from distsparse.estimator.instants import Grouping
from distsparse.estimator.validation import Data, checked_rows
from distsparse.jit.threads import BlasThreads
from distsparse.network.protocol import Alone
from distsparse.settings import Settings, Tuning
from distsparse.solvers.archive import open_archive, write_archive
from distsparse.solvers.tuned.learner import TunedLearner, TunedTrace

_Result = TypeVar("_Result")


class TunedLasso(StreamRegressor):
    """A sparse linear model of a stream that chooses its own penalty and memory, and sets outliers aside.

    A memory is one forgetting factor with two models: a square-root lasso and its pruned least-squares refit. The
    estimator predicts with a mixture of all models, weighted by their recent errors, and reports the refit of the
    longest memory that does about as well as any. So ``predict(X)`` is not ``X @ coef_ + intercept_``: the mixture
    predicts better, but is dense.

    It is a scikit-learn regressor, and takes the same X and y as ``OnlineLasso``, but neither weights nor a ``comm``.
    No parameter can change once rows are learned. ``distsparse run --tune`` uses the same model.

    Parameters
    ----------
    memories : sequence of float
        The forgetting factors to choose among. Each costs a Gram matrix. If the shortest keeps predicting best, a
        warning advises a shorter one.
    robust : bool
        Give little weight to a row that is four scales off its prediction, unless it is the third such in a row.
        Without this, the longest memory learns such a row, and the others do once that one predicts its like.
    coverage : float
        The share of rows that the prediction intervals aim to hold.
    fit_intercept : bool
        Fit an unpenalised constant.
    horizon : int
        A row's target is known this many instants after its features. So each row is predicted by the mixture of that
        many instants earlier, and the weights and intervals follow those errors. The caller shifts X.

    Attributes
    ----------
    coef_ : array of shape (n_features,)
        The coefficients of the sparse model to report.
    intercept_ : float or complex
        That model's constant.
    forgetting_ : float
        The forgetting factor of the memory that ``coef_`` comes from.
    n_outliers_ : int
        The rows that were judged to be outliers since the start.
    n_instants_ : int
        The instants since the start.
    n_samples_seen_ : int
        The rows since the start.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : array of str
        The columns' names. It exists only if the first X was a data frame with names.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import TunedLasso
    >>> X = np.random.default_rng(0).normal(size=(600, 20))
    >>> y = np.append(2 * X[:300, 3], -X[300:, 7])  # the model changes half way
    >>> model = TunedLasso()
    >>> trace = model.track(X, y)
    >>> np.flatnonzero(trace.coef[299]), np.flatnonzero(model.coef_)
    (array([3]), array([7]))
    """

    _learner: TunedLearner

    def __init__(
        self,
        memories: Sequence[float] = (1, 0.995, 0.97, 0.9),
        robust: bool = True,
        coverage: float = 0.9,
        fit_intercept: bool = True,
        horizon: int = 1,
    ) -> None:
        self.memories = memories
        self.robust = robust
        self.coverage = coverage
        self.fit_intercept = fit_intercept
        self.horizon = horizon

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Start over with rows that are in no order. Outliers are reweighted, and the interval is from held-out rows.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex.
        y : array of shape (n_samples,)
            The targets.

        Returns
        -------
        TunedLasso
            This model.
        """
        rows, _ = self._accept(X, y, continues=False)
        self._learning(self._learner.solve, rows.batch(np.array([0, len(rows.targets)])), Alone())
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn these rows as one instant, going on from the present state.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex.
        y : array of shape (n_samples,)
            The targets.

        Returns
        -------
        TunedLasso
            This model.
        """
        rows, _ = self._accept(X, y, self.__sklearn_is_fitted__())
        self._learning(self._learner.learn, rows.batch(np.array([0, len(rows.targets)])), Alone())
        return self

    def track(
        self, X: ArrayLike, y: ArrayLike, rows_per_instant: int = 1, *, instants: ArrayLike | None = None
    ) -> TunedTrace:
        """Learn these rows as many instants, going on from the present state.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex, oldest row first.
        y : array of shape (n_samples,)
            The targets.
        rows_per_instant : int
            The number of consecutive rows that make one instant.
        instants : array of shape (n_samples,), or None
            A label for each row, such as its time stamp, in place of ``rows_per_instant``. Consecutive rows with equal
            labels are one instant. Each call begins a new one, and a gap between stamps does not count.

        Returns
        -------
        TunedTrace
            The model after each instant, and each row's prediction and interval from ``horizon`` instants earlier.
        """
        rows, grouping = self._accept(X, y, self.__sklearn_is_fitted__(), rows_per_instant, instants)
        shape, grouped = agreed_shape(Alone(), rows, None, None), grouping.agreed(Alone(), len(rows.targets))
        return self._learning(lambda: as_many_instants(self._learner.trace, rows, shape, grouped))

    def predict(self, X: ArrayLike) -> Values:
        """Predict the targets of these rows with the mixture of all models.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        array of shape (n_samples,)
            The predictions.
        """
        features = self._features_to_predict(X)
        mixture = self._learner.mixture
        return np.asarray(features @ mixture[:-1] + mixture[-1])

    def predict_interval(self, X: ArrayLike) -> tuple[Values, Values]:
        """Return an interval about each row's prediction, which aims to hold the share ``coverage`` of the targets.

        All intervals have the same width. For complex data they bound both parts together.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        lower : array of shape (n_samples,)
            The lower bounds.
        upper : array of shape (n_samples,)
            The upper bounds.
        """
        return interval(self.predict(X), self._learner.half_width)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a file, atomically and without pickles. Later releases open it.

        Parameters
        ----------
        path : str or path
            The file, which is a NumPy ``.npz`` archive whatever its name.
        """
        check_is_fitted(self)
        owner = {"time_units": self._time_units}
        write_archive(Path(path), self._learner, (0, 1), self.n_samples_seen_, self._names, owner)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model from a file.

        Parameters
        ----------
        path : str or path
            A file from ``save``, or the checkpoint of a run with ``--tune``.

        Returns
        -------
        TunedLasso
            The model, with its parameters and all that it has learned.
        """
        with open_archive(Path(path)) as archive:
            settings = archive.header.settings
        if settings.tuning is None:
            raise InputError(f"{path} holds no tuned model; use OnlineLasso.load")
        model = cls(
            **dataclasses.asdict(settings.tuning), fit_intercept=settings.fit_intercept, horizon=settings.horizon
        )
        model._start_from(archive)
        return model

    def _accept(
        self, X: Any, y: Any, continues: bool, rows_per_instant: int = 1, instants: Any = None
    ) -> tuple[Data, Grouping]:
        """Check a call, and only then make the learner ready for it."""
        settings = self._settings()
        rows = checked_rows(X, y, None, self._time_units if continues else {}, may_be_empty=False)
        grouping = Grouping.checked(len(rows.targets), rows_per_instant, instants)
        if continues:
            self._learner.check_can_continue(settings)
            self._check_names(X)
            self._check_width(rows.features.shape[1])
            if rows.is_complex and self._learner.dtype.kind != "c":
                self._learner = self._learner.as_complex()
        else:
            learner = TunedLearner(settings, rows.features.shape[1], complex if rows.is_complex else float, True)
            self._start(learner, rows.names, (0, 1))
        self._time_units = rows.time_units
        return rows, grouping

    def _settings(self) -> Settings:
        parameters = (self.memories, self.robust, self.coverage, self.fit_intercept, self.horizon)
        # A list of memories may have been changed in place, but a tuple cannot have been.
        if self._checked and type(self.memories) is tuple and all(map(operator.is_, parameters, self._checked[0])):
            return self._checked[1]
        tuning = Tuning(cast(tuple[float, ...], self.memories), self.robust, self.coverage)
        settings = Settings(fit_intercept=self.fit_intercept, tuning=tuning, horizon=self.horizon)
        self._checked = (parameters, settings)
        return settings

    def _learning(self, call: Callable[..., _Result], *arguments: Any) -> _Result:
        """Call the learner, copy its results to the public attributes, and give its advice the first time."""
        had_advice = self._learner.short_memory_warning(in_run=False)
        try:
            with BlasThreads(1):
                result = call(*arguments)
        finally:  # also after Ctrl-C
            self._publish()
        if not had_advice and (advice := self._learner.short_memory_warning(in_run=False)):
            warnings.warn(advice, stacklevel=3)
        return result

    def _publish(self) -> None:
        learner = self._learner
        self.coef_, self.intercept_, self.forgetting_ = learner.coef, learner.intercept, learner.forgetting
        self.n_instants_, self.n_samples_seen_ = learner.instants, learner.own_rows
        self.n_outliers_ = learner.outliers
