"""A file with several tables, each below its own header, as InfluxDB writes it or a logger does after an update.

The first header names the file's columns. A later one may have them in another order, or among other columns.
"""

import re
from collections.abc import Collection, Sequence

from distsparse.base.errors import LineError
from distsparse.sources.columns import Column, folded
from distsparse.sources.formats.options import WHITESPACE
from distsparse.sources.formats.text.cells import Cells
from distsparse.sources.formats.text.delimiter import header_with
from distsparse.sources.formats.text.sample import is_content

ABSENT = -1
_FEWEST_ROWS = 3  # A line with the names but fewer rows below it may be among the settings above the header.


class LaterHeaderError(LineError):
    """A live source has sent another header. A reader that starts at this line can go on from there."""


def first_table_end(sample: list[str], asked: Collection[str], delimiter: str | None, cells: Cells) -> int:
    """Return how many of a file's first lines come before a second header, or else the number of them all.

    A header is known by the folded names that the user has ``asked`` for.
    """
    if (first := header_with(asked, sample, delimiter, cells)) is None or first[1] == WHITESPACE:
        return len(sample)
    header, delimiter = first
    start = header.end
    while later := header_with(asked, sample[start:], delimiter, cells):
        end = start + later[0].index
        if later[0].cells != header.cells:
            rows = sum(is_content(line) and any(map(str.isdigit, line)) for line in sample[header.end : end])
            return end if rows >= _FEWEST_ROWS and is_content(sample[header.index]) else len(sample)
        start += later[0].end
    return len(sample)


def places_in(line: Sequence[str], columns: Sequence[Column]) -> list[int] | None:
    """Return the place of each column among a line's cells, or None if the line is no header."""
    if any(cell.lstrip("+-.")[:1].isdecimal() for cell in line):
        return None
    cells, names = [folded(cell) for cell in line], [folded(column.name) for column in columns]
    found = set(filter(None, cells)).intersection(names)
    if len(found) < 2 or any(cells.count(name) > 1 or names.count(name) > 1 for name in found):
        return None
    places = {cell: place for place, cell in enumerate(cells) if cell in found}
    return [places.get(name, ABSENT) for name in names]


def may_be_damaged(line: Sequence[str], columns: Sequence[Column]) -> bool:
    """Return whether a line could be the first header again, cut short or joined to a part of another line."""
    text, header = "\n".join(map(folded, line)), "\n".join(folded(column.name) for column in columns)
    return text != header and (header.startswith(text) or text.endswith(header))


def line_with_cell(buffer: bytes, start: int, cell: str) -> int:
    """Return the offset of the first line from ``start`` on that may have this cell, or the length of the buffer.

    The buffer must be in lower case.
    """
    text = re.escape(cell.encode().lower())
    match = re.compile(rb"%s(?<![\w./-]%s)(?![\w./-])" % (text, text)).search(buffer, start)
    return len(buffer) if match is None else max(buffer.rfind(b"\n", start, match.start()) + 1, start)
