"""The consecutive rows that a source gives at one time, and the text cells that go with them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import LARGEST_VALUE, Indices, Values, why_unusable
from distsparse.base.errors import InputError, LineError

Texts = NDArray[np.bytes_]  # one column's cells as UTF-8, for stamps and sensors' names
CHUNK_CELLS = 1 << 16  # A chunk holds about this many cells at most.
LONGEST_TEXT = 255  # A cell of more bytes is cut, since it can be neither a stamp nor a sensor's name.


class Chunk(NamedTuple):
    """Rows of one source, and where they stand in it."""

    values: Values  # NaN for a missing cell
    # Each row has the number of its line in a text file, or its own in an array, counted from 1. Once rows are sorted
    # by time, these are their numbers among all rows of the source.
    numbers: Indices
    where: str  # This precedes a number in messages, as in "north.csv, line".
    texts: tuple[Texts, ...] = ()
    stamps: Indices = np.zeros(0, np.int64)  # microseconds since 1970 UTC: from the texts, or a live row's arrival

    def take(self, rows: slice | NDArray[Any]) -> "Chunk":
        texts = tuple(cells[rows] for cells in self.texts)
        stamps = self.stamps
        return Chunk(self.values[rows], self.numbers[rows], self.where, texts, stamps[rows] if len(stamps) else stamps)

    def error(self, row: int, cause: str) -> LineError:
        return LineError(self.where, int(self.numbers[row]), cause)

    def spread(self, positions: Sequence[int], width: int) -> "Chunk":
        """Return the chunk widened to ``width`` columns, with its own at these positions and all others missing."""
        values = np.full((len(self.values), width), np.nan, self.values.dtype)
        values[:, positions] = self.values
        return self._replace(values=values)

    def first_too_large(self, names: Sequence[str]) -> tuple[int, InputError] | None:
        """Return the first row with a value that is too large to learn, and the error for it, or None."""
        for row, column in np.argwhere(np.abs(self.values) > LARGEST_VALUE)[:1].tolist():
            value = self.values[row, column]
            return row, self.error(row, f"{value} in column {names[column]} {why_unusable(value)}")
        return None


def filled_cells(values: Values) -> tuple[Indices, Indices]:
    """Return the row and the column of each cell that is not missing. This is much quicker than ``np.nonzero``."""
    return np.divmod(np.flatnonzero(~np.isnan(values)), values.shape[1])


def texts_at(data: NDArray[np.uint8], starts: Indices, lengths: Indices) -> Texts:
    """Return the cells that lie at these places in ``data``."""
    width = min(max(int(lengths.max(initial=0)), 1), LONGEST_TEXT)
    if not len(starts) or starts.max() + width > len(data):
        data = np.concatenate([data, np.zeros(width, np.uint8)])
    # This view has a string starting at every byte.
    cells = np.ndarray(len(data) - width + 1, f"S{width}", data, strides=1)[starts]
    characters = cells.view(np.uint8).reshape(len(cells), width)
    for place in range(lengths.min(initial=width), width):
        characters[:, place] *= lengths > place
    return cells


def as_texts(cells: Sequence[str]) -> Texts:
    return np.array([cell.encode(errors="replace")[:LONGEST_TEXT] for cell in cells], np.bytes_)


def decoded(cell: bytes) -> str:
    return cell.decode(errors="replace")
