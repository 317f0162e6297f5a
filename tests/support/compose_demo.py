"""Runs the compose demo against whatever Docker engine is at hand, and judges it. .ci/run calls it.

python tests/support/compose_demo.py [COMPOSE...]

Each argument is a Compose program; by default it is "docker compose". The first gets the whole demo, and the others
its short part. None may print a warning.
"""

import contextlib
import functools
import os
import re
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import numpy as np
from processes import ROOT, Processes, assert_is_lasso, free_port, wait_for
from reference import pooled_lasso

from distsparse.simulation.scenarios import fixed

# Compose's own, not a container's.
WARNING = re.compile(r"^(WARN|time=\S+ level=warn).*", re.MULTILINE)
SIMULATION = fixed(np.random.default_rng(0), sensors=4)
PARTS = [(X[:, 0], y[:, 0]) for X, y in zip(SIMULATION.features, SIMULATION.targets, strict=True)]


def run_compose(program, *arguments, **settings):
    command = [*program, "--project-name", f"distsparse-test-{os.getpid()}", *arguments]
    environment = {**os.environ, **settings}
    ended = subprocess.run(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True, timeout=900)
    print(ended.stderr, end="", flush=True)
    ended.check_returncode()
    warning = WARNING.search(ended.stderr)
    assert warning is None or arguments[0] == "down", warning[0]  # clearing up may find nothing to remove


def parallel_with_a_sensor_stopped_and_started(compose, host, port):
    compose("up", "--build", "--detach", PACE="22")
    host.wait_for_estimate(lambda estimate: estimate["instants"] > 20, limit=400)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def metrics():
        with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=10) as response:
            return response.read().decode()

    compose("stop", "sensor-2")
    wait_for(lambda: 'distsparse_sensor_up{sensor="sensor-2"} 0' in metrics())
    compose("start", "sensor-2")
    compose("exec", "-T", "coordinator", "grep", "-q", r"^Uid:\s1000", "/proc/1/status")
    compose("exec", "-T", "sensor-1", "sh", "-c", 'test "$(id -u)" != 0 -a "$(ls *.csv)" = sensor-01.csv')
    compose("exec", "-T", "sensor-1", "python", "-c", "import paho.mqtt")
    estimate = host.wait_for_estimate(lambda estimate: estimate["finished"], limit=400)
    assert_is_lasso(estimate, PARTS, 0.05)
    assert len({sensor["host"] for sensor in estimate["sensors"]}) == 4
    assert any("sensor-2 rejoined" in note["text"] for note in estimate["notes"])
    compose("stop")


def dista_on_a_ring(compose, host):
    compose("up", "--build", "--exit-code-from", "coordinator", SOLVER="dista", PACE="100000")
    estimate = host.estimate()
    assert (estimate["solver"], estimate["finished"], len(estimate["run"]["edges"])) == ("dista", True, 4)
    expected = pooled_lasso(np.vstack([X for X, _ in PARTS]), np.hstack([y for _, y in PARTS]), 0.05)[0]
    np.testing.assert_allclose([sensor["coef"] for sensor in estimate["sensors"]], [expected] * 4, atol=0.02)
    assert (host.folder / "results" / "report.html").exists()


def try_with(compose, is_whole):
    with tempfile.TemporaryDirectory() as folder:
        host, port = Processes(Path(folder)), free_port()
        os.environ.update(RESULTS=f"{folder}/results", PORT=str(port))
        try:
            compose("build", "coordinator")  # without BuildKit, Compose 2 would build the same image five times at once
            if is_whole:
                parallel_with_a_sensor_stopped_and_started(compose, host, port)
            dista_on_a_ring(compose, host)
        except BaseException:
            compose("logs", "--tail", "30")
            raise
        finally:
            compose("down", "--volumes")


def main():
    with contextlib.ExitStack() as stack:
        for number, program in enumerate([[path] for path in sys.argv[1:]] or [["docker", "compose"]]):
            compose = functools.partial(run_compose, program)
            stack.callback(compose, "down", "--rmi", "local")  # until then the next program can use the layers
            try_with(compose, is_whole=number == 0)
            print(f"the compose demo works with {' '.join(program)}", flush=True)


if __name__ == "__main__":
    main()
