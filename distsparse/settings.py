"""The learning parameters, checked once for the estimator and the command line alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

from distsparse.errors import InputError

SELF_TUNED_PENALTIES = ("auto", "spice")
SOLVERS = ("parallel",)
TOPOLOGIES = ("complete",)


@dataclass(frozen=True)
class Settings:
    """docs/reference.md describes each field."""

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
    topology: str = "complete"

    def __post_init__(self) -> None:
        self._check_values()
        self._check_combinations()

    @property
    def self_tuned(self) -> bool:
        """Whether the penalty follows the residual instead of being a given number."""
        return isinstance(self.alpha, str)

    def check_complex(self) -> None:
        """Refuse what cannot work on complex data."""
        if self.positive:
            raise InputError("positive needs real data, and these are complex; turn positive off")

    def _check_values(self) -> None:
        if not (isinstance(self.alpha, str) and self.alpha in SELF_TUNED_PENALTIES):
            self._number("alpha", 'a number from 0 up, "auto" or "spice"', lambda value: value >= 0)
        for name in ("l2", "decay", "tol"):
            self._number(name, "a number from 0 up", lambda value: value >= 0)
        self._number("forgetting", "a number from 0 to 1", lambda value: 0 <= value <= 1)
        if self.time_budget is not None:
            self._number("time_budget", "a number of seconds above 0", lambda value: value > 0)
        object.__setattr__(self, "max_sweeps", checked_count("max_sweeps", self.max_sweeps))
        for name in ("positive", "adaptive", "standardize", "fit_intercept", "share_curvature"):
            value = getattr(self, name)
            if value not in (True, False):
                raise InputError(f"{name} must be true or false, not {value!r}")
            object.__setattr__(self, name, bool(value))

    def _number(self, name: str, expected: str, in_range: Callable[[float], bool]) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if not (is_number and in_range(value)):
            raise InputError(f"{name} must be {expected}, not {value!r}")
        object.__setattr__(self, name, float(value))  # NumPy scalars neither print nor travel alike

    def _check_combinations(self) -> None:
        for name, choices in (("solver", SOLVERS), ("topology", TOPOLOGIES)):
            value = getattr(self, name)
            if value not in choices:
                raise InputError(f"{name} {value!r} is not available; use {' or '.join(map(repr, choices))}")
        if self.adaptive:
            raise InputError('the adaptive penalty is not available; use a plain alpha, "auto" or "spice"')
        if self.step is not None:
            raise InputError("the parallel solver computes its own step; leave step unset")
        if self.self_tuned and self.decay:
            raise InputError(
                f"decay needs a numeric alpha: {self.alpha!r} already shrinks as rows arrive; "
                "give alpha a number or leave decay at 0"
            )


def checked_count(name: str, value: object) -> int:
    """``value`` as a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) < 2**62:
        raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")
    return int(value)
