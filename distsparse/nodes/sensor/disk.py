"""Whether a sensor's disk takes its writes: when to try again after a failure, and telling the coordinator."""

import math

from distsparse.base.clock import Clock
from distsparse.base.errors import WriteError, printable
from distsparse.nodes.messages import DiskState
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.sources.live.journal import Journal

# The pause before another attempt doubles between these, since each attempt has all sensors write a checkpoint.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 30.0
_SECONDS_TO_MAKE_ROOM = 3.0  # A journal's failure is told only after this time, since a trim may end it.


class DiskWatch:
    def __init__(self, client: CoordinatorClient, journal: Journal | None, clock: Clock) -> None:
        """Watch the checkpoints of the sensor that has this ``client``, and its ``journal`` if it has one."""
        self._client, self._journal, self._clock = client, journal, clock
        self.retry_at = -math.inf  # The sensor asks for no checkpoint before this time.
        self._pause = _FIRST_PAUSE_SECONDS
        self._checkpoint_trouble: str | None = None
        self._journal_failure: WriteError | None = None
        self._journal_failed_at = math.inf
        self._has_told = False  # The coordinator has been told of a trouble, and not yet of its end.

    @property
    def lacks_checkpoint(self) -> bool:
        """Whether the last attempt to write a checkpoint has failed."""
        return self._checkpoint_trouble is not None

    def checkpoint_failed(self, error: WriteError) -> None:
        """Note that a checkpoint could not be written, and put off the next attempt."""
        trouble = printable(f"{error}; it goes on learning, and a restart would read the rows since its last one again")
        if self._checkpoint_trouble is None:
            self._client.tell(f"warning: no checkpoint: {trouble}")
        self._checkpoint_trouble = f"has no new checkpoint: {trouble}"
        self.put_off()

    def checkpoint_written(self) -> None:
        if self._checkpoint_trouble is not None:
            self._client.tell("checkpoints can be written again")
            self._checkpoint_trouble = None
            self.retry_at, self._pause = -math.inf, _FIRST_PAUSE_SECONDS

    def put_off(self) -> None:
        """Leave the disk alone for a while, after a write has failed."""
        if (now := self._clock.now()) >= self.retry_at:
            self.retry_at = now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def connected(self) -> None:
        """Note that a new connection has begun, on which the coordinator takes the disk to be working."""
        self._has_told = False

    def report(self) -> float:
        """Tell the coordinator if the disk has begun or ceased to fail. Return when to look at the disk again."""
        now, failure = self._clock.now(), self._journal.failure if self._journal else None
        if failure is not self._journal_failure:
            self._journal_failure = failure
            self._journal_failed_at = math.inf if failure is None else now
        trouble, tell_at = self._checkpoint_trouble, self._journal_failed_at + _SECONDS_TO_MAKE_ROOM
        if trouble is None and failure is not None and (now >= tell_at or self._has_told):
            trouble = printable(f"takes no new rows until its disk does: {failure}")
        if (trouble is not None) != self._has_told:
            self._client.send(DiskState(trouble))
            self._has_told = trouble is not None
        return min((time for time in (tell_at, self.retry_at) if time > now), default=math.inf)
