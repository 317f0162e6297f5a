"""A model's state as an ``Estimate``, the one type in which statuses and reports carry it to the results."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from msgspec.structs import replace

from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Estimate, Numbers, Refitted, Tuned
from distsparse.solvers.refit import Refit

if TYPE_CHECKING:
    from distsparse.solvers.tuned.learner import TunedLearner


def estimate_of(model: Model, refit: Refit | None) -> Estimate:
    """Return the model's present estimate, with all that is known about it."""
    learner, regret, fit = model.learner, model.regret, model.learner.fit
    estimate = Estimate(
        values=Numbers.of(np.append(learner.coef, learner.intercept)),
        sweeps=learner.sweeps,
        converged=learner.converged,
        gap_is_bound=learner.gap_is_bound,
        gap=_finite(learner.gap),
        objective=_finite(learner.objective),
        explained=_finite(fit.explained) if fit else None,
        origin=model.origin,
        regret=_finite(regret.total) if regret else None,
        path_length=_finite(regret.path_length) if regret else None,
        tuned=None if learner.settings.tuning is None else _tuned(cast("TunedLearner", learner)),
        effective_rows=_finite(learner.effective_rows),
        refit=refit and Refitted(Numbers.of(refit.values), refit.explained if fit else None),
    )
    return with_deviations(estimate, model)


def estimates_after(model: Model, learned: RoundResults, counts: Sequence[int]) -> list[Estimate]:
    """Return, for each count, the estimate after that many instants of the model's last round."""
    results, settings = learned.results, model.learner.settings
    sweeps = learned.sweeps_before + np.cumsum(results.sweeps[: learned.finished])
    gap_is_bound = settings.gap_is_always_bound
    estimates = []
    for k in (count - 1 for count in counts):
        gap = _finite(results.gap[k])
        regret, path_length = (None, None) if learned.regrets is None else map(_finite, learned.regrets[k])
        tuned = None
        if len(results.forgetting):
            tuned = Tuned(float(results.forgetting[k]), int(results.outliers[k]), _finite(results.coverage[k]))
        estimate = Estimate(
            values=Numbers.of(np.append(results.coef[k], results.intercept[k])),
            sweeps=int(sweeps[k]),
            converged=gap is not None and gap <= settings.tol,
            gap_is_bound=gap_is_bound,
            gap=gap,
            objective=_finite(results.objective[k]),
            explained=_finite(results.explained[k]),
            rows=None if math.isnan(results.rows[k]) else int(results.rows[k]),
            origin=model.origin,
            regret=regret,
            path_length=path_length,
            tuned=tuned,
        )
        estimates.append(estimate)
    return estimates


def with_deviations(estimate: Estimate, model: Model) -> Estimate:
    """Add the present deviations of the estimate's columns and of the target, if the model knows them."""
    if (fit := model.learner.fit) is None:
        return estimate
    in_use = np.flatnonzero(estimate.values.unchecked()[:-1])
    return replace(estimate, deviations=Numbers.of(fit.deviations[np.append(in_use, -1)]))


def _tuned(learner: "TunedLearner") -> Tuned:
    mixture = Numbers.of(learner.mixture)
    return Tuned(learner.forgetting, learner.outliers, learner.coverage, learner.half_width, mixture)


def _finite(figure: float) -> float | None:
    return float(figure) if math.isfinite(figure) else None
