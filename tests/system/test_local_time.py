"""Whole runs whose instants are a zone's days, weeks or months, against pandas and scikit-learn."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import slow_case
from numpy.testing import assert_allclose
from processes import values_of
from reference import pooled_lasso

ZONE = "Europe/London"
TIMES = pd.date_range("2024-01-01", "2025-06-01", freq="6h", inclusive="left", name="time")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(len(TIMES), 2)), TIMES, ["a", "y"])
FRAME["y"] += 2 * FRAME["a"]


@pytest.mark.parametrize(
    ("unit", "rule", "days", "cut"),
    [
        ("day", "D", 1, "2024-07-01"),
        slow_case("week", "W-MON", 7, "2024-07-01"),
        ("month", "MS", 365.2425 / 12, "2024-08-01"),
    ],
)
def test_means_with_lags_and_a_half_life_through_resume_and_predict(processes, unit, rule, days, cut):
    flags = ["--time", "time", "--timezone", ZONE, "--every", unit, "--average", "--lags", "0:1", "--half-life", "200d"]
    FRAME[FRAME.index < cut].to_csv(processes.folder / "meter.csv")
    processes.run_sources(["meter.csv"], *flags, "--alpha", 0.001)
    FRAME.to_csv(processes.folder / "meter.csv")
    estimate = processes.run_sources(["meter.csv"], "--resume")

    means = FRAME.tz_localize(ZONE).resample(rule, closed="left", label="left").mean()
    X, y = np.column_stack([means["a"][1:], means["a"][:-1]]), means["y"][1:].to_numpy()
    coef, intercept = pooled_lasso(X, y, 0.001, weights=2 ** (-np.arange(len(y))[::-1] * days / 200))
    assert_allclose(values_of(estimate), [*coef, intercept], atol=1e-6)
    printed = pd.read_csv(io.StringIO(processes.start("predict", "results", "meter.csv").end(0).out))
    assert_allclose(printed["prediction"][1:], X @ coef + intercept, atol=1e-5)
    assert list(printed["time"][:-1]) == list(means.index[1:].tz_convert("UTC").strftime("%FT%TZ"))
