"""Running a scenario as real sensor processes, through the command line as a user would."""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.errors import RunError
from distsparse.simulation.files import POSITIONS
from distsparse.simulation.scenarios import Simulation


def last_estimates(scenario: str, seed: int, simulation: Simulation, sweeps: int) -> Reals:
    """Return each sensor's final estimate under O-DISTA. ``simulation`` must be the scenario's for this seed."""
    sensors, instants, rows = simulation.targets.shape
    with tempfile.TemporaryDirectory(prefix="distsparse-") as folder:
        data, results = Path(folder, "data"), Path(folder, "results")
        _command("simulate", scenario, "--sensors", sensors, "--instants", instants, "--seed", seed, "--out", data)
        flags = [*shlex.split(simulation.flags), "--rows-per-instant", rows, "--max-sweeps", sweeps]
        links = ["--topology", data / POSITIONS, "--radius", simulation.radius]
        _command("run", *sorted(data.glob("*.csv")), *flags, *links, "--quiet", "--out", results)
        estimate = json.loads((results / "estimate.json").read_bytes())
    return np.array([sensor["coef"] for sensor in estimate["sensors"]])


def _command(*arguments: object) -> None:
    command = [sys.executable, "-P", "-m", "distsparse", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            stderr = process.communicate()[1]
        finally:
            process.terminate()  # unlike the kill of subprocess.run, this lets it end its own sensors
    if process.returncode:
        raise RunError(f"distsparse {arguments[0]} ended with status {process.returncode}: {stderr.strip()}")
