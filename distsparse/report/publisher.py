"""--publish: each report's estimate as a retained MQTT message. The run never waits for the broker."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import msgspec

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.network.mqtt import KEEP_ALIVE, Topic, why_unreachable

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessageInfo
    from paho.mqtt.reasoncodes import ReasonCode

_MOST_QUEUED = 5000
_PATIENCE = 5.0  # The broker has so many seconds for its first answer, and for the last messages.


class Publisher:
    def __init__(self, topic: Topic, authority: str | None, warn: Callable[[str], None]) -> None:
        """Connect, and raise InputError if the broker refuses. One that cannot be reached is tried until the end."""
        self._topic, self._warn = topic, warn
        self._client = client = topic.client(authority)
        self._answered, self._was_connected = threading.Event(), True
        self._refusal: InputError | None = None
        self._unsent: bytes | None = None  # The newest estimate waits here while the queue is full or the broker away.
        self._last: MQTTMessageInfo | None = None
        client.on_connect = self._on_connect
        client.reconnect_delay_set(1, 5)
        client.max_queued_messages_set(_MOST_QUEUED)
        try:
            client.connect(topic.host, topic.port, KEEP_ALIVE)
        except OSError as error:
            if refusal := topic.untrusted(error):
                raise refusal from None
            self._note_absence(why_unreachable(error))
            client.connect_async(topic.host, topic.port, KEEP_ALIVE)
        client.loop_start()
        if self._was_connected:
            self._answered.wait(_PATIENCE)
        if self._refusal is not None:
            client.loop_stop()
            raise self._refusal

    def publish(self, features: Sequence[str], values: Values, instants: int, end: str | None) -> None:
        """Send an estimate, or keep it until that can be done. ``values`` are the coefficients, then the intercept."""
        *coef, intercept = (values.real + 0.0).tolist()
        content: dict[str, Any] = {"features": features, "coef": coef, "intercept": intercept, "instants": instants}
        if values.dtype.kind == "c":
            *content["coef_imag"], content["intercept_imag"] = (values.imag + 0.0).tolist()
        if self._unsent is not None and self._was_connected:
            self._warn(f"--publish {self._topic.url}: the broker does not keep up, so some estimates are left out")
        self._unsent = msgspec.json.encode(content if end is None else {**content, "time": end})
        self.flush()

    def flush(self) -> None:
        """Send the estimate that waits, and warn if the broker is away. Call this often."""
        from paho.mqtt.enums import MQTTErrorCode

        if not self._client.is_connected():
            self._note_absence("the connection has ended" if self._answered.is_set() else why_unreachable(None))
            return
        self._was_connected = True
        if self._unsent is not None:
            sent = self._client.publish(self._topic.name, self._unsent, qos=1, retain=True)
            if sent.rc == MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._unsent, self._last = None, sent

    def close(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not (is_done := self._is_done()) and time.monotonic() < deadline:
            self.flush()
            time.sleep(0.01)
        if not is_done:
            self._warn(f"--publish {self._topic.url}: the last estimate has not reached the broker")
        with contextlib.suppress(OSError):
            self._client.disconnect()  # The client's thread may be waiting for a silent host, so it is not joined.

    def _is_done(self) -> bool:
        return self._unsent is None and (self._last is None or self._last.is_published())

    def _note_absence(self, cause: str) -> None:
        if self._was_connected:
            self._was_connected = False
            self._warn(
                f"--publish {self._topic.url}: cannot reach the broker ({cause}); it gets the newest estimate once "
                "it is back"
            )

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: "ReasonCode", _properties: Any) -> None:
        if reason.is_failure and reason != "Server unavailable":
            self._refusal = self._topic.refusal(reason)
        self._answered.set()
