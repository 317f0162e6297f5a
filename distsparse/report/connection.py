"""A connection on which a run sends to an MQTT broker. The client's own thread makes it again whenever it ends."""

import contextlib
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from distsparse.base.errors import InputError
from distsparse.network.mqtt import KEEP_ALIVE, Topic, why_unreachable

if TYPE_CHECKING:
    from paho.mqtt.reasoncodes import ReasonCode

PATIENCE = 5.0  # The broker has so many seconds for its first answer, and for the last messages.


class Connection:
    def __init__(
        self, topic: Topic, authority: str | None, most_queued: int, on_absence: Callable[[str], None]
    ) -> None:
        """Make a client that holds at most ``most_queued`` messages, and do not connect yet.

        ``on_absence`` is given the cause once for each time that the broker is away, and only in the caller's thread.
        """
        self._topic, self._on_absence = topic, on_absence
        self.client = topic.client(authority)
        self.client.on_connect = self._on_connect
        self.client.reconnect_delay_set(1, 5)
        self.client.max_queued_messages_set(most_queued)
        self.was_up = True  # The broker was there at the last look.
        self._answered = threading.Event()
        self._refusal: InputError | None = None

    def open(self) -> None:
        """Connect, and raise InputError if the broker refuses. One that cannot be reached is tried until the end."""
        topic, client = self._topic, self.client
        try:
            client.connect(topic.host, topic.port, KEEP_ALIVE)
        except OSError as error:
            if refusal := topic.untrusted(error):
                raise refusal from None
            self.note_absence(why_unreachable(error))
            client.connect_async(topic.host, topic.port, KEEP_ALIVE)
        client.loop_start()
        if self.was_up:
            self._answered.wait(PATIENCE)
        if self._refusal is not None:
            client.loop_stop()
            raise self._refusal

    def is_up(self) -> bool:
        """Return whether the client is connected, and tell of a new absence."""
        if not self.client.is_connected():
            self.note_absence("the connection has ended" if self._answered.is_set() else why_unreachable(None))
            return False
        self.was_up = True
        return True

    def note_absence(self, cause: str) -> None:
        if self.was_up:
            self.was_up = False
            self._on_absence(cause)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.client.disconnect()  # The client's thread may be waiting for a silent host, so it is not joined.

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: "ReasonCode", _properties: Any) -> None:
        if reason.is_failure and reason != "Server unavailable":
            self._refusal = self._topic.refusal(reason)
        self._answered.set()
