"""The columns of --horizon and --cycles, as the batchers give them, against pandas."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stamped import waves_by_hand

from distsparse.sources.batcher import RowBatcher
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.harmonics import cycles_for, wave_values
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.options import DAY, HOUR, Timing, parse_every
from distsparse.sources.time.ordered import stamped
from distsparse.sources.time.spacing import Spacing

BERLIN = "Europe/Berlin"


def stamps_of(times):
    return times.as_unit("us").asi8


def peeks(path, selection, timing, most, warn=print):
    """Yield the batcher and the batch of each round."""
    with contextlib.closing(open_source([str(path)], TextFormat(), selection, print)) as source:
        design = SourceColumns({"source": source.columns(60)}).design(selection)
        source.start(design)
        rows = stamped(source, design.time, timing, (), print)
        if timing.every:
            batcher = IntervalBatcher(rows, design, timing, 1, 0, warn)
        else:
            batcher = RowBatcher(rows, design, 1, 0, notify=warn)
        while count := batcher.offer(most):
            at = np.array(batcher.upcoming().intervals[:count]) if timing.every else None
            yield batcher, batcher.peek(count) if at is None else batcher.peek_at(at, None)
            batcher.advance(count)


@pytest.mark.parametrize("most", [2, 500])
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize(("horizon", "lags", "target_lags"), [(1, None, 0), (6, None, 2), (3, (2, 4), 1)])
def test_features_are_shifted_and_those_ahead_are_known_now(tmp_path, most, average, horizon, lags, target_lags):
    times = pd.date_range("2025-03-28", periods=100, freq="h", tz="UTC", name="time")  # Clocks change on the 30th.
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(100, 3)), times, list("uvy")).mask(random.random((100, 3)) < 0.02)
    frame = frame.drop(times[[40, 41, 97]] if average else [])
    frame.to_csv(tmp_path / "a.csv")
    timing = Timing(timezone=BERLIN, every=HOUR if average else None, average=average)
    cycles = cycles_for([DAY], timing)
    selection = ColumnSelection(lags=lags, target_lags=target_lags, time=("time",), horizon=horizon, cycles=cycles)
    rounds = peeks(tmp_path / "a.csv", selection, timing, most)
    features, ahead = zip(*((batch.features, batcher.features_ahead()) for batcher, batch in rounds), strict=True)

    whole = frame.reindex(pd.date_range(times[0], periods=100 + horizon, freq="h"))
    first, last = lags or (0, 0)
    columns = [whole[name].shift(horizon + lag) for name in "uv" for lag in range(first, last + 1)]
    columns += [whole.y.shift(horizon + lag) for lag in range(target_lags)]
    expected = pd.concat([*columns, waves_by_hand(whole.index, BERLIN, "1d")], axis=1)
    assert_allclose(np.vstack(features), expected[whole.y.notna()].dropna(), atol=1e-9)
    assert_allclose(np.vstack(ahead), expected.loc[frame.index + pd.Timedelta(hours=horizon)], atol=1e-9)


@pytest.mark.parametrize("zone", [BERLIN, "America/Santiago", "Australia/Lord_Howe", "+05:30", "UTC"])
def test_waves_follow_the_clocks_through_a_year(zone):
    times = pd.date_range("2024-01-01", "2025-01-01", freq="15min", tz="UTC")
    cycles = cycles_for([DAY, 7 * DAY], Timing(timezone=zone))
    expected = waves_by_hand(times, zone, "1d", "7d")
    assert [wave.name for wave in cycles.waves] == list(expected)
    assert_allclose(wave_values(cycles, stamps_of(times)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("every", "zone", "days", "count"),
    [
        ("1h", "UTC", [1, 7], 12),
        ("1h", "UTC", [1, 0.5], 10),
        ("4h", "UTC", [1], 5),
        ("6h", "UTC", [1], 3),
        ("6h", "+03:00", [1], 3),
        ("12h", "+06:00", [1], 1),
        ("8h", "UTC", [1], 2),
        ("1d", "UTC", [1, 7], 6),
        ("day", BERLIN, [1, 7], 6),
        ("month", BERLIN, [1, 7, 365], 6),
    ],
)
def test_under_average_only_independent_waves_are_features(every, zone, days, count):
    timing = Timing(timezone=zone, average=True, **parse_every(every))
    cycles = cycles_for([int(DAY * length) for length in days], timing)
    frequency, where = {"day": ("D", zone), "month": ("MS", zone), "1d": ("D", "UTC")}.get(every, (every, "UTC"))
    values = wave_values(cycles, stamps_of(pd.date_range("2024-01-01", periods=400, freq=frequency, tz=where)))
    assert (len(cycles.waves), len(cycles.left_out)) == (count, 6 * len(days) - count)
    assert np.linalg.svd(values - values.mean(axis=0), compute_uv=False).min() > 5


def test_a_wave_that_the_rows_make_constant_is_exactly_so():
    values = wave_values(cycles_for([DAY], Timing()), 20_000 * DAY + np.arange(50) * 12 * HOUR)
    assert_array_equal(np.ptp(values, axis=0), [0, 2, 0, 0, 0, 2])


@pytest.mark.parametrize(
    ("hours", "jitter", "count", "named"),
    [
        (24, 0, 20, "sin(1d), cos(1d), sin(1d/2)"),
        (24, 5, 90, "cos(1d)"),
        (6, 0, 90, "sin(1d/2), sin(1d/3)"),
        (1, 0, 90, None),
        (24, 30_000, 90, None),
    ],
)
def test_rows_that_cannot_show_a_wave_get_one_warning(tmp_path, hours, jitter, count, named):
    seconds = 1_736_035_200 + 3600 * hours * np.arange(count) + np.random.default_rng(0).integers(0, jitter + 1, count)
    pd.DataFrame({"time": seconds, "u": 1.0, "y": 2.0}).to_csv(tmp_path / "a.csv", index=False)
    selection, warnings = ColumnSelection(time=("time",), cycles=cycles_for([DAY, 7 * DAY], Timing())), []
    assert sum(len(batch.targets) for _, batch in peeks(tmp_path / "a.csv", selection, Timing(), 7, warnings.append))
    assert len(warnings) == (named is not None)
    for warning in warnings:
        assert named in warning
        assert "7d" not in warning
        assert f"--every {'1d' if hours == 24 else '6h'} --average" in warning


@pytest.mark.parametrize(
    ("start", "frequency", "zone"),
    [
        ("2025-03-29", "h", "UTC"),
        ("2025-03-10 08:30", "D", BERLIN),
        ("2025-03-10", "D", "UTC"),
        ("2025-10-05", "D", BERLIN),
        ("2025-03-25", "6h", "UTC"),
    ],
)
def test_future_stamps_go_on_as_the_logger_does_when_clocks_change(start, frequency, zone):
    stamps = stamps_of(pd.date_range(start, periods=40, freq=frequency, tz=zone))
    spacing = Spacing(BERLIN)
    assert spacing.later(stamps[:1], 1) is None
    spacing.add(np.delete(stamps[:15], 13))
    assert_array_equal(spacing.later(stamps[14:15], np.arange(1, 26)), stamps[15:])
