"""The recorder carries out the instructions about results: the run's record, its tables, and the terminal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, RunError, WriteError, printable
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.alarms import AlarmKeeper
from distsparse.nodes.coordinator.backlogs import BacklogWatch
from distsparse.nodes.coordinator.copies import write_copy
from distsparse.nodes.coordinator.doubts import DoubtKeeper
from distsparse.nodes.coordinator.estimate_records import EstimateRecords
from distsparse.nodes.coordinator.frozen import ClockRecords
from distsparse.nodes.coordinator.sensor_records import SensorRecords
from distsparse.report.cures import Cures
from distsparse.report.error_history import ErrorHistory
from distsparse.report.folder import Folder
from distsparse.report.record import Note, Reading, RunRecord
from distsparse.report.tables import Line
from distsparse.report.terminal import Terminal
from distsparse.report.traffic import traffic_advice
from distsparse.report.wording import how_to_resume
from distsparse.sources.time.options import iso

if TYPE_CHECKING:
    from distsparse.report.publisher import Publisher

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
        self._publisher: Publisher | None = None
        self._clocks = ClockRecords(folder, self.warn, clock)
        self._sensors = SensorRecords(config.run, self.warn, clock)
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
                self._sensors.add(manifest, positions)
                self.record.run, self.record.sensors = manifest, list(self._sensors.by_name.values())
                self._folder.update_manifest(manifest)
            case events.RecordArrival(name, join):
                self._sensors.take_arrival(name, join)
                self._alarms.arrived(self._sensors.by_name[name])
            case events.RecordLoss(name):
                self._sensors.set_lost(name, True)
            case events.RecordMembers(names, cut_links, relayed_links):
                self.record.cut_links, self.record.relayed_links = list(cut_links), list(relayed_links)
                for name in self._sensors.by_name:
                    self._sensors.set_lost(name, name not in names)
            case events.RecordProgress():
                self._record_progress(instruction)
                self._advise_on_traffic()
            case events.RecordReports(lines, errors):
                if lines:
                    self._record_lines([self._estimates.line(reports) for reports in lines])
                for name, samples in errors.items():
                    self._errors.add(self._sensors.by_name[name], samples)
            case events.RecordBacklog(name, backlog):
                self._sensors.take_backlog(self._sensors.by_name[name], backlog)
                if not backlog.awaits_verdict and (warning := self._backlogs.warning(name, backlog.metrics)):
                    self.warn(warning)
                self._alarms.take_metrics(self._sensors.by_name[name], backlog.metrics)
            case events.RecordClocks():
                if not self._clocks.take(self.record, instruction):
                    return
            case events.RecordDisk(name, is_up):
                self._sensors.by_name[name].disk_up = is_up
            case events.RecordCopy(name, copy):
                write_copy(self._folder.checkpoints, name, self.record.run.id, copy)
            case events.RecordCheckpoint(instant):
                self._record_checkpoint(instant)
            case events.RecordDoubts(name, doubts):
                self._doubts.take(self._sensors.by_name[name], doubts)
                self._alarms.take_symptoms(self._sensors.by_name[name], doubts)
        self._has_changed = True

    def warn(self, text: str) -> None:
        self.carry_out(events.Warn(text))

    def connect(self) -> None:
        """Connect to the broker of --publish before the run begins, so that a refusal costs nothing."""
        if self._config.publish is not None:
            from distsparse.report.publisher import Publisher

            self._publisher = Publisher(self._config.publish, self._config.run.mqtt_ca, self.warn)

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
            self._sensors.retire(name)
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
        self._sensors.age_backlogs()
        self._has_changed = False
        self._terminal.show_progress(self.record, self._sensors.instants_left)
        started = self._clock.now()
        self._folder.write_record(self.record)
        now = self._clock.now()
        self._next_write_at = now + min(max(_PAUSE_A_WRITE * (now - started), _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def close(self, finished: bool, failure: Exception | None) -> int:
        """Write the last files. Return the exit status, or raise."""
        if self._is_planned:
            self._estimates.close()
        if self._publisher is not None:
            self._publisher.close()
        if not self._folder.is_open:
            raise failure or RunError("interrupted before the run began")
        record = self.record
        self._warn_of_doubts(is_last=True)
        self._sound_alarms()
        self._sensors.age_backlogs()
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
        self._sensors.add(plan.manifest, plan.positions)
        self.record = record = RunRecord(
            format=plan.manifest.format,
            has_checkpoints=run.checkpoint_every is not None,
            solver=run.settings.solver if run.settings.tuning is None else "tuned",
            transport=self._transport,
            target=design.target,
            features=design.features,
            sensors=list(self._sensors.by_name.values()),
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
        self._backlogs = BacklogWatch(run, record, self._clock)
        self._errors = ErrorHistory(record)
        self._estimates = EstimateRecords(record, self._sensors.by_name, self._config)
        record.set_estimate(np.zeros(design.n_features + 1))
        if self._resumes:
            self._folder.carry_over(record)
        for text in list(self._terminal.warnings):  # These came while the sensors gathered.
            record.add_note(text)
        if run.fusion:
            for name in self._sensors.by_name:
                self._sensors.restart_traffic(name)
        self._started = self._clock.now() - record.seconds
        self._is_planned = True

        if run.fusion or self._config.truth is not None:  # only then does the coordinator run compiled code
            from distsparse.jit.compiler import call_before_compiling, compiling_notice

            call_before_compiling(lambda: self._terminal.inform(compiling_notice()))
        self._estimates.open_truth()

    def _record_progress(self, progress: events.RecordProgress) -> None:
        for name, counts in progress.counts.items():
            self._sensors.take_counts(name, counts)
        self._estimates.take(progress)
        self.record.seconds = round(self._clock.now() - self._started, 3)

    def _record_checkpoint(self, instant: int) -> None:
        record = self.record
        record.checkpoint_instant = instant
        if instant and record.first_checkpoint is None:
            record.first_checkpoint = record.time if record.run.timing.every else iso(self._clock.stamp())

    def _record_lines(self, lines: Sequence[Line]) -> None:
        self._folder.add_lines(lines)
        if self._publisher is not None:
            for metrics, values, _, time in lines:
                self._publisher.publish(self.record.features, values, metrics.instant, time[0] if time else None)

    def _warn_of_doubts(self, is_last: bool = False) -> None:
        for text in self._doubts.update(is_last):
            self.warn(text)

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
        if self._has_advised or not self._sensors.spans_machines:
            return
        run = self._config.run
        if text := traffic_advice(self.record, run.settings, run.fusion, run.rows_per_instant):
            self._has_advised = True
            self._terminal.inform(text)
