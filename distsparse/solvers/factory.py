"""Making the learner that the settings ask for, new or from a pickled state."""

import dataclasses
from typing import Any

from numpy.typing import DTypeLike

from distsparse.base.arrays import joined
from distsparse.settings import Settings, without_default_horizon
from distsparse.solvers.dista.learner import DistaLearner
from distsparse.solvers.learner import Learner, NetworkLearner
from distsparse.solvers.pooled import PooledLearner


def new_learner(settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> Learner:
    """Return the learner that the settings ask for. ``alone`` promises that no other sensor will ever take part."""
    if settings.tuning is not None:
        from distsparse.solvers.tuned.learner import TunedLearner  # a sensor imports only what it uses

        return TunedLearner(settings, n_features, dtype, alone)
    return new_network_learner(settings, n_features, dtype, alone)


def new_network_learner(settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> NetworkLearner:
    """Return the learner of ``settings.solver``, for settings without tuning."""
    kind = DistaLearner if settings.traits.neighbours_only else PooledLearner
    return kind(settings, n_features, dtype, alone)


def state_of(learner: Learner) -> dict[str, Any]:
    """Return a copy of the learner in built-in types and arrays, so that a pickle of it names none of our classes."""
    return {
        "settings": without_default_horizon(dataclasses.asdict(learner.settings)),
        "n_features": learner.n_features,
        "dtype": learner.dtype.name,
        "alone": learner.alone,
        "arrays": joined(learner.snapshot()),
    }


def from_state(state: dict[str, Any]) -> Learner:
    # The arrays are copied in: unpickled ones may be unaligned or read-only, and compiled code checks neither.
    learner = new_learner(Settings(**state["settings"]), state["n_features"], state["dtype"], state["alone"])
    learner.restore(state["arrays"])
    return learner
