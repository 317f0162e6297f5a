"""A sensor process: it joins a run, opens its own source, and plays its role until it is dismissed."""

import importlib
import logging
import math
import os
import secrets
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from distsparse.base.clock import SYSTEM_CLOCK, Clock
from distsparse.base.errors import COMPILING, InputError, RunError, WriteError, printable
from distsparse.base.logs import log_to_stderr
from distsparse.base.machine import folder_id, machine_id
from distsparse.jit.compiler import call_before_compiling
from distsparse.jit.threads import BlasThreads
from distsparse.network.control import CoordinatorLostError, Uplink
from distsparse.nodes.checkpoints import Checkpoints
from distsparse.nodes.launch.signals import Interruption
from distsparse.nodes.messages import (
    BAD_INPUT,
    PROTOCOL,
    STAND_BY,
    Description,
    Estimate,
    Job,
    Join,
    Notice,
    Plan,
    Ready,
)
from distsparse.nodes.sensor.client import CoordinatorClient, DismissedError
from distsparse.nodes.sensor.forwarding import Forwarding
from distsparse.nodes.sensor.learning import Learning
from distsparse.nodes.sensor.role import Role
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.source import Source, open_source

SourceOpener = Callable[[Sequence[str], TextFormat, ColumnSelection, Callable[[str], None], bool], Source]

_POLL_SECONDS = 0.1
_SECONDS_AN_ATTEMPT = 30.0  # each looks the coordinator's name up anew
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SensorConfig:
    """What a sensor knows before it joins. An MPI rank knows nothing, and is told its source and name."""

    source: str | None = None
    name: str = ""
    text: TextFormat = field(default_factory=TextFormat)
    checkpoint_folder: Path | None = None
    reconnect: float | None = None  # as in a Join


class Sensor:
    def __init__(
        self,
        uplink: Uplink,
        config: SensorConfig,
        interruption: Interruption,
        clock: Clock = SYSTEM_CLOCK,
        opener: SourceOpener = open_source,
        tell: Callable[[str], None] = lambda _: None,
    ) -> None:
        """``tell`` is for what its operator should know, and the coordinator cannot be told."""
        self._tell = tell
        self._client, self._config, self._clock, self._open_source = (
            CoordinatorClient(uplink, interruption),
            config,
            clock,
            opener,
        )
        self._join = Join(
            PROTOCOL,
            config.name,
            socket.gethostname(),
            os.getpid(),
            secrets.token_hex(8),
            machine_id(),
            config.reconnect,
        )
        self._job: Job | None = None
        self._was_admitted = False  # on the present connection
        self._source: Source | None = None
        self._role: Role | None = None
        call_before_compiling(lambda: self._client.send(Notice(COMPILING, is_warning=False)))

    def run(self) -> Estimate | None:
        """Returns the estimate, if the run finished. However it ends, what was learned is in a checkpoint."""
        give_up_at = 0.0
        while True:
            self._was_admitted = False
            try:
                self._join_and_serve()
            except DismissedError as end:
                status, cause = end.dismissal.status, end.dismissal.reason
                _log.info("dismissed with status %d", status)
                if status == 0:
                    return self._role.estimate() if self._role else None
                if status != STAND_BY or self._client.has_failed:
                    raise (InputError(cause) if status == BAD_INPUT else RunError(cause)) from None
            except CoordinatorLostError as error:
                cause = str(error)
                if self._job is None and self._config.reconnect is None:
                    raise
            finally:
                if self._role is not None:
                    self._role.checkpoint()
            if self._was_admitted or not give_up_at:
                give_up_at = self._start_outage(cause)
            self._reconnect(give_up_at)

    def _start_outage(self, cause: str) -> float:
        """Returns when to give up."""
        seconds, now = self._config.reconnect, self._clock.now()
        if seconds is None:
            assert self._job is not None
            return now + self._job.config.timeout / 2
        self._tell(f"{cause}; trying again {'until it answers' if math.isinf(seconds) else f'for {seconds:g} s'}")
        return now + seconds

    def _reconnect(self, give_up_at: float) -> None:
        if not self._was_admitted:  # a coordinator that is just exiting still takes connections
            self._clock.sleep(_POLL_SECONDS)
        if (left := give_up_at - self._clock.now()) <= 0:
            raise CoordinatorLostError(
                "lost the coordinator, and could not reach it again; if the run still goes on, start this sensor "
                "again to rejoin it, and pass --reconnect to outlast such outages; if not, go on with --resume"
            )
        self._client.reconnect(min(left, _SECONDS_AN_ATTEMPT))

    def _join_and_serve(self) -> None:
        """Everything on one connection to the coordinator. It ends only by raising."""
        client = self._client
        client.send(self._join)
        job = client.expect(Job)
        self._accept(job)
        try:
            role, address = self._get_ready(job)
        except (InputError, WriteError) as error:
            client.fail(error)
            client.expect()  # only a dismissal can follow
        else:
            client.send(Ready(address))
            role.serve()

    def _accept(self, job: Job) -> None:
        earlier, self._job = self._job, job
        if not job.is_guest:
            log_to_stderr(job.config.log_level, job.name)
        _log.info("admitted to run %s as %s", job.run, job.name)
        if earlier is not None:
            self._tell("connected again")
        if earlier is not None and earlier.run != job.run and self._role is not None:
            raise RunError("the coordinator has started another run; start this sensor again to take part in it")
        # After a reconnection a file is read again from a checkpoint in two cases: under fusion, where rows that were
        # under way may be lost, and for a new coordinator, which chooses the checkpoint. Each makes new secrets.
        starts_anew = earlier is not None and (job.config.fusion or job.secrets != earlier.secrets)
        if self._source is not None and starts_anew and not self._source.live:
            (self._role or self._source).close()
            self._source = self._role = None
        self._was_admitted, self._client.is_guest = True, job.is_guest
        self._client.uplink.set_timeout(job.config.timeout)

    def _get_ready(self, job: Job) -> tuple[Role, str]:
        """Returns the role, and the address at which other sensors reach this one."""
        config, client = replace(job.config, text=self._config.text.over(job.config.text)), self._client
        if self._source is None:
            paths = list(map(os.fsdecode, job.sources)) if not job.is_guest else [self._config.source or ""]
            self._source = self._open_source(paths, config.text, config.selection, client.warn, config.timing.average)
        checkpoints = Checkpoints(self._checkpoint_folder(job), job.name, job.run, client.warn)
        plan = self._get_plan(self._source, checkpoints, config.wait)
        if self._role is None and config.fusion:
            self._role = Forwarding(client, config, plan, self._source, job.name, self._clock)
        elif self._role is None:
            self._role = Learning(client, config, plan, self._source, job.name, self._clock, checkpoints)
        self._role.prepare(config, plan)
        return self._role, "" if config.fusion else client.uplink.open_inbox(job.secrets, plan.most_links)

    def _get_plan(self, source: Source, checkpoints: Checkpoints, wait: float) -> Plan:
        """Describe the source, and wait for the plan. A live source whose header comes late is described twice."""
        client, deadline = self._client, self._clock.now() + wait
        while (columns := source.columns(min(wait, _POLL_SECONDS))) is None and self._clock.now() < deadline:
            client.watch()
        label, instants = printable(source.label), checkpoints.whole_instants()
        client.send(Description(label, columns, source.live, instants))
        while (plan := client.poll(Plan)) is None:
            if columns is None and (columns := source.columns(0)) is not None:
                client.send(Description(label, columns, source.live, instants))
        return plan

    def _checkpoint_folder(self, job: Job) -> Path:
        """By default in the folder of results, if that is on this host. In an MPI job it is assumed to be."""
        if self._config.checkpoint_folder is not None:
            return self._config.checkpoint_folder
        is_here = not job.is_guest or folder_id(Path(os.fsdecode(job.landmark[0]))) == job.landmark[1]
        return Path(os.fsdecode(job.checkpoint_folder) if is_here else "checkpoint")


def import_ahead() -> None:
    """What a sensor would import only as it goes, for a process that is about to fork several."""
    BlasThreads.find_libraries()
    for module in ("distsparse.solvers.pooled", "distsparse.sources.formats.text.reader"):
        importlib.import_module(module)
