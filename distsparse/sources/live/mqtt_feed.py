"""An MQTT topic read into a journal, at QoS 1 and in a persistent session.

A message is acknowledged only once it is on disk. The session is named after the journal, so the broker keeps
messages for exactly the sensor that would go on with them.
"""

import contextlib
import hashlib
import socket
import time
from typing import TYPE_CHECKING, Any

from distsparse.base.errors import InputError
from distsparse.network.mqtt import KEEP_ALIVE, Topic, why_unreachable
from distsparse.sources.live.deliveries import Deliveries, Delivery
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import TAGS_KEPT, Journal

if TYPE_CHECKING:
    from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
    from paho.mqtt.reasoncodes import ReasonCode

_POLL_SECONDS, _RETRY_SECONDS = 0.05, 0.5
_MOST_AT_ONCE = 1000
# MQTT 5 lets a client ask for this many unacknowledged messages. Mosquitto's default of 20 would mean a sync of the
# disk for every 20, and its queue would overflow in a burst. All must fit among the journal's tags.
_MOST_UNACKNOWLEDGED = TAGS_KEPT // 2
_NEVER_EXPIRES = 0xFFFFFFFF


class MqttFeed(Feed):
    has_messages = True
    _meanwhile = "the broker queues its messages, and drops those beyond its own limit"

    def __init__(self, url: str, authority: str | None, patience: float, journal: Journal, notices: Notices) -> None:
        """Give up on a broker that has never answered after ``patience`` seconds, and never on one that has."""
        super().__init__(url, journal, notices)
        self._topic, self._authority, self._patience = Topic.parse(url), authority, patience
        # Every broker must take 23 letters and digits.
        self._session = "distsparse" + hashlib.sha256(f"{journal.id} {url}".encode()).hexdigest()[:13]
        self._deliveries, self._has_opened = Deliveries(journal.tags, self._topic.name), True
        self._clients = {version: self._new_client(version) for version in (5, 3)}
        self._client = self._clients[5]
        self._arrived: list[MQTTMessage] = []
        self._refusal: InputError | None = None
        self._is_connected = self._has_been_connected = self._is_away = self._has_warned_of_qos = False

    def close(self, remove: bool = False) -> None:
        super().close(remove)
        if (remove or not self.journal.durable) and self._has_been_connected:
            self._end_session()

    def _new_client(self, version: int) -> "Client":
        options: dict[str, Any] = {"protocol": 5} if version == 5 else {"clean_session": False}
        client = self._topic.client(self._authority, client_id=self._session, manual_ack=True, **options)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = lambda _client, _data, message: self._arrived.append(message)
        return client

    def _read(self) -> None:
        give_up_at = time.monotonic() + self._patience
        while not self._stopping.is_set():
            error: OSError | None = None
            try:
                self._serve_connection(5)
                # An older broker refuses MQTT 5, or just closes the connection.
                if not (self._is_connected or self._refusal or self._stopping.is_set()):
                    self._serve_connection(3)
            except OSError as failure:
                error, self._refusal = failure, self._topic.untrusted(failure)
            if self._refusal is not None and not self._has_been_connected:
                raise self._refusal
            cause = "it has closed the connection" if self._is_connected else why_unreachable(error)
            text = str(self._refusal or f"{self.label}: cannot reach the broker ({cause})")
            if not self._deliveries.has_had_session and time.monotonic() > give_up_at:
                raise InputError(f"{text}; check its host and port")
            if not (self._is_away or self._stopping.is_set()):
                self._is_away = True
                self.notices.warn(f"{text}; trying again")
            self._stopping.wait(_RETRY_SECONDS)

    def _serve_connection(self, version: int) -> None:
        self._client = client = self._clients[version]
        self._is_connected, self._refusal = False, None
        client.connect(self._topic.host, self._topic.port, KEEP_ALIVE, **(_session_options() if version == 5 else {}))
        # The broker sends no more until it has the acknowledgements, so they must not be held back.
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        failed = False
        while not (failed or self._refusal or self._stopping.is_set()):
            count, failed = 0, bool(client.loop(_POLL_SECONDS))
            while not failed and count < len(self._arrived) < _MOST_AT_ONCE:
                count, failed = len(self._arrived), bool(client.loop(0))
            self._take_arrived()
        client.disconnect()

    def _take_arrived(self) -> None:
        arrived, self._arrived = self._arrived, []
        deliveries = (Delivery(m.topic.encode(), bytes(m.payload), m.mid, bool(m.dup), bool(m.retain)) for m in arrived)
        if additions := list(filter(None, map(self._deliveries.addition_for, deliveries))):
            self._append(additions)
        for message in arrived:
            self._client.ack(message.mid, message.qos)
        if dropped := sum(addition.lost_before for addition in additions):
            self.notices.warn(
                f"{self.label}: the broker has dropped {dropped:,} messages, by their packet ids; its queue for this "
                "sensor was probably full, so raise its limit (Mosquitto's max_queued_messages)"
            )
        if self._deliveries.has_gone_back:
            self._deliveries.has_gone_back = False
            self.notices.warn(
                f"{self.label}: the broker's packet ids have jumped, as after a crash or a very long queue; "
                "an unknown number of messages may be lost or repeated"
            )
        if not self._has_warned_of_qos and any(message.qos == 0 for message in arrived):
            self._has_warned_of_qos = True
            self.notices.warn(
                f"{self.label}: messages come at QoS 0, which a broker need not keep while this sensor is away; "
                "publish them at QoS 1"
            )

    def _on_connect(self, client: "Client", _: Any, flags: "ConnectFlags", reason: "ReasonCode", __: Any) -> None:
        if reason.is_failure:
            may_pass = str(reason) in ("Server unavailable", "Server busy", "Unsupported protocol version")
            self._refusal = None if may_pass else self._topic.refusal(reason)
            return
        if not flags.session_present:
            if self._deliveries.has_had_session:
                self.notices.warn(
                    f"{self.label}: the broker has forgotten this sensor's session, so an unknown number of messages "
                    "is lost; let it keep sessions on disk (Mosquitto's persistence true)"
                )
            self._append([self._deliveries.new_session()])
        self._is_connected = self._has_been_connected = True
        if self._deliveries.session_has_delivered:  # subscribing again would only bring retained messages again
            self._announce()
        else:
            client.subscribe(self._topic.name, qos=1)

    def _on_subscribe(self, client: "Client", _: Any, __: int, reasons: "list[ReasonCode]", ___: Any) -> None:
        if reasons[0].is_failure:
            raise InputError(f"{self.label}: the broker refused the subscription; let this user read the topic")
        self._announce()

    def _announce(self) -> None:
        self.notices.inform(f"subscribed to {self.label}{' again' if self._is_away else ''}")
        self._is_away = False

    def _end_session(self) -> None:
        """End the persistent session, since the broker would otherwise queue messages for it for ever."""
        client = self._topic.client(self._authority, client_id=self._session, clean_session=True)
        with contextlib.suppress(OSError):
            client.connect(self._topic.host, self._topic.port)
            client.loop(1.0)
            client.disconnect()


def _session_options() -> dict[str, Any]:
    from paho.mqtt.packettypes import PacketTypes
    from paho.mqtt.properties import Properties

    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval, properties.ReceiveMaximum = _NEVER_EXPIRES, _MOST_UNACKNOWLEDGED
    return {"clean_start": False, "properties": properties}
