"""A compiled parser for the plain lines of a text file, which are nearly all of them.

It stops before any line that it is not sure about, and reader.py then reads that line in Python. So it never reports
an error, and whatever it accepts has exactly the value that reader.py would give, to the last bit.

``text`` is always whole lines of UTF-8, so a loop that stops at a line feed cannot run past its end. ``at`` is an
offset in it. Indexing with ``np.uint64(at)`` saves Numba's check for a negative index.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Reals
from distsparse.jit.kernels import kernel

Bytes = NDArray[np.uint8]

# These mark the columns in ``Grammar.slots`` that are not read. A watched column was left out as text, so the scanner
# stops if it might hold a number.
UNUSED, WATCHED = -1, -2
SWITCH_MARK = 1  # In ``Grammar.units``, this byte stands for the unit of a switch.
_LINE_FEED, _TAB, _SPACE, _QUOTE, _HASH, _PERCENT, _PLUS, _MINUS, _SLASH, _ZERO, _NINE = b'\n\t "#%+-/09'
_UPPER_A, _UPPER_Z, _LOWER_E, _CASE_BIT = (*b"AZe", 32)  # setting the case bit makes an ASCII letter lower case
# ``Grammar.rules`` holds the bytes of the delimiter and the decimal mark, which is 0 if unknown or also the delimiter;
# how many cells a row must have; and whether to stop at a line without numbers.
_DELIMITER, _DECIMAL, _REQUIRED_WIDTH, _STOPS_IF_EMPTY = range(4)
_MOST_DIGITS = 19  # more might overflow 64 bits
_LOWEST_POWER, _HIGHEST_POWER = -120, 50  # At the highest power, 19 digits stay below LARGEST_VALUE.
_EXACT_MANTISSA, _EXACT_POWER = 2**53, 22  # a float holds whole numbers and powers of ten exactly up to these


class Grammar(NamedTuple):
    """How one source's lines are written."""

    slots: Indices  # for each column, its index in a row of the output, or UNUSED or WATCHED
    spellings: Bytes  # the spellings of a missing cell, in lower case, each ended by a line feed
    powers: Reals  # powers of ten, each as the sum of two floats
    rules: Indices
    # This is empty unless a column has a unit. Then each column has a row with its unit, padded with line feeds.
    units: Bytes
    states: Bytes  # The two rows hold the words for 0 and for 1, in the form of ``spellings``.


@cache
def powers_of_ten() -> Reals:
    """Return a row for each power from the lowest to the highest: the nearest float, and what that is short by."""
    rows = []
    for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1):
        top, bottom = 10 ** max(power, 0), 10 ** max(-power, 0)  # Python rounds a quotient of integers correctly.
        near_top, near_bottom = (top / bottom).as_integer_ratio()
        rows.append((top / bottom, (top * near_bottom - near_top * bottom) / (bottom * near_bottom)))
    return np.array(rows)


def scan(text: Bytes, cursor: Indices, grammar: Grammar, out: Reals, places: Indices) -> int:
    """Read lines into ``out`` from the offset in ``cursor``, and move that on. Return the number of rows.

    A slot beyond the columns of ``out`` is for a cell that is kept as text: ``places`` gets its start and its length.
    """
    offset, rows = cursor[0], 0
    while offset < len(text) and rows < len(out):
        end = _scan_line(text, offset, grammar, out[rows], places[rows])
        if end < 0:
            break
        offset, rows = end, rows + 1
    cursor[0] = offset
    return rows


@kernel
def _scan_line(text: Bytes, at: int, grammar: Grammar, row: Reals, places: Indices) -> int:
    """Read one line into ``row``. Return where the next line starts, or −1 to leave this one to reader.py."""
    delimiter = grammar.rules[_DELIMITER]
    last = len(grammar.slots) - 1
    at = _after_padding(text, at, delimiter)
    if text[at] == _HASH or text[at] == _PERCENT or text[at] == _SLASH:  # The line may be a comment.
        return -1
    has_units = len(grammar.units) > 0
    numbers = 0  # A line without any number may be an empty row, which reader.py skips.
    for column in range(last + 1):
        slot = grammar.slots[column]
        quoted = text[at] == _QUOTE
        start = at + quoted
        value = np.nan
        at = start
        is_number = 0 <= slot < len(row)
        if is_number:
            value, at = _number(text, start, grammar)
            if has_units and grammar.units[column, 0] != _LINE_FEED:
                value, at = _with_unit(text, start, at, value, grammar, column, quoted)
            numbers += at > start
        if at == start:  # no number was read: the cell is missing, or is text, or its column is not used
            at = _cell_end(text, start, delimiter, quoted)
            if is_number and not _is_among(text, start, at, grammar.spellings):
                return -1
            if (slot == WATCHED and not _is_word(text, start, at)) or (delimiter == _SPACE and at == start):
                return -1
        if is_number:
            row[slot] = value
        elif slot >= 0:
            # Python strips more kinds of space than this could, so it is left any cell that may have some.
            if at > start and not (_SPACE < text[start] < 128 and _SPACE < text[at - 1] < 128):
                return -1
            places[slot - len(row), 0], places[slot - len(row), 1] = start, at - start
        if quoted and text[at] != _QUOTE:
            return -1
        cell_end = at + quoted
        at = _after_padding(text, cell_end, delimiter)
        if column < last:
            is_separated = at != cell_end if delimiter == _SPACE else text[at] == delimiter
            if not is_separated:
                if column + 1 < grammar.rules[_REQUIRED_WIDTH]:
                    return -1
                for left_off in range(column + 1, last + 1):
                    if grammar.slots[left_off] >= len(row):
                        return -1
                    if grammar.slots[left_off] >= 0:
                        row[grammar.slots[left_off]] = np.nan
                break
            if delimiter != _SPACE:
                at = _after_padding(text, at + 1, delimiter)
    while text[at] == delimiter:  # Empty cells at the right are passed over.
        at += 1
    return at + 1 if text[at] == _LINE_FEED and (numbers or not grammar.rules[_STOPS_IF_EMPTY]) else -1


@kernel
def _with_unit(
    text: Bytes, start: int, at: int, value: float, grammar: Grammar, column: int, quoted: bool
) -> tuple[float, int]:
    """Go on from ``_number`` in a column with a unit. Return the value and its end, or NaN and ``start``."""
    delimiter = grammar.rules[_DELIMITER]
    if grammar.units[column, 0] == SWITCH_MARK:
        end = _cell_end(text, start, delimiter, quoted)
        for state in range(2):
            if end > start and _is_among(text, start, end, grammar.states[state]):
                return float(state), end
        return np.nan, start
    if at == start:
        return np.nan, start
    if text[at] == _SPACE and (quoted or delimiter != _SPACE):
        at += 1
    k = 0
    while grammar.units[column, k] != _LINE_FEED:
        if text[at + k] != grammar.units[column, k]:
            return np.nan, start
        k += 1
    return value, at + k


@kernel
def _after_padding(text: Bytes, at: int, delimiter: int) -> int:
    while text[np.uint64(at)] == _SPACE or (text[np.uint64(at)] == _TAB and delimiter != _TAB):
        at += 1
    return at


@kernel
def _cell_end(text: Bytes, at: int, delimiter: int, quoted: bool) -> int:
    """Return where the cell that starts at ``at`` ends.

    It also stops at a control character, at a quote, and at non-ASCII text that might be Unicode whitespace between
    cells. The caller then finds no delimiter there, and leaves the line to reader.py.
    """
    while True:
        byte = text[np.uint64(at)]
        if byte < _SPACE or byte == _QUOTE:
            return at
        if not quoted and (byte == delimiter or (delimiter == _SPACE and byte > 127)):
            return at
        at += 1


@kernel
def _is_word(text: Bytes, start: int, end: int) -> bool:
    """Return whether the cell is surely no number: it has no digit, or it has a character that no number has."""
    digits = False
    for at in range(start, end):
        byte = text[at] | _CASE_BIT
        if text[at] == _SLASH or text[at] == ord(":") or (ord("k") <= byte <= ord("z")) or ord("a") <= byte <= ord("c"):
            return True
        if text[at] == _MINUS and at > start and _ZERO <= text[at - 1] <= _NINE and _ZERO <= text[end - 1] <= _NINE:
            return True  # It is a date.
        digits |= _ZERO <= text[at] <= _NINE
    return not digits


@kernel
def _is_among(text: Bytes, start: int, end: int, spellings: Bytes) -> bool:
    """Return whether ``text[start:end]``, in lower case, is one of the spellings."""
    at = 0
    while at < len(spellings):
        k = start
        while k < end and spellings[at] == (text[k] | _CASE_BIT if _UPPER_A <= text[k] <= _UPPER_Z else text[k]):
            k, at = k + 1, at + 1
        if k == end and spellings[at] == _LINE_FEED:
            return True
        while spellings[at] != _LINE_FEED:
            at += 1
        at += 1
    return False


@kernel
def _number(text: Bytes, start: int, grammar: Grammar) -> tuple[float, int]:
    """Return the number at ``start`` and its end, or NaN and ``start`` if there is none that can be read exactly.

    The number is taken apart into mantissa · 10^power, where the mantissa is its digits without the decimal mark.
    """
    negative = text[np.uint64(start)] == _MINUS
    first = start + (negative | (text[np.uint64(start)] == _PLUS))
    mantissa, at = _digits(text, first, np.uint64(0))
    n_digits = at - first
    power = 0
    if text[np.uint64(at)] == grammar.rules[_DECIMAL] and grammar.rules[_DECIMAL] != 0:
        mantissa, end = _digits(text, at + 1, mantissa)
        power = at + 1 - end
        at = end
        n_digits -= power
    if n_digits == 0:
        return np.nan, start
    # Leading zeros cannot overflow the mantissa, so they do not count.
    while n_digits > _MOST_DIGITS and (text[first] == _ZERO or text[first] == grammar.rules[_DECIMAL]):
        n_digits -= text[first] == _ZERO
        first += 1
    if text[np.uint64(at)] | _CASE_BIT == _LOWER_E:
        negative_exponent = text[at + 1] == _MINUS
        first = at + 1 + (negative_exponent | (text[at + 1] == _PLUS))
        exponent, at = _digits(text, first, np.uint64(0))
        if not 0 < at - first < 5:
            return np.nan, start
        power += -int(np.int64(exponent)) if negative_exponent else int(np.int64(exponent))
    if n_digits > _MOST_DIGITS or not _LOWEST_POWER <= power <= _HIGHEST_POWER:
        return np.nan, start
    value = _rounded(mantissa, power, grammar.powers)
    # The sign is applied without a branch, which random signs would mispredict. Only NaN differs from itself.
    return (value * (1 - 2 * negative), at) if value == value else (np.nan, start)


@kernel
def _digits(text: Bytes, at: int, value: np.uint64) -> tuple[np.uint64, int]:
    """Append the digits at ``at`` to ``value``. Return the result, and where the digits end."""
    while True:
        digit = np.uint64(text[np.uint64(at)]) - np.uint64(_ZERO)
        if digit >= np.uint64(10):  # a byte below "0" wraps round to a huge value
            return value, at
        value = value * np.uint64(10) + digit
        at += 1


@kernel
def _rounded(mantissa: np.uint64, power: int, powers: Reals) -> float:
    """Return mantissa · 10^power, correctly rounded, or NaN if it is too near halfway between two floats to tell."""
    high = float(mantissa)
    if mantissa <= np.uint64(_EXACT_MANTISSA) and -_EXACT_POWER <= power <= _EXACT_POWER:
        # Both operands are exact, so the one operation rounds correctly.
        exact = float(powers[abs(power) - _LOWEST_POWER, 0])
        return high * exact if power >= 0 else high / exact
    # Otherwise work in twice the precision: (high + low) · (scale + scale_low) = product + tail.
    low = float(np.int64(mantissa - np.uint64(high)))
    scale, scale_low = float(powers[power - _LOWEST_POWER, 0]), float(powers[power - _LOWEST_POWER, 1])
    product = high * scale
    # Dekker's product: the halves multiply exactly, which gives the rounding error of ``product``.
    (a, b), (c, d) = _halves(high), _halves(scale)
    tail = (((a * c - product) + a * d + b * c) + b * d) + (high * scale_low + low * scale)
    error_bound = product * 2.0**-95
    return product + tail if product + (tail - error_bound) == product + (tail + error_bound) else np.nan


@kernel
def _halves(value: float) -> tuple[float, float]:
    """Split ``value`` into two floats of at most 26 significant bits each that add up to it, by Veltkamp's method."""
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high
