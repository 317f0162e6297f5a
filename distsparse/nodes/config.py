"""A run's configuration: the part that every sensor is sent, and the part that only the coordinator needs."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import quote, unquote

from distsparse.network.address import Address
from distsparse.network.mqtt import Topic
from distsparse.settings import Settings
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.options import Timing

POLISHED_GAP = 1e-10
JOURNAL_LIMIT = 10**9


@dataclass(frozen=True)
class Destination:
    """Where --predictions go."""

    place: Topic | bytes  # A folder's path counts from the working directory of the process that writes there.
    overwrites: bool = False  # Another run's predictions in that folder may be replaced.

    @property
    def text(self) -> str:
        """The flag's value as JSON can hold it: ``%`` and bytes that are not UTF-8 are written as in a URL.

        It holds no password, since ``Topic.parse`` refuses an address with one.
        """
        value = self.place.url if isinstance(self.place, Topic) else self.place.decode(errors="surrogateescape")
        return re.sub("[%\udc80-\udcff]", lambda match: quote(match[0], errors="surrogateescape"), value)

    @staticmethod
    def flag_from(text: str) -> str:
        """Return the flag's value that has this ``text``."""
        return unquote(text, errors="surrogateescape")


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
    checkpoint_every: float | None  # seconds; None turns checkpoints off
    timeout: float
    log_level: str | None = None  # This applies to the sensors that the coordinator starts.
    blocks: bool = True
    timing: Timing = field(default_factory=Timing)
    open: bool = False  # further sensors may join
    keep_lost: bool = False
    # A sensor that names no time of its own tries for this many seconds to reach a lost coordinator.
    reconnect: float | None = None
    journal_limit: int = JOURNAL_LIMIT  # bytes
    mqtt_ca: str | None = None
    refit: bool = False
    sensor_intercepts: bool = False
    predictions: Destination | None = None

    def learner_settings(self, design: Design) -> Settings:
        """Return the settings for a learner of these columns.

        Under --sensor-intercepts the learner is given centred rows, and has no intercept itself.
        """
        factors = tuple(float(name not in design.unpenalized) for name in design.features)
        has_intercept = self.settings.fit_intercept and not self.sensor_intercepts
        return replace(self.settings, penalty_factor=None if all(factors) else factors, fit_intercept=has_intercept)

    def next_report(self, instant: int) -> int:
        """Return the first instant after this one that is reported. By default reports are denser at the start."""
        spacing = self.report_every or (1 if instant < 100 else 10 if instant < 1000 else 100)
        return instant - instant % spacing + spacing


@dataclass(frozen=True)
class StoredGraph:
    """What a run that is resumed has read from its topology file."""

    sensors: list[str]
    edges: list[tuple[int, int]] | None  # None where all may talk to all
    positions: list[list[float]]  # empty if the file had none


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
    remarks: list[str] = field(default_factory=list)  # These warnings are shown when the run starts.
    tables: tuple[str, ...] = ()  # under --sensor-column, the sources that every sensor reads
    relay: bool = True
    publish: Topic | None = None
    stored_graph: StoredGraph | None = None
