"""Each cure that a live run's warning offers is followed as it is written, and must have its effect."""

import itertools
import re
import signal
import subprocess
import time

import numpy as np
import pytest
from cases import slow_case
from plant import ALPHA, Plant, as_part, flags_in, readings, renamed, send
from processes import assert_is_lasso, assert_is_near_lasso, wait_for, write_csv

FEATURES = ["--features", "wind,temperature"]


def slow(*flags):
    return slow_case(list(flags))


def wild(seed, value=5000.5):
    return [{**readings(1, seed)[0], "wind": value}]


@pytest.mark.parametrize("flags", [[], slow("--fusion"), slow("--every", "100ms")], ids=str)
def test_a_wild_reading_is_counted_once_taken_out_and_kept_out(processes, flags):
    plant = Plant(processes, ["north", "south"], *FEATURES, "--range", "power=-100:", *flags)
    north, south = readings(150, 0), readings(100, 1)
    plant.send("north", north[:100])
    plant.send("south", south)
    plant.wait_until_saved(200)
    time.sleep(1.1)  # The advised time is in whole seconds.
    plant.send("north", wild(2))
    claim = "5000.5 lies far from the rest of wind, in 1 cell (first at standard input, line 101)"
    warning = plant.warning(claim)
    assert flags_in(warning)[:3] == ["--range", "power=-100:", "--range"]

    plant.resume(*flags_in(warning))
    plant.send("north", [*wild(3, 700), *north[100:120]])
    now = processes.wait_for_rows(221)
    assert now["sensors"][0]["skipped"] == 1
    assert [text[: len(claim)] for text in now["doubts"]] == [claim]

    plant.run_command_in(warning)
    processes.wait_for_estimate(lambda now: now["rows"] == 200 and not now["doubts"])
    plant.send("north", north[120:])
    assert_is_near_lasso(processes.wait_for_rows(230), [as_part(north[:100] + north[120:] + south)], ALPHA)


def test_a_cell_that_is_read_again_after_a_kill_is_counted_once(processes):
    plant = Plant(processes, ["north"], "--checkpoint-every", 1000)
    rows = readings(300, 0)
    plant.send("north", [*rows[:100], *wild(1), *rows[100:200]])
    warning = plant.warning("in 1 cell")
    plant.sensors["north"].kill_family()
    plant.coordinator.kill_family()
    plant.start_coordinator()
    plant.start_sensor("north")
    plant.send("north", [*wild(2), *rows[200:250]])
    processes.wait_for_rows(252)
    (text,) = processes.wait_for_estimate(lambda now: "1 cell" not in now["doubts"][0])["doubts"]
    assert "in 2 cells (first at standard input, line 101)" in text

    plant.run_command_in(warning)  # No checkpoint is from before it, so this forgets all rows.
    processes.wait_for_estimate(lambda now: now["rows"] == 0 and not now["doubts"])


def test_a_gap_code_is_kept_out_by_a_sensor_that_was_not_restarted(processes):
    plant = Plant(processes, ["north"], "--missing", -1)
    rows = readings(120, 0)
    plant.send("north", [*rows[:100], *wild(1, -9999)])
    warning = plant.warning("-9999 lies far")
    plant.resume(*flags_in(warning.partition(", or ")[2]))
    plant.send("north", [*wild(2, -9999), *wild(3, -1), *rows[100:]])
    assert processes.wait_for_rows(121)["sensors"][0]["skipped"] == 2


@pytest.mark.parametrize(
    "flags",
    [FEATURES, slow(), slow(*FEATURES, "--fusion"), [*FEATURES, "--tune"], slow(*FEATURES, "--no-checkpoint")],
    ids=str,
)
def test_a_column_that_is_gone_can_be_left_out(processes, flags):
    plant = Plant(processes, ["north"], *flags)
    rows = readings(280, 0)
    plant.send("north", [one for row in rows[:60] for one in (row, *[{**row, "temperature": None}] * 2)])
    doubt = plant.warning("Most rows")
    plant.send("north", renamed(rows[60:200]))
    alarm = plant.warning("has had no temperature since")
    assert flags_in(alarm) == flags_in(doubt) == (["--features", "wind"] if flags else ["--ignore", "temperature"])
    if "start a new run" in alarm:
        plant.coordinator.kill_family()
        plant.sensors["north"].kill_family()
        plant.start_coordinator(*flags_in(alarm), "--out", "anew")
        plant.start_sensor("north")
        plant.send("north", renamed(rows[200:]))
        processes.wait_for_estimate(lambda now: now["rows"] == 80, out="anew")
    else:
        # A row that still waited would be complete after the resume.
        processes.wait_for_estimate(lambda now: now["sensors"][0]["skipped"] == 120 + 140)
        plant.resume(*flags_in(alarm))
        plant.send("north", renamed(rows[200:]))
        now = processes.wait_for_rows(140)
        X, y = as_part(rows[:60] + rows[200:])
        assert_is_near_lasso(now, [(X[:, :1], y)], ALPHA)
        assert (now["doubts"], now["sensors"][0]["alarms"]) == ([], [])
    assert ("start a new run" in alarm) == ("--tune" in flags or "--no-checkpoint" in flags)


def test_a_counter_and_uneven_units_are_cured_by_a_resume(processes):
    plant = Plant(processes, ["north"])
    rows = [{"seq": k, **row, "wind": 100 * row["wind"]} for k, row in enumerate(readings(1100, 0))]
    plant.send("north", rows[:1050])
    flags = [*flags_in(plant.warning("seq looks like")), *flags_in(plant.warning("a numeric alpha favours it"))]
    plant.resume(*flags)
    plant.send("north", rows[1050:])
    plant.sensors["north"].popen.stdin.close()
    assert "numeric alpha" not in plant.coordinator.end(0).err
    X, y = as_part(rows)
    assert_is_lasso(processes.estimate(), [(X[:, 1:], y)], ALPHA, standardize=True)


@pytest.fixture
def resumed(processes):
    """A function that goes on with the run until these rows of a pipe have ended."""

    def go_on(*flags, rows=()):
        job = processes.start_sources(["-"], "--resume", "--target", "power", *flags, stdin=subprocess.PIPE)
        send(job, rows)
        job.popen.stdin.close()
        return job.end(0)

    return go_on


@pytest.mark.parametrize(
    ("solver", "cure"), [("ist", "auto"), slow_case("ist", 0.01), slow_case("dista", "auto")], ids=str
)
def test_a_step_that_diverges_is_cured_by_a_resume(processes, resumed, solver, cure):
    rows = readings(200, 0)
    ended = resumed("--solver", solver, "--alpha", ALPHA, "--step", 5, "--max-sweeps", 2000, rows=rows[:100])
    assert "diverged and was reset to zero; lower --step 5, or pass --step auto\n" in ended.err
    assert "diverged" not in resumed("--step", cure, rows=rows[100:]).err
    np.testing.assert_allclose(processes.estimate()["coef"], [3, -1], atol=0.05)


def test_sweeps_that_stagnate_are_cured_by_a_resume(processes, resumed):
    """The checkpoint still counts the instants that have stagnated, and they must not be warned of again."""
    rows = readings(100, 0)
    ended = resumed("--alpha", 0, "--tol", 0, "--max-sweeps", 10**5, rows=rows[:50])
    assert "stopped making progress above --tol 0; raise it, or pass --standardize\n" in ended.err
    assert "progress" not in resumed("--tol", 1e-8, rows=rows[50:]).err
    assert processes.estimate()["converged"]


def test_too_few_rows_and_a_missing_certificate_are_cured_by_a_resume(resumed):
    assert "give alpha a number, or raise forgetting" in resumed("--forgetting", 0.3, rows=readings(50, 0)).err
    assert "too few" not in resumed("--forgetting", 0.99, rows=readings(200, 1)).err
    ended = resumed("--alpha", 0)
    assert ("too few" in ended.err, "A small --l2 would bound it" in ended.out) == (False, True)
    assert "certified gap" in resumed("--l2", 1e-6).out


@pytest.mark.slow
def test_a_higher_journal_limit_reaches_a_sensor_that_was_not_restarted(processes):
    plant = Plant(processes, ["north"], "--time", "t", "--every", "1h", "--average", "--journal-limit", 0.01)
    rows = [{"t": 1.8e9 + k, **row} for k, row in enumerate(readings(500, 0))]
    plant.send("north", rows[:400])
    processes.wait_for_estimate(lambda now: now["sensors"][0]["waiting"] > 100)
    plant.send("north", [*rows[400:], *({**row, "t": row["t"] + 3600} for row in rows[:3])])
    assert "raise it" in plant.warning("--journal-limit of 0.01 MB")
    plant.resume("--journal-limit", 1)
    processes.wait_for_estimate(lambda now: now["rows"] == 1)


@pytest.mark.slow
@pytest.mark.parametrize("choice", [0, 1])
def test_a_faster_source_keeps_up_in_a_new_run_with_either_flag(processes, choice):
    def feed_until(plant, condition):
        def step():
            plant.send("fast", readings(10, next(seeds)))
            plant.send("slow", readings(1, next(seeds)))
            return condition()

        wait_for(step, explain=lambda: plant.coordinator.err, pause=0.1)

    seeds, plant = itertools.count(), Plant(processes, ["fast", "slow"], "--wait", 1)
    feed_until(plant, lambda: "falling behind" in plant.coordinator.err)
    flags = re.findall(r"(--\S+) (\w+)", plant.warning("fast is falling behind"))[choice]
    for process in (plant.coordinator, *plant.sensors.values()):
        process.kill_family()
    plant = Plant(processes, ["fast", "slow"], "--wait", 1, "--out", "anew", *flags)
    feed_until(plant, lambda: (now := processes.estimate("anew")) and now["rows"] > 800)
    assert "falling behind" not in plant.coordinator.err


def test_a_backlog_is_cured_by_leaving_out_the_pace(processes):
    job = processes.start_sources(["-"], "--pace", 2, "--wait", 0, "--timeout", 3, stdin=subprocess.PIPE)
    job.popen.stdin.write(b"x,y\n")
    written = []

    def is_behind():
        written.append(b"%d,%d\n" % (len(written) ** 2 % 7, len(written) % 5))
        job.popen.stdin.write(written[-1])
        job.popen.stdin.flush()
        return "is falling behind" in job.err

    wait_for(is_behind)
    assert re.search("is falling behind: .*; leave out --pace\n", job.err)
    job.signal(signal.SIGTERM)
    job.end(1)
    assert processes.run_sources(["-"], "--resume")["rows"] == len(written)


@pytest.mark.parametrize("flags", [[], slow("--time", "t", "--every", "2s", "--average")], ids=["rows", "means"])
def test_a_range_on_files_from_a_warning_to_predictions(processes, flags):
    X, y = as_part(readings(400, 0))
    X[[50, 301], 0] = 900.5
    table = np.column_stack([X, 1.7e9 + np.arange(400)])
    kept = X[:, 0] < 900
    path, flags = processes.folder / "north.csv", [*FEATURES, "--alpha", ALPHA, *flags]

    def expected(rows):
        if "--average" not in flags:
            return [(X[rows], y[rows])]
        cells = np.column_stack([np.where(rows, X[:, 0], np.nan), X[:, 1], y])
        means = np.nanmean(cells.reshape(200, 2, 3), axis=1)
        return [(means[:, :2], means[:, 2])]

    write_csv(path, table[:200], y[:200], ["wind", "temperature", "t"])
    warning = re.search("warning: (900.5 lies far.*)", processes.start_sources([path], *flags).end(0).err)[1]
    write_csv(path, table, y, ["wind", "temperature", "t"])
    resumed = processes.run_sources([path], *flags, "--resume", *flags_in(warning))
    assert_is_lasso(resumed, expected(kept | (np.arange(400) < 200)), ALPHA)
    assert re.fullmatch(r"900.5 lies far from the rest of wind, in 1 cell .* to take it out\.", *resumed["doubts"])
    assert "range was not set, and is now wind=:" in resumed["changes"][0]["text"]
    assert processes.run_sources([path], *flags, "--resume")["ranges"] == flags_in(warning)[1:]

    (processes.folder / "run.toml").write_text(f'range = ["{flags_in(warning)[1]}", "Temperature=-50:"]')
    anew = processes.run_sources([path], *flags, "--overwrite", "--config", "run.toml")
    assert_is_lasso(anew, expected(kept), ALPHA)
    assert anew["doubts"] == []

    def predictions(*flags):
        printed = processes.start("predict", "results", path, *flags).end(0).out
        return np.genfromtxt(printed.splitlines(), delimiter=",", skip_header=1)[:, 1]

    features = expected(kept)[0][0] if "--average" in flags else np.where(kept[:, None], X, np.nan)
    np.testing.assert_allclose(predictions(), features @ anew["coef"] + anew["intercept"])
    assert predictions("--range", "wind=:").max() > 1000


@pytest.mark.parametrize(("value", "words"), [("wnd=0:1", 'did you mean "wind"'), ("wind=5", "COL=LOW:HIGH")])
def test_a_mistyped_range_is_refused(processes, value, words):
    write_csv(processes.folder / "north.csv", *as_part(readings(10, 0)), ["wind", "temperature"])
    processes.start_sources(["north.csv"], "--range", value).end().refused("--range", words)
