"""The public Moments, against NumPy's mean and covariance of the same rows."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from reference import sparse_data
from sklearn.exceptions import NotFittedError

from distsparse import Moments, OnlineLasso


def assert_are_of(moments, table, weights=None, level=0.0, tolerance=1e-12):
    """``table`` has the features and the targets, less the ``level`` that was added to each."""
    weights = np.ones(len(table)) if weights is None else weights
    assert (moments.n_samples, moments.weight) == (len(table), pytest.approx(weights.sum()))
    assert_allclose(moments.mean, np.average(table, axis=0, weights=weights) + level, rtol=1e-14, atol=tolerance)
    assert_allclose(moments.covariance, np.cov(table.T, aweights=weights, ddof=0).conj(), rtol=0, atol=tolerance)


def table_of(rows, columns, complex_=False, density=1.0):
    """Its entries are multiples of 2⁻²⁰, so adding 10⁶ to them is exact."""
    rng = np.random.default_rng(0)
    real, imaginary = np.round(rng.normal(size=(2, rows, columns)) * 2**20) / 2**20
    return (real + 1j * imaginary if complex_ else real) * (rng.random((rows, columns)) < density)


def frame(*names):
    return pd.DataFrame(table_of(9, len(names)), columns=names)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("form", "density"),
    [(np.asarray, 1), (pd.DataFrame, 1), (scipy.sparse.csc_matrix, 0.5), (scipy.sparse.csr_array, 0.01)],
)
def test_an_offset_costs_no_digits_in_any_form_or_sum(form, density, weighted, complex_):
    table, level = table_of(1300, 152, complex_, density), np.zeros(152)
    level[[0, 7, -1]] = 1e6
    weights = np.random.default_rng(1).integers(0, 4, len(table)) / 3 if weighted else np.ones(len(table))

    def of(rows):
        shifted = (table + level)[rows]
        return Moments.from_rows(form(shifted[:, :-2]), shifted[:, -2:], weights[rows] if weighted else None)

    assert_are_of(of(slice(None)), table, weights, level)
    assert_are_of(sum(of(slice(*ends)) for ends in [(0, 0), (0, 1), (1, 900), (900, 1300)]), table, weights, level)


def test_ageing_multiplies_the_weights_and_changes_nothing_else():
    table = table_of(50, 4)
    old, new = Moments.from_rows(table[:30, :3], table[:30, 3]), Moments.from_rows(table[30:, :3], table[30:, 3])
    assert_are_of(old.aged(0.25) + new, table, np.repeat([0.25, 1], [30, 20]))
    assert_are_of(old.aged(0) + new, table, np.repeat([0.0, 1], [30, 20]))
    old.mean[:] = old.covariance[:] = 0
    assert_are_of(old, table[:30])
    with pytest.raises(AttributeError):
        old.weight = 1
    for factor in (-0.1, 2, np.nan, "half"):
        with pytest.raises(ValueError, match="from 0 to 1"):
            old.aged(factor)


def test_a_faint_row_far_away_costs_the_mean_no_digits():
    table = table_of(20, 3)
    far = Moments.from_rows([[1e18, 1e18]], [1e18], [1e-60])
    assert_allclose((far + Moments.from_rows(table[:, :2], table[:, 2])).mean, table.mean(axis=0), rtol=1e-13)


def test_any_column_may_become_a_feature_or_a_target():
    table = frame("a", "b", "c", "y", "z")
    moments = Moments.from_rows(table[["a", "b", "c"]], table[["y", "z"]])
    for arguments, features, targets in [
        ({}, "abc", "yz"),
        ({"targets": "b"}, "ac", "b"),
        ({"features": ["y", 0]}, "ya", "z"),
        ({"features": np.array([-1, 2]), "targets": table.columns[:2]}, "zc", "ab"),
    ]:
        chosen = moments.select(**arguments)
        assert (chosen.feature_names, chosen.target_names) == (list(features), list(targets))
        assert_are_of(chosen, table[[*features, *targets]].to_numpy())
    for arguments, words in [
        ({"features": ["q"]}, "no column 'q'.*a, b, c, y, z"),
        ({"features": [5]}, "from 0 to 4"),
        ({"features": [True, False]}, "not True"),
        ({"features": ["a"], "targets": [0]}, "'a' is selected twice"),
        ({"features": ["y", "z"]}, "no target"),
    ]:
        with pytest.raises(ValueError, match=words):
            moments.select(**arguments)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("acy", "features differ: only the first has b, and only the second has c"),
        ("abcy", "only the second has c"),
        ("bay", "the first has a where the second has b"),
        ("abz", "targets differ.*y.*z"),
    ],
)
def test_other_columns_are_refused_by_name(names, words):
    first, second = (
        Moments.from_rows(table.iloc[:, :-1], table.iloc[:, -1]) for table in (frame(*"aby"), frame(*names))
    )
    with pytest.raises(ValueError, match=words):
        first + second


def test_columns_without_names_match_by_their_number():
    table = frame(*"aby")
    named, plain = Moments.from_rows(table[["a", "b"]], table.y), Moments.from_rows(np.ones((3, 2)), np.ones(3))
    assert (plain.feature_names, plain.target_names) == (None, None)
    assert ((plain + named).feature_names, (plain + named).target_names) == (["a", "b"], ["y"])
    with pytest.raises(ValueError, match="the first has 2 and the second 1"):
        named + plain.select(features=0)
    with pytest.raises(TypeError):
        1 + named


@pytest.mark.parametrize(
    ("X", "y", "weights", "words"),
    [
        ([[1, 2], [3, np.nan]], [1, 2], None, r"X\[1, 1\] = nan"),
        (pd.DataFrame({"a": [1, 2], "b": [np.inf, 3]}), [1, 2], None, r"X\[0, 1\] = inf"),
        (pd.DataFrame({"a": [1, 2], "b": pd.array([1, None])}), [1, 2], None, r"X\[1, 1\]"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), [1, 2], None, r"X\[0, 1\] = 'x' is not a number"),
        (np.array([["2020-01-01"]], "datetime64[ns]"), [1], None, "is not a number"),
        (np.array([[1]], "timedelta64[ns]"), [1], None, "is not a number"),
        (np.ma.masked_equal([[1, 2]], 2), [1], None, r"X\[0, 1\] = nan"),
        (scipy.sparse.csr_array([[0, 0], [0, 1e99]]), [1, 2], None, r"X\[1, 1\].*too large"),
        ([[1, 2], [3]], [1, 2], None, "X is not an array"),
        ([1, 2], [1, 2], None, "two dimensions"),
        ([[1], [2]], [1], None, "2 rows and y has 1"),
        ([[1], [2]], None, None, "y is None"),
        ([[1], [2]], [[1, 2], [np.nan, 2]], None, r"y\[1, 0\]"),
        ([[1], [2]], [1, 2], [1, -1], r"sample_weight\[1\]"),
        ([[1], [2]], [1, 2], [1], "each of 2 rows"),
        ([[1], [2]], [1, 2], np.nan, "sample_weight = nan"),
        (scipy.sparse.csr_array((2, 10**7)), [1, 2], None, "GiB of memory"),
    ],
)
def test_bad_rows_are_refused_by_place(X, y, weights, words):
    with pytest.raises(ValueError, match=words):
        Moments.from_rows(X, y, weights)


@pytest.mark.parametrize("solver", ["parallel", "dista"])
@pytest.mark.parametrize("complex_", [False, True])
def test_a_model_gives_the_moments_of_its_rows(solver, complex_, tmp_path):
    X, y = sparse_data(70, 5, complex_=complex_, offset=3)
    model = OnlineLasso(0.1, forgetting=0.9, solver=solver)
    with pytest.raises(NotFittedError):
        model.moments()
    model.track(pd.DataFrame(X, columns=list("abcde")), y)
    moments = model.moments()
    model.save(tmp_path / "model.npz")
    model.track(pd.DataFrame(X, columns=list("abcde")), -y)
    assert_are_of(moments, np.column_stack([X, y]), 0.9 ** np.arange(70)[::-1], tolerance=1e-11)
    assert moments.feature_names == list("abcde")
    assert Moments.load(tmp_path / "model.npz") == moments


def test_a_model_without_an_intercept_claims_no_mean():
    X, y = sparse_data(30, 3, offset=3)
    moments = OnlineLasso(0.1, fit_intercept=False).fit(X, y).moments()
    for name in ("mean", "covariance"):
        with pytest.raises(ValueError, match="without an intercept"):
            getattr(moments + Moments.from_rows(X, y), name)


@pytest.mark.parametrize("complex_", [False, True])
def test_what_is_saved_or_pickled_comes_back_and_holds_no_row(complex_, tmp_path):
    table = table_of(40, 4, complex_) + 1e6
    model = OnlineLasso(0.1).fit(table[:, :3], table[:, 3])
    for moments in (Moments.from_rows(table[:, :2], table[:, 2:]), model.moments()):
        moments.save(tmp_path / "moments.npz")
        assert Moments.load(tmp_path / "moments.npz") == pickle.loads(pickle.dumps(moments)) == moments
        assert moments != moments.aged(0.5)
        assert_array_equal(np.load(tmp_path / "moments.npz")["shift"], moments.mean)
        for stored in ((tmp_path / "moments.npz").read_bytes(), pickle.dumps(moments)):
            assert not any(cell.tobytes() in stored for cell in table.ravel())


def test_a_damaged_file_is_refused_by_name(tmp_path):
    table, path = table_of(9, 3), tmp_path / "moments.npz"
    (moments := Moments.from_rows(table[:, :2], table[:, 2])).save(path)
    whole, refusals = path.read_bytes(), []
    flipped = [whole[:k] + bytes([whole[k] ^ 0x11]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in [b"", b"a,b\n1,2\n", whole[:-30], *flipped]:
        path.write_bytes(damaged)
        try:
            assert Moments.load(path) == moments  # a zip has fields that nothing reads
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > len(whole) / 2
    assert all(f"{path} is damaged" in refusal for refusal in refusals)
    with pytest.raises(ValueError, match="checkpoint"):
        Moments.load(tmp_path)


def test_moments_need_no_scikit_learn():
    code = """if True:
        import sys, distsparse
        assert "numpy" not in sys.modules
        distsparse.Moments.from_rows([[1.0], [2.0]], [1.0, 3.0])
        assert "sklearn" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
