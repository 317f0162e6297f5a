"""Fosson's three algorithms on a simulated network: two at a fusion centre, and O-DISTA's nodes in one process."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone
from distsparse.network.topology import Edge, Graph
from distsparse.settings import Settings
from distsparse.simulation.scenarios import Simulation
from distsparse.solvers.dista.learner import DistaLearner
from distsparse.solvers.pooled import PooledLearner


def pooled(simulation: Simulation) -> tuple[Reals, Reals]:
    """Return all sensors' features and targets, by instant."""
    return np.concatenate(list(simulation.features), axis=1), np.concatenate(list(simulation.targets), axis=1)


def at_centre(simulation: Simulation, settings: Settings, frobenius: bool = False) -> Reals:
    """Return the estimate after each instant, at a fusion centre that gets all rows.

    With ``frobenius``, the step is 2/‖A‖², where ‖A‖ is the Frobenius norm of the instant's rows.
    """
    learner = PooledLearner(settings, len(simulation.names), float, alone=True)
    estimates = []
    for features, targets in zip(*pooled(simulation), strict=True):
        if frobenius:
            learner.configure(_with_frobenius_step(settings, features))
        learner.learn(Batch.one_instant(features, targets), Alone())
        estimates.append(learner.coef)
    return np.array(estimates)


def in_network(simulation: Simulation, edges: Sequence[Edge], settings: Settings, frobenius: bool = False) -> Reals:
    """Return O-DISTA's estimates as [instant, node, column].

    With ``frobenius``, a node's step is 2/‖A‖², where ‖A‖ is the Frobenius norm of its own rows of the instant.
    """
    sensors, instants = simulation.targets.shape[:2]
    neighbours = [np.array(local.neighbours, np.int64) for local in Graph(sensors, edges).local_topologies()]
    nodes = [DistaLearner(settings, len(simulation.names), float, alone=False) for _ in neighbours]
    estimates = []
    for instant in range(instants):
        for node, features, targets in zip(
            nodes, simulation.features[:, instant], simulation.targets[:, instant], strict=True
        ):
            if frobenius:
                node.configure(_with_frobenius_step(settings, features))
            # Nodes exchange data at the start of an instant only for an intercept or scaling, so no network is given.
            node.begin(Batch.one_instant(features, targets), Alone())
        for second in (False, True) * settings.max_sweeps:  # a sweep has a first and a second exchange
            sent = np.array([node.message for node in nodes])
            for node, others in zip(nodes, neighbours, strict=True):
                node.take(sent.take(others, axis=0), second)
        estimates.append([node.coef for node in nodes])
    return np.array(estimates)


def _with_frobenius_step(settings: Settings, features: Reals) -> Settings:
    return dataclasses.replace(settings, step=2 * len(features) / float((features**2).sum()))
