"""From the paths that the user gave to the parts that count: each sensor's rows once, aged to a common instant."""

import contextlib
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from distsparse.base.errors import InputError, listed
from distsparse.base.files import file_stem
from distsparse.nodes.coordinator.copies import copy_path, read_copies
from distsparse.nodes.learning.checkpoints import CENTRE
from distsparse.nodes.solving.parts import CHECKPOINT, Part, of_copy, of_solved, read_file
from distsparse.report import requests
from distsparse.report.folder import Folder
from distsparse.report.record import RunRecord, SensorRecord
from distsparse.report.wording import counted
from distsparse.solvers.archive import DamagedError
from distsparse.sources.time.grid import Durations, grid_of
from distsparse.sources.time.options import iso

Warn = Callable[[str], None]
_ATTEMPTS = 20  # A running sensor may remove its checkpoints between their listing and their reading.


def gather(paths: Sequence[Path], without: Collection[str], warn: Warn) -> list[Part]:
    """Return the parts in these folders and files, less the sensors that are named in ``without``."""
    runs: list[tuple[Folder, RunRecord]] = []
    files: list[Part] = []
    for path in paths:
        folder = Folder(path.parent if path.name == "estimate.json" else path)
        if not path.exists():
            raise InputError(f"{path} does not exist; give a run's folder, a checkpoint or saved moments")
        if not folder.path.is_dir():
            files.append(read_file(path))
        elif not folder.estimate.exists() and (found := sorted(path.glob("*.npz"))):
            files += map(read_file, found)
        elif (record := folder.read_record()).solved:
            files.append(of_solved(folder, record))
        else:
            runs.append((folder, record))

    parts: list[Part] = []
    known = {part.name for part in files}
    for folder, record in runs:
        carried = [part for part in files if _run_id(part) == record.run.id and part.run is None]
        files = [part for part in files if all(part is not other for other in carried)]
        files += [read_file(part.path, record) for part in carried]  # The run knows their names and their target's.
        parts += _parts_of_run(folder, record, without, files, warn)
        known.update(record.run.sensors)
    folders = {record.run.id: folder for folder, record in runs}
    parts = [part for part in (*parts, *files) if part.name in without or not _is_withdrawn(part, folders, warn)]
    parts = _named_apart(_each_once(parts))
    known.update(part.name for part in parts)
    for name in without:
        for part in parts:
            if part.is_centre and part.run and name in part.run.sensors:
                raise InputError(
                    f"--without {name}: under --fusion all sensors' rows are in one sum, which cannot be taken apart; "
                    "run again without that source"
                )
        if name not in known:
            raise InputError(f"--without {name}: there is no such sensor; there are {listed(sorted(known), 20)}")
    parts = [part for part in parts if not {part.name, part.name.rpartition(": ")[2]} & {*without}]
    if not any(part.moments.weight for part in parts):
        raise InputError("--without leaves no rows" if without else "these moments hold no rows")
    return _aged(parts, warn)


def stored_part(folder: Folder, record: RunRecord, name: str, warn: Warn) -> Part | None:
    """Return a sensor's latest moments in a run's folder, or None. This alone chooses among a sensor's files."""
    run = record.run
    part = _newest_checkpoint(folder, record, name, warn)
    if copy := read_copies(folder.checkpoints, [name], run.id, [*run.history.designs, run.design], warn).get(name):
        kept = of_copy(name, copy_path(folder.checkpoints, name, run.id), copy, record)
        stands_in = any(sensor.name == name and sensor.kept_until is not None for sensor in record.sensors)
        if part is None or stands_in or kept.moments.n_samples > part.moments.n_samples:
            return kept
    return part


def _newest_checkpoint(folder: Folder, record: RunRecord, name: str, warn: Warn) -> Part | None:
    for _ in range(_ATTEMPTS):
        paths = folder.checkpoints.glob(f"{file_stem(name)}.{record.run.id}.*.npz")
        found = [(int(m["instant"]), bool(m["partial"]), path) for path in paths if (m := CHECKPOINT.match(path.name))]
        for *_, path in sorted(found, reverse=True):
            try:
                return read_file(path, record)
            except DamagedError as error:
                warn(f"{error}, so it is passed over")
            except FileNotFoundError:
                break
        else:
            return None
    raise InputError(f"the checkpoints of {name} in {folder.checkpoints} vanish before they can be read; try again")


def _parts_of_run(
    folder: Folder, record: RunRecord, without: Collection[str], files: Sequence[Part], warn: Warn
) -> list[Part]:
    """Return the parts of the sensors that count in a run. ``files`` may hold some that were carried here."""
    sensors = record.sensors
    if record.run.options["fusion"]:
        sensors = [SensorRecord(CENTRE, rows=record.rows)]
    parts, absent = [], []
    for sensor in sensors:
        if sensor.name in without:
            continue
        is_carried = any(part.name == sensor.name and _run_id(part) in (None, record.run.id) for part in files)
        if sensor.is_away and sensor.name not in (record.pooled_sensors or ()):
            if sensor.status == "lost" and not is_carried:
                warn(f"{sensor.name} was lost, so its rows do not count; to count them, give its checkpoint as a path")
        elif part := stored_part(folder, record, sensor.name, warn):
            parts.append(part)
        elif not is_carried and (sensor.rows or not record.finished):
            absent.append(sensor)
    if absent:
        raise InputError(_why_absent(folder, record, absent, has_others=bool(parts)))
    held, learned = ({part.name: part.moments.n_samples for part in parts}, {s.name: s.rows for s in sensors})
    if behind := sum(max(learned[name] - rows, 0) for name, rows in held.items()):
        warn(f"the run in {folder.path} has learned {counted(behind, 'row')} more than its checkpoints hold")
    elif not record.finished:
        warn(f"the run in {folder.path} has not finished; these are the rows up to its latest checkpoints")
    return parts


def _is_withdrawn(part: Part, folders: Mapping[str, Folder], warn: Warn) -> bool:
    """Return whether a command that the part has yet to meet takes all its rows out. Refuse one that takes some."""
    if (run := part.run) is None or (part.record and part.record.solved):
        return False
    folder = folders.get(run.id) or Folder(part.path.parent.parent)
    with contextlib.suppress(InputError):  # The record may be a moment behind the manifest.
        run = manifest if (manifest := folder.read_manifest()).id == run.id else run
    enacted = [command for command in run.forgets if part.is_centre or part.name in command.reached]
    unmet = [] if part.commands is None else enacted[part.commands :]
    for command in (*unmet, *requests.pending(folder, run)):
        if not (command.name in (None, part.name) or part.is_centre):
            continue
        if command.action == "retire":
            if part.is_centre or copy_path(folder.checkpoints, part.name, run.id).exists():
                continue
            warn(f"{part.name} is about to be retired, so its rows do not count")
            return True
        if command.since is None:
            warn(f"the rows of {part.name} in {part.path} are to be forgotten, so they do not count")
            return True
        if part.time is None or part.time > command.since:
            raise InputError(
                f"{part.path} has rows since {iso(command.since)}, which are to be forgotten; let that take effect "
                "first, by going on with --resume"
            )
    return False


def _why_absent(folder: Folder, record: RunRecord, absent: Sequence[SensorRecord], has_others: bool) -> str:
    if not record.has_checkpoints:
        return f"the run in {folder.path} kept no moments; run it again without --no-checkpoint"
    names = listed([f"{sensor.name} (on {sensor.host})" if sensor.host else sensor.name for sensor in absent])
    if not has_others and (record.checkpoint_instant == 0 or not record.rows) and not record.finished:
        cure = "wait for the first, which --checkpoint-every sets, or stop the run with Ctrl-C"
        cure = f"if it is running, {cure}; otherwise go on" if record.state == "running" else "go on"
        return f"the run in {folder.path} has written no checkpoint yet; {cure} with --resume"
    first = absent[0].name
    leave_out = " ".join(f"--without {shlex.quote(sensor.name)}" for sensor in absent[:8])
    return (
        f"{folder.checkpoints} lacks the moments of {names}. A sensor on another host keeps them there, in its "
        f"--checkpoint-dir or ./checkpoint. Copy each one's newest checkpoint, such as {file_stem(first)}."
        f"{record.run.id}.*.npz, into that folder, or give it as a further path"
        + (f"; or pass {leave_out}" if has_others else "")
        + (". One that has only just started has no checkpoint yet" if record.state == "running" else "")
    )


def _run_id(part: Part) -> str | None:
    match = CHECKPOINT.fullmatch(part.path.name)
    return part.run.id if part.run else match["run"] if match else None


def _each_once(parts: Sequence[Part]) -> list[Part]:
    """Keep the latest of one sensor's checkpoints, and refuse any other file that repeats a part's rows."""
    latest: dict[object, Part] = {}
    for number, part in enumerate(parts):
        key = (_run_id(part), part.name) if _run_id(part) else number
        if key not in latest or _progress(part) > _progress(latest[key]):
            latest[key] = part
    for part in latest.values():
        files = part.record.solved.files if part.record and part.record.solved else []
        pooled = {match.group("stem", "run") for file in files if (match := CHECKPOINT.fullmatch(Path(file).name))}
        for other in latest.values() if pooled else ():
            if (file_stem(other.name), _run_id(other)) in pooled:
                raise InputError(f"{part.path} has the rows of {other.path}, which would count twice; give only one")
    first_with: dict[object, Part] = {}
    for part in latest.values():
        moments = part.moments
        first = first_with.setdefault((moments.n_samples, moments._scatter.diagonal().tobytes()), part)
        if first is not part and moments.weight and not (_run_id(part) and _run_id(part) == _run_id(first)):
            raise InputError(f"{first.path} and {part.path} hold the same rows, which would count twice; give only one")
    return list(latest.values())


def _progress(part: Part) -> tuple[int, int]:
    return part.moments.n_samples, _end(part)


def _end(part: Part) -> int:
    """Return the number of a part's last instant, which under --every counts intervals from 1970."""
    return (part.origin or 0) + (part.instant or 0)


def _named_apart(parts: Sequence[Part]) -> list[Part]:
    """Put the folder before a name that several parts have."""
    counts = Counter(part.name for part in parts)
    places = [part.path.parent.parent if part.path.parent.name == "checkpoint" else part.path.parent for part in parts]
    names = [f"{at}: {p.name}" if counts[p.name] > 1 else p.name for p, at in zip(parts, places, strict=True)]
    counts = Counter(names)
    names = [f"{p.path}: {p.name}" if counts[name] > 1 else name for p, name in zip(parts, names, strict=True)]
    return [replace(part, name=name) for part, name in zip(parts, names, strict=True)]


def _aged(parts: Sequence[Part], warn: Warn) -> list[Part]:
    """Age each part by its own forgetting to the latest one's instant: by the stamps if it has any, else by count."""
    if all(part.forgetting == 1 and not part.history.forgettings for part in parts):
        return list(parts)
    own = [grid_of(part.run.timing) if part.run and part.run.timing.every else None for part in parts]
    known = {grid for grid in own if grid}
    if len(known) > 1 and (unknown := [part for part in parts if part.origin is not None and part.run is None]):
        raise InputError(f"the runs differ in --every, and that of {unknown[0].path} is not known; put run.json by it")
    counted = Durations(1)  # Without stamps, time is a count of instants.
    usual = min(known, key=lambda grid: grid.length, default=counted)
    grids = [counted if part.origin is None else grid or usual for part, grid in zip(parts, own, strict=True)]
    latest: dict[bool, int] = {}  # Parts with stamps and parts without have no common clock.
    for part, grid in zip(parts, grids, strict=True):
        if part.instant and part.moments.n_samples:
            end = grid.start(_end(part))
            latest[part.origin is None] = max(latest.get(part.origin is None, end), end)

    if timeless := [part.name for part in parts if part.instant is None]:
        warn(f"saved moments have no instant, so these count as up to date: {listed(timeless)}")
    if len(latest) > 1:
        warn("only some of the moments have stamps, so the latest with stamps and the latest without count as of now")
    rates = {f"{p.forgetting ** (usual.length / g.length):.9g}" for p, g in zip(parts, grids, strict=True) if p.instant}
    if len(rates) > 1 and len(latest) == 1:
        warn("the moments were learned with different forgetting, and each is aged by its own")
    aged = []
    for part, grid in zip(parts, grids, strict=True):
        behind = grid.position(latest[part.origin is None], _end(part)) if part.instant and part.moments.weight else 0
        since = _end(part) - (part.origin is not None)  # The history counts an instant by its interval's start.
        factor = float(part.history.ageing(part.forgetting, since, since + behind))
        aged.append(replace(part, moments=part.moments.aged(factor), within=part.within and part.within.aged(factor)))
    return aged
