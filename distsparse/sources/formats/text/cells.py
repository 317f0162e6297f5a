"""Splitting a line into cells, and what a cell means."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from enum import Enum
from functools import cache, lru_cache

from distsparse.sources.formats.options import WHITESPACE

MISSING_SPELLINGS = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "null", "\\n"),
    *("none", "nil", "missing", "-", "--", "\u2013", "\u2014", "?", "."),
)

_THOUSANDS_SEPARATORS = " '\u00a0\u2009\u202f\u2019"  # These set off thousands, as do the point and the comma.
# These patterns are for cells in lower case. Either decimal mark is allowed, and so is Fortran's exponent, as in 1d3.
_UNSIGNED = r"(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:[ed][-+]?\d++)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}", re.ASCII)
# This matches 1+2i, (1-2j), -3j, 2-i and 2+3*i. Its groups are the real part, and the imaginary sign and size.
# The size may be left out only after a real part, so that a lone "i" is a word.
_COMPLEX = re.compile(rf"\(?(?:([-+]?{_UNSIGNED}) *(?=[-+]))?([-+]?) *({_UNSIGNED}|(?(1)|(?!)))\*?[ij]\)?", re.ASCII)
# This matches digits in threes, as in 1,234,567.5. Its groups are the thousands separator and any decimal mark.
_GROUPED = re.compile(
    rf"[-+]?[1-9]\d{{0,2}}([.,{_THOUSANDS_SEPARATORS}])\d{{3}}(?:\1\d{{3}})*(?:(?!\1)([.,])\d+)?", re.ASCII
)
_OTHER_MARK = {".": ",", ",": "."}
_KINDS_REMEMBERED = 4096  # The kinds of this many cells are cached, since a logger's cells repeat.
_MARKS_TO_SETTLE = 1000  # at most this many cells vote on the decimal mark


class Kind(Enum):
    MISSING = 0
    NUMBER = 1
    WORD = 2


class CellError(ValueError):
    """A cell cannot be read. The error's text completes a message that begins '"12,5" in column TEMP'."""


def split(line: str, delimiter: str) -> list[str] | None:
    """Split a line into cells without their quotes and padding. Return None if a quote is still open at the end."""
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else list(map(str.strip, line.split(delimiter)))
    if delimiter == WHITESPACE:
        line = line.strip()
    elif _simply_quoted(delimiter).fullmatch(line):
        return list(map(str.strip, line.replace('"', "").split(delimiter)))
    cells = []
    position = 0
    while (match := _cell_pattern(delimiter).match(line, position)) is not None:
        quoted, plain, separator = match.groups()
        cells.append((plain if quoted is None else quoted.replace('""', '"')).strip())
        if not separator:
            return cells
        position = match.end()
    return None


@cache
def _simply_quoted(delimiter: str) -> re.Pattern[str]:
    """Return a pattern for a line whose quotes enclose whole cells without a delimiter.

    Such a line is quick to split.
    """
    mark = re.escape(delimiter)
    cell = rf'(?:"[^"{mark}]*+"|[^"{mark}]*+)'
    return re.compile(rf"{cell}(?:{mark}{cell})*+")


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Return a pattern for one cell and the delimiter after it. It fails only where a quote is never closed.

    The groups are the text of a quoted cell, the text of an unquoted one, and the delimiter (empty at the end).
    """
    if delimiter == WHITESPACE:
        mark, repeat = r"\s", "+"
    else:
        mark, repeat = re.escape(delimiter), ""
    pad = rf"[^\S{mark}]*+"  # whitespace other than the delimiter
    inside = r'(?:[^"]++|"")*+'  # between quotes, a quote is written twice
    return re.compile(rf'(?:{pad}"({inside})"{pad}|(?!{pad}"{inside}\Z)([^{mark}]*+))({mark}{repeat}|\Z)')


class Cells:
    """A converter of one source's cells into numbers.

    A source has one decimal mark. If the user gave none, ``decimal`` is None until a cell shows the mark
    unambiguously, as "12,5" does and "1,234" does not. From then on, the other mark is an error.
    """

    def __init__(self, decimal: str | None, missing: Iterable[str]) -> None:
        self.decimal = decimal
        self._decimal_given = decimal is not None
        self.missing_spellings = frozenset([*MISSING_SPELLINGS, *(normalised(text.strip()) for text in missing)])
        self._kind_of = lru_cache(_KINDS_REMEMBERED)(self._find_kind)

    def kind(self, cell: str) -> Kind:
        return self._kind_of(cell)

    def kinds(self, cells: Sequence[str]) -> list[Kind]:
        return list(map(self._kind_of, cells))

    def _find_kind(self, cell: str) -> Kind:
        if _REAL.fullmatch(cell) and cell[-1] != "n":  # This is a shortcut for plain numbers. Only "nan" ends in n.
            return Kind.NUMBER
        cell = normalised(cell)
        if _REAL.fullmatch(cell) and "nan" not in cell:
            return Kind.NUMBER
        if cell in self.missing_spellings:
            return Kind.MISSING
        return Kind.NUMBER if _GROUPED.fullmatch(cell) or _COMPLEX.fullmatch(cell) else Kind.WORD

    def settle_decimal(self, numbers: Iterable[str]) -> None:
        """If the decimal mark is not known yet, take the one that most of the unambiguous cells here have."""
        if self.decimal is not None:
            return
        marked = (cell for cell in numbers if "." in cell or "," in cell)
        votes = {".": 0, ",": 0}
        for mark in itertools.islice(filter(None, map(cache(_certain_mark), marked)), _MARKS_TO_SETTLE):
            votes[mark] += 1
            if 2 * votes[mark] > _MARKS_TO_SETTLE:
                break
        if any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)

    def value(self, cell: str) -> float | complex:
        """Return the cell's number, or NaN if it is missing. Raise CellError for anything else."""
        cell = normalised(cell)
        if cell in self.missing_spellings:
            return math.nan
        if _REAL.fullmatch(cell):
            return self._real(cell)
        if _GROUPED.fullmatch(cell):
            return self._grouped(cell)
        if match := _COMPLEX.fullmatch(cell):
            real, sign, imaginary = match.groups()
            return complex(self._real(real or "0"), self._real(sign + (imaginary or "1")))
        raise CellError("is not a number")

    def _real(self, text: str) -> float:
        """Return the value of text that matches ``_REAL``. A mark in it may still separate thousands, as in "1,234"."""
        mark = _mark_in(text)
        if mark is not None and mark != self.decimal:
            if self._decimal_given and _GROUPED.fullmatch(text):
                return float(text.replace(mark, ""))
            if self.decimal is None and mark == "," and _GROUPED.fullmatch(text):
                raise CellError("is ambiguous; pass --decimal , for decimal commas or --decimal . for thousands")
            self._adopt_mark(mark, text)
        return float(text.replace(",", ".").replace("d", "e"))

    def _grouped(self, text: str) -> float:
        """Return the value of text that matches ``_GROUPED``.

        Points between thousands imply a decimal comma, and so on.
        """
        match = _GROUPED.fullmatch(text)
        assert match is not None
        separator, decimal = match.groups()
        if mark := decimal or _OTHER_MARK.get(separator):
            self._adopt_mark(mark, text)
        return float(text.replace(separator, "").replace(",", "."))

    def _adopt_mark(self, mark: str, text: str) -> None:
        """Make ``mark``, seen in the cell ``text``, the decimal mark. Raise CellError if the source has the other."""
        if self.decimal not in (None, mark):
            name = "commas" if mark == "," else "points"
            cure = f"if this file uses decimal {name}, pass --decimal {mark}"
            if _REAL.fullmatch(text) and _GROUPED.fullmatch(text):
                cure += f" and if that mark sets off thousands, pass --decimal {self.decimal}"
            raise CellError(f"is not a number; {cure}")
        self.decimal = mark


def numbers_among(spellings: Iterable[str]) -> list[float]:
    """Return the values of the spellings that are numbers, so that --missing -200 also finds -200.0."""
    return [float(text.replace(",", ".").replace("d", "e")) for text in spellings if _REAL.fullmatch(text)]


def normalised(cell: str) -> str:
    """Return the cell in lower case, with an ASCII minus sign, and without a spreadsheet's marks for text."""
    if cell[:1] in ("'", "="):  # Spreadsheets keep a number as text in this way.
        cell = cell.strip("='\" ")
    return cell.lower().replace("\u2212", "-")


def _certain_mark(number: str) -> str | None:
    """Return the decimal mark that this number proves, if any.

    "1,234" proves none, but "1,234,567" proves the point.
    """
    number = normalised(number)
    match = _GROUPED.fullmatch(number)
    if match is None:
        return _mark_in(number)
    separator, decimal = match.groups()
    if decimal:
        return decimal
    return _OTHER_MARK.get(separator) if number.count(separator) > 1 else None


def _mark_in(number: str) -> str | None:
    if "," in number:
        return ","
    return "." if "." in number else None
