"""Under --every, the next instants are the closed intervals in which any sensor has rows. This file finds them.

Empty intervals are passed over, so a long silence costs nothing. An interval is *closed* once every live source has
passed it, or --wait after the first sensor has. Rows that come later are learned in an instant that repeats the last.
In both functions, ``outcome`` is that of a vote which has found instants, and ``last`` is the last learned interval.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.network.protocol import Network
from distsparse.nodes.messages import Ballot
from distsparse.sources.time.upcoming import NEVER

# These are primes, so that intervals at any regular step fall into different slots.
_TABLE_SIZES = (7, 31, 127, 509, 2039)


def agree(network: Network, own: Sequence[int], outcome: Ballot, last: int | None) -> Indices:
    """Return the intervals of the next instants on every sensor: at least ``outcome.limit``, if so many are closed.

    The network can only take maxima, so the union is found through a table. Each sensor writes its intervals into the
    slots given by their remainders, and each slot keeps the earliest. Those that were displaced go into the next table.
    """
    first = outcome.first if last is None else max(outcome.first, last)
    if first + 1 == outcome.end:  # This is the usual case for live sources that keep up.
        return np.array([first], np.int64)
    unknown, known = _closed(own, last, outcome.end), np.zeros(0, np.int64)
    while True:
        head = np.array([-unknown[0] if len(unknown) else -NEVER, len(unknown)], float)
        network.maximum(head)
        complete: Indices = known[known < -head[0]]
        if not head[1] or len(complete) >= outcome.limit:
            return complete
        table = np.full(next((size for size in _TABLE_SIZES if size >= 2 * head[1]), _TABLE_SIZES[-1]), float(-NEVER))
        np.maximum.at(table, unknown % len(table), -unknown.astype(float))
        network.maximum(table)
        known = np.sort(np.concatenate([known, -table[table > -NEVER].astype(np.int64)]))
        unknown = unknown[table[unknown % len(table)] != -unknown]


def merge(offered: Iterable[Sequence[int]], outcome: Ballot, last: int | None) -> list[int]:
    """Return the intervals of the next instants, given each sensor's own in one place."""
    return sorted({interval for own in offered for interval in _closed(own, last, outcome.end).tolist()})


def _closed(own: Sequence[int], last: int | None, end: int) -> Indices:
    intervals = np.array(own, np.int64)
    if last is not None and (late := np.searchsorted(intervals, last, "right")):
        intervals = np.append(last, intervals[late:])
    return intervals[intervals < end]
