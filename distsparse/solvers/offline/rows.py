"""Checking rows that are all at hand.

The checks are NumPy's alone, so that a process which only sums rows need not import scikit-learn.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from distsparse.base.arrays import Reals, Values, first_unusable, why_unusable
from distsparse.base.errors import InputError
from distsparse.core.moments import NEGLIGIBLE_WEIGHT
from distsparse.solvers.offline.columns import Columns, Names


class CheckedRows(NamedTuple):
    """A table of features, targets and weights whose shapes and values have been checked.

    Only ``PooledLasso.fit`` leaves the features' values for later: to its first pass, or to ``for_summing``.
    """

    features: Any  # an array, or a sparse CSR or CSC matrix
    targets: Values  # it has a column for each target
    weights: Reals
    columns: Columns

    def part(self, rows: Any) -> "CheckedRows":
        """Return the rows that a slice or an array of numbers picks."""
        return CheckedRows(self.features[rows], self.targets[rows], self.weights[rows], self.columns)


def checked_features(X: Any) -> Any:
    features = _checked_numbers(X, "X")
    if features.ndim != 2 or not features.shape[1]:
        raise InputError(f"X has the shape {features.shape}, and must have two dimensions and at least one column")
    return features


def checked_rows(features: Any, names: Names, y: Any, sample_weight: Any) -> CheckedRows:
    """Return features that are already checked, together with their targets and weights."""
    if y is None:
        raise InputError("this requires y to be passed, but the target y is None")
    count, targets = features.shape[0], _checked_numbers(y.toarray() if is_sparse(y) else y, "y")
    if targets.ndim not in (1, 2) or 0 in targets.shape[1:]:
        raise InputError(f"y has the shape {targets.shape}, and must be one column or a table of several")
    if len(targets) != count:
        raise InputError(f"X has {count} rows and y has {len(targets)}; they must have as many")
    targets = targets[:, np.newaxis] if targets.ndim == 1 else targets
    columns = Columns(names, names_of(y, targets.shape[1]))
    return CheckedRows(features, targets, checked_weights(sample_weight, count), columns)


def for_summing(rows: CheckedRows) -> CheckedRows:
    """Check the values of features that were taken as they came, and return them as an array or CSR of doubles."""
    return rows._replace(features=_checked_numbers(rows.features, "X"))


def names_of(table: Any, width: int) -> Names:
    """Return the names of a data frame's columns, or of a series. Only strings count as names."""
    labels = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    is_named = len(labels) == width and all(isinstance(label, str) and label for label in labels)
    return tuple(map(str, labels)) if is_named else (None,) * width


def is_sparse(values: Any) -> bool:
    # Nothing is sparse unless SciPy's module is loaded, so there is no need to import it.
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(values))


def checked_weights(sample_weight: Any, count: int) -> Reals:
    if sample_weight is None:
        return np.ones(count)
    weights = _checked_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), (count,)):
        raise InputError(
            f"sample_weight has the shape {weights.shape}, and must have one number for each of {count} rows"
        )
    weights = np.broadcast_to(weights, count)
    for row in np.flatnonzero((weights.real < 0) | (weights.imag != 0))[:1]:
        raise InputError(f"sample_weight[{row}] = {weights[row]} is not a number from 0 up")
    return np.where(weights.real < NEGLIGIBLE_WEIGHT, 0.0, weights.real)


def _checked_numbers(values: Any, name: str) -> Any:
    """Return an array or a CSR matrix of doubles, real or complex, that are all usable."""
    if is_sparse(values) and values.ndim == 2:
        numbers = values.tocsr().astype(complex if values.dtype.kind == "c" else float, copy=False)
    else:
        numbers = _as_doubles(values, name)
    check_usable(numbers, name)
    return numbers


def check_usable(numbers: Any, name: str) -> None:
    """Refuse an array, or a CSR or CSC matrix, that has a value which is NaN, infinite or too large."""
    index: tuple[int, ...]
    if is_sparse(numbers):
        if first_unusable(numbers.data) is None:
            return
        numbers = numbers.tocsr()
        (entry,) = first_unusable(numbers.data) or (0,)
        index = (int(np.searchsorted(numbers.indptr, entry, "right")) - 1, int(numbers.indices[entry]))
    else:
        if numbers.dtype == np.float32:
            with np.errstate(invalid="ignore"):
                if np.isfinite(numbers.sum(dtype=float)):  # no finite value is too large, and this makes no copy
                    return
            numbers = numbers.astype(float)
        if (found := first_unusable(np.atleast_1d(numbers))) is None:
            return
        index = found[: numbers.ndim]
    cure = "; drop or fill such rows first" if np.isnan(numbers[index]) else ""
    raise InputError(f"{name}{list(index) or ''} = {numbers[index]} {why_unusable(numbers[index])}{cure}")


def _as_doubles(values: Any, name: str) -> Values:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        # Times are refused: their unit depends on where they came from, and moments in two units must not be added.
        is_complex = False
        for index, cell in np.ndenumerate(array):
            if isinstance(cell, np.datetime64 | np.timedelta64 | np.flexible) or not (
                hasattr(cell, "__float__") or isinstance(cell, complex)
            ):
                raise InputError(f"{name}{list(index) or ''} = {cell!r:.60} is not a number; convert, fill or drop it")
            is_complex |= isinstance(cell, complex | np.complexfloating)
        array = array.astype(complex if is_complex else float)
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.isMaskedArray(values) else array
