"""What the estimators share: checking X, scoring, pickling, and the start of a learner."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from distsparse import compat
from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.estimator.times import TimeUnits
from distsparse.estimator.validation import checked_features, checked_targets
from distsparse.settings import Settings
from distsparse.solvers.archive import Archive
from distsparse.solvers.factory import from_state, state_of
from distsparse.solvers.learner import Learner

_NOT_PICKLED_AS_THEY_ARE = ("_learner", "_rank_and_size", "_checked")


class Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """The base of all three estimators, which knows their columns and pickles their state with a version."""

    _learner: Learner
    _time_units: TimeUnits = {}  # noqa: RUF012 - it is replaced, never changed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> compat.State:
        attributes = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED_AS_THEY_ARE}
        if not hasattr(self, "_learner"):
            return compat.versioned(attributes=attributes, learner=None, rank_and_size=None)
        learner = state_of(self._learner)
        state = compat.versioned(attributes=attributes, learner=learner, rank_and_size=self._rank_and_size)
        return compat.with_horizon(state, self._learner.settings.horizon)

    def __setstate__(self, state: compat.State) -> None:
        state = compat.upgraded_lasso(state)
        # A parameter that was added after the pickle was made takes its default.
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("distsparse."))
        defaults = {name: parameter.default for name, parameter in inspect.signature(ours).parameters.items()}
        self.__dict__.update({**defaults, **state["attributes"]})
        if state["learner"] is not None:
            self._learner = from_state(state["learner"])
            self._rank_and_size = state["rank_and_size"]

    @property
    def _names(self) -> list[str] | None:
        return [*self.feature_names_in_] if hasattr(self, "feature_names_in_") else None

    def _features_to_predict(self, X: ArrayLike) -> Any:
        check_is_fitted(self)
        self._check_names(X)
        features = checked_features(X, dict(self._time_units))
        self._check_width(features.shape[1])
        return features

    def _check_names(self, X: Any) -> None:
        if not isinstance(X, np.ndarray) or hasattr(self, "feature_names_in_"):
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)

    def _check_width(self, width: int) -> None:
        if width != self.n_features_in_:
            raise InputError(
                f"X has {width} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input"
            )

    def _set_names(self, names: NDArray[np.object_] | None) -> None:
        if names is None:
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = names


class StreamRegressor(Regressor):
    """An estimator that keeps a learner, so that it can go on with further rows."""

    # This keeps the last call's parameters and their Settings. Checking them again would take longer than an instant.
    _checked: tuple[tuple[Any, ...], Settings] | None = None

    def predict(self, X: ArrayLike) -> Values:
        raise NotImplementedError

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination R² of ``predict`` on these rows. No other rank is involved.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features.
        y : array of shape (n_samples,)
            The targets.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight. None gives each the weight 1.

        Returns
        -------
        float
            R², which is 1 for a perfect fit. For complex data it is taken from the errors' moduli.
        """
        predicted = self.predict(X)
        targets = checked_targets(y, len(predicted), dict(self._time_units))
        if not (np.iscomplexobj(predicted) or np.iscomplexobj(targets)):
            return float(r2_score(targets, predicted, sample_weight=sample_weight))
        weights = np.ones(len(targets)) if sample_weight is None else np.asarray(sample_weight, float)
        error = weights @ np.abs(targets - predicted) ** 2
        spread = weights @ np.abs(targets - np.average(targets, weights=weights)) ** 2
        return float(1 - error / spread) if spread else float(error == 0)

    def _start(self, learner: Learner, names: NDArray[np.object_] | None, rank_and_size: tuple[int, int]) -> None:
        self._learner = learner
        self._rank_and_size = rank_and_size
        self._warned_of_penalty = False
        self.n_features_in_ = learner.n_features
        self.n_samples_seen_ = 0
        self._set_names(names)

    def _start_from(self, archive: Archive) -> None:
        header = archive.header
        names = None if header.features is None else np.array(header.features, object)
        self._start(archive.learner, names, (header.rank, header.size))
        self._publish()
        self.n_samples_seen_ = header.rows
        self._time_units = header.owner.get("time_units", {})

    def _publish(self) -> None:
        """Copy the learner's results to the public attributes."""
        raise NotImplementedError
