"""The sensors' doubts about their rows as sentences, each with the flag that would settle it."""

import shlex
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from distsparse.base.errors import listed, printable
from distsparse.report.wording import counted
from distsparse.sources.columns import ColumnSelection, names_argument
from distsparse.sources.doubts import Doubt

_MOST_VALUES = 10  # At most this many far values get a sentence each.


def sentences(doubts: Iterable[Doubt], selection: ColumnSelection) -> dict[Hashable, str]:
    """Return a sentence for each far value and each other kind of doubt, over all columns and sensors.

    A sentence's key stays the same when only its counts change.
    """
    groups: dict[tuple[str, float], list[Doubt]] = defaultdict(list)
    for doubt in doubts:
        groups[doubt.kind, doubt.value].append(doubt)
    far = sorted((key for key in groups if key[0] == "far value"), key=lambda key: -_cells(groups[key]))
    texts: dict[Hashable, str] = {key: _far_value(groups[key]) for key in far[:_MOST_VALUES]}
    if others := [doubt for key in far[_MOST_VALUES:] for doubt in groups[key]]:
        texts["more far values"] = (
            f"{len(far) - _MOST_VALUES:,} more values lie far from the rest, in {listed(_columns(others))}."
        )
    words = {"mixed": _mixed, "mostly empty": _mostly_empty, "counter": _counter, "newest first": _newest_first}
    for kind, word in words.items():
        if group := groups.get((kind, 0.0)):
            texts[kind, *_columns(group)] = word(group, selection)
    return {key: printable(text) for key, text in texts.items()}


def _far_value(doubts: Sequence[Doubt]) -> str:
    value = repr(doubts[0].value).removesuffix(".0")
    columns = _columns(doubts)
    codes = [value]
    # A small number may also be a part of a date, or a weight.
    if any(doubt.is_ordinary_elsewhere for doubt in doubts) or 0 <= doubts[0].value < 99:
        codes = [f"{column}={value}" for column in columns]
    flags = " ".join(f"--missing {shlex.quote(code)}" for code in codes)
    cells = f"in {counted(_cells(doubts), 'cell')} (first at {doubts[0].place})"
    claim = f"lies far from the rest of {listed(columns)}, {cells}"
    if all(doubt.is_only_value for doubt in doubts):
        where = cells if _cells(doubts) else f"at {listed(_places(doubts), 3)}, far from the other sensors' values"
        claim = f"is the only value of {listed(columns)}, {where}"
    return f"{value} {claim}, and is taken as data. If it marks a gap or an overload, pass {flags}"


def _mostly_empty(doubts: Sequence[Doubt], selection: ColumnSelection) -> str:
    columns = _columns(doubts)
    worst = max(doubts, key=lambda doubt: doubt.cells / max(doubt.rows, 1))
    cure = f"To learn such rows, {_leave_out(columns, selection)}"
    if carried := _columns(doubt for doubt in doubts if doubt.may_be_carried):
        flag = f"--carry {names_argument(list(dict.fromkeys([*selection.carry, *carried])))}"
        cure = f"If values are logged only when they change, start over with {flag} to keep them in force. Or else, "
        cure += _leave_out(columns, selection)
    return (
        f"Most rows of {listed(_places(doubts), 3)} are skipped for an empty cell in {listed(columns)} "
        f"({worst.cells:,} of {worst.rows:,} in {worst.column}). {cure}"
    )


def _mixed(doubts: Sequence[Doubt], selection: ColumnSelection) -> str:
    label, column = doubts[0].label, doubts[0].column
    cure = f"If so, pass --pivot {names_argument([label, column])} and name one of them with --target"
    if selection.pivot:
        cure = "If so, give them as sources of their own"
        cure += "" if selection.sensor else f", or for a file pass --sensor-column {shlex.quote(label)}"
    return (
        f"--average mixes rows of {listed(_places(doubts), 3)} whose {label} differs into one mean of {column}, "
        f"and they look like different quantities. {cure}"
    )


def _counter(doubts: Sequence[Doubt], selection: ColumnSelection) -> str:
    columns = _columns(doubts)
    claim = "looks like a row number or a time, and is a feature"
    if len(columns) > 1:
        claim = "look like row numbers or times, and are features"
    return f"{listed(columns)} {claim}. If that is not meant, {_leave_out(columns, selection)}"


def _newest_first(doubts: Sequence[Doubt], _: ColumnSelection) -> str:
    return (
        f"The newest row comes first in {listed(_places(doubts), 3)}, by column {doubts[0].column}, so lags and "
        "forgetting run backwards in time. Sort the rows oldest first, or pass --time."
    )


def _leave_out(columns: list[str], selection: ColumnSelection) -> str:
    """Return the advice that leaves out these columns.

    A second --ignore replaces the first, so the advised flag repeats what was given.
    """
    if selection.features is None:
        return f"pass --ignore {names_argument([*selection.ignore, *columns])}"
    if kept := [name for name in selection.features if name not in columns]:
        return f"pass --features {names_argument(kept)}"
    return "choose other --features"


def _columns(doubts: Iterable[Doubt]) -> list[str]:
    return list(dict.fromkeys(doubt.column for doubt in doubts))


def _places(doubts: Iterable[Doubt]) -> list[str]:
    return list(dict.fromkeys(doubt.place for doubt in doubts))


def _cells(doubts: Iterable[Doubt]) -> int:
    return sum(doubt.cells for doubt in doubts)
