"""The sensors' network over MPI. Importing it starts MPI."""

import os
import time

from mpi4py import MPI

from distsparse.arrays import Reals
from distsparse.network.graph import GraphNetwork
from distsparse.network.protocol import Network
from distsparse.network.topology import Place

_POLLS_BEFORE_SLEEPING = 2000
_SHORT_SLEEP, _LONG_SLEEP = 1e-4, 5e-3


def mpi_network(comm: MPI.Intracomm, place: Place) -> Network:
    """Where all may talk to all, MPI's own collectives know the machine better than a tree of ours."""
    return _Collectives(comm, place) if place.diameter == 1 else GraphNetwork(_MpiLinks(comm), place)


def wait(request: MPI.Request) -> None:
    """Wait without holding a core: MPI's own waits spin, which stalls ranks that share one."""
    polls = 0
    while not request.Test():
        polls += 1
        if polls < _POLLS_BEFORE_SLEEPING:
            os.sched_yield()
        else:
            time.sleep(_SHORT_SLEEP if polls < 2 * _POLLS_BEFORE_SLEEPING else _LONG_SLEEP)


class _MpiLinks:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._sends: list[MPI.Request] = []

    def send(self, peer: int, values: Reals) -> None:
        self._sends.append(self._comm.Isend(values, peer))

    def receive(self, peer: int, out: Reals) -> None:
        wait(self._comm.Irecv(out, peer))

    def finish_sends(self) -> None:
        while self._sends:
            wait(self._sends.pop())


class _Collectives(GraphNetwork):
    def __init__(self, comm: MPI.Intracomm, place: Place) -> None:
        super().__init__(_MpiLinks(comm), place)
        self._comm = comm

    def sum(self, values: Reals) -> None:
        self.bytes_sent += values.nbytes
        self.rounds += 1
        if self.size == 2:  # a + b has the same bits as b + a
            wait(self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.SUM))
            return
        # An allreduce may add in another order on each rank, so one rank's result is handed to all.
        if self.rank == 0:
            wait(self._comm.Ireduce(MPI.IN_PLACE, values, MPI.SUM, 0))
        else:
            wait(self._comm.Ireduce(values, None, MPI.SUM, 0))
        wait(self._comm.Ibcast(values, 0))

    def maximum(self, values: Reals) -> None:
        self.bytes_sent += values.nbytes
        self.rounds += 1
        wait(self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.MAX))
