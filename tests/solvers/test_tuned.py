"""TunedLasso, judged by the truth behind simulated streams, by least squares and by scikit-learn."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from refitting import pruned_refit
from scipy.signal import lfilter
from sklearn.linear_model import Lasso
from sklearn.utils.estimator_checks import parametrize_with_checks

from distsparse import OnlineLasso, TunedLasso


def stream(rows=1500, columns=40, seed=0, noise=0.2, complex_=False):
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if complex_ else 0)

    X, truth = normal(rows, columns), np.zeros(columns, complex if complex_ else float)
    truth[[1, 5, 9]] = np.array([1, -1.5, 0.7]) * (1j if complex_ else 1)
    return X, X @ truth + 2 + noise * normal(rows), truth


def decibels(coef, truth):
    return 10 * np.log10(np.sum(np.abs(coef - truth) ** 2, axis=-1) / np.sum(np.abs(truth) ** 2, axis=-1) + 1e-300)


def covered(lower, upper, y):
    return (lower.real <= y.real) & (y.real <= upper.real) & (lower.imag <= y.imag) & (y.imag <= upper.imag)


@parametrize_with_checks([TunedLasso()], expected_failed_checks=lambda _: {"check_complex_data": "they are taken"})
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("rows_per_instant", [1, 7, 100])
def test_a_static_stream_gives_the_true_support_and_honest_intervals(complex_, rows_per_instant):
    X, y, truth = stream(3000, complex_=complex_)
    model = TunedLasso()
    trace = model.track(X, y, rows_per_instant)
    assert_array_equal(model.coef_ != 0, truth != 0)
    assert decibels(model.coef_, truth) < -40
    assert (model.forgetting_, model.n_samples_seen_) == (1, 3000)
    assert covered(trace.lower, trace.upper, y)[500:].mean() == pytest.approx(0.9, abs=0.02)
    assert trace.outlier.sum() <= 2


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_fit_is_the_pruned_least_squares_with_an_interval_for_new_rows(complex_, coverage):
    X, y, _ = stream(5000, complex_=complex_)
    model = TunedLasso(robust=False, coverage=coverage).fit(X[:1000], y[:1000])
    assert_allclose([*model.coef_, model.intercept_], pruned_refit(X[:1000], y[:1000], [1, 5, 9]), atol=1e-7)
    assert covered(*model.predict_interval(X[1000:]), y[1000:]).mean() == pytest.approx(coverage, abs=0.035)


def test_a_memory_holds_the_weighted_square_root_lasso():
    """Also after its sums have been rescaled twice. It is solved only roughly, so objectives are compared."""
    X, y, _ = stream(5000, 30)
    model = TunedLasso(memories=[0.97], robust=False)
    model.track(X, y)
    while (memory := model._learner._tuner.memories[0]).state["new_rows"][0]:
        model.partial_fit(X[-1:], y[-1:])
        X, y = np.vstack([X, X[-1:]]), np.append(y, y[-1])
    weights = 0.97 ** np.arange(len(y))[::-1]
    weights, n = weights / weights.sum(), weights.sum() ** 2 / (weights @ weights)
    centred, targets = X - weights @ X, y - weights @ y
    omega = 30 / (2 * n) * np.sqrt(weights @ centred**2 / n)
    best = np.zeros(30)
    for _ in range(30):
        lasso = Lasso(np.sqrt(weights @ (targets - centred @ best) ** 2), tol=1e-10, max_iter=10**4)
        best = lasso.fit(centred / omega, targets, sample_weight=weights).coef_ / omega
    ours, theirs = (
        np.sqrt(weights @ (targets - centred @ x) ** 2) + omega @ np.abs(x) for x in (memory.lasso[:-1], best)
    )
    assert theirs <= ours < 1.005 * theirs
    assert_allclose(
        [*model.coef_, model.intercept_], pruned_refit(X, y, np.flatnonzero(model.coef_), weights), atol=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_follows_a_real_change_and_then_lengthens_its_memory(seed):
    X, y, truth = stream(3000, 100, seed)
    after = np.roll(truth, 20)
    y[1000:] += X[1000:] @ (after - truth)
    trace = TunedLasso().track(X, y)
    assert (decibels(trace.coef[1100:], after) < -20).mean() > 0.99
    assert trace.forgetting[1050] < 0.99 < np.median(trace.forgetting[2500:]) < 1
    assert trace.outlier.sum() < 10


@pytest.mark.parametrize(
    "rows", [[0], [10], [3, 20, 45], [500], range(500, 503), range(500, 510), range(60, 1500, 100)], ids=str
)
@pytest.mark.parametrize("size", [999.9, 9.97e36])
def test_glitches_cost_little(rows, size):
    X, y, truth = stream()
    clean, glitched = TunedLasso().track(X, y), y.copy()
    glitched[list(rows)] = size
    trace = TunedLasso().track(X, glitched)
    assert trace.outlier[rows[0]] == (rows[0] >= 50)
    assert decibels(trace.coef[-1], truth) < max(decibels(clean.coef[-1], truth) + 3, -40)
    assert np.std((trace.prediction - y)[-500:]) < 1.05 * np.std((clean.prediction - y)[-500:])
    for model in (TunedLasso().fit(X, glitched), TunedLasso().partial_fit(X, glitched)):
        assert decibels(model.coef_, truth) < -40
        assert len(rows) <= model.n_outliers_ <= len(rows) + 2
    assert decibels(TunedLasso(robust=False).fit(X, glitched).coef_, truth) > -10


@pytest.mark.parametrize("row", [10, 500])
@pytest.mark.parametrize("column", [5, 20], ids=["in use", "in use later"])
@pytest.mark.parametrize("size", [30, 999.9, 1e20])
def test_a_glitch_in_a_column_costs_little(row, column, size):
    X, y, truth = stream()
    glitched, later = X.copy(), truth + (np.arange(40) == 20)
    glitched[row, column] = size
    assert decibels(TunedLasso().fit(glitched, y).coef_, truth) < -40
    trace = TunedLasso().track(glitched, np.append(y[:1000], y[1000:] + X[1000:, 20]))
    assert decibels(trace.coef[999], truth) < -35
    assert np.median(decibels(trace.coef[1150:], later)) < -20


@pytest.mark.parametrize("seed", range(3))
def test_it_keeps_up_with_a_narrow_band_input_that_moves(seed):
    """Beside least squares made anew at each row. A solve every 2% of the rows gives up to 1.12 times its error."""
    random = np.random.default_rng(seed)
    tones = [lfilter([1], [1, -1.98 * np.cos(w), 0.99**2], random.normal(size=200)) for w in np.linspace(0.3, 2.8, 6)]
    X = np.lib.stride_tricks.sliding_window_view(np.concatenate([tone / tone.std() for tone in tones]), 64)
    y = X @ random.normal(size=64) + 0.5 * random.normal(size=len(X))
    plain = [X[t] @ np.linalg.solve(X[:t].T @ X[:t], X[:t].T @ y[:t]) for t in range(200, len(y))]
    errors = TunedLasso().track(X, y).prediction - y
    assert np.linalg.norm(errors[200:]) < 1.06 * np.linalg.norm(plain - y[200:])


@pytest.mark.parametrize("seed", [0, 2, 5, 6])
def test_lags_of_a_lightly_damped_system_are_fitted_as_well_as_by_least_squares(seed):
    """The columns are collinear, and the residuals are under a thousandth of the target's deviation."""
    random = np.random.default_rng(seed)
    poles = 0.99 * np.exp(1j * random.uniform(0.1, 2.2, 5))
    denominator, u = np.poly([*poles, *poles.conj()]).real, random.normal(size=1500)
    y = lfilter([0, *random.normal(size=10)], denominator, u)
    y += lfilter([1], denominator, 0.1 * random.normal(size=len(u)))
    X, y = np.column_stack([np.roll(series, lag) for series in (u, y) for lag in range(1, 11)])[500:], y[500:]
    A = np.column_stack([X / X.std(axis=0), np.ones(len(y))])
    plain = np.array([A[t] @ np.linalg.lstsq(A[:t], y[:t])[0] - y[t] for t in range(200, len(y), 4)])
    assert plain.std() < 1e-3 * y.std()
    assert np.std((TunedLasso().track(X, y).prediction - y)[200::4]) < 1.1 * plain.std()
    assert np.std((TunedLasso().fit(X[:600], y[:600]).predict(X) - y)[600::4]) < 1.1 * plain[100:].std()


@pytest.mark.parametrize("odd", [1.0, 999.9])
def test_one_odd_row_does_not_make_a_believing_model_wild(odd):
    """The target is like a humidity, and its lags are the columns."""
    series = 70 + lfilter([0.5], [1, -1.3, 0.31], np.random.default_rng(0).normal(size=2000))
    series[[900, 1500]] = odd
    X, y = np.lib.stride_tricks.sliding_window_view(series[:-1], 6), series[6:]
    believing, robust = (TunedLasso(robust=robust).track(X, y) for robust in (False, True))
    assert np.std((believing.prediction - y)[200:]) < 1.1 * np.std((robust.prediction - y)[200:])
    assert not believing.outlier.any()


def test_a_believing_model_learns_a_rare_event():
    X, y, _ = stream(2000)
    X[:, 0] = np.arange(2000) % 200 == 199
    errors = TunedLasso(robust=False).track(X, y + 100 * X[:, 0]).prediction - y - 100 * X[:, 0]
    assert np.median(np.abs(errors[599::200])) < 15


def test_a_shorter_memory_is_advised_once_where_it_helps(tmp_path):
    X, y, _ = stream(1200, 10)
    y += np.random.default_rng(1).normal(size=len(y)).cumsum()
    first = (model := TunedLasso()).track(X[:400], y[:400])
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match=r"0\.9, keeps.*memories=\(1, 0\.995, 0\.97, 0\.9, 0\.5\)"):
        second = (model := TunedLasso.load(tmp_path / "model")).track(X[400:], y[400:])
    model.track(X[:5], y[:5])  # Any further warning would be an error.
    advised = TunedLasso((1, 0.995, 0.97, 0.9, 0.5)).track(X, y)
    assert np.std(advised.prediction - y) < 0.9 * np.std(np.append(first.prediction, second.prediction) - y)


def test_hundreds_of_columns_may_matter():
    X, noise, _ = stream(1400, 330)
    truth = np.append(np.random.default_rng(1).choice([-1, 1], 300), np.zeros(30))
    y = X @ truth + 0.05 * noise
    assert decibels(TunedLasso().fit(X, y).coef_, truth) < -35
    assert decibels(TunedLasso(memories=[1]).track(X, y).coef[-1], truth) < -35


def test_fit_bears_a_tenth_of_outliers_and_learns_a_rare_strong_column():
    X, y, truth = stream(1000)
    X[:, 0], truth[0] = np.arange(1000) % 50 == 1, 100
    y += 100 * X[:, 0] + 30 * (np.arange(1000) % 10 == 0)
    assert_allclose(TunedLasso().fit(X, y).coef_, truth, atol=0.15)


@pytest.mark.parametrize("stuck", [slice(0, 600), slice(400, 2400)], ids=["from the start", "later"])
def test_it_recovers_from_a_stuck_target(stuck):
    X, y, truth = stream(3400)
    y[stuck] = y[stuck.start]
    trace = TunedLasso().track(X, y)
    assert np.abs(trace.prediction - y)[stuck][-100:].max() < 1e-3
    after = slice(stuck.stop + 200, None)
    assert np.median(decibels(trace.coef[after], truth)) < -25
    assert covered(trace.lower, trace.upper, y)[after].mean() == pytest.approx(0.9, abs=0.04)
    assert trace.outlier[after].sum() < 3


def test_a_target_that_is_filled_forward_is_not_mostly_outliers():
    X, y, _ = stream(3000)
    X, y = np.column_stack([X, np.zeros(3000)]), np.repeat(y[::5], 5)
    X[1:, -1] = y[:-1]
    trace = TunedLasso().track(X, y)
    assert np.std((trace.prediction - y)[500:]) < np.std(np.diff(y))
    assert trace.outlier.mean() < 0.03


def test_pure_noise_gives_no_columns_and_noiseless_data_the_truth():
    X, y, truth = stream(noise=0)
    noise = np.random.default_rng(1).normal(size=len(y))
    trace = TunedLasso().track(X, noise)
    assert trace.coef[300:].any(axis=1).mean() < 0.05
    assert np.std((trace.prediction - noise)[300:]) < 1.03 * np.std(noise[300:])
    trace = TunedLasso().track(X, y)
    assert_allclose(trace.coef[100:], np.tile(truth, (1400, 1)), atol=1e-6)
    assert not trace.outlier.any()


def test_units_and_offsets_do_not_matter():
    X, y, _ = stream(400)
    units = np.logspace(-8, 8, 40)
    plain, other = TunedLasso().track(X, y), TunedLasso().track((X + 1e5) * units, (y + 1e5) * 1e-20)
    assert_allclose(other.coef[-1] * units * 1e20, plain.coef[-1], atol=1e-6)


def test_more_columns_than_the_working_set_holds():
    X, y, truth = stream(900, 600)
    for coef in (TunedLasso().track(X, y).coef[-1], TunedLasso(fit_intercept=False).fit(X[:80], y[:80] - 2).coef_):
        assert_array_equal(coef != 0, truth != 0)


@pytest.mark.parametrize("cut", [1, 30, 50, 333])
@pytest.mark.parametrize("complex_", [False, True])
def test_saved_pickled_and_split_streams_go_on_alike(tmp_path, cut, complex_):
    X, y, _ = stream(500, complex_=complex_)
    y[[7, 400]] = 999.9
    whole, model = TunedLasso().track(X, y), TunedLasso()
    model.track(X[:cut], y[:cut])
    model.save(tmp_path / "model")
    for copy in (TunedLasso.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), model):
        assert_allclose(copy.predict(X[cut : cut + 1]), whole.prediction[cut], rtol=1e-12)
        rest = copy.track(X[cut:], y[cut:])
        for name, values in vars(rest).items():
            assert_array_equal(values, getattr(whole, name)[cut:], name)


def test_sparse_rows_and_rows_that_turn_complex():
    X, y, truth = stream(600)
    model = TunedLasso()
    assert_array_equal(model.track(scipy.sparse.csr_array(X), y).coef, TunedLasso().track(X, y).coef)
    model.track(X + 0j, y + 0j)
    assert model.coef_.dtype == complex
    assert decibels(model.coef_, truth) < -35


@pytest.mark.parametrize(
    "bad", [{"memories": ()}, {"memories": (1, 0)}, {"memories": 0.9}, {"coverage": 90}, {"robust": "yes"}], ids=str
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        TunedLasso(**bad).fit(*stream(20)[:2])


def test_a_change_of_memories_and_the_other_class_are_refused(tmp_path):
    X, y, _ = stream(100)
    model = TunedLasso().fit(X, y)
    model.save(tmp_path / "tuned")
    OnlineLasso(0.1).fit(X, y).save(tmp_path / "plain")
    with pytest.raises(ValueError, match=r"TunedLasso\.load"):
        OnlineLasso.load(tmp_path / "tuned")
    with pytest.raises(ValueError, match=r"OnlineLasso\.load"):
        TunedLasso.load(tmp_path / "plain")
    with pytest.raises(ValueError, match="call fit"):
        model.set_params(memories=[1]).partial_fit(X, y)
