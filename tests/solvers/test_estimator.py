"""OnlineLasso as a scikit-learn estimator, and what it does with bad calls."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import pooled_lasso, sparse_data
from sklearn import config_context
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info, threadpool_limits

from distsparse import OnlineLasso


def expected_failures(estimator):
    failures = {"check_complex_data": "complex data are taken, not refused"}
    if estimator.alpha == "auto":  # with a number, as for scikit-learn's Lasso, these hold
        reason = '"auto" counts effective rows, so that the scale of the weights does not matter'
        failures |= {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")}
    return failures


@parametrize_with_checks(
    [OnlineLasso(), OnlineLasso(0.01, solver="douglas-rachford", standardize=True)],
    expected_failed_checks=expected_failures,
)
@pytest.mark.filterwarnings('ignore:alpha "auto" keeps few')
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_in_a_grid_search():
    X, y = sparse_data(200, 20)
    search = GridSearchCV(make_pipeline(StandardScaler(), OnlineLasso()), {"onlinelasso__alpha": [5.0, 0.03, 1.0]})
    assert search.fit(X, y).best_params_ == {"onlinelasso__alpha": 0.03}
    assert search.best_score_ > 0.98


def test_track_is_partial_fit_many_times_and_continues():
    X, y = sparse_data(50, 8, correlation=0.5)
    tracked, stepped = OnlineLasso(0.1, forgetting=0.9), OnlineLasso(0.1, forgetting=0.9)
    path = np.vstack([tracked.track(X[:21], y[:21], 3).coef, tracked.track(X[21:], y[21:], 3).coef])
    assert_array_equal(path, [stepped.partial_fit(X[k : k + 3], y[k : k + 3]).coef_ for k in range(0, 50, 3)])
    assert (tracked.n_instants_, tracked.n_samples_seen_, tracked.n_sweeps_) == (17, 50, stepped.n_sweeps_)
    assert tracked.track(X, y, rows_per_instant=2**61).coef.shape == (1, 8)


def test_fit_starts_over_and_is_free_of_the_caps():
    X, y = sparse_data(100, 10, correlation=0.9)
    model = OnlineLasso(0.05, max_sweeps=1, time_budget=1e-9, tol=1e-12).fit(X[:, :3], -y).fit(X, y)
    assert_allclose(model.coef_, pooled_lasso(X, y, 0.05)[0], atol=1e-6)
    assert (model.n_instants_, model.n_samples_seen_, model.converged_) == (1, 100, True)


@pytest.mark.parametrize("solver", ["parallel", "douglas-rachford", "dista"])
def test_a_real_stream_may_turn_complex(solver):
    (X, y), (Z, w) = sparse_data(60, 8, correlation=0.8), sparse_data(60, 8, complex_=True)
    turned, always = (OnlineLasso(0.1, solver=solver, max_sweeps=5) for _ in range(2))
    turned.track(X, y, 3)
    always.track(X + 0j, y, 3)
    assert_allclose(turned.track(Z, w, 3).coef, always.track(Z, w, 3).coef, atol=1e-8)
    assert 0 < turned.score(Z, w) < 1


def test_parameters_may_change_between_instants():
    X, y = sparse_data(100, 8)
    model = OnlineLasso(1.0, solver="ist").partial_fit(X[:50], y[:50])
    model.set_params(alpha=0.1, solver="coordinate", tol=1e-12, share_curvature=False).partial_fit(X[50:], y[50:])
    assert_allclose(model.coef_, pooled_lasso(X, y, 0.1)[0], atol=1e-6)


def test_a_pickled_model_goes_on_alike():
    X, y = sparse_data(100, 8, correlation=0.8)
    model = OnlineLasso(0.1).partial_fit(X[:50], y[:50])
    assert_array_equal(pickle.loads(pickle.dumps(model)).track(X, y).coef, model.track(X, y).coef)


def test_any_layout_of_the_rows_gives_the_same_model(tmp_path):
    X, y = sparse_data(40, 6)
    X = X.round()
    expected = OnlineLasso(0.1).fit(X, y).coef_
    np.save(tmp_path / "X.npy", X)
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    for same in (
        X.tolist(),
        X.astype(int),
        X.astype(">f4"),
        np.asfortranarray(X),
        strided,
        np.load(tmp_path / "X.npy", "r"),
    ):
        assert_array_equal(OnlineLasso(0.1).fit(same, y).coef_, expected)


def test_column_names_are_checked_and_saved(tmp_path):
    X, y = sparse_data(40, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    OnlineLasso(0.1).fit(frame, y).save(tmp_path / "model")
    with pytest.raises(ValueError, match="same order"):
        OnlineLasso.load(tmp_path / "model").partial_fit(frame[["b", "a", "c"]], y)


@pytest.mark.parametrize(
    ("spoil", "changes", "words"),
    [
        (lambda X, y: (np.where(X[7, 2] == X, np.inf, X), y), {}, r"X\[7, 2\] = inf is infinite"),
        (lambda X, y: (X, np.where(y == y[3], np.nan, y)), {}, r"y\[3\] = nan"),
        (lambda X, y: (X * 1e200, y), {}, "too large"),
        (lambda X, y: (X[:, :3], y), {}, "3 features"),
        (lambda X, y: (X, y[:-1]), {}, "20 rows and y has 19"),
        (lambda X, y: (X * 1j, y), {"positive": True}, "positive needs real data"),
        (lambda X, y: (X, y), {"fit_intercept": False}, "cannot change"),
        (lambda X, y: (X, y), {"solver": "dista"}, "cannot change"),
        (lambda X, y: (X, y), {"forgetting": 2}, "from 0 to 1"),
    ],
)
def test_a_refused_call_changes_nothing(spoil, changes, words):
    X, y = sparse_data(20, 4)
    model, twin = (OnlineLasso(0.1).partial_fit(X, y) for _ in range(2))
    with pytest.raises(ValueError, match=words):
        model.set_params(**changes).track(*spoil(X, y))
    assert_array_equal(model.set_params(**twin.get_params()).track(X, -y).coef, twin.track(X, -y).coef)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"alpha": -1}, "from 0 up"),
        ({"alpha": "best"}, '"auto" or "spice"'),
        ({"solver": "lars"}, "parallel, coordinate"),
        ({"solver": "dista"}, "give alpha a number"),
        ({"adaptive": True}, "give alpha a number"),
        ({"decay": 1}, "give alpha a number"),
        ({"step": 0.1}, '"ist"'),
        ({"max_sweeps": 0}, "from 1 up"),
        ({"topology": "torus"}, "complete, star"),
        ({"comm": "world"}, "mpi4py"),
    ],
    ids=str,
)
def test_what_cannot_work_is_refused_naming_what_would(parameters, words):
    with pytest.raises(ValueError, match=words):
        OnlineLasso(**parameters).fit(*sparse_data(20, 4))


def test_a_matrix_that_cannot_fit_is_refused_at_once():
    # The Gram matrix, the shared curvature and a ninth of that again are 141,561 GiB. Vectors add a little.
    with pytest.raises(ValueError, match=r"3,000,000 columns need 141,5[67]\d\.\d GiB"):
        OnlineLasso().fit(np.ones((1, 3_000_000)), [1.0])


def test_a_clone_keeps_metadata_requests():
    X, y = sparse_data(60, 4)
    weights = np.arange(1.0, 61)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(OnlineLasso().set_score_request(sample_weight=True))
        if hasattr(pipeline, "set_score_request"):  # older scikit-learn needs to be told twice
            pipeline.set_score_request(sample_weight=True)
        search = GridSearchCV(pipeline, {"onlinelasso__alpha": [0.1]}, cv=[(np.arange(40), np.arange(40, 60))])
        search.fit(X, y, sample_weight=weights)
    coef, intercept = pooled_lasso(X[:40], y[:40], 0.1)
    expected = r2_score(y[40:], X[40:] @ coef + intercept, sample_weight=weights[40:])
    assert search.best_score_ == pytest.approx(expected, abs=1e-3)


def test_a_pickle_keeps_metadata_requests():
    with config_context(enable_metadata_routing=True):
        model = pickle.loads(pickle.dumps(OnlineLasso().set_score_request(sample_weight="w")))
        assert model.get_metadata_routing().score.requests == {"sample_weight": "w"}


def test_auto_warns_once_when_it_has_too_few_rows():
    X, y = sparse_data(200, 100)
    model = OnlineLasso(forgetting=0.9)
    with pytest.warns(UserWarning, match="give alpha a number"):
        model.track(X, y)
    with warnings.catch_warnings(action="error"):
        model.track(X, y)


def test_threads_change_only_rounding_and_are_handed_back():
    X, y = sparse_data(600, 300)
    with threadpool_limits(2):
        before = threadpool_info()
        one, two = (OnlineLasso(0.1, threads=threads).track(X, y, 100).coef for threads in (1, 2))
        assert threadpool_info()[: len(before)] == before
    assert_allclose(one, two, atol=1e-9)
