"""The sensors' clocks in the record, and the way out for a run whose time has got ahead of them all.

Such a run is frozen: every row comes late, and no instant begins. That takes all clocks being wrong together, or a
checkpoint of an earlier release. ``forget --since`` then also sets the run's time back.
"""

import shlex
from collections.abc import Callable

from distsparse.nodes.coordinator.events import RecordClocks
from distsparse.report.folder import Folder
from distsparse.report.record import RunRecord
from distsparse.sources.time.options import SECOND, iso, seconds_of

_LEAST_CHANGE = 0.5  # An offset that has changed by fewer seconds is not worth a write.


class ClockRecords:
    def __init__(self, folder: Folder, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = folder, warn
        self._has_warned = False

    def take(self, record: RunRecord, clocks: RecordClocks) -> bool:
        """Note the clocks' offsets and whether the run is frozen. Return whether the record has changed."""
        frozen = record.time is not None and seconds_of(record.time) * SECOND > clocks.present + clocks.tolerance
        if frozen and not (record.frozen and self._has_warned):
            self._has_warned = True
            self._warn(
                f"the run's time is {record.time}, ahead of the clocks and of the live sensors' last rows, so no new "
                f"instant can begin; if a wrong clock has moved it there, {self._cure(record, clocks.present)}"
            )
        has_changed, record.frozen = frozen != record.frozen, frozen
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
