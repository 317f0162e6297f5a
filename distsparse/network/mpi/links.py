"""The sensors' network over MPI. Importing it starts MPI."""

import os
import secrets
import sys
import time
from typing import cast

import numpy as np
from mpi4py import MPI

from distsparse.base.arrays import Reals
from distsparse.network.mpi.wakeup import Wakeup
from distsparse.network.protocol import Network
from distsparse.network.topology import LocalTopology
from distsparse.network.tree import GraphNetwork

_POLLS_BEFORE_SLEEPING = 400
_LONGEST_SLEEP = 5e-3
_MOST_CORES = 4096
_LONGEST_EAGER = 4000  # A message of more bytes may move only while both its ends are awake.
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))  # Windows has no sched_yield.


def mpi_network(comm: MPI.Intracomm, local: LocalTopology) -> Network:
    """Return the kind of network that suits this graph and these hosts. All ranks call this together."""
    if sys.platform == "linux" and (same_host := _ranks_on_this_host_if_any_is_crowded(comm)):
        return GraphNetwork(_SleepingLinks(comm, same_host), local)
    # Where all may talk to all, MPI's own collectives know the machine better than a tree of ours.
    return _Collectives(comm, local) if local.diameter == 1 else GraphNetwork(_MpiLinks(comm), local)


def wait(request: MPI.Request, polls: int = _POLLS_BEFORE_SLEEPING) -> None:
    """Spin briefly, then sleep for a tenth of the wait so far. MPI's own waits spin, and so keep a core busy."""
    for _ in range(polls):
        if request.Test():
            return
        _yield_core()
    started = time.monotonic()
    while not is_complete(request):
        time.sleep(min((time.monotonic() - started) / 10, _LONGEST_SLEEP))


def is_complete(request: MPI.Request) -> bool:
    """Test twice, since a test first checks and then makes progress, so only a second one sees the result."""
    return request.Test() or request.Test()


def _ranks_on_this_host_if_any_is_crowded(comm: MPI.Intracomm) -> set[int]:
    """Return the ranks on this host if some host has more ranks than cores, and otherwise none."""
    host = cast(MPI.Intracomm, comm.Split_type(MPI.COMM_TYPE_SHARED))
    ranks, cores = np.zeros(host.Get_size(), np.int64), np.zeros(_MOST_CORES, np.int8)
    cores[[core % _MOST_CORES for core in os.sched_getaffinity(0)]] = 1
    wait(host.Iallgather(np.array([comm.Get_rank()], np.int64), ranks))
    wait(host.Iallreduce(MPI.IN_PLACE, cores, MPI.MAX))
    host.Free()
    excess = np.array([len(ranks) - np.count_nonzero(cores)], np.int64)
    wait(comm.Iallreduce(MPI.IN_PLACE, excess, MPI.MAX))
    return set(ranks.tolist()) if excess[0] > 0 else set()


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


class _SleepingLinks:
    """These links suit a host with more ranks than cores: a rank sleeps until a peer on its host wakes it.

    A short message needs only the sender to wake the receiver. A long one moves in steps that each end takes in
    turn, so each wakes the other after it has let MPI make progress.
    """

    def __init__(self, comm: MPI.Intracomm, same_host: set[int]) -> None:
        job = np.array([secrets.randbits(62)], np.int64)
        wait(comm.Ibcast(job, 0), polls=1)
        self._comm, self._same_host, self._wakeup = comm, same_host, Wakeup(int(job[0]), comm.Get_rank())
        self._sends: list[tuple[MPI.Request, int]] = []  # Each unfinished send is here with its peer.
        wait(comm.Ibarrier(), polls=1)

    def send(self, peer: int, values: Reals) -> None:
        if not (request := self._comm.Isend(values, peer)).Test():
            self._sends.append((request, peer))
        if peer in self._same_host:
            self._wakeup.wake(peer)

    def receive(self, peer: int, out: Reals) -> None:
        self._wait(self._comm.Irecv(out, peer), peer, takes_turns=out.nbytes > _LONGEST_EAGER)

    def finish_sends(self) -> None:
        while self._sends:
            self._wait(*self._sends.pop(), takes_turns=True)

    def _wait(self, request: MPI.Request, peer: int, takes_turns: bool) -> None:
        if peer not in self._same_host:  # A rank on another host cannot wake this one.
            wait(request, polls=1)
            return
        while True:
            is_done = is_complete(request)
            if takes_turns:
                self._wakeup.wake(peer)
            if is_done:
                return
            self._wakeup.sleep()


class _Collectives(GraphNetwork):
    def __init__(self, comm: MPI.Intracomm, local: LocalTopology) -> None:
        super().__init__(_MpiLinks(comm), local)
        self._comm = comm

    def sum(self, values: Reals) -> None:
        self.bytes_sent += values.nbytes
        self.collectives += 1
        if self.size == 2:  # Both ranks get the same bits, since a + b equals b + a exactly.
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
        self.collectives += 1
        wait(self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.MAX))
