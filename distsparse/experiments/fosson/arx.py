"""Fosson, figures 1 to 5: identifying a system whose two parameters change, from 12 rows an instant on 20 lags."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.baselines.recursive import exact_optimum
from distsparse.experiments.fosson import algorithms
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.network.topology import named_edges
from distsparse.settings import Settings
from distsparse.simulation import scenarios


@dataclass(frozen=True)
class ArxSize:
    runs: int
    sweeps: int = 200  # stands for the paper's 12 ms, and half of it for 6 ms
    instants: int = 83


QUICK, FULL = ArxSize(15), ArxSize(200)
# The author's code divides the rows by the root of their number, so her λ and ridge are our alpha and l2.
_PENALTY = 1e-2
_RIDGE = 1e-6
_SENSORS = 4
_BY_DEFAULT = ("parallel", "coordinate", "ist", "douglas-rachford")  # these also run with the product's own steps
_JUMP = 1.0  # a parameter that changes by more than this in one instant has jumped
_ALGORITHMS = ("O-DR", "O-IST", "O-DISTA")
_TRIVIAL = ("zero", "frozen")  # always answering zero, and keeping the first instant's optimum
_SLOW_FROM = 200  # ms; from then on the paper calls the smooth change slow
_REGRET, _ERROR, _FEEDBACK, _GAIN = range(4)  # these index a score's rows; the regret is each instant's own


def run(size: ArxSize, random: np.random.Generator, progress: Progress) -> Outcome:
    claims, notes, drawn = [], [], {}
    for case in ("steps", "smooth"):
        trials = [
            _trial(scenarios.arx(random, _SENSORS, size.instants, case == "smooth"), size.sweeps)
            for _ in progress(range(size.runs), case)
        ]
        scores = paths.mean_by_name(trials)
        drawn[f"arx-{case}"] = _draw(scores)
        claims += [_regret_falls(case, scores), *_tracking_claims(case, scores)]
        error = {name: float(scores[name][_ERROR].mean()) for name in (*_ALGORITHMS, "exact", *_BY_DEFAULT)}
        notes += [
            f"{case}, mean squared error over all instants: {listing(error, '.4f')}",
            f"{case}: even the exact optimum of the instant before has a regret of "
            f"{_late_regret(scores['exact']):.2g} an instant in the last quarter",
        ]
    setup = f"{size.runs} runs of {size.instants} instants, {size.sweeps} sweeps an instant"
    return Outcome(setup, claims, drawn, notes)


def _late_regret(score: Reals) -> float:
    """Return the mean regret of an instant in the last quarter, which has no jump."""
    return float(np.array_split(score[_REGRET], 4)[-1].mean())


def _mean_so_far(values: Reals) -> Reals:
    return np.asarray(values.cumsum() / np.arange(1, len(values) + 1))


def _milliseconds(scores: dict[str, Reals]) -> Indices:
    return scenarios.ARX_ROWS * np.arange(1, scores["truth"].shape[1] + 1)


def _regret_falls(case: str, scores: dict[str, Reals]) -> Claim:
    """Judge the claim that the mean regret falls towards zero.

    The first instants cost so much that any estimator's mean falls. What it falls towards is the late regret.
    """
    means = {name: _mean_so_far(scores[name][_REGRET]) for name in _ALGORITHMS}
    late = {name: _late_regret(scores[name]) for name in (*_ALGORITHMS, *_TRIVIAL)}
    mark = min(late[name] for name in _TRIVIAL) / 10
    return Claim(
        f"{case}: the mean dynamic regret falls towards zero (we ask that the last quarter's instants cost less than "
        "the mean, and a tenth of what they cost an estimate that is zero or frozen)",
        f"the mean ends at: {listing({name: mean[-1] for name, mean in means.items()}, '.2g')}; "
        f"an instant of the last quarter costs: {listing(late, '.2g')}",
        all(late[name] < min(means[name][-1], mark) for name in _ALGORITHMS),
    )


def _tracking_claims(case: str, scores: dict[str, Reals]) -> list[Claim]:
    def errors(instants: NDArray[np.bool_], names: tuple[str, ...] = _ALGORITHMS) -> dict[str, float]:
        return {name: float(scores[name][_ERROR, instants].mean()) for name in names}

    # The paper makes separate claims about the instants with a jump and about the others.
    truth = scores["truth"][[_FEEDBACK, _GAIN]]
    jumps = np.abs(np.diff(truth, prepend=truth[:, :1])).max(axis=0) > _JUMP
    between, trivial = errors(~jumps), errors(~jumps, _TRIVIAL)
    tracks = max(between.values()) < min(trivial["zero"] / 4, trivial["frozen"])
    halved = {
        name: float(scores[f"{name}, half"][_ERROR].mean() / scores[name][_ERROR].mean() - 1) for name in _ALGORITHMS
    }
    comparisons = [
        Claim(
            f"{case}: O-DR follows the parameters best, and O-DISTA worst",
            "mean squared error outside jumps: " + listing(between, ".4f"),
            between["O-DR"] < between["O-IST"] < between["O-DISTA"],
        ),
        Claim(
            f"{case}: half the time changes O-DR's error very little (we allow 10%)",
            "the error changes by: " + listing(halved, "+.0%"),
            abs(halved["O-DR"]) <= 0.1,
        ),
    ]
    if jumps.any():
        peak = errors(jumps)
        measured = "mean squared error there: " + listing(peak, ".3f")
        holds = peak["O-DR"] > max(peak["O-IST"], peak["O-DISTA"])
        comparisons.append(Claim(f"{case}: at a jump O-DR errs most", measured, holds))
    else:
        slow = _milliseconds(scores) >= _SLOW_FROM
        early, late = errors(~slow, _ALGORITHMS[:2]), errors(slow, _ALGORITHMS[:2])
        comparisons += [
            Claim(
                f"{case}: before {_SLOW_FROM} ms O-DR is more precise than O-IST",
                "mean squared error: " + listing(early, ".5f"),
                early["O-DR"] < early["O-IST"],
            ),
            Claim(
                f"{case}: from then on the two do alike (we allow a factor of 2)",
                "mean squared error: " + listing(late, ".5f"),
                max(late.values()) <= 2 * min(late.values()),
            ),
        ]
    tracking = Claim(
        f"{case}: all three track the parameters "
        "(we ask for a quarter of zero's error, and less than a frozen estimate's)",
        "mean squared error outside jumps: " + listing(between | trivial, ".4f"),
        tracks,
    )
    return [tracking, *(claim.provided(tracks, "not all track the parameters") for claim in comparisons)]


def _settings(solver: str, sweeps: int, step: float | None = None) -> Settings:
    return paths.published(solver=solver, alpha=_PENALTY, l2=_RIDGE, forgetting=0.0, max_sweeps=sweeps, step=step)


def _exact(features: Reals, targets: Reals) -> Reals:
    """Return each instant's optimum."""
    rows, columns = features.shape[1:]
    optimum, optima = np.zeros(columns), []
    for matrix, y in zip(features, targets, strict=True):
        optimum = exact_optimum(
            matrix.T @ matrix / rows + _RIDGE * np.eye(columns), y @ matrix / rows, _PENALTY, optimum
        )
        optima.append(optimum)
    return np.array(optima)


def _trial(simulation: scenarios.Simulation, sweeps: int) -> dict[str, Reals]:
    """Return each estimator's score: the rows _REGRET, _ERROR, _FEEDBACK and _GAIN, with a column an instant."""
    features, targets = algorithms.pooled(simulation)
    ring = named_edges("ring", _SENSORS)
    truth = simulation.truth
    estimates = {"truth": truth, "exact": _exact(features, targets)}
    estimates |= {"zero": np.zeros_like(truth), "frozen": np.broadcast_to(estimates["exact"][0], truth.shape)}
    for suffix, count in (("", sweeps), (", half", sweeps // 2)):
        nodes = algorithms.in_network(simulation, ring, _settings("dista", count), frobenius=True)
        estimates[f"O-DISTA{suffix}"] = nodes.mean(axis=1)
        estimates[f"O-DR{suffix}"] = algorithms.at_centre(simulation, _settings("douglas-rachford", count, step=1.0))
        estimates[f"O-IST{suffix}"] = algorithms.at_centre(simulation, _settings("ist", count), frobenius=True)
    for solver in _BY_DEFAULT:
        estimates[solver] = algorithms.at_centre(simulation, _settings(solver, sweeps))

    def objective(path: Reals) -> Reals:
        misfit = paths.squared_error(np.einsum("trk,tk->tr", features, path), targets) / targets.shape[1]
        return np.asarray((misfit + _RIDGE * (path**2).sum(axis=1)) / 2 + _PENALTY * np.abs(path).sum(axis=1))

    def score(path: Reals) -> Reals:
        regret = objective(paths.held_before(path)) - objective(estimates["exact"])
        return np.array([regret, ((path - truth) ** 2).mean(axis=1), path[:, 0], path[:, scenarios.ARX_LAGS]])

    return {name: score(path) for name, path in estimates.items()}


def _draw(scores: dict[str, Reals]) -> Figure:
    shown = {"feedback a": _FEEDBACK, "gain b": _GAIN, "mean squared error": _ERROR, "mean dynamic regret": _REGRET}
    figure, panels = figures.panels(list(shown), 2, (4.6, 2.8))
    milliseconds = _milliseconds(scores)
    for axes, row in zip(panels, shown.values(), strict=True):
        named = {name: scores[name][row] for name in (*_ALGORITHMS, "exact", "frozen")}
        if row == _REGRET:
            named = {name: _mean_so_far(regret) for name, regret in named.items()}
        figures.curves(axes, milliseconds, named, "ms", "")
        if row in (_FEEDBACK, _GAIN):
            axes.plot(milliseconds, scores["truth"][row], ":", color="black", label="truth")
        else:
            axes.set_yscale("log")
    figures.legend(figure, panels[0], 6)
    return figure
