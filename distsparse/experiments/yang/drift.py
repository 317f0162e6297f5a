"""Yang and colleagues, figure 5: following coefficients that change, with forgetting."""

from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.baselines import recursive
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.yang import gaussian


@dataclass(frozen=True)
class DriftSize:
    runs: int
    columns: int = 100
    rows: int = 1000


QUICK, FULL = DriftSize(40), DriftSize(100)
_PERSISTENCE = 0.99  # the AR(1) factor of the true coefficients
_FORGETTING = 0.9  # the paper's β
_ALPHA = gaussian.GAIN * (1 - _FORGETTING)  # the paper's 10/t, once the weights sum to 1/(1 − β)
_SLOWER_FORGETTING = {"alpha": 0.3, "forgetting": 0.97}


def run(size: DriftSize, random: np.random.Generator, progress: Progress) -> Outcome:
    means = paths.mean_by_name([_errors(random, size) for _ in progress(range(size.runs), "runs")])
    energy = means.pop("zero")
    errors = {name: error / energy for name, error in means.items()}
    figure, (axes,) = figures.panels([f"K = {size.columns}, β = {_FORGETTING}"], 1, (7.5, 3.4))
    figures.curves(axes, np.arange(1, size.rows + 1), errors, "rows", "relative squared error")
    axes.set_ylim(0, 1.5)  # one coordinate an instant diverges
    figures.legend(figure, axes)

    late = {name: float(error[size.rows // 2 :].mean()) for name, error in errors.items()}
    claims = [
        Claim(
            "one sweep an instant tracks as well as the exact lasso (we allow 5%)",
            "error in the second half: " + listing({name: late[name] for name in ("parallel", "exact lasso")}, ".2f"),
            late["parallel"] <= 1.05 * late["exact lasso"],
        ),
        Claim(
            "it tracks better than one coordinate an instant",
            f"one coordinate {late['one coordinate']:.2g}",
            late["parallel"] < late["one coordinate"],
        ).provided(late["parallel"] < 0.95, "it is not even 5% better than estimating zero"),
    ]
    slower = listing(_SLOWER_FORGETTING, "g")
    note = f"estimating zero has an error of 1; parallel with {slower} has {late['slower forgetting']:.2f}"
    return Outcome(f"{size.runs} runs of {size.rows:,} rows, K = {size.columns}", claims, {"drift": figure}, [note])


def _errors(random: np.random.Generator, size: DriftSize) -> dict[str, Reals]:
    """Simulate one run, and return each estimator's squared error after each row."""
    features, targets, truth = gaussian.simulate(random, size.columns, size.rows, _PERSISTENCE)
    settings = paths.published(alpha=_ALPHA, forgetting=_FORGETTING)
    estimates = {
        "parallel": paths.path(features, targets, settings),
        "exact lasso": recursive.exact_lasso(features, targets, gaussian.GAIN, _FORGETTING),
        "one coordinate": recursive.one_coordinate(features, targets, gaussian.GAIN, _FORGETTING),
        "slower forgetting": paths.path(features, targets, paths.published(**_SLOWER_FORGETTING)),
        "zero": np.zeros_like(truth),
    }
    return {name: paths.squared_error(path, truth) for name, path in estimates.items()}
