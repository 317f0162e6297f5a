"""Whole runs on sources with damaged lines, and with units in their cells."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from processes import assert_is_lasso

X = np.random.default_rng(0).normal(size=(3000, 2)).round(3)
Y = (X @ [2, -1] + np.random.default_rng(1).normal(size=3000)).round(3)


@pytest.mark.parametrize("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_a_run_that_a_damaged_line_has_ended_goes_on_with_the_flag_that_it_names(processes, flags):
    lines = [f"{a},{b},{y}\n" for (a, b), y in zip(X, Y, strict=True)]
    lines[2500] = lines[2500].rpartition(",")[0]
    (processes.folder / "north.csv").write_text("a,b,y\n" + "".join(lines))
    processes.start_sources(["north.csv"], "--alpha", 0.1, *flags).end().refused("line 2502", "pass --skip-damaged")
    for again in (["--skip-damaged"], []):  # The second time, the run has kept the flag.
        estimate = processes.run_sources(["north.csv"], "--alpha", 0.1, *flags, "--resume", *again)
        assert_is_lasso(estimate, [(np.delete(X, [2500, 2501], 0), np.delete(Y, [2500, 2501]))], 0.1)
        assert [(sensor["malformed"], sensor["skipped"]) for sensor in estimate["sensors"]] == [(1, 1)]


def test_sensors_predict_and_solve_keep_to_one_unit(processes):
    def write(name, rows, unit, scale):
        lines = (f"{a / scale} {unit},{b}%,{y} °C\n" for (a, b), y in zip(X[rows], Y[rows], strict=True))
        (processes.folder / name).write_text("a,b,y\n" + "".join(lines))
        return name

    north, south = write("north.csv", slice(50), "W", 1), write("south.csv", slice(50, 99), "kW", 1000)
    estimate = processes.run_sources([north, south], "--alpha", 0.1)
    assert_is_lasso(estimate, [(X[:99], Y[:99])], 0.1)
    printed = pd.read_csv(io.StringIO(processes.start("predict", "results", south).end(0).out))
    assert_allclose(printed["prediction"], X[50:99] @ estimate["coef"] + estimate["intercept"])
    processes.start("predict", "results", write("east.csv", slice(9), "V", 1)).end().refused("unit V", "is in W")
    processes.run_sources([write("west.csv", slice(99, 150), "kW", 1000)], "--alpha", 0.1, out="other")
    processes.start("solve", "results", "other", "--out", "both").end().refused("different units, W and kW")
