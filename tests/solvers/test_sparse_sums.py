"""OnlineLasso and Moments on sparse rows that they sum as sparse, against the same rows as dense."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from working_sets import long_sparse_rows

from distsparse import Moments, OnlineLasso
from distsparse.estimator.validation import Data


@pytest.mark.parametrize("complex_", [False, True])
def test_an_offset_costs_the_moments_no_digits(complex_):
    X, y = long_sparse_rows(1e6, complex_)
    weights, table = np.arange(len(y)) % 3, np.column_stack([long_sparse_rows(0, complex_)[0].toarray(), y])
    expected = np.cov(table.T, aweights=weights, bias=True).conj()
    for form in (X, X.tocsc(), X.toarray("F")):
        assert_allclose(Moments.from_rows(form, y, weights).covariance, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("options", "complex_"),
    [
        ({"forgetting": 0.5, "standardize": True}, False),
        ({"forgetting": 0, "solver": "coordinate"}, False),
        ({"fit_intercept": False, "horizon": 2}, False),
        ({}, True),
    ],
    ids=str,
)
def test_the_online_lasso_sums_sparse_rows_between_dense_ones(options, complex_, monkeypatch):
    monkeypatch.delattr(Data, "batch")  # this is what would make sparse rows dense
    offset = 1e6 * options.get("fit_intercept", True)
    (X, y), dense = long_sparse_rows(offset, complex_), long_sparse_rows(0, complex_)[0].toarray()
    weights = np.arange(len(y)) % 3
    model, expected = (OnlineLasso(2e-3, tol=1e-12, max_sweeps=1000, **options) for _ in range(2))
    for features, rows, own_weights in [
        (X, slice(None), weights),
        (X[:300].toarray(), slice(300), None),
        (X[::-1], slice(None, None, -1), None),
    ]:
        learn = "partial_fit" if hasattr(model, "coef_") else "fit"
        model = pickle.loads(pickle.dumps(getattr(model, learn)(features, y[rows], own_weights)))
        getattr(expected, learn)(dense[rows], y[rows], own_weights)
        assert_allclose(model.coef_, expected.coef_, atol=1e-6 if complex_ else 1e-9)
        assert_allclose(model.moments()._scatter, expected.moments()._scatter, atol=1e-9)
        assert_allclose(model.predict(X), expected.predict(dense), atol=1e-5)
        assert (model.n_instants_, model.n_samples_seen_) == (expected.n_instants_, expected.n_samples_seen_)
        assert model.certified_
