"""The values of --range, which make a cell missing if it lies outside its column's bounds.

A batcher applies them after it has taken its checksum. So a file is still the same file under other ranges, and
--resume can add or change them.
"""

from collections.abc import Callable, Sequence

import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnIndex, folded
from distsparse.sources.formats.options import Range


class Ranges:
    """The bounds of all columns of a source's chunks."""

    def __init__(self, texts: Sequence[str] = (), columns: Sequence[str] = ()) -> None:
        """Take the values of --range for chunks with these ``columns``. A cell must lie in each range of its column."""
        index = ColumnIndex.of_names(columns if texts else ())
        bounds: dict[int, tuple[float, float]] = {}
        for name, low, high in map(Range.parse, texts):
            for column in index.matches(name):
                least, most = bounds.get(column, (low, high))
                bounds[column] = max(low, least), min(high, most)
        self._columns = np.array(list(bounds), np.int64)
        self._lows, self._highs = np.array(list(bounds.values())).reshape(-1, 2).T

    def applied(self, values: Values) -> Values:
        """Return the rows with NaN for each cell outside its range. A complex cell is judged by its real part."""
        if not len(self._columns):
            return values
        cells = values[:, self._columns].real
        rows, columns = np.nonzero((cells < self._lows) | (cells > self._highs))
        if len(rows):
            values = values.copy()
            values[rows, self._columns[columns]] = np.nan
        return values


def excludes(texts: Sequence[str], column: str, value: float) -> bool:
    """Return whether these values of --range make this value of the column missing."""
    return bool(np.isnan(Ranges(texts, [column]).applied(np.array([[value]]))[0, 0]))


def replaced(earlier: Sequence[str], given: Sequence[str]) -> tuple[str, ...]:
    """Return the ``given`` values of --range, after those ``earlier`` ones that are about other columns."""
    named = {folded(Range.parse(text).column) for text in given}
    return (*(text for text in earlier if folded(Range.parse(text).column) not in named), *given)


def check_columns(
    texts: Sequence[str], columns: Sequence[str], exists: Callable[[str], bool] = lambda _: False
) -> None:
    """Raise InputError for a value of --range whose column is not one of these, nor another that ``exists``."""
    index = ColumnIndex.of_names(dict.fromkeys(columns if texts else ()), "the model")
    for text in texts:
        if not (index.matches(name := Range.parse(text).column) or exists(name)):
            raise InputError(f"--range {text}: {index.why_absent(name)}")
