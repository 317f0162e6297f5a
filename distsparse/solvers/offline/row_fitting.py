"""From rows to each target's model by working sets. It gives what fitting.py gives for the same rows' moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import InputError
from distsparse.core.penalty import level_of
from distsparse.network.collectives import sum_in_pieces
from distsparse.network.communicator import failing_together
from distsparse.network.protocol import Network
from distsparse.solvers.memory import shortage
from distsparse.solvers.offline.centring import CentredRows
from distsparse.solvers.offline.costs import Budget, OverBudgetError
from distsparse.solvers.offline.fitting import TOO_FEW_FOLDS, Fitted, Recipe
from distsparse.solvers.offline.path import equivalent_alpha, grid_below
from distsparse.solvers.offline.refitting import pruned_refit
from distsparse.solvers.offline.rows import CheckedRows
from distsparse.solvers.offline.working_set import RowLassos


def fit_rows(rows: CheckedRows, parts: Sequence[Any], recipe: Recipe, network: Network) -> list[Fitted] | None:
    """Return every target's model on every rank, or None on every rank if the whole Gram matrix is the better way.

    ``parts`` pick this rank's rows in each fold. The features' values need not have been checked.
    """
    width, budget = rows.features.shape[1], Budget(rows, recipe, len(parts), network)
    if recipe.refit == "stepwise":  # each of its steps compares all columns, given those that it has
        with failing_together(network):
            if not budget.whole_fits:
                cure = 'use refit="prune", which does not, or fewer columns'
                raise InputError(
                    f'refit="stepwise" needs the whole Gram matrix: {shortage(width, budget.whole_bytes)}; {cure}'
                )
        return None
    if not budget.favours_working_set:
        return None
    recipe.settings.check_width(width)
    if budget.dtype.kind == "c":
        recipe.settings.check_complex()
    with failing_together(network):
        features = _for_passes(rows.features, budget.dtype)
    fit = _RowFit(features, rows.weights, parts, recipe, budget, network)
    try:
        return [fit.model(np.ascontiguousarray(targets, budget.dtype)) for targets in rows.targets.T]
    except OverBudgetError:
        return None


def _for_passes(features: Any, dtype: np.dtype[Any]) -> Any:
    """Return the features in a form that ``table_of`` takes. They are copied only if they have none."""
    if isinstance(features, np.ndarray):
        if features.dtype.kind != dtype.kind:
            features = features.astype(dtype)
        return features if features.flags.forc and features.flags.aligned else features.copy()
    if not features.has_canonical_format:
        features = features.astype(dtype, copy=True)
        features.sum_duplicates()
    return features.astype(dtype, copy=False)


@dataclass(frozen=True)
class _RowFit:
    """What the fits of all targets share."""

    features: Any
    weights: Reals
    parts: Sequence[Any]
    recipe: Recipe
    budget: Budget
    network: Network

    def model(self, targets: Values) -> Fitted:
        """Return the model of one target, given its value in each of this rank's rows."""
        recipe, settings = self.recipe, self.recipe.settings
        rows, lassos = self._lassos(targets, self.weights)
        alphas, errors, largest_gap = np.zeros(0), np.zeros((0, len(self.parts))), 0.0
        if recipe.alphas is None:
            level = level_of(settings, rows.n_features)
        else:
            alphas = (
                grid_below(lassos.largest_alpha(), recipe.alphas) if isinstance(recipe.alphas, int) else recipe.alphas
            )
            errors, largest_gap = self._held_out_errors(targets, alphas)
            level = float(alphas[np.nanmean(errors, axis=1).argmin()])
        (solved,) = lassos.path(np.array([level]))
        coef, lasso = np.zeros((2, rows.n_features), rows.dtype)
        coef[solved.columns] = lasso[solved.columns] = solved.coef
        if recipe.refit == "prune" and solved.regression is not None:
            refit = pruned_refit(solved.regression, 0, solved.coef, rows.n_features)
            coef[solved.columns] = rows.of_first_rank(refit)
        return Fitted(
            coef=coef,
            intercept=rows.intercept(coef),
            lasso_coef=lasso,
            alpha=equivalent_alpha(settings, level, solved.verdict.noise, rows.effective_rows),
            gap=solved.verdict.gap,
            gap_is_bound=solved.verdict.gap_is_bound,
            largest_gap=max(largest_gap, solved.verdict.gap),
            alphas=alphas,
            errors=errors,
            effective_rows=rows.effective_rows,
        )

    def _lassos(self, targets: Values, weights: Reals) -> tuple[CentredRows, RowLassos]:
        settings = self.recipe.settings
        rows = CentredRows(self.features, targets, weights, settings.fit_intercept, self.network)
        return rows, RowLassos(rows, settings, self.budget, self.network)

    def _held_out_errors(self, targets: Values, alphas: Reals) -> tuple[Reals, float]:
        """Return what ``Fitted.errors`` holds, and the largest gap. A fold is held out by giving its rows no weight."""
        fold_weights = np.array([self.weights[part].sum() for part in self.parts])
        self.network.sum(fold_weights)
        if np.count_nonzero(fold_weights) < 2:
            raise InputError(TOO_FEW_FOLDS)
        squares, largest_gap = np.zeros((len(alphas), len(self.parts))), 0.0
        for fold in np.flatnonzero(fold_weights).tolist():
            part, training = self.parts[fold], self.weights.copy()
            training[part] = 0
            for number, solved in enumerate(self._lassos(targets, training)[1].path(alphas)):
                squares[number, fold] = self.weights[part] @ np.abs(solved.residuals[part]) ** 2
                largest_gap = max(largest_gap, solved.verdict.gap)
        sum_in_pieces(self.network, squares.reshape(-1))
        return squares / np.where(fold_weights > 0, fold_weights, np.nan), largest_gap
