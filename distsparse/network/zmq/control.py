"""The control connections over ZeroMQ: one ROUTER, and a DEALER on each sensor."""

import math
import secrets
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import zmq

from distsparse.base.errors import InputError
from distsparse.base.machine import allow_open_files
from distsparse.network.address import EVERYWHERE, Address
from distsparse.network.control import CoordinatorLostError, KeyRefusedError, Peer, Relay, Revocation, Secrets
from distsparse.network.protocol import Network
from distsparse.network.topology import LocalTopology
from distsparse.network.tree import GraphNetwork
from distsparse.network.zmq.admission import KeyFolder
from distsparse.network.zmq.keys import Keys
from distsparse.network.zmq.links import ZmqLinks
from distsparse.network.zmq.sockets import (
    DESCRIPTORS_A_LINK,
    Connection,
    Sockets,
    receive_whole,
    receive_with_key,
    send_in_pieces,
)

LONGEST_MESSAGE = 64 << 20
LONGEST_WITH_ROWS = 1 << 30  # This limit applies where sensors send rows, or copies of their moments.
# A ROUTER only says that a peer is gone when it is asked to send to it. So the hub pings all peers after any
# connection has ended. ZeroMQ may not have caught up by then, so it pings again after ever longer pauses.
_PING = b""
_FIRST_PING_SECONDS, _PING_GROWTH = 0.05, 10
_LAST_MESSAGE_SECONDS = 0.1  # After a disconnection, the coordinator's last message may still be under way.
# A sensor's attempts to connect come ever less often, but at least this often, and this many times before it gives up.
_LONGEST_PAUSE_SECONDS, _FEWEST_ATTEMPTS = 2.0, 10
_LINGER_SECONDS = 2.0
_MOST_DRAINED = 10_000
_MOST_FAILED_HANDSHAKES = 30  # A proxy in front of a coordinator that is still starting also fails a few.


class ZmqHub:
    transport = "zmq"

    def __init__(
        self,
        sockets: Sockets,
        bind: Address,
        folder: KeyFolder | None,
        takes_rows: bool,
        on_unknown_key: Callable[[], None],
    ) -> None:
        """Listen at ``bind``. With a ``folder`` of keys, only peers that have one of them are heard."""
        self._sockets, self._folder = sockets, folder
        keys = None if folder is None else folder.keys
        longest = LONGEST_WITH_ROWS if takes_rows else LONGEST_MESSAGE
        try:
            self._router, self.address = self._sockets.server(zmq.ROUTER, bind, keys, longest, on_unknown_key)
        except InputError:
            self._sockets.close()
            raise
        self._router.router_mandatory = True
        self.secrets = Secrets(secrets.token_bytes(8), None if keys is None else zmq.curve_keypair())
        self._known: dict[Peer, None] = {}  # the peers to ping, in a fixed order
        self._arrived: deque[tuple[Peer, bytes | None, bytes]] = deque()  # Each message comes with its sender's key.
        self._key_of: dict[Peer, bytes] = {}  # The known peers have connected with these keys.
        self._unheard: list[Peer] = []  # These peers' messages were dropped, and no Revocation has named them yet.
        self._disconnections = sockets.disconnections(self._router)
        self._ping_at, self._ping_pause = 0.0, sockets.timeout

    def send(self, peer: Peer, message: bytes) -> None:
        try:
            self._router.send(cast(bytes, peer), zmq.NOBLOCK | zmq.SNDMORE)
            send_in_pieces(self._router, message)
            self._known[peer] = None
        except zmq.ZMQError:
            self._known.pop(peer, None)
            for _ in range(_MOST_DRAINED):  # The peer's last messages must be delivered before its disconnection.
                if not self._read():
                    break
            self._arrived.append((peer, None, b""))

    def receive(self, timeout: float) -> tuple[Peer, bytes | None] | None:
        self._ping_if_due()
        if not self._arrived and not self._read():
            self._sockets.sleep([self._router, self._disconnections], timeout)
            self._read()
        if not self._arrived:
            return None
        peer, message, key = self._arrived.popleft()
        if message is None:
            self._key_of.pop(peer, None)
        elif self._folder is not None:
            # ZeroMQ checks a key only when it connects, and a ROUTER cannot close a connection.
            if not self._folder.trusts(key):
                self._unheard.append(peer)
                return None
            self._key_of[peer] = key
        return peer, message

    def revocation(self) -> Revocation | None:
        """Return what follows from the keys that have been removed since the last call, if anything does."""
        if self._folder is None:
            return None
        peers, self._unheard = self._unheard, []
        if files := self._folder.removed():
            peers += [peer for peer, key in self._key_of.items() if not self._folder.trusts(key)]
            self.secrets = Secrets(self.secrets.token, zmq.curve_keypair())
        for peer in peers:
            self._key_of.pop(peer, None)
        return Revocation(files, peers, self.secrets) if files or peers else None

    def is_connected(self, peer: Peer) -> bool:
        self.send(peer, _PING)
        return peer in self._known

    def close(self) -> None:
        self._router.disable_monitor()
        self._router.close(round(1000 * _LINGER_SECONDS))
        self._sockets.close()

    def _ping_if_due(self) -> None:
        now = self._sockets.clock.now()
        while self._disconnections.poll(0):
            self._disconnections.recv_multipart()
            self._ping_at, self._ping_pause = min(self._ping_at, now + _FIRST_PING_SECONDS), _FIRST_PING_SECONDS
        if now >= self._ping_at:
            self._ping_pause = min(_PING_GROWTH * self._ping_pause, self._sockets.timeout)
            self._ping_at = now + self._ping_pause
            for peer in list(self._known):
                self.send(peer, _PING)

    def _read(self) -> bool:
        if not self._router.poll(0):
            return False
        if self._folder is None:
            peer, *frames = self._router.recv_multipart()
            self._arrived.append((peer, b"".join(frames), b""))
        else:
            self._arrived.append(receive_with_key(self._router))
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
        """Start connecting. ``bind`` is for the inbox, and ``advertise`` is where others reach it instead."""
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
            self._connection.refresh()
            self._check_connection()
            raise CoordinatorLostError(f"lost the coordinator at {self._coordinator}") from None

    def receive(self) -> bytes | None:
        connection = self._connection
        connection.refresh()
        while connection.socket.poll(round(1000 * _LAST_MESSAGE_SECONDS) if connection.broken else 0):
            if (message := receive_whole(connection.socket)) != _PING:
                return message
        self._check_connection()
        return None

    def sleep(self, seconds: float) -> None:
        connection, links = self._connection, self._links
        sockets, until = [connection.socket, connection.monitor], math.inf
        if links is not None:
            sockets, until = sockets + links.monitors, links.check()
        if not connection.established:
            until = min(until, self._connect_by)
        self._sockets.sleep(sockets, min(seconds, until - self._sockets.clock.now()))

    def wake(self) -> None:
        self._sockets.wake()

    @property
    def timeout(self) -> float:
        return self._sockets.timeout

    def redial(self, timeout: float) -> None:
        self._sockets.timeout = timeout
        self.reconnect(self._connect_timeout)

    def reconnect(self, seconds: float) -> None:
        if self._links is not None:
            self._links.probe({})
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
        self,
        epoch: int,
        local: LocalTopology,
        addresses: Mapping[int, str],
        peers: Sequence[int],
        watch: Callable[[], None],
        relay: Relay,
    ) -> Network:
        assert self._links is not None
        self._links.form(epoch, local.rank, self._parsed(addresses), watch, relay)
        return GraphNetwork(self._links, local)

    def leave(self) -> None:
        if self._links is not None:
            self._links.leave()

    def close(self) -> None:
        if self._links is not None:
            self._links.close()
        self._connection.close(_LINGER_SECONDS if self._connection.established and not self._connection.broken else 0)
        self._sockets.close()

    def _parsed(self, addresses: Mapping[int, str]) -> dict[int, Address]:
        """Parse peers' addresses. A sensor that names no interface is on the coordinator's host."""
        parsed = {key: Address.parse(text, "a peer") for key, text in addresses.items()}
        return {key: Address(self._coordinator.host, at.port) if at.is_everywhere else at for key, at in parsed.items()}

    def _connect(self, timeout: float) -> None:
        pause = min(timeout / _FEWEST_ATTEMPTS, _LONGEST_PAUSE_SECONDS)
        self._connection: Connection = self._sockets.client(
            zmq.DEALER, self._coordinator, self._keys, LONGEST_WITH_ROWS, pause
        )
        self._connect_timeout, self._connect_by = timeout, self._sockets.clock.now() + timeout

    def _check_connection(self) -> None:
        connection, where = self._connection, f"the coordinator at {self._coordinator}"
        if connection.broken:
            raise CoordinatorLostError(f"lost {where}")
        if connection.established:
            return
        if zmq.EVENT_HANDSHAKE_FAILED_AUTH in connection.refusals:
            raise KeyRefusedError(
                f"{where} does not know this sensor's key; put its .key file in the coordinator's --keys"
            )
        if (
            zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL in connection.refusals
            or len(connection.refusals) > _MOST_FAILED_HANDSHAKES
        ):
            cure = (
                "pass --keys if it has keys" if self._keys is None else "it needs the keys that coordinator.key is from"
            )
            raise InputError(f"{where} refused the handshake; {cure}")
        if self._sockets.clock.now() >= self._connect_by:
            raise CoordinatorLostError(f"{where} did not answer within {self._connect_timeout:g} s")
