"""Carrying what was learned over to other settings or fewer features, after ``--resume`` has changed them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from distsparse.core.moments import new_moments
from distsparse.core.snapshot import moments_snapshot
from distsparse.network.protocol import Alone
from distsparse.nodes.messages import Copy, Numbers
from distsparse.settings import Settings
from distsparse.solvers.factory import new_network_learner
from distsparse.solvers.learner import Learner, NetworkLearner
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.moments import of_learner, put_into
from distsparse.solvers.offline.storage import from_triangle, triangle_of
from distsparse.sources.columns import Design


def is_same_problem(before: Settings, now: Settings) -> bool:
    """Return whether a learner can go on as it is. A tuned one heeds none of the settings that may change."""
    return now.tuning is not None or replace(before, threads=now.threads) == now


def converted(learner: Learner, settings: Settings, kept: Sequence[int]) -> NetworkLearner:
    """Return a learner with these settings, the moments of the ``kept`` features, and an estimate of zero.

    All else that a solver keeps is about the earlier problem, so only the counts are carried over, and the
    earlier estimates that rows within the horizon are predicted by.
    """
    running = new_moments(len(kept) + 1, learner.dtype, settings.fit_intercept, short_lived=False)
    moments = of_learner(learner, Columns.of(learner.n_features))
    put_into(moments.select(list(kept)), running)
    new = new_network_learner(settings, len(kept), learner.dtype, learner.alone)
    counts = {
        **dict.fromkeys(("pooled.sweeps", "node.sweeps"), learner.sweeps),
        "pooled.rows": learner.count_rows(Alone()),
        "pooled.gap": 1.0,  # No estimate of zero has a larger one.
    }
    arrays = {name: np.array([value]) for name, value in counts.items()}
    new.restore({**new.snapshot(), **moments_snapshot(running), **arrays})
    new.renumber(learner.instants)
    if settings.horizon > 1:
        means = moments.mean[:-1] if settings.fit_intercept else np.zeros(learner.n_features)
        new.past = learner.estimates().of_features(kept, means)
    return new


def narrowed_copy(copy: Copy, kept: Sequence[int]) -> Copy:
    width = len(copy.shift.unchecked())
    columns = [*kept, width - 1]
    scatter = from_triangle(copy.triangle.unchecked(), width)[np.ix_(columns, columns)]
    return msgspec.structs.replace(
        copy,
        shift=Numbers.of(copy.shift.unchecked()[columns]),
        offset=Numbers.of(copy.offset.unchecked()[columns]),
        triangle=Numbers.of(triangle_of(scatter)),
        means=copy.means and Numbers.of(copy.means.unchecked()[columns]),
    )


def note_design(owner: dict[str, Any], design: Design) -> None:
    """Note in a sensor's or a fusion centre's stored positions that they were reached with this design."""
    for position in [owner["position"]] if "position" in owner else owner.get("positions", {}).values():
        # A sensor that has been away from a fusion centre may have a position of a still earlier design.
        position["design"] = position.get("design") or msgspec.to_builtins(design)
