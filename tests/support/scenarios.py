"""Simulated runs whose options, rows and faults a test states. They have the judges of the seeded schedules.

A scenario waits for states, such as a number of instants, so it meets its case however the protocol is timed.
"""

import functools
from dataclasses import replace

import numpy as np
from in_memory import World
from judges import ALPHA, Hang
from schedules import START_TIMEOUT, TIMEOUT, Schedule, rows_of_sensor, schedule_of
from simulated_sources import START, Publisher

from distsparse.nodes.config import CoordinatorConfig, RunConfig
from distsparse.settings import Settings
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.options import SECOND

PLAIN_RUN = RunConfig(
    Settings(ALPHA),
    ColumnSelection(ignore=("t",)),
    TextFormat(),
    rows_per_instant=1,
    wait=0.05,
    pace=None,
    polish=True,
    fusion=False,
    regret=False,
    report_every=None,
    checkpoint_every=0.1,
    timeout=TIMEOUT,
)


def scenario(times=None, rows=60, latency=1e-3, **options):
    """Return a context with two sensors, s0 and s1, whose rows are stamped a second apart.

    They read files, or with ``times`` pipes that give each row at its time. ``options`` are those of RunConfig.
    """
    run = replace(PLAIN_RUN, **options)
    return schedule_of(0, functools.partial(Scenario, run, times, rows if times is None else len(times), latency))


class Scenario(Schedule):
    def __init__(self, run, times, rows, latency, seed, folder):
        self._stated = run, times, rows, latency
        super().__init__(seed, folder)

    def _choose_run(self, seed, folder):
        run, times, rows, latency = self._stated
        self.config = CoordinatorConfig(run, folder, "complete", None, None, True, False, None, True, START_TIMEOUT)
        self.world, self._readings = World(self.dice, latency), 1
        self.parts = {f"s{k}": rows_of_sensor(k, rows, seed) for k in range(2)}
        self.seconds = {name: np.arange(rows) for name in self.parts}
        self.live = {}
        for name, (X, y) in self.parts.items() if times is not None else ():
            self.live[name] = Publisher(self.dice, X, y, self.seconds[name], 1, is_broker=False)
            self.live[name].times = list(map(float, times))

    def _choose_faults(self):
        self.hosts.kinds = []

    @property
    def record(self):
        return self.judge.record

    @property
    def stamp(self):
        """The present time of day, as ``forget --since`` takes it."""
        return round((START + self.world.time) * SECOND)

    def start(self, *hosts):
        """Start these processes, or else all that do not run. The coordinator's is "hub"."""
        for host in hosts or ["hub", *self.parts]:
            if host not in self.running or not self.running[host].is_alive:
                self._start(host)

    def kill(self, *hosts):
        """Kill these processes, or else all."""
        for host in hosts or self.running:
            self.running[host].kill()

    def wait_until(self, holds, seconds=20):
        """Run until ``holds`` is true of the coordinator's record."""
        if not self.world.run(seconds, until=lambda: self.record is not None and holds(self.record)):
            raise Hang(f"at {self.world.time:.1f} s the run has not got to the state that is waited for")

    def finish(self, status=0):
        """Run to the end, and return the result once it has been judged."""
        outcome, *_ = map(self._wait_for, ["hub", *self.parts])
        assert outcome == status, outcome
        return self._judge_result(status)
