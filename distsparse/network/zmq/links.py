"""Vectors from sensor to sensor over ZeroMQ: each has one inbox, and a connection to each neighbour's.

A frame is the run's token, the epoch, the sender's rank and a serial number, then little-endian doubles. Between
neighbours that cannot connect, the same frames go through the coordinator.
"""

import math
import struct
from collections import defaultdict, deque
from collections.abc import Callable, Mapping

import numpy as np
import zmq

from distsparse.base.arrays import Reals
from distsparse.network.address import Address
from distsparse.network.control import LinkError, Relay, Secrets
from distsparse.network.zmq.keys import Keys
from distsparse.network.zmq.sockets import CONNECT_SHARE, Connection, Socket, Sockets, receive_whole

HEADER = struct.Struct("<8sIIQ")
LONGEST_FRAME = 8 << 20  # This is twice what an instant's first sum needs at the most columns.
_FAULT_CHECK_SECONDS = 0.05
_MOST_EARLY_BYTES = 256 << 20
_DOUBLE = np.dtype("<f8")


class ZmqLinks:
    def __init__(self, sockets: Sockets, bind: Address, secrets: Secrets) -> None:
        self._sockets, self.secrets = sockets, secrets
        self._keys = None
        if secrets.link_keys is not None:
            public, secret = secrets.link_keys
            self._keys = Keys(public, secret, trusted={public}, server=public)
        self._inbox, self.address = sockets.server(zmq.PULL, bind, self._keys, LONGEST_FRAME)
        self._inbox.rcvtimeo = round(1000 * _FAULT_CHECK_SECONDS)
        self._outboxes: dict[int, Connection] = {}
        self._probes: dict[int, Connection] = {}
        self._epoch = 0
        self._connect_by = math.inf  # An outbox that is not established by this time is unreachable.
        # Frames that arrived while another sender's was awaited, by epoch and sender.
        self._early: dict[tuple[int, int], deque[bytes]] = defaultdict(deque)
        self._early_bytes = 0

    def form(
        self,
        epoch: int,
        rank: int,
        addresses: Mapping[int, Address],
        watch: Callable[[], None],
        relay: Relay | None = None,
    ) -> None:
        """Start afresh with these peers. Whatever is still under way from an earlier epoch will be dropped."""
        _close_all(self._outboxes)
        self._epoch, self._rank, self._watch, self._relay = epoch, rank, watch, relay
        for key in [key for key in self._early if key[0] < epoch]:
            self._early_bytes -= sum(map(len, self._early.pop(key)))
        self._connect_all(self._outboxes, addresses)
        peers = [*addresses, *(relay.ranks if relay else ())]
        self._sent, self._received = dict.fromkeys(peers, 0), dict.fromkeys(peers, 0)
        self._checked_at = self._sockets.clock.now()
        self._connect_by = self._checked_at + CONNECT_SHARE * self._sockets.timeout

    def leave(self) -> None:
        """Close the links to the present peers."""
        _close_all(self._outboxes)

    def probe(self, addresses: Mapping[int, Address]) -> None:
        _close_all(self._probes)
        self._connect_all(self._probes, addresses, longest_pause=self._sockets.timeout)

    @property
    def monitors(self) -> list[Socket]:
        """The sockets that can be read when ``check`` or ``reached`` has something new to find."""
        return [connection.monitor for connection in (*self._outboxes.values(), *self._probes.values())]

    def check(self) -> float:
        """Raise LinkError if a link has failed. Otherwise return the time by which to check again.

        Only the sender learns that a frame is not getting through, so it has to check also when it awaits none.
        """
        for outbox in self._outboxes.values():
            outbox.refresh()
        broken = [peer for peer, outbox in self._outboxes.items() if outbox.broken]
        connecting = [peer for peer, outbox in self._outboxes.items() if not outbox.established]
        unreachable = connecting if self._sockets.clock.now() >= self._connect_by else []
        if broken or unreachable:
            raise LinkError(broken, unreachable)
        return self._connect_by if connecting else math.inf

    def reached(self) -> list[int]:
        for probe in self._probes.values():
            probe.refresh()
        reached = [key for key, probe in self._probes.items() if probe.established]
        for key in reached:
            self._probes.pop(key).close()
        return reached

    def send(self, peer: int, values: Reals) -> None:
        header = HEADER.pack(self.secrets.token, self._epoch, self._rank, self._sent[peer])
        self._sent[peer] += 1
        if self._relay is not None and peer not in self._outboxes:
            self._relay.send(peer, header + values.data)
            return
        try:
            self._outboxes[peer].send(header + values.data)
        except zmq.Again:  # the queue has no limit, so ZeroMQ has given up on the peer
            raise LinkError([peer], []) from None

    def receive(self, peer: int, out: Reals) -> None:
        serial = self._received[peer]
        while (found := HEADER.unpack_from(frame := self._next_frame(peer))[3]) < serial:
            pass  # This frame is a repeat.
        self._received[peer] += 1
        if found > serial or len(frame) != HEADER.size + out.nbytes:
            raise LinkError([peer], [])
        values = np.frombuffer(frame, _DOUBLE, -1, HEADER.size)
        if not np.isfinite(values).all():
            raise LinkError([peer], [])
        out[:] = values

    def finish_sends(self) -> None:
        """Do nothing, since ``send`` copies its values."""

    def close(self) -> None:
        _close_all(self._outboxes)
        _close_all(self._probes)
        self._inbox.close()

    def _connect_all(
        self, connections: dict[int, Connection], addresses: Mapping[int, Address], longest_pause: float = 0.0
    ) -> None:
        for key, address in addresses.items():
            connections[key] = self._sockets.client(zmq.PUSH, address, self._keys, 1024, longest_pause)

    def _next_frame(self, peer: int) -> bytes:
        wanted = (self._epoch, peer)
        if waiting := self._early.get(wanted):
            self._early_bytes -= len(waiting[0])
            return waiting.popleft()
        relay = None if peer in self._outboxes else self._relay
        while True:
            try:
                frame = receive_whole(self._inbox) if relay is None else relay.receive(_FAULT_CHECK_SECONDS) or b""
            except zmq.Again:
                frame = b""
            if len(frame) >= HEADER.size:
                token, epoch, sender, _ = HEADER.unpack_from(frame)
                if token == self.secrets.token and (epoch, sender) == wanted:
                    return frame
                if token == self.secrets.token and epoch >= self._epoch and self._early_bytes < _MOST_EARLY_BYTES:
                    self._early[epoch, sender].append(frame)
                    self._early_bytes += len(frame)
            if self._sockets.clock.now() - self._checked_at >= _FAULT_CHECK_SECONDS:
                self._checked_at = self._sockets.clock.now()
                self._watch()
                self.check()


def _close_all(connections: dict[int, Connection]) -> None:
    while connections:
        connections.popitem()[1].close()
