"""Noticing that a live source falls ever further behind, and saying what would help."""

import math

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Backlog
from distsparse.report.wording import duration
from distsparse.sources.time.options import SECOND

_GRACE_SECONDS = 2.0  # beyond what an interval and --wait explain
_SECONDS_OF_GROWTH = 2.0


class BacklogWatch:
    def __init__(self, config: RunConfig, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self._usual = _GRACE_SECONDS + config.wait + (config.timing.every or 0) / SECOND
        self._samples: dict[str, list[tuple[float, Backlog]]] = {}  # while it is behind: the last few, well apart
        self._warned_at: dict[str, float] = {}  # how far behind it was then

    def warning(self, name: str, backlog: Backlog) -> str | None:
        """One when it has grown twice in a row, and another each time that it is ten times as far behind."""
        if backlog.seconds <= self._usual:
            self._samples.pop(name, None)
            if not backlog.waiting:
                self._warned_at.pop(name, None)
            return None
        samples, now = self._samples.setdefault(name, []), self._clock.now()
        if samples and now - samples[-1][0] < _SECONDS_OF_GROWTH / 2:
            return None
        samples[:] = [*samples[-2:], (now, backlog)]
        first = samples[0][1]
        is_growing = len(samples) == 3 and first.waiting < backlog.waiting and first.seconds < backlog.seconds
        if not is_growing or backlog.seconds < 10 * self._warned_at.get(name, 0):
            return None
        self._warned_at[name] = backlog.seconds
        # If a share s of the arriving rows is learned, the oldest waiting row's age grows by 1 − s each second.
        share = 1 - (backlog.seconds - first.seconds) / (now - samples[0][0])
        return (
            f"{name} is falling behind: {backlog.waiting:,} rows wait, the oldest for {duration(backlog.seconds)}; "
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
        return f"if its stamps go on, its rows come faster than they are learned: try {cures} or fewer columns"
