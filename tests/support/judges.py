"""What a simulated schedule's records must be, given the sensors' rows."""

import numpy as np
from reference import moments, pooled_lasso
from simulated_sources import COLUMNS, START

from distsparse.report.folder import Folder
from distsparse.sources.time.options import seconds_of

ALPHA = 0.1


class Hang(AssertionError):
    pass


class Restless(AssertionError):
    pass


class WrongRows(AssertionError):
    pass


class WrongResult(AssertionError):
    pass


class Judge:
    def __init__(self, config, parts, seconds, live):
        """``live`` has the Publisher of each sensor that reads one."""
        self.config, self.parts, self.seconds, self.live, self.record = config, parts, seconds, live, None
        self.is_by_arrival = bool(config.run.timing.every) and not config.run.selection.time

    def rows_behind(self, record):
        """X, y and the weights of the rows that the record says its estimate is for. Raises if that cannot be."""
        run, sensors, parts = self.config.run, {sensor.name: sensor for sensor in record.sensors}, []
        for name in record.pooled_sensors:
            (X, y), rows = self.parts[name], sensors[name].rows
            ages = record.instants - 1 - np.arange(len(y)) // run.rows_per_instant
            if self.is_by_arrival:  # When a row came is up to the run, and its weight does not depend on that.
                ages = np.zeros(len(y))
            elif run.timing.every:
                ages = (round(seconds_of(record.time)) if record.instants else 0) - START - 1 - self.seconds[name]
            due = np.count_nonzero(ages >= 0)
            if (kept_until := sensors[name].kept_until) is not None and not self.is_by_arrival:
                due = np.count_nonzero(ages >= record.instants - kept_until)
            # A fusion centre gets a rejoiner's rows late, and a live row may come at any time.
            if rows > due or (rows < due and not run.fusion and name not in self.live):
                raise WrongRows(f"{name} counts {rows} rows at instant {record.instants}, and should count {due}")
            parts.append((X[:rows], y[:rows], run.settings.forgetting ** ages[:rows]))
        X, y, weights = map(np.concatenate, zip(*parts, strict=True))
        if len(y) != record.rows:
            raise WrongRows(f"the run counts {record.rows} rows, and its sensors {len(y)}")
        return X, y, weights

    def judge_progress(self, record):
        """The recorded gap must be the one that those rows give, each counted once."""
        self.record = record
        X, y, weights = self.rows_behind(record)
        if record.gap is None or len(y) < 2:
            return
        G, b, kappa = moments(X, y, weights, centred=True)
        x = record.values[:-1]
        gradient = G @ x - b
        mean_square = kappa + np.vdot(x, gradient - b).real
        feasible = min(1, ALPHA / max(np.abs(gradient).max(), 1e-300))
        dual = feasible * (kappa - np.vdot(b, x).real) - feasible**2 * mean_square / 2
        gap = (mean_square / 2 + ALPHA * np.abs(x).sum() - dual) / (kappa / 2)
        if abs(gap - record.gap) > 1e-9 + 1e-6 * gap:
            raise WrongResult(f"at instant {record.instants} the gap is {gap:.3g}, and {record.gap:.3g} is claimed")

    def judge_caught_up(self, time):
        """In a silence, a sensor that takes part must have learned all its rows, but for those of an open interval."""
        for sensor in self.record.sensors:
            if sensor.status == "running" and sensor.name in self.live:
                due = self.live[sensor.name].rows_by(time)
                if self.config.run.selection.time and due:
                    seconds = self.seconds[sensor.name]
                    due = np.count_nonzero(seconds < seconds[due - 1])
                if sensor.rows < due:
                    raise Hang(f"at {time:.1f} s {sensor.name} has learned {sensor.rows} of {due} rows, and sleeps")

    def judge_result(self, status):
        record, run = Folder(self.config.out).read_record(), self.config.run
        X, y, weights = self.rows_behind(record)
        counted = {sensor.name: sensor.rows for sensor in record.sensors if sensor.status == "finished"}
        if counted != {name: len(self.parts[name][1]) for name in counted} or (status == 3) != bool(record.lost):
            raise WrongRows(f"it ended with status {status}, having lost {record.lost} and counted {counted}")
        for sensor in record.sensors:
            if sensor.name in counted and sensor.name in self.live:
                found = sensor.waiting, sensor.lost_rows, sensor.malformed
                if found != (0, 0, self.live[sensor.name].malformed):
                    raise WrongRows(f"of the rows of {sensor.name}, {found} are waiting, lost and malformed")
        kept = {sensor.name for sensor in record.sensors if sensor.kept_until is not None and run.keep_lost}
        if not run.fusion and set(record.pooled_sensors) - kept != set(counted):
            raise WrongRows(f"{list(counted)} have finished, but the estimate is for {record.pooled_sensors}")
        if run.timing.every and not self.is_by_arrival and len(counted) == len(self.parts):
            first = min(seconds[0] for seconds in self.seconds.values() if len(seconds))
            if seconds_of(record.start) != START + first:
                raise WrongResult(f"the first instant starts at {record.start}, and the first row is of second {first}")
        instants = [int(line.partition(",")[0]) for line in Folder(self.config.out).metrics.read_text().split()[1:]]
        if instants != sorted(set(instants)) or instants[-1:] != [record.instants]:
            raise WrongResult(f"metrics.csv has the instants {instants}")
        if run.polish and run.settings.traits.has_certificate:
            if not (record.certified and record.gap <= 1e-10):
                raise WrongResult(f"the polished result has the gap {record.gap}")
            if not np.iscomplexobj(X) and len(y) > 2 * COLUMNS:
                coef, intercept = pooled_lasso(X, y, ALPHA, weights=weights)
                if not np.allclose(record.values, [*coef, intercept], rtol=0, atol=1e-5):
                    raise WrongResult(f"it ended at {record.values}, and scikit-learn at {coef}, {intercept}")
