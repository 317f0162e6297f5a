"""Dates along a chart's axis, and the chart of when each sensor had data."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from distsparse.report.record import RunRecord
from distsparse.sources.time.grid import Grid, grid_of
from distsparse.sources.time.options import SECOND, seconds_of

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_STEPS = [0.001, 0.01, 0.05, 0.2, 1, 2, 5, 15, 30]
_STEPS += [*(k * _MINUTE for k in (1, 2, 5, 15, 30)), *(k * _HOUR for k in (1, 2, 3, 6, 12))]
_STEPS += [k * _DAY for k in (1, 2, 4, 7, 14)]
_MONTH_STEPS = (1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 12_000, 60_000)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class CalendarAxis:
    """An axis of instants on which times, in seconds since 1970, can be placed."""

    start: float  # Instant 1 starts at this time, and the axis has its 0 there.
    grid: Grid
    origin: int  # This is the number of instant 1's interval.

    @classmethod
    def of(cls, record: RunRecord) -> "CalendarAxis | None":
        if record.start is None or record.run.timing.every is None:
            return None
        grid = grid_of(record.run.timing)
        return cls(seconds_of(record.start), grid, grid.starting_at(record.start))

    def instant_at(self, time: float) -> float:
        return self.grid.position(round(time * SECOND), self.origin)

    def ticks(self, last: float, most: int) -> list[tuple[float, str]]:
        """Return up to ``most`` evenly spaced times until the instant ``last``, each as an instant and a UTC label."""
        span = last * self.grid.length / SECOND
        if (step := next((step for step in _STEPS if span / step < most), None)) is not None:
            first = -(-self.start // step)
            times = [_EPOCH + timedelta(seconds=(first + k) * step) for k in range(most)]
            label = "%Y-%m-%d" if step >= _DAY else "%m-%d %H:%M" if step >= _MINUTE else "%H:%M:%S"
            labels = [f"{time:%M:%S.%f}"[:-3] if step < 1 else time.strftime(label) for time in times]
        else:
            step = next(step for step in _MONTH_STEPS if span / (step * 30 * _DAY) < most)
            start = _EPOCH + timedelta(seconds=self.start)
            months = (((start.year * 12 + start.month - 1) // step + 1 + k) * step for k in range(most))
            times = [datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC) for month in months if month < 120_000]
            labels = [time.strftime("%Y-%m" if step < 12 else "%Y") for time in times]
        ticks = zip((self.instant_at(time.timestamp()) for time in times), labels, strict=True)
        return [(instant, label) for instant, label in ticks if instant <= last]


@dataclass(frozen=True)
class Coverage:
    """The chart of when each sensor had data. All positions are percentages of the run's length."""

    sensors: list[tuple[str, list[tuple[float, float, str]]]]  # each stretch's start, width and times
    ticks: list[tuple[float, str]]


def coverage(record: RunRecord, most_sensors: int = 200) -> Coverage | None:
    if (axis := CalendarAxis.of(record)) is None or not record.instants:
        return None

    def share(time: str) -> float:
        return round(min(max(100 * axis.instant_at(seconds_of(time)) / record.instants, 0), 100), 2)

    sensors = [
        (sensor.name, [(share(a), round(share(b) - share(a), 2), f"{a} to {b}") for a, b in sensor.had_data or ()])
        for sensor in record.sensors[:most_sensors]
    ]
    return Coverage(
        sensors, [(round(100 * at / record.instants, 2), label) for at, label in axis.ticks(record.instants, 7)]
    )
