"""refit="stepwise": on equations whose terms are known, and against least squares on the rows."""

import itertools

import dynamics
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import sparse_data

from distsparse import Moments, PooledLasso


def test_it_finds_the_exact_terms_of_lorenzs_equations():
    found = []
    for seed in range(6):
        states = dynamics.trajectories("Lorenz", seed)
        for degree, noise in [(2, 0), (3, 0), (5, 0), (3, 0.01), (5, 0.01)]:
            library, derivatives, is_true = dynamics.measured("Lorenz", states, degree, noise, seed)
            model = PooledLasso("auto", refit="stepwise").fit(library, derivatives)
            found.append(np.array_equal(model.coef_ != 0, is_true))
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize(("system", "degree"), [(name, 2 if name == "Lorenz-96" else 5) for name in dynamics.SYSTEMS])
def test_it_finds_those_of_other_systems_through_noise(system, degree):
    """For Lotka-Volterra, steps of two columns alone end with five false terms in place of the two true ones."""
    library, derivatives, is_true = dynamics.measured(system, dynamics.trajectories(system, 1), degree, 0.01, 1)
    assert_array_equal(PooledLasso(refit="stepwise").fit(library, derivatives).coef_ != 0, is_true)


@pytest.mark.parametrize("complex_", [False, True])
def test_it_reaches_the_least_cost_of_all_subsets_where_the_lasso_misses_a_pair(complex_):
    X, _ = sparse_data(300, 7, complex_=complex_, offset=3)
    X[:, 1] = X[:, 0] + 0.2 * X[:, 1]
    y = 5 * (X[:, 1] - X[:, 0]) + X[:, 4] + 0.1 * np.random.default_rng(5).normal(size=300)

    def cost_and_fit(subset):
        design = np.column_stack([X[:, subset], np.ones(300)])
        fit = np.linalg.lstsq(design, y)[0]
        return np.log(np.mean(np.abs(y - design @ fit) ** 2)) + 2 * np.log(7) / 300 * len(subset), subset, fit

    subsets = (subset for size in range(8) for subset in itertools.combinations(range(7), size))
    _, subset, fit = min(map(cost_and_fit, subsets), key=lambda found: found[0])
    model = PooledLasso(0.3, refit="stepwise").fit_moments(Moments.from_rows(X, y))
    assert_array_equal(np.flatnonzero(model.coef_), subset)
    assert_allclose([*model.coef_[list(subset)], model.intercept_], fit, rtol=1e-7)
    assert {0, 1} <= set(subset)
    assert not PooledLasso(0.3, refit="prune").fit(X, y).coef_[:2].all()


def test_it_keeps_free_columns_and_signs_and_takes_one_of_equal_columns():
    X, _ = sparse_data(200, 6)
    X[:, 5], X[:, 4] = X[:, 0], 7
    y = 2 * X[:, 0] - X[:, 1] + 0.01 * np.random.default_rng(5).normal(size=200)
    coef = PooledLasso(refit="stepwise", penalty_factor=[1, 1, 0, 1, 0, 1]).fit(X, y).coef_
    assert_array_equal(coef[1:5] != 0, [True, True, False, False])
    assert sorted(coef[[0, 5]]) == [0, pytest.approx(2, abs=0.01)]
    coef = PooledLasso(refit="stepwise", positive=True).fit(X, y).coef_
    assert (coef.min(), coef[1], coef[0] + coef[5]) == (0, 0, pytest.approx(2, abs=0.3))
