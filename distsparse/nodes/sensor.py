"""A sensor process: it joins a run, opens its own source, and does its duty until it is dismissed."""

import os
import secrets
import socket
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from distsparse.core.compiler import call_before_compiling
from distsparse.errors import COMPILING, InputError, RunError, printable
from distsparse.network.lines import CoordinatorLostError, Uplink
from distsparse.nodes.checkpoints import Checkpoints
from distsparse.nodes.duty import Duty
from distsparse.nodes.forwarding import Forwarding
from distsparse.nodes.learning import Learning
from distsparse.nodes.line import DismissedError, Line
from distsparse.nodes.messages import PROTOCOL, Columns, Estimate, Job, Join, Notice, Plan, Ready
from distsparse.nodes.signals import Interruption
from distsparse.sources.format import TextFormat
from distsparse.sources.supply import Supply, open_supply

_LOOK_AROUND_SECONDS = 0.1


@dataclass(frozen=True)
class Post:
    """What a sensor knows before it joins. An MPI rank knows nothing, and is told its source."""

    source: str | None = None
    name: str = ""
    text: TextFormat = field(default_factory=TextFormat)
    checkpoint_folder: Path | None = None


class Sensor:
    def __init__(self, uplink: Uplink, post: Post, interruption: Interruption) -> None:
        self._line, self._post = Line(uplink, interruption), post
        self._greeting = Join(PROTOCOL, post.name, socket.gethostname(), os.getpid(), secrets.token_hex(8))
        self._job: Job | None = None
        self._has_job = False  # on the present line
        self._supply: Supply | None = None
        self._duty: Duty | None = None
        call_before_compiling(lambda: self._line.send(Notice(COMPILING, is_warning=False)))

    def work(self) -> Estimate | None:
        """Returns the estimate, if the run finished. However it ends, what was learned is in a checkpoint."""
        while True:
            self._has_job = False
            try:
                self._attend()
            except DismissedError as end:
                if end.dismissal.status == 0:
                    return self._duty.estimate() if self._duty else None
                raise (InputError if end.dismissal.status == 2 else RunError)(end.dismissal.reason) from None
            except CoordinatorLostError as error:
                if self._job is None:
                    raise
                if not self._has_job:
                    raise CoordinatorLostError(f"lost the coordinator, and {error}; go on with --resume") from None
            finally:
                if self._duty is not None:
                    self._duty.secure()
            self._line.reconnect()

    def _attend(self) -> None:
        line = self._line
        line.send(self._greeting)
        job = line.expect(Job)
        earlier, self._job = self._job, job
        if earlier is not None and earlier.run != job.run:
            raise RunError("the coordinator has started another run; start this sensor again to take part in it")
        # A file is read again where rows under way were lost, or a new coordinator chooses the checkpoint.
        starts_anew = earlier is not None and (job.task.fusion or job.secrets != earlier.secrets)
        if self._supply is not None and starts_anew and not self._supply.live:
            self._supply.close()
            self._supply = self._duty = None
        self._has_job, line.is_guest = True, job.is_guest
        line.uplink.set_timeout(job.task.timeout)
        try:
            duty, address = self._get_ready(job)
        except InputError as error:
            line.fail(error)
            line.expect()
        else:
            line.send(Ready(address))
            duty.serve()

    def _get_ready(self, job: Job) -> tuple[Duty, str]:
        task, line = job.task, self._line
        if self._supply is None:
            source = self._post.source or os.fsdecode(job.source or b"")
            self._supply = open_supply(source, _own_over(task.text, self._post.text), task.choice.named, line.warn)
        supply, checkpoints = self._supply, Checkpoints(self._checkpoint_folder(job), job.name, job.run, line.warn)

        shown_by = time.monotonic() + task.wait
        while (columns := supply.columns(min(task.wait, _LOOK_AROUND_SECONDS))) is None and time.monotonic() < shown_by:
            line.watch()
        described = Columns(printable(supply.label), columns, supply.live, checkpoints.whole_instants())
        line.send(described)
        while (plan := line.poll(Plan)) is None:
            if described.columns is None and (columns := supply.columns(0)) is not None:
                line.send(described := Columns(described.label, columns, True, described.checkpoints))

        if self._duty is None:
            self._duty = (
                Forwarding(line, task, plan, supply) if task.fusion else Learning(line, task, plan, supply, checkpoints)
            )
        self._duty.prepare(task, plan)
        return self._duty, "" if task.fusion else line.uplink.open_inbox(job.secrets)

    def _checkpoint_folder(self, job: Job) -> Path:
        """With the results where that is on this host, as it is taken to be in an MPI job."""
        with_results = job.host == self._greeting.host or self._post.source is None
        return self._post.checkpoint_folder or Path(
            os.fsdecode(job.checkpoint_folder) if with_results else "checkpoint"
        )


def _own_over(common: TextFormat, own: TextFormat) -> TextFormat:
    given = {name: value for name, value in vars(own).items() if value is not None}
    return replace(common, **{**given, "missing": common.missing + own.missing})
