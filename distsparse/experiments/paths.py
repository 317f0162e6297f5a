"""Running the product's solvers over a stream of rows, and scoring their estimates.

An instant is one step of the stream, and a sweep is one iteration of a solver. A path is an array with the estimate
after each instant.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone
from distsparse.settings import Settings
from distsparse.solvers.factory import new_network_learner


def published(**choices: Any) -> Settings:
    """Return settings as in the papers: no intercept, and a fixed number of sweeps an instant, by default one."""
    return Settings(**{"fit_intercept": False, "max_sweeps": 1, "tol": 0.0, **choices})


def path(features: Values, targets: Values, settings: Settings, held: int = 0) -> Values:
    """Return the estimate after each row. The first ``held`` rows only enter the sums, and the estimate stays zero."""
    learner = new_network_learner(settings, features.shape[1], features.dtype, alone=True)
    batch = Batch(features, targets, np.arange(len(targets) + 1))
    learner.absorb(batch.between(0, held))
    trace = learner.track(batch.between(held, batch.instants), Alone())
    return np.pad(trace.coef, ((held, 0), (0, 0)))


def held_before(estimates: Values) -> Values:
    """Return for each instant the estimate from before its rows arrived."""
    return np.concatenate([np.zeros_like(estimates[:1]), estimates[:-1]])


def squared_error(estimates: Values, truth: Values) -> Reals:
    return np.asarray((np.abs(estimates - truth) ** 2).sum(axis=-1))


def decibels(ratio: ArrayLike) -> Reals:
    return np.asarray(10 * np.log10(ratio))


def mean_by_name(runs: list[dict[str, Reals]]) -> dict[str, Reals]:
    """Return for each name the mean of its arrays over the runs."""
    return {name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}


def from_when(condition: ArrayLike, counts: Indices) -> float:
    """Return the first of ``counts`` from which the condition holds to the end, or infinity if it fails at the end.

    ``condition`` has one truth value for each count.
    """
    settled = np.logical_and.accumulate(np.asarray(condition)[::-1])[::-1]
    return float(counts[settled.argmax()]) if settled[-1] else np.inf


def rows_text(count: float, most: int) -> str:
    """Put a result of ``from_when`` into words, for a stream of ``most`` rows."""
    return f"from {count:,.0f} rows" if count <= most else f"not within {most:,} rows"
