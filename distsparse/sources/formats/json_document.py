"""A JSON document that holds one table, as a web service replies. It is turned into JSON Lines in memory."""

import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from distsparse.base.errors import InputError, listed
from distsparse.sources.columns import folded
from distsparse.sources.formats.json_values import Path, decode, leaves, name_of
from distsparse.sources.formats.opening import OpenedSource, open_again
from distsparse.sources.formats.text.lines import LineReader

LARGEST_DOCUMENT = 64 << 20  # This is in bytes. A document is parsed whole, in about ten times as much memory.
# A file with one object on one line may be a single message, which can have a short list of its own.
_MOST_ITEMS_IN_A_MESSAGE = 10
_ROWS_TO_SHOW_NAMES = 100

Rows = list[dict[str, Any]]


def rows_as_lines(source: OpenedSource) -> Callable[[], LineReader] | None:
    """Return a function that opens the rows of a file's document as lines, or None if the file is JSON Lines."""
    with open_again(source) as stream:
        lines = LineReader(stream, source.label, source.text.encoding, LARGEST_DOCUMENT)
        lines.forgive_damage(lambda _: None)  # The reader of JSON Lines will judge its own lines.
        start: list[str] = []
        filled: list[str] = []
        while len(filled) < 2 and (line := lines.next()) is not None:
            start.append(line)
            filled += [line] if line.strip() else []
        if not filled or (len(filled) > 1 and filled[0].strip()[0] != "[" and any(map(_is_object, filled))):
            return None
        lines.put_back(start)
        document = _parsed(lines)
    lists = dict(_lists_of_objects(document))
    wanted = set(map(folded, source.wanted))
    # A message may have lists of numbers too, such as spectra, so on one line they are a table only if a flag says so.
    tables = _other_tables(document) if wanted or not (lists or len(filled) == 1) else ()
    lists |= {path: rows for path, rows in tables if not wanted or _names_among(rows, wanted)}
    if len(filled) == 1 and isinstance(document, dict) and _is_message(document, lists, wanted):
        return None
    if isinstance(document, dict) and _names_among([document], wanted):
        lists[()] = [document]  # It may be a single row, as where a folder has a file for each message.
    text = "".join(json.dumps(row) + "\n" for row in _the_rows(source.label, lists, wanted)).encode()

    def open_lines() -> LineReader:
        rows = LineReader(io.BufferedReader(io.BytesIO(text)), source.label, None)
        rows.where = f"{source.label}, row"
        return rows

    return open_lines


def _is_object(line: str) -> bool:
    try:
        return isinstance(decode(line), dict)
    except (ValueError, RecursionError):
        return False


def _parsed(lines: LineReader) -> Any:
    text = bytearray()
    while lines.fill():
        text += lines.take_all()
        if len(text) > LARGEST_DOCUMENT:
            raise InputError(
                f"{lines.label} is a JSON document of more than {LARGEST_DOCUMENT >> 20} MiB; give one object a line, "
                "as jq -c '.[]' does for a list, or jq -c '.data[]' for the list under the key data"
            )
    try:
        return decode(text.decode())
    except RecursionError:
        raise InputError(f"{lines.label}: objects and arrays are nested too deep") from None
    except ValueError as error:
        cause, line = getattr(error, "msg", str(error)), getattr(error, "lineno", 1)
        cure = "; give one object a line, as jq -c . does" if cause == "Extra data" else ""
        raise lines.error(line, f"this is neither one whole JSON document nor JSON Lines ({cause}){cure}") from None


def _lists_of_objects(value: Any, path: Path = ()) -> Iterator[tuple[Path, Rows]]:
    """Yield each list of objects with its path."""
    if _is_list_of(dict, value):
        yield path, value
    elif _is_list_of(list, value) and len(value) > 1 and _is_list_of(dict, rows := list(itertools.chain(*value))):
        yield path, rows  # There is a list for each quantity, as Home Assistant replies.
    for key, inner in _wrapped_in(value):
        yield from _lists_of_objects(inner, (*path, key))


def _other_tables(value: Any, path: Path = ()) -> Iterator[tuple[Path, Rows]]:
    """Yield the rows of each object that has a list for each column, or a list of names beside a list of rows."""
    if isinstance(value, dict):
        lists = {key: inner for key, inner in value.items() if isinstance(inner, list) and inner}
        columns = {key: inner for key, inner in lists.items() if not isinstance(inner[0], list | dict)}
        tables = [inner for inner in lists.values() if _is_list_of(list, inner)]
        names = lists.get("columns")
        if names and _is_list_of(str, names) and len(tables) == 1 and set(map(len, tables[0])) == {len(names)}:
            rows = [dict(zip(names, row, strict=True)) for row in tables[0]]
            if len(index := columns.get("index", ())) == len(rows):  # pandas keeps its index apart.
                rows = [{"index": cell, **row} for cell, row in zip(index, rows, strict=True)]
            yield path, rows
        elif len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            yield path, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for key, inner in _wrapped_in(value):
        yield from _other_tables(inner, (*path, key))


def _wrapped_in(value: Any) -> Iterable[tuple[str | int, Any]]:
    """Return the keys and values that may hold the rows. A list of one item may only wrap them."""
    if isinstance(value, dict):
        return value.items()
    return enumerate(value) if isinstance(value, list) and len(value) == 1 else ()


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, kind) for item in value)


def _is_message(document: dict[str, Any], lists: dict[Path, Rows], wanted: set[str]) -> bool:
    if not wanted:
        return all(len(rows) <= _MOST_ITEMS_IN_A_MESSAGE for rows in lists.values())
    return all(_names_among(rows, wanted) <= _names_among([document], wanted) for rows in lists.values())


def _names_among(rows: Rows, wanted: set[str]) -> int:
    return len(wanted & {folded(name_of(path)) for row in rows[:_ROWS_TO_SHOW_NAMES] for path, _ in leaves(row)})


def _the_rows(label: str, lists: dict[Path, Rows], wanted: set[str]) -> Rows:
    """Return the list that has the most of the ``wanted`` names. Raise InputError if there is not just one."""
    if not lists:
        raise InputError(f"{label} is a JSON document without a list of objects; each row must be an object")
    ranks = {path: (_names_among(rows, wanted), len(rows) > 1) for path, rows in lists.items()}
    best = max(ranks.values())
    paths = sorted((path for path in lists if ranks[path] == best), key=lambda path: -len(lists[path]))
    if len(paths) > 1:
        steps = (f".{key}" if re.fullmatch(r"[A-Za-z_]+", str(key)) else f"[{json.dumps(key)}]" for key in paths[0])
        selector = "." + "".join(steps).removeprefix(".").replace("'", "\\u0027")
        raise InputError(
            f"{label} is a JSON document with several lists that could be the rows: "
            f"{listed(list(map(name_of, paths)))}; save one as JSON Lines, as jq -c '{selector}[]' does"
        )
    return lists[paths[0]]
