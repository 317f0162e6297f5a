"""The rows of a round that --predictions writes a line for: those with all their features, learned or not."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values

NO_STAMP = int(np.iinfo(np.int64).min)  # NumPy reads this as "not a time".


class Predictable(NamedTuple):
    """One sensor's rows of a round, in the order of their instants. The arrays have one entry a row."""

    numbers: Indices  # A row's number, counted from 1, stays the same when the row is read again after a fault.
    stamps: Indices  # NO_STAMP where there is none; under --average, the end of the interval
    instants: Indices  # These count from the round's first instant, which is 0.
    features: Values
    targets: Values  # NaN where a row has none
    is_complete: NDArray[np.bool_]  # Such a row is also in the round's batch.
    ahead: Values  # These are the features of the row that will come a horizon later, and no columns without one.
    taken_before: int  # The sensor had taken so many rows before this round.
    journal: str = ""  # This is the id of a live source's journal.
    owner: int = 0  # At a fusion centre, this is the sensor's number.

    def take(self, rows: Indices) -> "Predictable":
        """Return only the rows at these places, which must rise."""
        if len(rows) == len(self.numbers):
            return self
        parts: list[Any] = [part.take(rows, axis=0) if isinstance(part, np.ndarray) else part for part in self]
        return Predictable(*parts)
