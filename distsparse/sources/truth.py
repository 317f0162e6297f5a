"""Known coefficients to measure the estimate against."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnIndex
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import open_reader


class Truth:
    """The file given with --truth: a table with a column for each feature, or a single column of coefficients.

    An instant is one step of a run, in which each sensor adds its next rows. Row t applies from instant t on, or from
    the instant in its ``instant`` column if there is one. The last row applies until the run ends.
    """

    def __init__(self, source: str, features: Sequence[str]) -> None:
        self._source = source
        with _without_flag_advice():
            self._reader = open_reader(source, TextFormat())
        try:
            self._rows = self._read(features)
            with _without_flag_advice():
                self._next = next(self._rows, None)
            if self._next is None:
                raise InputError(f"{source} holds no coefficients")
        except BaseException:
            self.close()
            raise
        self._current = self._next[1]

    def at(self, instant: int) -> Values:
        """Return the true coefficients at this instant. The file is read only forwards, so instants must not fall."""
        while self._next is not None and self._next[0] <= instant:
            with _without_flag_advice():
                self._current, self._next = self._next[1], next(self._rows, None)
        return self._current

    def close(self) -> None:
        self._reader.close()

    def _values(self, used: Sequence[int]) -> Iterator[Values]:
        return (chunk.values for chunk in self._reader.chunks(used))

    def _read(self, features: Sequence[str]) -> Iterator[tuple[float, Values]]:
        """Yield each row's first instant and its coefficients, in the order of ``features``."""
        columns = self._reader.columns
        size = len(features)
        if not columns:
            return
        index = ColumnIndex(self._source, columns)
        instant_columns = [] if "instant" in features else index.matches("instant")
        if len(columns) == 1 and size > 1:  # Each line has one coefficient.
            column = np.concatenate(list(itertools.islice(self._values([0]), size + 1)))
            if len(column) != size:
                raise InputError(f"{self._source} has {len(column)} coefficients, and the model has {size}")
            chunks = iter([column.T])
        # The file has no header.
        elif [column.name for column in columns] == [str(k + 1) for k in range(len(columns))]:
            if len(columns) != size:
                raise InputError(f"{self._source} has {len(columns)} columns, and the model has {size}")
            chunks = self._values(range(size))
        else:
            chunks = self._values(index.indices(features) + instant_columns)
        previous = -np.inf
        for number, row in enumerate(itertools.chain.from_iterable(chunks), 1):
            if np.isnan(row).any():
                raise InputError(f"{self._source}, row {number}: a coefficient is missing")
            instant = row[-1].real if instant_columns else number
            if instant < previous:
                raise InputError(
                    f"{self._source}, row {number}: instant {instant:g} comes after {previous:g}; sort the rows"
                )
            previous = instant
            yield instant, row[:size]


@contextlib.contextmanager
def _without_flag_advice() -> Iterator[None]:
    """Replace a reader's advice to pass a flag such as --decimal. Those flags apply to sources, not to the truth."""
    try:
        yield
    except InputError as error:
        cause, *cures = str(error).split("; ")
        if any("--" in cure for cure in cures):
            raise InputError(f"{cause}; save the truth as a plain table of numbers under one header") from None
        raise
