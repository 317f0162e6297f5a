"""metrics.csv and coefficients.csv: one line for each progress report, starting with the instant that it is about."""

import contextlib
import csv
import io
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from distsparse.base.arrays import Values
from distsparse.base.errors import printable
from distsparse.base.files import writing

PATH_COLUMNS = ("alpha", "held_out_error", "nonzeros", "gap")  # In path.csv these come before the coefficients.


class Metrics(NamedTuple):
    """One line of metrics.csv. The field names are its header."""

    instant: int
    seconds: float
    rows: int
    sensors: int
    objective: float | None
    gap: float | None
    nonzeros: int
    sweeps: int
    prediction_error: float | None
    truth_error: float | None
    disagreement: float | None
    regret: float | None
    path_length: float | None
    bytes_sent: int


class Line(NamedTuple):
    """What both tables show of one instant."""

    metrics: Metrics
    values: Values  # the coefficients, then the intercept
    tuned: Sequence[float | None]  # empty without --tune
    time: Sequence[str]  # empty without --every


def metric_names(options: Mapping[str, Any]) -> list[str]:
    return [*Metrics._fields, *(("forgetting", "outliers", "coverage") if options.get("tune") else ())]


def header_line(names: Iterable[str]) -> str:
    """Return the names as a line of CSV."""
    guarded = []
    for name in map(printable, names):
        # A leading apostrophe keeps a spreadsheet from running a name such as =cmd() as a formula.
        is_like_formula = name.lstrip().startswith(("=", "+", "-", "@"))
        guarded.append(f"'{name}" if is_like_formula else name)
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(guarded)
    return line.getvalue()


def number_line(values: Iterable[float | complex | str | None]) -> str:
    """Return the values as a line of CSV: every digit, complex numbers as 1.5-2j, and an empty cell for None or NaN.

    A text is written as it is, so it must have any quotes that it needs.
    """
    return ",".join(map(_cell, values)) + "\n"


def _cell(value: float | complex | str | None) -> str:
    if isinstance(value, str):
        return value
    if value is None or value != value:  # only NaN differs from itself
        return ""
    if value == 0:
        return "0"
    return repr(value).strip("()")


class CsvLog:
    """A CSV file that only ever holds whole lines, in the order of their instants. An existing one is continued."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self._path = path
        self._header = header_line(names).encode()
        self._last_instant = self._size = 0
        self._set_aside_if_foreign()
        self._truncate(before=None)

    def add_lines(self, lines: Sequence[Sequence[Any]]) -> None:
        """Append lines that are in order, each of which starts with its instant.

        They replace any lines from the first one's instant on: those from before a run went back to a
        checkpoint, or from before polishing.
        """
        if lines[0][0] <= self._last_instant:
            self._truncate(before=lines[0][0])
        self._append("".join(map(number_line, lines)).encode())
        self._last_instant = lines[-1][0]

    def _set_aside_if_foreign(self) -> None:
        """Rename a file with another header, as after a spreadsheet saved it: it cannot be continued, but is kept."""
        with writing(self._path), contextlib.suppress(FileNotFoundError):
            with self._path.open("rb") as stream:
                start = stream.read(len(self._header))
            if not self._header.startswith(start):
                names = (self._path.with_suffix(f".{number}.csv") for number in itertools.count(1))
                self._path.rename(next(name for name in names if not name.exists()))

    def _truncate(self, before: int | None) -> None:
        """Keep the header, and the whole lines whose instants are below ``before``. None keeps all whole lines."""
        self._last_instant = self._size = 0
        with writing(self._path), self._path.open("a+b") as stream:
            stream.seek(0)
            if stream.readline() == self._header:
                self._size = len(self._header)
                for line in stream:
                    instant = line.partition(b",")[0]
                    if not (line.endswith(b"\n") and instant.isdigit()):
                        break
                    if before is not None and int(instant) >= before:
                        break
                    self._last_instant = int(instant)
                    self._size += len(line)
            stream.truncate(self._size)
        if not self._size:
            self._append(self._header)

    def _append(self, line: bytes) -> None:
        with writing(self._path):
            try:
                with self._path.open("ab") as stream:
                    stream.write(line)
            except OSError:  # a full disk may have taken part of the line
                with contextlib.suppress(OSError):
                    os.truncate(self._path, self._size)
                raise
        self._size += len(line)


def sample_lines(path: Path, most: int) -> list[list[str]]:
    """Return the cells of the first and last lines and of about ``most`` in between, without reading the rest."""
    found: list[bytes] = []
    with contextlib.suppress(FileNotFoundError), path.open("rb") as stream:
        start, end = len(stream.readline()), os.fstat(stream.fileno()).st_size
        for step in range(most):
            _skip_to_line_at(stream, start + (end - start) * step // most)
            found.append(stream.readline())
        _skip_to_line_at(stream, end - 4 * max(map(len, found)))  # This is a few lines before the end.
        found += stream.readlines()[-2:]  # the very last may be half written
    return [line.decode(errors="replace").strip().split(",") for line in found if line.endswith(b"\n")]


def _skip_to_line_at(stream: BinaryIO, offset: int) -> None:
    """Move to the first line that starts at or after ``offset``, but never backwards."""
    if offset > stream.tell():
        stream.seek(offset - 1)
        stream.readline()
