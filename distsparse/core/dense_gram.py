"""A sensor's Gram matrix as a plain NumPy array, for the algorithms that factor it or need its spectrum.

Each such array costs as much memory as the moments themselves. So it is built in one allocation, only when
it is asked for, and the caller may overwrite it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core.gram import Gram
from distsparse.core.moments import RunningMoments

_LARGEST_FOR_ALL_EIGENVALUES = 200
ENTRIES_AT_ONCE = 1 << 13  # a temporary array holds about this many entries at most


@dataclass(frozen=True)
class DenseGram:
    """A positive semidefinite A: the moments' folded part for some columns, plus FᴴF for a few rows F.

    It refers to the moments, so it is valid only until they next change.
    """

    folded: Gram | None
    factor: float  # multiplies the folded part
    columns: Indices
    unit: Reals  # multiplies each of those columns
    rows: Values  # F, with the factor and the units already applied

    @classmethod
    def of(cls, moments: RunningMoments, factor: float) -> Self:
        """Return ``factor`` times the moments' stored Gram matrix, with the target as the last column."""
        gram = moments.gram
        width = len(moments.squares)
        rows = gram.buffer[: gram.state["waiting"][0]].take(gram.slot_of, axis=1)
        np.conjugate(rows, out=rows)
        rows *= np.sqrt(factor)
        return cls(gram if gram.state["folded"][0] else None, factor, np.arange(width), np.ones(width), rows)

    @classmethod
    def of_rows(cls, rows: Values) -> Self:
        return cls(None, 1.0, np.arange(rows.shape[1]), np.ones(rows.shape[1]), rows)

    @property
    def has_few_rows(self) -> bool:
        """Return whether A = FᴴF with fewer rows than columns, so that it is cheaper to work with F."""
        return self.folded is None and len(self.rows) < len(self.columns)

    def part(self, columns: Indices, unit: Reals) -> Self:
        """Return the Gram matrix of these columns, each multiplied by its unit."""
        rows = self.rows.take(columns, axis=1)
        rows *= unit
        return replace(self, columns=self.columns[columns], unit=self.unit[columns] * unit, rows=rows)

    def with_row(self, row: Values) -> Self:
        return replace(self, rows=np.vstack([self.rows, row]))

    def matrix(self) -> Values:
        """Return A as a new array."""
        matrix = np.empty((len(self.columns), len(self.columns)), self.rows.dtype)
        for band in self._bands():
            matrix[band] = self._rows_of_matrix(band)
        return matrix

    def last_column(self) -> Values:
        return self._rows_of_matrix(slice(-1, None)).conj().ravel()

    def forms(self, vectors: Values) -> Reals:
        """Return vᴴA v for each row v of ``vectors``."""
        if self.folded is None:
            return np.asarray((np.abs(vectors @ self.rows.T) ** 2).sum(axis=1))
        products = np.hstack([vectors @ self._rows_of_matrix(band).T for band in self._bands()])
        return np.asarray((vectors.conj() * products).real.sum(axis=1))

    def eigenvalues(self) -> Reals:
        """Return A's eigenvalues in ascending order, without the zeros that only the lack of rows causes."""
        return _eigenvalues_in_place(self._smaller_side())

    def largest_eigenvalue(self) -> float:
        matrix = self._smaller_side()
        if not matrix.diagonal().any():
            return 0.0
        if len(matrix) <= _LARGEST_FOR_ALL_EIGENVALUES:
            return float(np.linalg.eigvalsh(matrix)[-1])
        from scipy.sparse.linalg import eigsh

        start = np.random.default_rng(0).normal(size=len(matrix)).astype(matrix.dtype)
        return float(eigsh(matrix, 1, which="LA", v0=start, tol=1e-9, return_eigenvectors=False)[0].real)

    def _smaller_side(self) -> Values:
        """Return the smaller of FFᴴ and A if A = FᴴF, since both have the same nonzero eigenvalues, and else A."""
        return self.rows @ self.rows.conj().T if self.has_few_rows else self.matrix()

    def _bands(self) -> Iterator[slice]:
        height = max(ENTRIES_AT_ONCE // len(self.columns), 8)
        return (slice(start, start + height) for start in range(0, len(self.columns), height))

    def _rows_of_matrix(self, band: slice) -> Values:
        entries: Values = self.rows[:, band].conj().T @ self.rows
        if self.folded is not None:
            stored, slots = self.folded.matrix, self.folded.slot_of[self.columns]
            # Only one triangle is stored, so each entry comes from itself or from its mirror image.
            as_columns, as_rows = stored[:, slots[band]][slots].T, stored[slots[band]][:, slots]
            folded = np.where(slots[band, None] >= slots, as_columns, as_rows.conj())
            entries += folded * (self.factor * self.unit[band, None] * self.unit)
        return entries


def _eigenvalues_in_place(matrix: Values) -> Reals:
    from scipy.linalg import eigvalsh

    # LAPACK is column-major: it would copy the matrix, but takes its transpose as it is.
    driver = "evd" if len(matrix) > 1 else "ev"  # SciPy 1.13 gives "evd" too little work space for one column
    return np.asarray(eigvalsh(matrix.T, overwrite_a=True, check_finite=False, driver=driver), float)
