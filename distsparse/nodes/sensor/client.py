"""A sensor's end of the conversation with its coordinator, and the exceptions that cut the sensor's work short."""

import contextlib
import logging
import queue
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from distsparse.base.errors import InputError, MissingSourceError, RunError, printable
from distsparse.network.control import CoordinatorLostError, Uplink
from distsparse.network.protocol import Network
from distsparse.nodes import messages
from distsparse.nodes.launch.signals import Interruption
from distsparse.nodes.messages import (
    Dismiss,
    Failed,
    FromCoordinator,
    LinksWork,
    MalformedError,
    Message,
    Notice,
    Relayed,
    Saved,
    Stop,
    View,
)

_Expected = TypeVar("_Expected", bound=Message)
_POLL_SECONDS = 0.1
_MOST_UNSENT = 1000  # warnings
_LEAVE_SECONDS = 2.0  # after a signal, how long to try for a checkpoint at the same instant as the others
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
    def __init__(self, uplink: Uplink, interruption: Interruption, tell: Callable[[str], None]) -> None:
        """``tell`` is for what the sensor's operator should know, and the coordinator cannot be told."""
        self.uplink, self._interruption, self.tell = uplink, interruption, tell
        self.is_admitted = False  # on the present connection
        self._notices: queue.SimpleQueue[Notice | Saved] = queue.SimpleQueue()
        self._unread: FromCoordinator | None = None
        self._view: View | None = None
        self._relayed: deque[bytes] = deque()  # frames from neighbours
        self._told_to_stop = self.has_failed = False
        self.is_guest = False  # started by itself, not by the coordinator

    @property
    def wants_to_stop(self) -> bool:
        """Whether to vote for ending the run. Where the others cannot go on alone, a signal ends it for all."""
        signalled = self._interruption.requested and not self.uplink.survives_faults
        return self._told_to_stop or self.has_failed or signalled

    @property
    def wants_to_leave(self) -> bool:
        return self._interruption.requested and self.uplink.survives_faults

    def send(self, message: Message) -> None:
        self._send_notices()
        self._send(message)

    def warn(self, text: str) -> None:
        """Safe from any thread."""
        if self._notices.qsize() < _MOST_UNSENT:
            self._notices.put(Notice(printable(text)))
        if not self.is_admitted:
            self.tell(f"warning: {printable(text)}")

    def inform(self, text: str) -> None:
        """Likewise."""
        self._notices.put(Notice(printable(text), is_warning=False))

    def saved(self, checkpoints: list[int]) -> None:
        """It goes before the next message. After a lost connection the next Description says the same."""
        if self.is_admitted:
            self._notices.put(Saved(checkpoints))

    def flush(self) -> None:
        """Send what still waits for the next message, if that can be done."""
        with contextlib.suppress(CoordinatorLostError):
            self._send_notices()

    def fail(self, error: Exception) -> None:
        """Tell the coordinator, and vote to stop from now on."""
        self.has_failed = True
        text = printable(str(error))
        if isinstance(error, MissingSourceError):
            self.send(Failed(text, bad_input=True, missing=printable(error.cause), similar=printable(error.similar)))
        else:
            self.send(Failed(text, bad_input=isinstance(error, InputError)))

    def expect(self, *kinds: type[_Expected]) -> _Expected:
        """Wait for a message of one of these kinds."""
        while (message := self.poll(*kinds)) is None:
            pass
        return message

    def poll(self, *kinds: type[_Expected]) -> _Expected | None:
        """The same, but only for a moment."""
        self._receive(_POLL_SECONDS)
        if self.wants_to_leave:
            raise LeavingError
        message, self._unread = self._unread, None
        if message is None or isinstance(message, kinds):
            return message
        raise RunError(f"the coordinator sent {type(message).__name__} out of turn")

    def watch(self) -> None:
        """Raise if the sensor should drop what it is doing. To be called often while working or waiting."""
        self._receive(0)
        if self._unread is not None:
            raise Preempted
        if self.wants_to_leave and self._interruption.older_than(_LEAVE_SECONDS):
            raise LeavingError

    def reconnect(self, seconds: float) -> None:
        _log.info("lost the coordinator; connecting again")
        self.uplink.reconnect(seconds)
        self._unread, self._told_to_stop, self._view = None, False, None

    def enter(self, view: View) -> Network | None:
        """The view's network, or None if this sensor is left out of it."""
        self._view = view
        self._relayed.clear()
        self.uplink.probe(view.probes)
        if view.local is None:
            return None
        return self.uplink.form(view.epoch, view.local, view.addresses, self.watch, _Relay(self, view))

    def relay(self, message: Relayed) -> None:
        before = self.uplink.bytes_sent
        self.send(message)
        self.uplink.bytes_sent = before  # the network counts these

    def next_relayed(self, timeout: float) -> bytes | None:
        if not self._relayed:
            self._receive(timeout)
        if self._relayed:
            return self._relayed.popleft()
        self.watch()
        return None

    def _receive(self, timeout: float) -> None:
        self._send_notices()
        if self._view is not None and self._view.probes and (reached := self.uplink.reached()):
            self._send(LinksWork(self._view.epoch, reached))
        while self._unread is None and (data := self.uplink.receive(timeout)) is not None:
            try:
                message = messages.from_coordinator(data)
            except MalformedError as error:
                _log.info("dropped a malformed message: %s", error)
                continue
            if _log.isEnabledFor(logging.DEBUG):
                _log.debug("received %s", messages.summary(message))
            if isinstance(message, Dismiss):
                raise DismissedError(message)
            if isinstance(message, Stop):
                self._told_to_stop = True
            elif isinstance(message, Relayed):
                self._relayed.append(message.frame)
                timeout = 0
            else:
                self._unread = message

    def _send_notices(self) -> None:
        while self.is_admitted and not self._notices.empty():
            self._send(self._notices.get())

    def _send(self, message: Message) -> None:
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug("sending %s", messages.summary(message))
        self.uplink.send(messages.encode(message))


class _Relay:
    def __init__(self, client: CoordinatorClient, view: View) -> None:
        self._client, self._epoch, self.ranks = client, view.epoch, view.relayed

    def send(self, rank: int, frame: bytes) -> None:
        self._client.relay(Relayed(self._epoch, rank, frame))

    def receive(self, timeout: float) -> bytes | None:
        return self._client.next_relayed(timeout)
