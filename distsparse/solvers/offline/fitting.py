"""From the folds' moments to each target's model: choosing alpha, solving, and refitting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import InputError
from distsparse.core.penalty import HIGH_CORRELATION
from distsparse.jit.threads import BlasThreads
from distsparse.settings import Settings
from distsparse.solvers.offline.folds import Split, splits, total
from distsparse.solvers.offline.moments import Moments
from distsparse.solvers.offline.path import Alphas, Lassos
from distsparse.solvers.offline.refitting import pruned_refit, stepwise_errors, stepwise_refit

REFITS = (None, "prune", "stepwise")
TOO_FEW_FOLDS = (
    "cross-validation needs at least two folds that have rows with weight; "
    "give a list of several parts' moments, or give alpha a number"
)


@dataclass(frozen=True)
class Recipe:
    """How to fit each target."""

    settings: Settings  # only the penalty's fields, fit_intercept and tol matter
    alphas: Alphas | None = None  # cross-validation chooses among these; None takes the settings' alpha
    refit: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.refit, str | None) and self.refit in REFITS):
            raise InputError(f'refit must be None, "prune" or "stepwise", not {self.refit!r}')

    @property
    def uses_folds(self) -> bool:
        return self.alphas is not None or self.refit == "stepwise"


class Fitted(NamedTuple):
    """One target's model."""

    coef: Values  # that of the refit, if there is one
    intercept: float | complex
    lasso_coef: Values
    alpha: float  # see ``equivalent_alpha``
    gap: float  # that of the lasso
    gap_is_bound: bool
    largest_gap: float  # of all the lassos that were solved, also the folds'
    alphas: Reals  # the grid; it is empty without cross-validation
    errors: Reals  # the held-out mean square for each of those and each fold; NaN for a fold without weight
    effective_rows: float


def fit_folds(folds: Sequence[Moments], recipe: Recipe, targets: Sequence[int] | None = None) -> list[Fitted]:
    """Return the models of all the folds' rows together, for the targets of these numbers or for all."""
    with BlasThreads(1):  # the products are too small for threads to pay
        lassos = Lassos(total(folds), recipe.settings)
        has_folds = sum(fold.weight > 0 for fold in folds) > 1
        if recipe.alphas is not None and not has_folds:
            raise InputError(TOO_FEW_FOLDS)
        numbers = range(len(lassos.regression.target_deviation)) if targets is None else targets
        trials = [_Trial(lassos, recipe, target, len(folds)) for target in numbers]
        if trials and has_folds and recipe.uses_folds:
            for split in splits(folds, recipe.settings):  # all targets share a fold's matrix while it is there
                for trial in trials:
                    trial.hold_out(split)
        return [trial.result() for trial in trials]


def too_few_rows_warning(rows: float, recipe: Recipe, coef: Values) -> str | None:
    """Return a warning if "auto" has kept no column because the effective rows are few.

    ``coef`` has a row for each target.
    """
    if recipe.settings.alpha != "auto" or coef.any(axis=1).all():
        return None
    if math.sqrt(2 * math.log(coef.shape[1]) / rows) < HIGH_CORRELATION:  # this is what a column needs to enter
        return None
    return (
        f'alpha "auto" keeps no column here: {rows:.0f} effective rows are too few to choose among {coef.shape[1]}; '
        'give alpha a number, or "cv"'
    )


class _Trial:
    """One target's fit under way. ``hold_out`` gathers each fold's errors, and ``result`` then makes the model."""

    def __init__(self, lassos: Lassos, recipe: Recipe, target: int, n_folds: int) -> None:
        self._lassos, self._refit, self._target = lassos, recipe.refit, target
        self._alphas = np.zeros(0) if recipe.alphas is None else lassos.grid(target, recipe.alphas)
        self._errors = np.full((len(self._alphas), n_folds), np.nan)
        self._stepwise_errors: list[Reals] = []
        self._largest_gap = 0.0

    def hold_out(self, split: Split) -> None:
        if len(self._alphas):
            path = split.lassos.path(self._target, self._alphas)
            self._errors[:, split.number] = split.errors(path.coef, self._target)
            self._largest_gap = max(self._largest_gap, path.gap.max())
        if self._refit == "stepwise":
            self._stepwise_errors.append(stepwise_errors(split, self._target, self._lassos.regression))

    def result(self) -> Fitted:
        regression, target = self._lassos.regression, self._target
        if len(self._alphas):
            alpha = float(self._alphas[np.nanmean(self._errors, axis=1).argmin()])
            solution = self._lassos.path(target, np.array([alpha]))
        else:
            alpha, solution = self._lassos.at_own_alpha(target)
        coef = lasso = solution.coef[0]
        if self._refit == "prune":
            coef = pruned_refit(regression, target, lasso, regression.n_features)
        elif self._refit == "stepwise":
            errors = np.mean(self._stepwise_errors, axis=0) if self._stepwise_errors else None
            coef = stepwise_refit(regression, target, errors)
        return Fitted(
            coef=coef,
            intercept=regression.intercept(coef, target).item(),
            lasso_coef=lasso,
            alpha=alpha,
            gap=float(solution.gap[0]),
            gap_is_bound=bool(solution.gap_is_bound[0]),
            largest_gap=float(max(self._largest_gap, solution.gap[0])),
            alphas=self._alphas,
            errors=self._errors,
            effective_rows=regression.effective_rows,
        )
