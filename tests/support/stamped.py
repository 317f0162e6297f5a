"""Rows with stamps, and what pandas and scikit-learn make of them."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from processes import values_of
from reference import pooled_lasso

ALPHA = 0.05
FEATURES = ["a", "b", "c"]


def readings(seed, count, start="2025-03-13 10:00", seconds=50):
    """At irregular times. Each seed has a model of its own, which drifts, so that any wrong weight shows."""
    random = np.random.default_rng(seed)
    times = pd.Timestamp(start) + pd.to_timedelta(random.integers(1, 2 * seconds, count).cumsum(), "s")
    X = random.normal(size=(count, 3)) + seed
    y = X[:, 0] * (1 + np.linspace(0, 2, count)) - seed * X[:, 1] + 0.1 * random.normal(size=count)
    return pd.DataFrame({"time": times, **dict(zip(FEATURES, X.T, strict=True)), "y": y})


def in_intervals(frame, every, average=False):
    """Indexed by the start of each row's interval. Averaged, it has a row for every interval."""
    frame = frame.sort_values("time", kind="stable").set_index("time")
    return frame.resample(every, origin="epoch").mean() if average else frame.set_axis(frame.index.floor(every))


def assert_is_aged_lasso(estimate, frames, every, half_life=None, features=FEATURES, target="y", alpha=ALPHA):
    """``frames`` come from ``in_intervals``. A column "w" has weights."""
    pooled = pd.concat(frames)
    first, last = pooled.index.min(), pooled.index.max()
    pooled = pooled.dropna(subset=[*features, target])
    weights = np.ones(len(pooled)) * pooled.get("w", 1)
    if half_life is not None:
        weights = weights * 2 ** -np.asarray((last - pooled.index) / pd.Timedelta(half_life))
    coef, intercept = pooled_lasso(
        pooled[features].to_numpy(), pooled[target].to_numpy(), alpha, weights=np.asarray(weights)
    )
    assert_allclose(values_of(estimate), [*coef, intercept], rtol=0, atol=2e-6)
    assert (estimate["rows"], estimate["instants"]) == (len(pooled), (last - first) // pd.Timedelta(every) + 1)
    assert estimate["time"] == f"{(last + pd.Timedelta(every)).isoformat()}Z"


def waves_by_hand(times, zone, *periods):
    """The columns of --cycles at these times, which must have an offset."""
    local = times.tz_convert(zone).tz_localize(None) - pd.Timestamp(0)
    columns = {}
    for period in periods:
        for k, suffix in ((1, ""), (2, "/2"), (3, "/3")):
            length = pd.Timedelta(period.replace("d", "D"))
            angle = 2 * np.pi * k * np.asarray(local % length / length)  # Whole turns would cost digits.
            columns |= {f"sin({period}{suffix})": np.sin(angle), f"cos({period}{suffix})": np.cos(angle)}
    return pd.DataFrame(columns, times)
