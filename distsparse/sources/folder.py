"""Several files as one source: a folder, or the long tables of --sensor-column."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from distsparse.base.errors import InputError, listed
from distsparse.base.files import natural_order
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, folded
from distsparse.sources.formats.jsonl import JsonReader
from distsparse.sources.formats.reader import Reader
from distsparse.sources.shapes.serial_numbers import by_position

_NO_DATA = re.compile(
    r"(?i)(readme|licen[cs]e).*|_success|_(common_)?metadata|thumbs\.db"
    r"|.*\.(md|rst|pdf|png|jpe?g|svg|html?|xml|ini|toml|ya?ml|py|sh|tmp|bak|part|crc|md5|sha\d+)|.*~"
)
# What a column holds over all files is the last of these that any file shows.
_RANKS = [Content.EMPTY, Content.UNSEEN, Content.TEXT, Content.NUMBERS]


def files_in(folder: str, notify: Callable[[str], None], side_files: Callable[[list[str]], set[str]]) -> list[str]:
    """Return the data files in and below a folder, sorted by name. Hidden files and runs' results are passed over.

    ``side_files`` picks out the files that are no data, of those whose names do not show it.
    """

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    files: list[str] = []
    others: list[str] = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        is_results = Path(parent, "checkpoint", "run.json").exists()
        folders[:] = [] if is_results else [name for name in folders if not name.startswith(".")]
        for name in (name for name in names if not (is_results or name.startswith("."))):
            path = Path(parent, name)
            # Opening a named pipe would wait for its writer. A broken link is kept, to be refused by name.
            is_data = not _NO_DATA.fullmatch(name) and (path.is_file() or not path.exists())
            (files if is_data else others).append(str(path))
    files.sort(key=natural_order)
    beside = side_files(files)
    files = [file for file in files if file not in beside]
    if others := [*others, *beside]:
        notify(f"{folder}: not read as data: {listed([os.path.relpath(path, folder) for path in sorted(others)])}")
    if not files:
        raise InputError(f"{folder} is a folder with no files of data in it")
    return files


class FolderReader:
    """A ``Reader`` of all the files' rows, one file after another. Its columns are those that any of them has."""

    def __init__(
        self, files: Sequence[str], open_file: Callable[[str, bool], Reader], joins: bool, selection: ColumnSelection
    ) -> None:
        """Find the columns of all files.

        ``open_file`` takes a path, and whether to give notices. ``joins`` lets files have different columns.
        The ``selection`` says whether an unnamed index holds the time, and serves the advice in a message.
        """
        self._open_file = open_file
        self._joins, self._selection = joins, selection
        # For each file with rows, this maps the folder's column indices to the file's own.
        self._files: dict[str, dict[int, int]] = {}
        self._files_read = 0
        self.columns: list[Column] = []
        # The key is a column's name, and how many columns before it in its file have the same name.
        positions: dict[tuple[str, int], int] = {}
        for file in files:
            with contextlib.closing(open_file(file, False)) as reader:
                own = {}
                names = [folded(column.name) for column in reader.columns]
                keys = ColumnIndex(file, reader.columns)
                for k, column in enumerate(reader.columns):
                    if column.content is not Content.INDEX:
                        twins = keys.loose_matches(names[k])
                        own[self._merge(positions, (names[k], twins.index(k)), column)] = k
                    elif "1" in selection.time and keys.matches("1") == [k]:
                        own[self._merge(positions, ("1", 0), replace(column, name="1", content=Content.TEXT))] = k
            if own:
                self._files[file] = own

    def chunks(
        self, used: Sequence[int], watched: Sequence[int] = (), texts: Sequence[int] = (), units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        for file, own in self._files.items():
            self._files_read += 1
            present = [at for at, k in enumerate(used) if k in own]
            if used and not present:  # The file is another instrument's.
                continue
            with contextlib.closing(self._open_file(file, True)) as reader:
                may_lack = self._joins or isinstance(reader, JsonReader)
                for k in (k for k in (*texts, *(() if may_lack else used)) if k not in own):
                    raise InputError(self._why_lacking(file, reader.columns, k, could_join=k not in texts))
                own_used, own_watched, own_texts = (
                    [own[k] for k in group if k in own] for group in (used, watched, texts)
                )
                for chunk in reader.chunks(own_used, own_watched, own_texts, [units[at] for at in present if units]):
                    yield chunk if len(present) == len(used) else chunk.spread(present, len(used))

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        found = {k: Column(self.columns[k].name, Content.EMPTY) for k in unseen}
        for file, own in self._files.items():
            if unsettled := [k for k in unseen if k in own and found[k].content is not Content.NUMBERS]:
                with contextlib.closing(self._open_file(file, False)) as reader:
                    columns = reader.survey([own[k] for k in unsettled])
                for k in unsettled:
                    found[k] = _fuller(found[k], columns[own[k]])
        return [found.get(k, column) for k, column in enumerate(self.columns)]

    def share_read(self) -> float:
        return self._files_read / max(len(self._files), 1)

    def close(self) -> None:
        """Do nothing, because a file is open only while its chunks are taken."""

    def _why_lacking(self, file: str, columns: list[Column], absent: int, could_join: bool) -> str:
        """Return the message for a file that lacks a column of another file."""
        other = next(other for other, own in self._files.items() if absent in own)
        with contextlib.closing(self._open_file(other, False)) as reader:
            cure = by_position({file: columns, other: reader.columns}, self._selection)
        if not cure:
            cure = "; --time with --every and --average joins such files by interval" if could_join else ""
            cure += "; if either file is no data, move it out of the folder, or start its name with a dot"
        return f'{file} has no column "{self.columns[absent].name}", which {other} has{cure}'

    def _merge(self, positions: dict[tuple[str, int], int], key: tuple[str, int], column: Column) -> int:
        if (position := positions.setdefault(key, len(self.columns))) == len(self.columns):
            self.columns.append(column)
        else:
            self.columns[position] = _fuller(self.columns[position], column)
        return position


def _fuller(known: Column, other: Column) -> Column:
    """Combine what two files show of one column."""
    best = max(known, other, key=lambda column: _RANKS.index(column.content))
    readings = (
        None if known.readings is None and other.readings is None else (known.readings or 0) + (other.readings or 0)
    )
    is_newest_first = known.is_newest_first or other.is_newest_first
    return Column(known.name, best.content, best.example, is_newest_first, readings, known.unit or other.unit)
