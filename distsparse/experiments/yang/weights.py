"""Yang and colleagues, figure 4: the weights of the adaptive penalty as rows arrive."""

from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.batch import Batch
from distsparse.experiments import figures, paths
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.yang import gaussian
from distsparse.network.protocol import Alone
from distsparse.solvers.pooled import PooledLearner


@dataclass(frozen=True)
class WeightsSize:
    runs: int
    columns: int = 100
    rows: int = 1000


QUICK, FULL = WeightsSize(20), WeightsSize(100)
_SMALL = 0.3  # a true coefficient below this is not yet well above the penalty after 1,000 rows


def run(size: WeightsSize, random: np.random.Generator, progress: Progress) -> Outcome:
    counts = np.arange(1, size.rows + 1)
    trials = [_trial(random, size) for _ in progress(range(size.runs), "runs")]
    all_weights, all_truths, all_errors = zip(*trials, strict=True)
    weights = np.hstack(all_weights)
    truth = np.abs(np.concatenate(all_truths))
    # Take the mean weight at each instant: on the support, on its large coefficients, and off the support.
    on, large, off = (weights[:, among].mean(axis=1) for among in (truth > 0, truth > _SMALL, truth == 0))
    errors = {name: paths.decibels(error) for name, error in paths.mean_by_name(list(all_errors)).items()}

    figure, (left, right) = figures.panels(["mean weight", "error"], 2)
    named = {"true zeros": off, "true nonzeros": on, f"those above {_SMALL}": large}
    figures.curves(left, counts, named, "rows", "share of the penalty")
    figures.curves(right, counts, errors, "rows", "relative squared error (dB)")
    left.legend(frameon=False)
    right.legend(frameon=False)
    claims = [
        Claim(
            "on the support the weights go to 0 (we ask for a mean below 0.01)",
            f"{on[-1]:.3f} at the end",
            on[-1] < 0.01,
        ),
        Claim(
            f"the same for true coefficients above {_SMALL}",
            paths.rows_text(paths.from_when(large < 0.01, counts), size.rows),
            large[-1] < 0.01,
        ),
        Claim(
            "off the support they go to 1 (we ask for a mean above 0.99)",
            paths.rows_text(paths.from_when(off > 0.99, counts), size.rows),
            off[-1] > 0.99,
        ),
    ]
    # Weights that are all 0, or all 1, would each meet some of these.
    claims = [claim.provided(off[-1] - on[-1] > 0.5, "they do not tell the support apart") for claim in claims]
    note = "error at the end: " + listing({name: error[-1] for name, error in errors.items()}, ".1f", " dB")
    return Outcome(f"{size.runs} runs of {size.rows:,} rows, K = {size.columns}", claims, {"weights": figure}, [note])


def _trial(random: np.random.Generator, size: WeightsSize) -> tuple[Reals, Reals, dict[str, Reals]]:
    """Return one run's weights by instant and column, its truth, and its errors with and without the weights."""
    features, targets, truth = gaussian.simulate(random, size.columns, size.rows)
    learner = PooledLearner(paths.published(alpha=1.0, decay=0.4, adaptive=True), size.columns, float, alone=True)
    problem = learner.engine.problem
    weights = np.empty(features.shape)
    path = np.empty(features.shape)
    for t in range(size.rows):
        learner.learn(Batch.one_instant(features[t : t + 1], targets[t : t + 1]), Alone())
        weights[t] = problem.weights[:-1] * learner.instants**learner.settings.decay
        path[t] = learner.coef
    estimates = {"adaptive": path, "plain lasso": paths.path(features, targets, paths.published(alpha=1.0, decay=0.4))}
    energy = truth[0] @ truth[0]
    return weights, truth[0], {name: paths.squared_error(path, truth) / energy for name, path in estimates.items()}
