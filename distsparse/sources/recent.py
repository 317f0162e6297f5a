"""What a live source's latest rows show: when the last usable one came, how often they come, and their symptoms."""

import math
from collections import deque

import numpy as np

from distsparse.base.arrays import Indices, Values
from distsparse.base.clock import Clock
from distsparse.sources.columns import Design
from distsparse.sources.symptoms import ColumnWatch

_GAPS_KEPT, _FEWEST_GAPS = 200, 5
# A few short gaps may all lie within one burst of rows, and so tell nothing of the pace. A gap this long does.
_TELLING_GAP = 60.0


class RecentRows:
    """A watch over a live source's rows, which the batcher shows it as it reads them."""

    def __init__(self, design: Design, averages: bool, shortest_gap: float, clock: Clock) -> None:
        """Prepare for rows with the design's columns.

        If the run ``averages`` them, a usable row may come in several parts. Rows that follow each other within
        ``shortest_gap`` seconds count as one for the source's pace.
        """
        self._averages, self._shortest_gap, self._clock = averages, shortest_gap, clock
        # A mean can do without weights, and without a reading of a column that is carried.
        optional = {*design.carry, design.weights or ""} if averages else set()
        self._needed = np.flatnonzero([name not in optional for name in design.columns])
        # A row without a target can be predicted, unless the target's past is among the features.
        only_learned = "" if design.target_lags else design.target
        self._to_predict = np.array([design.columns[k] != only_learned for k in self._needed], bool)
        self.predicts = False  # The run has --predictions, so a row that can only be predicted is usable too.
        self._read_at = np.full(len(self._needed), -math.inf)  # Each needed column had its last reading then.
        self.columns = ColumnWatch(design.columns, optional)
        self.usable_at: float | None = None  # The last usable row was read then, by ``clock.now``.
        self._gap_from: float | None = None
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)
        self.usual_gap: float | None = None  # the longest time between usable rows that is not a rare exception

    def add(self, values: Values, times: Indices, new: int) -> None:
        """Take in rows that have just been read. Only the last ``new`` ones have come since this process began."""
        self.columns.add(values.real, times)
        if not (new and len(self._needed)):
            return
        is_missing, now = np.isnan(values[-new:, self._needed]), self._clock.now()
        counts = self._to_predict if self.predicts and self._to_predict.any() else slice(None)
        if self._averages:
            self._read_at[~is_missing.all(axis=0)] = now
            if (oldest := float(self._read_at[counts].min())) > -math.inf:
                self._note_usable(oldest)
        elif not is_missing[:, counts].any(axis=1).all():
            self._note_usable(now)

    def _note_usable(self, at: float) -> None:
        self.usable_at = at
        if self._gap_from is None:
            self._gap_from = at
        elif at - self._gap_from >= self._shortest_gap:
            self._gaps.append(at - self._gap_from)
            self._gap_from = at
            if len(gaps := sorted(self._gaps)) >= _FEWEST_GAPS:
                self.usual_gap = gaps[-2]  # The longest may have been an outage, which must not hide the next one.
            elif gaps[-1] >= _TELLING_GAP:
                self.usual_gap = gaps[-1]
