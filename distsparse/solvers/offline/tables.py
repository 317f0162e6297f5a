"""Passes through all of X that copy no more than a few of its columns, and the Gram matrix of such a copy.

X may be dense or sparse, and stored by rows or by columns. Each table stands for X less a ``shift``, which is zero
except in the columns whose mean would cost digits.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals, UnsignedIndices, Values
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import inner, local_kernel, scaled

_ENTRIES_AT_ONCE = 1 << 16  # a shifted copy of this many stays in the cache
_DENSE_ENOUGH = 0.25  # if more than this share of a sparse copy is filled, BLAS is far faster on it as an array


class Table(Protocol):
    """X less the shift, whatever its layout."""

    def column_sums(self, weights: Reals, vector: Values) -> Values:
        """Return, as three rows, Σ w x, Σ w |x|² and Σ conj(x) · vector for each column x."""

    def products(self, vectors: Values) -> Values:
        """Return Σ conj(x) · v, with a row for each row v of ``vectors`` and a column for each column x."""

    def take(self, columns: Indices) -> Any:
        """Return a copy of these ascending columns, which is CSC if X is sparse."""


def table_of(features: Any, shift: Values) -> Table:
    """Return the table of a contiguous array, or of a CSR or CSC matrix without duplicate entries."""
    return _Dense(features, shift) if isinstance(features, np.ndarray) else _Sparse(features, shift)


def dense_columns(matrix: Any, columns: Indices, shift: Values) -> Values:
    """Return these columns of a sparse matrix as an array, less their part of ``shift``."""
    if not len(columns):
        return np.zeros((matrix.shape[0], 0), shift.dtype)
    return np.asarray(matrix[:, columns].toarray() - shift[columns])


def weighted_gram(taken: Any, weights: Reals) -> Values:
    """Return Σ w x̄ xᵀ over the rows x of an array or a CSC matrix."""
    has_weights = (weights != 1).any()
    if not isinstance(taken, np.ndarray) and taken.nnz > _DENSE_ENOUGH * taken.shape[0] * taken.shape[1]:
        taken = taken.toarray()
    if isinstance(taken, np.ndarray):
        if has_weights:
            taken = taken[weights > 0]
            taken *= np.sqrt(weights[weights > 0])[:, np.newaxis]
        return np.asarray(taken.conj().T @ taken)
    if has_weights:
        taken = taken.copy()
        taken.data *= np.sqrt(weights[taken.indices])
    return sparse_gram(taken)


def sparse_gram(by_columns: Any) -> Values:
    """Return XᴴX as an array, for X in CSC. SciPy's product would first build it as a sparse matrix."""
    gram = np.zeros((by_columns.shape[1],) * 2, by_columns.dtype)
    columns, rows = _Compressed.of(by_columns), _Compressed.of(by_columns.tocsr())
    compiled(_add_gram, (columns, rows, gram), (columns.kinds, rows.kinds))(columns, rows, gram)
    return gram


class _Dense:
    """The table of an array."""

    def __init__(self, features: Values, shift: Values) -> None:
        self._features, self._shift, self._is_shifted = features, shift, bool(shift.any())
        self._by_rows = features.flags.c_contiguous

    def column_sums(self, weights: Reals, vector: Values) -> Values:
        sums = np.zeros((3, len(self._shift)), vector.dtype)
        entry, lines = (_sum_by_rows, self._features) if self._by_rows else (_sum_by_columns, self._features.T)
        arguments = (lines, self._shift, weights, vector, sums)
        compiled(entry, arguments, (lines.dtype, vector.dtype))(*arguments)
        return sums

    def products(self, vectors: Values) -> Values:
        features, shift, conjugates = self._features, self._shift, vectors.conj()
        if features.dtype == vectors.dtype and not self._is_shifted:
            return np.asarray(conjugates @ features).conj()
        # Subtracting the shift also turns single precision into double, a part at a time.
        (count, width), products = features.shape, np.zeros((len(vectors), len(shift)), vectors.dtype)
        if self._by_rows:
            step = max(_ENTRIES_AT_ONCE // width, len(vectors))
            for rows in (slice(start, start + step) for start in range(0, count, step)):
                products += conjugates[:, rows] @ (features[rows] - shift)
        else:
            step = max(_ENTRIES_AT_ONCE // count, len(vectors))
            for columns in (slice(start, start + step) for start in range(0, width, step)):
                products[:, columns] = conjugates @ (features[:, columns] - shift[columns])
        return products.conj()

    def take(self, columns: Indices) -> Values:
        if self._by_rows:
            taken = np.empty((len(self._features), len(columns)), self._shift.dtype)
            arguments = (self._features, columns.astype(np.uint64), self._shift[columns], taken)
            compiled(_take_from_rows, arguments, (self._features.dtype, taken.dtype))(*arguments)
            return taken
        taken = self._features.T[columns].T.astype(self._shift.dtype, copy=False)
        if self._is_shifted:
            taken -= self._shift[columns]
        return taken


class _Compressed(NamedTuple):
    """The arrays of a CSR or CSC matrix. The indices are viewed as unsigned, which Numba uses without a test."""

    data: Values
    indices: Values
    indptr: Values

    @classmethod
    def of(cls, matrix: Any) -> "_Compressed":
        data, *places = map(np.ascontiguousarray, (matrix.data, matrix.indices, matrix.indptr))
        return cls(data, *(array.view(f"u{array.itemsize}") for array in places))

    @property
    def kinds(self) -> tuple[np.dtype[Any], ...]:
        return tuple(array.dtype for array in self)


class _Sparse:
    """The table of a sparse X. A shifted column has few zeros, so its results come from a dense copy of it."""

    def __init__(self, features: Any, shift: Values) -> None:
        self._features, self._shifted = features, np.flatnonzero(shift != 0)
        self._copy = dense_columns(features, self._shifted, shift)
        self._dense = _Dense(self._copy, np.zeros(len(self._shifted), shift.dtype))

    def column_sums(self, weights: Reals, vector: Values) -> Values:
        features, matrix = self._features, _Compressed.of(self._features)
        sums = np.zeros((features.shape[1], 3), vector.dtype)  # a column's three sums share a cache line
        entry, arguments = _sum_csr if features.format == "csr" else _sum_csc, (matrix, weights, vector, sums)
        compiled(entry, arguments, matrix.kinds)(*arguments)
        if len(self._shifted):
            sums[self._shifted] = self._dense.column_sums(weights, vector).T
        return sums.T

    def products(self, vectors: Values) -> Values:
        products: Values = np.ascontiguousarray((self._features.T @ vectors.conj().T).T).conj()
        if len(self._shifted):
            products[:, self._shifted] = self._dense.products(vectors)
        return products

    def take(self, columns: Indices) -> Any:
        from scipy import sparse

        taken, is_shifted = _sparse_columns(self._features, columns), np.isin(columns, self._shifted)
        if not is_shifted.any():
            return taken
        shifted = sparse.csc_array(self._copy[:, np.isin(self._shifted, columns)])
        both = sparse.hstack([taken[:, ~is_shifted], shifted], format="csc")
        return both[:, np.argsort(np.argsort(is_shifted, kind="stable"))]


class _Found(NamedTuple):
    """The entries of some columns of a CSR matrix, in the order in which it stores them."""

    is_wanted: NDArray[np.bool_]  # it has an entry for each column; a byte each keeps millions in the cache
    entries: Indices  # their places in the matrix's data
    rows: Indices


def _sparse_columns(features: Any, columns: Indices) -> Any:
    """Return these ascending columns as CSC. For CSR this takes one quick pass, where SciPy's indexing takes two."""
    from scipy import sparse

    if features.format == "csc":
        return features[:, columns]
    matrix, is_wanted = _Compressed.of(features), np.zeros(features.shape[1], np.bool_)
    is_wanted[columns] = True
    room, count = -1, 2 * features.nnz * len(columns) // features.shape[1]
    while count > room:  # the first count is a guess
        room = count
        found = _Found(is_wanted, np.empty(room, np.int64), np.empty(room, np.int64))
        count = compiled(_find_entries, (matrix, found), matrix.kinds)(matrix, found)
    entries, place_of = found.entries[:count], np.empty(features.shape[1], np.int64)
    place_of[columns] = np.arange(len(columns))
    places = found.rows[:count], place_of[features.indices[entries]]
    return sparse.coo_array((features.data[entries], places), (features.shape[0], len(columns))).tocsc()


def _find_entries(matrix: _Compressed, found: _Found) -> int:
    """Fill ``found`` as far as it has room, and return how many such entries there are."""
    indices, indptr, is_wanted = matrix.indices, matrix.indptr, found.is_wanted
    count = row = 0
    for entry in range(indptr[len(indptr) - 1]):
        if is_wanted[indices[entry]]:
            while indptr[row + 1] <= entry:
                row += 1
            if count < len(found.rows):
                found.entries[count], found.rows[count] = entry, row
            count += 1
    return count


def _take_from_rows(rows: Values, columns: UnsignedIndices, shift: Values, taken: Values) -> None:
    for i in range(len(rows)):
        row, out = rows[i], taken[i]
        for j in range(len(columns)):
            out[j] = row[columns[j]] - shift[j]


def _sum_by_rows(rows: Values, shift: Values, weights: Reals, vector: Values, sums: Values) -> None:
    # Memory gives four distant parts of X at once faster than it gives one, so a row of each quarter is taken.
    quarter = len(rows) // 4
    for i in range(quarter):
        _add_four_rows(rows, (i, i + quarter, i + 2 * quarter, i + 3 * quarter), shift, weights, vector, sums)
    for i in range(4 * quarter, len(rows)):
        _add_row(rows[i], shift, weights[i], vector[i], sums)


@local_kernel
def _add_row(row: Values, shift: Values, weight: float, value: Any, sums: Values) -> None:
    for k in range(len(shift)):
        x = row[k] - shift[k]
        sums[0, k] += scaled(x, weight)
        sums[1, k] += weight * inner(x, x)
        sums[2, k] += x.conjugate() * value


@local_kernel
def _add_four_rows(
    rows: Values, chosen: tuple[int, int, int, int], shift: Values, weights: Reals, vector: Values, sums: Values
) -> None:
    """Do what ``_add_row`` does for each chosen row, with a quarter of the reads and writes of ``sums``."""
    ia, ib, ic, id_ = chosen
    wa, wb, wc, wd = weights[ia], weights[ib], weights[ic], weights[id_]
    va, vb, vc, vd = vector[ia], vector[ib], vector[ic], vector[id_]
    for k in range(len(shift)):
        a, b, c, d = rows[ia, k] - shift[k], rows[ib, k] - shift[k], rows[ic, k] - shift[k], rows[id_, k] - shift[k]
        sums[0, k] += scaled(a, wa) + scaled(b, wb) + scaled(c, wc) + scaled(d, wd)
        sums[1, k] += wa * inner(a, a) + wb * inner(b, b) + wc * inner(c, c) + wd * inner(d, d)
        sums[2, k] += a.conjugate() * va + b.conjugate() * vb + c.conjugate() * vc + d.conjugate() * vd


def _sum_by_columns(columns: Values, shift: Values, weights: Reals, vector: Values, sums: Values) -> None:
    for k in range(len(columns)):
        sums[0, k], sums[1, k], sums[2, k] = _sums_of_column(columns[k], shift[k], weights, vector)


@local_kernel
def _sums_of_column(column: Values, shift: Any, weights: Reals, vector: Values) -> tuple[Any, float, Any]:
    total = product = vector.dtype.type(0)
    squares = 0.0
    for i in range(len(column)):
        x = column[i] - shift
        total += scaled(x, weights[i])
        squares += weights[i] * inner(x, x)
        product += x.conjugate() * vector[i]
    return total, squares, product


def _add_gram(columns: _Compressed, rows: _Compressed, gram: Values) -> None:
    for k in range(len(gram)):  # the matrix is filled a row at a time, and that row stays in the cache
        out = gram[k]
        for entry in range(columns.indptr[k], columns.indptr[k + 1]):
            i, factor = columns.indices[entry], columns.data[entry].conjugate()
            for other in range(rows.indptr[i], rows.indptr[i + np.uint64(1)]):
                out[rows.indices[other]] += factor * rows.data[other]


def _sum_csr(matrix: _Compressed, weights: Reals, vector: Values, sums: Values) -> None:
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    for i in range(len(weights)):
        weight, value = weights[i], vector[i]
        for entry in range(indptr[i], indptr[i + 1]):
            x, k = data[entry], indices[entry]
            sums[k, 0] += scaled(x, weight)
            sums[k, 1] += weight * inner(x, x)
            sums[k, 2] += x.conjugate() * value


def _sum_csc(matrix: _Compressed, weights: Reals, vector: Values, sums: Values) -> None:
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    for k in range(len(sums)):
        total = product = vector.dtype.type(0)
        squares = 0.0
        for entry in range(indptr[k], indptr[k + 1]):
            x, i = data[entry], indices[entry]
            total += scaled(x, weights[i])
            squares += weights[i] * inner(x, x)
            product += x.conjugate() * vector[i]
        sums[k, 0], sums[k, 1], sums[k, 2] = total, squares, product
