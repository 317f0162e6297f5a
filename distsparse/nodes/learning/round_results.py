"""What a model has learned in one round, instant by instant."""

from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.base.batch import Batch
from distsparse.solvers.results import Results

_LARGEST_ERROR = 1e100  # This keeps a sum of squared errors finite, whatever a diverging solver predicts.


@dataclass
class RoundResults:
    batch: Batch
    results: Results
    # These three are the model's totals when the round began.
    instants_before: int
    own_rows_before: int
    sweeps_before: int
    regrets: Reals | None = None  # the regret and the path length after each instant

    @property
    def finished(self) -> int:
        return int(self.results.finished[0])

    @property
    def numbers(self) -> Indices:
        """The numbers of the finished instants."""
        return self.batch.numbers(self.instants_before)[: self.finished]

    @property
    def errors(self) -> Reals:
        """The errors' moduli for the rows of the finished instants. Each row was predicted before it was learned."""
        rows = self.batch.bounds[self.finished]
        errors: Reals = np.abs(self.results.prediction[:rows] - self.batch.targets[:rows])
        return np.minimum(errors, _LARGEST_ERROR)

    def own_rows_after(self, count: int) -> int:
        return self.own_rows_before + int(self.batch.bounds[count])
