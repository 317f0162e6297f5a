"""The events that the coordinator's state machine takes, and the instructions that it returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from distsparse.base.arrays import Reals
from distsparse.network.control import Peer
from distsparse.nodes.coordinator.roster import Member
from distsparse.nodes.messages import Backlog, Copy, Counts, Doubts, Ending, Estimate, FromSensor, Join, Message, Report
from distsparse.report.record import Manifest
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.position import Position

# Events for the Coordinator.


@dataclass(frozen=True)
class Received:
    peer: Peer
    data: bytes


@dataclass(frozen=True)
class Disconnected:
    peer: Peer


@dataclass(frozen=True)
class Probed:
    """The answer to a Probe."""

    probe: "Probe"
    is_connected: bool


@dataclass(frozen=True)
class ResultsOpened:
    """The answer to OpenResults."""


@dataclass(frozen=True)
class ChildExited:
    """The process of a sensor that the coordinator started has ended."""

    name: str


@dataclass(frozen=True)
class StopRequested:
    """By a signal, or because carrying out an instruction failed."""

    failure: Exception | None = None


@dataclass(frozen=True)
class Abandon:
    """Exit at once, without waiting for the sensors to stop at a common instant."""


@dataclass(frozen=True)
class Tick:
    """Time has passed. It must come at least every 0.05 s or so, since deadlines are noticed only then."""


Event = Received | Disconnected | Probed | ResultsOpened | ChildExited | StopRequested | Abandon | Tick

# Events that the Coordinator passes on to a Driver.


@dataclass(frozen=True)
class Arrived:
    """A member is ready to take part, for the first time or again."""

    member: Member


@dataclass(frozen=True)
class Left:
    member: Member


@dataclass(frozen=True)
class Said:
    member: Member
    message: FromSensor


DriverEvent = Arrived | Left | Said | StopRequested | Tick

# Instructions for the transport and the process.


@dataclass(frozen=True)
class Send:
    peer: Peer
    message: Message


@dataclass(frozen=True)
class Probe:
    """Find out whether ``holder`` is still connected, because ``newcomer`` asks for its name."""

    holder: Peer
    newcomer: Peer
    join: Join


@dataclass(frozen=True)
class OpenResults:
    """Start writing the folder of results. Until then an earlier run's files are left as they are."""


@dataclass(frozen=True)
class Exit:
    """The last instruction."""

    finished: bool
    failure: Exception | None


# Instructions for the Recorder.


@dataclass(frozen=True)
class Inform:
    text: str


@dataclass(frozen=True)
class Warn:
    text: str


@dataclass(frozen=True)
class RecordPlan:
    """It comes before all those below."""

    manifest: Manifest
    positions: Reals | None
    selection: ColumnSelection  # with the names that have commas joined


@dataclass(frozen=True)
class RecordNewSensor:
    """It is the manifest's last."""

    manifest: Manifest
    positions: Reals | None


@dataclass(frozen=True)
class RecordArrival:
    name: str
    join: Join


@dataclass(frozen=True)
class RecordLoss:
    name: str


@dataclass(frozen=True)
class RecordMembers:
    """These take part, and all others are lost."""

    names: Sequence[str]
    cut_links: Sequence[tuple[str, str]] = ()
    relayed_links: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class RecordProgress:
    instant: int
    counts: Mapping[str, Counts]  # of exactly the sensors whose rows are behind the estimates
    estimates: Mapping[str, Estimate]  # one, unless each sensor has its own
    kept: Mapping[str, Copy] = field(default_factory=dict)  # of further sensors, which are lost


@dataclass(frozen=True)
class RecordReports:
    """Lines for the tables of results, in order. Each has the reports of one instant, at least one with an estimate."""

    lines: Sequence[Sequence[Report]]


@dataclass(frozen=True)
class RecordDoubts:
    name: str
    doubts: Doubts


@dataclass(frozen=True)
class RecordBacklog:
    name: str
    backlog: Backlog


@dataclass(frozen=True)
class RecordCopy:
    name: str
    copy: Copy


@dataclass(frozen=True)
class RecordCheckpoint:
    instant: int  # from which --resume would go on; 0 if no checkpoint is known


Recording = (
    Inform
    | Warn
    | RecordPlan
    | RecordNewSensor
    | RecordArrival
    | RecordLoss
    | RecordMembers
    | RecordProgress
    | RecordReports
    | RecordDoubts
    | RecordBacklog
    | RecordCopy
    | RecordCheckpoint
)
Instruction = Send | Probe | OpenResults | Exit | Recording
Instructions = Iterator[Instruction]


def tell(member: Member, message: Message) -> Instructions:
    """Nothing, if the member is not connected."""
    if member.peer is not None:
        yield Send(member.peer, message)


class Driver(Protocol):
    """The coordinator's part while the sensors learn: keeping the membership, or being the fusion centre."""

    ending: Ending | None  # None while the run goes on

    @property
    def instant(self) -> int:
        """The last that is known to be learned."""

    def handle(self, event: DriverEvent) -> Instructions:
        """Raises MalformedError for a message that is out of turn or inconsistent."""

    def position_of(self, member: Member) -> Position:
        """Where the member must go on in its source, if that is for the coordinator to know."""

    def takes_part(self, member: Member) -> bool: ...
