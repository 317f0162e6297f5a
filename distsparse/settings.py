"""The learning parameters, checked once for the estimator and the command line alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from distsparse.base.errors import InputError
from distsparse.combinations import Facts, refuse_conflicts

SELF_TUNED_PENALTIES = ("auto", "spice")


@dataclass(frozen=True)
class SolverTraits:
    """What the rest of the package needs to know about a solver. Nothing compares a solver's name."""

    # It reports a gap, stops by ``tol``, and its result can be polished.
    has_certificate: bool = True
    # Each sensor has an estimate of its own and talks only to its neighbours, so there is no pooled problem.
    neighbours_only: bool = False
    # It works on the whole Gram matrix of all rows, so in a network it runs at a fusion centre.
    needs_pooled_moments: bool = False
    takes_complex: bool = True
    takes_step: bool = True
    # It builds this many K × K matrices for an instant, beside the Gram matrix and shared curvature.
    work_matrices: int = 0


SOLVERS = {
    "parallel": SolverTraits(takes_step=False),
    "coordinate": SolverTraits(needs_pooled_moments=True, takes_step=False),
    "ist": SolverTraits(needs_pooled_moments=True, work_matrices=1),
    "douglas-rachford": SolverTraits(needs_pooled_moments=True, work_matrices=1),
    "newton": SolverTraits(needs_pooled_moments=True, takes_complex=False, work_matrices=2),
    "dista": SolverTraits(has_certificate=False, neighbours_only=True, work_matrices=1),
}
_TUNED = SolverTraits(has_certificate=False, needs_pooled_moments=True, takes_step=False)


@dataclass(frozen=True)
class Tuning:
    """The parameters of ``TunedLasso``, whose docstring describes them."""

    memories: tuple[float, ...] = (1.0, 0.995, 0.97, 0.9)  # These are kept sorted, the longest first.
    robust: bool = True
    coverage: float = 0.9

    def __post_init__(self) -> None:
        expected = "forgetting factors above 0 and up to 1, such as (1, 0.99)"
        memories = _checked_numbers("memories", self.memories, expected, lambda value: 0 < value <= 1)
        object.__setattr__(self, "memories", tuple(sorted(set(memories), reverse=True)))
        object.__setattr__(self, "robust", checked_switch("robust", self.robust))
        coverage = _checked_number("coverage", self.coverage, "a number between 0 and 1", lambda value: 0 < value < 1)
        object.__setattr__(self, "coverage", coverage)


@dataclass(frozen=True)
class Settings:
    """The parameters of the model and the solver, which the docstring of ``OnlineLasso`` describes."""

    alpha: float | str = "auto"
    l2: float = 0.0
    decay: float = 0.0
    forgetting: float = 1.0
    positive: bool = False
    adaptive: bool = False
    standardize: bool = False
    fit_intercept: bool = True
    solver: str = "parallel"
    tol: float = 1e-4
    max_sweeps: int = 100
    time_budget: float | None = None
    step: float | None = None
    share_curvature: bool = True
    threads: int = 1
    penalty_factor: tuple[float, ...] | None = None
    # With this, the learner chooses for itself, and heeds only fit_intercept, threads and horizon.
    tuning: Tuning | None = None
    horizon: int = 1  # A row is predicted by the estimate of this many instants earlier.

    def __post_init__(self) -> None:
        self._check_values()
        self._check_combinations()

    @property
    def self_tuned(self) -> bool:
        """Return whether the penalty follows the residual instead of being a number. This is not ``tuning``."""
        return isinstance(self.alpha, str)

    @property
    def traits(self) -> SolverTraits:
        return SOLVERS[self.solver] if self.tuning is None else _TUNED

    @property
    def gap_is_always_bound(self) -> bool:
        """Return whether the gap is a true bound whatever the data: every column has a penalty, or there is a ridge."""
        always_penalised = self.alpha != 0 and not self.adaptive and all(self.penalty_factor or ())
        return self.traits.has_certificate and (always_penalised or (self.l2 > 0 and not self.self_tuned))

    @property
    def needs_lockstep(self) -> bool:
        """Return whether an instant's result depends on the one before or on the clock, which rules out blocks."""
        return self.max_sweeps == 1 or self.time_budget is not None or self.tol == 0

    def derived_facts(self) -> Facts:
        """Return what follows from these settings, in the terms of the table in combinations.py."""
        traits = {name: bool(value) for name, value in vars(self.traits).items()}
        return {**traits, "self_tuned": self.self_tuned, "needs_lockstep": self.needs_lockstep}

    def check_width(self, n_features: int) -> None:
        if self.penalty_factor is not None and len(self.penalty_factor) != n_features:
            raise InputError(
                f"penalty_factor has {len(self.penalty_factor):,} entries, and must have one for each of "
                f"{n_features:,} columns"
            )

    def check_complex(self) -> None:
        """Refuse what cannot work on complex data."""
        self._check_combinations(complex_rows=True)

    def check_distributed(self) -> None:
        """Refuse what cannot work while each of several sensors keeps its own rows."""
        self._check_combinations(spread_rows=True)

    def _check_values(self) -> None:
        if not (isinstance(self.alpha, str) and self.alpha in SELF_TUNED_PENALTIES):
            self._number("alpha", 'a number from 0 up, "auto" or "spice"', lambda value: value >= 0)
        for name in ("l2", "decay", "tol"):
            self._number(name, "a number from 0 up", lambda value: value >= 0)
        self._number("forgetting", "a number from 0 to 1", lambda value: 0 <= value <= 1)
        if self.time_budget is not None:
            self._number("time_budget", "a number of seconds above 0", lambda value: value > 0)
        if self.step is not None:
            self._number("step", "a number above 0", lambda value: value > 0)
        for name in ("max_sweeps", "threads", "horizon"):
            object.__setattr__(self, name, checked_count(name, getattr(self, name)))
        for name in ("positive", "adaptive", "standardize", "fit_intercept", "share_curvature"):
            object.__setattr__(self, name, checked_switch(name, getattr(self, name)))
        if self.penalty_factor is not None:
            expected = "a number from 0 up for each column"
            factors = _checked_numbers("penalty_factor", self.penalty_factor, expected, lambda value: value >= 0)
            object.__setattr__(self, "penalty_factor", factors)
        if isinstance(self.tuning, dict):  # A pickle holds it as a dict.
            object.__setattr__(self, "tuning", Tuning(**self.tuning))
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {self.solver!r}")

    def _number(self, name: str, expected: str, in_range: Callable[[float], bool]) -> None:
        object.__setattr__(self, name, _checked_number(name, getattr(self, name), expected, in_range))

    def _check_combinations(self, **circumstances: bool) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # An old pickle lacks some.
        changed = {field.name: values[field.name] != field.default for field in fields(self)}
        switches = {name: value for name, value in values.items() if isinstance(value, bool)}
        refuse_conflicts({**changed, **switches, **self.derived_facts(), **circumstances}, **values)


def without_default_horizon(values: dict[str, Any]) -> dict[str, Any]:
    """Return settings by name as they are stored. A horizon of 1 is left out, since the earlier formats lack it."""
    return {name: value for name, value in values.items() if name != "horizon" or value != 1}


def _checked_number(name: str, value: Any, expected: str, in_range: Callable[[float], bool]) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and in_range(value)):
        raise InputError(f"{name} must be {expected}, not {value!r}")
    return float(value)  # a NumPy scalar could not be written to JSON or msgpack


def _checked_numbers(name: str, values: Any, expected: str, in_range: Callable[[float], bool]) -> tuple[float, ...]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not (isinstance(values, list | tuple) and values):
        raise InputError(f"{name} must be a list with {expected}, not {values!r}")
    return tuple(
        _checked_number(name, int(value) if isinstance(value, bool) else value, expected, in_range) for value in values
    )


def checked_switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def checked_count(name: str, value: object) -> int:
    """Return ``value`` as a whole number of at least 1, or raise InputError."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) < 2**62:
        raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")
    return int(value)
