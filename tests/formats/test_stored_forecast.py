"""formats/1-forecast and 2-forecast are a run with --horizon 3 and --cycles 1d after 30 of the file's rows.

Never remake them.
"""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from processes import ROOT, values_of
from reference import pooled_lasso
from stamped import waves_by_hand

from distsparse.base.files import NewerFormatError
from distsparse.report.folder import Folder
from distsparse.report.record import format_for
from distsparse.sources.columns import Design
from distsparse.sources.cycles import Cycles
from distsparse.sources.time.options import DAY, Timing

SAMPLE = ROOT / "tests" / "formats" / "1-forecast"


@pytest.mark.parametrize("version", [1, 2])
def test_it_resumes_with_its_lags_cycles_and_earlier_estimates(processes, version):
    shutil.copytree(SAMPLE.with_name(f"{version}-forecast") / "results", processes.folder / "results")
    estimate = processes.run_sources([SAMPLE / "north.csv"], "--resume")
    assert estimate["format"] == Folder(processes.folder / "results").read_manifest().format == 2
    if version == 2:  # That run had --predictions.
        assert [line["row"] for line in processes.table("north.csv", "forecasts")] == list(map(str, range(31, 41)))
    frame = pd.read_csv(SAMPLE / "north.csv", index_col="time", parse_dates=True)
    X = np.column_stack([frame.shift(3), waves_by_hand(frame.index, "Europe/Berlin", "1d")])
    y = frame.y.to_numpy()
    assert_allclose(values_of(estimate), np.append(*pooled_lasso(X[3:], y[3:], 0.05)), atol=1e-6)
    # Row 31 is predicted by the estimate after row 28, which only the checkpoint has.
    coef, intercept = pooled_lasso(X[3:28], y[3:28], 0.05)
    (line,) = (line for line in processes.table("metrics.csv") if line["instant"] == "31")
    assert_allclose(float(line["prediction_error"]), abs(X[30] @ coef + intercept - y[30]), atol=1e-5)


def test_only_a_run_that_the_first_format_would_misread_has_the_second():
    plain, hourly = Design("y", ("u",), lags=(0, 2), target_lags=1, time=("t",)), Timing(every=DAY // 24, average=True)
    assert format_for([plain], hourly, ()) == 1
    later = {"horizon": 1, "cycles": Cycles((DAY,)), "pivot": ("k", "v"), "carry": ("u",), "units": (("u", "V"),)}
    for name, value in later.items():
        assert format_for([plain, replace(plain, **{name: value})], hourly, ()) == 2
    assert format_for([plain], Timing(every=DAY, calendar="day"), ()) == format_for([plain], hourly, ["u=0:"]) == 2


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "estimate.json").write_text('{"format": 3}')
    with pytest.raises(NewerFormatError, match=r"format 3.*upgrade"):
        Folder(tmp_path).read_record()
