"""Who may talk to whom, and the spanning tree along which sums travel."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Reals
from distsparse.base.errors import InputError, listed

Edge = tuple[int, int]
NAMED = ("complete", "star", "ring", "line", "grid")


@dataclass(frozen=True)
class LocalTopology:
    """What one sensor needs to know of a connected graph and its spanning tree.

    The tree has two roots, each the other's parent. They swap their partial sums, which saves one hop.
    """

    rank: int
    size: int
    neighbours: tuple[int, ...]
    parent: int | None  # A sensor that is alone has no parent.
    is_root: bool
    children: tuple[int, ...]
    diameter: int

    @property
    def tree_links(self) -> tuple[int, ...]:
        return self.children if self.parent is None else (self.parent, *self.children)


def grid_width(size: int) -> int:
    return math.isqrt(size - 1) + 1


def named_edges(name: str, size: int) -> list[Edge]:
    """Return the links of a topology in ``NAMED``.

    A star's hub is the first sensor, and a grid is filled row by row.
    """
    if name == "complete":
        return list(itertools.combinations(range(size), 2))
    if name == "star":
        return [(0, k) for k in range(1, size)]
    width = grid_width(size) if name == "grid" else size
    across = [(k - 1, k) for k in range(1, size) if k % width]
    down = [(k - width, k) for k in range(width, size)]
    closing = [(0, size - 1)] if name == "ring" and size > 2 else []
    return across + down + closing


def edges_within(positions: Reals, radius: float) -> list[Edge]:
    """Return the pairs of sensors that are at most ``radius`` apart, give or take rounding.

    ``positions`` has a row for each sensor.
    """
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    return [(int(a), int(b)) for a, b in np.argwhere(distances <= radius * (1 + 1e-12)) if a < b]


class Graph:
    def __init__(self, size: int, edges: Iterable[Edge]) -> None:
        self.size = size
        self.edges = sorted({(min(edge), max(edge)) for edge in edges if edge[0] != edge[1]})
        self.is_complete = 2 * len(self.edges) == size * (size - 1)

    def among(self, members: Sequence[int], without: Iterable[Edge] = ()) -> "Graph":
        """Return the graph of these sensors, renumbered in their order, and less the links in ``without``."""
        rank = {member: k for k, member in enumerate(members)}
        cut = set(without)
        kept = ((a, b) for a, b in self.edges if a in rank and b in rank and (a, b) not in cut)
        return Graph(len(members), ((rank[a], rank[b]) for a, b in kept))

    def bypassing(self, removed: Iterable[int]) -> "Graph":
        """Return the graph without these sensors' links. Where that would split it, their neighbours are linked."""
        graph = self
        for sensor in removed:
            neighbours = [sum(edge) - sensor for edge in graph.edges if sensor in edge]
            graph = Graph(self.size, (edge for edge in graph.edges if sensor not in edge))
            firsts = sorted(min(ends) for part in graph.parts() if (ends := set(part).intersection(neighbours)))
            graph = Graph(self.size, [*graph.edges, *itertools.pairwise(firsts)])
        return graph

    def parts(self) -> list[list[int]]:
        """Return the connected parts, the largest first.

        Parts of equal size are in the order of their first sensors.
        """
        if self.is_complete:
            return [list(range(self.size))]
        first_reached = np.isfinite(self._paths()[0]).argmax(axis=1)
        parts = [np.flatnonzero(first_reached == first).tolist() for first in np.unique(first_reached)]
        return sorted(parts, key=len, reverse=True)

    def check_connected(self, names: Sequence[str], source: str) -> None:
        if len(parts := self.parts()) > 1:
            groups = "; ".join(f"[{listed([names[k] for k in part])}]" for part in parts[:8])
            if len(parts) > 8:
                groups += "; ..."
            raise InputError(
                f"topology {source} is disconnected, in {len(parts)} parts: {groups}; "
                "add links between them, or raise the radius"
            )

    def local_topologies(self) -> list[LocalTopology]:
        """Return what each sensor needs to know of the graph, in the order of the ranks.

        The graph must be connected.
        """
        if self.size == 1:
            return [LocalTopology(0, 1, (), None, True, (), 0)]
        parents, diameter = self._tree()
        neighbours: list[list[int]] = [[] for _ in parents]
        children: list[list[int]] = [[] for _ in parents]
        for a, b in self.edges:
            neighbours[a].append(b)
            neighbours[b].append(a)
        for k, parent in enumerate(parents):
            if parents[parent] != k:
                children[parent].append(k)
        return [
            LocalTopology(
                k, self.size, tuple(neighbours[k]), parent, parents[parent] == k, tuple(children[k]), diameter
            )
            for k, parent in enumerate(parents)
        ]

    def _tree(self) -> tuple[list[int], int]:
        """Return each sensor's parent in the spanning tree, and the graph's diameter."""
        if self.is_complete:  # In a binary tree no sensor handles more than three links.
            return [1, 0, *((k - 2) // 2 for k in range(2, self.size))], 1
        distances, predecessors = self._paths()
        centre = int(distances.max(axis=1).argmin())
        parents = [int(parent) for parent in predecessors[centre]]
        partner = int(distances[centre].argmax())
        # The second root is the centre's neighbour on the way to the farthest sensor.
        while parents[partner] != centre:
            partner = parents[partner]
        parents[centre] = partner
        return parents, int(distances.max())

    def _paths(self) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
        from scipy.sparse import csgraph

        adjacent = np.zeros((self.size, self.size), bool)
        for a, b in self.edges:
            adjacent[a, b] = True
        distances, predecessors = csgraph.shortest_path(
            adjacent, "D", directed=False, unweighted=True, return_predecessors=True
        )
        return distances, predecessors
