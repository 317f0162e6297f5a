"""Pickles: the versioned state that they hold now, and opening those of format 1.

A pickle of format 2 names only the public class. Its state is ``{"format": 2, ...}``, in built-in types and
arrays. Format 1 has no version: it is the object's ``__dict__``, and names private classes too. Those still
exist under the names below, or are provided by ``provide_released_names``:

    settings.Settings                   solvers.newton.Newton          solvers.learner._rebuilt
    solvers.pooled.PooledLearner        solvers.envelope.Envelope      solvers.neighbourly.DistaLearner
    core.cholesky.Factor

Only a ``RecursiveDecoder`` with ``refine`` has format 3, which adds the field ``refiner``. A release that ignored that
field would lose the samples that are held back, so it has to refuse the pickle. For the same reason only an estimator
with a horizon above 1 has format 4, which adds its earlier estimates.

tests/formats has a sample of each format, so moving one of these makes a test fail.
"""

import dataclasses
import sys
import types
from typing import Any

from distsparse.base.files import NewerFormatError

PICKLE_FORMAT = 2
_REFINING_FORMAT = 3
_HORIZON_FORMAT = 4
State = dict[str, Any]


def versioned(**state: Any) -> State:
    return {"format": PICKLE_FORMAT, **state}


def with_refiner(decoder: State, refiner: State) -> State:
    return {**decoder, "format": _REFINING_FORMAT, "refiner": refiner}


def with_horizon(estimator: State, horizon: int) -> State:
    return estimator if horizon == 1 else {**estimator, "format": _HORIZON_FORMAT}


def is_format_1(state: State, newest: int = PICKLE_FORMAT) -> bool:
    """Return whether a pickle's state has format 1. Raise if it is from a later release."""
    if state.get("format", 1) > newest:
        raise NewerFormatError(
            f"this pickle has format {state['format']}, and this distsparse reads up to {newest}; upgrade it"
        )
    return "format" not in state


def upgraded_lasso(state: State) -> State:
    if not is_format_1(state, _HORIZON_FORMAT):
        return state
    attributes = {name: value for name, value in state.items() if name not in ("_learner", "_place", "_checked")}
    return versioned(attributes=attributes, learner=state.get("_learner"), rank_and_size=state.get("_place"))


def upgraded_sampler(state: State) -> State:
    if not is_format_1(state):
        return state
    return versioned(**{name: state[f"_{name}"] for name in ("columns", "ring", "oldest", "peak", "measurements")})


def upgraded_decoder(state: State) -> State:
    if not is_format_1(state, _REFINING_FORMAT):
        return state
    same = ("columns", "unit", "tolerance", "thresholds", "sums", "finished", "windows", "ended")
    envelope = state["_newton"].envelope
    return versioned(
        **{name: state[f"_{name}"] for name in same},
        **{name: getattr(envelope, name) for name in ("weights", "point", "product")},
        step=float(envelope.state["step"][0]),
        n_iter=state["n_iter_"],
    )


def provide_released_names() -> None:
    """Make the private names that pickles of format 1 ask for importable again.

    Importing the estimator calls this, and a pickle imports the estimator before it asks for any of them.
    """
    from distsparse.solvers import learner
    from distsparse.solvers.dista.learner import DistaLearner

    moved = types.ModuleType("distsparse.solvers.neighbourly")
    vars(moved).update(DistaLearner=DistaLearner)
    sys.modules[moved.__name__] = moved
    vars(learner).update(_rebuilt=_learner_state)


def _learner_state(kind: type, settings: Any, n_features: int, dtype: Any, alone: bool, arrays: Any) -> State:
    """Return a learner's state as format 2 holds it. A pickle of format 1 calls this to rebuild its learner.

    Settings that the pickle lacks take the class's defaults.
    """
    settings = dataclasses.asdict(settings)
    return {"settings": settings, "n_features": n_features, "dtype": dtype.name, "alone": alone, "arrays": arrays}
