"""A run as an MPI job: rank 0 reads the command line and coordinates, and every other rank is a sensor."""

import contextlib
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import NoReturn

from mpi4py import MPI

from distsparse.base.errors import USER_ERRORS, InputError
from distsparse.network.mpi.control import MpiHub, MpiUplink
from distsparse.network.mpi.heartbeats import Heartbeats
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator.missing import EXPANDED_ON_ONE_HOST, is_unmatched_pattern
from distsparse.nodes.coordinator.roster import Member
from distsparse.nodes.launch.environment import OPEN_MPI, PRRTE, SLURM, Launch
from distsparse.nodes.launch.launcher import was_relaunched
from distsparse.nodes.launch.signals import Interruption, catch_signals
from distsparse.nodes.launch.watchdog import Watchdog

_EXIT_SECONDS = 8.0  # Dismissed sensors have this long to write their checkpoints.
_ABORT_SECONDS = 5.0
_ABRUPT_LAUNCHER = (
    "Ctrl-C makes this launcher kill the ranks at once, which keeps only the last periodic checkpoint; "
    "to stop with a new one, send the launcher SIGUSR1"
)


class MpiJob:
    """The job, as rank 0 sees it."""

    def __init__(self, launch: Launch) -> None:
        self._launch, self._interruption = launch, catch_signals()
        self._hub, heartbeats = MpiHub(MPI.COMM_WORLD), Heartbeats(MPI.COMM_WORLD)
        self._watchdog = _watchdog_of(heartbeats, self._interruption)
        self.n_sensors, self._spans_hosts = self._hub.n_sensors, len(set(heartbeats.hosts)) > 1

    def run(self, config: CoordinatorConfig, members: Sequence[Member], abort_after: float) -> int:
        from distsparse.nodes.coordinator.process import CoordinatorProcess
        from distsparse.report.terminal import Terminal

        if len(members) != self.n_sensors:
            raise InputError(self._wrong_size(config, members))
        with Terminal(config.quiet) as terminal:
            if self._watchdog is None:
                terminal.warn("this MPI library allows no second thread, so a frozen rank will not be noticed")
            else:
                self._watchdog.start(config.run.timeout, abort_after, [member.name for member in members])
            coordinator = CoordinatorProcess(config, terminal, len(members), members)
            if self._launch.launcher in (OPEN_MPI, PRRTE) and not was_relaunched() and config.run.checkpoint_every:
                terminal.inform(_ABRUPT_LAUNCHER)
            warnings = tuple if self._watchdog is None else self._watchdog.warnings
            return coordinator.run(self._hub, self._interruption, warnings=warnings, spans_hosts=self._spans_hosts)

    def close(self, status: int) -> None:
        if self._watchdog is not None:
            if status and self._watchdog.silent:  # A silent rank would not answer a goodbye either.
                _abort(status)
            self._watchdog.stop()
        if not self._hub.close(_EXIT_SECONDS):
            _abort(status or 1)
        if self._watchdog is not None:
            self._watchdog.join()

    def _wrong_size(self, config: CoordinatorConfig, members: Sequence[Member]) -> str:
        for source in (member.source or "" for member in members):
            if is_unmatched_pattern(source):
                return f"no file matches {source}" + (f"; {EXPANDED_ON_ONE_HOST}" if self._spans_hosts else "")
        noun = "sensor" if config.tables else "source"
        need = f"{len(members)} {noun}s need" if len(members) > 1 else f"1 {noun} needs"
        cure = f"use -n {len(members) + 1}"
        if self._spans_hosts and len(members) < self.n_sensors and not config.tables:
            cure += f"; or if a pattern has missed files on other hosts: {EXPANDED_ON_ONE_HOST}"
        return (
            f"{need} {len(members) + 1} ranks, one each and one to coordinate, but this job has "
            f"{self.n_sensors + 1}; {cure}"
        )


def run_rank_0(launch: Launch, command: Callable[[MpiJob], int]) -> int:
    """Run the job's rank 0. ``command`` reports its own errors, and returns the exit status."""

    def job() -> int:
        mpi_job = MpiJob(launch)
        status = command(mpi_job)
        mpi_job.close(status)
        return status

    status = _guarded(job)
    if status and launch.launcher == SLURM:
        time.sleep(1)  # --kill-on-bad-exit would kill the ranks that are still exiting, and srun report that instead
    return status


def run_sensor_rank() -> int:
    """Run a rank other than 0 as a sensor. Rank 0 prints any error, once for all, and gives the job its exit status."""

    def job() -> int:
        interruption, uplink = catch_signals(), MpiUplink(MPI.COMM_WORLD)
        if watchdog := _watchdog_of(Heartbeats(MPI.COMM_WORLD), interruption):
            watchdog.start()
        from distsparse.nodes.sensor.process import Sensor, SensorConfig

        with contextlib.suppress(*USER_ERRORS):
            Sensor(uplink, SensorConfig(), interruption).run()
        uplink.close()
        if watchdog:
            watchdog.stop()
            watchdog.join()
        return 0

    return _guarded(job)


def _watchdog_of(heartbeats: Heartbeats, interruption: Interruption) -> Watchdog | None:
    return Watchdog(heartbeats, interruption, _abort) if MPI.Query_thread() == MPI.THREAD_MULTIPLE else None


def _guarded(job: Callable[[], int]) -> int:
    """Abort the whole job on an unforeseen exception: the other ranks would wait for this one for ever."""
    try:
        status = job()
    except KeyboardInterrupt:
        _abort(1)
    except BaseException:
        traceback.print_exc()
        _abort(1)
    MPI.Finalize()
    return status


def _abort(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # the launcher may drop output that it has not passed on yet
    # An abort waits to be killed by the launcher, which never happens on a host that is cut off from it.
    threading.Timer(_ABORT_SECONDS, os._exit, [status]).start()
    MPI.COMM_WORLD.Abort(status)
