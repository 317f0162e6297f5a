"""The network on a user's mpi4py communicator, and keeping its ranks in agreement. This does not start MPI."""

import contextlib
from collections.abc import Iterator
from functools import cache
from typing import Any

from distsparse.base.errors import InputError
from distsparse.network.collectives import any_of, first_error
from distsparse.network.protocol import Alone, Network
from distsparse.network.topology import Edge, Graph, named_edges


def whole_network(comm: Any) -> Network:
    """Return a network that links all ranks directly. It serves to check that a call is the same on each."""
    if comm is None:
        return Alone()
    if not hasattr(comm, "Iallreduce"):
        raise InputError(f"comm must be an mpi4py communicator or None, not {comm!r}")
    return network_on(comm, "complete")


def network_on(comm: Any, topology: str | tuple[Edge, ...]) -> Network:
    """Return the network with this topology, which lives as long as ``comm``. All ranks call this together."""
    if comm is None or comm.Get_size() == 1:
        return Alone()
    if (kept := comm.Get_attr(_attribute())) is None:
        # The networks use a duplicate of the communicator, so that their messages never meet the user's.
        comm.Set_attr(_attribute(), kept := (comm.Dup(), {}))
    copy, networks = kept
    if topology not in networks:
        from distsparse.network.mpi.links import mpi_network

        size = comm.Get_size()
        graph = Graph(size, named_edges(topology, size) if isinstance(topology, str) else topology)
        networks[topology] = mpi_network(copy, graph.local_topologies()[comm.Get_rank()])
    network: Network = networks[topology]
    return network


@contextlib.contextmanager
def failing_together(network: Network) -> Iterator[None]:
    """Run code that involves no other rank. If it raises on any rank, every rank raises, so none is left waiting."""
    try:
        yield
    except Exception as error:
        any_of(network, True)
        first_error(network, str(error) or type(error).__name__)
        raise
    if any_of(network, False)[0]:
        rank, text = first_error(network, None)
        raise InputError(f"on rank {rank}: {text}")


def distinct_texts(network: Network, own: str | None) -> Iterator[tuple[int, str]]:
    """Yield each text that some rank has, with the lowest such rank. All ranks are given the same."""
    while any_of(network, own is not None)[0]:
        rank, text = first_error(network, own)
        own = None if text == own else own
        yield rank, text


@cache
def _attribute() -> int:
    """Return the key under which MPI keeps our networks on a communicator, and frees them with it."""
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, kept: kept[0].Free())
