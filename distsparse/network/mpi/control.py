"""The control connections over MPI: rank 0 coordinates. Importing this starts MPI.

Nothing here detects a dead rank: the launcher does, and ends the whole job.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import cast

from mpi4py import MPI

from distsparse.network.control import CoordinatorLostError, Peer, Relay, Secrets
from distsparse.network.mpi.links import mpi_network, wait
from distsparse.network.protocol import Network
from distsparse.network.topology import LocalTopology

_COORDINATOR = 0
_SHORTEST_SLEEP, _LONGEST_SLEEP = 5e-5, 5e-3
_LONGEST_BACKLOG = 64 << 20  # bytes; only a coordinator that has stopped reading lets this fill
_GOODBYE = b""


def _split(world: MPI.Intracomm, colour: int) -> MPI.Intracomm:
    wait(world.Ibarrier(), polls=1)  # Splitting spins, and would slow the ranks that are still starting.
    return cast(MPI.Intracomm, world.Split(colour, world.Get_rank()))


class _Mailbox:
    def __init__(self, world: MPI.Intracomm) -> None:
        self._world = world
        self._unsent: deque[tuple[MPI.Request, bytes]] = deque()  # MPI reads a message until its request is done
        self._backlog = 0

    def send(self, rank: int, message: bytes) -> None:
        self._unsent.append((self._world.Isend([message, MPI.BYTE], rank), message))
        self._backlog += len(message)
        self.release(down_to=max(_LONGEST_BACKLOG, len(message)))

    def receive(self, timeout: float, is_woken: Callable[[], bool] = bool) -> tuple[int, bytes] | None:
        deadline, status, pause = time.monotonic() + timeout, MPI.Status(), _SHORTEST_SLEEP
        # A probe first checks and then makes progress, so only a second one sees what has just arrived.
        while not (incoming := self._world.Improbe(status=status) or self._world.Improbe(status=status)):
            if time.monotonic() >= deadline or is_woken():
                return None
            time.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_SLEEP)
        message = bytearray(status.Get_count(MPI.BYTE))
        wait(incoming.Irecv([message, MPI.BYTE]))
        return status.Get_source(), bytes(message)

    def release(self, down_to: int) -> None:
        """Forget the messages that have been sent, and wait until at most ``down_to`` bytes are left."""
        while self._unsent and (self._backlog > down_to or self._unsent[0][0].Test()):
            request, message = self._unsent.popleft()
            wait(request)
            self._backlog -= len(message)


class MpiHub:
    """Rank 0's end of the control connections. Its peers are the sensors' numbers, from 0."""

    transport = "mpi"
    secrets = Secrets(b"", None)

    def __init__(self, world: MPI.Intracomm) -> None:
        _split(world, MPI.UNDEFINED)
        self._mailbox = _Mailbox(world)
        self.n_sensors = world.Get_size() - 1
        self._present = set(range(self.n_sensors))

    def send(self, peer: Peer, message: bytes) -> None:
        if isinstance(peer, int) and peer in self._present:
            self._mailbox.send(peer + 1, message)

    def receive(self, timeout: float) -> tuple[Peer, bytes | None] | None:
        if (received := self._mailbox.receive(timeout)) is None:
            return None
        if received[1] == _GOODBYE:
            self._present.discard(received[0] - 1)
        return received[0] - 1, received[1] or None

    def is_connected(self, peer: Peer) -> bool:
        return peer in self._present

    def close(self, timeout: float) -> bool:
        """Say goodbye, and return whether all sensors left in time. MPI can only end once every message is read."""
        for sensor in range(self.n_sensors):
            self._mailbox.send(sensor + 1, _GOODBYE)
        deadline = time.monotonic() + timeout
        while self._present and time.monotonic() < deadline:
            self.receive(timeout=0.1)
        if not self._present:
            self._mailbox.release(down_to=0)
        return not self._present


class MpiUplink:
    survives_faults = False
    timeout = None  # nodes/launch/watchdog.py notices a silent rank.

    def __init__(self, world: MPI.Intracomm) -> None:
        self._sensors = _split(world, 0)
        self._mailbox = _Mailbox(world)
        self._hub_closed = self._is_woken = False
        self._arrived: bytes | None = None  # The message that ended a sleep waits here for ``receive``.
        self.bytes_sent = 0

    def send(self, message: bytes) -> None:
        self.bytes_sent += len(message)
        self._mailbox.send(_COORDINATOR, message)

    def receive(self) -> bytes | None:
        self._fetch(timeout=0)
        if self._hub_closed:
            raise CoordinatorLostError("the coordinator has ended")
        message, self._arrived = self._arrived, None
        return message

    def sleep(self, seconds: float) -> None:
        self._fetch(seconds)
        self._is_woken = False

    def wake(self) -> None:
        self._is_woken = True

    def redial(self, timeout: float) -> None:
        raise CoordinatorLostError("an MPI rank cannot connect again")

    def reconnect(self, seconds: float) -> None:
        raise CoordinatorLostError("the coordinator has ended")

    def open_inbox(self, secrets: Secrets, most_links: int) -> str:
        return ""

    def probe(self, addresses: Mapping[int, str]) -> None:
        """Do nothing, since no link of an MPI job is ever out of use."""

    def reached(self) -> list[int]:
        return []

    def form(
        self,
        epoch: int,
        local: LocalTopology,
        addresses: Mapping[int, str],
        peers: Sequence[int],
        watch: Callable[[], None],
        relay: Relay,
    ) -> Network:
        if len(peers) == self._sensors.Get_size():
            return mpi_network(self._sensors, local)
        # A retired rank makes no further call, so the others need a communicator that only they make.
        members = self._sensors.Create_group(self._sensors.Get_group().Incl(list(peers)))
        return mpi_network(members, local)

    def leave(self) -> None:
        """Do nothing, since MPI owns the links."""

    def close(self) -> None:
        self._mailbox.send(_COORDINATOR, _GOODBYE)
        while not self._hub_closed:
            self._hub_closed = self._mailbox.receive(timeout=60) == (_COORDINATOR, _GOODBYE)
        self._mailbox.release(down_to=0)

    def _fetch(self, timeout: float) -> None:
        if self._arrived is not None or self._hub_closed:
            return
        if (received := self._mailbox.receive(timeout, lambda: self._is_woken)) is not None:
            self._arrived = received[1]
            self._hub_closed = self._arrived == _GOODBYE
