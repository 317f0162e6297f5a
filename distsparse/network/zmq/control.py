"""The control connections over ZeroMQ: one ROUTER, and a DEALER on each sensor."""

import secrets
from collections import deque
from collections.abc import Callable, Mapping
from typing import cast

import zmq

from distsparse.base.errors import InputError
from distsparse.base.machine import allow_open_files
from distsparse.network.address import EVERYWHERE, Address
from distsparse.network.control import CoordinatorLostError, Peer, Relay, Secrets
from distsparse.network.protocol import Network
from distsparse.network.topology import LocalTopology
from distsparse.network.tree import GraphNetwork
from distsparse.network.zmq.keys import Keys
from distsparse.network.zmq.links import ZmqLinks
from distsparse.network.zmq.sockets import DESCRIPTORS_A_LINK, Connection, Sockets, receive_whole, send_in_pieces

LONGEST_MESSAGE, LONGEST_WITH_ROWS = 64 << 20, 1 << 30  # the second also for a copy of the moments
_PING = b""  # a ROUTER only says that a peer is gone when asked to send to it
_PING_SECONDS = 0.1
_LINGER_SECONDS = 2.0
_MOST_DRAINED = 10_000
_MOST_FAILED_HANDSHAKES = 30  # a proxy in front of a coordinator that is still starting also fails a few


class ZmqHub:
    transport = "zmq"

    def __init__(
        self, sockets: Sockets, bind: Address, keys: Keys | None, takes_rows: bool, on_unknown_key: Callable[[], None]
    ) -> None:
        self._sockets = sockets
        longest = LONGEST_WITH_ROWS if takes_rows else LONGEST_MESSAGE
        try:
            self._router, self.address = self._sockets.server(zmq.ROUTER, bind, keys, longest, on_unknown_key)
        except InputError:
            self._sockets.close()
            raise
        self._router.router_mandatory = True
        self.secrets = Secrets(secrets.token_bytes(8), None if keys is None else zmq.curve_keypair())
        self._known: dict[Peer, None] = {}  # the peers to ping, in a fixed order
        self._arrived: deque[tuple[Peer, bytes | None]] = deque()
        self._pinged_at = 0.0

    def send(self, peer: Peer, message: bytes) -> None:
        try:
            self._router.send(cast(bytes, peer), zmq.NOBLOCK | zmq.SNDMORE)
            send_in_pieces(self._router, message)
            self._known[peer] = None
        except zmq.ZMQError:
            self._known.pop(peer, None)
            for _ in range(_MOST_DRAINED):  # its last messages must be delivered before its disconnection
                if not self._read(0):
                    break
            self._arrived.append((peer, None))

    def receive(self, timeout: float) -> tuple[Peer, bytes | None] | None:
        if self._sockets.clock.now() - self._pinged_at > _PING_SECONDS:
            self._pinged_at = self._sockets.clock.now()
            for peer in list(self._known):
                self.send(peer, _PING)
        if not self._arrived:
            self._read(timeout)
        return self._arrived.popleft() if self._arrived else None

    def is_connected(self, peer: Peer) -> bool:
        self.send(peer, _PING)
        return peer in self._known

    def close(self) -> None:
        self._router.close(round(1000 * _LINGER_SECONDS))
        self._sockets.close()

    def _read(self, timeout: float) -> bool:
        if not self._router.poll(round(1000 * timeout)):
            return False
        peer, *frames = self._router.recv_multipart()
        self._arrived.append((peer, b"".join(frames)))
        return True


class ZmqUplink:
    survives_faults = True

    def __init__(
        self,
        sockets: Sockets,
        coordinator: Address,
        keys: Keys | None,
        start_timeout: float,
        bind: Address | None = None,
        advertise: Address | None = None,
        may_leave_loopback: bool = False,
    ) -> None:
        """``bind`` is for the inbox, and ``advertise`` is where others reach it if that is elsewhere."""
        self._may_leave_loopback = may_leave_loopback
        self._coordinator, self._keys, self._bind, self._advertise = coordinator, keys, bind, advertise
        self._sockets = sockets
        self._links: ZmqLinks | None = None
        self.bytes_sent = 0
        self._connect(start_timeout)

    def send(self, message: bytes) -> None:
        if len(message) > LONGEST_WITH_ROWS:
            raise InputError(f"an instant's rows take {len(message) >> 20:,} MiB; lower --rows-per-instant")
        self.bytes_sent += len(message)
        try:
            self._connection.send(message)
        except zmq.Again:
            self._check_connection()
            raise CoordinatorLostError(f"lost the coordinator at {self._coordinator}") from None

    def receive(self, timeout: float) -> bytes | None:
        deadline = self._sockets.clock.now() + timeout
        while True:
            self._connection.refresh()
            # After a disconnection, wait a moment: the coordinator's last message may still be queued.
            wait = (
                _PING_SECONDS
                if self._connection.broken
                else min(max(deadline - self._sockets.clock.now(), 0), _PING_SECONDS)
            )
            if self._connection.socket.poll(round(1000 * wait)):
                if (message := receive_whole(self._connection.socket)) != _PING:
                    return message
                continue
            self._check_connection()
            if self._sockets.clock.now() >= deadline:
                return None

    def set_timeout(self, seconds: float) -> None:
        self._sockets.timeout = seconds

    def reconnect(self, seconds: float) -> None:
        self._connection.close()
        self._connect(seconds)

    def open_inbox(self, secrets: Secrets, most_links: int) -> str:
        allow_open_files(DESCRIPTORS_A_LINK * most_links, f"this sensor's {most_links} links")
        if self._links is not None and self._links.secrets != secrets:
            self._links.close()
            self._links = None
        # On the coordinator's own host the route may be loopback, which does not show how other hosts get here.
        is_beside_coordinator = self._may_leave_loopback and self._coordinator.is_name_for_loopback
        if self._links is None:
            usual = Address(EVERYWHERE, 0) if is_beside_coordinator else None
            self._links = ZmqLinks(self._sockets, self._bind or usual or self._coordinator.own_side(), secrets)
        bound = self._links.address
        if self._advertise is not None:
            return str(Address(self._advertise.host, self._advertise.port or bound.port))
        if bound.is_everywhere and not is_beside_coordinator:
            return str(Address(self._coordinator.own_side().host, bound.port))
        return str(bound)

    def probe(self, addresses: Mapping[int, str]) -> None:
        assert self._links is not None
        self._links.probe(self._parsed(addresses))

    def reached(self) -> list[int]:
        return [] if self._links is None else self._links.reached()

    def form(
        self, epoch: int, local: LocalTopology, addresses: Mapping[int, str], watch: Callable[[], None], relay: Relay
    ) -> Network:
        assert self._links is not None
        self._links.form(epoch, local.rank, self._parsed(addresses), watch, relay)
        return GraphNetwork(self._links, local)

    def close(self) -> None:
        if self._links is not None:
            self._links.close()
        self._connection.close(_LINGER_SECONDS if self._connection.established and not self._connection.broken else 0)
        self._sockets.close()

    def _parsed(self, addresses: Mapping[int, str]) -> dict[int, Address]:
        """A sensor that names no interface is on the coordinator's host."""
        parsed = {key: Address.parse(text, "a peer") for key, text in addresses.items()}
        return {key: Address(self._coordinator.host, at.port) if at.is_everywhere else at for key, at in parsed.items()}

    def _connect(self, timeout: float) -> None:
        self._connection: Connection = self._sockets.client(
            zmq.DEALER, self._coordinator, self._keys, LONGEST_WITH_ROWS
        )
        self._connect_timeout, self._connect_by = timeout, self._sockets.clock.now() + timeout

    def _check_connection(self) -> None:
        connection, where = self._connection, f"the coordinator at {self._coordinator}"
        connection.refresh()
        if connection.broken:
            raise CoordinatorLostError(f"lost {where}")
        if connection.established:
            return
        if zmq.EVENT_HANDSHAKE_FAILED_AUTH in connection.refusals:
            raise InputError(f"{where} does not know this sensor's key; put its .key file in the coordinator's --keys")
        if (
            zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL in connection.refusals
            or len(connection.refusals) > _MOST_FAILED_HANDSHAKES
        ):
            cure = (
                "pass --keys if it has keys" if self._keys is None else "it needs the keys that coordinator.key is from"
            )
            raise InputError(f"{where} refused the handshake; {cure}")
        if self._sockets.clock.now() > self._connect_by:
            raise CoordinatorLostError(f"{where} did not answer within {self._connect_timeout:g} s")
