"""Four live sensors 25 ms apart, at 200 rows a second each: how far behind the estimate is, and in how much memory."""

import contextlib
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import ALPHA, DISTSPARSE, heading, lasso, row

namespaces = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "namespaces.py"))
SENSORS, DELAY_MS, RATE, COLUMNS, WRITES_A_SECOND = 4, 25, 200, 20, 50
SECONDS = int(os.environ.get("DISTSPARSE_LIVE_SECONDS", 600))
FLAGS = f"--alpha {ALPHA} --time t --time-format s --every 100ms --quiet"


def study():
    if not (namespaces["available"]() and shutil.which("wirefilter")):
        print("left out, since it needs root, iproute2, vde-switch and vde-wirefilter", file=sys.stderr)
        return
    random = np.random.default_rng(0)
    X = random.normal(size=(SENSORS, SECONDS * RATE, COLUMNS)).round(4)
    y = (X @ np.resize([2.0, 0, 0, -1], COLUMNS) + random.normal(size=X.shape[:2])).round(4)
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(namespaces["Hosts"](SENSORS + 1, DELAY_MS))
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        address = f"tcp://{hosts.address(0)}:5555"
        commands = [f"coordinator --bind {address} --sensors {SENSORS} {FLAGS}"]
        commands += [f"sensor - --connect {address} --name s{k} --quiet" for k in range(SENSORS)]
        processes = []
        for host, command in enumerate(commands):
            whole = [*hosts.prefix(host), *DISTSPARSE, *command.split(), "--insecure"]
            processes.append(stack.enter_context(psutil.Popen(whole, cwd=folder, stdin=subprocess.PIPE)))
            stack.callback(lambda process=processes[-1]: process.poll() is None and process.kill())
        result = Path(folder, "results", "estimate.json")
        time.sleep(5)  # for the processes to start
        feed(processes, np.dstack([X, y]), result)
        assert not any(process.wait(60) for process in processes)
        estimate = json.loads(result.read_text())
    miss = np.abs(estimate["coef"] - lasso(X.reshape(-1, COLUMNS), y.ravel(), fit_intercept=True)).max()
    print(f"\n{estimate['rows']:,} rows, and {miss:.0e} from scikit-learn on all of them")
    assert estimate["rows"] == y.size
    assert miss < 1e-6


def feed(processes, rows, result):
    """Behind is the age of the first row that estimate.json does not count yet, seen from outside."""
    heading("until", "behind: median", "worst", "largest sensor", "coordinator", "journals")
    pipes, step, started, behind = (
        [process.stdin for process in processes[1:]],
        RATE // WRITES_A_SECOND,
        time.time(),
        [],
    )
    for pipe in pipes:
        pipe.write(",".join(["t", *(f"x{k}" for k in range(COLUMNS)), "y\n"]).encode())
    for first in range(0, rows.shape[1], step):
        time.sleep(max(started + first / RATE - time.time(), 0))
        for pipe, own in zip(pipes, rows[:, first : first + step].tolist(), strict=True):
            pipe.write("".join(f"{time.time():.6f},{str(values)[1:-1]}\n" for values in own).encode())
            pipe.flush()
        if first % (RATE // 10) == 0 and result.exists():
            learned = min(sensor["rows"] for sensor in json.loads(result.read_text())["sensors"])
            behind.append(time.time() - started - learned / RATE)
        if (first + step) % (rows.shape[1] // 5) == 0:
            journals = sum(path.stat().st_size for path in result.parent.glob("checkpoint/*.journal/*.log"))
            sizes = max(p.memory_info().rss for p in processes[1:]), processes[0].memory_info().rss, journals
            times = f"{np.median(behind):.2f} s", f"{max(behind):.2f} s"
            print(
                row(f"{(first + step) / RATE:.0f} s", *times, *(f"{size / 1e6:.1f} MB" for size in sizes)), flush=True
            )
            behind.clear()
    for pipe in pipes:
        pipe.close()
