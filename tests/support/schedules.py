"""Seeded schedules of faults, against the real coordinator and sensors over the in-memory transport.

    python tests/support/schedules.py --count 10000 --jobs 2
    python tests/support/schedules.py --first-seed 1234 --count 1 --log-level debug    # replays one exactly

A seed fixes the run's options, the data, every delay and every fault. Each estimate that the coordinator records
on the way is judged against the rows, and the last one against scikit-learn. Live sources may all fall silent for
minutes. The run must then learn what has come, and after that send and write nothing.
"""

import argparse
import contextlib
import io
import itertools
import logging
import math
import random
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from clock_faults import ClockFaults
from host_faults import HostFaults
from in_memory import HUB, Sockets, World
from judges import ALPHA, Hang, Judge, Restless, WrongResult
from prediction_files import judge_files, perhaps_predicting
from reference import sparse_data
from simulated_sources import COLUMNS, START, ArraySource, Publisher, SimulatedFeed

from distsparse.base.errors import USER_ERRORS
from distsparse.network.address import Address
from distsparse.network.zmq.control import ZmqHub, ZmqUplink
from distsparse.nodes.config import CoordinatorConfig, RunConfig
from distsparse.nodes.coordinator.process import CoordinatorProcess
from distsparse.nodes.coordinator.recorder import Recorder
from distsparse.nodes.launch.signals import Interruption
from distsparse.nodes.learning import rounds
from distsparse.nodes.learning.trainer import Trainer
from distsparse.nodes.sensor.process import Sensor, SensorConfig
from distsparse.report import requests
from distsparse.report.folder import Folder
from distsparse.report.record import Command
from distsparse.report.terminal import Terminal
from distsparse.settings import Settings
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.live.journal import Journal
from distsparse.sources.time.options import SECOND, Timing

TIMEOUT, START_TIMEOUT, RECONNECT = 2.0, 3.0, 15.0
PATIENCE = 300  # simulated seconds without a fault, after which a process that has not ended counts as hung
SILENCE = 100  # simulated seconds
PROMPT = 12  # After so many seconds of a silence its rows must be learned, even if each sensor has cost a --wait twice.
CALM = 35  # After so many seconds the run must have got over a fault.
CHECKPOINTED = 35  # After so many more it must have written its checkpoint.
MOST_OUTCOMES = 10_000  # Counting more ballots than this for a few hundred rows means that a run spins.
FAULTS = [
    *("kill", "kill", "freeze", "terminate", "cut", "cut", "cut off", "firewall", "NAT"),
    *("kill coordinator", "freeze coordinator", "terminate coordinator"),
]
_log = logging.getLogger("distsparse.schedules")


def random_config(dice, folder, has_live, by_arrival):
    mode = dice.choice(["parallel"] * 6 + ["fusion"] * 2 + ["dista", "regret"])
    timing = dice.choice([Timing(), Timing(), Timing(), Timing(every=SECOND), Timing(every=SECOND, average=True)])
    timing = Timing(every=SECOND // dice.choice([1, 10])) if by_arrival else timing
    has_stamps = timing.every and not by_arrival
    settings = Settings(
        ALPHA,
        solver="dista" if mode == "dista" else "parallel",
        max_sweeps=dice.choice([1, 2]) if mode == "dista" else dice.choice([1, 3, 100, 100, 100]),
        # Rows without stamps would get weights by when they come: live ones, and late ones under fusion.
        forgetting=1.0 if (mode == "fusion" or has_live) and not has_stamps else dice.choice([1.0, 1.0, 0.95]),
    )
    checkpoint_every = dice.choice([0.1, 0.5, 30.0] if has_live else [None, 0.1, 0.5, 30.0])
    run = RunConfig(
        settings,
        ColumnSelection(time=("t",)) if has_stamps else ColumnSelection(ignore=("t",)),
        TextFormat(),
        rows_per_instant=1 if timing.every else dice.choice([1, 1, 3]),
        wait=dice.choice([0.05, 1.0]),
        pace=dice.choice([None, None, 100.0]),
        polish=dice.random() < 0.6,
        fusion=mode == "fusion",
        regret=mode == "regret",
        report_every=dice.choice([None, 7]),
        checkpoint_every=checkpoint_every,
        timeout=TIMEOUT,
        blocks=dice.random() < 0.8,
        timing=timing,
        open=dice.random() < 0.2,
        keep_lost=mode != "dista" and checkpoint_every is not None and dice.random() < 0.4,
        reconnect=dice.choice([None, RECONNECT]),
        journal_limit=dice.choice([4000, 10**9]),
    )
    topology = "complete" if run.fusion else dice.choice(["complete", "ring", "line", "star", "grid"])
    return CoordinatorConfig(
        run, folder, topology, None, None, True, False, None, True, START_TIMEOUT, relay=dice.random() < 0.6
    )


def rows_of_sensor(k, rows, seed, is_complex=False):
    """Each sensor's rows follow a model of their own, so that counting any twice, or not at all, shows."""
    X, y = sparse_data(rows, COLUMNS, seed=10 * seed + k, correlation=0.5, complex_=is_complex)
    return X + k, y + (k + 1) * X[:, 1 + k % 3]


class Schedule:
    def __init__(self, seed, folder):
        self.dice = random.Random(seed)
        self._choose_run(seed, folder)
        self.judge = Judge(self.config, self.parts, self.seconds, self.live)
        self.running = {}  # the last process on each host
        self.faults = []
        self.wrong_clocks = []  # These are not among the faults, since no run may end the worse for them.
        self.clock_errors = dict.fromkeys(self.parts, 0)  # seconds
        self._newcomers = list(self.parts)[-1:] if self.config.run.open else []
        self._commands = []
        self._disturbed_at = 0.0  # The operator last did something then.
        self.silences_judged, self._silent_until = 0, -1.0
        self.hosts, self.removals_judged = HostFaults(self, seed), 0
        self.clocks = ClockFaults(self, seed)
        self._choose_faults()

    def _choose_run(self, seed, folder):
        dice = self.dice
        has_live = dice.random() < 0.4
        by_arrival = has_live and seed % 20 != 1 and dice.random() < 0.15  # Every source is then live and real.
        self.config = perhaps_predicting(random_config(dice, folder, has_live, by_arrival), seed)
        self.world = World(dice, latency=dice.choice([1e-4, 1e-3, 4e-3]))
        longest, self.parts = 20 if self.config.run.regret else 70, {}
        self.seconds = {}  # of each row since START
        for k in range(dice.randint(2, 5)):
            rows = dice.choice([longest, longest, dice.randint(2 if by_arrival else k == 0, longest)])
            self.parts[f"s{k}"] = rows_of_sensor(k, rows, seed, is_complex=seed % 20 == k == 1)
            # A sensor may start late, have several rows in an interval, and leave others empty.
            steps = dice.choices([1, 1, 1, 2, 7, 1 if self.config.run.timing.average else 0], k=rows)
            self.seconds[f"s{k}"] = dice.choice([0, 0, 5, 40]) + np.cumsum(steps, dtype=int)
        self._readings = 2 if self.config.run.timing.average else 1
        self.live = {
            name: Publisher(dice, X, y, self.seconds[name], self._readings)
            for name, (X, y) in self.parts.items()
            if has_live and len(y) > 1 and np.isrealobj(X) and (by_arrival or dice.random() < 0.7)
        }

    def _choose_faults(self):
        dice = self.dice
        self.clock_errors = {name: dice.choice([0, 0, -0.3, 2.5]) for name in self.parts}
        self._commands = dice.choice(
            [[], [], [], ["forget"], ["forget"], ["retire"], ["forget", "retire"], ["retire", "forget"]]
        )
        for _ in range(dice.choice([0, 1, 2, 3]) if self.live else 0):
            self._plan_silence()
        self.clocks.choose()

    @property
    def _last_row_at(self):
        return max((publisher.times[-1] for publisher in self.live.values()), default=0)

    def play(self):
        """Run with faults, and resume until it finishes. Returns how it ended."""
        for attempt in range(3):
            self._start_all(but=self._newcomers if attempt == 0 else [])
            for _ in range(self.dice.randint(1, 4) if attempt == 0 else self.dice.randint(0, 2 - attempt)):
                self._wait_for_a_moment()
                self._inflict()
                self._command(chance=0.6 if attempt == 0 else 0)
            status = self._wait_for("hub")
            if "no row is left" in str(status) and not self.judge.record.rows:
                return "forgot all"
            if status in (0, 3):
                self._judge_result(status)
            if attempt == 0 and self.config.relay and set(self.faults) <= {"cut", "firewall", "NAT"} and status != 0:
                raise WrongResult(f"it ended with {status!r}, although only links between sensors have failed")
            if attempt == 0:
                self.hosts.judge_ending(status)
            self._repair()
            self._command(chance=attempt == 0)
            if (status == 0 or (status == 3 and self.dice.random() < 0.5)) and not self._has_waiting_command():
                break
        else:
            if status not in (0, 3):
                raise WrongResult(f"a resumed run without faults ended with {status!r}")
        for host in self.parts:
            self._wait_for(host)
        return ("resumed" if attempt else "went on") + (" without some" if status else "")

    def _judge_result(self, status):
        self.judge.judge_result(status)
        self.clocks.judge_result(record := Folder(self.config.out).read_record())
        judge_files(self.config, self.parts, record)
        return record

    # The operator.

    def disturb(self):
        self._disturbed_at = self.world.time

    def _start_all(self, but):
        for host in self.dice.sample(["hub", *self.parts], len(self.parts) + 1):
            if host in but:
                self._start(host, delay=self.dice.uniform(0, 1.5))
            elif host not in self.running or not self.running[host].is_alive:
                self._start(host)
                self.world.run(self.dice.choice([0, 0, 0.2]) * self.dice.random())

    def _command(self, chance):
        """Give the next ``retire`` or ``forget``, to a running or a stopped run, once it has learned something."""
        dice, folder, run = self.dice, Folder(self.config.out), self.config.run
        if not self._commands or dice.random() >= chance:
            return
        if self.running["hub"].is_alive:
            self._wait_for_a_moment()
        if not folder.estimate.exists():
            return
        action, manifest = self._commands.pop(), folder.read_manifest()
        name, since = dice.choice(manifest.sensors), None
        if action == "retire" and len(manifest.sensors) < 2:
            return
        if action == "forget":
            name = None if run.fusion or dice.random() < 0.3 else name
            if run.checkpoint_every and not self.judge.is_by_arrival and dice.random() < 0.6:
                seconds = dice.randint(0, 120) if run.timing.every else dice.uniform(0, self.world.time)
                since = round((START + seconds) * SECOND)
        self.give(action, name, since)

    def give(self, action, name, since=None):
        folder = Folder(self.config.out)
        if action == "forget":
            self.judge.expect_forgetting(folder.read_record(), name, since)
        _log.info("%s %s since %s", action, name, since)
        requests.submit(folder, folder.read_record(), Command(str(len(self.faults)), action, name, since))
        self.faults.append(action)
        self.disturb()

    def _has_waiting_command(self):
        folder = Folder(self.config.out)
        return bool(requests.pending(folder, folder.read_manifest()))

    def _start(self, host, delay=0):
        work = self._coordinate if host == "hub" else lambda process: self._sense(process, delay)
        self.running[host] = process = self.world.start(host, work)
        self.disturb()
        if host == "hub":
            self.judge.record = None
        process.interruption = Interruption(process)

    def _coordinate(self, process):
        size = len(self.parts) - len(self._newcomers)
        coordinator = CoordinatorProcess(self.config, Terminal(quiet=True), size, clock=process)
        keys = self.hosts.key_folder(process)
        with contextlib.closing(ZmqHub(Sockets(process, TIMEOUT), HUB, keys, self.config.run.fusion, print)) as hub:
            return coordinator.run(hub, process.interruption, revocation=hub.revocation)

    def _sense(self, process, delay):
        name = process.host
        process.sleep(delay)
        uplink = ZmqUplink(
            Sockets(process, TIMEOUT), HUB, self.hosts.keys_of(name), START_TIMEOUT, bind=Address(name, 0)
        )
        rows = *self.parts[name], self.seconds[name], self._readings
        source = lambda *_: ArraySource(name, *rows, self.hosts.spool)  # noqa: E731

        def feed(_, journal, __, notices):
            self.clocks.feeds[name] = SimulatedFeed(
                process, self.live[name], journal, notices, self.judge.is_by_arrival
            )
            return self.clocks.feeds[name]

        config = SensorConfig(f"mqtt://broker/{name}" if name in self.live else name, name)
        with contextlib.closing(uplink):
            Sensor(uplink, config, process.interruption, process, source, feed).run()
        return 0

    def _wait_for(self, host):
        """How the process ended: an exit status, "killed", or an error that is meant for the user."""
        process = self.running[host]
        patience = max(self._last_row_at - self.world.time, 0) + PATIENCE
        if not self.world.run(patience, until=lambda: not process.is_alive):
            raise Hang(f"{host} is still running {PATIENCE} s after the last fault")
        for ended in self.world.processes:
            if isinstance(ended.outcome, Exception) and not isinstance(ended.outcome, USER_ERRORS):
                raise ended.outcome
        return process.outcome

    def _repair(self):
        """Mend everything. Sensors are left to exit, or sometimes to meet the next coordinator."""
        self.disturb()
        self.hosts.repair()
        self.clocks.repair()
        self.world.cuts.clear()
        self.world.check_pipes()
        for process in self.running.values():
            process.thaw()
        has_begun = (self.config.out / "checkpoint" / "run.json").exists()
        was_killed, stand_by = self.running["hub"].outcome == "killed", self.config.run.reconnect is not None
        if self.judge.record is not None and self.judge.record.finished:
            stand_by = False  # Only the last results could not be written, and the sensors have been told to exit.
        if (
            (was_killed or (stand_by and isinstance(self.running["hub"].outcome, Exception)))
            and has_begun
            and self.dice.random() < 0.6
        ):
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

    # The silences.

    def _plan_silence(self):
        """All live sources stop after the same moment, which is later than any silence so far."""
        times = [time for publisher in self.live.values() for time in publisher.times if time > self._silent_until]
        if len(times) < 2:
            return
        start = self.dice.choice(sorted(times)[: len(times) // 2])
        for publisher in self.live.values():
            publisher.fall_silent(start, SILENCE)
        self._silent_until = start + SILENCE
        for seconds in (PROMPT, SILENCE - 1):
            self.world.after(start + seconds, self._judge_caught_up)
        self.world.after(start + SILENCE - 20, self._watch_sleep, 19)

    def _is_calm(self, seconds):
        is_running = self.running["hub"].is_alive and self.judge.record is not None
        return is_running and self.world.time - self._disturbed_at > seconds

    def _judge_caught_up(self):
        if self._is_calm(CALM):
            self.judge.judge_caught_up(self.world.time)
            self.silences_judged += 1

    def _watch_sleep(self, seconds):
        def activity():
            files = sorted(path for path in self.config.out.rglob("*") if path.is_file())
            return self.world.messages, [(path, path.stat().st_ino, path.stat().st_mtime_ns) for path in files]

        def alarms():
            return [sensor.alarms for sensor in folder.read_record().sensors] if folder.estimate.exists() else []

        def judge(before, alarms_before):
            if not self._is_calm(CALM + CHECKPOINTED + seconds):
                return
            now = activity()
            changed = {path for path, *_ in set(now[1]) ^ set(before[1])}
            if alarms() != alarms_before:  # A source with long gaps, as after a full disk, is found silent only now.
                changed.discard(folder.estimate)
            if changed or now[0] != before[0]:
                written = sorted(path.name for path in changed)
                raise Restless(f"in a silence it has sent {now[0] - before[0]} messages, and written {written}")

        folder = Folder(self.config.out)
        self.world.after(seconds, judge, activity(), alarms())

    # The faults.

    def _wait_for_a_moment(self):
        """Counted in messages, so that faults fall inside sums and handshakes however fast the run is."""
        due = self.world.messages + len(self.parts) * 150 ** self.dice.random()
        self.world.run(3 * TIMEOUT, until=lambda: self.world.messages >= due)
        self.world.run(self.world.delay())

    def _inflict(self):
        self.clocks.inflict()
        if self.hosts.inflict():
            return
        dice, world = self.dice, self.world
        fault, (victim, other), recovers = dice.choice(FAULTS), dice.sample(list(self.parts), 2), dice.random() < 0.6
        pause = dice.choice([0.02, 0.5, 1.5, 4]) * TIMEOUT * dice.random()
        process = self.running["hub" if "coordinator" in fault else victim]
        if not (self.running["hub"].is_alive and process.is_alive):
            return
        self.faults.append(fault)
        self.disturb()
        world.current_host = "operator"
        _log.info("%s: %s (%s), recovers: %s after %.3f s", fault, process.host, other, recovers, pause)
        if fault == "firewall":  # it can only call out, to the coordinator
            for host in [host for host in self.parts if host != victim]:
                world.cut(victim, host)
        elif fault == "NAT":  # A NAT drops one connection of a link, and tells neither end.
            links = [pipe for pipe in world.pipes if pipe.is_link and pipe.is_established and not pipe.is_broken]
            for pipe in dice.sample(links, min(len(links), 1)):
                pipe.forget()
        elif "cut" in fault:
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
                world.after(pause, self.restart, process, self.running["hub"])

    def restart(self, process, coordinator):
        if self.running[process.host] is process and not process.is_alive and coordinator.is_alive:
            self._start(process.host)


@contextlib.contextmanager
def schedule_of(seed, make=Schedule):
    """Checkpoints and results are real files. Only what a simulation cannot use is switched off."""
    record_progress, outcome_of, outcomes = Recorder._record_progress, rounds._outcome, itertools.count()

    less_forgotten, begin, began_at = Trainer.less_forgotten, Trainer._begin, {}

    def record_and_judge(recorder, progress):
        record_progress(recorder, progress)
        schedule.judge.judge_progress(recorder.record, progress.kept, schedule.world.time)

    def note_forgotten(trainer, name, counts):
        """The record says how many rows are forgotten, and not which. The judge checks this claim against the rows."""
        schedule.judge.claimed[name] = trainer.forgotten.spans.get(name, ())
        schedule.judge.counted.append((began_at.get(trainer, schedule.world.time), name, counts.rows))
        return less_forgotten(trainer, name, counts)

    def note_round(trainer, batch):
        """A round's rows are all there when it begins, however long its sweeps then take."""
        began_at[trainer] = schedule.world.time
        begin(trainer, batch)

    def count_outcome(largest):
        if next(outcomes) > MOST_OUTCOMES:
            raise Restless("it votes again and again")
        return outcome_of(largest)

    def simulated_now(journal):
        error = schedule.clock_errors[host := journal.folder.name[:2]] + schedule.world.clock_errors.get(host, 0)
        return round((START + schedule.world.time + error) * SECOND)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Recorder, "_record_progress", record_and_judge),
        mock.patch.object(rounds, "_outcome", count_outcome),
        mock.patch.object(Trainer, "less_forgotten", note_forgotten),
        mock.patch.object(Trainer, "_begin", note_round),
        # A lock and its descriptor are held until the real process ends, so a worker would run short of those.
        mock.patch("distsparse.base.files._lock", return_value=None),
        mock.patch("distsparse.nodes.sensor.client._LONGEST_SLEEP", math.inf),  # It would hide a lost wake-up.
        mock.patch.object(Journal, "now", simulated_now),
        mock.patch("distsparse.report.page.write_page"),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        schedule = make(seed, Path(folder))
        try:
            with schedule.hosts.patched():
                yield schedule
        finally:
            schedule.world.close()


def _play(seed, log_level=None):
    with schedule_of(seed) as schedule:
        if log_level:
            _log_with_simulated_time(schedule, log_level)
        try:
            return (
                schedule.play(),
                schedule.faults + schedule.wrong_clocks,
                schedule.silences_judged,
                schedule.removals_judged,
            )
        except Exception:
            config = replace(schedule.config, out=None)
            faults = schedule.faults + schedule.wrong_clocks
            print(f"seed {seed} FAILED after {faults}\n{config}\n{traceback.format_exc()}", flush=True)
            return "FAILED", faults, 0, 0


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
    silences = removals = 0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = pool.map(_play, seeds, [arguments.log_level] * len(seeds), chunksize=20)
        for outcome, inflicted, silences_judged, removals_judged in results:
            outcomes[outcome] += 1
            faults.update(inflicted)
            silences += silences_judged
            removals += removals_judged
    print(f"outcomes: {dict(outcomes)}\n{faults.total():,} faults: {dict(faults)}")
    print(f"{silences:,} moments of silence and {removals:,} after the removal of a key judged")
    return int("FAILED" in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
