"""Waking a rank on the same host, so that it can sleep where MPI would spin.

With more ranks than cores, a spinning rank holds the core that the rank it waits for needs, and yielding does not
reliably hand it over.
"""

import socket
import struct

_LONGEST_SLEEP = struct.pack("ll", 0, 10_000)  # A sleep ends after 10 ms, in case a wake-up is lost.


class Wakeup:
    """Each rank sleeps on a socket with an abstract name, which leaves no file behind. Only Linux has such names."""

    def __init__(self, job: int, rank: int) -> None:
        self._job = job
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _LONGEST_SLEEP)
        self._socket.bind(f"\0distsparse-{job}-{rank}")

    def wake(self, rank: int) -> None:
        try:
            self._socket.sendto(b"!", socket.MSG_DONTWAIT, f"\0distsparse-{self._job}-{rank}")
        except OSError:  # The rank's queue is full of wake-ups, so it will not sleep anyway.
            return

    def sleep(self) -> None:
        try:
            self._socket.recv(1)
        except BlockingIOError:
            return

    def __del__(self) -> None:
        self._socket.close()
