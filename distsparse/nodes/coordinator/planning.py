"""Decisions made once, when the sensors have described their sources: columns, graph, and where to resume."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.errors import START_OVER, InputError, listed
from distsparse.network.topology import NAMED, Graph, named_edges
from distsparse.nodes.config import CoordinatorConfig, RunConfig
from distsparse.nodes.coordinator.roster import Member
from distsparse.report.record import Manifest
from distsparse.sources.choosing import NothingToLearnError, SourceColumns
from distsparse.sources.columns import Column, ColumnIndex, Design


def graph_of(config: CoordinatorConfig, names: Sequence[str]) -> tuple[Graph, Reals | None]:
    """Return the sensors' graph, and their positions if those are known."""
    if config.topology in NAMED:
        return Graph(len(names), named_edges(config.topology, len(names))), None
    if (stored := config.stored_graph) is not None and stored.sensors == list(names):
        links = named_edges("complete", len(names)) if stored.edges is None else stored.edges
        return Graph(len(names), links), np.array(stored.positions) if stored.positions else None
    from distsparse.sources.topology_file import read_graph

    edges, positions = read_graph(config.topology, names, config.radius)
    graph = Graph(len(names), edges)
    graph.check_connected(names, config.topology)
    return graph, positions


def columns_of(members: Sequence[Member]) -> SourceColumns:
    return SourceColumns(_sources(members))


def check_columns(
    member: Member, others: Sequence[Member], config: RunConfig, design: Design | None, resumes: bool
) -> None:
    """Raise InputError unless this sensor's columns go with the others', and with the design once there is one."""
    own = _sources([member])
    if design is not None:
        for label, columns in own.items():
            ColumnIndex(label, columns).indices([*design.columns, *design.texts])
    if own and not resumes:  # A resumed run has no columns left to choose.
        so_far = columns_of([*others, member])
        selection = so_far.resolved(config.selection)
        # A source that is yet to come may have a column that is to be ignored, or fill one that is empty so far.
        ignore = tuple(name for name in selection.ignore if so_far.named(name))
        with contextlib.suppress(NothingToLearnError):
            so_far.design(replace(selection, ignore=ignore, unpenalized=()), design.empty if design else ())


def restore_instant(members: Sequence[Member], config: RunConfig) -> int | None:
    """Return the instant that all sensors should go on from, or None if each should take its newest and catch up.

    Catching up counts every row once, but skips sweeps. Where that would change the result, and there is no
    common checkpoint, all start again from instant 0.
    """
    described = [member.description for member in members if member.description is not None]
    if any(description.live for description in described):
        return None  # a journal is trimmed, so it may not reach back to an older checkpoint
    common = set.intersection(*(set(description.checkpoints) for description in described))
    sweeps_matter = config.regret or not (config.polish and config.settings.traits.has_certificate)
    return max(common, default=0 if sweeps_matter else None)


def defining_options(config: CoordinatorConfig) -> dict[str, Any]:
    """Return the options that the state in a checkpoint depends on, by their names on the command line."""
    run = config.run
    values = {
        **asdict(run.settings),
        "rows_per_instant": run.rows_per_instant,
        "fusion": run.fusion,
        "regret": run.regret,
    }
    for name in ("threads", "penalty_factor", "tuning", "horizon"):
        del values[name]
    later = {"tune": run.settings.tuning is not None, "sensor_intercepts": run.sensor_intercepts}
    later["no_robust"] = run.settings.tuning is not None and not run.settings.tuning.robust
    values.update({name: True for name, is_set in later.items() if is_set})
    if run.settings.tuning is not None:
        values["memories"] = ",".join(f"{forgetting:.15g}" for forgetting in run.settings.tuning.memories)
    return {name.replace("_", "-"): value for name, value in values.items()}


def check_same_sensors(earlier: Manifest, config: CoordinatorConfig, names: Sequence[str]) -> None:
    gone = [n for n in earlier.sensors if n not in names]
    new = [n for n in names if n not in earlier.sensors]
    if config.run.open and not gone:
        return
    groups = ((gone, "is missing"), (new, "is new (--open admits it)"))
    changes = [f"{listed(group)} {verb}" for group, verb in groups if group]
    if changes or list(names) != earlier.sensors:
        _refuse_change(config, f"of its sensors, {' and '.join(changes) or 'the order was ' + listed(earlier.sensors)}")


def why_not_resumed(config: CoordinatorConfig, change: str) -> str:
    """Return the message that refuses a change under --resume, with the ways out."""
    cure = f"change it back, choose another --out, or {START_OVER}"
    return f"cannot resume the run in {config.out}: {change}; {cure}"


def _refuse_change(config: CoordinatorConfig, change: str) -> None:
    if change:
        raise InputError(why_not_resumed(config, change))


def _sources(members: Sequence[Member]) -> dict[str, list[Column]]:
    """Return the columns of each source that has shown some, under the source's label for messages."""
    sources = {}
    for member in members:
        if (description := member.description) is not None and description.columns:
            label = description.label if member.source else f"{member.name} ({description.label})"
            sources[label] = description.columns
    return sources
