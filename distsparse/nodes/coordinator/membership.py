"""The membership protocol: which members learn together, and over which links.

The coordinator only arbitrates. After any fault or arrival it waits a moment, and then sends everyone a new
*view*: the largest connected set of ready members, under a new *epoch* number. Whatever was said or sent in an
older epoch is dropped. The sensors then bring each other to the same instant by themselves.

While they have nothing to learn they sleep, and the coordinator wakes them when their ballots call for a round.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.base.errors import listed
from distsparse.network.topology import Edge, Graph
from distsparse.nodes.config import RunConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.cuts import Cuts, edge_of
from distsparse.nodes.coordinator.events import Inform, Instructions, Warn, tell
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.learning import rounds
from distsparse.nodes.messages import (
    Asleep,
    Ballot,
    Copy,
    Ending,
    LinkFailure,
    LinksWork,
    MalformedError,
    Pause,
    Relayed,
    Report,
    Status,
    Stop,
    View,
    Wake,
)
from distsparse.report.error_history import ErrorSample
from distsparse.report.record import Command
from distsparse.sources.position import Position

_SETTLE_SECONDS = 0.1  # Several sensors report one fault, and the next view waits for them all.
_log = logging.getLogger(__name__)


class Membership:
    def __init__(
        self,
        members: Sequence[Member],
        graph: Graph,
        n_features: int,
        config: RunConfig,
        clock: Clock,
        relays: bool,
        copies: Mapping[str, Copy],
        commands: Sequence[Command] = (),
    ) -> None:
        """Start without a view. ``graph`` has a node for each of the ``members``, by its number. Both may grow."""
        self._members, self._graph = members, graph
        self._n_features, self._config, self._clock = n_features, config, clock
        self._relays = relays  # A cut link is relayed, and not routed round.
        self.ending: Ending | None = None  # All members of the view have said that they ended so.
        self.instant = 0  # All members of some view have reported this instant.
        self._is_stopping = False  # The members have been told to stop, so there will be no further view.
        self._has_progress = False  # Some view has reported, so the sensors may have something to save.
        self._last_reported = 0  # The tables of results have their lines up to this instant.
        self._cuts = Cuts(config.timeout, clock)
        self._copies = dict(copies)  # These are the latest copies of the members' moments.
        self._commands = commands  # These have taken effect.
        self._has_waiting_commands = False  # The members have been told to pause, and Enact precedes the next view.
        self._has_new_commands = False  # Some have taken effect since the last view was named.
        self._next_view_at: float | None = 0.0  # A new view is due then. It is None while the present one stands.
        self._all_left_at: float | None = None  # The last ready member left then, and no view has been named since.
        self._announced_links: set[Edge] = set()  # The user has been told that these links are relayed or cut.
        self._announced_apart: list[str] = []  # The user has been told that these members are split off.
        # The rest belongs to the present view.
        self._epoch = 0  # This is its number.
        self._view: list[Member] = []  # These are its members, by rank.
        self._kept: dict[str, Copy] = {}  # These copies stand in for those who are not in it.
        self._statuses: dict[int, dict[Member, Status]] = defaultdict(dict)  # They wait by serial until all have come.
        self._sleepers: dict[Member, Ballot] = {}  # These members sleep, and would now vote so.
        self._wakes = 0  # The members have been woken so often, which tells a stale ballot from one of this sleep.

    def start_for(self, member: Member) -> tuple[Position, Copy | None]:
        """Return no position, since each sensor knows its own, and the copy of a live one that has lost its disk."""
        described = member.description
        needs_copy = described and described.live and not described.checkpoints  # A file can be read again.
        copy = self._copies.get(member.name) if needs_copy else None
        return Position(), copy and replace(copy, commands=len(self._forgets(member)))  # No copy has forgotten rows.

    def takes_part(self, member: Member) -> bool:
        return member in self._view

    def handle(self, event: events.DriverEvent) -> Instructions:
        match event:
            case events.Enrolled(graph):
                self._graph = graph
            case events.Arrived(member):
                self._cuts.forget(self._members.index(member))
                self._schedule_view()
            case events.Left(member):
                self._cuts.forget(self._members.index(member))
                if member in self._view:
                    self._schedule_view()
                if not self._ready():
                    self._all_left_at = self._clock.now()
            case events.Said(member, Status() | Asleep() | LinkFailure() as message):
                if message.epoch != self._epoch or member not in self._view:
                    _log.debug("dropped a message of epoch %d from %s", message.epoch, member.name)
                elif isinstance(message, Status):
                    yield from self._take_status(member, message)
                elif isinstance(message, Asleep):
                    yield from self._take_ballot(member, message)
                else:
                    self._take_link_failure(member, message)
            case events.Said(member, Relayed() as message):
                if message.epoch == self._epoch and member in self._view:
                    if not (self._relays and message.to < len(self._view)):
                        raise MalformedError("it has no such relayed link")
                    if self._view[message.to].stage is Stage.READY:
                        yield from tell(self._view[message.to], message)
            case events.Said(member, Copy() as copy) if self._config.keep_lost:
                copy.check(self._n_features)
                if copy.commands == len(self._forgets(member)):  # Otherwise it holds rows that are forgotten by now.
                    self._copies[member.name] = copy
                    yield events.RecordCopy(member.name, copy)
            case events.Said(member, LinksWork(epoch, numbers)):
                for number in numbers if epoch == self._epoch else ():
                    self._cuts.got_through(self._members.index(member), number)
            case events.Said(_, message):
                raise MalformedError(f"{type(message).__name__} came out of turn")
            case events.CommandsWait():
                self._has_waiting_commands = True
                if self.ending == "finished":
                    self._schedule_view()
                for member in self._view:
                    yield from tell(member, Pause())
            case events.Enacted(manifest, copies):
                self._commands = manifest.commands
                self._copies = {name: copy for name, copy in {**self._copies, **copies}.items() if copy is not None}
                self._has_new_commands = True
                self._last_reported = min(self._last_reported, self.instant - 1)
            case events.StopRequested():
                self._is_stopping = True
                if not self._has_progress:  # The sensors may still be compiling, and have nothing to save.
                    self.ending = "stopped"
                for member in self._view:
                    yield from tell(member, Stop())
            case events.Tick():
                yield from self._restore_links()
                yield from self._tick()

    def _tick(self) -> Instructions:
        now = self._clock.now()
        if self._next_view_at is None or now < self._next_view_at:
            return
        if self._is_stopping:  # A fault has come between. Each sensor will checkpoint by itself when it is dismissed.
            self.ending = "stopped"
            return
        if self._has_waiting_commands:
            self._has_waiting_commands = False
            yield events.Enact()
            return
        ready = self._ready()
        # If all sensors were lost at once, it was probably the coordinator that was away. Give them all time to
        # come back, so that the first does not run ahead alone.
        are_returning = self._all_left_at is not None and now < self._all_left_at + self._config.timeout / 2
        if ready and not (are_returning and len(ready) < len(self._view)):
            self._next_view_at = self._all_left_at = None
            yield from self._record_reports((one.name, same[one]) for same in self._statuses.values() for one in same)
            yield from self._change_view(ready)

    def _ready(self) -> list[int]:
        return [number for number, member in enumerate(self._members) if member.stage is Stage.READY]

    def _forgets(self, member: Member) -> list[Command]:
        return [command for command in self._commands if member.name in command.reached]

    def _schedule_view(self) -> None:
        self.ending = None
        if self._next_view_at is None:
            self._next_view_at = self._clock.now() + _SETTLE_SECONDS

    # Progress.

    def _take_status(self, member: Member, status: Status) -> Instructions:
        needs_estimate = member is self._view[0] or self._config.settings.traits.neighbours_only
        if needs_estimate != (status.estimate is not None):
            raise MalformedError("its status contradicts its rank in the network")
        status.check(self._n_features)
        arrived = self._statuses[status.serial]
        arrived[member] = status
        if len(arrived) < len(self._view) or self._next_view_at is not None:
            return
        del self._statuses[status.serial]
        statuses = {other.name: arrived[other] for other in self._view}
        first = arrived[self._view[0]]
        self.instant = first.instant
        if first.ending == "paused" or (first.ending == "finished" and self._has_waiting_commands):
            self._next_view_at = self._clock.now()
        else:
            self.ending = first.ending
        self._has_progress = True
        yield events.RecordProgress(
            first.instant,
            {name: status.counts for name, status in statuses.items()},
            {name: status.estimate for name, status in statuses.items() if status.estimate is not None},
            self._kept,
        )
        # The view may have gone back to an older checkpoint, and the last report may repeat an instant.
        # Their lines replace those that were written before.
        self._last_reported = min(self._last_reported, first.instant - (first.ending in ("finished", "stopped")))
        yield from self._record_reports(statuses.items())

    def _take_ballot(self, member: Member, asleep: Asleep) -> Instructions:
        """Wake the members once their next vote would find something to do."""
        if asleep.wakes != self._wakes:
            return
        self._sleepers[member] = asleep.ballot
        if len(self._sleepers) == len(self._view) and rounds.count(self._sleepers.values()).needs_round:
            self._sleepers.clear()
            self._wakes += 1
            for sleeper in self._view:
                yield from tell(sleeper, Wake())

    def _record_reports(self, statuses: Iterable[tuple[str, Status]]) -> Instructions:
        """Group the reports by instant. Around a fault, sensors have reports of different instants, or stale ones."""
        by_instant: dict[int, list[Report]] = defaultdict(list)
        samples: dict[str, list[ErrorSample]] = defaultdict(list)
        for name, status in statuses:
            for report in status.reports:
                if report.instant > self._last_reported:
                    by_instant[report.instant].append(report)
                    samples[name].append(ErrorSample(report.instant, report.squared_error, report.predicted))
        lines = [reports for _, reports in sorted(by_instant.items()) if any(report.estimate for report in reports)]
        if lines:
            self._last_reported = lines[-1][0].instant
            yield events.RecordReports(lines, samples)

    # Links.

    def _take_link_failure(self, member: Member, failure: LinkFailure) -> None:
        ranks = failure.broken + failure.unreachable
        if max(ranks, default=0) >= len(self._view):
            raise MalformedError("it named a sensor that there is not")
        for rank in ranks:
            if (other := self._view[rank]).stage is not Stage.READY:
                continue  # The sensor has failed, and not the link.
            _log.info("the link from %s to %s has failed", member.name, other.name)
            ends = self._members.index(member), self._members.index(other)
            self._cuts.failed(*ends, rank not in failure.unreachable, is_repeat=self._next_view_at is not None)
        self._schedule_view()

    def _restore_links(self) -> Instructions:
        if self.ending is None and not self._is_stopping and (restored := self._cuts.restore()):
            yield Inform(f"the connection between {self._pairs(restored)} works again")
            self._schedule_view()

    def _unusable(self, graph: Graph, ready: list[int]) -> set[Edge]:
        """Return the cut links, and those of sensors that share an address.

        Sensors on two private networks may have the same address. A frame for one could then reach the other.
        """
        addresses = Counter(self._members[number].address for number in ready)
        twins = {number for number in ready if (address := self._members[number].address) and addresses[address] > 1}
        return self._cuts.edges | ({edge for edge in graph.edges if twins.intersection(edge)} if twins else set())

    # Views.

    def _change_view(self, ready: list[int]) -> Instructions:
        graph = self._graph.bypassing(k for k, member in enumerate(self._members) if member.stage is Stage.RETIRED)
        unusable = self._unusable(graph, ready)
        avoided = set() if self._relays else unusable
        numbers = [ready[k] for k in graph.among(ready, without=avoided).parts()[0]]
        self._epoch += 1
        self._view = [self._members[number] for number in numbers]
        self._statuses.clear()
        self._sleepers.clear()
        self._wakes = 0
        present = {member.name for member in self._view}
        self._kept = {name: copy for name, copy in self._copies.items() if name not in present}
        _log.info("view %d: %s", self._epoch, listed([member.name for member in self._view]))
        # A sensor connects only to the neighbours that it needs. But without a relay, one that has had a link failure
        # connects to them all, so that its other bad links are found at once, and not by one tree after another.
        suspects = {k for k, number in enumerate(numbers) if not self._relays and self._cuts.has_had_failure(number)}
        ranks = [member.peer for member in self._view if isinstance(member.peer, int)]
        relayed: set[Edge] = set()
        for number, local in zip(numbers, graph.among(numbers, without=avoided).local_topologies(), strict=True):
            if self._config.settings.traits.neighbours_only or local.rank in suspects:
                peers = set(local.neighbours)
            else:
                peers = {*local.tree_links, *suspects.intersection(local.neighbours)}
            indirect = sorted(peer for peer in peers if edge_of(number, numbers[peer]) in unusable)
            relayed.update(edge_of(number, numbers[peer]) for peer in indirect)
            addresses = {peer: self._view[peer].address for peer in peers.difference(indirect)}
            copies = list(self._kept.values()) if local.rank == 0 else []
            forgets = self._forgets(self._members[number])
            probes = self._probes(number, ready)
            view = View(self._epoch, local, addresses, indirect, probes, forgets, self._has_new_commands, ranks, copies)
            yield from tell(self._members[number], view)
        self._has_new_commands = False
        apart = [number for number in ready if number not in numbers]
        for number in apart:
            yield from tell(self._members[number], View(self._epoch, None, {}, [], self._probes(number, ready)))
        yield from self._announce(relayed, avoided, [self._members[number].name for number in apart])

    def _probes(self, number: int, ready: list[int]) -> dict[int, str]:
        others = sorted(sum(edge) - number for edge in self._cuts.edges if number in edge)
        return {other: self._members[other].address for other in others if other in ready}

    def _announce(self, relayed: set[Edge], cut: set[Edge], apart: list[str]) -> Instructions:
        going_on = [member.name for member in self._view]
        if new := relayed - self._announced_links:
            yield Warn(
                f"no connection between {self._pairs(new)}, perhaps because of a firewall; their vectors go through "
                f"the coordinator, which can read them; to connect directly, {self._how_to_listen(new)}"
            )
        if new := cut - self._announced_links:
            yield Warn(
                f"no connection between {self._pairs(new)}; if a firewall is in the way, {self._how_to_listen(new)}; "
                "or else resume the run without --no-relay"
            )
        if apart and apart != self._announced_apart:
            yield Warn(f"the network is split: the part with {listed(going_on)} goes on without {listed(apart)}")
        self._announced_links, self._announced_apart = relayed | cut, apart
        yield events.RecordMembers(going_on, self._names_of(cut), self._names_of(relayed))

    def _how_to_listen(self, edges: set[Edge]) -> str:
        """Return the cure for a firewall. It names a host, since --listen takes a bare port to be on loopback."""
        everywhere = "[::]" if self._members[min(edges)[0]].address.startswith("[") else "0.0.0.0"
        return f"let in a PORT on each one's host, and start that sensor again with --listen {everywhere}:PORT"

    def _names_of(self, edges: Iterable[Edge]) -> list[tuple[str, str]]:
        return [(self._members[a].name, self._members[b].name) for a, b in sorted(edges)]

    def _pairs(self, edges: Iterable[Edge]) -> str:
        return listed([" and ".join(names) for names in self._names_of(edges)])
