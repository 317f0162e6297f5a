"""Checking the rows that an estimator is given on one rank, before any state changes."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from distsparse.base.arrays import Indices, Reals, Values, first_unusable, why_unusable
from distsparse.base.batch import NO_WEIGHTS, Batch
from distsparse.base.errors import InputError
from distsparse.core.moments import NEGLIGIBLE_WEIGHT
from distsparse.estimator.times import TimeUnits, as_counts

_NATIVE = (np.dtype(np.float64), np.dtype(np.complex128))
_NAT_AS_FLOAT = -(2.0**63)


class NotANumberError(InputError, TypeError):
    """The refusal of a cell that is no number. It is also a TypeError, as scikit-learn's conventions ask."""


@dataclass
class Data:
    """One rank's X and y, checked."""

    features: Any  # an array or a sparse CSR matrix; with no rows, it may have no columns either
    targets: Values
    weights: Reals  # is empty if all weights are 1
    names: NDArray[np.object_] | None
    time_units: TimeUnits  # the units that were known before, and those of these rows

    @property
    def is_complex(self) -> bool:
        return "c" in (self.features.dtype.kind, self.targets.dtype.kind)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.features, np.ndarray)

    @property
    def has_weight(self) -> bool:
        return bool((self.weights >= NEGLIGIBLE_WEIGHT).any() if len(self.weights) else len(self.targets))

    def batch(self, bounds: Indices) -> Batch:
        """Return the rows from the first of these bounds to the last, as a dense batch."""
        rows = slice(bounds[0], bounds[-1])
        features = self.features[rows].toarray() if self.is_sparse else self.features[rows]
        return Batch(features, self.targets[rows], bounds - rows.start, self.weights[rows])


NO_ROWS = Data(np.empty((0, 0)), np.empty(0), NO_WEIGHTS, None, {})


def checked_features(X: Any, time_units: TimeUnits, may_be_empty: bool = False) -> Any:
    """Check X, and return it as an array or a CSR matrix. Add the units of new time columns to ``time_units``."""
    if _is_ready(X, dimensions=2):
        features: Values = X
    elif issparse(X):
        return _checked_sparse(X, may_be_empty)
    else:
        features = _converted(X, "X", time_units, ensure_min_samples=0 if may_be_empty else 1)
    _check_usable(features, "X")
    return features


def checked_rows(X: Any, y: Any, sample_weight: Any, known_units: TimeUnits, may_be_empty: bool) -> Data:
    time_units = dict(known_units)
    if may_be_empty and _is_nothing(X) and _is_nothing(y):
        return replace(NO_ROWS, time_units=time_units)
    features = checked_features(X, time_units, may_be_empty)
    targets = checked_targets(y, features.shape[0], time_units)
    weights = NO_WEIGHTS if sample_weight is None else _checked_weights(sample_weight, len(targets))
    return Data(features, targets, weights, _column_names(X), time_units)


def checked_targets(y: Any, rows: int, time_units: TimeUnits) -> Values:
    if y is None:
        raise InputError("this estimator requires y to be passed, but the target y is None")
    targets: Values = y
    if not _is_ready(y, dimensions=1):
        targets = _converted(y, "y", time_units, ensure_2d=False, ensure_min_samples=0)
        column_or_1d(targets.real, warn=True)
        targets = targets.reshape(-1)
    if len(targets) != rows:
        raise InputError(f"X has {rows} rows and y has {len(targets)}; they must have as many")
    _check_usable(targets, "y")
    return targets


def _checked_weights(sample_weight: Any, count: int) -> Reals:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    weights = _converted(sample_weight, "sample_weight", {}, ensure_2d=False, allow_nd=True, ensure_min_samples=0)
    if weights.shape != (count,):
        raise InputError(
            f"sample_weight has the shape {weights.shape}, and must have one number for each of {count} rows"
        )
    _check_usable(weights, "sample_weight")
    for row in np.flatnonzero((weights.real < 0) | (weights.imag != 0))[:1]:
        raise InputError(f"sample_weight[{row}] = {weights[row]} is not a number from 0 up")
    return weights.real


def _checked_sparse(X: Any, may_be_empty: bool) -> Any:
    if X.ndim != 2 or not X.shape[1] or not (X.shape[0] or may_be_empty):
        raise InputError(f"X has the shape {X.shape}, and must have rows and columns")
    matrix = X.tocsr().astype(np.complex128 if X.dtype.kind == "c" else np.float64, copy=False)
    if (index := first_unusable(matrix.data)) is not None:
        row, value = np.searchsorted(matrix.indptr, index[0], "right") - 1, matrix.data[index]
        raise InputError(f"X[{row}, {matrix.indices[index]}] = {value} {why_unusable(value)}")
    return matrix


def _is_ready(values: Any, dimensions: int) -> bool:
    """Return whether this is a plain float array, which can skip scikit-learn's checks.

    Those cost more than an instant does.
    """
    return type(values) is np.ndarray and values.dtype in _NATIVE and values.ndim == dimensions and values.size > 0


def _is_nothing(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return len(values) == 0
    return values is None or getattr(values, "shape", None) == (0,)


def _converted(values: Any, name: str, time_units: TimeUnits, **options: Any) -> Values:
    values = as_counts(values, name, time_units)
    try:
        return _as_numbers(values, input_name=name, **options)
    except TypeError as error:
        raise NotANumberError(f"{_first_non_number(values, name)}: {error}") from None


def _first_non_number(values: Any, name: str) -> str:
    for index, cell in np.ndenumerate(np.asarray(values, object)):
        if index and not isinstance(cell, numbers.Number | np.bool_ | str):
            return f"{name}{list(index)} = {cell!r:.40} is not a number; drop or fill such rows first"
    return f"{name} is not an array of numbers"


def _as_numbers(values: Any, **options: Any) -> Values:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values.dtype, float)), np.nan)
    if not hasattr(values, "tocsr") and np.asarray(values).dtype.kind == "c":
        # check_array refuses complex numbers, so it is shown their real parts.
        converted = np.asarray(values, np.complex128)
        check_array(converted.real, ensure_all_finite=False, **options)
        return converted
    converted = np.asarray(check_array(values, dtype=np.float64, ensure_all_finite=False, **options))
    if (converted == _NAT_AS_FLOAT).any():  # NumPy's NaT becomes this number when it is among other objects
        cells = np.asarray(values, object).reshape(converted.shape)
        is_time = np.vectorize(lambda cell: isinstance(cell, np.datetime64 | np.timedelta64))(cells)
        converted = np.where(is_time & (converted == _NAT_AS_FLOAT), np.nan, converted)
    return converted


def _check_usable(values: Values, name: str) -> None:
    if (index := first_unusable(values)) is not None:
        cure = "; drop or fill such rows first" if np.isnan(values[index]) else ""
        raise InputError(f"{name}{list(index)} = {values[index]} {why_unusable(values[index])}{cure}")


def _column_names(X: Any) -> NDArray[np.object_] | None:
    if isinstance(X, np.ndarray):
        return None
    scratch = BaseEstimator()
    validate_data(scratch, X, skip_check_array=True)
    return getattr(scratch, "feature_names_in_", None)
