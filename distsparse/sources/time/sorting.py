"""Sorting rows by their stamps in bounded memory: sorted runs in a temporary file, merged as they are read."""

import contextlib
import io
import tempfile
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.base.errors import WriteError
from distsparse.sources.chunk import CHUNK_CELLS, filled_cells

_RUN_BYTES = 16 << 20  # This many bytes are sorted at once, and all runs together hold as many while they are merged.
_PACKING_GAIN = 4  # Rows are packed if that makes their values so many times smaller.
STAMP, ROW, FILE, LINE = range(4)  # the columns of ``StampedRows.keys``


class StampedRows(NamedTuple):
    keys: Indices
    values: Values

    @property
    def stamps(self) -> Indices:
        return self.keys[:, STAMP]

    def take(self, rows: slice | NDArray[Any]) -> "StampedRows":
        return StampedRows(self.keys[rows], self.values[rows])

    @classmethod
    def joined(cls, parts: Sequence["StampedRows"]) -> "StampedRows":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def in_order(self) -> "StampedRows":
        """Return the rows sorted by their stamps. Rows with equal stamps keep their order."""
        is_sorted = (np.diff(self.stamps) >= 0).all()
        return self if is_sorted else self.take(np.argsort(self.stamps, kind="stable"))


class Stored(NamedTuple):
    """Where an array lies in a ``Spool``."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Spool:
    """Arrays in a temporary file, which is made when it is first needed and has no name that could be left behind."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._file: IO[bytes] | None = None

    def write(self, array: NDArray[Any]) -> Stored:
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 - ``close`` closes it
            offset = self._file.seek(0, io.SEEK_END)
            self._file.write(array.tobytes())
            self._file.flush()
        except OSError as error:
            cause = f"sorting {self._label} by time needs a temporary file ({error.strerror})"
            raise WriteError(error.errno, f"{cause}; set TMPDIR to a folder with room") from None
        return Stored(offset, array.shape, array.dtype)

    def read(self, stored: Stored, start: int = 0, end: int | None = None) -> NDArray[Any]:
        assert self._file is not None
        array = np.empty((len(range(stored.shape[0])[start:end]), *stored.shape[1:]), stored.dtype)
        self._file.seek(stored.offset + start * array[:1].nbytes)
        return np.frombuffer(self._file.read(array.nbytes), array.dtype).reshape(array.shape)

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # Closing tries once more to write what a full disk has refused.
                self._file.close()


class Sorter:
    """A sorter of rows by their stamps.

    Rows that are mostly empty, as under --pivot, are sorted *packed*: each as the places and values of its numbers. The
    temporary file then grows with the readings, and not with the rows times the columns.
    """

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._width = 0
        self._packs = False  # The first rows decide this.
        self._unsorted: list[StampedRows] = []
        self._size = 0
        self._runs: list[tuple[Stored, Stored]] = []
        self.sample: Indices = np.zeros(0, np.int64)  # the sorted stamps of the first run

    def add(self, rows: StampedRows) -> None:
        if len(rows.keys):
            if not self._width:
                self._width = rows.values.shape[1]
                self._packs = _PACKING_GAIN * 2 * max((~np.isnan(rows.values)).sum(axis=1).max(), 1) <= self._width
            rows = _packed(rows) if self._packs else rows
            self._unsorted.append(rows)
            self._size += rows.keys.nbytes + rows.values.nbytes
        if self._size >= _RUN_BYTES:
            self._store(self._run())

    def finish(self) -> Iterator[StampedRows]:
        """Return all rows in order, in parts. A source that fits into one run never reaches the disk."""
        if not self._unsorted:
            return self._merged()
        last = self._run()
        if not self._runs:
            return self._in_parts(last)
        self._store(last)
        return self._merged()

    def _run(self) -> StampedRows:
        rows = _joined(self._unsorted)
        self._unsorted = []
        self._size = 0
        if rows.stamps[0] > rows.stamps[-1] and (np.diff(rows.stamps) <= 0).all():
            # The file has the newest first, so its rows with equal stamps are reversed too.
            rows = rows.take(slice(None, None, -1))
        rows = rows.in_order()
        if not len(self.sample):
            self.sample = rows.stamps.copy()
        return rows

    def _store(self, run: StampedRows) -> None:
        self._runs.append((self._spool.write(run.keys), self._spool.write(run.values)))

    def _merged(self) -> Iterator[StampedRows]:
        read = [0] * len(self._runs)
        heads = {}
        while True:
            for number, (keys, values) in enumerate(self._runs):
                if number not in heads and read[number] < keys.shape[0]:
                    start, read[number] = read[number], read[number] + keys.shape[0] // len(self._runs) + 1
                    heads[number] = StampedRows(
                        *(self._spool.read(part, start, read[number]) for part in (keys, values))
                    )
            if not heads:
                return
            # No row that is still on disk comes before the end of the head that ends first.
            bound, ending = min((head.stamps[-1], number) for number, head in heads.items())
            parts = []
            for number, head in sorted(heads.items()):
                count = np.searchsorted(head.stamps, bound, "right" if number <= ending else "left")
                parts.append(head.take(slice(count)))
                heads[number] = head.take(slice(count, None))
            heads = {number: head for number, head in heads.items() if len(head.keys)}
            yield from self._in_parts(_joined(parts).in_order())

    def _in_parts(self, rows: StampedRows) -> Iterator[StampedRows]:
        step = CHUNK_CELLS // self._width + 1
        parts = (rows.take(slice(start, start + step)) for start in range(0, len(rows.keys), step))
        return (_unpacked(part, self._width) for part in parts) if self._packs else parts


def _packed(rows: StampedRows) -> StampedRows:
    """Return the rows with a pair of cells for each number, its place and its value, and NaN after the last pair."""
    row, place = filled_cells(rows.values)
    pair = np.arange(len(row)) - np.searchsorted(row, row)
    values = np.full((len(rows.keys), 2 * pair.max(initial=0) + 2), np.nan, rows.values.dtype)
    values[row, 2 * pair], values[row, 2 * pair + 1] = place, rows.values[row, place]
    return StampedRows(rows.keys, values)


def _unpacked(rows: StampedRows, width: int) -> StampedRows:
    row, pair = filled_cells(rows.values[:, ::2])
    values = np.full((len(rows.keys), width), np.nan, rows.values.dtype)
    values[row, rows.values[row, 2 * pair].real.astype(np.int64)] = rows.values[row, 2 * pair + 1]
    return StampedRows(rows.keys, values)


def _joined(parts: Sequence[StampedRows]) -> StampedRows:
    """Join rows that may be packed, and then differ in their numbers of pairs."""
    width = max(part.values.shape[1] for part in parts)

    def padded(values: Values) -> Values:
        lacking = width - values.shape[1]
        return np.pad(values, ((0, 0), (0, lacking)), constant_values=np.nan) if lacking else values

    return StampedRows.joined([StampedRows(part.keys, padded(part.values)) for part in parts])
