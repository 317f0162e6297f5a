"""What a model has learned in one round, instant by instant."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.base.batch import Batch
from distsparse.nodes.messages import Numbers, ReportedEstimate
from distsparse.solvers.results import Results

_LARGEST_ERROR = 1e100  # so that a sum of squared errors stays finite, whatever a diverging solver predicts


@dataclass
class RoundResults:
    batch: Batch
    results: Results
    sensors: int  # that gave rows
    # The totals when the round began.
    instants_before: int
    own_rows_before: int
    sweeps_before: int
    regrets: Reals | None = None  # the regret and the path length after each instant

    @property
    def finished(self) -> int:
        return int(self.results.finished[0])

    @property
    def numbers(self) -> Indices:
        """Of the finished instants."""
        return self.batch.numbers(self.instants_before)[: self.finished]

    @property
    def errors(self) -> Reals:
        """The moduli, for the rows of the finished instants. Each was predicted before it was learned."""
        rows = self.batch.bounds[self.finished]
        errors: Reals = np.abs(self.results.prediction[:rows] - self.batch.targets[:rows])
        return np.minimum(errors, _LARGEST_ERROR)

    def own_rows_after(self, count: int) -> int:
        return self.own_rows_before + int(self.batch.bounds[count])

    def estimates_after(self, counts: Iterable[int]) -> list[ReportedEstimate]:
        """For each count, the estimate after that many of the round's instants."""
        results, estimates = self.results, []
        sweeps = self.sweeps_before + np.cumsum(results.sweeps[: self.finished])
        for k in (count - 1 for count in counts):
            gap, objective = finite_or_none([results.gap[k], results.objective[k]])
            regret, path_length = (None, None) if self.regrets is None else finite_or_none(self.regrets[k])
            tuned = None
            if len(results.forgetting):
                tuned = float(results.forgetting[k]), int(results.outliers[k]), finite_or_none([results.coverage[k]])[0]
            estimate = ReportedEstimate(
                Numbers.of(np.append(results.coef[k], results.intercept[k])),
                int(sweeps[k]),
                self.sensors,
                None if math.isnan(results.rows[k]) else int(results.rows[k]),
                gap,
                objective,
                regret,
                path_length,
                tuned,
            )
            estimates.append(estimate)
        return estimates


def finite_or_none(figures: Iterable[float]) -> list[float | None]:
    return [float(figure) if math.isfinite(figure) else None for figure in figures]
