"""What a sensor and its coordinator say to each other, as typed msgpack. docs/architecture.md has the states.

    sensor        Join       Description        Ready        Status ...
    coordinator         Job               Plan         View               Dismiss

A new View follows every change of membership. Under fusion each round is Ask, Offer, Take and Rows instead.

A class's name is its tag on the wire, so renaming one needs a new PROTOCOL, as any other change does.
Join's ``protocol`` and the whole of Dismiss must never change: they are how other versions are turned away.
"""

from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from distsparse.base.arrays import LARGEST_VALUE, Values
from distsparse.network.control import Secrets
from distsparse.network.topology import LocalTopology
from distsparse.nodes.config import RunConfig
from distsparse.sources.columns import Column, Design
from distsparse.sources.doubts import Doubt
from distsparse.sources.position import Position
from distsparse.sources.time.upcoming import Upcoming

PROTOCOL = 4
LONGEST_NAME = 200
LARGEST_ESTIMATE = 1e300

Count = Annotated[int, Meta(ge=0, le=2**53)]
Interval = Annotated[int, Meta(ge=-(2**53), le=2**53)]  # under --every, counted from 1970
Finite = Annotated[float, Meta(ge=-1e308, le=1e308)]
Name = Annotated[str, Meta(max_length=LONGEST_NAME)]
Ending = Literal["finished", "stopped"]
# A dismissed sensor's exit status. The last is for one that reconnects: it should wait for the run to be resumed.
BAD_INPUT, OTHER_FAILURE, STAND_BY = 2, 1, -1


class MalformedError(ValueError):
    """A message that no distsparse of this version sends."""


class Message(msgspec.Struct, tag=True, frozen=True, omit_defaults=True):
    pass


class Numbers(msgspec.Struct, frozen=True, array_like=True):
    """A flat array as raw little-endian bytes."""

    data: bytes
    is_complex: bool

    @classmethod
    def of(cls, values: Values) -> "Numbers":
        is_complex = values.dtype.kind == "c"
        return cls(values.astype("<c16" if is_complex else "<f8", copy=False).tobytes(), is_complex)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype("<c16" if self.is_complex else "<f8")

    def unchecked(self) -> Values:
        return np.frombuffer(self.data, self.dtype)

    def array(self, count: int, largest: float = LARGEST_VALUE) -> Values:
        """Raises MalformedError unless there are ``count`` numbers, none of them larger than ``largest``."""
        if len(self.data) != count * self.dtype.itemsize:
            raise MalformedError(f"{len(self.data)} bytes came for {count} numbers")
        if not (np.abs(np.frombuffer(self.data, "<f8")) <= largest).all():
            raise MalformedError("a number is not finite")
        return self.unchecked()


class Refitted(msgspec.Struct, frozen=True):
    values: Numbers
    explained: Finite | None


class Tuned(msgspec.Struct, frozen=True):
    forgetting: float
    outliers: Count
    coverage: float | None
    half_width: float
    mixture: Numbers  # the coefficients, then the intercept


class Estimate(msgspec.Struct, frozen=True, omit_defaults=True):
    values: Numbers  # the coefficients, then the intercept
    sweeps: Count
    converged: bool
    gap: Finite | None = None
    gap_is_bound: bool = False
    objective: Finite | None = None
    regret: Finite | None = None
    path_length: Finite | None = None
    explained: Finite | None = None
    deviations: Numbers | None = None  # of the columns in use, then of the target
    effective_rows: Finite | None = None
    origin: Interval | None = None  # that of instant 1
    refit: Refitted | None = None  # at the end of a run with --refit
    tuned: Tuned | None = None

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.values.unchecked()[:-1]))


class Errors(msgspec.Struct, frozen=True, array_like=True):
    """Root mean squares over one sensor's latest rows."""

    rows: Annotated[int, Meta(ge=1, le=2**53)]
    model: Finite
    last_value: Finite  # of repeating the target of the row before
    mean: Finite  # of the mean of its targets so far


class Means(msgspec.Struct, frozen=True, array_like=True):
    """Of one sensor's columns, then of its target."""

    values: Numbers
    weight: Annotated[float, Meta(ge=0, le=1e308)]


class Counts(msgspec.Struct, frozen=True, array_like=True):
    """One sensor's totals."""

    rows: Count
    skipped: Count
    bytes_sent: Count
    collectives: Count  # sums, votes and exchanges
    instants_left: Count | None
    late: Count = 0
    spans: Annotated[tuple[tuple[Interval, Interval], ...], Meta(max_length=100)] = ()  # as in a Position
    errors: Errors | None = None
    means: Means | None = None  # under --sensor-intercepts


class ReportedEstimate(msgspec.Struct, frozen=True, array_like=True):
    """What the tables of results show of the estimate at one instant."""

    values: Numbers
    sweeps: Count
    sensors: Count
    rows: Count | None  # of all those sensors; None where each sensor has its own estimate
    gap: Finite | None
    objective: Finite | None
    regret: Finite | None
    path_length: Finite | None
    tuned: tuple[float, Count, float | None] | None = None  # the forgetting, the outliers and the coverage


class Report(msgspec.Struct, frozen=True, array_like=True):
    """One sensor's part of a line in the tables of results."""

    instant: Count
    rows: Count
    squared_error: Annotated[float, Meta(ge=0, le=1e308)]  # of its predictions since its last report
    predicted: Count
    estimate: ReportedEstimate | None
    origin: Interval | None = None


class Ballot(msgspec.Struct, frozen=True, array_like=True):
    """A sensor's vote on the next round. rounds.py combines them."""

    instants: Count  # that it has rows for; the round has as many as the sensor with most
    limit: Count  # the round must not have more instants than this
    wanted: Count  # the round ends with the block that reaches this many
    more_to_come: bool
    is_complex: bool
    checkpoint: bool
    stop: bool
    has_earlier_row: bool = False  # under --every, from before the first instant, so the timetable is out of date


# From a sensor.


class Join(Message, frozen=True):
    protocol: int
    name: Name
    host: Annotated[str, Meta(max_length=255)]
    pid: Count
    incarnation: Name  # tells a process that reconnects from another one with its name
    machine: Annotated[str, Meta(max_length=255)] = ""  # two hosts may have the same name
    # How long it tries to reach a lost coordinator, in seconds. None for half the timeout; it then also exits when
    # the run is stopped.
    reconnect: Annotated[float, Meta(ge=0)] | None = None


class Description(Message, frozen=True):
    """Of the sensor's source and checkpoints."""

    label: str
    columns: list[Column] | None  # None while a live source has not shown them
    live: bool
    checkpoints: list[Count]  # the instants of its checkpoints that are not partial


class Ready(Message, frozen=True):
    address: str  # at which other sensors reach it


class Status(Message, frozen=True):
    """Every member of a view sends the same series of these. The coordinator combines those of one serial number."""

    epoch: Count
    serial: Count
    instant: Count
    counts: Counts
    reports: list[Report]
    estimate: Estimate | None = None  # where all hold the same, only rank 0 sends it
    ending: Ending | None = None

    def check(self, n_features: int) -> None:
        """Raise MalformedError unless its estimates have this many coefficients, all finite."""
        refit = None if self.estimate is None else self.estimate.refit
        for estimate in (self.estimate, refit, self.counts.means, *(report.estimate for report in self.reports)):
            if estimate is not None:
                estimate.values.array(n_features + 1, LARGEST_ESTIMATE)
        if self.estimate is not None and self.estimate.deviations is not None:
            self.estimate.deviations.array(self.estimate.nonzeros + 1, LARGEST_ESTIMATE)


class LinkFailure(Message, frozen=True):
    epoch: Count
    broken: list[Count]  # ranks whose link worked, and then failed
    unreachable: list[Count]  # ranks whose link was never established


class LinksWork(Message, frozen=True):
    """It has connected to these of a View's ``probes``."""

    epoch: Count
    numbers: list[Count]


class Offer(Message, frozen=True):
    ballot: Ballot
    upcoming: Upcoming | None = None


class Rows(Message, frozen=True):
    features: Numbers
    targets: Numbers
    bounds: list[Count]
    position: Position  # after these rows
    counts: Counts
    weights: Numbers | None = None


class Notice(Message, frozen=True):
    text: str
    is_warning: bool = True


class Doubts(Message, frozen=True):
    """All that this process has found in its source. They replace those that it sent before."""

    doubts: Annotated[list[Doubt], Meta(max_length=1000)]
    live: bool  # if so, they leave out the rows that an earlier process of this sensor has read
    # Each column's least and greatest value, now and then. Only beside the others' can a dead instrument be seen.
    ranges: list[tuple[Finite, Finite] | None] | None = None


class Backlog(Message, frozen=True):
    """Of a live source."""

    waiting: Count  # rows that have arrived and are not learned
    seconds: Annotated[float, Meta(ge=0, le=1e308)]  # since the oldest of them arrived
    lost: Count
    malformed: Count
    journal: str = ""  # its id
    restored: Count = 0  # the learned rows that this process began with


class Copy(Message, frozen=True):
    """A sensor's own moments at a checkpoint, for --keep-lost. The fields are those of Moments, and are stored."""

    instant: Count
    origin: Interval | None
    rows: Count
    weight: Annotated[float, Meta(ge=0, le=1e308)]
    squared_weight: Annotated[float, Meta(ge=0, le=1e308)]
    shift: Numbers
    offset: Numbers
    triangle: Numbers
    means: Numbers | None = None  # under --sensor-intercepts, those that its rows are centred on
    journal: str = ""  # the id of the one that a live source's rows came from

    def check(self, n_features: int) -> None:
        width = n_features + 1
        for numbers, count in ((self.shift, width), (self.offset, width), (self.triangle, width * (width + 1) // 2)):
            numbers.array(count, LARGEST_ESTIMATE)
        if self.means is not None:
            self.means.array(width, LARGEST_ESTIMATE)
        if self.weight and not self.squared_weight:
            raise MalformedError("its weights contradict each other")


class Failed(Message, frozen=True):
    text: str
    bad_input: bool
    # If its source does not exist: the text without advice, and the name of any similar file that the advice gives.
    missing: str | None = None
    similar: str = ""


class Saved(Message, frozen=True):
    """It has written a checkpoint."""

    checkpoints: list[Count]  # as in a Description


# In both directions.


class Relayed(Message, frozen=True):
    """A frame between neighbours that cannot connect. The coordinator passes it on as it is."""

    epoch: Count
    to: Count  # a rank
    frame: bytes


# From the coordinator.


class Job(Message, frozen=True):
    run: Annotated[str, Meta(pattern=r"^[0-9a-f]{8,32}\Z")]
    name: str
    config: RunConfig
    secrets: Secrets
    checkpoint_folder: bytes  # on the coordinator's host
    # The nearest folder above that which exists, and its ``folder_id``. They show whether it is the same folder here.
    landmark: tuple[bytes, str]
    is_guest: bool  # the coordinator did not start this sensor
    # For an MPI rank, which has no command line of its own; and the long tables of --sensor-column.
    sources: list[bytes] = []
    takes_over: bool = False  # --resume found no run, so a journal from before any began is this run's


class Plan(Message, frozen=True):
    design: Design
    number: Count  # this sensor's, on the roster
    sensors: Count
    on_this_host: Count  # sensors, which share its memory and cores
    restore: Count | None  # a checkpoint's instant, or None for the newest
    position: Position  # under fusion, where the centre has got to
    under_way: bool  # the others are already learning
    most_links: Count = 0  # that it may have at one time
    copy: Copy | None = None  # its own, if it is live and has no checkpoint


class View(Message, frozen=True):
    """Which members learn together from now on, as far as this sensor needs to know."""

    epoch: Count
    local: LocalTopology | None  # None for a sensor that is cut off from those who go on
    addresses: dict[int, str]  # of the ranks to connect to
    relayed: list[Count] = []  # the ranks to talk to through the coordinator
    probes: dict[int, str] = {}  # the addresses behind its cut links, by the members' numbers
    copies: list[Copy] = []  # of absent members' moments, which this one alone adds to its own


class Stop(Message, frozen=True):
    pass


class Ask(Message, frozen=True):
    most: Count  # instants to offer; 0 with the last estimate, which needs no answer
    estimate: Estimate | None  # None after a round in which no source had rows
    first_needed: Count = 1  # the line of its journal from which the centre's checkpoints would go on


class Take(Message, frozen=True):
    instants: Count
    intervals: list[Interval] = []  # theirs, under --every
    after: Interval | None = None  # that of the instant before


class Dismiss(Message, frozen=True):
    status: int
    reason: str


class _JoinOfAnyVersion(msgspec.Struct, tag="Join"):
    protocol: int


FromSensor = (
    Join
    | Description
    | Ready
    | Status
    | LinkFailure
    | LinksWork
    | Relayed
    | Offer
    | Rows
    | Notice
    | Doubts
    | Backlog
    | Copy
    | Failed
    | Saved
)
FromCoordinator = Job | Plan | View | Relayed | Stop | Ask | Take | Dismiss

encode = msgspec.msgpack.Encoder().encode
_from_sensor = msgspec.msgpack.Decoder(FromSensor)
_from_coordinator = msgspec.msgpack.Decoder(FromCoordinator)
_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError, OverflowError, MemoryError)


def summary(message: Message) -> str:
    """For a log: the kind and the small fields. It leaves out all others, among them keys and rows."""
    fields = msgspec.structs.asdict(message).items()
    shown = (f"{name}={value!r}" for name, value in fields if isinstance(value, int | str | Ballot | LocalTopology))
    return f"{type(message).__name__}({', '.join(shown)})"


def from_sensor(data: bytes) -> FromSensor:
    try:
        message: FromSensor = _from_sensor.decode(data)
    except _UNREADABLE as error:
        try:
            protocol = msgspec.msgpack.decode(data, type=_JoinOfAnyVersion).protocol
        except _UNREADABLE:
            protocol = PROTOCOL
        if protocol == PROTOCOL:
            raise MalformedError(str(error)) from None
        return Join(protocol, "", "", 0, "")  # enough to turn it away with the reason
    return message


def from_coordinator(data: bytes) -> FromCoordinator:
    try:
        message: FromCoordinator = _from_coordinator.decode(data)
    except _UNREADABLE as error:
        raise MalformedError(str(error)) from None
    return message
