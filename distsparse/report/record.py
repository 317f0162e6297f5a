"""The content of estimate.json. docs/formats.md describes it; fields may be added, but never change."""

from collections.abc import Sequence
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import UNSET, UnsetType

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import printable
from distsparse.report.alarms import Alarm
from distsparse.report.sensor_metrics import SensorMetrics
from distsparse.sources.columns import Design
from distsparse.sources.doubts import Doubt
from distsparse.sources.history import History
from distsparse.sources.time.options import Timing

FORMAT = 2  # This is the newest. ``format_for`` says which one a run is written in.
MOST_NOTES = 100


def format_for(designs: Sequence[Design], timing: Timing, ranges: Sequence[str]) -> int:
    """Return the oldest format for a run that has had these designs, and has this timing and these values of --range.

    A release that knows only format 1 passes over the fields that it lacks, and so would make other rows of the data.
    """
    has_later_columns = any(one.horizon or one.cycles.periods or one.pivot or one.carry or one.units for one in designs)
    return 2 if has_later_columns or timing.calendar or ranges else 1


class Note(msgspec.Struct):
    instant: int
    text: str


class Reach(msgspec.Struct, frozen=True):
    """How far the run had taken one sensor's source."""

    rows: int  # This includes those that were skipped, or forgotten before.
    journal: str = ""  # the id of the journal that a live source's rows came from


class Command(msgspec.Struct, frozen=True, omit_defaults=True):
    """A ``retire`` or a ``forget``. The last four fields are settled when it takes effect."""

    id: str
    action: Literal["retire", "forget"]
    name: str | None  # None stands for all sensors.
    since: int | None = None  # microseconds since 1970
    after_finish: bool = False  # It was given to a finished run, which had learned all that it had read.
    instant: int = 0
    text: str = ""  # This tells the user what was changed.
    reached: dict[str, Reach] = {}  # A ``forget`` covers these sensors' rows, this far.
    rewinds: bool = False  # A ``forget --since`` also sets the run's time back, since that was in the future.


class Manifest(msgspec.Struct):
    """What makes a run this run. nodes/coordinator/resumption.py decides what ``--resume`` may change of it."""

    format: int
    id: str
    sensors: list[str]
    design: Design
    options: dict[str, Any]
    topology: str
    edges: list[tuple[int, int]] | None  # None where all may talk to all
    timing: Timing = msgspec.field(default_factory=Timing)
    radius: float | None = None
    history: History = msgspec.field(default_factory=History)
    changes: list[Note] = []  # ``--resume`` has made these. The record has them too, unless a kill came between.
    commands: list[Command] = []  # These have taken effect, in this order.
    predictions: str | None = None  # This is ``Destination.text`` for the run's latest --predictions.

    @property
    def retired(self) -> list[str]:
        return [command.name for command in self.commands if command.action == "retire" and command.name]

    @property
    def forgets(self) -> list[Command]:
        return [command for command in self.commands if command.action == "forget"]


class Reading(msgspec.Struct):
    """The flags that the run's files were read with, so that ``predict`` can read the same ones."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    ignore: tuple[str, ...] = ()
    skip_damaged: bool = False


class TunedRecord(msgspec.Struct):
    forgetting: float
    outliers: int
    coverage: float | None  # the share of rows that lay in their intervals
    nominal_coverage: float
    half_width: float
    # These four are the mixture, which predicts.
    coef: list[float] = []
    coef_imag: list[float] | UnsetType = UNSET
    intercept: float = 0.0
    intercept_imag: float | UnsetType = UNSET

    @property
    def values(self) -> Values:
        return _values(self)

    def set_estimate(self, values: Values) -> None:
        _set_estimate(self, values)


class SolvedRecord(msgspec.Struct):
    """What ``solve`` adds to a record. The errors are the lasso's root mean squares on rows that it was not given."""

    files: list[str]
    refit: str | None
    folds: int
    held_out_error: float | None
    held_out_errors: dict[str, float]  # by sensor
    unused: list[str]  # These features were not chosen. They only complete the design's lags.


class SensorRecord(SensorMetrics):
    name: str
    host: str | None = None
    pid: int | None = None
    status: Literal["running", "finished", "lost", "retired"] = "running"
    doubts: list[Doubt] = msgspec.field(default_factory=list)
    forgotten_doubts: list[Doubt] | UnsetType = UNSET  # These were about rows that have been forgotten since.
    alarms: list[Alarm] = msgspec.field(default_factory=list)  # Its live source has these faults at present.
    last_row_time: str | None = None  # A live source's last usable row came then, by the coordinator's clock.
    # This is its prediction error in each ``error_stretch`` of the run, or None where it had no row.
    errors: list[float | None] = msgspec.field(default_factory=list)
    kept_until: int | None = None  # the instant of the copy that stands in for it, under --keep-lost
    journal: str | UnsetType = UNSET  # the id of a live source's journal
    lost_with_journals: int = 0  # Only the coordinator knows of these among the ``lost_rows``.
    # Only --every sets this one.
    had_data: list[tuple[str, str]] | UnsetType = UNSET
    position: list[float] | UnsetType = UNSET
    coef: list[float] | UnsetType = UNSET
    coef_imag: list[float] | UnsetType = UNSET
    intercept: float | UnsetType = UNSET
    intercept_imag: float | UnsetType = UNSET

    def set_estimate(self, values: Values) -> None:
        _set_estimate(self, values)

    @property
    def complete_rows(self) -> int:
        """The least that it has taken of complete rows. ``rows`` alone may be a copy's, or lack forgotten ones."""
        return max(self.taken_rows - (self.skipped - self.malformed), self.rows + self.forgotten_rows)

    @property
    def is_away(self) -> bool:
        return self.status in ("lost", "retired")

    @property
    def own_intercept(self) -> float | complex | None:
        if self.intercept is UNSET:
            return None
        return self.intercept if self.intercept_imag is UNSET else complex(self.intercept, self.intercept_imag)

    def set_intercept(self, value: complex) -> None:
        self.intercept, self.intercept_imag = value.real + 0.0, value.imag if isinstance(value, complex) else UNSET


class RunRecord(msgspec.Struct, kw_only=True):
    format: int = 1  # It is the same as that of ``run``.
    finished: bool = False
    converged: bool = False
    certified: bool = False
    state: Literal["running", "finished", "interrupted", "failed"] = "running"
    error: str | None = None
    has_checkpoints: bool = True
    solver: str
    transport: str
    target: str
    features: list[str]
    coef: list[float] = []
    coef_imag: list[float] | UnsetType = UNSET
    intercept: float = 0.0
    intercept_imag: float | UnsetType = UNSET
    # Under --refit, these four are what the certificate is about.
    lasso_coef: list[float] | UnsetType = UNSET
    lasso_coef_imag: list[float] | UnsetType = UNSET
    lasso_intercept: float | UnsetType = UNSET
    lasso_intercept_imag: float | UnsetType = UNSET
    tuned: TunedRecord | UnsetType = UNSET
    # Only ``solve`` sets these two.
    alpha: float | UnsetType = UNSET
    solved: SolvedRecord | UnsetType = UNSET
    gap: float | None = None
    gap_is_bound: bool | None = None  # None only in a file of the first release, until ``upgrade``
    objective: float | None = None
    explained: float | None = None
    target_deviation: float | None = None
    effects: list[float] | None = None
    prediction_error: float | None = None
    truth_error: float | None = None
    disagreement: float | None = None
    regret: float | None = None
    path_length: float | None = None
    rows: int = 0
    effective_rows: float | None = None
    instants: int = 0
    checkpoint_instant: int | None = None  # --resume would go on from here. It is 0 if there is no checkpoint.
    frozen: bool = False  # The run's time is ahead of the clocks and of all live rows, so no new instant can begin.
    first_checkpoint: str | None = None  # ``forget --since`` can go back to any time from this one on.
    time: str | None = None  # under --every, the end of the last instant
    start: str | None = None  # under --every, the start of the first instant
    sweeps: int = 0
    seconds: float = 0.0
    coordinator_bytes: int = 0
    sensors: list[SensorRecord]
    error_stretch: int = 1  # Each of a sensor's ``errors`` is about so many instants.
    pooled_sensors: list[str] | None = None  # These sensors' rows are behind the estimate.
    cut_links: list[tuple[str, str]] = []
    relayed_links: list[tuple[str, str]] = []
    doubts: list[str] = []  # These concern the rows behind the estimate.
    notes: list[Note] = []
    changes: list[Note] = []  # The user has changed the run in these ways. Unlike notes, none is ever dropped.
    missing: list[str] = []
    ranges: list[str] = []  # the values of --range
    reading: Reading = msgspec.field(default_factory=Reading)
    run: Manifest

    def upgrade(self) -> None:
        """Fill in what the first release did not write. Where that cannot be known, claim less."""
        options = self.run.options
        if self.gap_is_bound is None:
            always_penalised = options.get("alpha") != 0 and not options.get("adaptive")
            self.gap_is_bound = self.gap is not None and (always_penalised or bool(options.get("l2")))
            self.certified = self.converged and self.gap_is_bound
        if self.pooled_sensors is None:
            counts_lost = bool(options.get("fusion"))
            self.pooled_sensors = [sensor.name for sensor in self.sensors if counts_lost or sensor.status != "lost"]

    @property
    def values(self) -> Values:
        """The coefficients, then the intercept."""
        return _values(self)

    def set_estimate(self, values: Values) -> None:
        _set_estimate(self, values)
        self.lasso_coef = self.lasso_coef_imag = self.lasso_intercept = self.lasso_intercept_imag = UNSET

    def set_refit(self, values: Values, explained: float | None) -> None:
        """Put the refit in place of the estimate, which is kept as the lasso's. The refit has no further column."""
        lasso, sizes = self.values[:-1], self.sizes
        self.lasso_coef, self.lasso_coef_imag = self.coef, self.coef_imag
        self.lasso_intercept, self.lasso_intercept_imag = self.intercept, self.intercept_imag
        _set_estimate(self, values)
        self.explained = explained
        if self.effects is not None:
            self.effects = (sizes * np.abs(values[:-1]) / np.where(lasso != 0, np.abs(lasso), 1)).tolist()

    @property
    def has_sensor_intercepts(self) -> bool:
        return bool(self.run.options.get("sensor-intercepts"))

    @property
    def can_drop_features(self) -> bool:
        """Whether ``--resume`` can drop features although a source is live, and so cannot be read again."""
        options = self.run.options
        return not options.get("tune") and bool(self.has_checkpoints or options.get("fusion"))

    def set_fit(self, explained: float | None, deviations: Values | None) -> None:
        """Note how well the estimate fits. ``deviations`` are those of the columns in use, then the target's."""
        self.explained = explained
        self.target_deviation = self.effects = None
        if deviations is not None:
            effects = np.abs(self.values[:-1])
            with np.errstate(over="ignore"):
                effects[effects != 0] *= deviations[:-1]
            self.target_deviation, self.effects = float(deviations[-1]), np.nan_to_num(effects).tolist()

    def add_note(self, text: str) -> None:
        self.notes = [*self.notes[1 - MOST_NOTES :], Note(self.instants, printable(text))]

    def add_to_ages(self, seconds: float) -> None:
        """Note that this much time has passed without news of any sensor's rows."""
        for sensor in self.sensors:
            if sensor.last_row_age_seconds is not None:
                sensor.last_row_age_seconds += seconds
            if sensor.waiting and sensor.seconds_behind is not None and not sensor.is_away:
                sensor.seconds_behind += seconds

    @property
    def lost(self) -> list[str]:
        return [sensor.name for sensor in self.sensors if sensor.status == "lost"]

    @property
    def backlog(self) -> tuple[int, float] | None:
        """The rows that wait at live sources, and the age of the oldest. None if all sources are files."""
        live = [sensor for sensor in self.sensors if sensor.seconds_behind is not None and sensor.status != "retired"]
        if not live:
            return None
        return sum(sensor.waiting for sensor in live), max(sensor.seconds_behind or 0.0 for sensor in live)

    @property
    def sizes(self) -> Reals:
        """How much each column matters: its effect, or where that is not known its coefficient's modulus."""
        return np.abs(self.values[:-1]) if self.effects is None else np.array(self.effects)

    @property
    def nonzero(self) -> list[int]:
        """The columns in use, the one that matters most first."""
        values = self.values
        return [int(k) for k in np.argsort(-self.sizes, kind="stable") if values[k]]


def _values(record: RunRecord | TunedRecord) -> Values:
    real = np.array([*record.coef, record.intercept])
    return real if record.coef_imag is UNSET else real + 1j * np.array([*record.coef_imag, record.intercept_imag])


def _set_estimate(record: RunRecord | SensorRecord | TunedRecord, values: Values) -> None:
    *record.coef, record.intercept = (values.real + 0.0).tolist()
    record.coef_imag = record.intercept_imag = UNSET  # the only sensor with complex rows may have been lost
    if values.dtype.kind == "c":
        *record.coef_imag, record.intercept_imag = (values.imag + 0.0).tolist()
