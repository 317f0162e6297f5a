"""A coordinator and sensors started as on separate hosts, slowly enough for faults to be injected."""

import numpy as np
from processes import assert_is_lasso, free_port, split
from reference import sparse_data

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
