"""What a source gives at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import LARGEST_VALUE, Indices, Values, why_unusable
from distsparse.base.errors import InputError, LineError

Texts = NDArray[np.bytes_]  # one column's cells as UTF-8, for stamps and sensors' names
CHUNK_CELLS = 1 << 16  # about the most in one chunk
LONGEST_TEXT = 255  # bytes; a longer cell is cut, since it can be neither


class Chunk(NamedTuple):
    """Rows of one source, and where they stand in it."""

    values: Values  # NaN for a missing cell
    # Of each row's line in a text file, or of the row itself in an array; from 1. Once rows are sorted by time,
    # their numbers among all rows of the source.
    numbers: Indices
    where: str  # what those count, for messages: "north.csv, line"
    texts: tuple[Texts, ...] = ()
    stamps: Indices = np.zeros(0, np.int64)  # microseconds since 1970 UTC: from the texts, or a live row's arrival

    def take(self, rows: slice | NDArray[Any]) -> "Chunk":
        texts, stamps = tuple(cells[rows] for cells in self.texts), self.stamps
        return Chunk(self.values[rows], self.numbers[rows], self.where, texts, stamps[rows] if len(stamps) else stamps)

    def error(self, row: int, cause: str) -> LineError:
        return LineError(self.where, int(self.numbers[row]), cause)

    def spread(self, positions: Sequence[int], width: int) -> "Chunk":
        """With its columns at these positions among ``width``, and all others missing."""
        values = np.full((len(self.values), width), np.nan, self.values.dtype)
        values[:, positions] = self.values
        return self._replace(values=values)

    def first_too_large(self, names: Sequence[str]) -> tuple[int, InputError] | None:
        """The first row with a value that cannot be learned, and the error for it."""
        for row, column in np.argwhere(np.abs(self.values) > LARGEST_VALUE)[:1].tolist():
            value = self.values[row, column]
            return row, self.error(row, f"{value} in column {names[column]} {why_unusable(value)}")
        return None


def texts_at(data: NDArray[np.uint8], starts: Indices, lengths: Indices) -> Texts:
    """The cells that lie at these places in ``data``."""
    width = min(max(int(lengths.max(initial=0)), 1), LONGEST_TEXT)
    if not len(starts) or starts.max() + width > len(data):
        data = np.concatenate([data, np.zeros(width, np.uint8)])
    cells = np.ndarray(len(data) - width + 1, f"S{width}", data, strides=1)[starts]  # one starts at every byte
    characters = cells.view(np.uint8).reshape(len(cells), width)
    for place in range(lengths.min(initial=width), width):
        characters[:, place] *= lengths > place
    return cells


def as_texts(cells: Sequence[str]) -> Texts:
    return np.array([cell.encode(errors="replace")[:LONGEST_TEXT] for cell in cells], np.bytes_)


def decoded(cell: bytes) -> str:
    return cell.decode(errors="replace")
