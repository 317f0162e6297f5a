"""Whole runs on loggers' files: each warning's flag, pasted, gives the lasso of the true rows."""

import os
import shlex

import numpy as np
import pytest
from cases import on_each_launcher
from numpy.testing import assert_allclose
from processes import assert_is_lasso, wait_for
from reference import sparse_data
from tables import saved

ALPHA = 0.01
FLAGS = ["--target", "y", "--alpha", ALPHA, "--overwrite"]
X, Y = (part.round(4) for part in sparse_data(3000, 2, seed=0))


def lines(template, X=X, y=Y):
    """{a}, {b} and {y} stand for the values, {k} for a count, and {t} for a time stamp."""
    stamps = np.datetime64("2025-03-04T10:00") + np.arange(len(y))
    return [template.format(a=a, b=b, y=y[k], k=k, t=stamps[k]) + "\n" for k, (a, b) in enumerate(X)]


def pasted(text, start):
    """The flags at the end of the one warning that starts so."""
    (warning,) = (line for line in text.splitlines() if line.startswith(f"warning: {start}"))
    return shlex.split(warning.rpartition("pass ")[2])


@on_each_launcher("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_a_gap_code_late_in_one_source(processes, launcher, flags):
    spoiled = X.copy()
    spoiled[2990:2994, 1] = -7999
    saved(processes.folder / "north.csv", "a,b,y\n" + "".join(lines("{a},{b},{y}")))
    saved(processes.folder / "south.csv", "a,b,y\n" + "".join(lines("{a},{b},{y}", spoiled)))
    sources = ["north.csv", "south.csv"]

    ended = processes.start_sources(sources, *FLAGS, *flags, mpi=launcher).end(0)
    claim = "-7999 lies far from the rest of b, in 4 cells (first at south.csv, line 2992)"
    assert f"Doubtful: {claim}" in ended.out
    assert f'<li class="doubtful">Doubtful: {claim}' in (processes.folder / "results" / "report.html").read_text()
    assert_is_lasso(processes.estimate(), [(X, Y), (spoiled, Y)], ALPHA)  # no row was dropped on a guess

    ended = processes.start_sources(sources, *FLAGS, *flags, *pasted(ended.err, claim), mpi=launcher).end(0)
    kept = spoiled[:, 1] != -7999
    assert_is_lasso(processes.estimate(), [(X, Y), (X[kept], Y[kept])], ALPHA)
    assert (processes.estimate()["doubts"], "warning" in ended.err) == ([], False)


def test_a_logger_table_with_a_counter_and_empty_columns(processes):
    head = '"TOA5","shed"\n"TIMESTAMP","RECORD","a","b","spare","rare","y"\n"TS","RN","V","V","","","kPa"\n'
    rows = lines('"{t}",{k},{a},{b},"NAN","NAN",{y}')
    rows[-5:] = [row.replace('"NAN","NAN"', f'"NAN",{k}.5') for k, row in enumerate(rows[-5:])]
    for name in ("north.dat", "south.dat"):
        saved(processes.folder / name, head + "".join(rows))
    ended = processes.start_sources(["north.dat", "south.dat"], *FLAGS).end(0)
    assert 'left out as text: TIMESTAMP (such as "2025-03-04T10:00")' in ended.err
    assert "left out as empty: spare" in ended.err
    assert pasted(ended.err, "RECORD looks like a row number") == ["--ignore", "RECORD"]
    assert pasted(ended.err, "Most rows of north.dat, south.dat are skipped") == ["--ignore", "rare"]

    ended = processes.start_sources(["north.dat", "south.dat"], *FLAGS, "--ignore", "rare").end(0)
    flags = pasted(ended.err, "RECORD looks")
    assert_is_lasso(processes.run_sources(["north.dat", "south.dat"], *FLAGS, *flags), [(X, Y), (X, Y)], ALPHA)


def test_a_pipe_is_warned_of_while_it_runs_and_the_doubt_outlasts_a_resume(processes):
    os.mkfifo(pipe := processes.folder / "feed")
    job = processes.start_sources(["feed"], *FLAGS[:-1])
    with pipe.open("w") as writer:
        rows = lines("{a},{b},,{y}")[:40]
        print("a,b,spare,y\n", *rows, "9.9e37,1,,1\n", sep="", end="", file=writer, flush=True)
        wait_for(lambda: "--ignore spare" in job.err and "--missing 9.9e+37" in job.err, explain=lambda: job.err)
        print("1,2,3,4", file=writer)
    job.end(0)
    job = processes.start_sources(["feed"], *FLAGS[:-1], "--resume")
    pipe.write_text("a,b,spare,y\n" + "".join(lines("{a},{b},{a},{y}")[:40]))
    assert "Doubtful: 9.9e+37 lies far from the rest of a, in 1 cell (first at feed, line 42)" in job.end(0).out


def test_a_column_that_fills_later_stays_out_of_a_resumed_run(processes):
    path = saved(processes.folder / "north.csv", "a,b,spare,y\n" + "".join(lines("{a},{b},,{y}")[:100]))
    processes.run_sources([path], *FLAGS)
    with path.open("a") as file:
        file.writelines(lines("{a},{b},1,{y}")[100:])
    assert_is_lasso(processes.run_sources([path], *FLAGS[:-1], "--resume"), [(X, Y)], ALPHA)


@pytest.mark.parametrize(("flags", "warns"), [(["--lags", "0:2"], True), (["--forgetting", 0.99], True), ([], False)])
def test_newest_first_matters_to_lags_and_forgetting(processes, flags, warns):
    saved(processes.folder / "feed.csv", "time,a,b,y\n" + "".join(lines("{t},{a},{b},{y}")[::-1]))
    ended = processes.start_sources(["feed.csv"], *FLAGS, "--features", "a,b", *flags).end(0)
    assert ("warning: The newest row comes first in feed.csv, by column time" in ended.err) == warns


def test_a_code_for_a_column_that_there_is_not(processes):
    saved(processes.folder / "north.csv", "a,b,y\n" + "".join(lines("{a},{b},{y}")))
    ended = processes.start_sources(["north.csv"], *FLAGS, "--missing", "c=99", "--missing", "B=99").end(0)
    assert [line[:38] for line in ended.err.splitlines() if "warning" in line] == [
        "warning: --missing c=99 names no colum"
    ]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("a,b,y\nleft,right,both\n" + "".join(lines("{a},{b},{y}")), ["--header", 1]),
        ("a:b:y\n" + "".join(lines("{a}:{b}:{y}")), ["--delimiter", ":"]),
        ("a,b,y,Coupler\n" + "".join(lines("{a},{b},{y}")), ["--ignore", "Coupler"]),
        ("a;b;y\n" + "".join(lines("{a};{b};{y}")).replace(".", ","), ["--decimal", ","]),
    ],
    ids=["header", "delimiter", "ignore", "decimal"],
)
def test_predict_reads_the_file_that_the_run_read_and_a_plain_one(processes, text, flags):
    estimate = processes.run_sources([saved(processes.folder / "odd.csv", text)], *FLAGS, *flags)
    saved(processes.folder / "plain.csv", "a,b\n" + "".join(lines("{a},{b}")))
    for name in ("odd.csv", "plain.csv"):
        printed = processes.start("predict", "results", name).end(0).out
        predictions = np.loadtxt(printed.splitlines(), delimiter=",", skiprows=1)[:, 1]
        assert_allclose(predictions, X @ estimate["coef"] + estimate["intercept"], atol=1e-9)


def test_predict_warns_of_a_gap_code(processes):
    text = "a,b,y\n" + "".join(lines("{a},{b},{y}"))
    processes.run_sources([saved(processes.folder / "north.csv", text)], *FLAGS)
    saved(processes.folder / "new.csv", text + "1,-9999,1\n")
    assert pasted(processes.start("predict", "results", "new.csv").end(0).err, "-9999") == ["--missing", "-9999"]


def test_a_dead_instrument_is_seen_beside_the_other_sensors(processes):
    saved(processes.folder / "north.csv", "a,b,height,y\n" + "".join(lines("{a},{b},12,{y}")))
    saved(processes.folder / "south.csv", "a,b,height,y\n" + "".join(lines("{a},-127,2500,{y}")))
    ended = processes.start_sources(["north.csv", "south.csv"], *FLAGS, "--standardize").end(0)
    assert pasted(ended.err, "-127 is the only value of b, at south") == ["--missing", "b=-127"]
    assert len(processes.estimate()["doubts"]) == 1
