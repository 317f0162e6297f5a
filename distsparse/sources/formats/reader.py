"""What a reader of a file format must do, and choosing the reader for a source."""

import difflib
import io
import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from distsparse.base.errors import InputError, MissingSourceError
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, ColumnIndex, Design
from distsparse.sources.formats.damage import SkippedLines
from distsparse.sources.formats.jsonl import JsonReader
from distsparse.sources.formats.npy import NpyReader
from distsparse.sources.formats.opening import OpenedSource, open_path, open_standard_input
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.reader import TextReader
from distsparse.sources.schemes import SCHEMES, is_remote, remote_source

STANDARD_INPUT = "-"
# This matches the start of an object, or of an array of them.
_JSON = re.compile(r'\s*(\[\s*$|(\[\s*){0,2}\{\s*("(?:[^"\\]|\\.)*"\s*:|\}?\s*$))')
_MOST_BLANK_LINES = 100


class Reader(Protocol):
    columns: list[Column]  # empty if the source has no rows

    def chunks(
        self, used: Sequence[int], watched: Sequence[int] = (), texts: Sequence[int] = (), units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        """Yield the rows a chunk at a time, with the columns at the indices ``used`` and NaN for a missing cell.

        ``watched`` are the indices of columns that were left out as text. The user is told if one holds a number.
        The cells of the columns ``texts`` are given as they are written. ``units`` has the unit of each used column,
        to which its cells are converted. If it is empty, all hold plain numbers.
        """

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        """Return all columns, after reading as far as it takes to know what those at the indices ``unseen`` hold.

        The reader gives no rows after that.
        """

    def share_read(self) -> float:
        """Estimate what fraction of a file has been read so far, from 0 to 1."""

    def close(self) -> None: ...


def _parquet_reader(source: OpenedSource) -> Reader:
    try:
        from distsparse.sources.formats.parquet import ParquetReader
    except ImportError:
        raise InputError(f'{source.label}: reading Parquet needs pyarrow; pip install ".[parquet]"') from None
    return ParquetReader(source)


def _line_reader(source: OpenedSource) -> Reader:
    return reader_of_lines(source, LineReader.of(source, source.stream, source.notify))


def reader_of_lines(source: OpenedSource, lines: LineReader) -> Reader:
    """Return a reader of JSON Lines or of delimited text. The first line tells which, since a pipe has no suffix."""
    start: list[str] = []
    while len(start) < _MOST_BLANK_LINES and (line := lines.next()) is not None:
        start.append(line)
        if line.strip():
            break
    lines.put_back(start)
    is_json = _JSON.match("".join(start)) or source.path.name.lower().removesuffix(".gz").endswith(
        (".jsonl", ".ndjson")
    )
    return JsonReader(source, lines) if is_json else TextReader(source, lines)


# A regular file's suffix, in lower case, chooses its reader. Any other source is read as lines.
_FORMATS: dict[str, Callable[[OpenedSource], Reader]] = {
    ".npy": NpyReader,
    ".parquet": _parquet_reader,
    ".pq": _parquet_reader,
}


def label_of(source: str) -> str:
    """Return the name that the source has in messages."""
    return "standard input" if source == STANDARD_INPUT else source


def is_live(source: str) -> bool:
    """Return whether the source's rows arrive in their own time, and cannot be read twice."""
    if is_remote(source):
        return True
    try:
        mode = _status(source).st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def check_exists(source: str) -> None:
    """Raise if there is no such source. It is not opened, because opening a named pipe waits for its writer."""
    try:
        if remote_source(source) is None:
            _status(source)
    except OSError as error:
        raise _unreadable(source, error) from None


def open_stream(source: str) -> io.BufferedReader:
    if remote := remote_source(source):
        raise InputError(f"{source} can only be a sensor's source; pipe it in with {remote.pipe_command}")
    try:
        return open_standard_input() if source == STANDARD_INPUT else open_path(Path(source))
    except OSError as error:
        raise _unreadable(source, error) from None


def open_reader(
    source: str,
    text: TextFormat,
    wanted: Sequence[str] = (),
    notify: Callable[[str], None] = lambda _: None,
    wants_no_others: bool = False,
    layouts: list[Any] | None = None,
    skipped: SkippedLines | None = None,
) -> Reader:
    """Open a path, or "-" for standard input. On a live source this waits for the first row.

    Under --skip-damaged, ``skipped`` counts the lines that are skipped. The other arguments are
    described in ``OpenedSource``.
    """
    path = Path(source)
    live = is_live(source)
    stream = open_stream(source)
    try:
        make_reader = _line_reader if live else _FORMATS.get(path.suffix.lower(), _line_reader)
        opened = OpenedSource(path, stream, label_of(source), live, text, wanted, notify, wants_no_others)
        if text.skip_damaged:
            opened = replace(opened, skip=(skipped or SkippedLines(opened.label, notify)).add)
        first_byte = 0 if live else stream.tell()
        return make_reader(replace(opened, layouts=[] if layouts is None else layouts, first_byte=first_byte))
    except BaseException:
        stream.close()
        raise


def design_chunks(reader: Reader, label: str, design: Design, needs_target: bool = True) -> Iterator[Chunk]:
    """Return the reader's chunks with the design's columns and texts, wherever this source has them.

    Unless it ``needs_target``, the source may lack the target and the weights, which are then missing in every row.
    """
    if not reader.columns:
        return iter(())
    index = ColumnIndex(label, reader.columns)
    columns = design.columns
    present = [at for at, name in enumerate(columns) if needs_target or at < len(design.inputs) or index.matches(name)]
    used = index.indices([columns[at] for at in present])
    watched = [k for name in design.left_out for k in index.matches(name) if k not in used]
    units = dict(design.units)
    chunks = reader.chunks(used, watched, index.indices(design.texts), [units.get(columns[at], "") for at in present])
    if len(present) < len(columns):
        chunks = (chunk.spread(present, len(columns)) for chunk in chunks)
    return chunks if design.weights is None else _with_checked_weights(chunks, design.weights)


def _with_checked_weights(chunks: Iterator[Chunk], name: str) -> Iterator[Chunk]:
    for chunk in chunks:
        weights = chunk.values[:, -1]
        for row in np.flatnonzero((weights.real < 0) | (np.abs(weights.imag) > 0))[:1].tolist():
            yield chunk.take(slice(row))
            cure = "if it marks a missing cell, name it with --missing"
            raise chunk.error(row, f"the weight {weights[row]:g} in column {name} is not a number from 0 up; {cure}")
        yield chunk


def _status(source: str) -> os.stat_result:
    return os.fstat(0) if source == STANDARD_INPUT else Path(source).stat()


def _unreadable(source: str, error: OSError) -> InputError:
    """Return the error for a source that cannot be opened.

    For a missing file, it ends with a guess at what was meant.
    """
    if address := re.match(r"\w+://", source):  # it may hold a password, so it is not repeated
        *others, last = (f"{scheme}://" for scheme in SCHEMES)
        return InputError(f"a source cannot start with {address[0]}; only {', '.join(others)} and {last} are read")
    cause = f"{label_of(source)}: {error.strerror}"
    path = Path(source)
    if not isinstance(error, FileNotFoundError):
        return InputError(cause)
    names = [other.name for other in path.parent.iterdir()] if os.access(path.parent, os.R_OK) else []
    if close := difflib.get_close_matches(path.name, names, 1, 0.8):
        return MissingSourceError(cause, f"; did you mean {close[0]}?", close[0])
    as_column = "; if this is a column, join it to the others with commas, as in --features A,B"
    return MissingSourceError(cause, as_column if source.isidentifier() else "", "")
