"""PooledLasso on a working set, against scikit-learn, the gap of the rows, and the fit from the whole Gram matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from working_sets import ATTRIBUTES, count_rounds, force_working_sets, long_sparse_rows, wide_data

from distsparse import Moments, OnlineLasso, PooledLasso
from distsparse.solvers import memory
from distsparse.solvers.offline import costs, tables, working_set


def with_duplicates(X):
    """Return a CSR matrix in which each entry is stored as two halves."""
    X = sparse.csr_array(X)
    return sparse.csr_array((np.repeat(X.data / 2, 2), np.repeat(X.indices, 2), 2 * X.indptr), X.shape)


def with_long_indices(X):
    X = sparse.csc_matrix(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


FORMS = {
    "by rows": np.array,
    "by columns": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "frame": lambda X: pd.DataFrame(X).add_prefix("x"),
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "coo": sparse.coo_matrix,
    "duplicates": with_duplicates,
    "long indices": with_long_indices,
}
FACTORS = [0, 3, 0.5, 0, 0, *[1] * 55]


@pytest.fixture
def rounds(monkeypatch):
    return force_working_sets(monkeypatch)


def assert_is_fit_of_moments(model, X, y, weights=None, tolerance=1e-7):
    parts = [test for _, test in KFold(5).split(y)] if model.cv == 5 else [test for _, test in model.cv.split(y)]
    folds = [Moments.from_rows(X[rows], y[rows], None if weights is None else weights[rows]) for rows in parts]
    expected = PooledLasso(**model.get_params(deep=False)).fit_moments(folds)
    for name in ATTRIBUTES:
        if getattr(expected, name) is None:
            assert getattr(model, name) is None
        else:
            assert_allclose(getattr(model, name), getattr(expected, name), tolerance, tolerance, err_msg=name)
    assert np.max(model.gap_) <= model.tol


def gap_of_rows(X, y, coef, alpha):
    X, y = X - X.mean(axis=0), y - y.mean()
    residual = y - X @ coef
    dual_point = residual / max(1, np.abs(residual @ X).max() / (len(y) * alpha))
    primal = residual @ residual / 2 + len(y) * alpha * np.abs(coef).sum()
    return (primal - (dual_point @ y - dual_point @ dual_point / 2)) / (y @ y / 2)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_rows_gives_scikit_learns_lasso_under_an_offset(form, rounds, monkeypatch):
    monkeypatch.setattr(tables, "_ENTRIES_AT_ONCE", 500)
    X, y = wide_data()
    weights, offset = np.linspace(0, 2, len(y)), 1e6 * (np.arange(X.shape[1]) % 3 == 1)
    X = (X + offset) - offset  # the offset now adds no rounding of its own
    expected = linear_model.Lasso(0.02, tol=1e-14, max_iter=10**6).fit(X, y, weights)
    given = FORMS[form](X + offset)
    model = PooledLasso(0.02).fit(given, y, weights)
    assert len(rounds) > 1
    assert_allclose(model.coef_, expected.coef_, atol=1e-11)
    assert_array_equal(model.coef_ != 0, expected.coef_ != 0)
    assert_allclose(model.predict(given), expected.predict(X), atol=1e-8)
    assert model.score(given, y, weights) == pytest.approx(expected.score(X, y, weights))
    assert model.certified_ is True
    assert hasattr(model, "feature_names_in_") == (form == "frame")
    assert_array_equal(given.toarray() if sparse.issparse(given) else given, X + offset)


@pytest.mark.parametrize("form", ["by rows", "by columns", "csr"])
def test_single_precision_is_summed_in_double(form, rounds):
    X, y = wide_data()
    X = X.astype(np.float32)
    assert_is_fit_of_moments(PooledLasso(0.02).fit(FORMS[form](X), y), X.astype(float), y, tolerance=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": True, "l2": 0.1},
        {"l2": 0.05, "refit": "prune"},
        {"positive": True},
        {"fit_intercept": False},
        {"penalty_factor": FACTORS, "refit": "prune"},
        {"penalty_factor": FACTORS, "positive": True, "l2": 0.1},
    ],
    ids=lambda options: ",".join(options),
)
@pytest.mark.parametrize("alpha", ["cv", 0.03, "auto", "spice"])
def test_each_option_gives_the_fit_of_the_whole_gram_matrix(alpha, options, rounds):
    X, y = wide_data()
    weights = np.random.default_rng(0).integers(0, 5, len(y)) / 2
    model = PooledLasso(alpha, alphas=8, **options).fit(sparse.csr_array(X), y, weights)
    assert rounds
    assert_is_fit_of_moments(model, X, y, weights)


@pytest.mark.parametrize("form", ["by rows", "by columns", "csr", "csc"])
def test_complex_rows_and_several_targets(form, rounds):
    X, y = wide_data(columns=20, complex_=True)
    X[:, 1] += 1e3j
    Y = np.column_stack([y, np.full(len(y), 0.1), X[:, 7] - y.real])
    model = PooledLasso(alphas=[0.3, 0.1, 0.03], refit="prune" if form == "csr" else None).fit(FORMS[form](X), Y)
    assert_is_fit_of_moments(model, X, Y, tolerance=1e-4)
    assert_is_fit_of_moments(PooledLasso("spice").fit(FORMS[form](X.real), y), X.real, y, tolerance=1e-4)
    with pytest.raises(ValueError, match="needs real data"):
        PooledLasso(1e9, positive=True).fit(FORMS[form](X), y)


@pytest.mark.parametrize("complex_", [False, True])
def test_a_working_set_that_is_itself_sparse(complex_, rounds):
    X, y = long_sparse_rows(complex_=complex_)
    X, weights = X[:, 2:40], np.arange(len(y)) % 3
    for own in (None, weights):
        assert_is_fit_of_moments(PooledLasso(1e-3).fit(X, y, own), X.toarray(), y, own, 1e-4 if complex_ else 1e-9)


def test_a_splitter_and_a_fold_without_weight(rounds):
    X, y = wide_data(rows=40)
    assert_is_fit_of_moments(PooledLasso(alphas=12, cv=KFold(3, shuffle=True, random_state=0)).fit(X, y), X, y)
    weights = (np.arange(40) >= 8).astype(float)
    assert_is_fit_of_moments(PooledLasso(alphas=5).fit(X, y, weights), X, y, weights)
    for few, words in [(0, "nothing to fit"), (8, "at least two folds")]:
        with pytest.raises(ValueError, match=words):
            PooledLasso().fit(X, y, np.arange(40) < few)


def test_the_gap_is_that_of_all_columns(rounds):
    X, y = wide_data()
    loose = PooledLasso(0.02, tol=0.2).fit(X, y)
    assert 1e-3 < loose.gap_ <= 0.2  # it has stopped while some columns were still missing
    assert loose.gap_ == pytest.approx(gap_of_rows(X, y, loose.coef_, 0.02))
    nothing = PooledLasso(1e3, refit="prune").fit(X, y)
    assert (nothing.coef_.any(), nothing.intercept_, nothing.certified_) == (False, pytest.approx(y.mean()), True)
    assert_is_fit_of_moments(PooledLasso(0, l2=0.1).fit(X, y), X, y)
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        assert not PooledLasso(1e-18).fit(X[:, :20], y).certified_


@pytest.mark.parametrize("rounds_that_drop", [0, 20])
def test_equal_columns_do_not_stop_the_rounds(rounds_that_drop, rounds, monkeypatch):
    monkeypatch.setattr(working_set, "_ROUNDS_THAT_DROP", rounds_that_drop)
    X, y = wide_data(columns=10)
    X = np.tile(X, 12)
    assert gap_of_rows(X, y, PooledLasso(0.01).fit(X, y).coef_, 0.01) < 1e-8


@pytest.mark.parametrize("form", ["by rows", "by columns", "csr", "csc"])
@pytest.mark.parametrize(("value", "words"), [(np.nan, "is NaN"), (-np.inf, "is infinite"), (1e80, "is too large")])
@pytest.mark.parametrize("weight", [1, 0])
def test_an_unusable_value_is_named(form, value, words, weight, rounds):
    X, y = wide_data()
    X[7, 31], weights = value, np.where(np.arange(len(y)) == 7, weight, 1)
    with pytest.raises(ValueError, match=rf"X\[7, 31\] = .* {words}"):
        PooledLasso(0.1).fit(FORMS[form](X), y, weights)


def test_it_chooses_by_itself(monkeypatch):
    rounds, rng = count_rounds(monkeypatch), np.random.default_rng(0)
    X = rng.normal(size=(150, 900))
    y = X[:, 5] - X[:, 500]
    for model, columns, has_rounds in [
        (PooledLasso(0.1), 900, True),
        (PooledLasso(alphas=[0.5, 0.2]), 900, True),
        (PooledLasso(0.1), 100, False),
        (PooledLasso(0.1, refit="stepwise"), 900, False),
    ]:
        rounds.clear()
        assert (model.fit(X[:, :columns], y).certified_, bool(rounds)) == (True, has_rounds)


def test_working_sets_that_grow_too_large_give_way_to_the_whole_matrix(monkeypatch):
    rounds, rng = count_rounds(monkeypatch), np.random.default_rng(0)
    X = rng.normal(size=(1500, 500))
    y = X @ rng.normal(size=500)
    model = PooledLasso(1e-3).fit(X, y)
    assert 0 < max(rounds) < np.count_nonzero(model.coef_)
    assert gap_of_rows(X, y, model.coef_, 1e-3) < 1e-8


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array, np.float32])
def test_memory_is_the_rows_and_a_few_vectors(kind):
    rng = np.random.default_rng(0)
    if kind is np.float32:
        X = rng.standard_normal((300, 20_000), kind) + kind(100)
    else:
        X = kind((rng.normal(size=400_000), rng.integers(0, [[3000], [60_000]], (2, 400_000))))
    truth = np.where(np.arange(X.shape[1]) % 5000 == 0, 1.0, 0)
    y = X @ truth
    model = PooledLasso("auto", refit="prune").fit(X, y)  # this also loads the compiled code
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 8 * X.shape[1] + 2e6
    assert model.certified_
    assert_allclose(model.coef_[model.coef_ != 0], 1, atol=0.5)
    assert truth[model.coef_ != 0].all()
    assert model.coef_.any()


def test_what_does_not_fit_in_memory_is_refused_with_a_cure_that_works(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: costs._MATRICES * 8 * 200**2)
    X = np.random.default_rng(0).normal(size=(300, 2000))
    y = X[:, 3] + np.random.default_rng(1).normal(size=300)
    for call, words in [
        (lambda: OnlineLasso(0.3).fit(X, y), "use PooledLasso.fit"),
        (lambda: Moments.from_rows(X, y), "use PooledLasso.fit"),
        (lambda: PooledLasso(0.3, refit="stepwise").fit(X, y), 'whole Gram matrix: 2,000 columns .* refit="prune"'),
        (lambda: PooledLasso(0.01).fit(X, y), "keeps too many of the 2,000 columns.*raise alpha"),
        (lambda: PooledLasso().fit(X, y), "alphas as a list"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    for model in (PooledLasso(0.3, refit="prune"), PooledLasso(alphas=[0.5, 0.3])):
        assert np.flatnonzero(model.fit(X, y).coef_).tolist() == [3]
