"""From the command to the first estimate on disk, once compiled, and to the end of --help."""

import contextlib
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.common import DISTSPARSE, Line, seconds_of, timed


def first_estimate():
    with tempfile.TemporaryDirectory() as folder:
        started, estimate = time.perf_counter(), {"instants": 0}
        with subprocess.Popen([*DISTSPARSE, "demo", "--quiet", "--out", folder]) as demo:
            while not estimate["instants"]:
                assert demo.poll() in (None, 0)
                time.sleep(0.01)
                with contextlib.suppress(FileNotFoundError):
                    estimate = json.loads(Path(folder, "estimate.json").read_text())
            return time.perf_counter() - started


def help_text():
    return seconds_of(subprocess.check_output, [*DISTSPARSE, "--help"])


def lines():
    for work, measure, limit in (("`demo`, to the first estimate", first_estimate, 3), ("`--help`", help_text, 0.3)):
        measure()
        seconds = statistics.median(measure() for _ in range(5))
        yield Line(work, timed(seconds), "", "", f"{limit} s", seconds <= limit)
