"""--predictions DIR: a CSV file for each sensor, which only grows, and has each row once."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from distsparse.base.errors import InputError, printable
from distsparse.base.files import check_format, make_folder, replacing, sync_file, writing
from distsparse.report.predictions.lines import Lines, Outlet
from distsparse.report.predictions.names import stem_for
from distsparse.report.predictions.written import ROW, STAMP, Written, line_start
from distsparse.report.tables import header_line

FORMAT = 1
_BYTES_A_ROUND = 1000  # Python's objects for one round's lines take about so much, beside their numbers.
_OURS = b"row,time,prediction,target,residual"  # Every run's header starts so.


@dataclass(frozen=True)
class RunFacts:
    """What the files need to know about the run that writes them."""

    id: str
    names: Sequence[str]  # These are the columns after ``row`` and ``time``.
    overwrites: bool  # Another run's predictions may be replaced.
    has_stamps: bool  # The run has --time.
    has_means: bool  # It has --average.


class _Note(msgspec.Struct, frozen=True):
    """A hidden file beside each CSV file says whose rows that has. The names are stored."""

    format: int
    run: str
    sensor: str
    # The last lines are from the live source's journal with this id. If a journal is lost, the sensor's count of rows
    # goes back, and ``offset`` is added to it so that no number is used twice.
    journal: str = ""
    offset: int = 0


class Files(Outlet):
    def __init__(self, folder: Path, run: RunFacts, warn: Callable[[str], None]) -> None:
        self._folder, self._run, self._warn = folder, run, warn
        self._files: dict[str, _File] = {}
        self._added: deque[tuple[str, Lines]] = deque()

    def open(self, sensor: str) -> None:
        if sensor not in self._files:
            self._files[sensor] = _File(self._folder, sensor, self._run, self._warn)

    def add(self, sensor: str, lines: Lines) -> None:
        self._added.append((sensor, lines))
        self.held_bytes += _size_of(lines)

    def flush(self) -> None:
        while self._added:
            sensor, lines = self._added[0]
            self.open(sensor)
            self._files[sensor].append(lines)
            self._added.popleft()
            self.held_bytes -= _size_of(lines)

    def sync(self) -> None:
        self.flush()
        for file in self._files.values():
            file.sync()


def _size_of(lines: Lines) -> int:
    return _BYTES_A_ROUND + lines.rows.nbytes + lines.stamps.nbytes + lines.values.nbytes


class _File:
    """One sensor's file. It is opened anew for each round, so that it may be moved away while the run goes on."""

    def __init__(self, folder: Path, sensor: str, run: RunFacts, warn: Callable[[str], None]) -> None:
        self._sensor, self._run, self._warn = sensor, run, warn
        stem = stem_for(sensor)
        self._path, self._note_path = folder / f"{stem}.csv", folder / f".{stem}.json"
        self._header = header_line(["row", "time", *run.names]).encode()
        self._highest_row = 0
        self._left_as = (0, 0)  # The file is looked at again if someone else has changed its state since.
        self._is_synced = True
        with writing(self._path):
            make_folder(folder)
            self._note = self._claim()
            self._look()

    def append(self, lines: Lines) -> None:
        """Write the lines of the rows that have none yet. If this raises, it may be called again with the same."""
        with writing(self._path):
            if self._state() != self._left_as:
                self._look()
            lines = self._new_among(lines)
            if not len(lines.rows):
                return
            self._is_synced = False
            try:
                with self._path.open("ab") as stream:
                    stream.write(lines.as_csv())
            except OSError:
                with contextlib.suppress(OSError):  # A full disk has taken a part, which may end within a line.
                    os.truncate(self._path, self._left_as[1])
                raise
            self._highest_row = max(self._highest_row, int(lines.rows.max()))
            self._left_as = self._state()

    def sync(self) -> None:
        if not self._is_synced:
            with writing(self._path), contextlib.suppress(FileNotFoundError), self._path.open("r+b") as stream:
                sync_file(stream)
            self._is_synced = True

    def _new_among(self, lines: Lines) -> Lines:
        """Return the lines that the file lacks, with the numbers that they get there."""
        if lines.journal != self._note.journal:
            offset = max(self._highest_row - lines.taken_before, 0) if lines.journal else 0
            self._note = self._noted(msgspec.structs.replace(self._note, journal=lines.journal, offset=offset))
        lines = lines._replace(rows=lines.rows + self._note.offset)
        if lines.journal:
            return self._new_means(lines) if self._run.has_means else self._new_live_rows(lines)
        order, identity = STAMP if self._run.has_stamps else ROW, STAMP if self._run.has_means else ROW
        return lines.take(~self._written.has(lines, order, identity, is_repeatable=True))

    def _new_means(self, lines: Lines) -> Lines:
        lines = lines.take(~self._written.has(lines, STAMP, STAMP, is_repeatable=False))
        # A live source's means are numbered as they are learned. After a fault a late one is learned in its place, and
        # would get the number that the next mean has in the file.
        return lines._replace(rows=np.maximum(lines.rows, self._highest_row + 1 + np.arange(len(lines.rows))))

    def _new_live_rows(self, lines: Lines) -> Lines:
        is_written = self._written.has(lines, ROW, ROW, is_repeatable=not self._run.has_stamps)
        if is_written.any() and (is_later := is_written & (lines.stamps > self._written.latest_stamp)).any():
            # These rows are new, and yet have used numbers. So the sensor counts too few: it has lost its checkpoints,
            # or a part of its journal.
            first = int(lines.rows[is_later].min())
            shift = self._highest_row + 1 - first
            self._note = self._noted(msgspec.structs.replace(self._note, offset=self._note.offset + shift))
            return lines._replace(rows=lines.rows + shift).take(lines.rows >= first)
        return lines.take(~is_written)

    def _claim(self) -> _Note:
        """Make the file this run's, or raise InputError if it holds anything that must not be replaced."""
        note, own = self._read_note(), _Note(FORMAT, self._run.id, self._sensor)
        if note is not None and note.run == own.run:
            if note.sensor != own.sensor:
                raise InputError(
                    f"{self._path} would have the predictions of both {printable(note.sensor)} and "
                    f"{printable(own.sensor)}, whose names this file system does not tell apart; rename one"
                )
            return note
        with contextlib.suppress(FileNotFoundError):
            with self._path.open("rb") as stream:
                header, more = stream.readline(len(_OURS) + 100), stream.read(1)
            if header and not header.startswith(_OURS):
                raise InputError(f"{self._path} exists, and holds no predictions; choose another --predictions")
            if more and not self._run.overwrites:
                raise InputError(
                    f"{self._path} holds another run's predictions; move it away, or choose another --predictions"
                )
            self._path.unlink()
        return self._noted(own)

    def _read_note(self) -> _Note | None:
        try:
            text = self._note_path.read_bytes()
            check_format(self._note_path, text, FORMAT)
            return msgspec.json.decode(text, type=_Note)
        except (FileNotFoundError, msgspec.MsgspecError):
            return None

    def _noted(self, note: _Note) -> _Note:
        with replacing(self._note_path, durable=True) as stream:
            stream.write(msgspec.json.encode(note) + b"\n")
        return note

    def _look(self) -> None:
        """Find out what the file has. Give a new one its header, and take away a last line that a kill cut short."""
        with self._path.open("a+b") as stream:
            stream.seek(0)
            header = stream.readline(len(self._header) + 1)
            if self._header.startswith(header.rstrip(b"\0")) and header != self._header:
                stream.truncate(0)
                stream.write(header := self._header)
            if header.replace(b"\r\n", b"\n") != self._header:
                raise InputError(
                    f"{self._path} no longer starts with the line {self._header.decode().strip()}; restore it, or "
                    "move it away"
                )
            size = stream.seek(0, os.SEEK_END)
            if (end := line_start(stream, size)) < size:
                stream.truncate(end)
                self._warn(f"{self._path}: its last line was cut short, and is taken away")
        self._written = Written(self._path, len(header), end)
        self._highest_row = max(self._highest_row, self._written.highest_row)
        self._left_as = self._state()

    def _state(self) -> tuple[int, int]:
        """Return the file's identity and its size."""
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return 0, 0
        return status.st_ino, status.st_size
