"""The sensors' clocks in the record, and the way out for a run whose time has got ahead of them all.

Such a run is frozen: every row comes late, and no instant begins. That takes all clocks being wrong together, or a
checkpoint of an earlier release. ``forget --since`` then also sets the run's time back.
"""

import math
from collections.abc import Callable

from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.nodes.coordinator.events import RecordClocks
from distsparse.report.cures import forget_command
from distsparse.report.folder import Folder
from distsparse.report.record import Command, RunRecord
from distsparse.sources.time.leaps import tolerance_of
from distsparse.sources.time.options import SECOND, seconds_of

_LEAST_CHANGE = 0.5  # An offset that has changed by fewer seconds is not worth a write.
_SECONDS_BETWEEN_LOOKS = 5.0  # A fast simulation of the future has the clocks read so often.


class ClockRecords:
    """The keeper of the record's ``frozen``, and of each sensor's ``clock_offset_seconds``."""

    def __init__(self, folder: Folder, warn: Callable[[str], None], clock: Clock) -> None:
        self._folder, self._warn, self._clock = folder, warn, clock
        self._has_warned = False
        self._judged_time: str | None = None  # The run had this time at the last reading of the clocks.
        self._allowance = 0.0  # A later time would have been frozen then. This is it less the monotonic seconds.
        self._next_look_at = math.inf

    def wants_reading(self, record: RunRecord) -> bool:
        """Return whether the run's time has gone on since the last reading of the clocks, to beyond what that allows.

        The run may learn a wrong clock's rows only after the reading that their end has brought about.
        """
        if (now := self._clock.now()) < self._next_look_at or record.time in (None, self._judged_time):
            return False
        self._next_look_at = now + _SECONDS_BETWEEN_LOOKS
        return seconds_of(record.time or "") > now + self._allowance

    def take(self, record: RunRecord, clocks: RecordClocks) -> bool:
        """Note the clocks' offsets and whether the run is frozen. Return whether the record has changed."""
        now, limit = self._clock.now(), clocks.present + clocks.tolerance
        self._judged_time, self._allowance = record.time, limit / SECOND - now
        self._next_look_at = now + _SECONDS_BETWEEN_LOOKS
        frozen = _is_after(record, limit)
        if frozen and not (record.frozen and self._has_warned) and not _is_being_set_back(record):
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
        return f"go back to the last checkpoint before that with: {forget_command(self._folder.path, present)}"


def sets_time_back(command: Command, record: RunRecord, config: RunConfig, clock: Clock) -> bool:
    """Return whether this ``forget`` is the way out for a frozen run."""
    if command.name is not None:
        return False
    if any(sensor.clock_offset_seconds is not None for sensor in record.sensors) or record.frozen:
        return record.frozen
    # An earlier release has not read the clocks, and a command that waits for --resume comes before the first reading.
    limit = clock.stamp() + tolerance_of(config.timing.every, config.settings.forgetting)
    is_live = any(sensor.seconds_behind is not None for sensor in record.sensors)
    return is_live and command.since is not None and command.since <= limit and _is_after(record, limit)


def _is_being_set_back(record: RunRecord) -> bool:
    """Return whether the way out has been taken, and the sensors have yet to report the earlier time."""
    return any(command.rewinds and command.instant == record.instants for command in record.run.commands[-1:])


def _is_after(record: RunRecord, stamp: int) -> bool:
    return record.time is not None and seconds_of(record.time) * SECOND > stamp
