"""A run's record as Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from distsparse.report.alarms import KINDS
from distsparse.report.record import RunRecord
from distsparse.report.sensor_metrics import SERIES
from distsparse.sources.time.options import SECOND, seconds_of

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MOST_COEFFICIENTS = 200  # Each is a time series that Prometheus has to keep.


def exposition(record: RunRecord | None) -> bytes:
    """Return the text of /metrics. ``record`` is None until the run has begun."""
    registry = CollectorRegistry()
    registry.register(_RunCollector(record))
    return generate_latest(registry)


class _RunCollector(Collector):
    def __init__(self, record: RunRecord | None) -> None:
        self._record = record

    def collect(self) -> Iterator[Metric]:
        record = self._record
        running = record is not None and record.state == "running"
        yield GaugeMetricFamily("distsparse_running", "1 while sensors are learning", running)
        if record is not None:
            yield from _of_the_run(record)
            yield from _of_the_sensors(record)


def _of_the_run(record: RunRecord) -> Iterator[Metric]:
    yield CounterMetricFamily("distsparse_instants", "Instants learned", record.instants)
    yield CounterMetricFamily("distsparse_sweeps", "Sweeps made", record.sweeps)
    nonzero, values = record.nonzero, record.values
    gauges = {
        "rows": ("Rows behind the estimate", record.rows),
        "time_seconds": (
            "The end of the last instant, since 1970",
            None if record.time is None else seconds_of(record.time),
        ),
        "interval_seconds": ("The length of --every, or 0", (record.run.timing.every or 0) / SECOND),
        "nonzeros": ("Nonzero coefficients", len(nonzero)),
        "objective": ("The objective at the estimate", record.objective),
        "gap": ("Duality gap as a share of the objective at zero, or a gradient norm; see certified", record.gap),
        "certified": ("1 if the gap is a true bound, and is within the tolerance", record.certified),
        "frozen": ("1 if the run's time is ahead of all clocks, so that no instant can begin", record.frozen),
        "relayed_links": ("Links that go through the coordinator", len(record.relayed_links)),
        "doubts": ("Findings that make the rows doubtful, such as a gap code taken as data", len(record.doubts)),
        "explained": ("Share of the target's variance that the estimate accounts for", record.explained),
        "prediction_error": ("Root mean square error on rows not yet learned", record.prediction_error),
        "truth_error": ("Distance from the truth, as a share of its length", record.truth_error),
        "disagreement": ("Furthest node's distance from the mean", record.disagreement),
        "regret": ("Dynamic regret", record.regret),
        "path_length": ("Distance that the optimum has moved", record.path_length),
    }
    if record.tuned:
        gauges["forgetting"] = ("The memory that --tune has chosen", record.tuned.forgetting)
        gauges["coverage"] = ("Share of rows inside their prediction intervals", record.tuned.coverage)
        yield CounterMetricFamily("distsparse_outliers", "Rows set aside", record.tuned.outliers)
    for name, (meaning, value) in gauges.items():
        if value is not None:
            yield GaugeMetricFamily(f"distsparse_{name}", meaning, value)
    family = GaugeMetricFamily(
        "distsparse_coefficient", "Those that matter most; moduli if complex", labels=["feature"]
    )
    for k in nonzero[:_MOST_COEFFICIENTS]:
        family.add_metric([record.features[k]], abs(values[k]) if values.dtype.kind == "c" else values[k])
    yield family


def _of_the_sensors(record: RunRecord) -> Iterator[Metric]:
    up = GaugeMetricFamily("distsparse_sensor_up", "0 while the sensor is lost", labels=["sensor"])
    sensors = [sensor for sensor in record.sensors if sensor.status != "retired"]  # It must fire no alert.
    for sensor in sensors:
        up.add_metric([sensor.name], sensor.status != "lost")
    yield up
    alarms = GaugeMetricFamily(
        "distsparse_sensor_alarm", "1 while its live source has a fault of this kind", labels=["sensor", "kind"]
    )
    for sensor in (sensor for sensor in sensors if sensor.journal):
        for name in KINDS:
            alarms.add_metric([sensor.name, name], any(alarm.kind == name for alarm in sensor.alarms))
    yield alarms
    for field, series in SERIES.items():
        kind = CounterMetricFamily if series.kind == "counter" else GaugeMetricFamily
        family = kind(f"distsparse_sensor_{series.name}", series.meaning, labels=["sensor"])
        for sensor in sensors:
            known = getattr(sensor, field)
            if (value := series.if_unknown if known is None else known) is not None:
                family.add_metric([sensor.name], value)
        yield family
