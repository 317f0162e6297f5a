"""What a learning sensor and the fusion centre both do with their model: learn rounds, checkpoint, and finish."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import msgspec

from distsparse.base.batch import Batch
from distsparse.base.clock import Clock
from distsparse.base.errors import listed
from distsparse.network.protocol import Network
from distsparse.nodes.config import POLISHED_GAP
from distsparse.nodes.learning.checkpoints import Checkpoints, Stored
from distsparse.nodes.learning.estimate import estimate_of
from distsparse.nodes.learning.forgetting import Forgotten
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.model_warnings import ModelWarnings
from distsparse.nodes.learning.predicting import Predictions
from distsparse.nodes.learning.reports import Reports
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Counts, Ending, Estimate
from distsparse.report.record import Command
from distsparse.solvers.archive import DamagedError
from distsparse.solvers.learner import NO_BLOCKS, Blocks, Polishable
from distsparse.solvers.refit import Refit
from distsparse.sources.position import Position
from distsparse.sources.predictable import Predictable
from distsparse.sources.time.grid import end_of
from distsparse.sources.time.options import iso


@dataclass(frozen=True, kw_only=True)
class Progress(ABC):
    """What a checkpoint holds beside the model. The names are stored."""

    forgotten: Forgotten = field(default_factory=Forgotten)

    @abstractmethod
    def position_of(self, name: str) -> Position:
        """Return how far this sensor's source was read."""


_Progress = TypeVar("_Progress", bound=Progress)


class Trainer(Generic[_Progress]):
    def __init__(
        self, model: Model, checkpoints: Checkpoints, start: _Progress, warn: Callable[[str], None], clock: Clock
    ) -> None:
        """Take over a new model. ``start`` is the progress before anything is learned."""
        self.model, self._checkpoints = model, checkpoints
        self._warn, self._clock = warn, clock
        self._warnings = ModelWarnings(model.design, warn)
        self.reports = Reports()
        self.predictions = Predictions(model, warn)
        # The model has rows of an instant whose sweeps were skipped or cut short, so its gap is for other rows.
        self.is_partial = False
        self.saved = self._saved_before = start  # These are in the newest checkpoint, and in the one before.
        self._saved_at = clock.now()
        self._last_row_at = clock.stamp()  # The model has taken no row after this time of day.
        self.forgotten = Forgotten()
        self._has_forgotten_since_saving = False  # Checkpoints on disk may hold forgotten rows.
        self._refit: Refit | None = None  # It belongs to the present estimate.

    def restore(self, instant: int | None) -> bool:
        """Load the checkpoint of this instant, or for None the newest. Return whether there was one."""
        if (progress := self._checkpoints.restore(self.model, instant, type(self.saved))) is None:
            return False
        self.saved = self._saved_before = progress
        self.forgotten = progress.forgotten
        self._last_row_at = self._checkpoints.restored_time
        self.is_partial = self._checkpoints.restored_partial
        return True

    def step(
        self,
        batch: Batch,
        to_predict: Mapping[str, Predictable],
        network: Network,
        sensors: int,
        blocks: Blocks = NO_BLOCKS,
    ) -> RoundResults:
        """Learn a round, to which ``sensors`` gave rows. If the network raises, the finished instants are reported.

        ``to_predict`` has each sensor's rows for --predictions, and is empty without that.
        """
        model = self.model
        self._begin(batch)
        learned, stagnations = model.new_round(batch), model.learner.stagnations
        try:
            with self.predictions.of_round(learned, to_predict):
                model.learn(learned, network, blocks)
        finally:
            self.reports.add_round(model, learned, sensors)
        self.is_partial = False
        self._warnings.check(model.learner, learned.instants_before, ended=False)
        self._warnings.check_sweeps(model.learner, stagnations)
        self._warnings.check_for_leap(learned, model.config, model.origin)
        return learned

    def absorb(self, batch: Batch, to_predict: Mapping[str, Predictable]) -> None:
        """Take in the rows of instants that the other sensors have already solved."""
        self._begin(batch)
        with self.predictions.of_missed_round(batch, to_predict):
            self.model.absorb(batch)

    def realign(self, network: Network, donor: int, any_is_partial: bool) -> None:
        """Give the sensors of a new view the estimate of rank ``donor``, and a gap for their own rows."""
        self._refit = None
        with self._solving_again():
            self.model.realign(network, donor, any_is_partial)

    def forget(self, commands: Sequence[Command], present: _Progress) -> bool:
        """Carry out those of the commands that are new to this model, and return whether there were any.

        Each has only the sensors whose rows this model holds.
        """
        new = commands[self.forgotten.commands :]
        for command in new:
            self._forget(command, present)
        return bool(new)

    def _forget(self, command: Command, present: _Progress) -> None:
        kept = self._go_back(command, present)
        then = None if kept is None else self._progress_in(kept)
        spans = {}
        for name, reach in command.reached.items():
            now, before = present.position_of(name), then.position_of(name) if then else Position()
            # The run may have had rows that this model, being from a checkpoint, has yet to read again.
            spans[name] = (before.taken, max(now.taken, reach.rows))
            if before.taken < now.taken:
                rows_then = before.rows - (then.forgotten.rows.get(name, 0) if then else 0)
                rows_now = now.rows - self.forgotten.rows.get(name, 0)
                self.forgotten = self.forgotten.plus_rows(name, rows_now - rows_then)
        self.forgotten = self.forgotten.after(spans, then.forgotten if then else Forgotten())
        self._has_forgotten_since_saving = True
        if command.since is not None:
            back_to = f"back to {iso(kept.time)}" if kept else "all, for want of a checkpoint from before"
            self._warn(f"the rows of {listed(list(spans))} since {iso(command.since)} are forgotten: {back_to}")

    def _go_back(self, command: Command, present: _Progress) -> Stored | None:
        """Give the model only the rows of the last sound checkpoint from before the command's time, and return that."""

        def taken_in(progress: _Progress) -> int:
            return sum(progress.position_of(name).taken for name in command.reached)

        usable = []
        if (since := command.since) is not None:
            stored = self._checkpoints.stored(self.model.config.timing)
            usable = [one for one in stored if one.time <= since and not self._has_forgotten_rows(one)]
        for kept in sorted(usable, key=lambda one: (taken_in(self._progress_in(one)), one.time), reverse=True):
            if taken_in(self._progress_in(kept)) >= taken_in(present) and not command.rewinds:  # It has no later row.
                return kept
            try:
                self._replace_model(kept, command.rewinds)
            except DamagedError as error:
                self._warn(f"{error}; going back to an earlier checkpoint")
            else:
                return kept
        self._replace_model(None, command.rewinds)
        return None

    def _replace_model(self, kept: Stored | None, rewinds: bool) -> None:
        self.model.go_back(kept and kept.path, rewinds)
        self.is_partial = not self.model.config.fusion  # A centre has solved again by now.
        self._last_row_at = kept.time if kept else self._last_row_at
        self._refit = None

    def _progress_in(self, stored: Stored) -> _Progress:
        return msgspec.convert(stored.owner, type(self.saved))

    def _has_forgotten_rows(self, stored: Stored) -> bool:
        then = self._progress_in(stored)
        rows = {name: then.position_of(name).taken for name in self.forgotten.spans}
        return any(
            self.forgotten.among(name, count) > then.forgotten.among(name, count) for name, count in rows.items()
        )

    def finish(self, network: Network, ending: Ending, sensors: int) -> None:
        """Polish if the streams have ended, refit if that is wanted, and make the last report."""
        model, config = self.model, self.model.config
        if ending == "finished":
            self._warnings.check(model.learner, model.instants, ended=True)
            if config.polish or config.settings.tuning is not None:
                self._polish(network)
        if config.refit and model.instants:
            self._refit = model.refit(network)
        self.predictions.finish()
        self.report_last(sensors)

    def report_last(self, sensors: int) -> None:
        if self.model.instants:
            self.reports.add_last(self.model.instants, self.model.own_rows, self.estimate(), sensors)

    def less_forgotten(self, name: str, counts: Counts) -> Counts:
        """Return a sensor's counts with its complete rows split into those that count and those that are forgotten."""
        forgotten = self.forgotten.rows.get(name, 0)
        return msgspec.structs.replace(counts, rows=counts.rows - forgotten, forgotten_rows=forgotten)

    def estimate(self) -> Estimate:
        return estimate_of(self.model, self._refit)

    @property
    def has_unsaved(self) -> bool:
        return not self._checkpoints.has(self.model) or self._has_forgotten_since_saving

    @property
    def time(self) -> int:
        """The time that all rows so far are from before: by their stamps under --every, and else by the clock."""
        end = end_of(self.model.config.timing, self.model.origin, self.model.instants)
        return self._last_row_at if end is None else end

    @property
    def next_checkpoint_at(self) -> float:
        """When the next periodic checkpoint is due, provided that there is something to save by then."""
        every = self.model.config.checkpoint_every
        return math.inf if every is None else self._saved_at + every

    def checkpoint(self, progress: _Progress, is_needed: bool = False, has_missed_rows: bool = False) -> None:
        """Write a checkpoint if the model has changed, or if ``is_needed`` because skipped rows moved the progress."""
        self._saved_at = self._clock.now()
        if not self.predictions.sync():
            return
        if self.model.config.checkpoint_every is not None and (self.has_unsaved or is_needed):
            progress = replace(progress, forgotten=self.forgotten)
            is_void = self._has_forgotten_rows if self._has_forgotten_since_saving else None
            self._checkpoints.save(self.model, progress, self.is_partial or has_missed_rows, self.time, is_void)
            self._saved_before, self.saved = self.saved, progress
        self._has_forgotten_since_saving = False

    def earliest_resumable(self, present: _Progress) -> _Progress:
        """Return how far a restart may go back, and so from where a journal must be kept.

        That is the checkpoint before the newest, which stands in if the newest is damaged.
        """
        return present if self.model.config.checkpoint_every is None else self._saved_before

    def give_up_older_checkpoint(self) -> None:
        """Let journals be trimmed up to the newest checkpoint."""
        self._saved_before = self.saved

    def _polish(self, network: Network) -> None:
        if isinstance(learner := self.model.learner, Polishable):
            with self._solving_again():
                learner.polish(POLISHED_GAP, network)
        self._warnings.check_polished(self.model.learner, POLISHED_GAP)

    def _begin(self, batch: Batch) -> None:
        if batch.is_complex:
            self.model.make_complex()
        if len(batch.targets):
            self._last_row_at = self._clock.stamp()
        self.is_partial = True
        self._refit = None

    @contextlib.contextmanager
    def _solving_again(self) -> Iterator[None]:
        """Count as partial meanwhile: a fault can leave the new count of rows beside the old gap."""
        was_partial = self.is_partial
        self.is_partial = True
        yield
        self.is_partial = was_partial
