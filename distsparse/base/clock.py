"""Time as a dependency, so that a test can run the protocol on a simulated clock."""

import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Return the seconds since some fixed moment. They never go back."""

    def stamp(self) -> int:
        """Return the time of day, in microseconds since 1970."""

    def sleep(self, seconds: float) -> None: ...


class _SystemClock:
    def now(self) -> float:
        return time.monotonic()

    def stamp(self) -> int:
        return time.time_ns() // 1000

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


SYSTEM_CLOCK: Clock = _SystemClock()
