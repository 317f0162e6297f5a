"""How far apart a source's rows usually are, which tells the stamps of the rows that have yet to come."""

import math

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.base.errors import listed
from distsparse.sources.cycles import Cycles
from distsparse.sources.time.harmonics import distinct_waves, zone_of
from distsparse.sources.time.options import DAY, HOUR, SECOND, duration_text
from distsparse.sources.time.zones import in_utc, in_zone

_STAMPS_KEPT = 48
_JITTER = 0.002  # A gap that is within this share of whole days, hours, minutes or seconds is taken to be that.
_EVEN_SHARE, _EVEN_WITHIN = 0.9, 0.02  # Rows are evenly spaced if this share of their gaps are so near whole steps.


class Spacing:
    """The latest stamps of one sensor's rows."""

    def __init__(self, timezone: str | None, gap: int = 0) -> None:
        """Start without stamps. ``gap`` stands in for the usual gap until there are two, and 0 means unknown."""
        self._zone, self._first_gap = zone_of(timezone), gap
        self._stamps: Indices = np.zeros(0, np.int64)

    @property
    def is_full(self) -> bool:
        """Whether it has as many stamps as it keeps."""
        return len(self._stamps) == _STAMPS_KEPT

    def add(self, stamps: Indices) -> None:
        """Note the stamps of the next rows. A stamp that it already has counts once."""
        self._stamps = np.union1d(self._stamps, stamps[-_STAMPS_KEPT:])[-_STAMPS_KEPT:]

    @property
    def gap(self) -> int:
        """The median time from one row to the next, or 0 if that is not known yet."""
        gaps = np.diff(self._stamps)
        gap = int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else self._first_gap
        rounded = (round(gap / unit) * unit for unit in (DAY, HOUR, 60 * SECOND, SECOND))
        return next((whole for whole in rounded if abs(whole - gap) <= _JITTER * gap), gap)

    def later(self, stamps: Indices, rows: int | Indices) -> Indices | None:
        """Return the stamps that are expected so many ``rows`` after these, or None if no gap is known yet."""
        if not (gap := self.gap):
            return None
        local, unit = in_zone(stamps, self._zone), math.gcd(gap, DAY)
        # A logger that writes at set times of the local day, such as at 6:00 and 18:00, keeps them when clocks change.
        keeps_clock = (unit > HOUR) & ((local % unit == 0) | ((unit == DAY) & (stamps % DAY != 0)))
        if not keeps_clock.any():
            return stamps + rows * gap
        return np.where(keeps_clock, in_utc(local + rows * gap, self._zone).first, stamps + rows * gap)

    def aliasing_warning(self, cycles: Cycles) -> str | None:
        """Return a warning if the rows are evenly spaced, so that some of the waves are constant or repeat others."""
        steps = np.diff(self._stamps) / max(gap := self.gap, 1)
        if len(steps) < 3 or np.mean(np.abs(steps - steps.round()) <= _EVEN_WITHIN) < _EVEN_SHARE:
            return None
        distinct = distinct_waves(cycles, gap, int(self._stamps[-1]))
        if not (names := [wave.name for wave in cycles.waves if wave not in distinct]):
            return None
        every = duration_text(gap)
        return (
            f"in rows that are {every} apart, these columns of --cycles are constant or repeat others, so the model "
            f"holds only at those times: {listed(names, 12)}; a new run with --every {every} --average leaves them out"
        )
