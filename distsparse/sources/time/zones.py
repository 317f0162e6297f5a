"""Turning a zone's local times into UTC, also in the hour that comes twice when clocks go back."""

from datetime import UTC, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices
from distsparse.sources.time.options import DAY, EARLIEST, EPOCH, LATEST, SECOND

_MICROSECOND = timedelta(microseconds=1)


class InUtc(NamedTuple):
    """The two times in UTC that each local time could mean.

    They are equal unless the clocks change. ``first`` is the later one for a time that the clocks skip.
    """

    first: Indices  # This uses the offset from before the change.
    second: Indices
    # A logger that stamps the ends of its intervals writes 03:00 for the end of the first pass too. This has that
    # meaning of such a time, and is ``first`` for any other.
    as_end: Indices


def in_utc(local: Indices, zone: tzinfo) -> InUtc:
    def offset(stamp: int, fold: int) -> int:
        return (zone.utcoffset((EPOCH + stamp * _MICROSECOND).replace(fold=fold)) or timedelta()) // _MICROSECOND

    if (fixed := zone.utcoffset(None)) is not None:
        return InUtc(*[local - fixed // _MICROSECOND] * 3)
    # Asking for each row would be slow, and is needed only on the days of a change.
    days, day_of_row = np.unique(local // DAY, return_inverse=True)
    at_start = np.array([offset(day * DAY - 1, 0) for day in days.tolist()], np.int64)
    at_end = np.array([offset((day + 1) * DAY - 1, 1) for day in days.tolist()], np.int64)
    first = local - at_start[day_of_row]
    second, as_end = first.copy(), first.copy()
    for row in np.flatnonzero((at_start != at_end)[day_of_row]):
        first[row], second[row] = (local[row] - offset(int(local[row]), fold) for fold in (0, 1))
        as_end[row] = min(first[row], local[row] - offset(int(local[row]) - 1, 0))
    return InUtc(first, second, as_end)


def in_zone(stamps: Indices, zone: tzinfo) -> Indices:
    """Return what the zone's clocks show at these times in UTC."""

    def offsets(times: Indices) -> Indices:
        known, of_time = np.unique(times.clip(EARLIEST, LATEST), return_inverse=True)
        moments = ((EPOCH + time * _MICROSECOND).replace(tzinfo=UTC).astimezone(zone) for time in known.tolist())
        return np.array([(one.utcoffset() or timedelta()) // _MICROSECOND for one in moments], np.int64)[of_time]

    if (fixed := zone.utcoffset(None)) is not None:
        return stamps + fixed // _MICROSECOND
    midnights = stamps - stamps % DAY
    offset = offsets(midnights)
    # Only on the days of a change is the zone asked for each minute.
    changing = np.flatnonzero(offset != offsets(midnights + DAY))
    offset[changing] = offsets(stamps[changing] - stamps[changing] % (60 * SECOND))
    return stamps + offset


def offsets_named(abbreviation: str, local: Indices, zone: tzinfo) -> tuple[Indices, NDArray[np.bool_]]:
    """Return the offset that an abbreviation such as "cest" means at each local time, and where the zone knows it.

    A logger may keep its winter time all year, so the year's January and July are asked after the day itself.
    """
    days, day_of_row = np.unique(local // DAY, return_inverse=True)
    offsets, is_known = np.zeros(len(days), np.int64), np.zeros(len(days), bool)
    for k, day in enumerate(days.tolist()):
        start = (EPOCH + timedelta(days=day)).replace(tzinfo=zone)
        for moment in (start, start + timedelta(days=1), start.replace(month=1, day=1), start.replace(month=7, day=1)):
            if (moment.tzname() or "").lower() == abbreviation:
                offsets[k], is_known[k] = (moment.utcoffset() or timedelta()) // _MICROSECOND, True
                break
    return offsets[day_of_row], is_known[day_of_row]
