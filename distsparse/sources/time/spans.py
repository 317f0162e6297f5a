"""Sets of intervals, or of lines, as a few stretches."""

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices
from distsparse.sources.position import Spans


def within(spans: Spans, numbers: Indices) -> NDArray[np.bool_]:
    """Return whether each number lies in one of the stretches, which must not overlap."""
    bounds = np.sort(np.array(spans, np.int64).ravel())
    return np.asarray(np.searchsorted(bounds, numbers, "right") % 2 == 1)


def with_intervals(spans: Spans, intervals: Indices, most: int, keeps_latest: bool = False) -> Spans:
    """Return the stretches with these intervals added.

    So that there are at most ``most``, the shortest gaps are closed, or with ``keeps_latest`` the oldest.
    """
    if not len(intervals):
        return spans
    pairs = np.concatenate([np.array(spans, np.int64).reshape(-1, 2), np.column_stack([intervals, intervals + 1])])
    starts, ends = (np.sort(bounds, kind="stable") for bounds in pairs.T)
    gaps = starts[1:] - ends[:-1]
    kept = np.flatnonzero(gaps > 0)
    kept = kept[1 - most :] if keeps_latest else np.sort(kept[np.argsort(-gaps[kept], kind="stable")[: most - 1]])
    return tuple(zip(starts[np.append(0, kept + 1)].tolist(), ends[np.append(kept, -1)].tolist(), strict=True))


def up_to(spans: Spans, end: int) -> Spans:
    """Return the stretches without the numbers from ``end`` on."""
    return tuple((first, min(own_end, end)) for first, own_end in spans if first < end)
