"""A NumPy array file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsparse.base.errors import InputError
from distsparse.sources.chunk import LONGEST_TEXT, Texts
from distsparse.sources.columns import Column, Content
from distsparse.sources.formats.arrays import ArrayReader, Piece
from distsparse.sources.formats.opening import OpenedSource

_NUMERIC = "biufc"  # NumPy's kinds of dtype: bool, signed and unsigned integer, float, complex
_MAPPED_BYTES = 1 << 22


class NpyReader(ArrayReader):
    """A ``Reader`` of a .npy file. Columns are named after a structured array's fields, or else 1, 2 and so on."""

    def __init__(self, source: OpenedSource) -> None:
        source.stream.close()  # NumPy maps the file by its path
        self._path, self._label = source.path, source.label
        array = self._mapped()
        self._fields = array.dtype.names
        is_structured_table = bool(self._fields) and array.ndim == 1
        is_plain_table = array.dtype.kind in _NUMERIC and array.ndim in (1, 2)
        if not (is_structured_table or is_plain_table):
            raise InputError(f"{source.label} holds {array.dtype} of shape {array.shape}, not rows of numbers")
        if self._fields:
            kinds = {name: array.dtype[name].kind for name in self._fields}
        else:
            kinds = {str(k + 1): array.dtype.kind for k in range(array.shape[1] if array.ndim == 2 else 1)}
        columns = [Column(name, Content.NUMBERS if kind in _NUMERIC else Content.TEXT) for name, kind in kinds.items()]
        self._longest_step = _MAPPED_BYTES // max(array[:1].nbytes, 1) + 1
        super().__init__(source, columns, len(array))

    def close(self) -> None:
        """Do nothing, because no file stays open between chunks."""

    def _pieces(self, used: Sequence[int], texts: Sequence[int], step: int) -> Iterator[Piece]:
        step = min(step, self._longest_step)
        for start in range(0, self._length, step):
            # One mapping for the whole file would keep every page that was read in this process's memory.
            rows = self._mapped()[start : start + step]
            if self._fields:
                numbers = [rows[self._fields[k]][:, np.newaxis] for k in used]
                yield numbers, tuple(_as_text(rows[self._fields[k]]) for k in texts)
            else:
                rows = rows.reshape(len(rows), -1)
                yield [rows[:, list(used)]], tuple(_as_text(rows[:, k]) for k in texts)

    def _mapped(self) -> NDArray[Any]:
        try:
            return np.lib.format.open_memmap(self._path, mode="r")
        except OSError as error:
            raise InputError(f"{self._label}: {error.strerror}") from None
        except Exception as error:  # a damaged header fails in NumPy's parser in many ways
            raise InputError(f"{self._label} is damaged, or is not an array of numbers ({error})") from None


def _as_text(column: NDArray[Any]) -> Texts:
    column = np.asarray(column.real if column.dtype.kind == "c" else column)
    cells = np.strings.encode(column, "utf-8", "replace") if column.dtype.kind == "U" else column.astype("S")
    return cells.astype(f"S{min(max(np.strings.str_len(cells).max(), 1), LONGEST_TEXT)}")
