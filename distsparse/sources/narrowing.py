"""Going on from a position in a source that was reached while the run had more features."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from distsparse.base.errors import listed
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.columns import ColumnIndex, Design
from distsparse.sources.filters import filtered
from distsparse.sources.inspection import Inspection
from distsparse.sources.lags import as_bytes, from_bytes, history_of
from distsparse.sources.position import Bookmark, Position
from distsparse.sources.source import Source
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.options import Timing
from distsparse.sources.time.ordered import StampedSource


def narrowed(
    position: Position,
    source: Source,
    design: Design,
    timing: Timing,
    missing: Sequence[str],
    sensor: str,
    warn: Callable[[str], None],
) -> Position:
    """Return a position that a batcher of this design can seek. Raise InputError if a file's learned rows differ.

    The checksum covers the earlier columns, so a file is read once more with those.
    """
    if (earlier := position.design) is None:
        return position
    if source.live:
        return replace(position, design=None, bookmark=position.bookmark and _cut(position.bookmark, earlier, design))
    with contextlib.closing(source.reopened()) as again:
        index = ColumnIndex(again.label, again.columns(0) or [])
        if absent := [name for name in earlier.inputs if not index.matches(name)]:
            warn(f"{again.label} no longer has {listed(absent)}, so a change in its learned rows would not be noticed")
            return position
        again.start(earlier)
        inspection = Inspection(again.label, [*earlier.inputs, earlier.target], timing.average)
        rows = filtered(again, earlier, timing, missing, sensor, inspection, lambda _: None)
        with contextlib.closing(rows):
            if timing.every and isinstance(rows, StampedSource):
                IntervalBatcher(rows, earlier, timing, 1, 0, lambda _: None).seek(replace(position, design=None))
            else:
                RowBatcher(rows, earlier, 1, 0).seek(replace(position, design=None))
    return position


def _cut(bookmark: Bookmark, earlier: Design, design: Design) -> Bookmark:
    """Keep only the columns and the rows that the design's lags need."""
    rows = from_bytes(bookmark.history, np.full((history_of(earlier), len(earlier.columns)), np.nan))
    first = len(rows) - history_of(design)
    columns = [earlier.columns.index(name) for name in design.columns]
    intervals = bookmark.history_intervals[first * np.dtype(np.int64).itemsize :]
    return replace(bookmark, history=as_bytes(rows[first:, columns]), history_intervals=intervals)
