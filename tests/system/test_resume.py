"""Checkpoints, signals, full disks and --resume."""

import os
import signal
import subprocess
import sys

import pytest
from cases import on_each_launcher
from cluster import distinct_parts
from numpy.testing import assert_allclose
from processes import assert_is_lasso, values_of, wait_for, write_csv

from distsparse import OnlineLasso

PARTS = distinct_parts(2, 200)
SLOWLY = ["--pace", 25, "--checkpoint-every", 0.05]
# Unpolished and with two sweeps an instant, the end depends on every step of the way.
EXACT_COURSE = ["--alpha", 0.1, "--max-sweeps", 2, "--no-polish", "--forgetting", 0.995]

KILLED_WHILE_WRITING = """
import os, signal
from distsparse.cli.main import main
from distsparse.solvers import archive

write, written = archive._write_array, []

def write_or_die(member, array):
    written.append(1)
    if len(written) == 100:
        os.kill(os.getpid(), signal.SIGKILL)
    write(member, array)

archive._write_array = write_or_die
main()
"""


@pytest.fixture
def sources(processes):
    return processes.write_sources(PARTS)


def checkpoints(processes, sensor=""):
    return sorted((processes.folder / "results" / "checkpoint").glob(f"{sensor}*.npz"))


def interrupt(processes, sources, *flags, mpi=None, number=signal.SIGINT):
    run = processes.start_sources(sources, *SLOWLY, *flags, mpi=mpi)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 20)
    run.family()
    os.killpg(run.popen.pid, number)  # as a terminal or a service manager does
    ended = run.end(limit=20)
    wait_for(lambda: not run.family(), limit=5)
    return ended


def assert_ends_as_if_uninterrupted(processes, sources, flags, mpi=None):
    before = processes.estimate()["sensors"][0]["bytes_sent"]
    resumed = processes.run_sources(sources, *flags, "--resume", mpi=mpi)
    assert resumed["sensors"][0]["bytes_sent"] >= before
    whole = processes.run_sources(sources, *flags, mpi=mpi, out="whole")
    assert_allclose(values_of(resumed), values_of(whole), rtol=0, atol=1e-12)
    assert [resumed[name] for name in ("rows", "instants", "sweeps")] == [400, 200, whole["sweeps"]]
    instants = [int(line["instant"]) for line in processes.table("coefficients.csv")]
    assert instants == sorted(set(instants))


@on_each_launcher(
    ("solver", "victim"),
    [
        ("parallel", "sensor"),
        ("parallel", "coordinator"),
        ("dista", "sensor"),
        ("douglas-rachford", "all"),
        ("coordinate", "sensor"),
    ],
)
def test_a_killed_run_resumes_to_the_same_end(processes, sources, launcher, solver, victim):
    flags = [*EXACT_COURSE, "--solver", solver]
    run = processes.start_sources(sources, *flags, *SLOWLY, "--timeout", 2, mpi=launcher)
    sensors = [sensor["pid"] for sensor in processes.wait_for_estimate(lambda e: e["instants"] > 20)["sensors"]]
    others = [member.pid for member in run.family() if member.pid not in sensors and "python" in member.name()]
    for pid in {"sensor": sensors[1:], "coordinator": others, "all": sensors + others}[victim]:
        os.kill(pid, signal.SIGKILL)
    assert run.end(limit=15).status != 0
    wait_for(lambda: not run.family(), limit=10)
    assert checkpoints(processes)
    assert_ends_as_if_uninterrupted(processes, sources, flags, launcher)


def test_a_kill_in_the_middle_of_a_write(processes, sources, mpi):
    ranks = [*mpi.command, "-n", 3, sys.executable, "-c", KILLED_WHILE_WRITING]
    assert processes.start_command(*ranks, "run", *sources, *EXACT_COURSE, "--checkpoint-every", 0).end().status
    assert list((processes.folder / "results" / "checkpoint").glob(".*unfinished"))
    assert_ends_as_if_uninterrupted(processes, sources, EXACT_COURSE, mpi)
    assert not list((processes.folder / "results" / "checkpoint").glob(".*"))


@on_each_launcher("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_leaves_results_a_checkpoint_and_no_process(processes, sources, launcher, number):
    ended = interrupt(processes, sources, "--alpha", 0.1, "--checkpoint-every", 1000, mpi=launcher, number=number)
    estimate = processes.estimate()
    assert "--resume" in ended.err
    assert (estimate["state"], estimate["finished"]) == ("interrupted", False)
    assert "interrupted" in (processes.folder / "results" / "report.html").read_text()
    for path in checkpoints(processes, "s1") + checkpoints(processes, "s2"):
        assert OnlineLasso.load(path).n_instants_ >= estimate["instants"] > 20
    assert len(checkpoints(processes)) == 2
    # On the other transport, which a checkpoint does not depend on.
    assert_is_lasso(processes.run_sources(sources, "--alpha", 0.1, "--resume"), PARTS, 0.1)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(processes, sources):
    interrupt(processes, sources, *EXACT_COURSE)
    newest = checkpoints(processes, "s2")[-1]
    data = bytearray(newest.read_bytes())
    data[data.index(b"moments.gradient.npy") + 200] ^= 1
    newest.write_bytes(data)
    (processes.folder / "results" / "checkpoint" / "run.json").write_text("{")
    assert_ends_as_if_uninterrupted(processes, sources, EXACT_COURSE)
    assert any(f"{newest.name} is damaged" in note["text"] for note in processes.estimate()["notes"])


def test_changes_are_refused_by_name_and_cost_nothing(processes, sources):
    interrupt(processes, sources, "--alpha", 0.1)
    before = {path: path.read_bytes() for path in (processes.folder / "results").rglob("*.*")}

    def resume(*flags, sources=sources):
        return processes.start_sources(sources, "--alpha", 0.1, "--resume", *flags).end()

    processes.start_sources(sources).end().refused("earlier run", "--resume", "--overwrite")
    resume("--alpha", 0.2, "--fusion", "--no-intercept").refused("fusion was off, and is now on", "centred")
    resume("--target-lags", 1).refused("y[-1] would be new", "another --out", "--overwrite in place of --resume")
    resume(sources=sources[:1]).refused("s2 is missing", "another --out", "--overwrite in place of --resume")
    X, y = PARTS[1]
    write_csv(processes.folder / "s2.csv", X, y + (y == y[20]))
    resume().refused("s2.csv has changed")
    assert before == {path: path.read_bytes() for path in (processes.folder / "results").rglob("*.*")}

    write_csv(processes.folder / "s2.csv", X[:, ::-1], y, [f"X{k}" for k in range(6, 0, -1)])  # the same, re-saved
    assert_is_lasso(processes.run_sources(sources, "--alpha", 0.1, "--resume"), PARTS, 0.1)


@pytest.mark.parametrize("flags", [[], ["--fusion"]], ids=str)
def test_a_finished_run_goes_on_with_appended_rows(processes, flags):
    sources = processes.write_sources([(X[:120], y[:120]) for X, y in PARTS])
    processes.run_sources(sources, "--alpha", 0.1, "--resume", *flags)
    processes.write_sources(PARTS)
    assert_is_lasso(processes.run_sources(sources, "--alpha", 0.1, "--resume", *flags), PARTS, 0.1)


def test_a_pipe_goes_on_with_what_its_writer_sends_next(processes, sources):
    header, *lines = (processes.folder / "s1.csv").read_bytes().splitlines(keepends=True)
    flags = ["--alpha", 0.1, "--checkpoint-every", 0, "--resume"]
    first = processes.start_sources(["-"], *flags, stdin=subprocess.PIPE)
    first.popen.stdin.write(b"".join([header, *lines[:120]]))
    first.popen.stdin.flush()
    wait_for(lambda: any(path.stem.endswith("120") for path in checkpoints(processes)))
    first.kill_family()

    metrics = processes.folder / "results" / "metrics.csv"
    metrics.write_bytes(resaved := metrics.read_bytes().replace(b"\n", b"\r\n"))
    second = processes.start_sources(["-"], *flags, stdin=subprocess.PIPE)
    second.popen.communicate(b"".join([header, *lines[120:]]), timeout=60)
    assert_is_lasso(processes.estimate(), PARTS[:1], 0.1)
    assert metrics.with_suffix(".1.csv").read_bytes() == resaved


def test_two_runs_cannot_share_a_folder(processes, sources):
    processes.start_sources(sources, "--pace", 5)
    processes.wait_for_estimate(lambda estimate: estimate["instants"])
    processes.start_sources(sources, "--overwrite").end().refused("another run is writing")


@pytest.mark.parametrize(("kilobytes", "file"), [(8, "npz"), (16, "csv")])
def test_a_full_disk_gives_a_clear_error_and_keeps_the_last_good_files(processes, sources, kilobytes, file):
    # A limit on file size makes writes fail as a full disk does. Both limits leave room for estimate.json.
    every = 0 if file == "npz" else 1000
    flags = f"{' '.join(sources)} --alpha 0.1 --report-every 1 --quiet --checkpoint-every {every}"
    ended = processes.start_shell(f"ulimit -f {kilobytes}; distsparse run {flags}").end(1)
    assert ended.err.count("cannot write") == 1
    assert f".{file}: File too large" in ended.err
    assert processes.estimate()["state"] == "failed"
    assert all(None not in line.values() for line in processes.table("metrics.csv"))
    assert not list((processes.folder / "results").rglob("*unfinished"))
    assert_is_lasso(processes.run_sources(sources, "--alpha", 0.1, "--resume"), PARTS, 0.1)
