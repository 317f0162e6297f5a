"""Cells that are more than a number: a number with its unit, such as "21.5 °C", or a switch's state, such as "on".

A column has one unit, which ``unit_of`` finds from its first cells. It is "" for plain numbers and ``SWITCH`` for
states. The design keeps the unit of each of its columns, and ``value_in`` converts every cell to that unit or refuses
it. So units are never mixed, whichever file, sensor or later command a cell comes from.
"""

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np

from distsparse.base.arrays import Values
from distsparse.sources.columns import Column
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.text.cells import CellError, Cells, Kind, normalised, numbers_among

SWITCH = "on/off"
STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
# If a column has no more different words than this, they may be markers of missing numbers, such as "offline".
FEW_WORDS = 3

# A unit starts with a letter or a sign, and has a digit only as an exponent, as in m3/h. It may have a second word.
_WORD = r"(?:[^\W\d_]|[°℃℉%‰€$£/])(?:[^\W\d_]|[°%/·*()]|\^?[-⁻]?\d(?!\d)){0,15}"
_WITH_UNIT = re.compile(
    rf"([-+\u2212]?[\d.,][\d.,'\u2019\s]{{0,40}}?(?:[eE][-+]?\d+)?)\s*+((?![eE]-?\d){_WORD}(?: {_WORD})?)"
)
_POWERS = {"p": -12, "n": -9, "μ": -6, "u": -6, "m": -3, "c": -2, "": 0, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12}
# Only these units are converted, since "min" is no thousandth of "in", and km² is not a thousand m².
_SYMBOLS = r"Wh?|Wp|VA[rR]?h?|varh?|V|Ah?|Pa|bar|Hz|J|Nm?|g|m|s|[lL]|Ω|[oO]hm|S|lx|Sv|mol"
_PREFIXED = re.compile(rf"([{''.join(_POWERS)}]?)((?:{_SYMBOLS})(?:/.+)?)")


def unit_of(column: Sequence[str], cells: Cells) -> str:
    """Return the unit of a column that starts with these cells, or "" if they are plain numbers or plain text."""
    # Most columns of words are stamps or labels, which a few cells are enough to rule out.
    some = itertools.islice((cell for cell in dict.fromkeys(column) if cells.kind(cell) is Kind.WORD), 4 * FEW_WORDS)
    if not any(word.lower() in STATES or number_and_unit(word, cells) for word in some):
        return ""
    words = [cell for cell in column if cells.kind(cell) is Kind.WORD]
    numbers = {normalised(cell) for cell in column if cells.kind(cell) is Kind.NUMBER}
    states = [word.lower() for word in words if word.lower() in STATES]
    written = [parts[1] for word in words if (parts := number_and_unit(word, cells))]
    others = [word for word in words if word.lower() not in STATES and not number_and_unit(word, cells)]
    if len(others) > len(words) / 2 and len(set(others)) > FEW_WORDS:
        return ""
    if not written:
        # Among numbers, "off" alone is likelier to say that the instrument was off.
        is_marker = bool(numbers) and set(states) == {"off"}
        return SWITCH if states and not is_marker and _are_all(numbers, (0, 1)) else ""
    quantities = Counter(_power_and_symbol(unit)[1] for unit in written)
    if len(quantities) > FEW_WORDS or not _are_all(numbers, (0,)):
        return ""
    symbol = quantities.most_common(1)[0][0]
    own = Counter(unit for unit in written if _power_and_symbol(unit)[1] == symbol)
    return max(own, key=lambda unit: (_power_and_symbol(unit)[0] == 0, own[unit]))


def value_in(unit: str, cell: str, cells: Cells) -> float | complex:
    """Return the cell's value in this unit, or NaN if it is missing. Raise CellError if it has no such value."""
    if not unit:
        try:
            return cells.value(cell)
        except CellError:
            if parts := number_and_unit(cell, cells):
                raise _mixed(f"has the unit {parts[1]}", unit) from None
            raise
    if cells.kind(cell) is not Kind.WORD:
        value = cells.value(cell)
        if value != value or value in _plain_values(unit):
            return value
        raise _mixed("is a plain number", unit)
    if unit == SWITCH and cell.lower() in STATES:
        return STATES[cell.lower()]
    if (parts := number_and_unit(cell, cells)) is None:
        raise CellError("is not a number")
    (power, symbol), (wanted_power, wanted_symbol) = _power_and_symbol(parts[1]), _power_and_symbol(unit)
    if symbol != wanted_symbol:
        raise _mixed(f"has the unit {parts[1]}", unit)
    value = cells.value(parts[0]).real
    # Moving the decimal point makes 0.763 kW exactly the number that 763 W is.
    is_same = power == wanted_power or not math.isfinite(value)
    return value if is_same else float(Decimal(repr(value)).scaleb(power - wanted_power))


def first_plain_number(values: Values, unit: str) -> tuple[int, CellError] | None:
    """Return the first row of a binary file's column that ``value_in`` would refuse in this unit, and the error."""
    rows = np.flatnonzero(~(np.isnan(values) | np.isin(values, _plain_values(unit))))
    return (int(rows[0]), _mixed("is a plain number", unit)) if len(rows) else None


def units_by_column(columns: Sequence[Column], used: Sequence[int], units: Sequence[str]) -> dict[int, str]:
    """Return the unit in which to read each of the ``used`` columns that has one. ``units`` are the design's.

    A column of true and false fits one of plain numbers, since JSON and Parquet give those as 1 and 0.
    """
    truths = {k: SWITCH for k in used if columns[k].unit == SWITCH and columns[k].example.lower() in ("true", "false")}
    return truths | {k: unit for k, unit in zip(used, units, strict=False) if unit}


def number_and_unit(cell: str, cells: Cells) -> tuple[str, str] | None:
    """Return the two parts of a cell such as "21.5 °C", or None if it is no such cell."""
    match = _WITH_UNIT.fullmatch(cell)
    if match is None or match[2].lower() in ("am", "pm") or cells.kind(match[1]) is not Kind.NUMBER:
        return None
    return match[1], match[2]


def is_gap_code(codes: GapCodes, column: int, unit: str, cell: str, cells: Cells) -> bool:
    """Return whether --missing names this cell as it is written, or in a column with a unit its number."""
    if codes.has_spelling(column, cell):
        return True
    return bool(unit and codes and codes.covers(column, (number_and_unit(cell, cells) or (cell,))[0]))


def _described(unit: str) -> str:
    """Return what a column with this unit holds, as the end of a sentence."""
    return "holds states such as on and off" if unit == SWITCH else f"is in {unit}" if unit else "holds plain numbers"


class CellsWithUnits(Cells):
    """A judge of cells for which one with a unit is a number too. It serves to find a table that has no other."""

    def _find_kind(self, cell: str) -> Kind:
        kind = super()._find_kind(cell)
        match = _WITH_UNIT.fullmatch(cell) if kind is Kind.WORD else None
        is_reading = match is not None and super()._find_kind(match[1]) is Kind.NUMBER
        return Kind.NUMBER if is_reading or (kind is Kind.WORD and cell.lower() in STATES) else kind


def _mixed(finding: str, unit: str) -> CellError:
    cure = "write the column in one way in all rows and sources, or name the cells that mark gaps with --missing"
    return CellError(f"{finding}, but the column {_described(unit)}; {cure}")


def _plain_values(unit: str) -> tuple[int, ...]:
    """Return the numbers that may stand without this unit. Zero is the same under any prefix."""
    return (0, 1) if unit == SWITCH else (0,)


def _are_all(numbers: set[str], values: tuple[int, ...]) -> bool:
    return sum(number in values for number in numbers_among(numbers)) == len(numbers)


@lru_cache(256)
def _power_and_symbol(unit: str) -> tuple[int, str]:
    """Return the power of ten of a unit's prefix, and the rest in one spelling, so that m³ and m3 are the same."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("^", "")
    match = _PREFIXED.fullmatch(unit)
    return (_POWERS[match[1]], match[2]) if match else (0, unit)
