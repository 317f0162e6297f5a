"""The pruned refit, and a penalty factor for each column."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import pooled_lasso, sparse_data
from refitting import lasso_with_free_columns, pruned_refit
from sklearn.exceptions import NotFittedError

from distsparse import OnlineLasso

SOLVERS = ["parallel", "coordinate", "ist", "douglas-rachford", "newton"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize(("rows", "forgetting", "intercept"), [(200, 1, True), (200, 0.97, False), (36, 1, True)])
def test_it_is_backward_elimination_on_the_lassos_support(seed, complex_, rows, forgetting, intercept):
    X, y = sparse_data(rows, 30, seed, complex_, correlation=0.6, offset=3 * intercept)
    model = OnlineLasso(0.01, forgetting=forgetting, fit_intercept=intercept)
    model.track(X, y)
    weights, support = forgetting ** np.arange(rows)[::-1], np.flatnonzero(model.coef_)
    expected = pruned_refit(X, y, support, weights, intercept=intercept)
    assert 0 < np.count_nonzero(expected[:-1]) < len(support)
    assert_allclose(np.append(*model.refit()), expected, atol=1e-9)


def test_it_changes_nothing_and_works_on_a_loaded_model(tmp_path):
    X, y = sparse_data(300, 20, offset=1e6)
    model, twin = OnlineLasso("spice"), OnlineLasso("spice")
    model.track(X[:200], y[:200])
    twin.track(X[:200], y[:200])
    model.save(tmp_path / "model")
    assert_allclose(np.append(*OnlineLasso.load(tmp_path / "model").refit()), np.append(*model.refit()))
    assert_allclose(model.refit()[0], pruned_refit(X[:200] - 1e6, y[:200], np.flatnonzero(model.coef_))[:-1], atol=1e-7)
    assert_array_equal(model.track(X[200:], y[200:]).coef, twin.track(X[200:], y[200:]).coef)


def test_noiseless_equal_and_constant_columns():
    X = np.random.default_rng(0).normal(size=(100, 8))
    X[:, 1], X[:, 2] = X[:, 0], 5
    coef, intercept = OnlineLasso(1e-3, l2=1e-3).fit(X, 2 * X[:, 0] - X[:, 4] + 3).refit()
    assert np.count_nonzero(coef) == 2
    assert_allclose([coef[:2].sum(), coef[4], intercept], [2, -1, 3])
    assert_array_equal(np.append(*OnlineLasso(0.1).fit(X, np.full(100, 7.0)).refit()), [0] * 8 + [7])


def test_a_positive_model_stays_so():
    random = np.random.default_rng(0)
    X = random.normal(size=(500, 2)) @ [[1, 0.9], [0, 0.4]] * [1, 3]
    model = OnlineLasso(0.5, positive=True, l2=1).fit(X, X @ [3, -0.2] + 0.01 * random.normal(size=500))
    assert model.coef_.all()
    assert_array_equal(np.sign(model.refit()[0]), [1, 0])


def test_what_cannot_be_refitted_is_refused():
    with pytest.raises(NotFittedError):
        OnlineLasso().refit()
    with pytest.raises(ValueError, match="dista"):
        OnlineLasso(0.1, solver="dista").fit(*sparse_data(30, 4)).refit()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("standardize", [False, True])
def test_factors_are_the_lasso_of_rescaled_columns(solver, standardize):
    X, y = sparse_data(150, 12, correlation=0.5, offset=2)
    factors = np.linspace(0.2, 3, 12)
    model = OnlineLasso(0.1, penalty_factor=factors, solver=solver, standardize=standardize, tol=1e-12).fit(X, y)
    units = factors * (X.std(axis=0) if standardize else 1)
    assert model.certified_
    assert_allclose(model.coef_, pooled_lasso(X / units, y, 0.1)[0] / units, atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_factor_of_zero_frees_a_column_and_the_refit_keeps_it(solver):
    X, y = sparse_data(150, 12, correlation=0.5, offset=2)
    model = OnlineLasso(0.2, penalty_factor=[1] * 10 + [0, 0], solver=solver, tol=1e-9, max_sweeps=10**4)
    model.track(X, y, 50)
    coef, free = lasso_with_free_columns(X[:, :10], y, 0.2, np.column_stack([X[:, 10:], np.ones(150)]))
    assert_allclose([*model.coef_, model.intercept_], [*coef, *free], atol=1e-6)
    assert (model.converged_, model.certified_) == (True, False)
    assert_allclose(np.append(*model.refit()), pruned_refit(X, y, np.flatnonzero(model.coef_), free=(10, 11)))


@pytest.mark.parametrize("complex_", [False, True])
def test_a_free_column_under_the_square_root_lasso(complex_):
    X, y = sparse_data(150, 12, complex_=complex_, noise=3)
    factors = np.array([1.0] * 11 + [0])
    model = OnlineLasso("spice", penalty_factor=factors, tol=1e-9).fit(X, y)
    residual, centred = y - model.predict(X), X - X.mean(axis=0)
    slopes = np.abs(centred.conj().T @ residual) / np.linalg.norm(residual) / X.std(axis=0)
    assert model.converged_
    assert_allclose(slopes[model.coef_ != 0], factors[model.coef_ != 0], atol=1e-6)
    assert (slopes <= factors + 1e-6).all()


def test_factors_are_kept_checked_and_may_change(tmp_path):
    X, y = sparse_data(100, 4)
    model = OnlineLasso(0.1, penalty_factor=np.array([1.0, 2, 0, 1])).fit(X, y)
    model.save(tmp_path / "model")
    for copy in (OnlineLasso.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.penalty_factor, [1, 2, 0, 1])
    model.penalty_factor[:] = 1e6
    assert not model.partial_fit(X, y).coef_.any()
    for bad in ([1, 1], [1, -1, 1, 1], [1, np.nan, 1, 1], 1.0, "1111", np.ones((4, 1))):
        for call in (OnlineLasso(0.1, penalty_factor=bad).fit, model.set_params(penalty_factor=bad).partial_fit):
            with pytest.raises(ValueError, match="penalty_factor"):
                call(X, y)
