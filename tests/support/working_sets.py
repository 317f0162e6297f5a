"""Small problems with sparse or wide rows, and ways to watch PooledLasso's working sets."""

import math

import numpy as np
from scipy import sparse

from distsparse.solvers.offline import costs, working_set

ATTRIBUTES = ("coef_", "intercept_", "alpha_", "alphas_", "mse_path_", "certified_")


def wide_data(rows=103, columns=60, complex_=False):
    """Return correlated columns, half zeros. One is constant, one zero, and one varies only in the first rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) + 0.5
    X = (
        (X + 1j * rng.normal(size=X.shape) if complex_ else X)
        * (rng.random(X.shape) < 0.5)
        * np.linspace(0.5, 2, columns)
    )
    X[:, 4], X[:, 5], X[rows // 5 :, 6] = 0.1, 0, 0.3
    return X, X[:, [1, 2, 6, 7, 9]] @ [2, -1, 1, 0.5, -0.5] + 3 + 0.3 * rng.normal(size=rows)


def long_sparse_rows(offset=0.0, complex_=False):
    """Return rows that are worth summing as sparse. The first column has the offset, and the next is constant."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 250)) * (rng.random((4000, 250)) < 0.01)
    X = X * np.exp(1j * rng.normal(size=X.shape)) if complex_ else X
    X[:, 0], X[:, 1] = rng.integers(-64, 64, 4000) / 32, 0.1  # the offset adds no rounding to the first
    y = X[:, [0, 7, 9]] @ [1, 2, -3] + 0.1 * rng.normal(size=4000)
    X[:, 0] += offset
    return sparse.csr_array(X), y


def count_rounds(monkeypatch):
    """Return a list that gets the size of each round's working set."""
    sizes, spend = [], costs.Budget.spend_round

    def counted(budget, columns, levels):
        spend(budget, columns, levels)
        sizes.append(columns)

    monkeypatch.setattr(costs.Budget, "spend_round", counted)
    return sizes


def force_working_sets(monkeypatch):
    """Have every fit of rows take working sets, which start so small that they must grow. Return ``count_rounds``."""
    monkeypatch.setattr(costs, "_SHARE_OF_WHOLE", math.inf)
    monkeypatch.setattr(working_set, "FIRST_COLUMNS", 4)
    return count_rounds(monkeypatch)
