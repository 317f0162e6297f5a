"""The interfaces through which an estimator or a sensor uses a solver.

Every learner is a ``Learner``. The pooled learner and O-DISTA's are also ``NetworkLearner``s, and the pooled
and the tuned learner are ``Polishable``.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Indices, Reals, Snapshot, Values
from distsparse.base.batch import Batch
from distsparse.base.errors import InputError
from distsparse.network.protocol import Network
from distsparse.settings import Settings
from distsparse.solvers.estimates import Estimates
from distsparse.solvers.memory import check_memory
from distsparse.solvers.results import Results

# A mean squared residual this many times the target's variance can only come from a step that is too long.
DIVERGED = 1e60


@dataclass(frozen=True)
class Trace:
    """The results of ``OnlineLasso.track``.

    Attributes
    ----------
    coef : array of shape (n_instants, n_features)
        The coefficients after each instant.
    intercept : array of shape (n_instants,)
        The constant after each instant.
    gap : array of shape (n_instants,)
        The duality gap after each instant, as in ``OnlineLasso.gap_``.
    sweeps : array of shape (n_instants,)
        The sweeps that each instant took.
    prediction : array of shape (n_samples,)
        Each row's prediction, by the estimate of ``horizon`` instants before the row's own.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import OnlineLasso
    >>> X = np.random.default_rng(0).normal(size=(500, 20))
    >>> trace = OnlineLasso(alpha=0.1).track(X, 2 * X[:, 3] - X[:, 7], rows_per_instant=5)
    >>> trace.coef.shape, trace.prediction.shape
    ((100, 20), (500,))
    >>> np.flatnonzero(trace.coef[-1])
    array([3, 7])
    """

    coef: Values
    intercept: Values
    gap: Reals
    sweeps: Indices
    prediction: Values


@dataclass(frozen=True)
class Fit:
    """How the estimate fits the pooled rows. Without an intercept, deviations are taken about zero."""

    deviations: Reals  # the standard deviation of each column, then of the target
    explained: float  # the share of the target's variance that the estimate accounts for


class Blocks(NamedTuple):
    """How a call may group instants into blocks that share their sums. All sensors must give the same values."""

    longest: int  # this may not exceed ``NetworkLearner.longest_block``
    # The call stops after the block that reaches this many of the batch's instants. None learns them all. With
    # ``longest`` − 1 more instants in the batch, no block is cut short by where a call happens to end.
    at_least: int | None = None


NO_BLOCKS = Blocks(longest=1)


class TimeLimit(NamedTuple):
    """How long a call may take, and the clock to measure that by. Among sensors, the shortest limit holds."""

    seconds: float
    now: Callable[[], float] = time.perf_counter


NO_TIME_LIMIT = TimeLimit(math.inf)


class Diagnostics:
    """The figures and warnings that tell how well a learner is doing.

    Callers read all of them from every learner. Each default here means that the learner does not measure it.
    """

    settings: Settings
    divergences = 0  # counts how often the estimate diverged and was reset to zero

    @property
    def sweeps(self) -> int:
        """Return how many sweeps all instants have taken."""
        return 0

    @property
    def gap(self) -> float:
        """Return the duality gap, as a share of the objective at zero."""
        return np.nan

    @property
    def gap_is_bound(self) -> bool:
        """Return whether ``gap`` bounds the objective's excess, as opposed to only measuring the gradient."""
        return False

    @property
    def objective(self) -> float:
        return np.nan

    @property
    def converged(self) -> bool:
        return False

    @property
    def stagnations(self) -> int:
        """Return how many instants ended above their tolerance because sweeps no longer helped."""
        return 0

    @property
    def effective_rows(self) -> float:
        """Return (Σ w)² / Σ w² over the weights of all sensors' rows."""
        return np.nan

    @property
    def fit(self) -> Fit | None:
        """Return how the estimate fits the rows. It is also None while the target has not varied."""
        return None

    def too_few_rows_warning(self, ended: bool) -> str | None:
        """Return a warning if alpha "auto" has too few rows to keep a column, and more rows will not change that."""
        return None

    def short_memory_warning(self, in_run: bool) -> str | None:
        """Return a warning if a tuned learner would probably gain from a shorter memory.

        Its cure is in flags if ``in_run``, and otherwise in Python.
        """
        return None

    @property
    def stagnation_warning(self) -> str:
        return f"sweeps stopped making progress above tol={self.settings.tol:g}; raise tol or standardize"

    @property
    def divergence_warning(self) -> str:
        return f"the estimate diverged and was reset to zero; lower step={self.settings.step}, or leave it unset"


class Learner(Diagnostics, ABC):
    """An object that learns a linear model from batches of rows, and whose state can be saved and restored.

    Sensors call the methods that take a network together, and with the same number of instants. If the network
    raises in the middle of a call, ``taken`` has grown by exactly the instants whose rows have been learned.

    A row of instant t is predicted by the estimate that held after instant t − ``settings.horizon``. To predict other
    rows, such as those without a target, get the estimates that held before and during a batch:

        before = learner.estimates()
        results = learner.results_for(batch, keep_estimates=True)
        learner.learn(batch, network, results)
        estimates = before.through(batch, results)

    Let ``numbers`` give each such row's instant, which is none before ``before.numbers[-1]`` + 1. Then
    ``estimates.predict(features, numbers - horizon)`` predicts them as the learner would, and
    ``estimates.predict(features, numbers)`` uses the estimate that is current after each row's instant. Under tuning,
    ``estimates.half_width[estimates.positions(numbers - horizon)]`` gives their intervals.
    """

    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> None:
        self.settings = settings
        self.n_features, self.dtype = n_features, np.dtype(dtype)
        self.alone = alone
        settings.check_width(n_features)
        check_memory(settings, n_features, self.dtype.itemsize, alone)

    @abstractmethod
    def load_code(self) -> None:
        """Load the compiled code now, which the first time on a machine takes a while."""

    @abstractmethod
    def learn(self, batch: Batch, network: Network, results: Results | None = None, blocks: Blocks = NO_BLOCKS) -> None:
        """Learn the batch's instants, each within ``max_sweeps`` and ``time_budget``.

        ``results`` is filled as the instants finish, so it is of use also if the network raises.
        """

    @abstractmethod
    def solve(self, batch: Batch, network: Network) -> None:
        """Learn a batch of one instant, and solve it fully, whatever ``max_sweeps`` and ``time_budget`` are.

        Its rows count as known from the start, so its estimate predicts the next instants whatever the horizon is.
        """

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Return views of the state, which are valid until the next call that learns."""

    @abstractmethod
    def restore(self, saved: Snapshot) -> None:
        """Fill a new learner from a snapshot, or raise MismatchError. A complex learner also takes a real one's."""

    @abstractmethod
    def renumber(self, shift: int) -> None:
        """Add ``shift`` to the number of every instant, as if that many more had come before the first."""

    @abstractmethod
    def estimates(self) -> Estimates:
        """Return the earlier estimates that later rows may still be predicted by, and last the present one."""

    @property
    @abstractmethod
    def coef(self) -> Values: ...

    @property
    @abstractmethod
    def intercept(self) -> float | complex: ...

    @property
    @abstractmethod
    def instants(self) -> int:
        """Return the number of the last instant. The first instant has the number 1."""

    @property
    @abstractmethod
    def taken(self) -> int:
        """Return how many instants this object has taken from batches.

        Unlike ``instants``, this count never leaps over empty intervals, and it is not stored.
        """

    @property
    @abstractmethod
    def own_rows(self) -> int:
        """Return how many rows this sensor has learned."""

    def count_rows(self, network: Network) -> int:
        """Return how many rows all sensors have learned."""
        rows = np.array([self.own_rows], float)
        network.sum(rows)
        return int(rows[0])

    def configure(self, settings: Settings) -> None:
        """Use these settings from the next instant on."""
        self.settings = settings

    def solve_again(self, network: Network, limit: TimeLimit = NO_TIME_LIMIT) -> bool:
        """Solve fully on the rows so far, without starting an instant. A tuned learner cannot.

        Return False if it gave up before that. Only O-DISTA does, since its sweeps may run into the tens of thousands.
        """
        raise NotImplementedError

    def results_for(self, batch: Batch, keep_path: bool = True, keep_estimates: bool = False) -> Results:
        """Allocate the arrays that ``learn`` fills for this batch.

        ``keep_path`` asks for each instant's ``coef``, and ``keep_estimates`` for all that ``Estimates.through`` reads.
        """
        return Results.for_batch(batch, self.n_features, self.dtype, keep_path or keep_estimates)

    def check_can_continue(self, settings: Settings) -> None:
        """Refuse changes that the state so far cannot follow."""
        for name in ("fit_intercept", "horizon"):
            if getattr(settings, name) != getattr(self.settings, name):
                raise InputError(f"{name} cannot change once rows are learned; call fit to start over")
        if settings.tuning != self.settings.tuning:
            raise InputError(
                "memories, robust and coverage cannot change once rows are learned; call fit to start over"
            )
        settings.check_width(self.n_features)
        if settings.traits.neighbours_only != self.settings.traits.neighbours_only:
            raise InputError('the solver cannot change to or from "dista" once rows are learned; call fit')

    def as_complex(self) -> Self:
        """Return a new learner that goes on from this one's state in complex numbers."""
        self.settings.check_complex()
        learner = type(self)(self.settings, self.n_features, complex, self.alone)
        learner.restore(self.snapshot())
        return learner

    def _scalar(self, value: complex) -> float | complex:
        return complex(value) if self.dtype.kind == "c" else float(value.real)


class NetworkLearner(Learner):
    """A learner that can be one sensor among several: it can catch up with the others, and go on after a fault."""

    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> None:
        super().__init__(settings, n_features, dtype, alone)
        # With a horizon above 1, these are the estimates of the last instants. ``estimates`` adds the present one.
        self.past = Estimates.none(n_features, self.dtype)

    def learn(self, batch: Batch, network: Network, results: Results | None = None, blocks: Blocks = NO_BLOCKS) -> None:
        if self.settings.horizon == 1:
            self._learn(batch, network, results or self.results_for(batch, keep_path=False), blocks)
            return
        results = results or self.results_for(batch)
        if not len(results.coef):
            results = results._replace(coef=np.empty((batch.instants, self.n_features), self.dtype))
        before, horizon = self.estimates(), self.settings.horizon
        try:
            self._learn(batch, network, results, blocks)
        finally:  # The solvers predict one instant ahead, so the finished instants' rows are predicted again.
            estimates = before.through(batch, results)
            numbers = batch.row_numbers(int(before.numbers[-1]))[: batch.bounds[results.finished[0]]]
            results.prediction[: len(numbers)] = estimates.predict(batch.features[: len(numbers)], numbers - horizon)
            self.past = estimates.since(self.instants - horizon)

    def absorb(self, batch: Batch) -> None:
        """Add the batch's instants to the moments without sweeping, and without any collective."""
        if self.settings.horizon > 1:
            self.past = self.estimates().since(self.instants - self.settings.horizon)
        self._absorb(batch)

    def solve(self, batch: Batch, network: Network) -> None:
        self.past = Estimates.none(self.n_features, self.dtype)
        self._solve(batch, network)

    def renumber(self, shift: int) -> None:
        self.past = self.past._replace(numbers=self.past.numbers + shift)
        self._renumber(shift)

    def snapshot(self) -> Snapshot:
        return {**self._snapshot(), **(self.past.snapshot() if self.settings.horizon > 1 else {})}

    def restore(self, saved: Snapshot) -> None:
        self._restore(saved)
        if self.settings.horizon > 1:
            self.past = Estimates.restored(saved, self.n_features, self.dtype)

    def estimates(self) -> Estimates:
        return self.past.followed_by(Estimates.one(self.instants, self.coef, self.intercept))

    # A subclass does its own part of the public method of the same name in each of these. They ignore the horizon.

    @abstractmethod
    def _learn(self, batch: Batch, network: Network, results: Results, blocks: Blocks) -> None: ...

    @abstractmethod
    def _absorb(self, batch: Batch) -> None: ...

    @abstractmethod
    def _solve(self, batch: Batch, network: Network) -> None: ...

    @abstractmethod
    def _renumber(self, shift: int) -> None: ...

    @abstractmethod
    def _snapshot(self) -> Snapshot: ...

    @abstractmethod
    def _restore(self, saved: Snapshot) -> None: ...

    @abstractmethod
    def realign(self, network: Network, donor: int, skipped_sweeps: bool) -> None:
        """After a change of membership, make the sensors agree again on the state that they must hold alike.

        If they share one estimate, all take that of rank ``donor``, and get a gap for the rows that they now have.
        ``skipped_sweeps`` says that some sensor has rows of an instant that it did not finish.
        """

    def longest_block(self, rows_per_instant: int) -> int:
        """Return the most instants that may share a sum."""
        return 1

    def track(self, batch: Batch, network: Network, rows_per_instant: int = 1) -> Trace:
        """Learn the batch in the longest blocks allowed, and return the estimate after each instant."""
        results = self.results_for(batch)
        self.learn(batch, network, results, Blocks(self.longest_block(rows_per_instant)))
        return Trace(results.coef, results.intercept, results.gap, results.sweeps, results.prediction)

    def as_shared(self) -> Self:
        """Return a new learner that goes on from this one's state in a network of any size."""
        learner = type(self)(self.settings, self.n_features, self.dtype, False)
        saved = self.snapshot()
        # A learner that is alone may keep the gradient exact only for the columns in use, so it is computed anew.
        learner.restore({**saved, "moments.moves_left": np.zeros(1, np.int64)})
        return learner


class Polishable(ABC):
    """A learner that can still improve its estimate when the rows have ended."""

    @abstractmethod
    def polish(self, tol: float, network: Network) -> None:
        """Improve the estimate on the rows so far, without starting an instant. A gap is brought down to ``tol``."""
