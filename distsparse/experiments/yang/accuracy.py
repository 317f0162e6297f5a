"""Yang and colleagues, figures 2 and 3: the distance to the true coefficients, beside other recursive estimators."""

import dataclasses
import itertools

import numpy as np
from matplotlib.figure import Figure

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.baselines import recursive
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.yang import gaussian

QUICK, FULL = gaussian.QUICK, gaussian.FULL
_SETTINGS = paths.published(alpha=gaussian.GAIN, decay=1.0)
_RIDGE = 1e-4
_RIVALS = ("RLS", "SPARLS", "SPARLS by the trace", "truncated gradient")


def run(size: gaussian.Size, random: np.random.Generator, progress: Progress) -> Outcome:
    counts = np.linspace(0, size.rows, 51, dtype=np.int64)[1:]
    claims = []
    notes = []
    figure, panels = figures.panels([f"K = {columns}" for columns in size.runs], len(size.runs))
    for axes, (columns, runs) in zip(panels, size.runs.items(), strict=True):
        tuning = _tune_truncated_gradient(random, columns, counts)
        trials = [_errors(random, columns, counts, tuning) for _ in progress(range(runs), f"K = {columns}")]
        errors = {name: paths.decibels(error) for name, error in paths.mean_by_name(trials).items()}
        figures.curves(axes, counts, errors, "rows", "relative squared error (dB)")

        mean = {name: float(error.mean()) for name, error in errors.items()}
        close = paths.from_when(errors["parallel"] < errors["exact lasso"] + 1, counts)
        claims += [
            Claim(
                f"K = {columns}: the lead of a cycle over all coordinates is negligible "
                "(we allow 1 dB on the mean over the stream)",
                listing({name: mean[name] for name in ("parallel", "coordinate cycle")}, ".1f", " dB"),
                mean["parallel"] <= mean["coordinate cycle"] + 1,
            ).provided(mean["parallel"] < mean["RLS"], "it is no better than RLS"),
            Claim(
                f"K = {columns}: the error is below that of RLS, SPARLS and truncated gradient",
                listing({name: mean[name] for name in _RIVALS}, ".1f", " dB"),
                all(mean["parallel"] < mean[name] for name in _RIVALS),
            ),
        ]
        notes.append(
            f"K = {columns}: the exact lasso has {mean['exact lasso']:.1f} dB, "
            f"and parallel is within 1 dB of it {paths.rows_text(close, size.rows)}"
        )
    figures.legend(figure, panels[0])
    drawn = {"accuracy": figure, "accuracy-entries": _draw_entries(random, min(size.runs), size.rows)}
    return Outcome(str(size), claims, drawn, notes)


def _errors(
    random: np.random.Generator, columns: int, counts: Indices, tuning: tuple[float, float]
) -> dict[str, Reals]:
    """Simulate one run, and return each estimator's relative squared error after each of these numbers of rows."""
    features, targets, truth = gaussian.simulate(random, columns, counts[-1])
    at = counts - 1
    estimates = {
        "parallel": paths.path(features, targets, _SETTINGS)[at],
        "exact lasso": recursive.exact_lasso(features, targets, gaussian.GAIN)[at],
        "coordinate cycle": paths.path(features, targets, dataclasses.replace(_SETTINGS, solver="coordinate"))[at],
        "RLS": recursive.least_squares(features, targets, _RIDGE, counts),
        "SPARLS": recursive.sparls(features, targets, gaussian.GAIN, optimal=True)[at],
        "SPARLS by the trace": recursive.sparls(features, targets, gaussian.GAIN, optimal=False)[at],
        "truncated gradient": recursive.truncated_gradient(features, targets, *tuning)[at],
    }
    return {name: paths.squared_error(path, truth[0]) / (truth[0] @ truth[0]) for name, path in estimates.items()}


def _tune_truncated_gradient(random: np.random.Generator, columns: int, counts: Indices) -> tuple[float, float]:
    """Return the rate and gravity that do best on a stream of this width. The paper has one pair for both widths."""
    features, targets, truth = gaussian.simulate(random, columns, counts[-1])

    def score(tuning: tuple[float, float]) -> float:
        path = recursive.truncated_gradient(features, targets, *tuning)[counts - 1]
        return float(np.log(paths.squared_error(path, truth[0])).mean())

    rates = [share / columns for share in (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)]
    return min(itertools.product(rates, (0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4)), key=score)


def _draw_entries(random: np.random.Generator, columns: int, rows: int) -> Figure:
    features, targets, truth = gaussian.simulate(random, columns, rows)
    counts = np.array([rows // 10, rows])
    path = paths.path(features, targets, _SETTINGS)
    figure, panels = figures.panels([f"after {count:,} rows" for count in counts], 2)
    fits = recursive.least_squares(features, targets, _RIDGE, counts)
    for axes, count, fit in zip(panels, counts, fits, strict=True):
        axes.plot(truth[0], "o", color="0.3", fillstyle="none", label="truth")
        axes.plot(fit, "x", color=figures.COLOURS[3], markersize=4, label="RLS")
        axes.plot(path[count - 1], ".", color=figures.COLOURS[0], label="parallel")
        axes.set(xlabel="column", ylabel="coefficient")
    figures.legend(figure, panels[0])
    return figure
