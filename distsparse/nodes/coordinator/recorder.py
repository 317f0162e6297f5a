"""The recorder carries out the instructions about results: the run's record, its tables, and the terminal."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from distsparse.base.arrays import Reals, Values
from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, RunError, WriteError, printable
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.alarms import AlarmKeeper
from distsparse.nodes.coordinator.backlogs import BacklogWatch
from distsparse.nodes.coordinator.copies import write_copy
from distsparse.nodes.coordinator.doubts import DoubtKeeper
from distsparse.nodes.coordinator.frozen import ClockRecords
from distsparse.nodes.coordinator.intercepts import Intercepts
from distsparse.nodes.messages import Backlog, Counts, Estimate, Join, Means, Report
from distsparse.report.cures import Cures
from distsparse.report.error_history import ErrorHistory
from distsparse.report.folder import Folder
from distsparse.report.record import Manifest, Note, Reading, RunRecord, SensorRecord, TunedRecord
from distsparse.report.sensor_metrics import copy_metrics
from distsparse.report.tables import Line, Metrics
from distsparse.report.terminal import Terminal
from distsparse.report.traffic import traffic_advice
from distsparse.report.wording import how_to_resume
from distsparse.sources.time.grid import Grid, end_of, grid_of
from distsparse.sources.time.options import iso

if TYPE_CHECKING:
    from distsparse.report.publisher import Publisher
    from distsparse.sources.truth import Truth

FINISHED_WITHOUT_SOME = 3  # an exit status
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.2, 1.0  # seconds between writes of the record
_PAUSE_A_WRITE = 20  # Within those limits, writing takes a twentieth of the time.


class Recorder:
    record: RunRecord  # It exists once the run is planned.

    def __init__(
        self, config: CoordinatorConfig, folder: Folder, terminal: Terminal, clock: Clock, transport: str, resumes: bool
    ) -> None:
        self._config, self._folder, self._terminal, self._clock = config, folder, terminal, clock
        self._transport, self._resumes = transport, resumes
        self._is_planned = self._has_advised = False
        self._truth: Truth | None = None
        self._publisher: Publisher | None = None
        self._backlogs = BacklogWatch(config.run, clock)
        self._clocks = ClockRecords(folder, lambda text: self.carry_out(events.Warn(text)), clock)
        self._intercepts = Intercepts()
        self._sensors: dict[str, SensorRecord] = {}
        self._instants_left: dict[str, int | None] = {}
        self._joins: dict[str, Join] = {}  # Each sensor's latest process has joined with this.
        self._earlier_traffic: dict[str, tuple[int, int]] = {}  # These are earlier processes' bytes and collectives.
        self._oldest_arrivals: dict[str, float] = {}  # The oldest row that waits at each live source came then.
        self._latest_backlogs: dict[str, Backlog] = {}
        self._has_changed = False  # The record differs from estimate.json.
        self._next_write_at = 0.0

    def carry_out(self, instruction: events.Recording) -> None:
        match instruction:
            case events.Inform(text):
                self._terminal.inform(text)
                return
            case events.Warn(text):
                if self._terminal.warn(text) and self._is_planned:
                    self.record.add_note(text)
                else:
                    return
            case events.RecordPlan():
                self._start_record(instruction)
            case events.RecordNewSensor(manifest, positions):
                self._add_sensors(manifest, positions)
                self.record.run, self.record.sensors = manifest, list(self._sensors.values())
                self._folder.update_manifest(manifest)
            case events.RecordArrival(name, join):
                self._record_arrival(name, join)
            case events.RecordLoss(name):
                self._set_lost(name, True)
            case events.RecordMembers(names, cut_links, relayed_links):
                self.record.cut_links, self.record.relayed_links = list(cut_links), list(relayed_links)
                for name in self._sensors:
                    self._set_lost(name, name not in names)
            case events.RecordProgress():
                self._record_progress(instruction)
                self._advise_on_traffic()
            case events.RecordReports(lines, errors):
                if lines:
                    self._record_lines([self._line(reports) for reports in lines])
                for name, samples in errors.items():
                    self._errors.add(self._sensors[name], samples)
            case events.RecordBacklog(name, backlog):
                self._record_backlog(self._sensors[name], backlog)
            case events.RecordClocks():
                if not self._clocks.take(self.record, instruction):
                    return
            case events.RecordDisk(name, is_up):
                self._sensors[name].disk_up = is_up
            case events.RecordCopy(name, copy):
                write_copy(self._folder.checkpoints, name, self.record.run.id, copy)
            case events.RecordCheckpoint(instant):
                self._record_checkpoint(instant)
            case events.RecordDoubts(name, doubts):
                self._doubts.take(self._sensors[name], doubts)
                self._alarms.take_symptoms(self._sensors[name], doubts)
        self._has_changed = True

    def connect(self) -> None:
        """Connect to the broker of --publish before the run begins, so that a refusal costs nothing."""
        if self._config.publish is not None:
            from distsparse.report.publisher import Publisher

            self._publisher = Publisher(
                self._config.publish, self._config.run.mqtt_ca, lambda text: self.carry_out(events.Warn(text))
            )

    def wants_clocks_read(self) -> bool:
        """Return whether the run's time has gone so far that it may be frozen."""
        return self._is_planned and self._clocks.wants_reading(self.record)

    def count_received(self, size: int) -> None:
        if self._is_planned:
            self.record.coordinator_bytes += size

    def open(self) -> None:
        self.show_commands()
        self._folder.open(self.record, self._config.overwrite)

    def show_commands(self) -> None:
        """Bring the record into line with the manifest's commands, and announce those that are new to it."""
        record = self.record
        for command in record.run.commands:
            change = Note(command.instant, command.text)
            alike = [other for other in record.run.commands if Note(other.instant, other.text) == change]
            if record.changes.count(change) < len(alike):
                record.changes = [*record.changes, change]
                self._alarms.take_forget(command)
                self._terminal.announce(f"at instant {command.instant:,}, {command.text}")
        for name in record.run.retired:
            self._sensors[name].status = "retired"
            self._instants_left.pop(name, None)
        self._has_changed = True

    def write_if_due(self) -> None:
        """Show and write the record if it has changed, but not so often that this could hold anything up."""
        if self._publisher is not None:
            self._publisher.flush()
        if not self._folder.is_open or self._clock.now() < self._next_write_at:
            return
        if not (self._has_changed or self._doubts.has_warnings_waiting or self._alarms.due_at <= self._clock.now()):
            return
        self._warn_of_doubts()
        self._sound_alarms()
        self._age_backlogs()
        self._has_changed = False
        left = [count for count in self._instants_left.values() if count is not None]
        is_known = len(left) == len(self._instants_left)  # A live source cannot tell.
        self._terminal.show_progress(self.record, max(left, default=0) if is_known else None)
        started = self._clock.now()
        self._folder.write_record(self.record)
        now = self._clock.now()
        self._next_write_at = now + min(max(_PAUSE_A_WRITE * (now - started), _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def close(self, finished: bool, failure: Exception | None) -> int:
        """Write the last files. Return the exit status, or raise."""
        if self._truth is not None:
            self._truth.close()
        if self._publisher is not None:
            self._publisher.close()
        if not self._folder.is_open:
            raise failure or RunError("interrupted before the run began")
        record = self.record
        self._warn_of_doubts(is_last=True)
        self._sound_alarms()
        self._age_backlogs()
        if finished and failure is None and not record.rows and record.run.commands:
            failure = InputError("no row is left after retire or forget; add rows to a source, and go on with --resume")
        elif finished and failure is None and not record.rows:
            failure = InputError("no row has a number in every column in use; leave out those that are mostly missing")
        record.finished = finished and failure is None
        record.state = "finished" if record.finished else "failed" if failure else "interrupted"
        record.error = printable(str(failure)) if failure else None
        for sensor in record.sensors:
            if record.finished and sensor.status == "running":
                sensor.status = "finished"
                sensor.alarms = [alarm for alarm in sensor.alarms if alarm.columns]  # All sources end in the end.
        try:
            self._folder.write_record(record)
            from distsparse.report.page import write_page

            write_page(self._folder)
        except WriteError as error:
            failure = failure or error
        if failure is not None:
            raise failure
        self._terminal.show_result(record, self._folder.path)
        if not record.finished:
            raise RunError(f"interrupted at instant {record.instants:,}; {how_to_resume(record)}")
        return FINISHED_WITHOUT_SOME if record.lost else 0

    def _start_record(self, plan: events.RecordPlan) -> None:
        run, design = self._config.run, plan.manifest.design
        self._add_sensors(plan.manifest, plan.positions)
        self.record = record = RunRecord(
            format=plan.manifest.format,
            has_checkpoints=run.checkpoint_every is not None,
            solver=run.settings.solver if run.settings.tuning is None else "tuned",
            transport=self._transport,
            target=design.target,
            features=design.features,
            sensors=list(self._sensors.values()),
            missing=list(run.text.missing),
            ranges=list(run.text.ranges),
            reading=Reading(
                run.text.delimiter,
                run.text.decimal,
                run.text.encoding,
                run.text.header,
                plan.selection.ignore,
                run.text.skip_damaged,
            ),
            run=plan.manifest,
        )
        cures = Cures(plan.selection, record, self._folder.path)
        self._doubts = DoubtKeeper(record, cures, self._clock)
        self._alarms = AlarmKeeper(record, cures, run.timeout, self._clock)
        self._errors = ErrorHistory(record)
        record.set_estimate(np.zeros(design.n_features + 1))
        if self._resumes:
            self._folder.carry_over(record)
        for text in list(self._terminal.warnings):  # These came while the sensors gathered.
            record.add_note(text)
        if run.fusion:
            for name in self._sensors:
                self._restart_traffic(name)
        self._started = self._clock.now() - record.seconds
        self._is_planned = True

        if run.fusion or self._config.truth is not None:  # only then does the coordinator run compiled code
            from distsparse.jit.compiler import call_before_compiling, compiling_notice

            call_before_compiling(lambda: self._terminal.inform(compiling_notice()))
        if self._config.truth is not None:
            from distsparse.sources import truth

            self._truth = truth.Truth(self._config.truth, design.features)

    def _add_sensors(self, manifest: Manifest, positions: Reals | None) -> None:
        for number, name in enumerate(manifest.sensors):
            sensor = self._sensors.setdefault(name, SensorRecord(name))
            if positions is not None:
                sensor.position = positions[number].tolist()

    def _record_arrival(self, name: str, join: Join) -> None:
        self._sensors[name].host, self._sensors[name].pid = join.host, join.pid
        self._sensors[name].disk_up = True
        self._alarms.arrived(self._sensors[name])
        earlier = self._joins.get(name)
        if self._config.run.fusion and (earlier is None or earlier.incarnation != join.incarnation):
            self._restart_traffic(name)
        self._joins[name] = join

    def _restart_traffic(self, name: str) -> None:
        """Keep the traffic so far. Under fusion a sensor has no checkpoint, so a new process counts from zero."""
        self._earlier_traffic[name] = (self._sensors[name].bytes_sent, self._sensors[name].collectives)

    def _set_lost(self, name: str, lost: bool) -> None:
        if self._sensors[name].status != "retired":
            self._sensors[name].status = "lost" if lost else "running"
        if lost:
            self._instants_left.pop(name, None)

    def _record_counts(self, name: str, counts: Counts) -> None:
        sensor = self._sensors[name]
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
        if counts.means is not None:
            self._intercepts.means[name] = counts.means
        if self._config.run.timing.every:
            sensor.had_data = _as_times(counts.spans, grid_of(self._config.run.timing))
        if not sensor.is_away:
            self._instants_left[name] = counts.instants_left

    def _record_backlog(self, sensor: SensorRecord, backlog: Backlog) -> None:
        metrics = backlog.metrics
        if sensor.journal and sensor.journal != backlog.journal:  # The sensor cannot know what it had before.
            learned = sensor.complete_rows
            lost = max(learned - backlog.restored, 0) + sensor.waiting
            sensor.lost_with_journals = max(sensor.lost_rows + lost - metrics.lost_rows, 0)
            if lost:
                loss = f"{sensor.name} has come back without its journal, so at least {lost:,} of its rows are lost"
                self.carry_out(events.Warn(loss))
        sensor.journal = backlog.journal
        self._latest_backlogs[sensor.name] = backlog
        sensor.skipped = max(sensor.skipped - sensor.malformed, backlog.skipped) + metrics.malformed
        sensor.late = max(sensor.late, backlog.late)
        lost_rows, repeats = metrics.lost_rows + sensor.lost_with_journals, sensor.repeats + metrics.repeats
        copy_metrics(replace(metrics, lost_rows=lost_rows, repeats=repeats), sensor)
        self._alarms.take_metrics(sensor, metrics)
        self._oldest_arrivals[sensor.name] = self._clock.now() - (metrics.seconds_behind or 0)
        if not backlog.awaits_verdict and (text := self._backlogs.warning(sensor.name, metrics)):
            self.carry_out(events.Warn(text))

    def _record_checkpoint(self, instant: int) -> None:
        record = self.record
        record.checkpoint_instant = instant
        if instant and record.first_checkpoint is None:
            record.first_checkpoint = record.time if record.run.timing.every else iso(self._clock.stamp())

    def _age_backlogs(self) -> None:
        """Bring the ages of the waiting rows up to date, since a sensor tells them only after a change."""
        for name, arrival in self._oldest_arrivals.items():
            if (sensor := self._sensors[name]).waiting and not sensor.is_away:
                sensor.seconds_behind = round(self._clock.now() - arrival, 2)

    def _record_lines(self, lines: Sequence[Line]) -> None:
        self._folder.add_lines(lines)
        if self._publisher is not None:
            for metrics, values, _, time in lines:
                self._publisher.publish(self.record.features, values, metrics.instant, time[0] if time else None)

    def _record_progress(self, progress: events.RecordProgress) -> None:
        record, first = self.record, next(iter(progress.estimates.values()))
        for name, counts in progress.counts.items():
            self._record_counts(name, counts)
        for name, copy in progress.kept.items():
            shift = 0 if copy.origin is None or first.origin is None else copy.origin - first.origin
            self._sensors[name].rows, self._sensors[name].kept_until = copy.rows, copy.instant + shift
            if copy.means is not None:
                times = np.array([copy.instant + shift, progress.instant]) + (
                    0 if first.origin is None else first.origin - 1
                )
                ageing = float(record.run.history.ageing(self._config.run.settings.forgetting, *times))
                self._intercepts.means[name] = Means(copy.means, ageing * copy.weight)
        record.pooled_sensors = [name for name in self._sensors if name in progress.counts or name in progress.kept]
        record.rows = sum(self._sensors[name].rows for name in record.pooled_sensors)

        estimates = np.array([estimate.values.unchecked() for estimate in progress.estimates.values()])
        record.set_estimate(self._with_intercept(estimates.mean(axis=0)))
        record.set_fit(first.explained, None if first.deviations is None else first.deviations.unchecked().real)
        self._record_further_models(first)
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
        record.seconds = round(self._clock.now() - self._started, 3)

    def _record_further_models(self, estimate: Estimate) -> None:
        record, tuned, tuning = self.record, estimate.tuned, self._config.run.settings.tuning
        if estimate.refit is not None:
            record.set_refit(self._with_intercept(estimate.refit.values.unchecked()), estimate.refit.explained)
        if tuned is not None and tuned.mixture is not None and tuning is not None:
            record.tuned = TunedRecord(
                tuned.forgetting, tuned.outliers, tuned.coverage, tuning.coverage, tuned.half_width
            )
            record.tuned.set_estimate(tuned.mixture.unchecked())
        for name, intercept in self._intercepts.by_sensor(record.values).items():
            self._sensors[name].set_intercept(intercept)

    def _with_intercept(self, values: Values) -> Values:
        return self._intercepts.completed(values, self.record.pooled_sensors or [])

    def _warn_of_doubts(self, is_last: bool = False) -> None:
        for text in self._doubts.update(is_last):
            self.carry_out(events.Warn(text))

    def _sound_alarms(self) -> None:
        """Warn of the alarms that have begun, and withdraw the warnings of those that are over."""
        for alarm, ending in self._alarms.update():
            if ending is None:
                self._terminal.announce(f"warning: {alarm.text}")
                self.record.add_note(alarm.text)
                continue
            self.record.notes = [note for note in self.record.notes if note.text != alarm.text]
            if ending:
                self._terminal.announce(f"over: {ending}")
                self.record.add_note(f"over: {ending}")

    def _advise_on_traffic(self) -> None:
        """Name a way that sends far less, once. Traffic costs nothing while all sensors are on one host."""
        if self._has_advised or len({join.machine for join in self._joins.values()}) < 2:
            return
        run = self._config.run
        if text := traffic_advice(self.record, run.settings, run.fusion, run.rows_per_instant):
            self._has_advised = True
            self._terminal.inform(text)

    def _disagreement(self, estimates: Values) -> float | None:
        """Return the furthest that a sensor's coefficients are from the mean of all, where each has its own."""
        if not self._config.run.settings.traits.neighbours_only:
            return None
        return max(_length(offset[:-1]) for offset in estimates - estimates.mean(axis=0))

    def _line(self, reports: Sequence[Report]) -> Line:
        """Return one instant's metrics and coefficients. Its time and traffic are those at the end of its round."""
        record, instant = self.record, reports[0].instant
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

    def _end_of(self, origin: int | None, instant: int) -> str | None:
        stamp = end_of(self._config.run.timing, origin, instant)
        return None if stamp is None else iso(stamp)


def _as_times(spans: Sequence[tuple[int, int]], grid: Grid) -> list[tuple[str, str]]:
    return [(iso(grid.start(first)), iso(grid.start(end))) for first, end in spans]


def _length(vector: Values) -> float:
    return math.hypot(*np.abs(vector))  # unlike NumPy's norm, it does not overflow for a diverged estimate
