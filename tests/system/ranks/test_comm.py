"""The estimators and Moments with ``comm``. Every rank runs these; test_mpi.py is their launcher."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from refitting import pruned_refit
from sklearn.base import clone

from distsparse import Moments, OnlineLasso, PooledLasso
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


def test_the_ranks_instants_are_matched_by_their_labels():
    X, y = reference.sparse_data(300, 6)
    hours = np.sort(np.random.default_rng(0).integers(0, 150, len(y))).astype("M8[h]")
    options = {"alpha": 0.1, "forgetting": 0.9, "tol": 1e-12, "max_sweeps": 10_000, "horizon": 3}
    pooled, model = OnlineLasso(**options).track(X, y, instants=hours), OnlineLasso(**options, comm=COMM)
    trace = model.track(*mine(X, y), instants=hours[RANK::SIZE].astype("M8[ms]" if RANK else "M8[s]"))
    assert_allclose(trace.coef[10:], pooled.coef[10:], atol=1e-4)
    assert_allclose(trace.prediction[30:], pooled.prediction[RANK::SIZE][30:], atol=1e-3)
    if SIZE > 1:
        with pytest.raises(ValueError, match="in rising order on every rank"):
            model.track(X[:2], y[:2], instants=[RANK + 1, RANK])
        assert model.n_instants_ == len(pooled.coef)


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


def my_stretch(count, idle):
    """Consecutive rows, in uneven shares. The rank ``idle`` has none, unless it is alone."""
    shares = np.array([0 if SIZE > 1 and rank == idle % SIZE else rank + 1 for rank in range(SIZE)])
    ends = np.append(0, count * shares.cumsum() // shares.sum())
    return slice(ends[RANK], ends[RANK + 1])


@pytest.mark.parametrize("complex_", [False, True])
def test_moments_add_up_over_the_ranks(complex_):
    X, y = reference.sparse_data(70, 200, complex_=complex_, offset=1e6)
    X += 1e6
    X[:, 3], rows = 0.1, my_stretch(70, idle=0)
    features = pd.DataFrame(X[rows], columns=[f"x{k}" for k in range(200)]) if rows.stop else np.empty((0, 200))
    pooled = Moments.from_rows(features, y[rows] if rows.stop else []).allreduce(COMM)
    table = np.column_stack([X, y])
    assert_allclose(pooled.mean, table.mean(axis=0), rtol=1e-14)
    assert_allclose(pooled.covariance, np.cov((table - table[0]).T, ddof=0).conj(), rtol=1e-11, atol=1e-11)
    assert (pooled.n_samples, pooled.feature_names[3]) == (70, "x3")
    assert all(other == pooled for other in COMM.allgather(pooled))


def test_a_model_gives_its_own_ranks_moments():
    X, y = reference.sparse_data(20 * SIZE, 6, offset=5)
    model = OnlineLasso(0.1, tol=1e-12, comm=COMM).fit(*mine(X, y))
    assert_allclose(model.moments().mean[:-1], mine(X, y)[0].mean(axis=0))
    assert_allclose(PooledLasso(0.1, comm=COMM).fit_moments(model.moments()).coef_, model.coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("idle", "n_targets", "complex_", "refit"),
    [(0, 1, False, None), (1, 3, False, "stepwise"), (-1, 2, True, "prune")],
)
def test_the_pooled_lasso_is_that_of_one_process(idle, n_targets, complex_, refit):
    X, y = reference.sparse_data(103, 9, complex_=complex_, correlation=0.5, offset=1e6)
    X += 1e6
    Y, weights, rows = np.squeeze(y[:, None] + X[:, :n_targets]), np.linspace(0, 2, 103), my_stretch(103, idle)
    own = (X[rows], Y[rows], weights[rows]) if rows.stop > rows.start or idle else (None, None)
    model = clone(PooledLasso(alphas=15, refit=refit, comm=COMM)).fit(*own)
    alone = PooledLasso(alphas=15, refit=refit).fit(X, Y, weights)
    for name in ("coef_", "alpha_", "alphas_", "mse_path_", "certified_"):
        assert_allclose(getattr(model, name), getattr(alone, name), rtol=1e-5 if complex_ else 1e-8)
        assert_same_on_all_ranks(getattr(model, name))
    assert_allclose(model.predict(X), alone.predict(X), rtol=0, atol=1e-5)
    assert model.score(*own) == pytest.approx(alone.score(X, Y, weights))


@pytest.mark.skipif(SIZE == 1, reason="it needs another rank")
def test_an_error_of_one_rank_in_the_pooled_lasso_is_raised_on_all():
    X, y = reference.sparse_data(20, 3)
    is_last, model = RANK == SIZE - 1, PooledLasso(comm=COMM).fit(X, y)
    named = pd.DataFrame(X, columns=list("abz" if is_last else "abc"))
    dates = pd.DataFrame({"t": np.arange(20).astype("datetime64[s]" if is_last else "datetime64[ms]")})
    own = Moments.from_rows(X, y)
    for call, words in [
        (lambda: model.fit(X, y * np.nan if is_last else y), r"y\[0\] = nan"),
        (lambda: model.fit(X[:, is_last:], y), "the first has 3 and the second 2"),
        (lambda: model.fit(named, y), "only the second has z"),
        (lambda: model.fit(dates, y), "another unit"),
        (lambda: model.fit(None, None), "no rank has any rows"),
        (lambda: model.fit(X, y, np.zeros(20)), "nothing to fit"),
        (lambda: model.score(X, y[is_last:]), "20 rows and y has 19"),
        (lambda: (model.score if is_last else model.fit)(X, y), "ranks differ"),
        (lambda: PooledLasso(l2=RANK, comm=COMM).fit(X, y), "ranks differ"),
        (lambda: PooledLasso(refit="all" if is_last else None, comm=COMM).fit(X, y), "refit must be"),
        (lambda: model.fit_moments([own] * (2 + is_last)), "number of folds"),
        (lambda: Moments.from_rows(named, y).allreduce(COMM), f"rank {SIZE - 1}.*only the second has z"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert model.fit(X, y).certified_
