"""What the solvers may ask of a transport."""

from typing import Protocol

import numpy as np

from distsparse.base.arrays import Reals


class Network(Protocol):
    """A network joins the sensors. All of them make the same calls in the same order, with finite values."""

    rank: int
    size: int
    diameter: int  # No two sensors are more links apart than this.
    bytes_sent: int  # This sensor has sent so many bytes of values.
    collectives: int  # So many calls have involved another sensor.

    def sum(self, values: Reals) -> None:
        """Replace ``values`` by their sum over the sensors, with the same bits on each."""

    def maximum(self, values: Reals) -> None:
        """Replace ``values`` by their largest over the sensors."""

    def exchange(self, values: Reals) -> Reals:
        """Send ``values`` to each neighbour. Return theirs, one in each row, valid until the next call."""


class Alone:
    """The network of size one."""

    rank, size, diameter = 0, 1, 0
    bytes_sent = collectives = 0

    def sum(self, values: Reals) -> None:
        """Do nothing, since one sensor's values are their own sum."""

    def maximum(self, values: Reals) -> None:
        """Do nothing, since one sensor's values are their own maximum."""

    def exchange(self, values: Reals) -> Reals:
        return np.empty((0, len(values)))
