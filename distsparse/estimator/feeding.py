"""Giving a call's rows to the learner. A sparse X is summed as it is, or made dense a bounded part at a time."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from distsparse.base.batch import Batch
from distsparse.estimator.agreement import Shape
from distsparse.estimator.instants import Instants
from distsparse.estimator.validation import Data
from distsparse.network.protocol import Network
from distsparse.solvers.learner import NetworkLearner
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.costs import sparse_sum_pays
from distsparse.solvers.offline.moments import add_into, of_rows
from distsparse.solvers.offline.rows import CheckedRows, checked_weights
from distsparse.solvers.pooled import PooledLearner

_DENSE_CELLS = 1 << 19  # this many cells of a sparse X, or 4 MB, are made dense at a time
_Trace = TypeVar("_Trace")


def as_one_instant(
    learner: NetworkLearner, finish: Callable[[Batch, Network], None], rows: Data, network: Network
) -> None:
    """Learn all the rows as one instant.

    ``finish`` is the learner's ``learn`` or ``solve``. It gets the last rows, and is the only call that involves other
    ranks.
    """
    if not rows.is_sparse:
        finish(Batch.one_instant(rows.features, rows.targets, rows.weights), network)
        return
    count = len(rows.targets)
    step = _DENSE_CELLS // learner.n_features + 1
    number = np.array([learner.instants + 1])
    if isinstance(learner, PooledLearner) and sparse_sum_pays(rows.features, learner.dtype.itemsize):
        weights = checked_weights(rows.weights if len(rows.weights) else None, count)
        moments = of_rows(
            CheckedRows(rows.features, rows.targets[:, np.newaxis], weights, Columns.of(learner.n_features))
        )
        no_rows = Batch.without_rows(1, learner.n_features)._replace(stamps=number)
        learner.absorb(no_rows)  # this begins the instant, and so ages the earlier rows
        add_into(moments, learner.engine.moments)
        del moments  # the solver may need its memory
        finish(no_rows, network)
        return
    *earlier, last = range(0, max(count, 1), step)
    for start in earlier:
        learner.absorb(rows.batch(np.array([start, start + step]))._replace(stamps=number))
    finish(rows.batch(np.array([last, count]))._replace(stamps=number), network)


def as_many_instants(track: Callable[[Batch], _Trace], rows: Data, shape: Shape, grouped: Instants) -> _Trace:
    """Pass the rows to ``track`` as consecutive instants, and join its results, which are dataclasses of arrays."""
    bounds, instants = grouped.bounds, len(grouped.bounds) - 1
    step = _DENSE_CELLS // (max(shape.n_features, 1) * grouped.most_rows) + 1
    if not shape.is_sparse or instants <= step:
        return track(rows.batch(bounds))
    traces = [track(rows.batch(bounds[first : first + step + 1])) for first in range(0, instants, step)]
    return type(traces[0])(*map(np.concatenate, zip(*(vars(trace).values() for trace in traces), strict=True)))
