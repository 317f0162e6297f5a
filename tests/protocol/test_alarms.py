"""The coordinator's alarms and each sensor's history of errors, on a simulated clock."""

import msgspec
import numpy as np
import pytest

from distsparse.base.batch import Batch
from distsparse.nodes.coordinator.alarms import AlarmKeeper
from distsparse.nodes.learning.recent_errors import samples_of
from distsparse.nodes.messages import Doubts
from distsparse.report.cures import Cures
from distsparse.report.error_history import ErrorHistory, ErrorSample
from distsparse.report.record import Manifest, RunRecord, SensorRecord
from distsparse.report.sensor_metrics import LiveMetrics, copy_metrics
from distsparse.report.verdicts import verdicts
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.recent import RecentRows
from distsparse.sources.symptoms import Symptom

DESIGN = Design("y", ("a", "b"))


def new_record(*names):
    manifest = Manifest(1, "0" * 12, list(names), DESIGN, {"fusion": False, "fit-intercept": True}, "complete", None)
    sensors = [SensorRecord(name, journal="1") for name in names]
    return RunRecord(solver="", transport="", target="y", features=["a", "b"], sensors=sensors, run=manifest)


class Watched:
    """One sensor and its coordinator with the default timeout. It is also their clock."""

    def __init__(self, averages=False):
        self.time, self.record, self.said = 0.0, new_record("north"), []
        self.recent = RecentRows(DESIGN, averages, 1.0, self)
        self.restart_coordinator()

    def now(self):
        return self.time

    def stamp(self):
        return round(1e6 * (1.7e9 + self.time))

    def restart_coordinator(self):
        self.record = msgspec.json.decode(msgspec.json.encode(self.record), type=RunRecord)
        self.sensor = self.record.sensors[0]
        self.keeper = AlarmKeeper(self.record, Cures(ColumnSelection(), self.record), 10, self)

    def row_after(self, seconds, row=(1.0, 2.0, 3.0)):
        self.wait(seconds)
        self.recent.add(np.array([row]), np.array([self.stamp()]), new=1)
        age = None if self.recent.usable_at is None else self.time - self.recent.usable_at
        self.tell(last_row_age_seconds=age, usual_gap_seconds=self.recent.usual_gap)

    def tell(self, **figures):
        copy_metrics(metrics := LiveMetrics(**figures), self.sensor)
        self.keeper.take_metrics(self.sensor, metrics)
        self.update()

    def find(self, reader, *symptoms, unvaried=()):
        self.keeper.take_symptoms(self.sensor, Doubts([], reader, None, True, list(symptoms), list(unvaried)))
        self.update()

    def wait(self, seconds):
        """Like the real coordinator, it looks again without news only when the keeper asks for that."""
        self.time += seconds
        if self.keeper.due_at <= self.time:
            self.update()

    def update(self):
        self.said += [alarm.kind if ending is None else "over" for alarm, ending in self.keeper.update()]


@pytest.mark.parametrize("averages", [False, True])
@pytest.mark.parametrize("predicts", [False, True])
def test_a_soft_sensor_is_not_silent_between_its_references(averages, predicts):
    watched = Watched(averages)
    watched.recent.predicts = predicts
    for target in [3.0] * 10 + [np.nan] * 40:
        watched.row_after(10, (1.0, 2.0, target))
    assert watched.said == ([] if predicts else ["silent"])
    for _ in range(20):
        watched.row_after(10, (1.0, np.nan, np.nan))
    assert watched.said == ["silent"]


@pytest.mark.parametrize(
    "gaps",
    [[3600] * 50, [0.01] * 200 + [900] + ([0.01] * 200 + [900]) * 3, np.random.default_rng(0).exponential(60, 2000)],
    ids=["hourly", "bursts", "irregular"],
)
def test_a_slow_source_is_not_silent(gaps):
    watched = Watched()
    for gap in gaps:
        watched.row_after(gap)
    assert watched.said == []


@pytest.mark.parametrize(("gap", "patience"), [(0.1, 30), (600, 6000)])
def test_a_silence_is_noticed_each_time_and_withdrawn(gap, patience):
    watched = Watched()
    for _ in range(2):
        for _ in range(100):
            watched.row_after(gap)
        watched.wait(patience - 1)
        assert watched.sensor.alarms == []
        watched.wait(2)
        assert [alarm.kind for alarm in watched.sensor.alarms] == ["silent"]
        assert watched.keeper.due_at == np.inf  # Nothing more is written while it lasts.
        watched.wait(86_400)
    assert watched.said == ["silent", "over", "silent"]


def test_a_silence_and_its_age_outlast_a_restart_of_both_ends():
    watched = Watched()
    for _ in range(10):
        watched.row_after(2)
    watched.wait(1000)
    watched.restart_coordinator()
    watched.tell()
    assert (watched.said, watched.sensor.last_row_age_seconds) == (["silent"], 1000)


def test_a_mean_needs_each_column_but_not_in_one_row():
    watched = Watched(averages=True)
    for k in range(60):
        watched.row_after(1, np.where(np.arange(3) == k % 3, k, np.nan))
    assert watched.said == []
    for k in range(60):
        watched.row_after(1, (k, np.nan, k))
    assert watched.said == ["silent"]


def test_a_sensor_that_is_restarted_stays_stuck_until_its_column_varies():
    watched = Watched()
    watched.find("first", Symptom("stuck", ("b",), 0, 1.5))
    watched.restart_coordinator()
    watched.find("second", unvaried=[1])
    assert watched.said == ["stuck"]
    watched.find("second")
    assert watched.said == ["stuck", "over"]


@pytest.mark.parametrize(("rows_later", "error", "said"), [(50, 9.0, ["rescaled"]), (50, 1.5, []), (5000, 9.0, [])])
def test_a_leap_is_an_alarm_only_if_the_error_grows_with_it(rows_later, error, said):
    watched = Watched()
    watched.find("first", Symptom("rescaled", ("a",), 0, 3.6))
    watched.sensor.taken_rows, watched.sensor.usual_error, watched.sensor.latest_error = rows_later, 1.0, error
    watched.update()
    assert watched.said == said


@pytest.mark.parametrize(("scale", "words"), [(1, "try --sensor-intercepts in a new run"), (3.6, "check its units")])
def test_a_sensor_that_stands_out_gets_the_advice_that_fits(scale, words):
    record = new_record("north", "south", "east")
    for sensor, error, deviation in zip(record.sensors, (5, 1, 1), (scale * 7, 7, 7), strict=True):
        sensor.scored_rows, sensor.prediction_error, sensor.mean_error, sensor.seconds_behind = 100, error, deviation, 0
    (text,) = (text for _, text in verdicts(record) if "stands out" in text)
    assert text.startswith("north")
    assert text.endswith(f"{words}.")


def test_the_history_of_errors_keeps_its_size_and_has_each_stretchs_root_mean_square():
    record, errors = new_record("north"), np.repeat(np.arange(1.0, 101), 512)
    history = ErrorHistory(record)
    for first in range(0, len(errors), 64):
        batch = Batch(np.zeros((64, 2)), np.zeros(64), np.arange(0, 65, 2), np.zeros(0))
        history.add(record.sensors[0], samples_of(errors[first : first + 64], batch, first // 2 + 1 + np.arange(32)))
    assert record.error_stretch == 256
    assert record.sensors[0].errors == pytest.approx(np.arange(1, 101), rel=1e-4)
    history.add(record.sensors[0], [ErrorSample(60, 8.0, 2)])  # The run's time is set back.
    assert (record.error_stretch, len(record.sensors[0].errors)) == (2, 30)
