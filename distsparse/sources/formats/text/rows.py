"""The sample's lines as rows of cells, and what each column holds in them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from distsparse.sources.columns import Content
from distsparse.sources.formats.options import MOST_LINES_IN_A_ROW
from distsparse.sources.formats.text.cells import Cells, Kind, split
from distsparse.sources.formats.text.sample import is_content
from distsparse.sources.formats.text.units import FEW_WORDS


@dataclass(slots=True)  # A frozen one would take several times as long to make.
class Row:
    """A row of the sample, split into cells. It covers ``sample[index:end]``, since a quoted cell may span lines."""

    index: int
    end: int
    cells: list[str]
    kinds: list[Kind]
    is_comment: bool = False
    has_quoted_start: bool = False  # its first cell is in quotes, and its last is not

    def count(self, kind: Kind, among: Sequence[int] | None = None) -> int:
        """Count the cells of this kind, in all columns or only in the columns ``among``."""
        kinds = self.kinds if among is None else [self.kinds[k] for k in among if k < len(self.kinds)]
        return kinds.count(kind)

    @property
    def filled(self) -> int:
        """Return how many cells the row has, without any empty ones at the right."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count

    @property
    def has_data(self) -> bool:
        """Return whether any cell holds a number, or a spelled-out missing value such as NA."""
        pairs = zip(self.cells, self.kinds, strict=True)
        return Kind.NUMBER in self.kinds or any(cell and kind is Kind.MISSING for cell, kind in pairs)


def rows_of(sample: list[str], start: int, delimiter: str, cells: Cells) -> Iterator[Row]:
    """Yield the sample's rows from index ``start`` on, without blank lines and comments."""
    end = start
    for index in range(start, len(sample)):
        if index >= end and is_content(sample[index]):
            row = _row(sample[index], index, sample, delimiter, cells)
            end = row.end
            yield row


def row_at(index: int, sample: list[str], delimiter: str, cells: Cells) -> Row:
    """Return the row that starts at ``sample[index]``. If that line is a comment, its comment mark is removed."""
    if is_content(sample[index]):
        return _row(sample[index], index, sample, delimiter, cells)
    return replace(_row(sample[index].strip().lstrip("#%/"), index, sample, delimiter, cells), is_comment=True)


def _row(first: str, index: int, sample: list[str], delimiter: str, cells: Cells) -> Row:
    """Return the row whose first line is ``first``, which stands for ``sample[index]``."""
    text, end = first, index + 1
    while (parts := split(text, delimiter)) is None:
        if end == min(index + MOST_LINES_IN_A_ROW, len(sample)):
            parts = split(first + '"', delimiter) or []  # The quote is never closed, so it ends with its line.
            return Row(index, index + 1, parts, cells.kinds(parts))
        text, end = f"{text}\n{sample[end]}", end + 1
    has_quoted_start = first.startswith('"') and not first.rstrip(f"{delimiter} ").endswith('"')
    return Row(index, end, parts, cells.kinds(parts), False, has_quoted_start)


def contents_of(rows: list[Row], width: int) -> list[Content]:
    """Return what each of the first ``width`` columns holds in these rows."""
    contents = []
    # The extra row of missing cells makes sure of ``width`` columns, even if all rows are shorter.
    by_column = itertools.zip_longest([Kind.MISSING] * width, *(row.kinds for row in rows))
    for k, kinds in enumerate(itertools.islice(by_column, width)):
        numbers, words = kinds.count(Kind.NUMBER), kinds.count(Kind.WORD)
        if numbers and (numbers >= words or len(set(cells_in(rows, k, Kind.WORD))) <= FEW_WORDS):
            contents.append(Content.NUMBERS)
        else:
            contents.append(Content.TEXT if words else Content.UNSEEN)
    return contents


def columns_with_words(rows: Sequence[Row]) -> set[int]:
    by_column = itertools.zip_longest(*(row.kinds for row in rows))
    return {k for k, kinds in enumerate(by_column) if Kind.WORD in kinds}


def cells_in(rows: Sequence[Row], column: int, kind: Kind) -> list[str]:
    return [row.cells[column] for row in rows if column < len(row.kinds) and row.kinds[column] is kind]
