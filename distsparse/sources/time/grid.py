"""The intervals of --every. Only this file turns a stamp into the number of its interval, and back.

Intervals are numbered from 1970. Stamps and lengths are whole microseconds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.sources.time.options import DAY, EARLIEST, LATEST, SECOND, Timing, seconds_of
from distsparse.sources.time.zones import in_utc

_DAYS_SINCE_MONDAY = 3  # 1 January 1970 was a Thursday.


@dataclass(frozen=True)
class Grid(ABC):
    """A division of time into numbered intervals. Each holds its start and not its end."""

    length: int  # This is the mean length of an interval. It serves for ages and for limits, never for a bound.

    @abstractmethod
    def numbers(self, stamps: Indices) -> Indices:
        """Return the number of each stamp's interval."""

    @abstractmethod
    def starts(self, numbers: Indices) -> Indices:
        """Return the stamp at which each of these intervals starts, which is where the one before it ends."""

    def number(self, stamp: int) -> int:
        return int(self.numbers(np.array([stamp], np.int64))[0])

    def start(self, number: int) -> int:
        return int(self.starts(np.array([number], np.int64))[0])

    def position(self, stamp: int, origin: int) -> float:
        """Return how many intervals have passed from the start of the interval ``origin`` until a stamp."""
        number = self.number(stamp)
        start, end = self.start(number), self.start(number + 1)
        return number - origin + (stamp - start) / max(end - start, 1)

    def starting_at(self, time: str) -> int:
        """Return the number of the interval that starts at a time that ``iso`` wrote."""
        return self.number(round(seconds_of(time) * SECOND) + self.length // 2)  # The seconds may have been rounded.


@dataclass(frozen=True)
class Durations(Grid):
    """Intervals of one length, whose bounds are its multiples in UTC."""

    def numbers(self, stamps: Indices) -> Indices:
        return stamps // self.length

    def starts(self, numbers: Indices) -> Indices:
        return numbers * self.length

    def number(self, stamp: int) -> int:
        return stamp // self.length

    def start(self, number: int) -> int:
        return number * self.length


@dataclass(frozen=True)
class Calendar(Grid):
    """The days, the weeks from Monday or the months of a zone. Each starts at local midnight."""

    unit: str
    zone: tzinfo

    def numbers(self, stamps: Indices) -> Indices:
        days = stamps.clip(EARLIEST, LATEST) // DAY
        if self.unit == "month":
            by_utc = days.astype("M8[D]").astype("M8[M]").view(np.int64)
        else:
            by_utc = days if self.unit == "day" else (days + _DAYS_SINCE_MONDAY) // 7
        # No zone is a whole day from UTC, so the local interval is this one or a neighbour.
        known, of_row = np.unique(by_utc, return_inverse=True)
        return np.asarray(by_utc + (stamps >= self.starts(known + 1)[of_row]) - (stamps < self.starts(known)[of_row]))

    def starts(self, numbers: Indices) -> Indices:
        days = numbers.clip(EARLIEST // self.length, LATEST // self.length)
        if self.unit == "month":
            days = days.astype("M8[M]").astype("M8[D]").view(np.int64)
        elif self.unit == "week":
            days = 7 * days - _DAYS_SINCE_MONDAY
        # Where clocks skip midnight, this is the moment at which they do. Where they repeat it, it is the first.
        return in_utc((days * DAY).clip(EARLIEST, LATEST), self.zone).first


def grid_of(timing: Timing) -> Grid:
    """Return the intervals of a run that has --every."""
    assert timing.every is not None
    if timing.calendar is None:
        return Durations(timing.every)
    return Calendar(timing.every, timing.calendar, timing.zone())


def end_of(timing: Timing, origin: int | None, instant: int) -> int | None:
    """Return when an instant ends, or None without --every. ``origin`` is the number of instant 1's interval."""
    return None if origin is None or timing.every is None else grid_of(timing).start(origin + instant)
