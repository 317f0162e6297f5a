"""Shared curvature keeps sweeps few on correlated, measured columns."""

import runpy

import pytest
from processes import ROOT

sweeps = runpy.run_path(str(ROOT / "benchmarks" / "sweeps.py"))


@pytest.mark.slow
@pytest.mark.parametrize("forgetting", sweeps["FORGETTINGS"])
@pytest.mark.parametrize("name", sweeps["CASES"])
def test_five_sweeps_an_instant_meet_the_gap(measured, name, forgetting):
    model, met = sweeps["measure"](measured, sweeps["CASES"][name], forgetting)
    assert model.n_instants_ > (900 if "dryer" in name else 30_000)
    assert model.coef_.any()
    assert model.n_sweeps_ / model.n_instants_ <= 5
    assert met >= 0.99
