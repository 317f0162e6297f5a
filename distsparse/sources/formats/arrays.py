"""What the readers of binary files share: their columns have types, and can be read one by one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsparse.base.errors import InputError
from distsparse.sources.chunk import CHUNK_CELLS, Chunk, Texts
from distsparse.sources.columns import Column, Content
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.opening import OpenedSource
from distsparse.sources.formats.options import MOST_COLUMNS
from distsparse.sources.formats.text.units import first_plain_number

# A piece holds some rows: their numbers, as side-by-side tables in the file's own types, and their texts.
Piece = tuple[list[NDArray[Any]], tuple[Texts, ...]]


class ArrayReader(ABC):
    def __init__(self, source: OpenedSource, columns: list[Column], length: int) -> None:
        if len(columns) > MOST_COLUMNS:
            raise InputError(f"{source.label} has {len(columns):,} columns, and the limit is {MOST_COLUMNS:,}")
        self._label = source.label
        self._length = length
        self._rows_read = 0
        self.columns = columns if length else []
        self._gap_codes = GapCodes(source.text.missing, [column.name for column in columns])
        # Any column may turn out to be empty. Only those that the model would have are read to find out.
        for k, column in enumerate(self.columns):
            if column.content is Content.NUMBERS:
                self.columns[k] = Column(column.name, Content.UNSEEN)

    @abstractmethod
    def _pieces(self, used: Sequence[int], texts: Sequence[int], step: int) -> Iterator[Piece]:
        """Yield the file's rows in pieces of at most ``step`` rows each."""

    @abstractmethod
    def close(self) -> None: ...

    def chunks(
        self, used: Sequence[int], watched: Sequence[int] = (), texts: Sequence[int] = (), units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        """Yield the rows a chunk at a time. The rows before a bad one are yielded before its error is raised."""
        for k in used:
            if self.columns[k].content is Content.TEXT:
                raise InputError(f"{self._label}: column {self.columns[k].name} does not hold numbers")
        with_units = [(at, unit) for at, unit in enumerate(units) if unit]
        for chunk in self._unchecked(used, texts):
            self._rows_read = int(chunk.numbers[-1])
            for at, unit in with_units:
                if plain := first_plain_number(chunk.values[:, at], unit):
                    row, cause = plain
                    yield chunk.take(slice(row))
                    raise chunk.error(row, f"{chunk.values[row, at]:g} in column {self.columns[used[at]].name} {cause}")
            if fault := chunk.first_too_large([self.columns[k].name for k in used]):
                yield chunk.take(slice(fault[0]))
                raise fault[1]
            yield chunk

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        columns = list(self.columns)
        is_empty = np.ones(len(unseen), bool)
        for chunk in self._unchecked(unseen, ()):
            is_empty &= np.isnan(chunk.values).all(axis=0)
            if not is_empty.any():
                break
        for k, empty in zip(unseen, is_empty, strict=True):
            columns[k] = Column(columns[k].name, Content.EMPTY if empty else Content.NUMBERS)
        return columns

    def share_read(self) -> float:
        return min(self._rows_read / max(self._length, 1), 1.0)

    def _unchecked(self, used: Sequence[int], texts: Sequence[int]) -> Iterator[Chunk]:
        start = 0
        for stored, words in self._pieces(used, texts, step=CHUNK_CELLS // max(len(used), 1) + 1):
            parts = []
            first = 0
            for part in stored:
                parts.append(np.array(part, complex if part.dtype.kind == "c" else float, order="C"))
                self._gap_codes.blank(parts[-1], used[first : first + part.shape[1]], part)
                first += part.shape[1]
            values = np.empty((len(words[0]), 0)) if not parts else parts[0] if len(parts) == 1 else np.hstack(parts)
            if len(values):
                yield Chunk(values, start + 1 + np.arange(len(values)), f"{self._label}, row", words)
            start += len(values)
