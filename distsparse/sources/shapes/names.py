"""Finding the names in the first column of --pivot, and what each one's readings hold."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from distsparse.base.arrays import Indices
from distsparse.base.files import natural_order
from distsparse.sources.chunk import Texts, decoded
from distsparse.sources.columns import Column, Content, example_of, folded
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.text.cells import Kind
from distsparse.sources.formats.text.units import FEW_WORDS
from distsparse.sources.shapes.readings import Readings

MOST_NAMES = 1000


def distinct(cells: Texts) -> tuple[list[str], Indices]:
    """Return the different names in these cells, and each cell's index among them."""
    starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1])[: len(cells)])  # A name often fills many rows.
    spellings, indices = np.unique(cells[starts], return_inverse=True)
    names = [" ".join(decoded(cell).split()) for cell in spellings.tolist()]
    return names, np.repeat(indices, np.diff(starts, append=len(cells)))


@dataclass
class Quantity:
    """What the rows show of one name."""

    codes: GapCodes
    numbers: int = 0
    words: int = 0
    examples: list[str] = field(default_factory=list)  # These are its first few different words.
    some_numbers: set[float] = field(default_factory=set)  # These are its first few different numbers.
    unit: str = ""

    def column(self, name: str) -> Column:
        """Describe it by the rule for a text file's columns: a few words among numbers may mark missing ones."""
        if self.numbers and (self.numbers >= self.words or len(self.examples) <= FEW_WORDS):
            return Column(name, Content.NUMBERS, unit=self.unit)
        if self.words:
            return Column(name, Content.TEXT, example_of(self.examples[0]), unit=self.unit)
        return Column(name, Content.EMPTY)


class NameSurvey:
    """A count of each name's readings, in memory that does not grow with the rows.

    Beyond ``MOST_NAMES`` it takes in only the names that are ``asked`` for, which are folded.
    """

    def __init__(self, text: TextFormat, asked: Collection[str]) -> None:
        self._missing, self._asked = text.missing, asked
        self._readings = Readings(text, ())
        self.quantities: dict[str, Quantity] = {}
        self.nameless = 0  # how many rows have no name
        self.is_full = False  # A name has been passed over.

    @property
    def columns(self) -> list[Column]:
        return [self.quantities[name].column(name) for name in sorted(self.quantities, key=natural_order)]

    @property
    def with_numbers(self) -> dict[str, int]:
        """The count of numbers for each folded name that has any. Those with units count too."""
        counts = {folded(name): one.numbers + one.words * bool(one.unit) for name, one in self.quantities.items()}
        return {name: count for name, count in counts.items() if count}

    def add(self, name_cells: Texts, cells: Texts) -> None:
        self.nameless += int((name_cells == b"").sum())
        names, indices = distinct(name_cells)
        quantities = list(map(self._quantity, names))
        values, is_plain = self._readings.plain_numbers(cells)
        GapCodes(self._missing, ()).blank(values[:, np.newaxis], [0])
        counts = np.bincount(indices[~np.isnan(values)], minlength=len(names))
        for k, (quantity, count) in enumerate(zip(quantities, counts.tolist(), strict=True)):
            if quantity is not None:
                quantity.numbers += count
                if count and len(quantity.some_numbers) <= FEW_WORDS:
                    own = np.unique(values[(indices == k) & ~np.isnan(values)])
                    quantity.some_numbers.update(own[: FEW_WORDS + 1].tolist())
        others, kinds = np.unique(cells[~is_plain], return_inverse=True)
        pairs, counts = np.unique(indices[~is_plain] * len(others) + kinds, return_counts=True)
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            if (quantity := quantities[pair // len(others)]) is not None:
                self._count(quantity, decoded(others[pair % len(others)]), count)
        for quantity in (quantity for quantity in quantities if quantity is not None and quantity.examples):
            quantity.unit = self._readings.unit_of([*quantity.examples, *map(str, quantity.some_numbers)])

    def _quantity(self, name: str) -> Quantity | None:
        if name and name not in self.quantities:
            # A list of names has been split at its commas, also at those inside a name.
            is_asked = folded(name) in self._asked or all(folded(part) in self._asked for part in name.split(","))
            if len(self.quantities) < MOST_NAMES or is_asked:
                self.quantities[name] = Quantity(GapCodes(self._missing, [name]))
            else:
                self.is_full = True
        return self.quantities.get(name)

    def _count(self, quantity: Quantity, cell: str, count: int) -> None:
        kind = Kind.MISSING if quantity.codes and quantity.codes.covers(0, cell) else self._readings.kind(cell)
        if kind is Kind.NUMBER:
            quantity.numbers += count
        elif kind is Kind.WORD:
            quantity.words += count
            if len(quantity.examples) <= FEW_WORDS and cell not in quantity.examples:
                quantity.examples.append(cell)
