"""The sensors' estimates as the run's record and its tables show them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from distsparse.base.arrays import Values
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.messages import Copy, Estimate, Means, Report
from distsparse.report.record import RunRecord, SensorRecord, TunedRecord
from distsparse.report.tables import Line, Metrics
from distsparse.sources.time.grid import end_of
from distsparse.sources.time.options import iso

if TYPE_CHECKING:
    from distsparse.sources.truth import Truth


class EstimateRecords:
    def __init__(self, record: RunRecord, sensors: Mapping[str, SensorRecord], config: CoordinatorConfig) -> None:
        """Fill in this ``record``. Its ``sensors`` may become more in an open run."""
        self._record, self._sensors, self._config = record, sensors, config
        self._means: dict[str, Means] = {}  # Under --sensor-intercepts, each sensor has last sent these.
        self._truth: Truth | None = None

    def open_truth(self) -> None:
        """Open the file of --truth, if there is one."""
        if self._config.truth is not None:
            from distsparse.sources import truth

            self._truth = truth.Truth(self._config.truth, self._record.run.design.features)

    def close(self) -> None:
        if self._truth is not None:
            self._truth.close()

    def take(self, progress: events.RecordProgress) -> None:
        """Record a new estimate, once the sensors' counts for it are in the record."""
        record, first = self._record, next(iter(progress.estimates.values()))
        self._means.update({name: one.means for name, one in progress.counts.items() if one.means is not None})
        for name, copy in progress.kept.items():
            self._take_copy(name, copy, progress.instant, first.origin)
        record.pooled_sensors = [name for name in self._sensors if name in progress.counts or name in progress.kept]
        record.rows = sum(self._sensors[name].rows for name in record.pooled_sensors)

        estimates = np.array([estimate.values.unchecked() for estimate in progress.estimates.values()])
        record.set_estimate(self._with_intercept(estimates.mean(axis=0)))
        record.set_fit(first.explained, None if first.deviations is None else first.deviations.unchecked().real)
        self._take_further_models(first)
        record.disagreement = self._disagreement(estimates)
        if self._config.run.settings.traits.neighbours_only:
            for name, values in zip(progress.estimates, estimates, strict=True):
                self._sensors[name].set_estimate(values)

        record.instants, record.sweeps = progress.instant, first.sweeps
        earlier_time = record.time
        record.start, record.time = (self._end_of(first.origin, instant) for instant in (0, progress.instant))
        record.frozen &= record.time == earlier_time
        record.gap, record.objective = (first.gap, first.objective) if progress.instant else (None, None)
        record.converged = first.converged and progress.instant > 0
        record.gap_is_bound, record.certified = first.gap_is_bound, record.converged and first.gap_is_bound
        record.effective_rows = first.effective_rows
        record.regret, record.path_length = first.regret, first.path_length

    def line(self, reports: Sequence[Report]) -> Line:
        """Return one instant's metrics and coefficients. Its time and traffic are those at the end of its round."""
        record, instant = self._record, reports[0].instant
        reported = [report.estimate for report in reports if report.estimate is not None]
        first, values, disagreement = reported[0], reported[0].values.unchecked(), None
        if self._config.run.settings.traits.neighbours_only:
            estimates = np.array([estimate.values.unchecked() for estimate in reported])
            values, disagreement = estimates.mean(axis=0), self._disagreement(estimates)
        if predicted := sum(report.predicted for report in reports):
            record.prediction_error = math.sqrt(sum(report.squared_error for report in reports) / predicted)
        if self._truth is not None:
            truth = self._truth.at(instant)
            record.truth_error = _length(values[:-1] - truth) / (_length(truth) or 1.0)
        metrics = Metrics(
            instant=instant,
            seconds=record.seconds,
            rows=sum(report.rows for report in reports) if first.rows is None else first.rows,
            sensors=next(report.sensors for report in reports if report.estimate is not None),
            objective=first.objective,
            gap=first.gap,
            nonzeros=int(np.count_nonzero(values[:-1])),
            sweeps=first.sweeps,
            prediction_error=record.prediction_error,
            truth_error=record.truth_error,
            disagreement=disagreement,
            regret=first.regret,
            path_length=first.path_length,
            bytes_sent=sum(sensor.bytes_sent for sensor in record.sensors),
        )
        time = self._end_of(first.origin, instant)
        tuned = () if first.tuned is None else (first.tuned.forgetting, first.tuned.outliers, first.tuned.coverage)
        return Line(metrics, self._with_intercept(values), tuned, [] if time is None else [time])

    def _take_copy(self, name: str, copy: Copy, instant: int, origin: int | None) -> None:
        """Record that a copy stands in for a lost sensor at this instant. ``origin`` is the interval of instant 1."""
        kept_until = copy.instant + (0 if copy.origin is None or origin is None else copy.origin - origin)
        self._sensors[name].rows, self._sensors[name].kept_until = copy.rows, kept_until
        if copy.means is not None:
            times = np.array([kept_until, instant]) + (0 if origin is None else origin - 1)
            ageing = float(self._record.run.history.ageing(self._config.run.settings.forgetting, *times))
            self._means[name] = Means(copy.means, ageing * copy.weight)

    def _take_further_models(self, estimate: Estimate) -> None:
        record, tuned, tuning = self._record, estimate.tuned, self._config.run.settings.tuning
        if estimate.refit is not None:
            record.set_refit(self._with_intercept(estimate.refit.values.unchecked()), estimate.refit.explained)
        if tuned is not None and tuned.mixture is not None and tuning is not None:
            record.tuned = TunedRecord(
                tuned.forgetting, tuned.outliers, tuned.coverage, tuning.coverage, tuned.half_width
            )
            record.tuned.set_estimate(tuned.mixture.unchecked())
        for name, intercept in self._intercepts(record.values).items():
            self._sensors[name].set_intercept(intercept)

    def _intercepts(self, values: Values) -> dict[str, complex]:
        """Return each sensor's intercept for the coefficients in ``values``, whose own intercept is not used."""
        vectors = {name: means.values.unchecked() for name, means in self._means.items()}
        return {name: (mean[-1] - mean[:-1] @ values[:-1]).item() for name, mean in vectors.items()}

    def _with_intercept(self, values: Values) -> Values:
        """Give ``values`` the mean of the pooled sensors' intercepts, by the weight of their rows, if any is known."""
        pooled = self._record.pooled_sensors or ()
        own = {name: value for name, value in self._intercepts(values).items() if name in pooled}
        if not own:
            return values
        weights = [self._means[name].weight for name in own]
        return np.append(values[:-1], np.average(list(own.values()), weights=weights if any(weights) else None))

    def _disagreement(self, estimates: Values) -> float | None:
        """Return the furthest that a sensor's coefficients are from the mean of all, where each has its own."""
        if not self._config.run.settings.traits.neighbours_only:
            return None
        return max(_length(offset[:-1]) for offset in estimates - estimates.mean(axis=0))

    def _end_of(self, origin: int | None, instant: int) -> str | None:
        stamp = end_of(self._config.run.timing, origin, instant)
        return None if stamp is None else iso(stamp)


def _length(vector: Values) -> float:
    return math.hypot(*np.abs(vector))  # unlike NumPy's norm, it does not overflow for a diverged estimate
