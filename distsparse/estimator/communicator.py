"""An estimator's communicator: checking the topology that is laid over its ranks, and sharing it with a clone."""

import os
from numbers import Integral
from typing import Any

from sklearn.base import BaseEstimator

from distsparse.base.errors import InputError
from distsparse.network.topology import NAMED, Edge, Graph


def checked_topology(topology: Any, size: int) -> str | tuple[Edge, ...]:
    """Return the topology as a known name, or as the edges of a connected graph. Raise if it is neither."""
    if isinstance(topology, str) and topology in NAMED:
        return topology
    names = [str(rank) for rank in range(size)]
    if isinstance(topology, str | os.PathLike):
        from distsparse.sources.topology_file import read_graph

        edges, source = read_graph(os.fspath(topology), names, radius=None)[0], os.fspath(topology)
    else:
        edges, source = _checked_pairs(topology, size), "of these pairs"
    graph = Graph(size, edges)
    graph.check_connected(names, source)
    return tuple(graph.edges)


def clone_with_comm(estimator: Any) -> Any:
    """Clone as scikit-learn does, which also keeps metadata requests, but share the communicator instead of copying."""
    without_comm = object.__new__(type(estimator))
    without_comm.__dict__.update(vars(estimator), comm=None)
    clone = BaseEstimator.__sklearn_clone__(without_comm)
    clone.comm = estimator.comm
    return clone


def _checked_pairs(topology: Any, size: int) -> list[Edge]:
    try:
        pairs = [(a, b) for a, b in topology]
        if all(isinstance(rank, Integral) and 0 <= int(rank) < size for pair in pairs for rank in pair):
            return [(int(a), int(b)) for a, b in pairs]
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"topology must be one of {', '.join(NAMED)}, a file, or pairs of ranks from 0 to {size - 1}, not {topology!r}"
    )
