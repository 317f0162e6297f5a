"""What is suspicious about a source's rows. They are learned all the same: only the user can tell what they mean."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeAlias

import msgspec

from distsparse.base.errors import printable
from distsparse.sources.columns import Column

# This is a time in microseconds since 1970, in the years that can be written out.
Stamp: TypeAlias = Annotated[int, msgspec.Meta(ge=-62_135_596_800 * 10**6, lt=253_402_300_800 * 10**6)]


class Doubt(msgspec.Struct, frozen=True, omit_defaults=True):
    """One finding about one column. It is sent to the coordinator, and stored in estimate.json."""

    kind: Literal["far value", "counter", "mostly empty", "newest first", "mixed"]
    column: str
    place: str  # the source, and for a far value also the first line that has it
    cells: int = 0  # how many cells hold the far value, or are empty
    rows: int = 0  # how many rows were searched for empty cells, or came before the far value's first cell
    value: float = 0.0
    is_ordinary_elsewhere: bool = False  # the far value is within another column's range
    is_only_value: bool = False  # The column has no other value, and this one looks like a code.
    may_be_carried: bool = False  # The column is mostly empty among means, and has readings that --carry would keep.
    label: str = ""  # This column differs between the rows that are mixed in a mean.
    rest: tuple[float, float] | None = None  # the least and the greatest of the column's values that are not far
    looks_like_code: bool = False  # The far value repeats, or is written like a logger's code.
    # Only a live source sets the other fields. Each time that a sensor opens its journal, a new *reader* goes through
    # it from the last checkpoint on, and so meets some cells that an earlier one has counted.
    reader: str = ""
    cells_again: int = 0  # So many of the cells were in the journal before this reader began.
    since: Stamp | None = None  # A ``forget`` from this time on takes out all its cells.


def newest_first(label: str, columns: Sequence[Column]) -> list[Doubt]:
    """Return a list with one doubt if some column's time runs backwards, or else an empty list."""
    falling = [column.name or str(k + 1) for k, column in enumerate(columns) if column.is_newest_first]
    return [Doubt("newest first", name, printable(label)) for name in falling[:1]]
