"""The examples that fit from moments find the models that their data were made with."""

import re
import sys

import pytest
from processes import ROOT, Mpi


@pytest.mark.slow
def test_lorenz_96_on_three_ranks(processes):
    mpi = Mpi.find("mpich")
    command = [*mpi.command, "-n", 3, sys.executable, "-W", "error", ROOT / "examples" / "lorenz96.py"]
    lines = processes.start_command(*command, environment=mpi.environment).end(0).out.splitlines()
    assert lines[2] == "x2' = 8.000 -1.000 x2 -1.000 x0 x1 +1.000 x1 x3"
    assert lines[3] == "40 of 40 equations have exactly their true terms"


def test_moments_that_dask_adds_up(processes):
    pytest.importorskip("dask")
    command = [sys.executable, "-W", "error", ROOT / "examples" / "dask_moments.py"]
    output = processes.start_command(*command).end(0).out
    found = {name: float(value) for name, value in re.findall(r"^  (\S+) +(\S+)$", output, re.MULTILINE)}
    assert "200,000 rows" in output
    assert found == pytest.approx({"x3": 2, "x17": -1, "x40": 0.5, "intercept": 10}, abs=0.01)
