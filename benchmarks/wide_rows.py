"""The rows of the benchmarks on sparse, wide and tall data. They are Gaussian, and 50 columns are true."""

import numpy as np
from scipy import sparse

TRUE_COLUMNS, ENTRIES_A_ROW = 50, 20


def problem(rows, columns, is_sparse, seed=0):
    """Return X, by rows, and y. The seed changes the rows, and not the true coefficients."""
    fixed, random = np.random.default_rng(columns), np.random.default_rng(seed)
    truth = np.zeros(columns)
    truth[fixed.choice(columns, TRUE_COLUMNS, replace=False)] = fixed.normal(size=TRUE_COLUMNS)
    if not is_sparse:
        X = random.normal(size=(rows, columns))
        return X, X @ truth + random.normal(size=rows)
    entries = rows * ENTRIES_A_ROW
    starts = np.arange(0, entries + 1, ENTRIES_A_ROW, dtype=np.int32)
    places = random.integers(columns, size=entries, dtype=np.int32)
    X = sparse.csr_array((random.normal(size=entries), places, starts), (rows, columns))
    X.sum_duplicates()
    # A column has few entries, so the noise is smaller, or it would hide every true one.
    return X, X @ truth + 0.1 * random.normal(size=rows)


def largest_alpha(X, y):
    """Return the least alpha that keeps no column."""
    return np.abs((y - y.mean()) @ X).max() / len(y)


def label(rows, columns, is_sparse):
    return f"{rows:,} x {columns:,}, {'sparse' if is_sparse else 'dense'}"
