"""The real streams of Zachariah and Stoica, and the estimators that they compare on them."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import paths
from distsparse.experiments.baselines import recursive

HELD = 20  # the paper keeps every estimate at zero for this many rows
SPARSE, DENSE, RANDOM, SINUSOIDS = "3 nonzero", "10% nonzero", "3 random nonzero", "sinusoids"
SPICE, LASSO, TOLD, RLS, ORACLE = "OL-SPICE", "lasso", "lasso told the noise", "RLS", "RLS told the support"
NOT_CONVERGED = "the error is not even a tenth of zero's"
CONVERGED = -10.0  # dB


def lasso_alpha(columns: int) -> float:
    """Return the alpha that with ``decay=0.5`` is the paper's λ = √(n ln K).

    The lasso that is told the noise has √(2σ²) times it.
    """
    return math.sqrt(math.log(columns)) / 2


@dataclass(frozen=True)
class Stream:
    features: Reals
    truth: Reals
    unit_noise: Reals
    snr: float = 20.0  # in dB, of a coefficient of size 1

    @classmethod
    def simulate(cls, random: np.random.Generator, case: str, columns: int, rows: int) -> Self:
        truth = np.zeros(columns)
        indices = np.array([10, 20, 140]) * columns // 500
        if case == SINUSOIDS:
            phases = np.outer(np.arange(1, rows + 1), np.linspace(0, np.pi, columns // 2, endpoint=False))
            features = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(rows, columns)
            truth[2 * indices + 1] = 1, 1, 3
        else:
            features = random.normal(size=(rows, columns))
            if case == DENSE:
                truth[: columns // 10] = 1
            else:
                truth[indices] = random.normal(size=3) if case == RANDOM else (1, 1, 3)
        return cls(features, truth, random.normal(size=rows))

    def at_snr(self, snr: float) -> Self:
        return replace(self, snr=snr)

    @property
    def _noise(self) -> float:
        return math.pow(10, -self.snr / 20)

    @property
    def _targets(self) -> Reals:
        return self.features @ self.truth + self._noise * self.unit_noise

    def deviations(self, counts: Indices) -> dict[str, Reals]:
        """Return each estimator's estimate less the truth, after each of these numbers of rows."""
        return {
            SPICE: self.descent(counts, "spice"),
            **self.lassos(counts),
            RLS: recursive.least_squares(self.features, self._targets, 1.0, counts) - self.truth,
            ORACLE: self.oracle(counts),
            '"auto"': self.descent(counts, "auto"),
        }

    def lassos(self, counts: Indices, times: float = 1.0) -> dict[str, Reals]:
        """Return the estimates of both lassos less the truth, with this multiple of the paper's λ."""
        alpha = times * lasso_alpha(len(self.truth))
        return {
            LASSO: self.descent(counts, alpha, decay=0.5),
            TOLD: self.descent(counts, alpha * math.sqrt(2) * self._noise, decay=0.5),
        }

    def descent(self, counts: Indices, alpha: float | str, decay: float = 0.0, cycles: int = 1) -> Reals:
        """Return the estimates of coordinate descent less the truth, with this many cycles a row."""
        # The tolerance only ends an instant whose further cycles would change nothing.
        tol = 1e-12 if cycles > 1 else 0.0
        settings = paths.published(alpha=alpha, decay=decay, solver="coordinate", max_sweeps=cycles, tol=tol)
        return np.asarray(paths.path(self.features, self._targets, settings, HELD)[counts - 1] - self.truth)

    def oracle(self, counts: Indices) -> Reals:
        """Return the estimates of least squares on the true support, less the truth."""
        support = np.flatnonzero(self.truth)
        estimates = np.zeros((len(counts), len(self.truth)))
        estimates[:, support] = recursive.least_squares(self.features[:, support], self._targets, 1e-6, counts)
        return estimates - self.truth


class Runs:
    """The errors of several runs by number of rows, as shares of the truth's mean energy."""

    def __init__(self, runs: list[tuple[Reals, dict[str, Reals]]]) -> None:
        """Average the runs. Each is a pair of its truth and each estimator's estimates less that truth."""
        energy = np.mean([truth @ truth for truth, _ in runs])
        self.errors: dict[str, Reals] = {}  # the paper's NMSE, in dB
        self.variance: dict[str, Reals] = {}
        # The variance that is left in a mean of few runs is subtracted, so a very small bias may come out negative.
        self.squared_bias: dict[str, Reals] = {}
        for name in runs[0][1]:
            deviations = np.array([run[name] for _, run in runs])
            error = (deviations**2).sum(axis=2).mean(axis=0) / energy
            self.errors[name] = paths.decibels(error)
            self.variance[name] = deviations.var(axis=0, ddof=1).sum(axis=1) / energy
            self.squared_bias[name] = error - self.variance[name]

    def bias_share(self, name: str) -> Reals:
        """Return the squared bias as a share of the error."""
        return self.squared_bias[name] / (self.squared_bias[name] + self.variance[name])
