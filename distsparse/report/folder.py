"""A run's folder: claiming it, and reading and writing its files."""

import contextlib
import os
import shutil
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import UNSET

from distsparse.base.errors import START_OVER, InputError
from distsparse.base.files import check_format, drafts_of, lock_file, lock_folder, make_folder, replacing, writing
from distsparse.report.record import FORMAT, Manifest, Note, RunRecord
from distsparse.report.sensor_metrics import METRICS
from distsparse.report.tables import CsvLog, Line, metric_names
from distsparse.sources.history import positions_in

# Beside the checkpoints, these folders hold older ones, and the commands that have yet to take effect.
OLDER, REQUESTS = "older", "requests"
_Content = TypeVar("_Content", Manifest, RunRecord)
_CARRIED_OVER = (
    *("gap", "gap_is_bound", "pooled_sensors", "rows", "instants", "time", "start", "sweeps", "seconds"),
    *("coordinator_bytes", "prediction_error", "doubts", "notes", "changes", "tuned"),
    *("first_checkpoint", "error_stretch", "frozen"),
)
_SENSORS_CARRIED_OVER = (
    *METRICS,
    "alarms",
    "errors",
    "last_row_time",
    "doubts",
    "forgotten_doubts",
    "had_data",
    "kept_until",
    "journal",
    "lost_with_journals",
)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.checkpoints = path, path / "checkpoint"
        self.estimate, self.page = path / "estimate.json", path / "report.html"
        self.metrics, self.coefficients = path / "metrics.csv", path / "coefficients.csv"
        self.penalty_path, self.moments = path / "path.csv", path / "moments.npz"  # ``solve`` writes these.
        self._manifest = self.checkpoints / "run.json"
        self._folder_lock: int | None = None
        self._file_lock: int | None = None
        self.is_open = False
        self._written_at: float | None = None  # This process last wrote a running run's record at this time.

    def claim(self, resume: bool, overwrite: bool) -> Manifest | None:
        """Check that a run may use the folder, and return the earlier run if it is to go on. Nothing changes yet."""
        nearest = self.nearest_existing()
        if not nearest.is_dir():
            raise InputError(f"--out {self.path}: {nearest} is not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"--out {self.path}: no permission to write in {nearest}")
        self._take_locks(create=False)
        if overwrite:
            return None
        if not any(path.exists() for path in self._own_files):
            if self.page.exists():
                raise InputError(f"{self.page} exists; choose another --out, or pass --overwrite")
            return None
        if self._is_solved():
            raise InputError(f"{self.path} holds a result of solve; choose another --out, or pass --overwrite")
        if not resume:
            raise InputError(f"{self.path} holds an earlier run; pass --resume to go on with it, or --overwrite")
        try:
            return self.read_manifest()
        except InputError as error:
            raise InputError(f"cannot resume: {error}; {START_OVER}") from None

    def release(self) -> None:
        """Give up the locks before this process ends."""
        for lock in (self._folder_lock, self._file_lock):
            if lock is not None:
                os.close(lock)
        self._folder_lock = self._file_lock = None

    def nearest_existing(self) -> Path:
        return next(path for path in (self.path, *self.path.absolute().parents) if os.path.lexists(path))

    def carry_over(self, record: RunRecord) -> None:
        """Start from the earlier record, so that a resumed run never shows less than was found before."""
        with contextlib.suppress(InputError):
            earlier = self.read_record()
            record.set_estimate(earlier.values[[*positions_in(earlier.run.design, record.run.design), -1]])
            for name in _CARRIED_OVER:
                setattr(record, name, getattr(earlier, name))
            if earlier.run.changes != record.run.changes:  # The gap is that of another problem.
                record.gap, record.gap_is_bound = None, False
            dropped = set(earlier.run.design.inputs) - set(record.run.design.inputs)
            for sensor, was in zip(record.sensors, earlier.sensors, strict=False):
                for name in _SENSORS_CARRIED_OVER:
                    setattr(sensor, name, getattr(was, name))
                sensor.doubts = [doubt for doubt in sensor.doubts if doubt.column not in dropped]
                if record.has_sensor_intercepts:
                    sensor.intercept, sensor.intercept_imag = was.intercept, was.intercept_imag
        wanted, known = (Counter((note.instant, note.text) for note in of.changes) for of in (record.run, record))
        record.changes = [*record.changes, *(Note(*fields) for fields in (wanted - known).elements())]

    def clear(self, run: str, overwrite: bool) -> None:
        """Make the folder, and remove what is stale. With ``overwrite``, that is all but this run's journals."""
        with writing(self.path):
            make_folder(self.path)
            self._take_locks(create=True)
            # The lock shows that no other coordinator is writing these. Sensors may be writing their checkpoints.
            stale = drafts_of(self.path, self.estimate.name, self.page.name)
            stale += drafts_of(self.checkpoints, self._manifest.name, "*.copy")
            if overwrite:
                stale += [
                    *([self.penalty_path, self.moments] if self._is_solved() else []),
                    *self._own_files,
                    *self.checkpoints.glob("*.*.*.*.npz"),
                    *self.checkpoints.glob("*.*.*.copy"),
                    *drafts_of(self.checkpoints, "*"),
                ]
            for path in [self.page, *stale]:
                path.unlink(missing_ok=True)
            for folder in (self.checkpoints / OLDER, self.checkpoints / REQUESTS) if overwrite else ():
                shutil.rmtree(folder, ignore_errors=True)
            for journal in self.checkpoints.glob("*.*.*.*.journal") if overwrite else ():
                if f".{run}." not in journal.name:
                    shutil.rmtree(journal)

    def open(self, record: RunRecord, overwrite: bool) -> None:
        self.clear(record.run.id, overwrite)
        with writing(self.path):
            make_folder(self.checkpoints)
        _write(self._manifest, record.run, durable=True)
        stamp = ["time"] if record.run.timing.every else []
        self._metrics = CsvLog(self.metrics, [*metric_names(record.run.options), *stamp])
        self._coefficients = CsvLog(self.coefficients, ["instant", *record.features, "intercept", *stamp])
        self.write_record(record)
        self.is_open = True

    def read_manifest(self) -> Manifest:
        """Return the manifest, or the record's copy of it if the file is missing or damaged."""
        try:
            return _read(self._manifest, Manifest)
        except InputError as error:
            with contextlib.suppress(InputError):
                return self.read_record().run
            raise error from None

    def update_manifest(self, manifest: Manifest) -> None:
        if self.is_open:
            _write(self._manifest, manifest, durable=True)

    def add_lines(self, lines: Sequence[Line]) -> None:
        self._metrics.add_lines([[*line.metrics, *line.tuned, *line.time] for line in lines])
        self._coefficients.add_lines([[line.metrics.instant, *line.values.tolist(), *line.time] for line in lines])

    def write_record(self, record: RunRecord) -> None:
        self._written_at = time.monotonic() if record.state == "running" else None
        _write(self.estimate, record, durable=record.state != "running")

    def read_record(self) -> RunRecord:
        record = _read(self.estimate, RunRecord)
        imaginary = record.coef if record.coef_imag is UNSET else record.coef_imag
        effects = record.coef if record.effects is None else record.effects
        mixture = record.coef if record.tuned is UNSET else record.tuned.coef
        if {*map(len, (record.coef, imaginary, effects, mixture)), record.run.design.n_features} != {
            len(record.features)
        }:
            raise InputError(f"{self.estimate} is damaged: its features and coefficients differ in number")
        record.upgrade()
        if (written_at := self._written_at) is not None:  # An idle run writes nothing, but its ages grow.
            record.add_to_ages(time.monotonic() - written_at)
        return record

    @property
    def _own_files(self) -> list[Path]:
        # The manifest is removed last and written first, so that a kill in between leaves a run that can resume.
        return [self.estimate, self.metrics, self.coefficients, self._manifest]

    def _is_solved(self) -> bool:
        with contextlib.suppress(InputError):
            return self.penalty_path.exists() and self.read_record().solved is not UNSET
        return False

    def _take_locks(self, create: bool) -> None:
        """Lock the folder until this process ends, however it ends.

        The lock on the file ``lock`` holds across NFS clients. The one on the folder itself holds only on this host,
        but needs no file to be made, and is the one that earlier releases take.
        """
        if not self.path.is_dir():
            return
        try:
            if self._folder_lock is None:
                self._folder_lock = lock_folder(self.path)
            if self._file_lock is None:
                self._file_lock = lock_file(self.path / "lock", create)
        except BlockingIOError:
            raise InputError(f"another run is writing to {self.path}; stop it, or choose another --out") from None


def _write(path: Path, content: msgspec.Struct, durable: bool) -> None:
    with replacing(path, durable) as stream:
        stream.write(msgspec.json.format(msgspec.json.encode(content), indent=1) + b"\n")


def _read(path: Path, kind: type[_Content]) -> _Content:
    try:
        text = path.read_text("utf-8-sig")
        check_format(path, text, FORMAT)
        return msgspec.json.decode(text, type=kind)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give a folder that distsparse run has written") from None
    except (msgspec.MsgspecError, UnicodeError) as error:
        raise InputError(f"{path} is damaged ({error})") from None
