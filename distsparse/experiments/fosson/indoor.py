"""Fosson, figures 6 and 7: following a target through a room, with sensors that talk only to those next to them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from distsparse.base.arrays import Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.fosson import algorithms, processes
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.network.topology import Edge, edges_within
from distsparse.settings import Settings
from distsparse.simulation import scenarios


@dataclass(frozen=True)
class IndoorSize:
    sweeps: int  # each instant has this many, which stands for the paper's 50 ms
    process_instants: int  # real processes compete for one host's cores, so they get a separate, cheaper walk
    process_sweeps: int
    instants: int = 105
    sensors: int = 36


QUICK, FULL = IndoorSize(500, 5, 50), IndoorSize(500, 105, 100)
_PENALTY = 1e-4
_RIDGE = 1e-6
_OWN_ROWS = 4
_NEXT_CELL = 1.5  # metres; this reaches the eight cells around a cell


def run(size: IndoorSize, random: np.random.Generator, progress: Progress) -> Outcome:
    simulation = scenarios.indoor(random, size.sensors, size.instants)
    rows = _OWN_ROWS * size.sensors
    trackers: dict[str, Callable[[], Reals]] = {
        "O-DR": lambda: algorithms.at_centre(simulation, _settings("douglas-rachford", rows, size.sweeps, step=rows)),
        "O-IST": lambda: algorithms.at_centre(simulation, _settings("ist", rows, size.sweeps)),
        "O-DISTA": lambda: _in_one_process(simulation, size.sweeps).mean(axis=1),
    }
    tracks = {name: _positions(trackers[name]()) for name in progress(list(trackers), "algorithms")}
    walk = _positions(simulation.truth)
    near = {name: float(np.mean(_metres(track, walk) < _NEXT_CELL)) for name, track in tracks.items()}
    # An estimate is ready only when the target has moved on, so the paper scores it against the next position.
    distances = {name: _metres(track[:-1], walk[1:]) for name, track in (tracks | {"the true cell": walk}).items()}
    total = {name: float(distance.sum()) for name, distance in distances.items()}

    for _ in progress([0], f"{size.sensors} processes"):  # a loop of one, so that this stage is shown too
        difference = _real_against_simulated(size, random)
    follows = min(near.values()) >= 0.9
    longest = float(distances["O-DR"].max())
    claims = [
        Claim(
            "all three follow the target (we ask for its cell or the next at 90% of the instants)",
            listing(near, ".0%"),
            follows,
        ),
        Claim(
            "O-DR is the most precise, and O-DISTA a little less so (we allow half as much again)",
            "summed distance: " + listing(total, ".0f", " m"),
            total["O-DR"] <= total["O-IST"] and total["O-DR"] < total["O-DISTA"] <= 1.5 * total["O-DR"],
        ).provided(follows, "not all follow the target"),
        Claim(
            "O-DR is optimal: it is never more than one cell behind",
            f"at most {longest:.2f} m from the next position",
            longest < _NEXT_CELL,
        ),
        Claim(
            f"O-DISTA runs in the network: {size.sensors} real processes agree with the nodes simulated here",
            f"to {difference:.0e} of the largest entry, after {size.process_instants} instants of "
            f"{size.process_sweeps} sweeps",
            difference < 1e-6,
        ),
    ]
    setup = f"a walk of {size.instants} instants among {size.sensors} sensors, {size.sweeps:,} sweeps an instant"
    return Outcome(setup, claims, {"indoor": _draw(simulation, tracks, distances)})


def _settings(solver: str, rows: int, sweeps: int, step: float | None = None) -> Settings:
    """Return the paper's settings.

    It adds its penalties to a sum over the rows and we add ours to the mean, so they are divided by the rows.
    """
    return paths.published(
        solver=solver, alpha=_PENALTY / rows, l2=_RIDGE / rows, forgetting=0.0, max_sweeps=sweeps, step=step
    )


def _in_one_process(simulation: scenarios.Simulation, sweeps: int) -> Reals:
    return algorithms.in_network(simulation, _links(simulation), _settings("dista", _OWN_ROWS, sweeps))


def _real_against_simulated(size: IndoorSize, random: np.random.Generator) -> float:
    """Return the largest difference between real and simulated nodes' last estimates.

    It is a share of the largest simulated entry, and is infinite if all of those are zero.
    """
    seed = int(random.integers(2**31))
    simulation = scenarios.indoor(np.random.default_rng(seed), size.sensors, size.process_instants)
    simulated = _in_one_process(simulation, size.process_sweeps)[-1]
    real = processes.last_estimates("indoor", seed, simulation, size.process_sweeps)
    return float(np.abs(real - simulated).max() / np.abs(simulated).max()) if simulated.any() else np.inf


def _links(simulation: scenarios.Simulation) -> list[Edge]:
    assert simulation.positions is not None
    assert simulation.radius is not None
    return edges_within(simulation.positions, simulation.radius)


def _positions(estimates: Reals) -> Reals:
    """Return for each estimate the centre of the cell with the largest entry, in metres."""
    return np.asarray(np.column_stack(np.divmod(estimates.argmax(axis=1), scenarios.ROOM)) + 0.5)


def _metres(here: Reals, there: Reals) -> Reals:
    return np.sqrt(paths.squared_error(here, there))


def _draw(simulation: scenarios.Simulation, tracks: dict[str, Reals], distances: dict[str, Reals]) -> Figure:
    assert simulation.positions is not None
    figure, panels = figures.panels([*tracks, "distance to the next position, summed"], 2, (4.2, 3.7))
    for axes, track, colour in zip(panels, tracks.values(), figures.COLOURS[:3], strict=False):
        axes.plot(*_positions(simulation.truth).T, color="0.75", linewidth=5, label="the walk")
        axes.plot(*track.T, ".", color=colour)
        axes.plot(*simulation.positions.T, "^", color="0.3", markersize=4, fillstyle="none", label="sensors")
        axes.set(xlim=(0, scenarios.ROOM), ylim=(0, scenarios.ROOM), aspect="equal", xlabel="m", ylabel="m")
    for link in _links(simulation):
        panels[2].plot(*simulation.positions[list(link)].T, color="0.88", linewidth=0.8, zorder=0)
    summed = {name: distance.cumsum() for name, distance in distances.items()}
    figures.curves(panels[3], np.arange(1, len(simulation.truth)), summed, "instant", "m")
    panels[3].legend(frameon=False)
    figures.legend(figure, panels[0])
    return figure
