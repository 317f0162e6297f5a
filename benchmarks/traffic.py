"""The bytes that a quiet live run really sends and receives, and writes to disk: three sensors, two features, and keys.

Each process has a host of its own, whose interface counts its IP packets in both directions. Bytes do not depend on
how busy the machine is, so all cases run side by side.
"""

import contextlib
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.common import ALPHA, DISTSPARSE, Line

namespaces = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "namespaces.py"))
SECONDS = int(os.environ.get("DISTSPARSE_TRAFFIC_SECONDS", 600))  # This is a whole number of every case's intervals.
SETTLING_SECONDS = 45  # The first rows are in a checkpoint by then.
ROW_SECONDS = 10
DELAYS = (0, 0.3, 3)  # Each sensor's rows come this late in their ten seconds, so the third comes after --wait.


class Case(NamedTuple):
    work: str
    flags: str
    target: float  # MB an hour
    has_rows: bool = False
    is_away: bool = False


CASES = [
    Case("no rows", "--every 10s", 2),
    Case("no rows, `--timeout 300`", "--every 10s --timeout 300", 0.1),
    Case("a row each 10 s, `--every 10s`", "--every 10s", 6, has_rows=True),
    Case("a row each 10 s, `--every 10min --timeout 300`", "--every 10min --timeout 300", 0.2, has_rows=True),
    Case("the coordinator is away", "--every 10s --reconnect forever", 0.5, is_away=True),
]


def lines():
    if not namespaces["available"]():
        print("traffic: left out, since it needs root, iproute2 and nftables", file=sys.stderr)
        return
    runs = [(case, mode) for case in CASES for mode in ("", "--fusion")]
    with ThreadPoolExecutor(len(runs)) as pool:
        for (case, mode), (traffic, written) in zip(runs, pool.map(lambda run: measure(*run), runs), strict=True):
            work = f"{case.work}{f', `{mode}`' if mode else ''}"
            target = f"at most {case.target}"
            yield Line(f"traffic: {work}", f"{traffic:.3f} MB/h", "", "", target, traffic <= case.target)
            if not case.has_rows:
                yield Line(f"written to disk: {work}", f"{written:.3f} MB/h", "", "", "nothing", not written)


def measure(case, mode):
    """Return the busiest sensor's traffic, and what all processes write, in MB an hour."""
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(namespaces["Hosts"](len(DELAYS) + 1))
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        subprocess.run([*DISTSPARSE, "keygen"], cwd=folder, check=True, capture_output=True)
        address = f"tcp://{hosts.address(0)}:5555"
        flags = f"--sensors {len(DELAYS)} --alpha {ALPHA} --time t --time-format s {case.flags} {mode}"
        commands = [f"coordinator --bind {address} {flags}"]
        commands += [f"sensor - --connect {address} --name s{k}" for k in range(len(DELAYS))]
        processes = []
        for host, command in enumerate(commands):
            whole = [*hosts.prefix(host), *DISTSPARSE, *command.split(), "--keys", "keys", "--quiet"]
            pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0}
            processes.append(stack.enter_context(psutil.Popen(whole, cwd=folder, **pipes)))
            stack.callback(lambda process=processes[-1]: process.poll() is None and process.kill())
        coordinator, *sensors = processes
        writer, result = Writer(sensors), Path(folder, "results", "estimate.json")
        writer.begin(result)
        if case.is_away:
            coordinator.terminate()
            processes.remove(coordinator)

        def totals():
            traffic = [hosts.traffic(host) for host in range(1, len(commands))]
            return np.array([*traffic, sum(process.io_counters().write_bytes for process in processes)])

        writer.go_on(SETTLING_SECONDS, case.has_rows)
        before, rows_before = totals(), json.loads(result.read_text())["rows"]
        writer.go_on(SECONDS, case.has_rows)
        *traffic, written = (totals() - before) * 3600 / SECONDS / 1e6
        assert all(process.poll() is None for process in processes), f"a process has ended: {case}"
        assert (json.loads(result.read_text())["rows"] > rows_before) == case.has_rows, f"rows are missing: {case}"
    return max(traffic), written


class Writer:
    def __init__(self, sensors):
        self._sensors, self._random = sensors, np.random.default_rng(0)

    def begin(self, result):
        """Have the run learn a few old rows. Each sensor's last one waits for the end of its interval."""
        for sensor in self._sensors:
            sensor.stdin.write(b"t,wind,temperature,power\n")
            for age in range(1800, 0, -300):
                self._write(sensor, time.time() - age)
        deadline = time.monotonic() + 600
        while not (result.exists() and json.loads(result.read_text())["rows"]):
            assert time.monotonic() < deadline, "the run has not begun"
            time.sleep(0.5)

    def go_on(self, seconds, has_rows):
        now = time.time()
        starts = range(int(now) // ROW_SECONDS * ROW_SECONDS, int(now + seconds) + 1, ROW_SECONDS) if has_rows else ()
        for start in starts:
            for sensor, delay in zip(self._sensors, DELAYS, strict=True):
                if now <= start + delay < now + seconds:
                    time.sleep(max(start + delay - time.time(), 0))
                    self._write(sensor, start + delay)
        time.sleep(max(now + seconds - time.time(), 0))

    def _write(self, sensor, stamp):
        wind, temperature, noise = self._random.normal(size=3)
        sensor.stdin.write(f"{stamp:.3f},{wind:.3f},{temperature:.3f},{3 * wind - temperature + noise:.3f}\n".encode())
