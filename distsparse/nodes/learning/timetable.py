"""Under --every: agreeing on the next instants, which are the intervals in which any sensor has rows.

Empty intervals are passed over, so a long silence costs nothing. An interval is *closed* once every live source has
passed it, or --wait after the first sensor has. Rows that come later are learned in an instant that repeats the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.network.protocol import Network
from distsparse.sources.time.upcoming import NEVER, Upcoming

_CELLS_AHEAD, _MOST_AHEAD = 1 << 17, 1000
# Primes, so that intervals at any regular step fall into different slots.
_TABLE_SIZES = (7, 31, 127, 509, 2039)


class Timetable(NamedTuple):
    instants: Indices  # their intervals, in order
    earliest: int | None  # the first interval of any row that is ready, which may be before the first instant


def instants_ahead(rows_an_instant: int, n_features: int) -> int:
    """How many a sensor's rows are read ahead for."""
    return min(max(_CELLS_AHEAD // (rows_an_instant * n_features), 1), _MOST_AHEAD)


def agree(network: Network, own: Upcoming, last: int | None, wanted: int) -> Timetable:
    """At least ``wanted`` instants, if so many are closed. ``last`` is the interval of the last one learned.

    The network can only take maxima, so the union is found through a table. Each sensor writes its intervals into the
    slots given by their remainders, and each slot keeps the earliest. Those that were displaced go into the next table.
    """
    bounds = _as_vector(own)
    network.maximum(bounds)
    end, earliest = _outcome(bounds, last)
    unknown, known = _closed(own, last, end), np.zeros(0, np.int64)
    while earliest is not None:
        head = np.array([-unknown[0] if len(unknown) else -NEVER, len(unknown)], float)
        network.maximum(head)
        complete = known[known < -head[0]]
        if not head[1] or len(complete) >= wanted:
            return Timetable(complete, earliest)
        table = np.full(next((size for size in _TABLE_SIZES if size >= 2 * head[1]), _TABLE_SIZES[-1]), float(-NEVER))
        np.maximum.at(table, unknown % len(table), -unknown.astype(float))
        network.maximum(table)
        known = np.sort(np.concatenate([known, -table[table > -NEVER].astype(np.int64)]))
        unknown = unknown[table[unknown % len(table)] != -unknown]
    return Timetable(known, None)


def merge(offers: Sequence[Upcoming], last: int | None) -> Timetable:
    """The same, for offers that were sent to one place."""
    end, earliest = _outcome(np.max([_as_vector(offer) for offer in offers], axis=0), last)
    instants = {interval for offer in offers for interval in _closed(offer, last, end).tolist()}
    return Timetable(np.array(sorted(instants), np.int64), earliest)


def _as_vector(own: Upcoming) -> Reals:
    # Three are negated, so that a max-reduce gives their minimum.
    return np.array([-min(own.intervals, default=NEVER), -own.unread, -own.open, own.overdue], float)


def _outcome(largest: Reals, last: int | None) -> tuple[int, int | None]:
    """The first interval that is not closed, and the earliest one with rows if that is closed."""
    first, unread, still_open, overdue = -int(largest[0]), -int(largest[1]), -int(largest[2]), int(largest[3])
    end = min(unread, max(still_open, overdue))
    end = end if last is None else max(end, last + 1)
    return end, first if first < end else None


def _closed(own: Upcoming, last: int | None, end: int) -> Indices:
    intervals = np.array(own.intervals, np.int64)
    if last is not None and (late := np.searchsorted(intervals, last, "right")):
        intervals = np.append(last, intervals[late:])
    return intervals[intervals < end]
