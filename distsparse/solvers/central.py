"""What the solvers that need the whole matrix G have in common."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core.dense_gram import DenseGram
from distsparse.core.moments import RunningMoments
from distsparse.core.problem import Problem


@dataclass(frozen=True)
class Quadratic:
    """One instant's ½ξᴴ(gram + ridge)ξ − Re rhsᴴξ, where x[columns] = unit · ξ and the rest of x is zero."""

    columns: Indices  # the columns that vary; there is at least one
    unit: Reals
    gram: DenseGram
    ridge: Reals
    rhs: Values

    @classmethod
    def of(cls, moments: RunningMoments, problem: Problem, unit_variance: bool) -> Self:
        columns = np.flatnonzero(problem.variance[:-1])
        unit = 1 / np.sqrt(problem.variance[columns]) if unit_variance else np.ones(len(columns))
        whole = DenseGram.of(moments, 1 / moments.state["weight"][0])
        ridge, rhs = problem.ridge[columns] * unit**2, whole.last_column()[columns] * unit
        return cls(columns, unit, whole.part(columns, unit), ridge, rhs)

    def largest_eigenvalue(self) -> float:
        """Return the largest eigenvalue of gram + ridge, or an upper bound if the columns' ridges differ."""
        return self.gram.largest_eigenvalue() + float(self.ridge.max())


class Method(Protocol):
    """A solver that only proposes the next estimate.

    The engine keeps the moments, certifies and decides when to stop.
    """

    # The solver keeps only this from one instant to the next. Checkpoints store it under the key "solver.memory".
    state: Values

    def prepare(self, moments: RunningMoments, problem: Problem, step: float | None, exact: bool) -> None:
        """Get ready for an instant's first sweep. ``exact`` means that sweeps go on until the tolerance is met."""

    def respond(self, problem: Problem, response: Values) -> None:
        """Do one sweep: write the next estimate into ``response`` for the columns that vary. The rest are zero."""
