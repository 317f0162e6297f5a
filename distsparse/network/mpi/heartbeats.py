"""Heartbeats between rank 0 and every other rank, on a communicator of their own. Importing this starts MPI."""

import socket

import numpy as np
from mpi4py import MPI

from distsparse.base.arrays import Reals
from distsparse.network.mpi.links import is_complete, wait

_LONGEST_HOST = 255
_NOTHING = [b"", MPI.BYTE]


class Heartbeats:
    """A beat is a synchronous send, which is complete only once rank 0 has received it.

    So each beat tells both ends that the other is there, and beats do not pile up at a rank 0 that is frozen.
    """

    def __init__(self, world: MPI.Intracomm) -> None:
        """Duplicate the communicator, and gather the names of the hosts. All ranks call this together."""
        self._comm, duplicated = world.Idup()
        wait(duplicated)
        self.rank, size = world.Get_rank(), world.Get_size()
        own, names = np.array([socket.gethostname().encode()], f"S{_LONGEST_HOST}"), np.zeros(size, f"S{_LONGEST_HOST}")
        wait(self._comm.Iallgather([own, MPI.BYTE], [names, MPI.BYTE]))
        self.hosts: list[str] = [name.decode(errors="replace") for name in names.tolist()]  # by rank
        self.peers = list(range(1, size)) if self.rank == 0 else [0]
        self._beat: MPI.Request | None = None
        self._barrier: MPI.Request | None = None

    def share(self, values: Reals) -> None:
        """Give every rank the values of rank 0."""
        wait(self._comm.Ibcast(values, 0), polls=1)

    def beat(self) -> set[int]:
        """Send or receive beats without waiting, and return the peers that were heard from since the last call."""
        if self.rank == 0:
            return self._receive()
        if not self._is_answered():
            return set()
        self._beat = self._comm.Issend(_NOTHING, 0)
        return {0}

    def finish(self) -> bool:
        """Return whether no beat is under way, so that MPI may end. Call this instead of ``beat`` until then."""
        if self.rank == 0:
            self._receive()
        if self._barrier is None and self._is_answered():
            self._barrier = self._comm.Ibarrier()
        return self._barrier is not None and self._barrier.Test()

    def _is_answered(self) -> bool:
        return self._beat is None or is_complete(self._beat)

    def _receive(self) -> set[int]:
        heard, status = set(), MPI.Status()
        while beat := self._comm.Improbe(status=status) or self._comm.Improbe(status=status):
            beat.Recv([bytearray(), MPI.BYTE])
            heard.add(status.Get_source())
        return heard
