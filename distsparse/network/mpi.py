"""The MPI transport. Importing it starts MPI."""

import os
import time
from collections import deque
from typing import Any

from mpi4py import MPI

from distsparse.arrays import Reals

_POLLS_BEFORE_SLEEPING = 2000
_SHORT_SLEEP, _LONG_SLEEP = 1e-4, 5e-3
_LONGEST_BACKLOG = 64 << 20  # bytes; only a coordinator that has stopped reading lets this fill
_COORDINATOR = 0


class MpiNetwork:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.bytes_sent = 0

    def sum(self, values: Reals) -> None:
        if self.size <= 2:  # a + b has the same bits as b + a
            self._all_reduce(values, MPI.SUM)
            return
        # An allreduce may add in another order on each rank, so one rank's result is handed to all.
        self.bytes_sent += values.nbytes
        if self.rank == 0:
            wait(self._comm.Ireduce(MPI.IN_PLACE, values, MPI.SUM, 0))
        else:
            wait(self._comm.Ireduce(values, None, MPI.SUM, 0))
        wait(self._comm.Ibcast(values, 0))

    def maximum(self, values: Reals) -> None:
        self._all_reduce(values, MPI.MAX)

    def _all_reduce(self, values: Reals, operation: MPI.Op) -> None:
        if self.size > 1:
            self.bytes_sent += values.nbytes
            wait(self._comm.Iallreduce(MPI.IN_PLACE, values, operation))


def wait(request: MPI.Request) -> None:
    """Wait without holding a core: MPI's own waits spin, which stalls ranks that share one."""
    polls = 0
    while not request.Test():
        polls += 1
        if polls < _POLLS_BEFORE_SLEEPING:
            os.sched_yield()
        else:
            time.sleep(_SHORT_SLEEP if polls < 2 * _POLLS_BEFORE_SLEEPING else _LONG_SLEEP)


class _Mailbox:
    """Byte messages between the ranks of one communicator."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._unsent: deque[tuple[Any, bytes]] = deque()  # MPI reads a message until its request is done
        self._backlog = 0

    def send(self, rank: int, message: bytes) -> None:
        self._unsent.append((self._comm.Isend([message, MPI.BYTE], rank), message))
        self._backlog += len(message)
        self._release(down_to=max(_LONGEST_BACKLOG, len(message)))

    def receive(self, timeout: float) -> tuple[int, bytes] | None:
        deadline, status = time.monotonic() + timeout, MPI.Status()
        # The second probe sees what the first one's progress has brought in.
        while (incoming := self._comm.Improbe(status=status) or self._comm.Improbe(status=status)) is None:
            if time.monotonic() >= deadline:
                return None
            time.sleep(_LONG_SLEEP)
        message = bytearray(status.Get_count(MPI.BYTE))
        wait(incoming.Irecv([message, MPI.BYTE]))
        return status.Get_source(), bytes(message)

    def flush(self) -> None:
        self._release(down_to=0)

    def _release(self, down_to: int) -> None:
        while self._unsent and (self._backlog > down_to or self._unsent[0][0].Test()):
            request, message = self._unsent.popleft()
            wait(request)
            self._backlog -= len(message)


class MpiSensorLink:
    def __init__(self, world: MPI.Intracomm) -> None:
        self._mailbox = _Mailbox(world)
        self.bytes_sent = 0

    def send(self, message: bytes) -> None:
        self.bytes_sent += len(message)
        self._mailbox.send(_COORDINATOR, message)

    def receive(self) -> bytes:
        while (received := self._mailbox.receive(timeout=60)) is None:
            pass
        return received[1]

    def close(self) -> None:
        self._mailbox.flush()


class MpiCoordinatorLink:
    def __init__(self, world: MPI.Intracomm) -> None:
        self._mailbox = _Mailbox(world)
        self.n_sensors = world.Get_size() - 1

    def send(self, sensor: int, message: bytes) -> None:
        self._mailbox.send(sensor + 1, message)

    def receive(self, timeout: float) -> tuple[int, bytes] | None:
        received = self._mailbox.receive(timeout)
        return None if received is None else (received[0] - 1, received[1])

    def close(self) -> None:
        self._mailbox.flush()
