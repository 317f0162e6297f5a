"""What a solver returns for a path of penalties."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.base.arrays import Reals, Values


class Start(NamedTuple):
    """A lasso that is already solved, from which a path goes on to lower levels."""

    level: float
    coef: Values


class Solutions(NamedTuple):
    """One target's lassos. Each array has an entry, or a row, for each penalty."""

    coef: Values
    gap: Reals
    gap_is_bound: NDArray[np.bool_]
    noise: Reals  # σ for a self-tuned penalty, otherwise 1

    @classmethod
    def zeros(cls, count: int, n_features: int, dtype: DTypeLike) -> "Solutions":
        """Return the solutions for a target that does not vary."""
        return cls(np.zeros((count, n_features), dtype), np.zeros(count), np.ones(count, np.bool_), np.zeros(count))

    def at(self, places: Any) -> "Solutions":
        return Solutions(self.coef[places], self.gap[places], self.gap_is_bound[places], self.noise[places])
