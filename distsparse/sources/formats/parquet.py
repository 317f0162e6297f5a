"""A Parquet file, read a row group at a time and only in the columns that are used."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distsparse.base.errors import InputError
from distsparse.sources.chunk import Texts, texts_at
from distsparse.sources.columns import UNNAMED_INDEX, Column, Content
from distsparse.sources.formats.arrays import ArrayReader, Piece
from distsparse.sources.formats.opening import OpenedSource

_BUFFER_BYTES = 1 << 16  # Each column gets a buffer of this size. Without one, a row group's column is loaded whole.


class ParquetReader(ArrayReader):
    """A ``Reader`` of a Parquet file. The fields of a struct are named like object.temperature."""

    def __init__(self, source: OpenedSource) -> None:
        source.stream.close()
        self._label = source.label
        with self._reading():
            self._stream = source.path.open("rb")
            try:
                self._file = pq.ParquetFile(self._stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
                leaves = list(_leaves(self._file.schema_arrow))
                indexes = _index_names(self._file.schema_arrow)
            except BaseException:
                self._stream.close()
                raise
        # pandas saves an index last, where it would be taken for the target. In a text file it comes first.
        leaves.sort(key=lambda leaf: not (leaf[0][0] in indexes and _content(*leaf) is Content.TEXT))
        self._paths = [path for path, _ in leaves]
        columns = [Column(".".join(path), _content(path, kind)) for path, kind in leaves]
        super().__init__(source, columns, self._file.metadata.num_rows)

    def close(self) -> None:
        self._stream.close()

    def _pieces(self, used: Sequence[int], texts: Sequence[int], step: int) -> Iterator[Piece]:
        names = [self.columns[k].name for k in (*used, *texts)]
        with self._reading():
            for group in range(self._file.num_row_groups):
                for batch in self._file.iter_batches(step, [group], names, use_threads=False):
                    numbers = [_as_numbers(self._column(batch, k))[:, np.newaxis] for k in used]
                    yield numbers, tuple(_as_text(self._column(batch, k)) for k in texts)

    def _column(self, batch: Any, column: int) -> Any:
        top, *inner = self._paths[column]
        array = pc.struct_field(batch.column(top), inner) if inner else batch.column(top)
        return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, KeyError) as error:
            raise InputError(f"{self._label} is damaged, or is not a table in Parquet ({error})") from None


def _index_names(schema: Any) -> list[Any]:
    """Return the names of the columns that were the index of a pandas frame."""
    with contextlib.suppress(ValueError, TypeError, KeyError):  # Another writer's notes may be anything.
        return [UNNAMED_INDEX, *schema.pandas_metadata["index_columns"]]
    return [UNNAMED_INDEX]


def _leaves(fields: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, (*path, field.name))
        else:
            yield (*path, field.name), field.type.value_type if pa.types.is_dictionary(field.type) else field.type


def _content(path: tuple[str, ...], kind: Any) -> Content:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    if not any(test(kind) for test in tests):
        return Content.TEXT
    # pandas gives such a name to an index that has none.
    return Content.INDEX if re.fullmatch(r"__index_level_\d+__", path[0]) else Content.NUMBERS


def _as_numbers(array: Any) -> Any:
    if not pa.types.is_floating(array.type):
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)  # a null becomes NaN


def _as_text(array: Any) -> Texts:
    is_in_utc = pa.types.is_timestamp(array.type) and array.type.tz is not None
    if is_in_utc:  # Parquet stores a stamp in UTC whatever its zone, and writing it with a zone is many times slower.
        array = array.cast(pa.timestamp(array.type.unit))
    array = array.cast(pa.large_string())
    if is_in_utc:
        array = pc.binary_join_element_wise(array, *pa.array(["Z", ""], pa.large_string()))
    array = pc.utf8_trim_whitespace(array).fill_null("")
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
    return texts_at(np.frombuffer(data or b"", np.uint8), bounds[:-1], np.diff(bounds))
