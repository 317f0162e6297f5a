"""What is suspicious about a source's rows. They are learned all the same: only the user can tell what they mean."""

from collections.abc import Sequence
from typing import Literal

import msgspec

from distsparse.base.errors import printable
from distsparse.sources.columns import Column


class Doubt(msgspec.Struct, frozen=True, omit_defaults=True):
    """One finding about one column. It is sent to the coordinator, and stored in estimate.json."""

    kind: Literal["far value", "counter", "mostly empty", "newest first", "mixed"]
    column: str
    place: str  # the source, and for a far value also the first line that has it
    cells: int = 0  # how many cells hold the far value, or are empty
    rows: int = 0  # how many rows were searched for empty cells
    value: float = 0.0
    is_ordinary_elsewhere: bool = False  # the far value is within another column's range
    is_only_value: bool = False  # The column has no other value, and this one looks like a code.
    may_be_carried: bool = False  # The column is mostly empty among means, and has readings that --carry would keep.
    label: str = ""  # This column differs between the rows that are mixed in a mean.


def newest_first(label: str, columns: Sequence[Column]) -> list[Doubt]:
    """Return a list with one doubt if some column's time runs backwards, or else an empty list."""
    falling = [column.name or str(k + 1) for k, column in enumerate(columns) if column.is_newest_first]
    return [Doubt("newest first", name, printable(label)) for name in falling[:1]]
