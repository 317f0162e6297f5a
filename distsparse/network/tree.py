"""Sums and exchanges on any connected graph, over any transport's links."""

from typing import Protocol

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.network.topology import LocalTopology


class Links(Protocol):
    """Links carry vectors between two sensors. The vectors arrive whole and in order."""

    def send(self, peer: int, values: Reals) -> None:
        """Start sending. ``values`` must stay as they are until ``finish_sends``."""

    def receive(self, peer: int, out: Reals) -> None:
        """Wait for the peer's next vector, which has the length of ``out``."""

    def finish_sends(self) -> None: ...


class GraphNetwork:
    def __init__(self, links: Links, local: LocalTopology) -> None:
        self._links, self._local = links, local
        self.rank, self.size, self.diameter = local.rank, local.size, local.diameter
        self.bytes_sent = self.collectives = 0
        self._incoming, self._received = np.empty(0), np.empty((0, 0))

    def sum(self, values: Reals) -> None:
        self._combine(values, np.add)

    def maximum(self, values: Reals) -> None:
        self._combine(values, np.maximum)

    def exchange(self, values: Reals) -> Reals:
        links, neighbours = self._links, self._local.neighbours
        if self._received.shape[1] != len(values):
            self._received = np.empty((len(neighbours), len(values)))
            self._rows = list(zip(neighbours, self._received, strict=True))
        for peer in neighbours:
            links.send(peer, values)
        for peer, row in self._rows:
            links.receive(peer, row)
        links.finish_sends()
        self.bytes_sent += len(neighbours) * values.nbytes
        self.collectives += self.size > 1
        return self._received

    def _combine(self, values: Reals, operation: np.ufunc) -> None:
        """Reduce up the tree, and broadcast down. Both roots get the same bits, since a + b equals b + a exactly."""
        links, local = self._links, self._local
        if local.parent is None:
            return
        if len(self._incoming) < len(values):
            self._incoming = np.empty(len(values))
        incoming = self._incoming[: len(values)]
        for child in local.children:
            links.receive(child, incoming)
            operation(values, incoming, out=values)
        links.send(local.parent, values)
        links.receive(local.parent, incoming)
        links.finish_sends()
        if local.is_root:
            operation(values, incoming, out=values)
        else:
            values[:] = incoming
        for child in local.children:
            links.send(child, values)
        links.finish_sends()
        self.bytes_sent += (1 + len(local.children)) * values.nbytes
        self.collectives += 1
