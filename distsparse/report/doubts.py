"""The sensors' doubts about their rows as sentences, each with the flag that would settle it."""

import shlex
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

from distsparse.base.errors import listed, printable
from distsparse.report.cures import Cures
from distsparse.report.wording import counted
from distsparse.sources.columns import ColumnSelection, names_argument
from distsparse.sources.doubts import Doubt
from distsparse.sources.ranges import excludes

_MOST_VALUES = 10  # At most this many far values get a sentence each.


def sentences(
    doubts: Iterable[Doubt], cures: ColumnSelection | Cures, owners: Mapping[Doubt, Sequence[str]] | None = None
) -> dict[Hashable, str]:
    """Return a sentence for each far value and each other kind of doubt, over all columns and sensors.

    A sentence's key stays the same when only its counts change. Outside a run, the selection of columns is all that
    the ``cures`` need. Within one, ``owners`` names the sensors that have each doubt.
    """
    cures = cures if isinstance(cures, Cures) else Cures(cures)
    groups: dict[tuple[str, float], list[Doubt]] = defaultdict(list)
    for doubt in doubts:
        groups[doubt.kind, doubt.value].append(doubt)
    far = sorted((key for key in groups if key[0] == "far value"), key=lambda key: -_cells(groups[key]))
    texts: dict[Hashable, str] = {key: _far_value(groups[key], cures, owners or {}) for key in far[:_MOST_VALUES]}
    if others := [doubt for key in far[_MOST_VALUES:] for doubt in groups[key]]:
        texts["more far values"] = (
            f"{len(far) - _MOST_VALUES:,} more values lie far from the rest, in {listed(_columns(others))}."
        )
    words = {"mixed": _mixed, "mostly empty": _mostly_empty, "counter": _counter, "newest first": _newest_first}
    for kind, word in words.items():
        if group := groups.get((kind, 0.0)):
            texts[kind, *_columns(group)] = word(group, cures)
    return {key: printable(text) for key, text in texts.items()}


def _far_value(doubts: Sequence[Doubt], cures: Cures, owners: Mapping[Doubt, Sequence[str]]) -> str:
    value = repr(doubts[0].value).removesuffix(".0")
    columns = _columns(doubts)
    codes = [value]
    # A small number may also be a part of a date, or a weight.
    if any(doubt.is_ordinary_elsewhere for doubt in doubts) or 0 <= doubts[0].value < 99:
        codes = [f"{column}={value}" for column in columns]
    cells = f"in {counted(_cells(doubts), 'cell')} (first at {doubts[0].place})"
    claim = f"lies far from the rest of {listed(columns)}, {cells}"
    if all(doubt.is_only_value for doubt in doubts):
        where = cells if _cells(doubts) else f"at {listed(_places(doubts), 3)}, far from the other sensors' values"
        claim = f"is the only value of {listed(columns)}, {where}"
    start = f"{value} {claim}, and is taken as data."
    is_code = any(doubt.looks_like_code or doubt.rest is None for doubt in doubts)
    ranges = [] if cures.record is None else cures.record.ranges
    unfenced = [doubt for doubt in doubts if not excludes(ranges, doubt.column, doubt.value)]
    if is_code and unfenced and not cures.is_live:
        return f"{start} If it marks a gap or an overload, pass {cures.missing(codes)}"
    if cures.record is None:
        return f"{start} If it is no true reading, pass {cures.ranges(doubts)}"

    names = list(dict.fromkeys(name for doubt in doubts for name in owners.get(doubt, ())))
    times = [doubt.since for doubt in doubts if doubt.since is not None]
    forget = cures.forgetting(names, min(times) if len(times) == len(doubts) else None)
    text = f"{start} If it is no true reading, {'' if cures.is_live else 'start over, or '}{forget} to take it out."
    if not unfenced or (is_code and set(codes) <= set(cures.record.missing)):
        return text
    if any(doubt.rest is None for doubt in unfenced):
        return f"{text} To keep it out, {cures.to_pass(cures.missing(codes))}"
    text += f" To keep such values out, {cures.to_pass(cures.ranges(unfenced))}"
    # A file whose learned rows held the code would no longer match its checksum. A live sensor takes other codes by
    # going on from its checkpoint.
    takes_codes = all(doubt.reader for doubt in doubts) and cures.record.has_checkpoints
    return f"{text}, or for this one alone pass {cures.missing(codes)}" if is_code and takes_codes else text


def _mostly_empty(doubts: Sequence[Doubt], cures: Cures) -> str:
    columns = _columns(doubts)
    worst = max(doubts, key=lambda doubt: doubt.cells / max(doubt.rows, 1))
    cure = f"To learn such rows, {cures.leaving_out(columns)}"
    if carried := _columns(doubt for doubt in doubts if doubt.may_be_carried):
        flag = f"--carry {names_argument(list(dict.fromkeys([*cures.selection.carry, *carried])))}"
        cure = f"If values are logged only when they change, {cures.to_start_with(flag)}, which keeps them in force. "
        cure += f"Or else, {cures.leaving_out(columns)}"
    return (
        f"Most rows of {listed(_places(doubts), 3)} are skipped for an empty cell in {listed(columns)} "
        f"({worst.cells:,} of {worst.rows:,} in {worst.column}). {cure}"
    )


def _mixed(doubts: Sequence[Doubt], cures: Cures) -> str:
    label, column, selection = doubts[0].label, doubts[0].column, cures.selection
    pivot = cures.to_start_with(f"--pivot {names_argument([label, column])}")
    cure = f"If so, {pivot} and name one of them with --target"
    if selection.pivot:
        cure = "If so, start over, and give them as sources of their own"
        cure += "" if selection.sensor else f", or for a file pass --sensor-column {shlex.quote(label)}"
    return (
        f"--average mixes rows of {listed(_places(doubts), 3)} whose {label} differs into one mean of {column}, "
        f"and they look like different quantities. {cure}"
    )


def _counter(doubts: Sequence[Doubt], cures: Cures) -> str:
    columns = _columns(doubts)
    claim = "looks like a row number or a time, and is a feature"
    if len(columns) > 1:
        claim = "look like row numbers or times, and are features"
    return f"{listed(columns)} {claim}. If that is not meant, {cures.leaving_out(columns)}"


def _newest_first(doubts: Sequence[Doubt], cures: Cures) -> str:
    column = doubts[0].column
    cure = f"Sort the rows oldest first, or {cures.to_start_with(f'--time {names_argument([column])}')}"
    if any(doubt.reader for doubt in doubts):  # --time sorts files, but not a live source.
        cure = "Start a new run, and send it the rows oldest first."
    return (
        f"The newest row comes first in {listed(_places(doubts), 3)}, by column {column}, so lags and forgetting run "
        f"backwards in time. {cure}"
    )


def _columns(doubts: Iterable[Doubt]) -> list[str]:
    return list(dict.fromkeys(doubt.column for doubt in doubts))


def _places(doubts: Iterable[Doubt]) -> list[str]:
    return list(dict.fromkeys(doubt.place for doubt in doubts))


def _cells(doubts: Iterable[Doubt]) -> int:
    return sum(doubt.cells for doubt in doubts)
