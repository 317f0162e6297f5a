"""What a simulated schedule's records must be, given the sensors' rows."""

import numpy as np
from reference import moments, pooled_lasso
from simulated_sources import COLUMNS, START

from distsparse.report.folder import Folder
from distsparse.sources.time.options import seconds_of

ALPHA = 0.1


class Hang(AssertionError):
    pass


class Intruder(AssertionError):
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
        self.claimed = {}  # Each sensor says that it has forgotten these spans of its rows.
        self.counted = []  # These are the time at which a trainer's round began, a sensor, and its taken rows after it.
        self._copies = {}  # These stand in for absent sensors.
        self._history = []  # These are the time and each sensor's taken rows, for each record so far.
        self._unwanted = {}  # Once the command has taken effect, none of these rows of each sensor may count.

    def expect_forgetting(self, record, name, since):
        taken = {sensor.name: sensor.taken_rows for sensor in record.sensors}
        for one in self.parts if name is None else [name]:
            self._unwanted[one] = np.arange(self._rows_before(one, since), taken.get(one, 0))

    def _rows_before(self, name, since):
        """Return the most rows that the sensor can have had by then."""
        if since is None:
            return 0
        if self.config.run.timing.every:
            return np.count_nonzero(START + self.seconds[name] < since / 1e6)
        # The coordinator hears of a round after it has ended, and not at all if a fault comes between.
        counts = [(time, taken[name]) for time, taken in self._history if name in taken]
        before = [count for time, count in counts if START + time <= since / 1e6]
        later = sorted({count for _, count in counts if count > max(before, default=0)})
        heard = later[1] if len(later) > 1 else len(self.seconds[name])
        # A frozen coordinator hears of many rounds late, so rows also date from when their trainer got them.
        return max(
            [heard, *(count for time, one, count in self.counted if one == name and START + time <= since / 1e6)]
        )

    def _numbers_behind(self, sensor, record):
        """Return the numbers of the sensor's rows that count, and how many it has taken."""
        name, copy = sensor.name, self._copies.get(sensor.name)
        taken = sensor.rows + sensor.forgotten_rows if copy is None else copy.rows + copy.forgotten_rows
        spans = self.claimed.get(name, ()) if taken > sensor.rows else ()
        numbers = np.setdiff1d(np.arange(taken), [number for span in spans for number in range(*span)])
        if len(numbers) != sensor.rows or len(spans) > (name in self._unwanted):
            raise WrongRows(f"{name} counts {sensor.rows} of {taken} rows, and has forgotten {spans}")
        if record.run.forgets and len(back := np.intersect1d(numbers, self._unwanted.get(name, []))):
            raise WrongRows(f"the forgotten rows {back} of {name} count at instant {record.instants}")
        return numbers, taken

    def rows_behind(self, record):
        """X, y and the weights of the rows that the record says its estimate is for. Raises if that cannot be."""
        run, sensors, parts = self.config.run, {sensor.name: sensor for sensor in record.sensors}, []
        for name in record.pooled_sensors:
            (X, y), (numbers, rows) = self.parts[name], self._numbers_behind(sensors[name], record)
            if name in record.run.retired and not (run.fusion or run.keep_lost):
                raise WrongRows(f"{name} is retired, and its rows count")
            ages = record.instants - 1 - np.arange(len(y)) // run.rows_per_instant
            if self.is_by_arrival:  # When a row came is up to the run, and its weight does not depend on that.
                ages = np.zeros(len(y))
            elif run.timing.every:
                ages = (round(seconds_of(record.time)) if record.instants else 0) - START - 1 - self.seconds[name]
            due = np.count_nonzero(ages >= 0)
            if (kept_until := sensors[name].kept_until) is not None and not self.is_by_arrival:
                due = np.count_nonzero(ages >= record.instants - kept_until)
            # A fusion centre gets a rejoiner's rows late, and a live row may come at any time.
            # A forget that has set the run's time back leaves the rows that it took out beyond the present instant.
            counted = numbers.max(initial=-1) + 1 if any(one.rewinds for one in record.run.commands) else rows
            if counted > due or (rows < due and not run.fusion and name not in self.live):
                raise WrongRows(f"{name} counts {rows} rows at instant {record.instants}, and should count {due}")
            parts.append((X[numbers], y[numbers], run.settings.forgetting ** ages[numbers]))
        X, y, weights = map(np.concatenate, zip(*parts, strict=True))
        if len(y) != record.rows:
            raise WrongRows(f"the run counts {record.rows} rows, and its sensors {len(y)}")
        return X, y, weights

    def judge_progress(self, record, copies, time):
        """The recorded gap must be the one that those rows give, each counted once."""
        self.record, self._copies = record, copies
        self._history.append((time, {sensor.name: sensor.taken_rows for sensor in record.sensors}))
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
                if sensor.taken_rows < due:
                    raise Hang(f"at {time:.1f} s {sensor.name} has taken {sensor.taken_rows} of {due} rows, and sleeps")

    def judge_result(self, status):
        record, run = Folder(self.config.out).read_record(), self.config.run
        X, y, weights = self.rows_behind(record)
        counted = {one.name: one.rows + one.forgotten_rows for one in record.sensors if one.status == "finished"}
        if counted != {name: len(self.parts[name][1]) for name in counted} or (status == 3) != bool(record.lost):
            raise WrongRows(f"it ended with status {status}, having lost {record.lost} and counted {counted}")
        for sensor in record.sensors:
            if sensor.name in counted and sensor.name in self.live:
                found = sensor.waiting, sensor.lost_rows, sensor.malformed
                if found != (0, 0, self.live[sensor.name].malformed):
                    raise WrongRows(f"of the rows of {sensor.name}, {found} are waiting, lost and malformed")
        if len(record.changes) != len(record.run.commands) or set(record.run.retired) & {*record.lost, *counted}:
            raise WrongResult(f"it has the changes {record.changes} for the commands {record.run.commands}")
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
