"""Real processes on a small tmpfs, in a mount namespace of the test's own."""

import contextlib
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import pytest
from broker import Broker, messages_of
from cases import slow_case
from cluster import ALPHA, Cluster, distinct_parts
from processes import assert_is_lasso, assert_is_near_lasso, needs, wait_for


class SmallDisk:
    """The folder ``disk`` has 1 MB for the processes that are started with ``prefix``."""

    def __init__(self, processes):
        needs(hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("nsenter"), "root for a mount namespace")
        (path := processes.folder / "disk").mkdir()
        script = "mount -t tmpfs -o size=1m tmpfs disk && echo mounted >&2 && exec sleep 600"
        holder = processes.start_command("unshare", "--mount", "sh", "-c", script)
        holder.wait_until_it_says("mounted")
        self.prefix = ["nsenter", f"--target={holder.popen.pid}", "--mount", "--wd"]
        self.path = Path(f"/proc/{holder.popen.pid}/root{path.resolve()}")

    def fill(self):
        with contextlib.suppress(OSError), (self.path / "filler").open("ab", buffering=0) as stream:
            while True:
                stream.write(bytes(4096))

    def free(self):
        (self.path / "filler").unlink()


@pytest.fixture
def disk(processes):
    return SmallDisk(processes)


def lines_of(processes, name):
    return (processes.folder / name).read_bytes().splitlines(keepends=True)


def write(process, lines):
    process.popen.stdin.write(b"".join(lines))
    process.popen.stdin.flush()


def sensor_of(estimate, number):
    return estimate["sensors"][number - 1]


@pytest.mark.parametrize("flags", [[], slow_case(["--fusion"])], ids=["links", "fusion"])
def test_the_others_go_on_while_a_sensors_disk_is_full_and_it_catches_up_by_itself(processes, disk, flags):
    cluster = Cluster(processes, sensors=2, rows=400)
    cluster.start_coordinator("--checkpoint-every", 0.2, "--wait", 0.05, *flags, pace=1000)
    own = {1: ([], []), 2: (["--checkpoint-dir", "disk"], disk.prefix)}
    sensors = {
        k: processes.start(
            "sensor", "-", "--name", f"s{k}", "--connect", cluster.address, *more, prefix=prefix, stdin=subprocess.PIPE
        )
        for k, (more, prefix) in own.items()
    }
    lines = {k: lines_of(processes, f"s{k}.csv") for k in sensors}
    for k, sensor in sensors.items():
        write(sensor, lines[k][:21])
    processes.wait_for_rows(40)

    disk.fill()
    for k, sensor in sensors.items():
        write(sensor, lines[k][21:])
    processes.wait_for_estimate(lambda now: sensor_of(now, 1)["rows"] == 400 and not sensor_of(now, 2)["disk_up"])
    cluster.coordinator.wait_until_it_says("s2 takes no new rows until its disk does")  # A checkpoint may fail first.
    assert "No space left on device" in cluster.coordinator.err

    disk.free()
    processes.wait_for_estimate(lambda now: now["rows"] == 800 and sensor_of(now, 2)["disk_up"])
    for sensor in sensors.values():
        sensor.popen.stdin.close()
    cluster.sensors = sensors
    cluster.assert_ends_without()


def test_a_sensor_on_a_file_finishes_without_room_for_any_checkpoint(processes, disk):
    disk.fill()
    cluster = Cluster(processes, sensors=2, rows=100)
    cluster.start_coordinator("--checkpoint-every", 0)
    cluster.start_sensor(1)
    arguments = "sensor", "s2.csv", "--connect", cluster.address, "--checkpoint-dir", "disk"
    cluster.sensors[2] = processes.start(*arguments, prefix=disk.prefix)
    assert cluster.assert_ends_without().err.count("s2 has no new checkpoint: cannot write") == 1
    assert cluster.sensors[2].err.count("No space left on device") == 1


@pytest.mark.parametrize("flags", [[], pytest.param(["--fusion"], marks=pytest.mark.slow)], ids=["links", "fusion"])
def test_a_journal_that_has_filled_its_share_of_the_runs_disk_does_not_block_a_resume(processes, disk, flags):
    parts = distinct_parts(1, 12_000)  # These are 1.6 MB of text.
    processes.write_sources(parts)
    os.mkfifo(processes.folder / "pipe")
    pipe = os.fdopen(os.open(processes.folder / "pipe", os.O_RDWR), "wb", buffering=0)

    def write_all():
        with pipe:
            for line in lines_of(processes, "s1.csv"):
                pipe.write(line)

    threading.Thread(target=write_all, daemon=True).start()
    flags = ["--alpha", ALPHA, "--out", "disk/results", "--resume", *flags]
    first = processes.start_sources(["pipe"], *flags, "--pace", 1, prefix=disk.prefix)
    first.wait_until_it_says("is nearly full")
    wait_for((disk.path / "results" / "estimate.json").exists)
    first.signal(signal.SIGTERM)
    assert "interrupted" in first.end(1).err
    processes.start_sources(["pipe"], *flags, "--pace", 10**6, prefix=disk.prefix).end(0)
    assert_is_lasso(processes.estimate(disk.path / "results"), parts, ALPHA)


def test_the_coordinators_full_disk_stops_the_run_names_the_cause_and_loses_nothing(processes, disk):
    parts = distinct_parts(2, 300)
    sources, results = processes.write_sources(parts), disk.path / "results"
    flags = ["--alpha", ALPHA, "--out", "disk/results", "--resume", "--checkpoint-every", 0.1]
    first = processes.start_sources(sources, *flags, "--pace", 20, prefix=disk.prefix)
    processes.wait_for_estimate(lambda estimate: estimate["checkpoint_instant"], out=results)
    wait_for(lambda: disk.fill() or first.popen.poll() is not None)
    assert "No space left on device" in first.end(1).err.splitlines()[-1]
    disk.free()
    processes.start_sources(sources, *flags, "--pace", 10**6, prefix=disk.prefix).end(0)
    assert_is_lasso(processes.estimate(results), parts, ALPHA)


@pytest.mark.slow
def test_under_mpi_a_checkpoint_without_room_stops_the_job_and_loses_nothing(processes, disk, mpi):
    """Only the checkpoints are on the small disk, so it is a sensor's write that fails."""
    parts = distinct_parts(2, 300)
    (processes.folder / "results").mkdir()
    (processes.folder / "results" / "checkpoint").symlink_to("../disk")
    flags = [*processes.write_sources(parts), "--alpha", ALPHA, "--resume", "--checkpoint-every", 0.1]
    options = {"prefix": [*disk.prefix, *mpi.command, "-n", 3], "environment": mpi.environment}
    first = processes.start("run", *flags, "--pace", 20, **options)
    processes.wait_for_estimate(lambda estimate: estimate["checkpoint_instant"])
    wait_for(lambda: disk.fill() or first.popen.poll() is not None, pause=0.001)
    assert first.end(1).err.count(".npz: No space left on device") == 1
    disk.free()
    processes.start("run", *flags, "--pace", 10**6, **options).end(0)
    assert_is_lasso(processes.estimate(), parts, ALPHA)


@pytest.mark.slow
def test_a_sensor_restarts_on_its_full_disk_and_then_gets_each_queued_message_once(processes, disk):
    broker, cluster = Broker(processes, "max_queued_messages 10000").start(), Cluster(processes, sensors=1, rows=6000)
    messages = messages_of(*cluster.parts[1])
    cluster.start_coordinator("--target", "y", "--tol", 1e-12, "--rows-per-instant", 10, "--wait", 0.05, pace=10**6)

    def start():
        arguments = broker.url("t"), "--name", "s1", "--connect", cluster.address, "--checkpoint-dir", "disk"
        return processes.start("sensor", *arguments, prefix=disk.prefix)

    sensor = start()
    cluster.coordinator.wait_until_it_says("subscribed to")
    broker.publish("t", messages[:100])
    processes.wait_for_rows(100)
    disk.fill()
    broker.publish("t", messages[100:])
    sensor.kill_family()
    cluster.wait_until_lost(1)
    start()
    processes.wait_for_estimate(lambda now: not (cluster.lost(now) or sensor_of(now, 1)["disk_up"]))
    disk.free()
    estimate = processes.wait_for_rows(6000)
    assert_is_near_lasso(estimate, [cluster.parts[1]], ALPHA)
    assert sensor_of(estimate, 1)["lost_rows"] == 0
