"""Whether the model predicts better than no model, and whether one sensor is predicted worse than the rest."""

import math
import statistics
from typing import NamedTuple

from distsparse.report.record import RunRecord, SensorRecord

_FEWEST_ROWS = 20  # of a sensor, to compare its error with the others'
# Times the median of the others' errors. A pooled model takes up 1/N of one sensor's fault, so with few it is less.
_STANDS_OUT, _STANDS_OUT_OF_THREE = 2.0, 1.5


class Comparison(NamedTuple):
    """Root mean square errors over the latest rows of all sensors."""

    rows: int
    model: float
    last_value: float
    mean: float


def comparison(record: RunRecord) -> Comparison | None:
    sensors = [sensor for sensor in record.sensors if sensor.status != "lost" and sensor.scored_rows]
    rows = sum(sensor.scored_rows for sensor in sensors)
    if rows < _FEWEST_ROWS:
        return None

    def pooled(name: str) -> float:
        return math.sqrt(sum(sensor.scored_rows / rows * (getattr(sensor, name) or 0) ** 2 for sensor in sensors))

    return Comparison(rows, *map(pooled, ("prediction_error", "last_value_error", "mean_error")))


def standing_out(record: RunRecord) -> list[tuple[SensorRecord, float]]:
    """Each with the median of the others' errors, the worst first."""
    sensors = [sensor for sensor in record.sensors if sensor.scored_rows >= _FEWEST_ROWS]
    sensors.sort(key=lambda sensor: -(sensor.prediction_error or 0))
    errors, found = [sensor.prediction_error or 0 for sensor in sensors], []
    rounding = 1e-6 * (record.target_deviation or 0)  # on noiseless data, errors differ by chance
    for k, sensor in enumerate(sensors[: len(sensors) // 2]):
        usual = statistics.median(errors[:k] + errors[k + 1 :])
        if errors[k] > max((_STANDS_OUT if len(sensors) > 3 else _STANDS_OUT_OF_THREE) * usual, rounding):
            found.append((sensor, usual))
    return found
