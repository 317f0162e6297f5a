"""--refit, --tune, --sensor-intercepts and --unpenalized as whole commands, each beside an independent fit."""

import csv
import io
import os
import re
import signal

import numpy as np
import pytest
from cases import on_each_launcher
from numpy.testing import assert_allclose, assert_array_equal
from processes import split, stacked, values_of
from reference import optimality_violation, pooled_lasso, sparse_data
from refitting import lasso_with_free_columns, pruned_refit

from distsparse import OnlineLasso, TunedLasso

LENGTHS, OFFSETS = [300, 220, 260], [0, 5, -2]


@pytest.fixture(scope="session", autouse=True)
def compiled_models():
    """So that no process under a time limit has to compile."""
    X, y = sparse_data(5, 3)
    TunedLasso().track(X, y)
    OnlineLasso(0.1).fit(X, y).refit()


def with_offsets(complex_=False):
    """The first column's mean differs by site as the target's does, which tempts a shared model."""
    X, y = sparse_data(sum(LENGTHS), 12, complex_=complex_, correlation=0.4)
    parts = zip(split(X, y, LENGTHS), OFFSETS, strict=True)
    return [(X + offset * (np.arange(12) == 1), y + offset) for (X, y), offset in parts]


def weights_of(forgetting):
    return np.concatenate([forgetting ** (max(LENGTHS) - 1.0 - np.arange(rows)) for rows in LENGTHS])


def predictions(processes, *arguments):
    ended = processes.start("predict", "results", *arguments).end(0)
    return list(csv.DictReader(io.StringIO(ended.out))), ended.err


@on_each_launcher("complex_", [False, True])
def test_refit(processes, launcher, complex_):
    parts = split(*sparse_data(sum(LENGTHS), 12, complex_=complex_, correlation=0.4, offset=3), LENGTHS)
    flags = ["--alpha", 0.005, "--refit", "--topology", "line"]
    estimate, (X, y) = processes.run_sources(processes.write_sources(parts), *flags, mpi=launcher), stacked(parts)
    lasso = np.array(estimate["lasso_coef"]) + (1j * np.array(estimate["lasso_coef_imag"]) if complex_ else 0)
    assert estimate["certified"]
    assert optimality_violation(X, y, lasso, 0.005) < 1e-5
    assert_allclose(values_of(estimate), pruned_refit(X, y, np.flatnonzero(lasso)), atol=1e-9)
    assert np.count_nonzero(estimate["coef"]) < np.count_nonzero(lasso)


def test_a_finished_run_can_be_refitted_and_says_what_is_certified(processes):
    parts = split(*sparse_data(sum(LENGTHS), 12), LENGTHS)
    sources = processes.write_sources(parts)
    before = processes.run_sources(sources, "--fusion")
    said = processes.start_sources(sources, "--fusion", "--resume", "--refit").end(0).out
    assert "lasso_coef" not in before
    assert "least-squares refit" in said
    assert_allclose(processes.estimate()["lasso_coef"], before["coef"], atol=1e-6)
    assert_allclose(values_of(processes.estimate()), pruned_refit(*stacked(parts), np.flatnonzero(before["coef"])))


@on_each_launcher(("flags", "forgetting"), [([], 1), (["--no-blocks"], 0.99), (["--fusion"], 0.99)])
def test_sensor_intercepts_are_free_indicator_columns(processes, launcher, flags, forgetting):
    parts = with_offsets()
    flags = [*flags, "--alpha", 0.05, "--sensor-intercepts", "--forgetting", forgetting]
    estimate = processes.run_sources(processes.write_sources(parts), *flags, mpi=launcher)
    indicators, weights = np.repeat(np.eye(3), LENGTHS, axis=0), weights_of(forgetting)
    coef, intercepts = lasso_with_free_columns(*stacked(parts), 0.05, indicators, weights)
    assert estimate["certified"]
    assert_allclose(estimate["coef"], coef, atol=2e-6)
    assert_allclose([sensor["intercept"] for sensor in estimate["sensors"]], intercepts, atol=2e-5)
    assert estimate["intercept"] == pytest.approx(np.average(indicators @ intercepts, weights=weights), abs=2e-5)
    assert all(0.25 < sensor["prediction_error"] < 0.4 for sensor in estimate["sensors"])


def test_sensor_intercepts_outlast_a_kill_and_serve_predict(processes):
    parts = with_offsets(complex_=True)
    sources, flags = processes.write_sources(parts), ["--alpha", 0.05, "--sensor-intercepts", "--refit", "--resume"]
    job = processes.start_sources(sources, *flags, "--pace", 100, "--checkpoint-every", 0)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 60)
    job.kill_family()
    estimate = processes.run_sources(sources, *flags)
    X, y = stacked([(X - X.mean(axis=0), y - y.mean()) for X, y in parts])
    coef = pruned_refit(X, y, np.flatnonzero(estimate["lasso_coef"]))[:-1]
    assert_allclose(values_of(estimate)[:-1], coef, atol=1e-9)
    (X, y), (lines, _) = parts[1], predictions(processes, "s2.csv", "--sensor", "s2")
    assert_allclose([complex(line["prediction"]) for line in lines], (X - X.mean(axis=0)) @ coef + y.mean())
    assert "pass --sensor NAME" in predictions(processes, "s2.csv")[1]
    processes.start("predict", "results", "s2.csv", "--sensor", "s9").end().refused("only s1, s2, s3")
    processes.start_sources(sources, "--no-sensor-intercepts", "--resume").end().refused("sensor-intercepts was on")


def test_unpenalized_columns(processes, launcher):
    parts = split(*sparse_data(sum(LENGTHS), 12, correlation=0.4, offset=3), LENGTHS)
    flags = ["--alpha", 0.3, "--unpenalized", "X11,x12"]
    estimate, (X, y) = processes.run_sources(processes.write_sources(parts), *flags, mpi=launcher), stacked(parts)
    coef, free = lasso_with_free_columns(X[:, :10], y, 0.3, np.column_stack([X[:, 10:], np.ones(len(y))]))
    assert not pooled_lasso(X, y, 0.3)[0][10:].all()
    assert_allclose(values_of(estimate), [*coef, *free], atol=2e-6)
    assert (estimate["converged"], estimate["certified"]) == (True, False)


def test_an_unpenalized_column_stands_for_its_lags(processes):
    sources = processes.write_sources([sparse_data(100, 3)])
    estimate = processes.run_sources(sources, "--alpha", 100, "--lags", "0:1", "--unpenalized", "x1,x3[-1]")
    assert [name for name, value in zip(estimate["features"], estimate["coef"], strict=True) if value] == [
        *("x1[0]", "x1[-1]", "x3[-1]")
    ]
    processes.start_sources(sources, "--unpenalized", "x9", "--overwrite").end().refused('no column "x9"')


def test_tune_is_the_estimator_on_the_merged_rows(processes, launcher):
    X, y = sparse_data(1800, 12)
    y[900:], y[400] = y[900:] - 2 * X[900:, 4], 999.9
    estimate = processes.run_sources(
        processes.write_sources([(X[k::3], y[k::3]) for k in range(3)]), "--tune", mpi=launcher
    )
    model, tuned = TunedLasso(), estimate["tuned"]
    model.track(X[:900], y[:900], 3)
    assert model.n_outliers_ == 1
    assert (estimate["solver"], estimate["certified"], estimate["gap"]) == ("tuned", False, None)
    metrics, line = (
        processes.table("metrics.csv"),
        {line["instant"]: line for line in processes.table("coefficients.csv")},
    )
    assert_array_equal(list(map(float, line["300"].values()))[1:], [*model.coef_, model.intercept_])
    model.track(X[900:], y[900:], 3)
    assert_allclose(values_of(estimate), [*model.coef_, model.intercept_], atol=0.02)
    assert float(metrics[-1]["forgetting"]) == tuned["forgetting"] < 1
    assert tuned["coverage"] == pytest.approx(0.9, abs=0.03)

    saved = TunedLasso.load(max((processes.folder / "results" / "checkpoint").glob("*.npz")))
    for _ in range(2):  # earlier predictions may be replaced
        said = processes.start("predict", "results", "s1.csv", "--out", "p.csv").end(0).err
    table = np.genfromtxt(processes.folder / "p.csv", delimiter=",", names=True)
    X = np.ascontiguousarray(X[::3])
    with pytest.warns(UserWarning, match="feature names"):
        expected = [saved.predict(X), *saved.predict_interval(X)]
    assert_allclose([table["prediction"], table["lower"], table["upper"]], expected)
    assert f"90% intervals hold {np.mean((expected[1] <= y[::3]) & (y[::3] <= expected[2])):.1%}" in said
    assert "run with --memories 1" in said


def test_a_tuned_run_with_one_long_memory_gives_a_model_to_last(processes):
    X, y = sparse_data(900, 5)
    y[600:] += 0.3 * X[600:, 4]
    sources, model = processes.write_sources([(X, y)]), TunedLasso(memories=[1])
    model.track(X, y)
    estimate = processes.run_sources(sources, "--tune", "--memories", 1)
    assert_allclose(values_of(estimate), [*model.coef_, model.intercept_])
    assert "warning" not in processes.start("predict", "results", "s1.csv").end(0).err
    processes.start_sources(sources, "--memories", "1,0.9", "--resume").end().refused(
        "memories was 1, and is now 1,0.9"
    )


def test_a_tuned_run_advises_a_shorter_memory_that_then_predicts_better(processes):
    X, y = sparse_data(900, 5)
    sources = processes.write_sources([(X, y + np.random.default_rng(0).normal(size=len(y)).cumsum())])
    first = processes.run_sources(sources, "--tune")
    (advice,) = (note["text"] for note in first["notes"] if "shortest memory" in note["text"])
    second = processes.run_sources(sources, "--tune", *advice.split()[-2:], out="second")
    assert second["sensors"][0]["prediction_error"] < 0.9 * first["sensors"][0]["prediction_error"]
    assert not any("shortest memory" in note["text"] for note in second["notes"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--robust"], "--robust needs --tune"),
        (["--no-robust"], "--no-robust needs --tune"),
        (["--memories", 1], "--memories needs --tune"),
        (["--tune", "--memories", "1,200"], "--memories must be forgetting factors"),
        (["--tune", "--memories", "long"], "--memories must be forgetting factors"),
    ],
)
def test_the_flags_of_tune_are_checked(processes, flags, words):
    processes.start("run", "a.csv", *flags).end().refused(words)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGTERM])
def test_a_tuned_run_resumes_to_the_same_end(processes, fault):
    sources = processes.write_sources(split(*sparse_data(sum(LENGTHS), 12), LENGTHS))
    whole = processes.run_sources(sources, "--tune", out="whole")
    job = processes.start_sources(sources, "--tune", "--pace", 60, "--checkpoint-every", 0)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 8)
    job.signal(fault)
    job.end()
    job.kill_family()
    resumed = processes.run_sources(sources, "--tune", "--resume")
    assert (resumed["coef"], resumed["tuned"]) == (whole["coef"], whole["tuned"])


def test_a_sensors_streak_of_outliers_is_its_own(processes):
    X, y = sparse_data(900, 5)
    y[600:603] = y[[700, 703, 706]] = 25  # one row of each sensor, and then three of one
    estimate = processes.run_sources(processes.write_sources([(X[k::3], y[k::3]) for k in range(3)]), "--tune")
    assert estimate["tuned"]["outliers"] == 3 + 2
    believing = processes.run_sources(["s1.csv", "s2.csv", "s3.csv"], "--tune", "--no-robust", out="all")
    assert believing["tuned"]["outliers"] == 0


def test_a_short_stream_is_judged_at_its_end(processes):
    X, y = sparse_data(30, 5, noise=0.05)
    glitched = np.where(np.arange(30) == 4, 999.9, y)
    estimate = processes.run_sources(processes.write_sources([(X, glitched)]), "--tune")
    assert_allclose(values_of(estimate), pruned_refit(X, y, range(5)), atol=0.05)


def test_a_kept_sensors_intercept_is_of_its_kept_rows(processes):
    parts = with_offsets()
    flags = ["--alpha", 0.05, "--sensor-intercepts", "--keep-lost", "--pace", 50, "--checkpoint-every", 1]
    job = processes.start_sources(processes.write_sources(parts), *flags)
    os.kill(processes.wait_for_estimate(lambda now: now["instants"] > 110)["sensors"][1]["pid"], signal.SIGKILL)
    job.end(3)
    kept = (estimate := processes.estimate())["sensors"][1]["kept_until"]
    parts[1] = (parts[1][0][:kept], parts[1][1][:kept])
    indicators = np.repeat(np.eye(3), [len(y) for _, y in parts], axis=0)
    coef, intercepts = lasso_with_free_columns(*stacked(parts), 0.05, indicators)
    assert_allclose(values_of(estimate), [*coef, np.mean(indicators @ intercepts)], atol=2e-5)
    assert_allclose([sensor["intercept"] for sensor in estimate["sensors"]], intercepts, atol=2e-5)


@pytest.mark.parametrize(("sensors", "words"), [(2, "offsets of their own"), (3, "s1 stands out")])
def test_an_offset_is_noticed_among_few_sensors(processes, sensors, words):
    parts = split(*sparse_data(200 * sensors, 6), [200] * sensors)
    parts[0] = (parts[0][0], parts[0][1] + 10)
    said = processes.start_sources(processes.write_sources(parts), "--alpha", 0.01).end(0).out
    assert words in said
    assert "--sensor-intercepts" in said


@pytest.mark.parametrize("offset", [0, -10])
def test_an_offset_is_named_when_its_own_intercept_hides_it_from_the_errors(processes, offset):
    parts = split(*sparse_data(800, 6), [200] * 4)
    parts[1] = (parts[1][0], parts[1][1] + offset)
    sources = processes.write_sources(parts)
    said = processes.start_sources(sources, "--alpha", 0.01, "--sensor-intercepts", "--refit").end(0).out
    named = re.findall(r"(\w+) stands out: its intercept is (\S+)", said)
    assert [(name, round(float(size))) for name, size in named] == ([("s2", offset)] if offset else [])
    assert "that lasso's prediction error" in said
    processes.start("predict", "results", "s2.csv", "--sensor", "2").end().refused("did you mean s2?")


@pytest.mark.parametrize(
    "flags",
    [["--alpha", "auto"], ["--forgetting", 0.9], ["--half-life", "1h"], ["--decay", 1], ["--sensor-intercepts"]],
    ids=str,
)
def test_tune_refuses_what_it_chooses_itself(processes, flags):
    processes.start("run", "a.csv", "--tune", *flags).end().refused(flags[0])


def test_the_summary_compares_with_no_model_and_names_a_bad_sensor(processes):
    parts = split(*sparse_data(1600, 6), [400] * 4)
    parts[2] = (parts[2][0], parts[2][1] + np.random.default_rng(0).normal(0, 2, 400))
    said = processes.start_sources(processes.write_sources(parts), "--alpha", 0.01).end(0).out
    assert said.count("stands out") == said.count("s3 stands out") == 1
    assert "On the latest 800 rows" in said
    for sensor, (_, y) in zip(processes.estimate()["sensors"], parts, strict=True):
        means = np.cumsum(y)[199:-1] / np.arange(200, 400)
        expected = [np.sqrt(np.mean((y[200:] - guess) ** 2)) for guess in (y[199:-1], means)]
        assert_allclose([sensor["last_value_error"], sensor["mean_error"]], expected)


def test_a_flag_wins_over_a_configured_rival_and_a_negated_one_changes_nothing_else(processes):
    sources = processes.write_sources([sparse_data(60, 3)])
    (processes.folder / "lasso.toml").write_text("alpha = 0.05")
    (processes.folder / "tune.toml").write_text("tune = true")
    for config, flag, expected in [
        ("lasso.toml", "--no-tune", (0.05, None)),
        ("lasso.toml", "--tune", ("auto", True)),
        ("tune.toml", "--no-refit", ("auto", True)),
    ]:
        options = processes.run_sources(sources, "--config", config, flag, "--overwrite")["run"]["options"]
        assert (options["alpha"], options.get("tune")) == expected
