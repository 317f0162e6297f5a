"""The coordinator: it admits sensors, plans the run, and collects what they report. It is in none of their sums."""

import contextlib
import os
import secrets
import socket
import time
from collections.abc import Callable, Iterable, Sequence

from distsparse.errors import InputError, RunError, WriteError, listed
from distsparse.network.address import Address
from distsparse.network.lines import Hub, Peer
from distsparse.nodes import messages, planning
from distsparse.nodes.messages import Columns, Dismiss, Failed, FromSensor, Job, Join, MalformedError, Notice, Ready
from distsparse.nodes.options import Options
from distsparse.nodes.roster import RefusedError, Roster, Seat, Stage
from distsparse.nodes.run import Run
from distsparse.nodes.signals import Interruption
from distsparse.report.folder import Folder
from distsparse.report.terminal import Terminal

_TICK_SECONDS = 0.05
_USER_ERRORS = (InputError, RunError, WriteError)


class Coordinator:
    def __init__(self, options: Options, terminal: Terminal, size: int, seats: Sequence[Seat] = ()) -> None:
        """Checks all that can be checked before a sensor is started. ``seats`` are for sensors that it starts."""
        self._options, self._task, self._terminal = options, options.task, terminal
        self._started_by_us = bool(seats)
        if size > 1 and not self._task.fusion:
            self._task.settings.check_distributed()
        self._folder = Folder(options.out)
        self._earlier = self._folder.claim(options.resume, options.overwrite)
        if self._earlier is not None:
            planning.check_same_options(self._earlier, options)
            if not seats and size != len(self._earlier.sensors):
                raise InputError(f"the run in {options.out} has {len(self._earlier.sensors)} sensors, not {size}")
            seats = seats or [Seat(name) for name in self._earlier.sensors]
            planning.check_same_sensors(self._earlier, options, [seat.name for seat in seats])
        if seats:
            planning.graph_of(options, [seat.name for seat in seats])
        self._size, self._seats = size, seats
        self._run_id = secrets.token_hex(6) if self._earlier is None else self._earlier.id
        self._run: Run | None = None
        self._failure: Exception | None = None
        self._stop_by: float | None = None
        self._turned_away = 0

    def conduct(self, hub: Hub, interruption: Interruption, dead: Callable[[], Iterable[str]] = tuple) -> int:
        """Returns the exit status, or raises. ``dead`` names the sensors whose processes have ended."""
        self._hub, self._roster = hub, Roster(hub, self._size, self._seats)
        self._waiting_since = time.monotonic()
        with contextlib.ExitStack() as stack:
            stack.callback(self._dismiss_all)
            if self._options.serve is not None:
                from distsparse.report.server import serving

                self._terminal.announce(
                    f"live view at {stack.enter_context(serving(self._options.serve, self._folder))}"
                )
            for remark in self._options.remarks:
                self._terminal.warn(remark)
            while not self._is_over():
                try:
                    received = hub.receive(_TICK_SECONDS)
                    if interruption.requested and self._stop_by is None:
                        self._stop(None)
                    if received is not None:
                        self._attend(*received)
                    self._tick(dead)
                except _USER_ERRORS as error:
                    self._stop(error)
            self._dismiss_all()
            if self._run is None or not self._run.has_begun:
                raise self._failure or RunError("interrupted before the run began")
            return self._run.close(self._failure)

    def _is_over(self) -> bool:
        run = self._run
        if self._stop_by is not None:
            return run is None or not run.has_begun or run.driver.ending is not None or time.monotonic() > self._stop_by
        if run is None or run.driver.ending is None:
            return False
        # A sensor that is just coming back should still count.
        return run.driver.ending == "stopped" or not any(seat.is_joining for seat in self._roster.seats)

    def _stop(self, failure: Exception | None) -> None:
        self._failure = self._failure or failure
        if self._stop_by is None:
            self._stop_by = time.monotonic() + self._task.timeout
            if self._run is not None and self._run.has_begun and self._run.driver.ending is None:
                try:
                    self._run.driver.stop()
                except _USER_ERRORS as error:
                    self._failure = self._failure or error

    def _dismiss_all(self) -> None:
        finished = self._run is not None and self._run.driver.ending == "finished" and self._failure is None
        for seat in self._roster.seats:
            if not finished:
                reason = f"the run has failed: {self._failure}" if self._failure else "the run was stopped"
                dismissal = Dismiss(2 if isinstance(self._failure, InputError) else 1, reason)
            elif self._run is not None and self._run.is_lost(seat):
                dismissal = Dismiss(1, "the run has finished without this sensor, which the others could not reach")
            else:
                dismissal = Dismiss(0, "")
            self._roster.send(seat, dismissal)
            seat.peer = None

    def _attend(self, peer: Peer, data: bytes | None) -> None:
        seat = self._roster.seat_of(peer)
        if data is None:
            if seat is not None:
                self._lose(seat, "its connection ended or fell silent")
            return
        if self._run is not None:
            self._run.tally.record.coordinator_bytes += len(data)
        try:
            message = messages.from_sensor(data)
            if seat is not None:
                self._take(seat, message)
            elif isinstance(message, Join):
                self._admit(peer, message)
        except MalformedError as error:
            if seat is not None:  # going on without its message could leave everyone waiting
                self._turn_away(seat, f"it sent a malformed message ({error})", status=1)

    def _admit(self, peer: Peer, greeting: Join) -> None:
        try:
            seat = self._roster.find_seat(peer, greeting)
        except RefusedError as refusal:
            self._hub.send(peer, messages.encode(Dismiss(2, f"turned away: {refusal}")))
            self._terminal.warn(f"turned away {greeting.name or 'a sensor'}: {refusal}")
            return
        if seat.peer is not None:
            self._lose(seat, "it connected anew")
        self._roster.occupy(seat, peer, greeting)
        folder = os.fsencode(self._folder.checkpoints.absolute())
        source = os.fsencode(seat.source) if seat.source and self._hub.transport == "mpi" else None
        host, is_guest = socket.gethostname(), not self._started_by_us
        job = Job(self._run_id, seat.name, self._task, self._hub.secrets, host, folder, is_guest, source)
        self._roster.send(seat, job)
        if not self._started_by_us:
            self._terminal.inform(f"{seat.name} joined from {greeting.host} as process {greeting.pid}")

    def _take(self, seat: Seat, message: FromSensor) -> None:
        if isinstance(message, Notice):
            voice = self._terminal if self._run is None else self._run.tally
            (voice.warn if message.is_warning else voice.inform)(message.text)
        elif isinstance(message, Failed):
            self._take_failure(seat, message)
        elif isinstance(message, Columns) and seat.is_joining:
            self._take_columns(seat, message)
        elif isinstance(message, Ready) and self._run is not None and seat.stage is Stage.PLANNED:
            if not self._task.fusion and self._hub.transport == "zmq":
                _check_address(message.address)
            seat.stage, seat.address = Stage.READY, message.address
            self._run.arrived(seat)
        elif self._run is not None and seat.stage is Stage.READY:
            self._run.driver.take(seat, message)
        else:
            raise MalformedError(f"{type(message).__name__} came out of turn")

    def _take_failure(self, seat: Seat, failed: Failed) -> None:
        text = failed.text if self._started_by_us else f"sensor {seat.name}: {failed.text}"
        # A stranger's bad file must not end the run. A source that has changed since its checkpoint does.
        may_replace = self._run is None or self._run.has_begun
        if seat.is_joining and may_replace and not self._started_by_us:
            self._turn_away(seat, failed.text)
        else:
            self._stop(InputError(text) if failed.bad_input else RunError(text))

    def _take_columns(self, seat: Seat, columns: Columns) -> None:
        if seat.stage is Stage.PLANNED:  # a live source's, which crossed the plan
            return
        earlier, seat.columns, seat.stage = seat.columns, columns, Stage.DESCRIBED
        if not self._started_by_us:
            manifest = self._earlier if self._run is None else self._run.tally.record.run
            others = [other for other in self._roster.seats if other is not seat]
            try:
                planning.check_columns(seat, others, self._task, manifest.design if manifest else None)
            except InputError as error:
                seat.columns = earlier
                self._turn_away(seat, str(error))
                return
        if self._run is not None:
            self._run.send_plan(seat)

    def _turn_away(self, seat: Seat, reason: str, status: int = 2) -> None:
        self._roster.send(seat, Dismiss(status, f"turned away: {reason}"))
        if self._run is not None:
            self._lose(seat, reason)
            return
        self._terminal.warn(f"turned away {seat.name}: {reason}")
        self._roster.withdraw(seat)
        self._turned_away += 1
        if self._turned_away >= max(self._size, 2) and not self._roster.at(Stage.JOINED, Stage.DESCRIBED):
            raise InputError(f"every sensor so far was turned away; the last because {reason}")

    def _lose(self, seat: Seat, cause: str) -> None:
        self._roster.vacate(seat)
        self._waiting_since = time.monotonic()
        if self._run is not None:
            self._run.left(seat, None if self._stop_by else cause)
        elif self._stop_by is None:
            self._terminal.warn(f"lost {seat.name}: {cause}")

    def _tick(self, dead: Callable[[], Iterable[str]]) -> None:
        roster, run = self._roster, self._run
        if run is not None and run.has_begun:
            run.tick()
        if self._stop_by is not None:
            return
        if run is None:
            self._gather(set(dead()))
        elif not run.has_begun and roster.at(Stage.READY) and not any(seat.is_joining for seat in roster.seats):
            run.begin(self._options.overwrite)
        deserted = len(roster.at(Stage.LOST)) == self._size
        if deserted and time.monotonic() - self._waiting_since > (0 if self._started_by_us else self._task.timeout):
            raise RunError("all sensors are lost; go on with --resume")

    def _gather(self, dead: set[str]) -> None:
        roster, patience = self._roster, self._options.start_timeout
        overdue = time.monotonic() - self._waiting_since > patience
        for seat in roster.at(Stage.AWAITED):
            if seat.name in dead or (overdue and roster.at(Stage.DESCRIBED) and self._hub.transport == "zmq"):
                self._lose(seat, "it never joined")
        present = [seat.name for seat in roster.seats if seat.stage is not Stage.AWAITED]
        if len(present) < self._size:
            if overdue:
                who = f": {listed(present)}" if present else ""
                raise RunError(f"only {len(present)} of {self._size} sensors joined within {patience:g} s{who}")
            return
        described = [seat.columns for seat in roster.at(Stage.DESCRIBED) if seat.columns is not None]
        if roster.at(Stage.JOINED) or not described:
            return
        if not any(c.columns for c in described) and any(c.columns is None for c in described):
            self._terminal.inform("waiting for a live source's first row")
            return
        roster.is_closed = True
        self._run = Run(
            self._options, roster, self._folder, self._terminal, self._hub.transport, self._run_id, self._earlier
        )


def _check_address(text: str) -> None:
    try:
        is_usable = Address.parse(text, "an address").port and "*" not in text
    except InputError:
        is_usable = False
    if not is_usable:
        raise MalformedError(f"{text[:80]!r} is no address")
