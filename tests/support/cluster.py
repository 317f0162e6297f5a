"""A coordinator and sensors started as on separate hosts, slowly enough for faults to be injected."""

import numpy as np
from processes import assert_is_lasso, free_port, split
from reference import sparse_data

from distsparse.report import requests
from distsparse.report.folder import Folder
from distsparse.report.record import Command

ALPHA = 0.1
TIMEOUT = 3


def distinct_parts(sensors, rows, seed=0):
    """Each sensor's rows follow a model of their own, so that counting any twice, or not at all, would show."""
    X, y = sparse_data(sensors * rows, 6, seed=seed, correlation=0.5)
    return [(X + k, y + (k + 1) * X[:, 1 + k % 3]) for k, (X, y) in enumerate(split(X, y, [rows] * sensors))]


def assert_ended_by_a_fault(ended):
    """A failure of the product's own making must not pass for the effect of an inflicted fault, and be resumed."""
    reasons = ("sensors joined within", "all sensors are lost", "interrupted")
    last_line = ended.err.rstrip().rpartition("\n")[2]
    assert ended.status <= 0 or ended.status == 3 or any(reason in last_line for reason in reasons), ended.err


class Operator:
    """It may give one ``retire`` and one ``forget`` in a trial, and knows which rows must count afterwards."""

    def __init__(self, dice, processes, flags, log, may_retire=True):
        self._dice, self._processes, self._log = dice, processes, log
        self._is_fusion = "--fusion" in flags
        self._commands = dice.choice(
            [[], ["forget"], ["retire"], ["forget", "retire"]] if may_retire else [[], ["forget"]]
        )
        self._given, self._seen = [], {}  # The second has the rows that each sensor had when it was forgotten.

    @property
    def is_waiting(self):
        return any(self._processes.folder.glob("results/checkpoint/requests/*.json"))

    def has_taken_effect(self, estimate):
        forgotten = {sensor["name"]: sensor["forgotten_rows"] for sensor in estimate["sensors"]}
        return len(estimate["changes"]) == len(self._given) and all(
            forgotten[k] >= rows for k, rows in self._seen.items()
        )

    def perhaps_command(self):
        """It goes on at once, so that the next fault may fall into the command."""
        estimate = self._processes.estimate()
        # Near the end, a command could leave the run without any row.
        if not (self._commands and estimate and all(sensor["rows"] <= 160 for sensor in estimate["sensors"])):
            return
        action, name = self._commands.pop(), self._dice.choice(estimate["sensors"])["name"]
        is_for_all = action == "forget" and self._is_fusion
        since = 0 if is_for_all else None  # No checkpoint is from before 1970.
        if action == "forget":
            self._seen = {one["name"]: one["rows"] for one in estimate["sensors"] if is_for_all or one["name"] == name}
        folder = Folder(self._processes.folder / "results")
        requests.submit(folder, folder.read_record(), Command(action, action, None if is_for_all else name, since))
        self._given.append((action, name))
        self._log.append(action)

    def rows_left(self, estimate, parts):
        retired = [sensor["name"] for sensor in estimate["sensors"] if sensor["status"] == "retired"]
        assert retired == [name for action, name in self._given if action == "retire"]
        assert len(estimate["changes"]) == len(self._given)
        left = []
        for sensor, (X, y) in zip(estimate["sensors"], parts, strict=True):
            first, end = sensor["forgotten_rows"], len(y)
            assert sensor["name"] in self._seen or not first
            if sensor["status"] in ("lost", "retired"):
                # A fusion centre keeps the rows that such a sensor had delivered, and --keep-lost one row an instant.
                end = sensor["taken_rows"] if self._is_fusion else sensor["kept_until"] or 0
            assert first >= min(self._seen.get(sensor["name"], 0), end)
            left.append((X[first:end], y[first:end]))
        return left


class Cluster:
    """Sensors are numbered from 1, and with ``hosts`` each runs on the host of its number."""

    def __init__(self, processes, sensors=3, rows=500, hosts=None, seed=0):
        self.processes, self._hosts = processes, hosts
        self.parts = dict(enumerate(distinct_parts(sensors, rows, seed), 1))
        processes.write_sources(list(self.parts.values()))
        self.address = f"tcp://{hosts.address(0)}:5555" if hosts else f"tcp://127.0.0.1:{free_port()}"
        self.security, self.sensors = ["--insecure"] if hosts else [], {}

    def start(self, *flags, pace=100):
        self.start_coordinator(*flags, pace=pace)
        for number in self.parts:
            self.start_sensor(number)
        return self

    def start_coordinator(self, *flags, pace=100):
        flags = ["--alpha", ALPHA, "--timeout", TIMEOUT, "--pace", pace, *self.security, *flags]
        self.coordinator = self.processes.start(
            "coordinator", "--bind", self.address, "--sensors", len(self.parts), *flags, prefix=self._prefix(0)
        )

    def start_sensor(self, number, *flags, **options):
        arguments = [f"s{number}.csv", "--connect", self.address, *self.security, *flags]
        self.sensors[number] = self.processes.start("sensor", *arguments, prefix=self._prefix(number), **options)

    def wait_for_instant(self, instant=30):
        return self.processes.wait_for_estimate(lambda estimate: estimate["instants"] >= instant)

    def wait_until_lost(self, *numbers):
        return self.processes.wait_for_estimate(lambda estimate: self.lost(estimate) == list(numbers))

    @staticmethod
    def lost(estimate):
        return [number for number, sensor in enumerate(estimate["sensors"], 1) if sensor["status"] == "lost"]

    def assert_ends_without(self, *numbers):
        """At the exact lasso of the other sensors' rows."""
        ended = self.coordinator.end(3 if numbers else 0)
        estimate = self.processes.estimate()
        assert self.lost(estimate) == list(numbers)
        survivors = [number for number in self.parts if number not in numbers]
        assert_is_lasso(estimate, [self.parts[number] for number in survivors], ALPHA)
        for number in survivors:
            self.sensors[number].end(0)
        assert (np.diff([int(line["instant"]) for line in self.processes.table("metrics.csv")]) > 0).all()
        return ended

    def _prefix(self, host):
        return self._hosts.prefix(host) if self._hosts else []
