"""``retire`` and ``forget`` as a user gives them, judged by scikit-learn on the rows that should be left."""

import json
import shutil
import signal
import subprocess
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from cases import slow_case
from cluster import ALPHA, Cluster, distinct_parts
from processes import assert_is_lasso, assert_is_near_lasso, write_csv
from reference import pooled_lasso

FLAGS = ["--alpha", ALPHA, "--resume"]


def give(processes, *arguments):
    return processes.start(arguments[0], "results", *arguments[1:]).end(0).out


def without_first(part, rows):
    return part[0][rows:], part[1][rows:]


def test_a_running_run_forgets_one_sensor_and_retires_another(processes, launcher):
    parts = distinct_parts(3, 3000)
    sources = processes.write_sources(parts)
    job = processes.start_sources(sources, *FLAGS, "--topology", "line", "--pace", 40, mpi=launcher)
    seen = processes.wait_for_estimate(lambda now: now["instants"] > 20)["sensors"][0]["rows"]
    assert "the rows of s1 were forgotten" in give(processes, "forget", "s1")
    assert "s2 was retired, and its rows no longer count" in give(processes, "retire", "s2")
    now = processes.wait_for_estimate(lambda now: now["pooled_sensors"] == ["s1", "s3"])  # s2 had linked the two.
    forgotten = now["sensors"][0]["forgotten_rows"]
    assert seen <= forgotten < 3000
    job.kill_family()

    left = sources if launcher else sources[::2]  # The retired sensor's source may be named or not.
    estimate = processes.run_sources(left, *FLAGS, "--topology", "line", mpi=launcher)
    assert [sensor["status"] for sensor in estimate["sensors"]] == ["finished", "retired", "finished"]
    assert [sensor["forgotten_rows"] for sensor in estimate["sensors"]] == [forgotten, 0, 0]
    assert len(estimate["changes"]) == 2
    assert "the rows of s1 were forgotten" in (processes.folder / "results" / "report.html").read_text()
    assert_is_lasso(estimate, [without_first(parts[0], forgotten), parts[2]], ALPHA)


@pytest.mark.parametrize(
    "flags", [[], slow_case(["--fusion"]), slow_case(["--sensor-intercepts", "--regret"])], ids=str
)
def test_a_wild_reading_is_forgotten_back_to_a_checkpoint_by_its_stamp(processes, flags):
    """Each resume adds a day of rows, and leaves a checkpoint. Old rows age as if nothing had happened."""
    parts = distinct_parts(2, 8 * 24)
    parts[1][0][5 * 24 + 3, 0] = 65535
    hours = 1_700_006_400 + 3600 * np.arange(8 * 24)  # The first is a midnight.
    flags = [*FLAGS, *flags, "--time", "t", "--time-format", "s", "--every", "1h", "--half-life", "3d"]

    def run_with(rows, kept=slice(None), out="results"):
        for name, (X, y) in zip("ab", parts, strict=True):
            table = np.column_stack([hours, X])[:rows][kept]
            write_csv(processes.folder / f"{name}.csv", table, y[:rows][kept], ["t", *"uvwxyz".upper()])
        return processes.run_sources(["a.csv", "b.csv"], *flags, out=out)

    for days in (4, 5, 6):
        spoiled = run_with(24 * days)
    assert spoiled["doubts"]
    assert "next --resume" in give(processes, "forget", "--since", "2023-11-20T05:30+03:00")
    estimate = run_with(24 * 8)
    assert [(sensor["rows"], sensor["forgotten_rows"]) for sensor in estimate["sensors"]] == [(7 * 24, 24)] * 2
    kept = np.r_[: 5 * 24, 6 * 24 : 8 * 24]
    if "--regret" not in flags:
        weights = np.tile(0.5 ** ((8 * 24 - 1 - kept) / 72), 2)
        assert_is_lasso(estimate, [(X[kept], y[kept]) for X, y in parts], ALPHA, weights=weights)
    fresh = run_with(24 * 8, kept, out="fresh")
    np.testing.assert_allclose(
        [*estimate["coef"], estimate["intercept"]], [*fresh["coef"], fresh["intercept"]], atol=1e-6
    )


def test_a_lost_sensors_copy_goes_back_and_its_rows_stay_out_when_it_returns(processes):
    cluster = Cluster(processes, rows=3000).start("--keep-lost", "--checkpoint-every", 0.2, "--tol", 1e-12, pace=50)
    processes.wait_for_estimate(lambda now: (now["checkpoint_instant"] or 0) > 20)
    time.sleep(3)
    since, by_then = datetime.now(UTC).isoformat(), processes.estimate()["instants"]
    cluster.wait_for_instant(by_then + 40)
    cluster.sensors[2].signal(signal.SIGKILL)
    taken = processes.wait_for_estimate(lambda now: now["sensors"][1]["kept_until"])["sensors"][1]["taken_rows"]
    assert "s2, which cannot be reached" in give(processes, "forget", "s2", "--since", since)
    now = processes.wait_for_estimate(lambda now: now["sensors"][1]["forgotten_rows"])
    assert 0 < now["sensors"][1]["rows"] < by_then + 30

    cluster.start_sensor(2)
    processes.wait_for_estimate(lambda now: now["sensors"][1]["rows"] > taken)
    assert "go on counting" in give(processes, "retire", "s2")
    assert "retired" in cluster.sensors[2].end(0).err
    cluster.start_sensor(2)
    assert "retired" in cluster.sensors[2].end(0).err
    now = processes.wait_for_estimate(lambda now: now["sensors"][1]["kept_until"] and now["certified"])
    (X, y), second = cluster.parts[2], now["sensors"][1]
    kept = np.r_[: taken - second["forgotten_rows"], taken : second["kept_until"]]
    others = [(X[: now["instants"]], y[: now["instants"]]) for X, y in (cluster.parts[1], cluster.parts[3])]
    assert_is_near_lasso(now, [others[0], (X[kept], y[kept]), others[1]], ALPHA)


@pytest.mark.parametrize("flags", [[], ["--tune"], ["--solver", "dista"]], ids=str)
def test_a_sleeping_run_forgets_and_its_journal_brings_nothing_back(processes, flags):
    (part,) = distinct_parts(1, 400)
    part[0][50, 0] = 65535
    lines = (processes.folder / processes.write_sources([part])[0]).read_bytes().splitlines(True)
    flags = ["--resume", *flags] if "--tune" in flags else [*FLAGS, *flags]
    job = processes.start_sources(["-"], *flags, stdin=subprocess.PIPE)
    job.popen.stdin.write(b"".join(lines[:101]))
    job.popen.stdin.flush()
    processes.wait_for_estimate(lambda now: now["rows"] == 100 and now["doubts"])
    give(processes, "forget", "stdin")
    processes.wait_for_estimate(lambda now: now["rows"] == 0 and not any(now["coef"]) and not now["doubts"])
    job.kill_family()
    (checkpoint,) = processes.folder.glob("results/checkpoint/*100.npz")
    checkpoint.write_bytes(b"damaged")
    job = processes.start_sources(["-"], *flags, stdin=subprocess.PIPE)
    job.popen.communicate(b"".join(lines[101:]))
    job.end(0)
    estimate = processes.estimate()
    assert (estimate["rows"], estimate["sensors"][0]["forgotten_rows"], estimate["doubts"]) == (300, 100, [])
    if "dista" in flags:
        np.testing.assert_allclose(estimate["coef"], pooled_lasso(*without_first(part, 100), ALPHA)[0], atol=0.02)
    elif "--tune" in flags:
        truth = np.linalg.lstsq(np.column_stack([part[0][100:], np.ones(300)]), part[1][100:])[0]
        np.testing.assert_allclose(estimate["coef"], truth[:-1], atol=0.25)
    else:
        assert_is_lasso(estimate, [without_first(part, 100)], ALPHA)


def test_a_resumed_coordinator_does_not_wait_for_a_sensor_that_is_retired_meanwhile(processes):
    cluster = Cluster(processes, rows=50).start(pace=10**6)
    cluster.assert_ends_without()
    cluster.start_coordinator("--resume")
    for number in (1, 2):
        cluster.start_sensor(number)
    cluster.coordinator.wait_until_it_says("waiting for s3")
    give(processes, "retire", "s3")
    assert "Retired: s3. Those rows no longer count." in cluster.coordinator.end(0).out
    assert_is_lasso(processes.estimate(), [cluster.parts[1], cluster.parts[2]], ALPHA)


def test_commands_that_cannot_take_effect_are_refused(processes):
    processes.run_sources(processes.write_sources(distinct_parts(2, 20)), "--fusion")
    give(processes, "retire", "s1")
    for arguments, words in [
        (["forget", "results"], "a sensor's name, or --since"),
        (["forget", "results", "s2"], "leave out the name and pass --since"),
        (["forget", "results", "--since", "yesterday"], "ISO 8601"),
        (["forget", "results", "--since", "2999-01-01"], "in the future"),
        (["retire", "results", "s9"], "not one of this run's sensors: s1, s2"),
        (["retire", "results", "s1"], "already retired"),
        (["retire", "results", "s2"], "last sensor"),
        (["retire", "nowhere", "s2"], "nowhere"),
    ]:
        processes.start(*arguments).end().refused(words)
    (request,) = processes.folder.glob("results/checkpoint/requests/*")
    assert json.loads(request.read_text())["format"] == 1


def test_solve_brings_no_forgotten_or_retired_row_back(processes):
    parts = distinct_parts(4, 60)
    sources = processes.write_sources(parts)
    processes.run_sources(sources, *FLAGS)
    (checkpoint,) = processes.folder.glob("results/checkpoint/s1.*.npz")
    carried = shutil.copy(checkpoint, processes.folder)
    give(processes, "forget", "s1")
    give(processes, "retire", "s2")

    def assert_solves_the_rest(*paths):
        processes.start("solve", "results", *paths, "--alpha", ALPHA, "--out", "solved", "--overwrite").end(0)
        assert_is_lasso(processes.estimate("solved"), parts[2:], ALPHA)

    assert_solves_the_rest()  # The commands still wait.
    processes.run_sources(sources, *FLAGS)
    assert_solves_the_rest(carried)
    give(processes, "forget", "--since", "2001-01-01")
    processes.start("solve", "results", "--out", "never").end().refused("are to be forgotten", "--resume")


@pytest.mark.parametrize(
    "flags", [[], slow_case(["--fusion"]), slow_case(["--time", "x1", "--time-format", "s", "--every", "1s"])], ids=str
)
def test_forgotten_rows_stay_out_when_a_column_with_gaps_is_dropped(processes, flags):
    """Without checkpoints the file is read again, and 40 rows that were skipped are then complete."""
    ((X, y),) = distinct_parts(1, 160)
    X[:, 0], X[:40, 4], X[95, 2] = 1_700_000_000 + np.arange(160), np.nan, 65535
    flags = [*FLAGS, "--no-checkpoint", *flags]
    processes.run_sources(processes.write_sources([(X[:100], y[:100])]), *flags, "--features", "x2,x3,x4,x5,x6")
    give(processes, "forget", "s1")
    estimate = processes.run_sources(processes.write_sources([(X, y)]), *flags, "--features", "x2,x3,x4,x6")
    assert_is_lasso(estimate, [(X[100:, [1, 2, 3, 5]], y[100:])], ALPHA)


def test_a_change_of_settings_does_not_make_old_rows_recent(processes):
    parts = distinct_parts(2, 50)
    sources = processes.write_sources(parts)
    processes.run_sources(sources, "--alpha", 1)
    since = datetime.now(UTC).isoformat()
    processes.run_sources(sources, *FLAGS)
    give(processes, "forget", "s1", "--since", since)
    assert_is_lasso(processes.run_sources(sources, *FLAGS), parts, ALPHA)


def test_nodes_settle_without_a_wild_reading_although_no_row_follows(processes):
    X, y = distinct_parts(1, 200)[0]
    y[30] = 65535
    sources = processes.write_sources([(X[:100], y[:100]), (X[100:], y[100:])])
    processes.run_sources(sources, *FLAGS, "--solver", "dista", "--max-sweeps", 5)
    give(processes, "forget", "s1")
    assert "stands out" not in processes.start_sources(sources, "--resume").end(0).out
    np.testing.assert_allclose(processes.estimate()["coef"], pooled_lasso(X[100:], y[100:], ALPHA)[0], atol=0.3)


def test_going_back_is_refused_where_it_would_take_all_rows(processes):
    ((X, y),) = distinct_parts(1, 100)
    X[:, 0] = 1_700_000_000 + 60 * np.arange(100)
    sources = processes.write_sources([(X, y)])
    processes.run_sources(sources, "--time", "x1", "--time-format", "s", "--every", "1min")
    refusal = processes.start("forget", "results", "s1", "--since", "2023-11-14T23:48").end().refused("no checkpoint")
    give(processes, "forget", "s1", "--since", refusal.err.split()[-1])
    processes.start_sources(sources, "--resume").end().refused("no row is left")
