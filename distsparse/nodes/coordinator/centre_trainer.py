"""The fusion centre's trainer carries out its instructions: it solves, checkpoints, and has the results recorded."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from distsparse.base.batch import Batch
from distsparse.jit.threads import BlasThreads
from distsparse.network.protocol import Alone
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.context import Context
from distsparse.nodes.learning.checkpoints import CENTRE, Checkpoints
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.recent_errors import RecentErrors, samples_of
from distsparse.nodes.learning.trainer import Progress, Trainer
from distsparse.nodes.messages import Counts
from distsparse.report.record import Manifest, Reach
from distsparse.sources.position import Position


@dataclass(frozen=True)
class _CentreProgress(Progress):
    positions: dict[str, Position]

    def position_of(self, name: str) -> Position:
        return self.positions.get(name, Position())


class CentreTrainer:
    def __init__(self, restore: events.Restore, context: Context, record: Callable[[events.Recording], None]) -> None:
        def warn(text: str) -> None:
            record(events.Warn(text))

        def on_saved(instants: list[int]) -> None:
            record(events.RecordCheckpoint(max(instants, default=0)))

        self._config, self._record = context.config.run, record
        self._model = Model(self._config, restore.manifest.design, history=restore.manifest.history)
        checkpoints = Checkpoints(context.checkpoint_folder, CENTRE, context.run_id, warn, on_saved)
        self._trainer = Trainer(self._model, checkpoints, _CentreProgress({}), warn, context.clock)
        self._trainer.predictions.open(context.run_id, restore.manifest.sensors)
        # Rows that arrive late get other weights than they would have had. So a run on files goes back to the last
        # checkpoint from before any sensor missed a round. A live source's journal does not reach so far.
        last_whole = max(checkpoints.whole_instants(), default=0)
        on_saved([last_whole])
        self._trainer.restore(None if restore.any_live else last_whole)
        if self._model.is_stale:
            self._model.solve_again(Alone())
        self._has_missed_rows = self._model.instants > last_whole
        self._positions = dict(self._trainer.saved.positions)  # Each sensor's rows are learned this far.
        self._counts = {  # Each sensor has last said this, or the checkpoint says it.
            name: Counts(
                rows=position.rows,
                taken_rows=position.taken,
                skipped=position.skipped + position.set_aside,
                late=position.late,
                spans=position.spans,
            )
            for name, position in self._positions.items()
        }
        self._errors: dict[str, RecentErrors] = defaultdict(lambda: RecentErrors(self._model.design.horizon))
        self._estimate = self._trainer.estimate()

    def carry_out(self, instruction: events.Training) -> events.Trained:
        model, trainer = self._model, self._trainer
        with BlasThreads(self._config.settings.threads):
            match instruction:
                case events.Learn():
                    self._learn(instruction)
                    self._record_progress(instruction.names)
                    trainer.predictions.flush()
                case events.Checkpoint(frees_journals):
                    self._checkpoint(is_needed=frees_journals)
                    if frees_journals:
                        trainer.give_up_older_checkpoint()
                case events.Restore(manifest):
                    self._forget(manifest)
                case events.Forget(manifest, sensors):
                    self._forget(manifest)
                    trainer.report_last(sensors)
                    self._record_progress(manifest.sensors)
                case events.Finish(names, ending, sensors):
                    self._checkpoint()
                    trainer.finish(Alone(), ending, sensors)
                    self._record_progress(names)
        progress = _CentreProgress(dict(self._positions))
        return events.Trained(
            instant=model.instants,
            interval=model.interval,
            estimate=self._estimate,
            positions=progress.positions,
            resumable=trainer.earliest_resumable(progress).positions,
            has_missed_rows=self._has_missed_rows,
            checkpoint_due_at=trainer.next_checkpoint_at if trainer.has_unsaved else math.inf,
        )

    def _learn(self, learn: events.Learn) -> None:
        deliveries = learn.deliveries
        has_newcomer = self._config.open and self._model.instants > 0 and deliveries.keys() - self._positions.keys()
        if (not learn.is_whole or has_newcomer) and not self._has_missed_rows:
            if not has_newcomer:
                self._checkpoint()  # This is the last whole one, for --resume to go back to.
            self._has_missed_rows = True
        self._model.start_by(learn.first)
        trainer, batches = self._trainer, []
        for name, delivery in deliveries.items():
            numbers = self._positions.get(name, Position()).taken + delivery.places
            batches.append(trainer.forgotten.left_out_of(delivery.batch, name, numbers))
        to_predict = {name: one.to_predict for name, one in deliveries.items() if one.to_predict is not None}
        learned = self._trainer.step(Batch.merged(batches), to_predict, Alone(), sensors=len(deliveries))
        errors = Batch.unmerged(batches, learned.errors)
        for (name, delivery), batch, own_errors in zip(deliveries.items(), batches, errors, strict=True):
            self._errors[name].add(own_errors, batch, learned.numbers, delivery.earlier_targets)
            self._record(events.RecordReports([], {name: samples_of(own_errors, batch, learned.numbers)}))
            trainer.forgotten = trainer.forgotten.plus_rows(name, len(delivery.places) - len(batch.targets))
            self._positions[name] = delivery.position
            self._counts[name] = delivery.counts

    def _forget(self, manifest: Manifest) -> None:
        commands = manifest.forgets
        if self._config.checkpoint_every is None:  # A live source's rows are then never read again.
            commands = [
                replace(
                    one, reached={name: Reach(0) if reach.journal else reach for name, reach in one.reached.items()}
                )
                for one in commands
            ]
        if self._trainer.forget(commands, _CentreProgress(self._positions)):
            if self._model.is_stale:  # It has gone back to a checkpoint with other settings.
                self._model.solve_again(Alone())
            self._errors.clear()
            self._checkpoint()
            self._estimate = self._trainer.estimate()

    def _checkpoint(self, is_needed: bool = False) -> None:
        can_go_back = not any(position.bookmark for position in self._positions.values())
        self._trainer.checkpoint(
            _CentreProgress(dict(self._positions)), is_needed, self._has_missed_rows and can_go_back
        )

    def _record_progress(self, names: Sequence[str]) -> None:
        """Record the new estimate. Rows that have reached the centre stay, so all sensors' counts belong to it."""
        model = self._model
        self._estimate = self._trainer.estimate()
        counts = {
            name: replace(
                self._trainer.less_forgotten(name, self._errors[name].added_to(self._counts.get(name, Counts()))),
                means=model.means_of(number),
            )
            for number, name in enumerate(names)
        }
        self._record(events.RecordProgress(model.instants, counts, {"": self._estimate}))
        if reports := self._trainer.reports.take(up_to=model.instants):
            self._record(events.RecordReports([[report] for report in reports]))
