"""For --keep-lost: learning with lost sensors' moments added to one's own, and getting one's own back.

Subtracting the copies again would cancel digits, and all of them where the lost sensor had most of the rows. So the
sensor's own rows are also learned apart, without sweeps.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Snapshot
from distsparse.core.snapshot import moments_snapshot
from distsparse.core.summary import Summary, from_triangle, triangle_of
from distsparse.nodes.messages import Copy, Numbers
from distsparse.solvers.pooled import PooledLearner


class Keeper:
    def __init__(self, learners: Sequence[PooledLearner], copies: Sequence[Summary]) -> None:
        """The ``learners`` all have the sensor's own moments, and get the ``copies`` too."""
        first = learners[0]
        self.own = PooledLearner(replace(first.settings, share_curvature=False), first.n_features, first.dtype, False)
        self.own.renumber(first.instants)
        summary = Summary.of(first.engine.moments)
        summary.put_into(self.own.engine.moments)
        summary = functools.reduce(Summary.plus, copies, summary)
        for learner in learners:
            summary.put_into(learner.engine.moments)

    def give_back(self, learners: Sequence[PooledLearner]) -> None:
        summary = Summary.of(self.own.engine.moments)
        for learner in learners:
            summary.put_into(learner.engine.moments)

    def make_complex(self) -> None:
        self.own = self.own.as_complex()

    def snapshot(self) -> Snapshot:
        """What stands in for a learner's moments in a checkpoint. Their gradient is for other coefficients."""
        return {**moments_snapshot(self.own.engine.moments), "moments.moves_left": np.zeros(1, np.int64)}


def copy_of(learner: PooledLearner, origin: int | None) -> Copy:
    own = Summary.of(learner.engine.moments)
    shift, offset, triangle = map(Numbers.of, (own.shift, own.offset, triangle_of(own.gram)))
    return Copy(learner.instants, origin, own.rows, own.weight, own.squared_weight, shift, offset, triangle)


def summary_of(copy: Copy) -> Summary:
    shift, offset = copy.shift.unchecked(), copy.offset.unchecked()
    gram = from_triangle(copy.triangle.unchecked(), len(shift))
    return Summary(copy.rows, copy.weight, copy.squared_weight, shift, offset, gram)
