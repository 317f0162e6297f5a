"""One file's moments, with what the file and its run tell about them."""

import contextlib
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec
import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.base.files import file_stem
from distsparse.nodes.learning.checkpoints import CENTRE
from distsparse.nodes.learning.keeper import moments_of
from distsparse.nodes.messages import Copy
from distsparse.report.folder import Folder
from distsparse.report.record import Manifest, RunRecord, SensorRecord
from distsparse.settings import Settings
from distsparse.solvers.archive import open_archive
from distsparse.solvers.offline import storage
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.moments import Moments, of_archive, read
from distsparse.solvers.sensor_means import SensorMeans
from distsparse.sources.history import History
from distsparse.sources.time.grid import grid_of

CHECKPOINT = re.compile(
    r"(?P<stem>(?P<name>.+)\.[0-9a-f]{8})\.(?P<run>[0-9a-f]+)\.(?P<instant>[0-9]+)(?P<partial>-partial)?\.npz"
)
PENALTY = ("l2", "standardize", "positive", "fit_intercept", "sensor_intercepts")


@dataclass(frozen=True)
class Part:
    """The moments of one sensor, one site, or one fusion centre. Each part is a fold."""

    name: str
    path: Path
    moments: Moments
    # These are the settings that it was learned with, as far as they are known, by their names in Python.
    options: dict[str, object] = field(default_factory=dict)
    factors: dict[str | int, float] | None = None  # the penalty factors that are not 1, by a column's name or number
    instant: int | None = None  # Saved moments have none.
    origin: int | None = None  # Under --every this is the interval of instant 1.
    forgetting: float = 1.0
    run: Manifest | None = None
    record: RunRecord | None = None
    skipped: int = 0
    dropped: tuple[str, ...] = ()  # Its run once had these columns, and may have skipped rows for them.
    is_centre: bool = False
    # A fusion centre under --sensor-intercepts also has the moments about each sensor's mean, and those means.
    within: Moments | None = None
    means: dict[str, Values] = field(default_factory=dict)
    commands: int | None = None  # A checkpoint has met so many ``forget`` commands. A copy has met all.
    time: int | None = None  # All its rows are from before this time.

    @property
    def history(self) -> History:
        return self.run.history if self.run else History()

    @property
    def sensors(self) -> list[SensorRecord]:
        """What its run has recorded of the sensors whose rows it holds."""
        known = self.record.sensors if self.record else []
        return [sensor for sensor in known if self.is_centre or sensor.name == self.name.rpartition(": ")[2]]


def read_file(path: Path, record: RunRecord | None = None) -> Part:
    """Read saved moments, a saved model or a checkpoint. ``record`` is that of the checkpoint's run, if known."""
    if storage.read_moments(path) is not None:
        moments = read(path)
        return Part(path.stem, path, moments, {} if moments._has_mean else {"fit_intercept": False})
    match = CHECKPOINT.fullmatch(path.name)
    run = record.run if record else None
    if match and record is None:
        run, record = _run_beside(path, match["run"])
    name = match["name"] if match else path.stem
    if match and run:
        name = next((one for one in (*run.sensors, CENTRE) if file_stem(one) == match["stem"]), name)

    with open_archive(path) as archive:
        header, owner = archive.header, archive.header.owner
        columns = Columns.of(header.n_features, header.features, run.design.target if run else None)
        has_intercepts, is_centre = bool(owner.get("sensor_intercepts")), "positions" in owner
        moments, within, means = of_archive(archive, columns), None, {}
        if is_centre and has_intercepts:
            within = of_archive(archive, columns, within_sensors=True)
            stored = SensorMeans.restored(archive.arrays, header.n_features, archive.learner.dtype)
            means = {one: found[0] for k, one in enumerate(run.sensors if run else ()) if (found := stored.of(k))}
        instant = archive.learner.instants
    settings, positions = header.settings, owner["positions"].values() if is_centre else [owner.get("position", {})]
    keys: list[str | int] = [*(header.features or range(header.n_features))]
    part = Part(
        name,
        path,
        moments,
        _options_of(settings, has_intercepts),
        {key: factor for key, factor in zip(keys, settings.penalty_factor or (), strict=False) if factor != 1},
        instant,
        owner.get("origin"),
        settings.tuning.memories[0] if settings.tuning else settings.forgetting,
        skipped=sum(position.get("skipped", 0) for position in positions),
        is_centre=is_centre,
        within=within,
        means=means,
        commands=owner.get("forgotten", {}).get("commands", 0),
        time=owner.get("time"),
    )
    return part if run is None else of_run(part, run, record)


def of_solved(folder: Folder, record: RunRecord) -> Part:
    """Return the pooled moments of an earlier ``solve``, at the instant to which it has aged them."""
    origin = None
    if record.run.timing.every and record.time:
        origin = grid_of(record.run.timing).starting_at(record.time) - record.instants
    name, instant = folder.path.resolve().name, record.instants or None
    part = replace(read_file(folder.moments), name=name, instant=instant, origin=origin)
    return of_run(replace(part, skipped=sum(sensor.skipped for sensor in record.sensors)), record.run, record)


def of_copy(name: str, path: Path, copy: Copy, record: RunRecord) -> Part:
    """Return the moments that the coordinator has kept of a sensor under --keep-lost."""
    design = record.run.design
    columns = Columns.of(design.n_features, design.features, design.target)
    moments = replace(moments_of(copy), _columns=columns, _has_mean=bool(record.run.options["fit-intercept"]))
    if copy.means is not None:
        mean = copy.means.unchecked().astype(moments._scatter.dtype)
        moments = replace(moments, _shift=mean, _offset=np.zeros_like(mean))
    skipped = sum(sensor.skipped for sensor in record.sensors if sensor.name == name)
    part = Part(name, path, moments, instant=copy.instant, origin=copy.origin, skipped=skipped, time=copy.time)
    return of_run(part, record.run, record)


def of_run(part: Part, run: Manifest, record: RunRecord | None) -> Part:
    """Give a part its run's present columns and settings, which --resume may have changed since it was stored."""
    features, stored = run.design.features, part.moments._columns.features
    if record and record.solved:
        features = [name for name in stored if name]
    if not {*features} <= {*stored}:
        raise InputError(f"{part.path} holds other columns than its run")
    numbers = [*map({name: k for k, name in enumerate(stored)}.__getitem__, features), len(stored)]
    options = {name: run.options.get(name.replace("_", "-"), False) for name in (*PENALTY, "adaptive", "decay", "tune")}
    first = run.history.designs[0].features if run.history.designs else []
    return replace(
        part,
        moments=part.moments.select(numbers[:-1]),
        within=part.within and part.within.select(numbers[:-1]),
        means={name: mean[numbers] for name, mean in part.means.items()},
        options=options,
        factors=dict.fromkeys(run.design.unpenalized, 0.0),
        forgetting=part.forgetting if options["tune"] else run.options.get("forgetting", 1.0),
        run=run,
        record=record,
        dropped=tuple(name for name in first if name not in features),
    )


def _options_of(settings: Settings, has_sensor_intercepts: bool) -> dict[str, object]:
    options = {name: getattr(settings, name) for name in ("l2", "standardize", "positive", "adaptive", "decay")}
    intercepts = {"fit_intercept": settings.fit_intercept or has_sensor_intercepts}
    return {**options, **intercepts, "sensor_intercepts": has_sensor_intercepts, "tune": settings.tuning is not None}


def _run_beside(checkpoint: Path, run_id: str) -> tuple[Manifest | None, RunRecord | None]:
    """Return what the files near a checkpoint still tell of its run."""
    with contextlib.suppress(InputError):
        if (record := Folder(checkpoint.absolute().parent.parent).read_record()).run.id == run_id:
            return record.run, record
    with contextlib.suppress(OSError, msgspec.MsgspecError):
        if (run := msgspec.json.decode(checkpoint.with_name("run.json").read_bytes(), type=Manifest)).id == run_id:
            return run, None
    return None, None
