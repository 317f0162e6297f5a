"""Predictions from ``horizon`` instants earlier, judged by plain loops that are given each target late."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from reference import sparse_data
from scipy.signal import lfilter
from together import CutError, together

from distsparse import OnlineLasso, TunedLasso
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone
from distsparse.settings import Settings, Tuning
from distsparse.solvers.factory import from_state, new_learner, state_of
from distsparse.solvers.learner import Blocks
from distsparse.solvers.sensor_means import SensorMeans

COLUMNS = 6
ESTIMATORS = {
    "parallel": lambda **more: OnlineLasso(0.05, forgetting=0.98, **more),
    "dista": lambda **more: OnlineLasso(0.05, solver="dista", max_sweeps=3, **more),
    "tuned": TunedLasso,
}
SETTINGS = {
    "parallel": {"alpha": 0.05, "forgetting": 0.98},
    "dista": {"alpha": 0.05, "solver": "dista", "max_sweeps": 3},
    "tuned": {"tuning": Tuning()},
}


def stamped(instants=120, seed=0, owners=1):
    """Return instants of none to three rows, whose numbers sometimes repeat and sometimes leap."""
    random = np.random.default_rng(seed)
    stamps = 1 + np.cumsum(np.random.default_rng(9).choice([0, 1, 1, 1, 2, 7], instants))
    bounds = np.append(0, np.cumsum(random.integers(0, 4, instants)))
    X, y = sparse_data(bounds[-1], COLUMNS, seed=seed, offset=2)
    return Batch(X, y, bounds, stamps=stamps, owners=random.integers(0, owners, len(y)))


def by_the_path(batch, coef, intercept, horizon):
    """Predict each row with the last of these estimates that is old enough, or with zero."""
    expected = []
    for x, number in zip(batch.features, np.repeat(batch.stamps, np.diff(batch.bounds)), strict=True):
        known = np.flatnonzero(batch.stamps <= number - horizon)
        expected.append(x @ coef[known[-1]] + intercept[known[-1]] if len(known) else 0)
    return np.array(expected)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(("horizon", "rows", "complex_"), [(2, 1, False), (7, 1, True), (3, 4, False), (500, 1, False)])
def test_a_trace_is_what_a_loop_predicts_that_gets_each_target_late(kind, horizon, rows, complex_):
    X, y = sparse_data(120, COLUMNS, complex_=complex_, offset=2)
    y[[9, 90]] = 99
    trace, late = ESTIMATORS[kind](horizon=horizon).track(X, y, rows), ESTIMATORS[kind](horizon=horizon)
    assert not trace.prediction[: horizon * rows].any()
    for start in range(horizon * rows, len(y), rows):
        known, now = slice(start - horizon * rows, start - (horizon - 1) * rows), slice(start, start + rows)
        late.partial_fit(X[known], y[known])
        assert_allclose(trace.prediction[now], late.predict(X[now]), rtol=1e-9, atol=1e-12)
        if kind == "tuned":
            assert_allclose((trace.lower[now], trace.upper[now]), late.predict_interval(X[now]), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("cut", [2, 50, 70])
def test_saved_pickled_and_split_streams_forecast_alike(tmp_path, kind, cut):
    X, y = sparse_data(100, COLUMNS, offset=2)
    whole, model = ESTIMATORS[kind](horizon=5).track(X, y), ESTIMATORS[kind](horizon=5)
    model.track(X[:cut], y[:cut])
    model.save(tmp_path / "model")
    for copy in (type(model).load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), model):
        assert copy.horizon == 5
        assert_array_equal(copy.track(X[cut:], y[cut:]).prediction, whole.prediction[cut:])


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_what_fit_has_learned_predicts_the_first_instants_even_if_they_are_complex(kind, form):
    X, y = sparse_data(110, COLUMNS, offset=2)
    model = ESTIMATORS[kind](horizon=4).fit(form(X[:100]), y[:100])
    fitted, traced = model.predict(X[100:]), model.track(X[100:102], y[100:102]).prediction
    traced = np.append(traced, model.track(X[102:] + 0j, y[102:]).prediction)
    assert_allclose(traced[:4], fitted[:4], rtol=1e-12)
    assert (traced[4:] != fitted[4:]).all()


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_bad_or_changed_horizon_is_refused(kind):
    X, y = sparse_data(20, COLUMNS)
    for bad in (0, 1.5, "6h", None):
        with pytest.raises(ValueError, match="horizon must be a whole number"):
            ESTIMATORS[kind](horizon=bad).fit(X, y)
    with pytest.raises(ValueError, match="a shorter horizon"):
        ESTIMATORS[kind](horizon=10**13).fit(X, y)
    with pytest.raises(ValueError, match="horizon cannot change"):
        ESTIMATORS[kind]().fit(X, y).set_params(horizon=2).partial_fit(X, y)


@pytest.mark.parametrize("kind", SETTINGS)
def test_the_horizon_counts_the_instants_numbers_and_estimates_predict_any_row(kind):
    batch, settings = stamped(), Settings(horizon=4, **SETTINGS[kind])
    learner, models, predicted = new_learner(settings, COLUMNS, float, True), [], []
    for k in range(batch.instants):
        shift = 11 * (k >= 60)
        learner.renumber(11 * (k == 60))
        one = batch.between(k, k + 1)._replace(stamps=batch.stamps[k : k + 1] + shift)
        learner.learn(one, Alone(), results := learner.results_for(one, keep_path=False))
        predicted.append(results.prediction)
        models.append(learner.mixture if kind == "tuned" else np.append(learner.coef, learner.intercept))
        learner = from_state(state_of(learner)) if k % 25 == 0 else learner
    models = np.array(models)
    expected = by_the_path(batch, models[:, :-1], models[:, -1], 4)
    assert_allclose(np.concatenate(predicted), expected, rtol=1e-9, atol=1e-12)
    assert len(learner.estimates().numbers) <= 6

    learner = new_learner(settings, COLUMNS, float, True)
    for shift, part in (
        (0, batch.between(0, 60)),
        (11, batch.between(60, 120)._replace(stamps=batch.stamps[60:] + 11)),
    ):
        learner.renumber(shift)
        before, results = learner.estimates(), learner.results_for(part, keep_estimates=True)
        learner.learn(part, Alone(), results)
        estimates, numbers = before.through(part, results), part.row_numbers(0)
        assert_allclose(estimates.predict(part.features, numbers - 4), results.prediction, rtol=1e-9, atol=1e-12)
        if kind == "tuned":
            assert_array_equal(estimates.half_width[estimates.positions(numbers - 4)], results.half_width)
    assert_allclose(results.prediction, expected[batch.bounds[60] :], rtol=1e-9)
    current = by_the_path(batch, models[:, :-1], models[:, -1], 0)
    assert_allclose(estimates.predict(part.features, numbers), current[batch.bounds[60] :], rtol=1e-9)


@pytest.mark.parametrize(("horizon", "sensors"), [(6, 1), (24, 1), (12, 8)])
def test_a_tuned_forecast_is_near_the_best_possible_and_has_honest_intervals(horizon, sensors):
    """The sensors see one autoregression with noise, and 18 more that do not matter. The errors come in runs."""
    random = np.random.default_rng(0)
    series = lfilter([1], [1, -0.97], random.normal(size=(6000, 1, 19)), axis=0)
    series = series + 0.1 * random.normal(size=(6000, sensors, 19))
    X, y = series[:-horizon].reshape(-1, 19), series[horizon:, :, 0].reshape(-1)
    trace, later = TunedLasso(horizon=horizon).track(X, y, sensors), slice(1000 * sensors, None)
    best = np.std((0.97**horizon * X[:, 0] - y)[later])
    assert np.std((trace.prediction - y)[later]) < 1.1 * best
    assert ((trace.lower <= y) & (y <= trace.upper))[later].mean() == pytest.approx(0.9, abs=0.02)
    assert np.mean((trace.upper - trace.lower)[later]) < 1.3 * 2 * 1.645 * best


def test_rows_that_no_model_could_forecast_are_no_outliers():
    X, y = sparse_data(1200, COLUMNS)
    trace = TunedLasso(horizon=6).track(X, y + 50, 60)
    assert not trace.prediction[:360].any()
    assert trace.outlier.sum() < 3
    assert (trace.upper - trace.lower)[360:].max() < 5 * np.std((trace.prediction - y)[360:])


def test_a_tuned_fit_does_not_depend_on_the_horizon():
    X, y = sparse_data(200, COLUMNS)
    assert_array_equal(*(TunedLasso(horizon=horizon).fit(X, y + 50).predict_interval(X) for horizon in (1, 6)))


def test_a_run_of_errors_within_the_horizon_is_not_taken_for_a_change():
    X, y = sparse_data(900, COLUMNS)
    y[600:605] += 30
    flagged = [TunedLasso(horizon=horizon).track(X, y).outlier[600:605].sum() for horizon in (1, 6)]
    assert flagged == [2, 5]


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        lambda numbers: [f"hour {number}" for number in numbers],
        lambda numbers: pd.Series(pd.to_datetime(numbers, unit="h", utc=True), index=numbers[::-1]),
        pd.Categorical,
    ],
    ids=["numbers", "text", "times", "categories"],
)
def test_consecutive_rows_with_equal_labels_are_one_instant(kind, form):
    counts = np.random.default_rng(0).integers(1, 5, 40)
    X, y = sparse_data(counts.sum(), COLUMNS)
    trace = ESTIMATORS[kind](horizon=2).track(X, y, instants=form(np.repeat(np.arange(40) % 7, counts)))
    model, parts = ESTIMATORS[kind](horizon=2), np.split(np.arange(len(y)), np.cumsum(counts)[:-1])
    assert_array_equal(trace.coef, [model.partial_fit(X[rows], y[rows]).coef_ for rows in parts])


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"instants": [1, 2]}, "one label for each of 3 rows"),
        ({"instants": 3}, "one label for each of 3 rows"),
        ({"instants": [1, 1, 2], "rows_per_instant": 2}, "only one of them"),
        ({"instants": [1, np.nan, 2]}, r"instants\[1\] is missing"),
        ({"instants": ["a", None, "b"]}, r"instants\[1\] is missing"),
        ({"instants": pd.array(["a", pd.NA, "b"])}, r"instants\[1\] is missing"),
        ({"instants": pd.to_datetime(["2020", None, "2021"])}, r"instants\[1\] is missing"),
        ({"instants": np.ma.masked_equal([1, 0, 2], 0)}, r"instants\[1\] is missing"),
    ],
)
def test_bad_labels_are_refused_and_change_nothing(kind, options, words):
    with pytest.raises(ValueError, match=words):
        (model := ESTIMATORS[kind]()).track(*sparse_data(3, COLUMNS), **options)
    assert not hasattr(model, "n_features_in_")


def test_sensors_in_blocks_forecast_their_own_rows_also_up_to_a_fault():
    batches, settings = [stamped(seed=k) for k in range(3)], Settings(0.05, horizon=5)

    def work(network):
        learner, batch = new_learner(settings, COLUMNS, float, False), batches[network.rank]
        with pytest.raises(CutError):
            learner.learn(batch, network, results := learner.results_for(batch), Blocks(16))
        done = batch.between(0, results.finished[0])
        assert done.instants > 20
        expected = by_the_path(done, results.coef, results.intercept, 5)
        assert_allclose(results.prediction[: len(expected)], expected, rtol=1e-9, atol=1e-12)

    together(3, work, fails_at=40)


def test_a_sensor_that_has_caught_up_forecasts_with_the_estimates_that_it_missed():
    batches, settings = [stamped(seed=k) for k in range(2)], Settings(0.05, horizon=9)

    def work(network):
        learner, batch = new_learner(settings, COLUMNS, float, False), batches[network.rank]
        if network.rank == 1:
            first = learner.track(batch.between(0, 80), Alone())
        else:
            first = learner.absorb(batch.between(0, 80))
        learner.realign(network, 1, skipped_sweeps=True)
        return first, learner.coef, learner.intercept, learner.track(batch.between(80, 120), network)

    (*_, own), (first, coef, intercept, rest) = together(2, work)
    path = np.vstack([first.coef[:-1], coef, rest.coef]), np.hstack([first.intercept[:-1], intercept, rest.intercept])
    assert_allclose(own.prediction, by_the_path(batches[0], *path, 9)[batches[0].bounds[80] :], rtol=1e-9)


def test_each_sensors_intercept_is_as_old_as_the_estimate():
    batch, means, predicted, path = stamped(owners=3), SensorMeans.new(COLUMNS), [], []
    batch.targets[:] += 10 * batch.owners
    learner = new_learner(Settings(0.05, fit_intercept=False, horizon=4), COLUMNS, float, True)
    for first in range(0, 120, 5):
        part, before = batch.between(first, first + 5), learner.estimates()
        centred = means.centred(part, learner.instants, 1.0, 4)
        learner.learn(centred.batch, Alone(), results := learner.results_for(part))
        numbers = part.row_numbers(0) - 4
        predicted.extend(centred.predict(before.through(part, results), part.features, numbers, part.owners))
        path.extend(results.coef)
        means = SensorMeans.restored(centred.means.snapshot(), COLUMNS, np.dtype(float))
    assert len(means.earlier.numbers) <= 4 * 3
    numbers = batch.row_numbers(0)
    for row in range(40, len(numbers)):
        known = (numbers <= numbers[row] - 4) & (batch.owners == batch.owners[row])
        coef = path[np.flatnonzero(batch.stamps <= numbers[row] - 4)[-1]]
        intercept = np.mean(batch.targets[known] - batch.features[known] @ coef)
        assert predicted[row] == pytest.approx(batch.features[row] @ coef + intercept)
