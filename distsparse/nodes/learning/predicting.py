"""--predictions: each round's rows are predicted by the estimates that the round went through, and written out.

This only looks on. The learner gets the same batches with and without it, and never a row that lacks its target.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Values, interval
from distsparse.base.batch import Batch
from distsparse.base.errors import InputError, RunError, WriteError
from distsparse.network.mqtt import Topic
from distsparse.network.protocol import Network
from distsparse.nodes.config import Destination
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.report.predictions.files import Files, RunFacts
from distsparse.report.predictions.lines import Lines, Outlet, value_names
from distsparse.report.predictions.topics import Topics
from distsparse.settings import Settings
from distsparse.solvers.estimates import Estimates
from distsparse.solvers.sensor_means import Centred, SensorMeans
from distsparse.sources.predictable import Predictable

_MOST_HELD_BYTES = 50_000_000
_UNSTAMPED: Indices = np.zeros(0, np.int64)


class Predictions:
    """The predictions of the rows that one process learns: a sensor's own, or at a fusion centre all sensors'."""

    def __init__(self, model: Model, warn: Callable[[str], None]) -> None:
        """Start without an outlet. Without --predictions it stays so, and no method does anything."""
        self._model, self._warn = model, warn
        self._destination: Destination | None = None
        self._outlet: Outlet | None = None
        self._borrowed: Estimates | None = None  # These are the others' estimates, for catching up with them.
        self._has_failed = False  # ``flush`` has raised, so the run is stopping.

    def open(self, run: str, sensors: Sequence[str]) -> None:
        """Follow the model's present flags, for the run with this id. Raise if these sensors' lines cannot go there."""
        if (destination := self._model.config.predictions) != self._destination:
            self.close()
            if destination is not None:
                self._outlet = _outlet_for(destination, self._model, run, self._warn)
            self._destination = destination
        if self._outlet is not None:
            for sensor in sensors:
                self._outlet.open(sensor)

    def finish(self) -> None:
        """Give a broker some more time for the last lines, and warn of those that it has not got."""
        if self._outlet is not None:
            self._outlet.finish()

    def close(self) -> None:
        if self._outlet is not None:
            self._outlet.close()
        self._outlet = self._destination = None

    def borrow(self, network: Network, donor: int) -> None:
        """Take the estimates of rank ``donor`` for the rows that are caught up. All sensors call this together.

        A sensor that has been away has only its checkpoint's estimate, or none at all.
        """
        if self._outlet is None:
            return
        own = self._model.learner.estimates()
        # The sensors have yet to agree on whether the model is complex.
        theirs = own._replace(coef=own.coef + 0j, intercept=own.intercept + 0j).as_donor_has(network, donor)
        if not (theirs.coef.imag.any() or theirs.intercept.imag.any()):
            theirs = theirs._replace(coef=theirs.coef.real, intercept=theirs.intercept.real)
        self._borrowed = theirs

    def of_round(self, learned: RoundResults, rows: Mapping[str, Predictable]) -> AbstractContextManager[None]:
        """Predict each sensor's rows of the instants that the model learns meanwhile, even if the network raises."""
        return self._predicting(learned, rows, self._model.learner.estimates()) if rows else nullcontext()

    def of_missed_round(self, batch: Batch, rows: Mapping[str, Predictable]) -> AbstractContextManager[None]:
        """Predict the rows of the instants that the model absorbs meanwhile, with the borrowed estimates."""
        if not rows or self._borrowed is None:
            return nullcontext()
        return self._predicting(self._model.new_round(batch), rows, self._borrowed)

    def flush(self) -> None:
        """Raise InputError or WriteError unless all lines so far have been passed on. The run is to stop for that."""
        try:
            self.try_flush()
        except (InputError, WriteError):
            self._has_failed = True
            raise

    def try_flush(self) -> None:
        """Do as ``flush`` does, for a caller that goes on after a WriteError. The lines wait for the next attempt.

        Raise RunError if too many wait. Their rows are read again when the process is started anew.
        """
        try:
            if self._outlet is not None:
                self._outlet.flush()
        except WriteError as error:
            if self._outlet is not None and self._outlet.held_bytes > _MOST_HELD_BYTES:
                raise RunError(
                    f"{error}, and no more predictions can wait; mend that, and start this sensor again"
                ) from None
            raise

    def sync(self) -> bool:
        """Make the lines so far outlast this process. If that fails, raise, or return False if ``flush`` has raised.

        A checkpoint must wait for this, since the rows before it are never predicted again.
        """
        if self._outlet is None:
            return True
        try:
            self._outlet.sync()
        except (InputError, WriteError):
            if self._has_failed:
                return False
            raise
        return True

    @contextmanager
    def _predicting(self, learned: RoundResults, rows: Mapping[str, Predictable], before: Estimates) -> Iterator[None]:
        model, outlet = self._model, self._outlet
        assert outlet is not None
        taken, means = model.taken, model.means
        try:
            yield
        finally:
            if instants := model.taken - taken:
                path = _path_through(learned, instants, before, means, model.learner.settings)
                for sensor, own in rows.items():
                    if count := int(np.searchsorted(own.instants, instants)):
                        outlet.add(sensor, path.lines(own.take(np.arange(count))))
                # The caller has yet to note that the rows are learned. So a failure is left for ``flush`` to raise.
                with suppress(InputError, WriteError):
                    outlet.flush()


class _Path(NamedTuple):
    """The estimates before and during a round."""

    numbers: Indices  # These are the numbers by which ``estimates`` knows the round's instants.
    estimates: Estimates
    centred: Centred | None  # Under --sensor-intercepts, this has each sensor's means.
    settings: Settings

    def lines(self, rows: Predictable) -> Lines:
        now = self.numbers[rows.instants]
        then = now - self.settings.horizon
        prediction = self._predict(rows.features, then, rows.owner)
        columns = [prediction, rows.targets, rows.targets - prediction]
        if self.settings.tuning is not None:
            columns += interval(prediction, self.estimates.half_width[self.estimates.positions(then)])
        if rows.ahead.shape[1]:
            columns.append(self._predict(rows.ahead, now, rows.owner))
        return Lines(rows.numbers, rows.stamps, np.column_stack(columns), rows.taken_before, rows.journal)

    def _predict(self, features: Values, numbers: Indices, owner: int) -> Values:
        with np.errstate(over="ignore", invalid="ignore"):  # A diverging solver is warned of elsewhere.
            if self.centred is None:
                return self.estimates.predict(features, numbers)
            return self.centred.predict(self.estimates, features, numbers, np.full(len(numbers), owner))


def _path_through(
    learned: RoundResults, instants: int, before: Estimates, means: SensorMeans | None, settings: Settings
) -> _Path:
    """Return the path through a round's first instants, from the estimates and the means before it."""
    batch, start = learned.batch.between(0, instants), learned.instants_before
    centred = means and means.centred(batch, start, settings.forgetting, settings.horizon)
    if settings.horizon == 1:
        # Late rows are learned in an instant that repeats the last one's number. They must be predicted by the estimate
        # from just before it, so the instants are told apart by their places in the round.
        batch, start = batch._replace(stamps=_UNSTAMPED), 0
        before = before._replace(numbers=np.zeros(1, np.int64))
        centred = centred and centred._replace(given=centred.given._replace(stamps=_UNSTAMPED), before=0)
    return _Path(batch.numbers(start), before.through(batch, learned.results), centred, settings)


def _outlet_for(destination: Destination, model: Model, run: str, warn: Callable[[str], None]) -> Outlet:
    config, design = model.config, model.design
    names = value_names(config.settings.tuning is not None, design.horizon > 0)
    if isinstance(place := destination.place, Topic):
        return Topics(place, config.mqtt_ca, names, warn)
    facts = RunFacts(run, names, destination.overwrites, bool(design.time), config.timing.average)
    return Files(Path(os.fsdecode(place)), facts, warn)
