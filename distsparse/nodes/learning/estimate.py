"""A learner's state as the estimate that a sensor or the fusion centre sends."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from distsparse.base.arrays import Values
from distsparse.nodes.learning.round_results import RoundResults, finite_or_none
from distsparse.nodes.messages import Estimate, Numbers, Refitted, Tuned
from distsparse.solvers.learner import Fit, Learner
from distsparse.solvers.refit import Refit
from distsparse.solvers.regret import Regret

if TYPE_CHECKING:
    from distsparse.solvers.tuned.learner import TunedLearner


def estimate_of(learner: Learner, regret: Regret | None, refit: Refit | None, origin: int | None) -> Estimate:
    fit = learner.fit
    gap, objective = finite_or_none([learner.gap, learner.objective])
    total_regret, path_length = finite_or_none([regret.total, regret.path_length]) if regret else (None, None)
    return Estimate(
        values=Numbers.of(np.append(learner.coef, learner.intercept)),
        sweeps=learner.sweeps,
        converged=learner.converged,
        gap=gap,
        gap_is_bound=learner.gap_is_bound,
        objective=objective,
        regret=total_regret,
        path_length=path_length,
        explained=finite_or_none([fit.explained])[0] if fit else None,
        deviations=_deviations(fit, learner.coef),
        effective_rows=finite_or_none([learner.effective_rows])[0],
        origin=origin,
        refit=refit and Refitted(Numbers.of(refit.values), refit.explained if fit else None),
        tuned=None if learner.settings.tuning is None else _tuned(cast("TunedLearner", learner)),
    )


def earlier_estimates(
    learner: Learner, learned: RoundResults, counts: Sequence[int], origin: int | None
) -> list[Estimate]:
    """As they were after these numbers of the last round's instants, but with the columns' deviations of now."""
    settings, fit = learner.settings, learner.fit
    return [
        Estimate(
            values=then.values,
            sweeps=then.sweeps,
            converged=then.gap is not None and then.gap <= settings.tol,
            gap=then.gap,
            gap_is_bound=settings.gap_is_always_bound,
            objective=then.objective,
            regret=then.regret,
            path_length=then.path_length,
            explained=finite_or_none([learned.results.explained[count - 1]])[0],
            deviations=_deviations(fit, then.values.unchecked()[:-1]),
            origin=origin,
        )
        for count, then in zip(counts, learned.estimates_after(counts), strict=True)
    ]


def _tuned(learner: "TunedLearner") -> Tuned:
    return Tuned(
        learner.forgetting, learner.outliers, learner.coverage, learner.half_width, Numbers.of(learner.mixture)
    )


def _deviations(fit: Fit | None, coef: Values) -> Numbers | None:
    """Of the columns in use, then of the target."""
    return Numbers.of(fit.deviations[np.append(np.flatnonzero(coef), -1)]) if fit else None
