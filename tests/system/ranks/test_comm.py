"""OnlineLasso with ``comm``. Every rank runs these; test_mpi.py is their launcher."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from refitting import pruned_refit
from sklearn.base import clone

from distsparse import OnlineLasso
from distsparse.network.communicator import network_on
from distsparse.network.topology import NAMED, named_edges

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.rank, COMM.size


def mine(X, y):
    return X[RANK::SIZE], y[RANK::SIZE]


def assert_same_on_all_ranks(values):
    for other in COMM.allgather(values):
        assert_array_equal(other, values)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("topology", ["complete", "ring"])
def test_one_sweep_gives_the_papers_iterates(complex_, topology):
    X, y = reference.sparse_data(40 * SIZE, 10, complex_=complex_, correlation=0.3, offset=5)
    X += np.arange(len(X))[:, None] % SIZE  # each sensor has a mean of its own
    model = OnlineLasso(0.5, decay=0.5, forgetting=0.95, max_sweeps=1, comm=COMM, topology=topology)
    trace = model.track(*mine(X, y))
    expected = reference.yang(X, y, 0.5, 0.5, rows_per_instant=SIZE, forgetting=0.95, centred=True)
    assert_allclose(trace.coef, expected, atol=1e-9)
    assert_same_on_all_ranks(trace.coef)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_an_instant_sends_three_or_four_vectors(fit_intercept):
    X, y = reference.sparse_data(100 * SIZE, 200)
    network = network_on(COMM, "complete")
    before = network.bytes_sent
    OnlineLasso(0.5, max_sweeps=1, fit_intercept=fit_intercept, comm=COMM).track(*mine(X, y))
    # Along a tree each link carries a sum both ways; a collective is handed it once.
    per_link = COMM.allreduce(network.bytes_sent - before, MPI.MIN) / (8 * 200 * 100)
    assert per_link == pytest.approx((3 + fit_intercept) * (SIZE > 1), rel=0.1)


@pytest.mark.parametrize(
    "penalty",
    [
        {"alpha": 0.1},
        {"alpha": "auto"},
        {"alpha": 0.1, "l2": 0.1, "standardize": True},
        {"alpha": 0.1, "adaptive": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("complex_", [False, True])
def test_it_equals_one_process_on_correlated_columns(penalty, complex_):
    X, y = reference.sparse_data(60 * SIZE, 6, correlation=0.9, complex_=complex_)
    together = OnlineLasso(tol=1e-10, comm=COMM, **penalty)
    together.track(*mine(X, y), rows_per_instant=4)
    assert_allclose(together.coef_, OnlineLasso(tol=1e-10, **penalty).fit(X, y).coef_, atol=1e-5)
    assert (together.n_samples_seen_, together.n_instants_) == (len(y), 15)
    assert_same_on_all_ranks(together.coef_)


def test_unequal_streams_an_empty_rank_and_awkward_columns():
    X, y = reference.sparse_data(300, 6)
    X[:, 1], X[:, 2] = 7.0, X[:, 2] + 1e6
    ends = [0, *(300 * np.linspace(0, 1, SIZE) ** 2).astype(int)[:-1], 300]
    rows = slice(ends[RANK], ends[RANK + 1])
    model = OnlineLasso(0.05, tol=1e-12, comm=COMM)
    trace = model.track(X[rows], y[rows], rows_per_instant=7)
    coef, intercept = reference.pooled_lasso(X, y, 0.05)
    assert_allclose(model.coef_, coef, atol=1e-6)
    assert_allclose(model.predict(X), X @ coef + intercept, atol=1e-5)
    assert len(trace.gap) == -(-max(np.diff(ends)) // 7)
    assert_allclose(clone(model).fit(X[rows], y[rows]).coef_, coef, atol=1e-6)


def test_weights_and_a_sparse_matrix_on_one_rank(monkeypatch):
    monkeypatch.setattr("distsparse.estimator.feeding._DENSE_CELLS", 40)
    X, y = reference.sparse_data(60 * SIZE, 4)
    weights = np.arange(len(y)) % 7 / 2
    (own, targets), own_weights = mine(X, y), mine(X, weights)[1]
    own = scipy.sparse.csr_array(own) if RANK == 0 else own
    tracked = OnlineLasso(0.1, tol=1e-12, comm=COMM)
    tracked.track(own, targets, sample_weight=own_weights)
    for model in (tracked, clone(tracked).fit(own, targets, own_weights)):
        assert_allclose(model.coef_, reference.pooled_lasso(X, y, 0.1, weights=weights)[0], atol=1e-6)


def test_a_rank_may_pass_nothing():
    X, y = reference.sparse_data(50, 4)
    model = OnlineLasso(0.1, tol=1e-12, comm=COMM).partial_fit(*((X, y) if RANK == SIZE - 1 else (None, None)))
    assert_allclose(model.coef_, reference.pooled_lasso(X, y, 0.1)[0], atol=1e-6)


@pytest.mark.parametrize("alpha", [0.1, "spice"])
def test_a_long_silence_under_forgetting(alpha):
    X, y = reference.sparse_data(200 * SIZE, 5, offset=3)
    model = OnlineLasso(alpha, forgetting=0.05, tol=1e-12, comm=COMM).partial_fit(*mine(X, y))
    before = model.coef_
    for _ in range(300):  # 0.05³⁰⁰ is less than a double can hold
        model.partial_fit(X[:0], y[:0])
    assert_allclose(model.coef_, before, atol=1e-6)
    model.partial_fit(*mine(X, -y))
    assert_allclose(model.coef_, -before, atol=1e-6)


def test_a_sensor_that_falls_silent_is_forgotten():
    X, y = reference.sparse_data(400, 5)
    model = OnlineLasso(0.1, forgetting=0.7, tol=1e-12, comm=COMM).partial_fit(X[:20] + 100, -y[:20])
    model.track(*((X, y) if RANK == 0 else (X[:0], y[:0])), rows_per_instant=2)
    weights = 0.7 ** np.repeat(np.arange(100)[::-1], 2)
    assert_allclose(model.coef_, reference.pooled_lasso(X[-200:], y[-200:], 0.1, weights=weights)[0], atol=1e-6)


@pytest.mark.parametrize("solver", ["parallel", "dista"])
@pytest.mark.filterwarnings("ignore:sweeps stopped")
def test_a_time_budget_keeps_the_ranks_in_step(solver):
    X, y = reference.sparse_data(10 * SIZE, 30, correlation=0.95)
    model = OnlineLasso(1e-4, solver=solver, tol=0, max_sweeps=10**9, time_budget=0.003, comm=COMM, topology="line")
    assert_same_on_all_ranks(model.track(*mine(X, y)).sweeps)


@pytest.mark.parametrize("topology", [*NAMED, [(k // 2, k) for k in range(1, SIZE)]], ids=str)
@pytest.mark.parametrize("options", [{}, {"forgetting": 0.0, "l2": 0.01}, {"step": 0.02}], ids=str)
def test_every_dista_node_equals_the_paper(topology, options):
    parts = [reference.sparse_data(12 - 3 * (k % 5), 8, seed=k, complex_=not options) for k in range(SIZE)]
    model = OnlineLasso(0.1, solver="dista", fit_intercept=False, max_sweeps=4, comm=COMM, topology=topology, **options)
    model.track(*parts[RANK], rows_per_instant=3)
    edges = named_edges(topology, SIZE) if isinstance(topology, str) else topology
    assert_allclose(
        model.coef_, reference.o_dista(parts, edges, 0.1, 4, rows_per_instant=3, **options)[RANK], atol=1e-9
    )
    assert model.n_samples_seen_ == sum(len(y) for _, y in parts)


def test_dista_comes_near_the_pooled_lasso_on_badly_scaled_columns():
    X, y = reference.sparse_data(300 * SIZE, 6, offset=50)
    scale = 10.0 ** np.arange(-2, 4)
    model = OnlineLasso(0.05, solver="dista", standardize=True, comm=COMM, topology="ring")
    model.fit(*mine(X * scale + 1000, y))
    assert_allclose(model.coef_ * scale, reference.pooled_lasso(X, y, 0.05, standardize=True)[0], atol=0.02)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda X, y: (X * np.nan, y), "NaN"),
        (lambda X, y: (X[:, :2], y), "2 features"),
        (lambda X, y: (X, y[1:]), "as many"),
        (lambda X, y: ([["a"] * 4], [1]), "convert"),
    ],
)
def test_one_ranks_bad_call_raises_on_all_and_changes_nothing(spoil, words):
    X, y = mine(*reference.sparse_data(40 * SIZE, 4))
    model, twin = (OnlineLasso(0.1, comm=COMM).partial_fit(X, y) for _ in range(2))
    with pytest.raises(ValueError, match=words):
        model.partial_fit(*(spoil(X, y) if RANK == 1 else (X, y)))
    assert_array_equal(model.partial_fit(X, -y).coef_, twin.partial_fit(X, -y).coef_)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"alpha": 0.1 + RANK}, "ranks differ"),
        ({"solver": "ist"}, '"parallel" or "dista"'),
        ({"topology": []}, "disconnected"),
        ({"alpha": 1, "adaptive": True, "share_curvature": False}, "forbids"),
    ],
    ids=["unlike", "central", "disconnected", "adaptive"],
)
def test_what_cannot_work_across_ranks_is_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        OnlineLasso(comm=COMM, **parameters).fit(np.eye(3), np.arange(3))


@pytest.mark.mpi(min_size=2)
@pytest.mark.filterwarnings("ignore:X has feature names")
def test_a_rank_that_speaks_late_must_name_the_same_columns():
    frame, y = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 1]}), np.ones(2)
    model = OnlineLasso(0.1, comm=COMM).partial_fit(*((frame, y) if RANK == 0 else (None, None)))
    with pytest.raises(ValueError, match="another order"):
        model.partial_fit(*((frame[["b", "a"]], y) if RANK == 1 else (None, None)))


def test_each_rank_saves_and_loads_its_own_part(tmp_path):
    X, y = mine(*reference.sparse_data(40 * SIZE, 4))
    model = OnlineLasso(0.1, comm=COMM, topology="ring").partial_fit(X, y)
    model.save(tmp_path / f"{RANK}.npz")
    loaded = OnlineLasso.load(tmp_path / f"{RANK}.npz", comm=COMM)
    assert_array_equal(loaded.track(X, -y).coef, model.track(X, -y).coef)
    if SIZE > 1:
        with pytest.raises(ValueError, match=f"rank {RANK} of {SIZE}"):
            OnlineLasso.load(tmp_path / f"{RANK}.npz").partial_fit(X, y)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_refit_is_that_of_the_pooled_rows(complex_):
    X, y = reference.sparse_data(60 * SIZE, 10, complex_=complex_, correlation=0.3, offset=5)
    X += np.arange(len(X))[:, None] % SIZE
    model = OnlineLasso(0.002, penalty_factor=[1] * 9 + [0], comm=COMM, topology="ring")
    model.track(*mine(X, y))
    values = np.append(*model.refit())
    assert_allclose(values, pruned_refit(X, y, np.flatnonzero(model.coef_), free=[9]), atol=1e-9)
    assert_same_on_all_ranks(values)
