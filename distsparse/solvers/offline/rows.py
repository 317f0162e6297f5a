"""Checking rows that are all at hand, and summing them about their mean.

The checks are NumPy's alone, so that a process which only sums rows need not import scikit-learn.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from distsparse.base.arrays import Reals, Values, first_unusable, why_unusable
from distsparse.base.errors import InputError
from distsparse.core.moments import NEGLIGIBLE_WEIGHT
from distsparse.solvers.memory import OR_POOLED_LASSO, fits, shortage
from distsparse.solvers.offline.columns import Columns, Names
from distsparse.solvers.offline.tables import dense_columns, sparse_gram

_ROWS_AT_ONCE = 512  # BLAS is at full speed with this many, and their copy stays in the cache
_ENTRIES_AT_ONCE = 1 << 16  # narrow rows are taken in longer blocks, so that Python's share stays small
_SPARSE_SLOWDOWN = 100  # a multiplication in a sparse product takes about this many times as long as one in BLAS
SUMMING_MATRICES = 4  # summing holds up to this many K × K arrays at a time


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
    count, targets = features.shape[0], _checked_numbers(y.toarray() if _is_sparse(y) else y, "y")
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


def sum_rows(rows: CheckedRows) -> tuple[Values, Values, Values]:
    """Return a shift, the mean less that shift, and Σ w ū uᵀ about the mean. A row u ends with its targets.

    The rows are shifted by a first estimate of their mean before they are squared, so an offset costs no digits.
    """
    features, targets, weights, columns = rows
    width, dtype, weight = len(columns.names), np.result_type(features.dtype, targets.dtype), weights.sum()
    if not fits(needed := SUMMING_MATRICES * width**2 * dtype.itemsize):
        raise InputError(f"{shortage(width, needed)}; use fewer columns{OR_POOLED_LASSO}")
    if not weight:
        return np.zeros(width, dtype), np.zeros(width, dtype), np.zeros((width, width), dtype)

    shift = np.concatenate([weights @ features, weights @ targets], dtype=dtype) / weight
    if multiplications(features) < features.shape[0] * features.shape[1] ** 2:
        shift, sums, scatter = _sum_sparse(rows, shift)
    else:
        sums, scatter = _sum_dense(rows, shift)
    offset = sums / weight
    height = max(_ENTRIES_AT_ONCE // width, 1)
    for start in range(0, width, height):
        scatter[start : start + height] -= np.outer(sums[start : start + height].conj(), offset)
    np.fill_diagonal(scatter, np.maximum(scatter.diagonal().real, 0))  # rounding may leave a constant column below 0
    return shift, offset, scatter


def stored_entries(features: Any) -> int:
    return int(features.nnz if _is_sparse(features) else features.size)


def multiplications(features: Any) -> float:
    """Estimate how long the features' Gram matrix takes to sum, in the multiplications of a dense BLAS product."""
    count, width = features.shape
    if not (_is_sparse(features) and count):
        return float(count * width**2)
    if features.format == "csr":
        entries = np.diff(features.indptr).astype(float)  # of each row
        pairs = entries @ entries
    else:  # counting each row's entries would take a pass, so the rows are taken to be alike
        pairs = features.nnz * (1 + features.nnz / count)
    return float(min(_SPARSE_SLOWDOWN * pairs, count * width**2))


def _sum_dense(rows: CheckedRows, shift: Values) -> tuple[Values, Values]:
    """Return Σ w u and Σ w ū uᵀ, where u is a row less the shift."""
    from scipy.linalg import blas

    if _is_sparse(rows.features):
        rows = rows._replace(features=rows.features.tocsr())
    add_products = blas.zherk if shift.dtype.kind == "c" else blas.dsyrk
    width, n_features, count = len(shift), rows.features.shape[1], len(rows.weights)
    height = min(max(_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // width), count)
    # A last column of ones makes the same product give the columns' sums.
    total, buffer = np.zeros((width + 1, width + 1), shift.dtype, "F"), np.empty((height, width + 1), shift.dtype)
    for start in range(0, count, height):
        features, targets, weights, _ = rows.part(slice(start, start + height))
        block = buffer[: len(weights)]
        np.subtract(features.toarray() if _is_sparse(features) else features, shift[:n_features], block[:, :n_features])
        np.subtract(targets, shift[n_features:], block[:, n_features:width])
        block[:, width] = 1
        if (weights != 1).any():
            block *= np.sqrt(weights)[:, np.newaxis]
        total = add_products(1.0, block.T, beta=1.0, c=total, lower=True, overwrite_c=True)
    upper = total.T[:width, :width]  # BLAS has summed u uᴴ, which is the transpose of ū uᵀ
    return total[width, :width].conj(), upper + np.triu(upper, 1).conj().T


def _sum_sparse(rows: CheckedRows, mean: Values) -> tuple[Values, Values, Values]:
    """Return a shift and the same sums. A column is shifted only if its mean is large beside its deviation.

    Such a column has few zeros, so it is made dense, as the targets are. The others lose at most one bit.
    """
    features, targets, weights, _ = rows
    (count, n_features), width = features.shape, len(mean)
    features = features.tocsc().astype(mean.dtype)  # this is a copy, whose entries are changed below
    features.sum_duplicates()
    lengths, entry_weights = np.diff(features.indptr), weights[features.indices]
    column_of = np.repeat(np.arange(n_features), lengths)
    mean_square = np.bincount(column_of, entry_weights * np.abs(features.data) ** 2, n_features) / weights.sum()
    is_shifted = np.append(2 * np.abs(mean[:n_features]) ** 2 > mean_square, np.ones(width - n_features, bool))
    shift, shifted = np.where(is_shifted, mean, 0), np.flatnonzero(is_shifted[:n_features])
    dense = np.empty((count, is_shifted.sum()), mean.dtype, "F")
    dense[:, : len(shifted)] = dense_columns(features, shifted, shift)
    np.subtract(targets, shift[n_features:], dense[:, len(shifted) :])
    sums = mean * weights.sum()
    sums[is_shifted] = weights @ dense

    features.data *= np.sqrt(entry_weights) * ~is_shifted[column_of]
    features.eliminate_zeros()
    if (weights != 1).any():
        dense *= np.sqrt(weights)[:, np.newaxis]
    features.resize(count, width)
    scatter, border = sparse_gram(features), features.conj(copy=False).T @ dense
    border[is_shifted] = dense.conj().T @ dense
    scatter[:, is_shifted], scatter[is_shifted] = border, border.conj().T
    return shift, sums, scatter


def _is_sparse(values: Any) -> bool:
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
    if _is_sparse(values) and values.ndim == 2:
        numbers = values.tocsr().astype(complex if values.dtype.kind == "c" else float, copy=False)
    else:
        numbers = _as_doubles(values, name)
    check_usable(numbers, name)
    return numbers


def check_usable(numbers: Any, name: str) -> None:
    """Refuse an array, or a CSR or CSC matrix, that has a value which is NaN, infinite or too large."""
    index: tuple[int, ...]
    if _is_sparse(numbers):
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
