"""What the estimator and a sensor may ask of a solver's learning state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Indices, Reals, Snapshot, Values
from distsparse.base.batch import Batch
from distsparse.base.errors import InputError
from distsparse.network.protocol import Network
from distsparse.settings import Settings
from distsparse.solvers.memory import check_memory
from distsparse.solvers.results import Results

# A mean squared residual this many times the target's variance can only come from a step that is too long.
DIVERGED = 1e60


@dataclass(frozen=True)
class Trace:
    """What ``track`` saw: one entry an instant, and in ``prediction`` one a row."""

    coef: Values
    intercept: Values
    gap: Reals
    sweeps: Indices
    prediction: Values  # made before the row's instant was learned


@dataclass(frozen=True)
class Fit:
    """How the estimate fits the pooled rows. Without an intercept, deviations are taken about zero."""

    deviations: Reals  # of each column, then of the target
    explained: float  # the share of the target's variance


class Blocks(NamedTuple):
    """How a call may group instants into blocks that share their sums. All sensors must give the same."""

    longest: int  # at most what ``Learner.longest_block`` allows
    # Stop after the block that reaches this many of the batch's instants. None learns them all. With
    # ``longest`` − 1 more instants in the batch, no block is cut short by where a call happens to end.
    at_least: int | None = None


NO_BLOCKS = Blocks(longest=1)


class Learner(ABC):
    """Sensors call the methods that take a network together, and with the same number of instants.

    If the network raises in the middle of a call, ``taken`` has grown by exactly the instants whose rows have been
    learned.
    """

    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> None:
        self.settings, self.n_features, self.dtype, self.alone = settings, n_features, np.dtype(dtype), alone
        self.divergences = 0
        settings.check_width(n_features)
        check_memory(settings, n_features, self.dtype.itemsize, alone)

    @abstractmethod
    def configure(self, settings: Settings) -> None:
        """Use these settings from the next instant on."""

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
        """Learn a batch of one instant, and sweep until it is solved, without those limits."""

    @abstractmethod
    def polish(self, tol: float, network: Network) -> None:
        """Sweep on the rows so far to ``tol``, without starting an instant."""

    @abstractmethod
    def absorb(self, batch: Batch) -> None:
        """Catch up on instants that the other sensors are past, without sweeps."""

    @abstractmethod
    def realign(self, network: Network, donor: int, skipped_sweeps: bool) -> None:
        """After a change of membership, give all sensors the state of rank ``donor``, and a gap for their own rows.

        ``skipped_sweeps`` says that some sensor has rows of an instant that it did not finish.
        """

    @abstractmethod
    def count_rows(self, network: Network) -> int:
        """How many rows all sensors have learned."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Views of the state, which are good until the next call that learns."""

    @abstractmethod
    def restore(self, saved: Snapshot) -> None:
        """Fill a new learner from a snapshot, which may be of a real one. Raises MismatchError."""

    @property
    @abstractmethod
    def coef(self) -> Values: ...

    @property
    @abstractmethod
    def intercept(self) -> float | complex: ...

    @property
    @abstractmethod
    def instants(self) -> int:
        """The number of the last one, from 1."""

    @property
    @abstractmethod
    def taken(self) -> int:
        """How many instants of batches this object has taken. Unlike ``instants`` it never leaps, and is not stored."""

    @abstractmethod
    def renumber(self, shift: int) -> None:
        """Count this many more instants before the first."""

    @property
    @abstractmethod
    def own_rows(self) -> int:
        """How many rows this sensor has learned."""

    @property
    @abstractmethod
    def sweeps(self) -> int: ...

    # A solver without a certificate leaves these as they are.

    @property
    def gap(self) -> float:
        return np.nan

    @property
    def gap_is_bound(self) -> bool:
        """Whether ``gap`` bounds the objective's excess, as opposed to only measuring the gradient."""
        return False

    @property
    def objective(self) -> float:
        return np.nan

    @property
    def converged(self) -> bool:
        return False

    @property
    def stagnations(self) -> int:
        """How many instants ended above their tolerance because sweeps no longer helped."""
        return 0

    @property
    def effective_rows(self) -> float:
        """Of all sensors: (Σ w)² / Σ w²."""
        return np.nan

    @property
    def fit(self) -> Fit | None:
        """None also while the target has not varied."""
        return None

    def too_few_rows_warning(self, ended: bool) -> str | None:
        """A warning if "auto" has too few rows to keep a column, and more rows will not change that."""
        return None

    @property
    def stagnation_warning(self) -> str:
        return f"sweeps stopped making progress above tol={self.settings.tol:g}; raise tol or standardize"

    @property
    def divergence_warning(self) -> str:
        return f"the estimate diverged and was reset to zero; lower step={self.settings.step}, or leave it unset"

    def longest_block(self, rows_per_instant: int) -> int:
        """The most instants that may share a sum."""
        return 1

    def results_for(self, batch: Batch, keep_path: bool = True) -> Results:
        return Results.for_batch(batch, self.n_features, self.dtype, keep_path)

    def track(self, batch: Batch, network: Network, rows_per_instant: int = 1) -> Trace:
        """``learn``, and return the path."""
        results = self.results_for(batch)
        self.learn(batch, network, results, Blocks(self.longest_block(rows_per_instant)))
        return Trace(results.coef, results.intercept, results.gap, results.sweeps, results.prediction)

    def check_can_continue(self, settings: Settings) -> None:
        """Refuse changes that the state so far cannot follow."""
        if settings.fit_intercept != self.settings.fit_intercept:
            raise InputError("fit_intercept cannot change once rows are learned; call fit to start over")
        if settings.tuning != self.settings.tuning:
            raise InputError(
                "memories, robust and coverage cannot change once rows are learned; call fit to start over"
            )
        settings.check_width(self.n_features)
        if settings.traits.neighbours_only != self.settings.traits.neighbours_only:
            raise InputError('the solver cannot change to or from "dista" once rows are learned; call fit')

    def as_complex(self) -> "Learner":
        """A learner that goes on from here in complex numbers."""
        self.settings.check_complex()
        learner = type(self)(self.settings, self.n_features, complex, self.alone)
        learner.restore(self.snapshot())
        return learner

    def as_shared(self) -> "Learner":
        """A learner that goes on from here in a network of any size."""
        learner = type(self)(self.settings, self.n_features, self.dtype, False)
        saved = self.snapshot()
        # Alone, the gradient may be exact only for the columns in use. This has it computed anew.
        learner.restore({**saved, "moments.moves_left": np.zeros(1, np.int64)})
        return learner

    def _scalar(self, value: complex) -> float | complex:
        return complex(value) if self.dtype.kind == "c" else float(value.real)
