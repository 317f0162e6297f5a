"""What is special to MPI: the estimator across ranks, and launchers."""

import os
import signal
import sys

import pytest
from cases import slow_case
from cluster import ALPHA, distinct_parts
from processes import DISTSPARSE, ROOT, Mpi, assert_is_lasso, split, wait_for
from reference import sparse_data

PARTS = distinct_parts(2, 600)
SLOWLY = ["--alpha", ALPHA, "--pace", 4]


@pytest.mark.parametrize(
    ("name", "size"), [slow_case("mpich", 1), slow_case("openmpi", 2), ("mpich", 3), slow_case("mpich", 5)]
)
def test_the_estimator_across_ranks(processes, name, size):
    mpi = Mpi.find(name)
    # Through mpi4py's runner and with -x, so that one rank's failure ends them all.
    suite = [sys.executable, "-m", "mpi4py", "-m", "pytest", "--with-mpi", "-xq", "-p", "no:cacheprovider"]
    # Ranks that clear away old temporary folders at once trip over each other, so they get none to clear.
    suite += ["-o", f"tmp_path_retention_count={size}"]
    # Each rank would spend a second on loading the plugins that these tests do not need.
    suite += ["--disable-plugin-autoload", "-p", "pytest_mpi", "-p", "pytest_timeout"]
    environment = {**mpi.environment, "PYTEST_DEBUG_TEMPROOT": str(processes.folder)}
    process = processes.start_command(
        *mpi.command, "-n", size, *suite, ROOT / "tests/system/ranks", environment=environment
    )
    assert process.end(0, limit=240).out.count(" passed") == size


def test_the_wrong_number_of_ranks(processes, each_mpi):
    processes.start("run", "a.csv", "b.csv", "c.csv", mpi=each_mpi, ranks=3).end().refused("3 sources", "-n 4")


def test_a_usage_error_is_printed_once(processes, mpi):
    processes.start("run", "a.csv", "b.csv", "--alpah", "1", mpi=mpi, ranks=3).end().refused("--alpah", "--alpha")


def test_standard_input_is_refused(processes, mpi):
    processes.start("run", "-", mpi=mpi, ranks=2).end().refused("named pipe")


@pytest.mark.parametrize(("launcher", "library"), [("mpich", "openmpi"), ("openmpi", "mpich")])
def test_a_launcher_from_another_mpi(processes, launcher, library):
    mixed = Mpi(Mpi.find(launcher).command, Mpi.find(library).environment)
    processes.start("run", "a.csv", "b.csv", mpi=mixed, ranks=3).end().refused("launcher", "MPICH", "Open MPI")
    assert not (processes.folder / "results").exists()


def other_launcher(name):
    """With the library that goes with it. None of these tells a rank the job's size."""
    mpich, open_mpi = Mpi.find("mpich"), Mpi.find("openmpi")
    if name == "prterun":
        flags = ["--allow-run-as-root", "--map-by", ":oversubscribe", "--bind-to", "none"]
        return Mpi([open_mpi.command[0].with_name("prterun"), *flags], open_mpi.environment)
    return Mpi([*mpich.command, "-pmi-port"], {})


@pytest.mark.parametrize("name", ["pmi-port", slow_case("prterun")])
def test_a_launcher_that_gives_only_the_rank(processes, name):
    mpi, sources = other_launcher(name), processes.write_sources(PARTS)
    estimate = processes.run_sources(sources, "--alpha", ALPHA, mpi=mpi)
    assert estimate["transport"] == "mpi"
    assert_is_lasso(estimate, PARTS, ALPHA)
    mixed = Mpi(mpi.command, Mpi.find("mpich" if mpi.is_open_mpi else "openmpi").environment)
    processes.start_sources(sources, "--transport", "mpi", mpi=mixed).end().refused("cannot find each other")


def test_a_rank_of_pals_starts_no_run_of_its_own(processes):
    """There is no PALS here, so MPI finds no other rank. What counts is that only rank 0 speaks, and nothing runs."""
    sources = processes.write_sources(PARTS)
    processes.start_sources(sources, environment={"PALS_RANKID": "0"}).end().refused("only one rank", "PALS")
    assert not processes.start_sources(sources, "--transport", "mpi", environment={"PALS_RANKID": "1"}).end(0).err
    assert not (processes.folder / "results").exists()


def test_a_launcher_that_is_not_recognised_is_started_only_once(processes, mpi):
    (launcher := processes.folder / "mpiexec").write_text('#!/bin/sh\necho >>started\nshift 2\nexec "$@"\n')
    launcher.chmod(0o755)
    # Hide the wheel's launcher, in each process, so that the one on the path is taken.
    hiding = "import distsparse.nodes.launch.launcher as module; module.own_launcher = lambda: None"
    (processes.folder / "sitecustomize.py").write_text(hiding)
    environment = {"PYTHONPATH": str(processes.folder), "PATH": f"{processes.folder}{os.pathsep}{os.environ['PATH']}"}
    ended = processes.start("run", "a.csv", "--transport", "mpi", environment=environment).end()
    ended.refused(str(launcher), "without telling it its rank")
    assert (processes.folder / "started").read_text() == "\n"


def saved_instants(processes):
    """For each sensor, those of its checkpoints on disk."""
    folder = processes.folder / "results" / "checkpoint"
    return [{int(path.name.split(".")[3]) for path in folder.glob(f"{name}.*[0-9].npz")} for name in ("s1", "s2")]


@pytest.mark.parametrize("way", ["SIGUSR1 to mpirun", slow_case("Ctrl-C to --transport mpi")])
def test_open_mpi_stops_with_a_checkpoint_that_takes_seconds(processes, way):
    mpi, sources = Mpi.find("openmpi"), processes.write_sources(PARTS)
    slow_disk = "import time, distsparse.base.files as files; files.sync_file = lambda stream: time.sleep(1)"
    (processes.folder / "sitecustomize.py").write_text(slow_disk)
    environment = {**mpi.environment, "PYTHONPATH": str(processes.folder)}
    flags = [*SLOWLY, "--checkpoint-every", 1000, "--timeout", 60, "--transport", "mpi"]
    job = processes.start_sources(sources, *flags, mpi=mpi if "mpirun" in way else None, environment=environment)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 2, limit=120)
    assert ("send the launcher SIGUSR1" in job.err) == ("mpirun" in way)
    job.family()
    os.killpg(job.popen.pid, signal.SIGUSR1 if "mpirun" in way else signal.SIGINT)
    ended, estimate = job.end(1), processes.estimate()
    assert f"interrupted at instant {estimate['instants']}; run it again with --resume to go on\n" in ended.err
    assert saved_instants(processes) == [{estimate["instants"]}] * 2
    assert "interrupted" in (processes.folder / "results" / "report.html").read_text()
    wait_for(lambda: not job.family())
    assert_is_lasso(processes.run_sources(sources, "--alpha", ALPHA, "--resume"), PARTS, ALPHA)


@pytest.mark.parametrize("flags", [[], slow_case(["--fusion"])], ids=["network", "fusion"])
def test_a_stopped_run_names_the_checkpoint_that_is_on_disk(processes, mpi, flags):
    sources = processes.write_sources(PARTS)

    def stopped(beyond, *more):
        job = processes.start_sources(sources, *SLOWLY, *flags, "--resume", "--timeout", 60, *more, mpi=mpi)
        processes.wait_for_estimate(lambda estimate: estimate["instants"] > beyond + 1)
        job.signal(signal.SIGTERM)
        return job.end().err, processes.estimate()

    said, estimate = stopped(0, "--no-checkpoint")
    assert "it kept no checkpoint" in said
    said, estimate = stopped(estimate["instants"])
    saved = estimate["instants"]
    assert list((processes.folder / "results" / "checkpoint").glob(f"*.{saved:012d}.npz"))
    assert said.count("--resume to go on\n") == 1
    said, estimate = stopped(saved, "--no-checkpoint")
    assert estimate["instants"] > estimate["checkpoint_instant"] == saved
    for text in (said, (processes.folder / "results" / "report.html").read_text()):
        assert f"go on from the checkpoint of instant {saved}" in text


def test_sigterm_to_all_processes_of_a_zeromq_run_names_their_checkpoint(processes):
    job = processes.start_sources(processes.write_sources(PARTS), *SLOWLY, "--checkpoint-every", 1000)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 2)
    job.family()
    os.killpg(job.popen.pid, signal.SIGTERM)  # as timeout and systemd do
    assert "--resume to go on" in job.end(1).err
    assert processes.estimate()["checkpoint_instant"] in set.union(*saved_instants(processes))


def test_a_frozen_rank_is_named_and_waited_for_until_ctrl_c(processes, mpi):
    sources = processes.write_sources(PARTS)
    job = processes.start_sources(sources, *SLOWLY, "--timeout", 3, "--checkpoint-every", 0.5, mpi=mpi)
    sensor = processes.wait_for_estimate(lambda estimate: estimate["checkpoint_instant"])["sensors"][1]
    named = f"rank 2 (s2) on {sensor['host']} for 3 s"
    job.family()
    os.kill(sensor["pid"], signal.SIGSTOP)
    job.wait_until_it_says(named)
    stalled = processes.wait_for_estimate(lambda estimate: any(named in note["text"] for note in estimate["notes"]))
    os.kill(sensor["pid"], signal.SIGCONT)
    job.wait_until_it_says(f"rank 2 (s2) on {sensor['host']} again")
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > stalled["instants"])

    times = job.err.count(named)
    os.kill(sensor["pid"], signal.SIGSTOP)
    job.wait_until_it_says(named, times + 1)
    job.signal(signal.SIGINT)
    assert "--resume" in job.end().err
    wait_for(lambda: not job.family())
    assert processes.estimate()["checkpoint_instant"] in set.intersection(*saved_instants(processes))
    assert_is_lasso(processes.run_sources(sources, "--alpha", ALPHA, "--resume", mpi=mpi), PARTS, ALPHA)


@pytest.mark.slow
def test_the_others_end_a_job_whose_coordinator_is_frozen(processes, each_mpi):
    sources = processes.write_sources(PARTS)
    job = processes.start_sources(sources, *SLOWLY, "--timeout", 3, "--abort-after", "10s", mpi=each_mpi)
    sensors = [sensor["pid"] for sensor in processes.wait_for_estimate(lambda e: e["instants"], limit=120)["sensors"]]
    (coordinator,) = (rank for rank in job.family() if rank.pid not in sensors and "python" in rank.name())
    coordinator.suspend()
    ended = job.end()
    assert ended.status != 0
    assert "no answer from rank 0 (the coordinator)" in ended.err
    assert ended.err.count("aborting the job; run it again with --resume") == 1, ended.err
    wait_for(lambda: not job.family())
    assert_is_lasso(processes.run_sources(sources, "--alpha", ALPHA, "--resume"), PARTS, ALPHA)


@pytest.mark.slow
def test_a_rank_that_is_only_busy_is_not_taken_for_frozen(processes, mpi):
    (processes.folder / "sitecustomize.py").write_text(
        "import time, distsparse.base.files as files\n"
        "def sync_file(stream):\n"
        "    until = time.monotonic() + 12 * ('.s2.' in stream.name)\n"
        "    while time.monotonic() < until: time.sleep(0.001)\n"
        "files.sync_file = sync_file\n"
    )
    flags = ["--alpha", ALPHA, "--timeout", 8, "--abort-after", "8s", "--checkpoint-every", 1000]
    job = processes.start_sources(
        processes.write_sources(PARTS), *flags, mpi=mpi, environment={"PYTHONPATH": str(processes.folder)}
    )
    assert "no answer" not in job.end(0).err
    assert processes.estimate()["seconds"] > 12


def test_a_missing_file_is_not_taken_for_another_sensors(processes, launcher):
    processes.write_sources(PARTS)
    (processes.folder / "s2.csv").rename(processes.folder / "north.csv")
    assert "did you mean" not in processes.start_sources(["s1.csv", "s2.csv"], mpi=launcher).end(2).err
    processes.start_sources(["s1.csv", "nort.csv"], mpi=launcher).end().refused("did you mean north.csv?")


def test_transport_mpi_starts_its_own_launcher(processes, mpi):
    parts = split(*sparse_data(60, 4), [30, 30])
    estimate = processes.run_sources(processes.write_sources(parts), "--alpha", 0.1, "--transport", "mpi")
    assert estimate["transport"] == "mpi"
    assert_is_lasso(estimate, parts, 0.1)


@pytest.mark.parametrize(
    ("flags", "transport"),
    [
        ("--transport ZMQ", "zmq"),
        slow_case("--transport=Zmq", "zmq"),
        ("--transport zmq --transport MPI", "mpi"),
        ("--missing --transport=zmq", "mpi"),
    ],
)
def test_under_a_launcher_the_transport_is_read_as_the_command_reads_it(processes, mpi, flags, transport):
    parts = split(*sparse_data(60, 4), [30, 30])
    estimate = processes.run_sources(processes.write_sources(parts), "--alpha", 0.1, *flags.split(), mpi=mpi)
    assert estimate["transport"] == transport
    assert_is_lasso(estimate, parts, 0.1)


def test_a_plain_install_needs_no_mpi(processes):
    (processes.folder / "mpi4py.py").write_text("raise ImportError('No module named mpi4py')")
    without = {"PYTHONPATH": str(processes.folder)}
    assert "4 of 40 columns" in processes.start_command(*DISTSPARSE, "demo", environment=without).end(0).out
    processes.start("demo", "--transport", "mpi", environment=without).end().refused("MPI cannot be loaded", "[mpich]")
