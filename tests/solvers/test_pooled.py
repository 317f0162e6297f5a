"""lasso_path and PooledLasso, against scikit-learn, optimality conditions and least squares on the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from reference import sparse_data
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, LeaveOneGroupOut, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from distsparse import Moments, OnlineLasso, PooledLasso, lasso_path
from distsparse.solvers.offline.moments import centred

EXACT = {"tol": 1e-12, "max_iter": 10**6}


def awkward(case):
    X, y = sparse_data(*((40, 70) if case == "wide" else (103, 12)), correlation=0.7, offset=2)
    if case == "constant":
        X[:, 2], X[:, 5], X[:21, 7], X[21:, 7] = 0.1, 0, X[:21, 0], 0.3  # the last varies in the first fold alone
    if case == "duplicate":
        X = np.column_stack([X, X[:, :6]])
    if case == "scaled":
        X *= np.geomspace(0.03, 30, 12)
    return X, y


def assert_is_optimal(X, y, coef, penalties, ridge=0.0, positive=False):
    """The rows are centred if there is an intercept."""
    slope = X.conj().T @ (y - X @ coef) / len(y) - ridge * coef
    used, penalties = coef != 0, np.broadcast_to(penalties, coef.shape)
    assert_allclose(slope[used], (penalties * np.sign(coef))[used], atol=2e-6)
    assert ((slope if positive else np.abs(slope))[~used] <= penalties[~used] + 2e-6).all()
    assert not positive or (coef >= 0).all()


@parametrize_with_checks(
    [PooledLasso(), PooledLasso(0.01, refit="stepwise", standardize=True)],
    expected_failed_checks=lambda _: {"check_complex_data": "complex data are taken, not refused"},
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("case", ["plain", "constant", "duplicate", "scaled", "wide"])
def test_the_path_is_scikit_learns(case):
    X, y = awkward(case)
    alphas, coefs, gaps = lasso_path(Moments.from_rows(X + 1e6, y - 1e6), 30)
    X, y = X - X.mean(axis=0), y - y.mean()
    expected_alphas, expected, _ = linear_model.lasso_path(X, y, alphas=30, **EXACT)
    assert_allclose(alphas, expected_alphas, rtol=1e-8)
    assert (gaps.shape, coefs.shape, gaps.max() <= 1e-8) == ((30,), expected.shape, True)
    assert_allclose(X @ coefs, X @ expected, atol=1e-6)
    if case != "duplicate":  # equal columns may share their coefficient in any way
        assert_allclose(coefs, expected, atol=1e-6)
        assert_array_equal(coefs[:, 1:] != 0, expected[:, 1:] != 0)


@pytest.mark.parametrize(
    ("case", "form", "options"),
    [
        ("plain", np.asarray, {}),
        ("plain", scipy.sparse.coo_array, {"fit_intercept": False}),
        ("plain", pd.DataFrame, {"positive": True, "alphas": [0.01, 1, 0.1], "cv": 3}),
        ("plain", np.asarray, {"cv": KFold(4, shuffle=True, random_state=0)}),
        *((case, np.asarray, {}) for case in ("constant", "duplicate", "scaled", "wide")),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_cross_validation_is_scikit_learns(case, form, options, weighted):
    X, y = awkward(case)
    weights = np.random.default_rng(0).integers(0, 5, len(y)) / 2 if weighted else None
    options = {"alphas": 20, **options}
    expected = linear_model.LassoCV(**options, **EXACT).fit(X, y, weights)
    level = 1e6 * options.get("fit_intercept", True)
    model = PooledLasso(**options).fit(form(X + level), y + level, weights)
    assert_allclose(model.alphas_, expected.alphas_, rtol=1e-8)
    assert_allclose(model.mse_path_, expected.mse_path_, rtol=1e-5)
    assert model.alpha_ == pytest.approx(expected.alpha_)
    assert_allclose(model.predict(form(X + level)) - level, expected.predict(X), atol=1e-6)
    assert model.score(form(X + level), y + level, weights) == pytest.approx(expected.score(X, y, weights))
    assert model.certified_ is True


@pytest.mark.parametrize("refit", [None, "prune", "stepwise"])
@pytest.mark.parametrize("complex_", [False, True])
def test_each_target_has_its_own_model(complex_, refit):
    X, y = sparse_data(80, 8, complex_=complex_)
    Y = np.column_stack([y, np.full(80, 0.1), 50 * X[:, 1] + y])
    model = PooledLasso(alphas=10, refit=refit).fit(X, Y)
    for target, column in enumerate(Y.T):
        alone = PooledLasso(alphas=10, refit=refit).fit(X, column)
        for name in ("coef_", "intercept_", "alpha_", "alphas_", "mse_path_", "certified_"):
            assert_allclose(getattr(model, name)[target], getattr(alone, name), rtol=1e-5, atol=1e-6)
    assert (model.coef_[1].any(), model.intercept_[1]) == (False, pytest.approx(0.1))
    assert [array.shape for array in lasso_path(Moments.from_rows(X, Y), 4)] == [(3, 4), (3, 8, 4), (3, 4)]
    if not complex_:
        kept = PooledLasso(alphas=10).fit(X, Y[:, ::2])
        assert kept.score(X, Y[:, ::2]) == pytest.approx(r2_score(Y[:, ::2], kept.predict(X)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l2": 0.3},
        {"l2": 0.3, "standardize": True},
        {"fit_intercept": False},
        {"penalty_factor": [0, 0, 3, 0.5, *[1] * 6]},
        {"penalty_factor": [0, 0, 3, 0.5, *[1] * 6], "positive": True, "l2": 0.1},
    ],
    ids=str,
)
@pytest.mark.parametrize("complex_", [False, True])
def test_each_penalty_meets_its_optimality_conditions_from_where_the_path_starts(complex_, options):
    X, y = sparse_data(90, 10, complex_=complex_, correlation=0.5, offset=1)
    X *= np.linspace(0.5, 2, 10)
    moments = Moments.from_rows(X, y)
    if complex_ and options.get("positive"):
        with pytest.raises(ValueError, match="needs real data"):
            lasso_path(moments, **options)
        return
    alphas, coefs, _ = lasso_path(moments, 12, **options)
    if options.get("fit_intercept", True):
        X, y = X - X.mean(axis=0), y - y.mean()
    scale, factors = (
        X.std(axis=0) if options.get("standardize") else 1,
        np.array(options.get("penalty_factor", [1] * 10)),
    )
    for alpha, coef in zip(alphas, coefs.T, strict=True):
        assert_is_optimal(X, y, coef, alpha * factors * scale, options.get("l2", 0) * scale**2, options.get("positive"))
    above, below = lasso_path(moments, alphas[0] * np.array([1.001, 0.999]), **options)[1].T
    assert (above[factors > 0].any(), below[factors > 0].any()) == (False, True)


def test_complex_folds_are_scored_as_their_rows_would_be():
    X, y = sparse_data(60, 6, complex_=True, offset=2)
    model = PooledLasso(alphas=[0.3, 0.03], cv=3, standardize=True).fit(X, y)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        for number, alpha in enumerate(model.alphas_):
            predicted = OnlineLasso(alpha, standardize=True, tol=1e-10).fit(X[train], y[train]).predict(X[test])
            assert model.mse_path_[number, fold] == pytest.approx(np.mean(np.abs(predicted - y[test]) ** 2), rel=1e-5)


@pytest.mark.parametrize("alpha", [0.05, "auto", "spice"])
@pytest.mark.parametrize(("shape", "complex_"), [((200, 15), False), ((200, 15), True), ((60, 90), False)])
def test_a_given_alpha_and_pruning_are_those_of_the_online_lasso(alpha, shape, complex_):
    X, y = sparse_data(*shape, complex_=complex_, correlation=0.3, offset=2)
    weights = np.linspace(0.5, 1.5, len(y))
    online = OnlineLasso(alpha, tol=1e-11).fit(X, y, weights)
    model = PooledLasso(alpha).fit(X, y, weights)
    assert_allclose([*model.coef_, model.intercept_], [*online.coef_, online.intercept_], atol=1e-5)
    assert (model.certified_, model.alphas_, model.mse_path_) == (True, None, None)
    again = PooledLasso(model.alpha_, standardize=alpha != 0.05).fit_moments(online.moments())
    assert_allclose(again.coef_, model.coef_, atol=1e-6)
    pruned = PooledLasso(alpha, refit="prune").fit(X, y, weights)
    assert_allclose([*pruned.coef_, pruned.intercept_], np.append(*online.refit()), atol=1e-9)


def test_a_list_of_moments_is_the_folds():
    X, y = sparse_data(90, 6, offset=2)
    X, site = pd.DataFrame(X, columns=list("abcdef")), np.repeat([0, 2, 3], [10, 50, 30])
    sites = [Moments.from_rows(X[site == number], y[site == number]) for number in range(4)]
    model = pickle.loads(pickle.dumps(PooledLasso().fit_moments(sites)))
    expected = linear_model.LassoCV(cv=list(LeaveOneGroupOut().split(X, y, site)), **EXACT).fit(X, y)
    assert_allclose(model.mse_path_[:, [0, 2, 3]], expected.mse_path_, rtol=1e-6)
    assert np.isnan(model.mse_path_[:, 1]).all()
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-7)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[list("bacdef")])

    # With an intercept for each site, a held-out site's mean residual does not count.
    within = PooledLasso().fit_moments(map(centred, sites))
    expected.fit(X - X.groupby(site).transform("mean"), y - pd.Series(y).groupby(site).transform("mean"))
    assert_allclose(within.mse_path_[:, [0, 2, 3]], expected.mse_path_, rtol=1e-6)


def test_moments_without_a_mean_are_fitted_without_an_intercept():
    X, y = sparse_data(60, 5, offset=2)
    folds = [OnlineLasso(0.1, fit_intercept=False).fit(X[:30], y[:30]).moments(), Moments.from_rows(X[30:], y[30:])]
    model, expected = PooledLasso(fit_intercept=False), linear_model.LassoCV(cv=2, fit_intercept=False, **EXACT)
    assert_allclose(model.fit_moments(folds).mse_path_, expected.fit(X, y).mse_path_, rtol=1e-6)
    assert model.intercept_ == 0
    with pytest.raises(ValueError, match="fit_intercept=False"):
        PooledLasso().fit_moments(folds)


def test_only_a_true_bound_within_tol_is_certified():
    X, y = sparse_data(50, 5)
    free = PooledLasso(0).fit(X, y)
    assert_allclose(free.coef_, linear_model.LinearRegression().fit(X, y).coef_, atol=1e-8)
    assert not free.certified_
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        assert not PooledLasso(1e-18).fit(X, y).certified_
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        lasso_path(Moments.from_rows(X, y), [1e-18])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": "CV"}, '"cv", a number'),
        ({"alpha": -1}, "alpha must be"),
        ({"alphas": 0}, "alphas must be"),
        ({"alphas": [1, np.nan]}, "alphas must be"),
        ({"alphas": 0.5}, "alphas must be"),
        ({"cv": 1}, "cv must be"),
        ({"cv": 31}, "n_samples=30"),
        ({"cv": TimeSeriesSplit(3)}, "each row exactly once"),
        ({"refit": True}, "refit must be"),
        ({"penalty_factor": [1, 1]}, "each of 4 columns"),
    ],
)
def test_a_bad_parameter_is_refused_and_the_last_fit_stays(options, words):
    X, y = sparse_data(30, 4)
    model = PooledLasso().fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=words):
        model.set_params(**options).fit(X, -y)
    assert_array_equal(model.predict(X), before)


def test_auto_says_when_the_rows_are_too_few():
    with pytest.warns(UserWarning, match="12 effective rows are too few to choose among 100"):
        assert not PooledLasso("auto").fit(*sparse_data(12, 100)).coef_.any()


def test_bad_moments_are_refused():
    moments = Moments.from_rows(*sparse_data(30, 4))
    for given, words in [
        (moments, "at least two folds"),
        ([moments, moments.aged(0)], "at least two folds"),
        ([moments.aged(0)] * 2, "nothing to fit"),
        ([moments, moments.select([0])], "features differ"),
        ([], "takes Moments"),
        (np.ones((3, 3)), "for rows, use fit"),
    ]:
        with pytest.raises(ValueError, match=words):
            PooledLasso().fit_moments(given)
    with pytest.raises(ValueError, match="from_rows"):
        lasso_path(np.ones((3, 3)))
