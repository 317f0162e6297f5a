"""The calendar's intervals, against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.options import Timing, parse_every

# Havana repeats midnight, São Paulo skipped it, Lord Howe moves by half an hour, and Apia left out a whole day.
ZONES = ["Europe/London", "America/Havana", "America/Sao_Paulo", "Australia/Lord_Howe", "Pacific/Apia", "UTC"]


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(("unit", "period"), [("day", "D"), ("week", "W-SUN"), ("month", "M")])
def test_intervals_are_those_of_the_local_calendar(zone, unit, period):
    times = pd.date_range("2011-01-01", "2013-01-01", freq="30min", tz="UTC", unit="us")
    expected = times.tz_convert(zone).tz_localize(None).to_period(period).asi8
    grid = grid_of(Timing(timezone=zone, **parse_every(unit)))
    numbers = grid.numbers(times.asi8)
    assert_array_equal(numbers - numbers[0], expected - expected[0])
    firsts = np.flatnonzero(np.diff(expected)) + 1
    assert_array_equal(grid.starts(numbers[firsts]), times.asi8[firsts])


@pytest.mark.parametrize(
    ("every", "zone", "cure"),
    [
        ("1d", "Europe/London", "--every day"),
        ("168h", "+01:00", "--every week"),
        ("1d", None, None),
        ("1d", "+00:00", None),
        ("day", "Europe/London", None),
        ("1h", "Europe/London", None),
    ],
)
def test_days_of_utc_in_another_zone_get_a_warning(every, zone, cure):
    warning = Timing(timezone=zone, **parse_every(every)).utc_days_warning()
    assert warning is None if cure is None else warning.endswith(cure)
