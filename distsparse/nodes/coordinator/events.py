"""The events that the coordinator's state machine takes, and the instructions that it returns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.base.batch import Batch
from distsparse.network.control import Peer, Revocation
from distsparse.network.topology import Graph
from distsparse.nodes.coordinator.roster import Member
from distsparse.nodes.messages import Backlog, Copy, Counts, Doubts, Ending, Estimate, FromSensor, Join, Message, Report
from distsparse.report.error_history import ErrorSample
from distsparse.report.record import Manifest
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.position import Position
from distsparse.sources.predictable import Predictable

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
    """A signal has come, or carrying out an instruction has failed."""

    failure: Exception | None = None


@dataclass(frozen=True)
class Abandon:
    """Exit at once, without waiting for the sensors to stop at a common instant."""


@dataclass(frozen=True)
class ClocksWanted:
    """The run's time may have got ahead of the clocks, so they should be read."""


@dataclass(frozen=True)
class Tick:
    """Time has passed. It must come at least every 0.05 s or so, since deadlines are noticed only then."""


@dataclass(frozen=True)
class Trained:
    """The answer to each instruction for the fusion centre's trainer. It says where the model now stands."""

    instant: int = 0
    interval: int | None = None  # the interval of that instant, under --every
    estimate: Estimate | None = None
    positions: Mapping[str, Position] = field(default_factory=dict)  # Each sensor's rows are learned this far.
    resumable: Mapping[str, Position] = field(default_factory=dict)  # A restart may go back this far.
    has_missed_rows: bool = False  # Some sensor has missed a round, so its rows come late.
    checkpoint_due_at: float = math.inf


@dataclass(frozen=True)
class CommandsWait:
    """The user has given a ``retire`` or a ``forget``. The driver answers with Enact, once it is between rounds."""

    retiring: Sequence[str]


@dataclass(frozen=True)
class Enacted:
    """The answer to Enact."""

    manifest: Manifest
    copies: Mapping[str, Copy | None]  # These stand in for the copies that held forgotten rows.


Event = (
    Received
    | Disconnected
    | Revocation
    | Probed
    | ResultsOpened
    | Trained
    | CommandsWait
    | Enacted
    | ChildExited
    | StopRequested
    | Abandon
    | Tick
    | ClocksWanted
)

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


@dataclass(frozen=True)
class Enrolled:
    """The run has a new member, and with it this graph."""

    graph: Graph


DriverEvent = Enrolled | Arrived | Left | Said | Trained | CommandsWait | Enacted | StopRequested | Tick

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
class Enact:
    """Enter the commands that wait into the run's manifest."""


@dataclass(frozen=True)
class Exit:
    """The last instruction."""

    finished: bool
    failure: Exception | None


# Instructions for the fusion centre's trainer. Each is answered by Trained, unless it fails.


class Delivery(NamedTuple):
    """One sensor's rows of a round."""

    batch: Batch
    places: Indices  # These are its rows' places among all that the sensor took in the round, skipped ones too.
    position: Position  # The source has been read so far after these rows.
    counts: Counts
    to_predict: Predictable | None = None  # These are its rows for --predictions.
    earlier_targets: Values | None = None  # Under --horizon, each row has the target of a horizon earlier, or NaN.


@dataclass(frozen=True)
class Restore:
    """Make the model, from a checkpoint if there is one. This comes before all those below."""

    manifest: Manifest
    any_live: bool


@dataclass(frozen=True)
class Learn:
    names: Sequence[str]  # These are all the run's sensors, in order.
    deliveries: Mapping[str, Delivery]
    first: int | None  # Under --every, this is the interval of the round's earliest row.
    is_whole: bool  # Every sensor that is not retired has delivered.


@dataclass(frozen=True)
class Checkpoint:
    frees_journals: bool  # A journal is short of room, so no older checkpoint may hold its lines.


@dataclass(frozen=True)
class Forget:
    """Carry out those of the manifest's commands that are new."""

    manifest: Manifest
    sensors: int  # So many take part.


@dataclass(frozen=True)
class Finish:
    names: Sequence[str]  # These are all the run's sensors, in order.
    ending: Ending
    sensors: int  # So many still take part.


Training = Restore | Learn | Checkpoint | Forget | Finish

# Instructions for the Recorder.


@dataclass(frozen=True)
class Inform:
    text: str


@dataclass(frozen=True)
class Warn:
    text: str


@dataclass(frozen=True)
class RecordPlan:
    """Start the record of a run. This comes before all those below."""

    manifest: Manifest
    positions: Reals | None
    selection: ColumnSelection  # Names that hold commas are joined in it.


@dataclass(frozen=True)
class RecordNewSensor:
    """The manifest's last sensor is new."""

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
    counts: Mapping[str, Counts]  # Exactly these sensors' rows are behind the estimates.
    estimates: Mapping[str, Estimate]  # There is one, unless each sensor has its own.
    kept: Mapping[str, Copy] = field(default_factory=dict)  # These copies stand in for lost sensors.


@dataclass(frozen=True)
class RecordReports:
    """Lines for the tables of results, in order. Each has the reports of one instant, at least one with an estimate."""

    lines: Sequence[Sequence[Report]]
    errors: Mapping[str, Sequence[ErrorSample]] = field(default_factory=dict)  # each sensor's own, in order


@dataclass(frozen=True)
class RecordDoubts:
    name: str
    doubts: Doubts


@dataclass(frozen=True)
class RecordBacklog:
    name: str
    backlog: Backlog


@dataclass(frozen=True)
class RecordClocks:
    offsets: dict[str, float]  # Each sensor's clock is so many seconds ahead of the coordinator's.
    present: int  # This is the trusted time, or any later stamp that a sensor's last row has.
    tolerance: int  # Clocks may disagree by so many microseconds.


@dataclass(frozen=True)
class RecordDisk:
    name: str
    is_up: bool  # The sensor's disk takes its writes.


@dataclass(frozen=True)
class RecordCopy:
    name: str
    copy: Copy


@dataclass(frozen=True)
class RecordCheckpoint:
    instant: int  # --resume would go on from here. It is 0 if no checkpoint is known.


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
    | RecordClocks
    | RecordDisk
    | RecordCopy
    | RecordCheckpoint
)
Instruction = Send | Probe | OpenResults | Enact | Exit | Training | Recording
Instructions = Iterator[Instruction]


def tell(member: Member, message: Message) -> Instructions:
    """Send a message to a member, unless it is not connected."""
    if member.peer is not None:
        yield Send(member.peer, message)


class Driver(Protocol):
    """The coordinator's part while the sensors learn: keeping the membership, or being the fusion centre."""

    ending: Ending | None  # It is None while the run goes on.

    @property
    def instant(self) -> int:
        """The last instant that is known to be learned."""

    def handle(self, event: DriverEvent) -> Instructions:
        """Take an event. This raises MalformedError for a message that is out of turn or inconsistent."""

    def start_for(self, member: Member) -> tuple[Position, Copy | None]:
        """Return what a joining member cannot know itself: where to go on in its source, and its own copy."""

    def takes_part(self, member: Member) -> bool: ...
