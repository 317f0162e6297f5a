"""A sensor's end of the conversation with its coordinator, and the exceptions that cut the sensor's work short."""

import contextlib
import logging
import math
import queue
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, MissingSourceError, RunError, WriteError, printable
from distsparse.network.control import CoordinatorLostError, Uplink
from distsparse.network.protocol import Network
from distsparse.nodes import codec
from distsparse.nodes.launch.signals import Interruption
from distsparse.nodes.messages import (
    Ballot,
    Dismiss,
    Failed,
    FromCoordinator,
    LeapJudged,
    LinksWork,
    MalformedError,
    Message,
    Notice,
    Pause,
    ReadClock,
    Rekey,
    Rekeyed,
    Relayed,
    Saved,
    Stop,
    View,
    Wake,
)

_Expected = TypeVar("_Expected", bound=Message)
# Whatever concerns a sleeping sensor wakes it, but a step of the system's clock cannot, nor a signal on every system.
_LONGEST_SLEEP = 1.0
_MOST_UNSENT_WARNINGS = 1000
_LEAVE_SECONDS = 2.0  # After a signal, a sensor tries for so long to checkpoint at the same instant as the others.
_log = logging.getLogger(__name__)


class DismissedError(Exception):
    def __init__(self, dismissal: Dismiss) -> None:
        self.dismissal = dismissal


class Preempted(Exception):
    """A message has come, such as a new View, that ends what the sensor is doing. ``expect`` returns it."""


class LeavingError(RunError):
    """This sensor got a signal, and the others will go on without it."""

    def __init__(self) -> None:
        super().__init__("interrupted; start it again to rejoin the run")


class CoordinatorClient:
    def __init__(self, uplink: Uplink, interruption: Interruption, tell: Callable[[str], None], clock: Clock) -> None:
        """Start unadmitted. ``tell`` shows the sensor's operator what the coordinator cannot be told."""
        self.uplink, self._tell = uplink, tell
        self._interruption, self._clock = interruption, clock
        interruption.on_request = uplink.wake
        self.is_admitted = False  # The coordinator has admitted it on the present connection.
        self.is_guest = False  # The sensor was started by itself, and not by the coordinator.
        self.has_failed = False  # It has reported an error, and so votes to stop.
        self.was_woken = False  # A Wake has come. Whoever falls asleep clears this.
        self.wants_to_pause = False  # A Pause has come in the present view.
        self.on_clock_message: Callable[[ReadClock | LeapJudged], None] = lambda _: None
        self._told_to_stop = False  # A Stop has come on the present connection.
        self._notices: queue.SimpleQueue[Notice | Saved] = queue.SimpleQueue()  # They go before the next message.
        self._unread: FromCoordinator | None = None  # This message ends the sensor's present work, and waits for it.
        self._view: View | None = None  # This is the last view on the present connection.
        self._relayed: deque[bytes] = deque()  # These frames have come from neighbours, and are not read yet.

    @property
    def wants_to_stop(self) -> bool:
        """Whether to vote for ending the run. Where the others cannot go on alone, a signal ends it for all."""
        signalled = self._interruption.requested and not self.uplink.survives_faults
        return self._told_to_stop or self.has_failed or signalled

    @property
    def wants_to_leave(self) -> bool:
        return self._interruption.requested and self.uplink.survives_faults

    @property
    def wants_a_break(self) -> bool:
        """Whether the sensor should offer no rows, and have the next vote at once."""
        return self.wants_to_stop or self.wants_to_leave or self.wants_to_pause

    def ballot_for_a_break(self, more_to_come: bool) -> Ballot:
        checkpoint = self.wants_to_leave or self.wants_to_pause
        return Ballot(0, 0, 0, more_to_come, checkpoint=checkpoint, stop=self.wants_to_stop, pause=self.wants_to_pause)

    def tell(self, text: str) -> None:
        """Show the sensor's own operator a message."""
        with contextlib.suppress(OSError):  # The log may be on the disk that is full.
            self._tell(text)

    def send(self, message: Message) -> None:
        self._send_notices()
        self._send(message)

    def warn(self, text: str) -> None:
        """Have the coordinator show a warning. Any thread may call this."""
        if self._notices.qsize() < _MOST_UNSENT_WARNINGS:
            self._queue(Notice(printable(text)))
        if not self.is_admitted:
            self.tell(f"warning: {printable(text)}")

    def inform(self, text: str) -> None:
        """Have the coordinator show a notice. Any thread may call this."""
        self._queue(Notice(printable(text), is_warning=False))

    def wake(self) -> None:
        """End the sensor's present sleep, or else its next one. Any thread may call this."""
        self.uplink.wake()

    def saved(self, checkpoints: list[int]) -> None:
        """Tell the coordinator of a new checkpoint. After a lost connection the next Description does that."""
        if self.is_admitted:
            self._queue(Saved(checkpoints))

    def flush(self) -> None:
        """Send what still waits for the next message, if that can be done."""
        with contextlib.suppress(CoordinatorLostError):
            self._send_notices()

    def can_wait_out(self, error: Exception) -> bool:
        """Return whether this sensor should leave the run for an error, and rejoin when its cause has gone."""
        return self.is_guest and isinstance(error, WriteError) and error.lacks_room

    def fail(self, error: Exception) -> None:
        """Tell the coordinator, and vote to stop from now on. An error that can be waited out is raised instead."""
        if self.can_wait_out(error):
            raise error
        self.has_failed = True
        text = printable(str(error))
        if isinstance(error, MissingSourceError):
            self.send(Failed(text, bad_input=True, missing=printable(error.cause), similar=printable(error.similar)))
        else:
            self.send(Failed(text, bad_input=isinstance(error, InputError)))

    def expect(self, *kinds: type[_Expected]) -> _Expected:
        """Wait for a message of one of these kinds."""
        while (message := self.poll(*kinds)) is None:
            self.sleep()
        return message

    def poll(self, *kinds: type[_Expected]) -> _Expected | None:
        """Return the next message, which must be of one of these kinds, or None if none has come."""
        self._receive()
        if self.wants_to_leave:
            raise LeavingError
        message, self._unread = self._unread, None
        if isinstance(message, Rekey):
            self.send(Rekeyed(self.uplink.open_inbox(message.secrets, most_links=0)))
            return self.poll(*kinds)
        if message is None or isinstance(message, kinds):
            return message
        raise RunError(f"the coordinator sent {type(message).__name__} out of turn")

    def watch(self) -> None:
        """Take in what has come, and raise if the sensor should drop what it is doing."""
        self._receive()
        if self._unread is not None:
            raise Preempted
        if self.wants_to_leave and self._interruption.older_than(_LEAVE_SECONDS):
            raise LeavingError

    def sleep(self, until: float = math.inf) -> None:
        """Sleep until a message, a row or a signal comes, or at most until this time. A failed link raises LinkError.

        So that nothing is missed, a caller first calls ``watch`` or ``poll``, then looks at all that it waits for, and
        only then sleeps. Whatever happens after ``watch`` ends the sleep at once.
        """
        if self.wants_to_leave:
            until = min(until, self._interruption.since + _LEAVE_SECONDS)
        if self._unread is None:
            self.uplink.sleep(min(until - self._clock.now(), _LONGEST_SLEEP))

    def reconnect(self, seconds: float) -> None:
        _log.info("lost the coordinator; connecting again")
        self.uplink.reconnect(seconds)
        self._unread = self._view = None
        self._told_to_stop = False

    def enter(self, view: View) -> Network | None:
        """Return the view's network, or None if this sensor is left out of it."""
        self._view = view
        self.wants_to_pause = False
        self._relayed.clear()
        self.uplink.probe(view.probes)
        if view.local is None:
            return None
        return self.uplink.form(
            view.epoch, view.local, view.addresses, view.peers, self.watch, _RelayByClient(self, view)
        )

    def relay(self, message: Relayed) -> None:
        before = self.uplink.bytes_sent
        self.send(message)
        self.uplink.bytes_sent = before  # The network counts these bytes.

    def next_relayed(self, timeout: float) -> bytes | None:
        if not self._relayed:
            self._receive()
        if not self._relayed:
            self.sleep(self._clock.now() + timeout)
            self._receive()
        if self._relayed:
            return self._relayed.popleft()
        self.watch()
        return None

    def _receive(self) -> None:
        self._send_notices()
        if self._view is not None and self._view.probes and (reached := self.uplink.reached()):
            self._send(LinksWork(self._view.epoch, reached))
        while self._unread is None and (data := self.uplink.receive()) is not None:
            try:
                message = codec.from_coordinator(data)
            except MalformedError as error:
                _log.info("dropped a malformed message: %s", error)
                continue
            if _log.isEnabledFor(logging.DEBUG):
                _log.debug("received %s", codec.for_log(message))
            if isinstance(message, Dismiss):
                raise DismissedError(message)
            if isinstance(message, Stop):
                self._told_to_stop = True
            elif isinstance(message, Pause):
                self.wants_to_pause = True
            elif isinstance(message, Wake):
                self.was_woken = True
            elif isinstance(message, ReadClock | LeapJudged):
                self.on_clock_message(message)
            elif isinstance(message, Relayed):
                self._relayed.append(message.frame)
            else:
                self._unread = message

    def _queue(self, notice: Notice | Saved) -> None:
        self._notices.put(notice)
        self.wake()

    def _send_notices(self) -> None:
        while self.is_admitted and not self._notices.empty():
            self._send(self._notices.get())

    def _send(self, message: Message) -> None:
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug("sending %s", codec.for_log(message))
        self.uplink.send(codec.encode(message))


class _RelayByClient:
    def __init__(self, client: CoordinatorClient, view: View) -> None:
        self._client, self._epoch, self.ranks = client, view.epoch, view.relayed

    def send(self, rank: int, frame: bytes) -> None:
        self._client.relay(Relayed(self._epoch, rank, frame))

    def receive(self, timeout: float) -> bytes | None:
        return self._client.next_relayed(timeout)
