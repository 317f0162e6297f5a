"""Ctrl-C, SIGTERM and SIGUSR1 as a request to stop, which a process acts on at its next safe point."""

import math
import signal
import sys
from collections.abc import Callable
from types import FrameType

from distsparse.base.clock import SYSTEM_CLOCK, Clock

# A launcher may pass on the signal that the terminal has already delivered. That is not a second Ctrl-C.
REPEAT_SECONDS = 1.0


class Interruption:
    def __init__(self, clock: Clock = SYSTEM_CLOCK) -> None:
        self._clock = clock
        self.since = math.inf  # The first request came at this time.
        self.on_request: Callable[[], None] = lambda: None  # It is called in the signal handler.

    @property
    def requested(self) -> bool:
        return self.since < math.inf

    def request(self) -> None:
        self.since = min(self.since, self._clock.now())
        self.on_request()

    def older_than(self, seconds: float) -> bool:
        return self._clock.now() >= self.since + seconds


def catch_signals(ignore_ctrl_c: bool = False) -> Interruption:
    """Turn the signals into a request to stop. A second Ctrl-C raises as usual.

    A coordinator's children ignore Ctrl-C and leave it to the coordinator, so that all stop at one instant.
    """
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
