"""Tables with one reading a row, and the means that pandas and a sensor make of them."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.factory import open_source
from distsparse.sources.filters import filtered
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.inspection import Inspection
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.options import SECOND, Timing

EVERY, MEANS = "10min", Timing(every=600 * SECOND, average=True)
NAMES = ["Flow, inlet", "Plant/FIC 101.PV", "sensor.power"]  # They are sorted, and the last depends on the others.


def long_table(seed=0, count=120, names=NAMES):
    """Return the columns time, name and value, in order of time. Each quantity has its own irregular times."""
    random = np.random.default_rng(seed)
    parts = []
    for k, name in enumerate(names):
        seconds = random.integers(1, 600, count).cumsum()
        waves = np.sin(seconds / 2000), np.cos(seconds / 900)
        value = [*waves, 3 * waves[0] - waves[1]][k % 3] + 20 * k + 0.05 * random.normal(size=count)
        time = pd.Timestamp("2025-03-14") + pd.to_timedelta(seconds, "s")
        parts.append(pd.DataFrame({"time": time, "name": name, "value": value.round(3)}))
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


def pandas_means(table, carry=()):
    """Return a row for each interval, with the columns in order."""
    wide = table.pivot(index="time", columns="name", values="value").resample(EVERY, origin="epoch")
    means = wide.mean()
    has_reading = means.notna().any(axis=1)
    for name in carry:
        means[name] = means[name].fillna(wide.last()[name].ffill()).where(has_reading)
    return means


@dataclass(frozen=True)
class Means:
    design: Design
    frame: pd.DataFrame  # the intervals that have any reading
    doubts: list
    notices: list


def sensor_means(path, name="", text=None, **selection):
    """Read a file or a folder as a sensor does under --average. ``selection`` has the fields of a ColumnSelection."""
    selection, text, notices = ColumnSelection(**{"time": ("time",), **selection}), text or TextFormat(), []
    with contextlib.closing(open_source([str(path)], text, selection, notices.append, joins=True)) as source:
        design = SourceColumns({source.label: source.columns(0)}).design(selection)
        source.start(design)
        inspection = Inspection(source.label, [*design.inputs, design.target], averages=True)
        rows = filtered(source, design, MEANS, text.missing, name, inspection, notices.append)
        with contextlib.closing(rows):
            batcher = IntervalBatcher(rows, design, MEANS, 1.0, 0, notices.append, see_means=inspection.empty_cells.add)
            parts = []
            while not batcher.ended:
                batcher.offer(7)
                intervals, _, values = batcher.take_all()
                parts.append(pd.DataFrame(values, pd.to_datetime(intervals * 600, unit="s"), design.columns))
    return Means(design, pd.concat(parts).dropna(how="all"), inspection.doubts(), notices)


def assert_same_means(found, expected):
    expected = expected.dropna(how="all")
    assert (list(found.columns), list(found.index)) == (list(expected.columns), list(expected.index))
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=1e-12)
