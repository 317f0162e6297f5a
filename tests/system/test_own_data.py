"""Whole runs on untidy, bad and live sources, and predictions from them."""

import contextlib
import os
import subprocess

import numpy as np
import psutil
import pytest
from cases import on_each_launcher
from numpy.testing import assert_allclose
from processes import DISTSPARSE, Processes, assert_is_lasso, split, values_of, wait_for
from reference import sparse_data
from tables import Style, lagged_by_hand, saved

GOOD = "temp,wind,y\n" + "1,2,3\n2,1,5\n"
LONG = GOOD + "3,5,1\n" * 100_000
SECONDS = 30  # a job that hangs fails its test, however busy the machine is


def refusal(processes, launcher, south, *flags):
    saved(processes.folder / "north.csv", LONG)
    if south is not None:
        saved(processes.folder / "south.csv", south)
    job = processes.start_sources(["north.csv", "south.csv"], "--rows-per-instant", 1000, *flags, mpi=launcher)
    ended = job.end(limit=SECONDS)
    wait_for(lambda: all(other.info["cwd"] != str(processes.folder) for other in psutil.process_iter(["cwd"])), SECONDS)
    return ended


@on_each_launcher(
    ("south", "flags", "words"),
    [
        (None, [], ["south.csv: No such file"]),
        ("temp,y\n1,2\n", [], ['south.csv has no column "wind"']),
        (GOOD, ["--target", "tmep"], ['did you mean "temp"']),
        (GOOD + "1,calm,3\n", [], ['south.csv, line 4: "calm" in column wind', "--missing"]),
        (GOOD + "1,2,-inf\n", [], ["south.csv, line 4", "infinite"]),
        (GOOD, ["--lags", "1:49000"], ["98,000 columns need", "GiB"]),
    ],
    ids=["no file", "no column", "mistyped column", "early text", "infinite", "too large"],
)
def test_bad_input_ends_the_job_and_spares_an_earlier_run(processes, launcher, earlier, south, flags, words):
    for name, content in earlier.items():
        (processes.folder / name).parent.mkdir(parents=True, exist_ok=True)
        saved(processes.folder / name, content)
    refusal(processes, launcher, south, "--overwrite", *flags).refused(*words)
    assert results_in(processes.folder) == earlier


def results_in(folder):
    files = (path for path in (folder / "results").rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def earlier(tmp_path_factory, compiled):
    """The files of a finished run."""
    with Processes(tmp_path_factory.mktemp("earlier")) as processes:
        processes.run_sources([saved(processes.folder / "north.csv", GOOD)])
    return results_in(processes.folder)


@on_each_launcher("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_text_late_in_a_file_ends_the_job(processes, launcher, flags):
    refusal(processes, launcher, LONG + "1,calm,3\n", *flags).refused('south.csv, line 100004: "calm" in column wind')
    assert not processes.estimate()["finished"]


def test_a_model_too_large_for_the_fusion_centre_is_refused(processes):
    refusal(processes, None, GOOD, "--fusion", "--lags", "1:49000").refused("98,000 columns need", "GiB")


def test_a_column_that_is_empty_in_one_source_is_named(processes):
    saved(processes.folder / "north.csv", "temp,wind,y\n1,,3\n2,,5\n")
    saved(processes.folder / "south.csv", GOOD)
    ended = processes.start_sources(["north.csv", "south.csv"]).end(0)
    assert "north.csv: all 2 rows were skipped: wind never had a number" in ended.err


def test_untidy_sources_with_lags_and_their_predictions(processes, launcher):
    random = np.random.default_rng(0)
    north, south, new = tables = random.normal(size=(3, 150, 3))
    for table in tables:
        for t in range(2, 150):
            table[t, 2] = 0.1 * table[t, 2] + 2 * table[t - 2, 0] + 0.5 * table[t - 1, 2] + 1
        table[[20, 90], [0, 2]] = np.nan
    Style(dates=True).write(processes.folder / "north.csv", ["u", "Wind", "y"], north)
    european = Style(";", ",", encoding="utf-16", above="Mast 2", missing="-200", compressed=True)
    european.write(processes.folder / "south.csv.gz", ["Y", "WIND", "U"], south[:, ::-1])
    saved(processes.folder / "run.toml", 'lags = "1:3"\ntarget_lags = 2\nalpha = 9\nmissing = -200\n')
    estimate = processes.run_sources(
        ["north.csv", "south.csv.gz"], "--config", "run.toml", "--alpha", 0.05, mpi=launcher
    )

    lagged = [lagged_by_hand(table, (1, 3), 2) for table in tables]
    whole = [table[np.isfinite(table).all(axis=1)] for table in lagged[:2]]
    assert_is_lasso(estimate, [(table[:, :-1], table[:, -1]) for table in whole], 0.05)
    assert estimate["features"] == [
        *(f"{name}[-{lag}]" for name in ("u", "Wind") for lag in (1, 2, 3)),
        "y[-1]",
        "y[-2]",
    ]
    assert [sensor["skipped"] for sensor in estimate["sensors"]] == [9, 9]

    european.write(processes.folder / "new.csv", ["Y", "wind", "u"], new[:, ::-1])
    ended = processes.start("predict", "results", "new.csv", "--out", "results/new.csv").end(0)
    values = values_of(estimate)
    used = np.flatnonzero(values[:-1])
    expected = lagged[2][:, used] @ values[used] + values[-1]
    assert_allclose([float(row["prediction"] or "nan") for row in processes.table("new.csv")], expected)
    assert f"root mean square error {np.sqrt(np.nanmean((expected - new[:, 2]) ** 2)):.6g}" in ended.err

    saved(processes.folder / "new.csv", "u,wind\n1,2\n")
    processes.start("predict", "results", "new.csv").end().refused('new.csv has no column "y"')


def test_a_users_own_files_are_replaced_only_when_asked(processes):
    saved(processes.folder / "north.csv", GOOD)
    precious = saved(processes.folder / "report.html", "<p>mine")
    processes.start("run", "north.csv", "--out", ".").end().refused("report.html exists", "--overwrite")
    processes.run_sources(["north.csv"])
    predict = ["predict", "results", "north.csv", "--out", precious]
    processes.start(*predict).end().refused("holds no predictions", "--overwrite")
    assert precious.read_text() == "<p>mine"
    assert "y had a deviation of 1\n" in processes.start(*predict, "--overwrite").end(0).err
    processes.start(*predict).end(0)
    assert precious.read_text().startswith("row,prediction\n")


def test_predict_answers_each_live_row_and_needs_no_target(processes):
    X, y = sparse_data(60, 2, complex_=True)
    values = values_of(processes.run_sources(processes.write_sources([(X, y)]), "--alpha", 0.01))
    with subprocess.Popen(
        [*DISTSPARSE, "predict", "results", "-"], cwd=processes.folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
        text=True, bufsize=1,
    ) as predictor:  # fmt: skip
        predictor.stdin.write("x2,x1\n")
        for k in (1, 2):
            predictor.stdin.write(f"0,{k}+1i\n")
            assert k > 1 or predictor.stdout.readline() == "row,prediction\n"
            row, prediction = predictor.stdout.readline().split(",")
            assert (int(row), complex(prediction)) == (k, pytest.approx((k + 1j) * values[0] + values[-1]))
    assert predictor.returncode == 0


def lines_of(X, y):
    return [",".join(map(repr, row)).encode() + b"\n" for row in np.column_stack([X, y]).tolist()]


def writer_of(path):
    def opened():
        with contextlib.suppress(OSError):  # until the sensor has opened its end
            return os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb", buffering=0)

    return wait_for(opened)


@on_each_launcher("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_a_quiet_pipe_stalls_nobody_and_is_not_taken_for_dead(processes, launcher, flags):
    parts = split(*sparse_data(40, 2), (20, 20))
    busy_lines, quiet_lines = (lines_of(*part) for part in parts)
    for name in ("busy", "quiet"):
        os.mkfifo(processes.folder / name)
    job = processes.start_sources(
        ["busy", "quiet"], "--alpha", 0.1, "--wait", 0.1, "--timeout", 2, *flags, mpi=launcher
    )

    def learned(*rows):
        return processes.wait_for_estimate(lambda now: tuple(sensor["rows"] for sensor in now["sensors"]) == rows)

    with writer_of(processes.folder / "busy") as busy:
        busy.write(b"x1,x2,y\n")
        for k in range(2):  # while the other pipe has no writer yet
            busy.write(busy_lines[k])
            learned(k + 1, 0)
        with writer_of(processes.folder / "quiet") as quiet:
            quiet.write(b"x1,x2,y\n" + quiet_lines[0])
            learned(2, 1)
            with pytest.raises(subprocess.TimeoutExpired):  # silence for longer than --timeout
                job.popen.wait(3)
            busy.write(b"".join(busy_lines[2:]))
            assert {sensor["status"] for sensor in learned(20, 1)["sensors"]} == {"running"}
            quiet.write(b"".join(quiet_lines[1:]))
    job.end(0)
    assert_is_lasso(processes.estimate(), parts, 0.1)


def test_standard_input_beside_a_file(processes):
    parts = split(*sparse_data(33, 2), (30, 3))
    sources = [*processes.write_sources(parts[:1]), "-"]
    job = processes.start_sources(sources, "--alpha", 0.1, "--wait", 0.1, stdin=subprocess.PIPE)
    processes.wait_for_estimate(lambda now: now["rows"] == 30)
    with job.popen.stdin as pipe:
        pipe.write(b"x1,x2,y\n")
        for count, line in enumerate(lines_of(*parts[1]), 31):
            pipe.write(line)
            pipe.flush()
            processes.wait_for_estimate(lambda now, count=count: now["rows"] == count)
    job.end(0)
    assert_is_lasso(processes.estimate(), parts, 0.1)


def test_bad_live_input_ends_the_job_while_its_pipes_are_open(processes, launcher):
    for name in ("north", "south"):
        os.mkfifo(processes.folder / name)
    job = processes.start_sources(["north", "south"], "--wait", 0.1, mpi=launcher)
    with writer_of(processes.folder / "north") as north, writer_of(processes.folder / "south") as south:
        north.write(GOOD.encode())
        processes.wait_for_estimate(lambda now: now["rows"] == 2)
        south.write(b"temp,y\n1,2\n")
        job.end(limit=SECONDS).refused('south has no column "wind"')
