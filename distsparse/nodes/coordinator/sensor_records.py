"""Each sensor's entry in the run's record: whether it takes part, its counts, and what waits at its source."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from distsparse.base.arrays import Reals
from distsparse.base.clock import Clock
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Backlog, Counts, Join
from distsparse.report.record import Manifest, SensorRecord
from distsparse.report.sensor_metrics import copy_metrics
from distsparse.sources.time.grid import Grid, grid_of
from distsparse.sources.time.options import iso


class SensorRecords:
    def __init__(self, config: RunConfig, warn: Callable[[str], None], clock: Clock) -> None:
        self._config, self._warn, self._clock = config, warn, clock
        self.by_name: dict[str, SensorRecord] = {}
        self._instants_left: dict[str, int | None] = {}
        self._joins: dict[str, Join] = {}  # Each sensor's latest process has joined with this.
        self._earlier_traffic: dict[str, tuple[int, int]] = {}  # These are earlier processes' bytes and collectives.
        self._oldest_arrivals: dict[str, float] = {}  # The oldest row that waits at each live source came then.
        self._latest_backlogs: dict[str, Backlog] = {}  # Each sensor has last sent this.

    @property
    def instants_left(self) -> int | None:
        """The most instants that any sensor has left, or None if a live source cannot tell."""
        left = [count for count in self._instants_left.values() if count is not None]
        return max(left, default=0) if len(left) == len(self._instants_left) else None

    @property
    def spans_machines(self) -> bool:
        return len({join.machine for join in self._joins.values()}) > 1

    def add(self, manifest: Manifest, positions: Reals | None) -> None:
        for number, name in enumerate(manifest.sensors):
            sensor = self.by_name.setdefault(name, SensorRecord(name))
            if positions is not None:
                sensor.position = positions[number].tolist()

    def take_arrival(self, name: str, join: Join) -> None:
        self.by_name[name].host, self.by_name[name].pid = join.host, join.pid
        self.by_name[name].disk_up = True
        earlier = self._joins.get(name)
        if self._config.fusion and (earlier is None or earlier.incarnation != join.incarnation):
            self.restart_traffic(name)
        self._joins[name] = join

    def restart_traffic(self, name: str) -> None:
        """Keep the traffic so far. Under fusion a sensor has no checkpoint, so a new process counts from zero."""
        self._earlier_traffic[name] = (self.by_name[name].bytes_sent, self.by_name[name].collectives)

    def set_lost(self, name: str, lost: bool) -> None:
        if self.by_name[name].status != "retired":
            self.by_name[name].status = "lost" if lost else "running"
        if lost:
            self._instants_left.pop(name, None)

    def retire(self, name: str) -> None:
        self.by_name[name].status = "retired"
        self._instants_left.pop(name, None)

    def take_counts(self, name: str, counts: Counts) -> None:
        sensor = self.by_name[name]
        earlier_bytes, earlier_collectives = self._earlier_traffic.get(name, (0, 0))
        totals = replace(
            counts,
            skipped=counts.skipped + sensor.malformed,
            bytes_sent=earlier_bytes + counts.bytes_sent,
            collectives=earlier_collectives + counts.collectives,
            scored_rows=counts.scored_rows or sensor.scored_rows,  # The errors stay until a new process has its own.
        )
        # Counts wait for those of the other sensors, so a backlog that came meanwhile may be further on.
        if backlog := self._latest_backlogs.get(name):
            totals.skipped = max(totals.skipped, backlog.skipped + sensor.malformed)
            totals.late = max(totals.late, backlog.late)
        copy_metrics(totals, sensor)
        sensor.kept_until = None
        if self._config.timing.every:
            sensor.had_data = _as_times(counts.spans, grid_of(self._config.timing))
        if not sensor.is_away:
            self._instants_left[name] = counts.instants_left

    def take_backlog(self, sensor: SensorRecord, backlog: Backlog) -> None:
        metrics = backlog.metrics
        if sensor.journal and sensor.journal != backlog.journal:  # The sensor cannot know what it had before.
            learned = sensor.complete_rows
            lost = max(learned - backlog.restored, 0) + sensor.waiting
            sensor.lost_with_journals = max(sensor.lost_rows + lost - metrics.lost_rows, 0)
            if lost:
                loss = f"{sensor.name} has come back without its journal, so at least {lost:,} of its rows are lost"
                self._warn(loss)
        sensor.journal = backlog.journal
        self._latest_backlogs[sensor.name] = backlog
        sensor.skipped = max(sensor.skipped - sensor.malformed, backlog.skipped) + metrics.malformed
        sensor.late = max(sensor.late, backlog.late)
        lost_rows, repeats = metrics.lost_rows + sensor.lost_with_journals, sensor.repeats + metrics.repeats
        copy_metrics(replace(metrics, lost_rows=lost_rows, repeats=repeats), sensor)
        self._oldest_arrivals[sensor.name] = self._clock.now() - (metrics.seconds_behind or 0)

    def age_backlogs(self) -> None:
        """Bring the ages of the waiting rows up to date, since a sensor tells them only after a change."""
        for name, arrival in self._oldest_arrivals.items():
            if (sensor := self.by_name[name]).waiting and not sensor.is_away:
                sensor.seconds_behind = round(self._clock.now() - arrival, 2)


def _as_times(spans: Sequence[tuple[int, int]], grid: Grid) -> list[tuple[str, str]]:
    return [(iso(grid.start(first)), iso(grid.start(end))) for first, end in spans]
