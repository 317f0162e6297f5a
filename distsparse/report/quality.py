"""Whether the model predicts better than no model, and whether one sensor differs from the rest."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from distsparse.report.record import RunRecord, SensorRecord, SolvedRecord

MOST_NAMED = 5  # At most this many of the sensors that stand out are named.
_FEWEST_ROWS = 20  # A sensor needs this many rows before its error is compared with the others'.
# An error stands out at this many times the median of the others'. A pooled model takes up 1/N of one sensor's fault,
# so the factor is lower for few sensors.
_STANDS_OUT, _STANDS_OUT_OF_THREE = 2.0, 1.5
_OTHER_SCALE = 1.7  # Degrees Fahrenheit vary 1.8 times as much as degrees Celsius.
_FAR_OFFSET = 5.0  # An intercept stands out at this many times the others' usual distance from their median.


class PooledErrors(NamedTuple):
    """Root mean square errors over the latest rows of all sensors."""

    rows: int
    model: float
    last_value: float
    mean: float


def comparison(record: RunRecord) -> PooledErrors | None:
    sensors = [sensor for sensor in record.sensors if not sensor.is_away and sensor.scored_rows]
    rows = sum(sensor.scored_rows for sensor in sensors)
    if rows < _FEWEST_ROWS:
        return None

    def pooled(name: str) -> float:
        return math.sqrt(sum(sensor.scored_rows / rows * (getattr(sensor, name) or 0) ** 2 for sensor in sensors))

    return PooledErrors(rows, *map(pooled, ("prediction_error", "last_value_error", "mean_error")))


def standing_out(record: RunRecord) -> list[tuple[SensorRecord, float]]:
    """Return the sensors whose errors stand out, the worst first, each with the median of the others' errors.

    None does while a sensor is known to give wrong values. The model then follows those, at sound sensors' cost.
    """
    if is_spoiled(record):
        return []
    sensors = [sensor for sensor in record.sensors if sensor.scored_rows >= _FEWEST_ROWS and sensor.status != "retired"]
    sensors.sort(key=lambda sensor: -(sensor.prediction_error or 0))
    errors = [sensor.prediction_error or 0 for sensor in sensors]
    found = []
    for k, sensor in enumerate(sensors[: len(sensors) // 2]):
        usual = statistics.median(errors[:k] + errors[k + 1 :])
        if errors[k] > max((_STANDS_OUT if len(sensors) > 3 else _STANDS_OUT_OF_THREE) * usual, _rounding(record)):
            found.append((sensor, usual))
    return found


def far_when_left_out(solved: SolvedRecord) -> list[tuple[str, float]]:
    """Return the sensors whose held-out error stands out after ``solve``, each with the median of the others'."""
    errors = solved.held_out_errors
    worst = sorted(errors, key=errors.__getitem__, reverse=True)[: MOST_NAMED if len(errors) > 2 else 0]
    usual = [(name, statistics.median(error for other, error in errors.items() if other != name)) for name in worst]
    return [(name, median) for name, median in usual if errors[name] > _STANDS_OUT * median]


def is_spoiled(record: RunRecord) -> bool:
    return any(alarm.spoils_model for sensor in record.sensors if not sensor.is_away for alarm in sensor.alarms)


def other_scale(record: RunRecord, sensor: SensorRecord) -> float | None:
    """Return how many times as much as the others' this sensor's target varies, if that is far from once.

    An offset would not change that, so an intercept of its own would not help.
    """
    others = [one.mean_error for one in record.sensors if one is not sensor and one.mean_error and not one.is_away]
    if not others or sensor.mean_error is None:
        return None
    ratio = sensor.mean_error / statistics.median(others)
    return None if 1 / _OTHER_SCALE < ratio < _OTHER_SCALE else ratio


def offsets(record: RunRecord) -> list[tuple[SensorRecord, complex]]:
    """Return the sensors whose own intercepts stand out, each with its offset from the others'.

    Under --sensor-intercepts such an offset no longer shows in the sensor's error.
    """
    sensors = [one for one in record.sensors if one.intercept is not None and one.scored_rows >= _FEWEST_ROWS]
    if not record.has_sensor_intercepts or len(sensors) < 3:
        return []
    intercepts = np.array([sensor.own_intercept for sensor in sensors])
    noise = statistics.median(sensor.prediction_error or 0 for sensor in sensors)
    found = []
    for k, sensor in enumerate(sensors):
        others = np.delete(intercepts, k)
        usual = np.median(others.real) + 1j * np.median(others.imag)
        limit = max(_FAR_OFFSET * np.median(abs(others - usual)), _STANDS_OUT * noise, _rounding(record))
        if abs(intercepts[k] - usual) > limit:
            found.append((sensor, intercepts[k] - usual))
    return sorted(found, key=lambda one: -abs(one[1]))


def _rounding(record: RunRecord) -> float:
    """Return the difference between sensors that rounding alone can cause on noiseless data."""
    return 1e-6 * (record.target_deviation or 0)
