"""The sensors' clocks in the record, and the way out for a run whose time has got ahead of them all.

Such a run is frozen: every row comes late, and no instant begins. That takes all clocks being wrong together, or a
checkpoint of an earlier release. ``forget --since`` then also sets the run's time back.
"""

import shlex
import statistics
from collections.abc import Callable

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.nodes.coordinator.events import RecordClocks
from distsparse.report.folder import Folder
from distsparse.report.record import RunRecord
from distsparse.sources.time.leaps import tolerance_of
from distsparse.sources.time.options import SECOND, iso, seconds_of

_LEAST_CHANGE = 0.5  # An offset that has changed by fewer seconds is not worth a write.


class ClockRecords:
    def __init__(self, folder: Folder, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = folder, warn
        self._frozen_at: str | None = None  # The user has been told that the run stands at this time.

    def take(self, record: RunRecord, clocks: RecordClocks) -> bool:
        """Give the sensors their clocks' offsets, and warn if the run is frozen. Return whether an offset is new."""
        if record.time != self._frozen_at and _is_after(record, clocks.present + clocks.tolerance):
            self._frozen_at = record.time
            self._warn(
                f"the run's time is {record.time}, ahead of the clocks and of the sensors' last rows, so no new "
                f"instant can begin; if a wrong clock has moved it there, {self._cure(record, clocks.present)}"
            )
        has_changed = False
        for sensor in record.sensors:
            old, new = sensor.clock_offset_seconds, clocks.offsets.get(sensor.name)
            if new is not None and (old is None or abs(new - old) >= _LEAST_CHANGE):
                sensor.clock_offset_seconds, has_changed = new, True
        return has_changed

    def _cure(self, record: RunRecord, present: int) -> str:
        if not record.has_checkpoints:
            return "start over with --overwrite"
        command = ["distsparse", "forget", str(self._folder.path), "--since", iso(present // SECOND * SECOND)]
        return f"go back to the last checkpoint before that with: {shlex.join(command)}"


def is_ahead_of_clocks(record: RunRecord, config: RunConfig, clock: Clock) -> bool:
    """Return whether a run on live sources has a time that is in the future by most of its hosts' clocks."""
    offsets = [sensor.clock_offset_seconds for sensor in record.sensors if sensor.clock_offset_seconds is not None]
    now = clock.stamp() + round(statistics.median_low([0.0, *offsets]) * SECOND)
    is_live = any(sensor.seconds_behind is not None for sensor in record.sensors)
    return is_live and _is_after(record, now + tolerance_of(config.timing.every, config.settings.forgetting))


def _is_after(record: RunRecord, stamp: int) -> bool:
    return record.time is not None and seconds_of(record.time) * SECOND > stamp
