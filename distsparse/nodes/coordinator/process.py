"""The coordinator's process: it feeds the state machine with events, and carries out its instructions."""

import contextlib
import functools
import logging
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from distsparse.base.clock import SYSTEM_CLOCK, Clock
from distsparse.base.errors import USER_ERRORS, InputError
from distsparse.base.machine import folder_id
from distsparse.network.control import Hub, Revocation
from distsparse.nodes import codec, messages
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator import events, planning
from distsparse.nodes.coordinator.commands import Commands, retiring
from distsparse.nodes.coordinator.context import Context
from distsparse.nodes.coordinator.copies import read_copies
from distsparse.nodes.coordinator.protocol import Coordinator
from distsparse.nodes.coordinator.recorder import Recorder
from distsparse.nodes.coordinator.resumption import Resumption
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.launch.signals import Interruption
from distsparse.report import requests
from distsparse.report.folder import Folder
from distsparse.report.record import Manifest
from distsparse.report.terminal import Terminal

_TICK_SECONDS = 0.05
_log = logging.getLogger(__name__)


class CoordinatorProcess:
    def __init__(
        self,
        config: CoordinatorConfig,
        terminal: Terminal,
        size: int,
        members: Sequence[Member] = (),
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        """Check all that can be checked before a sensor is started. ``members`` are the sensors that it starts."""
        self._config, self._terminal, self._clock = config, terminal, clock
        if (size > 1 or config.run.open) and not config.run.fusion:
            config.run.settings.check_distributed()
        self._folder = Folder(config.out)
        self._earlier = self._folder.claim(config.resume, config.overwrite)
        self._resumption = None if self._earlier is None else Resumption(self._earlier, config, self._folder)
        if self._earlier is not None:
            retired = retiring(self._earlier, requests.pending(self._folder, self._earlier))
            sizes = range(len(self._earlier.sensors) - len(retired), len(self._earlier.sensors) + 1)
            if not members and size not in sizes and not config.run.open:
                raise InputError(
                    f"the run in {config.out} has {len(self._earlier.sensors)} sensors, not {size}, and no --open"
                )
            members = members or [Member(name) for name in self._earlier.sensors]
            members = _with_retired(members, self._earlier, retired)
            if config.run.open:  # The earlier sensors keep their numbers.
                numbers = {name: number for number, name in enumerate(self._earlier.sensors)}
                members = sorted(members, key=lambda member: numbers.get(member.name, len(numbers)))
            planning.check_same_sensors(self._earlier, config, [member.name for member in members])
        if members:
            planning.graph_of(config, [member.name for member in members])
        self._size, self._members = max(size, len(members)), members
        self._exit: events.Exit | None = None
        # This is the first failed instruction's error. The state machine hears of it too, unless it has exited.
        self._failure: Exception | None = None

    def run(
        self,
        hub: Hub,
        interruption: Interruption,
        exited: Callable[[], Iterable[str]] = tuple,
        warnings: Callable[[], Iterable[str]] = tuple,
        spans_hosts: bool = False,
        revocation: Callable[[], Revocation | None] = lambda: None,
    ) -> int:
        """Lead the run. Return the exit status, or raise.

        ``exited`` names the sensors whose processes have ended, and ``warnings`` gives the transport's new ones.
        ``spans_hosts`` is for an MPI job whose ranks are on several. ``revocation`` tells of removed keys.
        """
        config, resumes = self._config, self._earlier is not None
        self._hub, self._context = hub, self._new_context(hub, spans_hosts)
        self._coordinator = Coordinator(self._context, self._size, self._members)
        self._recorder = Recorder(config, self._folder, self._terminal, self._clock, hub.transport, resumes)
        self._commands = Commands(self._folder, config.run, self._recorder.warn, self._clock)
        with contextlib.ExitStack() as stack:
            stack.callback(self._dismiss_after_crash)
            if config.serve is not None:
                from distsparse.report.server import serving

                self._terminal.announce(f"live view at {stack.enter_context(serving(config.serve, self._folder))}")
            self._recorder.connect()
            for remark in config.remarks:
                self._terminal.warn(remark)
            while self._exit is None:
                manifest = self._recorder.record.run if self._folder.is_open else self._earlier
                if (commands := self._commands.look(manifest)) is not None:
                    self._handle(commands)
                if (revoked := revocation()) is not None:
                    self._handle(revoked)
                received = hub.receive(_TICK_SECONDS)
                for text in warnings():
                    self._recorder.warn(text)
                if interruption.requested:
                    self._handle(events.StopRequested())
                if received is None:
                    for name in exited():
                        self._handle(events.ChildExited(name))
                else:
                    peer, data = received
                    self._recorder.count_received(len(data or b""))
                    self._handle(events.Disconnected(peer) if data is None else events.Received(peer, data))
                if self._recorder.wants_clocks_read():
                    self._handle(events.ClocksWanted())
                self._handle(events.Tick())
                try:
                    self._recorder.write_if_due()
                except USER_ERRORS as error:
                    self._handle(self._stop_for(error))
            return self._recorder.close(self._exit.finished, self._exit.failure or self._failure)

    def _new_context(self, hub: Hub, spans_hosts: bool) -> Context:
        landmark = self._folder.nearest_existing().absolute()
        return Context(
            config=self._config,
            clock=self._clock,
            run_id=secrets.token_hex(6) if self._earlier is None else self._earlier.id,
            earlier=self._earlier,
            transport=hub.transport,
            secrets=hub.secrets,
            checkpoint_folder=self._folder.checkpoints.absolute(),
            landmark=(os.fsencode(landmark), folder_id(landmark)),
            copies=self._earlier_copies(),
            graph_of=functools.partial(planning.graph_of, self._config),
            spans_hosts=spans_hosts,
            resumption=self._resumption,
        )

    def _earlier_copies(self) -> dict[str, messages.Copy]:
        if (earlier := self._earlier) is None or self._resumption is None or not self._config.run.keep_lost:
            return {}
        folder, warn = self._folder.checkpoints, self._config.remarks.append
        designs = [*earlier.history.designs, earlier.design, self._resumption.design]
        return read_copies(folder, earlier.sensors, earlier.id, designs, warn)

    def _handle(self, event: events.Event) -> None:
        """Handle one event, and then the answers to its instructions."""
        pending = deque([event])
        while pending:
            for instruction in self._coordinator.handle(pending.popleft()):
                try:
                    if (answer := self._carry_out(instruction)) is not None:
                        pending.append(answer)
                except USER_ERRORS as error:
                    pending.append(self._stop_for(error))

    def _stop_for(self, error: Exception) -> events.StopRequested:
        self._failure = self._failure or error
        return events.StopRequested(error)

    def _carry_out(self, instruction: events.Instruction) -> events.Event | None:
        match instruction:
            case events.Send(peer, message):
                if _log.isEnabledFor(logging.DEBUG):
                    _log.debug("sending %s to %s", codec.for_log(message), self._coordinator.name_of(peer))
                self._hub.send(peer, codec.encode(message))
            case events.Probe():
                return events.Probed(instruction, self._hub.is_connected(instruction.holder))
            case events.OpenResults():
                self._recorder.open()
                return events.ResultsOpened()
            case events.Restore():
                from distsparse.nodes.coordinator.centre_trainer import CentreTrainer  # Only this needs the solvers.

                self._centre = CentreTrainer(instruction, self._context, self._recorder.carry_out)
                return self._centre.carry_out(instruction)
            case events.Learn() | events.Checkpoint() | events.Forget() | events.Finish():
                return self._centre.carry_out(instruction)
            case events.Enact():
                enacted = self._commands.enact(self._recorder.record)
                self._recorder.show_commands()
                return enacted
            case events.Exit():
                self._exit = instruction
            case _:
                self._recorder.carry_out(instruction)
        return None

    def _dismiss_after_crash(self) -> None:
        """Dismiss the sensors after an unforeseen exception or a second Ctrl-C, so that they need no timeout."""
        for instruction in self._coordinator.handle(events.Abandon()):
            self._carry_out(instruction)


def _with_retired(members: Sequence[Member], earlier: Manifest, retired: Sequence[str]) -> list[Member]:
    """Return the members with the retired ones in their places, whether or not the command line has named them."""
    members = list(members)
    for number, name in enumerate(earlier.sensors):
        if name in retired and all(member.name != name for member in members):
            members.insert(number, Member(name))
    for member in members:
        if member.name in retired:
            member.stage = Stage.RETIRED
    return members
