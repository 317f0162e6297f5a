"""A planned run: its columns and graph are fixed, and a driver follows the sensors' learning."""

import logging

import msgspec

from distsparse.base.errors import listed, printable
from distsparse.network.topology import Graph
from distsparse.nodes.coordinator import events, planning
from distsparse.nodes.coordinator.clocks import Clocks
from distsparse.nodes.coordinator.context import Context
from distsparse.nodes.coordinator.events import Driver, Inform, Instructions, Warn, tell
from distsparse.nodes.coordinator.fusion import FusionCentre
from distsparse.nodes.coordinator.membership import Membership
from distsparse.nodes.coordinator.roster import Member, Roster, Stage
from distsparse.nodes.messages import Plan, Saved
from distsparse.report.forecasts import no_forecast_warning
from distsparse.report.record import Manifest, format_for
from distsparse.sources.lags import history_of
from distsparse.sources.ranges import check_columns

_LINKS_IN_A_TREE = 3  # Where all may talk to all, no sensor has more links than this in the tree.
_log = logging.getLogger(__name__)


class Run:
    def __init__(self, context: Context, roster: Roster) -> None:
        """Plan the run. This raises InputError if the sources do not go together, or do not fit a resumed run."""
        self._context = context
        config = context.config
        self.members = list(roster.members)  # Unlike the roster's, these do not include a new sensor until it is ready.
        self.has_begun = False  # The folder of results is open, so the driver may start the sensors.
        self._columns = planning.columns_of(roster.members)
        self._missing, self._selection = config.run.text.missing, self._columns.resolved(config.run.selection)
        resumption = context.resumption
        design = self._columns.design(self._selection) if resumption is None else resumption.design
        earlier = [] if context.earlier is None else [context.earlier.design, *context.earlier.history.designs]
        known = [name for one in (design, *earlier) for name in one.columns]
        check_columns(config.run.text.ranges, known, lambda name: bool(self._columns.named(name)))
        self._graph, self._positions = context.graph_of(roster.names)
        edges = None if self._graph.is_complete else self._graph.edges
        options, topology = planning.defining_options(config), printable(config.topology)
        version = format_for([design, *earlier], config.run.timing, config.run.text.ranges)
        self.manifest = Manifest(
            version, context.run_id, roster.names, design, options, topology, edges, config.run.timing, config.radius
        )
        if config.run.predictions is not None:
            self.manifest.predictions = config.run.predictions.text
        if context.earlier is not None:
            self.manifest.commands = context.earlier.commands
        self._changes: list[str] = []
        if resumption is not None:
            described = [member.description for member in roster.members if member.description is not None]
            resumption.check_sources(self._columns, described)
            self.manifest, self._changes = resumption.amended(self.manifest, described)
        # Sensors that join before the run begins go on from this checkpoint. With None each takes its newest.
        self._restore = planning.restore_instant(roster.at(Stage.DESCRIBED), config.run)
        self._saved_instant = self._instant_on_disk()  # --resume would go on from here.
        self._recorded_instant: int | None = None  # The record says that it would go on from here.

        self.clocks = Clocks(self.members, config.run, context.clock)
        self.driver: Driver
        if config.run.fusion:
            self.driver = FusionCentre(self.members, design.n_features, config.run, context.clock)
        else:
            self.driver = Membership(
                self.members,
                self._graph,
                design.n_features,
                config.run,
                context.clock,
                config.relay,
                context.copies,
                self.manifest.commands,
            )

    def start(self) -> Instructions:
        design = self.manifest.design
        _log.info("planned %d columns for %d sensors", design.n_features, len(self.members))
        yield events.RecordPlan(self.manifest, self._positions, self._selection)
        yield from map(Warn, self._changes)
        # Leaving out a column that --features asked for is more than a notice.
        yield from map(Inform if self._selection.features is None else Warn, self._columns.notices(design))
        yield from map(Warn, self._columns.ignored_target(self._selection, design))
        if units := [f"{name} ({unit})" for name, unit in design.units]:
            yield Inform(f"units: {listed(units, 20)}")
        for text in self._columns.unmatched_gap_codes(self._missing, design):
            yield Warn(f"--missing {text} names no column, so it counts only where a whole cell is written so")
        if self._context.earlier is not None and self.manifest.predictions:  # The flag may have been kept.
            yield Inform(f"predictions go to {self.manifest.predictions}")
        if warning := self.manifest.timing.utc_days_warning():
            yield Warn(warning)
        if warning := no_forecast_warning(self.manifest):
            yield Warn(warning)
        if history_of(design) and (design.time or self.manifest.timing.every) and not self.manifest.timing.average:
            yield Inform(
                "a lag counts a sensor's rows in order of time, however far apart they are; "
                "with --every and --average it counts intervals"
            )
        if self._context.config.run.fusion:  # The plans say how far the centre's checkpoint has got, so they wait.
            any_live = any(member.description is not None and member.description.live for member in self.members)
            yield events.Restore(self.manifest, any_live)
        else:
            yield from self._send_plans()

    def take_trained(self, trained: events.Trained) -> Instructions:
        yield from self.driver.handle(trained)
        yield from self._send_plans()

    def _send_plans(self) -> Instructions:
        for member in self.members:
            if member.stage is Stage.DESCRIBED:
                yield from self.send_plan(member)

    def send_plan(self, member: Member) -> Instructions:
        """Tell a member the plan. This raises InputError if the topology has no place for a new sensor."""
        members = [*self.members, member] if member.is_new else self.members
        graph = self._context.graph_of([other.name for other in members])[0] if member.is_new else self._graph
        hosts = [other.join.machine if other.join else None for other in members]
        number = members.index(member)
        position, copy = self.driver.start_for(member)
        member.stage = Stage.PLANNED
        plan = Plan(
            design=self.manifest.design,
            number=number,
            sensors=len(members),
            on_this_host=hosts.count(hosts[number]),
            restore=None if self.has_begun else self._restore,
            position=position,
            under_way=self.has_begun,
            most_links=self._most_links(graph, number),
            copy=copy,
            history=self.manifest.history,
        )
        yield from tell(member, plan)

    def enrol(self, member: Member) -> Instructions:
        """Make a new sensor one of the run's. This raises InputError as ``send_plan`` does."""
        names = [*self.manifest.sensors, member.name]
        self._graph, positions = self._context.graph_of(names)
        edges = None if self._graph.is_complete else self._graph.edges
        self.manifest = msgspec.structs.replace(self.manifest, sensors=names, edges=edges)
        self.members.append(member)
        yield from self.driver.handle(events.Enrolled(self._graph))
        yield events.RecordNewSensor(self.manifest, positions)

    def arrived(self, member: Member) -> Instructions:
        assert member.join is not None
        yield events.RecordArrival(member.name, member.join)
        if self.has_begun:
            yield Warn(
                f"{member.name} {'is new' if member.is_new else 'rejoined'} near instant {self.driver.instant:,}"
            )
        member.is_new = False
        self.clocks.read_soon()
        yield from self.driver.handle(events.Arrived(member))

    def left(self, member: Member, cause: str | None) -> Instructions:
        """Note that a member is gone. Without a cause, that is known, or the run is stopping."""
        if self.driver.ending is not None:  # The member's part is done.
            return
        if cause is not None:
            yield Warn(f"lost {member.name} near instant {self.driver.instant:,}: {cause}")
            yield events.RecordLoss(member.name)
        yield from self.driver.handle(events.Left(member))

    def take_saved(self, member: Member, saved: Saved) -> None:
        if member.description is not None:
            member.description = msgspec.structs.replace(member.description, checkpoints=saved.checkpoints)
            self._saved_instant = self._instant_on_disk()

    def record_checkpoint(self) -> Instructions:
        """Record the instant from which --resume would go on, if it has changed."""
        is_ours = not self._context.config.run.fusion  # The centre's trainer records its own checkpoints.
        if is_ours and self.has_begun and self._saved_instant != self._recorded_instant:
            self._recorded_instant = self._saved_instant
            yield events.RecordCheckpoint(self._saved_instant)

    def _instant_on_disk(self) -> int:
        described = [member.description for member in self.members if member.description is not None]
        if described and (common := planning.restore_instant(self.members, self._context.config.run)) is not None:
            return common
        # Each sensor would take its own newest, and catch up with the furthest.
        return max((instant for description in described for instant in description.checkpoints), default=0)

    def _most_links(self, graph: Graph, number: int) -> int:
        config = self._context.config
        if not graph.is_complete:
            return sum(number in edge for edge in graph.edges)
        uses_only_tree = config.relay and not config.run.settings.traits.neighbours_only
        return min(graph.size - 1, _LINKS_IN_A_TREE) if uses_only_tree else graph.size - 1
