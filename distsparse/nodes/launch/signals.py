"""Ctrl-C, SIGTERM and SIGUSR1 as a request to stop, which a process acts on at its next safe point."""

import signal
import sys
from types import FrameType

from distsparse.base.clock import SYSTEM_CLOCK, Clock

# A launcher may pass on the signal that the terminal has already delivered. That is not a second Ctrl-C.
REPEAT_SECONDS = 1.0


class Interruption:
    def __init__(self, clock: Clock = SYSTEM_CLOCK) -> None:
        self._clock = clock
        self._since: float | None = None

    @property
    def requested(self) -> bool:
        return self._since is not None

    def request(self) -> None:
        if self._since is None:
            self._since = self._clock.now()

    def older_than(self, seconds: float) -> bool:
        return self._since is not None and self._clock.now() - self._since >= seconds


def catch_signals(ignore_ctrl_c: bool = False) -> Interruption:
    """A second Ctrl-C raises as usual. A coordinator's children leave Ctrl-C to it, so that all stop at one instant."""
    interruption = Interruption()

    def handle(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and interruption.older_than(REPEAT_SECONDS):
            raise KeyboardInterrupt
        interruption.request()

    signal.signal(signal.SIGTERM, handle)
    if sys.platform != "win32":
        signal.signal(signal.SIGUSR1, handle)  # Open MPI's launcher and srun pass this one on, and kill nobody
    signal.signal(signal.SIGINT, signal.SIG_IGN if ignore_ctrl_c else handle)
    return interruption
