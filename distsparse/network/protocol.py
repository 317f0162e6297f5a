"""What the rest of the package may ask of a transport."""

from typing import Protocol

from distsparse.arrays import Reals


class Network(Protocol):
    """The sensors among themselves. All of them make the same calls in the same order."""

    rank: int
    size: int
    bytes_sent: int  # the payload handed over so far

    def sum(self, values: Reals) -> None:
        """Replace ``values`` by their sum over the sensors, with the same bits on each."""

    def maximum(self, values: Reals) -> None:
        """Replace ``values`` by their largest over the sensors."""


class SensorLink(Protocol):
    """A sensor's line to the coordinator. Messages arrive whole and in order."""

    bytes_sent: int

    def send(self, message: bytes) -> None:
        """Hand over a message without waiting for the coordinator to read it."""

    def receive(self) -> bytes:
        """Sleep until the coordinator sends a message."""


class CoordinatorLink(Protocol):
    """The coordinator's lines to its sensors, which are numbered from 0."""

    n_sensors: int

    def send(self, sensor: int, message: bytes) -> None:
        """Hand over a message without waiting for the sensor to read it."""

    def receive(self, timeout: float) -> tuple[int, bytes] | None:
        """Sleep until a sensor sends a message, or for ``timeout`` seconds."""


class Alone:
    """The network of size one."""

    rank = 0
    size = 1
    bytes_sent = 0

    def sum(self, values: Reals) -> None:
        """One sensor's values are their own sum."""

    def maximum(self, values: Reals) -> None:
        """One sensor's values are their own largest."""
