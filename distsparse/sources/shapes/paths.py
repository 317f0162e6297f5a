"""The columns that a file's path gives to all of its rows: @file, and the ``name=value`` folders of a partition."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np

from distsparse.base.errors import InputError
from distsparse.sources.chunk import Chunk, as_texts
from distsparse.sources.columns import Column, Content, folded
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import STANDARD_INPUT, Reader
from distsparse.sources.shapes.readings import BadCellError, Readings

FILE = "@file"
# A quantity's name may have points in it, as sensor.power and pm2.5 do, so only known endings are taken off.
_ENDINGS = re.compile(
    r"(?i)(\.(csv|[ts]sv|tab|txt|asc|data?|log|npy|parquet|pq|snappy|zstd|(nd)?jsonl?|gz|pipe|fifo))+$"
)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"  # Spark and Arrow name the folder of the rows without a value so.


def cells_in_path(path: str) -> dict[str, str]:
    """Return the columns that this path gives, with their cells."""
    if path == STANDARD_INPUT:
        return {}
    *folders, file = PurePath(path).parts or [""]
    pairs = (folder.partition("=") for folder in folders)
    cells = {unquote(name): "" if cell == _NO_VALUE else unquote(cell) for name, sign, cell in pairs if name and sign}
    return {**cells, FILE: _ENDINGS.sub("", file) or file}


def with_cells(reader: Reader, cells: dict[str, str], text: TextFormat) -> Reader:
    """Return the reader with a further column for each of these cells, unless it has one of that name."""
    own = {folded(column.name) for column in reader.columns} if cells else set()
    cells = {name: cell for name, cell in cells.items() if own and folded(name) not in own}
    return _WithCells(reader, cells, text) if cells else reader


class _WithCells:
    def __init__(self, reader: Reader, cells: dict[str, str], text: TextFormat) -> None:
        self._reader, self._text = reader, text
        self._cells = dict(enumerate(cells.values(), len(reader.columns)))
        self._added = [Column(name, Content.TEXT, cell) for name, cell in cells.items()]
        self.columns = [*reader.columns, *self._added]

    def chunks(
        self, used: Sequence[int], watched: Sequence[int] = (), texts: Sequence[int] = (), units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        own_used, own_watched, own_texts = (
            [k for k in group if k not in self._cells] for group in (used, watched, texts)
        )
        places = [at for at, k in enumerate(used) if k not in self._cells]
        own_units = [units[at] for at in places if units]
        # A reader of columns can count its rows only if it is asked for one.
        for chunk in self._reader.chunks(own_used, own_watched, own_texts or ([] if own_used else [0]), own_units):
            if len(places) < len(used):
                chunk = chunk.spread(places, len(used))
                for at in set(range(len(used))).difference(places):
                    chunk.values[:, at] = self._number(used[at], chunk.where)
            own = dict(zip(own_texts, chunk.texts, strict=False))
            count = len(chunk.numbers)
            cells = (own[k] if k in own else np.repeat(as_texts([self._cells[k]]), count) for k in texts)
            yield chunk._replace(texts=tuple(cells))

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        return [*self._reader.survey(unseen), *self._added]

    def share_read(self) -> float:
        return self._reader.share_read()

    def close(self) -> None:
        self._reader.close()

    def _number(self, column: int, where: str) -> float:
        name = self.columns[column].name
        readings = Readings(self._text, [name])
        try:
            return float(readings.values(as_texts([self._cells[column]]), np.zeros(1, np.int64))[0].real)
        except BadCellError as error:
            raise InputError(f"{where.rpartition(', ')[0]}: in its path, {error}") from None
