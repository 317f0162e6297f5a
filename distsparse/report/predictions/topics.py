"""--predictions URL: an MQTT message for each row, on a topic for each sensor.

Messages go at QoS 1, and the client keeps each until the broker has acknowledged it. The run keeps to the pace of a
broker that answers, so that replaying a file loses nothing. It does not wait for one that is away.
"""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from distsparse.base.errors import InputError
from distsparse.network.mqtt import Topic
from distsparse.report.connection import PATIENCE, Connection
from distsparse.report.predictions.lines import Lines, Outlet
from distsparse.report.predictions.names import level_for
from distsparse.report.wording import counted

MOST_KEPT = 20_000  # The client needs about 2 kB for each message, and MQTT has 65,535 ids for them.
_MOST_UNDER_WAY = 200  # The run waits for a broker that answers once so many messages are unacknowledged.
_SILENT_SECONDS = 2.0  # A broker that has acknowledged nothing for so long is not waited for until it does.


class Topics(Outlet):
    def __init__(self, topic: Topic, authority: str | None, names: Sequence[str], warn: Callable[[str], None]) -> None:
        """Connect, and raise InputError if the broker refuses. One that cannot be reached is tried until the end."""
        self._topic, self._names = topic, names
        self._warn: Callable[[str], None] = lambda text: warn(f"--predictions {topic.url}: {text}")
        self._added: list[tuple[str, Lines]] = []
        self._sent = self._acknowledged = 0
        self._acknowledgement = threading.Condition()
        self._silent_at: int | None = None  # The broker was last waited for in vain after so many acknowledgements.
        self._left_out: dict[str, tuple[int, int]] = {}  # For each sensor: how many messages, and the first one's row.
        self._told_unsent = 0  # A warning has counted the messages up to this one as not arrived.
        self._connection = Connection(topic, authority, MOST_KEPT, self._note_absence)
        self._client = self._connection.client
        self._client.max_inflight_messages_set(_MOST_UNDER_WAY)
        self._client.on_publish = self._on_publish
        self._connection.open()

    def open(self, sensor: str) -> None:
        """Do nothing, since a topic needs no preparing."""

    def add(self, sensor: str, lines: Lines) -> None:
        self._added.append((sensor, lines))

    def flush(self) -> None:
        self._connection.is_up()
        added, self._added = self._added, []
        # What has piled up while the broker was away is sent in the background, and must not hold up the run.
        most = min(max(self._unacknowledged, _MOST_UNDER_WAY), MOST_KEPT - 1)
        for sensor, lines in added:
            topic = _topic_of(self._topic, sensor)
            for row, payload in zip(lines.rows.tolist(), lines.as_json(self._names), strict=True):
                self._wait_until_at_most(most)
                if self._unacknowledged < MOST_KEPT and self._publish(topic, payload):
                    self._tell_of_left_out()
                else:
                    self._leave_out(sensor, row)

    def sync(self) -> None:
        self.flush()
        self._wait_until_at_most(0)

    def finish(self) -> None:
        deadline = time.monotonic() + PATIENCE
        self.sync()
        while self._unacknowledged and self._sent > self._told_unsent and time.monotonic() < deadline:
            time.sleep(0.02)
            self._wait_until_at_most(0)
        self._tell_of_left_out()
        if self._unacknowledged and self._sent > self._told_unsent:
            self._told_unsent = self._sent
            self._warn(f"the broker has not acknowledged the last {counted(self._unacknowledged, 'prediction')}")

    def close(self) -> None:
        self.finish()
        self._connection.close()

    @property
    def _unacknowledged(self) -> int:
        return self._sent - self._acknowledged

    def _publish(self, topic: str, payload: bytes) -> bool:
        """Hand a message to the client, and return whether that has kept it."""
        from paho.mqtt.enums import MQTTErrorCode

        is_kept = self._client.publish(topic, payload, qos=1).rc != MQTTErrorCode.MQTT_ERR_QUEUE_SIZE
        self._sent += is_kept
        return is_kept

    def _wait_until_at_most(self, unacknowledged: int) -> None:
        """Wait until no more than so many messages are under way, but only for as long as the broker answers."""
        while self._unacknowledged > unacknowledged and self._silent_at != self._acknowledged:
            if not self._connection.is_up():
                return
            with self._acknowledgement:
                if self._unacknowledged <= unacknowledged or self._acknowledgement.wait(_SILENT_SECONDS):
                    continue
                self._silent_at = self._acknowledged
            self._connection.note_absence("it does not answer")

    def _on_publish(self, *_: Any) -> None:
        with self._acknowledgement:
            self._acknowledged += 1
            self._acknowledgement.notify()

    def _note_absence(self, text: str) -> None:
        self._warn(
            f"{text}; up to {MOST_KEPT:,} predictions wait for the broker in memory, and are lost if this process "
            "ends first"
        )

    def _leave_out(self, sensor: str, row: int) -> None:
        if not self._left_out:
            self._warn(f"{MOST_KEPT:,} predictions wait for the broker, so further ones are left out until it is back")
        count, first = self._left_out.get(sensor, (0, row))
        self._left_out[sensor] = count + 1, first

    def _tell_of_left_out(self) -> None:
        for sensor, (count, first) in self._left_out.items():
            self._warn(f"left out {counted(count, 'prediction')} of {sensor}, from row {first:,} on")
        self._left_out.clear()


def check_not_read_back(topic: Topic, sensor: str, label: str) -> None:
    """Raise InputError if this sensor's source, which has this label, would bring its predictions back as rows."""
    try:
        source = Topic.parse(label)
    except InputError:  # It is a file or a pipe.
        return
    from paho.mqtt.client import topic_matches_sub

    is_same_broker = (source.host.lower(), source.port) == (topic.host.lower(), topic.port)
    if is_same_broker and topic_matches_sub(source.name, _topic_of(topic, sensor)):
        raise InputError(
            f"{source.url} would read the messages of --predictions {topic.url} as rows; give it another topic"
        )


def _topic_of(topic: Topic, sensor: str) -> str:
    return f"{topic.name.removesuffix('/')}/{level_for(sensor)}"
