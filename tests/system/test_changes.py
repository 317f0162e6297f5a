"""--resume with other settings or fewer features, against scikit-learn on the rows."""

import shutil
import signal
import subprocess

import numpy as np
import pytest
from cases import slow_case
from cluster import distinct_parts
from numpy.testing import assert_allclose
from processes import assert_is_lasso, free_port, stacked, values_of, write_csv
from sklearn.linear_model import Lasso

PARTS = distinct_parts(2, 60)
KEPT = [0, 2, 3, 4, 5]  # without x2


def lasso(X, y, alpha, weights=None):
    model = Lasso(alpha, tol=1e-14, max_iter=100_000).fit(X, y, sample_weight=weights)
    return [*model.coef_, model.intercept_]


def changes(estimate):
    return [(note["instant"], note["text"].split(";")[0]) for note in estimate["changes"]]


def weights_of(factors):
    """The weight of each instant's row at the end, where each instant ages the rows before it by its factor."""
    return np.append(np.cumprod(factors[:0:-1])[::-1], 1)


def test_a_finished_run_takes_another_penalty_and_topology(processes, launcher):
    sources = processes.write_sources(PARTS)
    processes.run_sources(sources, "--alpha", 0.5, "--tol", 1e-12, "--regret", mpi=launcher)
    results = processes.folder / "results"
    shutil.copytree(results, processes.folder / "before")
    (processes.folder / "new.toml").write_text('alpha = 0.05\ntopology = "line"')
    estimate = processes.run_sources(sources, "--resume", "--config", "new.toml", "--no-polish", mpi=launcher)
    assert_is_lasso(estimate, PARTS, 0.05)
    assert estimate["certified"]
    expected = [(60, "alpha was 0.5, and is now 0.05"), (60, "topology was complete, and is now line")]
    assert changes(estimate) == expected

    # A kill just after the change leaves only the new manifest.
    shutil.copytree(processes.folder / "before", results, dirs_exist_ok=True, ignore=shutil.ignore_patterns("run.json"))
    estimate = processes.run_sources(sources, "--resume")
    assert_is_lasso(estimate, PARTS, 0.05)
    assert changes(estimate) == expected


@pytest.mark.parametrize("flags", [[], ["--solver", "newton"]], ids=str)
def test_a_dropped_column_costs_no_further_rows(processes, flags):
    gappy = [(X.copy(), y) for X, y in PARTS]
    gappy[0][0][[3, 50], 1] = np.nan
    sources = processes.write_sources([(X[:40], y[:40]) for X, y in gappy])
    processes.run_sources(sources, "--alpha", 0.1, *flags)

    processes.write_sources([(X, y + (y == y[7])) for X, y in gappy])
    ended = processes.start_sources(sources, "--resume", "--ignore", "x2").end(2)
    assert "has changed since the checkpoint" in ended.err

    processes.write_sources(gappy)
    estimate = processes.run_sources(sources, "--resume", "--ignore", "x2")
    X, y = (np.delete(part, 3, axis=0) for part in stacked(PARTS))
    assert_is_lasso(estimate, [(X[:, KEPT], y)], 0.1)
    assert changes(estimate) == [(40, "dropped x2")]
    assert "stay out" in estimate["changes"][0]["text"]
    processes.start_sources(sources, "--resume", "--features", "x1,x2").end().refused("x2 would be new")


@pytest.mark.parametrize(
    ("flags", "first", "second"),
    [
        ([], ["--forgetting", 0.9], ["--forgetting", 0.97]),
        slow_case(["--no-polish", "--tol", 1e-12, "--regret"], ["--forgetting", 0.9], ["--forgetting", 0.97]),
        (["--time", "t", "--time-format", "s", "--every", "1s"], ["--forgetting", 0.9], ["--half-life", "20s"]),
    ],
    ids=["catches up", "starts again", "by time"],
)
def test_a_checkpoint_from_before_two_changes_gets_the_weights_of_its_time(processes, flags, first, second):
    def run(rows, *flags):
        parts = [(np.column_stack([X, 1.7e9 + np.arange(60)])[:rows], y[:rows]) for X, y in PARTS]
        sources = processes.write_sources(parts, [*(f"x{k}" for k in range(1, 7)), "t"])
        return processes.run_sources(sources, "--resume", *flags)

    checkpoints = processes.folder / "results" / "checkpoint"
    run(20, "--alpha", 0.3, "--features", "x1,x2,x3,x4,x5,x6", *flags, *first)
    (oldest,) = checkpoints.glob("s2.*.npz")
    saved = oldest.read_bytes()
    run(30)
    run(45, "--ignore", "x2", *second)
    for path in [*checkpoints.glob("s2.*.npz"), *checkpoints.glob("s1.*0.npz")]:
        path.unlink()
    oldest.write_bytes(saved)
    estimate = run(60, "--alpha", 0.05, *flags)

    X, y = stacked(PARTS)
    weights = weights_of(np.repeat([0.9, 0.97 if "--forgetting" in second else 2 ** (-1 / 20)], 30))
    assert_allclose(values_of(estimate), lasso(X[:, KEPT], y, 0.05, np.tile(weights, 2)), atol=2e-6)
    assert [instant for instant, _ in changes(estimate)] == [30, 30, 45]


def test_dista_and_back(processes):
    sources = processes.write_sources(PARTS[:1])
    processes.run_sources(sources, "--alpha", 0.5, "--solver", "dista", "--max-sweeps", 2)
    estimate = processes.run_sources(sources, "--resume", "--alpha", 0.1)
    assert_allclose(values_of(estimate), lasso(*PARTS[0], 0.1), atol=1e-6)
    assert_is_lasso(processes.run_sources(sources, "--resume", "--solver", "parallel"), PARTS[:1], 0.1)


def test_a_lost_sensors_copy_loses_the_column_too(processes):
    sources = processes.write_sources(PARTS)
    processes.run_sources(sources, "--alpha", 0.3, "--keep-lost", "--sensor-intercepts")
    address = f"tcp://127.0.0.1:{free_port()}"
    sensor = processes.start("sensor", "s1.csv", "--connect", address)
    flags = ["--resume", "--keep-lost", "--start-timeout", 1, "--alpha", 0.1, "--ignore", "x2"]
    sensor.wait_until_it_says("connecting")
    processes.start("coordinator", "--bind", address, "--sensors", 2, *flags).end(3)
    X, y = stacked([(X - X.mean(axis=0), y - y.mean()) for X, y in PARTS])
    assert_allclose(processes.estimate()["coef"], lasso(X[:, KEPT], y, 0.1)[:-1], atol=2e-6)


def test_a_live_sensor_outlasts_a_refusal_and_two_changes(processes):
    X, y = PARTS[0]
    write_csv(processes.folder / "rows.csv", X[:, :3], y)
    header, *lines = (processes.folder / "rows.csv").read_bytes().splitlines(keepends=True)
    address = f"tcp://127.0.0.1:{free_port()}"
    sensor = processes.start("sensor", "-", "--connect", address, "--reconnect", "forever", stdin=subprocess.PIPE)

    def coordinator(*flags):
        return processes.start("coordinator", "--bind", address, "--sensors", 1, "--resume", *flags)

    def learn(sent, rows, *flags):
        process = coordinator(*flags)
        sensor.popen.stdin.write(b"".join(sent))
        sensor.popen.stdin.flush()
        processes.wait_for_rows(rows)
        process.signal(signal.SIGINT)
        process.end(1)

    def lagged(columns, lags):
        return np.column_stack([X[2 - lag : 60 - lag, k] for k in columns for lag in lags])

    learn([header, *lines[:20]], 18, "--alpha", 0.5, "--lags", "0:2", "--ignore", "x3", "--tol", 1e-12)
    for flags in (["--lags", "0:3"], ["--ignore", ""]):
        assert "would be new" in coordinator(*flags).end(2).err
    learn(lines[20:40], 38, "--alpha", 0.1)
    expected = lasso(lagged([0, 1], range(3))[:38], y[2:40], 0.1)
    assert_allclose(values_of(processes.estimate()), expected, atol=2e-5)
    learn(lines[40:], 58, "--features", "x2", "--lags", "0:1")
    assert_allclose(values_of(processes.estimate()), lasso(lagged([1], range(2)), y[2:], 0.1), atol=2e-5)


def test_a_sensor_without_reconnect_waits_out_a_refusal(processes):
    sources = processes.write_sources(PARTS[:1])
    processes.run_sources(sources, "--alpha", 0.1, "--ignore", "x2")
    address = f"tcp://127.0.0.1:{free_port()}"
    sensor = processes.start("sensor", *sources, "--connect", address)
    command = ["coordinator", "--bind", address, "--sensors", 1, "--resume"]
    processes.start(*command, "--ignore", "x3").end().refused("x2 would be new")
    sensor.wait_until_it_says("trying again for 300 s")
    processes.start(*command).end(0)
    sensor.end(0)


def test_a_fusion_centre_drops_lags_of_a_pipe_by_time(processes):
    X, y = PARTS[0]
    write_csv(processes.folder / "rows.csv", np.column_stack([X[:, :2], 1.7e9 + np.arange(60)]), y, ["a", "b", "t"])
    header, *lines = (processes.folder / "rows.csv").read_bytes().splitlines(keepends=True)
    first = ["--time", "t", "--time-format", "s", "--every", "1s", "--fusion", "--lags", "0:2", "--alpha", 0.5]
    for sent, flags in ((lines[:30], first), (lines[30:], ["--ignore", "a", "--lags", "0:1", "--alpha", 0.05])):
        run = processes.start_sources(["-"], "--resume", *flags, stdin=subprocess.PIPE)
        run.popen.communicate(b"".join([header, *sent]), timeout=60)
    assert_is_lasso(processes.estimate(), [(np.column_stack([X[2:, 1], X[1:-1, 1]]), y[2:])], 0.05)


def test_reading_flags_are_kept_until_a_file_is_saved_in_another_style(processes):
    X, y = PARTS[0]
    (source,) = processes.write_sources([(X, np.where(y == y[5], -99, y))])
    path = processes.folder / source
    text = path.read_text()
    path.write_text(text.replace(",", "|"))
    processes.run_sources([source], "--alpha", 0.1, "--delimiter", "|", "--missing", -99)
    assert processes.run_sources([source], "--resume")["reading"]["delimiter"] == "|"
    path.write_text(text)
    assert_is_lasso(processes.run_sources([source], "--resume"), [(np.delete(X, 5, axis=0), np.delete(y, 5))], 0.1)
