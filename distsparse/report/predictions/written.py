"""Which rows a file of predictions already has.

After a fault, the rows since the last checkpoint are read and predicted again. The lines that they got the first time
stand, since a reader may have acted on them. Only the file's end is read to recognise them, however long it has grown.
"""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices
from distsparse.base.errors import InputError
from distsparse.report.predictions.lines import Lines

_BLOCK_BYTES = 1 << 18
ROW, STAMP = 0, 1  # A line is known by these two keys.


class Written:
    """The lines that a file had when it was opened."""

    def __init__(self, path: Path, start: int, end: int) -> None:
        """Look at the whole lines from the byte ``start`` up to ``end``. Raise InputError for one that is not ours."""
        self._path, self._start = path, start
        self._unread = end  # The lines before this byte have not been read.
        self._blocks: list[Indices] = []  # Each has the keys of consecutive lines. The file's last block comes first.
        self._read_block()

    @property
    def highest_row(self) -> int:
        return int(self._blocks[0][:, ROW].max(initial=0))

    @property
    def latest_stamp(self) -> int:
        """The latest stamp among the lines that have been looked at, of which there must be one."""
        return max(int(block[:, STAMP].max()) for block in self._blocks if len(block))

    def has(self, lines: Lines, order: int, identity: int, is_repeatable: bool) -> NDArray[np.bool_]:
        """Return whether the file has each of these lines' rows.

        Lines rise with the key ``order``, and no two have the same ``identity``. With ``is_repeatable`` the rows always
        come in the same order. Without it, a row may have been overtaken by later ones, and have no line yet.
        """
        if not len(self._blocks[0]):
            return np.zeros(len(lines.rows), bool)
        keys = np.column_stack([lines.rows, lines.stamps])
        last, least = self._blocks[0][:, order].max(), keys[:, order].min()
        if least > last:
            return np.zeros(len(keys), bool)
        while self._unread > self._start and self._blocks[-1][:, order].max(initial=least) >= (
            last if is_repeatable else least
        ):
            self._read_block()
        is_written = keys[:, order] < last if is_repeatable else np.zeros(len(keys), bool)
        for block in self._blocks:
            is_written |= np.isin(keys[:, identity], block[:, identity])
        return np.asarray(is_written)

    def _read_block(self) -> None:
        with self._path.open("rb") as stream:
            first = max(line_start(stream, max(self._unread - _BLOCK_BYTES, 0)), self._start)
            stream.seek(first)
            lines = stream.read(self._unread - first).splitlines()
        self._blocks.append(np.array([self._keys(line) for line in lines if line], np.int64).reshape(-1, 2))
        self._unread = first

    def _keys(self, line: bytes) -> tuple[np.int64, np.int64]:
        try:
            row, time, _ = line.decode().split(",", 2)
            return np.int64(row), np.datetime64(time.removesuffix("Z"), "us").astype(np.int64)
        except (ValueError, OverflowError):
            raise InputError(
                f"{self._path} has a line that --predictions did not write, {line[:60].decode(errors='replace')!r}; "
                "delete that line, or move the file away"
            ) from None


def line_start(stream: BinaryIO, byte: int) -> int:
    """Return the place after the last line end that lies before this byte, or 0 if there is none."""
    while byte > 0:
        first = max(byte - 4096, 0)
        stream.seek(first)
        if (found := stream.read(byte - first).rfind(b"\n")) >= 0:
            return first + found + 1
        byte = first
    return 0
