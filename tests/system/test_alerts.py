"""A live run names each fault of a source and withdraws the warning after it, and launch/alerts.yml fires for each.

promtool is given only series that the product has exported, so a rule cannot ask for a metric that is not there.
"""

import json
import re
import shutil
import subprocess

import pytest
from broker import Broker
from plant import Plant, readings, renamed
from processes import ROOT, needs, wait_for
from prometheus_client.parser import text_string_to_metric_families

from distsparse.report.prometheus import exposition
from distsparse.report.record import Manifest, RunRecord, SensorRecord
from distsparse.sources.columns import Design
from distsparse.sources.time.options import HOUR, Timing

RULES = ROOT / "launch" / "alerts.yml"
MINUTES = 12  # Prometheus scrapes each state for so long.


def series_in(text):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    labels = lambda sample: ",".join(f"{key}={json.dumps(value)}" for key, value in sample.labels.items())  # noqa: E731
    return {f"{sample.name}{{{labels(sample)}}}": sample.value for sample in samples}


def assert_alerts(folder, *states):
    """Each state is a text of /metrics, and the names and sensors of the alerts that must fire at its end."""
    needs(shutil.which("promtool"), "promtool")
    scrapes = [series_in(text) for text, _ in states]

    def values(name):
        parts = (f"{one[name]:f}+0x{MINUTES - 1}" if name in one else f"stale _x{MINUTES - 1}" for one in scrapes)
        return " ".join(parts)

    checks = [
        {
            "expr": 'count by (alertname, sensor) (ALERTS{alertstate="firing"})',
            "eval_time": f"{(k + 1) * MINUTES - 1}m",
            "exp_samples": [
                {"labels": f'{{alertname="Distsparse{name}"' + (f',sensor="{sensor}"}}' if sensor else "}"), "value": 1}
                for name, sensor in alerts
            ],
        }
        for k, (_, alerts) in enumerate(states)
    ]
    inputs = [{"series": name, "values": values(name)} for name in sorted(set().union(*scrapes))]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    (folder / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
    ended = subprocess.run(
        ["promtool", "test", "rules", folder / "test.yml"], capture_output=True, text=True, timeout=60
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr


def test_each_fault_of_a_source_is_named_fires_its_alert_and_is_withdrawn(processes):
    broker = Broker(processes).start()
    names = ["sound", "silent", "renamed", "stuck", "units", "broker"]
    flags = ["--features", "wind,temperature,height", "--every", "100ms", "--timeout", 3]
    plant = Plant(processes, names, *flags, broker=broker)
    plant.coordinator.wait_until_it_says("subscribed")
    seeds, faults = iter(range(10**6)), {}

    def feed_until(condition):
        def step():
            for name in names:
                rows = [{**row, "height": 12} for row in readings(25, next(seeds))]
                if rows := faults.get(name, list)(rows):
                    plant.send(name, rows)
            return (now := processes.estimate()) and condition(now)

        wait_for(step, limit=90, explain=lambda: f"{plant.alarms()}\n{plant.coordinator.err}", pause=0.2)

    feed_until(lambda now: all(one["usual_gap_seconds"] and one["rows"] > 300 for one in now["sensors"]))
    healthy = plant.get("metrics")
    assert "warning" not in plant.coordinator.err

    broker.stop()
    held = {**readings(1, 0)[0], "height": 12}
    faults.update(silent=lambda _: [], broker=lambda _: [], renamed=renamed, stuck=lambda rows: [held] * len(rows))
    faults.update(units=lambda rows: [{**row, "wind": 3.6 * row["wind"]} for row in rows])
    kinds = {"silent": "silent", "renamed": "missing", "stuck": "stuck", "units": "rescaled", "broker": "down"}
    feed_until(lambda _: plant.alarms() == set(kinds.items()))
    faulty, page = plant.get("metrics"), plant.get("")
    assert page.count('<li class="bad">Alarm: ') == 5
    assert not re.search("stands out|sensor-intercepts\\.|try --", page)
    assert series_in(faulty)['distsparse_sensor_last_row_age_seconds{sensor="silent"}'] > 9
    assert re.search(r"about 3\.\d times", plant.warning("wind of units has leapt"))
    assert "repeated one reading of wind, temperature, power since" in plant.warning("stuck has")

    broker.start()
    faults.clear()
    feed_until(lambda now: not any(sensor["alarms"] for sensor in now["sensors"]))
    endings = re.findall("over: (.*)", plant.coordinator.err)
    assert len(endings) == 5
    assert not re.search("Alarm|has leapt|has repeated|has had no|has been down", plant.get(""))
    for ending in endings:
        if "`" in ending:
            plant.run_command_in(ending)
    feed_until(lambda now: len(now["changes"]) == 2 and abs(now["coef"][0] - 3) < 0.05 and not now["doubts"])

    alerts = [("SourceSilent", "silent"), ("ColumnMissing", "renamed"), ("SensorStuck", "stuck")]
    alerts += [("UnitsChanged", "units"), ("SourceDown", "broker")]
    assert_alerts(processes.folder, (healthy, []), (faulty, alerts), (plant.get("metrics"), []))


def exported(every=None, doubts=(), frozen=False, **fields):
    """Return the metrics of a run with a file and a live source, whose sensor has these figures."""
    design, names = Design("y", ("x",)), ["file", "live"]
    manifest = Manifest(1, "0" * 12, names, design, {}, "complete", None, Timing(every=every))
    sensors = [SensorRecord("file"), SensorRecord("live", journal="1", **{"seconds_behind": 0.0, **fields})]
    record = RunRecord(solver="", transport="", target="y", features=["x"], sensors=sensors, run=manifest, coef=[1.0])
    record.doubts, record.frozen = list(doubts), frozen
    return exposition(record).decode()


CASES = {
    "slow": (exported, {"last_row_age_seconds": 3500.0, "usual_gap_seconds": 3600.0, "waiting": 1}, None),
    "long intervals": (exported, {"every": 24 * HOUR, "waiting": 80_000, "seconds_behind": 80_000.0}, None),
    "a clock within reason": (exported, {"clock_offset_seconds": 2.0}, None),
    "never a row": (exported, {"last_row_age_seconds": 1000.0}, ("SourceSilent", "live")),
    "ahead": (exported, {"clock_offset_seconds": 28_800.0}, ("ClockOffset", "live")),
    "behind": (exported, {"clock_offset_seconds": -3600.0}, ("ClockOffset", "live")),
    "stamps": (exported, {"wrong_clock_rows": 20}, ("WrongStamps", "live")),
    "frozen": (exported, {"frozen": True}, ("Frozen", None)),
    "lost": (exported, {"status": "lost", "source_up": False, "last_row_age_seconds": 1e4}, ("SensorLost", "live")),
    "disk": (exported, {"status": "lost", "disk_up": False}, ("DiskFull", "live")),
    "backlog": (exported, {"waiting": 5000, "seconds_behind": 2000.0}, ("FallingBehind", "live")),
    "rows lost": (exported, {"lost_rows": 3}, ("RowsLost", "live")),
    "doubts": (exported, {"doubts": ["far"]}, ("DoubtfulRows", None)),
    "waiting": (lambda: exposition(None).decode(), {}, ("NotRunning", None)),
    "gone": (str, {}, ("NotRunning", None)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_other_rules(tmp_path, case):
    export, fields, alert = CASES[case]
    assert_alerts(tmp_path, (exported(), []), (export(**fields), [alert] if alert else []))


def test_the_rules_ask_only_for_exported_metrics_and_the_manual_has_them_all():
    text, manual = RULES.read_text(), (ROOT / "docs" / "monitoring.md").read_text()
    names = {name.partition("{")[0] for name in series_in(exported(clock_offset_seconds=0.0, usual_gap_seconds=1.0))}
    assert set(re.findall(r"distsparse_\w+", text)) <= names
    assert [name for name in names if f"`{name.removeprefix('distsparse_')}`" not in manual] == []
    assert [name for name in re.findall(r"alert: (\w+)", text) if f"`{name}`" not in manual] == []
