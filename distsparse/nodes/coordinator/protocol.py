"""The coordinator as a state machine: it admits sensors, has the run planned, and ends it.

It takes events and returns instructions. It opens no socket, writes no file, solves nothing and never sleeps, and it
reads the time only from the clock that it is given. It is in none of the sensors' sums.

    gathering → planned → running → stopping → exited
"""

import logging
import os
from collections.abc import Sequence

from distsparse.base.errors import USER_ERRORS, InputError, RunError, listed, printable
from distsparse.network.address import Address
from distsparse.network.control import Peer, Revocation
from distsparse.nodes import codec, messages
from distsparse.nodes.coordinator import events, planning
from distsparse.nodes.coordinator.context import Context
from distsparse.nodes.coordinator.events import (
    Exit,
    Inform,
    Instruction,
    Instructions,
    OpenResults,
    Probe,
    Send,
    Warn,
    tell,
)
from distsparse.nodes.coordinator.missing import explain_missing
from distsparse.nodes.coordinator.resumption import ChangeRefusedError
from distsparse.nodes.coordinator.roster import Member, RefusedError, Roster, Stage
from distsparse.nodes.coordinator.run import Run
from distsparse.nodes.messages import (
    BAD_INPUT,
    OTHER_FAILURE,
    PROTOCOL,
    STAND_BY,
    Description,
    Dismiss,
    Failed,
    FromSensor,
    Job,
    Join,
    MalformedError,
    Notice,
    Ready,
    Redial,
)

_SECONDS_BEFORE_NAMING = 3.0  # After this time, a resumed run names the sensors that it still waits for.
_RETIRED = Dismiss(0, "this sensor has been retired; an --open run would take it under another --name")
_REVOKED = Dismiss(messages.KEY_REMOVED, "this sensor's key has been removed from the coordinator's --keys")
_log = logging.getLogger(__name__)


class Coordinator:
    def __init__(self, context: Context, size: int, members: Sequence[Member] = ()) -> None:
        """Wait for ``size`` sensors. Without ``members``, the first ``size`` names to join become them."""
        self._context, self._config, self._clock = context, context.config.run, context.clock
        # The coordinator has started the sensors itself, so no other will come, and none will come back.
        self._started_them = any(member.source is not None for member in members)
        self._roster = Roster(size, members, self._config.open and not self._started_them)
        self._secrets = context.secrets  # These change whenever a key is removed.
        self._run: Run | None = None  # It is None while the sensors gather.
        self._failure: Exception | None = None  # This is the first error that has stopped the run.
        self._stop_deadline: float | None = None  # Once the run is stopping, the sensors have until then.
        self._waiting_since = self._clock.now()  # This is the start, or the last loss of a sensor.
        self._turned_away = 0  # So many sensors were refused while gathering.
        self._early_commands: events.CommandsWait | None = None  # These came before the run had begun.
        self._has_exited = False  # Exit has been returned, so all further events are ignored.

    def handle(self, event: events.Event) -> list[Instruction]:
        """Return the instructions that follow from an event.

        They must be carried out in order, and the answer to one must be handled before any other event.
        """
        instructions: list[Instruction] = []
        if self._has_exited:
            return instructions
        try:
            instructions += self._dispatch(event)
        except USER_ERRORS as error:  # The instructions from before the error are in the list.
            instructions += self._stop(error)
        if isinstance(event, events.Abandon) or self._is_over():
            instructions += self._exit()
        return instructions

    def name_of(self, peer: Peer) -> str:
        member = self._roster.member_of(peer)
        return "a stranger" if member is None else member.name

    def _dispatch(self, event: events.Event) -> Instructions:
        match event:
            case events.Received(peer, data):
                yield from self._receive(peer, data)
            case events.Disconnected(peer) if member := self._roster.member_of(peer):
                yield from self._lose(member, "its connection ended or fell silent")
            case Revocation():
                yield from self._revoke(event)
            case events.Probed(probe, is_connected):
                yield from self._admit(probe.newcomer, probe.join, holder_is_connected=is_connected)
            case events.ChildExited(name) if self._run is None:
                for member in self._roster.at(Stage.AWAITED):
                    if member.name == name:
                        yield from self._lose(member, "it never joined")
            case events.ResultsOpened() if self._run is not None:
                _log.info("the run begins")
                self._run.has_begun = True
                if self._early_commands is not None:
                    yield from self._run.driver.handle(self._early_commands)
            case events.Trained() if self._run is not None:
                yield from self._run.take_trained(event)
            case events.CommandsWait() if self._run is not None and self._run.has_begun:
                yield from self._run.driver.handle(event)
            case events.CommandsWait(retiring):  # The run must not wait for these in order to begin.
                self._early_commands = event
                yield from self._retire(retiring)
            case events.Enacted(manifest) if self._run is not None:
                self._run.manifest = manifest
                yield from self._retire(manifest.retired)
                yield from self._run.driver.handle(event)
            case events.StopRequested(failure):
                yield from self._stop(failure)
            case events.ClocksWanted() if self._run is not None:
                self._run.clocks.read_soon()
            case events.Tick():
                yield from self._tick()

    # Joining.

    def _receive(self, peer: Peer, data: bytes) -> Instructions:
        member = self._roster.member_of(peer)
        if member is None and len(data) > codec.LONGEST_FROM_STRANGER:
            return
        try:
            message = codec.from_sensor(data)
            if _log.isEnabledFor(logging.DEBUG):
                _log.debug("received %s from %s", codec.for_log(message), self.name_of(peer))
            if member is not None:
                yield from self._take(member, message)
            elif isinstance(message, Join) and self._must_redial(message):
                yield Send(peer, Redial(self._config.timeout))
            elif isinstance(message, Join):
                yield from self._admit(peer, message)
        except MalformedError as error:
            _log.debug("received a malformed message: %s", error)
            if member is not None:  # Going on without its message could leave everyone waiting.
                yield from self._turn_away(member, f"it sent a malformed message ({error})", OTHER_FAILURE)

    def _must_redial(self, join: Join) -> bool:
        """Return whether a peer's heartbeats are for another timeout. Another version would not know a Redial."""
        return join.protocol == PROTOCOL and join.timeout not in (None, self._config.timeout)

    def _admit(self, peer: Peer, join: Join, holder_is_connected: bool | None = None) -> Instructions:
        """Admit a peer, or turn it away. ``holder_is_connected`` is the answer to a Probe, if there has been one."""
        try:
            member = self._roster.find_or_add(peer, join)
            if member.stage is Stage.RETIRED:
                yield Send(peer, _RETIRED)
                return
            holder = member.join
            if member.peer is not None and holder is not None and holder.incarnation != join.incarnation:
                # Another process has this name. It may have died and been restarted before that was noticed.
                if holder_is_connected is None:
                    yield Probe(member.peer, peer, join)
                    return
                if holder_is_connected:
                    raise RefusedError(
                        f'the name "{member.name}" is in use by process {holder.pid} on {holder.host}; '
                        "pass another --name"
                    )
        except RefusedError as refusal:
            yield Send(peer, Dismiss(BAD_INPUT, f"turned away: {refusal}"))
            yield Warn(f"turned away {join.name or 'a sensor'}: {refusal}")
            return
        if member.peer is not None:
            yield from self._lose(member, "it connected anew")
            member = self._roster.find_or_add(peer, join)  # One that had not taken part has just been forgotten.
        _log.info("%s joined from %s as process %d", member.name, join.host, join.pid)
        self._roster.connect(member, peer, join, self._secrets)
        yield Send(peer, self._job_for(member))
        if not self._started_them:
            yield Inform(f"{member.name} joined from {join.host} as process {join.pid}")

    def _job_for(self, member: Member) -> Job:
        context = self._context
        return Job(
            run=context.run_id,
            name=member.name,
            config=self._config,
            secrets=self._secrets,
            landmark=context.landmark,
            checkpoint_folder=os.fsencode(context.checkpoint_folder),
            takes_over=context.config.resume and context.earlier is None,
            is_guest=not self._started_them,
            sources=list(map(os.fsencode, context.config.tables or ([member.source] if member.source else []))),
        )

    def _take(self, member: Member, message: FromSensor) -> Instructions:
        """Take a member's message. This is the one place that says which are in turn at which stage."""
        run = self._run
        match message:
            case Notice(text, is_warning):
                yield Warn(text) if is_warning else Inform(text)
            case Failed():
                yield from self._take_failure(member, message)
            case messages.OutOfRoom(text):
                yield from self._take_lack_of_room(member, text)
            case messages.DiskState(trouble) if run is not None and member.stage is Stage.READY:
                near = f"near instant {run.driver.instant:,}, {member.name}"
                yield Warn(f"{near} {trouble}") if trouble else Inform(f"{near} can write to its disk again")
                yield events.RecordDisk(member.name, is_up=not trouble)
            case Description() if member.stage is Stage.PLANNED:
                pass  # A live source's columns have come after the plan was sent.
            case Description() if member.is_joining:
                yield from self._take_description(member, message)
            case Ready(address) if run is not None and member.stage is Stage.PLANNED:
                if not self._config.fusion and self._context.transport == "zmq":
                    _check_address(address)
                _log.info("%s is ready", member.name)
                try:
                    yield from run.enrol(member) if member.is_new else ()
                except InputError as error:
                    yield from self._turn_away(member, str(error))
                else:
                    member.stage, member.address = Stage.READY, address
                    member.is_out_of_room = False
                    yield from self._rekey(member)
                    yield from run.arrived(member)
            case messages.Rekeyed(address) if run is not None and member.unanswered_rekeys:
                _check_address(address)
                member.address = address
                member.unanswered_rekeys -= 1
                yield from run.driver.handle(events.Arrived(member))
            case messages.LinkFailure() if member.unanswered_rekeys:
                pass  # A neighbour has closed the link in order to change its key.
            case messages.Saved():
                if run is not None:
                    run.take_saved(member, message)
            case messages.ClockChanged() if run is not None:
                run.clocks.read_soon()
            case messages.ClockReading() if run is not None:
                run.clocks.take(member, message)
            case messages.Doubts() if run is not None and member.stage is Stage.READY:
                yield events.RecordDoubts(member.name, message)
            case messages.Backlog() if run is not None and member.stage is Stage.READY:
                yield events.RecordBacklog(member.name, message)
            case _ if run is not None and member.stage is Stage.READY:
                yield from run.driver.handle(events.Said(member, message))
            case _:
                raise MalformedError(f"{type(message).__name__} came out of turn")

    def _take_failure(self, member: Member, failed: Failed) -> Instructions:
        # A sensor that started by itself with a bad file is turned away, and the run waits for another. But between
        # the plan and the beginning, a failure means that a source no longer fits its checkpoint. That ends the run.
        is_starting_up = self._run is not None and not self._run.has_begun and not member.is_new
        if member.is_joining and not is_starting_up and not self._started_them:
            yield from self._turn_away(member, failed.text)
            return
        text = failed.text if self._started_them else f"sensor {member.name}: {failed.text}"
        if failed.missing is not None and self._started_them:
            text = explain_missing(failed, member, self._roster.members, self._context.spans_hosts)
        yield from self._stop(InputError(text) if failed.bad_input else RunError(text))

    def _take_lack_of_room(self, member: Member, text: str) -> Instructions:
        """Go on without a member until its disk has room. Its further attempts are not announced."""
        is_repeat, waiting_since = member.is_out_of_room, self._waiting_since
        member.is_out_of_room = True
        if self._run is not None and not member.is_new:
            yield events.RecordDisk(member.name, is_up=False)
        yield from self._lose(member, f"{text}; it rejoins by itself once there is room", is_quiet=is_repeat)
        if self._run is None and is_repeat:  # Its attempts must not put off the start without it.
            self._waiting_since = waiting_since

    def _take_description(self, member: Member, description: Description) -> Instructions:
        earlier = member.description
        member.description, member.stage = description, Stage.DESCRIBED
        try:
            if not self._started_them:
                resumed = self._context.resumption
                design = self._run.manifest.design if self._run else resumed.design if resumed else None
                others = [other for other in self._roster.members if other is not member]
                planning.check_columns(member, others, self._config, design, resumed is not None)
            if self._run is not None:
                yield from self._run.send_plan(member)
            elif member.is_new:
                self._context.graph_of(self._roster.names)
        except InputError as error:
            member.description = earlier
            yield from self._turn_away(member, str(error))

    def _turn_away(self, member: Member, reason: str, status: int = BAD_INPUT) -> Instructions:
        yield from tell(member, Dismiss(status, f"turned away: {reason}"))
        if self._run is not None and not member.is_new:
            yield from self._lose(member, reason)
            return
        yield Warn(f"turned away {member.name}: {reason}")
        self._roster.withdraw(member)
        if self._run is not None:
            return
        self._turned_away += 1
        if self._turned_away >= max(self._roster.size, 2) and not self._roster.at(Stage.JOINED, Stage.DESCRIBED):
            raise InputError(f"every sensor so far was turned away; the last because {reason}")

    def _lose(self, member: Member, cause: str, is_quiet: bool = False) -> Instructions:
        _log.info("lost %s: %s", member.name, cause)
        self._roster.disconnect(member)
        self._waiting_since = self._clock.now()
        is_quiet = is_quiet or self._stop_deadline is not None
        if member.is_new:
            self._roster.withdraw(member)
        if self._run is not None and not member.is_new:
            yield from self._run.left(member, None if is_quiet else cause)
        elif not is_quiet:
            yield Warn(f"lost {member.name}: {cause}")

    def _retire(self, names: Sequence[str]) -> Instructions:
        for member in self._roster.members:
            if member.name in names and member.stage is not Stage.RETIRED:
                yield from tell(member, _RETIRED)
                self._roster.retire(member)
                if self._run is not None:
                    yield from self._run.driver.handle(events.Left(member))

    # Removed keys.

    def _revoke(self, revocation: Revocation) -> Instructions:
        self._secrets = revocation.secrets
        if revocation.files:
            yield Warn(f"no longer admitting the removed {printable(listed(revocation.files))}")
        for peer in revocation.peers:
            yield Send(peer, _REVOKED)
            if member := self._roster.member_of(peer):
                yield from self._lose(member, "its key has been removed; retire it if it is gone for good")
        for member in self._roster.at(Stage.READY):
            yield from self._rekey(member)

    def _rekey(self, member: Member) -> Instructions:
        """Give a ready member the links' present key, if it has an earlier one. Under fusion there are no links."""
        if member.secrets != self._secrets and not self._config.fusion:
            member.secrets = self._secrets
            member.unanswered_rekeys += 1
            yield from tell(member, messages.Rekey(self._secrets))

    # Time.

    def _tick(self) -> Instructions:
        roster, run = self._roster, self._run
        if run is not None and run.has_begun:
            if not any(member.unanswered_rekeys for member in roster.members):  # A view needs their new addresses.
                yield from run.driver.handle(events.Tick())
            yield from run.clocks.tick()
            yield from run.record_checkpoint()
        if self._stop_deadline is not None:
            return
        if run is None:
            yield from self._gather()
        elif not run.has_begun and roster.at(Stage.READY) and not any(member.is_joining for member in roster.members):
            yield OpenResults()
        if len(roster.at(Stage.LOST, Stage.RETIRED)) == len(roster.members) >= roster.size:
            # Sensors that started by themselves may be restarted, or may only have lost their connections.
            retries = [self._reconnect_of(member) or 0 for member in roster.members]
            patience = 0 if self._started_them else self._config.timeout + max(retries, default=0)
            if self._clock.now() - self._waiting_since > patience:
                raise RunError("all sensors are lost; go on with --resume")

    def _gather(self) -> Instructions:
        """Plan the run once every sensor has described its source, or has been given up on."""
        roster, timeout = self._roster, self._context.config.start_timeout
        waited = self._clock.now() - self._waiting_since
        overdue, awaited = waited > timeout, [member.name for member in roster.at(Stage.AWAITED)]
        if awaited and roster.at(Stage.DESCRIBED) and waited > _SECONDS_BEFORE_NAMING and not self._started_them:
            yield Inform(f"waiting for {listed(awaited)}, for up to the --start-timeout of {timeout:g} s")
        if overdue and roster.at(Stage.DESCRIBED) and self._context.transport == "zmq":
            for member in roster.at(Stage.AWAITED):
                yield from self._lose(member, "it never joined")
        # One that has left may have had a mistyped name, so its place is kept free until the time is up.
        absent = (Stage.AWAITED,) if roster.is_settled or overdue else (Stage.AWAITED, Stage.LOST)
        present = [member.name for member in roster.members if member.stage not in absent]
        if len(present) < roster.size or roster.at(Stage.AWAITED):
            if overdue:
                who = f": {listed(present)}" if present else ""
                raise RunError(f"only {len(present)} of {roster.size} sensors joined within {timeout:g} s{who}")
            return
        columns = [member.description.columns for member in roster.at(Stage.DESCRIBED) if member.description]
        if roster.at(Stage.JOINED) or not columns:
            return
        if not any(columns) and None in columns:
            yield Inform("waiting for a live source's first row")
            return
        roster.is_settled = True
        for member in roster.members:
            member.is_new = False
        self._run = Run(self._context, roster)
        yield from self._run.start()

    # Ending.

    def _stop(self, failure: Exception | None) -> Instructions:
        self._failure = self._failure or failure
        if self._stop_deadline is None:
            _log.info("stopping: %s", failure or "asked to")
            self._stop_deadline = self._clock.now() + self._config.timeout
        elif failure is None:  # A further failure is passed on, since it may be that of the stopping itself.
            return
        if self._run is not None and self._run.has_begun and self._run.driver.ending is None:
            yield from self._run.driver.handle(events.StopRequested())

    def _is_over(self) -> bool:
        run = self._run
        if self._stop_deadline is not None:
            is_learning = run is not None and run.has_begun and run.driver.ending is None
            return not is_learning or self._clock.now() > self._stop_deadline
        if run is None or run.driver.ending is None:
            return False
        # A finished run waits for a sensor that is just coming back, so that its rows count too.
        return run.driver.ending == "stopped" or not any(member.is_joining for member in self._roster.members)

    def _exit(self) -> Instructions:
        self._has_exited = True
        run, failure = self._run, self._failure
        finished = run is not None and run.driver.ending == "finished" and failure is None
        _log.info("the run has %s", "finished" if finished else "stopped")
        if run is not None:
            yield from run.record_checkpoint()
        for member in self._roster.members:
            if run is None or not finished:
                status = BAD_INPUT if isinstance(failure, InputError) else OTHER_FAILURE
                if self._stands_by(member):
                    status = STAND_BY
                dismissal = Dismiss(status, f"the run has failed: {failure}" if failure else "the run was stopped")
            elif run.driver.takes_part(member):
                dismissal = Dismiss(0, "")
            else:
                reason = "the run has finished without this sensor, which the others could not reach"
                dismissal = Dismiss(OTHER_FAILURE, reason)
            yield from tell(member, dismissal)
        yield Exit(finished, failure)

    def _stands_by(self, member: Member) -> bool:
        """Return whether a member should wait for the next coordinator. Bad input at the start may be its own."""
        if isinstance(self._failure, ChangeRefusedError):
            return not self._started_them
        is_refused = isinstance(self._failure, InputError) and not (self._run is not None and self._run.has_begun)
        return not (self._started_them or is_refused or self._reconnect_of(member) is None)

    def _reconnect_of(self, member: Member) -> float | None:
        return (member.join.reconnect if member.join else None) or self._config.reconnect


def _check_address(text: str) -> None:
    try:
        is_usable = Address.parse(text, "an address").port and "*" not in text
    except InputError:
        is_usable = False
    if not is_usable:
        raise MalformedError(f"{text[:80]!r} is no address")
