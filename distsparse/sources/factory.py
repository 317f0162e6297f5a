"""Opening a path as a ``Source``. A file is read as its rows are needed, and a pipe as they arrive."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from distsparse.base.errors import InputError, LineError, listed
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, Design, folded
from distsparse.sources.folder import FolderReader, files_in
from distsparse.sources.formats.damage import SkippedLines
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import STANDARD_INPUT, Reader, design_chunks, is_live, label_of, open_reader
from distsparse.sources.live.pipe import PipeSource
from distsparse.sources.shapes.advice import absent_columns, pivot_advice
from distsparse.sources.shapes.paths import FILE, cells_in_path, with_cells
from distsparse.sources.shapes.pivot import PivotReader, pivoted
from distsparse.sources.shapes.request import Request
from distsparse.sources.shapes.unit_column import warn_of_mixed_units
from distsparse.sources.side_files import side_files
from distsparse.sources.source import Source

_AS_FOLDER = "give the folder of each sensor's files as one source"


def open_source(
    paths: Sequence[str],
    text: TextFormat,
    selection: ColumnSelection,
    notify: Callable[[str], None],
    joins: bool = False,
) -> Source:
    """Open a file, a folder, a pipe or "-" for standard input; or several files or folders as one source.

    The names in ``selection`` help to find the header. ``notify`` receives notices for the user, and may be called
    from another thread. ``joins`` allows files with different columns.
    """
    request = Request(_label_of_all(paths), text, selection, notify, is_live(paths[0]))
    if text.skip_damaged:
        request = replace(request, skipped=SkippedLines(request.label, notify))
    if request.live:
        return PipeSource(request.label, lambda: pivoted(_open_file(paths[0], request), request, None))
    reader = _open_pivoted(paths, request, joins)
    columns = reader.columns
    quiet = request.quiet()
    is_one_file = len(paths) == 1 and not Path(paths[0]).is_dir()
    if (
        is_one_file
        and isinstance(reader, PivotReader)
        and folded(selection.pivot[0]) == FILE
        and not selection.target_lags
    ):
        reader.close()
        raise InputError(f"{request.label} is a sensor of its own, so --pivot {FILE} finds one name; {_AS_FOLDER}")
    if isinstance(reader, PivotReader) and reader.has_unit_column:
        with contextlib.closing(open_table(paths, quiet, joins)) as second:
            warn_of_mixed_units(second, request)
    if absent_columns(columns, selection):
        with contextlib.closing(open_table(paths, replace(quiet, shows_labels=True), joins)) as second:
            advice = pivot_advice(second, request.label, selection, averages=joins)
        if advice is not None:
            reader.close()
            raise InputError(advice.text + (f", and {_AS_FOLDER}" if is_one_file and advice.names == FILE else ""))
    if unseen := _unseen_in_use(columns, selection):
        # A fault on the way is met again when its row is reached, after the rows before it have been learned.
        with contextlib.suppress(InputError):
            if isinstance(reader, FolderReader):
                columns = reader.survey(unseen)
            else:
                with contextlib.closing(_open_pivoted(paths, quiet)) as second:
                    columns = second.survey(unseen)
    return _FileSource(request, reader, columns, lambda request: _open_pivoted(paths, request, joins))


def open_files(paths: Sequence[str], text: TextFormat, selection: ColumnSelection, joins: bool = False) -> Reader:
    """Return one reader of these files and folders, with the columns that a sensor would have. It gives no notices."""
    return _open_pivoted(paths, Request(_label_of_all(paths), text, selection), joins)


def open_table(paths: Sequence[str], request: Request, joins: bool = False) -> Reader:
    """Return one reader of these files and folders, with their columns as they are before any --pivot."""
    layouts: list[Any] = []
    quiet = request.quiet()

    def open_file(path: str, tells: bool) -> Reader:
        return _open_file(path, request if tells else quiet, layouts)

    def is_folder(path: str) -> bool:
        return path != STANDARD_INPUT and Path(path).is_dir()

    def beside_data(files: list[str]) -> set[str]:
        return side_files(files, lambda path: open_file(path, False), request)

    if len(paths) == 1 and not is_folder(paths[0]):
        return open_file(paths[0], True)
    files = [
        file for path in paths for file in (files_in(path, request.notify, beside_data) if is_folder(path) else [path])
    ]
    return FolderReader(files, open_file, joins, request.selection)


def _open_pivoted(paths: Sequence[str], request: Request, joins: bool = False) -> Reader:
    return pivoted(open_table(paths, request, joins), request, lambda: open_table(paths, request.quiet(), joins))


def _open_file(path: str, request: Request, layouts: list[Any] | None = None) -> Reader:
    cells = {name: cell for name, cell in cells_in_path(path).items() if request.shows(name)}
    wanted = request.in_header(cells)
    reader = open_reader(path, request.text, wanted, request.notify, request.wants_no_others, layouts, request.skipped)
    return with_cells(reader, cells, request.text)


def _label_of_all(paths: Sequence[str]) -> str:
    return listed(list(map(label_of, paths)), 3)


def _unseen_in_use(columns: list[Column], selection: ColumnSelection) -> list[int]:
    """Return the indices of the columns that start empty, and that the model would have."""
    unseen = [k for k, column in enumerate(columns) if column.content is Content.UNSEEN]
    if not unseen:
        return []
    index = ColumnIndex("", columns)
    selection = selection.with_commas(columns)
    if selection.target is None:
        return unseen
    if selection.features is None:
        ignored = {k for name in selection.ignore for k in index.matches(name)}
        return [k for k in unseen if k not in ignored]
    named = {k for name in selection.named for k in index.matches(name)}
    return [k for k in unseen if k in named]


class _FileSource(Source):
    """A regular file. Reading it never waits for a writer, so the timeouts are not used."""

    def __init__(
        self, request: Request, reader: Reader, columns: list[Column], open_again: Callable[[Request], Reader]
    ) -> None:
        self.label, self._request, self._columns = request.label, request, columns
        self._reader, self._open_again = reader, open_again
        self._design: Design | None = None
        self._rows_read = 0
        self._chunks: Iterator[Chunk] = iter(())

    def columns(self, timeout: float) -> list[Column]:
        return self._columns

    def start(self, design: Design, needs_target: bool = True) -> None:
        self._design = design
        self._chunks = design_chunks(self._reader, self.label, design, needs_target)

    def next_chunk(self, timeout: float) -> Chunk | None:
        chunk = next(self._chunks, None)
        self.ended = chunk is None
        if chunk is not None:
            self._rows_read += len(chunk.values)
        return chunk

    def reopened(self) -> Source:
        request = self._request.quiet()
        return _FileSource(request, self._open_again(request), self._columns, self._open_again)

    @property
    def malformed(self) -> int:
        return self._request.skipped.count if self._request.skipped else 0

    def forgive(self, error: LineError) -> bool:
        if self._request.skipped:
            self._request.skipped.add(error)
        return self._request.skipped is not None

    def with_labels(self, first: int) -> Source:
        assert self._design is not None
        request = self._request.for_labels(self._design)
        reader = self._open_again(request)
        return _FileSource(request, reader, reader.columns, self._open_again)

    def expected_rows(self) -> int:
        if self.ended:
            return self._rows_read
        return round(self._rows_read / (self._reader.share_read() or 1))

    def close(self) -> None:
        if isinstance(self._chunks, Generator):  # A folder's generator has a file open.
            self._chunks.close()
        self._reader.close()
