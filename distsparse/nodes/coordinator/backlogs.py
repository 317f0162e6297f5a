"""Noticing that a live source falls ever further behind, and saying what would help."""

import math
from typing import NamedTuple

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.report.record import RunRecord
from distsparse.report.sensor_metrics import LiveMetrics
from distsparse.report.wording import duration
from distsparse.sources.time.options import SECOND

_GRACE_SECONDS = 2.0  # A row may wait this much longer than an interval and --wait explain.
_SECONDS_OF_GROWTH = 2.0


class _Sample(NamedTuple):
    at: float
    waiting: int
    seconds: float  # the age of the oldest row that waits


class BacklogWatch:
    def __init__(self, config: RunConfig, record: RunRecord, clock: Clock) -> None:
        self._config, self._record, self._clock = config, record, clock
        self._usual = _GRACE_SECONDS + config.wait + (config.timing.every or 0) / SECOND
        # While a source is behind, these are its last few samples, well apart.
        self._samples: dict[str, list[_Sample]] = {}
        self._warned_at: dict[str, float] = {}  # It was so many seconds behind at the last warning.

    def warning(self, name: str, backlog: LiveMetrics) -> str | None:
        """Return a warning when the backlog has grown twice in a row, and again when it is ten times as old."""
        last = _Sample(self._clock.now(), backlog.waiting, backlog.seconds_behind or 0.0)
        if last.seconds <= self._usual:
            self._samples.pop(name, None)
            if not last.waiting:
                self._warned_at.pop(name, None)
            return None
        samples = self._samples.setdefault(name, [])
        if samples and last.at - samples[-1].at < _SECONDS_OF_GROWTH / 2:
            return None
        samples[:] = [*samples[-2:], last]
        first = samples[0]
        is_growing = len(samples) == 3 and first.waiting < last.waiting and first.seconds < last.seconds
        if not is_growing or last.seconds < 10 * self._warned_at.get(name, 0):
            return None
        self._warned_at[name] = last.seconds
        # If a share s of the arriving rows is learned, the oldest waiting row's age grows by 1 − s each second.
        share = 1 - (last.seconds - first.seconds) / (last.at - first.at)
        return (
            f"{name} is falling behind: {last.waiting:,} rows wait, the oldest for {duration(last.seconds)}; "
            f"{self._cure(share)}"
        )

    def _cure(self, share_learned: float) -> str:
        config = self._config
        if config.pace is not None:
            return "leave out --pace"
        if config.timing.every is None:
            enough = math.ceil(2 * config.rows_per_instant / max(share_learned, 0.01))
            return (
                "an instant takes the same number of rows from every sensor, so to take all that have come pass "
                f"--every 1s, or else --rows-per-instant {enough}, to a new run"
            )
        cures = "a longer --every" if config.timing.average else "a longer --every, --average"
        cause = "if its stamps go on, its rows come faster than they are learned"
        if not self._record.can_drop_features:
            return f"{cause}: in a new run, try fewer columns, or {cures}"
        return f"{cause}: try fewer columns, or in a new run {cures}"
