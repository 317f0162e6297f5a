"""Keeping the sensors' doubts in the record, and deciding when to warn of them."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator

from msgspec import UNSET
from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.nodes.messages import Doubts
from distsparse.report.cures import Cures
from distsparse.report.doubts import sentences
from distsparse.report.record import Command, RunRecord, SensorRecord
from distsparse.sources.doubts import Doubt
from distsparse.sources.ranges import excludes

# A warning waits this long, so that it covers all sensors, and in a short run all rows.
_GATHERING_SECONDS = 1.5
_RANGES_AWAY = 2  # A sensor's only value is doubted if it lies so many of the others' ranges away from theirs.
_MOST_KEPT = 1000  # At most so many doubts are kept from a live source's earlier readers.


class DoubtKeeper:
    def __init__(self, record: RunRecord, cures: Cures, clock: Clock) -> None:
        self._record, self._cures, self._clock = record, cures, clock
        self._ranges: dict[str, list[tuple[float, float] | None]] = {}
        self._dead: dict[str, list[Doubt]] | None = {}  # This is None once the ranges have changed.
        self._found_at: dict[Hashable, float] = {}
        self._warned: set[Hashable] = set()

    def take(self, sensor: SensorRecord, message: Doubts) -> None:
        """Put the message's doubts in place of the last ones from the same reader, and count no cell twice."""
        earlier = [doubt for doubt in sensor.doubts if self._outlasts(doubt, sensor, message)][:_MOST_KEPT]
        counted: Counter[tuple[str, str, float]] = Counter()
        for doubt in earlier:
            counted[doubt.kind, doubt.column, doubt.value] += doubt.cells
        sensor.doubts = earlier
        for doubt in message.doubts:
            again = min(doubt.cells_again, counted[doubt.kind, doubt.column, doubt.value])
            if not again or again < doubt.cells:
                sensor.doubts.append(replace(doubt, cells=doubt.cells - again, cells_again=0, reader=message.reader))
        if message.ranges is not None and len(message.ranges) == len(self._record.run.design.inputs) + 1:
            self._ranges[sensor.name], self._dead = message.ranges, None

    def _outlasts(self, doubt: Doubt, sensor: SensorRecord, message: Doubts) -> bool:
        """Return whether an earlier doubt still holds, although the sensor can no longer find it."""
        if message.reader:  # A live source's earlier rows are still in the model, but nobody has them.
            return doubt.reader != message.reader and (doubt.kind != "mostly empty" or not message.has_rows)
        # A file is read again from its start, but a new --range hides a value that has been learned.
        is_hidden = doubt.kind == "far value" and excludes(self._record.ranges, doubt.column, doubt.value)
        return is_hidden and _is_learned(doubt, sensor, self._record)

    def update(self, is_last: bool = False) -> list[str]:
        """Bring the record's sentences up to date, and return the warnings that are due."""
        record, now = self._record, self._clock.now()
        pooled = set(record.pooled_sensors or record.run.sensors)
        found = [(sensor.name, doubt) for sensor in record.sensors for doubt in _unforgotten(sensor)]
        if self._dead is None:
            self._dead = _dead_columns(self._ranges, [*record.run.design.inputs, record.run.design.target])
        known = {(doubt.column, doubt.value) for name, doubt in found if name in pooled}
        dead = ((name, doubt) for name, doubts in self._dead.items() for doubt in doubts)
        found += [(name, doubt) for name, doubt in dead if (doubt.column, doubt.value) not in known]
        found = [(name, self._with_others(doubt)) for name, doubt in found if name in pooled]
        doubts, owners = [doubt for _, doubt in found], defaultdict(list)
        for name, doubt in found:
            owners[doubt].append(name)
        texts = sentences(doubts, self._cures, owners)
        self._found_at = {key: self._found_at.get(key, now) for key in texts}
        # A counter that the lasso has dropped has done no harm.
        in_use = {record.run.design.input_of(k) for k in record.nonzero} if doubts else set()
        harmful = [doubt for doubt in doubts if doubt.kind != "counter" or doubt.column in in_use]
        record.doubts = list(sentences(harmful, self._cures, owners).values())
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

    def _with_others(self, doubt: Doubt) -> Doubt:
        """Widen the rest of a far value's column by the other sensors' values, since --range holds for all."""
        design = self._record.run.design
        if doubt.rest is None or doubt.column not in (columns := [*design.inputs, design.target]):
            return doubt
        column = columns.index(doubt.column)
        ends = [end for ranges in self._ranges.values() for end in ranges[column] or ()]
        # An end that is nearer to the far value than to the rest may be a far value itself.
        near = [end for end in ends if min(abs(end - own) for own in doubt.rest) < abs(end - doubt.value)]
        return replace(doubt, rest=(min(*doubt.rest, *near), max(*doubt.rest, *near)))


def forget_doubts(sensor: SensorRecord, command: Command, record: RunRecord) -> None:
    """Note which of the sensor's far values a ``forget`` has taken out of the model."""
    gone = {_identity(doubt): doubt for doubt in sensor.forgotten_doubts or ()}
    for doubt in sensor.doubts:
        if command.since is not None and (doubt.since is None or doubt.since < command.since):
            continue
        # A file's doubts may be about rows that are read and not yet learned.
        is_only_cell = doubt.cells == 1 and not record.run.design.time and _is_learned(doubt, sensor, record)
        is_hidden = excludes(record.ranges, doubt.column, doubt.value)
        if doubt.kind == "far value" and (sensor.journal or command.after_finish or is_only_cell or is_hidden):
            gone[_identity(doubt)] = doubt
    sensor.forgotten_doubts = list(gone.values())[-_MOST_KEPT:] or UNSET


def _is_learned(doubt: Doubt, sensor: SensorRecord, record: RunRecord) -> bool:
    """Return whether the first cell of a file's far value may have been learned. Stamps change the rows' order."""
    return bool(record.run.design.time) or doubt.rows < sensor.taken_rows


def _identity(doubt: Doubt) -> tuple[str, str, str, float]:
    """Return what stays the same in a doubt when further cells are found."""
    return doubt.reader, doubt.kind, doubt.column, doubt.value


def _unforgotten(sensor: SensorRecord) -> Iterator[Doubt]:
    """Yield the sensor's doubts without the cells that have been forgotten."""
    gone = {_identity(doubt): doubt.cells for doubt in sensor.forgotten_doubts or ()}
    for doubt in sensor.doubts:
        if (cells := gone.get(_identity(doubt))) is None:
            yield doubt
        elif cells < doubt.cells:
            yield replace(doubt, cells=doubt.cells - cells)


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
