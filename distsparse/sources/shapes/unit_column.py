"""Noticing that a table with one reading a row gives one quantity in two units, in a column that tells the unit."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from distsparse.base.errors import InputError, listed
from distsparse.sources.columns import Column, ColumnIndex, Content, folded
from distsparse.sources.formats.reader import Reader
from distsparse.sources.shapes.names import MOST_NAMES, distinct
from distsparse.sources.shapes.request import Request

_NAME = re.compile(r"(?i)(.*[\W_])?(units?|uom|einheit)([\W_]of[\W_]measure(ment)?)?")
_MOST_TOLD = 5


def unit_column(columns: Sequence[Column]) -> int | None:
    return next((k for k, one in enumerate(columns) if one.content is Content.TEXT and _NAME.fullmatch(one.name)), None)


def warn_of_mixed_units(table: Reader, request: Request) -> None:
    """Read a table as it is before --pivot, and give a notice for each name that the model may have in two units."""
    selection, column = request.selection, unit_column(table.columns)
    names_column = ColumnIndex(request.label, table.columns).find(selection.pivot[0])
    if column is None or column == names_column:
        return
    found: dict[str, dict[str, str]] = {}  # Each name's first two units are kept, with the place of their first row.
    # The rows that are learned meet the same fault.
    with contextlib.suppress(InputError):
        for chunk in table.chunks((), (), [names_column, column]):
            (names, of_name), (units, of_unit) = map(distinct, chunk.texts)
            for row in np.sort(np.unique(of_name * len(units) + of_unit, return_index=True)[1]).tolist():
                name, unit = names[of_name[row]], unicodedata.normalize("NFKC", units[of_unit[row]])
                is_wanted = folded(name) in request.asked if selection.names_all else len(found) < MOST_NAMES
                if name and unit and (is_wanted or name in found) and len(own := found.setdefault(name, {})) < 2:
                    own.setdefault(unit, f"{chunk.where} {chunk.numbers[row]}")
    ignored = set(map(folded, selection.ignore))
    mixed = [name for name, own in found.items() if len(own) > 1 and folded(name) not in ignored]
    for name in mixed[:_MOST_TOLD]:
        first, (second, place) = next(iter(found[name])), list(found[name].items())[1]
        request.notify(
            f"{place}: {name} is in {second} here and in {first} before, and column {table.columns[column].name} is "
            "not used to convert them; write the quantity in one unit, or leave it out"
        )
    if others := mixed[_MOST_TOLD:]:
        request.notify(f"{request.label}: the units of {listed(others)} change too")
