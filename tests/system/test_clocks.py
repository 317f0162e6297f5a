"""Wrong clocks beside true gaps, with real processes whose clocks libfaketime moves."""

import json
import re
import shlex
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from cases import slow_case
from cluster import ALPHA, distinct_parts
from processes import assert_is_lasso, free_port, needs

from distsparse.sources.time.options import seconds_of

NAMES = ["east", "north", "west"]
HOUR, YEAR = 3600, 365 * 86_400
STAMPED = ["--time", "t", "--every", "1s", "--half-life", "1h"]
BY_ARRIVAL = ["--ignore", "t", "--every", "200ms"]


class Plant:
    """A coordinator and three sensors on pipes. Each process has a clock of its own."""

    def __init__(self, processes):
        self.processes, self._address = processes, f"tcp://127.0.0.1:{free_port()}"
        self._library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        needs(self._library, "libfaketime")
        self._parts = dict(zip(NAMES, distinct_parts(3, 2000), strict=True))
        self._sent = dict.fromkeys(NAMES, 0)
        self.has_wild_values = False  # The rows that should not count have one.
        self.counting = []  # These are the features, target and stamp of each row that should count.
        for name in ["coordinator", *NAMES]:
            self.set_clock(name, 0)

    def set_clock(self, name, seconds):
        draft = self.processes.folder / "clock"
        draft.write_text(f"{seconds:+d}\n")
        draft.replace(self.processes.folder / f"{name}.clock")

    def start(self, *flags):
        flags = ["--bind", self._address, "--sensors", 3, "--alpha", ALPHA, "--target", "y", "--wait", 0.2, *flags]
        self.coordinator = self._start("coordinator", "coordinator", *flags)
        self.sensors = {
            name: self._start(name, "sensor", "-", "--name", name, "--connect", self._address) for name in NAMES
        }
        return self

    def send(self, name, stamps, counts=True):
        X, y = self._parts[name]
        for stamp in stamps:
            row, self._sent[name] = self._sent[name], self._sent[name] + 1
            cells = {"t": round(stamp, 3), **{f"x{k}": x for k, x in enumerate(X[row].tolist())}, "y": float(y[row])}
            cells["x0"] = cells["x0"] if counts or not self.has_wild_values else -9999
            self.sensors[name].popen.stdin.write(f"{json.dumps(cells)}\n".encode())
            self.counting += [(X[row], y[row], round(stamp, 3))] if counts else []
        self.sensors[name].popen.stdin.flush()

    def run_for(self, seconds, errors=None, wrong=()):
        """Send ten rows a second to each sensor, stamped with the present and its error."""
        for _ in range(round(10 * seconds)):
            for name in NAMES:
                self.send(name, [time.time() + (errors or {}).get(name, 0)], counts=name not in wrong)
            time.sleep(0.1)

    def run_until_it_learns(self, errors=None):
        self.run_for(1.3, errors)
        self.processes.wait_for_estimate(lambda now: all(figures(now, "rows")))

    def finish(self):
        for sensor in self.sensors.values():
            sensor.popen.stdin.close()
        self.ended = self.coordinator.end(0)
        return self.processes.estimate()

    def assert_is_exact(self, estimate):
        X, y, stamps = map(np.array, zip(*self.counting, strict=True))
        assert_is_lasso(estimate, [(X, y)], ALPHA, weights=0.5 ** ((np.floor(stamps.max()) - np.floor(stamps)) / HOUR))

    def _start(self, name, *arguments):
        environment = {
            "LD_PRELOAD": str(self._library),
            "FAKETIME_TIMESTAMP_FILE": str(self.processes.folder / f"{name}.clock"),
            "FAKETIME_NO_CACHE": "1",
            "DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }
        return self.processes.start(*arguments, environment=environment, stdin=subprocess.PIPE)


@pytest.fixture
def plant(processes):
    return Plant(processes)


def figures(estimate, key):
    return [sensor[key] for sensor in estimate["sensors"]]


@pytest.mark.parametrize(
    ("flags", "odd", "past"), [([], "north", 0), slow_case(["--fusion"], "east", 0), slow_case([], "west", YEAR)]
)
def test_one_sensors_stamps_that_are_ahead_for_a_while_are_skipped(plant, flags, odd, past):
    errors = dict.fromkeys(NAMES, -past)
    plant.start(*STAMPED, *flags).run_until_it_learns(errors)
    plant.run_for(1, errors)
    plant.has_wild_values = True
    plant.run_for(2, {**errors, odd: 8 * HOUR - past}, wrong=[odd])
    plant.run_for(1, errors)
    plant.assert_is_exact(estimate := plant.finish())
    assert figures(estimate, "wrong_clock_rows") == figures(estimate, "skipped") == [20 * (n == odd) for n in NAMES]
    assert re.search(rf"{odd} has stamps of .* 8 hours ahead of the run's time.* check the clock", plant.ended.err)
    assert "20 rows were skipped for a wrong clock, from line 24 on" in plant.ended.err
    assert "taken as data" not in plant.ended.err


@pytest.mark.parametrize("error", [YEAR, slow_case(-YEAR)])
def test_a_host_whose_clock_is_wrong_for_a_while_does_not_move_the_run(plant, error):
    plant.start(*BY_ARRIVAL).run_until_it_learns()
    plant.processes.wait_for_rows(len(plant.counting))  # A row that is still in its pipe would get the wrong stamp.
    plant.set_clock("north", error)
    plant.run_for(1, wrong=["north"])
    estimate = plant.processes.wait_for_estimate(lambda now: now["sensors"][1]["wrong_clock_rows"] == 10)
    assert figures(estimate, "clock_offset_seconds") == pytest.approx([0, error, 0], abs=2)
    plant.set_clock("north", 0)
    plant.run_for(1)
    estimate = plant.finish()
    X, y, _ = map(np.array, zip(*plant.counting, strict=True))
    assert_is_lasso(estimate, [(X, y)], ALPHA)
    assert time.time() - 120 < seconds_of(estimate["start"]) < seconds_of(estimate["time"]) < time.time() + 1
    assert f"the clock of north's host is 365 days {'ahead of' if error > 0 else 'behind'}" in plant.ended.err


@pytest.mark.parametrize("error", [-YEAR, slow_case(YEAR)])
def test_a_true_gap_costs_no_row_although_the_coordinators_clock_is_wrong(plant, error):
    plant.set_clock("coordinator", error)
    plant.start(*STAMPED).run_until_it_learns(dict.fromkeys(NAMES, -3 * HOUR))
    plant.run_for(1)
    plant.assert_is_exact(plant.finish())
    assert "the coordinator's clock is 365 days" in plant.ended.err


@pytest.mark.parametrize("epoch", [1_400_000_000, slow_case(3_000_000_000)], ids=["past", "future"])
def test_a_fast_replay_with_each_sensors_own_gaps_costs_no_row(plant, epoch):
    plant.start(*STAMPED)
    dice = np.random.default_rng(0)
    for name, start in zip(NAMES, [0, 2 * HOUR, 600], strict=True):
        steps = dice.choice([1, 900, 2 * HOUR, 30 * HOUR], 300, p=[0.965, 0.02, 0.01, 0.005])
        plant.send(name, (epoch + start + np.cumsum(steps)).tolist())
    plant.assert_is_exact(estimate := plant.finish())
    assert figures(estimate, "skipped") == [0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "restarts"), [([], False), (["--fusion"], True)])
def test_the_cure_for_a_frozen_run_works(plant, flags, restarts):
    """All three sensors are a year ahead together, which no rule can tell from a true gap."""
    flags = [*STAMPED, *flags, "--checkpoint-every", 0.5, "--resume"]
    plant.start(*flags).run_until_it_learns()
    plant.run_for(3)
    plant.run_for(1.3, dict.fromkeys(NAMES, YEAR), wrong=NAMES)
    plant.processes.wait_for_estimate(lambda now: seconds_of(now["time"]) > time.time() + YEAR / 2)
    plant.run_for(1, wrong=NAMES)
    plant.coordinator.wait_until_it_says("no new instant can begin")
    plant.processes.wait_for_estimate(lambda now: min(figures(now, "late")) >= 10)
    if restarts:
        plant.coordinator.signal(signal.SIGTERM)
        for process in [plant.coordinator, *plant.sensors.values()]:
            process.end(1)
    cure = shlex.split(re.search(r"with: distsparse (.*)", plant.coordinator.err)[1])
    plant.processes.start(*cure).end(0)
    if restarts:
        plant.start(*flags)
    kept = plant.processes.wait_for_estimate(lambda now: seconds_of(now["time"]) < time.time() + 1)
    assert not kept["frozen"]
    assert kept["rows"] >= 39
    rows_of = dict(zip(NAMES, figures(kept, "rows"), strict=True))
    plant.counting = [row for k, row in enumerate(plant.counting) if k // 3 < rows_of[NAMES[k % 3]]]
    plant.run_for(2)
    plant.assert_is_exact(plant.finish())
    instants = [int(line["instant"]) for line in plant.processes.table("metrics.csv")]
    assert instants == sorted(set(instants))
    assert instants[-1] < 300


@pytest.mark.slow
def test_lags_of_means_go_on_after_a_frozen_run_is_set_back(plant):
    flags = ["--time", "t", "--every", "500ms", "--average", "--lags", "0:1", "--checkpoint-every", 0.5]
    plant.start(*flags).run_for(1)
    plant.run_until_it_learns()
    plant.run_for(2, dict.fromkeys(NAMES, YEAR))
    plant.processes.wait_for_estimate(lambda now: seconds_of(now["time"]) > time.time() + YEAR / 2)
    plant.run_for(1)
    plant.processes.wait_for_estimate(lambda now: now["frozen"])
    plant.processes.start(*shlex.split(re.search(r"with: distsparse (.*)", plant.coordinator.err)[1])).end(0)
    kept = plant.processes.wait_for_estimate(lambda now: not now["frozen"])
    plant.run_for(3)
    estimate = plant.finish()
    assert min(np.subtract(figures(estimate, "rows"), figures(kept, "rows"))) >= 4
    assert seconds_of(estimate["time"]) < time.time() + 1
