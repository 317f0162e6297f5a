"""--publish: each report's estimate as a retained MQTT message. The run never waits for the broker."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import msgspec

from distsparse.base.arrays import Values
from distsparse.network.mqtt import Topic
from distsparse.report.connection import PATIENCE, Connection

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessageInfo

_MOST_QUEUED = 5000


class Publisher:
    def __init__(self, topic: Topic, authority: str | None, warn: Callable[[str], None]) -> None:
        """Connect, and raise InputError if the broker refuses. One that cannot be reached is tried until the end."""
        self._topic, self._warn = topic, warn
        self._unsent: bytes | None = None  # The newest estimate waits here while the queue is full or the broker away.
        self._last: MQTTMessageInfo | None = None
        self._newest: bytes | None = None
        self._retains = True
        self._connection = Connection(topic, authority, _MOST_QUEUED, self._note_absence, wants_retained=True)
        self._connection.open()

    def publish(self, features: Sequence[str], values: Values, instants: int, end: str | None) -> None:
        """Send an estimate, or keep it until that can be done. ``values`` are the coefficients, then the intercept."""
        *coef, intercept = (values.real + 0.0).tolist()
        content: dict[str, Any] = {"features": features, "coef": coef, "intercept": intercept, "instants": instants}
        if values.dtype.kind == "c":
            *content["coef_imag"], content["intercept_imag"] = (values.imag + 0.0).tolist()
        if self._unsent is not None and self._connection.was_up:
            self._warn(f"--publish {self._topic.url}: the broker does not keep up, so some estimates are left out")
        self._unsent = self._newest = msgspec.json.encode(content if end is None else {**content, "time": end})
        self.flush()

    def flush(self) -> None:
        """Send the estimate that waits, and warn if the broker is away. Call this often."""
        from paho.mqtt.enums import MQTTErrorCode

        is_up = self._connection.is_up()
        if self._retains != self._connection.takes_retained:
            self._change_retaining()
            is_up = self._connection.is_up()
        if is_up and self._unsent is not None:
            sent = self._connection.client.publish(self._topic.name, self._unsent, qos=1, retain=self._retains)
            if sent.rc == MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._unsent, self._last = None, sent

    def close(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while not (is_done := self._is_done()) and time.monotonic() < deadline:
            self.flush()
            time.sleep(0.01)
        if not is_done:
            self._warn(f"--publish {self._topic.url}: the last estimate has not reached the broker")
        self._connection.close()

    def _is_done(self) -> bool:
        return self._unsent is None and (self._last is None or self._last.is_published())

    def _change_retaining(self) -> None:
        self._retains = not self._retains
        if self._retains:
            return
        self._warn(
            f"--publish {self._topic.url}: the broker takes no retained messages, so a subscriber gets only the "
            "estimates that come while it listens; allow them (Mosquitto's retain_available true)"
        )
        # The client would send its retained messages again on each connection, and the broker would hang up.
        if self._last is not None and not self._last.is_published():
            self._connection.start_afresh()
            self._unsent, self._last = self._newest, None

    def _note_absence(self, text: str) -> None:
        self._warn(f"--publish {self._topic.url}: {text}; the newest estimate is sent once that is over")
