"""For --keep-lost: learning with lost sensors' moments added to one's own, and getting one's own back.

Subtracting the copies again would cancel digits, and all of them where the lost sensor had most of the rows. So the
sensor's own rows are also learned apart, without sweeps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsparse.base.arrays import Snapshot
from distsparse.core.snapshot import moments_snapshot
from distsparse.nodes.messages import Copy, Numbers
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.moments import Moments, of_running, put_into
from distsparse.solvers.offline.storage import from_triangle, triangle_of
from distsparse.solvers.pooled import PooledLearner


class Keeper:
    def __init__(self, learners: Sequence[PooledLearner], copies: Sequence[Moments]) -> None:
        """Add the ``copies`` to the ``learners``, which all have the sensor's own moments so far."""
        first = learners[0]
        self.own = PooledLearner(replace(first.settings, share_curvature=False), first.n_features, first.dtype, False)
        self.own.renumber(first.instants)
        moments = of_running(first.engine.moments)
        put_into(moments, self.own.engine.moments)
        moments = sum(copies, moments)
        for learner in learners:
            put_into(moments, learner.engine.moments)

    def give_back(self, learners: Sequence[PooledLearner]) -> None:
        moments = of_running(self.own.engine.moments)
        for learner in learners:
            put_into(moments, learner.engine.moments)

    def make_complex(self) -> None:
        self.own = self.own.as_complex()

    def snapshot(self) -> Snapshot:
        """Return what stands in for a learner's moments in a checkpoint. Their gradient is for other coefficients."""
        return {**moments_snapshot(self.own.engine.moments), "moments.moves_left": np.zeros(1, np.int64)}


def copy_of(learner: PooledLearner, origin: int | None) -> Copy:
    """Return a learner's moments as the message that the coordinator keeps."""
    own = of_running(learner.engine.moments)
    shift, offset, triangle = map(Numbers.of, (own._shift, own._offset, triangle_of(own._scatter)))
    return Copy(learner.instants, origin, own.n_samples, own.weight, own._squared_weight, shift, offset, triangle)


def moments_of(copy: Copy, ageing: float = 1.0) -> Moments:
    """Return the moments in a copy, with their weights multiplied by ``ageing``.

    They are as the learner had them: without an intercept, or under --sensor-intercepts, their mean is zero.
    """
    shift, offset = copy.shift.unchecked(), copy.offset.unchecked()
    scatter, columns = from_triangle(copy.triangle.unchecked(), len(shift)), Columns.of(len(shift) - 1)
    return Moments(copy.rows, copy.weight, copy.squared_weight, shift, offset, scatter, columns)._scaled(ageing)
