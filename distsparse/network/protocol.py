"""What the solvers may ask of a transport."""

from typing import Protocol

import numpy as np

from distsparse.base.arrays import Reals


class Network(Protocol):
    """The sensors among themselves. All of them make the same calls in the same order, with finite values."""

    rank: int
    size: int
    diameter: int  # the most links between two sensors
    bytes_sent: int  # the payload handed over so far
    collectives: int  # the calls so far that involved another sensor

    def sum(self, values: Reals) -> None:
        """Replace ``values`` by their sum over the sensors, with the same bits on each."""

    def maximum(self, values: Reals) -> None:
        """Replace ``values`` by their largest over the sensors."""

    def exchange(self, values: Reals) -> Reals:
        """Send ``values`` to each neighbour. Returns theirs, one a row, good until the next call."""


class Alone:
    """The network of size one."""

    rank, size, diameter = 0, 1, 0
    bytes_sent = collectives = 0

    def sum(self, values: Reals) -> None:
        """One sensor's values are their own sum."""

    def maximum(self, values: Reals) -> None:
        """One sensor's values are their own largest."""

    def exchange(self, values: Reals) -> Reals:
        return np.empty((0, len(values)))
