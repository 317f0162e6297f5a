"""Telling a folder's data from the files that their writers leave beside them, such as a log or _metadata."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from distsparse.base.errors import InputError
from distsparse.sources.columns import Column, Content, folded
from distsparse.sources.formats.reader import Reader
from distsparse.sources.sequences import is_stamp, is_time_name
from distsparse.sources.shapes.paths import cells_in_path
from distsparse.sources.shapes.request import Request

_TABLE_ENDINGS = {".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".pq", ".npy"}


def side_files(files: Sequence[str], open_file: Callable[[str], Reader], request: Request) -> set[str]:
    """Return the files that are no data."""
    others = _with_other_endings(files, open_file, request.in_header(()))
    tables = [file for file in files if file not in others]
    return others | (_without_time(tables, open_file, request) if request.selection.time else set())


def _without_time(files: Sequence[str], open_file: Callable[[str], Reader], request: Request) -> set[str]:
    """Return the tables that describe the data, such as a list of stations.

    Such a table has a header, but nothing like a stamp, and no column that a flag names other than the sensors' names.
    Names such as data-0314.csv belong to a series, of which no file is passed over.
    """
    selection = request.selection
    wanted = set(map(folded, (*selection.time, *selection.pivot[1:], selection.target or ""))) - {""}
    wanted |= set(map(folded, selection.features or ()))

    def describes(file: str) -> bool:
        columns = _own_columns(file, open_file)
        return any(column.content is Content.TEXT for column in columns) and not any(
            folded(one.name) in wanted or one.name.isdecimal() or is_time_name(one.name) or is_stamp(one.example)
            for one in columns
        )

    unnumbered = (file for file in files if not any(map(str.isdecimal, Path(file).stem)))
    others = set(filter(describes, unnumbered)) if len(files) > 1 else set()
    return others if len(others) < len(files) else set()


def _with_other_endings(files: Sequence[str], open_file: Callable[[str], Reader], wanted: Sequence[str]) -> set[str]:
    """Return the logs and the like.

    Files with one ending are judged together, so that a damaged file among good ones is refused and not passed over.
    They are data if that is the ending of a table, or if one of them has a column that the user has named in
    ``wanted``. Where the user has named none, the columns of the first table count instead.
    """
    groups = defaultdict(list)
    for file in files:
        groups[_ending(file)].append(file)
    unsure = [group for ending, group in groups.items() if ending not in _TABLE_ENDINGS]
    if len(groups) == 1 or not unsure:
        return set()

    def names_in(file: str) -> set[str]:
        return {folded(column.name) for column in _own_columns(file, open_file)}

    tables = (names_in(file) for file in files if _ending(file) in _TABLE_ENDINGS)
    known = set(map(folded, wanted)) or next(filter(None, tables), set())
    others = {file for group in unsure if not any(known & names_in(file) for file in group) for file in group}
    return others if len(others) < len(files) else set()


def _own_columns(file: str, open_file: Callable[[str], Reader]) -> list[Column]:
    """Return a file's columns without those that its path gives to any file, or none if it cannot be read."""
    in_path = set(map(folded, cells_in_path(file)))
    with contextlib.suppress(InputError), contextlib.closing(open_file(file)) as reader:
        return [column for column in reader.columns if folded(column.name) not in in_path]
    return []


def _ending(file: str) -> str:
    """Return a file's ending, without those that compressing and rotating add, as in data.csv.1.gz."""
    endings = (ending.lower() for ending in reversed(Path(file).suffixes))
    return next((ending for ending in endings if ending != ".gz" and not ending[1:].isdecimal()), "")
