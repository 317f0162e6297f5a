"""Twelve real stations, as the README runs them."""

import pytest
from processes import values_of

FEATURES = "PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,RAIN,WSPM"
FLAGS = ["--target", "PM2.5", "--features", FEATURES, "--alpha", 1, "--standardize"]
# scikit-learn's Lasso on the pooled rows.
EXPECTED = [0.5453407, 0.0894885, 0.0149251, 0.0218680, 0.0134033, -0.2196551, 0.1158836, 0.6548103, 0, -1.1479550]


def test_the_stations_end_at_the_pooled_lasso(processes, measured, mpi):
    ended = processes.start_sources(sorted(measured.glob("beijing/*.csv")), *FLAGS, mpi=mpi).end(0, limit=800)
    estimate = processes.estimate()
    assert (estimate["rows"], estimate["instants"], estimate["converged"]) == (383_585, 35_064, True)
    assert estimate["coef"] == pytest.approx(EXPECTED, abs=1e-7)
    assert estimate["coef"][8] == 0
    assert estimate["intercept"] == pytest.approx(-121.16822, abs=1e-5)
    assert "DEWP          0.6548103" in ended.out
    assert "RAIN" not in ended.out
    assert "would send" not in ended.err  # All ranks are on one host.


@pytest.mark.slow
@pytest.mark.parametrize(("forgetting", "most"), [(1, 0.1), (0.99, 0.25)])
def test_sums_and_votes_are_few_even_with_a_report_at_each_instant(processes, measured, forgetting, most):
    flags = [*FLAGS, "--forgetting", forgetting, "--report-every", 1]
    # Thirteen processes that wait for each other are many times slower on a machine that other tests keep busy.
    processes.start_sources(sorted(measured.glob("beijing/*.csv")), *flags).end(0, limit=500)
    estimate = processes.estimate()
    assert estimate["sensors"][0]["rounds"] <= most * 35_064
    lines = processes.table("metrics.csv")
    assert [int(line["instant"]) for line in lines] == list(range(1, 35_065))
    assert max(float(line["gap"]) for line in lines[100:]) <= 1e-4


@pytest.mark.slow
def test_dista_works_on_the_stations(processes, measured, mpi):
    flags = [*FLAGS, "--solver", "dista", "--topology", "grid", "--rows-per-instant", 1000]
    estimate = processes.run_sources(sorted(measured.glob("beijing/*.csv")), *flags, mpi=mpi)
    assert values_of(estimate)[:-1] == pytest.approx(EXPECTED, rel=0.15, abs=0.1)
    assert estimate["rows"] == 383_585
