"""One sensor's side of network.py. The first prints the seconds."""

import json
import sys
import time
from copy import deepcopy
from pathlib import Path

import numpy as np

from benchmarks.common import ALPHA, fastest, gaussian, seconds_of
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone
from distsparse.network.topology import Graph, named_edges
from distsparse.network.tree import GraphNetwork
from distsparse.settings import Settings
from distsparse.solvers.factory import new_learner

SIZE, HISTORY, INSTANTS = 500, 2000, 3000
PHASES = (np.zeros(5 + 2 * (SIZE + 1)), np.zeros(1 + SIZE + 1))


def instant(network, bare_swap):
    """Seconds an instant: in blocks and alone, then with one sweep in lockstep and alone, and its bare messages."""
    X, y, _ = gaussian((HISTORY + INSTANTS) * 2, SIZE)
    X, y = X[network.rank :: 2].copy(), y[network.rank :: 2].copy()

    def after_meeting(work, *arguments):
        network.sum(np.zeros(1))
        return seconds_of(work, *arguments) / INSTANTS

    def learning(network, **settings):
        warm = new_learner(Settings(ALPHA, fit_intercept=False, **settings), SIZE, float, network.size == 1)
        warm.track(Batch(X[:HISTORY], y[:HISTORY], np.arange(HISTORY + 1)), network)
        timed = Batch(X[HISTORY:], y[HISTORY:], np.arange(INSTANTS + 1))
        return lambda: after_meeting(deepcopy(warm).track, timed, network)

    def bare():
        for _ in range(INSTANTS):
            for phase in PHASES:
                bare_swap(phase)

    one_sweep = [learning(network, max_sweeps=1), learning(Alone(), max_sweeps=1), lambda: after_meeting(bare)]
    return fastest([learning(network), learning(Alone()), *one_sweep])


def mpi_ring():
    from mpi4py import MPI

    from distsparse.network.mpi.links import mpi_network

    world = MPI.COMM_WORLD
    local = Graph(world.size, named_edges("ring", world.size)).local_topologies()[world.rank]
    return world, local, mpi_network(world.Dup(), local)


def over_mpi():
    from mpi4py import MPI

    world, local, network = mpi_ring()
    return local.rank, instant(network, lambda values: world.Allreduce(MPI.IN_PLACE, values))


def over_zmq(rank, folder):
    import zmq

    from distsparse.network.address import LOOPBACK, Address
    from distsparse.network.control import Secrets
    from distsparse.network.zmq.links import ZmqLinks
    from distsparse.network.zmq.sockets import Sockets

    rank, context = int(rank), zmq.Context()
    links = ZmqLinks(Sockets(timeout=60), Address(LOOPBACK, 0), Secrets(bytes(8), None))
    inbox, outbox = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    Path(folder, str(rank)).write_text(f"{links.address} {inbox.bind_to_random_port(f'tcp://{LOOPBACK}')} .")
    while not (other := Path(folder, str(1 - rank))).exists() or not other.read_text().endswith("."):
        time.sleep(0.01)
    address, port, _ = other.read_text().split()
    outbox.connect(f"tcp://{LOOPBACK}:{port}")
    links.form(1, rank, {1 - rank: Address.parse(address, "")}, watch=lambda: None)

    def swap(values):
        outbox.send(values)
        inbox.recv()

    return rank, instant(GraphNetwork(links, Graph(2, [(0, 1)]).local_topologies()[rank]), swap)


def exchange():
    """Half a whole sweep of ours, its step included, beside a round of disropt, which only averages."""
    from disropt.agents import Agent
    from disropt.algorithms import Consensus

    world, local, network = mpi_ring()
    X, y, _ = gaussian(4, SIZE, seed=local.rank)
    rounds = 2000 if world.size == 2 else 200
    settings = Settings(ALPHA, solver="dista", forgetting=0, fit_intercept=False, max_sweeps=rounds // 2)
    node = new_learner(settings, SIZE, float, alone=False)
    weights = [(k == local.rank or k in local.neighbours) / (len(local.neighbours) + 1) for k in range(world.size)]
    agent = Agent(list(local.neighbours), list(local.neighbours), in_weights=weights, auto_local=False)
    consensus = Consensus(agent, X[0].copy())

    def timing(work, *arguments):
        network.sum(np.zeros(1))
        return seconds_of(work, *arguments) / rounds

    runs = [lambda: timing(node.learn, Batch.one_instant(X, y), network), lambda: timing(consensus.run, rounds)]
    return local.rank, fastest(runs)


if __name__ == "__main__":
    speaker, seconds = {"mpi": over_mpi, "zmq": over_zmq, "exchange": exchange}[sys.argv[1]](*sys.argv[2:])
    if speaker == 0:
        print(json.dumps(seconds.tolist()))
