"""What a sensor and its coordinator say to each other. docs/architecture.md has the states, and codec.py the bytes.

    sensor        Join       Description        Ready        Status ...        Asleep ...
    coordinator         Job               Plan         View                               Wake ...  Dismiss

A new View follows every change of membership. Under fusion each round is Ask, Offer, Take and Rows instead. There a
Sleep takes the place of a Take that would have no instants, and the next Ask that of a Wake.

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
from distsparse.report.record import Command
from distsparse.report.sensor_metrics import Count, LiveMetrics, Totals
from distsparse.sources.columns import Column, Design
from distsparse.sources.doubts import Doubt
from distsparse.sources.history import History
from distsparse.sources.position import Position
from distsparse.sources.symptoms import Symptom
from distsparse.sources.time.leaps import SourceTime, Verdict
from distsparse.sources.time.upcoming import NEVER

PROTOCOL = 6
LONGEST_NAME = 200
LARGEST_ESTIMATE = 1e300

Interval = Annotated[int, Meta(ge=-(2**53), le=2**53)]  # under --every, counted from 1970
Finite = Annotated[float, Meta(ge=-1e308, le=1e308)]
Name = Annotated[str, Meta(max_length=LONGEST_NAME)]
Ending = Literal["finished", "stopped"]
ViewEnding = Literal["finished", "stopped", "paused"]
# A dismissed sensor's exit status. The last is for one that reconnects: it should wait for the run to be resumed.
BAD_INPUT, OTHER_FAILURE, STAND_BY = 2, 1, -1
KEY_REMOVED = -2  # The sensor exits as for bad input, but its source is not at fault.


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
        """Return the array. Raise MalformedError unless it has ``count`` numbers, none larger than ``largest``."""
        if len(self.data) != count * self.dtype.itemsize:
            raise MalformedError(f"{len(self.data)} bytes came for {count} numbers")
        if not (np.abs(np.frombuffer(self.data, "<f8")) <= largest).all():
            raise MalformedError("a number is not finite")
        return self.unchecked()

    def with_gaps(self, count: int) -> Values:
        """Return the array as ``array`` does, but allow NaN in it."""
        if len(self.data) != count * self.dtype.itemsize:
            raise MalformedError(f"{len(self.data)} bytes came for {count} numbers")
        if (np.abs(np.frombuffer(self.data, "<f8")) > LARGEST_VALUE).any():
            raise MalformedError("a number is too large")
        return self.unchecked()


class Refitted(msgspec.Struct, frozen=True):
    values: Numbers
    explained: Finite | None


class Tuned(msgspec.Struct, frozen=True):
    forgetting: float
    outliers: Count
    coverage: float | None
    # Only the present estimate has these two.
    half_width: float = 0.0
    mixture: Numbers | None = None  # the coefficients, then the intercept


class Estimate(msgspec.Struct, frozen=True, array_like=True):
    """The coefficients at one instant, and what is known about them. A figure is None if it is not known or finite."""

    values: Numbers  # the coefficients, then the intercept
    sweeps: Count
    converged: bool
    gap_is_bound: bool = False
    gap: Finite | None = None
    objective: Finite | None = None
    explained: Finite | None = None
    rows: Count | None = None  # all sensors' rows behind it
    origin: Interval | None = None  # the interval of instant 1
    regret: Finite | None = None
    path_length: Finite | None = None
    tuned: Tuned | None = None
    effective_rows: Finite | None = None
    deviations: Numbers | None = None  # those of the columns in use, then the target's
    refit: Refitted | None = None  # Only the last estimate of a run with --refit has one.

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.values.unchecked()[:-1]))

    def check(self, n_features: int) -> None:
        """Raise MalformedError unless it has this many coefficients, and all its numbers are finite."""
        self.values.array(n_features + 1, LARGEST_ESTIMATE)
        if self.refit is not None:
            self.refit.values.array(n_features + 1, LARGEST_ESTIMATE)
        if self.deviations is not None:
            self.deviations.array(self.nonzeros + 1, LARGEST_ESTIMATE)


class Means(msgspec.Struct, frozen=True, array_like=True):
    """The means of one sensor's columns and then of its target, and the weight of its rows."""

    values: Numbers
    weight: Annotated[float, Meta(ge=0, le=1e308)]


class Counts(Totals, kw_only=True):
    """One sensor's totals, and what else the results show of it at one instant."""

    instants_left: Count | None = None
    spans: Annotated[tuple[tuple[Interval, Interval], ...], Meta(max_length=100)] = ()  # as in a Position
    means: Means | None = None  # Only --sensor-intercepts needs these.


class Report(msgspec.Struct, frozen=True, array_like=True):
    """One sensor's part of a line in the tables of results."""

    instant: Count
    rows: Count
    squared_error: Annotated[float, Meta(ge=0, le=1e308)]  # This sums over its predictions since its last report.
    predicted: Count
    sensors: Count  # So many sensors took part.
    estimate: Estimate | None


class Ballot(msgspec.Struct, frozen=True, array_like=True):
    """A sensor's vote on the next round. learning/rounds.py combines all ballots into one, the *outcome*."""

    instants: Count  # It has rows for so many. The round has as many as the sensor with most.
    limit: Count  # The round must not have more instants than this.
    wanted: Count  # The round ends with the block that reaches this many instants.
    more_to_come: bool
    is_complex: bool = False
    checkpoint: bool = False
    stop: bool = False
    pause: bool = False
    # Only --every sets these: the first interval in which it has rows, and the bounds of an ``Upcoming``.
    first: Interval = NEVER
    unread: Interval = NEVER
    open: Interval = NEVER
    overdue: Interval = -NEVER

    @property
    def end(self) -> int:
        """The first interval that is not closed."""
        return min(self.unread, max(self.open, self.overdue))

    @property
    def has_instants(self) -> bool:
        return bool(self.instants and self.limit) and (self.first == NEVER or self.first < self.end)

    @property
    def has_ended(self) -> bool:
        return not (self.instants or self.more_to_come)

    @property
    def needs_round(self) -> bool:
        """Whether the sensors would do anything but sleep after this outcome."""
        return self.has_instants or self.has_ended or self.checkpoint or self.stop or self.pause


# From a sensor.


class Join(Message, frozen=True):
    protocol: int
    name: Name
    host: Annotated[str, Meta(max_length=255)]
    pid: Count
    incarnation: Name  # This tells a process that reconnects from another one with its name.
    machine: Annotated[str, Meta(max_length=255)] = ""  # two hosts may have the same name
    # It tries to reach a lost coordinator for so many seconds. None means half the timeout, and that it exits when
    # the run is stopped.
    reconnect: Annotated[float, Meta(ge=0)] | None = None
    timeout: float | None = None  # The connection's heartbeats suit this timeout, if it has any.


class Description(Message, frozen=True):
    """The sensor describes its source and its checkpoints."""

    label: str
    columns: list[Column] | None  # None while a live source has not shown them
    live: bool
    checkpoints: list[Count]  # the instants of its checkpoints that are not partial


class Ready(Message, frozen=True):
    address: str  # Other sensors reach it here.


class Rekeyed(Message, frozen=True):
    """The answer to Rekey. The sensor has closed all links that had the earlier key."""

    address: str  # Other sensors reach it here from now on.


class Status(Message, frozen=True):
    """Every member of a view sends the same series of these. The coordinator combines those of one serial number."""

    epoch: Count
    serial: Count
    instant: Count
    counts: Counts
    reports: list[Report]
    estimate: Estimate | None = None  # where all hold the same, only rank 0 sends it
    ending: ViewEnding | None = None

    def check(self, n_features: int) -> None:
        """Raise MalformedError unless its estimates have this many coefficients, all finite."""
        for estimate in (self.estimate, *(report.estimate for report in self.reports)):
            if estimate is not None:
                estimate.check(n_features)
        if self.counts.means is not None:
            self.counts.means.values.array(n_features + 1, LARGEST_ESTIMATE)


class Asleep(Message, frozen=True):
    """The sensor sleeps, and would now vote like this. It says so when it falls asleep, and at each change."""

    ballot: Ballot
    epoch: Count = 0
    wakes: Count = 0  # It has been woken so often in this view.


class LinkFailure(Message, frozen=True):
    epoch: Count
    broken: list[Count]  # ranks whose link worked, and then failed
    unreachable: list[Count]  # ranks whose link was never established


class LinksWork(Message, frozen=True):
    """The sensor has connected to these of a View's ``probes``."""

    epoch: Count
    numbers: list[Count]


class Offer(Message, frozen=True):
    ballot: Ballot
    intervals: list[Interval] = []  # the next ones in which it has rows, under --every


class RowsToPredict(msgspec.Struct, frozen=True):
    """What --predictions needs beside a round's complete rows. forwarded.py packs and unpacks it."""

    labels: bytes
    features: Numbers
    targets: Numbers
    ahead: Numbers
    taken_before: Count


class Rows(Message, frozen=True):
    features: Numbers
    targets: Numbers
    bounds: list[Count]
    position: Position  # The source has been read so far after these rows.
    counts: Counts
    weights: Numbers | None = None
    were_complete: bytes = b""  # If rows were skipped, this has a bit for each that was taken.
    to_predict: RowsToPredict | None = None
    earlier_targets: Numbers | None = None  # Under --horizon, each row has the target of a horizon earlier, or NaN.


class Notice(Message, frozen=True):
    text: str
    is_warning: bool = True


class Doubts(Message, frozen=True):
    """All that this process has found in its source. They replace those that it sent before."""

    doubts: Annotated[list[Doubt], Meta(max_length=1000)]
    reader: Name  # This is empty for a file. A live source's doubts leave out most rows that an earlier reader had.
    # Each column's least and greatest value, now and then. Only beside the others' can a dead instrument be seen.
    ranges: list[tuple[Finite, Finite] | None] | None = None
    has_rows: bool = False  # This reader has met a row.
    symptoms: Annotated[list[Symptom], Meta(max_length=100)] = []
    # This reader has seen no two different values in the columns with these indices. None stands for very many.
    unvaried: list[Count] | None = None


class Backlog(Message, frozen=True):
    """The state of a live source. A sensor sends it only after a change, so the coordinator keeps the age current."""

    metrics: LiveMetrics
    journal: str  # its id
    restored: Count  # the learned rows that this process began with
    awaits_verdict: bool = False  # Its rows wait after a leap of their stamps, and not because the run is slow.
    # These two are those of ``Counts``. A row that is left out for its stamp starts no round that would report it.
    skipped: Count = 0
    late: Count = 0


class ClockChanged(Message, frozen=True):
    """The sensor's clock has been set, or its stamps have leapt or come back. It asks for a ReadClock."""


class ClockReading(Message, frozen=True):
    """The answer to ReadClock."""

    clock: Annotated[int, Meta(ge=-(2**62), le=2**62)]  # its host's time of day, in microseconds since 1970
    source: SourceTime | None  # Only a live source under --every has this.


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
    time: int | None = None  # All its rows are from before this time, as a checkpoint's are.
    forgotten_rows: Count = 0  # The sensor had taken so many further rows.
    commands: Count = 0  # It had carried out so many ``forget`` commands. This is not stored.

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
    # If its source does not exist, these are the text without advice, and any similar file that the advice names.
    missing: str | None = None
    similar: str = ""


class OutOfRoom(Message, frozen=True):
    """The sensor cannot read its source for lack of room on a disk. It leaves the run, and joins again to try anew."""

    text: str


class DiskState(Message, frozen=True):
    """The sensor's disk has begun or ceased to refuse its checkpoints or its journal. It stays in the run."""

    trouble: str | None  # This follows the sensor's name in a sentence. It is None once the disk works again.


class Saved(Message, frozen=True):
    """The sensor has written a checkpoint."""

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
    checkpoint_folder: bytes  # a path on the coordinator's host
    # The nearest folder above that which exists, and its ``folder_id``. They show whether it is the same folder here.
    landmark: tuple[bytes, str]
    is_guest: bool  # the coordinator did not start this sensor
    # These are an MPI rank's source, since it has no command line of its own, or the long tables of --sensor-column.
    sources: list[bytes] = []
    takes_over: bool = False  # --resume found no run, so a journal from before any began is this run's


class Plan(Message, frozen=True):
    design: Design
    number: Count  # this sensor's number on the roster
    sensors: Count
    on_this_host: Count  # So many sensors share its host's memory and cores.
    restore: Count | None  # a checkpoint's instant, or None for the newest
    position: Position  # Under fusion the centre has learned the source this far.
    under_way: bool  # the others are already learning
    most_links: Count = 0  # The sensor may have so many links at one time.
    copy: Copy | None = None  # A live sensor without a checkpoint gets its own copy back.
    history: History = msgspec.field(default_factory=History)


class View(Message, frozen=True):
    """Which members learn together from now on, as far as this sensor needs to know."""

    epoch: Count
    local: LocalTopology | None  # None for a sensor that is cut off from those who go on
    addresses: dict[int, str]  # the addresses of the ranks to connect to
    relayed: list[Count] = []  # the ranks to talk to through the coordinator
    probes: dict[int, str] = {}  # the addresses behind its cut links, by the members' numbers
    forgets: list[Command] = []  # These are all commands that have forgotten this sensor's rows.
    has_changed: bool = False  # A command has taken effect, so the view begins with a report.
    peers: list[Count] = []  # Under MPI, these are the members' ranks among the job's sensors.
    copies: list[Copy] = []  # This sensor alone adds these absent members' moments to its own.


class Rekey(Message, frozen=True):
    """A sensor's key has been removed. The others should leave their view, and use these secrets in the next."""

    secrets: Secrets


class ReadClock(Message, frozen=True):
    """The sensor should answer at once, whatever it is doing."""

    present: int | None = None  # This is the time that most hosts keep, once that is known.


class LeapJudged(Message, frozen=True):
    verdict: Verdict


class Stop(Message, frozen=True):
    pass


class Pause(Message, frozen=True):
    """The sensors should checkpoint at a common instant, and wait for the next view."""


class Wake(Message, frozen=True):
    """The sleeping sensors' ballots call for a round."""


class Ask(Message, frozen=True):
    most: Count  # The sensor offers up to so many instants. The last estimate comes with 0, and needs no answer.
    estimate: Estimate | None  # None says that it has not changed.
    last: Interval | None = None  # the interval of the last instant
    # The centre's checkpoints would go on from this line of the journal that has this id.
    journal: str = ""
    first_needed: Count = 1


class Take(Message, frozen=True):
    instants: Count
    intervals: list[Interval] = []  # the instants' intervals, under --every


class Sleep(Message, frozen=True):
    outcome: Ballot  # the centre's count of the offers, which has found no instant


class Redial(Message, frozen=True):
    """The sensor should join again, on a connection whose heartbeats suit the run's timeout."""

    timeout: Annotated[float, Meta(gt=0, le=1e6)]


class Dismiss(Message, frozen=True):
    status: int
    reason: str


FromSensor = (
    Join
    | Description
    | Ready
    | Rekeyed
    | Status
    | Asleep
    | LinkFailure
    | LinksWork
    | Relayed
    | Offer
    | Rows
    | Notice
    | Doubts
    | Backlog
    | ClockChanged
    | ClockReading
    | Copy
    | Failed
    | OutOfRoom
    | DiskState
    | Saved
)
FromCoordinator = (
    Job
    | Redial
    | Plan
    | View
    | Rekey
    | Relayed
    | ReadClock
    | LeapJudged
    | Stop
    | Pause
    | Wake
    | Ask
    | Take
    | Sleep
    | Dismiss
)
