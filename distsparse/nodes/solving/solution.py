"""The new model of the chosen parts: its penalty, its path, and its errors on the sensors that are left out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.errors import InputError
from distsparse.combinations import flag_for
from distsparse.jit.threads import BlasThreads
from distsparse.nodes.solving.parts import PENALTY, Part
from distsparse.settings import Settings
from distsparse.solvers.offline.fitting import Fitted, Recipe, fit_folds, too_few_rows_warning
from distsparse.solvers.offline.folds import splits, total
from distsparse.solvers.offline.moments import Moments, about_zero, centred
from distsparse.solvers.offline.path import Lassos, stagnation_warning
from distsparse.solvers.offline.solutions import Solutions

MOST_FOLDS = 50
_ALPHAS = 100
_STILL_FALLING = 0.99  # The last halving of alpha, which is ten steps, has cut the mean square to less than this share.


@dataclass(frozen=True)
class Solution:
    fitted: Fitted
    pooled: Moments  # Under --sensor-intercepts, these are of the rows with each sensor moved to the common mean.
    lassos: Lassos  # those of ``pooled`` along the path
    alphas: Reals
    path: Solutions
    folds: int
    path_errors: Reals  # the held-out mean square at each of the alphas; NaN without folds
    error: float | None  # the same for the lasso that was fitted
    errors: dict[str, float]  # the same for each part


def penalty_of(parts: Sequence[Part], given: Mapping[str, Any], warn: Callable[[str], None]) -> dict[str, Any]:
    """Return the options in ``PENALTY``: those that are given, and otherwise those that the parts were learned with."""
    options = {name: getattr(Settings(), name, False) for name in PENALTY}
    given = {"sensor_intercepts": False, **given} if given.get("fit_intercept") is False else given
    for name in PENALTY:
        stored = {part.options[name] for part in parts if name in part.options}
        if name not in given and len(stored) > 1:
            flag = flag_for(name.removeprefix("fit_"))
            cure = f"give {flag}" + ("" if name == "l2" else f" or --no-{flag[2:]}")
            raise InputError(f"the moments were learned with different settings of {flag}; {cure}")
        options[name] = given[name] if name in given else stored.pop() if stored else options[name]
    options["fit_intercept"] |= options["sensor_intercepts"]

    for part in parts:
        if options["fit_intercept"] and not part.moments._has_mean:
            raise InputError(f"{part.name} was learned without an intercept, and kept no means; pass --no-intercept")
        if options["sensor_intercepts"] and part.is_centre and part.within is None and len(part.sensors) != 1:
            raise InputError(
                "the fusion centre has not kept each sensor's mean; pass --no-sensor-intercepts, or run again with "
                "--sensor-intercepts"
            )
        for name in ("adaptive", "decay"):
            if part.options.get(name):
                warn(f"the run's --{name} does not apply here: this is the plain lasso of its rows")
        if part.options.get("tune"):
            warn("these are the rows of --tune's longest memory, in which any outliers keep their small weights")
    return options


def solve(parts: Sequence[Part], recipe: Recipe, sensor_intercepts: bool, warn: Callable[[str], None]) -> Solution:
    """Fit the parts' rows. The path and the held-out errors are found whether or not they choose the penalty."""
    settings = recipe.settings
    own = {p.name: (p.within or centred(p.moments)) if sensor_intercepts else p.moments for p in parts}
    names = [name for name, moments in own.items() if moments.weight]
    groups = [[names[k] for k in group] for group in np.array_split(range(len(names)), min(len(names), MOST_FOLDS))]
    folds = [total([own[name] for name in group]) for group in groups]
    if len(folds) < 2 and recipe.alphas is not None:
        raise InputError(_why_no_folds(parts, names[0]))

    fitted = fit_folds(folds, recipe)[0]
    pooled = total(list(own.values()))
    if sensor_intercepts:
        whole = total([part.moments for part in parts])
        pooled = replace(pooled, _shift=whole._shift, _offset=whole._offset)
    # "auto" and "spice" are lassos on standardised columns, so that is the path on which they lie.
    numeric = replace(settings, alpha=0.0, standardize=settings.standardize or settings.self_tuned)
    tried = fitted if recipe.alphas is not None or len(folds) < 2 else fit_folds(folds, Recipe(numeric, _ALPHAS))[0]
    errors, fold_errors = {}, []
    with BlasThreads(1):
        lassos = Lassos(pooled, numeric)
        alphas = tried.alphas if len(tried.alphas) else lassos.grid(0, _ALPHAS)
        path = lassos.path(0, alphas)
        at_alpha = settings if recipe.alphas is None else replace(settings, alpha=fitted.alpha)
        for split in splits(folds, at_alpha) if len(folds) > 1 else ():
            coef = split.lassos.at_own_alpha(0)[1].coef
            fold_errors.append(split.errors(coef, 0)[0])
            for name in groups[split.number]:
                held_out = own[name] if settings.fit_intercept else about_zero(own[name])
                errors[name] = float(split._replace(held_out=held_out).errors(coef, 0)[0])

    few_rows = too_few_rows_warning(fitted.effective_rows, recipe, fitted.lasso_coef[np.newaxis])
    for text in filter(None, (stagnation_warning(fitted.largest_gap, settings), few_rows)):
        warn(text)
    path_errors = tried.errors.mean(axis=1) if fold_errors else np.full(len(alphas), np.nan)
    if recipe.alphas is not None and fitted.alpha == alphas[-1] and path_errors[-1] < _STILL_FALLING * path_errors[-11]:
        cure = "give --alpha a smaller number" if settings.standardize else "try --standardize, or a smaller --alpha"
        warn(f"the held-out error is still falling at the least alpha that was tried; {cure}")
    error = float(np.mean(fold_errors)) if fold_errors else None
    return Solution(fitted, pooled, lassos, alphas, path, len(folds), path_errors, error, errors)


def recipe_of(alpha: float | str, refit: str | None, **settings: Any) -> Recipe:
    if alpha == "cv":
        return Recipe(Settings(0.0, **settings), _ALPHAS, refit)
    return Recipe(Settings(alpha, **settings), None, refit)


def _why_no_folds(parts: Sequence[Part], name: str) -> str:
    cause, cure = f"only {name} has rows that count", "give further sensors' moments"
    if any(part.is_centre and len(part.sensors) != 1 for part in parts):
        cause, cure = "a fusion centre keeps all sensors' rows in one sum", "run again without --fusion or --tune"
    return (
        f"cross-validation leaves out one sensor at a time, but {cause}. Pass --alpha spice --refit, which needs no "
        f"folds, or give --alpha a number; or {cure}"
    )
