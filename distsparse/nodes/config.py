"""A run's configuration: the part that every sensor is sent, and the part that only the coordinator needs."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from distsparse.base.errors import InputError
from distsparse.network.address import Address
from distsparse.network.mqtt import Topic
from distsparse.network.topology import NAMED
from distsparse.settings import Settings
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.options import Timing

POLISHED_GAP = 1e-10
JOURNAL_LIMIT = 10**9


@dataclass(frozen=True)
class RunConfig:
    settings: Settings
    selection: ColumnSelection
    text: TextFormat
    rows_per_instant: int
    wait: float
    pace: float | None  # instants a second
    polish: bool
    fusion: bool
    regret: bool
    report_every: int | None
    checkpoint_every: float | None  # None for no checkpoints
    timeout: float
    log_level: str | None = None  # for the sensors that the coordinator starts
    blocks: bool = True
    timing: Timing = field(default_factory=Timing)
    open: bool = False  # further sensors may join
    keep_lost: bool = False
    reconnect: float | None = None  # as in a Join, for the sensors that name none
    journal_limit: int = JOURNAL_LIMIT  # bytes
    mqtt_ca: str | None = None
    refit: bool = False
    sensor_intercepts: bool = False

    def __post_init__(self) -> None:
        if self.timing.every is not None and self.rows_per_instant != 1:
            raise InputError("give either --every or --rows-per-instant, not both")
        pooled = {"keep-lost": self.keep_lost, "refit": self.refit, "sensor-intercepts": self.sensor_intercepts}
        for name, is_set in {**pooled, "unpenalized": self.selection.unpenalized}.items():
            if is_set and self.settings.traits.neighbours_only:
                raise InputError(f'--{name} needs pooled sums, which solver "{self.settings.solver}" does not have')
        if self.sensor_intercepts and not self.settings.fit_intercept:
            raise InputError("give either --sensor-intercepts or --no-intercept, not both")
        if self.keep_lost and self.checkpoint_every is None:
            raise InputError("--keep-lost copies a sensor's moments at its checkpoints; leave out --no-checkpoint")
        given = [name for name in ("time_format", "timezone", "repeated_hour") if getattr(self.timing, name)]
        if given and not self.selection.time:
            raise InputError(f"--{given[0].replace('_', '-')} needs --time, to name the column with the stamps")

    def learner_settings(self, design: Design) -> Settings:
        """Under --sensor-intercepts the learner is given centred rows, and has no intercept itself."""
        factors = tuple(float(name not in design.unpenalized) for name in design.features)
        has_intercept = self.settings.fit_intercept and not self.sensor_intercepts
        return replace(self.settings, penalty_factor=None if all(factors) else factors, fit_intercept=has_intercept)

    def next_report(self, instant: int) -> int:
        """The first instant after this one to be reported. By default reports are denser at the start."""
        spacing = self.report_every or (1 if instant < 100 else 10 if instant < 1000 else 100)
        return instant - instant % spacing + spacing


@dataclass(frozen=True)
class CoordinatorConfig:
    run: RunConfig
    out: Path
    topology: str
    radius: float | None
    truth: str | None
    resume: bool
    overwrite: bool
    serve: Address | None
    quiet: bool
    start_timeout: float
    remarks: list[str] = field(default_factory=list)  # warnings about what one option implies for another
    tables: tuple[str, ...] = ()  # under --sensor-column, the sources that every sensor reads
    relay: bool = True
    publish: Topic | None = None

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("give either --resume or --overwrite, not both")
        if self.radius is not None and self.topology in NAMED:
            raise InputError("--radius needs --topology FILE, with a position for each sensor")
        if self.run.fusion and self.run.settings.traits.neighbours_only:
            raise InputError(
                f'solver "{self.run.settings.solver}" runs on the sensors; leave out --fusion, or use --solver ist'
            )
        if self.run.fusion and self.topology != "complete":
            if self.run.settings.tuning is not None:
                raise InputError("under --tune, sensors talk only to the fusion centre; leave out --topology")
            raise InputError(
                f'with solver "{self.run.settings.solver}" at the fusion centre, sensors talk only to it; '
                "leave out --topology, or use --solver parallel or dista without --fusion"
            )
