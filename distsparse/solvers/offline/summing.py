"""Summing dense or sparse rows about their mean, into the whole Gram matrix."""

from typing import Any

import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.solvers.memory import OR_POOLED_LASSO, fits, shortage
from distsparse.solvers.offline.rows import CheckedRows, is_sparse
from distsparse.solvers.offline.tables import dense_columns, sparse_gram

_ROWS_AT_ONCE = 512  # BLAS is at full speed with this many, and their copy stays in the cache
_ENTRIES_AT_ONCE = 1 << 16  # narrow rows are taken in longer blocks, so that Python's share stays small
_SPARSE_SLOWDOWN = 100  # a multiplication in a sparse product takes about this many times as long as one in BLAS
SUMMING_MATRICES = 4  # summing holds up to this many K × K arrays at a time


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


def multiplications(features: Any) -> float:
    """Estimate how long the features' Gram matrix takes to sum, in the multiplications of a dense BLAS product."""
    count, width = features.shape
    if not (is_sparse(features) and count):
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

    if is_sparse(rows.features):
        rows = rows._replace(features=rows.features.tocsr())
    add_products = blas.zherk if shift.dtype.kind == "c" else blas.dsyrk
    width, n_features, count = len(shift), rows.features.shape[1], len(rows.weights)
    height = min(max(_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // width), count)
    # A last column of ones makes the same product give the columns' sums.
    total, buffer = np.zeros((width + 1, width + 1), shift.dtype, "F"), np.empty((height, width + 1), shift.dtype)
    for start in range(0, count, height):
        features, targets, weights, _ = rows.part(slice(start, start + height))
        block = buffer[: len(weights)]
        np.subtract(features.toarray() if is_sparse(features) else features, shift[:n_features], block[:, :n_features])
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
