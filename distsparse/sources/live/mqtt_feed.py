"""An MQTT topic read into a journal, at QoS 1 and in a persistent session.

A message is acknowledged only once it is on disk. The session is named after the journal, so the broker keeps
messages for exactly the sensor that would go on with them.
"""

import contextlib
import hashlib
import math
import socket
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from distsparse.base.errors import InputError, WriteError
from distsparse.base.files import replacing
from distsparse.network.mqtt import KEEP_ALIVE, Topic, why_unreachable
from distsparse.sources.live.deliveries import MOST_UNACKNOWLEDGED, Deliveries, Delivery
from distsparse.sources.live.entries import TITLE, read_file
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.findings import Findings
from distsparse.sources.live.journal import Journal

if TYPE_CHECKING:
    from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
    from paho.mqtt.properties import Properties
    from paho.mqtt.reasoncodes import ReasonCode

_POLL_SECONDS, _RETRY_SECONDS, _GATHERING_SECONDS = 0.05, 0.5, 5.0
_ANSWER_SECONDS = 10.0  # A subscription that is not answered within this time is asked for again.
_MOST_AT_ONCE = 1000
_VERSION_TOPIC = "$SYS/broker/version"  # Mosquitto keeps its name and version here, as a retained message.
_NEVER_EXPIRES = 0xFFFFFFFF


class MqttFeed(Feed):
    has_messages = True
    _meanwhile = "the broker queues its messages, and drops those beyond its own limit"

    def __init__(
        self,
        url: str,
        authority: str | None,
        patience: float,
        journal: Journal,
        notices: Notices,
        has_stamps: bool = False,
    ) -> None:
        """Give up on a broker that has never answered after ``patience`` seconds, and never on one that has.

        ``has_stamps`` says that each message holds the time of its reading.
        """
        super().__init__(url, journal, notices)
        self._topic, self._authority, self._patience = Topic.parse(url), authority, patience
        self._session = _session_name(journal, self._topic)
        self._deliveries, self._has_opened = Deliveries(journal.tags, self._topic.name, has_stamps), True
        self._clients = {version: self._new_client(version) for version in (5, 3)}
        self._client = self._clients[5]
        self._arrived: list[MQTTMessage] = []
        self._refusal: InputError | None = None
        self._is_connected = self._has_been_connected = False
        self._is_subscribed = self._has_been_subscribed = False
        self._requests: set[int | None] = set()  # These are the packet ids of the unanswered requests for the topic.
        self._ask_again_at = math.inf
        self._asks_for_version = True
        self._version = b""  # This is the broker's answer so far.
        self._is_mosquitto = False  # This is the last whole answer.
        self._findings_before = Findings()  # These are the findings as they were after the previous read.
        self._tell_by = math.inf
        self._told_once: set[str] = set()
        self._told_refusal = ""  # The user has been told of this one since the last subscription.

    def close(self, remove: bool = False) -> None:
        super().close(remove)
        if (remove or not self.journal.durable) and self._has_been_connected:
            self._end_session()

    def _new_client(self, version: int) -> "Client":
        options: dict[str, Any] = {"protocol": 5} if version == 5 else {"clean_session": False}
        client = self._topic.client(self._authority, client_id=self._session, manual_ack=True, **options)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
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
            if self._refusal is not None and not self._has_been_subscribed:
                raise self._refusal
            # Some brokers hang up on a client that asks for a topic which it may not read.
            was_cut_off = self._asks_for_version and self._is_connected and not (self._is_subscribed or error)
            self._asks_for_version = not was_cut_off
            if was_cut_off:
                continue
            cause = "it has closed the connection" if self._is_connected else why_unreachable(error)
            text = str(self._refusal or f"{self.label}: cannot reach the broker ({cause})")
            if not self._deliveries.has_had_session and time.monotonic() > give_up_at:
                raise InputError(f"{text}; check its host and port")
            is_news = not self.is_away or (self._refusal is not None and text != self._told_refusal)
            if is_news and not self._stopping.is_set():
                self.is_away, self._told_refusal = True, text
                self.notices.warn(f"{text}; trying again")
            self._stopping.wait(_RETRY_SECONDS)

    def _serve_connection(self, version: int) -> None:
        self._client = client = self._clients[version]
        self._is_connected, self._is_subscribed, self._refusal = False, False, None
        self._requests.clear()
        client.connect(self._topic.host, self._topic.port, KEEP_ALIVE, **(_session_options() if version == 5 else {}))
        # The broker sends no more until it has the acknowledgements, so they must not be held back.
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        failed = False
        while not (failed or self._refusal or self._stopping.is_set()):
            count, failed = 0, bool(client.loop(_POLL_SECONDS))
            while not failed and count < len(self._arrived) < _MOST_AT_ONCE:
                count, failed = len(self._arrived), bool(client.loop(0))
            if self._is_subscribed:  # Only then is it known which broker this is, and so what its packet ids mean.
                self._take_arrived()
            elif self._requests and time.monotonic() > self._ask_again_at:
                # Mosquitto drops even its answers while too many packets wait for a slow link.
                self._warn_once("the broker is slow to answer the subscription; asking again")
                self._subscribe(client)
        # The broker sends again what is left here, unless it came at QoS 0.
        self._arrived = [message for message in self._arrived if not message.qos]
        self._take_arrived()
        self._tell_findings()
        client.disconnect()

    def _take_arrived(self) -> None:
        arrived, self._arrived = self._arrived, []
        deliveries = (Delivery(m.topic.encode(), bytes(m.payload), m.mid, bool(m.dup), bool(m.retain)) for m in arrived)
        if additions := self._deliveries.additions_for(deliveries):
            self._append(additions)
        for message in arrived:
            self._client.ack(message.mid, message.qos)
        # Findings wait for a short while as long as they grow, so that one event gives one warning.
        if self._deliveries.findings == self._findings_before or time.monotonic() > self._tell_by:
            self._tell_findings()
        self._findings_before = replace(self._deliveries.findings)
        if any(message.qos == 0 for message in arrived):
            self._warn_once(
                "messages come at QoS 0, which a broker need not keep while this sensor is away; publish them at QoS 1"
            )

    def _tell_findings(self) -> None:
        found, self._deliveries.findings = self._deliveries.findings, Findings()
        self._tell_by = time.monotonic() + _GATHERING_SECONDS
        self.repeats += found.repeats  # The warning wakes the sensor, which then reports this count.
        for text in found.warnings():
            self._warn(text)

    def _warn(self, text: str) -> None:
        self.notices.warn(f"{self.label}: {text}")

    def _warn_once(self, text: str) -> None:
        if text not in self._told_once:
            self._told_once.add(text)
            self._warn(text)

    def _on_connect(
        self, client: "Client", _: Any, flags: "ConnectFlags", reason: "ReasonCode", granted: "Properties | None"
    ) -> None:
        if reason.is_failure:
            may_pass = str(reason) in ("Server unavailable", "Server busy", "Unsupported protocol version")
            self._refusal = None if may_pass else self._topic.refusal(reason)
            return
        if self._deliveries.has_had_session and not flags.session_present:
            self._warn(
                "the broker has forgotten this sensor's session, so an unknown number of messages is lost; let it "
                "keep sessions on disk (Mosquitto's persistence true)"
            )
        if not (self._deliveries.has_had_session and flags.session_present):
            self._append([self._deliveries.new_session()])
        if (seconds := getattr(granted, "SessionExpiryInterval", _NEVER_EXPIRES)) < _NEVER_EXPIRES:
            self._warn_once(
                f"the broker lets this sensor's session expire after {seconds:,} s, so a longer outage loses its "
                "messages; if one can be longer, raise that limit (RabbitMQ's mqtt.max_session_expiry_interval_seconds)"
            )
        self._is_connected = self._has_been_connected = True
        self._version = b""
        self._subscribe(client)

    def _subscribe(self, client: "Client") -> None:
        """Ask for the broker's version, and then for the topic. A broker answers in that order.

        A session that is present may still be empty, as when the answer to the connection that made it was lost.
        So the topic is subscribed to each time, which does no harm to a subscription that exists.
        """
        from paho.mqtt.subscribeoptions import SubscribeOptions

        if self._asks_for_version:
            client.subscribe(_VERSION_TOPIC, qos=0)
        if client is self._clients[5]:
            options = SubscribeOptions(qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
            self._requests.add(client.subscribe(self._topic.name, options=options)[1])
        else:
            self._requests.add(client.subscribe(self._topic.name, qos=1)[1])
        self._ask_again_at = time.monotonic() + _ANSWER_SECONDS

    def _on_message(self, _client: "Client", _: Any, message: "MQTTMessage") -> None:
        if message.topic == _VERSION_TOPIC and not message.qos:
            self._version = bytes(message.payload)
        else:
            self._arrived.append(message)

    def _on_subscribe(self, client: "Client", _: Any, packet_id: int, reasons: "list[ReasonCode]", __: Any) -> None:
        if packet_id not in self._requests:
            return
        self._requests.clear()
        if reasons[0].is_failure:
            cause = f"the broker refused the subscription ({str(reasons[0]).lower()})"
            self._refusal = InputError(f"{self.label}: {cause}; let this user read the topic")
            return
        if self._asks_for_version:
            self._is_mosquitto = self._version.startswith(b"mosquitto")
            client.unsubscribe(_VERSION_TOPIC)
        self._deliveries.new_connection(self._is_mosquitto, repeats_retained=client is not self._clients[5])
        self._is_subscribed = self._has_been_subscribed = True
        self._announce()

    def _announce(self) -> None:
        was_away = self.is_away
        self.is_away, self._told_refusal = False, ""
        self.notices.inform(f"subscribed to {self.label}{' again' if was_away else ''}")

    def _end_session(self) -> None:
        """End the persistent session, since the broker would otherwise queue messages for it for ever."""
        client = self._topic.client(self._authority, client_id=self._session, clean_session=True)
        with contextlib.suppress(OSError):
            client.connect(self._topic.host, self._topic.port)
            client.loop(1.0)
            client.disconnect()


def _session_name(journal: Journal, topic: Topic) -> str:
    """Return the client id under which the broker keeps this topic's messages for this journal.

    The journal keeps the first id that was made for the topic. So the messages that wait are not lost when the
    address gains a user, or changes to TLS.
    """
    path = journal.folder / "session"
    with contextlib.suppress(OSError, UnicodeError):
        match read_file(path).decode().splitlines():
            case [_, name, topic.name]:
                return name
    # Every broker must take 23 letters and digits. Earlier releases kept no id, and made this one each time.
    name = "distsparse" + hashlib.sha256(f"{journal.id} {topic.url}".encode()).hexdigest()[:13]
    with contextlib.suppress(WriteError), replacing(path, journal.durable) as stream:
        stream.write(TITLE + f"{name}\n{topic.name}\n".encode())
    return name


def _session_options() -> dict[str, Any]:
    from paho.mqtt.packettypes import PacketTypes
    from paho.mqtt.properties import Properties

    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval, properties.ReceiveMaximum = _NEVER_EXPIRES, MOST_UNACKNOWLEDGED
    return {"clean_start": False, "properties": properties}
