"""A connection on which a run sends to an MQTT broker. The client's own thread makes it again whenever it ends."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from distsparse.base.errors import InputError
from distsparse.network.mqtt import KEEP_ALIVE, Topic, why_unreachable

if TYPE_CHECKING:
    from paho.mqtt.client import Client
    from paho.mqtt.reasoncodes import ReasonCode

PATIENCE = 5.0  # The broker has so many seconds for its first answer, and for the last messages.


class Connection:
    """A client that speaks MQTT 3.1.1, which all brokers do, and what is known of its broker."""

    def __init__(
        self,
        topic: Topic,
        authority: str | None,
        most_queued: int,
        on_absence: Callable[[str], None],
        wants_retained: bool = False,
    ) -> None:
        """Make a client that holds at most ``most_queued`` messages, and do not connect yet.

        ``on_absence`` is given a sentence once for each time that the broker is away, and another if the broker then
        refuses the client. It is called only in the caller's thread. With ``wants_retained``, the broker is asked
        before each connection whether it takes retained messages, and ``takes_retained`` has the answer.
        """
        self._topic, self._authority, self._most_queued = topic, authority, most_queued
        self._on_absence, self._wants_retained = on_absence, wants_retained
        self.client = self._new_client()
        self.was_up = True  # The broker was there at the last look.
        self.takes_retained = True
        self._answered = threading.Event()
        self._refusal: InputError | None = None  # The broker's last answer was this refusal.
        self._told_refusal = ""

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
        if self.was_up and self._answered.wait(PATIENCE) and (refusal := self._refusal) is not None:
            client.loop_stop()
            raise refusal

    def start_afresh(self) -> None:
        """Give up the messages that the client holds, and connect with a new one. This does not wait."""
        self.close()
        self.client, self.was_up = self._new_client(), False
        self.client.connect_async(self._topic.host, self._topic.port, KEEP_ALIVE)
        self.client.loop_start()

    def is_up(self) -> bool:
        """Return whether the client is connected, and tell of a new absence or refusal."""
        if self.client.is_connected():
            self.was_up, self._told_refusal = True, ""
            return True
        if (refusal := self._refusal) is None:
            self.note_absence("the connection has ended" if self._answered.is_set() else why_unreachable(None))
        elif str(refusal) != self._told_refusal:
            self.was_up, self._told_refusal = False, str(refusal)
            self._on_absence(self._told_refusal.removeprefix(f"{self._topic.url}: "))
        return False

    def note_absence(self, cause: str) -> None:
        if self.was_up:
            self.was_up = False
            self._on_absence(f"cannot reach the broker ({cause})")

    def close(self) -> None:
        # The client's thread may be waiting for a silent host, so it is not joined. If that answers, it hangs up.
        self.client.on_connect = lambda client, *_: client.disconnect()
        with contextlib.suppress(OSError):
            self.client.disconnect()

    def _new_client(self) -> "Client":
        client = self._topic.client(self._authority)
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        if self._wants_retained:
            client.on_pre_connect = self._ask_about_retained
        client.reconnect_delay_set(1, 5)
        client.max_queued_messages_set(self._most_queued)
        return client

    def _ask_about_retained(self, *_: Any) -> None:
        """Make a short connection in MQTT 5, in which a broker says whether it takes retained messages.

        In 3.1.1 it would only hang up on each. An OSError from here fails the connection that was to follow.
        """
        answers: list[tuple[ReasonCode, Any]] = []
        asker = self._topic.client(self._authority, protocol=5)
        asker.on_connect = lambda _client, _data, _flags, reason, limits: answers.append((reason, limits))
        asker.connect(self._topic.host, self._topic.port, KEEP_ALIVE)
        deadline = time.monotonic() + PATIENCE
        while not answers and time.monotonic() < deadline and not asker.loop(0.1):
            pass
        asker.disconnect()
        if answers and not answers[0][0].is_failure:
            self.takes_retained = bool(getattr(answers[0][1], "RetainAvailable", True))

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: "ReasonCode", _properties: Any) -> None:
        self._refusal = self._topic.refusal(reason) if reason.is_failure and reason != "Server unavailable" else None
        self._answered.set()

    def _on_connect_fail(self, *_: Any) -> None:
        # The client passes no error here, but calls this while it handles one.
        self._refusal = self._topic.untrusted(error) if isinstance(error := sys.exception(), OSError) else None
