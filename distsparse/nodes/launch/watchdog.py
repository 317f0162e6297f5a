"""Naming an MPI rank that is frozen or cut off, and ending a job that waits for it.

Each rank has a thread for this, so a rank that is only busy still answers, and one that is stuck in MPI still notices.
Rank 0 watches all others, and they watch it.
"""

import contextlib
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from distsparse.base.errors import listed, printable
from distsparse.network.mpi.heartbeats import Heartbeats
from distsparse.nodes.launch.signals import Interruption

_BEAT_SECONDS = 0.25
_SHORTEST_TIMEOUT = 2.0  # a few late beats are not silence
_SECONDS_TO_WRITE = 30.0  # A rank gets this long to write the results, or a checkpoint.
_SECONDS_TO_FINISH = 60.0


class Watchdog:
    def __init__(self, heartbeats: Heartbeats, interruption: Interruption, abort: Callable[[int], None]) -> None:
        self._heartbeats, self._interruption, self._abort = heartbeats, interruption, abort
        self._silence = dict.fromkeys(heartbeats.peers, 0.0)  # how many seconds each peer has been silent
        self.silent: list[int] = []  # the ranks that have been named, and have not answered since
        self._names: Sequence[str] = ()
        self._warnings: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._is_finishing = threading.Event()
        self._thread: threading.Thread | None = None
        # Only one of the other ranks warns about rank 0. It is on another host if possible, so that it can still reach
        # the log when rank 0's host is cut off.
        hosts = heartbeats.hosts
        self._speaks = heartbeats.rank in (0, next((rank for rank, host in enumerate(hosts) if host != hosts[0]), 1))

    def start(self, timeout: float = math.inf, abort_after: float = math.inf, names: Sequence[str] = ()) -> None:
        """Start watching.

        All ranks call this, but only rank 0's arguments count; ``names`` are those of the sensors.
        """
        self._names = names
        self._thread = threading.Thread(target=self._run, args=(timeout, abort_after), name="watchdog", daemon=True)
        self._thread.start()

    def warnings(self) -> Iterator[str]:
        """Yield the warnings that are waiting. The thread prints any that are not taken soon."""
        with contextlib.suppress(queue.Empty):
            while True:
                yield self._warnings.get_nowait()

    def stop(self) -> None:
        """Stop watching, because from now on a rank may be silent for being done."""
        self._is_finishing.set()
        if self._thread is None:  # the command was refused, but the other ranks wait to be told the timeout
            self.start()

    def join(self) -> None:
        """Wait until all ranks have stopped their watchdogs."""
        assert self._thread is not None
        self._thread.join()

    def _run(self, timeout: float, abort_after: float) -> None:
        limits = np.array([max(min(timeout, abort_after), _SHORTEST_TIMEOUT), abort_after])
        self._heartbeats.share(limits)
        self._watch(*limits.tolist())
        deadline = time.monotonic() + _SECONDS_TO_FINISH
        while not self._heartbeats.finish():
            if time.monotonic() > deadline:
                self._abort(1)
            time.sleep(0.002)

    def _watch(self, timeout: float, abort_after: float) -> None:
        last = time.monotonic()
        stopping_for = 0.0
        while not self._is_finishing.wait(_BEAT_SECONDS):
            self._print_warnings()
            # Time in which this rank did not run, as when the whole job was suspended, says nothing about the others.
            now = time.monotonic()
            passed = min(now - last, 2 * _BEAT_SECONDS)
            last = now
            self._listen(passed, timeout, is_patient=math.isinf(abort_after))
            if self.silent and max(self._silence.values()) >= abort_after and not self._interruption.requested:
                self._warn(f"ending the job, after {abort_after:g} s without {self._described(self.silent)}")
                self._interruption.request()
            stopping_for = stopping_for + passed if self.silent and self._interruption.requested else 0.0
            # Rank 0 stops the run as after any signal, which takes up to the timeout, and then aborts the job itself.
            # But it may be stuck in a message from the silent rank, or be the silent one.
            if stopping_for > timeout + (_SECONDS_TO_WRITE if self._heartbeats.rank == 0 else 0):
                self._warn("aborting the job; run it again with --resume to go on from its last checkpoint")
                self._print_warnings()
                if not self._speaks:  # This rank's abort would cut off the warning of the rank that speaks.
                    time.sleep(timeout)
                self._abort(1)

    def _listen(self, passed: float, timeout: float, is_patient: bool) -> None:
        heard = self._heartbeats.beat()
        self._silence = {rank: 0.0 if rank in heard else seconds + passed for rank, seconds in self._silence.items()}
        if back := [rank for rank in self.silent if rank in heard]:
            self._warn(f"heard from {self._described(back)} again at {time.strftime('%X')}")
            self.silent = [rank for rank in self.silent if rank not in heard]
        if any(seconds >= timeout and rank not in self.silent for rank, seconds in self._silence.items()):
            # The ranks of a cut host fall silent within a beat or two of each other, and are named together.
            self.silent = [rank for rank, seconds in self._silence.items() if seconds >= timeout - 3 * _BEAT_SECONDS]
            cure = "; to end it, ready for --resume, press Ctrl-C, or another time pass --abort-after"
            self._warn(
                f"no answer from {self._described(self.silent)} for {timeout:g} s at {time.strftime('%X')}: "
                f"frozen, dead or cut off; the job waits{cure if is_patient else ''}"
            )

    def _described(self, ranks: Sequence[int]) -> str:
        names = ["the coordinator", *self._names]
        hosts = self._heartbeats.hosts
        return listed([f"rank {rank} ({names[rank]}) on {hosts[rank]}" for rank in ranks])

    def _warn(self, text: str) -> None:
        if self._speaks:
            self._warnings.put(text)

    def _print_warnings(self) -> None:
        for text in self.warnings():
            with contextlib.suppress(OSError):
                print(printable(f"warning: {text}"), file=sys.stderr, flush=True)
