"""Yang and colleagues, figure 1: how soon one parallel sweep an instant reaches the lasso's objective."""

import dataclasses

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.baselines import recursive
from distsparse.experiments.outcome import Claim, Outcome, Progress
from distsparse.experiments.yang import gaussian

QUICK, FULL = gaussian.QUICK, gaussian.FULL
_PRECISION = 1e-2


def run(size: gaussian.Size, random: np.random.Generator, progress: Progress) -> Outcome:
    counts = np.arange(1, size.rows + 1)
    claims = []
    notes = []
    figure, panels = figures.panels([f"K = {columns}" for columns in size.runs], len(size.runs))
    for axes, (columns, runs) in zip(panels, size.runs.items(), strict=True):
        trials = [_excesses(random, columns, size.rows) for _ in progress(range(runs), f"K = {columns}")]
        # A run's optimal objective may be zero at first, so the error is a ratio of means and not a mean of ratios.
        means = paths.mean_by_name(trials)
        optimum_size = -means.pop("optimum")
        errors = {
            name: np.divide(excess, optimum_size, out=np.full(size.rows, np.nan), where=optimum_size > 0)
            for name, excess in means.items()
        }
        drawn = {name: error for name, error in errors.items() if name != "exact lasso"}
        figures.curves(axes, counts, drawn, "rows", "relative error of the objective")
        axes.set(yscale="log", ylim=(1e-6, 10))
        axes.axhline(_PRECISION, color="0.3", linewidth=0.7)

        needed = {name: paths.from_when(error < _PRECISION, counts) for name, error in errors.items()}
        text = {name: paths.rows_text(count, size.rows) for name, count in needed.items()}
        ours = needed["parallel"]
        claims += [
            Claim(f"K = {columns}: the error is below 0.01 in under 200 rows", text["parallel"], ours < 200),
            Claim(
                f"K = {columns}: one coordinate an instant needs many more rows (we ask for twice as many)",
                text["one coordinate"],
                ours < np.inf and needed["one coordinate"] >= 2 * ours,
            ),
            Claim(
                f"K = {columns}: the simple step does as well as the exact line search (we allow 10% more rows)",
                f"exact line search {text['exact line search']}",
                ours < np.inf and ours <= 1.1 * needed["exact line search"],
            ),
            Claim(
                f"K = {columns}: a cycle over all coordinates is a little faster (we allow up to twice)",
                text["coordinate cycle"],
                needed["coordinate cycle"] <= ours < 2 * needed["coordinate cycle"],
            ),
        ]
        notes.append(f"K = {columns}: the exact lasso of the instant before is within 0.01 {text['exact lasso']}")
    figures.legend(figure, panels[0], 5)
    return Outcome(str(size), claims, {"convergence": figure}, notes)


def _excesses(random: np.random.Generator, columns: int, rows: int) -> dict[str, Reals]:
    """Simulate one run, and return by how much each estimator's objective exceeds the optimum.

    The key "optimum" holds the optimum itself.

    As in the paper, instant t's objective is taken at the estimate from the rows before t.
    """
    features, targets, _ = gaussian.simulate(random, columns, rows)
    settings = paths.published(alpha=gaussian.GAIN, decay=1.0)
    best = recursive.exact_lasso(features, targets, gaussian.GAIN)
    estimates = {
        "parallel": paths.path(features, targets, settings),
        "exact line search": recursive.exact_line_search(features, targets, gaussian.GAIN),
        "coordinate cycle": paths.path(features, targets, dataclasses.replace(settings, solver="coordinate")),
        "one coordinate": recursive.one_coordinate(features, targets, gaussian.GAIN),
        "exact lasso": best,
    }

    def objective(path: Reals) -> Reals:
        """Return ½xᵀGx − bᵀx + μ‖x‖₁ at each instant. The paper leaves the constant out."""
        fitted = np.tril(path @ features.T)
        total = (fitted * (fitted / 2 - targets)).sum(axis=1) + gaussian.GAIN * np.abs(path).sum(axis=1)
        return np.asarray(total / np.arange(1, rows + 1))

    optimum = objective(best)
    excesses = {name: objective(paths.held_before(path)) - optimum for name, path in estimates.items()}
    return {**excesses, "optimum": optimum}
