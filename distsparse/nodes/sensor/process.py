"""A sensor process: it joins a run, opens its own source, and plays its role until it is dismissed."""

import contextlib
import importlib
import logging
import math
import os
import secrets
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from distsparse.base.clock import SYSTEM_CLOCK, Clock
from distsparse.base.errors import CompileError, InputError, RunError, WriteError, printable
from distsparse.base.logs import log_to_stderr
from distsparse.base.machine import folder_id, machine_id
from distsparse.jit.compiler import call_before_compiling, compiling_notice, prepare_to_load
from distsparse.jit.threads import BlasThreads
from distsparse.network.control import CoordinatorLostError, KeyRefusedError, Uplink
from distsparse.nodes.config import RunConfig
from distsparse.nodes.launch.signals import Interruption
from distsparse.nodes.learning.checkpoints import Checkpoints
from distsparse.nodes.messages import (
    BAD_INPUT,
    KEY_REMOVED,
    PROTOCOL,
    STAND_BY,
    Description,
    Job,
    Join,
    Notice,
    OutOfRoom,
    Plan,
    Ready,
    Redial,
)
from distsparse.nodes.sensor.client import CoordinatorClient, DismissedError, LeavingError
from distsparse.nodes.sensor.forwarding import Forwarding
from distsparse.nodes.sensor.journals import open_journal, path_for_run, start_feed
from distsparse.nodes.sensor.learning import Learning
from distsparse.nodes.sensor.role import Role
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import is_live
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import Journal
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.source import Source

SourceOpener = Callable[[Sequence[str], TextFormat, ColumnSelection, Callable[[str], None], bool], Source]

_PAUSE_SECONDS = 0.1
_LONGEST_WAIT_FOR_ROOM = 10.0  # After so many seconds at most, a sensor whose disk was full tries again.
_SECONDS_AN_ATTEMPT = 30.0  # Each attempt looks the coordinator's name up anew.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SensorConfig:
    """What a sensor knows before it joins. An MPI rank knows nothing, and is told its source and name."""

    source: str | None = None
    name: str = ""
    text: TextFormat = field(default_factory=TextFormat)
    checkpoint_folder: Path | None = None
    reconnect: float | None = None  # It has the meaning of a Join's.
    journal_limit: int | None = None
    mqtt_ca: str | None = None
    start_timeout: float = 0.0


class Sensor:
    def __init__(
        self,
        uplink: Uplink,
        config: SensorConfig,
        interruption: Interruption,
        clock: Clock = SYSTEM_CLOCK,
        opener: SourceOpener = open_source,
        feed_starter: Callable[[str, Journal, RunConfig, Notices], Feed] = start_feed,
        tell: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._client = CoordinatorClient(uplink, interruption, tell, clock)
        self._config, self._clock = config, clock
        self._open_source, self._start_feed = opener, feed_starter
        self._feed: Feed | None = None  # A live source's feed outlasts connections and roles.
        self._join = Join(
            PROTOCOL,
            config.name,
            socket.gethostname(),
            os.getpid(),
            secrets.token_hex(8),
            machine_id(),
            config.reconnect,
        )
        self._job: Job | None = None  # This is the last that any coordinator has sent.
        # The source and the role outlast a connection, unless the source has to be read again.
        self._source: Source | None = None
        self._role: Role | None = None
        self._is_out_of_room = False  # It has left the run for a full disk, and has not been ready since.
        call_before_compiling(lambda: self._client.send(Notice(compiling_notice(), is_warning=False)))

    def run(self) -> None:
        """Take part until the run has finished. However this ends, each row is in a checkpoint or the journal."""
        was_refused = False
        try:
            self._serve_coordinators()
        except KeyRefusedError:
            raise
        except InputError:
            was_refused = self._client.has_failed or not (self._role and self._role.has_begun)
            raise
        finally:
            if self._role is not None:
                self._role.end()
            if self._feed is not None:
                # If nothing could be learned from it, the command will be mended and repeated, with its writer.
                self._feed.close(remove=was_refused and not self._feed.journal.heads)

    def _serve_coordinators(self) -> None:
        client, give_up_at = self._client, 0.0
        while True:
            status = None
            try:
                self._join_and_serve()
            except DismissedError as end:
                status, cause = end.dismissal.status, end.dismissal.reason
                _log.info("dismissed with status %d", status)
                if status == 0:
                    client.tell(cause or self._last_words())
                    return
                if status == KEY_REMOVED:
                    raise KeyRefusedError(cause) from None
                if status != STAND_BY or client.has_failed:
                    raise (InputError(cause) if status == BAD_INPUT else RunError(cause)) from None
            except LeavingError:
                if self._role is not None:  # The coordinator can still be told now, and so can name this checkpoint.
                    self._role.checkpoint()
                    client.flush()
                raise
            except WriteError as error:
                if not client.can_wait_out(error):
                    raise
                self._wait_for_room(error)
                give_up_at = 0.0
                continue
            except CoordinatorLostError as error:
                cause = str(error)
                if self._job is None and self._config.reconnect is None:
                    raise
            finally:
                was_admitted, client.is_admitted = client.is_admitted, False
                if self._role is not None:
                    self._role.checkpoint()
            if was_admitted or not give_up_at:
                give_up_at = self._start_outage(cause, stands_by=status == STAND_BY)
            else:  # A coordinator that is just exiting still takes connections.
                self._clock.sleep(_PAUSE_SECONDS)
            self._reconnect(give_up_at)

    def _wait_for_room(self, error: WriteError) -> None:
        """Leave the run for a while, and connect again. The sensor then goes on as after a restart."""
        assert self._job is not None
        client, timeout = self._client, self._job.config.timeout
        if not self._is_out_of_room:
            client.tell(printable(f"warning: {error}; this sensor is out of the run until there is room"))
        self._is_out_of_room = True
        if self._role is not None:
            self._role.checkpoint()
        self._close_source()
        with contextlib.suppress(CoordinatorLostError):
            client.send(OutOfRoom(printable(str(error))))
        client.is_admitted = False
        # A coordinator that has no other sensor waits for one timeout.
        retry_at = self._clock.now() + min(timeout / 2, _LONGEST_WAIT_FOR_ROOM)
        while self._clock.now() < retry_at:
            if client.wants_to_leave:
                raise LeavingError
            self._clock.sleep(_PAUSE_SECONDS)
        client.reconnect(timeout)

    def _close_source(self) -> None:
        if self._source is not None:
            (self._role or self._source).close()
        self._source = self._role = None

    def _last_words(self) -> str:
        estimate = self._role and self._role.estimate()
        holds = f"; this sensor holds {estimate.nonzeros} nonzero coefficients" if estimate else ""
        return f"the run has finished{holds}"

    def _start_outage(self, cause: str, stands_by: bool) -> float:
        """Tell the operator that the coordinator is away, and return when to give up on it."""
        seconds, now = self._config.reconnect, self._clock.now()
        if seconds is None:
            assert self._job is not None
            seconds = self._job.config.reconnect
        if seconds is None:
            assert self._job is not None
            if not stands_by:
                return now + self._job.config.timeout / 2
            seconds = self._config.start_timeout  # The coordinator's command was refused, so its run is yet to start.
        self._client.tell(
            f"{cause}; trying again {'until it answers' if math.isinf(seconds) else f'for {seconds:g} s'}"
        )
        return now + seconds

    def _reconnect(self, give_up_at: float) -> None:
        if (left := give_up_at - self._clock.now()) <= 0:
            raise CoordinatorLostError(
                "lost the coordinator, and could not reach it again; if the run still goes on, start this sensor "
                "again to rejoin it, and pass --reconnect to outlast such outages; if not, go on with --resume"
            )
        self._client.reconnect(min(left, _SECONDS_AN_ATTEMPT))

    def _join_and_serve(self) -> None:
        """Do all that happens on one connection to the coordinator. This ends only by raising."""
        client = self._client
        job = self._get_job()
        self._accept(job)
        try:
            role, address = self._get_ready(job)
        except (InputError, WriteError, CompileError) as error:
            client.fail(error)
            client.expect()  # Only a dismissal can follow.
        else:
            if self._is_out_of_room:
                client.tell("there is room again")
            self._is_out_of_room = False
            client.send(Ready(address))
            try:
                role.serve()
            except CompileError as error:
                # A sensor that started by itself has a host of its own, and the others can go on without it.
                if job.is_guest:
                    client.warn(f"sensor {job.name}: {error}")
                    client.flush()
                else:
                    client.fail(error)
                raise

    def _get_job(self) -> Job:
        client = self._client
        while True:
            client.send(msgspec.structs.replace(self._join, timeout=client.uplink.timeout))
            match client.expect(Job, Redial):
                case Redial(timeout):
                    client.uplink.redial(timeout)
                case Job() as job:
                    return job

    def _accept(self, job: Job) -> None:
        earlier, self._job = self._job, job
        if not job.is_guest:
            log_to_stderr(job.config.log_level, job.name)
        _log.info("admitted to run %s as %s", job.run, job.name)
        self._client.is_guest = job.is_guest
        if earlier is not None and not self._is_out_of_room:
            self._client.tell("connected again")
        if earlier is not None and earlier.run != job.run and self._role is not None:
            raise RunError("the coordinator has started another run; start this sensor again to take part in it")
        if (
            self._feed is not None
            and (path := path_for_run(self._feed.journal.folder, job.run)) != self._feed.journal.folder
        ):
            self._feed.journal.rename(path)
        # After a reconnection a source is read again from a checkpoint in two cases: under fusion, where rows that
        # were under way may be lost; and a file for a new coordinator, which chooses the checkpoint.
        is_new_coordinator = earlier is not None and job.secrets.token != earlier.secrets.token
        is_read_again = job.config.fusion or (is_new_coordinator and (self._feed is None or self._role is None))
        if is_read_again:
            self._close_source()
        self._client.is_admitted = True

    def _get_ready(self, job: Job) -> tuple[Role, str]:
        """Open the source and get the plan. Return the role, and the address at which other sensors reach this one."""
        config, client = self._own_config(job), self._client
        self._source = self._source or self._open(job, config)
        if self._feed is not None:  # A new coordinator may have raised the limit.
            self._feed.journal.limit = config.journal_limit
        checkpoints = Checkpoints(self._checkpoint_folder(job), job.name, job.run, client.warn, client.saved)
        plan = self._get_plan(self._source, checkpoints, config.wait)
        if self._role is not None and not self._role.can_go_on(config, plan):
            self._close_source()  # A new role goes on from the checkpoint and the journal.
            self._source = self._open(job, config)
            self._source.columns(0)
        if self._role is None and config.fusion:
            self._role = Forwarding(client, config, plan, self._source, job.name, self._clock)
        elif self._role is None:
            self._role = Learning(client, config, plan, self._source, job.name, self._clock, checkpoints, job.run)
        self._role.prepare(config, plan)
        return self._role, "" if config.fusion else client.uplink.open_inbox(job.secrets, plan.most_links)

    def _own_config(self, job: Job) -> RunConfig:
        own, config = self._config, job.config
        return replace(
            config,
            text=own.text.over(config.text),
            journal_limit=own.journal_limit or config.journal_limit,
            mqtt_ca=own.mqtt_ca if job.is_guest else config.mqtt_ca,  # a path on another host means nothing here
        )

    def _open(self, job: Job, config: RunConfig) -> Source:
        client = self._client
        paths = [self._config.source or ""] if job.is_guest else list(map(os.fsdecode, job.sources))
        if self._feed is None and not is_live(paths[0]):
            return self._open_source(paths, config.text, config.selection, client.warn, config.timing.average)
        if self._feed is None:
            journal = open_journal(self._checkpoint_folder(job), job, config, client)
            try:
                self._feed = self._start_feed(paths[0], journal, config, client)
            except InputError:
                journal.close(remove=not journal.size)
                raise
        return JournalSource(self._feed, config.text, config.selection, client.warn)

    def _get_plan(self, source: Source, checkpoints: Checkpoints, wait: float) -> Plan:
        """Describe the source, and wait for the plan. A live source whose header comes late is described twice."""
        client, deadline = self._client, self._clock.now() + wait
        while (columns := source.columns(0)) is None and self._clock.now() < deadline:
            client.sleep(deadline)
            client.poll()
        label, instants = printable(source.label), checkpoints.whole_instants()
        client.send(Description(label, columns, source.live, instants))
        while (plan := client.poll(Plan)) is None:
            if columns is None and (columns := source.columns(0)) is not None:
                client.send(Description(label, columns, source.live, instants))
            client.sleep()
        return plan

    def _checkpoint_folder(self, job: Job) -> Path:
        """Return the folder for checkpoints. By default it is with the results, on their host or in an MPI job."""
        if self._config.checkpoint_folder is not None:
            return self._config.checkpoint_folder
        is_here = not job.is_guest or folder_id(Path(os.fsdecode(job.landmark[0]))) == job.landmark[1]
        return Path(os.fsdecode(job.checkpoint_folder) if is_here else "checkpoint")


def import_ahead() -> None:
    """Import and prepare now what a sensor would as it goes, so that several forked sensors share it."""
    from distsparse.solvers.engine import resume
    from distsparse.sources.formats.text.scanner import scan

    importlib.import_module("distsparse.sources.formats.text.reader")
    BlasThreads.find_libraries()
    prepare_to_load(resume, scan)
