"""PooledLasso's working sets across ranks, against one process."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from working_sets import ATTRIBUTES, count_rounds, force_working_sets, long_sparse_rows, wide_data

from distsparse import OnlineLasso, PooledLasso
from distsparse.solvers.offline import costs

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.rank, COMM.size


def own_part(X, y, weights, idle):
    """Return this rank's stretch of the rows. The ranks differ in how they store X, and one of several has no rows."""
    busy = [rank for rank in range(SIZE) if rank != idle % SIZE or SIZE == 1]
    if RANK not in busy:
        return None, None
    rows = np.array_split(np.arange(len(y)), len(busy))[busy.index(RANK)]
    return (sparse.csr_array, np.array, sparse.csc_array)[RANK % 3](X[rows]), y[rows], weights[rows]


@pytest.mark.parametrize(
    ("idle", "complex_", "options"),
    [
        (0, False, {"alphas": 8, "standardize": True}),
        (1, False, {"alpha": "auto", "refit": "prune", "penalty_factor": [0, *[1] * 59]}),
        (-1, True, {"alpha": 0.1}),
    ],
)
def test_the_fit_is_that_of_one_process(idle, complex_, options, monkeypatch):
    X, y = wide_data(complex_=complex_)
    X[:, 1] += 1e6
    Y, weights = np.column_stack([y, X[:, 8] - y]), np.linspace(0, 2, len(y))
    alone = PooledLasso(**options).fit(X, Y, weights)
    rounds = force_working_sets(monkeypatch)
    model = PooledLasso(**options, comm=COMM).fit(*own_part(X, Y, weights, idle))
    assert COMM.allgather(rounds) == [rounds] * SIZE
    assert rounds
    for name in ATTRIBUTES:
        if getattr(alone, name) is not None:
            assert_allclose(getattr(model, name), getattr(alone, name), rtol=1e-3 if complex_ else 1e-7)
        for other in COMM.allgather(getattr(model, name)):
            assert_array_equal(other, getattr(model, name))


def test_a_rank_may_sum_its_sparse_rows_while_the_others_learn_theirs_one_by_one():
    X, y = long_sparse_rows(offset=1e6)
    rows = slice(-5 * SIZE) if RANK == 0 else slice(-5 * RANK - 5, -5 * RANK)
    model = OnlineLasso(1e-3, tol=1e-12, comm=COMM).fit(X[rows], y[rows])
    assert_allclose(model.coef_, PooledLasso(1e-3).fit(X[:-5], y[:-5]).coef_, atol=1e-8)


def test_all_ranks_choose_alike_and_fail_together(monkeypatch):
    rounds, X = count_rounds(monkeypatch), np.random.default_rng(0).normal(size=(120, 900))
    y, model = X[:, 5] - X[:, 500], PooledLasso(0.1, comm=COMM)
    assert np.flatnonzero(model.fit(*own_part(X, y, np.ones(120), idle=0)).coef_).tolist() == [5, 500]
    assert COMM.allgather(rounds) == [rounds] * SIZE
    assert rounds
    is_last = RANK == SIZE - 1
    with pytest.raises(ValueError, match=r"X\[0, 0\] = nan"):
        model.fit(X * np.nan if is_last else X, y)
    monkeypatch.setattr(costs, "fits", lambda needed: not is_last)
    with pytest.raises(ValueError, match="raise alpha"):
        model.fit(X, y)
