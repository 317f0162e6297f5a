"""Seeded schedules of faults, against the real coordinator and sensors over the in-memory transport.

    python tests/support/schedules.py --count 10000 --jobs 2
    python tests/support/schedules.py --first-seed 1234 --count 1 --log-level debug    # replays one exactly

A seed fixes the run's options, the data, every delay and every fault. Each estimate that the coordinator records
on the way is judged against the rows, and the last one against scikit-learn.
"""

import argparse
import contextlib
import io
import logging
import random
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from in_memory import Sockets, World
from reference import moments, pooled_lasso, sparse_data

from distsparse.base.errors import USER_ERRORS
from distsparse.network.address import Address
from distsparse.network.zmq.control import ZmqHub, ZmqUplink
from distsparse.nodes.config import CoordinatorConfig, RunConfig
from distsparse.nodes.coordinator.process import CoordinatorProcess
from distsparse.nodes.coordinator.recorder import Recorder
from distsparse.nodes.launch.signals import Interruption
from distsparse.nodes.sensor.process import Sensor, SensorConfig
from distsparse.report.folder import Folder
from distsparse.report.terminal import Terminal
from distsparse.settings import Settings
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, ColumnSelection, Content
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.options import SECOND, Timing, seconds_of

ALPHA, COLUMNS, TIMEOUT, START_TIMEOUT = 0.1, 4, 2.0, 3.0
PATIENCE = 300  # simulated seconds without a fault, after which a process that has not ended counts as hung
START = 1_700_000_000  # seconds since 1970
HUB = Address("hub", 5555)
FAULTS = [
    *("kill", "kill", "freeze", "terminate", "cut", "cut", "cut off"),
    *("kill coordinator", "freeze coordinator", "terminate coordinator"),
]
_log = logging.getLogger("distsparse.schedules")


class Hang(AssertionError):
    pass


class WrongRows(AssertionError):
    pass


class WrongResult(AssertionError):
    pass


class ArraySource:
    """A file's rows, in chunks of uneven length."""

    live, set_aside = False, 0

    def __init__(self, label, X, y, seconds, readings_a_row):
        self.label, self.ended, self._length = label, False, len(y)
        stamps = (START + seconds).astype("S")
        rows = Chunk(np.column_stack([X, y]), np.arange(len(y)), label, (stamps,))
        rows = rows.take(np.arange(len(y)).repeat(readings_a_row))
        self._chunks = (rows.take(part) for part in np.split(np.arange(len(rows.values)), np.arange(1, 12) ** 2))

    def columns(self, timeout):
        return [Column(name, Content.NUMBERS) for name in ["t", *(f"x{k}" for k in range(COLUMNS)), "y"]]

    def start(self, design):
        assert (design.target, design.n_features) == ("y", COLUMNS)

    def next_chunk(self, timeout):
        chunk = next(self._chunks, None)
        self.ended = chunk is None
        return chunk

    def expected_rows(self):
        return self._length

    def close(self):
        self._chunks = None


def random_config(dice, folder):
    mode = dice.choice(["parallel"] * 6 + ["fusion"] * 2 + ["dista", "regret"])
    timing = dice.choice([Timing(), Timing(), Timing(), Timing(every=SECOND), Timing(every=SECOND, average=True)])
    settings = Settings(
        ALPHA,
        solver="dista" if mode == "dista" else "parallel",
        max_sweeps=dice.choice([1, 2]) if mode == "dista" else dice.choice([1, 3, 100, 100, 100]),
        # Under fusion, rows without stamps that come late would get other weights, which is warned of.
        forgetting=1.0 if mode == "fusion" and not timing.every else dice.choice([1.0, 1.0, 0.95]),
    )
    run = RunConfig(
        settings,
        ColumnSelection(time=("t",)) if timing.every else ColumnSelection(ignore=("t",)),
        TextFormat(),
        rows_per_instant=1 if timing.every else dice.choice([1, 1, 3]),
        wait=1.0,
        pace=dice.choice([None, None, 100.0]),
        polish=dice.random() < 0.6,
        fusion=mode == "fusion",
        regret=mode == "regret",
        report_every=dice.choice([None, 7]),
        checkpoint_every=dice.choice([None, 0.1, 0.5, 30.0]),
        timeout=TIMEOUT,
        blocks=dice.random() < 0.8,
        timing=timing,
    )
    topology = "complete" if run.fusion else dice.choice(["complete", "ring", "line", "star", "grid"])
    return CoordinatorConfig(
        run, folder, topology, None, None, True, False, None, True, START_TIMEOUT, relay=dice.random() < 0.6
    )


class Schedule:
    def __init__(self, seed, folder):
        self.dice = dice = random.Random(seed)
        self.config = random_config(dice, folder)
        self.world = World(dice, latency=dice.choice([1e-4, 1e-3, 4e-3]))
        # Each sensor's rows follow a model of their own, so that counting any twice, or not at all, shows.
        longest, self.parts = 20 if self.config.run.regret else 70, {}
        self.seconds = {}  # of each row since START
        for k in range(dice.randint(2, 5)):
            rows = dice.choice([longest, longest, dice.randint(k == 0, longest)])
            X, y = sparse_data(rows, COLUMNS, seed=10 * seed + k, correlation=0.5, complex_=seed % 20 == k == 1)
            self.parts[f"s{k}"] = (X + k, y + (k + 1) * X[:, 1 + k % 3])
            # A sensor may start late, have several rows in an interval, and leave others empty.
            steps = dice.choices([1, 1, 1, 2, 7, 1 if self.config.run.timing.average else 0], k=rows)
            self.seconds[f"s{k}"] = dice.choice([0, 0, 5, 40]) + np.cumsum(steps, dtype=int)
        self.running = {}  # the last process on each host
        self.faults, self.record = [], None

    def play(self):
        """Run with faults, and resume until it finishes. Returns how it ended."""
        for attempt in range(3):
            self._start_all()
            for _ in range(self.dice.randint(1, 4) if attempt == 0 else self.dice.randint(0, 2 - attempt)):
                self._wait_for_a_moment()
                self._inflict()
            status = self._wait_for("hub")
            if status in (0, 3):
                self._judge_result(status)
            self._repair()
            if status == 0 or (status == 3 and self.dice.random() < 0.5):
                break
        else:
            if status not in (0, 3):
                raise WrongResult(f"a resumed run without faults ended with {status!r}")
        for host in self.parts:
            self._wait_for(host)
        return ("resumed" if attempt else "went on") + (" without some" if status else "")

    # The operator.

    def _start_all(self):
        for host in self.dice.sample(["hub", *self.parts], len(self.parts) + 1):
            if host not in self.running or not self.running[host].is_alive:
                self._start(host)
                self.world.run(self.dice.choice([0, 0, 0.2]) * self.dice.random())

    def _start(self, host):
        self.running[host] = process = self.world.start(host, self._coordinate if host == "hub" else self._sense)
        process.interruption = Interruption(process)

    def _coordinate(self, process):
        coordinator = CoordinatorProcess(self.config, Terminal(quiet=True), len(self.parts), clock=process)
        with contextlib.closing(ZmqHub(Sockets(process, TIMEOUT), HUB, None, self.config.run.fusion, print)) as hub:
            return coordinator.run(hub, process.interruption)

    def _sense(self, process):
        name = process.host
        uplink = ZmqUplink(Sockets(process, TIMEOUT), HUB, None, START_TIMEOUT, bind=Address(name, 0))
        readings = 2 if self.config.run.timing.average else 1
        source = lambda *_: ArraySource(name, *self.parts[name], self.seconds[name], readings)  # noqa: E731
        with contextlib.closing(uplink):
            Sensor(uplink, SensorConfig(name, name), process.interruption, process, source).run()
        return 0

    def _wait_for(self, host):
        """How the process ended: an exit status, "killed", or an error that is meant for the user."""
        process = self.running[host]
        if not self.world.run(PATIENCE, until=lambda: not process.is_alive):
            raise Hang(f"{host} is still running {PATIENCE} s after the last fault")
        for ended in self.world.processes:
            if isinstance(ended.outcome, Exception) and not isinstance(ended.outcome, USER_ERRORS):
                raise ended.outcome
        return process.outcome

    def _repair(self):
        """Mend everything. Sensors are left to exit, or sometimes to meet the next coordinator."""
        self.world.cuts.clear()
        self.world.check_pipes()
        for process in self.running.values():
            process.thaw()
        has_begun = (self.config.out / "checkpoint" / "run.json").exists()
        if self.running["hub"].outcome == "killed" and has_begun and self.dice.random() < 0.5:
            for process in self.running.values():
                if process.interruption.requested:
                    self._wait_for(process.host)
            # They give up half a timeout after losing the coordinator. One that does so just now would never return.
            self.world.after(2 * TIMEOUT, self._restart_sensors, len(self.faults))
        else:
            for host in self.parts:
                self._wait_for(host)

    def _restart_sensors(self, faults_then):
        for host in self.parts:
            if not self.running[host].is_alive and self.running["hub"].is_alive and len(self.faults) == faults_then:
                self._start(host)

    # The faults.

    def _wait_for_a_moment(self):
        """Counted in messages, so that faults fall inside sums and handshakes however fast the run is."""
        due = self.world.messages + len(self.parts) * 150 ** self.dice.random()
        self.world.run(3 * TIMEOUT, until=lambda: self.world.messages >= due)
        self.world.run(self.world.delay())

    def _inflict(self):
        dice, world = self.dice, self.world
        fault, (victim, other), recovers = dice.choice(FAULTS), dice.sample(list(self.parts), 2), dice.random() < 0.6
        pause = dice.choice([0.02, 0.5, 1.5]) * TIMEOUT * dice.random()
        process = self.running["hub" if "coordinator" in fault else victim]
        if not (self.running["hub"].is_alive and process.is_alive):
            return
        self.faults.append(fault)
        world.current_host = "operator"
        _log.info("%s: %s (%s), recovers: %s after %.3f s", fault, process.host, other, recovers, pause)
        if "cut" in fault:
            for host in [other] if fault == "cut" else [host for host in self.running if host != victim]:
                world.cut(victim, host)
                if recovers:
                    world.after(pause, world.mend, victim, host)
        elif "freeze" in fault:
            process.freeze()
            if recovers or process.host == "hub":
                world.after(pause, process.thaw)
        else:
            process.kill() if "kill" in fault else process.interruption.request()
            if recovers and process.host != "hub":
                world.after(pause, self._restart, process, self.running["hub"])

    def _restart(self, process, coordinator):
        if self.running[process.host] is process and not process.is_alive and coordinator.is_alive:
            self._start(process.host)

    # The judges.

    def rows_behind(self, record):
        """X, y and the weights of the rows that the record says its estimate is for. Raises if that cannot be."""
        run, sensors, parts = self.config.run, {sensor.name: sensor for sensor in record.sensors}, []
        for name in record.pooled_sensors:
            (X, y), rows = self.parts[name], sensors[name].rows
            ages = record.instants - 1 - np.arange(len(y)) // run.rows_per_instant
            if run.timing.every:
                ages = (round(seconds_of(record.time)) if record.instants else 0) - START - 1 - self.seconds[name]
            due = np.count_nonzero(ages >= 0)
            if rows > due or (rows < due and not run.fusion):  # a fusion centre gets a rejoiner's rows late
                raise WrongRows(f"{name} counts {rows} rows at instant {record.instants}, and should count {due}")
            parts.append((X[:rows], y[:rows], run.settings.forgetting ** ages[:rows]))
        X, y, weights = map(np.concatenate, zip(*parts, strict=True))
        if len(y) != record.rows:
            raise WrongRows(f"the run counts {record.rows} rows, and its sensors {len(y)}")
        return X, y, weights

    def judge_progress(self, record):
        """The recorded gap must be the one that those rows give, each counted once."""
        self.record = record
        X, y, weights = self.rows_behind(record)
        if record.gap is None or len(y) < 2:
            return
        G, b, kappa = moments(X, y, weights, centred=True)
        x = record.values[:-1]
        gradient = G @ x - b
        mean_square = kappa + np.vdot(x, gradient - b).real
        feasible = min(1, ALPHA / max(np.abs(gradient).max(), 1e-300))
        dual = feasible * (kappa - np.vdot(b, x).real) - feasible**2 * mean_square / 2
        gap = (mean_square / 2 + ALPHA * np.abs(x).sum() - dual) / (kappa / 2)
        if abs(gap - record.gap) > 1e-9 + 1e-6 * gap:
            raise WrongResult(f"at instant {record.instants} the gap is {gap:.3g}, and {record.gap:.3g} is claimed")

    def _judge_result(self, status):
        record, run = Folder(self.config.out).read_record(), self.config.run
        X, y, weights = self.rows_behind(record)
        counted = {sensor.name: sensor.rows for sensor in record.sensors if sensor.status == "finished"}
        if counted != {name: len(self.parts[name][1]) for name in counted} or (status == 3) != bool(record.lost):
            raise WrongRows(f"it ended with status {status}, having lost {record.lost} and counted {counted}")
        if not run.fusion and record.pooled_sensors != list(counted):
            raise WrongRows(f"{list(counted)} have finished, but the estimate is for {record.pooled_sensors}")
        if run.timing.every and not record.lost:
            first = min(seconds[0] for seconds in self.seconds.values() if len(seconds))
            if seconds_of(record.start) != START + first:
                raise WrongResult(f"the first instant starts at {record.start}, and the first row is of second {first}")
        instants = [int(line.partition(",")[0]) for line in Folder(self.config.out).metrics.read_text().split()[1:]]
        if instants != sorted(set(instants)) or instants[-1] != record.instants:
            raise WrongResult(f"metrics.csv has the instants {instants}")
        if run.polish and run.settings.traits.has_certificate:
            if not (record.certified and record.gap <= 1e-10):
                raise WrongResult(f"the polished result has the gap {record.gap}")
            if not np.iscomplexobj(X) and len(y) > 2 * COLUMNS:
                coef, intercept = pooled_lasso(X, y, ALPHA, weights=weights)
                if not np.allclose(record.values, [*coef, intercept], rtol=0, atol=1e-5):
                    raise WrongResult(f"it ended at {record.values}, and scikit-learn at {coef}, {intercept}")


@contextlib.contextmanager
def schedule_of(seed):
    """Checkpoints and results are real files. Only what a simulation cannot use is switched off."""
    record_progress = Recorder._record_progress

    def record_and_judge(recorder, progress):
        record_progress(recorder, progress)
        schedule.judge_progress(recorder.record)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Recorder, "_record_progress", record_and_judge),
        mock.patch.object(Folder, "_take_lock"),  # it is held until the real process ends
        mock.patch("os.fsync"),
        mock.patch("distsparse.report.page.write_page"),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        schedule = Schedule(seed, Path(folder))
        try:
            yield schedule
        finally:
            schedule.world.close()


def _play(seed, log_level=None):
    with schedule_of(seed) as schedule:
        if log_level:
            _log_with_simulated_time(schedule, log_level)
        try:
            return schedule.play(), schedule.faults
        except Exception:
            config = replace(schedule.config, out=None)
            print(f"seed {seed} FAILED after {schedule.faults}\n{config}\n{traceback.format_exc()}", flush=True)
            return "FAILED", schedule.faults


def _log_with_simulated_time(schedule, level):
    class Printer(logging.Handler):
        def emit(self, record):
            print(f"{schedule.world.time:9.4f} {schedule.world.current_host}: {record.getMessage()}")

    logging.getLogger("distsparse").handlers = [Printer()]
    logging.getLogger("distsparse").setLevel(level.upper())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--log-level", choices=["info", "debug"])
    arguments = parser.parse_args()
    seeds, outcomes, faults = range(arguments.first_seed, arguments.first_seed + arguments.count), Counter(), Counter()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome, inflicted in pool.map(_play, seeds, [arguments.log_level] * len(seeds), chunksize=20):
            outcomes[outcome] += 1
            faults.update(inflicted)
    print(f"outcomes: {dict(outcomes)}\n{faults.total():,} faults: {dict(faults)}")
    return int("FAILED" in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
