"""Opening a path as a ``Source``. A file is read as its rows are needed, and a pipe as they arrive."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from distsparse.base.errors import InputError, listed
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, Design
from distsparse.sources.folder import FolderReader, files_in
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import STANDARD_INPUT, Reader, design_chunks, is_live, label_of, open_reader
from distsparse.sources.live.pipe import PipeSource
from distsparse.sources.source import Source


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
    label = listed(list(map(label_of, paths)), 3)
    if is_live(paths[0]):
        return PipeSource(label, lambda: open_reader(paths[0], text, selection.named, notify, selection.names_all))
    reader = open_files(paths, text, selection, notify, joins)
    columns = reader.columns
    if unseen := _unseen_in_use(columns, selection):
        # A fault on the way is met again when its row is reached, after the rows before it have been learned.
        with contextlib.suppress(InputError):
            if isinstance(reader, FolderReader):
                columns = reader.survey(unseen)
            else:
                with contextlib.closing(open_files(paths, text, selection)) as second:
                    columns = second.survey(unseen)
    return _FileSource(label, reader, columns, lambda: open_files(paths, text, selection, joins=joins))


def open_files(
    paths: Sequence[str],
    text: TextFormat,
    selection: ColumnSelection,
    notify: Callable[[str], None] = lambda _: None,
    joins: bool = False,
) -> Reader:
    layouts: list[Any] = []

    def open_file(path: str, tells: bool) -> Reader:
        tell = notify if tells else lambda _: None
        return open_reader(path, text, selection.named, tell, selection.names_all, layouts)

    def is_folder(path: str) -> bool:
        return path != STANDARD_INPUT and Path(path).is_dir()

    if len(paths) == 1 and not is_folder(paths[0]):
        return open_file(paths[0], True)
    files = [file for path in paths for file in (files_in(path, notify) if is_folder(path) else [path])]
    return FolderReader(files, open_file, joins)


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

    def __init__(self, label: str, reader: Reader, columns: list[Column], open_again: Callable[[], Reader]) -> None:
        self.label, self._columns = label, columns
        self._reader, self._open_again = reader, open_again
        self._rows_read = 0
        self._chunks: Iterator[Chunk] = iter(())

    def columns(self, timeout: float) -> list[Column]:
        return self._columns

    def start(self, design: Design, needs_target: bool = True) -> None:
        self._chunks = design_chunks(self._reader, self.label, design, needs_target)

    def next_chunk(self, timeout: float) -> Chunk | None:
        chunk = next(self._chunks, None)
        self.ended = chunk is None
        if chunk is not None:
            self._rows_read += len(chunk.values)
        return chunk

    def reopened(self) -> Source:
        return _FileSource(self.label, self._open_again(), self._columns, self._open_again)

    def expected_rows(self) -> int:
        if self.ended:
            return self._rows_read
        return round(self._rows_read / (self._reader.share_read() or 1))

    def close(self) -> None:
        if isinstance(self._chunks, Generator):  # A folder's generator has a file open.
            self._chunks.close()
        self._reader.close()
