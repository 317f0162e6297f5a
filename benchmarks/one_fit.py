"""One PooledLasso fit on sparse, wide and tall rows, at a twentieth of the largest alpha.

A peer must come as close to the optimal objective as our default ``tol`` promises.
"""

import numpy as np

from benchmarks.lasso_peers import by_columns
from benchmarks.race import race
from benchmarks.wide_rows import label, largest_alpha, problem
from distsparse import PooledLasso

CASES = [(30_000, 5_000, True), (1_000_000, 100_000, True), (1_000, 50_000, False), (100_000, 500, False)]


def lines_of(case):
    X, y = problem(*case)
    model = PooledLasso(largest_alpha(X, y) / 20).fit(X, y)

    def objective(values):
        return np.mean((y - X @ values[:-1] - values[-1]) ** 2) / 2 + model.alpha * np.abs(values[:-1]).sum()

    def is_accurate(values):
        excess = (objective(values) - objective(np.append(model.coef_, model.intercept_))) / (y.var() / 2)
        if excess < -model.tol:
            raise RuntimeError("a peer has found a lower objective than the certified one")
        return excess <= model.tol

    layouts = {"by rows": X, "by columns": by_columns(X)}
    return race(f"one fit, {label(*case)}", model, layouts, y, [model.alpha], is_accurate, 1.5, repeats=4)


def lines():
    for case in CASES:
        yield from lines_of(case)
