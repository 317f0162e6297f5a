"""What to tell a user who has asked for a column that is really a value, a file's name or a topic."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsparse.base.errors import InputError
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, folded, names_argument
from distsparse.sources.formats.reader import Reader
from distsparse.sources.live.topics import TOPIC
from distsparse.sources.sequences import is_stamp, is_time_name
from distsparse.sources.shapes.names import distinct
from distsparse.sources.shapes.paths import FILE

_MOST_ROWS = 5_000_000  # A mistyped name is searched for no further than this.
_MOST_NUMBER_COLUMNS = 20  # A table with more is taken to have a column for each quantity already.
_VALUES = re.compile(r"(?i)(.*value|.*wert|(.*[\W_])?(val|state|reading|measurement|result|valeur|valor))([\W_].*)?")
# A column of numbers with such a name tells what was measured or where, as a historian's tag ids do.
_IDS = re.compile(
    r"(?i:(.*[\W_])?(id|(tag|point|sensor|channel|param(eter)?|variable|site|station|device|node)[\W_]?(id|index|code)?))|.*[a-z]I[dD]"
)
_KINDS = {FILE: "the name of a file", TOPIC: "a topic"}


class Advice(NamedTuple):
    text: str
    names: str  # This column has the name among its values.
    rows: int  # So many rows have shown the name.


def absent_columns(columns: Sequence[Column], selection: ColumnSelection) -> list[str]:
    """Return the names of the target and the features that are no columns, if --pivot might make them so."""
    if selection.pivot or not columns:
        return []
    selection, index = selection.with_commas(columns), ColumnIndex("", columns)
    features = [name for name in selection.features or () if not index.matches(name)]
    features = [name for name in features if name in selection.stored or not selection.stored]
    if selection.features and not features:
        return []  # Rows to predict need not have the target.
    return [*(name for name in filter(None, [selection.target]) if not index.matches(name)), *features]


def labels_among(columns: Sequence[Column], reserved: Sequence[str]) -> list[int]:
    """Return the indices of the columns of text, and then of ids, that might tell what a row is a reading of."""
    index = ColumnIndex("", columns)
    taken = {k for name in reserved for k in index.matches(name)}
    texts = [
        k
        for k, column in enumerate(columns)
        if column.name in _KINDS or (column.content is Content.TEXT and not is_stamp(column.example))
    ]
    ids = [k for k, column in enumerate(columns) if column.content is Content.NUMBERS and is_id(column.name)]
    return [k for k in (*texts, *ids) if k not in taken]


def is_id(name: str) -> bool:
    return _IDS.fullmatch(name) is not None


def pivot_advice(reader: Reader, label: str, selection: ColumnSelection, averages: bool) -> Advice | None:
    """Search a reader that shows its labels for the columns that it lacks, and return the flags that would make one."""
    columns = reader.columns
    absent = {folded(name): name for name in absent_columns(columns, selection)}
    labels = labels_among(columns, selection.reserved)
    numbers = [k for k, column in enumerate(columns) if column.content in (Content.NUMBERS, Content.UNSEEN)]
    if not (absent and labels) or len(numbers) > _MOST_NUMBER_COLUMNS:
        return None
    found: Counter[tuple[int, str]] = Counter()
    searched = 0
    with contextlib.suppress(InputError):
        for chunk in reader.chunks([], (), labels):
            for k, cells in zip(labels, chunk.texts, strict=True):
                names, indices = distinct(cells)
                counts = zip(map(folded, names), np.bincount(indices).tolist(), strict=True)
                found.update({(k, absent[name]): count for name, count in counts if name in absent})
            if found or (searched := searched + len(chunk.numbers)) > _MOST_ROWS:
                break
    for (k, name), rows in found.most_common(1):
        if (values := _values_column(columns, k, selection)) is not None:
            kind = _KINDS.get(columns[k].name, f"a value of {columns[k].name}")
            flag = f"--pivot {names_argument([columns[k].name, values])}"
            flag += "" if averages else " with --every and --average"
            return Advice(
                f'{label} has no column "{name}", but that is {kind}; to make columns of them, pass {flag}',
                columns[k].name,
                rows,
            )
    return None


def _values_column(columns: Sequence[Column], names: int, selection: ColumnSelection) -> str | None:
    """Guess which column holds the readings, given the index of that with their names."""
    reserved = set(map(folded, selection.reserved))

    def likelihood(k: int) -> tuple[bool, ...]:
        name, content = columns[k].name, columns[k].content
        is_called_so = _VALUES.fullmatch(name) is not None and content is not Content.UNSEEN
        is_number = content is Content.NUMBERS and not is_time_name(name)
        return is_called_so and is_number, folded(name) in ("value", "state"), is_number, k > names

    others = [k for k, column in enumerate(columns) if k != names and folded(column.name) not in reserved]
    others = [k for k in others if columns[k].content is not Content.INDEX and columns[k].name not in _KINDS]
    # Where nothing else tells, the readings are the first number after the names, or else the last column.
    best = max(others, key=lambda k: (likelihood(k), -k if k > names else k), default=None)
    return None if best is None else columns[best].name
