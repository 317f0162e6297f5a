"""The conformance suite of a transport. test_transports.py runs it as one process for each sensor."""

import sys
import time
from pathlib import Path

import numpy as np

from distsparse.network.topology import NAMED, Graph, named_edges
from distsparse.network.tree import GraphNetwork


def graphs(size):
    irregular = [(k // 3, k) for k in range(1, size)] + [(size - 1, max(size - 2, 0))]
    return [Graph(size, edges) for edges in (*(named_edges(name, size) for name in NAMED), irregular)]


def check(network, graph):
    rank, size = network.rank, network.size
    assert size == graph.size
    neighbours = sorted(a + b - rank for a, b in graph.edges if rank in (a, b))
    for length in (1, 40, 1500, 30_000):
        everyones = np.random.default_rng(length).normal(size=(size, length)) * 10.0 ** np.arange(size)[:, None]
        total, largest = everyones[rank].copy(), everyones[rank].copy()
        network.sum(total)
        np.testing.assert_allclose(total, everyones.sum(axis=0), rtol=0, atol=1e-14 * 10**size)
        network.maximum(largest)
        np.testing.assert_array_equal(largest, everyones.max(axis=0))

        extremes = np.concatenate([total, -total])  # the same bits everywhere
        network.maximum(extremes)
        np.testing.assert_array_equal(extremes, np.concatenate([total, -total]))

        sent = network.bytes_sent
        for turn in range(3):  # a slow sensor must not get its neighbours' turns mixed up
            time.sleep(0.002 * (rank == turn))
            np.testing.assert_array_equal(network.exchange(everyones[rank] + turn), everyones[neighbours] + turn)
        assert network.bytes_sent - sent == 3 * 8 * length * len(neighbours)


def over_mpi():
    from mpi4py import MPI

    from distsparse.network.mpi import links as mpi

    world = MPI.COMM_WORLD
    for graph in graphs(world.size):
        local = graph.local_topologies()[world.rank]
        check(mpi.mpi_network(world, local), graph)
        # What is used where each rank has a core, whatever this machine has.
        check(mpi._Collectives(world, local) if graph.is_complete else GraphNetwork(mpi._MpiLinks(world), local), graph)


def over_zmq(rank, size):
    from distsparse.network.address import LOOPBACK, Address
    from distsparse.network.control import Secrets
    from distsparse.network.zmq.links import ZmqLinks
    from distsparse.network.zmq.sockets import Sockets

    def meet(stage, text=""):
        Path(f"{stage}-{rank}.new").write_text(text)
        Path(f"{stage}-{rank}.new").rename(f"{stage}-{rank}")
        while not all(Path(f"{stage}-{other}").exists() for other in range(size)):
            time.sleep(0.01)
        return [Path(f"{stage}-{other}").read_text() for other in range(size)]

    sockets = Sockets(timeout=60)
    links = ZmqLinks(sockets, Address(LOOPBACK, 0), Secrets(b"12345678", None))
    addresses = meet("address", str(links.address))
    for epoch, graph in enumerate(graphs(size), 1):
        local = graph.local_topologies()[rank]
        links.form(epoch, rank, {k: Address.parse(addresses[k], "") for k in local.neighbours}, watch=lambda: None)
        check(GraphNetwork(links, local), graph)
        meet(f"done-{epoch}")
    links.close()
    sockets.close()


if __name__ == "__main__":
    over_zmq(*map(int, sys.argv[1:])) if sys.argv[1:] else over_mpi()
    print("conforms")
