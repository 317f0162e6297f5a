"""The values of --missing, which stand for a missing cell in all columns or, as COL=VALUE, in one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from distsparse.base.arrays import Values
from distsparse.sources.columns import ColumnIndex
from distsparse.sources.formats.text.cells import normalised, numbers_among


class GapCodes:
    """The codes for a missing cell in one source, whose columns have these ``names``."""

    def __init__(self, missing: Sequence[str], names: Sequence[str]) -> None:
        self._everywhere = numbers_among(normalised(text.strip()) for text in missing)
        self._spellings: dict[int, set[str]] = defaultdict(set)
        if pairs := [pair for text in missing for pair in column_and_value(text)]:
            index = ColumnIndex.of_names(names)
            for name, value in pairs:
                for column in index.matches(name):
                    self._spellings[column].add(normalised(value.strip()))
        self._numbers = {column: numbers_among(spellings) for column, spellings in self._spellings.items()}

    def __bool__(self) -> bool:
        return bool(self._everywhere or self._spellings)

    def has_spelling(self, column: int, cell: str) -> bool:
        """Return whether the cell is written as one of this column's own codes."""
        return column in self._spellings and normalised(cell) in self._spellings[column]

    def has_number(self, column: int, value: complex) -> bool:
        return value in self._everywhere or value in self._numbers.get(column, ())

    def covers(self, column: int, cell: str) -> bool:
        numbers = numbers_among([normalised(cell)])
        return self.has_spelling(column, cell) or any(self.has_number(column, number) for number in numbers)

    def blank(self, values: Values, used: Sequence[int], stored: Values | None = None) -> None:
        """Put NaN for each code in ``values``, which has the columns ``used``.

        ``stored`` are the same values in a file's own type: 99.9 in single precision is another number in double.
        """
        stored = values if stored is None else stored
        with np.errstate(over="ignore"):  # a code may be too large for that type
            for number in self._everywhere:
                values[stored == number] = np.nan
            for k, column in enumerate(used if self._numbers else ()):
                for number in self._numbers.get(column, ()):
                    values[stored[:, k] == number, k] = np.nan


def column_and_value(text: str) -> Iterator[tuple[str, str]]:
    """Yield each way of reading the text as COL=VALUE. There are several if a name has an equals sign of its own."""
    return ((text[:at], text[at + 1 :]) for at in range(1, len(text)) if text[at] == "=")
