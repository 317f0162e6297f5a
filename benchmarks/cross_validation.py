"""PooledLasso's default: five folds, and 100 penalties down to a thousandth of the largest.

A peer gets the same folds and penalties, and each of its mean held-out errors must be within 0.1% of ours.
"""

import numpy as np

from benchmarks.race import race
from benchmarks.wide_rows import label, problem
from distsparse import PooledLasso

CASES = [((400_000, 500, False), 3), ((1_000, 50_000, False), 1)]


def lines_of(case, target):
    X, y = problem(*case)
    model = PooledLasso().fit(X, y)

    def is_accurate(errors):
        return np.allclose(errors, model.mse_path_.mean(axis=1), rtol=1e-3, atol=0)

    return race(f"five folds, {label(*case)}", model, {"by rows": X}, y, model.alphas_, is_accurate, target, repeats=1)


def lines():
    for case, target in CASES:
        yield from lines_of(case, target)
