"""Keeping the sensors' doubts in the record, and deciding when to warn of them."""

from collections.abc import Hashable

from distsparse.base.clock import Clock
from distsparse.nodes.messages import Doubts
from distsparse.report.doubts import sentences
from distsparse.report.record import RunRecord, SensorRecord
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.doubts import Doubt

# A warning waits this long, so that it covers all sensors, and in a short run all rows.
_GATHERING_SECONDS = 1.5
_RANGES_AWAY = 2  # A sensor's only value is doubted if it lies so many of the others' ranges away from theirs.
_MOST_KEPT = 1000  # At most so many doubts are kept from a live source's earlier processes.


class DoubtKeeper:
    def __init__(self, record: RunRecord, selection: ColumnSelection, clock: Clock) -> None:
        self._record, self._selection, self._clock = record, selection, clock
        self._earlier: dict[str, list[Doubt]] = {}  # Each sensor's earlier processes have found these.
        self._ranges: dict[str, list[tuple[float, float] | None]] = {}
        self._dead: dict[str, list[Doubt]] | None = {}  # This is None once the ranges have changed.
        self._found_at: dict[Hashable, float] = {}
        self._warned: set[Hashable] = set()

    def restarted(self, sensor: SensorRecord) -> None:
        self._earlier[sensor.name] = sensor.doubts[:_MOST_KEPT]

    def take(self, sensor: SensorRecord, message: Doubts) -> None:
        # A file is read again from its start. A pipe's earlier rows are still in the model, but nobody has them.
        earlier = self._earlier.get(sensor.name, []) if message.live else []
        sensor.doubts = [*earlier, *message.doubts]
        if message.ranges is not None and len(message.ranges) == len(self._record.run.design.inputs) + 1:
            self._ranges[sensor.name], self._dead = message.ranges, None

    def update(self, is_last: bool = False) -> list[str]:
        """Bring the record's sentences up to date, and return the warnings that are due."""
        record, now = self._record, self._clock.now()
        pooled = set(record.pooled_sensors or record.run.sensors)
        doubts = [
            doubt
            for sensor in record.sensors
            for doubt in sensor.doubts
            if sensor.name in pooled and doubt not in (sensor.forgotten_doubts or ())
        ]
        if self._dead is None:
            self._dead = _dead_columns(self._ranges, [*record.run.design.inputs, record.run.design.target])
        known = {(doubt.column, doubt.value) for doubt in doubts}
        dead = (doubt for name, found in self._dead.items() if name in pooled for doubt in found)
        doubts += [doubt for doubt in dead if (doubt.column, doubt.value) not in known]
        texts = sentences(doubts, self._selection)
        self._found_at = {key: self._found_at.get(key, now) for key in texts}
        # A counter that the lasso has dropped has done no harm.
        in_use = {record.run.design.input_of(k) for k in record.nonzero} if doubts else set()
        harmful = [doubt for doubt in doubts if doubt.kind != "counter" or doubt.column in in_use]
        record.doubts = list(sentences(harmful, self._selection).values())
        due = [
            key
            for key, found_at in self._found_at.items()
            if key not in self._warned and (is_last or now - found_at >= _GATHERING_SECONDS)
        ]
        self._warned.update(due)
        return [texts[key] for key in due]

    @property
    def has_warnings_waiting(self) -> bool:
        return not self._warned.issuperset(self._found_at)


def _dead_columns(ranges: dict[str, list[tuple[float, float] | None]], columns: list[str]) -> dict[str, list[Doubt]]:
    """Find each sensor's columns that hold one value only, far from the others'. Zero passes, as it may mean "off"."""
    found: dict[str, list[Doubt]] = {}
    for column, own in zip(columns, zip(*ranges.values(), strict=True), strict=True):
        if varying := [ends for ends in own if ends and ends[0] < ends[1]]:
            low, high = min(ends[0] for ends in varying), max(ends[1] for ends in varying)
            for name, ends in zip(ranges, own, strict=True):
                if (
                    ends
                    and ends[0] == ends[1] != 0
                    and max(low - ends[0], ends[0] - high) > _RANGES_AWAY * (high - low)
                ):
                    doubt = Doubt(
                        "far value", column, name, value=ends[0], is_ordinary_elsewhere=True, is_only_value=True
                    )
                    found.setdefault(name, []).append(doubt)
    return found
