"""The learner of every solver that works on the pooled problem: it joins the engine to a network."""

import pkgutil
import time

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Pieces, Snapshot, Values, checksum
from distsparse.base.batch import Batch
from distsparse.core import penalty
from distsparse.core.aggregation import LATE
from distsparse.core.snapshot import Fields, checked, fill, fill_pieces, moments_snapshot, restore_moments
from distsparse.jit.compiler import compiled
from distsparse.network.collectives import adopt, all_equal
from distsparse.network.protocol import Alone, Network
from distsparse.settings import Settings
from distsparse.solvers import adaptive
from distsparse.solvers import state as stages
from distsparse.solvers.blocks import longest_block, with_room
from distsparse.solvers.central import Method
from distsparse.solvers.curvature import new_curvature
from distsparse.solvers.engine import DONE, resume
from distsparse.solvers.instant import ADAPT, RESPOND
from distsparse.solvers.learner import (
    DIVERGED,
    NO_BLOCKS,
    NO_TIME_LIMIT,
    Blocks,
    Fit,
    NetworkLearner,
    Polishable,
    TimeLimit,
)
from distsparse.solvers.refit import Refit, refit
from distsparse.solvers.results import Results

_TIGHTEST = 1e-10  # A tolerance of 0 is never reached, so this gap stands in for it.
_UNCAPPED = np.iinfo(np.int64).max
# Each solver is a branch of the compiled engine, or a ``Method`` class. Those are imported only when they are used,
# because LAPACK's wrappers are slow to load.
_IN_ENGINE = {"parallel": stages.PARALLEL, "coordinate": stages.COORDINATE}
_METHODS = {
    "ist": "distsparse.solvers.ist:IterativeThresholding",
    "douglas-rachford": "distsparse.solvers.douglas_rachford:DouglasRachford",
    "newton": "distsparse.solvers.newton:ForwardBackwardNewton",
}


class PooledLearner(NetworkLearner, Polishable):
    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> None:
        super().__init__(settings, n_features, dtype, alone)
        self.engine = stages.new_engine(n_features, self.dtype, settings, alone)
        self._outside = _outside_method(settings.solver, n_features, self.dtype)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        if settings.share_curvature != self.settings.share_curvature:
            curvature = new_curvature(self.n_features, self.dtype, settings.share_curvature, self.alone)
            self.engine = self.engine._replace(curvature=curvature)
        if settings.solver != self.settings.solver:
            self._outside = _outside_method(settings.solver, self.n_features, self.dtype)
        self.settings = settings
        self.engine = self.engine._replace(instants=self.engine.instants[:1])  # the others hold the old settings
        self._method = _IN_ENGINE.get(settings.solver, stages.OUTSIDE)
        penalty.configure(self.engine.problem, settings)
        self.engine.state["forgetting"] = settings.forgetting

    def load_code(self) -> None:
        batch = Batch.without_rows(1, self.n_features).for_kernels(self.dtype)
        compiled(resume, (self.engine, batch, self.results_for(batch)), self.dtype)

    def longest_block(self, rows_per_instant: int) -> int:
        return 1 if self.alone else longest_block(self.settings, self.n_features, rows_per_instant)

    def _learn(self, batch: Batch, network: Network, results: Results, blocks: Blocks) -> None:
        self._run(batch, network, self._method, self.settings.tol, results, blocks)

    def _solve(self, batch: Batch, network: Network) -> None:
        self._run(batch, network, self._method, self.settings.tol, exact=True)

    def polish(self, tol: float, network: Network) -> None:
        # Every solver polishes by parallel sweeps with curvature, since only those get this far on correlated columns.
        self._run(Batch.without_rows(1, self.n_features), network, stages.PARALLEL, tol, exact=True, ages=False)

    def solve_again(self, network: Network, limit: TimeLimit = NO_TIME_LIMIT) -> bool:
        self.polish(self.settings.tol or _TIGHTEST, network)
        return True

    def refit(self, network: Network) -> Refit:
        return refit(self.engine.moments, self.engine.problem, network)

    def _absorb(self, batch: Batch) -> None:
        self._run(batch, Alone(), stages.NO_SWEEPS, self.settings.tol)

    def realign(self, network: Network, donor: int, skipped_sweeps: bool) -> None:
        if self.settings.horizon > 1:  # A sensor that has caught up without sweeps lacks the estimates on the way.
            self.past = self.past.as_donor_has(network, donor)
        shared = self._shared_fields()
        curvature = self.engine.curvature
        were_alike = all_equal(network, checksum([*shared.values(), *self._correlation().parts]))
        if not were_alike:
            try:
                adopt(network, donor, list(shared.values()))
            finally:
                curvature.state["known"], curvature.state["extra_sweeps"] = False, 0
                self.engine.state["next_adaptation"] = self.engine.moments.state["moves_left"] = 0
                self._find_active()
        rows = super().count_rows(network)  # This asks the sensors, while this class's own count is the estimate's.
        # The estimate and its gap may be from other rows than these sensors have. If so, solve the instant again.
        if self.instants and (skipped_sweeps or not were_alike or rows != self.count_rows(network)):
            self._run(Batch.without_rows(1, self.n_features), network, self._method, self.settings.tol, ages=False)

    def count_rows(self, network: Network) -> int:
        return int(self.engine.problem.state["rows"][0])

    def _snapshot(self) -> Snapshot:
        return {
            **moments_snapshot(self.engine.moments),
            **self._shared_fields(),
            "curvature.correlation": self._correlation(),
            "solver.memory": np.zeros(0) if self._outside is None else self._outside.state,
        }

    def _restore(self, saved: Snapshot) -> None:
        restore_moments(self.engine.moments, saved)
        later_fields = {"pooled.gap_is_bound": [self.settings.gap_is_always_bound], "pooled.block_size": [1]}
        later_fields |= {"pooled.next_span": [0], "curvature.units": [0] * self.n_features}
        # The first release did not store the later fields, so they have defaults.
        fill(self._shared_fields(), {**{name: np.array(value) for name, value in later_fields.items()}, **saved})
        self.engine.curvature.state["known"] &= self.settings.share_curvature
        fill_pieces(self._correlation(), saved, "curvature.correlation")
        if self._outside is not None:
            self._outside.state[:] = checked(saved, "solver.memory", self._outside.state.shape, self.dtype)
        self._find_active()

    @property
    def coef(self) -> Values:
        return self.engine.problem.coef[:-1].copy()

    @property
    def intercept(self) -> float | complex:
        return self._scalar(self.engine.state["intercept"][0])

    @property
    def gap(self) -> float:
        return float(self.engine.progress["gap"][0])

    @property
    def gap_is_bound(self) -> bool:
        return bool(self.engine.progress["gap_is_bound"][0])

    @property
    def converged(self) -> bool:
        return bool(self.gap <= self.engine.progress["tol"][0])

    @property
    def objective(self) -> float:
        return float(self.engine.state["objective"][0])

    @property
    def instants(self) -> int:
        return int(self.engine.state["instants"][0])

    @property
    def taken(self) -> int:
        return int(self.engine.state["taken"][0])

    def _renumber(self, shift: int) -> None:
        self.engine.state["instants"] += shift

    @property
    def own_rows(self) -> int:
        return int(self.engine.moments.state["rows"][0])

    @property
    def sweeps(self) -> int:
        return int(self.engine.state["sweeps"][0])

    @property
    def stagnations(self) -> int:
        return int(self.engine.state["stagnations"][0])

    @property
    def effective_rows(self) -> float:
        state = self.engine.problem.state
        return float(state["effective_rows"][0]) if state["weight"][0] else 0.0

    @property
    def fit(self) -> Fit | None:
        variance = self.engine.problem.variance
        return Fit(np.sqrt(variance), float(self.engine.state["explained"][0])) if variance[-1] else None

    def too_few_rows_warning(self, ended: bool) -> str | None:
        if self.settings.alpha != "auto":
            return None
        # Once the first rows are nearly forgotten, the effective rows no longer grow.
        rows_are_steady = self.settings.forgetting**self.instants < 0.05
        problem = self.engine.problem
        if not (rows_are_steady or ended) or problem.variance[-1] == 0:
            return None
        rows = problem.state["effective_rows"][0]
        needed = problem.state["alpha"][0] / np.sqrt(rows)  # the correlation that a column needs to enter
        keeps_too_few = not problem.coef[:-1].any() or (rows_are_steady and needed > 2 * penalty.HIGH_CORRELATION)
        if needed < penalty.HIGH_CORRELATION or not keeps_too_few:
            return None
        cure = "give alpha a number, or raise forgetting" if self.settings.forgetting < 1 else "give alpha a number"
        return (
            f'alpha "auto" keeps few columns or none here: {rows:.0f} effective rows are too few to choose '
            f"among {self.n_features}; {cure}"
        )

    def _shared_fields(self) -> Fields:
        """Return views of the state that every sensor holds alike between instants, by their stored names."""
        problem, state, curvature = self.engine.problem, self.engine.state, self.engine.curvature.state
        counts = ("instants", "sweeps", "stagnations", "block_size", "next_span", "next_adaptation")
        return {
            **{f"pooled.{name}": getattr(problem, name) for name in ("coef", "mean", "evidence")},
            **{f"pooled.{name}": problem.state[name] for name in ("rows", "weight")},
            **{f"pooled.{name}": state[name] for name in (*counts, "objective", "intercept")},
            **{f"pooled.{name}": self.engine.progress[name] for name in ("gap", "gap_is_bound", "tol")},
            **{f"curvature.{name}": curvature[name] for name in ("known", "extra_sweeps")},
            "curvature.units": self.engine.curvature.units,
        }

    def _correlation(self) -> Pieces:
        curvature = self.engine.curvature
        return Pieces.of(list(curvature.correlation) if curvature.state["known"][0] else [], self.dtype)

    def _find_active(self) -> None:
        problem = self.engine.problem
        active = np.flatnonzero(problem.coef[:-1])
        problem.active[: len(active)], problem.state["n_active"] = active, len(active)
        sweep = self.engine.instants[0].sweep
        sweep.response[:] = sweep.direction[:] = 0

    def _run(
        self,
        batch: Batch,
        network: Network,
        method: int,
        tol: float,
        results: Results | None = None,
        blocks: Blocks = NO_BLOCKS,
        exact: bool = False,
        ages: bool = True,
    ) -> None:
        """Drive the engine through a batch, and do for it what compiled code cannot: sums, the clock and LAPACK."""
        batch = batch.for_kernels(self.dtype)
        results = results or self.results_for(batch, keep_path=False)
        longest = blocks.longest if network.size > 1 else 1
        if longest > 1:
            self._make_room(batch, longest)
        engine = self.engine
        budget = None if exact else self.settings.time_budget
        state, progress = engine.state[0], engine.progress[0]
        progress["tol"] = tol
        progress["max_sweeps"] = _UNCAPPED if exact else self.settings.max_sweeps
        state["method"] = method
        state["exact"] = exact
        state["ages"] = ages
        state["leader"] = network.rank == 0
        state["return_for_sums"] = network.size > 1 or budget is not None  # only Python can read the clock
        state["longest_block"] = longest
        state["at_least"] = batch.instants if blocks.at_least is None else blocks.at_least
        state["position"] = 0
        if state["size"]:  # a fault has left a block unfinished
            state["size"] = state["turn"] = state["length"] = state["sharing"] = 0
        if exact:
            state["next_adaptation"] = 0

        resume_compiled = compiled(resume, (engine, batch, results), self.dtype)
        position = -1
        deadline = 0.0
        while (request := resume_compiled(engine, batch, results)) != DONE:
            if request > 0:
                message = engine.messages[state["incoming"], :request]
                if budget is not None:
                    if state["position"] != position:
                        position, deadline = state["position"], time.perf_counter() + budget
                    message[LATE] = time.perf_counter() > deadline
                network.sum(message)
            elif request == RESPOND:
                self._respond(exact)
            elif request == ADAPT:
                own_mean = engine.instants[0].aggregation.own_mean
                adaptive.refresh_evidence(engine.moments, own_mean, engine.problem, network)
                state["next_adaptation"] = self.instants + adaptive.instants_between(self.n_features, network)

    def _make_room(self, batch: Batch, longest: int) -> None:
        """Grow the engine for this batch.

        It makes room for the longest block at once, so that it seldom grows again.
        """
        if batch.instants > 1:
            ends = np.minimum(np.arange(batch.instants) + longest - 1, batch.instants)
            self.engine = with_room(self.engine, longest, int((batch.bounds[ends] - batch.bounds[:-1]).max()))

    def _respond(self, exact: bool) -> None:
        assert self._outside is not None
        engine, problem, response = self.engine, self.engine.problem, self.engine.instants[0].sweep.response
        response[:] = 0
        if not problem.variance[:-1].any():
            return
        if problem.state["mean_square"][0] > DIVERGED * problem.variance[-1]:
            self._start_from_zero()
            return
        if engine.progress["sweeps"][0] == 0:
            self._outside.prepare(engine.moments, problem, self.settings.step, exact)
        self._outside.respond(problem, response)

    def _start_from_zero(self) -> None:
        """Give up a diverged estimate before it overflows, and the rest of the instant with it."""
        self.divergences += 1
        self.engine.problem.coef[:-1] = self.engine.moments.state["moves_left"] = 0
        self.engine.progress["late"] = True
        self.engine.instants[0].state["stage"] = stages.POOL


def _outside_method(solver: str, n_features: int, dtype: DTypeLike) -> Method | None:
    return None if solver in _IN_ENGINE else pkgutil.resolve_name(_METHODS[solver])(n_features, dtype)
