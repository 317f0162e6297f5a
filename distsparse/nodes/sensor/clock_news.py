"""A sensor's part in keeping the run's time: it shows its clock and its stamps, and passes on the verdicts on leaps."""

from distsparse.base.clock import Clock
from distsparse.nodes.messages import ClockChanged, ClockReading, LeapJudged, ReadClock
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.sources.time.leaps import LeapGuard
from distsparse.sources.time.options import SECOND


class ClockNews:
    """The news for one connection. It starts with nothing to tell, since the coordinator asks each new arrival."""

    def __init__(self, client: CoordinatorClient, guard: LeapGuard | None, clock: Clock) -> None:
        self._client, self._guard, self._clock = client, guard, clock
        self._note_as_told()
        client.on_clock_message = self._take

    def send(self) -> None:
        """Have the coordinator read all clocks if this one has been set, or if the source's stamps call for it."""
        if abs(self._offset() - self._told_offset) > SECOND or (self._guard and self._guard.state) != self._told_state:
            self._note_as_told()
            self._client.send(ClockChanged())

    def _take(self, message: ReadClock | LeapJudged) -> None:
        guard = self._guard
        if isinstance(message, ReadClock):
            if guard is not None and message.present is not None:
                guard.take_present(message.present)
            self._note_as_told()
            self._client.send(ClockReading(self._clock.stamp(), guard.time() if guard else None))
        elif guard is not None:
            guard.take(message.verdict)

    def _note_as_told(self) -> None:
        self._told_offset, self._told_state = self._offset(), self._guard and self._guard.state

    def _offset(self) -> float:
        """Return the time of day less the monotonic time. That changes only when the clock is set."""
        return self._clock.stamp() - self._clock.now() * SECOND
