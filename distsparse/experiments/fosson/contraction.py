"""Fosson, proposition 1, corollary 1 and lemma 3: how fast O-DR and O-DISTA approach the optimum of a fixed problem.

Each problem is ½xᵀQx − bᵀx + λ‖x‖₁ with a positive definite Q, as the bounds assume. They hold for every problem and
every sweep, so the largest ratio of a distance to its bound is judged.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from distsparse.base.arrays import Reals
from distsparse.base.batch import Batch
from distsparse.experiments import figures, paths
from distsparse.experiments.baselines.recursive import exact_optimum
from distsparse.experiments.fosson import algorithms
from distsparse.experiments.outcome import Claim, Outcome, Progress
from distsparse.network.protocol import Alone
from distsparse.network.topology import named_edges
from distsparse.simulation.scenarios import Simulation
from distsparse.solvers.pooled import PooledLearner


@dataclass(frozen=True)
class ContractionSize:
    runs: int
    sweeps: int = 40
    columns: int = 10


QUICK, FULL = ContractionSize(200), ContractionSize(2000)
_PENALTY = 0.05
_SENSORS = 4
_RESOLVED = 1e-6  # a distance below this share of the first is not judged, as the optimum is itself computed
_ROUNDING = 1e-3  # the share of such a distance by which that optimum may be off

_DR_SWEEP = "proposition 1: a sweep of O-DR shrinks the distance of z by the factor δ"
_DR_ESTIMATE = "proposition 1: the distance of x is at most q = δ/(1 + λmin) times that of z before the sweep"
_DR_Z = "corollary 1: r sweeps shrink the distance of z by δ^r"
_DR_X = "corollary 1: after r sweeps the distance of x is at most q^r times the first of z"
_DR_X_CORRECTED = "not in the paper: the same with δ^r/(1 + λmin), which is what proposition 1 implies"
_DISTA = "lemma 3: a sweep of O-DISTA shrinks the nodes' distance by the factor √((1 + θ)/2)"
_DISTA_ALL = "lemma 3: r sweeps shrink it by that factor to the power r"

Bounded = dict[str, tuple[Reals, Reals]]  # by statement: a distance and its bound after each sweep


def run(size: ContractionSize, random: np.random.Generator, progress: Progress) -> Outcome:
    trials = [_trial(random, size) for _ in progress(range(size.runs), "problems")]
    claims = []
    for statement in trials[0]:
        ratios = np.array([_largest_ratio(*trial[statement]) for trial in trials])
        broken = int((ratios > 1 + _ROUNDING).sum())
        measured = f"at most {ratios.max():.3g} times the bound, which {broken:,} of {size.runs:,} problems exceed"
        claims.append(Claim(statement, measured, not broken))

    def worst(statement: str) -> dict[str, Reals]:
        trial = max(trials, key=lambda trial: _largest_ratio(*trial[statement]))
        named = {"distance": trial[statement][0], "the paper's bound": trial[statement][1]}
        return named | {"corrected bound": trial[_DR_X_CORRECTED][1]} if statement == _DR_X else named

    sweeps = np.arange(1, size.sweeps + 1)
    drawn = {"O-DR: z": worst(_DR_Z), "O-DR: x": worst(_DR_X), "O-DISTA": worst(_DISTA_ALL)}
    figure, panels = figures.panels(list(drawn), 3, (3.6, 3.2))
    for axes, named in zip(panels, drawn.values(), strict=True):
        figures.curves(axes, sweeps, named, "sweeps", "share of the first distance")
        axes.set(yscale="log", ylim=(_RESOLVED, 2))
    figures.legend(figure, panels[1])
    setup = f"{size.runs:,} problems of {size.columns} columns, {size.sweeps} sweeps each"
    return Outcome(setup, claims, {"contraction": figure})


def _largest_ratio(distance: Reals, bound: Reals) -> float:
    judged = distance > _RESOLVED
    return float((distance[judged] / bound[judged]).max(initial=0.0))


def _trial(random: np.random.Generator, size: ContractionSize) -> Bounded:
    """Draw a problem, and return the distances and bounds of both algorithms on it.

    Problems differ in their scale, and in their condition through the number of rows.
    """
    rows = random.integers(2 * size.columns, 10 * size.columns)
    features = random.uniform(0.5, 2) * random.normal(size=(_SENSORS, rows, size.columns))
    truth = random.permutation(np.arange(size.columns) < 3) * random.uniform(1, 2, size.columns)
    targets = features @ truth + 0.3 * random.normal(size=(_SENSORS, rows))
    return _douglas_rachford(features[0], targets[0], size.sweeps) | _dista(features, targets, size.sweeps)


def _douglas_rachford(features: Reals, targets: Reals, sweeps: int) -> Bounded:
    gram, rhs = features.T @ features / len(targets), targets @ features / len(targets)
    smallest, largest = np.linalg.eigvalsh(gram)[[0, -1]]
    factor = max((1 - smallest) / (1 + smallest), (largest - 1) / (largest + 1))
    best_x = exact_optimum(gram, rhs, _PENALTY, np.zeros(len(rhs)))
    best_z = best_x + gram @ best_x - rhs
    z = _z_by_sweep(features, targets, sweeps)
    x = np.linalg.solve(gram + np.eye(len(rhs)), (z + rhs).T).T  # the paper's x; the solver reports the sparse u
    z_distance, x_distance = (
        np.sqrt(paths.squared_error(*pair) / (best_z @ best_z)) for pair in [(z, best_z), (x, best_x)]
    )
    before = np.append(1.0, z_distance[:-1])
    counts = np.arange(1, sweeps + 1)
    return {
        _DR_SWEEP: (z_distance, factor * before),
        _DR_ESTIMATE: (x_distance, factor / (1 + smallest) * before),
        _DR_Z: (z_distance, factor**counts),
        _DR_X: (x_distance, (factor / (1 + smallest)) ** counts),
        _DR_X_CORRECTED: (x_distance, factor**counts / (1 + smallest)),
    }


def _z_by_sweep(features: Reals, targets: Reals, sweeps: int) -> Reals:
    """Return O-DR's z after each sweep, from a start at zero. Each instant has the same rows, and one sweep."""
    settings = paths.published(solver="douglas-rachford", alpha=_PENALTY, forgetting=0.0, step=1.0)
    learner = PooledLearner(settings, features.shape[1], float, alone=True)
    path = []
    for _ in range(sweeps):
        learner.learn(Batch.one_instant(features, targets), Alone())
        path.append(np.array(learner.snapshot()["solver.memory"]))
    return np.array(path)


def _dista(features: Reals, targets: Reals, sweeps: int) -> Bounded:
    sensors, rows, columns = features.shape
    grams, rhs = features.swapaxes(1, 2) @ features / rows, np.einsum("vr,vrk->vk", targets, features) / rows
    spectra = np.linalg.eigvalsh(grams)
    step = 1 / float(spectra.max())
    factor = np.sqrt((1 + (1 - step * spectra.min()) ** 2) / 2)

    # The paper's problem 25 is one lasso in all nodes' estimates. With M the mean over a node's neighbourhood,
    # its consensus term is Xᵀ(I − M²)X/2τ.
    ring = named_edges("ring", sensors)
    mean = np.eye(sensors)
    for one, other in ring:
        mean[one, other] = mean[other, one] = 1
    mean /= mean.sum(axis=1, keepdims=True)
    joint = block_diag(*grams) + np.kron(np.eye(sensors) - mean @ mean, np.eye(columns)) / step
    best = exact_optimum(joint, rhs.ravel(), _PENALTY, np.zeros(rhs.size))

    features, targets = (np.repeat(values[:, None], sweeps, axis=1) for values in (features, targets))
    simulation = Simulation([f"x{k}" for k in range(columns)], features, targets, truth=best[None], flags="")
    settings = paths.published(solver="dista", alpha=_PENALTY, forgetting=0.0, step=step)
    path = algorithms.in_network(simulation, ring, settings).reshape(sweeps, -1)
    distance = np.sqrt(paths.squared_error(path, best) / (best @ best))
    return {
        _DISTA: (distance, factor * np.append(1.0, distance[:-1])),
        _DISTA_ALL: (distance, factor ** np.arange(1, sweeps + 1)),
    }
