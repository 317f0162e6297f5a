"""Finding the mark that separates a text file's cells."""

import re
from collections.abc import Collection

from distsparse.sources.columns import folded
from distsparse.sources.formats.options import WHITESPACE
from distsparse.sources.formats.text.cells import Cells, Kind
from distsparse.sources.formats.text.rows import Row, row_at

_DELIMITERS = ("\t", ";", "|", ",")
_LONG_LINE = 1000  # characters; three lines this long are enough to find the delimiter


def find_delimiter(lines: list[str], cells: Cells) -> str:
    """Return the delimiter that splits these lines into the most cells that are not words, or else whitespace."""
    lines = lines[len(lines) // 2 :][-12:]
    if len(lines) > 3 and len(lines[-1]) > _LONG_LINE:
        lines = lines[-3:]
    # Delimiters inside quotes do not count, so each quoted cell is replaced by a short one of the same kind.
    lines = [
        re.sub(r'"[^"]*"', lambda quoted: "x" if cells.kind(quoted[0][1:-1]) is Kind.WORD else "0", line)
        for line in lines
    ]
    if cells.decimal == "," and all(cells.kind(line.strip()) is Kind.NUMBER for line in lines):
        return WHITESPACE  # The file has one column.
    best, best_score = WHITESPACE, (0, 0)
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) <= len(lines):  # most lines must have it
            continue
        if delimiter == "," and all(_has_only_decimal_commas(line, cells) for line in lines):
            continue
        rows = [row_at(0, [line], delimiter, cells) for line in lines]
        words = [cell for row in rows for cell, kind in zip(row.cells, row.kinds, strict=True) if kind is Kind.WORD]
        # If cells such as "1 2" are left with several numbers each, then the real delimiter is something else.
        joined = sum(all(cells.kind(part) is Kind.NUMBER for part in re.split(r"[\s;|]+", word)) for word in words)
        if delimiter in ",\t" and 2 * joined > len(rows):
            continue
        score = (sum(len(row.cells) for row in rows if len(row.cells) > 1) - len(words), -len(words))
        if score[0] > 0 and score > best_score:
            best, best_score = delimiter, score
    return best


def header_with(names: Collection[str], lines: list[str], given: str | None, cells: Cells) -> tuple[Row, str] | None:
    """Return the first of these lines that has a cell for each of two or more folded names, and its delimiter."""
    for index, line in enumerate(lines if len(names) > 1 else ()):
        for delimiter in [given] if given else _DELIMITERS:
            if line.count(delimiter) and all(name in folded(line) for name in names):
                row = row_at(index, lines, delimiter, cells)
                if set(names) <= set(map(folded, row.cells)):
                    return row, delimiter
    return None


def _has_only_decimal_commas(line: str, cells: Cells) -> bool:
    """Return whether every comma is inside a number and something else separates the cells, as in "1,5 2,5"."""
    parts = re.split(r"[\s;|]+", line.strip())
    with_commas = (part for part in parts if "," in part)
    return len(parts) > 1 and all(cells.kind(part) is Kind.NUMBER and part.strip(",") == part for part in with_commas)
