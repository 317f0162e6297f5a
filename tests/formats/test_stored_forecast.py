"""formats/1-forecast is a run with --horizon 3 and --cycles 1d after 30 of its file's rows: never remake it."""

import shutil

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from processes import ROOT, values_of
from reference import pooled_lasso
from stamped import waves_by_hand

SAMPLE = ROOT / "tests" / "formats" / "1-forecast"


def test_it_resumes_with_its_lags_cycles_and_earlier_estimates(processes):
    shutil.copytree(SAMPLE / "results", processes.folder / "results")
    estimate = processes.run_sources([SAMPLE / "north.csv"], "--resume")
    frame = pd.read_csv(SAMPLE / "north.csv", index_col="time", parse_dates=True)
    X = np.column_stack([frame.shift(3), waves_by_hand(frame.index, "Europe/Berlin", "1d")])
    y = frame.y.to_numpy()
    assert_allclose(values_of(estimate), np.append(*pooled_lasso(X[3:], y[3:], 0.05)), atol=1e-6)
    # Row 31 is predicted by the estimate after row 28, which only the checkpoint has.
    coef, intercept = pooled_lasso(X[3:28], y[3:28], 0.05)
    (line,) = (line for line in processes.table("metrics.csv") if line["instant"] == "31")
    assert_allclose(float(line["prediction_error"]), abs(X[30] @ coef + intercept - y[30]), atol=1e-5)
