"""The control connections, between the coordinator and each sensor. Messages arrive whole and in order."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol

from distsparse.base.errors import RunError
from distsparse.network.protocol import Network
from distsparse.network.topology import LocalTopology

Peer = Hashable  # one connection to the coordinator


class CoordinatorLostError(RunError):
    """The connection broke, or was never established."""


class LinkError(Exception):
    """A sum or an exchange cannot be finished."""

    def __init__(self, broken: list[int], unreachable: list[int]) -> None:
        self.broken, self.unreachable = broken, unreachable  # ranks whose link failed, or was never established


@dataclass(frozen=True)
class Secrets:
    """Made by the coordinator, so that only its own sensors can reach each other."""

    token: bytes
    link_keys: tuple[bytes, bytes] | None  # public and secret, where the run uses CURVE


class Relay(Protocol):
    """The way through the coordinator, for neighbours that cannot connect."""

    @property
    def ranks(self) -> Collection[int]: ...

    def send(self, rank: int, frame: bytes) -> None: ...

    def receive(self, timeout: float) -> bytes | None:
        """The next frame from any of them."""


class Hub(Protocol):
    """The coordinator's end."""

    transport: str
    secrets: Secrets

    def send(self, peer: Peer, message: bytes) -> None:
        """Hand over a message without waiting for the sensor to read it."""

    def receive(self, timeout: float) -> tuple[Peer, bytes | None] | None:
        """Sleep until a message comes, or for ``timeout`` seconds. None for the message says the peer is gone."""

    def is_connected(self, peer: Peer) -> bool:
        """Find out now, without waiting for ``receive`` to report it."""


class Uplink(Protocol):
    """A sensor's end. It also opens the sensor's links to the others."""

    bytes_sent: int
    survives_faults: bool  # whether the others can go on without this sensor

    def send(self, message: bytes) -> None:
        """Hand over a message without waiting for the coordinator to read it."""

    def receive(self, timeout: float) -> bytes | None:
        """Sleep until a message comes, or for ``timeout`` seconds. Raises CoordinatorLostError."""

    def set_timeout(self, seconds: float) -> None:
        """Give up on a silent process or link within this time."""

    def reconnect(self, seconds: float) -> None:
        """Open a new connection after the old one broke, and give it this long to be established."""

    def open_inbox(self, secrets: Secrets, most_links: int) -> str:
        """Returns the address at which other sensors reach this one."""

    def probe(self, addresses: Mapping[int, str]) -> None:
        """Keep trying to connect to these sensors, and no longer to any others, without sending them anything."""

    def reached(self) -> list[int]:
        """The keys of the probes that have got through since the last call."""

    def form(
        self, epoch: int, local: LocalTopology, addresses: Mapping[int, str], watch: Callable[[], None], relay: Relay
    ) -> Network:
        """The network of one view. While it waits it calls ``watch``, and it raises LinkError."""
