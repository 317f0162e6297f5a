"""The control connections, between the coordinator and each sensor. Messages arrive whole and in order."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from distsparse.base.errors import InputError, RunError
from distsparse.network.protocol import Network
from distsparse.network.topology import LocalTopology

Peer = Hashable  # one connection to the coordinator


class CoordinatorLostError(RunError):
    """The connection broke, or was never established."""


class KeyRefusedError(InputError):
    """The coordinator does not admit this sensor's key."""


class LinkError(Exception):
    """A sum or an exchange cannot be finished."""

    def __init__(self, broken: list[int], unreachable: list[int]) -> None:
        self.broken, self.unreachable = broken, unreachable  # ranks whose link failed, or was never established


@dataclass(frozen=True)
class Secrets:
    """The coordinator makes these for a run, so that only its own sensors can reach each other."""

    token: bytes
    link_keys: tuple[bytes, bytes] | None  # public and secret, where the run uses CURVE


@dataclass(frozen=True)
class Revocation:
    """Keys have been removed from the coordinator's folder, or peers have used keys that were."""

    files: Sequence[str]  # These files held the keys that have just been removed.
    peers: Sequence[Peer]  # The hub delivers no further message from these.
    secrets: Secrets  # These apply from now on, since the owners of those keys may know the earlier ones.


class Relay(Protocol):
    """The way through the coordinator, for neighbours that cannot connect."""

    @property
    def ranks(self) -> Collection[int]: ...

    def send(self, rank: int, frame: bytes) -> None: ...

    def receive(self, timeout: float) -> bytes | None:
        """Return the next frame from any of these neighbours, or None if none comes in time."""


class Hub(Protocol):
    """The coordinator's end of all control connections."""

    transport: str
    secrets: Secrets

    def send(self, peer: Peer, message: bytes) -> None:
        """Hand over a message without waiting for the sensor to read it."""

    def receive(self, timeout: float) -> tuple[Peer, bytes | None] | None:
        """Sleep until a message comes, at most for ``timeout`` seconds. A message of None says the peer is gone."""

    def is_connected(self, peer: Peer) -> bool:
        """Find out now whether the peer is there, without waiting for ``receive`` to report it."""


class Uplink(Protocol):
    """A sensor's end of its control connection. It also opens the sensor's links to the others."""

    bytes_sent: int
    survives_faults: bool  # whether the others can go on without this sensor

    def send(self, message: bytes) -> None:
        """Hand over a message without waiting for the coordinator to read it."""

    def receive(self) -> bytes | None:
        """Return the next message, or None if none has come. This raises CoordinatorLostError."""

    def sleep(self, seconds: float) -> None:
        """Return when ``receive`` or ``reached`` may have something new, ``wake`` is called, or the time is over.

        This raises LinkError if a link of the present view has failed.
        """

    def wake(self) -> None:
        """End the present ``sleep``, or else the next one. Any thread or signal handler may call this."""

    @property
    def timeout(self) -> float | None:
        """The seconds within which the connection's heartbeats reveal silence, or None if it has no heartbeats."""

    def redial(self, timeout: float) -> None:
        """Replace the connection by one whose heartbeats suit this timeout. Later links follow it too."""

    def reconnect(self, seconds: float) -> None:
        """Open a new connection after the old one broke, and give it this long to be established."""

    def open_inbox(self, secrets: Secrets, most_links: int) -> str:
        """Start listening, and return the address at which other sensors reach this one."""

    def probe(self, addresses: Mapping[int, str]) -> None:
        """Keep trying to connect to these sensors, and no longer to any others, without sending them anything."""

    def reached(self) -> list[int]:
        """Return the keys of the probes that have got through since the last call."""

    def form(
        self,
        epoch: int,
        local: LocalTopology,
        addresses: Mapping[int, str],
        peers: Sequence[int],
        watch: Callable[[], None],
        relay: Relay,
    ) -> Network:
        """Return the network of one view. While that waits it calls ``watch``, and it raises LinkError.

        ZeroMQ finds the neighbours by their ``addresses``. MPI finds all members by ``peers``, as the hub names them.
        """

    def leave(self) -> None:
        """Close the links of the present view."""
