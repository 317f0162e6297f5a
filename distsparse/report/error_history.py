"""Each sensor's prediction error over the whole run, for the page, in a space that does not grow.

The run is cut into stretches of ``error_stretch`` instants. When they become too many, neighbours are joined.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from distsparse.report.record import RunRecord, SensorRecord

# Each sensor gets its share of all points, within these limits, since the record is written several times a second.
_ALL_POINTS, _FEWEST_POINTS, _MOST_POINTS = 4096, 16, 128


class ErrorSample(NamedTuple):
    """One sensor's predictions since its sample before."""

    instant: int
    squared_error: float  # the sum over those rows
    rows: int


class ErrorHistory:
    def __init__(self, record: RunRecord) -> None:
        self._record = record
        self._rows: dict[str, int] = {}  # So many rows are in each sensor's last stretch.

    def add(self, sensor: SensorRecord, samples: Iterable[ErrorSample]) -> None:
        record = self._record
        most = min(max(_ALL_POINTS // len(record.sensors), _FEWEST_POINTS), _MOST_POINTS)
        for instant, squared_error, rows in samples:
            if not (rows and instant):
                continue
            while (at := (instant - 1) // record.error_stretch) >= most:
                self._join_neighbours()
            while record.error_stretch > 1 and 8 * (at + 1) < most:  # The run's time has been set far back.
                self._split(most)
                at = (instant - 1) // record.error_stretch
            errors = sensor.errors
            del errors[at + 1 :]  # The run has gone back to a checkpoint.
            errors += [None] * (at + 1 - len(errors))
            earlier = 0 if errors[at] is None else self._rows.get(sensor.name, rows)
            errors[at] = _rounded(((errors[at] or 0) ** 2 * earlier + squared_error) / (earlier + rows))
            self._rows[sensor.name] = earlier + rows

    def _split(self, most: int) -> None:
        self._record.error_stretch //= 2
        for sensor in self._record.sensors:
            sensor.errors = [error for error in sensor.errors for _ in range(2)][:most]

    def _join_neighbours(self) -> None:
        self._record.error_stretch *= 2
        for sensor in self._record.sensors:
            pairs = (sensor.errors[k : k + 2] for k in range(0, len(sensor.errors), 2))
            squares = ([error**2 for error in pair if error is not None] for pair in pairs)
            sensor.errors = [_rounded(sum(known) / len(known)) if known else None for known in squares]


def _rounded(mean_square: float) -> float:
    return float(f"{math.sqrt(mean_square):.6g}")
