"""What a learning sensor and the fusion centre both do with their model: learn rounds, checkpoint, and finish."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from distsparse.base.batch import Batch
from distsparse.base.clock import Clock
from distsparse.network.protocol import Network
from distsparse.nodes.config import POLISHED_GAP
from distsparse.nodes.learning.checkpoints import Checkpoints
from distsparse.nodes.learning.estimate import estimate_of
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.model_warnings import ModelWarnings
from distsparse.nodes.learning.reports import Reports
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Ending, Estimate
from distsparse.solvers.learner import NO_BLOCKS, Blocks, Polishable
from distsparse.solvers.refit import Refit

Progress = TypeVar("Progress")  # It says how far the sources were read, and a checkpoint holds it beside the model.


class Trainer(Generic[Progress]):
    def __init__(
        self, model: Model, checkpoints: Checkpoints, start: Progress, warn: Callable[[str], None], clock: Clock
    ) -> None:
        """``start`` is the progress of a model that has learned nothing."""
        self.model, self._checkpoints = model, checkpoints
        self._warn, self._clock = warn, clock
        self._warnings = ModelWarnings(model.design, warn)
        self.reports = Reports()
        # The model has rows of an instant whose sweeps were skipped or cut short, so its gap is for other rows.
        self.is_partial = False
        self.saved = self._saved_before = start  # These are in the newest checkpoint, and in the one before.
        self._saved_at = clock.now()
        self._refit: Refit | None = None  # It belongs to the present estimate.

    def restore(self, instant: int | None) -> bool:
        """Load the checkpoint of this instant, or for None the newest. Return whether there was one."""
        if (progress := self._checkpoints.restore(self.model, instant, type(self.saved))) is None:
            return False
        self.saved = self._saved_before = progress
        self.is_partial = self._checkpoints.restored_partial
        return True

    def step(self, batch: Batch, network: Network, sensors: int, blocks: Blocks = NO_BLOCKS) -> RoundResults:
        """Learn a round, to which ``sensors`` gave rows. If the network raises, the finished instants are reported."""
        model = self.model
        self._begin(batch)
        learned = model.new_round(batch)
        try:
            model.learn(learned, network, blocks)
        finally:
            self.reports.add_round(model, learned, sensors)
        self.is_partial = False
        self._warnings.check(model.learner, learned.instants_before, ended=False)
        self._warnings.check_for_leap(learned, model.config, model.origin)
        return learned

    def absorb(self, batch: Batch) -> None:
        """Take in the rows of instants that the other sensors have already solved."""
        self._begin(batch)
        self.model.absorb(batch)

    def realign(self, network: Network, donor: int, any_is_partial: bool) -> None:
        """Give the sensors of a new view the estimate of rank ``donor``, and a gap for their own rows."""
        self._refit = None
        with self._solving_again():
            self.model.realign(network, donor, any_is_partial)

    def finish(self, network: Network, ending: Ending, sensors: int) -> None:
        """Polish if the streams have ended, refit if that is wanted, and make the last report."""
        model, config = self.model, self.model.config
        if ending == "finished":
            self._warnings.check(model.learner, model.instants, ended=True)
            if config.polish or config.settings.tuning is not None:
                self._polish(network)
        if config.refit and model.instants:
            self._refit = model.refit(network)
        self.report_last(sensors)

    def report_last(self, sensors: int) -> None:
        if self.model.instants:
            self.reports.add_last(self.model.instants, self.model.own_rows, self.estimate(), sensors)

    def estimate(self) -> Estimate:
        return estimate_of(self.model, self._refit)

    @property
    def has_unsaved(self) -> bool:
        return not self._checkpoints.has(self.model)

    @property
    def next_checkpoint_at(self) -> float:
        """When the next periodic checkpoint is due, provided that there is something to save by then."""
        every = self.model.config.checkpoint_every
        return math.inf if every is None else self._saved_at + every

    def checkpoint(self, progress: Progress, is_needed: bool = False, has_missed_rows: bool = False) -> None:
        """Write a checkpoint if the model has changed, or if ``is_needed`` because skipped rows moved the progress."""
        self._saved_at = self._clock.now()
        if self.model.config.checkpoint_every is not None and (self.has_unsaved or is_needed):
            self._checkpoints.save(self.model, progress, self.is_partial or has_missed_rows)
            self._saved_before, self.saved = self.saved, progress

    def earliest_resumable(self, present: Progress) -> Progress:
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
        if (gap := self.model.learner.gap) > POLISHED_GAP:
            self._warn(f"polishing stopped making progress at a gap of {gap:.1e}; try --standardize")

    def _begin(self, batch: Batch) -> None:
        if batch.is_complex:
            self.model.make_complex()
        self.is_partial = True
        self._refit = None

    @contextlib.contextmanager
    def _solving_again(self) -> Iterator[None]:
        """Count as partial meanwhile: a fault can leave the new count of rows beside the old gap."""
        was_partial = self.is_partial
        self.is_partial = True
        yield
        self.is_partial = was_partial
