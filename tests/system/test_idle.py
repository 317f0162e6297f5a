"""A live run without rows sleeps: it sends next to nothing and writes nothing, and yet misses no row and no fault."""

import re
import signal
import subprocess
import time
import urllib.request

import psutil
import pytest
from cases import slow_case
from cluster import ALPHA, TIMEOUT, Cluster
from processes import assert_is_lasso, free_port, wait_for

BY_COUNT, BY_ARRIVAL = [], ["--every", "100ms"]


class Piped(Cluster):
    """Its sensors read their rows from pipes, as the test writes them."""

    def begin(self, *flags, rows=10):
        self._lines = {k: (self.processes.folder / f"s{k}.csv").read_bytes().splitlines(True) for k in self.parts}
        self.written = -len(self.parts)  # The headers are no rows.
        self.start_coordinator("--checkpoint-every", 0.2, "--wait", 0.3, *flags, pace=10**6)
        for k in self.parts:
            arguments = ["sensor", "-", "--name", f"s{k}", "--connect", self.address, *self.security]
            self.sensors[k] = self.processes.start(*arguments, prefix=self._prefix(k), stdin=subprocess.PIPE)
            self.write(k, 1)
        self.write_to_all(rows)
        self.processes.wait_for_estimate(lambda now: now["rows"] == self.written and self._is_saved(now))
        return self

    def write(self, number, count):
        lines, pipe = self._lines[number], self.sensors[number].popen.stdin
        pipe.write(b"".join(lines[:count]))
        pipe.flush()
        self.written += len(lines[:count])
        del lines[:count]

    def write_to_all(self, count):
        for number in self.parts:
            self.write(number, count)

    def finish(self):
        self.write_to_all(10**6)
        for sensor in self.sensors.values():
            sensor.popen.stdin.close()
        return self.assert_ends_without()

    @staticmethod
    def _is_saved(estimate):
        return estimate["checkpoint_instant"] == estimate["instants"]


def files_of(folder):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "flags",
    [BY_COUNT, slow_case(BY_ARRIVAL), ["--fusion", *BY_ARRIVAL], slow_case(["--keep-lost", "--topology", "ring"])],
    ids=lambda flags: " ".join(flags) or "by count",
)
def test_an_idle_run_sends_and_writes_nothing_until_a_row_comes(processes, hosts, flags):
    """The sensors keep the default timeout, so their heartbeats are rare only if they have taken over the run's."""
    run = Piped(processes, rows=40, hosts=hosts).begin("--timeout", 300, *flags)

    def is_idle():
        files, traffic = files_of(processes.folder / "results"), [hosts.traffic(host) for host in run.parts]
        time.sleep(3)
        # A host may meanwhile look for a router or a neighbour. A single heartbeat takes 200 bytes.
        is_silent = all(hosts.traffic(host) - before < 200 for host, before in zip(run.parts, traffic, strict=True))
        return is_silent and files == files_of(processes.folder / "results")

    wait_for(is_idle, limit=40)
    run.write(2, 1)
    processes.wait_for_rows(run.written, limit=20)  # That is long before any heartbeat.
    run.finish()


@pytest.mark.parametrize("flags", [[], slow_case(["--fusion"])], ids=["network", "fusion"])
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_sleeping_sensor_that_dies_is_noticed(processes, fault, flags):
    run = Piped(processes, rows=40).begin(*flags)
    run.sensors[2].signal(fault)
    started = time.monotonic()
    run.wait_until_lost(2)
    assert time.monotonic() - started < 2 * TIMEOUT  # The promise is one. A busy test machine gets another.


def test_sleeping_sensors_notice_a_frozen_coordinator(processes):
    run = Piped(processes, rows=40).begin()
    run.coordinator.signal(signal.SIGSTOP)
    for sensor in run.sensors.values():
        assert "lost the coordinator" in sensor.end(1, limit=10 * TIMEOUT).err


def test_a_link_that_is_cut_during_a_sleep_is_found_by_the_next_round(processes, hosts):
    run = Piped(processes, rows=40, hosts=hosts).begin("--topology", "line")
    hosts.cut(1, 2)
    run.write_to_all(1)
    assert processes.wait_for_rows(run.written, limit=5 * TIMEOUT)["relayed_links"] == [["s1", "s2"]]
    run.finish()


def test_a_sleeping_mpi_job_wakes_for_a_row_and_for_a_signal(processes, mpi):
    parts = Cluster(processes, sensors=2, rows=30).parts
    processes.start_shell("mkfifo a b").end(0)
    job = processes.start_sources(["a", "b"], "--alpha", ALPHA, "--wait", 0.1, mpi=mpi)
    lines = [(processes.folder / f"s{k}.csv").read_bytes().splitlines(True) for k in parts]
    with (processes.folder / "a").open("wb", 0) as a, (processes.folder / "b").open("wb", 0) as b:
        a.write(b"".join(lines[0]))
        b.write(b"".join(lines[1][:-1]))
        collectives = processes.wait_for_rows(59)["sensors"][0]["rounds"]
        time.sleep(2)
        b.write(lines[1][-1])
        estimate = processes.wait_for_rows(60)
        assert estimate["sensors"][0]["rounds"] - collectives < 15  # That is one round, and no vote in between.
        psutil.Process(estimate["sensors"][1]["pid"]).terminate()
        job.end(1)
    job = processes.start_sources(["a", "b"], "--alpha", ALPHA, "--resume", mpi=mpi)
    for name in "ab":
        (processes.folder / name).write_bytes(b"")
    job.end(0)
    assert_is_lasso(processes.estimate(), list(parts.values()), ALPHA)


def test_the_metrics_show_a_waiting_row_growing_older_although_nothing_is_written(processes):
    port = free_port()
    job = processes.start_sources(["-"], "--time", "t", "--every", "1s", "--serve", port, stdin=subprocess.PIPE)
    job.popen.stdin.write(b"t,x,y\n" + b"".join(b"2025-01-01T00:00:0%d,%d,1.5\n" % (k, k * k) for k in range(5)))
    job.popen.stdin.flush()
    processes.wait_for_estimate(lambda now: now["rows"] == 4 and now["sensors"][0]["waiting"] == 1)

    def seconds_behind():
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=30) as answer:
            return float(re.search(r'sensor_behind_seconds{sensor="stdin"} (\S+)', answer.read().decode())[1])

    wait_for(lambda: seconds_behind() > processes.estimate()["sensors"][0]["seconds_behind"] + 2, limit=20, pause=0.3)
