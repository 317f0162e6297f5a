"""One sensor's learning state, and the loop that joins the compiled engine to a network."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from distsparse.arrays import Indices, Reals, Values
from distsparse.core import penalty
from distsparse.core.compiler import compiled
from distsparse.core.pooling import LATE
from distsparse.errors import InputError
from distsparse.network.protocol import Network
from distsparse.settings import Settings
from distsparse.solvers.curvature import new_curvature
from distsparse.solvers.engine import BEGIN, DONE, PAUSED, Block, Engine, new_engine, resume

_UNCAPPED = np.iinfo(np.int64).max
_RESUME: dict[np.dtype[Any], Callable[[Engine, Block], int]] = {}


@dataclass(frozen=True)
class Trace:
    """What ``track`` saw: one entry an instant, and in ``prediction`` one a row."""

    coef: Values
    intercept: Values
    gap: Reals
    sweeps: Indices
    prediction: Values  # made before the row's instant was learned


class Learner:
    """With more than one sensor, all of them call the same methods with the same number of instants."""

    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, network: Network) -> None:
        self.n_features = n_features
        self.dtype = np.dtype(dtype)
        self.settings = settings
        self._place = (network.rank, network.size)
        self._engine = self._new_engine()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Use these settings from the next instant on."""
        if settings.share_curvature != self.settings.share_curvature:
            curvature = new_curvature(self.n_features, self.dtype, settings.share_curvature)
            self._engine = self._engine._replace(curvature=curvature)
        self.settings = settings
        penalty.configure(self._engine.problem, settings)
        self._engine.state["forgetting"] = settings.forgetting
        self._engine.state["leader"] = self._place[0] == 0

    def check_can_continue(self, settings: Settings, network: Network) -> None:
        """Refuse changes that the moments so far cannot follow."""
        if settings.fit_intercept != self.settings.fit_intercept:
            raise InputError("fit_intercept cannot change once rows are learned; call fit to start over")
        if (network.rank, network.size) != self._place:
            raise InputError(
                f"this model holds the rows of rank {self._place[0]} of {self._place[1]}, and cannot go on "
                f"as rank {network.rank} of {network.size}; call fit to start over"
            )

    def make_complex(self) -> None:
        """Go on in complex numbers, keeping all that was learned."""
        self.dtype = np.dtype(np.complex128)
        old, self._engine = self._engine, self._new_engine()
        # The pool holds nothing between instants, and its layout depends on the dtype.
        _copy_into(self._engine._replace(pool=()), old._replace(pool=()))  # type: ignore[arg-type]

    def compile(self, on_compile: Callable[[], None] = lambda: None) -> Callable[[Engine, Block], int]:
        """Load the kernels. The first time on a machine that takes a while, and calls ``on_compile``."""
        if self.dtype not in _RESUME:
            arguments = (self._engine, self._block(*self._no_rows(), keep_path=False))
            _RESUME[self.dtype] = compiled(resume, arguments, on_compile)
        return _RESUME[self.dtype]

    def learn(
        self, features: Values, targets: Values, bounds: Indices, network: Network, keep_path: bool = False
    ) -> Trace:
        """Run instants within their caps. Instant i has the rows bounds[i] to bounds[i + 1]."""
        block = self._block(features, targets, bounds, keep_path)
        self._run(block, network, self.settings.tol, exact=False, ages=True)
        return Trace(block.coef, block.intercept, block.gap, block.sweeps, block.prediction)

    def solve(self, features: Values, targets: Values, network: Network) -> None:
        """Learn the rows as one instant, and sweep to the tolerance whatever it takes."""
        block = self._block(features, targets, np.array([0, len(targets)]), keep_path=False)
        self._run(block, network, self.settings.tol, exact=True, ages=True)

    def polish(self, tol: float, network: Network) -> None:
        """Sweep on the rows so far to ``tol``, without starting an instant."""
        self._run(self._block(*self._no_rows(), keep_path=False), network, tol, exact=True, ages=False)

    @property
    def coef(self) -> Values:
        return self._engine.problem.coef[:-1].copy()

    @property
    def intercept(self) -> float | complex:
        value = self._engine.state["intercept"][0]
        return complex(value) if self.dtype.kind == "c" else float(value.real)

    @property
    def gap(self) -> float:
        return float(self._engine.progress["gap"][0])

    @property
    def converged(self) -> bool:
        return bool(self.gap <= self._engine.progress["tol"][0])

    @property
    def objective(self) -> float:
        return float(self._engine.state["objective"][0])

    @property
    def instants(self) -> int:
        return int(self._engine.state["instants"][0])

    @property
    def rows(self) -> int:
        """Over all sensors."""
        return int(self._engine.problem.state["rows"][0])

    @property
    def sweeps(self) -> int:
        return int(self._engine.state["sweeps"][0])

    @property
    def stagnations(self) -> int:
        """How many instants ended above their tolerance because sweeps no longer helped."""
        return int(self._engine.state["stagnations"][0])

    def starved_penalty(self, ended: bool) -> str | None:
        """A warning if "auto" has, and will have, too few rows to keep a column."""
        if self.settings.alpha != "auto":
            return None
        memory_is_full = self.settings.forgetting**self.instants < 0.05
        problem = self._engine.problem
        if not (memory_is_full or ended) or problem.variance[-1] == 0:
            return None
        rows = problem.state["effective_rows"][0]
        needed = problem.state["alpha"][0] / np.sqrt(rows)  # the correlation that a column needs to enter
        if needed < 0.3 or (problem.coef[:-1].any() and not (memory_is_full and needed > 0.6)):
            return None
        return (
            f'alpha "auto" keeps few columns or none here: {rows:.0f} effective rows are too few to choose '
            f"among {self.n_features}; give alpha a number"
            + (", or raise forgetting" if self.settings.forgetting < 1 else "")
        )

    def _new_engine(self) -> Engine:
        settings, alone = self.settings, self._place[1] == 1
        try:
            return new_engine(
                self.n_features, self.dtype, settings.fit_intercept, alone, settings.share_curvature
            )
        except MemoryError:
            size = self.n_features**2 * self.dtype.itemsize / 2**30
            raise InputError(
                f"{self.n_features:,} columns need a matrix of {size:,.1f} GiB, which does not fit in memory"
            ) from None

    def _no_rows(self) -> tuple[Values, Values, Indices]:
        return np.empty((0, self.n_features)), np.empty(0), np.zeros(2, np.int64)

    def _block(self, features: Values, targets: Values, bounds: Indices, keep_path: bool) -> Block:
        dtype, instants = self.dtype, len(bounds) - 1
        return Block(
            features=np.ascontiguousarray(features, dtype),
            targets=np.ascontiguousarray(targets, dtype),
            bounds=np.ascontiguousarray(bounds, np.int64),
            prediction=np.empty(len(targets), dtype),
            coef=np.empty((instants if keep_path else 0, self.n_features), dtype),
            intercept=np.empty(instants, dtype),
            gap=np.empty(instants),
            sweeps=np.empty(instants, np.int64),
        )

    def _run(self, block: Block, network: Network, tol: float, exact: bool, ages: bool) -> None:
        engine, resume_compiled = self._engine, self.compile()
        budget = None if exact else self.settings.time_budget
        state, progress, message = engine.state[0], engine.progress[0], engine.pool.message
        progress["tol"], progress["max_sweeps"] = tol, _UNCAPPED if exact else self.settings.max_sweeps
        state["stage"], state["position"], state["exact"], state["ages"] = BEGIN, 0, exact, ages
        state["return_for_sums"] = network.size > 1 or budget is not None  # the clock is read here

        position, deadline = -1, 0.0
        while (length := resume_compiled(engine, block)) != DONE:
            if length == PAUSED:
                continue
            if budget is not None:
                if state["position"] != position:
                    position, deadline = state["position"], time.perf_counter() + budget
                message[LATE] = time.perf_counter() > deadline
            network.sum(message[:length])

    def __setstate__(self, saved: dict[str, Any]) -> None:
        # Unpickled arrays may be unaligned or mapped read-only, and kernels check neither.
        self.__dict__.update(saved)
        self._engine = self._new_engine()
        _copy_into(self._engine, saved["_engine"])


def _copy_into(new: tuple[Any, ...], old: tuple[Any, ...]) -> None:
    for target, source in zip(new, old, strict=True):
        if isinstance(target, tuple):
            _copy_into(target, source)
        else:
            target[...] = source
